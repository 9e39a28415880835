"""The room against geometry and textbook values."""

import numpy as np
import pytest

from phaser_drivers.array import PHASER_ARRAY, SINGLE_ANTENNA
from phaser_sim.room import Rooms, fresnel, pattern
from phaser_sim.settings import RoomSettings
from phaser_sim.world import Trials
from phaser_testbed import calibrate
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.run.radios import simulated_world
from support import measure, save, steering

HZ = 10.4e9
WAVELENGTH_M = 299_792_458 / HZ
ARRAY = PHASER_ARRAY.at(HZ)
BARE = {"objects": 0, "coupling_db": -200, "pattern_spread_db": -200}


def link_in(aoa_deg, aod_deg=0, tx=SINGLE_ANTENNA, **room):
    rooms = Rooms(RoomSettings(**BARE | room), 8, 1, np.random.default_rng(1))
    return rooms, rooms.propagation(ARRAY, tx, HZ, np.array([aoa_deg]), np.array([aod_deg]))


def fields(room, trials=400, **bench):
    world = simulated_world(bench_from({"scene": {"room": room, "sources": [bench.pop("source", {})]}} | bench))
    return Trials(world, trials, (1,)).propagations[0].field(np.ones((1, 1, 1)))[:, 0]


def misfit_db(fields):
    waves = np.array([steering(8, angle, 0.486) for angle in np.arange(-90, 90, 0.1)])
    explained = (np.abs(fields.conj() @ waves.T) ** 2).max(axis=1) / 8
    return 10 * np.log10(np.sum(np.abs(fields) ** 2, axis=1) / explained - 1 + 1e-12)


def test_reflection_at_normal_grazing_and_brewsters_angles():
    assert fresnel(np.array([1.0, 0.0]), 4, True) == pytest.approx([-1 / 3, -1])
    assert fresnel(np.cos(np.arctan([0, 2, 1e9])), 4, False) == pytest.approx([1 / 3, 0, -1], abs=1e-6)


def test_a_column_of_four_patches_has_its_first_null_30_degrees_up():
    assert pattern(np.array([1, np.cos(np.pi / 6), -1]), np.array([0, 0.5, 0]), 4) == pytest.approx([1, 0, 0.1])


def test_the_line_of_sight_is_a_spherical_wave_with_the_documented_signs():
    rooms, propagation = link_in(30, -20, tx=ARRAY)
    source = rooms.range_m[0] * np.array([0.5, np.sqrt(0.75)])
    distances = np.array([np.hypot(*(source - [0.014 * (3.5 - n), 0])) for n in range(8)])
    expected = np.exp(-2j * np.pi * (distances - rooms.range_m[0]) / WAVELENGTH_M) * rooms.range_m[0] / distances
    assert propagation.gain[0, 0] * propagation.arriving[0, 0] == pytest.approx(expected, abs=1e-6)
    assert propagation.leaving[0, 0] == pytest.approx(steering(8, -20, ARRAY.spacing_wavelengths).conj())
    far = link_in(30, range_m=50)[1].arriving[0, 0]
    assert far / far[0] == pytest.approx(steering(8, 30, ARRAY.spacing_wavelengths), abs=0.01)


def test_each_surface_has_an_echo_as_long_as_its_mirror_image_says():
    rooms, propagation = link_in(25)
    range_m, height_m = rooms.range_m[0], rooms.above_table_m[0]
    lengths = range_m / np.abs(propagation.arriving[0, :, 3:5]).mean(axis=1)
    ceiling_m = rooms.size_m[0, 2] - 0.75 - height_m
    expected = [np.hypot(range_m, 2 * gap) for gap in (height_m, 0.75 + height_m, ceiling_m)]
    source = range_m * np.array([np.sin(np.radians(25)), np.cos(np.radians(25)), 0])
    for axis in (0, 1):
        for wall_m in (rooms.corner_m[0, axis], rooms.corner_m[0, axis] + rooms.size_m[0, axis]):
            normal = rooms.axes[0, axis]
            expected.append(np.linalg.norm(source + 2 * (wall_m - source @ normal) * normal))
    assert all(np.abs(lengths - length).min() < 1e-3 for length in expected)


def test_an_objects_echo_follows_the_radar_equation():
    rooms = Rooms(RoomSettings(**BARE | {"objects": 1, "object_area_m2": 2}), 8, 4000, np.random.default_rng(2))
    rooms.range_m[:], rooms.objects_m[:] = 2, [0, 0.5, 0]  # on the line of sight, so no antenna's pattern counts
    propagation = rooms.propagation(ARRAY, SINGLE_ANTENNA, HZ, np.zeros(4000), np.zeros(4000))
    power = np.mean(np.abs(propagation.gain[:, -1] * propagation.arriving[:, -1, 3]) ** 2)
    assert power == pytest.approx(2 / (4 * np.pi) * (2 / (1.5 * 0.5)) ** 2, rel=0.05)


@pytest.mark.parametrize(("room", "level_db"), [("ordinary", -20), ("cluttered", -15)])
def test_the_presets_misfit(room, level_db):
    assert np.median(misfit_db(fields(room))) == pytest.approx(level_db, abs=1.5)


def test_a_calibrated_board_was_calibrated_in_the_room():
    ahead = {"source": {"aoa_deg": 0}}
    assert misfit_db(fields("cluttered", 20, **ahead)).max() < -60
    assert np.median(misfit_db(fields("cluttered", 20, receiver={"driver": "sim", "board": "uneven"}, **ahead))) > -30


@pytest.mark.parametrize("board", ["ideal", "calibrated"])
def test_the_estimator_is_not_told_the_size_of_the_errors(board):
    bench = bench_from({"receiver": {"driver": "sim", "board": board}, "scene": {"room": "cluttered"}})
    assert simulated_world(bench).receiver.model_error == 0


def test_the_emulator_stands_in_a_room_and_is_calibrated_there(emulate, here):
    scene = {"room": "cluttered", "snr_db": 35, "sources": [{"aoa_deg": 0}]}
    emulator = emulate(receiver={"board": "uneven"}, scene=scene, transmitters=[{"driver": "external"}])
    bench = emulator.bench()
    calibrate(bench, "c.yaml", angles_deg=[0])
    bench["receiver"]["calibration"] = "c.yaml"
    (there,) = measure(None, bench)
    emulator.place(35)
    (elsewhere,) = measure(None, bench)
    assert there.echo_db < -23 < elsewhere.echo_db and not there.flags + elsewhere.flags
    assert abs(there.aoa_deg) < 0.3 and abs(elsewhere.aoa_deg - 35) < 3 * elsewhere.aoa_std_deg


def test_a_source_in_the_near_field_brings_a_warning(testbed):
    room = {"scene": {"room": "ordinary"}}
    assert "far field" not in testbed("plan", "--bench", save("b.yaml", room)).err
    large = {"receiver": {"driver": "sim", "elements": 64}}
    # 63 x 14 mm at 28.8 mm: 2 x 0.882^2 / 0.0288 = 54 m.
    warned = testbed("plan", save("e.yaml", "scheme: ideal"), "--bench", save("b.yaml", room | large))
    assert "far field starts at 54 m" in warned.err


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        ({"room": "clutered"}, "'cluttered'"),
        ({"room": {"range_m": 0.1}}, "range_m"),
        ({"room": {"wall": "brick"}}, "'walls'"),
        ({"room": "ordinary", "channel": "paper"}, "remove one"),
    ],
)
def test_a_bad_room(testbed, scene, words):
    assert testbed("run", "--bench", save("b.yaml", {"scene": scene})).refused("b.yaml", words)
