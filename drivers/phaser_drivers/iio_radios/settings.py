"""Keys that the real radios have in common."""

from typing import Annotated

from pydantic import AfterValidator, Field

from phaser_drivers.array import MAX_ELEMENTS


def _whole_chips(wiring: tuple[tuple[str, int], ...]) -> tuple[tuple[str, int], ...]:
    wiring = tuple((chip.strip().upper(), channel) for chip, channel in wiring)
    if len(set(wiring)) < len(wiring):
        raise ValueError("two elements share one chip and channel: give each its own pair in element_map")
    return wiring


ElementMap = Annotated[
    tuple[tuple[Annotated[str, Field(pattern=r"^\s*[\w.-]{1,15}\s*$")], Annotated[int, Field(ge=0, le=3)]], ...],
    Field(min_length=2, max_length=MAX_ELEMENTS),
    AfterValidator(_whole_chips),
]
TransmitGain = Annotated[float, Field(ge=-89.75, le=0)]
