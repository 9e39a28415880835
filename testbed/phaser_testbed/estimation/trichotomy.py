"""Ma and Qi's Algorithm 2, on the N_A x M_A matrix W^H R F^H and never on the K x K one."""

from collections.abc import Iterator

import numpy as np

from phaser_drivers.ndarray import Array
from phaser_testbed.core.aperture import Aperture
from phaser_testbed.core.readings import UserReadings
from phaser_testbed.estimation.estimates import Sines, estimator

K = 1024
"""The paper's grid size: a search ends when its interval is 2/K wide in spatial frequency."""


def back_project(readings: UserReadings) -> Array:
    """Return W^H R F^H as (trials, receive elements, transmit elements)."""
    by_slot = (np.nan_to_num(readings.r)[:, :, None] @ readings.w.conj())[:, :, 0]
    return by_slot.swapaxes(1, 2) @ readings.f.conj()


def _steering(frequency: Array, elements: int) -> Array:
    return Aperture(elements).vectors(frequency)  # at half-wave spacing, sine and spatial frequency agree


def dft_frequencies(elements: int) -> Array:
    return -1 + 2 * np.arange(elements) / elements


def pairs_in_view(aperture: Aperture) -> Array:
    """Return which pairs of adjacent DFT beams the first stage may pick. The last beam pairs with the first."""
    size = aperture.elements
    low, high = sorted(aperture.frequency(sine) for sine in aperture.span)
    from_centre = np.abs((dft_frequencies(size) + 1 / size - (low + high) / 2 + 1) % 2 - 1)
    return from_centre <= (high - low) / 2 + 1 / size


def _main_lobe(power: Array, aperture: Aperture) -> Array:
    """Return the (trials, 2) interval round the strongest two adjacent beams."""
    size = aperture.elements
    pairs = (power + np.roll(power, -1, axis=1)) * pairs_in_view(aperture)
    middle = -1 + (2 * pairs.argmax(axis=1) + 1) / size
    return middle[:, None] + np.array([-2, 2]) / max(size, 2)


def intervals(readings: UserReadings) -> Iterator[Array]:
    """Yield the (trials, 2, 2) arrival and departure intervals, in spatial frequency, as the search narrows them.

    Phase must hold across the slots. A scheme that has trained its own cells skips the first stage.
    """
    z, rx, tx = back_project(readings), readings.rx, readings.tx
    if readings.cells is None:
        a, b = (_steering(dft_frequencies(size), size) for size in z.shape[1:])
        power = np.abs(a.conj() @ z @ b.T) ** 2
        bounds = np.stack([_main_lobe(power.sum(axis=2), rx), _main_lobe(power.sum(axis=1), tx)], axis=1)
    else:
        bounds = np.sort(readings.cells * frequency_per_sine(readings)[:, None], axis=2)
    yield bounds

    low, width = bounds[..., 0], bounds[..., 1] - bounds[..., 0]
    while (searching := width > 2 / K).any():
        points = low[..., None] + width[..., None] * np.array([1, 2]) / 3
        a, b = _steering(points[:, 0], rx.elements), _steering(points[:, 1], tx.elements)
        weakest = np.abs(a.conj() @ z @ b.swapaxes(1, 2)).reshape(-1, 4).argmin(axis=1)
        drop_first = np.stack([weakest // 2, weakest % 2], axis=1) == 0
        low = low + (searching & drop_first) * width / 3
        width = np.where(searching, width * 2 / 3, width)
        yield np.stack([low, low + width], axis=2)


def frequency_per_sine(readings: UserReadings) -> Array:
    return np.array([readings.rx.frequency(1.0), readings.tx.frequency(1.0)])


@estimator("trichotomy", back_projects=True)
def trichotomy(readings: UserReadings) -> Sines:
    """Return the middle of each trial's last interval."""
    *_, last = intervals(readings)
    sines = last.mean(axis=2) / frequency_per_sine(readings)
    return Sines(readings.rx.fold(sines[:, 0]), readings.tx.fold(sines[:, 1]))
