"""Scheme `optimized`: fixed beams of low ambiguity and a low worst-case bound."""

import math
from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.beams import Beams, combiners, port_beams, single_beams
from phaser_testbed.core.bench import ArrayModel, Coherence
from phaser_testbed.core.slots import Plan, Role
from phaser_testbed.schemes.risk import GRID_STEP, GUARDED_SINE, Risk
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, scheme

_MAX_WORK = 2**22  # directions squared x groups; beyond it random phases are nearly as good
_METHOD = 2  # part of the cache key: raise it when the search changes


def rounded(aperture: Aperture) -> Aperture:
    """Return the array with its spacing rounded up to 0.01 wavelengths, so that near frequencies share their beams.

    That only stretches the field of view a little.
    """
    if aperture.measured is not None:
        return aperture
    low, high = sorted(math.copysign(1, aperture.spacing) * round(sine, 9) for sine in aperture.span)
    spacing = math.ceil(100 * abs(aperture.spacing) - 1e-6) / 100
    has_grating_lobes = spacing * (high - low) > 1 + 1e-6
    return replace(aperture, spacing=abs(aperture.spacing) if has_grating_lobes else spacing, span=(low, high))


def geometry_of(aperture: Aperture, connected: Array) -> tuple[object, ...]:
    """Return what a stored design's key says of the array."""
    view = [round(sine, 6) for sine in aperture.span]
    return aperture.spacing, view, aperture.measured, connected.shape, int(connected.sum())


def _design(
    request: DesignRequest, model: ArrayModel, connected: Array, slots: int, first: int, coherence: Coherence
) -> Array:
    aperture, bits = rounded(model.aperture), model.array.codebook.phase_bits
    if first < slots:  # an opening only has to find the right lobe, and aimed beams bring the precision
        aperture = aperture.widened(GUARDED_SINE)
    groups = {"full": 1, "slot": slots, "power": slots * len(connected)}[coherence]
    work = max(64, 3 * aperture.widened(GUARDED_SINE).cells) ** 2 * groups
    rng = request.rng(len(connected))
    if work > _MAX_WORK or slots * len(connected) > 8 * aperture.elements:
        return connected * np.exp(2j * np.pi * rng.random((slots, *connected.shape)))

    def design() -> Array:
        return Risk(aperture, coherence).minimise(connected, slots, first, bits, 32 if work < 2**15 else 2, rng)

    key = repr((_METHOD, geometry_of(aperture, connected), slots, first, coherence, bits, request.experiment.seed))
    return connected * np.exp(1j * GRID_STEP * request.files.cached(key, design))


def optimized_precoders(request: DesignRequest, user: int, count: int, first: int | None = None) -> Beams:
    model = request.as_stated.users[user]
    if model.switched:
        return port_beams(model, count)
    one_chain = np.ones((1, model.array.elements), bool)
    return single_beams(
        model,
        _design(request, model, one_chain, count, first or count, request.as_stated.coherences[user])[:, 0].conj(),
    )


def optimized_plan(request: DesignRequest, slots: int, first: int | None = None) -> Plan:
    """Return slots that each have a combiner and a precoder of their own: repeating either tells less.

    The `first` of them work well by themselves too.
    """
    bench = request.as_stated
    rx = combiners(
        bench.rx, _design(request, bench.rx, bench.rx.array.connected, slots, first or slots, bench.coherence)
    )
    tx = [optimized_precoders(request, user, slots, first) for user in range(len(bench.users))]
    roles = np.full((slots, bench.rx.array.chains), Role.PILOT, np.uint8)
    return Plan(rx, tuple(tx), roles, np.repeat(np.arange(slots)[:, None], 2, axis=1))


@scheme(
    "optimized",
    about="Fixed beams, designed to confuse no two directions. For firmware tables and weak signals.",
    spellings=("optimised",),
)
def optimized(request: DesignRequest) -> Scheme:
    return Scheme(optimized_plan(request, request.budget(default_slots(request, 9))))


def default_slots(request: DesignRequest, with_arrays: int) -> int:
    """Return 4 for the Phaser and one antenna, and more where there is more to find or less to go on."""
    bench = request.as_stated
    readings = {"full": 8, "slot": 8, "power": 16}[bench.coherence]
    if bench.level_is_unsteady:  # few slots tell two lobes apart mostly by their levels
        readings = 16
    slots = max(4, math.ceil(readings / bench.rx.array.chains))
    if bench.rx.array.chains == 1 and bench.coherence != "full":  # only magnitudes are left
        slots = max(slots, 16)
    if bench.most_antennas > 2:
        return max(slots, with_arrays if bench.coherence == "full" else 16)
    return max(slots, 4 * bench.most_antennas)
