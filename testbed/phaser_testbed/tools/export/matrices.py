"""A plan's beams as the paper's matrices, for NumPy and MATLAB."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from phaser_drivers.errors import InputError
from phaser_drivers.ndarray import Array
from phaser_testbed.core.beams import Beams
from phaser_testbed.core.bench import ArrayModel, BenchModel
from phaser_testbed.core.slots import Plan, Role


@dataclass(frozen=True, eq=False)
class Matrices:
    """The weights that the codes really apply. docs/python.md describes each attribute."""

    W_R: Array
    W_B: Array
    F_R: Array | None
    F_B: Array | None
    rf_chains: int
    slot_order: Array
    reference_rows: Array
    notes: tuple[str, ...]

    @property
    def W(self) -> Array:
        return self.W_B @ self.W_R

    @property
    def F(self) -> Array | None:
        return None if self.F_R is None else self.F_R @ self.F_B

    def __repr__(self) -> str:
        sent = None if self.F is None else self.F.shape
        return f"Matrices(W {self.W.shape}, F {sent}, rf_chains {self.rf_chains}, {len(self.slot_order)} slots)"

    def arrays(self) -> dict[str, Array]:
        """Return the keys of a file that `scheme: weights` runs. What that would assume anyway is left out."""
        keys = {"W_R": self.W_R, "W_B": self.W_B, "rf_chains": np.array(self.rf_chains), "format_version": np.array(1)}
        if self.F_R is not None and self.F_B is not None:
            keys |= {"F_R": self.F_R, "F_B": self.F_B}
        pairs = len(self.W_R) // self.rf_chains * (1 if self.F_B is None else self.F_B.shape[1])
        if 0 < len(self.slot_order) < pairs:
            keys["slot_order"] = self.slot_order
        if self.reference_rows.any():
            keys["reference_rows"] = self.reference_rows.astype(int)
        return keys


def _precoders(model: ArrayModel, beams: Beams) -> tuple[Array, Array]:
    """Return F_R, with a column for each chain of each precoder, and the F_B that sums them."""
    analog, feeds = model.applied(beams.codes), beams.digital[:, 0]
    if model.array.unit_power:
        feeds = feeds / np.linalg.norm(np.sum(feeds[..., None] * analog, axis=1), axis=1, keepdims=True)
    return np.concatenate(analog).T, block_diag(*feeds[..., None])


def matrices_of(plan: Plan, bench: BenchModel, user: int) -> Matrices:
    if not isinstance(user, int | np.integer) or user not in range(len(bench.users)):
        raise InputError(f"there is no user {user!r}: the bench has {len(bench.users)}, counted from 0")
    chains, transmitter = bench.rx.array.chains, bench.users[user]
    # A beam that sums its chains has one output. Rows of zeros stand for the others.
    digital = np.pad(plan.rx.digital, ((0, 0), (0, chains - plan.rx.digital.shape[1]), (0, 0)))
    f_r, f_b = _precoders(transmitter, plan.tx[user]) if transmitter.array.elements > 1 else (None, None)
    return Matrices(
        W_R=np.concatenate(bench.rx.applied(plan.rx.codes)),
        W_B=block_diag(*digital),
        F_R=f_r,
        F_B=f_b,
        rf_chains=chains,
        slot_order=plan.order.copy(),
        reference_rows=plan.roles.ravel() == Role.REFERENCE,
        notes=plan.notes,
    )
