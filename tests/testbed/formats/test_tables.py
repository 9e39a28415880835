"""Weights and responses in the forms that people have: read rightly, or refused with what settles it."""

import csv
import itertools
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from phaser_drivers.codebook import ADAR1000
from phaser_testbed import InputError
from phaser_testbed.formats.foreign.pilots import read_weights
from phaser_testbed.formats.response_file import read_response
from support import INPUTS, save

RAMPS = [*range(0, 128, 16), 0, 96, 64, 32, 0, 96, 64, 32]
FIRST_BEAM = [0, 40, 80, 120, 32, 72, 112, 24]
ANGLES = np.arange(-60, 61, 10)
WAVES = np.exp(-1j * np.pi * 0.972 * np.outer(np.sin(np.radians(ANGLES)), np.arange(8)))


def export(testbed, weights, *more):
    result = testbed("export", "--weights", weights, "--format", "csv", "--out", "out.csv", *more)
    rows = list(csv.DictReader(Path("out.csv").read_text().splitlines())) if result.status == 0 else []
    return result, [int(row["phase_code"]) for row in rows], {row["gain_code"] for row in rows}


def run_with(testbed, response):
    bench = {"receiver": {"driver": "sim", "response": str(response)}, "scene": {"sources": [{"aoa_deg": 20}]}}
    return testbed("run", "--bench", save("b.yaml", bench), "--json")


@pytest.mark.parametrize(
    ("name", "more", "beams", "codes", "said"),
    [
        ("degrees", (), 2, RAMPS, "2 beams, 8 elements, phase in degrees"),
        ("degrees-savetxt", (), 4, FIRST_BEAM, "phase in degrees"),
        ("bare-codes", ("--values", "codes"), 2, RAMPS, "phase codes"),
        ("long-with-blanks", (), 2, [0, 16, 32, 48, 64, 81, 97, 113, *RAMPS[:8]], "1 steered"),
        ("savetxt", (), 4, FIRST_BEAM, "real and imaginary"),
        ("pandas", (), 4, FIRST_BEAM, "complex numbers"),
    ],
)
def test_peoples_weights(testbed, name, more, beams, codes, said):
    result, found, gains = export(testbed, INPUTS / f"weights/{name}.csv", *more)
    assert (len(found), found[: len(codes)], gains) == (8 * beams, codes, {"127"})
    assert result.err.count(said) == 1


@pytest.mark.parametrize(
    ("name", "words"), [("bare-codes", "--values"), ("error-cell", "line 3"), ("bad-first-row", "line 1")]
)
def test_peoples_doubtful_weights(testbed, name, words):
    assert export(testbed, INPUTS / f"weights/{name}.csv")[0].refused(name, words)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("db-degrees", ""),
        ("phi-first", ""),
        ("full-turn", ""),
        ("two-cuts", "# cut_deg: 0"),
        ("bare-phases", "# values: degrees"),
        ("radians", "# angles: radians"),
    ],
)
def test_peoples_responses(testbed, name, note):
    file = INPUTS / f"response/{name}.csv"
    if note:
        assert run_with(testbed, file).refused(name, "line 2", note)
        file = save("settled.csv", f"{note}\n{file.read_text()}")
    result = run_with(testbed, file)
    assert result.user["aoa_deg"] == pytest.approx(20, abs=0.7) and not result.user["flags"]
    assert "unlike" not in result.err


def db(z):
    return 20 * np.log10(abs(z))


def deg(z):
    return np.angle(z, deg=True)


PARTS = [
    {"re{}": np.real, "im{}": np.imag},
    {"Imag {}": np.imag, "Real {}": np.real},
    {"I{}": np.real, "Q{}": np.imag},
    {"re(rETheta){} [V]": np.real, "im(rETheta){} [V]": np.imag},
    {"w{}": lambda z: f"{z.real:.17g}{z.imag:+.17g}i"},
    {"dB(E{})": db, "ang_deg(E{})": deg},
    {"mag(S{})": abs, "cang_rad(S{}) [rad]": np.angle},
    {"ch{}_dB": db, "ch{} Phase (°)": lambda z: deg(z) % 360},
    {"Attenuation{}": lambda z: -db(z), "PhaseDeg{}": deg},
    {"power{}_lin": lambda z: abs(z) ** 2, "phase{}_rad": np.angle},
]


def write_table(path, label, keys, values, parts, layout, delimiter):
    def cells(z):
        return [part(z) for part in parts.values()]

    elements = range(values.shape[1])
    if layout == "wide":
        head = [label, *(name.format(n + 1) for n in elements for name in parts)]
        rows = [[key, *(cell for z in row for cell in cells(z))] for key, row in zip(keys, values, strict=True)]
    else:
        head = [label, "Element", *(name.format("") for name in parts)]
        places = sorted(itertools.product(range(len(keys)), elements), key=lambda at: at[layout == "by element"])
        rows = [[keys[row], n, *cells(values[row, n])] for row, n in places]
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in (["My table"], head, *rows):
            book.active.append(row)
        book.save(path)
    else:
        lines = [delimiter.join(map(str, row)) for row in (head, *rows)]
        text = "\n".join(lines).replace(".", ",") if delimiter == ";" else "\n".join(lines)
        path.write_text(f"# {text}" if path.suffix == ".txt" else text, encoding="utf-8")


@pytest.mark.long
@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(2, 5), st.integers(2, 12)),
    parts=st.sampled_from(PARTS),
    layout=st.sampled_from(["wide", "by row", "by element"]),
    delimiter=st.sampled_from(",;\t"),
    suffix=st.sampled_from([".csv", ".txt", ".xlsx"]),
)
def test_any_form_reads_back_as_the_same_numbers(seed, shape, parts, layout, delimiter, suffix):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.1, 1, shape) * np.exp(2j * np.pi * rng.random(shape))
    angles = [-30.5 + 11 * n for n in range(shape[0])]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"t{suffix}")
        write_table(path, "Theta [deg]", angles, values, parts, layout, delimiter)
        response = read_response(path, shape[1])
        assert list(response.angles_deg) == angles and np.allclose(response.values, values)
        write_table(path, "beam", range(shape[0]), values, parts, layout, delimiter)
        assert np.allclose(read_weights(path, shape[1]), values / abs(values).max(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("text", "weights"),
    [
        ("0.2,1,1,0.2", [0.2, 1, 1, 0.2]),
        ("1,-1,1,-1", [1, -1, 1, -1]),
        ("1\t4\t4\t1", [0.25, 1, 1, 0.25]),
        ("# a comment of four\n1 4 4 1", [0.25, 1, 1, 0.25]),
        ("a,b,c,d\n1,1j,1,1", [1, 1j, 1, 1]),
        ("channel,GHz,w4,w3,w2,w1\nRX,10.41,1,1,1j,1", [1, 1j, 1, 1]),
        ("0,1,1j,1,1", [1, 1j, 1, 1]),
        (",0,1,2,3\n0,1,1j,1,1", [1, 1j, 1, 1]),
        ("phase1,phase2,phase3,phase4\n0,90,180,270", [1, 1j, -1, -1j]),
        ("phase1,phase2,phase3,phase4\ndeg,deg,deg,deg\n0,90,0,90", [1, 1j, 1, 1j]),
        ("# values: db\n0,-20,0,0", [1, 0.1, 1, 1]),
        (
            "ch,gain_code,phase_code\n4,127,0\n3,127,0\n2,60,32\n1,127,0",
            [1, 1j * 10 ** (ADAR1000.gain_db[60] / 20), 1, 1],
        ),
    ],
)
def test_small_weights(here, text, weights):
    assert np.allclose(read_weights(save("w.csv", text), 4), [weights])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,90,180,270", "bare numbers"),
        ("10,20,30,40", "bare numbers"),
        ("0,0,180,180", "bare numbers"),
        ("-6,0,0,-6", "bare numbers"),
        ("0,1,2,3\n1,1,1,1", "header or a row of data"),
        ("w1,w2,w3,w4\nn/a,n/a,n/a,n/a\n1,1,1,1", "line 2: column 1"),
        ("x,1,1,1\n1,1,1,1", "line 1: column 1"),
        ("phase1,phase2,phase3,phase4\n0,1.5,3,4.5", "phase1_degrees"),
        ("phase1,phase2,phase3,phase4\n0,32,64,96", "no unit"),
        ("gain1,gain2,gain3,gain4\n8,127,127,8", "no unit"),
        ("# values: codes\n0,200,0,0", "0 to 127"),
        ("element,re,im\n1,1,0\n2,1,0\n3,1,0\n4,1,0\n1,1,0", "line 6: .* lack element 2"),
        ("element,mag,angle\n1,1,0\n2,1,10\n3,1,20\n4,1,30", "phase_deg"),
        ("GHz,w1,w2,w3,w4\n10,1,1,1,1\n10.5,1,1,1,1", "# frequency: 10"),
    ],
)
def test_doubtful_weights_are_named(here, text, words):
    with pytest.raises(InputError, match=words):
        read_weights(save("w.csv", text), 4)


@pytest.mark.long
def test_arrays_of_phases_are_not_taken_for_amplitudes(testbed):
    np.save("w.npy", np.reshape(RAMPS, (2, 8)) * 360 / 128)
    assert export(testbed, "w.npy")[0].refused("--values")
    assert export(testbed, "w.npy", "--values", "degrees")[1] == RAMPS
    np.save("r.npy", np.column_stack([ANGLES, WAVES]))
    assert run_with(testbed, "r.npy").user["aoa_deg"] == pytest.approx(20, abs=0.7)


def test_a_solvers_polar_export_with_two_polarisations(here):
    lines = [
        "Port  Theta [deg.]  Phi   [deg.]  Abs(Dir.)[dBi   ]  Abs(Theta)[dBi   ]  "
        "Phase(Theta)[deg.]  Abs(Phi  )[dBi   ]  Phase(Phi  )[deg.]",
        "-" * 99,
    ]
    for port, (angle, row) in itertools.product(range(8), list(zip(ANGLES, WAVES, strict=True))):
        lines.append(f"  {port + 1}  {abs(angle)}  {180 * (angle < 0)}  6  0  {deg(row[port])}  -40  7")
        lines.append(f"  {port + 1}  {abs(angle)}  {90 + 180 * (angle < 0)}  6  0  0  -40  7")
    with pytest.raises(InputError, match="cut_deg"):
        read_response(save("cst.txt", "\n".join(lines)), 8)
    with pytest.raises(InputError, match="# field: theta"):
        read_response(save("cst.txt", "\n".join(["# cut_deg: 0", *lines])), 8)
    response = read_response(save("cst.txt", "\n".join(["# cut_deg: 0", "# field: theta", *lines])), 8)
    assert response.angles_deg == tuple(ANGLES) and np.allclose(response.values, WAVES)


def test_angles_from_the_arrays_axis_need_their_broadside(here):
    write_table(here / "t.csv", "az", ANGLES + 90, WAVES, PARTS[0], "wide", ",")
    with pytest.raises(InputError, match="broadside_deg: 90"):
        read_response(here / "t.csv", 8)
    settled = save("u.csv", f"# broadside_deg: 90\n{(here / 't.csv').read_text()}")
    assert read_response(settled, 8).angles_deg == tuple(ANGLES)


@pytest.mark.long
def test_a_response_that_this_array_cannot_have_is_questioned(testbed, here):
    write_table(here / "t.csv", "angle_deg", np.radians(ANGLES), WAVES, PARTS[0], "wide", ",")
    assert run_with(testbed, "t.csv").refused("angle_rad")
    write_table(here / "t.csv", "angle_deg", ANGLES, WAVES[:, [0, 4, 1, 5, 2, 6, 3, 7]], PARTS[0], "wide", ",")
    result = run_with(testbed, "t.csv")
    assert "unlike a linear array" in result.err or result.refused("other way")


def test_a_long_file_is_refused_before_it_is_parsed(testbed):
    assert export(testbed, save("w.csv", "not even numbers\n" * 800_000))[0].refused("131072 lines")


def test_whole_beams_named_w_r_export_as_in_the_first_release(testbed):
    np.savez("w.npz", W_R=np.exp(2j * np.pi * np.reshape(RAMPS, (2, 8)) / 128))
    assert export(testbed, "w.npz")[1] == RAMPS
