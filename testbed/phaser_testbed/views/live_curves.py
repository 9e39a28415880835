"""What the live page draws, as JSON."""

from typing import Any

import numpy as np

from phaser_testbed.core.aperture import degrees
from phaser_testbed.core.fix import ROOM_LIMITED, advice_on
from phaser_testbed.dsp.spectrum import spectrum
from phaser_testbed.estimation.candidates import likelihood
from phaser_testbed.run.solving import SolvedFix, SolvedTurn
from phaser_testbed.tools.pattern import Pattern
from phaser_testbed.tools.scan import Scan
from phaser_testbed.tools.steer import Beam
from phaser_testbed.views.curves import ANGLES_DEG, beamspace_of, decibels, patterns_db, peaks_of
from phaser_testbed.views.wording import line_in_words, lobes_in_words

_MOST_BEAMS = 16
_SPECTRUM_POINTS = 256
_BAND_POINTS = 700


def _spectrum(solved: SolvedTurn) -> dict[str, Any]:
    bench, raw = solved.model, solved.raw
    assert bench.tuning is not None
    power = np.fft.fftshift(spectrum(np.concatenate(raw.batches)[:_MOST_BEAMS]).mean(axis=0))
    offsets_hz = np.fft.fftshift(np.fft.fftfreq(len(power), 1 / bench.receiver.sample_rate_hz))
    offsets_hz, power = peaks_of(offsets_hz, power, _SPECTRUM_POINTS)
    heard = [hz or 0 for hz, user in zip(raw.tones_hz, solved.ours.users, strict=True) if user.aoa_deg is not None]
    marks = {"source": heard, "spur": bench.spurs_hz, "neighbour": raw.neighbours_hz}
    return {
        "center_ghz": (raw.center_hz or bench.tuning.center_hz) / 1e9,
        "spectrum": [(offsets_hz / 1e6).round(2).tolist(), decibels(power, -140).round(1).tolist()],
        "marks": [[kind, round(hz / 1e6, 2)] for kind, places in marks.items() for hz in places],
    }


def _beamspace(solved: SolvedFix) -> dict[str, Any]:
    space = beamspace_of(*solved.of_user(0))
    arrivals_deg, _, levels_db = space.picture(2, 256) if space.has_departure else space.picture(8, 1024)
    return {
        "arrivals": arrivals_deg.round(2).tolist(),
        "levels_db": levels_db.round(1).tolist(),
        "intervals": space.intervals_deg.round(2).tolist(),
        "estimate": space.estimate,
        "truth": space.truth,
        "borrowed": space.borrowed,
    }


def fix_curves(solved: SolvedFix) -> dict[str, Any]:
    """Where sources are measured in turn, the spectrum and the beams are the first turn's."""
    first, fix, likelihoods = solved.turns[0], solved.fix, []
    for turn, place in solved.users:
        arrivals, _, share = likelihood(turn.readings.of_user(turn.model, place))
        percent = 100.0 * share.max(axis=1).astype(float)
        likelihoods.append([degrees(arrivals).round(2).tolist(), percent.round(1).tolist()])
    rx, raw = first.model.rx, first.raw
    rows = rx.applied(raw.slots.rx[0, :_MOST_BEAMS])
    slots, chains = (axis[:_MOST_BEAMS] for axis in np.nonzero(raw.slots.roles[:_MOST_BEAMS]))
    beams = patterns_db(rows[slots, chains], rx.aperture).round(1).tolist()
    notices = [advice_on(flag) for flag in dict.fromkeys(flag for user in fix.users for flag in user.flags)]
    if any(user.room_limited for user in fix.users):
        notices.append(ROOM_LIMITED)
    return {
        "fix": fix.as_dict(),
        "flags": notices,
        "true_deg": raw.truths[0].aoa_deg if raw.truths else None,
        "likelihoods": likelihoods,
        "beamspace": _beamspace(solved),
        **_spectrum(first),
        "beam_angles": ANGLES_DEG.tolist(),
        "beams": list(zip(slots.tolist(), beams, strict=True)),
    }


def scan_curves(scan: Scan) -> dict[str, Any]:
    (places_hz, on_air), (_, received) = (
        peaks_of(scan.frequencies_hz, levels_db, _BAND_POINTS) for levels_db in (scan.level_db, scan.received_db)
    )
    listed = {"Sources": scan.sources, "Spurs": scan.spurs, "Images": scan.images}
    return {
        "ghz": (places_hz / 1e9).round(4).tolist(),
        "on_air": on_air.round(1).tolist(),
        "received": received.round(1).tolist(),
        "marks": [
            [line.kind, line.frequency_hz / 1e9] for some in listed.values() for line in some if line.frequency_hz
        ],
        "text": [
            *(f"{what}: {', '.join(map(line_in_words, some))}." for what, some in listed.items() if some),
            *scan.notes,
        ],
    }


def pattern_curves(pattern: Pattern) -> dict[str, Any]:
    curves = {
        key: getattr(pattern, key)
        for key in ("angles_deg", "level_db", "difference_db", "predicted_db", "predicted_difference_db")
    }
    text = f"Taper {pattern.taper}: {lobes_in_words(pattern.measured)}."
    return {key: None if curve is None else curve.tolist() for key, curve in curves.items()} | {"text": text}


def beam_curves(beam: Beam) -> dict[str, Any]:
    return beam.as_dict() | {"gains_db": patterns_db(beam.weights, beam.model.aperture).round(1).tolist()}
