"""An experiment's stated limits, checked as the fixes go by."""

import math
import operator
from collections import Counter

from phaser_testbed.config.experiment import Expectations
from phaser_testbed.core.fix import Fix, UserEstimate


class Tally:
    """Keeps totals only, so a run of any length takes the same memory."""

    def __init__(self, expect: Expectations) -> None:
        self.expect = expect
        self.fixes = self.with_angle = self.errors = 0
        self.room_limited = self.trusted = self.covered = 0
        """`trusted` counts unflagged arrival angles of known truth, and `covered` those within two deviations."""
        self.echoes_db: Counter[int] = Counter()
        self.flags: dict[str, int] = {}
        self._squares = 0.0
        self._missed: dict[str, str] = {}

    @property
    def rms_error_deg(self) -> float | None:
        """Return the RMS error over arrival and departure angles whose truth is known."""
        return math.sqrt(self._squares / self.errors) if self.errors else None

    @property
    def median_echo_db(self) -> int | None:
        below = 0
        for level_db in sorted(self.echoes_db):
            below += self.echoes_db[level_db]
            if 2 * below >= self.echoes_db.total():
                return level_db
        return None

    def _count(self, user: UserEstimate) -> None:
        self.room_limited += user.room_limited
        if user.echo_db is not None:
            self.echoes_db[round(user.echo_db)] += 1
        if user.aoa_error_deg is not None and user.aoa_std_deg is not None and not user.flags:
            self.trusted += 1
            self.covered += abs(user.aoa_error_deg) <= 2 * user.aoa_std_deg

    def add(self, fix: Fix) -> None:
        expect = self.expect
        self.fixes += 1
        self.with_angle += fix.has_angle
        for number, user in enumerate(fix.users, 1):
            where = f"fix {self.fixes}, user {number}"
            errors = [abs(error) for error in (user.aoa_error_deg, user.aod_error_deg) if error is not None]
            self.errors, self._squares = self.errors + len(errors), self._squares + sum(e**2 for e in errors)
            for flag in user.flags:
                self.flags[flag] = self.flags.get(flag, 0) + 1
            if user.aoa_deg is None:
                if expect != Expectations():
                    self._missed.setdefault("angle", f"{where} has no angle")
                continue
            self._count(user)
            std_deg = None if user.aoa_std_deg is None else max(user.aoa_std_deg, user.aod_std_deg or 0)
            for key, limit, value, missed in (
                ("max_error_deg", expect.max_error_deg, max(errors, default=0), operator.gt),
                ("max_std_deg", expect.max_std_deg, std_deg, operator.gt),
                ("max_captures", expect.max_captures, fix.captures, operator.gt),
                ("min_snr_db", expect.min_snr_db, user.snr_db, operator.lt),
            ):
                if limit is not None and (value is None or missed(value, limit)):
                    has = "none" if value is None else f"{value:.3g}"
                    self._missed.setdefault(key, f"{key} is {limit:g}, but {where} has {has}")
            if expect.no_flags and user.flags:
                self._missed.setdefault("no_flags", f"no_flags is set, but {where} has {', '.join(user.flags)}")

    def missed(self, so_far: bool = False) -> dict[str, str]:
        """Return what to say of each key that is missed. `so_far` leaves out those that later fixes could yet meet."""
        limit, rms = self.expect.max_rms_error_deg, self.rms_error_deg
        if not so_far and limit and rms and rms > limit:
            return self._missed | {"max_rms_error_deg": f"max_rms_error_deg is {limit:g}, but the run has {rms:.3g}"}
        return dict(self._missed)
