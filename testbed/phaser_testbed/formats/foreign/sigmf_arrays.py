"""Another program's SigMF: a recording of several channels or a collection, with its `spatial` extension."""

import hashlib
import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from phaser_drivers.array import MAX_ELEMENTS, SPEED_OF_LIGHT_M_PER_S
from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.formats.foreign.snapshots import Moments, pooled_keys
from phaser_testbed.formats.sigmf_files import DATA, META, SigmfFiles, read_document

_VALUES_AT_ONCE = 2**20
_MOST_SEGMENTS = 2**16
_MOST_FREQUENCIES = 64
_TOLERANCE = 0.01  # wavelengths, or 3.6 degrees of phase
_FINEST_GRID = 8  # steps in the smallest gap
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError)

Segment = dict[str, Any]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Stream:
    files: SigmfFiles
    channels: int
    dtype: np.dtype[Any]
    segments: list[Segment]
    starts: list[int]

    @classmethod
    def of(cls, files: SigmfFiles) -> "_Stream":
        about, path = files.metadata["global"], files.path
        segments = files.metadata.get("captures") or [{}]
        channels, datatype = about.get("core:num_channels", 1), about.get("core:datatype")
        if not isinstance(channels, int) or not 1 <= channels <= MAX_ELEMENTS or len(segments) > _MOST_SEGMENTS:
            raise InputError(
                f"{path}: has {channels!r:.20} channels in {len(segments)} segments; the limits are {MAX_ELEMENTS} "
                f"and {_MOST_SEGMENTS}. Check core:num_channels."
            )
        if not (kind := re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", str(datatype))):
            raise InputError(
                f"{path}: its core:datatype is {datatype!r:.20}. An angle needs complex samples, as cf32_le."
            )
        if (
            "core:dataset" in about
            or about.get("core:trailing_bytes")
            or any(s.get("core:header_bytes") for s in segments)
        ):
            raise InputError(f"{path}: its samples lie in a file of another format. Save them as plain SigMF, or as X.")
        starts = [int(each.get("core:sample_start", 0)) for each in segments]
        if min(starts) >= (offset := int(about.get("core:offset", 0))):  # many writers count from the file's start
            starts = [start - offset for start in starts]
        if starts != sorted(starts) or starts[0] < 0:
            raise ValueError("its captures are not in the order of core:sample_start")
        dtype = np.dtype(f"{'>' if kind[2] == 'b' else '<'}{kind[1][0]}{int(kind[1][1:]) // 8}")
        return cls(files, channels, dtype, segments, starts)

    def segment_at(self, sample: int) -> Segment:
        return self.segments[max(int(np.searchsorted(self.starts, sample, "right")) - 1, 0)]

    def read(self, data: IO[bytes], samples: int, segment: Segment) -> Array:
        """Return up to so many (channels, samples), with the segment's phase offset undone."""
        size = 2 * self.channels * self.dtype.itemsize
        if len(block := data.read(size * samples)) % size:
            raise InputError(f"{self.files.path}: its samples are truncated, or are not of {self.channels} channels")
        middle = (2 ** (8 * self.dtype.itemsize) - 1) / 2 if self.dtype.kind == "u" else 0
        x = (np.frombuffer(block, self.dtype).astype(float) - middle).view(complex).reshape(-1, self.channels)
        return (x * np.exp(-1j * np.radians(np.array(segment.get("spatial:phase_offset", 0), float)))).T

    def geometry(self, segment: Segment, of_collection: list[Any] | None, first: int) -> list[Any] | None:
        """Return its channels' entries. `first` is its place among the channels, if it states none."""
        about = self.files.metadata["global"]
        entries = segment.get("spatial:element_geometry") or about.get("spatial:element_geometry") or of_collection
        if entries is None or len(entries) == self.channels:
            return entries
        first = about.get("spatial:channel_index", first)
        if len(mine := entries[first : first + self.channels]) != self.channels:
            raise ValueError(f"spatial:element_geometry has {len(entries)} elements, and lacks some of its channels")
        return mine


def _members(path: Path, collection: dict[str, Any]) -> Iterator[SigmfFiles]:
    if len(streams := collection["core:streams"]) > MAX_ELEMENTS:
        raise InputError(f"{path}: lists {len(streams)} recordings; the limit is {MAX_ELEMENTS}")
    for stream in streams:
        name, digest = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
        meta = path.parent / f"{name.removesuffix(Path(META).suffix)}{Path(META).suffix}"
        if not (meta.resolve().is_relative_to(path.resolve().parent) and meta.is_file()):
            raise InputError(f"{path}: its recording {name!a:.80} is not in its folder. Copy the whole collection.")
        files = SigmfFiles(meta)
        if files.metadata and digest and hashlib.sha512(meta.read_bytes()).hexdigest() != digest.lower():
            _log.warning("%s: the metadata of %s has changed since the collection was made.", path, ascii(name))
        yield files


def _points(streams: list[_Stream], segments: list[Segment], of_collection: list[Any] | None) -> Array | None:
    """Return each channel's place in metres, if all are known."""
    entries: list[Any] = []
    for stream, segment in zip(streams, segments, strict=True):
        entries += stream.geometry(segment, of_collection, len(entries)) or [{}] * stream.channels
    if not all("point" in entry for entry in entries):
        return None
    points = np.array([entry["point"] for entry in entries], float)
    if points.shape[1] != 3 or not np.abs(points).max() < 1e6:
        raise ValueError("each point of spatial:element_geometry is [x, y, z] in metres")
    return points


def _grid_of(path: Path, points: Array, wavelength_m: float) -> tuple[Array, float]:
    """Return each channel's place on an even line, and its pitch in metres. Say which way is positive."""
    centred = points - points.mean(axis=0)
    along = np.linalg.svd(centred, full_matrices=False)[2][0]
    is_level = abs(along[1]) > 0.999
    along *= np.sign(along[1] if is_level else (centred[-1] - centred[0]) @ along) or 1
    places_m = centred @ along
    if np.abs(centred - np.outer(places_m, along)).max() > _TOLERANCE * wavelength_m:
        raise InputError(
            f"{path}: by spatial:element_geometry its elements are not in a line, and only a line can be measured. "
            "Save the channels of one line as the rows of X, with spacing_m and frequency_hz."
        )
    places_m -= places_m.min()
    least_m = np.diff(np.sort(places_m)).min()
    for steps in range(1, _FINEST_GRID + 1) if least_m > _TOLERANCE * wavelength_m else ():
        places = np.rint(places_m / least_m * steps)
        pitch_m = float(places @ places_m / (places @ places))
        if np.abs(places * pitch_m - places_m).max() <= _TOLERANCE * wavelength_m and places.max() < MAX_ELEMENTS:
            way = "-y, as its azimuth is" if is_level else f"channel {places.argmin() + 1}, from the line's broadside"
            _log.info(
                "Read %s: its elements lie on a grid of %.4g m. Angles are positive toward %s.", path, pitch_m, way
            )
            return places.astype(int), pitch_m
    raise InputError(
        f"{path}: by spatial:element_geometry its elements coincide, or lie on no even grid. Save the samples as X, "
        "with the array's response."
    )


def _blocks(streams: list[_Stream]) -> Iterator[tuple[list[Segment], Array]]:
    """Yield (channels, samples) blocks, each within one segment of every stream, until the shortest ends."""
    most = max(_VALUES_AT_ONCE // sum(stream.channels for stream in streams), 1)
    edges = sorted({0, *(start for stream in streams for start in stream.starts)})
    with ExitStack() as stack:
        files = [stack.enter_context(stream.files.open(DATA)) for stream in streams]
        for first, end in pairwise([*edges, np.inf]):
            segments = [stream.segment_at(int(first)) for stream in streams]
            for start in count(int(first), most):
                wanted = int(min(most, end - start))
                if wanted <= 0:
                    break
                parts = [s.read(file, wanted, each) for s, file, each in zip(streams, files, segments, strict=True)]
                samples = min(part.shape[1] for part in parts)
                if samples:
                    yield segments, np.concatenate([part[:, :samples] for part in parts])
                if samples < wanted:
                    return


def _pooled(path: Path, streams: list[_Stream], of_collection: list[Any] | None) -> dict[str, Array]:
    if not 2 <= (channels := sum(stream.channels for stream in streams)) <= MAX_ELEMENTS:
        raise InputError(
            f"{path}: is SigMF from another program, with {channels} channel(s). An angle needs 2 to {MAX_ELEMENTS} "
            "antennas, counted by core:num_channels or gathered in a .sigmf-collection. Or save them as X."
        )
    by_frequency: dict[float, Moments] = {}
    points, left_out = None, 0
    for segments, x in _blocks(streams):
        if any("spatial:calibration" in segment for segment in segments):
            left_out += x.shape[1]
            continue
        stated = _points(streams, segments, of_collection)
        if stated is not None and points is not None and not np.allclose(stated, points):
            raise InputError(f"{path}: its elements move from one segment to the next. Keep the segments of one place.")
        points = points if stated is None else stated
        tuned_hz = {float(segment.get("core:frequency", 0)) for segment in segments} - {0}
        if len(tuned_hz) > 1:
            raise InputError(f"{path}: its recordings differ in core:frequency, so they are not one array's")
        hz = 0 if points is None else max(tuned_hz, default=next(reversed(by_frequency), 0))
        by_frequency[hz] = Moments.of(x[None]).added_to(by_frequency.get(hz))
        if len(by_frequency) > min(_MOST_FREQUENCIES, 4 * _VALUES_AT_ONCE // channels**2):
            raise InputError(f"{path}: has over {len(by_frequency) - 1} frequencies, which is the limit. Keep fewer.")
    if left_out:
        _log.info(
            "Read %s: %d samples of calibration (spatial:calibration) were left out, and not applied.", path, left_out
        )
    if not by_frequency:
        raise InputError(f"{path}: has no samples" + " but those of its calibration" * bool(left_out))

    hz_known = min(by_frequency) > 0
    bands = list(by_frequency.values())
    if len(bands) > 1 and not hz_known:
        raise InputError(f"{path}: its first segment lacks the core:frequency or the geometry of later ones. Add it.")
    keys = pooled_keys(path, bands)
    if len(bands) > 1:
        keys |= {"frequencies_hz": np.array(list(by_frequency)), "r": keys["r"][None], "noise": keys["noise"][None]}
    if points is None or not hz_known:
        lack = "does not describe its array (spatial:element_geometry)" if points is None else "has no core:frequency"
        _log.warning(
            "%s %s. The spacing is taken as 0.5 wavelengths, with angles positive toward the first channel. Add that "
            "key, or save the samples as X with rx_spacing_wavelengths, or spacing_m and frequency_hz.", path, lack,
        )  # fmt: skip
        return keys | {"rx_spacing_wavelengths": np.array(0.5)}
    wavelengths_m = SPEED_OF_LIGHT_M_PER_S / np.array(list(by_frequency))
    places, pitch_m = _grid_of(path, points, wavelengths_m.min())
    return keys | {"w": np.eye(places.max() + 1)[places], "rx_spacing_wavelengths": pitch_m / wavelengths_m}


def is_a_collection(path: Path) -> bool:
    return path.suffix.lower() == ".sigmf-collection"


def sigmf_arrays(path: Path) -> dict[str, Array]:
    """Return the keys of a measurements file, with one trial."""
    try:
        with np.errstate(all="ignore"):
            if not is_a_collection(path):
                return _pooled(path, [_Stream.of(SigmfFiles(path))], None)
            with path.open("rb") as file:
                collection = read_document(file)["collection"]
            streams = list(map(_Stream.of, _members(path, collection)))
            return _pooled(path, streams, collection.get("spatial:element_geometry"))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.filename}: cannot be read ({error.strerror}). Check the path.") from error
    except (*_DAMAGE, RecursionError) as error:
        raise InputError(f"{path}: is damaged, or is not SigMF ({ascii(error)[:100]})") from error
