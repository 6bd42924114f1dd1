"""A memoryless process with hidden coordinates, fitted to maps by weighted least squares. Host.

Its state holds the system's n coordinates, the trace first, and then hidden ones that start at
zero. So the maps are a corner of the powers of one matrix.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# Entries are expected within this distance of a slow decay. That fixes the hidden basis too.
_PRIOR_WIDTH, _SLOW_DECAY = 0.5, 0.9
# A constraint that is broken by 1 / _STIFFNESS costs as much as one standard deviation.
_STIFFNESS = 1e6
# The descent ends at a gain in χ² of `_CONVERGED` for each number in the data.
_MOST_ITERATIONS, _CONVERGED = 60, 1e-4


class Measurement(NamedTuple):
    """Real maps from the one over no time, without their row for the trace.

    `whitening` takes the errors of each row to independent ones of unit variance.
    """

    rows: Float[np.ndarray, "times n-1 n"]
    whitening: Float[np.ndarray, "times n-1 n n"]


def _span(columns: Float[np.ndarray, "a b"]) -> Float[np.ndarray, "a rank"]:
    """An orthonormal basis for the range of a matrix whose singular values are 0 or 1."""
    values, vectors = np.linalg.eigh(columns @ columns.T)
    return vectors[:, values > 0.5]


def _commuting(symmetries: Float[np.ndarray, "g s s"]) -> Float[np.ndarray, "s*s free"]:
    """An orthonormal basis for the matrices that commute with these orthogonal ones."""
    one = np.eye(symmetries.shape[-1] ** 2)
    if not (len(symmetries) and len(one)):
        return one
    defects = np.concatenate([np.kron(turn, turn) - one for turn in symmetries])
    return _span(one - np.linalg.pinv(defects, 1e-9) @ defects)


class Embedding(NamedTuple):
    """The matrix, the errors of the prepared states, what the matrix commutes with, and χ²."""

    matrix: Float[np.ndarray, "size size"]
    offsets: Float[np.ndarray, "n-1 n"]
    symmetries: Float[np.ndarray, "g size size"]
    misfit: float = np.inf
    parameters: int = 0  # that the maps depend on; a change of the hidden basis alters nothing

    def moved(self, change: Float[np.ndarray, " p"]) -> "Embedding":
        size = len(self.matrix)
        entries, offsets = np.split(change, [size * (size - 1)])
        matrix = self.matrix + np.concatenate([np.zeros(size), entries]).reshape(size, size)
        return self._replace(
            matrix=matrix, offsets=self.offsets + offsets.reshape(self.offsets.shape)
        )

    def symmetrised(self) -> "Embedding":
        basis = _commuting(self.symmetries)
        return self._replace(
            matrix=(basis @ (self.matrix.ravel() @ basis)).reshape(self.matrix.shape)
        )


def powers(matrix: Float[np.ndarray, "s s"], count: int) -> Float[np.ndarray, "count s s"]:
    """The first `count`, from the identity."""
    stack = np.eye(len(matrix))[None]
    while len(stack) < count:
        stack, matrix = np.concatenate([stack, stack @ matrix]), matrix @ matrix
    return stack[:count]


def _convolved(
    late: Float[np.ndarray, "times a"], early: Float[np.ndarray, "times b"]
) -> Float[np.ndarray, "times a b"]:
    """`Σ_j late[k - 1 - j] early[j]`: what a change in any one of k steps does to the last."""
    sums = np.zeros((len(late), late.shape[1], early.shape[1]))
    for k in range(1, len(late)):
        sums[k] = late[:k].T @ early[k - 1 :: -1].copy()
    return sums


def _misses(fit: Embedding, data: Measurement) -> tuple[np.ndarray, np.ndarray]:
    """The weighted residuals of the maps, and their Jacobian."""
    times, _, n = data.rows.shape
    stack, start = powers(fit.matrix, times), np.eye(len(fit.matrix), n)
    start[1:n] += fit.offsets
    states, readouts = stack @ start, stack[:, 1:n, 1:]
    misses = (data.whitening @ (states[:, 1:n] - data.rows)[..., None]).ravel()
    slopes = _convolved(readouts.reshape(times, -1), states.reshape(times, -1))
    by_entries = data.whitening @ slopes.reshape(times, n - 1, -1, n).swapaxes(2, 3)
    by_offsets = readouts[:, :, None, : n - 1, None] * data.whitening[:, :, :, None]
    return misses, np.hstack([part.reshape(len(misses), -1) for part in (by_entries, by_offsets)])


def _growth(fit: Embedding) -> tuple[np.ndarray, np.ndarray]:
    """How much each growing mode grows in a step, and its derivatives by the matrix."""
    values, vectors = np.linalg.eig(fit.matrix[1:, 1:])
    over, size = abs(values) > 1, len(fit.matrix)
    slopes = np.zeros((over.sum(), size - 1, size))
    if over.any():
        left = np.linalg.pinv(vectors)[over] * (values.conj()[over] / abs(values[over]))[:, None]
        slopes[..., 1:] = (left[:, :, None] * vectors.T[over, None]).real
    return abs(values[over]) - 1, slopes.reshape(len(slopes), size * (size - 1))


def _stabilised(fit: Embedding, radius: float) -> Embedding:
    """The fit with each mode cut back to this modulus."""
    values, vectors = np.linalg.eig(fit.matrix[1:, 1:])
    if abs(values).max() <= radius:
        return fit
    excess = values * (1 - radius / abs(values).clip(min=radius))
    matrix = fit.matrix.copy()
    matrix[1:, 1:] -= ((vectors * excess) @ np.linalg.pinv(vectors)).real
    return fit._replace(matrix=matrix)


def normal_equations(
    fit: Embedding, data: Measurement
) -> tuple[float, Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """χ² with the prior, and half of its gradient and of its curvature."""
    residuals, jacobian = _misses(fit, data)
    gradient, curvature = residuals @ jacobian, jacobian.T @ jacobian
    deviations = (fit.matrix - _SLOW_DECAY * np.eye(len(fit.matrix)))[1:].ravel() / _PRIOR_WIDTH
    entries = np.arange(len(deviations))
    gradient[entries] += deviations / _PRIOR_WIDTH
    curvature[entries, entries] += _PRIOR_WIDTH**-2
    return float(residuals @ residuals + deviations @ deviations), gradient, curvature


def _constrained(
    fit: Embedding, data: Measurement, steady: Float[np.ndarray, " size"] | None
) -> tuple[float, Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """`normal_equations` with penalties on growth, and on any motion of the `steady` state."""
    (misfit, gradient, curvature), (faults, slopes) = normal_equations(fit, data), _growth(fit)
    if steady is not None:
        faults = np.concatenate([faults, (fit.matrix @ steady - steady)[1:]])
        slopes = np.concatenate([slopes, np.kron(np.eye(len(steady) - 1), steady)])
    faults, slopes, count = _STIFFNESS * faults, _STIFFNESS * slopes, slopes.shape[1]
    gradient[:count] += faults @ slopes
    curvature[:count, :count] += slopes.T @ slopes
    return misfit + faults @ faults, gradient, curvature


def descended(
    fit: Embedding, data: Measurement, steady: Float[np.ndarray, " size"] | None = None
) -> Embedding:
    """The nearest minimum with no growing mode, by Levenberg and Marquardt's method."""
    size, n = len(fit.matrix), fit.offsets.shape[1]
    entries = _span(_commuting(fit.symmetries)[size:])  # the trace's row is fixed
    free, damping = np.pad(entries, (0, fit.offsets.size)), 1e3
    free[len(entries) :, entries.shape[1] :] = np.eye(fit.offsets.size)
    misfit, gradient, curvature = _constrained(fit, data, steady)
    for _ in range(_MOST_ITERATIONS):
        damped = free.T @ curvature @ free + damping * np.eye(free.shape[1])
        trial = fit.moved(-free @ np.linalg.solve(damped, gradient @ free))
        # A mode that is left just outside still feels its penalty in the next step.
        trial = _stabilised(trial, 1 + 0.1 / _STIFFNESS)
        equations = _constrained(trial, data, steady)
        gain = misfit - equations[0]
        damping *= 1 / 4 if gain > 0 else 8
        if gain > 0:
            fit, (misfit, gradient, curvature) = trial, equations
        if 0 < gain < _CONVERGED * data.rows.size:
            break
    parameters = entries.shape[1] - _commuting(fit.symmetries[:, n:, n:]).shape[1]
    return _stabilised(fit, 1)._replace(misfit=misfit, parameters=parameters)
