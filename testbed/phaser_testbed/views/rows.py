"""Results as rows, for CSV files and pages."""

import csv
import io
from collections.abc import Iterator, Sequence
from typing import Any

from phaser_tables.listing import as_text

Row = dict[str, Any]

_LATER_KEYS = ("aoa_low_deg", "aoa_high_deg", "aod_low_deg", "aod_high_deg", "echo_db", "room_limited")


def fix_rows(number: int, fix: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each user of a fix as `--json` prints it."""
    for user, found in enumerate(fix["users"], 1):
        others = "; ".join(f"{path['aoa_deg']:.1f} deg at {path['gain_db']:.1f} dB" for path in found["paths"][1:])
        # A survey keeps its fixes as they were printed, so an early one lacks the later keys.
        values = {key: value for key, value in found.items() if key not in ("flags", "paths", *_LATER_KEYS)}
        yield {
            "fix": number,
            "user": user,
            **values,
            "captures": fix["captures"],
            "flags": " ".join(found["flags"]),
            "further_paths": others,
            **{key: found.get(key) for key in _LATER_KEYS},
            "bench": fix.get("bench"),
            "simulated": fix.get("simulated"),
        }


def to_csv(rows: Sequence[Row]) -> str:
    out = io.StringIO()
    writer = csv.DictWriter(
        out, [*dict.fromkeys(key for row in rows for key in row), "format_version"], lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: as_text(cell) for key, cell in row.items()} | {"format_version": 1} for row in rows)
    return out.getvalue()
