"""A world in motion at sample level. Simulated radios and the emulator all read and change one scene."""

from dataclasses import dataclass

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Truth
from phaser_sim.board import BoardErrors
from phaser_sim.channel import Paths, Propagation, draw_paths, modulated
from phaser_sim.world import SimUser, World

_NOISE_DBFS = -62.0  # one element's noise at the ADC, with 0 dB of receive gain
_PASSBAND = 0.45  # of the sample rate, on either side
_AOA_DEG = (20.0, -35.0, 48.0, -8.0)  # where the first sources stand unless told
_AOD_DEG = (-12.0, 25.0, -40.0, 5.0)


@dataclass
class Emitter:
    """What one transmitter is sending now."""

    board: BoardErrors
    precoder: Array
    waveform: Array | None
    carrier_hz: float | None
    """None follows the receiver's centre frequency."""
    locked: bool


def _in_passband(wave: Array, offset: float) -> Array:
    """Return the middle half of a waveform, less what the receiver filters out at that share of the sample rate."""
    passed = np.fft.ifft(np.fft.fft(wave) * (np.abs(np.fft.fftfreq(len(wave)) + offset) < _PASSBAND))
    return passed[len(wave) // 4 :][: len(wave) // 2]


class Scene:
    def __init__(self, world: World) -> None:
        self.world = world
        seeds = np.random.SeedSequence(world.scene.seed).spawn(4)
        boards, self._places, self._rng, room = (np.random.default_rng(seed) for seed in seeds)
        self.board = BoardErrors(world.receiver.array, world.errors, boards)
        self.emitters = [self._emitter(user, BoardErrors(user.array, user.errors, boards)) for user in world.on_air]
        self._room = world.draw_rooms(1, room)
        self._image_phases = np.exp(2j * np.pi * room.random((world.receiver.array.chains, 1)))
        self.snr_db = world.scene.snr_db
        self.sources = [user.source for user in world.on_air]
        """Replace one to change how it sends from the next capture on."""
        self._held: list[dict[str, float]] = [{} for _ in world.on_air]
        self._fix = self._captures = 0
        self._draw()

    @staticmethod
    def _emitter(user: SimUser, board: BoardErrors) -> Emitter:
        shared = user.info.clock == "shared"
        return Emitter(
            board,
            precoder=np.eye(user.array.elements, dtype=complex)[0],
            waveform=None if user.info.controlled else np.ones(1, complex),
            carrier_hz=None if shared else user.frequency_hz,
            locked=shared,
        )

    def _draw(self) -> list[Paths]:
        """Put each user in its place for this fix, and return its paths."""
        scene, paths = self.world.scene, []
        for index, user in enumerate(self.world.on_air):
            source = user.source
            # The paper's angles crowd toward endfire, where left and right look alike: a poor first impression.
            if scene.channel != "paper" or self._fix == 0:
                usual = {"aoa_deg": _AOA_DEG[index % 4], "aod_deg": _AOD_DEG[index % 4]}
                source = source.model_copy(update={k: v for k, v in usual.items() if getattr(source, k) is None})
            if self._held[index]:
                source = source.model_copy(update=self._held[index])
            paths.append(draw_paths(scene, source, 1, self._places, self._fix))
        self._paths, self._through_boards = paths, dict[tuple[int, float], Propagation]()
        self.propagations = [
            self.world.propagation(user, mine, self._room, emitter.carrier_hz if user.info.clock == "free" else None)
            for user, mine, emitter in zip(self.world.on_air, paths, self.emitters, strict=True)
        ]
        return paths

    def _rays(self, index: int, carrier_hz: float) -> Propagation:
        """Return a source's rays, with how both boards differ at its frequency. Within a fix only our LO moves that."""
        user = self.world.on_air[index]
        key = index, carrier_hz if user.info.clock == "shared" else user.frequency_hz
        if key not in self._through_boards:
            rays = self.propagations[index]
            if key[1] != user.frequency_hz:
                rays = self.world.propagation(user, self._paths[index], self._room, carrier_hz)
            leaving = rays.leaving * self.emitters[index].board.change_at(carrier_hz)
            self._through_boards[key] = Propagation(
                leaving, rays.gain, rays.arriving * self.board.change_at(carrier_hz)
            )
        return self._through_boards[key]

    def advance(self) -> list[Truth]:
        paths = self._draw()
        self._fix += 1
        return [
            Truth(float(mine.aoa_deg[0, 0]), float(mine.aod_deg[0, 0]) if user.array.elements > 1 else None)
            for user, mine in zip(self.world.users, paths, strict=False)
        ]

    def place(self, aoa_deg: float, aod_deg: float | None = None) -> None:
        self._held[0] |= {"aoa_deg": aoa_deg, "step_deg": 0} | ({} if aod_deg is None else {"aod_deg": aod_deg})
        self._draw()

    def turn(self, user: int, aod_deg: float) -> None:
        self._held[user]["aod_deg"] = aod_deg
        self._draw()

    def channels(self) -> list[Array]:
        level = 10 ** ((_NOISE_DBFS + self.snr_db) / 20) / np.sqrt(self.world.receiver.samples)
        return [
            level * emitter.board.element_amplitude * propagation.field(np.eye(user.array.elements)[None])[0].T
            for user, emitter, propagation in zip(self.world.users, self.emitters, self.propagations, strict=False)
        ]

    def sample(self, weights: Array, center_hz: float, gain_db: float, samples: int, rate_hz: float) -> Array:
        """Return the (chains, samples) RF envelope at the ADC, through the true (chains, elements) weights."""
        world, errors, rng = self.world, self.world.errors, self._rng
        turn = 2j * np.pi * np.arange(samples) / rate_hz
        # Levels are ratios to one element's noise after integrating over the bench's capture length.
        unit = 1 / np.sqrt(world.receiver.samples)
        start = 0 if world.receiver.triggered else int(rng.integers(2**30))
        total = self.board.noise(weights, samples, rng)
        for index, (user, source, emitter) in enumerate(zip(world.on_air, self.sources, self.emitters, strict=True)):
            offset_hz = 0.0 if emitter.carrier_hz is None else emitter.carrier_hz - center_hz
            if emitter.carrier_hz is not None and not emitter.locked:
                emitter.carrier_hz += source.drift_hz * (1 + rng.standard_normal()) * self._sway() + source.wander_hz
            modulation = user.modulation
            nearest_edge_hz = abs(offset_hz) - (modulation[1] / 2 if modulation else 0)
            if emitter.waveform is None or nearest_edge_hz > _PASSBAND * rate_hz:
                continue
            if source.duty < 1 and rng.random() > source.duty:
                continue
            level_db = self.snr_db + rng.standard_normal() * source.level_scatter_db
            level_db += sum(fade.gain_db for fade in source.fades if 0 <= self._captures - fade.start < fade.captures)
            phase = 1 if emitter.locked else np.exp(2j * np.pi * rng.random())
            field = self._rays(index, center_hz + offset_hz).field(emitter.precoder[None, None])[0, 0]
            if modulation:
                wave = _in_passband(modulated(*modulation, 2 * samples, rate_hz, rng), offset_hz / rate_hz)
            else:
                wave = emitter.waveform[(start + np.arange(samples)) % len(emitter.waveform)]
            total += np.outer(weights @ field * (unit * 10 ** (level_db / 20) * phase), wave * np.exp(turn * offset_hz))
        if errors.image_db is not None:  # I and Q that do not quite match mirror the spectrum
            total += 10 ** (errors.image_db / 20) * self._image_phases * total.conj()
        for level, offset_hz in ((errors.dc_db, 0.0), (errors.spur_db, errors.spur_hz)):
            if level is not None:
                total += unit * 10 ** (level / 20) * np.exp(turn * offset_hz + 2j * np.pi * rng.random())
        self._captures += 1
        self.board.drifted_deg += self.board.errors.channel_drift_deg
        return self._digitise(total * 10 ** ((_NOISE_DBFS + gain_db) / 20))

    def _sway(self) -> float:
        """Drift turns round every 500 captures, so that a long run stays near the stated frequency."""
        return 1.0 if (self._captures + 250) % 1000 < 500 else -1.0

    def _digitise(self, signal: Array) -> Array:
        bits = self.world.errors.adc_bits
        if bits is None:
            return signal
        scale = 2 ** (bits - 1)
        return (np.clip(np.rint(signal.view(float) * scale), -scale, scale - 1) / scale).view(complex)
