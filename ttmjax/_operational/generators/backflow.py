"""The backflow of trace distance, as defined by Breuer, Laine and Piilo. Host."""

import numpy as np
from jaxtyping import Complex, Float

from ..._core.basis import from_coordinates, to_coordinates

_RANDOM_DIRECTIONS, _ASCENTS = 128, 4


def _backflow(
    direction: Float[np.ndarray, " n-1"], maps: Float[np.ndarray, "times n n-1"]
) -> tuple[float, Float[np.ndarray, " n-1"]]:
    """The backflow of the orthogonal states that differ in this direction, and its gradient."""
    values, vectors = np.linalg.eigh(from_coordinates(maps @ direction))
    signs = (vectors * np.sign(values)[:, None]) @ vectors.conj().swapaxes(1, 2)
    norms, slopes = (
        abs(values).sum(axis=1),
        np.einsum("ta,tab->tb", to_coordinates(signs).real, maps),
    )
    rising = np.diff(norms) > 0
    total = np.diff(norms)[rising].sum() / norms[0]
    return total, (np.diff(slopes, axis=0)[rising].sum(axis=0) - total * slopes[0]) / norms[0]


def largest_backflow(
    maps: Float[np.ndarray, "length n n"],
) -> tuple[float, Complex[np.ndarray, "2 d d"]]:
    """The most that a search finds, and the pair of states that has it."""
    from scipy.optimize import minimize

    n = maps.shape[-1]
    traceless = np.concatenate([np.eye(n)[None], maps])[..., 1:]
    drawn = np.random.default_rng(0).normal(size=(_RANDOM_DIRECTIONS, n - 1))
    starts = sorted([*np.eye(n - 1), *drawn], key=lambda x: -_backflow(x, traceless)[0])
    scale = _backflow(starts[0], traceless)[0] or 1.0
    negated = lambda x: tuple(-part / scale for part in _backflow(x, traceless))
    ascents = (minimize(negated, x, jac=True, method="L-BFGS-B") for x in starts[:_ASCENTS])
    best = min(ascents, key=lambda ascent: ascent.fun).x
    values, vectors = np.linalg.eigh(from_coordinates(traceless[0] @ best))
    weights = 2 * np.stack([values, -values]).clip(min=0) / abs(values).sum()
    return float(_backflow(best, traceless)[0]), (vectors * weights[:, None]) @ vectors.conj().T
