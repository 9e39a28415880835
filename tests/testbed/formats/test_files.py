"""Files as people save them."""

import re

import numpy as np
import pytest

from phaser_testbed import InputError
from phaser_testbed.formats.calibration_file import read_calibration
from phaser_testbed.formats.foreign.pilots import read_weights
from phaser_testbed.formats.response_file import read_response
from phaser_testbed.formats.yaml_file import load
from phaser_testbed.run.inputs import bench_from, experiment_from
from phaser_testbed.tools.study.spec import Study
from support import save

YAML_FILES = [
    (bench_from, "# café\ntransmitters:\n  - driver: external\n    frequency_hz: 10400000000\nscene: {snr_db: -3}\n"),
    (experiment_from, "# café\nscheme: ia\nestimator: trichotomy\nfield_of_view_deg: [-50, 50]\n"),
    (lambda path: load(Study, path), "# café\nlos_gain: unit\nmethods: [{scheme: ia}]\nsnr_db: [-5, 10]\n"),
    (
        read_calibration,
        "# café\nfrequency_hz: 10400000000\nchannels: [&a {gain_db: -1, phase_deg: -3.5}]\nelements: [*a, *a]\n",
    ),
]
SAVINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 with no mark": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "Japanese code page": lambda text: text.replace("café", "測定、室").encode("cp932"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "capitals": lambda text: text.upper().encode(),
    "typographic minus": lambda text: (
        text.replace(" -3", " \u22123").replace("[-5", "[\u20135").replace("-0", "\u22120").encode()
    ),
    "exponent": lambda text: text.replace("10400000000", "10.4e9").encode(),
    "unit": lambda text: text.replace("10400000000", "10.4 GHz").encode(),
}
TABLE = "# café\nangle_deg,re1,im1,re2,im2\n-10.5,1,0,-0.5,0.25\n20,1,0,0.5,-0.75\n"
TABLE_SAVINGS = SAVINGS | {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title row": lambda text: f"Chamber run 7,,,,\n{text}".encode(),
    "empty rows": lambda text: text.replace("\n", "\n\n,,,,\n").encode(),
    "negatives in brackets": lambda text: re.sub(r"-([\d.]+)", r"(\1)", text).encode(),
    "columns reversed, and one more": lambda text: "\n".join(
        ",".join([*line.split(",")[::-1], "note"]) for line in text.splitlines() if "," in line
    ).encode(),
    "MATLAB": lambda _: b"-10.5,1+0i,-0.5 + 0.25i\n20,1,0.5-0.75i\n",
}


@pytest.mark.parametrize("saving", SAVINGS)
def test_settings_files(here, saving):
    for read, text in YAML_FILES:
        (here / "saved.yaml").write_bytes(SAVINGS[saving](text))
        assert dict(read(here / "saved.yaml")) == dict(read(save(here / "plain.yaml", text)))


@pytest.mark.parametrize("saving", TABLE_SAVINGS)
def test_tables(here, saving):
    (here / "t.csv").write_bytes(TABLE_SAVINGS[saving](TABLE))
    table = read_response(here / "t.csv", 2)
    assert table.angles_deg == (-10.5, 20) and table.values.tolist() == [[1, -0.5 + 0.25j], [1, 0.5 - 0.75j]]
    (here / "w.csv").write_bytes(TABLE_SAVINGS[saving]("re1,im1,re2,im2\n1,0,-0.5,0.25\n0.5,0,0,1\n"))
    if saving != "MATLAB":
        assert np.array_equal(read_weights(here / "w.csv", 2), [[1, -0.5 + 0.25j], [0.5, 1j]])


BOMB = "a: &a [x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "receiver:\n  driver: sim\n  elemnts: 4\n",
            "line 3: unknown key 'receiver.elemnts'. Did you mean 'elements'?",
        ),
        ("receiver: {driver: phasor}\n", "Did you mean 'phaser'?"),
        ("receiver: {driver: phaser}\n", "'receiver.phaser_uri' is missing"),
        ("coherence: slot\nCoherence: full\n", "line 2: 'coherence' is already set on line 1"),
        ("receiver:\n\tdriver: sim\n", "line 2: has a tab"),
        ("transmitters: [{driver: external, frequency_hz: 10.4}]\n", "write '10.4 GHz'"),
        ("scene:\n  snr_db: 1,5\n", "decimal point"),
        ("scene: {snr_db: .nan}\n", "expected a number"),
        ("receiver: {driver: sim, elements: 1000000000}\n", "1024"),
        ("receiver: {driver: sim, samples: 1e9}\n", "65536"),
        ("receiver: {driver: sim, elements: 9}\n", "equal subarrays"),
        ("coherence: full\n", "share the receiver's clocks"),
        ("format_version: 2\n", "Upgrade"),
        ("scheme: ia\n", "testbed run EXPERIMENT"),
        ("scheme: ia\nscene: {seed: 1}\n", "unknown key 'scheme'"),
        ("", "is empty"),
        ("receiver: !!python/object/apply:os.getcwd []\n", "receiver"),
        pytest.param("a: " + "[" * 5000, "nested more than 12", id="nesting"),
        pytest.param(BOMB, "aliases expand", id="aliases"),
        pytest.param("#" * 300_000, "limit", id="size"),
        pytest.param("\0\1\2\3", "not a text file", id="binary"),
    ],
)
def test_a_bad_bench_is_explained(testbed, text, words):
    assert testbed("run", "--bench", save("bénch 1.yaml", text)).refused(words)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("angle_deg,gain1,phase1\n0,1,2\n5,1,2\n", "one of each for each of 2 elements"),
        ("0,1,1\n5,1\n", "line 2: has 2 values"),
        ("0,1,1\n5,1,n/a\n", "line 2: column 3"),
        ("0,1,1\n120,1,1\n", "-90 to 90"),
        ("x,a,b\n0,1,1\n1,1,1\n", "in degrees"),
        ("title\n", "no rows of numbers"),
    ],
)
def test_a_bad_table_is_explained(here, text, words):
    with pytest.raises(InputError, match=words):
        read_response(save("t.csv", text), 2)


def test_paths_are_relative_to_the_file_that_names_them(here):
    (here / "a b/cal").mkdir(parents=True)
    for spelling in ("cal/é.yaml", "cal\\é.yaml"):
        bench = bench_from(save("a b/bench.yaml", f"receiver:\n  driver: sim\n  calibration: {spelling}\n"))
        assert bench.receiver.calibration == here / "a b/cal/é.yaml"


def test_a_bench_in_the_experiments_place_is_recognised(testbed):
    assert testbed("run", save("b.yaml", "receiver: {driver: sim}")).refused("with --bench")


def test_no_output_replaces_another_kind_of_file(testbed, here):
    testbed("init")
    testbed("calibrate", "--angle-deg", 0, "--out", "c.yaml")
    testbed("run", "--out", "r")
    testbed("survey", "--angles", 0, "--out", "s")
    save("w.csv", "1,1,1,1,1,1,1,1")
    before = {file: file.read_bytes() for file in here.rglob("*") if file.is_file()}
    for command in (
        "export --format c --out c.yaml",
        "export --format json --out bench.yaml",
        "export --format csv --weights w.csv --out w.csv",
        "calibrate --angle-deg 0 --out experiment.yaml",
        "report r --out r.html --csv r/fixes.jsonl",
        "survey --angles 0,9 --out t --response c.yaml",
        "survey --angles 0 --out r",
        "run --out s",
    ):
        assert testbed(*command.split()).refused("another")
    assert {file: file.read_bytes() for file in here.rglob("*") if file.is_file()} == before
    assert testbed("calibrate", "--angle-deg", 0, "--out", "c.yaml").status == 0
    assert testbed("estimate", "s").refused("testbed report")


def test_init_writes_files_that_work_and_overwrites_none(testbed, here):
    assert testbed("init", "sim").status == testbed("init", "real", "--phaser").status == 0
    assert testbed("run", "sim/experiment.yaml", "--bench", "sim/bench.yaml", "--json").user["flags"] == []
    assert testbed("plan", "sim/experiment.yaml", "--bench", "real/bench.yaml").status == 0
    assert testbed("init", "sim", "--phaser").refused("exists") and "sim" in (here / "sim/bench.yaml").read_text()
