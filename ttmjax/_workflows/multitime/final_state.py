"""The joint state in which a run ends, as the start of another."""

import dataclasses
import math
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.checks.tracing import frozen, is_concrete, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, describe, first_fault, flag, poisoned
from ..._core.types import AnyArray, StateLike
from ..._core.watch import current_watch
from ..._dilated.convergence.choice import budget_of, sizes_in
from ..._dilated.convergence.joint_state import (
    Background,
    JointState,
    same_numbers,
    start_rows,
)
from ..._dilated.convergence.loop import can_search
from ..._dilated.convergence.treatment import Size
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.lindblad.real_forms import from_joint
from ..._dilated.lindblad.scheme import Scheme, build_process
from ..._dilated.model.model import Model
from ..._operational.propagation.solution import Solution
from .checks import numbers_of_baths
from .following import follow
from .legs import Leg
from .refinement import setting_for

# The state is found this much more accurately than its run, so that many runs can follow in turn.
_FINER = 1e-2
# A projector that falls short of that is enlarged at most so often.
_ENLARGEMENTS = 2


class Origin(eqx.Module):
    """What it takes to repeat a run at another size."""

    model: Model
    rho0: Complex[Array, "D D"] | JointState
    grid: Grid
    steps: int = eqx.field(static=True)

    @property
    def start(self) -> Start:
        return as_joint_start(cast(StateLike, self.rho0), self.model, True)._replace(hermitian=True)


class RunEnd(eqx.Module):
    """The last state at one size, with the error that it has there."""

    matrix: Complex[Array, "D D"]
    rows: Float[Array, "1 size"]
    error: Float[Array, ""]
    size: Size = eqx.field(static=True)


class FinalState(JointState):
    """The `joint` of a solution. It goes wherever `rho0` does, and the run there begins at `time`.

    Attributes:
        time: when the run ended.
        matrix: the state of system ⊗ environment, with any baths traced out.
        error: an estimate of its error in the trace norm.
        status: a `Status` code.
        plan: that of the run.
    """

    time: Float[Array, ""]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan
    dims: tuple[int, int] = eqx.field(static=True)
    ends: tuple[RunEnd, ...]  # at the plan's size, and then at those that check it
    elapsed: Float[Array, ""]  # since the baths were uncorrelated
    bath_numbers: Complex[Array, " numbers"]  # by which a file's state knows its baths
    origin: Origin | None = eqx.field(default=None, metadata={"saved": False})

    @property
    def matrix(self) -> Complex[Array, "D D"]:
        return self.ends[0].matrix

    @property
    def size(self) -> Size:
        return self.ends[0].size

    def beginning(self) -> Float[Array, ""]:
        return self.time

    def background(self) -> Background:
        model = None if self.origin is None else self.origin.model
        return Background(model, self.plan, 0.0, self.elapsed)

    def shares_baths(self, model: Model) -> Bool[AnyArray, ""] | np.bool_:
        if self.origin is not None:
            return super().shares_baths(model)
        return same_numbers(self.bath_numbers, numbers_of_baths(model))

    def found_again(self, size: Size, tol: float | None = None) -> "FinalState":
        origin, end = self.origin, next((end for end in self.ends if end.size == size), None)
        coarse = tol is not None and end is not None and end.error > tol / 4
        # The other ends have no derivative.
        if origin is not None and (end is None or coarse or not is_concrete(origin)):
            end = _end_at(origin, size, self.plan, min(tol or math.inf, self.plan.tol))
        elif end is None:
            raise TTMError(
                "`rho0` was read from a file, so it has only the sizes of its own run, and this "
                "`plan` has others. Take the plan from a run that starts from this state."
            )
        elif tol is not None and end.error > tol:
            raise TTMError(
                f"tol={tol:g} cannot be met, as `rho0` itself has an error of "
                f"{float(end.error):.1e}. Give the run that stored it a smaller tol."
            )
        others = tuple(other for other in self.ends if other.size != size)
        error = to_host(self.error) - to_host(self.ends[0].error) + to_host(end.error)
        return dataclasses.replace(self, ends=(end, *others), error=error)

    def placed(self, operator: bool = False) -> Start:
        start = self.checked_matrix(operator)._replace(error=self.ends[0].error)
        return start if self.size is None else start._replace(rows=self.ends[0].rows)

    def __repr__(self) -> str:
        return (
            f"FinalState(time={self.time}, dims={self.dims}, error={self.error}, "
            f"status={describe(self.status)})"
        )


@compiled
def _followed(
    model: Model, grid: Grid, scheme: Scheme, start: Start, leg: Leg, aim: Array, size: Size
) -> tuple[RunEnd, Float[Array, ""]]:
    """With the projector's part of the error."""
    process = build_process(model, grid, scheme)
    seen, _, errors = follow(process, start_rows(process, start), leg, aim)
    error = (errors.sum() + start.error).astype(seen.dtype)
    return RunEnd(from_joint(process.restrict(seen[0, 0])), seen[:, 0], error, size), errors[0]


def _end_at(origin: Origin, size: Size, plan: Plan, tol: float) -> RunEnd:
    """By the projector of the run's plan, which only the host can enlarge."""
    aim, steps = _FINER * tol, origin.steps
    method = "auto" if plan.dense else "matrix_free"
    plan = dataclasses.replace(plan, accuracy=plan.accuracy * aim / plan.tol)
    for _ in range(1 + _ENLARGEMENTS):
        model, scheme, start, pace, _ = setting_for(origin, size, plan, aim, steps, method)
        leg, start = pace.leg(np.zeros((), int), np.array([steps])), start._replace(hermitian=True)
        end, bound = _followed(model, origin.grid, scheme, start, leg, np.array(aim), size)
        if not can_search(origin) or not bound > 10 * aim or current_watch().runs_out():
            break
        plan = dataclasses.replace(plan, rank=2 * plan.rank, stride=2 * plan.stride)
    return end


@compiled
def _concluded(end: RunEnd, share: AnyArray, status: AnyArray) -> tuple[RunEnd, Array, Array]:
    status = first_fault(status, flag(jnp.isnan(end.error), Status.INACCURATE))
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    matrix, rows = (poisoned(array, refused) for array in (end.matrix, end.rows))
    return RunEnd(matrix, rows, end.error, end.size), end.error + share, status


def final_state(
    model: Model, rho0: object, start: Start, grid: Grid, steps: int, solution: Solution
) -> FinalState:
    """For the checked model and start that gave this solution, which has a plan."""
    plan, computed = cast(Plan, solution.plan), isinstance(rho0, JointState)
    origin = Origin(model, cast(JointState, rho0) if computed else start.matrix, grid, steps)
    sizes = sizes_in(plan, model, rho0).sizes if budget_of(model).size else (None,)
    checks = [_end_at(frozen(origin), size, plan, plan.tol) for size in sizes[1:]]
    share = sum(to_host(solution.shares[:2]) if solution.shares else (), np.zeros(()))
    invalid = flag(~to_host(start.is_state) & (not start.hermitian), Status.INVALID_INPUT)
    status = first_fault(invalid, solution.status)
    end, error, status = _concluded(_end_at(origin, sizes[0], plan, plan.tol), share, status)
    grid, before = to_host(grid), start.source.background() if start.source else None
    time = grid.time(steps) + np.zeros(())
    elapsed = time - grid.t0 + (to_host(before.elapsed) + to_host(before.settling) if before else 0)
    # A state that cannot be repeated is not offered sizes that it lacks.
    repeatable = sizes[0] is not None and (before is None or before.model is not None)
    ends, baths = (end, *checks), numbers_of_baths(model)
    return FinalState(
        time, error, status, plan, model.dims, ends, elapsed, baths, origin if repeatable else None
    )
