"""Scans, patterns and remarks on a fix in words, for the terminal and the pages."""

from collections.abc import Iterator

import numpy as np

from phaser_sim.channel import PAPER_PATHS
from phaser_testbed.config.bench import Bench
from phaser_testbed.core.beams import single_beams
from phaser_testbed.run.band_scan import Line
from phaser_testbed.run.solving import SolvedFix
from phaser_testbed.tools.pattern import Lobes

_NOTICEABLE_DB = 1.0


def lobes_in_words(lobes: Lobes) -> str:
    main = (
        "no whole main lobe among the angles swept"
        if lobes.peak_deg is None
        else f"peak at {lobes.peak_deg:.1f}°, {lobes.beam_width_deg:.1f}° wide at -3 dB"
    )
    return main if lobes.side_lobe_db is None else f"{main}, side lobes at {lobes.side_lobe_db:.1f} dB"


def place_in_words(line: Line) -> str:
    if line.frequency_hz is not None:
        return f"{line.frequency_hz / 1e9:.4f} GHz"
    offset_mhz = (line.offset_hz or 0) / 1e6
    return "DC" if abs(offset_mhz) < 0.03 else f"LO {offset_mhz:+.2f} MHz"


def line_in_words(line: Line) -> str:
    width = f", {line.bandwidth_hz / 1e6:.1f} MHz wide" if line.bandwidth_hz else ""
    return f"{place_in_words(line)} ({line.snr_db:.0f} dB{width})"


def snr_remarks(bench: Bench | None, solved: SolvedFix) -> Iterator[str]:
    """Yield each reason why the SNR that arrives is lower than the user might expect."""
    if bench is not None and bench.scene.channel == "paper":
        stated_db = bench.scene.snr_db
        yield (
            f"SNR is that which arrives. The paper's channel divides a user's power by its {PAPER_PATHS} paths, so the "
            f"scene's {stated_db:g} dB arrives as about {stated_db - 10 * np.log10(PAPER_PATHS):.1f} dB."
        )
    for user, (turn, place) in enumerate(solved.users, 1):
        model, slots = turn.model.users[place], turn.raw.slots
        if model.switched:
            continue
        all_on = single_beams(model, np.ones((1, model.array.elements), complex))
        full = np.sum(np.abs(model.precoder(all_on.codes, all_on.digital[:, 0])) ** 2)
        sent = np.sum(np.abs(model.precoder(slots.tx[place][0], slots.feeds[place][0])) ** 2, axis=1)
        if (loss_db := 10 * np.log10(full / sent[slots.serves[:, place]].mean())) > _NOTICEABLE_DB:
            yield (
                f"User {user}'s SNR is a mean over its slots. These precoders taper or switch off elements, and so "
                f"send {loss_db:.1f} dB less than the whole array could."
            )
