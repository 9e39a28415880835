"""MATLAB's files, snapshots and SigMF, as other programs save them."""

import json
import tarfile

import h5py
import matio
import numpy as np
import pytest
import sigmf
from scipy.io import savemat

from phaser_testbed import estimate
from support import INPUTS

RNG = np.random.default_rng(5)
W, F = np.exp(2j * np.pi * RNG.random((12, 8))), np.exp(2j * np.pi * RNG.random((4, 3)))


def wave(angle_deg, elements=8):
    return np.exp(-1j * np.pi * np.sin(np.radians(angle_deg)) * np.arange(elements))[:, None]


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def angles(result):
    assert result.status == 0, result.err
    return [line["users"][0]["aoa_deg"] for line in result.lines]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("string.mat", [25]),
        ("v73.mat", [25]),
        ("struct.mat", [20]),
        ("trials-last.mat", [20, 20]),
        ("snapshots.npy", [25]),
    ],
)
def test_peoples_files(testbed, name, expected):
    found = angles(testbed("estimate", INPUTS / "measurements" / name, "--json"))
    assert found == pytest.approx(expected, abs=0.3)


def test_octaves_text_is_named_with_its_save_command(testbed):
    assert testbed("estimate", INPUTS / "measurements/octave-text.mat").refused("save -v7 new.mat")


CLUTTER = {
    "f": np.array([[1e9, 2e9]]),
    "x": np.ones((3, 3)),
    "rx_elements": np.array([[8.0]]),
    "noise": gaussian(RNG, 12, 3),
    "notes": np.array([[np.ones((1, 2)), np.ones((2, 1))]], object),
    "options": np.array([[(np.ones((1, 1)),)]], [("verbose", object)]),
}
R = W @ wave(20) @ wave(-35, 4).conj().T @ F
FULL = np.array([["full"]], np.dtypes.StringDType())
MIX = np.array([[1, 1], [1, -1j]])


@pytest.mark.parametrize("version", ["v7", "v7.3"])
@pytest.mark.parametrize(
    "variables",
    [
        {"W": W, "F": F, "R": R, "coherence": FULL} | CLUTTER,
        {"W_R": W, "F_R": F, "R": R},
        {"W_R": W, "W_B": MIX, "F_R": F, "F_B": 1j * np.eye(3), "R": np.kron(np.eye(6), MIX) @ R},
        {"W_RF": W, "W_BB": np.stack([MIX] * 6), "F_RF": F, "F_BB": np.ones((1, 3)), "R": np.kron(np.eye(6), MIX) @ R},
        {"W_R": W, "F_R": F, "F_B": np.ones((3, 1)), "R": R.sum(axis=1, keepdims=True), "f_rf": np.full((1, 1), 10e9)},
        {"W": np.dstack([W, W[::-1]]), "F": F, "R": np.dstack([R, R[::-1]])},
        {"W": W, "R": W @ wave(20) * [1, 1j, 2]},
        {
            "count": np.ones((1, 1)),
            "run": np.array([[(W, F, R, FULL)]], [(name, object) for name in (*"WFR", "coherence")]),
        },
    ],
    ids=["workspace", "analog", "factors", "other names", "one precoder", "pages", "columns", "struct"],
)
def test_matlabs_layouts(testbed, variables, version):
    matio.save_to_mat("m.mat", variables, version=version)
    found = angles(testbed("estimate", "m.mat", "--json"))
    assert found and found == pytest.approx([20] * len(found), abs=0.01)


def test_sizes_are_checked_before_unpacking_and_only_for_what_is_read(testbed, monkeypatch):
    big = np.zeros((600, 600))
    monkeypatch.setattr("phaser_testbed.formats.foreign.arrays.MAX_VALUES", 10**5)
    monkeypatch.setattr("phaser_testbed.formats.foreign.arrays._MAX_NESTED_BYTES", 2**20)
    savemat("m.mat", {"W": W, "F": F, "R": R, "picture": big}, do_compression=True)
    assert angles(testbed("estimate", "m.mat", "--json")) == pytest.approx([20], abs=0.01)
    savemat("m.mat", {"W": W, "R": big}, do_compression=True)
    assert testbed("estimate", "m.mat").refused("the limit is 100000")
    for version in ("v7", "v7.3"):
        matio.save_to_mat("m.mat", {"s": np.array([[(W, big)]], [("W", object), ("R", object)])}, version=version)
        assert testbed("estimate", "m.mat").refused("'-struct'")


def test_a_link_to_another_file_is_not_followed(testbed):
    matio.save_to_mat("other.mat", {"R": R})
    matio.save_to_mat("m.mat", {"W": W, "F": F})
    with h5py.File("m.mat", "r+") as file:
        file["R"] = h5py.ExternalLink("other.mat", "R")
    assert testbed("estimate", "m.mat").refused("points elsewhere")


def fix_of(x, **more):
    np.savez("x.npz", X=x, **more)
    (fix,) = estimate("x.npz")
    return fix.users[0]


@pytest.mark.parametrize(("snapshots", "snr"), [(4, 30), (200, 0.3)])
def test_pooled_snapshots_reach_the_bound_with_a_bar_that_holds(here, snapshots, snr):
    rng = np.random.default_rng(0)
    signals = np.sqrt(snr) * np.exp(2j * np.pi * rng.random((100, 1, snapshots)))
    fixes = [fix_of(wave(25) @ signal + gaussian(rng, 8, snapshots)) for signal in signals]
    errors = np.array([fix.aoa_deg - 25 for fix in fixes])
    # Stoica and Nehorai's bound for one source of unknown waveform.
    variance = 6 * (1 + 1 / (8 * snr)) / (snapshots * snr * 8 * 63)
    bound_deg = np.degrees(np.sqrt(variance) / (np.pi * np.cos(np.radians(25))))
    assert np.sqrt(np.mean(errors**2)) < 1.25 * bound_deg
    assert np.mean(np.abs(errors) < [2 * fix.aoa_std_deg for fix in fixes]) >= 0.9


def test_noise_gives_no_angle_and_a_second_source_is_named(here, caplog):
    rng = np.random.default_rng(1)
    assert all(fix_of(gaussian(rng, 8, 50)).aoa_deg is None for _ in range(30))
    x = np.hstack([3 * wave(25), wave(-40)]) @ gaussian(rng, 2, 500) + 0.1 * gaussian(rng, 8, 500)
    assert fix_of(x).aoa_deg == pytest.approx(25, abs=0.3) and "2 independent signals" in caplog.text
    assert fix_of(x, rx_spacing_wavelengths=-0.5).aoa_deg == pytest.approx(-25, abs=0.3)


@pytest.mark.parametrize(
    ("datatype", "dtype", "middle"), [("cf32_le", "<f4", 0), ("ci16_be", ">i2", 0), ("cu8", "u1", 127.5)]
)
def test_another_programs_sigmf(testbed, here, datatype, dtype, middle):
    rng = np.random.default_rng(2)
    x = 20 * wave(-12, 4) @ gaussian(rng, 1, 3000) + gaussian(rng, 4, 3000)
    np.rint(x.T.copy().view(float) + middle).astype(dtype).tofile("air.sigmf-data")
    about = {"core:datatype": datatype, "core:version": "1.0.0", "core:num_channels": 4}
    (here / "air.sigmf-meta").write_text(json.dumps({"global": about, "captures": []}))
    result = testbed("estimate", "air.sigmf-meta", "--json")
    assert angles(result) == pytest.approx([-12], abs=0.1) and "0.5 wavelengths" in result.err
    assert testbed("report", "air.sigmf-meta", "--out", "r.html").refused("another program")
    for change, words in (({"core:num_channels": 1}, "core:num_channels"), ({"core:datatype": "rf32_le"}, "complex")):
        (here / "air.sigmf-meta").write_text(json.dumps({"global": about | change}))
        assert testbed("estimate", "air.sigmf-data").refused(words)


@pytest.mark.long
def test_archives_of_our_recordings(testbed, here):
    measured = testbed("run", "--out", "r", "--repeat", 2, "--json").lines
    with tarfile.open("folder.sigmf", "w") as archive:
        archive.add("r")
    sigmf.fromfile("r/capture.sigmf-meta").archive("theirs.sigmf")
    for name in ("folder.sigmf", "theirs.sigmf"):
        assert testbed("estimate", name, "--json").lines == measured
    assert testbed("report", "theirs.sigmf", "--out", "r.html").status == 0
    (here / "cut.sigmf").write_bytes((here / "folder.sigmf").read_bytes()[:9000])
    assert testbed("estimate", "cut.sigmf").refused("truncated")
