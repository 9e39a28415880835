"""A user's own estimator, scheme and driver run where the user names them, and nowhere else."""

import json
import re
import shutil
import sys
from functools import partial

import numpy as np
import pytest

from phaser_drivers.remote.node import Node
from phaser_testbed import InputError, Session, estimate, export, figures, study
from phaser_testbed.drivers import check_radios
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.run.radios import open_radios
from phaser_testbed.views.live import LiveState
from support import ROOT, bench_of, measure, save, wait_for

pytestmark = pytest.mark.usefixtures("here")
MINE = """
import numpy as np
from pathlib import Path
Path("imported").touch()

def matched(readings):
    angles = np.arange(-60, 60, 0.05)
    beams = (readings.W @ readings.steering(angles).T).reshape(-1, readings.rf_chains, len(angles))
    match = np.abs(np.einsum("tca,tc->ta", beams.conj(), np.nan_to_num(readings.R).reshape(len(beams), -1)))
    return angles[(match.sum(axis=0) ** 2 / np.sum(np.abs(beams) ** 2, axis=(0, 1))).argmax()]

def homing(array):
    readings = yield (array.connected * np.exp(2j * np.pi * array.rng.random((4, 2, 8)))).reshape(8, 8)
    yield array.connected * array.steering(matched(readings)).conj()

calls = []
def fragile(readings):
    calls.append(1)
    return 20 if len(calls) < 3 else open("no such file")
"""


@pytest.fixture(autouse=True)
def mine(here, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path[:])
    (here / "lab").mkdir()
    save("lab/mine.py", MINE)


def test_own_scheme_and_estimator_run_record_and_replay(testbed, here):
    experiment = save("lab/e.yaml", {"scheme": "mine.py:homing", "estimator": "mine.py:matched"})
    ran = testbed("run", experiment, "--json", "--out", "r")
    assert ran.lines[0]["captures"] == 5 and ran.user["aoa_deg"] == pytest.approx(20, abs=1)
    assert [ran.user[key] for key in ("aoa_std_deg", "aoa_low_deg", "snr_db", "echo_db")] == [None] * 4
    assert testbed("estimate", "r", "--estimator", "lab/mine.py:matched", "--json").lines == ran.lines
    testbed("readings", "r", "--out", "m.npz")
    assert testbed("estimate", "m.npz", "--estimator", "lab/mine.py:matched", "--json").user == ran.user
    assert testbed("run", experiment).status == testbed("plan", experiment).status == 0
    assert testbed("export", experiment, "--format", "c", "--out", "b.h").refused("chooses its beams during a run")
    assert testbed("survey", experiment, "--angles", "0,10", "--repeat", 2, "--out", "s").status == 0
    assert testbed("report", "s", "--out", "s.html").status == 0


def test_an_estimators_own_keys_and_flags_are_kept():
    (user,) = measure({"estimator": lambda _: {"aoa_deg": np.float32(21), "aoa_std_deg": 2, "flags": ["odd one"]}})
    assert (user.aoa_deg, user.aoa_std_deg, user.aoa_error_deg, user.flags) == (21, 2, 1, ("odd_one",))
    assert measure({"estimator": lambda _: np.nan})[0].aoa_deg is None
    with Session({"estimator": lambda _: 20, "expect": {"max_std_deg": 1, "max_error_deg": 1}}) as session:
        session.measure()
    assert session.missed == ["max_std_deg is 1, but fix 1, user 1 has none"]


@pytest.mark.parametrize(
    ("experiment", "words"),
    [
        ({"estimator": lambda _: [1, 2]}, "one real number"),
        ({"estimator": lambda _: 1j}, "one real number"),
        ({"estimator": lambda _: 200}, "-90 to 90"),
        ({"estimator": lambda _: {"aoa": 1}}, "Did you mean 'aoa_deg'"),
        ({"estimator": "lab/mine.py:missing"}, "no function or class 'missing'"),
        ({"estimator": "gone.py:f"}, "cannot be read"),
        ({"scheme": lambda array: None}, "gave no weights"),
        ({"scheme": lambda array: (yield np.ones((2, 8)) * [[1], [1j]])}, "row 2 cannot be realised"),
        ({"scheme": lambda array: (array.connected for _ in range(10**9)), "max_slots": 5}, "max_slots is 5"),
    ],
)
def test_code_that_answers_wrongly_is_told_so(experiment, words):
    with pytest.raises(InputError, match=words):
        measure(experiment)


def test_a_scheme_that_never_looks_at_its_readings_can_be_exported(here):
    def once(array):
        yield np.vstack([array.connected * array.steering(angle).conj() for angle in (-40, -10, 10, 40)])

    for scheme in (once, lambda array: next(once(array))):
        export({"scheme": scheme}, format="json", out="t.json")
        assert len(json.loads((here / "t.json").read_text())["slots"]) == 4


def test_an_exception_shows_the_users_traceback_mutes_and_keeps_the_fixes(emulate, testbed, here):
    emulator = emulate(transmitters=[{"driver": "phaser-out"}])
    bench, experiment = save("b.yaml", bench_of(emulator)), save("e.yaml", {"estimator": "lab/mine.py:fragile"})
    result = testbed("run", experiment, "--bench", bench, "--repeat", 5, "--out", "r")
    assert result.refused('mine.py", line', "in fragile", 'open("no such file")', "FileNotFoundError")
    assert "phaser_testbed" not in result.err and not emulator.transmitting() and len(list(estimate("r"))) == 2
    session = Session({"estimator": lambda _: 1 / 0}, bench=bench)
    with pytest.raises(ZeroDivisionError):
        session.measure()
    assert not emulator.transmitting()


def test_entry_points_offer_all_three(emulate, here, monkeypatch):
    shutil.copy(ROOT / "examples/own_driver/pluto_pair.py", "lab")
    (here / "lab/mine-1.dist-info").mkdir()
    save("lab/mine-1.dist-info/METADATA", "Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    points = {
        "estimators": "matched = mine:matched",
        "schemes": "homing = mine:homing",
        "drivers": "pair = pluto_pair:PlutoPair",
    }
    save("lab/mine-1.dist-info/entry_points.txt", "".join(f"[phaser_testbed.{k}]\n{v}\n" for k, v in points.items()))
    monkeypatch.syspath_prepend(here / "lab")
    with Session({"scheme": "homing", "estimator": "Matched"}, out="r") as session:
        assert session.measure().users[0].aoa_std_deg is None
    assert (
        type(
            bench_from({"receiver": {"driver": "pair", "sdr_uri": "ip:127.0.0.1:1", "spacing_m": 0.06}}).receiver
        ).__name__
        == "PlutoPair"
    )
    (here / "imported").unlink()
    del sys.modules["mine"]
    assert next(estimate("r")).users[0].aoa_std_deg and not (here / "imported").exists()


@pytest.mark.long
def test_a_study_sets_own_code_beside_ours_in_any_process(testbed, here):
    def broadside(readings):
        return {"aoa_deg": 0, "aoa_std_deg": 90}

    methods = [{"scheme": "lab/mine.py:homing", "estimator": each} for each in ("ml", "lab/mine.py:matched", broadside)]
    asked = {"preset": "phaser", "methods": methods, "trials": 30}
    ours, theirs, silly = rows = study(asked, out="s")
    assert study(asked, workers=2) == rows and (here / "s/results.png").exists()
    assert theirs["coverage"] is None and ours["coverage"] > 0.8
    assert (
        ours["aoa_median_deg"] < 1 > theirs["aoa_median_deg"]
        and silly["aoa_median_deg"] > 10
        and silly["coverage"] == 1
    )
    save("lab/mine.py", MINE + "# edited")
    with pytest.raises(InputError, match=r"another study.*`out`"):
        study(asked, out="s")
    broken = {"preset": "phaser", "methods": [{"estimator": "lab/mine.py:fragile"}], "snr_db": [10, 20], "trials": 5}
    assert testbed("study", save("s.yaml", broken), "--workers", 2).refused("in fragile", 'open("no such file")')


@pytest.mark.long
def test_dask_workers_need_not_have_the_file(here):
    from distributed import LocalCluster

    asked = {
        "preset": "phaser",
        "methods": [{"estimator": "lab/mine.py:matched"}, {"estimator": lambda _: 1}],
        "trials": 9,
    }
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster:
        assert study(asked, scheduler=cluster.scheduler_address) == study(asked)


@pytest.mark.long
def test_stored_files_never_import_what_they_name(testbed, here):
    experiment = save("e.yaml", {"scheme": "lab/mine.py:homing", "estimator": "lab/mine.py:matched"})
    testbed("run", experiment, "--out", "r")
    testbed("survey", experiment, "--angles", 0, "--repeat", 1, "--out", "s")
    testbed("export", "--format", "json", "--out", "t.json")
    testbed("readings", "r", "--out", "m.npz")
    trap = save("trap.py", "open('sprung', 'w')\ndef f(x): return 0\n").resolve()
    for file in (here / "r/capture.sigmf-meta", here / "s/survey.json"):
        file.write_text(
            file.read_text()
            .replace("lab/mine.py:homing", "trap.py:f")
            .replace("lab/mine.py:matched", "trap.py:f")
            .replace('"sim"', '"trap.py:f"')
        )
    names = dict.fromkeys(("scheme", "estimator", "driver"), f"{trap}:f")
    save("t.json", json.dumps(json.loads((here / "t.json").read_text()) | names))
    np.savez("m.npz", **dict(np.load("m.npz")) | names)
    flat = {"gain_db": 0, "phase_deg": 0}
    save("c.yaml", {"elements": [flat] * 8, "channels": [flat] * 2} | names)
    assert "never runs code" in testbed("estimate", "r").err and figures("r")
    table = save("table.yaml", {"scheme": "table", "table": "t.json"})
    for command in (
        "report r --out r.html",
        "report s --out s.html",
        "readings r --out n.npz",
        "inspect t.json",
        f"run {table}",
        "estimate m.npz",
    ):
        assert testbed(*command.split()).status == 0, command
    assert testbed("run", "--bench", save("b.yaml", {"receiver": {"driver": "sim", "calibration": "c.yaml"}})).refused(
        "unknown key"
    )
    assert not (here / "sprung").exists()


def test_neither_a_node_nor_the_live_page_loads_what_a_peer_names(here):
    node = Node(lambda: open_radios(bench_from(None)), lambda: 0)
    for key in ("op", "client", "driver", "scheme", "estimator"):
        request = {"version": 1, "op": "claim", "client": "a", "seq": 1} | {key: "lab/mine.py:matched"}
        assert ("error" in json.loads(node.handle([json.dumps(request).encode()])[0])) == (key != "client")
    state = LiveState(bench_from(None), experiment_from(None), here, 10)
    accepted = [state.command(name, "lab/mine.py:homing") for name in ("scheme", "estimator", "start", "place")]
    state.close()
    assert not any(accepted) and not (here / "imported").exists()


def test_the_live_page_runs_own_code_and_shows_its_failure(here):
    state = LiveState(
        bench_from(None),
        experiment_from({"scheme": "lab/mine.py:homing", "estimator": "lab/mine.py:fragile"}),
        here,
        100,
    )
    state.command("start", None)
    wait_for(lambda: "in fragile" in state.snapshot()["fault"])
    shown = json.loads(json.dumps(state.snapshot()))
    state.close()
    assert shown["fixes"] == 2 and shown["fix"]["users"][0]["aoa_deg"] == 20


@pytest.mark.long
def test_the_example_driver_keeps_the_contract_and_gives_an_angle(libiio, start, testbed, here):
    shutil.copytree(ROOT / "examples/own_driver", "own")
    assert start("emulate", "--bench", "own/scene.yaml").stdout.readline()
    uri = re.search(r"ip:[\d.:]+", (here / "emulated.yaml").read_text())[0]
    save("own/bench.yaml", (here / "own/bench.yaml").read_text().replace("ip:127.0.0.1:30432", uri))
    check_radios("own/bench.yaml", aoa_deg=20)
    ran = testbed("run", "--bench", "own/bench.yaml", "--json", "--out", "r")
    assert ran.user["aoa_deg"] == pytest.approx(20, abs=2) and not ran.user["flags"]
    assert (
        testbed("estimate", "r", "--json").lines == ran.lines
        and testbed("doctor", "--bench", "own/bench.yaml").status == 0
    )
    source = (here / "own/pluto_pair.py").read_text()
    for right, wrong, promise in (
        ("/ 2048", "[..., ::-1] / 2048", "positive frequency"),
        ("/ 2048", "[:, ::-1] / 2048", "first element first"),
        ("weights(states)", "weights(states).conj()", "weight of j"),
    ):
        save("own/pluto_pair.py", source.replace(right, wrong).replace(") [", ")["))
        with pytest.raises(AssertionError, match=promise):
            check_radios("own/bench.yaml", aoa_deg=20)


@pytest.mark.parametrize(
    ("receiver", "words"),
    [
        ({"spacing_m": 0.06, "sdr_uri": "ip:"}, "never search"),
        ({"sdr_uri": "ip:127.0.0.1:1", "spacing": 1}, "spacing_m"),
    ],
)
def test_an_own_drivers_keys_are_checked(testbed, receiver, words):
    driver = f"{ROOT / 'examples/own_driver/pluto_pair.py'}:PlutoPair"
    assert testbed("plan", "--bench", save("b.yaml", {"receiver": {"driver": driver, **receiver}})).refused(words)
    assert testbed("plan", "--bench", save("b.yaml", {"receiver": {"driver": "lab/mine.py:matched"}})).refused(
        "subclass"
    )


@pytest.mark.parametrize(
    ("key", "code", "words"),
    [
        ("estimator", "def f(): ...", "must take one argument, the readings"),
        ("scheme", "def f(array, more): ...", "must take one argument, the array"),
        ("estimator", "def f(readings): return {'aoa_deg': 1, 'flags': 3}", "list of words"),
    ],
)
def test_code_of_the_wrong_form_is_explained(testbed, key, code, words):
    save("wrong.py", code)
    assert testbed("run", save("e.yaml", {key: "wrong.py:f"})).refused(words)


@pytest.mark.parametrize(
    ("body", "words"),
    [("pass", "no method describe"), ("describe = open = lambda self, resources: None", "must return a ReceiverInfo")],
)
def test_an_unfinished_driver_is_explained(testbed, body, words):
    save("radio.py", f"from phaser_testbed.drivers import ReceiverSettings\nclass R(ReceiverSettings):\n    {body}")
    assert testbed("plan", "--bench", save("b.yaml", {"receiver": {"driver": "radio.py:R"}})).refused(words)


def test_a_bad_answer_closes_the_session():
    session = Session({"estimator": lambda readings: (1, 2)})
    with pytest.raises(InputError, match="one real number"):
        session.measure()
    with pytest.raises(InputError, match="closed"):
        session.measure()


def test_a_study_does_not_resume_with_changed_code():
    def run(estimator, out):
        methods = [{"scheme": "ia", "estimator": estimator}]
        return study({"preset": "phaser", "methods": methods, "snr_db": [20], "trials": 2}, out=out)

    def constant(readings, angle):
        return angle

    assert run(partial(constant, angle=0), "a") == run(partial(constant, angle=0), "a")
    with pytest.raises(InputError, match="study"):
        run(partial(constant, angle=80), "a")
    save("beside_it.py", "ANGLE = 0")
    save("uses.py", "import beside_it\ndef f(readings): return beside_it.ANGLE")
    run("uses.py:f", "b")
    save("beside_it.py", "ANGLE = 80")
    with pytest.raises(InputError, match="study"):
        run("uses.py:f", "b")
