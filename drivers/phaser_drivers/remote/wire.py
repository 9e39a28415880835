"""Messages as frames: one of JSON, then one of raw bytes for each array. Nothing here touches a socket."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Annotated, Literal, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from phaser_drivers.codebook import CODE
from phaser_drivers.ndarray import Array
from phaser_drivers.radio import ReceiverInfo, TransmitterInfo, Truth, Tuning

VERSION = 1
MAX_HEADER_BYTES = 2**20
MAX_MESSAGE_BYTES = 2**25
MAX_BATCH = 16
"""Slots in one capture request."""
LEASE_S = 1.4
CLAIM_FIRST = "claim the node first"

_DTYPES = {"codes": CODE, "complex64": np.dtype("<c8"), "complex128": np.dtype("<c16")}

Op = Literal[
    "describe", "claim", "ping", "release", "tune", "load", "capture", "start", "steer", "mute", "advance", "place"
]
Refusal = Literal["version", "malformed", "busy", "not-holder", "out-of-order", "input", "hardware"]
Index = Annotated[int, Field(ge=0, lt=2**53)]


class Refused(Exception):
    def __init__(self, kind: Refusal, message: str, seq: int | None = None) -> None:
        super().__init__(message)
        self.kind, self.seq = kind, seq


@dataclass(frozen=True)
class Frame:
    dtype: Literal["codes", "complex64", "complex128"]
    shape: Annotated[tuple[Annotated[int, Field(ge=0, le=MAX_MESSAGE_BYTES)], ...], Field(min_length=1, max_length=3)]


class Message(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True, defer_build=True)

    version: int = VERSION
    arrays: tuple[Frame, ...] = ()


class Request(Message):
    op: Op
    client: Annotated[str, Field(min_length=1, max_length=64)]
    seq: Index
    transmitters: tuple[Index, ...] = ()
    """Which transmitters it is for. None of them means the receiver."""
    rows: tuple[Index | None, ...] = ()
    """Rows of the loaded table. Null stands for a state that comes in an array."""
    tuning: Tuning | None = None
    aoa_deg: Annotated[float, Field(ge=-90, le=90)] | None = None


@dataclass(frozen=True)
class Offer:
    """The radios that a node serves."""

    receiver: ReceiverInfo | None
    transmitters: tuple[TransmitterInfo, ...]
    simulated: bool


class Reply(Message):
    seq: Index | None
    error: Refusal | None = None
    message: str = ""
    offer: Offer | None = None
    truths: tuple[Truth, ...] = ()


M = TypeVar("M", bound=Message)


def encode(message: Message, arrays: Sequence[Array] = ()) -> list[bytes]:
    header = message.model_dump(mode="json", exclude_defaults=True) | {"version": message.version}
    if arrays:
        names = {dtype: name for name, dtype in _DTYPES.items()}
        header["arrays"] = [{"dtype": names[array.dtype], "shape": array.shape} for array in arrays]
    return [json.dumps(header).encode(), *(array.tobytes() for array in arrays)]


def _why(header: bytes, error: ValidationError | None) -> Refused:
    """Explain a header that did not validate, with its sequence number if that much can be read."""
    try:
        fields = json.loads(header)
    except (ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        return Refused("malformed", "the first frame is not a JSON object")
    seq = fields.get("seq") if type(fields.get("seq")) is int and 0 <= fields["seq"] < 2**53 else None
    if error is None or fields.get("version") != VERSION:
        theirs = ascii(fields.get("version"))[:20]
        return Refused(
            "version",
            f"received protocol version {theirs}, but expected version {VERSION}: "
            "install the same release of phaser-testbed on both machines",
            seq,
        )
    first = error.errors()[0]
    return Refused("malformed", ascii(f"{'.'.join(map(str, first['loc']))}: {first['msg']}")[1:-1][:200], seq)


def decode(kind: type[M], frames: Sequence[bytes]) -> tuple[M, list[Array]]:
    """Return a message and its arrays, or raise `Refused`."""
    if not frames or len(frames[0]) > MAX_HEADER_BYTES:
        raise Refused("malformed", f"a message starts with a header of at most {MAX_HEADER_BYTES} bytes")
    try:
        message = kind.model_validate_json(frames[0])
    except ValidationError as error:
        raise _why(frames[0], error) from None
    if message.version != VERSION or "version" not in message.model_fields_set:
        raise _why(frames[0], None)
    seq = getattr(message, "seq", None)
    if sum(map(len, frames)) > MAX_MESSAGE_BYTES:
        raise Refused("malformed", f"a message has at most {MAX_MESSAGE_BYTES} bytes", seq)
    if len(frames) - 1 != len(message.arrays):
        raise Refused("malformed", f"{len(message.arrays)} arrays announced, {len(frames) - 1} sent", seq)
    arrays = []
    for announced, frame in zip(message.arrays, frames[1:], strict=True):
        dtype = _DTYPES[announced.dtype]
        if not frame or prod(announced.shape) * dtype.itemsize != len(frame):
            raise Refused(
                "malformed", f"{len(frame)} bytes are not a {announced.shape} array of {announced.dtype}", seq
            )
        array = np.frombuffer(frame, dtype).reshape(announced.shape)
        if dtype != CODE and not np.isfinite(array).all():
            raise Refused("malformed", "an array holds NaN or infinity", seq)
        if dtype == CODE and np.frombuffer(frame, np.uint8).reshape(-1, CODE.itemsize)[:, 3:].max() > 1:
            raise Refused("malformed", "a beam state holds a flag that is neither 0 nor 1", seq)
        arrays.append(array)
    return message, arrays
