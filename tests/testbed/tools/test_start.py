"""From an empty folder to an angle, on the emulator."""

import sys

import pytest
import yaml

import phaser_testbed
from phaser_testbed.cli import instrument
from phaser_testbed.formats.bench_file import add_keys
from support import save


@pytest.fixture
def board(emulate):
    def unbox(*faults, aoa_deg=0, source=(), **keys):
        source = {"aoa_deg": aoa_deg, **dict(source)}
        return emulate(*faults, **{"receiver": {"board": "uneven"}, "source": source, "snr_db": 45} | keys)

    return unbox


def uris(emulator):
    return ["--phaser-uri", emulator.pi.uri, "--sdr-uri", emulator.pluto.server.uri]


@pytest.fixture
def at_a_terminal(monkeypatch):
    """Answer each question with the next function's result."""

    def answer(*replies):
        asked, replies = [], list(replies)
        monkeypatch.setattr(sys.stdin, "isatty", lambda: True, raising=False)
        monkeypatch.setattr(instrument, "_ask", lambda question: asked.append(question) or replies.pop(0)() or "")
        return asked

    return answer


@pytest.mark.long
def test_one_command_leaves_a_calibrated_bench(testbed, here, board, at_a_terminal):
    emulator, asked = (
        board(aoa_deg=10, receiver={"board": "uneven", "impairments": {"phase_sign": -1}}),
        at_a_terminal(),
    )
    first = testbed("start", "my lab", *uris(emulator), "--angle-deg", 10, "--json", "--plot", "pattern.png").user
    assert first["aoa_deg"] == pytest.approx(10, abs=0.5) and not first["flags"] and not asked
    assert (here / "pattern.png").exists() and (here / "my lab/bench.yaml").read_text().count("calibration:") == 1
    emulator.place(-30)
    files = {path: path.read_bytes() for path in (here / "my lab").iterdir()}
    for command in (["run", "my lab/experiment.yaml", "--bench", "my lab/bench.yaml"], ["start", "my lab"]):
        assert testbed(*command, "--json").user["aoa_deg"] == pytest.approx(-30, abs=0.7)
    assert {path: path.read_bytes() for path in (here / "my lab").iterdir()} == files


@pytest.mark.long
@pytest.mark.parametrize("moved_deg", [20, -20])
def test_the_side_that_the_source_is_moved_to_is_positive(testbed, board, at_a_terminal, moved_deg):
    emulator = board()
    asked = at_a_terminal(
        lambda: emulator.pi.uri, lambda: emulator.pluto.server.uri, str, lambda: emulator.place(moved_deg)
    )
    result = testbed("start", "--json")
    assert result.user["aoa_deg"] == pytest.approx(20, abs=0.7) and "one plane wave, in order" in result.err
    assert len(asked) == 4 and "ip:127.0.0.1:50901" in asked[1]


@pytest.mark.long
def test_a_wrong_element_map_leaves_no_calibration(testbed, here, board, at_a_terminal):
    emulator = board("channel-off-by-one")
    at_a_terminal(str, lambda: emulator.place(18))
    assert testbed("start", *uris(emulator)).refused("Reorder element_map", "testbed start again", status=3)
    assert sorted(path.name for path in here.iterdir()) == ["bench.yaml", "experiment.yaml"]


@pytest.mark.long
def test_it_resumes_after_a_wrong_address_and_a_silent_source(testbed, here, board):
    gone, silent, emulator = (
        board(),
        board(source={"present": False}),
        board(source={"waveform": "qpsk", "bandwidth_hz": 4e6}),
    )
    gone.pi.stop()
    (here / "phaser.cal.yaml").write_text("mine")
    assert testbed("start", *uris(gone), "--angle-deg", 0).refused("cannot connect", status=3)
    result = testbed("start", *uris(silent), "--angle-deg", 0, "--plot", "band.png")
    assert result.refused("No source was found", "10.350", status=4) and (here / "band.png").exists()
    fix = phaser_testbed.start(phaser_uri=emulator.pi.uri, sdr_uri=emulator.pluto.server.uri, angle_deg=0)
    assert fix.users[0].aoa_deg == pytest.approx(0, abs=0.5) and (here / "phaser.cal.yaml").read_text() == "mine"
    keys = yaml.safe_load((here / "bench.yaml").read_text())
    assert keys["receiver"]["calibration"] == "phaser-2.cal.yaml" and keys["transmitters"][0][
        "bandwidth_hz"
    ].startswith("3.")


def test_of_two_sources_the_one_calibrated_with_is_named(testbed, here):
    scene = {"neighbours": [{"frequency_hz": 10.45e9, "gain_db": -3}], "snr_db": 40}
    save(
        "bench.yaml",
        {"receiver": {"driver": "sim", "board": "uneven"}, "transmitters": [{"driver": "external"}], "scene": scene},
    )
    assert testbed("start", "--json").user["aoa_deg"] == pytest.approx(20, abs=0.7)
    assert "frequency_hz: 10.407" in (here / "bench.yaml").read_text()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--angle-deg", 0], "give the addresses"),
        (["--angle-deg", 0, "--phaser-uri", "ip:127.0.0.1:1"], "give the addresses"),
        (["--angle-deg", 0, "--phaser-uri", "ip:", "--sdr-uri", ""], "never search"),
        (["--phaser-uri", "ip:127.0.0.1:1", "--sdr-uri", "ip:127.0.0.1:1"], "nobody is there"),
        (["--angle-deg", 85], "within 80 degrees"),
    ],
)
def test_nothing_is_guessed_and_nothing_written(testbed, here, arguments, words):
    assert testbed("start", *arguments).refused(words) and not list(here.iterdir())


def test_another_bench_is_kept(testbed, here):
    testbed("init")
    before = (here / "bench.yaml").read_bytes()
    arguments = ["--phaser-uri", "ip:127.0.0.1:1", "--sdr-uri", "ip:127.0.0.1:1", "--angle-deg", 0]
    assert testbed("start", *arguments).refused("is kept") and (here / "bench.yaml").read_bytes() == before


@pytest.mark.parametrize(
    "text",
    [
        "# Müller's\nreceiver:\n    driver: sim  # mine\n    impairments:\n        dc_db: 3\nscene: {seed: 2}\n",
        "Receiver: {driver: sim}  # mine\r\nscene: {seed: 2}\r\n",
        "receiver:\n  driver: sim\n  calibration:\n# mine\nscene: {seed: 2}",
    ],
)
def test_a_key_joins_a_file_and_every_line_stays(here, text):
    (path := here / "b.yaml").write_bytes(text.encode())
    add_keys(path, "receiver", {"calibration": "c.yaml"})
    (receiver, scene), after = yaml.safe_load(path.read_bytes()).values(), path.read_bytes().decode()
    assert receiver["calibration"] == "c.yaml" and scene == {"seed": 2}
    assert set(text.split()) - {"{driver:"} <= set(after.split()) and after.count("\r") == text.count("\r")


def test_a_bench_that_leaves_the_receiver_at_its_default_gains_one(testbed, here):
    (here / "bench.yaml").write_text("scene: {snr_db: 30}  # mine")
    assert testbed("start", ".", "--angle-deg", 0).status == 0
    text = (here / "bench.yaml").read_text()
    assert text == "scene: {snr_db: 30}  # mine\nreceiver:\n  driver: sim\n  calibration: phaser.cal.yaml\n"
