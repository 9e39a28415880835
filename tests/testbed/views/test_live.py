"""The live page, in headless Chromium and over plain HTTP."""

import json
import re
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from phaser_testbed import estimate
from support import bench_of, save, scene, wait_for

# The browser itself may reach nothing but the page's server.
OFFLINE = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture
def live(start):
    return lambda *options: start("live", "--port", 0, *options).stdout.readline().split()[1]


@pytest.fixture
def page(program):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=OFFLINE)
        page, errors = browser.new_page(), []
        page.on("pageerror", lambda error: errors.append(error))
        expect.set_options(timeout=60_000)
        yield page
        browser.close()
    assert errors == []


def request(url, path="/state", body=None, **headers):
    connection = HTTPConnection(urlsplit(url).netloc)
    connection.request("GET" if body is None else "POST", path, body, headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def state(url):
    return json.loads(request(url)[1])


def angle_on(page):
    return float(wait_for(lambda: "°" in (text := page.inner_text("#angle")) and text).partition("°")[0])


@pytest.mark.long
def test_the_page_shows_and_drives_the_measurement(live, page, here):
    url, fetched = live(), []
    page.on("request", lambda request: fetched.append(request.url))
    page.goto(url)
    assert angle_on(page) == pytest.approx(20, abs=1)
    for canvas in ("dial", "likelihood", "history", "spectrum", "beams"):
        wait_for(lambda canvas=canvas: is_drawn(page, canvas))

    page.fill("#source", "-40")
    wait_for(lambda: abs(angle_on(page) + 40) < 1)
    page.select_option("#scheme", "czo")
    expect(page.locator("#details")).to_contain_text("9 captures")

    page.click("#record")
    expect(page.locator("#status")).to_contain_text("recording to")
    count = state(url)["fixes"]
    wait_for(lambda: state(url)["fixes"] > count + 1)
    page.click("#run")
    expect(page.locator("#run")).to_have_text("Start")
    (recording,) = (here / "results").iterdir()
    assert [fix.users[0].aoa_deg for fix in estimate(recording)][:2] == pytest.approx([-40, -40], abs=3)

    count = state(url)["fixes"]
    page.click("#run")
    wait_for(lambda: state(url)["fixes"] > count)
    assert all(each.startswith((url, "data:")) for each in fetched)


def is_drawn(page, canvas):
    pixels = "c.getContext('2d').getImageData(0, 0, c.width, c.height).data"
    return page.eval_on_selector(
        f"#{canvas}", f"c => c.width && {pixels}.some((red, n, all) => n % 4 == 0 && all[n + 2] > red + 80)"
    )


@pytest.mark.long
def test_scanning_steering_and_a_pattern_at_phone_width(live, page):
    page.set_viewport_size({"width": 360, "height": 740})
    url = live("--bench", save("<b>.yaml", {"scene": {"snr_db": 40}}))
    page.goto(url)
    expect(page.locator("#bench")).to_have_text("Bench: <b>.yaml, simulated")
    expect(page.locator("#about")).to_contain_text("aimed at it")
    marks = wait_for(lambda: state(url).get("marks"))
    assert [kind for kind, _ in marks] == ["source", "spur", "spur"] and marks[2][1] == pytest.approx(-0.68, abs=0.02)

    def gain_db(**wanted):
        beam = wait_for(lambda: (beam := state(url)["beam"]) and beam.items() >= wanted.items() and beam)
        return beam["gain_db"]

    page.fill("#steering", "-2")
    assert gain_db(angle_deg=-2) == pytest.approx(-3.8, abs=1.5)
    page.fill("#nulls", "20")
    page.press("#nulls", "Enter")
    assert gain_db(nulls_deg=[20]) < -15
    page.fill("#nulls", "-2")
    page.press("#nulls", "Enter")
    expect(page.locator("#fault")).to_contain_text("on the beam itself")
    page.fill("#nulls", "")
    page.select_option("#taper", "hann")
    page.select_option("#mode", "source")
    expect(page.locator("#level")).to_contain_text(re.compile(r"At (19|20)\.\d°.*gain of 7\.\d dB"))
    page.click("#sweep")
    expect(page.locator("#pattern-text")).to_contain_text(re.compile("Taper hann: peak at (19|20)"))
    page.click("#scan")
    expect(page.locator("#band-text")).to_contain_text("Sources: 10.407")
    for canvas in ("band", "pattern", "held"):
        wait_for(lambda canvas=canvas: is_drawn(page, canvas))
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert wait_for(lambda: state(url)["running"])


@pytest.mark.long
def test_with_no_source_the_page_shows_the_band_and_the_terminal_the_failure(start, page):
    process = start(
        "live",
        "--port",
        0,
        "--bench",
        save("b.yaml", scene(present=False) | {"transmitters": [{"driver": "external"}]}),
    )
    page.goto(process.stdout.readline().split()[1])
    expect(page.locator("#band-text")).to_contain_text("No source was found")
    expect(page.locator("#fault")).to_contain_text("found 0 of 1")
    assert (
        is_drawn(page, "band")
        and "Bench" in process.stderr.readline()
        and "error: found 0" in process.stderr.readline()
    )


@pytest.mark.long
def test_flags_and_a_hardware_fault_appear_in_plain_words(live, page, emulate):
    emulator = emulate()
    page.goto(live("--bench", save("b.yaml", emulator.bench())))
    expect(page.locator("#flags")).to_contain_text("Run testbed calibrate")
    expect(page.locator("#source")).to_be_hidden()
    emulator.pluto.server.stop()
    expect(page.locator("#fault")).to_contain_text(f"Pluto at {emulator.pluto.server.uri} stopped answering")


def test_other_sites_cannot_read_or_drive_it(live):
    url = live()
    origin, stop = url.rstrip("/"), json.dumps({"name": "stop"})
    wait_for(lambda: state(url)["running"])
    assert request(url, Host="evil.example")[0] == 403
    assert request(url, Origin="http://evil.example")[0] == 403
    for headers in ({}, {"Origin": "null"}, {"Origin": "http://evil.example", "Host": "evil.example"}):
        assert request(url, "/command", stop, **headers)[0] == 403
    for body in (
        "[",
        "[]",
        '{"name": "place", "value": NaN}',
        '{"name": "scheme", "value": "x"}',
        '{"name": "steer", "value": {"angle_deg": 99}}',
    ):
        assert request(url, "/command", body, Origin=origin)[0] == 400
    assert request(url, "/../live_state.py")[0] == 404 and state(url)["running"]
    assert request(url, "/command", stop, Origin=origin)[0] == 202
    wait_for(lambda: not state(url)["running"])


@pytest.mark.long
def test_a_stalled_browser_holds_nothing_up(live):
    url = live("--rate", 100, "--bench", save("b.yaml", scene(present=False)))
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as stalled:
        stalled.sendall(b"GET /state HTTP/1.1\r\n")
        assert wait_for(lambda: (now := state(url))["fixes"] > 50 and now)["flags"][0].startswith("No source")


def test_leaving_mutes_the_transmitter(start, emulate):
    emulator = emulate(transmitters=[{"driver": "phaser-out"}])
    process = start("live", "--port", 0, "--bench", save("b.yaml", bench_of(emulator)))
    url = process.stdout.readline().split()[1]
    wait_for(lambda: state(url)["fixes"] and emulator.transmitting())
    process.terminate()
    assert process.wait() == 0 and not emulator.transmitting()


@pytest.mark.long
def test_a_page_opened_later_shows_the_held_beam(live, page):
    url = live()
    page.goto(url)
    expect(page.locator("#run")).to_have_text("Stop")
    page.click("#run")
    expect(page.locator("#run")).to_have_text("Start")
    page.fill("#nulls", "30")
    page.select_option("#mode", "angle")
    page.click("#run")
    assert wait_for(lambda: state(url)["beam"])["nulls_deg"] == [30]
    page.reload()
    expect(page.locator("#mode")).to_have_value("angle")
    expect(page.locator("#nulls")).to_have_value("30")
