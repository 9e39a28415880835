"""IA: hybrid beams whose product approximates the identity, by Ma and Qi's Algorithm 1."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.design.ambiguity import repair
from phaser_testbed.design.descent import least
from phaser_testbed.design.risk import SMALL_ARRAY, Risk
from phaser_testbed.design.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.design.schemes.optimized import optimized_precoders
from phaser_testbed.model.array import ArrayModel
from phaser_testbed.quantise.beams import Beams
from phaser_testbed.schedule.plan import Plan
from phaser_testbed.schedule.slots import Role

DELTA = 1e-3
_MAX_ITERATIONS = 200
_DRAWS = 32


class Hybrid(NamedTuple):
    digital: Array
    """W_B"""
    analog: Array
    """W_R"""
    trace: Array
    """Epsilon at each iteration."""


def random_unitary(size: int, rng: np.random.Generator) -> Array:
    u = np.linalg.svd(rng.random((size, size)))[0]
    # Each column's sign is the library's choice. Taking them all from one row would make that row a broadside beam.
    return u * np.sign(u.diagonal())


def algorithm_1(target: Array, connected: Array, bits: int, rng: np.random.Generator, delta: float = DELTA) -> Hybrid:
    """Return W_B W_R near the (outputs, elements) target.

    W_R has unit entries of b-bit phase where `connected` is set.
    """
    step, beta = 2 * np.pi / 2**bits, 1 / connected.sum()
    analog = connected * np.exp(1j * step * rng.integers(2**bits, size=connected.shape))
    digital, trace = np.zeros((len(target), len(connected)), complex), []
    for _ in range(_MAX_ITERATIONS):
        u, _, vh = np.linalg.svd(analog @ target.conj().T, full_matrices=False)
        rotation = (u @ vh).conj().T
        new_digital = np.sqrt(beta) * rotation
        new_analog = connected * np.exp(1j * step * np.rint(np.angle(rotation.conj().T @ target) / step))
        change = np.linalg.norm(new_analog - analog) ** 2 + np.linalg.norm(new_digital - digital) ** 2
        trace.append(change / (np.linalg.norm(analog) ** 2 + np.linalg.norm(digital) ** 2))
        analog, digital = new_analog, new_digital
        if trace[-1] < delta:
            break
    return Hybrid(digital / np.linalg.norm(digital @ analog), analog, np.array(trace))


def _hybrid(model: ArrayModel, count: int, outputs: int, rng: np.random.Generator) -> list[Hybrid]:
    """Return `count` hybrid beams that together approximate rows of a unitary matrix."""
    array = model.array
    rows = random_unitary(array.elements, rng)[np.arange(count * outputs) % array.elements]
    return [
        algorithm_1(target, array.connected, array.codebook.phase_bits, rng)
        for target in rows.reshape(count, outputs, -1)
    ]


def _draw(request: DesignRequest, side: int, count: int) -> tuple[Beams, list[Array]]:
    """Return the combiners (side 0) or one user's precoders.

    With few elements one draw differs much from the next, and many are ambiguous, so a small
    receiver takes the best of several: nearest the identity for the paper's search, and
    of least risk otherwise.
    """
    bench, rng = request.as_stated, request.rng(side)
    model = bench.users[side - 1] if side else bench.rx
    choosy = side == 0 and model.array.elements <= SMALL_ARRAY
    draws = [_hybrid(model, count, 1 if side else model.array.chains, rng) for _ in range(_DRAWS if choosy else 1)]
    risk = Risk(model.aperture, bench.coherence) if choosy else None

    def score(draw: list[Hybrid]) -> float:
        w = np.array([beam.digital @ beam.analog for beam in draw])
        if risk is not None and not request.back_projects():
            return risk(w)[0]
        rows = w.reshape(-1, w.shape[-1])
        return float(np.linalg.norm(rows.conj().T @ rows))

    best = least(draws, score)
    digital, analog = np.array([beam.digital for beam in best]), np.array([beam.analog for beam in best])
    if side:  # the precoder is the conjugate transpose of the same problem
        digital, analog = digital.conj(), analog.conj()
        digital = digital / (np.abs(digital).max(axis=2, keepdims=True) if model.array.chains > 1 else digital)
    codes = model.quantise(analog)
    if side == 0:  # calibration leaves each chain at a level of its own
        applied = model.applied(codes)
        digital = digital * (np.linalg.norm(analog, axis=2) / np.linalg.norm(applied, axis=2))[:, None]
    return Beams(codes, model.array.gather(analog), digital), [beam.trace for beam in best]


@scheme("ia", about="Ma and Qi's identity approximation: fixed beams that together weigh every direction alike.")
def ia(request: DesignRequest) -> Scheme:
    bench, (t1, t2) = request.as_stated, request.shape()
    request.check_orthogonal(t2)
    rx, found = _draw(request, 0, t2)
    traces = {f"combiner {index}": trace for index, trace in enumerate(found, 1)}
    tx, notes = [], []
    for user, model in enumerate(bench.users, 1):
        if model.switched or bench.coherences[user - 1] != "full":
            tx.append(optimized_precoders(request, user - 1, t1))
            if not model.switched:  # Algorithm 1's random phases then leave many directions with the same levels
                notes.append(f"Only magnitudes show user {user}'s departure, so its precoders are optimized for that.")
        else:
            beams, found = _draw(request, user, t1)
            tx.append(beams)
            traces |= {f"user {user} precoder {index}": trace for index, trace in enumerate(found, 1)}
    plan = Plan.product(rx, tx, np.full((t2, bench.rx.array.chains), Role.PILOT, np.uint8))
    return Scheme(repair(request, replace(plan, traces=traces, notes=tuple(notes))))
