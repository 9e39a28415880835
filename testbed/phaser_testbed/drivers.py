"""What the author of a driver needs. docs/own-code.md shows how; these names are public."""

from phaser_drivers.array import ArraySpec
from phaser_drivers.codebook import ideal_codebook
from phaser_drivers.driver import ReceiverSettings, TransmitterSettings
from phaser_drivers.radio import Receiver, ReceiverInfo, Transmitter, TransmitterInfo, Tuning
from phaser_drivers.settings import Frequency, Uri
from phaser_testbed.tools.doctor.contract import check_radios

__all__ = [
    "ArraySpec",
    "Frequency",
    "Receiver",
    "ReceiverInfo",
    "ReceiverSettings",
    "Transmitter",
    "TransmitterInfo",
    "TransmitterSettings",
    "Tuning",
    "Uri",
    "check_radios",
    "ideal_codebook",
]
