"""A scan and a pattern in words, for the terminal and the live page."""

from phaser_testbed.capture.band_scan import Line
from phaser_testbed.instrument.pattern import Lobes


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
