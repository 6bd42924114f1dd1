"""The search of `solve(tol=)` for a recursion that meets a tolerance.

The short evolution grows by steps and is never repeated. With dense propagators each candidate
is measured against the joint evolution, sampled over the whole run. Without them it is judged by
`truncation_error`, or for a fit by its distance from the previous fit.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._core.grid import Grid
from .._core.precision import compiled
from .._core.states import Start
from .._core.status import raise_on_fault
from .._dilated.evolution import DenseEvolution, Evolution
from .._dilated.exact import follow
from .._dilated.extraction import accuracy_status, march
from .._dilated.joint import embedding, reduction, to_joint_parts
from .._operational.comparison import Process, largest_distances, process_of, recursion_process
from .._operational.estimate import LARGEST_SQUARED, MEASURED_MARGIN, truncation_error
from .._operational.fit import fit_recursion
from .._operational.modes import multipliers
from .._operational.recursion import as_weights, push

# Lags in one compiled call of the matrix-free evolution.
_CHUNK = 4
# Fits cost the cube of their size, and stop paying at about this many unknowns in a row.
_LARGEST_FIT = 400


class Candidate(NamedTuple):
    """Real tensors, the history they continue, and the error of the recursion alone."""

    tensors: Any
    history: Any
    error: float
    relaxation: float  # the steps over which the integrator's errors add up
    memory: int


def _extend(evolution: Evolution, embeddings: Any, rows: Any, state: Any, lags: Any) -> Any:
    rows, tensors = march(evolution, embeddings, rows, lags, project=True)
    state, states = follow(evolution, state, lags)
    return rows, state, tensors, states


_compiled_extend = compiled(_extend)


class _ShortRun:
    """The tensors and the exact states, as far as they have been asked for."""

    def __init__(self, evolution: Evolution, references: Any, start: Start) -> None:
        self.dense = isinstance(evolution, DenseEvolution)
        # Small dense steps are quicker in NumPy than their compilation would be.
        self.evolution = jax.tree.map(np.asarray, evolution) if self.dense else evolution
        self.rows = self.embeddings = embedding(references, evolution.dims[0])
        self.state = self.first = to_joint_parts(start.matrix, start.hermitian)
        self.reduce = reduction(evolution.dims, self.state.dtype)
        starts, n, _ = self.rows.shape
        self.tensors: Any = np.zeros((starts, 0, n, n), self.rows.dtype)
        self.history: Any = (self.state @ self.reduce)[None]

    def reach(self, length: int) -> tuple[Any, Any]:
        while (known := self.tensors.shape[1]) < length:
            lags = np.arange(known, length if self.dense else known + _CHUNK)
            extend = _extend if self.dense else _compiled_extend
            self.rows, self.state, *new = extend(
                self.evolution, self.embeddings, self.rows, self.state, lags
            )
            tensors, states = map(np.asarray, new)
            raise_on_fault(accuracy_status(tensors, states))  # type: ignore[arg-type]
            self.tensors = np.concatenate([self.tensors, tensors], axis=1)
            self.history = np.concatenate([self.history, states])
        return self.tensors[:, :length], self.history[: length + 1]

    def joint_process(self, origin: int) -> Process:
        read = lambda rows: rows @ self.reduce
        advance: Any = self.evolution.advance
        return process_of(advance, read, self.first, range(origin), self.evolution.grid.period)


def _lengths(largest: int) -> Iterator[int]:
    """8, 12, 16, 24, …: few sizes, so that a parameter scan seldom compiles."""
    length = 8
    while length < largest:
        yield length
        length = length * 4 // 3 if length % 3 == 0 else length * 3 // 2
    yield largest


def _maps_of(tensors: Any, grid: Grid) -> Any:
    """The maps from which these tensors would come."""
    starts, lags, n, _ = tensors.shape
    weights, maps = as_weights(tensors), np.zeros_like(tensors)
    pending = weights
    for lag in range(lags):
        states = pending[..., :n]
        maps[:, lag] = states.swapaxes(1, 2)
        pending = push(pending, states, weights[grid.start(np.arange(starts) + lag + 1)])
    return maps


def _relaxation(tensors: Any, grid: Grid, steps: int) -> float:
    """The lifetime in steps of the slowest mode that is not exactly conserved."""
    modes = multipliers(tensors, grid)
    radius = abs(modes[abs(modes - 1) > 1e-11]).max(initial=0)
    return min(steps, grid.transient + tensors.shape[1] + grid.period / max(1 - radius, 1e-300))


def _is_hopeless(norms: Any, tol: float, max_memory: int) -> bool:
    """Whether the norms, at their present rate of decay, would need twice the limit."""
    quarter = len(norms) // 4
    earlier, later = norms[quarter : 2 * quarter].max(), norms[-quarter:].max()
    if len(norms) < 64 or later <= tol:
        return False
    return bool(
        (2 * max_memory - len(norms)) * np.log(earlier / later) < 2 * quarter * np.log(later / tol)
    )


def search(
    evolution: Evolution, references: Any, start: Start, steps: int, tol: float, max_memory: int
) -> Candidate:
    """The first candidate within `tol`, or else the best one."""
    run = _ShortRun(evolution, references, start)
    grid, n = run.evolution.grid, evolution.dims[0] ** 2
    best, previous_fit = None, None

    def measured(tensors: Any, history: Any, witness: Any = None) -> Candidate:
        origin = max(len(history), grid.transient)
        process = lambda t, h: recursion_process(as_weights(t), grid, h, origin)
        truth = run.joint_process(origin) if witness is None else process(*witness)
        (distance,), relaxation = largest_distances(truth, [process(tensors, history)], steps)
        return Candidate(tensors, history, MEASURED_MARGIN * distance, relaxation, tensors.shape[1])

    for length in _lengths(max(1, min(steps, max_memory))):
        tensors, history = run.reach(length)
        if length >= steps:
            return Candidate(tensors[:, :1], history, 0.0, steps, length)
        norms = np.linalg.norm(tensors, axis=(2, 3)).max(axis=0)
        hopeless = not run.dense and steps > max_memory and _is_hopeless(norms, tol, max_memory)
        final = hopeless or length == max_memory
        candidates = []
        # The error is seldom far below the last norms, so most lengths need no judging.
        if final or norms[-2:].min() <= 30 * tol:
            if run.dense and length * n <= LARGEST_SQUARED:
                candidates.append(measured(tensors, history))
            else:
                cut = max(1, 7 * length // 8)
                error = float(truncation_error(tensors, grid, cut, history, steps))
                relaxation = _relaxation(tensors[:, :cut], grid, steps)
                candidates.append(
                    Candidate(tensors[:, :cut], history[: cut + 1], error, relaxation, cut)
                )
        fits = grid.points is None and 12 <= length <= _LARGEST_FIT / n + 12
        if fits and all(c.error > tol for c in candidates):
            fit = fit_recursion(_maps_of(tensors, grid), grid, history)
            if fit is not None and run.dense:
                candidates.append(measured(fit[0], history))
            elif fit is not None and previous_fit is not None:
                candidate = measured(fit[0], history, previous_fit)
                error = 3 * candidate.error + n * float(fit[2]) * candidate.relaxation
                candidates.append(candidate._replace(error=error))
            previous_fit = None if fit is None else (fit[0], history)
        best = min(candidates + [best] * (best is not None), key=lambda c: c.error, default=None)  # type: ignore[union-attr, list-item]
        if final or (best is not None and best.error <= tol):
            break
    assert best is not None
    return best
