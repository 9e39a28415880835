"""Files of every format version keep opening. Never write these again: add a folder for a new version."""

import json
import shutil

import pytest

from phaser_tables.formats import read_table
from phaser_testbed import estimate, figures
from phaser_testbed.tools.paper import paper_studies
from support import ROOT, measure, save

# Of a recording. The first release wrote none of them.
OPTIONAL_KEYS = (
    "assume",
    "bench_name",
    "spare_slots",
    "unitary",
    "pointing_std",
    "neighbours_hz",
    "retakes",
    "channel_step",
    "mixing",
    "bandwidth_hz",
    "places",
    "weights",
    "phaser:log",
)


@pytest.fixture(autouse=True)
def version_1(here):
    shutil.copytree(ROOT / "tests/stored/version-1", here, dirs_exist_ok=True)


@pytest.mark.parametrize("name", ["recording", "recording-both-ends"])
def test_a_recording(here, name):
    (line,) = (here / name / "fixes.jsonl").read_text().splitlines()
    (fix,), then = estimate(name), json.loads(line)["result"]
    assert fix.captures == then["captures"] and figures(name)
    for key in ("aoa_deg", "aoa_std_deg", "aod_deg", "snr_db"):
        assert getattr(fix.users[0], key) == pytest.approx(then["users"][0][key], abs=0.1)


@pytest.mark.long
def test_a_bench_with_its_calibration_and_response_and_an_experiment():
    (user,) = measure("experiment.yaml", "bench.yaml")
    assert user.aoa_deg == pytest.approx(20, abs=1.5) and not user.flags


@pytest.mark.parametrize("suffix", ["bin", "spi", "csv", "json", "mem", "coe", "h"])
def test_a_table(here, suffix):
    (bank,) = read_table(here / f"table.{suffix}").banks
    # 30 degrees at 0.486 wavelengths is 87.5 degrees, or 31.1 steps, from one element to the next.
    assert bank.codes["phase"].tolist() == [[0] * 8, [0, 31, 62, 93, 124, 28, 59, 90]]


@pytest.mark.parametrize("suffix", ["bin", "mem", "coe", "h"])
def test_a_version_2_table_of_plain_shifters(suffix):
    (bank,) = read_table(ROOT / f"tests/stored/version-2/table.{suffix}").banks
    # 30 degrees at half a wavelength is a quarter turn, or 16 steps of 6 bits, from one element to the next.
    assert bank.codes["phase"].tolist() == [[0] * 4, [0, 16, 32, 48]] and bank.phase_bits == 6


def test_a_survey(testbed):
    assert testbed("report", "survey", "--out", "s.html").status == 0
    assert len(testbed("survey", "--angles", "-10,10", "--repeat", 1, "--out", "survey").out.splitlines()) == 3


def test_a_study(testbed):
    assert [row["trials"] for row in testbed("study", "study.yaml", "--json").lines] == [5]


def test_a_studys_folder_keeps_its_trials(testbed, here):
    (then,) = json.loads((here / "study/results.json").read_text())["results"]
    result = testbed("study", "study.yaml", "--out", "study", "--json")
    assert result.lines[0].items() >= then.items() and result.lines[0]["coverage"] is None
    assert "earlier release" in result.err
    save("other.yaml", (here / "study.yaml").read_text().replace("trials: 5", "trials: 6"))
    assert testbed("study", "other.yaml", "--out", "study").refused("another study", "trials")


def keys_of(value):
    """Return the nesting of keys, less those of the user's own files and results."""
    if isinstance(value, list):
        return [keys_of(item) for item in value if isinstance(item, dict)][:1]
    if not isinstance(value, dict):
        return None
    optional = (*OPTIONAL_KEYS, "center_hz") if "crc32" in value else OPTIONAL_KEYS
    kept = {key: item for key, item in value.items() if key not in optional}
    return {key: None if key in ("bench", "result") else keys_of(item) for key, item in kept.items()}


def test_a_new_recording_has_the_keys_of_version_1(testbed, here):
    bench = save("b.yaml", {"transmitters": [{"driver": "phaser-out"}]})
    assert testbed("run", save("e.yaml", {"scheme": "szo"}), "--bench", bench, "--out", "new").status == 0
    for name in ("capture.sigmf-meta", "fixes.jsonl"):
        new, old = (json.loads((here / folder / name).read_text()) for folder in ("new", "recording-both-ends"))
        assert keys_of(new) == keys_of(old)


def test_a_version_2_study(testbed, here):
    shutil.copytree(ROOT / "tests/stored/version-2", here, dirs_exist_ok=True)
    (then,) = json.loads((here / "study/results.json").read_text())["results"]
    result = testbed("study", "study.yaml", "--out", "study", "--json")
    assert result.lines[0].items() >= then.items() and "cannot be checked" not in result.err


def test_a_version_2_recording_of_a_tone_and_a_modulated_source_in_turn():
    folder = ROOT / "tests/stored/version-2/recording"
    then = [json.loads(line)["result"]["users"][0] for line in (folder / "fixes.jsonl").read_text().splitlines()]
    (fix,) = estimate(folder)
    for user, stored in zip(fix.users, then, strict=True):
        assert [user.aoa_deg, user.snr_db] == pytest.approx([stored["aoa_deg"], stored["snr_db"]], abs=0.1)


def test_a_version_2_study_of_ia_goes_on_with_its_random_matrix(testbed, here):
    shutil.copytree(ROOT / "tests/stored/version-2", here, dirs_exist_ok=True)
    then = json.loads((here / "ia/results.json").read_text())["results"]
    assert len(figures("ia")["comparison"].axes) == 2
    for part in ("0-0.npy", "1-0.npy"):
        (here / "ia/parts" / part).unlink()
        result = testbed("study", "ia.yaml", "--out", "ia", "--json", "--workers", 1)
        assert "goes on with it" in result.err
        assert [row["method"] for row in result.lines] == [row["method"] for row in then]
        for key in ("mean_error", "sum_rate"):
            assert [row[key] for row in result.lines] == pytest.approx([row[key] for row in then], rel=1e-4)
    save("designed.yaml", (here / "ia.yaml").read_text().replace("scheme: ia", "scheme: ia, unitary: designed"))
    assert testbed("study", "designed.yaml", "--out", "ia").refused("another study")


@pytest.mark.parametrize(("folder", "options"), [("study", ()), ("on-bench", ("--bench", "phaser"))])
def test_a_version_3_study(testbed, here, folder, options):
    shutil.copytree(ROOT / "tests/stored/version-3", here, dirs_exist_ok=True)
    then, (part,) = json.loads((here / folder / "results.json").read_text())["results"], (here / folder).glob("parts/*")
    content = part.read_bytes(), part.stat().st_mtime_ns
    assert testbed("study", "study.yaml", "--out", folder, "--json", *options).lines[0].items() >= then[0].items()
    assert (part.read_bytes(), part.stat().st_mtime_ns) == content


def test_a_paper_folder_of_version_2_has_the_random_matrix_in_all_its_studies(here):
    shutil.copytree(ROOT / "tests/stored/version-2/ia", here / "p/snr-rayleigh")
    methods = [each for _, spec in paper_studies(2, here / "p") for each in spec.methods if each.scheme == "ia"]
    assert len(methods) == 8 and {each.unitary for each in methods} == {"random"}
