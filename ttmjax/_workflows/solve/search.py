"""The search of `solve(tol=)` for a recursion that meets a tolerance.

The short evolution grows by steps and is never repeated. With dense propagators each candidate,
plain or fitted, is measured against the joint evolution, sampled over the whole run. Without them
truncation is judged by `truncation_error`. No fit is tried then: it would stop the evolution
before a weak, slow mode of the environment could show.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from ..._core.checks.states import Start
from ..._core.checks.tracing import namespace
from ..._core.grid import Grid
from ..._core.loops import scan
from ..._core.precision import compiled, epsilon
from ..._dilated.evolution.extraction import march
from ..._dilated.evolution.lindblad_processes import StoredProcess
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.real_forms import embedding, reduction, to_joint_parts
from ..._operational.fitting.fit import fit_recursion
from ..._operational.tensors.comparison import largest_distances, process_of, recursion_process
from ..._operational.tensors.modes import multipliers
from ..._operational.tensors.recursion import as_weights, push
from ..._operational.tensors.truncation_error import (
    LARGEST_SQUARED,
    MEASURED_MARGIN,
    truncation_error,
)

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
    fitted: bool = False


def _extend(evolution: JointProcess, embeddings: Any, rows: Any, rest: Any, lags: Any) -> Any:
    """More tensors, the inhomogeneous term Ξ, and the sizes of what the projector leaves."""
    xp, grid = namespace(evolution, rows, lags), evolution.grid
    reduce = reduction(evolution.dims, rows.dtype)

    def step(carry: tuple[Any, Any], lag: Any) -> tuple[Any, Any]:
        rows, tensors = march(evolution, embeddings, carry[0], lag[None], project=True)
        rest = evolution.advance(lag, carry[1])
        source = rest @ reduce
        rest = rest - source @ embeddings[grid.start(lag + 1)]
        left = xp.sqrt((rows**2).sum(axis=(1, 2)).max() + (rest**2).sum())
        return (rows, rest), (tensors[:, 0], source, left)

    return scan(xp, step, (rows, rest), lags)


_compiled_extend = compiled(_extend)


class _ShortRun:
    """The tensors and the exact states, as far as they have been asked for."""

    def __init__(self, evolution: JointProcess, references: Any, start: Start) -> None:
        self.dense = isinstance(evolution, StoredProcess)
        # Small dense steps are quicker in NumPy than their compilation would be.
        self.evolution = jax.tree.map(np.asarray, evolution) if self.dense else evolution
        self.embeddings = embedding(references, evolution.dims[0])
        self.first = to_joint_parts(start.matrix, start.hermitian)
        self.reduce = reduction(evolution.dims, self.first.dtype)
        self.carry = (self.embeddings, self.first - self.first @ self.reduce @ self.embeddings[0])
        self.pieces: list[Any] = []
        self.known = 0

    def reach(self, length: int) -> tuple[Any, Any, Any]:
        """The tensors, the exact states, and the size of the correlations at each lag."""
        while self.known < length:
            lags = np.arange(self.known, length if self.dense else self.known + _CHUNK)
            extend = _extend if self.dense else _compiled_extend
            self.carry, piece = extend(self.evolution, self.embeddings, *self.carry, lags)
            self.pieces.append(piece)
            self.known += len(lags)
        tensors, sources, left = (
            np.concatenate(p)[:length] for p in zip(*self.pieces, strict=True)
        )
        tensors, sources = tensors.swapaxes(0, 1), sources.swapaxes(0, 1).copy()
        sources[..., 0] = 0  # correlations have no trace
        weights, grid = as_weights(cast(Any, tensors)), self.evolution.grid
        history: Any = [self.first @ self.reduce]
        pending = sources.reshape(len(sources), -1) + history[0] @ weights[0]
        for step in range(1, length + 1):
            history.append(pending[:, : len(weights[0])])
            pending = push(pending, history[-1], weights[grid.start(step)])
        return tensors, np.array(history), left

    def measure(self, tensors: Any, history: Any, steps: int) -> Candidate:
        """Compare a recursion with the joint evolution."""
        grid, advance = self.evolution.grid, cast(Any, self.evolution.advance)
        origin = max(len(history), grid.transient)
        read = lambda rows: rows @ self.reduce
        truth = process_of(advance, read, self.first, range(origin), grid.period)
        recursion = recursion_process(as_weights(tensors), grid, history, origin)
        (distance,), relaxation = largest_distances(truth, [recursion], steps)
        return Candidate(tensors, history, MEASURED_MARGIN * distance, relaxation)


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
    radius = abs(modes[abs(modes - 1) > 500 * epsilon(tensors.dtype)]).max(initial=0)
    return min(
        steps, grid.transient + tensors.shape[1] + grid.period / max(1 - float(radius), 1e-300)
    )


def _is_hopeless(norms: Any, tol: float, max_memory: int) -> bool:
    """Whether the norms, at their present rate of decay, would need twice the limit."""
    quarter = len(norms) // 4
    earlier, later = norms[quarter : 2 * quarter].max(), norms[-quarter:].max()
    if len(norms) < 64 or later <= tol:
        return False
    return bool(
        (2 * max_memory - len(norms)) * np.log(earlier / later) < 2 * quarter * np.log(later / tol)
    )


def _estimate(tensors: Any, history: Any, left: Any, grid: Grid, steps: int) -> Candidate:
    """Judge most of the tensors by all of them, and by the correlations that are left."""
    cut = max(1, 7 * tensors.shape[1] // 8)
    error = float(truncation_error(tensors, grid, cut, history, steps, left))
    relaxation = _relaxation(tensors[:, :cut], grid, steps)
    return Candidate(tensors[:, :cut], history[: cut + 1], error, relaxation)


def search(
    evolution: JointProcess,
    references: Any,
    start: Start,
    steps: int,
    tol: float,
    max_memory: int,
    fit: bool,
) -> Candidate:
    """The first candidate within `tol`, or else the best. A failed integration gives error NaN."""
    run = _ShortRun(evolution, references, start)
    grid, n = run.evolution.grid, evolution.dims[0] ** 2
    found: list[Candidate] = []
    for length in _lengths(max(1, min(steps, max_memory))):
        tensors, history, left = run.reach(length)
        if not np.isfinite(left).all():
            return Candidate(tensors, history, np.nan, 0)
        if length >= steps:
            return Candidate(tensors, history, 0.0, steps)
        hopeless = not run.dense and steps > max_memory and _is_hopeless(left, tol, max_memory)
        final = hopeless or length == max_memory
        measurable = run.dense and length * n <= LARGEST_SQUARED
        # The error is seldom far below the last norms, so most lengths need no judging.
        last = np.linalg.norm(tensors[:, -2:], axis=(2, 3)).max(axis=0).min()
        if measurable and (final or last <= 30 * tol):
            found.append(run.measure(tensors, history, steps))
        elif not measurable and (final or max(last, left[-1] / 100) <= 30 * tol):
            found.append(_estimate(tensors, history, left, grid, steps))
        fits = fit and run.dense and grid.points is None and 12 <= length <= _LARGEST_FIT / n + 12
        if fits and all(candidate.error > tol for candidate in found):
            fitted = fit_recursion(_maps_of(tensors, grid), grid, history)
            if fitted is not None:
                found.append(run.measure(fitted[0], history, steps)._replace(fitted=True))
        if final or any(candidate.error <= tol for candidate in found):
            break
    return min(found, key=lambda candidate: candidate.error)
