"""A scan of the band, with what to do if it shows no source."""

from contextlib import closing
from dataclasses import dataclass

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.run.band_scan import Line, Spectrum, scan_band
from phaser_testbed.run.bench_model import stated_model
from phaser_testbed.run.checks import MIRRORED, advice_on_silence
from phaser_testbed.run.frontend import Frontend
from phaser_testbed.run.inputs import frequencies_from
from phaser_testbed.run.radios import describe

_CLIPPED = "The ADC clips even at the lowest gain, which makes false lines. Move the source away."
_NOTHING_IS_SENT = "A scan transmits nothing, so the bench's own transmitters do not show."


@dataclass(frozen=True)
class Scan:
    frequencies_hz: Array
    level_db: Array
    """What is on air, over the noise in one bin."""
    received_db: Array
    """The same with the receiver's spurs and images."""
    sources: list[Line]
    spurs: list[Line]
    images: list[Line]
    notes: list[str]
    bench: str
    simulated: bool
    emulated: bool = False


def band_from(ends: object, name: str) -> tuple[float, float]:
    """Read two frequencies as a bench file would."""
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(f"{name} takes the lowest and the highest frequency, such as 10.3GHz:10.5GHz")
    low_hz, high_hz = frequencies_from(ends, name)
    return low_hz, high_hz


def scan_bench(bench: Bench, band_hz: tuple[float, float] | None = None) -> Scan:
    """No calibration is read: one element of each chain listens, so none is needed."""
    described = describe(bench)
    model = stated_model(bench, Experiment(), calibrated=False, described=described)
    with closing(Frontend.open(bench, described)) as front:
        found: list[Spectrum] = []

        def hears() -> bool:
            found.append(scan_band(front, model.rx, band_hz))
            return bool(found[-1].sources)

        notes = [_NOTHING_IS_SENT] if front.steered else []
        if not hears() and not hears():  # a source that comes and goes may have been off
            with front.mirrored():
                advice = MIRRORED if hears() else None
            advice = advice or (advice_on_silence(front, hears) if front.unruly else "")
            notes.append(f"No source was found. {advice}".strip())
        spectrum = found[:2][-1]
        front.radios.verify()
    spurs, images = ([line for line in spectrum.lines if line.kind == kind] for kind in ("spur", "image"))
    return Scan(
        spectrum.frequencies_hz, spectrum.level_db, spectrum.received_db, spectrum.sources, spurs, images,
        notes + [_CLIPPED] * spectrum.clipped, bench.name, model.receiver.simulated, front.info.emulated,
    )  # fmt: skip
