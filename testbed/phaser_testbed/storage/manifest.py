"""The file that says which piece of resumable work a folder belongs to."""

import json
import logging
from pathlib import Path
from typing import Any

from phaser_drivers.errors import InputError
from phaser_drivers.text_files import MAX_TEXT_BYTES, read_bytes
from phaser_testbed.storage.atomic import write_atomically

SURVEY, STUDY = "survey.json", "study.json"
_VERSIONS = {SURVEY: 1, STUDY: 3}
STUDY_PARTS = "parts/*.np[yz]"

_log = logging.getLogger(__name__)


def read_manifest(path: Path) -> dict[str, Any]:
    content, latest = read_bytes(path, MAX_TEXT_BYTES), _VERSIONS[path.name]
    try:
        about = dict(json.loads(content))
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{path}: is damaged. Choose another folder.") from error
    if about.get("format_version") not in range(1, latest + 1):
        raise InputError(
            f"{path}: has format_version {about.get('format_version')!r:.20}, and this release reads up to {latest}. "
            "Upgrade phaser-testbed, or choose another folder."
        )
    return about


def began_earlier(folder: Path) -> bool:
    """Return whether the folder holds trials of a study from before IA's unitary matrix was designed."""
    return any(folder.glob(STUDY_PARTS)) and read_manifest(folder / STUDY)["format_version"] < 3


def claim_folder(path: Path, about: dict[str, Any], kind: str, work: str) -> None:
    """Start the folder, or check that its finished work, the files that match `work`, is of the same thing."""
    about = json.loads(json.dumps({"format_version": _VERSIONS[path.name], **about}))
    if not any(path.parent.glob(work)):
        write_atomically(path, json.dumps(about, indent=1))
        return
    earlier = read_manifest(path)
    # A version 1 study knows its bench only by a digest of that release's classes, which no other can repeat.
    old_study = path.name == STUDY and earlier["format_version"] == 1
    unchecked = {"format_version", "bench"} if old_study else {"format_version"}
    if different := [key for key in earlier | about if about.get(key) != earlier.get(key) and key not in unchecked]:
        raise InputError(
            f"{path.parent}: holds another {kind}, which differs in {', '.join(different)}. "
            f"Choose another --out, or ask for the same {kind} to resume it."
        )
    if old_study:
        _log.warning(
            "%s was begun by an earlier release. Its finished trials are kept, as that release estimated them, and "
            "its bench cannot be checked. To work them out again, choose another --out.", path.parent,
        )  # fmt: skip
    if path.name == STUDY and earlier["format_version"] < 3 and any(m.get("scheme") == "ia" for m in about["methods"]):
        _log.warning(
            "%s was begun with IA's random unitary matrix, and goes on with it. For the designed one, choose another "
            "--out.", path.parent,
        )  # fmt: skip
