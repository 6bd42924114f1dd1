"""How many hidden coordinates a weighted fit has, and which symmetry. Host."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .embedding import Embedding, Measurement, descended, powers

# Each parameter must lower χ² by this much. Akaike's 2 is too little where modes are sought.
_PRICE = 3.0
# Orders tried in vain before the search ends, and the largest matrix. The work grows as its fourth
# power.
_PATIENCE, LARGEST = 2, 24
# Where the descent starts a new mode.
_SEED_DECAY, _SEED_ANGLE, _SEED_COUPLING = 0.85, 0.36, 0.03


def freedom_of(fit: Embedding, data: Measurement) -> int:
    return data.rows[1:].size - fit.parameters


def _cost(fit: Embedding) -> float:
    return fit.misfit + _PRICE * fit.parameters


def _enlarged(
    fit: Embedding, angle: float, kind: Float[np.ndarray, "g u u"], rng: np.random.Generator
) -> Embedding:
    """With one more decaying mode or, at an `angle` in each step, a turning pair.

    Each mode has coordinates on which the symmetries act as `kind`.
    """
    cosine, sine = _SEED_DECAY * math.cos(angle), _SEED_DECAY * math.sin(angle)
    modes = np.array([[cosine, sine], [-sine, cosine]] if angle else [[cosine]])
    size, n, added = len(fit.matrix), fit.offsets.shape[1], len(modes) * kind.shape[-1]
    matrix = np.pad(fit.matrix, (0, added))
    matrix[size:, size:] = np.kron(modes, np.eye(kind.shape[-1]))
    matrix[1:n, size:] = _SEED_COUPLING * rng.normal(size=(n - 1, added))
    matrix[size:, 1:n] = _SEED_COUPLING * rng.normal(size=(added, n - 1))
    symmetries = np.pad(fit.symmetries, ((0, 0), (0, added), (0, added)))
    symmetries[:, size:, size:] = np.kron(np.eye(len(modes))[None], kind)
    return Embedding(matrix, fit.offsets, symmetries).symmetrised()


def _best_order(data: Measurement, symmetries: Float[np.ndarray, "g n n"]) -> Embedding:
    """Add hidden modes one by one, and keep those that are worth their price."""
    n, rng = data.rows.shape[-1], np.random.default_rng(0)
    maps = np.concatenate([np.eye(1, n)[None].repeat(len(data.rows), 0), data.rows], axis=1)
    step = np.eye(n)
    step[1:] = np.linalg.lstsq(np.hstack([*maps[:-1]]).T, np.hstack([*data.rows[1:]]).T)[0].T
    fits = [descended(Embedding(step, np.zeros((n - 1, n)), symmetries).symmetrised(), data)]
    moved = (symmetries != np.eye(n)).any(axis=(0, 1))
    kinds = [symmetries[:, :1, :1], *[symmetries[:, moved][..., moved]] * bool(moved.any())]
    while len(fits[-1].matrix) < LARGEST and fits[-1].parameters < data.rows[1:].size / 2:
        best = int(np.argmin([_cost(fit) for fit in fits]))
        # While χ² is too large for chance, something is left to find, perhaps at another frequency.
        freedom, in_vain = freedom_of(fits[best], data), len(fits) - 1 - best
        unexplained = fits[best].misfit > freedom + 4 * math.sqrt(2 * freedom)
        if in_vain >= _PATIENCE * (1 + unexplained):
            break
        angles = [_SEED_ANGLE, *rng.uniform(0, 2, 2 * (unexplained and in_vain > 0))]
        starts = [(fits[-1], 0.0), *((fit, angle) for fit in fits[-2:-1] for angle in angles)]
        seeds = (_enlarged(*start, kind, rng) for start in starts for kind in kinds)
        fits.append(min((descended(seed, data) for seed in seeds), key=_cost))
    return min(fits, key=_cost)


def _qubit_symmetries() -> Iterator[Float[np.ndarray, "g 4 4"]]:
    """A quarter turn about each Pauli axis: with a mirror, as on resonance, and then without."""
    for count in (2, 1):
        for plane in ([1, 2], [2, 3], [3, 1]):
            turn, mirror = np.eye(4), np.eye(4)
            turn[np.ix_(plane, plane)], mirror[plane[0], plane[0]] = [[0, -1], [1, 0]], -1
            yield np.array([turn, mirror][:count])


def best_embedding(data: Measurement) -> Embedding:
    """The fit whose χ² and parameters cost least. A symmetry saves most of the parameters."""
    n = data.rows.shape[-1]
    general = _best_order(data, np.zeros((0, n, n)))
    maps = powers(general.matrix, len(data.rows))[:, :n, :n]
    for symmetries in _qubit_symmetries() if n == 4 else ():
        nearest = [Embedding(m, general.offsets, symmetries).symmetrised().matrix for m in maps]
        broken = data.whitening @ (maps - nearest)[:, 1:, :, None]
        if np.sum(broken**2) < _PRICE * general.parameters:
            return min(general, _best_order(data, symmetries), key=_cost)
    return general
