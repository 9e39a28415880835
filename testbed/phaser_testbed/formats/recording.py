"""A recording: raw captures as SigMF, and a line of JSON for each finished fix.

Samples go to disk before the line that describes them, and the metadata says "incomplete" until the very
end. So however a run dies, what it leaves opens and holds every finished fix.
"""

import io
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import replace
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.core.bench import BenchModel
from phaser_testbed.core.readings import RawFix
from phaser_testbed.core.slots import Slots
from phaser_testbed.formats.folders import STUDY, SURVEY
from phaser_testbed.formats.recording_schema import Header, StoredFix, StoredSetup, StoredSlots
from phaser_testbed.formats.sigmf_files import DATA, FIXES, MAX_JSON_BYTES, META, SigmfFiles
from phaser_testbed.formats.writing import cannot_write, write_atomically

_FORMAT_VERSIONS = (1, 2, 3)
_MAX_SEGMENTS = 2**16  # beyond this the metadata lists only the first captures, so that it stays small
_MAX_COPIED_BYTES = 2**22  # of the fixes' log, in the metadata
_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError)


def check_unused(folder: Path) -> None:
    if folder.is_file() or any((folder / name).exists() for name in (META, DATA, FIXES, SURVEY)):
        raise InputError(
            f"{folder}: is a file, or holds a recording or a survey. Nothing is overwritten: choose another --out."
        )


class _Written(NamedTuple):
    """What the finished fixes come to. It is replaced in one step, so that no interrupt can leave it half done."""

    benches: Sequence[BenchModel]
    """Each turn's latest, as are the slots."""
    slots: Sequence[StoredSlots | None]
    fixes: int = 0
    captures: int = 0
    data_bytes: int = 0
    log_bytes: int = 0


class Recorder:
    def __init__(self, folder: Path, headers: Sequence[Header]) -> None:
        """There is a header for each turn."""
        check_unused(folder)
        self.folder, (self._setup, *self._further_turns) = folder, map(StoredSetup.of, headers)
        self._started = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        self._headers, self._written = headers, _Written([header.model for header in headers], [None] * len(headers))
        self._centres_hz: dict[int, float] = {}
        """The centre frequency, by the capture from which it holds."""
        with ExitStack() as undo:  # a start that fails leaves nothing to block the next
            try:
                if not folder.exists():
                    folder.mkdir(parents=True)
                    undo.callback(folder.rmdir)
                self._data, self._log = (self._create(folder / name, undo) for name in (DATA, FIXES))
            except OSError as error:
                raise cannot_write(folder, error) from error
            self._describe("incomplete")
            undo.pop_all()

    @staticmethod
    def _create(path: Path, undo: ExitStack) -> BinaryIO:
        file = path.open("xb", buffering=0)
        undo.callback(path.unlink)
        return undo.enter_context(file)

    def _version(self) -> int:
        """Version 1 has no turns and no modulated source, and version 2 no turns that are frequencies."""
        if self._further_turns:
            return 2 if self._setup.places else 3
        return 2 if self._setup.bandwidth_hz else 1

    def _describe(self, outcome: str, reason: str | None = None) -> None:
        setup = self._setup
        samples = setup.receiver.samples
        segments, center_hz = [], setup.center_hz
        for capture in range(min(max(self._written.captures, 1), _MAX_SEGMENTS)):
            center_hz = self._centres_hz.get(capture, center_hz)
            segments.append({"core:sample_start": capture * samples, "core:frequency": center_hz})
        document: dict[str, Any] = {
            "global": {
                "core:datatype": "cf32_le",
                "core:version": "1.2.5",
                "core:sample_rate": setup.receiver.sample_rate_hz,
                "core:num_channels": setup.receiver.array.chains,
                "core:recorder": "phaser-testbed",
                "core:extensions": [{"name": "phaser", "version": "1.0.0", "optional": True}],
                "phaser:format_version": self._version(),
                "phaser:outcome": outcome,
                "phaser:reason": reason,
                "phaser:fixes": self._written.fixes,
                "phaser:seed": setup.experiment["seed"],
                "phaser:versions": {name: metadata.version(name) for name in ("phaser-testbed", "numpy", "scipy")},
                "phaser:setup": setup.model_dump(mode="json"),
            },
            "captures": [segments[0] | {"core:datetime": self._started}, *segments[1:]],
            "annotations": [],
        }
        if self._further_turns:
            document["global"]["phaser:further_turns"] = [turn.model_dump(mode="json") for turn in self._further_turns]
        if 0 < self._written.log_bytes <= _MAX_COPIED_BYTES:  # SigMF's tools archive only the metadata and the samples
            with suppress(OSError):
                document["global"]["phaser:log"] = (self.folder / FIXES).read_text(encoding="utf-8")
        write_atomically(self.folder / META, json.dumps(document, indent=1))

    def add(self, turns: Sequence[tuple[RawFix, dict[str, Any]]]) -> None:
        """Add one fix, given each turn with its result. Each turn has a line.

        A fix counts only once it is all written. Whatever a failure or an interrupt leaves of one is written over.
        """
        before, data, lines = self._written, b"", b""
        captures, every_slots, benches = before.captures, [], []
        for (raw, result), header, last_slots, last_bench in zip(
            turns, self._headers, before.slots, before.benches, strict=True
        ):
            every_slots.append(slots := StoredSlots.of(raw.slots))
            benches.append(bench := replace(raw.bench, coherences=last_bench.coherences))  # each line has its own
            setup = None if bench == last_bench else StoredSetup.of(replace(header, model=bench))
            samples = np.concatenate(raw.batches).swapaxes(1, 2).astype("<c8").tobytes()
            entry = StoredFix.of(raw, result, zlib.crc32(samples), None if slots == last_slots else slots, setup)
            data += samples
            lines += (
                json.dumps(entry.model_dump(exclude=None if setup else {"setup"}), separators=(",", ":")).encode()
                + b"\n"
            )
            self._note_centre(captures, raw.center_hz)
            captures += len(raw.slots)
        try:
            self._drop_what_is_unfinished()
            _write_all(self._data, data)
            _write_all(self._log, lines)
        except OSError as error:
            raise cannot_write(self.folder, error) from error
        data_bytes, log_bytes = before.data_bytes + len(data), before.log_bytes + len(lines)
        self._written = _Written(benches, every_slots, before.fixes + 1, captures, data_bytes, log_bytes)

    def _note_centre(self, capture: int, center_hz: float | None) -> None:
        is_retuned = center_hz != next(reversed(self._centres_hz.values()), None)
        if center_hz is not None and is_retuned and capture < _MAX_SEGMENTS:
            self._centres_hz[capture] = center_hz

    def _drop_what_is_unfinished(self) -> None:
        for file, size in ((self._log, self._written.log_bytes), (self._data, self._written.data_bytes)):
            if file.tell() != size:
                file.truncate(size)
                file.seek(size)

    def close(self, failure: str | None = None) -> None:
        """Say how the run ended."""
        with suppress(OSError), self._log, self._data:
            self._drop_what_is_unfinished()
        if failure is None:
            self._describe("complete")
        else:
            with suppress(InputError):  # on a full disk the first metadata stands
                self._describe("incomplete", failure)


def _write_all(file: BinaryIO, data: bytes) -> None:
    view = memoryview(data)
    while view:
        view = view[file.write(view) :]


class Recording:
    def __init__(self, path: Path) -> None:
        """`path` is the folder, any file in it, or a .sigmf archive of it."""
        self._files = SigmfFiles(path)
        self.folder = path if self._files.is_archive else self._files.folder
        if not path.exists():
            raise InputError(f"{path}: does not exist. Name a recording's folder, or an .npz or .mat file.")
        if not self._files.has(META):
            advice = "Name a folder from testbed run --out. testbed estimate also takes .npz, .npy and .mat files."
            if path.suffix == ".sigmf-collection":
                advice = "It is another program's collection, which only testbed estimate reads."
            if (path / SURVEY).exists():
                advice = "It is a survey: use testbed report."
            if (path / STUDY).exists():
                advice = "It is a study: use testbed report, or see its results.csv."
            raise InputError(f"{path}: is not a recording. {advice}")
        if self._files.is_foreign:
            raise InputError(f"{path}: comes from another program, and lists no beams. Only testbed estimate reads it.")
        document = self._files.metadata
        try:
            about = document["global"]
            if (version := about["phaser:format_version"]) not in _FORMAT_VERSIONS:
                raise InputError(f"{self.folder}: has format_version {version}. Upgrade phaser-testbed to read it.")
            setups = about["phaser:setup"], *about.get("phaser:further_turns", ())
            self.headers = [StoredSetup.model_validate(setup).load() for setup in setups]
            self.header = self.headers[0]
            self.turns_are_frequencies = version == 3
            of_users = self.headers[:1] if self.turns_are_frequencies else self.headers
            self.users = sum(len(header.model.users) for header in of_users)
            places = sorted(place for header in self.headers for place in header.model.places)
            if places != list(range(self.users if len(of_users) > 1 else 0)):
                raise ValueError("its turns do not hold each user once")
            self.complete: bool = about["phaser:outcome"] == "complete"
            self.reason: str = about["phaser:reason"] or "the run was killed, or is still going"
            self.versions: dict[str, str] = about["phaser:versions"]
            self.started: str = document["captures"][0]["core:datetime"]
            self._promised = int(about["phaser:fixes"])
        except InputError:
            raise
        except _DAMAGE as error:
            raise InputError(
                f"{self.folder / META}: is damaged, or comes from another program ({ascii(error)[:80]})"
            ) from error

    def _log(self) -> AbstractContextManager[IO[bytes]]:
        if self._files.has(FIXES):
            return self._files.open(FIXES)
        if (copy := self._files.metadata["global"].get("phaser:log")) is None:
            raise InputError(
                f"{self.folder}: lacks {FIXES}, which lists the beams. Copy the whole recording, or archive it with: "
                "tar cf run.sigmf FOLDER"
            )
        return io.BytesIO(copy.encode())

    def __iter__(self) -> Iterator[list[RawFix]]:
        """Yield the turns of each fix."""
        count, turns = 0, list[RawFix]()
        last_slots: list[Slots | None] = [None] * len(self.headers)
        benches = [header.model for header in self.headers]
        try:
            with self._log() as log, self._files.open(DATA) as data:
                while (line := log.readline(MAX_JSON_BYTES)).endswith(b"\n"):
                    entry, turn = StoredFix.model_validate_json(line), len(turns)
                    if entry.setup is not None:
                        benches[turn] = entry.setup.load().model
                    if entry.slots is not None:
                        last_slots[turn] = entry.slots.load(benches[turn])
                    if (slots := last_slots[turn]) is None:
                        raise ValueError("it has no slots")
                    turns.append(entry.load(benches[turn], slots, self._captures(data, len(slots), entry.crc32)))
                    if len(turns) == len(self.headers):
                        yield turns
                        count, turns = count + 1, []
        except OSError as error:
            raise InputError(
                f"{error.filename}: cannot be read ({error.strerror}). Copy the whole recording."
            ) from error
        except _DAMAGE as error:
            raise InputError(
                f"{self.folder}: fix {count + 1} is damaged: {' '.join(str(error).split())[:120]}"
            ) from error
        if count < self._promised:
            raise InputError(f"{self.folder / FIXES}: is truncated: it holds {count} of {self._promised} fixes")

    def _captures(self, data: IO[bytes], count: int, crc32: int) -> Array:
        receiver = self.header.model.receiver
        shape = (count, receiver.samples, receiver.array.chains)
        content = data.read(size := 8 * math.prod(shape))
        if len(content) < size:
            raise ValueError(f"{DATA} is truncated")
        if zlib.crc32(content) != crc32:
            raise ValueError(f"its samples in {DATA} fail their checksum")
        return np.ascontiguousarray(np.frombuffer(content, "<c8").reshape(shape).swapaxes(1, 2))
