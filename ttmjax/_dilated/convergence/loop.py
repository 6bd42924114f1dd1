"""The one loop that converges a computation over the size of its environment, or replays a plan."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.tracing import frozen, is_concrete, is_staging, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, RealLike
from ..._core.watch import OutOfTime, current_watch, missed
from ..lindblad.costs import sweep_of
from ..model.model import Model
from .choice import bath_treatment_of, budget_of, sizes_in, treatments_for
from .joint_state import JointState, same_numbers
from .treatment import Estimate, Size, SizePlan, SizeSearch

Result = TypeVar("Result")

# For an endless result, baths are first fitted over this many of the system's fastest time scale.
# A longer fit has slower terms, which are dear, so it is made only for one that settles later.
_FIRST, _MARGIN, _MOST_FITS = 512, 4, 4
# A size is taken to cost this many times the one before.
_GROWTH = 4
_OK = np.array(Status.OK, np.int32)


class Computation(NamedTuple, Generic[Result]):
    """Anything that is computed from a joint process.

    Attributes:
        inputs: the first argument of `compute`. The checks of a plan get it with no derivative.
        compute: the result at one size. Its own errors should be below a fifth of the tolerance.
        distance: between two results, like a trace norm; NaN if one has failed.
        duration: the longest time that matters to the result. It may be infinite.
        rows: how many rows `compute` evolves at once.
        source: a start that is correlated with baths, whose size may serve again.
        settling: the time after which a result no longer changes, if its duration is infinite.
    """

    inputs: Any
    compute: Callable[[Any, Size], Result]
    distance: Callable[[Result, Result], RealLike]
    duration: RealLike
    rows: int = 1
    source: JointState | None = None
    settling: Callable[[Result], RealLike] | None = None


class Converged(NamedTuple, Generic[Result]):
    """A result, which may miss the tolerance, and the error that its size leaves."""

    results: tuple[Result, ...]  # after a search, those that checked the first follow it
    estimate: Estimate | None = None  # None where there is one size
    valid: Int[AnyArray, ""] = _OK  # whether traced baths are
    duration: RealLike = 0.0  # over which the baths were fitted

    @property
    def result(self) -> Result:
        return self.results[0]

    @property
    def error(self) -> Float[AnyArray, ""]:
        return (self.estimate.error if self.estimate else 0) + np.zeros(())

    def status(self, own: Int[AnyArray, ""], tol: float) -> Int[Array, ""]:
        """The result's `own` status, with that of its size. A size too small causes much else."""
        own, unmet = to_host(own), ~(to_host(self.error) <= tol)
        effect = unmet & ((own == Status.INACCURATE) | (own == Status.UNPHYSICAL))
        return first_fault(self.valid, own * ~effect, flag(unmet, Status.TOLERANCE_NOT_MET))

    def plan(self, plans: list[Plan]) -> Plan:
        """The plan of a search, from the projectors' `plans` for each of its `results`."""
        plan = plans[0]
        if self.estimate is None:
            return plan
        sampling = plan.sampling and plan.sampling._replace(duration=float(self.duration))
        rank = max(other.rank for other in plans) if plan.rank else 0
        plan, sizes = dataclasses.replace(plan, rank=rank, sampling=sampling), self.estimate.sizes
        return bath_treatment_of(sizes.sizes[0]).recorded(plan, sizes)

    def refusal(
        self, model: Model, tol: float, own: float = 0.0, cause: str = "", stalled: bool = False
    ) -> TTMError:
        """Blames the size, or the `cause` of the result's `own` error if that is as large."""
        own_fault = stalled or (tol / 4 < own < math.inf and self.error < 4 * own)
        if self.estimate is not None and not own_fault:
            cause = bath_treatment_of(self.estimate.sizes.sizes[0]).why_not(model, self.estimate)
        return missed(tol, float(self.error + own), cause)


def can_search(*inputs: object) -> bool:
    """Whether sizes can be chosen from these now, which they cannot under a transform."""
    return is_concrete(inputs) and not is_staging()


def require_search(what: str, planner: str, *inputs: object) -> None:
    if not can_search(*inputs):
        raise TTMError(
            f"Without a plan this call chooses {what}, so it cannot run under jit, vmap or grad. "
            f"Outside them, take plan = {planner}.plan for one case, and pass plan=plan inside."
        )


def duration_of(grid: Grid, steps: int, starts: int = 1) -> Float[AnyArray, ""]:
    """The longest that `steps` steps last from any of the first `starts`."""
    first = np.arange(1 if grid.points is None else starts)
    return (grid.time(first + max(1, steps)) - grid.time(first)).max()


@compiled
def largest_gap(
    one: Complex[Array, "... a b"], other: Complex[Array, "... a b"], d: int, summed: bool = False
) -> Float[Array, ""]:
    """A bound on the trace norm of the difference of two states, or of two maps' outputs."""
    gaps = jnp.linalg.norm(one - other, axis=(-2, -1))
    return d**0.5 * (gaps.sum(axis=-1) if summed else gaps).max()


class _Search(Generic[Result]):
    """The results at each size so far, and the best estimate among them. Host."""

    def __init__(
        self, model: Model, grid: Grid, computation: Computation[Result], tol: float
    ) -> None:
        self.model, self.grid, self.computation, self.tol = model, grid, computation, tol
        self.allowed, self.watch = budget_of(model).size * tol, current_watch()
        self.results: dict[Size, Result] = {}
        self.best: Estimate | None = None
        self.longest = 0.0  # the seconds that the dearest size took

    def result(self, size: Size) -> Result:
        """Until there is an estimate to fall back on, a result that was cut short counts too."""
        if size not in self.results:
            if self.best is not None and self.watch.runs_out():
                raise OutOfTime
            self.watch.foresee(_GROWTH * self.longest)
            self.watch.advance(0)
            began = time.monotonic()
            result = self.computation.compute(self.computation.inputs, size)
            if self.best is not None and self.watch.ran_out:
                raise OutOfTime
            self.results[size], self.longest = result, max(self.longest, time.monotonic() - began)
        return self.results[size]

    def apart(self, one: Size, other: Size) -> float:
        gap = float(self.computation.distance(self.result(one), self.result(other)))
        return math.inf if math.isnan(gap) else gap

    def estimates(self, duration: float) -> Iterator[Estimate]:
        """Those of a correlated start's own size, and then those of each treatment in turn."""
        model, grid, source = self.model, self.grid, self.computation.source
        first, known = None, None
        if source is not None:
            found_with, plan, settling = source.background()
            first, duration = sizes_in(plan, model), max(duration, float(settling))
            known = bath_treatment_of(first.sizes[0])
            if same_numbers(found_with, model):
                own = known.error_on_plan(model, first, grid, duration, self.apart)[0]
                if own.error <= self.allowed:
                    yield Estimate(first, float(own.fit), float(own.truncation))
        figures = duration, self.tol, self.allowed, self.apart, self.computation.rows
        for treatment in treatments_for(model, grid, duration, self.tol):
            begin = first if treatment is known else None
            yield from treatment.search(SizeSearch(model, grid, *figures, begin))

    def over(self, duration: float) -> Converged[Result]:
        watch, outer, self.best = self.watch, self.watch.size_error, None
        watch.size_error = outer or math.inf
        try:
            for estimate in self.estimates(duration):
                if self.best is None or estimate.error < self.best.error:
                    self.best, watch.size_error = estimate, outer or float(estimate.error)
                if estimate.error <= self.allowed or watch.runs_out(self.longest):
                    break
        except OutOfTime:
            pass
        finally:
            watch.size_error = outer
        assert self.best is not None
        results = tuple(self.results[size] for size in self.best.sizes.sizes)
        return Converged(results, self.best, _OK, duration)

    def endless(self, settling: Callable[[Result], RealLike]) -> Converged[Result]:
        """Fit the baths over ever longer times, until the result has settled within that."""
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


def _on_plan(
    model: Model, grid: Grid, computation: Computation[Result], sizes: SizePlan
) -> Converged[Result]:
    inputs, compute, distance, duration = computation[:4]
    size, fixed = sizes.sizes[0], frozen(inputs)
    result = compute(inputs, size)
    check = functools.cache(lambda at: frozen(result if at == size else compute(fixed, at)))
    estimate, valid = bath_treatment_of(size).error_on_plan(
        frozen(model), sizes, frozen(grid), frozen(duration), lambda *at: distance(*map(check, at))
    )
    return Converged((result,), estimate, valid, duration)


def converge(
    model: Model, grid: Grid, computation: Computation[Result], tol: float, plan: Plan | None
) -> Converged[Result]:
    """The result at a size that meets its share of `tol`, or at the best within reach.

    With a `plan` this works under any transform, and the plan's own checks give the error.
    """
    if not model.baths:
        return Converged((computation.compute(computation.inputs, None),))
    if plan is not None:
        return _on_plan(model, grid, computation, sizes_in(plan, model))
    search = _Search(model, grid, computation, tol)
    if computation.settling is not None and computation.duration == math.inf:
        return search.endless(computation.settling)
    return search.over(float(computation.duration))
