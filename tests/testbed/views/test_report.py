import csv
import re

import numpy as np
import pytest

from phaser_testbed import figures, survey
from support import PAPER, save, scene


@pytest.mark.long
def test_a_report_is_one_file_and_users_text_stays_text(testbed, here):
    experiment = save("e.yaml", {"name": "<script>alert(1)</script>"})
    fixes = testbed("run", experiment, "--repeat", 3, "--out", "<b>", "--json").lines
    assert testbed("report", "<b>", "--out", "r.html", "--csv", "r.csv").status == 0
    page = (here / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert [source[:10] for source in re.findall(r'(?:src|href)="(.*?)"', page)] == ["data:image"] * 5
    assert all(f"{fix['users'][0]['aoa_deg']:.2f}" in page for fix in fixes) and "Calibration" in page
    rows = csv.DictReader((here / "r.csv").read_text().splitlines())
    assert [float(row["aoa_deg"]) for row in rows] == [fix["users"][0]["aoa_deg"] for fix in fixes]


@pytest.mark.long
@pytest.mark.parametrize(("kind", "mark"), [("png", b"\x89PNG"), ("svg", b"<?xml"), ("pdf", b"%PDF")])
def test_plots_as_files(testbed, here, kind, mark):
    errors = survey(angles_deg=[-20, 20], out="s", repeat=2)
    assert np.abs([errors[-20], errors[20]]).max() < 1
    assert testbed("report", "s", "--out", "r.html", "--plots", "p", "--plot-format", kind).status == 0
    assert (here / f"p/errors.{kind}").read_bytes().startswith(mark)


def test_the_likelihood_peaks_at_the_source(testbed):
    testbed("run", "--bench", save("b.yaml", scene(aoa_deg=-37)), "--out", "r")
    angles, share = figures("r")["likelihood"].axes[0].lines[0].get_data()
    assert angles[share.argmax()] == pytest.approx(-37, abs=1) and share.max() > 95


@pytest.mark.long
@pytest.mark.parametrize("bench", [PAPER, scene(present=False)])
def test_reports_of_beamspace_and_of_nothing(testbed, here, bench):
    testbed("run", save("e.yaml", "scheme: ia"), "--bench", save("b.yaml", bench), "--out", "r")
    assert testbed("report", "r", "--out", "r.html").status == 0
    assert ("No source was heard" in (here / "r.html").read_text(encoding="utf-8")) == (bench is not PAPER)
    assert figures("r")["likelihood"].axes[0].get_xlabel() == "Arrival angle (degrees)"


def test_bad_requests(testbed):
    testbed("run", "--out", "r")
    assert testbed("report", "r", "--out", "r.html", "--fix", 2).refused("no fix 2")
    assert testbed("report", "r", "--out", "r/fixes.jsonl").refused(".html")
    assert testbed("report", ".", "--out", "r.html").refused("not a recording")


def summary_of(page):
    table = page.read_text(encoding="utf-8").partition('class="summary"')[2].partition("</table>")[0]
    rows = [re.findall(r"<t[hd]>(.*?)</t[hd]>", row) for row in re.findall(r"<tr>(.*?)</tr>", table)]
    return {row[0]: row[1:] for row in rows}


def test_a_report_opens_with_a_summary_and_compares_recordings(testbed, here):
    uneven = save("b.yaml", {"receiver": {"driver": "sim", "board": "uneven"}})
    angles = [fix["users"][0]["aoa_deg"] for fix in testbed("run", "--repeat", 5, "--out", "a", "--json").lines]
    testbed("run", save("e.yaml", {"scheme": "ia"}), "--bench", uneven, "--repeat", 2, "--out", "$b <i>")
    survey(angles_deg=[-20, 20], out="s", repeat=2)
    assert testbed("report", "a", "$b <i>", "s", "--out", "r.html", "--csv", "r.csv").status == 0
    summary = summary_of(here / "r.html")
    assert summary[""] == ["a", "$b &lt;i&gt;", "s"] and summary["Scheme"] == ["adaptive", "ia", "adaptive"]
    assert float(summary["Mean arrival (°)"][0]) == pytest.approx(np.mean(angles), abs=0.006)
    assert float(summary["Spread of arrival (°)"][0]) == pytest.approx(np.std(angles, ddof=1), abs=0.006)
    assert (
        summary["Flags"][0] == "none"
        and "uncalibrated (2)" in summary["Flags"][1]
        and not summary["Mean arrival (°)"][2]
    )
    rows = list(csv.DictReader((here / "r.csv").read_text().splitlines()))
    assert [row["recording"] for row in rows] == ["a"] * 5 + ["$b <i>"] * 2 + ["s"] * 4
    assert list(figures(["a", "s"])) == ["comparison"]


def test_a_sweep_is_plotted_against_angle(testbed):
    testbed("run", save("e.yaml", {"scheme": "sweep"}), "--bench", save("b.yaml", scene(aoa_deg=-25)), "--out", "a")
    angles, levels = figures("a")["sweep"].axes[0].lines[0].get_data()
    assert len(angles) == 162 and angles[levels.argmax()] == pytest.approx(-25, abs=2.5)
    assert levels.max() == pytest.approx(20 + 9, abs=1.5)
