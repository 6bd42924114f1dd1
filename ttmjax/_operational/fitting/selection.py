"""The choice among least-squares recursions, and between the best of them and the plain one."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.basis import from_real
from ..._core.checks.capacity import require_memory
from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..tensors.host_recursion import continued, multipliers_on_host, plain_tensors
from .conserved import conserving_basis, negativity, renormalised, white_noise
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


class Candidate(NamedTuple):
    """A recursion fitted without the held-back steps, and what it gets wrong in them."""

    score: float
    order: int
    cutoff: float
    recursion: Float[np.ndarray, "period inputs f"]
    miss: Float[np.ndarray, "groups c held f"]


class _Finalist(NamedTuple):
    """A sound candidate. `drift` is how far the held-back steps moved its `future`."""

    candidate: Candidate
    future: Float[np.ndarray, "samples n n"]
    drift: float


def _largest(array: np.ndarray) -> float:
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
    """One family of real maps, with the last fifth held back.

    Attributes:
        maps: the maps, with their trace restored if they keep it.
        held: how many steps are held back.
        orders: those worth trying.
        plain_miss: what the plain tensors of the other steps get wrong in the held-back ones.
        plain_error: its largest element.
    """

    def __init__(
        self,
        maps: Float[np.ndarray, "starts length n n"],
        grid: Grid,
        keeps_trace: bool,
        drifts: bool,
    ) -> None:
        _, length, n, _ = maps.shape
        copies = 100 + 4 * min(length, max(3, _WIDEST // n))
        require_memory(
            8 * copies * maps.size, "The fit", "Use shorter maps, or transfer_tensors.", "host"
        )
        self.grid = grid
        self._floor = min(2e4 * epsilon(maps.dtype), 1e-6)
        self._rounding = epsilon(maps.dtype)
        self.held = max(1, round(length / 5))
        self._samples = min(DOUBLINGS, max(1, _HORIZON * length // grid.period).bit_length())
        self.maps = maps.astype(float)
        self._keeps_trace = keeps_trace
        self._trace_noise = keeps_trace * white_noise(self.maps[:, :, 0])
        if keeps_trace:
            self.maps[:, :, 0] = np.eye(n)[0]
        if drifts:  # A solver's drift mostly scales the whole state, but may be in the trace alone.
            rescaled = renormalised(maps.astype(float))
            rescaled[:, :, 0] = np.eye(n)[0]
            missed = [_largest(self._plain_miss(option)) for option in (rescaled, self.maps)]
            self.maps = rescaled if missed[0] <= _CLEAR_WIN * missed[1] else self.maps
        largest = min(length - self.held - grid.transient, max(3, _WIDEST // n))
        self.orders = list(_orders(largest)) if largest > 0 and self._data[0].moving.size else []
        self._fitted: dict[int, list[Candidate]] = {}
        self.plain_miss = self._plain_miss(self.maps)
        self.plain_error = _largest(from_real(self.plain_miss))
        self._plain_score = math.sqrt(np.sum(self.plain_miss**2) / self.held)

    @property
    def needs_no_fit(self) -> bool:
        return self.plain_error <= self._floor

    def is_exact(self, candidate: Candidate) -> bool:
        return candidate.score <= min(self._floor, self._plain_score / _CLEAR_WIN)

    def best(self) -> Candidate | None:
        """The sound fit that predicts best, if it is clearly better than the plain tensors."""
        if not self.orders or self.needs_no_fit:
            return None
        # A finite environment has an exact recursion, and a guess at its order saves the search.
        guess = exact_order(
            self._data[0], self._training_end, min(self.orders[-1], 12), self._floor
        )
        if guess and (fit := self._exact(self.candidates(guess))):
            return fit
        pool: list[Candidate] = []
        lowest, in_vain = math.inf, 0
        for order in self.orders:
            candidates = self.candidates(order)
            if fit := self._exact(candidates):
                return fit
            pool += candidates
            score = min(candidate.score for candidate in candidates)
            in_vain = in_vain + 1 if score >= lowest and order > 8 else 0
            lowest = min(lowest, score)
            if in_vain == _PATIENCE:
                break
        finalists = self.finalists(pool)
        winner = next(finalists, None)
        if winner is None or not self._beats_plain(winner, finalists):
            return None
        # A poor fit would only hide that the plain tensors fail.
        return winner.candidate if self.error(winner.candidate) <= _SLACK else None

    def _plain_miss(
        self, maps: Float[np.ndarray, "starts length n n"]
    ) -> Float[np.ndarray, "starts held n n"]:
        grid, held = self.grid, self.held
        known = maps[:, :-held]
        tensors = plain_tensors(known, grid)
        arrivals = np.arange(grid.starts) + known.shape[1] + 1
        return continued(tensors, grid, known, arrivals, held) - maps[:, -held:]

    def _plain_future(self, length: int) -> Float[np.ndarray, "samples n n"]:
        """What the first `length` maps predict by their plain tensors, at `_future`'s times."""
        grid, known = self.grid, self.maps[:, :length]
        start = grid.transient
        delays = self.maps.shape[1] - length + grid.period * 2 ** np.arange(self._samples)
        tensors, arrivals = plain_tensors(known, grid), np.array([start + length + 1])
        return continued(tensors, grid, known[start, None], arrivals, delays[-1])[0, delays - 1]

    def _plain_creeps(self) -> bool:
        """Whether the plain tensors grow, if too slowly to show in a run. Asked only if cheap."""
        _, length, n, _ = self.maps.shape
        if length * n > _WIDEST:
            return False
        radius = abs(multipliers_on_host(plain_tensors(self.maps, self.grid), self.grid, False)[0])
        return radius > 1 + max(1e-9, 10 * self._rounding)

    @functools.cached_property
    def _data(self) -> tuple[Runs, Float[np.ndarray, "n n"]]:
        """Every trajectory's part after the transient, and the basis that it is written in."""
        grid, n = self.grid, self.maps.shape[-1]
        identities = np.broadcast_to(np.eye(n), (grid.starts, 1, n, n))
        groups = np.concatenate([identities, self.maps], axis=1)
        changes = (self.maps - identities).swapaxes(2, 3).reshape(-1, n)
        noise = max(self._floor, 1.5 * self._trace_noise)
        basis, conserved = conserving_basis(changes, noise, self._keeps_trace)
        return as_runs(basis.T @ groups, grid, conserved), basis

    @property
    def ignored_changes(self) -> Float[np.ndarray, "starts length n n"]:
        """How the maps change the quantities that a fit takes as conserved."""
        runs, basis = self._data
        conserved = basis[:, : len(basis) - runs.moving.shape[-1]]
        return conserved @ conserved.T @ (self.maps - np.eye(len(basis)))

    @property
    def _training_end(self) -> int:
        return self._data[0].moving.shape[2] - self.held

    @functools.cached_property
    def _negativity(self) -> float:
        return negativity(self.maps)

    def _physical(self, future: Float[np.ndarray, "samples n n"]) -> bool:
        """Whether predicted maps are bounded, and not much less physical than the given ones."""
        if _largest(future) > future.shape[-1]:
            return False
        excess = negativity(future) - _SLACK
        return excess <= 0 or excess <= 2 * self._negativity

    def _future(self, candidate: Candidate) -> Float[np.ndarray, "samples n n"] | None:
        """The maps 1, 2, 4 … periods past the data, or None if unstable or unphysical."""
        runs, basis = self._data
        future = far_future(
            runs, self.grid.transient, candidate.recursion, candidate.order, self._rounding
        )
        if future is None or not self._physical(basis @ future):
            return None
        return basis @ future[: self._samples]

    def _scores(self, miss: Float[np.ndarray, "cuts groups c steps f"]) -> list[float]:
        """The error of a step. Held-back steps alone may show nothing but the steady state."""
        squares = np.einsum("kgcsf,kgcsf->ks", miss, miss)
        worse = np.maximum(squares.mean(axis=1), squares[:, -self.held :].mean(axis=1))
        return np.sqrt(np.fmin(worse, np.inf)).tolist()

    def candidates(self, order: int) -> list[Candidate]:
        """Fit the steps that are not held back, and run freely from the first full window."""
        if order in self._fitted:
            return self._fitted[order]
        runs, held = self._data[0], self.held
        recursions = regress(runs, order, self._training_end, _CUTOFFS)
        miss = misses(runs, recursions, order)
        late = miss[..., -held:, :].copy()
        self._fitted[order] = [
            Candidate(score, order, float(_CUTOFFS[cut]), recursions[cut], late[cut])
            for cut, score in enumerate(self._scores(miss))
        ]
        return self._fitted[order]

    def _exact(self, candidates: list[Candidate]) -> Candidate | None:
        """The best candidate, if it is sound and only rounding separates it from the data."""
        leader = min(candidates, key=lambda candidate: candidate.score)
        return leader if self.is_exact(leader) and self._future(leader) is not None else None

    def finalists(self, pool: list[Candidate]) -> Iterator[_Finalist]:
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

    def _refitted(self, candidate: Candidate, future: np.ndarray) -> _Finalist:
        """A sound candidate fitted again to all steps, unless that spoils it."""
        runs, order = self._data[0], candidate.order
        recursions = regress(runs, order, runs.moving.shape[2], np.array([candidate.cutoff]))
        refit = candidate._replace(recursion=recursions[0])
        score = self._scores(misses(runs, recursions, order))[0]
        if score <= 2 * candidate.score and (revised := self._future(refit)) is not None:
            return _Finalist(refit, revised, _largest(revised - future))
        return _Finalist(candidate, future, math.inf)

    def varied(self, fit: Candidate, cutoff: float, whole: bool) -> Candidate | None:
        """The fit at another cut, of the `whole` maps or of those not held back, if it is sound."""
        runs = self._data[0]
        end = runs.moving.shape[2] if whole else self._training_end
        variant = fit._replace(recursion=regress(runs, fit.order, end, np.array([cutoff]))[0])
        return None if self._future(variant) is None else variant

    def _beats_plain(self, winner: _Finalist, rivals: Iterator[_Finalist]) -> bool:
        """A win on the held-back steps is not enough: a slow mode hides there."""
        length, score = self.maps.shape[1], winner.candidate.score
        if score > _CLEAR_WIN * self._plain_score:
            return False
        plain = self._plain_future(length)
        if not self._physical(plain) or self._plain_creeps():
            return True
        if score * (_CLEAR_WIN if self.held > 2 else _DECISIVE_WIN) > self._plain_score:
            return False
        plain_drift = _largest(plain - self._plain_future(length - self.held))
        if (
            score * _DECISIVE_WIN <= self._plain_score
            and winner.drift * _DECISIVE_WIN <= plain_drift
        ):
            return True
        spread = [_largest(winner.future - r.future) for r in itertools.islice(rivals, _RIVALS)]
        return bool(spread and np.median(spread) < plain_drift)

    def miss(self, candidate: Candidate) -> Float[np.ndarray, "starts held n n"]:
        """The errors of the held-back maps, as a candidate predicts them."""
        return self._data[1][:, -candidate.miss.shape[-1] :] @ candidate.miss.transpose(0, 2, 3, 1)

    def error(self, candidate: Candidate) -> float:
        return _largest(from_real(self.miss(candidate)))

    def tensors(self, candidate: Candidate) -> Float[np.ndarray, "starts memory n n"]:
        basis = self._data[1]
        return basis @ as_tensors(candidate.recursion, candidate.order, self.grid) @ basis.T
