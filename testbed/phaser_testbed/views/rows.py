"""Results as rows, for CSV files and pages, and what they add up to."""

import csv
import io
from collections import Counter
from collections.abc import Iterator, Sequence
from statistics import stdev
from typing import Any

import numpy as np

from phaser_tables.listing import as_text

Row = dict[str, Any]

_LATER_KEYS = ("aoa_low_deg", "aoa_high_deg", "aod_low_deg", "aod_high_deg", "echo_db", "room_limited")


def _at_each_frequency(found: dict[str, Any]) -> Row:
    every = found.get("by_frequency", ())
    row = {
        f"{key}_at_{each['frequency_hz']:.0f}_hz": each[key]
        for key in ("aoa_deg", "aod_deg")
        for each in every
        if each[key] is not None
    }
    return row | ({"aoa_spread_deg": round(stdev(each["aoa_deg"] for each in every), 4)} if len(every) > 1 else {})


def fix_rows(number: int, fix: dict[str, Any]) -> Iterator[Row]:
    """Yield a row for each user of a fix as `--json` prints it."""
    for user, found in enumerate(fix["users"], 1):
        others = "; ".join(f"{path['aoa_deg']:.1f} deg at {path['gain_db']:.1f} dB" for path in found["paths"][1:])
        # A survey keeps its fixes as they were printed, so an early one lacks the later keys.
        values = {
            key: value for key, value in found.items() if key not in ("flags", "paths", "by_frequency", *_LATER_KEYS)
        }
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
            **_at_each_frequency(found),
        }


def to_csv(rows: Sequence[Row]) -> str:
    out = io.StringIO()
    writer = csv.DictWriter(
        out, [*dict.fromkeys(key for row in rows for key in row), "format_version"], lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({key: as_text(cell) for key, cell in row.items()} | {"format_version": 1} for row in rows)
    return out.getvalue()


def known(rows: Sequence[Row], key: str) -> list[float]:
    return [row[key] for row in rows if row.get(key) is not None]


def _median(values: Sequence[float]) -> float | None:
    return float(np.median(values)) if values else None


def _of_one_end(rows: Sequence[Row], end: str, name: str) -> Row:
    angles, errors = known(rows, f"{end}_deg"), known(rows, f"{end}_error_deg")
    stands_still = "true_deg" not in rows[0]  # a survey's angles differ on purpose
    return {
        f"Mean {name} (°)": float(np.mean(angles)) if angles and stands_still else None,
        f"Spread of {name} (°)": float(np.std(angles, ddof=1)) if len(angles) > 1 and stands_still else None,
        f"Median ± of {name} (°)": _median(known(rows, f"{end}_std_deg")),
        f"Mean error of {name} (°)": float(np.mean(errors)) if errors else None,
        f"RMS error of {name} (°)": float(np.sqrt(np.mean(np.square(errors)))) if errors else None,
    }


def summarise(rows: Sequence[Row]) -> Row:
    """Return one user's figures, by their headings. What is not known is None."""
    flags = Counter(flag for row in rows for flag in row["flags"].split())
    return {
        "Fixes": len(rows),
        "With an angle": len(known(rows, "aoa_deg")),
        **_of_one_end(rows, "aoa", "arrival"),
        **_of_one_end(rows, "aod", "departure"),
        "Median SNR (dB)": _median(known(rows, "snr_db")),
        "Echoes and array errors (dB)": _median(known(rows, "echo_db")),
        "Median spread of arrival over the frequencies (°)": _median(known(rows, "aoa_spread_deg")),
        "Captures a fix": round(float(np.mean(known(rows, "captures"))), 1),
        "Flags": ", ".join(f"{flag} ({count})" for flag, count in flags.items()) or "none",
    }


def by_user(rows: Sequence[Row], name: str = "") -> dict[str, list[Row]]:
    """Return each user's rows under a heading."""
    users = sorted({row["user"] for row in rows})
    headings = {user: ", ".join(filter(None, [name, f"user {user}" * (len(users) > 1 or not name)])) for user in users}
    return {heading: [row for row in rows if row["user"] == user] for user, heading in headings.items()}
