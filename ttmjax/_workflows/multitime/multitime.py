"""Correlation functions at any number of times."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import is_sequence
from ..._core.checks.capacity import require_memory
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.operations import Sandwich
from ..._core.plan import Plan
from ..._core.state_checks import Start
from ..._core.status import describe
from ..._core.types import ArrayLike, OperatorLike, StateLike
from ..._core.watch import watched
from ..._dilated.convergence.joint_state import JointState, grid_from
from ..._dilated.convergence.loop import duration_of
from ..._dilated.model.model import Model, require_model
from ..equilibrium.checks import as_options
from .checks import as_sandwich, as_wait, checked_run, on_system
from .contraction import correlations_along
from .itinerary import itinerary_for, meeting_for
from .refinement import Reading, Setting, Task, answer_to

# A value takes so many bytes, with its indices and working copies.
_VALUE_BYTES = 160
_REMEDY = "Use fewer waits on an axis, or split an axis between several calls."


class MultiTime(eqx.Module):
    """The result of `multitime`.

    Attributes:
        values: the correlation function, with an axis for each wait that was an array.
        error: an estimate of the largest error of a value.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
    """

    values: Complex[Array, "..."]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan

    def __repr__(self) -> str:
        return (
            f"MultiTime(values={self.values.shape}, error={self.error}, "
            f"status={describe(self.status)})"
        )


class _Problem(NamedTuple):
    model: Model
    start: Start
    grid: Grid
    operations: list[Sandwich]
    a: Complex[Array, "d d"]


def _as_waits(waits: object, operations: object, grid: Grid) -> list[np.ndarray]:
    if not (is_sequence(waits) and is_sequence(operations)):
        raise TTMError(
            "`waits` and `operations` must be lists, as in waits=[t, tau] and "
            "operations=[(left, right)]."
        )
    if len(waits) != len(operations) + 1:
        raise TTMError(
            f"There are {len(waits)} waits and {len(operations)} operations, but a wait comes "
            "before each operation and one more before `a` is read. Give 0 for no wait. Each "
            "operation is one entry of the list, as in [(left, right)]."
        )
    checked = [as_wait(wait, f"waits[{k}]") for k, wait in enumerate(waits)]
    steps = sum(int(wait.max()) for wait in checked)
    if grid.points is not None and steps > grid.starts:
        raise TTMError(
            f"The longest waits add up to {steps} steps, but this uneven grid ends after "
            f"{grid.starts}. Lengthen it, or for a pulse use an even Grid with a transient."
        )
    count = math.prod(wait.size for wait in checked)
    require_memory(_VALUE_BYTES * count, f"A correlation function of {count:,} values", _REMEDY)
    return checked


@watched
def multitime(
    model: Model,
    rho0: StateLike | JointState,
    grid: Grid,
    waits: Sequence[ArrayLike],
    operations: Sequence[Sequence[OperatorLike]],
    a: OperatorLike,
    tol: float | None = None,
    plan: Plan | None = None,
    *,
    operator: bool = False,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> MultiTime:
    """Wait, operate, wait, and so on, and then read `tr(a ρ)`.

    The operations act on the system alone, and keep its correlations with the environment. With
    `waits=[t, tau]`, `operations=[(σ, 1)]` and `a=σ†`, the result is `⟨σ†(t + τ) σ(t)⟩`.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`, or the result of `equilibrate`, or a solution's `joint`.
        grid: the times; every drive must repeat with its period, after its transient.
        waits: one more than there are operations. Each is a number of steps, or an array of them,
            which gives the result an axis. They cannot be traced.
        operations: each is `(left, right)`, for `ρ → left ρ right`, or a list of such to be summed.
        a: the operator that is read at the end.
        tol: the error allowed, as a fraction of the largest value; 1e-6 by default, and 1e-4 with
            baths. A value counts as at least a hundredth of the product of the operators' norms.
            This form chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap` and `grad`.
        operator, method, throw, progress, max_seconds: as for `solve`.

    >>> lower, one, steps = np.array([[0, 1], [0, 0]]), np.eye(2), np.arange(3)
    >>> atom, grid = tj.Model(0 * one, [lower], dims=(2, 1)), tj.Grid(1.0)
    >>> g1 = tj.multitime(atom, [0, 1], grid, [steps, 2 * steps], [(lower, one)], lower.T)
    >>> g1.values.shape, round(float(np.log(g1.values[2, 1].real)), 6)
    ((3, 3), -3.0)
    """
    require_model(model)
    grid = grid_from(rho0, grid)
    given = _as_waits(waits, operations, grid)
    sandwiches = [as_sandwich(op, f"operations[{k}]", model) for k, op in enumerate(operations)]
    last, steps = on_system(a, "a", model), sum(int(wait.max()) for wait in given)
    options = as_options("multitime", model, tol, plan, method, (rho0, grid, sandwiches, last))
    problem = _Problem(*checked_run(model, rho0, grid, steps, options, operator), sandwiches, last)
    increasing = [np.unique(wait) for wait in given]
    orders = [np.asarray(np.searchsorted(*pair)) for pair in zip(increasing, given, strict=True)]
    meeting = meeting_for(problem.grid, increasing)

    def read(problem: _Problem, setting: Setting) -> Reading:
        model, scheme, start, pace, aim = setting
        itinerary = itinerary_for(pace, increasing, meeting)
        setting.require_room(*itinerary.held(), "The joint states of these waits", _REMEDY)
        operators = problem.operations, problem.a
        return correlations_along(
            model, problem.grid, scheme, start, *operators, itinerary, orders, aim
        )

    task = Task("multitime", read, steps, 2 * meeting.cost, duration_of(problem.grid, steps))  # type: ignore[arg-type]
    return MultiTime(*answer_to(task, problem, options, throw))
