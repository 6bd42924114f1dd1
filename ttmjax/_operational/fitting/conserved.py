"""Which quantities a family of maps conserves, as far as its own errors can tell."""

import math

import numpy as np
from jaxtyping import Float

from ..._core.basis import from_real, to_real


def white_noise(series: Float[np.ndarray, "starts length n"]) -> float:
    """The size of the independent errors in a series: differences remove what is smooth."""
    order = min(2, series.shape[1] - 1)
    if order == 0:
        return 0.0
    return math.sqrt(np.mean(np.diff(series, order, axis=1) ** 2) / math.comb(2 * order, order))


def negativity(maps: Float[np.ndarray, "... n n"]) -> float:
    """How far the maps are from completely positive."""
    n = maps.shape[-1]
    d = math.isqrt(n)
    choi = from_real(maps).reshape(-1, d, d, d, d).transpose(0, 4, 2, 3, 1).reshape(-1, n, n)
    return -float(np.linalg.eigvalsh(choi).min())


def renormalised(maps: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    """The maps on inputs that are weighted so that the trace is kept, unless half of it is lost.

    The nearest maps that keep the trace refill a loss with the mixed state instead, and a fit
    would continue a steady refilling until nothing else is left.
    """
    d = math.isqrt(maps.shape[-1])
    survival = from_real(maps)[..., :: d + 1, :].sum(axis=-2).reshape(-1, d, d)
    values, vectors = np.linalg.eigh(survival)
    if values.min() < 0.5:
        return maps
    weights = (vectors / values[:, None] ** 0.5) @ vectors.conj().swapaxes(1, 2)
    return maps @ to_real(np.einsum("kba,kcd->kacbd", weights, weights).reshape(maps.shape))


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
