"""What is measured once, before a run: frequencies, gain, spurs, stale buffers, beam RAM and coherence."""

from dataclasses import dataclass, replace

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import ReceiverInfo, Tuning
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.readings import Readings
from phaser_testbed.core.slots import Slots, random_slots
from phaser_testbed.dsp.demodulation import TONE_OFFSET_HZ, TONE_WINDOW_HZ, sequence
from phaser_testbed.dsp.spectrum import clips, find_spurs, lines, peak, tone_bins
from phaser_testbed.run.checks import (
    MIRRORED,
    advice_on_silence,
    become_patient,
    check_beam_ram,
    check_cables,
    choose_flush,
    finds_gaps,
    power_of,
)
from phaser_testbed.run.frontend import SPUR_CLEARANCE, Frontend, Precoder
from phaser_testbed.run.health import CLEAR_SNR, CLEARLY

_PROBES = 8
_USUAL_GAIN_DB = 30.0
_HEADROOM_DB = 12.0
_LEAST_HEADROOM_DB = 3.0
AUDIBLE_SNR = 8.0
_AUDIBLE_IN_A_REPEAT = 15
_OVER_AN_IMAGE = 3.0  # no more, since the search for a pilot's timing lifts even noise to an SNR of 9
_WIDEST_SPREAD = 0.2  # radians of noise in a phase that is to be relied on


@dataclass(frozen=True)
class Preparation:
    """What was found on air."""

    receiver: ReceiverInfo
    tuning: Tuning
    spurs_hz: tuple[float, ...]
    bandwidth_hz: float | None
    frequency_hz: float
    snr: Array
    """Each user's best reading over its noise, among the probes."""
    clipping: bool
    incoherent: list[int]
    """The users that share the receiver's clocks but were not shown to hold their phase."""
    silence: str | None
    """What to do, if a real receiver heard nothing."""
    probes: Readings
    retakes: int
    """The captures spent on whether the source comes and goes."""

    @property
    def typical_snr(self) -> Array:
        """Return about what a fix would give for each user: a random beam gains nothing on average."""
        return _snr(self.probes).mean(axis=0)

    @property
    def loudest_user(self) -> int:
        return int(self.snr.argmax())

    @property
    def clear(self) -> bool:
        return bool(self.snr.max() > CLEAR_SNR)

    def applied_to(self, stated: BenchModel) -> BenchModel:
        """Return the bench as it was found."""
        found = stated.at(self.frequency_hz).without_phase(self.incoherent)
        return replace(
            found, receiver=self.receiver, tuning=self.tuning, spurs_hz=self.spurs_hz, bandwidth_hz=self.bandwidth_hz
        )


def phase_moved(first: Array, second: Array, noise: Array) -> bool:
    """Return whether two (chains,) readings of one slot clearly differ in phase. A faint one proves nothing."""
    weaker = min(np.vdot(first, first).real, np.vdot(second, second).real)
    if weaker <= _AUDIBLE_IN_A_REPEAT * noise.sum():
        return False
    return bool(abs(np.angle(np.vdot(first, second))) >= np.radians(8) + 4 * np.sqrt(noise.mean() / weaker))


def holds_phase(repeats: Readings, user: int) -> bool:
    """Return whether the readings of one slot, taken several times, are all loud and of one phase."""
    values, noise = repeats.first_values[..., user], repeats.first_noise[0]
    are_loud = np.vecdot(values, values).real.min() > max(
        noise.mean() / _WIDEST_SPREAD**2, _AUDIBLE_IN_A_REPEAT * noise.sum()
    )
    return are_loud and not any(phase_moved(values[0], repeat, noise) for repeat in values[1:])


def repeat(front: Frontend, slot: Slots, user: int) -> Readings:
    """Read one slot several times. If the user is loud in some and missing from others, it comes and goes."""
    repeats = front.read(slot[np.zeros(_PROBES, int)])
    evidence = front.evidence(repeats)[:, user]
    if not front.patient and evidence.min() < front.heard and evidence.max() > CLEARLY * front.heard:
        become_patient(front)
        return repeat(front, slot, user)
    return repeats


def _range_gain(front: Frontend, bench: BenchModel, probes: Slots, keep: bool) -> Array:
    """Lower the gain until the strongest beam has room, and return the probes' captures at that gain.

    `keep` gives up most of the room to stay at a calibration's gain.
    """
    info = front.info
    # An aimed beam is this much louder than the loudest random one.
    growth_db = 10 * np.log10(max(info.array.shifters / info.array.chains / 4, 1) * max(bench.most_antennas / 2, 1))
    while True:
        captures = front.capture(probes)
        if info.gain_db is not None or info.adc_bits is None or front.tuning.gain_db <= info.gain_range_db[0]:
            return captures
        room_db = -20 * np.log10(peak(captures) + 1e-9) - growth_db
        if room_db >= (_LEAST_HEADROOM_DB if keep else _HEADROOM_DB - 3):
            return captures
        step_db = 25 if clips(captures, info.adc_bits) else np.ceil(_HEADROOM_DB - room_db)
        front.retune(gain_db=float(max(front.tuning.gain_db - step_db, info.gain_range_db[0])))
        keep = False


def _map_spurs(front: Frontend, probes: Slots, on: Array, silent: Array) -> None:
    """Tell the demodulator of DC and the spurs. Move the LO if the loudest line in a tone's window is one."""
    per_hz = front.info.samples / front.info.sample_rate_hz
    # A source leaks through. Should it jump in frequency just now, the loud capture between shows where to.
    after = front.listen(np.stack([silent, probes.rx[0, np.abs(on).mean(axis=(1, 2)).argmax()], silent]))
    spurs, loud = find_spurs(np.concatenate([on, after[1:2]]), after[::2]), lines(on)
    front.demodulator.spurs_hz = [0.0, *(spur / per_hz for spur in spurs)]
    for tone_hz in filter(None, front.demodulator.tones_hz):
        inside = [line for line in loud if abs(line / per_hz - tone_hz) < TONE_WINDOW_HZ]
        if inside and all(any(abs(line - spur) < SPUR_CLEARANCE for spur in spurs) for line in inside):
            front.shift_lo(4 * SPUR_CLEARANCE)
            return


def _choose_nearest(front: Frontend, captures: Array) -> None:
    """Give each user the tone nearest to where it is expected. Any other within its reach is a neighbour."""
    demodulator, per_hz = front.demodulator, front.info.samples / front.info.sample_rate_hz
    if clips(captures, front.info.adc_bits):  # which makes tones of its own
        return
    heard_hz = [
        line / per_hz
        for line in tone_bins(demodulator.without_spurs(captures))
        if all(abs(line - spur_hz * per_hz) > 1 for spur_hz in demodulator.spurs_hz)
    ]
    users = {user: hz for user, hz in enumerate(demodulator.tones_hz) if hz is not None}
    offers = sorted((abs(line - hz), user, line) for user, hz in users.items() for line in heard_hz)
    taken: dict[int, float] = {}
    for distance, user, line in offers:
        if distance < TONE_WINDOW_HZ and user not in taken and line not in taken.values():
            demodulator.tones_hz[user] = taken[user] = line
    reach_hz = 2 * TONE_WINDOW_HZ  # a tone's window moves with it
    demodulator.neighbours_hz = [
        line
        for line in heard_hz
        if line not in taken.values() and any(abs(line - hz) < reach_hz for hz in taken.values())
    ]


def _start_transmitters(front: Frontend, tones: list[float | None], probes: Slots) -> None:
    samples, coded = front.info.samples, [user for user, tone in enumerate(tones) if tone is None]
    front.steer(probes, 0)
    for user in front.steered:
        radio, tone = front.radios.transmitters[user], tones[user]
        if tone is None:
            front.start(user, np.fft.ifft(sequence(coded.index(user), len(coded), samples), norm="forward"))
        else:
            cycles = round((tone - (radio.info.frequency_hz or 0)) * samples / front.info.sample_rate_hz)
            front.start(user, np.exp(2j * np.pi * cycles * np.arange(samples) / samples))


def _snr(readings: Readings) -> Array:
    """Return (slots, users) power over the noise."""
    return power_of(readings) / (readings.first_noise.sum(axis=1, keepdims=True) + 1e-100)


def _tune(front: Frontend, bench: BenchModel, probes: Slots, silent: Array, calibrated_gain_db: float | None) -> Array:
    """Set the LO and the gain, start the transmitters, and return the probes' captures."""
    info, tones = front.info, front.carriers_hz
    free = [tone for tone in tones if tone]
    center_hz = min(free) - TONE_OFFSET_HZ if free else bench.frequency_hz
    gain_db = next(gain for gain in (info.gain_db, calibrated_gain_db, _USUAL_GAIN_DB) if gain is not None)
    front.retune(center_hz=center_hz, gain_db=float(np.clip(gain_db, *info.gain_range_db)))
    front.demodulator.tones_hz = [tone and tone - center_hz for tone in tones]
    captures = _range_gain(front, bench, probes, keep=calibrated_gain_db is not None)
    _map_spurs(front, probes, captures, silent)
    if front.steered or front.tuning.center_hz != center_hz:
        _start_transmitters(front, tones, probes)
        captures = _range_gain(front, bench, probes, keep=front.tuning.gain_db == calibrated_gain_db)
    if not front.demodulator.bandwidth_hz:
        _choose_nearest(front, captures)
    return captures


def _check_mirror(front: Frontend, probes: Slots, captures: Array) -> None:
    """With I and Q swapped, all that is left in a source's place is its image, if anything."""

    def is_louder_in_the_mirror(captures: Array) -> bool:
        direct, mirrored = (
            _snr(front.demodulator.copy().read(probes, each)).max() for each in (captures, captures.conj())
        )
        return bool(mirrored > max(_OVER_AN_IMAGE * direct, 2 * AUDIBLE_SNR))

    if is_louder_in_the_mirror(captures):
        # Another source may be there by chance, but it moves out of the mirrored window as the LO moves.
        bins = TONE_WINDOW_HZ * front.info.samples / front.info.sample_rate_hz
        front.shift_lo(bins)
        if is_louder_in_the_mirror(front.capture(probes)):
            raise HardwareError(MIRRORED)
        front.shift_lo(-bins)


def _check_board(front: Frontend, probes: Slots, snr: Array, silent: Array) -> None:
    info, (slot, user) = front.info, np.unravel_index(snr.argmax(), snr.shape)
    if info.flush is None and snr.max() > CLEAR_SNR:
        choose_flush(front, probes[np.array([slot])], int(user), silent)
    if info.array.chains == 2 and info.array.connection == "subarray" and snr.max() > CLEAR_SNR:
        check_cables(front, probes[np.array([slot])], int(user), silent)
    if info.stores_beams:
        check_beam_ram(front, probes)


def _incoherent_users(front: Frontend, bench: BenchModel, probes: Slots, snr: Array) -> list[int]:
    return [
        user
        for user in bench.phase_checked
        if not holds_phase(repeat(front, probes[np.array([snr[:, user].argmax()])], user), user)
    ]


def _silence(front: Frontend, probes: Slots, snr: Array) -> str | None:
    def hears() -> bool:
        return bool(_snr(front.demodulator.copy().read(probes, front.capture(probes))).max() > 2 * AUDIBLE_SNR)

    return advice_on_silence(front, hears) if snr.max() < AUDIBLE_SNR and front.info.if_hz is not None else None


def prepare(front: Frontend, bench: BenchModel, calibrated_gain_db: float | None = None) -> Preparation:
    """Tune, start the transmitters, freeze the gain, and check the board."""
    probes = random_slots(bench, _PROBES, np.random.default_rng(0))
    silent = bench.rx.quantise(np.zeros(bench.rx.array.connected.shape, complex))
    captures = _tune(front, bench, probes, silent, calibrated_gain_db)
    _check_mirror(front, probes, captures)
    readings, before = front.demodulator.read(probes, captures), front.captures
    snr = _snr(readings)
    if snr.max() > CLEAR_SNR and not front.patient:
        lacking = front.evidence(readings) < front.heard
        lacking[:, front.steered] = False  # beams at both ends have many nulls, and the fixes will show any gaps
        finds_gaps(front, readings, lacking, may_be_a_null=True)
    retakes = front.captures - before
    _check_board(front, probes, snr, silent)
    incoherent = _incoherent_users(front, bench, probes, snr)
    if front.patient:
        readings = front.read(probes)
        snr = _snr(readings)
    front.loudest = [
        Precoder(probes.tx[u][0, best], probes.feeds[u][0, best]) for u, best in enumerate(snr.argmax(axis=0))
    ]
    return Preparation(
        incoherent=incoherent,
        silence=_silence(front, probes, snr),
        receiver=front.info,
        tuning=front.tuning,
        spurs_hz=tuple(front.demodulator.spurs_hz),
        bandwidth_hz=front.demodulator.bandwidth_hz,
        frequency_hz=front.frequency_hz,
        snr=snr.max(axis=0),
        clipping=clips(captures, front.info.adc_bits),
        probes=readings,
        retakes=retakes,
    )
