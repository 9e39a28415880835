"""From an unboxed Phaser to a calibrated bench. Each step that is finished is kept, and skipped the next time."""

import logging
from collections.abc import Callable, Iterable
from contextlib import suppress
from itertools import chain, count
from pathlib import Path
from tempfile import TemporaryDirectory

from phaser_drivers.driver import Finding
from phaser_drivers.errors import HardwareError, InputError, NoSignalError
from phaser_drivers.external import ExternalSettings
from phaser_drivers.text_files import read_text
from phaser_testbed.config.bench import Bench
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.formats.bench_file import FORWARDED_PORT, USUAL_PHASER_URI, add_keys, phaser_bench, template
from phaser_testbed.formats.calibration_file import Calibration
from phaser_testbed.formats.writing import write_atomically
from phaser_testbed.run.bench_model import calibration_path
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.run import Run
from phaser_testbed.tools.calibrate import check_angles, measure_calibration
from phaser_testbed.tools.doctor.checks import at_rest, on_air
from phaser_testbed.tools.scan import Scan, scan_bench

Ask = Callable[[str], str]
"""Puts a question to the person at the bench, and returns the answer."""

_MENDED_BY_CALIBRATING = ("phase sign", "element map")
_LEAST_MOVE_DEG = 5.0
_RESUME = "Then run testbed start again: it goes on from here."

_log = logging.getLogger(__name__)


class NoSource(NoSignalError):
    def __init__(self, found: Scan) -> None:
        super().__init__(" ".join([*found.notes, _RESUME]))
        self.scan = found


def _uris_of(bench: Bench) -> dict[str, str | None]:
    return {key: getattr(bench.receiver, key, None) for key in ("phaser_uri", "sdr_uri")}


def _checked_uris(phaser_uri: str, sdr_uri: str) -> tuple[str, str]:
    found = _uris_of(bench_from({"receiver": {"driver": "phaser", "phaser_uri": phaser_uri, "sdr_uri": sdr_uri}}))
    return str(found["phaser_uri"]), str(found["sdr_uri"])


def _confirmed_uris(phaser_uri: str | None, sdr_uri: str | None, ask: Ask | None) -> tuple[str, str]:
    """No address is tried that the user has not given or accepted."""
    if ask and phaser_uri is None:
        phaser_uri = ask(f"The address of the Phaser's Raspberry Pi [{USUAL_PHASER_URI}]:") or USUAL_PHASER_URI
    if ask and sdr_uri is None and phaser_uri:
        through_the_pi = f"ip:{phaser_uri.removeprefix('ip:').partition(':')[0]}:{FORWARDED_PORT}"
        sdr_uri = (
            ask(f"The Pluto's address (ip:192.168.2.1 if it is on this computer's USB) [{through_the_pi}]:")
            or through_the_pi
        )
    if phaser_uri is None or sdr_uri is None:
        raise InputError(
            f"give the addresses, such as --phaser-uri {USUAL_PHASER_URI} and --sdr-uri {USUAL_PHASER_URI}:"
            f"{FORWARDED_PORT} for a Pluto on the Phaser's Pi. With no Phaser, testbed init writes a simulated bench."
        )
    return _checked_uris(phaser_uri, sdr_uri)


def _write_bench(path: Path, phaser_uri: str | None, sdr_uri: str | None, ask: Ask | None) -> None:
    """A file that is there stays. Only in one of ours that nobody has added to may an address be corrected."""
    if not path.exists():
        write_atomically(path, phaser_bench(*_confirmed_uris(phaser_uri, sdr_uri, ask)))
        _log.info("Wrote %s.", path)
        return
    has_phaser, has_sdr = _uris_of(bench_from(path)).values()
    if phaser_uri is None and sdr_uri is None:
        return
    wanted = None
    if has_phaser and has_sdr:
        wanted = _checked_uris(
            has_phaser if phaser_uri is None else phaser_uri, has_sdr if sdr_uri is None else sdr_uri
        )
    if wanted == (has_phaser, has_sdr):
        return
    if wanted is None or read_text(path) != phaser_bench(str(has_phaser), str(has_sdr)):
        raise InputError(
            f"{path}: describes another bench, and is kept. Leave the addresses out to use it, or name another folder."
        )
    write_atomically(path, phaser_bench(*wanted))
    _log.info("Corrected the addresses in %s.", path)


def _pass(findings: Iterable[Finding]) -> None:
    """Show each finding, and stop if any has failed."""
    failures = []
    for finding in findings:
        _log.log(logging.INFO if finding.status == "ok" else logging.WARNING, "%s", finding)
        if finding.status == "failed":
            failures.append(finding)
    if failures:
        kind = NoSignalError if failures[0].check.startswith("source") else HardwareError
        told = " ".join(f"{each.check}: {each.detail.rstrip('.')}. {each.remedy}" for each in failures)
        raise kind(f"{' '.join(told.split())} {_RESUME}")


def _with_receiver(bench: Bench, **keys: object) -> Bench:
    assert bench.receiver is not None
    return bench.model_copy(update={"receiver": bench.receiver.model_copy(update=keys)})


def _with_its_source(bench: Bench, path: Path) -> Bench:
    """Return the bench at the loudest source's frequency. If it is alone, the file keeps `search`: HB100s drift."""
    first, *others = bench.transmitters
    if others or not isinstance(first, ExternalSettings) or first.frequency_hz != "search":
        return bench
    if not (found := scan_bench(bench)).sources:
        raise NoSource(found)
    signal = max(found.sources, key=lambda source: source.snr_db).signal
    every = ", ".join(
        f"{source.signal.frequency_hz / 1e9:.4f} GHz ({source.snr_db:.0f} dB)" for source in found.sources
    )
    _log.info("Heard %s.%s", every, f" The loudest is taken, and named in {path}." * (len(found.sources) > 1))
    if len(found.sources) > 1:  # the loudest may be another one tomorrow
        add_keys(path, "transmitters", {"frequency_hz": f"{signal.frequency_hz / 1e9:.4f} GHz"})
    if signal.bandwidth_hz and not first.bandwidth_hz:
        add_keys(path, "transmitters", {"bandwidth_hz": f"{signal.bandwidth_hz / 1e6:g} MHz"})
        _log.info("It is modulated, so %s now gives its bandwidth.", path)
    known = {"frequency_hz": signal.frequency_hz, "bandwidth_hz": first.bandwidth_hz or signal.bandwidth_hz}
    return bench.model_copy(update={"transmitters": (first.model_copy(update=known),)})


def _side_after_a_move(bench: Bench, calibration: Calibration, ask: Ask) -> int:
    """Check the element map, which a calibration hides at its own angle. Return the sign of the source's new angle."""
    ask("Move the source about 20 degrees to the side that you want to call positive, then press Enter.")
    with TemporaryDirectory() as scratch:
        calibration.save(draft := Path(scratch, "calibration.yaml"))
        bench = _with_receiver(bench, calibration=draft)
        _pass(each for each in on_air(bench) if each.check == "element map" or each.status == "failed")
        with Run(bench, Experiment()) as run:
            angle_deg = run.measure().fix.users[0].aoa_deg or 0
    if abs(angle_deg) < _LEAST_MOVE_DEG:
        _log.warning(
            "The source has not moved, so positive angles stay toward element 1. "
            "To reverse them, set angle_sign: -1 under the receiver in the bench file."
        )
    return -1 if angle_deg <= -_LEAST_MOVE_DEG else 1


def _calibrate(path: Path, angle_deg: float, ask: Ask | None) -> None:
    """The calibration is named only once it has passed every check, so a failure leaves the bench uncalibrated."""
    bench = bench_from(path)
    if ask:
        ask("Switch the source on. Stand it straight ahead of the array, about 1 m away, then press Enter.")
    bench = _with_its_source(bench, path)
    _pass(finding for finding in on_air(bench) if finding.check not in _MENDED_BY_CALIBRATING)
    _log.info("Calibrating, with the source at %g degrees.", angle_deg)
    calibration, keys = measure_calibration(bench, [angle_deg], None, lambda angle_deg: None), dict[str, object]()
    if ask and _side_after_a_move(bench, calibration, ask) < 0:
        receiver = bench.receiver
        if receiver and "angle_sign" in type(receiver).model_fields.keys() - receiver.model_fields_set:
            keys["angle_sign"] = -1
        else:
            _log.warning(
                "That side is negative on this bench. To change that, reverse angle_sign (1 or -1) "
                "in the bench file that sets up the radio."
            )
    elif not ask:
        _log.info("To check the element map, move the source 20 degrees and run testbed doctor --bench %s", path)
    names = chain(["phaser.cal.yaml"], (f"phaser-{number}.cal.yaml" for number in count(2)))
    name = next(name for name in names if not (path.parent / name).exists())
    calibration.save(path.parent / name)
    add_keys(path, "receiver", {"calibration": name} | keys)
    _log.info("Wrote %s, and named it in %s.", path.parent / name, path)


def set_up(
    folder: Path, phaser_uri: str | None, sdr_uri: str | None, angle_deg: float | None, ask: Ask | None
) -> Bench:
    """Return the folder's bench, calibrated. With `angle_deg`, where the source stands, nothing is asked."""
    path, ask = folder / "bench.yaml", ask if angle_deg is None else None
    check_angles([angle_deg or 0], transmitter=False)
    is_calibrated = is_simulated = False
    with suppress(InputError):  # `_write_bench` says what is wrong with it
        is_calibrated, is_simulated = bool(calibration_path((bench := bench_from(path)).receiver)), bench.simulated
    if angle_deg is None and ask is None and not (is_calibrated or is_simulated):
        raise InputError("nobody is there to place the source. Give --angle-deg, where it stands, or use a terminal.")
    _write_bench(path, phaser_uri, sdr_uri, ask)
    if not (experiment := folder / "experiment.yaml").exists():
        write_atomically(experiment, template("experiment"))
    _pass(at_rest(bench_from(path)))
    if is_calibrated:
        _log.info("%s names a calibration already. To make a new one, remove that line.", path)
    else:
        _calibrate(path, angle_deg or 0, None if is_simulated else ask)
    return bench_from(path)
