import csv
import json
import os
import re
import signal
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

from phaser_testbed.tools.study.simulated import run_chunk
from phaser_testbed.tools.study.spec import Study, points_of
from support import PAPER, free_port, measure, posix_only, rms, running, save, wait_for

pytestmark = pytest.mark.long

SMALL = {"preset": "phaser", "methods": [{"scheme": "ia"}, {"scheme": "adaptive"}], "snr_db": [10, 20], "trials": 300}
LONG = {"methods": [{"scheme": "czo", "estimator": "trichotomy"}], "trials": 1500}


def study(testbed, content, *options):
    result = testbed("study", save("s.yaml", content), "--json", *(options or ("--workers", 1)))
    assert result.status == 0, result.err
    return result.lines


@pytest.fixture(scope="module")
def long_result(tmp_path_factory):
    from phaser_testbed.tools.study.simulated import StudyRun
    from phaser_testbed.tools.study.spec import Study

    return StudyRun(Study.model_validate(LONG), tmp_path_factory.mktemp("long")).run(workers=1)


def parts():
    return sorted(Path("out/parts").glob("*.npy"))


def test_the_documented_file_and_its_outputs(testbed, here):
    methods = [{"scheme": "ia", "estimator": "trichotomy", "t1": 5, "t2": 5}, {"scheme": "adaptive", "max_slots": 7}]
    content = {"preset": "paper", "los_gain": "unit", "methods": methods, "snr_db": [15], "trials": 50, "seed": 1}
    ia, adaptive = rows = study(testbed, content, "--out", "out", "--workers", 1)
    assert [(r["scheme"], r["estimator"], r["snr_db"], r["slots"]) for r in rows] == [
        ("ia", "trichotomy", 15, 100),
        ("adaptive", "ml", 15, 28),
    ]
    assert adaptive["mean_error"] < 0.001 < ia["mean_error"] and adaptive["gain_loss_db"] < ia["gain_loss_db"]
    assert (ia["captures"], adaptive["captures"], ia["truth"], ia["skipped"]) == (25, 7, "simulated", None)
    for key in ("mean_error", "median_error", "gain_loss_db", "sum_rate"):
        assert ia[f"{key}_low"] < ia[key] < ia[f"{key}_high"]
    assert ia["outlier_rate"] == 0 < ia["outlier_rate_high"] < 0.02
    assert json.loads((here / "out/results.json").read_text())["results"] == rows
    table = csv.DictReader((here / "out/results.csv").read_text().splitlines())
    assert [float(row["mean_error"]) for row in table] == [row["mean_error"] for row in rows]
    assert (here / "out/results.png").read_bytes().startswith(b"\x89PNG")


def test_one_users_sum_rate_is_its_array_gain(testbed):
    save("b.yaml", {"receiver": {"driver": "sim", "board": "ideal"}})
    (row,) = study(testbed, {"preset": "b.yaml", "methods": [{"scheme": "ia"}], "snr_db": 30, "trials": 20})
    assert row["sum_rate"] == pytest.approx(np.log2(1 + 8 * 1000), abs=0.01)


def test_all_methods_meet_the_same_channels(here):
    """With no noise, two schemes that read every element make the same errors if they meet the same boards."""
    errors = {"state_phase_deg": 0, "state_gain_db": 0, "leak_db": -200}
    bench = save("b.yaml", {"receiver": {"driver": "sim", "impairments": errors}})
    given = {"preset": bench, "methods": [{"scheme": "czo"}, {"scheme": "optimized", "max_slots": 12}], "snr_db": 60}
    czo, optimized = points_of(Study.model_validate(given))

    def errors_deg(point, seed):
        return run_chunk(point, seed, 0, 100)["aoa_error_deg"][:, 0]

    assert np.corrcoef(errors_deg(czo, 1), errors_deg(optimized, 1))[0, 1] > 0.9
    assert abs(np.corrcoef(errors_deg(czo, 1), errors_deg(optimized, 2))[0, 1]) < 0.4


def test_a_method_that_is_listed_twice_gets_a_label_of_its_own(testbed):
    first, again = study(testbed, SMALL | {"methods": [{"scheme": "czo"}] * 2, "snr_db": 20})
    assert again == first | {"method": "czo, ml (method 2)"}


@pytest.mark.parametrize("scheme", ["ia", "adaptive"])
def test_symbol_level_agrees_with_sample_level(testbed, scheme):
    bench = {"receiver": {"driver": "sim", "board": "ideal", "impairments": {"post_noise_db": -3}}}
    bench["scene"] = {"snr_db": 22, "within_deg": [-45, 45], "sources": [{"aoa_deg": "random"}]}
    (row,) = study(testbed, {"preset": save("b.yaml", bench).name, "methods": [{"scheme": scheme}], "trials": 2000})
    sampled = rms([user.aoa_error_deg for user in measure({"scheme": scheme}, bench, 600)])
    assert sampled == pytest.approx(row["aoa_rms_deg"], rel=0.1)  # three standard errors


def test_symbol_level_agrees_on_the_papers_system(testbed):
    bench, method = PAPER | {"scene": {"within_deg": [-60, 60], "channel": "direct"}}, {"scheme": "czo"}
    bench |= {"transmitters": [{"driver": "sim"}]}
    bench["scene"]["sources"] = [{"aoa_deg": 10, "aod_deg": -20}]
    (row,) = study(testbed, {"preset": save("b.yaml", bench).name, "methods": [method], "trials": 1000})
    users = measure(method, bench, 200)
    assert rms([user.aoa_error_deg for user in users]) == pytest.approx(row["aoa_rms_deg"], rel=0.16)
    assert rms([user.aod_error_deg for user in users]) == pytest.approx(row["aod_rms_deg"], rel=0.16)


@pytest.mark.parametrize(
    "axis", [{"snr_db": [15, 30]}, {"slots": [3, 12]}, {"impairments": {"element_phase_deg": [8, 0]}}]
)
def test_each_axis_moves_the_error(testbed, axis):
    worse, better = study(testbed, {"preset": "phaser", "methods": [{"scheme": "ocs"}], "trials": 250} | axis)
    assert worse["median_error_low"] > better["median_error_high"]


def test_bits_reach_the_shifters(testbed):
    worse, better = study(
        testbed, {"preset": "phaser", "methods": [{"scheme": "sweep"}], "bits": [2, 7], "trials": 250}
    )
    assert (worse["bits"], better["bits"]) == (2, 7) and worse["mean_error"] > better["mean_error"]


def test_baselines_find_a_strong_path_to_their_own_resolution(testbed):
    methods = [{"scheme": name, "max_slots": 25} for name in ("ocs", "dcs", "ecs", "hmc", "joint")]
    rows = study(testbed, {"los_gain": "unit", "methods": methods, "snr_db": 30, "trials": 50})
    ocs, dcs, ecs, hmc, joint = (row["median_error"] for row in rows)
    assert max(ocs, dcs) < 0.003
    assert 0.02 < ecs < 0.045  # a quarter of a cell of the 64 x 16 grid
    assert min(hmc, joint) > 0.015 and max(hmc, joint) < 0.04  # 32 final beams


def test_results_are_the_same_for_any_number_of_workers(testbed):
    assert study(testbed, SMALL) == study(testbed, SMALL, "--workers", 3)


def test_an_interrupted_study_resumes(start, testbed, long_result):
    process = start("study", save("s.yaml", LONG), "--out", "out", "--workers", 1)
    wait_for(lambda: len(parts()) >= 5)
    process.kill()
    process.wait()
    done = {part: part.stat().st_mtime_ns for part in parts()}
    assert study(testbed, LONG, "--out", "out", "--workers", 1) == long_result
    assert len(done) < len(parts()) and all(part.stat().st_mtime_ns == then for part, then in done.items())


@posix_only
def test_ctrl_c_while_workers_start_prints_no_traceback(start):
    def as_in_a_terminal():
        os.setsid()
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = start("study", save("s.yaml", LONG), "--workers", 2, preexec_fn=as_in_a_terminal)
    wait_for(lambda: len(Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()) > 2)
    time.sleep(0.2)
    os.killpg(process.pid, signal.SIGINT)
    assert "Traceback" not in process.stderr.read() and process.wait() > 0


@posix_only
def test_a_killed_local_worker_loses_nothing(start, long_result):
    process = start("study", save("s.yaml", LONG), "--out", "out", "--workers", 2, "--json")
    wait_for(parts)
    children = Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
    os.kill(next(int(c) for c in children if b"spawn_main" in Path(f"/proc/{c}/cmdline").read_bytes()), signal.SIGKILL)
    assert list(map(json.loads, process.stdout)) == long_result


def test_a_dask_cluster_that_loses_a_worker(start, long_result):
    port, local = free_port(), ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    address, dask = f"tcp://127.0.0.1:{port}", (sys.executable, "-m", "dask")
    with ExitStack() as stack:
        stack.enter_context(running(*dask, "scheduler", "--port", port, *local))
        workers = [
            stack.enter_context(running(*dask, "worker", address, "--no-nanny", "--nthreads", 1, *local)) for _ in "ab"
        ]
        for worker in workers:
            assert any("Registered to" in line for line in worker.stderr)
        process = start("study", save("s.yaml", LONG), "--out", "out", "--scheduler", address, "--json")
        wait_for(parts)
        workers[0].kill()
        assert len(parts()) < 30
        assert list(map(json.loads, process.stdout)) == long_result


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"methods": [{"scheme": "ia"}, {"scheme": "jiont"}]}, "method 2: there is no scheme 'jiont'"),
        ({"methods": [{"scheme": "szo"}], "slots": [4]}, "needs 7 slots"),
        ({"preset": "paper", "slots": [30]}, "4 user"),
        ({"impairments": {"leak": [1]}}, "leak_db"),
        ({"impairments": {"leak_db": ["loud"]}}, "loud"),
        ({"trials": 0}, "trials"),
        ({"preset": "gone.yaml"}, "gone.yaml"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(testbed, here, change, words):
    assert testbed("study", save("s.yaml", SMALL | change), "--out", "out").refused(words)
    assert not (here / "out").exists()


def test_a_study_in_a_room(testbed):
    given = {"preset": "phaser", "methods": [{"max_paths": 1}], "trials": 400}
    (free,), (room,) = study(testbed, given), study(testbed, given | {"room": "cluttered"})
    assert room["median_echo_db"] == pytest.approx(-15, abs=1.5) and free["median_echo_db"] < -23
    assert room["aoa_median_std_deg"] > 2 * free["aoa_median_std_deg"] and 0.88 < room["coverage"] < 0.98


def test_another_studys_folder_is_refused(testbed):
    first = {"preset": save("b.yaml", {"scene": {"snr_db": 9}}).name, "methods": [{"scheme": "czo"}], "trials": 9}
    assert study(testbed, first, "--out", "out") == study(testbed, first | {"seed": 1}, "--out", "out")
    assert testbed("study", save("s.yaml", first | {"seed": 2}), "--out", "out").refused("another study", "seed")
    save("b.yaml", {"scene": {"snr_db": 10}})
    assert testbed("study", save("s.yaml", first), "--out", "out").refused("another study", "bench")


def test_the_papers_figures(testbed, here, monkeypatch):
    result = testbed("paper", "--out", "p", "--trials", 3, "--workers", 1)
    studies = [f"{axis}-{gain}/results.png" for axis in ("snr", "slots") for gain in ("rayleigh", "unit")]
    assert all(
        (here / "p" / name).stat().st_size > 10_000
        for name in [*studies, "lobes.png", "codebooks.png", "convergence.png"]
    )
    assert result.out == (here / "p/claims.md").read_text() and "| SZO: slots | 144 | 88 | 88 |" in result.out
    rows = json.loads((here / "p/snr-unit/results.json").read_text())["results"]
    czo, dcs = (next(r for r in rows if (r["method"], r["snr_db"]) == (m, 20)) for m in ("CZO", "DCS"))
    found = re.search(r"CZO lowers DCS's error, 20 dB.*\| (\S+) % \((\S+) to (\S+)\) \|", result.out)
    saved, least, most = map(float, found.groups())
    assert saved == round(100 - 100 * czo["mean_error"] / dcs["mean_error"]) and least < saved <= most
    assert "3 trials of 4 users" in result.out and "| IA, random matrix: mean error" in result.out
    assert testbed("paper", "--out", "p", "--bench", "phaser").refused("without --bench")

    assert testbed("paper", "--out", "p", "--trials", 3, "--format", "gif").refused("png, svg, pdf")
    monkeypatch.setattr("phaser_testbed.views.study_plots.save_results", lambda *_: None)  # they are PNG regardless
    assert testbed("paper", "--out", "p", "--trials", 3, "--format", "PDF").status == 0
    figures = sorted((here / "p").glob("fig*.pdf"))
    assert [path.name[3] for path in figures] == list("1456789") and figures[2].read_bytes().startswith(b"%PDF")


def test_spare_slots_go_only_to_faded_users(testbed):
    faded = [{"gain_db": -16}, {}, {}, {}]
    methods = [{"scheme": "adaptive"}, {"scheme": "adaptive", "spare_slots": 128}]
    bench = {"receiver": {"driver": "sim", "preset": "paper"}, "scene": {"sources": faded}}
    usual, spare = study(testbed, {"preset": bench, "methods": methods, "trials": 12}, "--workers", 1)
    assert usual["outlier_rate"] > 0.1 and spare["outlier_rate"] == 0 and 28 + 10 < spare["slots"] < 28 + 128
    _, spare = study(testbed, {"methods": methods, "trials": 12}, "--workers", 1)
    assert spare["slots"] == 28
