"""Which quantities a family of maps conserves, as far as its own errors can tell."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.basis import from_real

# A smooth change of the trace beyond this is taken as meant, however unphysical the maps are.
_LARGEST_SOLVER_DRIFT = 2e-3
# Nor is a larger change taken for noise, however rough it looks on a coarse grid.
_LARGEST_NOISE = 0.1


def _rms(array: np.ndarray) -> float:
    return math.sqrt(np.mean(array**2))


def _white_noise(series: Float[np.ndarray, "starts length n"]) -> float:
    """The size of the independent errors in a series: differences remove what is smooth."""
    order = min(2, series.shape[1] - 1)
    if order == 0:
        return 0.0
    return _rms(np.diff(series, order, axis=1)) / math.sqrt(math.comb(2 * order, order))


def negativity(maps: Float[np.ndarray, "... n n"]) -> float:
    """How far the maps are from completely positive."""
    n = maps.shape[-1]
    d = math.isqrt(n)
    real: Any = maps
    choi = from_real(real).reshape(-1, d, d, d, d).transpose(0, 4, 2, 3, 1).reshape(-1, n, n)
    return -float(np.linalg.eigvalsh(choi).min())


def trace_uncertainty(maps: Float[np.ndarray, "starts length n n"], floor: float) -> float | None:
    """The noise on the trace if the maps keep it, or None if they change it by design."""
    defect = maps[:, :, 0] - np.eye(maps.shape[-1])[0]
    largest, noise = np.abs(defect).max(), _white_noise(defect)
    if largest <= floor or (largest <= _LARGEST_NOISE and _rms(defect) <= 2 * noise):
        return noise
    # No process gains trace, and none is less than completely positive, so both measure error.
    if largest <= _LARGEST_SOLVER_DRIFT and largest <= 2 * max(
        defect[..., 0].max(), negativity(maps)
    ):
        return noise
    return None


def conserving_basis(
    changes: Float[np.ndarray, "samples n"], noise: float, keeps_trace: bool
) -> tuple[Float[np.ndarray, "n n"], int]:
    """Orthonormal columns, and how many of the first are conserved to within `noise`.

    `changes` are states less their initial values. A kept trace is column 0.
    """
    basis, first = np.eye(changes.shape[1]), int(keeps_trace)
    _, values, directions = np.linalg.svd(changes[:, first:], full_matrices=False)
    count = int(np.sum(values <= noise * math.sqrt(len(changes))))
    if count:
        basis[first:, first:] = directions[::-1].T
    return basis, first + count
