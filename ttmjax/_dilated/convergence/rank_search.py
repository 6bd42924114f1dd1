"""The host's search for a compression of the baths on which a result has converged.

Each rank has its own sample of paths, so the distance between two results shows both the
truncation and what a sample has missed. Before a result is accepted, it is also compared with one
from longer paths and other fits.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import cast

import numpy as np

from ..._core.checks.capacity import capacity
from ..._core.compression_plan import Compression, CompressionPlan
from ..._core.types import AnyArray
from ..._core.watch import current_watch
from ..baths.compressed.building import bytes_needed, modes_of
from ..baths.compressed.law import law_of, with_longer_paths
from ..baths.hierarchy.building import planned_exponents
from ..baths.hierarchy.fitters import FIT_GAIN, bath_fitters, first_aim
from ..baths.resonances import either
from .treatment import Estimate, FitSearch, SizeSearch

RANKS = (18, 28, 42, 64, 96, 144, 216, 320, 480, 720)
# A compilation costs as much as many runs. So with up to so many numbers in an operator, a search
# begins with these two ranks, and pads the lower one.
_FIRST_RANKS = ((400, (42, 64)), (math.inf, (18, 28)))
# For a few levels it also pays to pad these ranks.
_FEW_ENTRIES, _PADDED = 9, {96: 144, 216: 320}
# Two samples of one rank seldom differ in their errors by more than this factor.
_SCATTER = 3.0
# A search goes on while an error that falls with this power of the rank would be met in time.
_HOPE = 3.0
# From this rank on a size is dear enough to be given up.
_COSTLY = 144


def shares_of(
    smaller: AnyArray, resampled: AnyArray, safety_factor: AnyArray, misfit: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The errors of the fit and of the rank, from the distances to the two checks.

    What the second distance has beyond the scatter of samples is put down to its other fits.
    """
    scatter = either(resampled < _SCATTER * smaller, resampled, _SCATTER * smaller)
    beyond = safety_factor * (resampled - scatter)
    fit = either(beyond > misfit, beyond, misfit)
    return fit, safety_factor * either(scatter > smaller, scatter, smaller)


def _safety_factor(changes: list[float]) -> float:
    """From the last change to all later ones, if they go on falling as the last three did."""
    recent = [change for change in changes[-3:] if 0 < change < math.inf]
    if len(recent) < 2:
        return 2.0
    ratio = (recent[-1] / recent[0]) ** (1 / (len(recent) - 1))
    return float(np.clip(ratio / max(1 - ratio, 0.1), 1.25, 4))


def fits_in_memory(problem: SizeSearch) -> bool:
    """Whether the two lowest ranks do."""
    return bytes_needed(problem.model, RANKS[1], problem.rows) < capacity() / 2


class RankSearch(FitSearch):
    """The present fits, and the ranks that fit in memory."""

    def __init__(self, problem: SizeSearch) -> None:
        if any(fitter.members for fitter in problem.fitters):
            # Commuting baths are compressed together anyway, and apart a plan serves any couplings.
            figures = problem.model, problem.grid, problem.duration, problem.tol
            problem = problem._replace(fitters=bath_fitters(*figures, merge=False))
        super().__init__(problem, first_aim(problem.tol, len(problem.fitters)) / FIT_GAIN)
        modes = modes_of(planned_exponents(self.model, self.fits))
        self.law = law_of(self.model, problem.grid, modes, problem.duration)
        first = cast(CompressionPlan | None, problem.first)
        self.entries = (self.model.dims[0] * self.model.dims[1]) ** 2
        least, self.first_room = next(pair for most, pair in _FIRST_RANKS if self.entries <= most)
        if problem.is_batched:
            least, self.first_room = _FIRST_RANKS[-1][1]
        least = max(least, min(first.smaller.rank, RANKS[-2]) if first else 0)
        ranks = [rank for rank in RANKS if rank >= least]
        needed = lambda rank: bytes_needed(self.model, self.room(rank), problem.rows)
        self.ranks = ranks[:2] + [rank for rank in ranks[2:] if needed(rank) < capacity() / 2]

    def room(self, rank: int) -> int:
        return max(
            self.first_room, _PADDED.get(rank, rank) if self.entries <= _FEW_ENTRIES else rank
        )

    def size(self, rank: int) -> Compression:
        return Compression(self.fits, self.law, rank, rank, self.room(rank))

    def checked(self, size: Compression, smaller: Compression, changes: list[float]) -> Estimate:
        others, law = tuple(fitter.other for fitter in self.fitters), with_longer_paths(self.law)
        resampled = dataclasses.replace(size, baths=others, law=law, seed=size.seed + 1)
        plan = CompressionPlan(size, smaller, resampled, _safety_factor(changes))
        gaps = np.array([changes[-1], self.problem.apart(size, resampled)], float)
        if not np.isfinite(gaps).all():
            return Estimate(plan, self.misfit, math.inf)
        shares = shares_of(gaps[0], gaps[1], np.array(plan.safety_factor), np.array(self.misfit))
        return Estimate(plan, float(shares[0]), float(shares[1]))

    def is_hopeless(self, rank: int, errors: list[float]) -> bool:
        """Whether the better of the last two errors would be small enough only past every rank."""
        error = min(errors[-1], errors[-2] / 1.5**_HOPE) if len(errors) > 1 else 0
        needed = rank * (error / self.problem.allowed) ** (1 / _HOPE)
        return rank == self.ranks[-1] or (rank >= _COSTLY and needed > self.ranks[-1])

    def estimates(self) -> Iterator[Estimate]:
        allowed, watch = self.problem.allowed, current_watch()
        size, changes, errors = self.size(self.ranks[0]), list[float](), list[float]()
        for rank in self.ranks[1:]:
            smaller, size = size, self.size(rank)
            changes.append(float(self.problem.apart(size, smaller)))
            errors.append(_safety_factor(changes) * changes[-1])
            last = self.is_hopeless(rank, errors)
            promising = errors[-1] <= max(allowed - self.misfit, self.misfit / 2, allowed / 2)
            if not (last or promising or watch.max_seconds < math.inf):
                watch.size_error = errors[-1] + self.misfit
                continue
            yield (found := self.checked(size, smaller, changes))
            if last:
                return
            if promising and allowed / 2 < found.fit < math.inf:
                before = self.fits
                self.fit_to(min(self.aim, self.misfit) / FIT_GAIN**2)
                if self.fits == before and found.fit > max(allowed, 8 * float(found.truncation)):
                    return
