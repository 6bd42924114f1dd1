"""The state that system and environment settle into together."""

import dataclasses
import math
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_coordinates
from ..._core.checks.states import Start
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled
from ..._core.status import Status, describe, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import StateLike
from ..._dilated.drives.checks import checked_model
from ..._dilated.evolution.exact import as_joint_start, start_rows
from ..._dilated.evolution.initial_correlations import as_joint_state
from ..._dilated.evolution.joint_state import JointState, accurate_for, start_on
from ..._dilated.evolution.scheme import Scheme, build_process
from ..._dilated.lindblad.model import Model, require_model
from ..._dilated.lindblad.real_forms import from_joint
from ..._dilated.projection.limit import fading, fixed_projector, lasting_error
from ..._dilated.projection.run import Keep, Run
from .checks import PERIODS_CHECKED, as_options, can_search, require_double
from .runs import (
    AIM,
    FINEST_AIM,
    Options,
    horizon_for,
    replayed,
    scheme_for,
    searched,
    subdivided,
    sweep_of,
)

# Without a drive, a step spans this many of the fastest time scale. No frequency that a user
# would choose makes a whole turn in some such steps, where it would pass for rest.
_SWEEP = math.e
_KEEP = Keep(2**62, span=True)


class Origin(NamedTuple):
    """What it takes to find an equilibrium again."""

    model: Model
    rho0: Complex[Array, "D D"] | JointState
    grid: Grid


class Equilibrium(JointState):
    """The result of `equilibrate`. It goes wherever `rho0` does, and stands for its step 0.

    Attributes:
        states: the system's limit cycle, `(period, d, d)`. Entry `p` is the limit at steps
            `k ≡ p mod period`.
        matrix: the state of system ⊗ environment at entry 0, with any baths traced out.
        error: the trace-norm error of these.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
    """

    states: Complex[Array, "period d d"]
    matrix: Complex[Array, "D D"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan
    _rows: Float[Array, "1 size"]
    _error_of_rows: Float[Array, ""]  # without the hierarchy's own
    _origin: Origin

    @property
    def dims(self) -> tuple[int, int]:
        return self._origin.model.dims

    @property
    def hierarchy(self) -> Hashable:
        return self.plan.hierarchy

    @property
    def is_driven(self) -> bool:
        return self._origin.model.driven

    def found_again(self, hierarchy: Hashable, tol: float | None = None) -> "Equilibrium":
        if can_search(self):
            found = _search(self._origin, hierarchy, Options(tol or self.plan.tol))
            # A finer tolerance may be out of rounding's reach.
            if hierarchy == self.hierarchy and not found._error_of_rows < self._error_of_rows:
                return self
            met = found.status == Status.TOLERANCE_NOT_MET and found.error <= self.plan.tol
            status = first_fault(self.status, np.int32(Status.OK) if met else found.status)
            return dataclasses.replace(found, status=status)
        plan = dataclasses.replace(self.plan, hierarchy=hierarchy)
        return _replay(self._origin, plan, "auto", self.status)

    def require_baths_of(self, model: Model) -> None:
        pass

    def placed(self, operator: bool = False) -> Start:
        start = self.checked_matrix(operator)._replace(error=self._error_of_rows)
        return start if self.hierarchy is None else start._replace(rows=self._rows)

    def __repr__(self) -> str:
        return (
            f"Equilibrium(states={self.states.shape}, dims={self.dims}, error={self.error}, "
            f"status={describe(self.status)})"
        )


class _Limit(NamedTuple):
    rows: Float[Array, "1 size"]
    cycle: Complex[Array, "period d d"]
    bound: Float[Array, ""]
    drift: Float[Array, ""]
    restless: Float[Array, ""]  # the size of what never settles
    lifetime: Float[Array, ""]  # in steps


@compiled
def _limit(run: Run, steps: int, period: int, joint_dimension: int) -> _Limit:
    assert run.reduced is not None and run.reduced.span is not None
    state, matrix, readout, (basis, _) = run.reduced  # type: ignore[misc]
    stride, n = readout.shape[1], readout.shape[-1]
    fixed = fixed_projector(matrix, stride)
    limit = (state @ fixed)[0]
    rest = fading(matrix - fixed, state - limit[None], None)
    cycles = jnp.tensordot(limit, readout, 1).reshape(-1, period, n)
    # What repeats only after several periods has no limit either.
    restless = jnp.maximum(rest.remainder, jnp.linalg.norm(cycles - cycles[:1], axis=-1).max())
    errors = lasting_error(run, steps, rest.lifetime, jnp.asarray(steps / stride))
    figures = (*errors, joint_dimension**0.5 * restless, stride * rest.lifetime)
    rows = jnp.tensordot(limit, basis, 1)
    return _Limit(rows, from_coordinates(cycles[0]), *jax.lax.stop_gradient(figures))


@compiled
def _rows_of(model: Model, grid: Grid, scheme: Scheme, start: Start) -> Array:
    return start_rows(build_process(model, grid, scheme), start._replace(hermitian=True))


@compiled
def _conclude(
    model: Model, grid: Grid, scheme: Scheme, limit: _Limit, start: Start, tol: Array, status: Array
) -> tuple[Array, Array, Array, Array]:
    """The cycle on the user's grid, the joint matrix, the error and the status."""
    error = limit.bound + limit.drift + limit.restless + start.error
    status = first_fault(
        status,
        start.status,
        flag(jnp.isnan(error), Status.INACCURATE),
        flag((limit.restless > tol) & (limit.bound <= tol), Status.NO_LIMIT),
        flag(error > tol, Status.TOLERANCE_NOT_MET),
    )
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    states = limit.cycle[np.arange(grid.period) * len(limit.cycle) // grid.period]
    matrix = from_joint(build_process(model, grid, scheme).restrict(limit.rows)[0])
    return poisoned(states, refused), poisoned(matrix, refused), jnp.minimum(error, 2), status


class _Setting(NamedTuple):
    start: Start
    scheme: Scheme  # one that stores nothing
    rows: Float[Array, "1 size"]


def _set_up(origin: Origin, hierarchy: Hashable) -> _Setting:
    model, rho0, grid = origin
    start = start_on(as_joint_start(rho0, model), hierarchy)
    scheme = scheme_for(model, grid, False, 1e-9, hierarchy)
    return _Setting(start, scheme, _rows_of(model, grid, scheme, start))


def _limit_of(run: Run, origin: Origin, grid: Grid, steps: int, setting: _Setting) -> _Limit:
    d, e = origin.model.dims
    if run.reduced is not None:
        return _limit(run, steps, grid.period, d * e)
    unknown, cycle = run.error + np.inf, np.full((1, d, d), np.nan, complex)
    return _Limit(np.nan * setting.rows, cycle, unknown, *np.zeros(3))  # type: ignore[arg-type]


def _result(
    origin: Origin, setting: _Setting, limit: _Limit, plan: Plan, status: Array
) -> Equilibrium:
    states, matrix, error, status = _conclude(
        origin.model, origin.grid, setting.scheme, limit, setting.start, np.array(plan.tol), status
    )
    return Equilibrium(states, matrix, error, status, plan, limit.rows, error, origin)


def _replay(origin: Origin, plan: Plan, method: str, status: Array) -> Equilibrium:
    assert plan.sampling is not None
    setting = _set_up(origin, plan.hierarchy)
    grid = subdivided(origin.model, origin.grid, plan.sampling.substeps)
    run = replayed(origin.model, setting.rows, grid, _KEEP, plan.sampling, plan, method)
    limit = _limit_of(run, origin, grid, plan.sampling.horizon, setting)
    return _result(origin, setting, limit, plan, status)


def _search(origin: Origin, hierarchy: Hashable, options: Options) -> Equilibrium:
    """The limit in one hierarchy. Its error may exceed the tolerance. Host."""
    model, setting, substeps = origin.model, _set_up(origin, hierarchy), 1.0
    if not model.driven and hierarchy is None:
        substeps = sweep_of(model, origin.grid) / _SWEEP or 1.0
    grid, aim = subdivided(model, origin.grid, substeps), max(AIM * options.tol, FINEST_AIM)
    sampling = Sampling("equilibrate", substeps, 1, horizon_for(aim), aim)
    for _ in range(3):
        run, plan = searched(model, setting.rows, grid, _KEEP, sampling, hierarchy, options)
        limit = jax.device_get(_limit_of(run, origin, grid, sampling.horizon, setting))
        outlasts = 8 * limit.lifetime > sampling.horizon
        if not (outlasts and limit.bound + limit.drift > aim and run.bound <= options.tol):
            break
        sampling = sampling._replace(
            horizon=2 ** min(44, math.ceil(math.log2(32 * limit.lifetime)))
        )
    return _result(origin, setting, limit, plan, np.int32(Status.OK))  # type: ignore[arg-type]


def _why_not(found: Equilibrium, tol: float) -> str:
    if found.error < 0.1:
        return (
            f"tol={tol:g} was not met: the limit is known only to {float(found.error):.1e}, as "
            "rounding errors add up for as long as the slowest mode lives. Use a larger tol."
        )
    return (
        "No limit was found: some part of the model is undamped, or damped too weakly for its "
        "size. Add the damping that the real system has, or run to a finite time with ttmjax.solve."
    )


def equilibrate(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    *,
    tol: float | None = None,
    plan: Plan | None = None,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
) -> Equilibrium:
    """The steady state or limit cycle of system and environment together, with its correlations.

    The result goes wherever `rho0` does, also into a model with another Hamiltonian, drive or
    jumps. A model that oscillates for ever is refused.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`. It matters only where more than the trace is conserved.
        grid: the times; every drive must repeat with its period, after its transient.
        tol: the trace-norm error allowed; 1e-6 by default, and 1e-4 with baths. This form
            chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap` and `grad`.
        method, throw, progress: as for `solve`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> state = tj.equilibrate(model, rho0, tj.Grid(np.pi / 5, period=5))
    >>> state.states.shape, round(float(state.states[0, 0, 0].real), 5)
    ((5, 2, 2), 0.58273)
    """
    require_model(model)
    require_grid(grid)
    require_even(grid, "A limit")
    require_double(model, "equilibrate")
    options = as_options("equilibrate", model, tol, plan, method, progress, (rho0, grid))
    # The limit is taken at the phase of step 0.
    grid = Grid(grid.dt, grid.period, -(-grid.transient // grid.period) * grid.period, grid.t0)
    model, status = checked_model(model, grid, grid.starts + PERIODS_CHECKED * grid.period)
    if isinstance(rho0, JointState):
        origin = Origin(model, accurate_for(rho0, options.tol), grid)
    else:
        as_joint_start(rho0, model)
        matrix, valid, _ = as_joint_state(rho0, model.dims, model.dtype)
        origin, status = Origin(model, matrix, grid), first_fault(valid, status)
    if plan is not None:
        found = _replay(origin, plan, method, status)
    else:
        found = _search(origin, None, options)
        if throw and found.status == Status.TOLERANCE_NOT_MET:
            raise TTMError(_why_not(found, options.tol))
    raise_on_fault(found.status, throw)
    return found
