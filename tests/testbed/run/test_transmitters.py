import numpy as np
import pytest

from phaser_testbed import InputError, Session
from support import bench_of, measure, save

pytestmark = pytest.mark.usefixtures("here")
KINDS = {"phaser-out": {"driver": "phaser-out"}, "adar1000": {"driver": "sim"}}
PLACE = {"aoa_deg": -25, "aod_deg": 30}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("emulated", [False, True])
def test_both_angles(request, kind, emulated):
    bench = {"transmitters": [KINDS[kind] | ({"board": "ideal"} if kind == "adar1000" else {})]}
    if emulated:
        bench = bench_of(request.getfixturevalue("emulate")(source=PLACE, **bench))
    else:
        bench["scene"] = {"sources": [PLACE]}
    (user,) = measure(bench=bench)
    assert user.aoa_deg == pytest.approx(-25, abs=0.7) and user.aod_deg == pytest.approx(30, abs=3)
    assert user.flags == ("uncalibrated",) * emulated  # the transmitter is


def test_coherence_is_verified_and_its_loss_is_reported(emulate, testbed):
    emulator = emulate("incoherent-loopback", transmitters=[KINDS["phaser-out"]], source=PLACE)
    result = testbed("run", "--bench", save("b.yaml", bench_of(emulator)), "--json")
    assert "departure angle was lost" in result.err
    assert (result.user["aod_deg"], result.user["flags"]) == (None, ["departure_lost"])
    assert result.user["aoa_deg"] == pytest.approx(-25, abs=1)


def test_coherence_lost_in_mid_run(emulate):
    emulator = emulate(transmitters=[KINDS["phaser-out"]], source=PLACE)
    with Session(bench=bench_of(emulator)) as session:
        assert session.measure().users[0].aod_deg is not None
        emulator.faults = ["incoherent-loopback"]
        last = [session.measure().users[0] for _ in range(4)][-1]
    assert "departure_lost" in last.flags and last.aoa_deg == pytest.approx(-25, abs=1)


def test_nothing_transmits_unless_the_bench_names_it(emulate):
    emulator, on_air = emulate("left-in-a-mess"), []
    assert emulator.transmitting()
    emulator.on_capture = lambda: on_air.append(emulator.transmitting())
    measure(bench=bench_of(emulator))
    assert on_air and not any(on_air)


@pytest.mark.parametrize("kind", KINDS)
def test_power_is_capped_and_an_exception_mutes(emulate, kind):
    emulator, gains = emulate(transmitters=[KINDS[kind]], snr_db=35), []
    pluto, bench = (emulator.boards[0] if emulator.boards else emulator).pluto, bench_of(emulator)
    bench["transmitters"][0]["max_gain_db"] = -30.1
    scope = f"OUTPUT voltage{int(kind == 'phaser-out')}"
    emulator.on_capture = lambda: gains.append(pluto.phy.number(scope, "hardwaregain"))
    with pytest.raises(ZeroDivisionError), Session(bench=bench) as session:
        assert emulator.transmitting()
        session.measure().captures / 0
    assert max(gains) == -30.25 and not emulator.transmitting()


def test_a_forgotten_session_mutes(emulate):
    emulator = emulate(transmitters=[KINDS["phaser-out"]])
    session = Session(bench=bench_of(emulator))
    assert emulator.transmitting()
    del session
    assert not emulator.transmitting()


@pytest.mark.parametrize("stated", [True, False])
def test_two_sources_20_db_apart_on_the_emulator(emulate, stated):
    sources = [
        {"aoa_deg": 35, "gain_db": 10, "frequency_hz": 10.4e9},
        {"aoa_deg": -10, "gain_db": -10, "frequency_hz": 10.404e9},
    ]
    transmitters = [{"driver": "external", "frequency_hz": s["frequency_hz"] if stated else "search"} for s in sources]
    emulator = emulate(transmitters=transmitters, scene={"snr_db": 30, "sources": sources})
    with Session(bench=bench_of(emulator)) as session:
        found = [[user.aoa_deg for user in session.measure().users] for _ in range(5)]
    assert np.abs(np.array(found) - [35, -10]).max() < 1


def test_searched_sources_must_be_in_the_order_that_they_will_be_found():
    sources = [{"frequency_hz": 10.404e9}, {"frequency_hz": 10.4e9}]
    with pytest.raises(InputError, match="rising frequency"):
        measure(bench={"transmitters": [{"driver": "external"}] * 2, "scene": {"sources": sources}})
