"""A table of beam states, apart from any file format."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal, NamedTuple, Self

import numpy as np

from phaser_drivers.adar1000 import from_registers, to_registers
from phaser_drivers.codebook import ADAR1000, CODE, SWITCH, Codebook, ideal_codebook
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array

PROVENANCE = (
    "name", "experiment", "frequency_hz", "calibration", "comment", "frequencies_hz", "elevations_deg", "azimuths_deg",
    "calibration_digests", "finish_slots",
)  # fmt: skip
Kind = Literal["adar1000", "ideal", "switch"]


def steady(values: Array | float, digits: int) -> Array:
    """Round so that the last bits of the arithmetic cannot decide a tie, nor the sign of a zero."""
    return np.round(np.round(values, digits + 5), digits) + 0.0


def as_words(numbers: Sequence[float]) -> str:
    return " ".join(f"{number + 0:.12g}" for number in numbers)


@dataclass(frozen=True)
class Bank:
    """The beam states of one array: `rx`, or `tx1`, `tx2`, ... What a format has no room for is None."""

    name: str
    kind: Kind
    elements: int
    chains: int
    spacing_wavelengths: float
    """At the table's first frequency."""
    wiring: tuple[tuple[str, int], ...]
    codes: Array
    """(positions, shifters)"""
    digital: Array | None = None
    """(positions, outputs, chains)"""
    wanted: Array | None = None
    achieved: Array | None = None
    rows: int = 1
    row_spacing_wavelengths: float = 0.0
    addresses: tuple[int, ...] = ()
    """One for each of `chips`. Empty if all are 0."""
    phase_bits: int | None = None
    """Of ideal shifters. The first release did not store it."""
    phase_sign: Literal[1, -1] = 1
    layers: int = 0
    """Of a search's tree. Cell n of layer s, counted from 1, is position 2^s - 2 + n."""
    scales: tuple[float, ...] = ()
    """For each of a receive tree's positions, the factor that gives its summed beam unit norm."""

    @property
    def side(self) -> str:
        return self.name[:2]

    @property
    def chips(self) -> list[str]:
        return list(dict.fromkeys(chip for chip, _ in self.wiring))

    @property
    def chip_addresses(self) -> dict[str, int]:
        return dict(zip(self.chips, self.addresses or [0] * len(self.chips), strict=True))

    @property
    def codebook(self) -> Codebook:
        ideal = ideal_codebook(self.phase_bits or int(self.codes["phase"].max()).bit_length())
        return replace({"adar1000": ADAR1000, "switch": SWITCH, "ideal": ideal}[self.kind], phase_sign=self.phase_sign)

    @property
    def edges_deg(self) -> list[float]:
        """Return the angles between the cells of the last layer, which part spatial frequency evenly from -1 to 1."""
        sines = np.linspace(-1, 1, 2**self.layers + 1) / (2 * round(self.spacing_wavelengths, 6))
        return steady(np.degrees(np.arcsin(np.clip(sines, -1, 1))), 3).tolist()

    def place(self, shifter: int) -> tuple[int, int]:
        """Return a shifter's chain and element, counted from 0."""
        return shifter // (self.codes.shape[1] // self.chains), shifter % self.elements

    def records(self) -> Array:
        """Return (positions, shifters, 4) bytes, of which the last is the enable. A switch has only that.

        The others are an ADAR1000's gain, I and Q, or a plain shifter's phase code, low byte first, and gain.
        """
        records = np.zeros((*self.codes.shape, 4), np.uint8)
        records[..., 3] = self.codes["enabled"]
        if self.kind == "adar1000":
            records[..., :3] = to_registers(self.codes)
        elif self.kind == "ideal":
            records[..., 1], records[..., 0] = np.divmod(self.codes["phase"], 256)
            records[..., 2] = self.codes["gain"]
        return records

    def crc32(self) -> int:
        return zlib.crc32(self.records().tobytes())

    def details(self) -> dict[str, str]:
        """Return what a linear array of ADAR1000s at address 0 has no need to say."""
        details = {
            "rows": self.rows > 1 and str(self.rows),
            "row_spacing_wavelengths": self.rows > 1 and f"{self.row_spacing_wavelengths:.6f}",
            "chip_addresses": any(self.addresses) and as_words(self.addresses),
            "phase_bits": self.kind == "ideal" and self.phase_bits and str(self.phase_bits),
            "phase_sign": self.phase_sign < 0 and "-1",
            "tree_layers": self.layers and str(self.layers),
            "tree_scales": as_words(self.scales),
        }
        return {f"{self.name}_{key}": value for key, value in details.items() if value}

    def with_details(self, about: Mapping[str, str]) -> Self:
        def detail(key: str, default: str) -> str:
            return about.get(f"{self.name}_{key}") or default

        return replace(
            self,
            rows=int(detail("rows", "1")),
            row_spacing_wavelengths=float(detail("row_spacing_wavelengths", "0")),
            addresses=tuple(map(int, detail("chip_addresses", "").split())) or self.addresses,
            phase_bits=int(detail("phase_bits", "0")) or self.phase_bits,
            phase_sign=-1 if float(detail("phase_sign", "1")) < 0 else 1,
            layers=int(detail("tree_layers", "0")),
            scales=tuple(map(float, detail("tree_scales", "").split())),
        )

    def check(self) -> None:
        shifters = self.codes.shape[1]
        if not re.fullmatch(r"rx|tx\d+", self.name) or not 0 < abs(self.spacing_wavelengths) < 1e3:
            raise ValueError(f"bank {self.name!a} has an impossible name or spacing")
        fits_chains = (
            self.chains > 0 and shifters % self.chains == 0 and shifters in (self.elements, self.elements * self.chains)
        )
        if not self.codes.size or not fits_chains or len(self.wiring) not in (0, shifters):
            raise ValueError(f"bank {self.name} has {shifters} shifters, which do not fit its array")
        if (
            self.rows < 1
            or self.elements % self.rows
            or not (self.rows == 1 or 0 < abs(self.row_spacing_wavelengths) < 1e3)
        ):
            raise ValueError(f"bank {self.name} has {self.elements} elements, which do not fit its rows")
        if len(self.addresses) not in (0, len(self.chips)) or not set(self.addresses) <= {0, 1, 2, 3}:
            raise ValueError(f"bank {self.name} needs an address from 0 to 3 for each of its {len(self.chips)} chips")
        if not 0 <= self.layers < 16 or 2 ** (self.layers + 1) - 2 > len(self.codes):
            raise ValueError(f"bank {self.name} has too few positions for a tree of {self.layers} layers")
        if not self.codebook.holds(self.codes):
            raise ValueError(f"bank {self.name} holds a code that its shifters do not have")


def codes_of(records: Array, kind: Kind) -> Array:
    """Return the codes of (..., 4) records."""
    first, second, third, enabled = np.moveaxis(records, -1, 0)
    if enabled.max(initial=0) > 1:
        raise ValueError(f"an enable byte is 0x{enabled.max():02X}, not 0 or 1")
    if kind == "adar1000":
        return from_registers(first, second, third, enabled)
    codes = np.zeros(records.shape[:-1], CODE)
    codes["enabled"] = enabled
    if kind == "ideal":
        codes["phase"], codes["gain"] = first + 256 * second.astype(np.uint16), third
    return codes


class Aim(NamedTuple):
    """What one position is for. What the table does not say is None."""

    frequency_hz: float | None
    elevation_deg: float | None
    azimuth_deg: float | None


@dataclass(frozen=True)
class Table:
    banks: tuple[Bank, ...]
    order: Array
    """(slots, 2): each slot's receive and transmit position. Empty for a codebook."""
    provenance: dict[str, str] = field(default_factory=dict)
    unchecked: tuple[str, ...] = ()
    """Of a table that was read: the parts that no checksum of its file covers."""
    assumed: str | None = None
    """What its array was taken to be, if its file does not say."""

    @classmethod
    def described(cls, banks: Sequence[Bank], order: Array, about: Mapping[str, str]) -> Self:
        """Return the table that `about` was written for."""
        provenance = {key: value for key, value in about.items() if key in PROVENANCE}
        return cls(tuple(bank.with_details(about) for bank in banks), order, provenance)

    @property
    def about(self) -> dict[str, str]:
        """Return all that the formats store as text."""
        return self.provenance | {key: value for bank in self.banks for key, value in bank.details().items()}

    @property
    def record_version(self) -> int:
        """Return the version of the formats that hold records. Plain shifters have a record of their own."""
        return 2 if any(bank.kind == "ideal" for bank in self.banks) else 1

    def numbers(self, key: str) -> list[float]:
        return [float(word) for word in self.provenance.get(key, "").split()]

    @property
    def frequencies_hz(self) -> list[float]:
        return self.numbers("frequencies_hz") or self.numbers("frequency_hz")

    def aims(self, bank: Bank) -> list[Aim]:
        """Each frequency has as many positions. Within those, the azimuth changes fastest, and then the elevation."""
        frequencies_hz: Sequence[float | None] = self.frequencies_hz or [None]
        elevations_deg: Sequence[float | None] = self.numbers("elevations_deg") or [None]
        azimuths_deg: Sequence[float | None] = self.numbers("azimuths_deg") or [None] * (
            len(bank.codes) // len(frequencies_hz)
        )
        if len(frequencies_hz) * len(elevations_deg) * len(azimuths_deg) != len(bank.codes):
            raise ValueError(
                f"its angles and frequencies do not fit the {len(bank.codes)} positions of bank {bank.name}"
            )
        return [Aim(*aim) for aim in product(frequencies_hz, elevations_deg, azimuths_deg)]

    def bank(self, name: str) -> Bank:
        for bank in self.banks:
            if bank.name == name:
                return bank
        raise InputError(f"the table has no bank '{name}', only {', '.join(bank.name for bank in self.banks)}")

    def check(self) -> None:
        """Refuse a table, just read, whose parts do not fit together."""
        if not self.banks or len({bank.name for bank in self.banks}) < len(self.banks):
            raise ValueError("it needs at least one bank, and each bank once")
        if not all(0 < hz < np.inf for hz in self.frequencies_hz) or not all(
            abs(angle) <= 90 for key in ("azimuths_deg", "elevations_deg") for angle in self.numbers(key)
        ):
            raise ValueError("it names an impossible angle or frequency")
        for bank in self.banks:
            bank.check()
            self.aims(bank)
            used = self.order[:, int(bank.side == "tx")]
            if len(used) and not (self.order.min() >= 0 and used.max() < len(bank.codes)):
                raise ValueError(f"the slot order names a position that bank {bank.name} does not have")


def check_version(version: object, newest: int = 1) -> None:
    if version not in range(1, newest + 1):
        raise ValueError(f"its format_version is {ascii(version)[:20]}, and this release reads up to {newest}. Upgrade")
