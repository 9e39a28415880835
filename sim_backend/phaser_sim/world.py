"""Everything that is fixed about a simulated bench, and its readings at symbol level."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from phaser_drivers.array import SINGLE_ANTENNA, SPEED_OF_LIGHT_M_PER_S, ArraySpec
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import ReceiverInfo, TransmitterInfo
from phaser_sim.board import BoardErrors
from phaser_sim.channel import Modulation, Paths, Propagation, TrueResponse, arrive, arrive_from, depart, draw_paths
from phaser_sim.room import Rooms
from phaser_sim.settings import SOURCE_FREQUENCY_HZ, Impairments, SceneSettings, Source

_USUAL_BANDWIDTH_HZ = 5e6
_DELAY_S = 10e-9  # of the line of sight, with its cables


@dataclass(frozen=True)
class SimUser:
    info: TransmitterInfo
    errors: Impairments
    source: Source

    @property
    def frequency_hz(self) -> float:
        """Return the true carrier before drift. A free-running one is never quite where the bench says."""
        stated = self.info.frequency_hz or SOURCE_FREQUENCY_HZ
        return self.source.frequency_hz or stated + (self.source.offset_hz if self.info.clock == "free" else 0)

    @property
    def modulation(self) -> tuple[Modulation, float] | None:
        """Return the waveform and the bandwidth of a source that sends no tone."""
        source = self.source
        bandwidth_hz = source.bandwidth_hz or self.info.bandwidth_hz
        if source.waveform == "tone" or not (source.waveform or bandwidth_hz):
            return None
        return source.waveform or "qpsk", bandwidth_hz or _USUAL_BANDWIDTH_HZ

    @property
    def array(self) -> ArraySpec:
        return self.info.array.at(self.frequency_hz)


@dataclass(frozen=True)
class World:
    receiver: ReceiverInfo
    errors: Impairments
    users: tuple[SimUser, ...]
    scene: SceneSettings
    response: TrueResponse | None = None
    frequencies_hz: tuple[float, ...] = ()
    """Those that the bench lists, if any."""

    @cached_property
    def on_air(self) -> tuple[SimUser, ...]:
        """Return the users, and then the free-running sources that the bench does not list."""
        unlisted = TransmitterInfo(SINGLE_ANTENNA, None, controlled=False, model_error=0.0)
        return (*self.users, *(SimUser(unlisted, Impairments(), source) for source in self.scene.neighbours))

    @property
    def far_field_m(self) -> float:
        """Return the receive array's Fraunhofer distance, 2 D^2 / wavelength."""
        frequency_hz = self.users[0].frequency_hz
        array = self.receiver.array.at(frequency_hz)
        return 2 * ((array.elements - 1) * array.spacing_wavelengths) ** 2 * SPEED_OF_LIGHT_M_PER_S / frequency_hz

    def draw_rooms(self, count: int, rng: np.random.Generator) -> Rooms | None:
        room = self.scene.room
        return None if room is None else Rooms(room, self.receiver.array.elements, count, rng)

    def propagation(
        self, user: SimUser, paths: Paths, rooms: Rooms | None, carrier_hz: float | None = None
    ) -> Propagation:
        """Return the rays of a user's paths. In a room, the room's own rays take the place of the line of sight."""
        frequency_hz = carrier_hz or user.frequency_hz
        rx, tx = self.receiver.array.at(frequency_hz), user.info.array.at(frequency_hz)
        delayed = paths.gain * np.exp(-2j * np.pi * (frequency_hz - user.frequency_hz) * _DELAY_S)
        free = Propagation(depart(tx, paths.aod_deg), delayed, arrive(rx, paths.aoa_deg, self.response))
        if range_m := user.source.range_m:
            wavelength_m = SPEED_OF_LIGHT_M_PER_S / frequency_hz
            return replace(free, arriving=arrive_from(rx, paths.aoa_deg, range_m, wavelength_m))
        if rooms is None:
            return free
        room = rooms.propagation(rx, tx, frequency_hz, paths.aoa_deg[:, 0], paths.aod_deg[:, 0])
        leaving = np.hstack([room.leaving, free.leaving[:, 1:]])
        gain = np.hstack([room.gain * free.gain[:, :1], free.gain[:, 1:]])
        arriving = np.hstack([room.arriving, free.arriving[:, 1:]])
        # A board that counts as calibrated was calibrated here, from boresight, and took the echoes for its own errors.
        ahead = np.zeros(len(gain))
        then = rooms.propagation(rx, tx, frequency_hz, ahead, ahead)
        if self.receiver.model_error is not None:
            arriving /= _relative(then.gain[:, None] @ then.arriving)
        if user.info.model_error is not None:
            leaving /= _relative((then.gain * then.arriving.mean(axis=2))[:, None] @ then.leaving)
        return Propagation(leaving, gain, arriving)


def _relative(response: Array) -> Array:
    return response / response.mean(axis=-1, keepdims=True)


class Trials:
    """Many independent draws of a world, read with one complex number per chain, slot and user.

    Channels and boards depend on the seed alone, so that every method of a study meets the same ones.
    """

    def __init__(self, world: World, count: int, seed: Sequence[int]) -> None:
        self.world, self.count = world, count
        rng, self._noise = np.random.default_rng([*seed, 0]), np.random.default_rng([*seed, 1])
        self.paths = [draw_paths(world.scene, user.source, count, rng) for user in world.users]
        self.board = BoardErrors(world.receiver.array, world.errors, rng, count)
        self.user_boards = [BoardErrors(user.array, user.errors, rng, count) for user in world.users]
        rooms = world.draw_rooms(count, np.random.default_rng([*seed, 2]))
        users = list(zip(world.users, self.paths, strict=True))
        self._by_frequency = {
            hz: [world.propagation(user, paths, rooms, hz) for user, paths in users]
            for hz in (None, *world.frequencies_hz[1:])
        }
        self.noise_variance = 10 ** (-world.scene.snr_db / 10)

    @property
    def propagations(self) -> list[Propagation]:
        return self.rays()

    def rays(self, frequency_hz: float | None = None) -> list[Propagation]:
        """Return each user's, at one of the bench's frequencies. By default that is the first."""
        return self._by_frequency.get(frequency_hz, self._by_frequency[None])

    def read(
        self, rx: Array, tx: Sequence[Array], feeds: Sequence[Array], further_hz: float | None = None
    ) -> tuple[Array, Array]:
        """Return (trials, slots, chains, users) readings, and the (trials, slots, chains) noise variance."""
        world, rng = self.world, self._noise
        weights = self.board.weights(rx)
        weights = np.broadcast_to(weights, (self.count, *weights.shape[1:]))
        fields = []
        for user, board, propagation, codes, feed in zip(
            world.users, self.user_boards, self.rays(further_hz), tx, feeds, strict=True
        ):
            hz = further_hz or user.frequency_hz
            field = propagation.field(board.precoder(codes, feed) * board.change_at(hz)[:, None])
            field = field * self.board.change_at(hz)[:, None]
            shape = (*field.shape[:2], 1)
            if user.info.clock == "free":
                field = field * np.exp(2j * np.pi * rng.random(shape))
            fields.append(field * 10 ** (rng.standard_normal(shape) * user.source.level_scatter_db / 20))
        noise = self.board.noise(weights, len(fields), rng) * np.sqrt(self.noise_variance)
        after = 0 if world.errors.post_noise_db is None else 10 ** (world.errors.post_noise_db / 10)
        variance = (np.vecdot(weights, weights).real + after) * self.noise_variance
        return weights @ np.stack(fields, -1) + noise, variance

    def single(self, index: int) -> "Trials":
        """Return one of the trials by itself, for a scheme whose length varies."""
        one, only = copy(self), slice(index, index + 1)
        one.count = 1
        one.paths = [Paths(p.aoa_deg[only], p.aod_deg[only], p.gain[only]) for p in self.paths]
        one._by_frequency = {
            hz: [Propagation(each.leaving[only], each.gain[only], each.arriving[only]) for each in propagations]
            for hz, propagations in self._by_frequency.items()
        }
        one.board, *one.user_boards = (board.single(index) for board in (self.board, *self.user_boards))
        return one
