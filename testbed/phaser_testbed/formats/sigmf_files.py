"""The files of a SigMF recording, wherever they lie: in a folder, side by side, or in a .sigmf archive."""

import json
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import IO, Any

from phaser_drivers.errors import InputError

META, DATA, FIXES = "capture.sigmf-meta", "capture.sigmf-data", "fixes.jsonl"
MAX_JSON_BYTES = 2**28


def _is_part(name: str, part: str) -> bool:
    """Other programs rename the two SigMF files. macOS adds a ._ file for each."""
    file = Path(name)
    return not file.name.startswith("._") and (
        file.name == FIXES if part == FIXES else file.suffix == Path(part).suffix
    )


def read_document(file: IO[bytes]) -> Any:
    return json.loads(file.read(MAX_JSON_BYTES))


class SigmfFiles:
    def __init__(self, path: Path) -> None:
        """`path` is a recording's folder, any file of it, or an archive, which is read where it is."""
        self.path, self.folder = path, path if path.is_dir() else path.parent
        self.is_archive = path.is_file() and path.suffix.lower() == ".sigmf"

    def _beside(self, part: str) -> Path:
        is_pair = part != FIXES and self.path.suffix in (Path(META).suffix, Path(DATA).suffix)
        return self.path.with_suffix(Path(part).suffix) if is_pair else self.folder / part

    def _members(self, archive: tarfile.TarFile, part: str) -> list[tarfile.TarInfo]:
        return [member for member in archive if member.isfile() and _is_part(member.name, part)]

    @contextmanager
    def _archive(self) -> Iterator[tarfile.TarFile]:
        try:
            with tarfile.open(self.path) as archive:
                yield archive
        except (tarfile.TarError, EOFError) as error:
            raise InputError(f"{self.path}: is truncated, or is not a SigMF archive. Copy it again.") from error

    def has(self, part: str) -> bool:
        if self.is_archive:
            with self._archive() as archive:
                return bool(self._members(archive, part))
        names_it = self.path.is_dir() or any(_is_part(self.path.name, each) for each in (META, DATA, FIXES))
        return names_it and self._beside(part).exists()

    @contextmanager
    def open(self, part: str) -> Iterator[IO[bytes]]:
        if not self.is_archive:
            with self._beside(part).open("rb") as file:
                yield file
            return
        with self._archive() as archive:
            members = self._members(archive, part)
            if len(members) > 1 and any(name.endswith(".sigmf-collection") for name in archive.getnames()):
                raise InputError(
                    f"{self.path}: holds a collection. Unpack it with tar, and name its .sigmf-collection."
                )
            if len(members) != 1 or (member := archive.extractfile(members[0])) is None:
                raise InputError(f"{self.path}: holds {len(members)} files like {part}, not one. Unpack it with tar.")
            yield member

    @cached_property
    def metadata(self) -> dict[str, Any]:
        where = self.path if self.is_archive else self._beside(META)
        try:
            with self.open(META) as file:
                document = read_document(file)
            if not all(isinstance(each, dict) for each in (document["global"], *document.get("captures", ()))):
                raise ValueError("global and each capture must be objects")
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"{where}: cannot be read ({error.strerror}). Check the path.") from error
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise InputError(f"{where}: is damaged, or is not SigMF ({ascii(error)[:80]})") from error
        return document

    @property
    def is_foreign(self) -> bool:
        return self.has(META) and not any(key.startswith("phaser:") for key in self.metadata["global"])
