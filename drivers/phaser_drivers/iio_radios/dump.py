"""Every attribute of an IIO server, as it reads now, and how long a read takes."""

import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from phaser_drivers.errors import HardwareError
from phaser_drivers.iio_radios.link import NO_ANSWER, Link

# The context's other attributes hold addresses, names and serial numbers.
_OF_THE_CONTEXT = ("hw_model", "hw_model_variant", "hw_carrier", "hw_mezzanine", "fw_version", "local,kernel")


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
