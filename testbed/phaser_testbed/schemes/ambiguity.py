"""Whether fixed beams can tell every two directions apart, and the reference that repairs them if not."""

from dataclasses import replace

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.beams import combiners
from phaser_testbed.core.bench import ArrayModel, BenchModel, Coherence
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.core.slots import Plan, Role
from phaser_testbed.estimation.least_squares import whiten
from phaser_testbed.schemes.scheme import DesignRequest

_TWIN = 0.998  # squared correlation above which two directions count as the same
_TOLERATED_SHARE = 0.1  # isolated twins are left to the `ambiguous` flag
_PROBES = 48


def twin_share(w: Array, aperture: Aperture, coherence: Coherence) -> float:
    """Return the share of the field of view that (slots, chains, elements) weights confuse with another part."""
    white = whiten(UserReadings(w[None], np.ones((1, len(w), 1)), np.zeros((1, *w.shape[:2])), coherence, aperture))
    groups = white.w.reshape(1, -1, aperture.elements) if coherence == "full" else white.w[0]
    sines = np.linspace(*aperture.span, max(int(8 * aperture.cells), 4 * _PROBES))
    probes = np.linspace(0, len(sines) - 1, _PROBES + 2).astype(int)[1:-1]
    responses = aperture.vectors(sines).T
    overlap, energy = np.zeros((_PROBES, len(sines))), np.full(len(sines), 1e-12)
    for group in groups:
        seen = group @ responses
        overlap += np.abs(seen[:, probes].conj().T @ seen)
        energy += np.sum(np.abs(seen) ** 2, axis=0)
    likeness = overlap**2 / np.outer(energy[probes], energy)
    left, centre, right = likeness[:, :-2], likeness[:, 1:-1], likeness[:, 2:]
    is_peak = (centre >= np.maximum(left, right) - 1e-9) & (np.abs(np.arange(1, len(sines) - 1) - probes[:, None]) > 2)
    top = centre + (left - right) ** 2 / (8 * np.maximum(2 * centre - left - right, 1e-9))
    return float(np.mean((is_peak & (top > _TWIN)).any(axis=1)))


def _confuses_arrivals(bench: BenchModel, plan: Plan) -> bool:
    return twin_share(bench.rx.applied(plan.rx.codes), bench.rx.aperture, bench.coherence) > _TOLERATED_SHARE


def with_references(model: ArrayModel, wanted: Array) -> Array:
    """Return (2 T2 + 1, chains, elements) weights for (T2, shifters) ones.

    Each slot is split in two, with one chain holding a single element throughout, and a last slot links the halves.
    A single element has no nulls, so the reference is heard from every direction.
    """
    array = model.array
    wanted = array.spread(wanted)
    link = np.zeros(wanted.shape[1:], complex)
    link[0, np.flatnonzero(array.connected[0])[-1 if array.connection == "subarray" else 0]] = 1
    link[-1, np.flatnonzero(array.connected[-1])[0 if array.connection == "subarray" else 1]] = 1

    first, second = wanted.copy(), np.zeros_like(wanted)
    first[:, -1], second[:, 0], second[:, -1] = link[-1], link[0], wanted[:, -1]
    return np.concatenate([first, second, link[None]])


def _referenced(model: ArrayModel, plan: Plan) -> Plan:
    wanted = with_references(model, plan.rx.wanted)
    first_roles, second_roles = plan.roles.copy(), np.zeros_like(plan.roles)
    first_roles[:, -1], second_roles[:, 0], second_roles[:, -1] = Role.REFERENCE, Role.REFERENCE, plan.roles[:, -1]
    link_roles = np.where(wanted[-1:].any(axis=2), Role.REFERENCE, Role.IDLE)
    roles = np.concatenate([first_roles, second_roles, link_roles]).astype(np.uint8)
    repaired = Plan.product(combiners(model, wanted), plan.tx, roles)
    note = f"Slots are not mutually coherent, so references add {len(repaired.order) - len(plan.order)} captures."
    return replace(repaired, notes=(*plan.notes, note), traces=plan.traces)


def repair(request: DesignRequest, plan: Plan) -> Plan:
    """Return a T1 x T2 plan, with references if the bench's coherence and the estimator call for them."""
    bench = request.as_stated
    if bench.coherence != "slot" or bench.rx.array.chains == 1 or len(plan.rx) == 1:
        return plan
    # A reference changes with the precoder, so it restores phase for one transmit antenna only.
    for_search = request.back_projects() and bench.most_antennas == 1
    if for_search or _confuses_arrivals(bench, plan):
        plan = _referenced(bench.rx, plan)
        if bench.most_antennas > 1:
            plan = replace(plan, roles=np.minimum(plan.roles, Role.PILOT).astype(np.uint8))
    return plan


def check_geometry(request: DesignRequest) -> None:
    """Refuse a field of view so wide that the array itself sees two directions as one."""
    keys = ["field_of_view_deg"] + ["departure_field_of_view_deg"] * len(request.as_stated.users)
    for key, model in zip(keys, (request.as_stated.rx, *request.as_stated.users), strict=True):
        aperture = model.aperture
        period = aperture.period
        if aperture.elements > 1 and aperture.measured is None and aperture.span[1] - aperture.span[0] > period + 1e-6:
            limit = np.floor(np.degrees(np.arcsin(period / 2)))
            raise request.refuse(
                f"cannot tell grating lobes apart: elements {abs(aperture.spacing):.3f} wavelengths apart cover "
                f"{limit:.0f} degrees either side of broadside. Set {key}: [-{limit:.0f}, {limit:.0f}] or less."
            )


def _advice(weights: Array, coherence: Coherence, hardware: str) -> str:
    if coherence != "full" and np.count_nonzero(weights, axis=-1).max() == 1:
        return (
            f"under '{coherence}' coherence: a single element has the same level from every direction, so only phase "
            f"shows the angle. That needs {hardware}. With this bench, use scheme: optimized."
        )
    return f"under '{coherence}' coherence. Use more slots, a narrower field of view, or scheme: optimized."


def check_plan(request: DesignRequest, plan: Plan) -> None:
    """Refuse fixed beams that leave much of the field of view ambiguous."""
    bench, shared = request.as_stated, "a transmitter that shares the receiver's clocks"
    if _confuses_arrivals(bench, plan):
        advice = _advice(bench.rx.applied(plan.rx.codes), bench.coherence, f"two coherent RF chains, or {shared}")
        raise request.refuse(f"cannot tell arrival angles apart with {len(plan.rx)} combiner(s) {advice}")
    for user, (model, beams, coherence) in enumerate(zip(bench.users, plan.tx, bench.coherences, strict=True)):
        f = model.precoder(beams.codes, beams.digital[:, 0])
        if bench.shows_departure(user) and twin_share(f.conj()[:, None], model.aperture, coherence) > _TOLERATED_SHARE:
            advice = _advice(f, coherence, shared) if len(f) > 1 else "at all. Raise t1."
            raise request.refuse(f"cannot tell departure angles apart with {len(beams)} precoder(s) {advice}")
