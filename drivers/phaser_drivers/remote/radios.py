"""Driver `remote`: a node's radios, behind the same interface as local ones."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from phaser_drivers.driver import RadioSettings, ReceiverSettings, Resources, TransmitterSettings, driver
from phaser_drivers.errors import HardwareError, InputError
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import Receiver, ReceiverInfo, Simulation, Transmitter, TransmitterInfo, Truth, Tuning
from phaser_drivers.remote.connection import Connection
from phaser_drivers.remote.wire import MAX_BATCH, MAX_MESSAGE_BYTES


class _NodeSettings(RadioSettings):
    driver: Literal["remote"] = "remote"
    address: str
    node_key: Path | None = None
    key: Path | None = None
    calibration: Path | None = None

    def node(self, resources: Resources) -> Connection:
        return resources.shared(f"node {self.address}", lambda: Connection(self.address, self.node_key, self.key))

    def reserve(self, resources: Resources) -> None:
        self.node(resources).claim()


@driver
class RemoteReceiverSettings(_NodeSettings, ReceiverSettings):
    def describe(self, resources: Resources) -> ReceiverInfo:
        offered = self.node(resources).offer.receiver
        if offered is None:
            raise InputError(f"the node at {self.address} serves no receiver. Check its bench file.")
        return offered

    def open(self, resources: Resources) -> Receiver:
        return RemoteReceiver(self.describe(resources), self.node(resources))

    def summary(self) -> str:
        return f"the node at {self.address}"

    def simulation(self, resources: Resources) -> Simulation | None:
        node = self.node(resources)
        return RemoteSimulation(node) if node.offer.simulated else None

    def warnings(self, resources: Resources, transmitters: Sequence[TransmitterSettings]) -> Iterator[str]:
        if self.node(resources).offer.simulated:
            yield f"The radios of the node at {self.address} are simulated."
        listed = any(isinstance(entry, _NodeSettings) and entry.address == self.address for entry in transmitters)
        if not listed and any(info.controlled for info in self.node(resources).offer.transmitters):
            yield f"The transmitters of the node at {self.address} stay silent until this bench lists them."


@driver
class RemoteTransmitterSettings(_NodeSettings, TransmitterSettings):
    transmitter: Annotated[int, Field(ge=1)] = 1

    def describe(self, resources: Resources) -> TransmitterInfo:
        offered = self.node(resources).offer.transmitters
        if self.transmitter > len(offered):
            raise InputError(f"the node at {self.address} has {len(offered)} transmitter(s), not {self.transmitter}")
        return offered[self.transmitter - 1]

    def hazards(self, resources: Resources) -> Iterator[str]:
        yield from self.node(resources).hazards

    def open(self, resources: Resources, receiver: Receiver | None) -> Transmitter:
        return RemoteTransmitter(self.describe(resources), self.node(resources), self.transmitter - 1)


def _rows(states: Array) -> dict[bytes, int]:
    return {state.tobytes(): row for row, state in enumerate(states)}


class RemoteReceiver:
    def __init__(self, info: ReceiverInfo, connection: Connection) -> None:
        self.info = info
        self._node = connection
        self._rows: dict[bytes, int] = {}

    def tune(self, tuning: Tuning) -> None:
        self._node.call("tune", tuning=Tuning(float(tuning.center_hz), float(tuning.gain_db), tuning.flush))

    def load(self, states: Array) -> None:
        self.info.array.check(states)
        self._node.call("load", [states])
        self._rows = _rows(states)

    def capture(self, states: Array) -> Array:
        self.info.array.check(states)
        shape = (self.info.array.chains, self.info.samples)
        size = min(MAX_BATCH, MAX_MESSAGE_BYTES // (16 * shape[0] * shape[1]))
        captures = []
        for batch in (states[start : start + size] for start in range(0, len(states), size)):
            rows = tuple(self._rows.get(state.tobytes()) for state in batch)
            inline = [state for state, row in zip(batch, rows, strict=True) if row is None]
            _, arrays = self._node.call("capture", inline, rows=rows)
            if [(array.shape, array.dtype) for array in arrays] != [((len(batch), *shape), np.dtype(np.complex64))]:
                raise HardwareError(f"the node at {self._node.address} sent captures of the wrong shape")
            captures.append(arrays[0])
        return np.concatenate(captures)

    def verify(self) -> None:
        self._node.verify()

    def close(self) -> None:
        self._node.close()


class RemoteTransmitter:
    serial: str | None = None  # protocol 1 does not carry it

    def __init__(self, info: TransmitterInfo, connection: Connection, index: int) -> None:
        self.info = info
        self._node, self._index = connection, index
        self._rows: dict[bytes, int] = {}

    def load(self, states: Array) -> None:
        self.info.array.check(states)
        self._node.call("load", [states], transmitters=(self._index,))
        self._rows = _rows(states)

    def start(self, waveform: Array) -> None:
        self._node.call("start", [waveform.astype(complex)], transmitters=(self._index,))

    def steer(self, state: Array, feed: Array) -> None:
        self.info.array.check(state[None])
        row = self._rows.get(state.tobytes())
        self._node.staged[self._index] = (row, [*([state] if row is None else []), feed.astype(complex)])

    def confirm(self) -> None:
        """Send the staged beams of all this node's transmitters in one request."""
        with self._node.lock:
            staged, self._node.staged = self._node.staged, {}
            if staged:
                arrays = [array for _, some in staged.values() for array in some]
                self._node.call(
                    "steer", arrays, transmitters=tuple(staged), rows=tuple(row for row, _ in staged.values())
                )

    def verify(self) -> None:
        self._node.verify()

    def mute(self) -> None:
        self._node.call("mute", transmitters=(self._index,))

    def close(self) -> None:
        """Releasing a node mutes it."""
        self._node.close()


class RemoteSimulation:
    def __init__(self, connection: Connection) -> None:
        self._node = connection

    def advance(self) -> list[Truth]:
        return list(self._node.call("advance")[0].truths)

    def place(self, aoa_deg: float) -> None:
        self._node.call("place", aoa_deg=float(aoa_deg))

    def turn(self, user: int, aod_deg: float) -> None:
        """Protocol 1 cannot, so the node's scene must have it there already."""
        truths = self.advance()
        if user >= len(truths) or truths[user].aod_deg != aod_deg:
            raise InputError(f"a node cannot turn a simulated transmitter: set aod_deg: {aod_deg:g} in its scene")

    def channels(self) -> list[Array]:
        """Protocol 1 does not carry them."""
        return []
