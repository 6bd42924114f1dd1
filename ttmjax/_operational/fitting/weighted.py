"""The fit of maps whose errors are known: its recursion and its long-time error. Host."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.basis import to_real, unvectorise
from ..._core.channels import from_pauli_transfer, to_pauli_transfer
from ..._core.checks.capacity import require_memory
from .embedding import Embedding, Measurement, descended, normal_equations, powers
from .embedding_search import LARGEST, best_embedding, freedom_of
from .evidence import MEANINGLESS, RUNS, worst_case

# A fit whose χ² exceeds its degrees of freedom by this factor does not explain the data.
_POOR = 2.0
# The error is that which this share of draws from the fit's covariance stay within. The margin
# is for the modes that the noise hides, and was chosen on seeds 100 to 139 of tests/counts.py.
_DRAWS, _CONFIDENCE, _MARGIN = 64, 0.95, 2.5
_SLACK = 0.01  # how negative an eigenvalue of the steady state may be
_SAMPLES = 8  # in each doubling of the time
# The variance of exactly known inputs, as a part of the typical one.
_KNOWN = 1e-4


class WeightedFit(NamedTuple):
    """In the real basis. `misfit` is χ² for each degree of freedom."""

    tensors: Float[np.ndarray, "memory n n"]
    maps: Float[np.ndarray, "length n n"]
    misfit: float
    run_errors: Float[np.ndarray, " doublings"]


def _in_real_basis(pauli: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    return to_real(from_pauli_transfer(pauli + 0j))


def _far_states(
    matrices: Float[np.ndarray, "... s s"], n: int
) -> Float[np.ndarray, "doublings samples ... s n"]:
    """The first columns of powers that lie between each of `RUNS` and the one before."""
    states = [np.stack([matrices[..., :n]] * _SAMPLES)]
    for doubling in range(len(RUNS) - 1):
        earlier = np.concatenate([states[max(0, doubling - 1)][::2], states[doubling][1::2]])
        states.append(matrices @ earlier)
        matrices = matrices @ matrices
    return np.stack(states)


def _physical(fit: Embedding, data: Measurement) -> Embedding:
    """A drift that the noise hides may lead out of the set of states. Stop it at the edge."""
    n = fit.offsets.shape[1]
    run = _far_states(fit.matrix, 1).reshape(-1, len(fit.matrix))
    replacements = np.nan_to_num(run[:, :n, None]).clip(-n, n) * np.eye(1, n)
    states = unvectorise(from_pauli_transfer(replacements + 0j)[..., 0])
    lowest = np.linalg.eigvalsh(states)[:, 0]
    if lowest[-1] >= -_SLACK:
        return fit
    edge = len(lowest) - 1 - int(np.argmax(lowest[::-1] >= 0))
    return descended(fit, data, run[edge])


def _scatter(fit: Embedding, data: Measurement) -> Float[np.ndarray, " doublings"]:
    """How far the noise moves the fit's runs, to first order."""
    n, size = fit.offsets.shape[1], len(fit.matrix)
    values, vectors = np.linalg.eigh(normal_equations(fit, data)[2])
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(values)))
    changes = (draws / np.sqrt(values.clip(min=1))) @ vectors.T
    # The lower left block of a power of [[A, 0], [dA, A]] is the change in that power of A.
    doubled = np.stack([np.kron(np.eye(2), fit.matrix)] * _DRAWS)
    doubled[:, size:, :size] = [fit.moved(change).matrix - fit.matrix for change in changes]
    moves = worst_case(_far_states(doubled, n)[..., size : size + n, :]).max(axis=1)
    return np.quantile(np.maximum.accumulate(moves), _CONFIDENCE, axis=1)


def _beats(fit: Embedding, noise: float, length: int) -> Float[np.ndarray, " doublings"]:
    """What a splitting that the `noise` hides in the data may do later, as it grows with t²."""
    n = fit.offsets.shape[1]
    states = _far_states(fit.matrix, n)[..., :n, :]
    motions = worst_case(states - states[:, :1]).max(axis=1)
    shares = np.minimum(noise * (RUNS / (2 * length)) ** 2, 1)
    return np.maximum.accumulate(shares * motions)


def _recursion(fit: Embedding, longest: int) -> Float[np.ndarray, "memory n n"] | None:
    """The shortest tensors that continue the fit's maps, and add no slower mode of their own."""
    n, size = fit.offsets.shape[1], len(fit.matrix)
    readouts = powers(fit.matrix, longest + 1)[:, 1:n]
    radius = max(abs(np.linalg.eigvals(fit.matrix[1:, 1:])).max(), 0.5) + 1e-9
    for memory in range(math.ceil((size - 1) / (n - 1)), longest + 1):
        window = np.concatenate([np.eye(1, size), *readouts[memory - 1 :: -1]])
        weights = np.linalg.lstsq(window.T, readouts[memory].T)[0].T
        companion = np.concatenate([weights[:, 1:], np.eye(len(window) - n, len(window) - 1)])
        exact = abs(weights @ window - readouts[memory]).max() < 1e-12
        if exact and abs(np.linalg.eigvals(companion)).max() <= radius:
            tensors = np.zeros((memory, n, n))
            tensors[0, :, 0] = [1, *weights[:, 0]]
            tensors[:, 1:, 1:] = weights[:, 1:].reshape(n - 1, memory, n - 1).swapaxes(0, 1)
            return tensors
    return None


def weighted_fit(
    maps: np.ndarray, covariance: Float[np.ndarray, "length+1 n-1 n n"]
) -> WeightedFit | None:
    """The fit of column-stacked maps from one start, or None if none explains them."""
    length, n, _ = maps.shape
    require_memory(64 * maps.size * LARGEST**2, "The weighted fit", "Use fewer delays.")
    pauli = np.concatenate([np.eye(n)[None], to_pauli_transfer(maps.astype(complex))])
    covariance = covariance.astype(float)
    covariance[0] += _KNOWN * covariance[1:].mean(axis=0)
    data = Measurement(pauli[:, 1:], np.linalg.inv(np.linalg.cholesky(covariance)))
    fit = _physical(best_embedding(data), data)
    misfit = fit.misfit / freedom_of(fit, data)
    tensors = _recursion(fit, max(length, 4 * len(fit.matrix)))
    if tensors is None or misfit > _POOR:
        return None
    scatter = max(1, misfit) ** 0.5 * _scatter(fit, data)
    errors = np.maximum(_MARGIN * scatter, _beats(fit, scatter[RUNS.searchsorted(length)], length))
    smooth = powers(fit.matrix, max(length, len(tensors)) + 1)[1:, :n, :n]
    errors = np.where(errors < MEANINGLESS, errors, np.inf)
    return WeightedFit(_in_real_basis(tensors), _in_real_basis(smooth), misfit, errors)
