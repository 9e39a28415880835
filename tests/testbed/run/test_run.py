"""testbed run and plan, and what a recording survives."""

import gc
import json
import signal
import tracemalloc

import jsonschema
import numpy as np
import pytest
import sigmf
import yaml

from phaser_testbed import InputError, Session, estimate
from support import PAPER, posix_only, save, scene


def test_the_default_run_prints_a_table(testbed):
    header, row = map(str.split, testbed("run").out.splitlines())
    assert header == ["fix", "user", "arrival", "+/-", "error", "SNR", "dB", "captures", "flags"]
    _, _, angle, std, error, snr_db, captures = map(float, row)
    assert angle - error == pytest.approx(20, abs=0.011) and abs(error) < 3 * std and std < 0.5
    assert (snr_db, captures) == (pytest.approx(20, abs=1), 4)


def test_json_has_the_fixed_keys_and_is_reproducible(testbed):
    result = testbed("run", "--json", "--repeat", 3)
    assert [fix["captures"] for fix in result.lines] == [4, 4, 4]
    assert result.user.items() >= {"aod_deg": None, "aod_std_deg": None, "flags": []}.items()
    assert all(isinstance(result.user[key], float) for key in ("aoa_deg", "aoa_std_deg", "snr_db"))
    assert testbed("run", "--json", "--repeat", 3).out == result.out


def test_noise_alone_is_status_4(testbed):
    result = testbed("run", "--bench", save("b.yaml", scene(present=False)), "--json")
    assert result.status == 4
    assert result.lines[0]["users"][0].items() >= {"aoa_deg": None, "flags": ["no_signal"]}.items()


@pytest.mark.parametrize(
    ("met", "missed"),
    [
        ({"max_error_deg": 2}, {"max_error_deg": 0.01}),
        ({"max_rms_error_deg": 1}, {"max_rms_error_deg": 0.01}),
        ({"max_std_deg": 1}, {"max_std_deg": 0.01}),
        ({"min_snr_db": 15}, {"min_snr_db": 25}),
        ({"max_captures": 4}, {"max_captures": 3}),
        ({"max_error_deg": 2, "aoa_deg": 20}, {"max_error_deg": 2, "aoa_deg": 25}),
    ],
)
def test_expectations_set_the_status(testbed, met, missed):
    assert testbed("run", save("e.yaml", {"expect": met}), "--repeat", 5).status == 0
    assert testbed("run", save("e.yaml", {"expect": missed}), "--repeat", 5).refused(next(iter(missed)), status=1)


def test_a_flag_can_miss_an_expectation(testbed):
    bench = save("b.yaml", {"receiver": {"driver": "sim", "board": "uneven"}})
    assert testbed("run", save("e.yaml", "expect: {no_flags: yes}"), "--bench", bench).refused("uncalibrated", status=1)


def test_plan_shows_slots_codes_and_cost_and_touches_no_radio(testbed, monkeypatch):
    monkeypatch.setattr("phaser_drivers.iio_radios.link.libraries", None)
    bench = {"receiver": {"driver": "phaser", "phaser_uri": "ip:127.0.0.1:1", "sdr_uri": "ip:127.0.0.1:1"}}
    result = testbed("plan", save("e.yaml", "scheme: ia"), "--bench", save("b.yaml", bench))
    assert result.status == 0 and result.out.count("/127") == 32
    assert all(words in result.out for words in ("4 captures", "error deg", "Algorithm 1"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("experiment", "bench"),
    [
        ({"scheme": "adaptive"}, scene(aoa_deg="random", reflections=[{"aoa_offset_deg": 30}])),
        ({"track": True}, scene(step_deg=1)),
        ({"scheme": "szo", "estimator": "trichotomy"}, PAPER),
        ({"scheme": "ia"}, {"transmitters": [{"driver": "phaser-out"}]}),
    ],
)
def test_a_recording_replays_to_the_same_result(testbed, experiment, bench):
    ran = testbed(
        "run", save("e.yaml", experiment), "--bench", save("b.yaml", bench), "--repeat", 3, "--out", "r", "--json"
    )
    assert ran.status == 0 and testbed("estimate", "r", "--json").out == ran.out


@pytest.mark.parametrize("planned", ["ml", "trichotomy"])
def test_a_recording_takes_either_estimator(testbed, planned):
    testbed("run", save("e.yaml", {"scheme": "ia", "estimator": planned}), "--out", "r")
    ml, paper = (
        testbed("estimate", "r", "--json", "--estimator", name).user["aoa_deg"] for name in ("ml", "trichotomy")
    )
    assert ml != paper and (ml, paper) == (pytest.approx(20, abs=1), pytest.approx(20, abs=4))


def test_a_recording_is_sigmf(testbed, here, data):
    testbed("run", "--repeat", 2, "--out", "r")
    meta = json.loads((here / "r/capture.sigmf-meta").read_text())
    jsonschema.validate(meta, json.loads((data / "sigmf/sigmf-schema.json").read_text()))
    samples = sigmf.sigmffile.fromfile(here / "r/capture.sigmf-meta").read_samples()
    assert samples.shape == (8 * 1024, 2) and len(meta["captures"]) == 8
    spectrum = np.abs(np.fft.fft(samples.reshape(8, 1024, 2), axis=1)).max(axis=(0, 2)) * (
        np.arange(1024) > 0
    )  # less DC
    assert spectrum.argmax() * 30e6 / 1024 == pytest.approx(3.137e6, abs=5e4)
    about = meta["global"]
    assert (about["phaser:outcome"], about["phaser:seed"]) == ("complete", 1) and about["phaser:versions"]["numpy"]
    assert about["phaser:setup"].keys() >= {"bench", "experiment", "calibration"}


def test_a_recording_is_never_overwritten(testbed, here):
    testbed("run", "--out", "r")
    before = {file: file.read_bytes() for file in (here / "r").iterdir()}
    assert testbed("run", "--out", "r").refused("another --out")
    assert {file: file.read_bytes() for file in (here / "r").iterdir()} == before


def fill_the_disk(free_bytes=400_000):
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (free_bytes, free_bytes))


@posix_only
def test_a_full_disk_at_the_start_leaves_nothing_to_block_the_retry(start, testbed, here):
    run = start("run", "--out", "r", preexec_fn=lambda: fill_the_disk(100))
    assert run.wait() == 2 and "Free some space" in run.stderr.read()
    assert not (here / "r").exists() and testbed("run", "--out", "r").status == 0


@pytest.mark.long
@posix_only
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM", "SIGKILL", "full disk"])
def test_a_run_that_is_cut_short_keeps_its_finished_fixes(start, testbed, how):
    before = fill_the_disk if how == "full disk" else lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    run = start("run", "--repeat", 10**6, "--out", "r", "--json", preexec_fn=before)
    printed = [run.stdout.readline() for _ in range(3)]
    if how != "full disk":
        run.send_signal(getattr(signal, how))
    printed += run.stdout.readlines()
    assert run.wait() != 0 and "Traceback" not in run.stderr.read()
    replayed = testbed("estimate", "r", "--json")
    assert replayed.out.startswith("".join(printed)) and "incomplete" in replayed.err


@pytest.mark.parametrize(
    ("name", "damage", "words"),
    [
        ("capture.sigmf-data", lambda b: b[:-100], "fix 2 is damaged: capture.sigmf-data is truncated"),
        ("capture.sigmf-data", lambda b: b"x" + b[1:], "checksum"),
        ("fixes.jsonl", lambda b: b[:-100], "1 of 2 fixes"),
        ("fixes.jsonl", lambda b: b"{}\n" + b, "fix 1 is damaged"),
        ("capture.sigmf-meta", lambda b: b[:200], "damaged"),
        ("capture.sigmf-meta", lambda b: b'{"global": {"core:datatype": "cf32_le"}}', "another program"),
        ("capture.sigmf-meta", lambda b: b.replace(b':format_version": 1', b':format_version": 4'), "Upgrade"),
    ],
)
def test_a_damaged_recording_is_named(testbed, here, name, damage, words):
    testbed("run", "--repeat", 2, "--out", "r")
    (here / "r" / name).write_bytes(damage((here / "r" / name).read_bytes()))
    assert testbed("estimate", "r").refused(words)


@pytest.mark.long
def test_memory_does_not_grow_with_the_fixes(here):
    with Session(out="r") as session:
        tracemalloc.start()
        held = []
        for _ in range(3):
            for _ in range(40):
                session.measure()
            gc.collect()  # which also empties the interpreter's pools of spare tuples
            held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    assert held[2] - held[1] < 20_000  # one fix's samples are 65 kB


def test_flags_pass_for_plain_strings():
    with Session(bench={"receiver": {"driver": "sim", "board": "ideal"}} | scene(present=False)) as session:
        fix = session.measure()
    flags = fix.users[0].flags
    assert flags == ("no_signal",) and f"{flags} {flags[0]}" == "('no_signal',) no_signal"
    assert yaml.safe_load(yaml.safe_dump(fix.as_dict()))["users"][0]["flags"] == ["no_signal"]


def test_a_closed_session_has_finished_its_recording_and_measures_no_more(here):
    with Session(out="r") as session:
        fix = session.measure()
    assert list(estimate("r")) == [fix]
    with pytest.raises(InputError, match="closed"):
        session.measure()
