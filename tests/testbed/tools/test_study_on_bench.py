"""Studies through a bench's radios."""

import json
import shlex
import signal

import numpy as np
import pytest

from phaser_testbed import HardwareError, figures, study
from support import ROOT, bench_of, commands_in, posix_only, save, wait_for, with_default_signals

IA, SZO, CZO = ({"scheme": name, "estimator": "trichotomy"} for name in ("ia", "szo", "czo"))
BRIEF = {"methods": [IA, {"scheme": "ocs"}], "snr_db": [20], "trials": 3}
NOWHERE = {"receiver": {"driver": "phaser", "phaser_uri": "ip:127.0.0.1:1", "sdr_uri": "ip:127.0.0.1:1"}}


@pytest.mark.long
def test_the_readmes_two_commands_compare_the_papers_schemes(libiio, start, testbed, here):
    lines = [shlex.split(line, comments=True)[1:] for line in commands_in(ROOT / "README.md") if "emulat" in line]
    emulate, paper = lines[:2]
    assert "Wrote" in start(*emulate).stdout.readline()
    result = testbed(*paper, "--trials", 2, "--workers", 1)
    assert result.status == 0 and "UNCALIBRATED" not in result.err, result.err

    folder = here / paper[paper.index("--out") + 1]
    assert [path.stem for path in sorted(folder.glob("fig*"))] == [
        "fig5-error-against-snr", "fig6-gain-against-snr", "fig7-error-against-slots", "fig8-gain-against-slots",
    ]  # fmt: skip
    stored = json.loads((folder / "snr/results.json").read_text())
    for rows in (stored["results"], stored["predicted"]):
        best = {row["method"]: row for row in rows if row["snr_db"] == 25}
        assert [best[name]["captures"] for name in ("IA", "SZO", "CZO", "OCS")] == [9, 7, 9, 9]
        assert all(best[name]["aoa_rms_deg"] < 1.2 for name in ("IA", "SZO", "CZO"))
    assert stored["results"][0]["truth"] == "reference"
    assert all(words in " ".join(stored["notes"]) for words in ("the emulator", "long reference", "noise added"))

    by_snr, by_slots = (
        {line.get_label(): line.lines[0].get_color() for line in figures(folder)[name].axes[0].containers}
        for name in ("snr", "slots")
    )
    assert len(by_slots) == 9 and by_slots.items() <= by_snr.items()  # a method has one colour throughout a report


@pytest.mark.long
@pytest.mark.parametrize(
    "transmitter", [{"driver": "external"}, {"driver": "sim", "board": "ideal", "clock": "shared"}]
)
def test_added_noise_gives_the_errors_of_a_simulation_at_that_snr(transmitter):
    bench = {"receiver": {"driver": "sim", "board": "ideal"}, "transmitters": [transmitter]}
    bench["scene"] = {"snr_db": 70, "sources": [{"aoa_deg": 10, "aod_deg": -20}]}
    given = {"preset": bench, "methods": [CZO], "snr_db": 20}
    (measured,), (simulated,) = study(given | {"trials": 150}, bench=bench), study(given | {"trials": 2000})
    assert measured["captures"] == simulated["captures"] and measured["truth"] == "simulated"
    for key, share in (("mean_error", 0.2), ("aoa_bound_deg", 0.05), ("sum_rate", 0.01)):  # 0.2: three standard errors
        assert measured[key] == pytest.approx(simulated[key], rel=share)


def test_methods_take_turns_and_meet_the_same_channels():
    calls = []

    def noting(name):
        def estimator(readings):
            calls.append(name)
            assert readings.H_true is None
            return 0

        return {"scheme": "czo", "estimator": estimator}

    bench = {"scene": {"sources": [{"aoa_deg": "random"}]}}
    first, second = study({"methods": [noting("a"), noting("b")], "trials": 4}, bench=bench)
    assert calls == list("abababab") and first["aoa_rms_deg"] == second["aoa_rms_deg"] > 5
    assert first["snr_db"] == pytest.approx(20, abs=0.7)


@pytest.mark.long
def test_each_kind_of_truth_on_the_emulator(emulate, here):
    emulator = emulate(snr_db=40)
    bench = bench_of(emulator)
    (ia, _), stated = study(BRIEF, bench=bench), [bench["transmitters"][0] | {"true_aoa_deg": 28}]
    assert ia["truth"] == "reference" and ia["aoa_rms_deg"] < 1.2 and abs(ia["gain_loss_db"]) < 0.3

    ia, _ = study(BRIEF, bench=bench | {"transmitters": stated}, out="stated")
    assert ia["truth"] == "stated" and ia["aoa_rms_deg"] == pytest.approx(8, abs=1) and ia["gain_loss_db"] < -2
    assert "check the angle" in (here / "stated/results.json").read_text()

    visited = []
    ia, _ = study(BRIEF, bench=bench, angles_deg=[-30, 10], positioner=lambda a: (visited.append(a), emulator.place(a)))
    assert (ia["truth"], ia["trials"], visited) == ("positioner", 4, [-30, 10]) and ia["aoa_rms_deg"] < 1.2


def test_an_snr_above_the_benchs_is_skipped(emulate, testbed):
    bench = save("b.yaml", bench_of(emulate(snr_db=22)))
    low, high = testbed(
        "study", save("s.yaml", BRIEF | {"methods": [CZO], "snr_db": [10, 30]}), "--bench", bench, "--json"
    ).lines
    assert low["skipped"] is None and "has an SNR of 22 dB" in high["skipped"]
    assert testbed("study", save("s.yaml", BRIEF | {"snr_db": 30}), "--bench", bench).refused("no point", "22 dB")


def test_sources_that_are_measured_in_turn():
    bench = {"transmitters": [{"driver": "external", "frequency_hz": hz} for hz in (10.3e9, 10.45e9)]}
    (row,) = study({"methods": [{"scheme": "czo"}], "trials": 2}, bench=bench | {"scene": {"snr_db": 40}})
    assert row["captures"] == 18 and row["aoa_rms_deg"] < 1 and row["sum_rate"] > 25


@pytest.mark.long
def test_it_mutes_after_a_fault_and_resumes_on_a_bench_at_another_address(emulate, here):
    given, keys = BRIEF | {"methods": [CZO], "trials": 12}, {"transmitters": [{"driver": "phaser-out"}], "snr_db": 40}
    first = emulate(**keys)

    def jams(angle_deg):
        assert angle_deg == 20 or first.transmitting()
        if angle_deg != 20:
            raise HardwareError("jammed")

    with pytest.raises(HardwareError, match="jammed"):
        study(given, bench=bench_of(first), out="out", angles_deg=[20, -10], positioner=jams)
    (kept,) = (here / "out/parts").iterdir()
    content, second = kept.read_bytes(), emulate(**keys)
    (row,) = study(given, bench=bench_of(second), out="out", angles_deg=[20, -10], positioner=second.place)
    assert not first.transmitting() and not second.transmitting() and kept.read_bytes() == content
    assert row["trials"] == 12 and row["aoa_rms_deg"] < 1 and row["aod_rms_deg"] < 6

    commands = second.commands
    assert study(given, bench=bench_of(second), out="out", angles_deg=[20, -10]) == [row]
    assert second.commands == commands


@pytest.mark.long
@posix_only
def test_an_interrupt_mutes_and_keeps_the_finished_rounds(emulate, start, here):
    emulator = emulate(transmitters=[{"driver": "phaser-out"}])
    arguments = save("s.yaml", {"methods": [CZO], "trials": 9000}), "--bench", save("b.yaml", bench_of(emulator))
    process = start("study", *arguments, "--out", "out", preexec_fn=with_default_signals)
    wait_for((here / "out/parts/round-0.npz").exists)
    assert emulator.transmitting()
    process.send_signal(signal.SIGTERM)
    assert process.wait() == 130 and not emulator.transmitting() and "Traceback" not in process.stderr.read()


def test_a_resumed_simulation_meets_new_channels(here):
    given = {"methods": [{"scheme": "czo", "estimator": lambda readings: 0}], "trials": 20}
    bench = {"scene": {"sources": [{"aoa_deg": "random"}]}}
    (whole,) = study(given, bench=bench, out="out")
    (here / "out/parts/round-1.npz").write_bytes(b"PK damaged")
    (resumed,) = study(given, bench=bench, out="out")
    assert resumed["aoa_rms_deg"] == whole["aoa_rms_deg"] and np.isfinite(resumed["sum_rate"])


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"bits": [4]}, (), "cannot change its bits"),
        ({"methods": [{"scheme": "ia", "unitary": "best"}]}, (), "designed"),
        ({"methods": [SZO | {"max_slots": 3}]}, (), "needs 7 slots"),
        ({"methods": [{"scheme": "ia", "estimator": "direct"}]}, (), "method 1"),
        ({}, ("--angles", "0,95"), "-90 to 90"),
        ({}, ("--positioner", "p.py:move"), "add --angles"),
        ({}, ("--scheduler", "tcp://127.0.0.1:1"), "one at a time"),
    ],
)
def test_a_bad_study_is_refused_before_any_radio_is_touched(testbed, here, change, options, words):
    result = testbed(
        "study", save("s.yaml", BRIEF | change), "--bench", save("b.yaml", NOWHERE), "--out", "out", *options
    )
    assert result.refused(words) and not (here / "out").exists()


def test_what_needs_a_bench_says_so(testbed):
    assert testbed("study", save("s.yaml", BRIEF), "--angles", "0,5").refused("add --bench")
    assert testbed("study", save("s.yaml", BRIEF | {"preset": NOWHERE})).refused("name it with --bench")
    assert testbed("paper", "--bench", ROOT / "examples/firmware/board-4x8.yaml", "--out", "p").refused(
        "only describes"
    )


@pytest.mark.long
def test_single_elements_are_skipped_where_only_levels_are_read():
    czo, ia = study({"methods": [CZO, IA], "trials": 2}, bench={"coherence": "power"})
    assert "single elements" in czo["skipped"] and ia["skipped"] is None


@pytest.mark.long
def test_a_weak_bench_says_which_figures_it_cannot_give(testbed, here):
    result = testbed(
        "paper", "--bench", save("b.yaml", {"scene": {"snr_db": 3}}), "--trials", 2, "--out", "p", "--workers", 1
    )
    assert result.status == 0 and "Figures 7 and 8 are left out" in result.err
    assert sorted(path.name[:4] for path in here.glob("p/fig*")) == ["fig5", "fig6"]
    assert testbed("report", "p/measured", "--out", "r.html").refused("given as --out")


@pytest.mark.long
def test_a_study_resumes_on_a_calibrated_emulator_that_was_started_again(libiio, start, testbed):
    rows = []
    for _ in range(2):
        emulator = start("emulate", "--calibrated")
        assert "Wrote" in emulator.stdout.readline()
        rows.append(testbed("study", save("s.yaml", BRIEF), "--bench", "emulated.yaml", "--out", "out", "--json").lines)
        emulator.kill()
    assert len(rows[0]) == 2 and rows[0] == rows[1]
