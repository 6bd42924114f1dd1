"""The choice among least-squares recursions, and between the best of them and the plain one."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.basis import from_coordinates, from_real
from ..._core.checks.capacity import require_memory
from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..tensors.conserved import conserving_basis, negativity, trace_uncertainty
from ..tensors.host_recursion import continued, period_radius, plain_tensors
from .regression import (
    DOUBLINGS,
    Runs,
    as_runs,
    as_tensors,
    exact_order,
    far_future,
    misses,
    regress,
)

_CUTOFFS = 10.0 ** -np.arange(1.5, 15)
_CLEAR_WIN = 1.5  # the factor by which a fit must beat the plain tensors
_DECISIVE_WIN = 100  # the same, where one or two held-back steps are all the evidence
_RIVALS = 3  # other orders that must bear out a fit's long-time prediction
_HORIZON = 16  # that long time, in lengths of the maps
_WIDEST = 640  # unknowns in a row of the recursion; the work grows as their cube
_PATIENCE = 3  # orders tried in vain before the search ends
_SLACK = 0.05  # how wrong, or how far from completely positive, predicted maps may be


class Fit(NamedTuple):
    """Tensors in the real basis, and the figures of a `FitReport`."""

    tensors: Float[np.ndarray, "starts memory n n"]
    cutoff: float
    error: float
    plain_error: float


class _Candidate(NamedTuple):
    score: float
    order: int
    cutoff: float
    recursion: Float[np.ndarray, "period inputs f"]
    miss: Float[np.ndarray, "groups c held f"]


class _Finalist(NamedTuple):
    """A sound candidate. `drift` is how far the held-back steps moved its `future`."""

    candidate: _Candidate
    future: Float[np.ndarray, "samples n n"]
    drift: float


def held_back(length: int) -> int:
    """How many of the last steps validate a fit."""
    return max(1, round(length / 5))


def _largest(array: Any) -> float:
    """The largest magnitude, and infinity after an overflow."""
    return float(np.fmin(np.abs(array).max(), np.inf))


def _orders(largest: int) -> Iterator[int]:
    """Every order up to 8, then steps of a quarter."""
    order = 1
    while order < largest:
        yield order
        order += max(1, order // 4)
    yield largest


class Search:
    """One family of real maps, and any further trajectories, with the last fifth held back.

    Attributes:
        maps: the maps, with their trace restored if they keep it.
        plain_error: the largest element of the plain tensors' error on the held-back steps.
    """

    def __init__(
        self,
        maps: Float[np.ndarray, "starts length n n"],
        grid: Grid,
        trajectories: Float[np.ndarray, "times c n"] | None,
    ) -> None:
        _, length, n, _ = maps.shape
        copies = 100 + 4 * min(length, max(3, _WIDEST // n))
        require_memory(8 * copies * maps.size, "The fit", "Use shorter maps, or transfer_tensors.")
        self._grid = grid
        self._floor = min(2e4 * epsilon(maps.dtype), 1e-6)
        self._rounding = epsilon(maps.dtype)
        self._held = held_back(length)
        self._samples = min(DOUBLINGS, max(1, _HORIZON * length // grid.period).bit_length())
        self.maps = maps.astype(float)
        self._trace_noise = trace_uncertainty(self.maps, self._floor)
        if self._trace_noise is not None:
            self.maps[:, :, 0] = np.eye(n)[0]
        self._extra = None
        if trajectories is not None:
            self._extra = np.asarray(trajectories, float).swapaxes(1, 2)
        miss = self._plain_miss()
        self.plain_error = self._largest_element(miss)
        self._plain_score = math.sqrt(sum(np.sum(part**2) for part in miss) / self._held)

    def best(self) -> Fit | None:
        """The sound fit that predicts best, if it is clearly better than the plain tensors."""
        length, n = self.maps.shape[1:3]
        # Every run must be validated, even one that is short or crosses the whole transient.
        shortest = length if self._extra is None else min(length, len(self._extra) - 1)
        largest = min(shortest - self._held - self._grid.transient, max(3, _WIDEST // n))
        if largest < 1 or self.plain_error <= self._floor or not self._data[0].moving.size:
            return None
        # A finite environment has an exact recursion, and a guess at its order saves the search.
        guess = exact_order(self._data[0], self._training_end, min(largest, 12), self._floor)
        if guess and (fit := self._exact(self._candidates(guess))):
            return fit
        pool: list[_Candidate] = []
        lowest, in_vain = math.inf, 0
        for order in _orders(largest):
            candidates = self._candidates(order)
            if fit := self._exact(candidates):
                return fit
            pool += candidates
            score = min(candidate.score for candidate in candidates)
            in_vain = in_vain + 1 if score >= lowest and order > 8 else 0
            lowest = min(lowest, score)
            if in_vain == _PATIENCE:
                break
        finalists = self._finalists(pool)
        winner = next(finalists, None)
        if winner is None or not self._beats_plain(winner, finalists):
            return None
        fit = self._as_fit(winner.candidate)
        # A poor fit would only hide that the plain tensors fail.
        return fit if fit.error <= _SLACK else None

    def _plain_miss(self) -> list[np.ndarray]:
        """What the plain tensors of the other steps get wrong in the held-back ones."""
        grid, held, extra = self._grid, self._held, self._extra
        known = self.maps[:, :-held]
        tensors = plain_tensors(known, grid)
        arrivals = np.arange(grid.starts) + known.shape[1] + 1
        miss = [continued(tensors, grid, known, arrivals, held) - self.maps[:, -held:]]
        if extra is not None:
            arrivals = np.array([len(extra) - held])
            miss.append(
                continued(tensors, grid, extra[None, :-held], arrivals, held) - extra[-held:]
            )
        return miss

    def _plain_future(self, length: int) -> Float[np.ndarray, "samples n n"]:
        """What the first `length` maps predict by their plain tensors, at `_future`'s times."""
        grid, known = self._grid, self.maps[:, :length]
        start = grid.transient
        delays = self.maps.shape[1] - length + grid.period * 2 ** np.arange(self._samples)
        tensors, arrivals = plain_tensors(known, grid), np.array([start + length + 1])
        return continued(tensors, grid, known[start, None], arrivals, delays[-1])[0, delays - 1]

    def _plain_creeps(self) -> bool:
        """Whether the plain tensors grow, if too slowly to show in a run. Asked only if cheap."""
        _, length, n, _ = self.maps.shape
        if length * n > _WIDEST:
            return False
        radius = period_radius(plain_tensors(self.maps, self._grid), self._grid)
        return radius > 1 + max(1e-9, 10 * self._rounding)

    @staticmethod
    def _largest_element(miss: list[Any]) -> float:
        """Of errors in the maps and then in the trajectories, each `(groups, held, n, c)`."""
        states = (from_coordinates(part.swapaxes(2, 3)) for part in miss[1:])
        return max(map(_largest, [from_real(miss[0]), *states]))

    @functools.cached_property
    def _data(self) -> tuple[Runs, Float[np.ndarray, "n n"]]:
        """Every trajectory's part after the transient, and the basis that it is written in."""
        grid, n = self._grid, self.maps.shape[-1]
        groups = [np.concatenate([np.eye(n)[None], family]) for family in self.maps]
        begins = list(range(grid.starts))
        if self._extra is not None:
            groups += np.split(self._extra, range(n, self._extra.shape[-1], n), axis=-1)
            begins += [0] * (len(groups) - grid.starts)
        changes = np.concatenate([(g[1:] - g[0]).swapaxes(1, 2).reshape(-1, n) for g in groups])
        noise = max(self._floor, 1.5 * (self._trace_noise or 0))
        basis, conserved = conserving_basis(changes, noise, self._trace_noise is not None)
        return as_runs([basis.T @ group for group in groups], begins, grid, conserved), basis

    @property
    def _training_end(self) -> int:
        return self._data[0].moving.shape[2] - self._held

    @functools.cached_property
    def _negativity(self) -> float:
        return negativity(self.maps)

    def _physical(self, future: Float[np.ndarray, "samples n n"]) -> bool:
        """Whether predicted maps are bounded, and not much less physical than the given ones."""
        if _largest(future) > future.shape[-1]:
            return False
        excess = negativity(future) - _SLACK
        return excess <= 0 or excess <= 2 * self._negativity

    def _future(self, candidate: _Candidate) -> Float[np.ndarray, "samples n n"] | None:
        """The maps 1, 2, 4 … periods past the data, or None if unstable or unphysical."""
        runs, basis = self._data
        future = far_future(
            runs, self._grid.transient, candidate.recursion, candidate.order, self._rounding
        )
        if future is None or not self._physical(basis @ future):
            return None
        return basis @ future[: self._samples]

    def _scores(self, miss: Float[np.ndarray, "cuts groups c steps f"]) -> list[float]:
        """The error of a step. Held-back steps alone may show nothing but the steady state."""
        squares = np.einsum("kgcsf,kgcsf->ks", miss, miss)
        worse = np.maximum(squares.mean(axis=1), squares[:, -self._held :].mean(axis=1))
        return np.sqrt(np.fmin(worse, np.inf)).tolist()

    def _candidates(self, order: int) -> list[_Candidate]:
        """Fit the steps that are not held back, and run freely from the first full window."""
        runs, held = self._data[0], self._held
        recursions = regress(runs, order, self._training_end, _CUTOFFS)
        miss = misses(runs, recursions, order)
        late = miss[..., -held:, :].copy()
        return [
            _Candidate(score, order, float(_CUTOFFS[cut]), recursions[cut], late[cut])
            for cut, score in enumerate(self._scores(miss))
        ]

    def _exact(self, candidates: list[_Candidate]) -> Fit | None:
        """The best candidate, if it is sound and only rounding separates it from the data."""
        leader = min(candidates, key=lambda candidate: candidate.score)
        exact = leader.score <= min(self._floor, self._plain_score / _CLEAR_WIN)
        return self._as_fit(leader) if exact and self._future(leader) is not None else None

    def _finalists(self, pool: list[_Candidate]) -> Iterator[_Finalist]:
        """The best sound candidate of each order, best first."""
        # An unsound candidate rules out the smaller cuts of its order, which guard even less.
        ruled_out: dict[int, float] = {}
        for candidate in sorted(pool, key=lambda candidate: candidate.score):
            if candidate.cutoff <= ruled_out.get(candidate.order, 0) or candidate.score == math.inf:
                continue
            future = self._future(candidate)
            ruled_out[candidate.order] = candidate.cutoff if future is None else math.inf
            if future is not None:
                yield self._refitted(candidate, future)

    def _refitted(self, candidate: _Candidate, future: np.ndarray) -> _Finalist:
        """A sound candidate fitted again to all steps, unless that spoils it."""
        runs, order = self._data[0], candidate.order
        recursions = regress(runs, order, runs.moving.shape[2], np.array([candidate.cutoff]))
        refit = candidate._replace(recursion=recursions[0])
        score = self._scores(misses(runs, recursions, order))[0]
        if score <= 2 * candidate.score and (revised := self._future(refit)) is not None:
            return _Finalist(refit, revised, _largest(revised - future))
        return _Finalist(candidate, future, math.inf)

    def _beats_plain(self, winner: _Finalist, rivals: Iterator[_Finalist]) -> bool:
        """A win on the held-back steps is not enough: a slow mode hides there."""
        length, score = self.maps.shape[1], winner.candidate.score
        if score > _CLEAR_WIN * self._plain_score:
            return False
        plain = self._plain_future(length)
        if not self._physical(plain) or self._plain_creeps():
            return True
        if score * (_CLEAR_WIN if self._held > 2 else _DECISIVE_WIN) > self._plain_score:
            return False
        plain_drift = _largest(plain - self._plain_future(length - self._held))
        if (
            score * _DECISIVE_WIN <= self._plain_score
            and winner.drift * _DECISIVE_WIN <= plain_drift
        ):
            return True
        spread = [_largest(winner.future - r.future) for r in itertools.islice(rivals, _RIVALS)]
        return bool(spread and np.median(spread) < plain_drift)

    def _as_fit(self, candidate: _Candidate) -> Fit:
        grid, basis = self._grid, self._data[1]
        miss = basis[:, -candidate.miss.shape[-1] :] @ candidate.miss.transpose(0, 2, 3, 1)
        error = self._largest_element([part for part in np.split(miss, [grid.starts]) if len(part)])
        tensors = basis @ as_tensors(candidate.recursion, candidate.order, grid) @ basis.T
        return Fit(tensors, candidate.cutoff, error, self.plain_error)
