"""The sum and difference patterns against steering angle, measured and predicted."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Taper, single_beams, steering_weights, taper_label
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.run import Run
from phaser_testbed.tools.steer import check_summable, flags_of, one_element, powers_of, read_beams, to_db

USUAL_ANGLES_DEG = tuple(float(angle) for angle in range(-60, 61, 2))
_HALF_POWER_DB = 3.01
# Levels scatter from capture to capture, so only a clear rise ends the main lobe: a small one far down, or a large one.
_DEEP_DB, _RISE_WHEN_DEEP_DB = 10.0, 1.0
_SHALLOW_DB, _RISE_WHEN_SHALLOW_DB = 6.0, 3.0

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Lobes:
    """What the angles swept do not show is None."""

    peak_deg: float | None = None
    beam_width_deg: float | None = None
    side_lobe_db: float | None = None


@dataclass(frozen=True)
class Pattern:
    """docs/experiments.md describes the fields."""

    angles_deg: Array
    level_db: Array
    difference_db: Array
    predicted_db: Array | None
    predicted_difference_db: Array | None
    noise_db: float
    measured: Lobes
    predicted: Lobes
    aoa_deg: float | None
    taper: str
    flags: tuple[str, ...]
    bench: str | None
    simulated: bool
    emulated: bool = False

    def rows(self) -> Iterator[dict[str, Any]]:
        """Yield what `--json` prints."""
        curves = {
            key: getattr(self, key) for key in ("level_db", "difference_db", "predicted_db", "predicted_difference_db")
        }
        whole = {"flags": list(map(str, self.flags)), "bench": self.bench, "simulated": self.simulated}
        whole["emulated"] = self.emulated
        for index, angle_deg in enumerate(self.angles_deg.tolist()):
            levels = {key: None if curve is None else float(curve[index]) for key, curve in curves.items()}
            yield {"angle_deg": angle_deg, **levels, **vars(self.measured), **whole}


def _half_power_deg(angles_deg: Array, below_peak_db: Array) -> float | None:
    """Both run outward from the peak."""
    (beyond,) = np.nonzero(below_peak_db >= _HALF_POWER_DB)
    if not len(beyond):
        return None
    pair = slice(beyond[0] - 1, beyond[0] + 1)
    return float(np.interp(np.sqrt(_HALF_POWER_DB), np.sqrt(below_peak_db[pair]), angles_deg[pair]))


def _beyond_the_main_lobe(below_peak_db: Array) -> Array:
    """Return the levels past the first null. They run outward from the peak."""
    deepest = np.maximum.accumulate(below_peak_db)
    least_rise_db = np.where(deepest > _DEEP_DB, _RISE_WHEN_DEEP_DB, _RISE_WHEN_SHALLOW_DB)
    (risen,) = np.nonzero((deepest - below_peak_db > least_rise_db) & (deepest > _SHALLOW_DB))
    return below_peak_db[risen[0] :] if len(risen) else below_peak_db[:0]


def lobes_of(angles_deg: Array, level_db: Array) -> Lobes:
    order = np.argsort(angles_deg)
    angles_deg, below_db = angles_deg[order], level_db.max() - level_db[order]
    peak = int(below_db.argmin())
    sides = slice(peak, None, -1), slice(peak, None)
    low, high = (_half_power_deg(angles_deg[side], below_db[side]) for side in sides)
    outside = np.concatenate([_beyond_the_main_lobe(below_db[side]) for side in sides])
    side_lobe_db = round(-float(outside.min()), 1) if len(outside) else None
    if low is None or high is None:
        return Lobes(side_lobe_db=side_lobe_db)
    # The middle of the lobe is steadier than its flat top. It is symmetric in the sine.
    middle_deg = np.degrees(np.arcsin(np.sin(np.radians([low, high])).mean()))
    return Lobes(round(float(middle_deg), 1) + 0.0, round(high - low, 1), side_lobe_db)


def _halves(count: int) -> Array:
    return np.sign((count - 1) / 2 - np.arange(count))


def measure_pattern(
    run: Run, angles_deg: Sequence[float] = USUAL_ANGLES_DEG, taper: Taper | None = None, user: int = 0
) -> Pattern:
    """The prediction is for ideal elements, and a plane wave from the measured angle at the measured strength."""
    turn, place = run.turn_of(user)
    check_summable(turn)
    model, array, taper = turn.model.rx, turn.model.rx.array, taper or "uniform"
    sums = steering_weights(model, angles_deg, taper, transmit=False)
    differences = sums * _halves(array.elements)
    found, alone = run.measure().fix.users[user], one_element(turn)[place]
    beams = single_beams(model, sums)
    readings, digital = turn.sound(beams.codes), beams.digital[:, 0]
    flags = flags_of(turn, place)
    level = powers_of(turn, readings, beams.codes, digital)
    if array.connection == "subarray" and array.chains % 2 == 0:  # the same captures hold both halves
        difference = powers_of(turn, readings, beams.codes, digital * _halves(array.chains))
    else:
        difference = read_beams(turn, single_beams(model, differences))
    swept_deg, level_db, noise = np.array(angles_deg, float), to_db(level.total[:, place]), level.noise[:, place].mean()
    pattern = Pattern(
        swept_deg, level_db, to_db(difference.total[:, place]), None, None, float(to_db(noise)), Lobes(), Lobes(),
        found.aoa_deg, taper_label(taper), tuple(dict.fromkeys((*flags, *found.flags))), turn.model.name,
        turn.model.receiver.simulated, turn.model.receiver.emulated,
    )  # fmt: skip
    if found.aoa_deg is None:
        return pattern
    wave = model.aperture.vectors(np.sin(np.radians([found.aoa_deg])))[0]
    sum_db, difference_db = (
        to_db(alone * np.abs(weights @ wave) ** 2 / (np.sum(np.abs(weights) ** 2, axis=1) + 1e-30) + noise)
        for weights in (sums, differences)
    )
    pattern = replace(pattern, predicted_db=sum_db, predicted_difference_db=difference_db)
    if not swept_deg.min() <= found.aoa_deg <= swept_deg.max():
        _log.warning("The source is at %.1f degrees, outside the angles swept: these are side lobes.", found.aoa_deg)
        return pattern
    return replace(pattern, measured=lobes_of(swept_deg, level_db), predicted=lobes_of(swept_deg, sum_db))


def pattern_of(
    bench: Bench, experiment: Experiment, angles_deg: Sequence[float], taper: Taper | None, user: int
) -> Pattern:
    # Beams that cannot be made are refused before any radio is touched.
    steering_weights(stated_model(bench, experiment).rx, angles_deg, taper or "uniform", transmit=False)
    with Run(bench, experiment) as run:
        return measure_pattern(run, angles_deg, taper, user)
