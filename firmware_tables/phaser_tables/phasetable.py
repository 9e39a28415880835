"""The ADAR1000's 128 phase states, for ADI's Linux driver. It holds no beams."""

from phaser_drivers.adar1000 import PHASE_STEP_DEG, VECTOR_MODULATOR


def write_phasetable() -> str:
    """The driver's parser wants four decimals, and may crash on a row it cannot read, so nothing else goes in."""
    rows = [f"{n * PHASE_STEP_DEG:.4f}, 0x{i:02X}, 0x{q:02X}\n" for n, (i, q) in enumerate(VECTOR_MODULATOR.tolist())]
    return f"<phasetable ADAR1000 table entries={len(rows)}>\n{''.join(rows)}</phasetable>\n"
