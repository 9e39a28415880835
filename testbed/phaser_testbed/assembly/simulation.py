"""From a bench's keys to the simulator's world."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from phaser_drivers.driver import Resources, TransmitterSettings
from phaser_drivers.errors import InputError
from phaser_sim.channel import TrueResponse
from phaser_sim.settings import IMAGE_IN_A_ROOM_DB, Impairments, SimReceiverSettings, SimTransmitterSettings, Source
from phaser_sim.world import SimUser, World
from phaser_testbed.bench import Bench
from phaser_testbed.storage.response_file import read_response


def _user(settings: TransmitterSettings, source: Source) -> SimUser:
    info = settings.describe(Resources())
    if info.controlled and (source.waveform or source.bandwidth_hz):
        raise InputError(
            "waveform and bandwidth_hz are for an external source. "
            "Remove them from this scene source: a transmitter that the testbed controls sends pilot signals."
        )
    if isinstance(settings, SimTransmitterSettings):
        return SimUser(info, settings.errors, source)
    if info.controlled:  # a real transmitter's stand-in counts as calibrated
        return SimUser(replace(info, model_error=0.0), SimTransmitterSettings().errors, source)
    return SimUser(info, Impairments(), source)


def _true_response(path: Path, elements: int) -> TrueResponse:
    measured = read_response(path, elements)
    # Levels are set by the scene's SNR, so only each row's shape counts.
    levels = np.sqrt(np.mean(np.abs(measured.values) ** 2, axis=1, keepdims=True))
    return TrueResponse(np.array(measured.angles_deg), measured.values / levels)


def simulated_world(bench: Bench) -> World:
    receiver, scene = bench.receiver, bench.scene
    if not isinstance(receiver, SimReceiverSettings):
        raise InputError("this needs a simulated bench: set the receiver's driver to sim")
    info, errors = receiver.describe(Resources()), receiver.errors
    sources = [*scene.sources, *[Source()] * len(bench.transmitters)]
    users = tuple(map(_user, bench.transmitters, sources))
    searched = [user.frequency_hz for user in users if user.info.frequency_hz is None]
    if searched != sorted(set(searched)):
        raise InputError(
            "a search lists sources by rising frequency: "
            "give each source in the scene a different frequency_hz, lowest first"
        )
    if scene.room and "image_db" not in receiver.impairments.model_fields_set:
        errors = errors.model_copy(update={"image_db": IMAGE_IN_A_ROOM_DB})
    response = None if scene.response is None else _true_response(scene.response, info.array.elements)
    return World(info, errors, users, scene, response)
