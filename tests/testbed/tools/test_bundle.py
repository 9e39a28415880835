import json
import zipfile

import numpy as np
import pytest

from phaser_sim.emulator.adar1000 import Adar1000
from phaser_testbed.run.inputs import bench_from
from phaser_testbed.tools.doctor.bundle import FOR_SOFTWARE, _private_words, _scrubbed
from support import bench_of, save


def bundle_of(testbed, here, bench, status):
    assert testbed("doctor", "--bench", save("b.yaml", bench), "--bundle", "b.zip").status == status
    text = zipfile.ZipFile(here / "b.zip").read("bundle.json").decode()
    assert "127.0.0.1" not in text and str(here.parent) not in text
    return json.loads(text)


@pytest.mark.long
def test_it_settles_what_software_can(testbed, here, emulate):
    impairments = {"phase_sign": -1, "image_db": -32}
    board = emulate("one-stale-buffer", "no-beam-ram", "tdd-left-on", receiver={"impairments": impairments}, snr_db=50)
    bundle = bundle_of(testbed, here, bench_of(board), status=3)
    found = bundle["unconfirmed"]
    assert set(FOR_SOFTWARE) <= found.keys() and "not settled" not in str(found)
    assert (
        found["phase_sign"] == -1 and found["stale_captures"]["flush"] == "discard-1" and "differ" in found["beam_ram"]
    )
    assert found["gains"]["attenuator_db"] == pytest.approx(15.5, abs=0.5)
    assert found["steadiness"]["image_at_most_db"] == pytest.approx(-32, abs=1) and found["time"]["capture_ms"] > 0
    assert (
        abs(found["channel_phase_after_a_restart"]["step_deg"]) < 1
        and not found["switching_off_needs_a_latch"]["answer"]
    )
    assert np.abs(list(found["phase_against_gain_code"].values())).max() < 2
    devices = {device["name"]: device for device in bundle["attributes"]["pluto"]["devices"].values()}
    assert devices["iio-axi-tdd-0"]["attributes"]["enable"] == "1"  # as it was found
    assert np.shape(bundle["captures"]["aimed at the source"]) == (1, 2, 1024, 2) and bundle["versions"]["pyadi-iio"]


def test_chips_that_need_a_latch_to_switch_off(testbed, here, emulate, monkeypatch):
    setting, write = Adar1000.setting, Adar1000.write

    def latching(chip, scope, attribute, value):
        write(chip, scope, attribute, value)
        if attribute == "rx_load_spi":
            chip.as_latched = [setting(chip, 0, channel) for channel in range(4)]

    monkeypatch.setattr(Adar1000, "write", latching)
    monkeypatch.setattr(Adar1000, "setting", lambda chip, side, n: getattr(chip, "as_latched", [(0, 0, 0, 0)] * 4)[n])
    found = bundle_of(testbed, here, emulate(snr_db=40).bench(), status=0)["unconfirmed"]
    assert found["switching_off_needs_a_latch"]["answer"] and "recalled" in found["beam_ram"]


def test_a_broken_bench_still_gets_one(testbed, here, emulate):
    board = emulate()
    board.pluto.server.stop()
    bundle = bundle_of(testbed, here, board.bench(), status=3)
    assert bundle["attributes"]["pi"]["devices"] and "cannot connect" in bundle["attributes"]["pluto"]["error"]
    assert set(bundle["unconfirmed"].values()) == {"not settled: the bench did not start"}
    assert testbed("doctor", "--bundle", "b.zip").refused("is kept")


@pytest.mark.long
def test_a_silent_bench_gets_its_raw_captures(testbed, here, emulate):
    bench = emulate(source={"present": False}, transmitters=[{"driver": "external"}]).bench()
    bundle = bundle_of(testbed, here, bench, status=3)
    assert bundle["captures"]["all elements off"] and "not settled" in bundle["unconfirmed"]["phase_sign"]


def test_names_and_addresses_are_taken_out(monkeypatch):
    monkeypatch.setattr("platform.node", lambda: "annas-laptop")
    receiver = {"driver": "phaser", "phaser_uri": "ip:bench7.example.org", "sdr_uri": "ip:phaser:50901"}
    private = _private_words(bench_from({"receiver": receiver}))
    said = "annas-laptop, bench7.example.org, ip:phaser:50901, pi.local, 10.0.0.7:80, "
    said += "fe80::1%eth0, b8:27:eb:01:02:03, serial 1044a"
    assert _scrubbed({"detail": said}, private)["detail"].replace("(removed)", "") == ", " * 7 + "serial "
    kept = {
        "driver": "phaser",
        "rates": "BBPLL:983040000 ADC:245760000",
        "kernel": "5.10.63-v7l+",
        "gain": "10.000000 dB",
    }
    assert _scrubbed(kept, private) == kept


def test_any_text_given_to_a_users_own_driver_may_be_an_address(testbed, here):
    (here / "mine.py").write_text("""
from phaser_testbed import HardwareError
from phaser_testbed.drivers import ArraySpec, ReceiverInfo, ReceiverSettings, ideal_codebook
class Mock(ReceiverSettings):
    server: str
    sdr_uri: str
    def describe(self, resources):
        return ReceiverInfo(ArraySpec(elements=2, chains=2, codebook=ideal_codebook(12), spacing_m=0.014))
    def open(self, resources):
        raise HardwareError(f"cannot resolve {self.sdr_uri[3:]} by dns.acme.example")
""")
    bench = {"receiver": {"driver": "mine.py:Mock", "server": "rack7", "sdr_uri": "ip:benchpi42"}}
    text = str(bundle_of(testbed, here, bench, status=3))
    assert "cannot resolve (removed) by (removed)" in text and "rack7" not in text
