"""Text as people save it, in any usual encoding."""

import codecs
import re
from pathlib import Path

from phaser_drivers.errors import InputError
from phaser_drivers.settings import plain

MAX_TEXT_BYTES = 2**26
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16",
}  # fmt: skip


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error
    if len(data) > limit:
        raise InputError(f"{path}: is over the limit of {limit / 2**20:g} MiB for this kind of file")
    return data


def decode(data: bytes, path: Path) -> str:
    """Return the text with plain line ends. What is not Unicode is taken for Windows-1252."""
    encodings = [name for mark, name in _MARKS.items() if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    for encoding in encodings or ("utf-8", "cp1252"):
        try:  # another code page garbles only comments and names
            text = data.decode(encoding, "replace" if encoding == "cp1252" else "strict")
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08\x0e-\x19]", text):
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    raise InputError(f"{path}: is not a text file. Save it as plain text or CSV, in UTF-8.")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    return decode(read_bytes(path, limit), path)


def key_of(text: str) -> str:
    """Return a key or a column name as the program spells it."""
    return re.sub(r"[\s-]+", "_", plain(text))
