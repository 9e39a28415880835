"""From a bench's keys to its radios, real or simulated."""

import logging
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from phaser_drivers.driver import Resources, TransmitterSettings
from phaser_drivers.errors import InputError
from phaser_drivers.radio import Description, Radios, ReceiverInfo, TransmitterInfo
from phaser_sim.channel import TrueResponse
from phaser_sim.radios import SimReceiver, SimTransmitter
from phaser_sim.scene import Scene
from phaser_sim.settings import IMAGE_IN_A_ROOM_DB, Impairments, SimReceiverSettings, SimTransmitterSettings, Source
from phaser_sim.world import SimUser, World
from phaser_testbed.config.bench import Bench
from phaser_testbed.formats.response_file import read_response

NO_RECEIVER = "this bench has no receiver. It can be served by testbed node; to measure, add one."

_BAND_OF_PHASER_OUT_HZ = (9.9e9, 10.6e9)

_log = logging.getLogger(__name__)


def _at_its_first_frequency(settings: TransmitterSettings, info: TransmitterInfo) -> TransmitterInfo:
    if not settings.frequencies_hz:
        return info
    if info.clock != "shared" or not info.controlled:
        raise InputError(
            f"frequencies_hz needs a transmitter that the receiver's LO tunes, such as phaser-out. This one, of driver "
            f"{settings.driver}, has an oscillator that we cannot tune: give it one frequency_hz."
        )
    return replace(info, frequency_hz=settings.frequencies_hz[0])


def _check_band(bench: Bench, receiver: ReceiverInfo) -> None:
    low, high = receiver.band_hz
    if bench.frequencies_hz and any(entry.built_into_receiver for entry in bench.transmitters):
        low, high = max(low, _BAND_OF_PHASER_OUT_HZ[0]), min(high, _BAND_OF_PHASER_OUT_HZ[1])
    if outside := [hz for hz in bench.frequencies_hz if not low <= hz <= high]:
        raise InputError(
            f"frequencies_hz has {outside[0] / 1e9:g} GHz, outside this bench's band of {low / 1e9:g} to "
            f"{high / 1e9:g} GHz. Remove it."
        )


def _user(settings: TransmitterSettings, source: Source) -> SimUser:
    info = _at_its_first_frequency(settings, settings.describe(Resources()))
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
    _check_band(bench, info)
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
    return World(info, errors, users, scene, response, bench.frequencies_hz)


@cache  # a study describes its bench once for every point
def _warn_of_near_field(range_m: float, far_field_m: float) -> None:
    if range_m < far_field_m:
        _log.warning(
            "The room's range_m is %g, and this array's far field starts at %.2g m. The estimator takes waves as "
            "plane, so its error bars will be too narrow. Raise range_m, or use fewer elements.",
            range_m,
            far_field_m,
        )


def describe(bench: Bench) -> Description:
    """Return what the radios are, touching none. A node is asked, but not claimed."""
    if bench.receiver is None:
        raise InputError(NO_RECEIVER)
    if bench.simulated:
        world = simulated_world(bench)
        if bench.scene.room:
            _warn_of_near_field(bench.scene.room.range_m, world.far_field_m)
        return Description(world.receiver, tuple(user.info for user in world.users))
    with Resources() as resources:
        for warning in bench.receiver.warnings(resources, bench.transmitters):
            _log.warning("%s", warning)
        receiver = bench.receiver.describe(resources)
        transmitters = tuple(entry.describe(resources) for entry in bench.transmitters)
    if not isinstance(receiver, ReceiverInfo) or not all(isinstance(each, TransmitterInfo) for each in transmitters):
        raise InputError("a driver's describe must return a ReceiverInfo, or a TransmitterInfo for a transmitter")
    _check_band(bench, receiver)
    return Description(receiver, tuple(map(_at_its_first_frequency, bench.transmitters, transmitters)))


def check_runnable(bench: Bench) -> None:
    for entry in filter(None, (bench.receiver, *bench.transmitters)):
        if not entry.runs:
            raise InputError(
                f"driver {entry.driver} only describes a board, for testbed export and testbed plan. To measure, name "
                "a radio, such as driver: phaser or driver: sim."
            )


def open_radios(bench: Bench) -> Radios:
    """Return the bench's radios, all silent. If one fails to open, the others are closed again."""
    check_runnable(bench)
    if bench.simulated:
        scene = Scene(simulated_world(bench))
        return Radios(
            SimReceiver(scene), [SimTransmitter(scene, user) for user in range(len(bench.transmitters))], scene
        )
    with Resources() as resources:
        for entry in filter(None, (bench.receiver, *bench.transmitters)):
            entry.reserve(resources)
        hazards = (hazard for entry in bench.transmitters for hazard in entry.hazards(resources))
        radios = Radios(None, [], hazards=tuple(dict.fromkeys(hazards)))
        for hazard in radios.hazards:
            _log.warning("%s", hazard)
        resources.callback(radios.close)
        if bench.receiver is not None:
            radios.receiver, radios.simulation = bench.receiver.open(resources), bench.receiver.simulation(resources)
            if radios.receiver.info.emulated:
                _log.info("These radios are the emulator's, so nothing here is measured on air.")
        for transmitter in bench.transmitters:
            radios.transmitters.append(transmitter.open(resources, radios.receiver))
        resources.pop_all()  # from here on the radios close what they use
        return radios
