"""Recursions fitted to maps, and the validation that decides whether one is kept.

All of this is NumPy on the host: every order has its own shapes, and each would compile.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.arrays import is_concrete
from .._core.basis import from_coordinates, from_real, to_real
from .._core.capacity import require_memory
from .._core.errors import TTMError
from .._core.grid import Grid, require_even
from .._core.precision import epsilon, require_precision
from .conserved import conserving_basis, negativity, trace_uncertainty
from .maps import Maps, require_maps
from .regression import Runs, as_runs, as_tensors, far_future, misses, regress
from .tensors import FitReport, Tensors

_CUTOFFS = 10.0 ** -np.arange(1.5, 15)
_CLEAR_WIN = 1.5  # the factor by which a fit must beat the plain tensors
_WIDEST = 640  # unknowns in a row of the recursion; the work grows as their cube
_PATIENCE = 4  # orders tried in vain before the search ends
_SLACK = 0.05  # how far from completely positive the predicted maps may be


class _Candidate(NamedTuple):
    score: float
    order: int
    cut: int
    recursion: Float[np.ndarray, "period inputs f"]
    miss: Float[np.ndarray, "groups c held f"]


class _Fit(NamedTuple):
    tensors: Float[np.ndarray, "starts order n n"]
    cutoff: float
    error: float
    plain_error: float


def _plain_tensors(
    maps: Float[np.ndarray, "starts m n n"], grid: Grid
) -> Float[np.ndarray, "starts m n n"]:
    """`transfer_tensors` with no compilation."""
    tensors, length = maps.copy(), maps.shape[1]
    onward = grid.start(np.arange(grid.starts + length))
    for lag in range(1, length):
        later = maps[onward[lag : lag + grid.starts], : length - lag]
        tensors[:, lag:] -= later @ tensors[:, lag - 1, None]
    return tensors


def _continued(
    tensors: Float[np.ndarray, "starts m n n"],
    grid: Grid,
    known: Float[np.ndarray, "groups k n c"],
    arrivals: np.ndarray,
    steps: int,
) -> Float[np.ndarray, "groups steps n c"]:
    """The next states of each group, whose first unknown one is at its step in `arrivals`."""
    groups, k, n, c = known.shape
    states = np.concatenate([known, np.zeros((groups, steps, n, c))], axis=1)
    for step in range(steps):
        lags = np.arange(min(tensors.shape[1], k + step), 0, -1)
        weights = tensors[grid.start(arrivals[:, None] + step - lags), lags - 1]
        states[:, k + step] = (weights @ states[:, k + step - len(lags) : k + step]).sum(axis=1)
    return states[:, k:]


def _size(miss: np.ndarray, axis: tuple[int, ...] | None = None) -> np.ndarray:
    """The root of the summed squares, and infinity after an overflow."""
    return np.fmin(np.sqrt(np.sum(miss * miss, axis=axis)), np.inf)


def _orders(largest: int) -> Iterator[int]:
    """Every order up to 8, then steps of a quarter."""
    order = 1
    while order < largest:
        yield order
        order += max(1, order // 4)
    if largest >= 1:
        yield largest


class _Search:
    """One family of maps, with its last fifth held back."""

    def __init__(self, maps: np.ndarray, grid: Grid, trajectories: np.ndarray | None) -> None:
        self.grid, self.rounding = grid, epsilon(maps.dtype)
        self.floor = min(1e4 * self.rounding, 1e-6)
        self.maps = maps = maps.astype(float)
        _, length, n, _ = maps.shape
        self.noise = trace_uncertainty(maps, self.floor)
        if self.noise is not None:
            maps[:, :, 0] = np.eye(n)[0]
        self.held = max(1, round(length / 5))
        self.extra = None
        if trajectories is not None and len(trajectories) > self.held + grid.transient + 1:
            self.extra = np.asarray(trajectories, float).swapaxes(1, 2)
        self.plain_miss = self._plain_miss()
        self.plain_error = self._largest_element(self.plain_miss)

    def _plain_miss(self) -> list[np.ndarray]:
        """What the plain tensors of the other steps get wrong in the held-back ones."""
        maps, grid, held = self.maps, self.grid, self.held
        known = maps[:, :-held]
        tensors = _plain_tensors(known, grid)
        arrivals = np.arange(grid.starts) + known.shape[1] + 1
        miss = [_continued(tensors, grid, known, arrivals, held) - maps[:, -held:]]
        if self.extra is not None:
            arrivals = np.array([len(self.extra) - held])
            predicted = _continued(tensors, grid, self.extra[None, :-held], arrivals, held)
            miss.append(predicted - self.extra[-held:])
        return miss

    def _largest_element(self, miss: list[np.ndarray]) -> float:
        """Of errors in the maps and then in the trajectories, each `(groups, held, n, c)`."""
        matrices = [from_real(miss[0]), *(from_coordinates(m.swapaxes(2, 3)) for m in miss[1:])]
        return max(float(np.fmin(np.abs(matrix).max(), np.inf)) for matrix in matrices)

    @functools.cached_property
    def _data(self) -> tuple[Runs, np.ndarray]:
        """Every trajectory's part after the transient, and the basis that it is written in."""
        grid, n = self.grid, self.maps.shape[-1]
        groups = [np.concatenate([np.eye(n)[None], family]) for family in self.maps]
        begins = list(range(grid.starts))
        if self.extra is not None:
            groups += np.split(self.extra, range(n, self.extra.shape[-1], n), axis=-1)
            begins += [0] * (len(groups) - grid.starts)
        changes = np.concatenate([(g[1:] - g[0]).swapaxes(1, 2).reshape(-1, n) for g in groups])
        noise = max(self.floor, 1.5 * (self.noise or 0))
        basis, conserved = conserving_basis(changes, noise, self.noise is not None)
        return as_runs([basis.T @ group for group in groups], begins, grid, conserved), basis

    def _candidates(self, order: int) -> list[_Candidate]:
        """Fit the steps that are not held back, and run freely from the first full window."""
        runs, held = self._data[0], self.held
        recursions = regress(runs, order, runs.moving.shape[2] - held, _CUTOFFS)
        miss = misses(runs, recursions, order)
        scores = self._scores(miss)
        return [
            _Candidate(score, order, cut, recursions[cut], miss[cut, :, :, -held:].copy())
            for cut, score in enumerate(scores.tolist())
        ]

    def _scores(self, miss: np.ndarray) -> np.ndarray:
        """The error of a step. Held-back steps alone may show nothing but the steady state."""
        axes = (1, 2, 3, 4)
        overall = _size(miss, axes) / math.sqrt(miss.shape[3])
        return np.maximum(overall, _size(miss[..., -self.held :, :], axes) / math.sqrt(self.held))

    def _sound(self, recursion: np.ndarray, order: int) -> bool:
        """Whether a recursion is stable, and the maps that it predicts stay nearly physical."""
        runs, basis = self._data
        radius = 1 + max(1e-9, 10 * self.rounding)
        future = far_future(runs, self.grid.transient, recursion, order, radius)
        if future is None:
            return False
        excess = negativity(basis @ future) - _SLACK
        return excess <= 0 or excess <= 2 * negativity(self.maps)

    def _finished(self, candidate: _Candidate) -> _Fit | None:
        """The candidate refitted to all steps or, failing that, as it is; None if unsound."""
        runs, basis = self._data
        score, order, cut, recursion, miss = candidate
        if not self._sound(recursion, order):
            return None
        refit = regress(runs, order, runs.moving.shape[2], _CUTOFFS[cut : cut + 1])
        if self._scores(misses(runs, refit, order))[0] <= max(2 * score, self.floor) and (
            self._sound(refit[0], order)
        ):
            recursion = refit[0]
        miss = basis[:, -miss.shape[-1] :] @ miss.transpose(0, 2, 3, 1)
        parts = [part for part in np.split(miss, [self.grid.starts]) if len(part)]
        tensors = basis @ as_tensors(recursion, order, self.grid) @ basis.T
        return _Fit(tensors, float(_CUTOFFS[cut]), self._largest_element(parts), self.plain_error)

    def _plain_diverges(self) -> bool:
        """Seen in a run, as the eigenvalues of so long a recursion would cost too much."""
        length, n = self.maps.shape[1:3]
        tensors = _plain_tensors(self.maps, self.grid)
        states = _continued(tensors, self.grid, self.maps[:1], np.array([length + 1]), 25 * length)
        late = states[0, -length:]
        return not np.abs(late).max() < n or negativity(late) > _SLACK + 2 * negativity(self.maps)

    def best(self) -> _Fit | None:
        """The sound fit that predicts best, if it is clearly better than the plain tensors."""
        length, n = self.maps.shape[1:3]
        # The run from step 0 crosses the whole transient, and must be validated too.
        largest = length - self.held - self.grid.transient
        if largest < 1 or self.plain_error <= self.floor or self._data[0].moving.shape[-1] == 0:
            return None
        plain = math.hypot(*(float(_size(miss)) for miss in self.plain_miss)) / math.sqrt(self.held)
        pool: list[_Candidate] = []
        lowest, in_vain = math.inf, 0
        for order in _orders(min(largest, max(3, _WIDEST // n))):
            candidates = self._candidates(order)
            leader = min(candidates, key=lambda candidate: candidate.score)
            if leader.score <= min(self.floor, plain / _CLEAR_WIN) and (
                fit := self._finished(leader)
            ):
                return fit
            pool += candidates
            in_vain = in_vain + 1 if leader.score > lowest and order > 8 else 0
            lowest = min(lowest, leader.score)
            if in_vain == _PATIENCE:
                break
        pool.sort(key=lambda candidate: candidate.score)
        for candidate in pool:
            if not candidate.score < _CLEAR_WIN * plain:
                break
            if fit := self._finished(candidate):
                wins = _CLEAR_WIN * candidate.score <= plain or self._plain_diverges()
                return fit if wins else None
        return None


def fit_recursion(
    maps: Float[np.ndarray, "starts length n n"],
    grid: Grid,
    trajectories: Float[np.ndarray, "times c n"] | None = None,
) -> tuple[Float[np.ndarray, "starts order n n"], float, float, float] | None:
    """`fit_tensors` in the real basis: the tensors, cutoff, held-back error and plain error.

    `trajectories` are further runs from step 0, such as a correlated one. They join the data, and
    their last steps are held back too. The result is None if no fit wins.
    """
    maps = np.asarray(maps)
    if grid.points is not None or maps.shape[1] < 2 or not np.isfinite(maps).all():
        return None
    if trajectories is not None and not np.isfinite(trajectories).all():
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        fit = _Search(maps, grid, trajectories).best()
    return fit and fit._replace(tensors=fit.tensors.astype(maps.dtype))


def fit_tensors(maps: Maps) -> Tensors:
    """A short recursion `ρ_k = Σ_l T[k - l, l - 1] ρ_(k - l)`, fitted to all of `maps`.

    Each order and singular-value cut is fitted by least squares without the last fifth of the
    steps, and scored by predicting them. The best stable one is kept if it clearly beats the
    plain tensors; otherwise those are returned. `fit` reports the choice. Either way, a trace
    that the maps keep to within their noise is kept exactly.

    The shape is `(starts, order, d², d²)`. The coefficients are no memory kernel. This function
    chooses a size, so it cannot be traced, but its result can.

    >>> beats = [0.9**k * np.cos(0.3 * k) for k in range(1, 11)]
    >>> data = [np.diag([1, beat, beat, 1]) for beat in beats]
    >>> tensors = tj.fit_tensors(tj.Maps.from_superoperators(data, tj.Grid(1), stacking="column"))
    >>> tensors.fit.fitted, tensors.memory
    (True, 2)
    """
    require_maps(maps)
    if not is_concrete(maps):
        raise TTMError(
            "fit_tensors chooses the size of its result from the values of `maps`, so it cannot "
            "be traced. Call it outside jit, vmap and grad, or use transfer_tensors there."
        )
    require_precision(maps.array.dtype)
    if maps.array.ndim != 4:
        raise TTMError("`maps` holds a batch. Fit its members one at a time, in a Python loop.")
    require_even(maps.grid, "fit_tensors")
    require_memory(60 * maps.array.size * 8, "The fit", "Use shorter maps, or transfer_tensors.")
    array = np.asarray(maps.array)
    if not np.isfinite(array).all():
        raise TTMError("`maps` holds NaN or infinity. Its `status` may tell why.")
    real = to_real(array)
    with np.errstate(over="ignore", invalid="ignore"):
        search = _Search(real, maps.grid, None)
        fit = search.best()
    error = search.plain_error
    tensors, *figures = fit or (_plain_tensors(search.maps, maps.grid), 0.0, error, error)
    report = FitReport(fit is not None, *(np.asarray(figure, real.dtype) for figure in figures))
    opening = from_real(search.maps[0]).astype(array.dtype) if fit else None
    return Tensors(from_real(tensors).astype(array.dtype), maps.grid, maps.status, report, opening)
