"""Looking at a Phaser without changing it: checks that need no source, and a dump of every attribute."""

import time
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from phaser_drivers.driver import Finding
from phaser_drivers.errors import HardwareError
from phaser_drivers.iio_radios import tdd
from phaser_drivers.iio_radios.link import LEAST_VERSION, NO_ANSWER, Link, control_lines, libraries, too_old
from phaser_drivers.iio_radios.pluto import ONE_CHANNEL_REMEDY, has_two_channels

# AD7291 input: name, divider ratio, nominal volts.
_RAILS = {
    0: ("1.8 V", 2, 1.8),
    1: ("3.0 V", 2, 3.0),
    2: ("3.3 V", 2, 3.3),
    3: ("4.5 V", 4.01, 4.5),
    5: ("USB input", 4.01, 5.0),
}
_RAIL_TOLERANCE = 0.1
_HOT_C = 70

# The context's other attributes hold addresses, names and serial numbers.
_OF_THE_CONTEXT = ("hw_model", "hw_model_variant", "hw_carrier", "hw_mezzanine", "fw_version", "local,kernel")


def inspect_phaser(phaser_uri: str, sdr_uri: str) -> Iterator[Finding]:
    try:
        adi, iio = libraries()
    except HardwareError as error:
        yield Finding.of_failure("libraries", error)
        return
    if iio.version[:2] < LEAST_VERSION:
        yield Finding.of_failure("libraries", too_old(iio.version))
        return
    yield Finding("libraries", "ok", f"pyadi-iio {adi.__version__}, libiio {iio.version[0]}.{iio.version[1]}")
    for name, uri, inspect in (("Raspberry Pi", phaser_uri, _board), ("Pluto", sdr_uri, _pluto)):
        try:
            link = Link(name, uri)
            with link.doing("being inspected"):
                findings = list(inspect(link))
        except HardwareError as error:
            yield Finding(name, "failed", f"no use at {uri}", str(error))
        else:
            yield Finding(name, "ok", f"answers at {uri}")
            yield from findings


def _board(link: Link) -> Iterator[Finding]:
    control_lines(link)
    monitor = link.device("ad7291")

    def read(channel: str, attribute: str) -> float:
        values = monitor.find_channel(channel).attrs
        return float(values[attribute].value) * float(values["scale"].value) / 1000

    volts = {name: (read(f"voltage{n}", "raw") * ratio, nominal) for n, (name, ratio, nominal) in _RAILS.items()}
    wrong = [
        f"{name} reads {v:.2f} V" for name, (v, nominal) in volts.items() if abs(v / nominal - 1) > _RAIL_TOLERANCE
    ]
    if wrong:
        yield Finding("supply rails", "failed", "; ".join(wrong), "Use a 5 V, 3.5 A supply on the Phaser's USB-C port.")
    else:
        yield Finding("supply rails", "ok", ", ".join(f"{v:.2f}" for v, _ in volts.values()) + " V")
    celsius = read("temp0", "mean_raw")
    if celsius > _HOT_C:
        yield Finding("temperature", "failed", f"{celsius:.0f} C", "Switch it off, and give it air.")
    else:
        yield Finding("temperature", "ok", f"{celsius:.0f} C")


def _pluto(link: Link) -> Iterator[Finding]:
    if has_two_channels(link):
        yield Finding("channel mode", "ok", "two receive channels")
    else:
        yield Finding("channel mode", "failed", "one receive channel", ONE_CHANNEL_REMEDY)
    firmware = link.context.attrs.get("fw_version", "unknown")
    if (tdd.firmware_version(link) or (0, 0)) >= tdd.RECOMMENDED_FIRMWARE:
        yield Finding("firmware", "ok", firmware)
    else:
        yield Finding("firmware", "warning", firmware, "ADI recommends v0.39 or later: update the Pluto.")
    if tdd.left_in_the_way(link):
        yield Finding("TDD engine", "warning", "left on by a radar script", "None needed: bring-up releases it.")


def _read(attributes: Mapping[str, Any], times_s: list[float]) -> dict[str, str]:
    values = {}
    for name, attribute in attributes.items():
        began = time.perf_counter()
        try:
            values[name] = attribute.value
            times_s.append(time.perf_counter() - began)
        except UnicodeError:
            values[name] = "(not text)"
        except OSError as error:
            if abs(error.errno or 0) in NO_ANSWER:
                raise
            values[name] = f"(unreadable: {error.strerror})"
    return values


def _device(device: Any, times_s: list[float]) -> dict[str, Any]:
    channels = {f"{'out' if each.output else 'in'} {each.id}": _read(each.attrs, times_s) for each in device.channels}
    return {
        "name": device.name,
        "label": getattr(device, "label", None),
        "attributes": _read(device.attrs, times_s),
        "channels": channels,
        "debug_attributes": sorted(device.debug_attrs),  # only named, since reading some starts a test
    }


def dump_server(name: str, uri: str) -> dict[str, Any]:
    """Return as much as could be read, and what stopped the rest."""
    found: dict[str, Any] = {}
    times_s: list[float] = []
    try:
        link = Link(name, uri)
        with link.doing("being read"):
            context = link.context
            found["libiio"] = ".".join(map(str, link.iio.version[:2]))
            found["iiod"] = ".".join(map(str, context.version[:2]))
            found["context"] = {key: context.attrs[key] for key in _OF_THE_CONTEXT if key in context.attrs}
            found["devices"] = {}
            for device in context.devices:
                found["devices"][device.id] = _device(device, times_s)
    except HardwareError as error:
        found["error"] = str(error)
    if times_s:
        found["read_ms"] = {"median": 1e3 * float(np.median(times_s)), "longest": 1e3 * max(times_s)}
    return found
