"""IA: hybrid beams whose product approximates the identity, by Ma and Qi's Algorithm 1."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.config.experiment import Experiment
from phaser_testbed.core.beams import Beams
from phaser_testbed.core.bench import ArrayModel
from phaser_testbed.core.slots import Plan, Role
from phaser_testbed.schemes.ambiguity import repair, with_references
from phaser_testbed.schemes.optimized import geometry_of, optimized_precoders, rounded
from phaser_testbed.schemes.risk import GRID_STEP, SMALL_ARRAY, Risk, least
from phaser_testbed.schemes.scheme import DesignRequest, Scheme, scheme
from phaser_testbed.schemes.unitary import designed_phases, orthonormal

DELTA = 1e-3
_MAX_ITERATIONS = 200
_DRAWS = 32
_NEAR_ENOUGH = 0.02  # of the target's norm: about a degree in each phase
_METHOD = "unitary 1"  # part of the cache key: change it when the design changes


class IaOptions(Experiment):
    unitary: Literal["designed", "random"] = "designed"


class Hybrid(NamedTuple):
    digital: Array
    """W_B"""
    analog: Array
    """W_R"""
    trace: Array
    """Epsilon at each iteration."""
    unrounded: Array
    """W_R as it would be with any gain and phase."""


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
        new_digital, unrounded = np.sqrt(beta) * rotation, rotation.conj().T @ target
        new_analog = connected * np.exp(1j * step * np.rint(np.angle(unrounded) / step))
        change = np.linalg.norm(new_analog - analog) ** 2 + np.linalg.norm(new_digital - digital) ** 2
        trace.append(change / (np.linalg.norm(analog) ** 2 + np.linalg.norm(digital) ** 2))
        analog, digital = new_analog, new_digital
        if trace[-1] < delta:
            break
    return Hybrid(digital / np.linalg.norm(digital @ analog), analog, np.array(trace), connected * unrounded)


def _random(request: DesignRequest, side: int, model: ArrayModel, count: int) -> list[Hybrid]:
    """Return hybrid beams for rows of the paper's example, a random unitary matrix.

    With few elements one draw differs much from the next, and many are ambiguous, so a small
    receiver takes the best of several: nearest the identity for the paper's search, and
    of least risk otherwise.
    """
    array, rng = model.array, request.rng(side)
    outputs, choosy = 1 if side else array.chains, side == 0 and array.elements <= SMALL_ARRAY
    risk = Risk(model.aperture, request.bench.coherence) if choosy and not request.back_projects() else None

    def draw() -> list[Hybrid]:
        rows = random_unitary(array.elements, rng)[np.arange(count * outputs) % array.elements]
        targets = rows.reshape(count, outputs, -1)
        return [algorithm_1(target, array.connected, array.codebook.phase_bits, rng) for target in targets]

    def score(beams: list[Hybrid]) -> float:
        w = np.array([beam.digital @ beam.analog for beam in beams])
        rows = w.reshape(-1, w.shape[-1])
        return float(np.linalg.norm(rows.conj().T @ rows)) if risk is None else risk(w)[0]

    return least((draw() for _ in range(_DRAWS if choosy else 1)), score)


def _nearest_run(target: Array, connected: Array, bits: int, rng: np.random.Generator) -> Hybrid:
    """Algorithm 1 starts at random, and may stop short. Run it until it does as well as plain rounding."""
    step = 2 * np.pi / 2**bits
    in_use = connected if len(connected) == len(target) else True
    plain = in_use * np.exp(1j * step * np.rint(np.angle(target) / step))

    def distance(w: Array) -> float:
        return round(float(np.linalg.norm(w / np.linalg.norm(w) - target / np.linalg.norm(target))), 8)

    runs = []
    for _ in range(_DRAWS):
        runs.append(run := algorithm_1(target, connected, bits, rng))
        if distance(run.digital @ run.analog) <= distance(plain) + _NEAR_ENOUGH:
            break
    return least(runs, lambda run: distance(run.digital @ run.analog))


def _designed(request: DesignRequest, side: int, model: ArrayModel, count: int) -> list[Hybrid]:
    """Return hybrid beams for rows of our own unitary matrix. The seed only starts Algorithm 1."""
    array, aperture, bits = model.array, rounded(model.aperture), model.array.codebook.phase_bits
    connected = np.ones((1, array.elements), bool) if side else array.connected
    coherence = request.bench.coherences[side - 1] if side else request.bench.coherence
    rows = min(count, array.elements)  # a transmitter that is smaller than the others repeats its precoders
    counting = partial(request.files.counting, f"Designing IA's {'precoders' if side else 'combiners'}, once")
    phases = request.files.cached(
        repr((_METHOD, geometry_of(aperture, connected), rows, coherence, bits)),
        partial(designed_phases, aperture, connected, rows, bits, coherence, counting),
    )
    targets, rng = orthonormal(connected * np.exp(1j * GRID_STEP * phases)), request.rng(side)
    return [_nearest_run(targets[index % rows], array.connected, bits, rng) for index in range(count)]


def _beams(model: ArrayModel, hybrids: list[Hybrid], transmit: bool) -> tuple[Beams, Array]:
    """Return the beams, and their (beams, shifters) weights before rounding."""
    digital, analog = np.array([beam.digital for beam in hybrids]), np.array([beam.analog for beam in hybrids])
    unrounded = np.array([beam.unrounded for beam in hybrids])
    if transmit:  # the precoder is the conjugate transpose of the same problem
        digital, analog, unrounded = digital.conj(), analog.conj(), unrounded.conj()
        digital = digital / (np.abs(digital).max(axis=2, keepdims=True) if model.array.chains > 1 else digital)
    codes = model.quantise(analog)
    if not transmit:  # calibration leaves each chain at a level of its own
        digital = digital * (np.linalg.norm(analog, axis=2) / np.linalg.norm(model.applied(codes), axis=2))[:, None]
    return Beams(codes, model.array.gather(analog), digital), model.array.gather(unrounded)


@scheme(
    "ia",
    about="Ma and Qi's identity approximation: fixed beams that together weigh every direction alike.",
    options=IaOptions,
)
def ia(request: DesignRequest) -> Scheme:
    bench, (t1, t2) = request.as_stated, request.shape()
    request.check_orthogonal(t2)
    is_random = request.options(IaOptions).unitary == "random"
    hybrids_of = partial(_random if is_random else _designed, request)

    hybrids = hybrids_of(0, bench.rx, t2)
    rx, rx_unrounded = _beams(bench.rx, hybrids, transmit=False)
    traces = {f"combiner {index}": each.trace for index, each in enumerate(hybrids, 1)}
    tx, tx_unrounded, notes = [], [], []
    for user, model in enumerate(bench.users, 1):
        if model.switched or (is_random and bench.coherences[user - 1] != "full"):
            beams = optimized_precoders(request, user - 1, t1)
            unrounded = beams.wanted
            if not model.switched:  # random phases would leave many directions with the same levels
                notes.append(f"Only magnitudes show user {user}'s departure, so its precoders are optimized for that.")
        else:
            hybrids = hybrids_of(user, model, t1)
            beams, unrounded = _beams(model, hybrids, transmit=True)
            traces |= {f"user {user} precoder {index}": each.trace for index, each in enumerate(hybrids, 1)}
        tx.append(beams)
        tx_unrounded.append(unrounded)

    plan = Plan.product(rx, tx, np.full((t2, bench.rx.array.chains), Role.PILOT, np.uint8))
    repaired = repair(request, replace(plan, traces=traces, notes=tuple(notes)))
    if len(repaired.rx) > len(rx):
        rx_unrounded = bench.rx.array.gather(with_references(bench.rx, rx_unrounded))
    return Scheme(replace(repaired, unrounded=(rx_unrounded, *tx_unrounded)))
