"""Held beams and patterns, against array factors that are worked out here."""

import numpy as np
import pytest

import instrument
from phaser_testbed import figures, pattern, steer
from support import PAPER, bench_of, free_port, save, steering

SPACING = 0.014 * 10.4075e9 / 299_792_458
ONE_ELEMENT_DB = -62 - 10 * np.log10(1024)  # the simulator's noise at 0 dB of gain, over a capture


def ideal(aoa_deg=20, **receiver):
    return {
        "receiver": {"driver": "sim", "board": "ideal", **receiver},
        "scene": {"snr_db": 60, "sources": [{"aoa_deg": aoa_deg}]},
    }


def gain_db(beam_deg, source_deg, taper=(1,) * 8):
    return 10 * np.log10(
        np.abs(np.vdot(taper * steering(8, beam_deg, SPACING), steering(8, source_deg, SPACING))) ** 2
        / np.sum(np.square(taper))
    )


@pytest.mark.long
@pytest.mark.parametrize("angle_deg", [20, 26, -2])
@pytest.mark.parametrize("receiver", [{}, {"gain_db": 5}, {"rf_chains": 1}, {"connection": "full"}])
def test_the_level_is_the_array_factors_whatever_the_gain_and_the_chains(testbed, angle_deg, receiver):
    (beam,) = testbed("steer", "--bench", save("b.yaml", ideal(**receiver)), "--angle-deg", angle_deg, "--json").lines
    assert beam["gain_db"] == pytest.approx(gain_db(angle_deg, 20), abs=0.3)
    assert beam["level_db"] == pytest.approx(ONE_ELEMENT_DB + 60 + gain_db(angle_deg, 20), abs=0.3)
    if angle_deg == -2:  # a louder tone's skirts raise the floor
        assert beam["noise_db"] == pytest.approx(ONE_ELEMENT_DB, abs=1)


def test_a_taper_and_nulls():
    taper = [1, 2, 3, 4, 4, 3, 2, 1]
    assert steer(ideal(), angle_deg=20, taper=taper).gain_db == pytest.approx(gain_db(20, 20, taper), abs=0.1)
    assert steer(ideal(), angle_deg=-2, nulls_deg=[20, -40]).gain_db < gain_db(-2, 20) - 20
    assert steer(ideal(-2), angle_deg=-2, nulls_deg=[20, -40]).gain_db > 8.5
    thinned = steer(ideal(), angle_deg=-2, nulls_deg=[20], taper=[1, 1, 1, 0, 0, 1, 1, 1])
    assert thinned.gain_db < -25 and not thinned.weights[3:5].any() and figures(thinned)["beam"]


@pytest.mark.long
@pytest.mark.parametrize(("seed", "scene"), [(0, {"snr_db": 30}), (1, {"snr_db": 55, "room": "ordinary"})])
def test_aiming_and_nulling_on_the_calibrated_emulator(libiio, here, seed, scene):
    loss_db, rejection_db = instrument.steered(here, seed, **scene)
    assert loss_db <= 0.5 and rejection_db >= 25


def test_the_ratio_to_a_louder_source_in_another_turn_is_measured(testbed, here):
    keys = ideal(10)
    keys["scene"] |= {"snr_db": 50, "neighbours": [{"frequency_hz": 10.45e9, "aoa_deg": -12, "gain_db": 6}]}
    (plain,) = testbed("steer", "--bench", save("b.yaml", keys), "--no-null-others", "--json").lines
    assert plain["sir_db"] == pytest.approx(gain_db(10, 10) - gain_db(10, -12) - 6, abs=0.5)
    (beam,) = testbed("steer", "--bench", "b.yaml", "--json", "--plot", "beam.png").lines
    (other,) = beam["others"]
    assert beam["angle_deg"] == pytest.approx(10, abs=0.1) and other["aoa_deg"] == pytest.approx(-12, abs=0.1)
    assert beam["sir_db"] > 25 and other["rejection_db"] == pytest.approx(beam["sir_db"] + 6, abs=0.3)


def test_a_source_in_line_with_the_wanted_one_is_not_nulled(testbed):
    keys = ideal(10)
    keys["scene"]["neighbours"] = [{"frequency_hz": 10.411e9, "aoa_deg": 11}]
    result = testbed("steer", "--bench", save("b.yaml", keys), "--json")
    assert result.lines[0]["gain_db"] > 8.8 and "not nulled" in result.err


def test_the_beam_stays_on_the_array(emulate, here):
    board = emulate()
    steer(bench_of(board), angle_deg=30)
    steps = np.diff(board.state()["phase"].astype(int)) % 128
    assert board.state()["enabled"].all() and steps == pytest.approx([128 * SPACING / 2] * 7, abs=1)


def test_holding_reads_until_it_is_stopped(start):
    process = start("steer", "--angle-deg", 20, "--hold", "--json")
    assert all("level_db" in process.stdout.readline() for _ in range(2))
    process.terminate()
    assert process.wait() == 0


@pytest.mark.parametrize("receiver", [{}, {"rf_chains": 1}])
def test_a_uniform_pattern(testbed, here, receiver):
    result = testbed(
        "pattern", "--bench", save("b.yaml", ideal(0, **receiver)), "--angles", "-60:60:1", "--json", "--plot", "p.pdf"
    )
    rows = {row["angle_deg"]: row for row in result.lines}
    for angle_deg in (-40, -21, -5, 0, 9, 21):
        expected = ONE_ELEMENT_DB + 60 + gain_db(angle_deg, 0)
        assert [rows[angle_deg]["level_db"], rows[angle_deg]["predicted_db"]] == pytest.approx([expected] * 2, abs=0.5)
    halves = np.repeat([1, -1], 4)
    assert rows[11]["difference_db"] - rows[0]["level_db"] == pytest.approx(
        gain_db(11, 0, halves) - gain_db(0, 0), abs=0.3
    )
    assert rows[0]["difference_db"] < rows[0]["level_db"] - 35
    # Eight elements: 0.886 / (N d) radians wide, with first side lobes at -12.8 dB.
    assert rows[0]["beam_width_deg"] == pytest.approx(np.degrees(0.886 / 8 / SPACING), abs=0.3)
    assert rows[0]["side_lobe_db"] == pytest.approx(-12.8, abs=0.4) and "13.2° wide" in result.err


def test_a_taper_trades_width_for_side_lobes_and_few_angles_show_neither():
    plain, tapered = (pattern(ideal(), taper=taper).measured for taper in (None, "hann"))
    assert tapered.beam_width_deg > 1.3 * plain.beam_width_deg and tapered.side_lobe_db < -27
    assert tapered.peak_deg == pytest.approx(20, abs=0.3)
    assert vars(pattern(ideal(), angles_deg=[18, 20]).measured) == dict.fromkeys(vars(plain))


@pytest.mark.long
def test_other_benches(testbed, start):
    address = start("node", "--bind", f"tcp://127.0.0.1:{free_port()}").stdout.readline().split()[2]
    remote = {"receiver": {"driver": "remote", "address": address}}
    assert steer(remote).gain_db > 8.5 and pattern(remote).measured.peak_deg == pytest.approx(20, abs=1)
    assert len(testbed("scan", "--bench", save("b.yaml", remote), "--json").lines) == 1
    large = PAPER | {"transmitters": [{"driver": "sim"}] * 2, "scene": {"channel": "direct", "snr_db": 30}}
    assert steer(large, user=1).gain_db == pytest.approx(10 * np.log10(64), abs=0.7)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["steer", "--angle-deg", 95], "not at 95"),
        (["steer", "--angle-deg", "nan"], "not at nan"),
        (["steer", "--angle-deg", 10, "--null-deg", 10], "on the beam itself"),
        (["steer", "--null-deg", "-60:60:10"], "at most 7 nulls"),
        (["steer", "--taper", "han"], "Did you mean 'hann'"),
        (["steer", "--user", 2], "no user 2"),
        (["pattern", "--taper", "1,2"], "needs 8"),
        (["pattern", "--angles", "0,100"], "-90 to 90"),
    ],
)
def test_refusals(testbed, arguments, words):
    assert testbed(*arguments).refused(words)


@pytest.mark.parametrize("arguments", [["steer"], ["steer", "--angle-deg", 0], ["pattern"]])
def test_with_no_source(testbed, arguments):
    keys = save("b.yaml", {"scene": {"sources": [{"present": False}]}})
    assert testbed(*arguments, "--bench", keys).refused("heard", status=4)


def test_a_sweep_that_leaves_out_the_source_has_no_main_lobe(caplog):
    found = pattern(ideal(45), angles_deg=range(-30, 31))
    assert set(vars(found.measured).values()) == set(vars(found.predicted).values()) == {None}
    assert "45.0 degrees, outside the angles swept" in caplog.text


def test_a_source_too_near_in_frequency_to_be_nulled_is_named(caplog):
    bench = {
        "transmitters": [{"driver": "external", "frequency_hz": 10.41e9, "bandwidth_hz": 4e6}],
        "scene": {"snr_db": 40, "neighbours": [{"frequency_hz": 10.4135e9, "aoa_deg": -22, "gain_db": -3}]},
    }
    assert steer(bench).others == () and caplog.text.count("It is not nulled") == 1 and "at 10.413" in caplog.text
