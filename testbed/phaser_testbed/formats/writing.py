"""Writing a file whole or not at all."""

import errno
import os
import uuid
from pathlib import Path

from phaser_drivers.errors import InputError


def cannot_write(path: Path, error: OSError) -> InputError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
    advice = "Free some space, or choose another place." if full else "Choose another place."
    return InputError(f"{path}: cannot be written ({error.strerror or error}). {advice}")


def write_atomically(path: Path, content: bytes | str) -> None:
    """Replace the file in one step, so that a failure leaves the earlier one as it was."""
    draft = path.parent / f".{uuid.uuid4().hex}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is a folder or a device. Name a file.")
        try:
            with draft.open("xb") as file:
                file.write(content.encode(errors="replace") if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from error
