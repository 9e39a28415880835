"""What a report's rows add up to, for each user."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from phaser_testbed.views.rows import Row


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
        "Captures a fix": round(float(np.mean(known(rows, "captures"))), 1),
        "Flags": ", ".join(f"{flag} ({count})" for flag, count in flags.items()) or "none",
    }


def by_user(rows: Sequence[Row], name: str = "") -> dict[str, list[Row]]:
    """Return each user's rows under a heading."""
    users = sorted({row["user"] for row in rows})
    headings = {user: ", ".join(filter(None, [name, f"user {user}" * (len(users) > 1 or not name)])) for user in users}
    return {heading: [row for row in rows if row["user"] == user] for user, heading in headings.items()}
