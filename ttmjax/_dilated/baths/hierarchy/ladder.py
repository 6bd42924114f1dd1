"""The host's search for fits and a hierarchy on which a result has converged.

A result's error is estimated from two more: one with fewer operators, and one that also has other
fits. The first distance is the hierarchy's share. Two fits differ also by how they are truncated,
so the fit's share is what the second distance has beyond the first, or else its own misfit.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

from ...._core.checks.capacity import capacity
from ...._core.grid import Grid
from ...._core.hierarchy_plan import HierarchyPlan, Rung
from ...._core.types import RealLike
from ...model.model import Model
from .building import bytes_of_an_operator, require_same_baths, truncation_of
from .fitters import FIT_GAIN, bath_fitters, first_aim
from .importance import missing_level_error
from .indices import Census, census

Result = TypeVar("Result")
# Computes with the given model, whose baths are the caller's, on one hierarchy.
Compute = Callable[[Model, Rung], Result]
Distance = Callable[[Result, Result], RealLike]

DEFAULT_TOL = 1e-4
# The fit and the hierarchy may spend this much of a tolerance.
BATH_SHARE = 0.8
# The search stays below this many operators. A `depth` may have as many as fit in memory.
MOST_OPERATORS = 250_000
# Past this many numbers in a row, the search goes on only if it is seen to converge in time.
_COSTLY = 2**15
# A rung's change is taken to be no less than this part of the one before.
_LUCK = 1 / 40


class Converged(NamedTuple, Generic[Result]):
    """A result, which may miss the tolerance, its hierarchy, and the shares of its error."""

    result: Result
    plan: HierarchyPlan
    fit: RealLike
    hierarchy: RealLike

    @property
    def error(self) -> RealLike:
        return self.fit + self.hierarchy


def _caution(changes: list[float]) -> float:
    """From the last change to twice the error, if the changes go on falling as they did."""
    if len(changes) < 2 or not 0 < changes[-2] < math.inf or not 0 < changes[-1] < math.inf:
        return 2.0
    ratio = changes[-1] / changes[-2]
    return min(8.0, max(1.0, 2 * ratio / max(1 - ratio, 0.1), _LUCK / ratio))


class _Ladder(Generic[Result]):
    def __init__(
        self,
        model: Model,
        tol: float,
        compute: Compute[Result],
        distance: Distance[Result],
        rows: int,
    ) -> None:
        self.model, self.tol, self.compute, self.distance, self.rows = (
            model,
            tol,
            compute,
            distance,
            rows,
        )
        self.entries = (model.dims[0] * model.dims[1]) ** 2
        self.results: dict[Rung, Result] = {}

    def result(self, rung: Rung) -> Result:
        if rung not in self.results:
            self.results[rung] = self.compute(self.model, rung)
        return self.results[rung]

    def apart(self, one: Rung, other: Rung) -> float:
        gap = float(self.distance(self.result(one), self.result(other)))
        return math.inf if math.isnan(gap) else gap

    def most(self, rung: Rung) -> int:
        room = capacity() // bytes_of_an_operator(
            self.model, truncation_of(self.model, rung), self.rows
        )
        return room if rung.depth is not None else min(room, MOST_OPERATORS)

    def count(self, rung: Rung) -> Census | None:
        return census(truncation_of(self.model, rung), self.most(rung))

    def after(self, rung: Rung) -> Rung | None:
        """The next rung, which neglects far less or holds far more, or None if it is too large."""
        before = self.count(rung)
        while before is not None and rung.least > 1e-200:
            following = rung.deeper()
            counted = self.count(following)
            # With many strong modes a whole rung would add several tiers, so take one at a time.
            if counted is None or counted.operators > max(
                4 * before.operators, _COSTLY / self.entries
            ):
                following = Rung(rung.baths, rung.least / 2)
                counted = self.count(following)
            rung = following
            if counted is None:
                break
            # With many strong modes the estimate of what is neglected rises before it falls.
            growth = counted.operators / before.operators
            if growth > (1 if counted.neglected < before.neglected / 3 else 1.9):
                return rung
        return None

    def lowest(self, rung: Rung) -> Rung:
        """Skip rungs that are sure to fail, while the next costs no more."""
        while (following := self.after(rung)) is not None:
            counted = self.count(following)
            assert counted is not None
            if counted.operators * self.entries > 2**9 or counted.neglected < 3 * self.tol:
                break
            rung = following
        return rung

    def hopeless(self, rungs: list[Rung], changes: list[float], allowed: float) -> bool:
        """Whether the best trend so far would reach the tolerance only past the largest size."""
        sizes = [counted.operators for counted in map(self.count, rungs) if counted is not None]
        if len(changes) < 3 or sizes[-1] * self.entries < _COSTLY:
            return False
        if not changes[-1] < 2:
            return not min(changes[-3:]) < 2 and sizes[-1] * self.entries > 4 * _COSTLY
        # Convergence quickens, so hope for at least a factor of 10 for each tripling.
        slopes = [math.log(10) / math.log(3)]
        if changes[-1] < changes[-2] < 2:
            slopes.append(math.log(changes[-2] / changes[-1]) / math.log(sizes[-1] / sizes[-2]))
        return sizes[-1] * (changes[-1] / allowed) ** (1 / max(slopes)) > self.most(rungs[-1])


def converge(
    model: Model,
    grid: Grid,
    duration: float,
    tol: float,
    compute: Compute[Result],
    distance: Distance[Result],
    first: HierarchyPlan | None = None,
    rows: int = 1,
) -> Converged[Result]:
    """Refine until `compute` changes by less than `BATH_SHARE · tol`, or as far as is possible.

    Args:
        model, grid: concrete, and already checked.
        duration: the longest time that matters to the result.
        tol: the error allowed, in the units of `distance`, which should be like a trace norm.
        compute: its own errors should be below `tol / 5`. It gives NaN where it fails.
        distance: between two results.
        first: a plan whose depth is a good one to begin at.
        rows: how many rows `compute` evolves at once.
    """
    ladder, allowed = _Ladder(model, tol, compute, distance, rows), BATH_SHARE * tol
    surveys = bath_fitters(model, grid, duration, tol)
    distinct = list(dict.fromkeys(surveys))
    aim, best = first_aim(tol, len(surveys)), None
    for survey in distinct:
        survey.aim_at(aim)
    baths, others = tuple(s.plan for s in surveys), tuple(s.other for s in surveys)
    misfit, fit_caution = (
        math.hypot(*(s.misfit for s in surveys)),
        max(s.safety_factor for s in surveys),
    )
    if model.depth is not None:
        rungs = [
            Rung(baths, 0.0, depth) for depth in range(max(0, model.depth - 2), model.depth + 1)
        ]
        ladder.result(rungs[-1])  # a depth that cannot fit is refused first
    elif first is not None and first.rung.depth is None:
        require_same_baths(model, first.rung)
        rungs = [Rung(baths, first.shallower.least)]
    else:
        rungs = [ladder.lowest(Rung(baths, 0.1))]
    changes = [ladder.apart(*pair) for pair in zip(rungs, rungs[1:], strict=False)]
    while True:
        if not changes:
            rungs.append(ladder.after(rungs[0]) or rungs[0].deeper())
            changes.append(ladder.apart(*rungs))
        rung, shallower = rungs[-1], rungs[-2]
        caution = _caution(changes)
        seen, following = caution * changes[-1], None
        share = max(seen, missing_level_error(model, rung, shallower))
        if model.depth is None and not ladder.hopeless(rungs, changes, allowed):
            following = ladder.after(rung)
        if following is None or share <= max(allowed - misfit, allowed / 2):
            refitted = None if others == baths else Rung(others, shallower.least, shallower.depth)
            gap = 0.0 if refitted is None else fit_caution * ladder.apart(shallower, refitted)
            counted = ladder.count(rung)
            size = (
                (None, None)
                if counted is None
                else (counted.operators, int(counted.quanta.sum(axis=1).max()))
            )
            plan = HierarchyPlan(rung, shallower, refitted, caution, fit_caution, *size)
            found = Converged(ladder.result(rung), plan, max(gap - seen, misfit), share)
            if best is not None and not found.error < best.error:
                stuck = not found.error < 2 * best.error or found.fit > found.hierarchy
                if stuck:
                    return best
            best = found if best is None or found.error < best.error else best
            if found.error <= allowed:
                return found
            if allowed / 2 < found.fit < math.inf and (
                found.fit > share or model.depth is not None
            ):
                aim = min(aim, misfit) * min(1 / FIT_GAIN, allowed / (4 * float(found.fit)))
                for survey in distinct:
                    survey.aim_at(aim)
                if baths == tuple(s.plan for s in surveys):
                    return best
                baths, others = tuple(s.plan for s in surveys), tuple(s.other for s in surveys)
                misfit = math.hypot(*(s.misfit for s in surveys))
                fit_caution = max(s.safety_factor for s in surveys)
                rungs = [Rung(baths, old.least, old.depth) for old in rungs[-2:]]
                changes[-1] = ladder.apart(*rungs)
                continue
        if following is None:
            assert best is not None
            return best
        rungs.append(following)
        changes.append(ladder.apart(rung, following))


def why_not(found: Converged, model: Model) -> str:
    """The cause of a missed tolerance, and the remedy."""
    plan = found.plan
    size = f"{plan.operators:,} operators" if plan.operators else "its size"
    if not found.hierarchy < 2:
        remedy = (
            "Try a larger `depth`, or leave it out"
            if model.depth
            else "No hierarchy within reach is stable"
        )
        return (
            f"The baths' hierarchy is unstable or far from converged at {size}. {remedy}. That "
            "happens for a strong, slow or cold bath; put its slowest or narrowest modes into the "
            "environment with `dims` and `jumps`, or use a path-integral method."
        )
    if found.fit > found.hierarchy:
        fixed = any(bath.terms for bath in model.baths)
        return (
            f"The fit of the baths' correlation functions, with {plan.terms} terms, leaves an "
            f"error of {float(found.fit):.1e}. "
            + ("Give more `terms`, or leave them out. " if fixed else "")
            + "A spectral density with noise, steps or many peaks needs many terms: smooth it, "
            "shorten the run, or use a larger tol."
        )
    limit = f"depth={model.depth}" if model.depth else "the largest size within reach"
    return (
        f"The baths' hierarchy has an error of {float(found.hierarchy):.1e} with {size}, at "
        f"{limit}. Use a larger tol"
        + (" or `depth`" if model.depth else "")
        + ", or throw=False for this result."
    )
