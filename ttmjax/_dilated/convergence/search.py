"""The search through the sizes that each treatment proposes, within any time limit. Host code."""

import contextlib
import math
import time
from collections.abc import Iterator
from typing import Generic

from ..._core.grid import Grid
from ..._core.watch import OutOfTime, current_watch
from ..baths.hierarchy.fitters import bath_fitters
from ..lindblad.costs import require_integrable, sweep_of
from ..model.model import Model
from .choice import bath_treatment_of, budget_of, sizes_in, treatments_for
from .computation import Computation, Converged, Result
from .joint_state import same_numbers
from .treatment import Estimate, Size, SizeSearch, has_currents

# For an endless result, baths are first fitted over this many of the system's fastest time scale.
# A longer fit has slower terms, which are dear, so it is made only for one that settles later.
_FIRST, _MARGIN, _MOST_FITS = 512, 4, 4
# A size is taken to cost this many times the one before.
_GROWTH = 4
# With a time limit these tolerances come first, until one takes less than this part of the limit.
_ROUGH_TOLS, _QUICK = (3e-2, 1e-3, 1e-5), 1 / 30


class Search(Generic[Result]):
    """The results at each size so far, and the best estimate among them. Host."""

    def __init__(
        self, model: Model, grid: Grid, computation: Computation[Result], tol: float
    ) -> None:
        self.model, self.grid, self.computation, self.tol = model, grid, computation, tol
        self.allowed, self.watch = budget_of(model).size * tol, current_watch()
        self.results: dict[Size, Result] = {}
        self.best: Estimate | None = None
        self.may_give_up = False  # with no estimate, as another search can stand in
        self.longest = 0.0  # the seconds that the dearest size took

    def result(self, size: Size) -> Result:
        """With nothing to fall back on, a result that was cut short stands for all the sizes."""
        watch, dispensable = self.watch, self.may_give_up or self.best is not None
        if size in self.results:
            return self.results[size]
        if watch.runs_out() and dispensable:
            raise OutOfTime
        if watch.ran_out and self.results:
            return self.results.setdefault(size, next(iter(self.results.values())))
        watch.foresee(_GROWTH * self.longest)
        watch.advance(0)
        began = time.monotonic()
        result = self.computation.compute(self.computation.inputs, size)
        if watch.ran_out and dispensable:
            raise OutOfTime
        self.results[size], self.longest = result, max(self.longest, time.monotonic() - began)
        return result

    def apart(self, one: Size, other: Size) -> float:
        gap = float(self.computation.distance(self.result(one), self.result(other)))
        return math.inf if math.isnan(gap) or self.watch.ran_out else gap

    def estimates(self, duration: float) -> Iterator[Estimate]:
        """Those of a correlated start's own size, and then those of each treatment in turn."""
        model, grid, source = self.model, self.grid, self.computation.source
        first, known, currents = None, None, self.computation.currents
        if source is not None:
            found_with, plan, settling, elapsed = source.background()
            first, duration = sizes_in(plan, model), max(duration, float(settling)) + float(elapsed)
            known = bath_treatment_of(first.sizes[0])
            usable = not currents or has_currents(first.sizes[0])
            if found_with is None or (usable and same_numbers(found_with, model)):
                own = known.error_on_plan(model, first, grid, duration, self.apart)[0]
                if found_with is None or own.error <= self.allowed:
                    yield Estimate(first, float(own.fit), float(own.truncation))
                if found_with is None:
                    return
        figures = duration, self.tol, self.allowed, self.apart, self.computation.rows
        fitters = bath_fitters(model, grid, *figures[:2], merge=not currents)
        problem = SizeSearch(model, grid, *figures, None, fitters, currents)
        for treatment in treatments_for(problem):
            begin = first if type(treatment) is type(known) else None
            yield from treatment.search(problem._replace(first=begin))

    def over(self, duration: float) -> Converged[Result]:
        watch, outer, self.best = self.watch, self.watch.size_error, None
        watch.size_error = outer or math.inf
        try:
            for estimate in self.estimates(duration):
                if self.best is None or estimate.error < self.best.error:
                    self.best, watch.size_error = estimate, outer or float(estimate.error)
                if estimate.error <= self.allowed or watch.runs_out(self.longest / 2):
                    break
        except OutOfTime:
            if self.best is None:
                raise
        finally:
            watch.size_error = outer
        assert self.best is not None
        results = tuple(self.results[size] for size in self.best.sizes.sizes)
        return Converged(results, self.best, duration=duration)

    def converged(self, may_give_up: bool = False) -> Converged[Result]:
        """For an endless result, fit the baths over ever longer times until it settles in one."""
        if may_give_up and self.watch.runs_out():
            raise OutOfTime
        self.may_give_up, settling = may_give_up, self.computation.settling
        if settling is None or self.computation.duration < math.inf:
            return self.over(float(self.computation.duration))
        duration = _FIRST * float(self.grid.dt) / (sweep_of(self.model, self.grid) or 1.0)
        for _ in range(_MOST_FITS):
            found = self.over(duration)
            lasts = float(settling(found.result))
            if not (found.error < 1 and duration < lasts):
                return found
            if self.watch.runs_out():
                break
            duration = _MARGIN * lasts
        assert found.estimate is not None  # the limit recedes with every longer fit
        return found._replace(estimate=found.estimate._replace(fit=math.inf))


def search_sizes(
    model: Model, grid: Grid, computation: Computation[Result], tol: float
) -> Converged[Result]:
    """With a time limit, a rough result comes first: a fine tolerance makes every size dear."""
    require_integrable(model, grid)
    watch = current_watch()
    if watch.max_seconds == math.inf or watch.size_error:
        return Search(model, grid, computation, tol).converged()
    found: list[tuple[float, Converged[Result]]] = []
    stages = [tol, *(rough for rough in reversed(_ROUGH_TOLS) if rough >= 30 * tol)]
    with contextlib.suppress(OutOfTime):
        while stages:
            stage, began = stages.pop(), watch.elapsed
            watch.loosening = stage / tol
            result = Search(model, grid, computation, stage).converged(may_give_up=bool(found))
            found.append((float(result.error) + budget_of(model).projector * stage, result))
            if watch.elapsed - began < _QUICK * watch.max_seconds:
                stages = stages[:1]
    watch.loosening = 1.0
    return min(found, key=lambda pair: pair[0])[1] if watch.ran_out else found[-1][1]
