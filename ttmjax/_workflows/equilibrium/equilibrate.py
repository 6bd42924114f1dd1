"""The state that system and environment settle into together."""

import dataclasses
import math
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_coordinates
from ..._core.checks.tracing import frozen
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.hierarchy_plan import Rung
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, describe, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import AnyArray, StateLike
from ..._dilated.baths.hierarchy import ladder
from ..._dilated.convergence.joint_state import Background, JointState, accurate_for, start_on
from ..._dilated.convergence.scheme import Scheme, build_process
from ..._dilated.dynamics.exact import as_joint_start, start_rows
from ..._dilated.dynamics.initial_correlations import as_joint_state
from ..._dilated.dynamics.on_hierarchy import largest_gap
from ..._dilated.lindblad.real_forms import from_joint
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, require_model, without_baths
from ..._dilated.projection.limit import fading, fixed_projector, lasting_error
from ..._dilated.projection.run import Run, SaveSpec
from .baths import converged, planned, with_hierarchy
from .checks import PERIODS_CHECKED, as_options, can_search, require_double
from .runs import (
    Options,
    aim_for,
    horizon_for,
    replayed,
    scheme_for,
    searched,
    subdivided,
    sweep_of,
    without_basis,
)

# Without a drive, a step spans this many of the fastest time scale. No frequency that a user
# would choose makes a whole turn in some such steps, where it would pass for rest.
_SWEEP = math.e
_KEEP = SaveSpec(2**62, span=True)


class Origin(NamedTuple):
    """What it takes to find an equilibrium again."""

    model: Model
    rho0: Complex[Array, "D D"] | JointState
    grid: Grid


class _Found(eqx.Module):
    """The limit in one hierarchy, with the error that it has within that."""

    states: Complex[Array, "period d d"]
    matrix: Complex[Array, "D D"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    rows: Float[Array, "1 size"]
    settling: Float[Array, ""]  # as a time
    plan: Plan
    hierarchy: Rung | None = eqx.field(static=True)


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
    _origin: Origin
    # The limit in the plan's hierarchy, and then in those that checked it.
    _limits: tuple[_Found, ...]

    @property
    def dims(self) -> tuple[int, int]:
        return self._origin.model.dims

    @property
    def hierarchy(self) -> Rung | None:
        return self._limits[0].hierarchy

    @property
    def is_driven(self) -> bool:
        return self._origin.model.driven

    def background(self) -> Background:
        assert self.plan.hierarchy is not None
        return Background(self._origin.model, self.plan.hierarchy, self._limits[0].settling)

    def found_again(self, hierarchy: Rung | None, tol: float | None = None) -> "Equilibrium":
        """What is found from the result in turn has its tolerance."""
        tol = min(tol or math.inf, self.plan.tol)
        found = next((known for known in self._limits if known.hierarchy == hierarchy), None)
        if not can_search(self):  # the other limits have no derivative
            found = _replay(self._origin, self.plan, hierarchy, "auto")
        elif found is None:
            found = _search(self._origin, hierarchy, Options(tol))
        elif found.plan.tol > tol and found.error > aim_for(self._origin.model, tol):
            # A finer tolerance may be out of rounding's reach.
            found = min(
                found, _search(self._origin, hierarchy, Options(tol)), key=lambda f: f.error
            )
        others = tuple(known for known in self._limits if known.hierarchy != hierarchy)
        error = self.error - self._limits[0].error + found.error
        plan = dataclasses.replace(self.plan, tol=tol)
        return Equilibrium(
            found.states, found.matrix, error, self.status, plan, self._origin, (found, *others)
        )

    def placed(self, operator: bool = False) -> Start:
        found = self._limits[0]
        start = self.checked_matrix(operator)._replace(error=found.error)
        return start if self.hierarchy is None else start._replace(rows=found.rows)

    def __repr__(self) -> str:
        return (
            f"Equilibrium(states={self.states.shape}, dims={self.dims}, error={self.error}, "
            f"status={describe(self.status)})"
        )


class _Limit(NamedTuple):
    rows: Float[Array, "..."]  # the projector's coordinates, or the joint rows that they make
    cycle: Complex[Array, "period d d"]
    bound: Float[Array, ""]
    drift: Float[Array, ""]
    restless: Float[Array, ""]  # the size of what never settles
    lifetime: Float[Array, ""]  # in steps
    settling: Float[Array, ""]  # the steps until the state is within the tolerance


@compiled
def _limit(run: Run, steps: int, period: int, joint_dimension: int, tol: AnyArray) -> _Limit:
    assert run.reduced is not None
    state, matrix, readout = run.reduced[:3]
    stride, n = readout.shape[1], readout.shape[-1]
    fixed = fixed_projector(matrix, stride)
    limit = (state @ fixed)[0]
    rest = fading(matrix - fixed, state - limit[None], None)
    cycles = jnp.tensordot(limit, readout, 1).reshape(-1, period, n)
    # What repeats only after several periods has no limit either.
    restless = jnp.maximum(rest.remainder, jnp.linalg.norm(cycles - cycles[:1], axis=-1).max())
    errors = lasting_error(run, steps, rest.lifetime, jnp.asarray(steps / stride))
    settling = run.lead + stride * rest.settling(jnp.asarray(tol))
    figures = (*errors, joint_dimension**0.5 * restless, stride * rest.lifetime, settling)
    return _Limit(limit, from_coordinates(cycles[0]), *jax.lax.stop_gradient(figures))


_combined = compiled(lambda coordinates, basis: jnp.tensordot(coordinates, basis, 1))


@compiled
def _rows_of(model: Model, grid: Grid, scheme: Scheme, start: Start) -> Array:
    return start_rows(build_process(model, grid, scheme), start._replace(hermitian=True))


@compiled
def _conclude(
    model: Model, grid: Grid, scheme: Scheme, limit: _Limit, start: Start, tol: AnyArray
) -> tuple[Array, Array, Array, Array]:
    """The cycle on the user's grid, the joint matrix, the error and the status."""
    error = limit.bound + limit.drift + limit.restless + start.error
    status = first_fault(
        start.status,
        flag(jnp.isnan(error), Status.INACCURATE),
        flag((limit.restless > tol) & (limit.bound <= tol), Status.NO_LIMIT),
        flag(error > tol, Status.TOLERANCE_NOT_MET),
    )
    states = limit.cycle[np.arange(grid.period) * len(limit.cycle) // grid.period]
    matrix = from_joint(build_process(model, grid, scheme).restrict(limit.rows)[0])
    return states, matrix, jnp.fmin(error, 2), status


class _Setting(NamedTuple):
    start: Start  # with its rows
    scheme: Scheme  # one that stores nothing
    hierarchy: Rung | None


def _set_up(origin: Origin, hierarchy: Rung | None) -> _Setting:
    model, rho0, grid = origin
    start = start_on(as_joint_start(cast(StateLike, rho0), model), hierarchy)
    scheme = scheme_for(model, grid, False, 1e-9, hierarchy)
    rows = _rows_of(without_baths(model), grid, scheme, start)
    return _Setting(start._replace(rows=rows, operation=None), scheme, hierarchy)


@compiled
def _with_swing(model: Model, grid: Grid, scheme: Scheme, limit: _Limit) -> Array:
    """`limit.restless`, with what the environment still moves in a period, unseen by the system."""
    process = build_process(model, grid, scheme)
    later = process.follow(limit.rows, grid.transient + jnp.arange(grid.period))[0]
    moved = jnp.linalg.norm(process.restrict(later - limit.rows))
    noise = 4 * (limit.bound + limit.drift) + 100 * grid.period * scheme.accuracy
    return jnp.fmax(limit.restless, moved - noise)


def _limit_of(run: Run, origin: Origin, grid: Grid, plan: Plan, setting: _Setting) -> _Limit:
    assert plan.sampling is not None
    d, e = origin.model.dims
    if run.reduced is not None and run.reduced.span is not None:
        limit = _limit(
            without_basis(run), plan.sampling.horizon, grid.period, d * e, np.array(plan.tol)
        )
        limit = limit._replace(rows=_combined(limit.rows, run.reduced.span.basis))
        # On the user's grid, an undamped turn may fit exactly into a stride of several periods.
        users_grid = origin.model.driven or setting.hierarchy is not None
        if users_grid and e > 1 and run.reduced.readout.shape[1] > grid.period:
            arguments = frozen((without_baths(origin.model), grid, setting.scheme, limit))
            limit = limit._replace(restless=_with_swing(*arguments))
        return limit
    unknown, cycle = run.error + np.inf, np.full((1, d, d), np.nan, complex)
    return _Limit(np.nan * setting.start.rows, cycle, unknown, *np.zeros(4))  # type: ignore[arg-type,operator]


def _found(origin: Origin, setting: _Setting, limit: _Limit, grid: Grid, plan: Plan) -> _Found:
    model, (start, scheme, hierarchy) = without_baths(origin.model), setting
    concluded = _conclude(model, origin.grid, scheme, limit, start, np.array(plan.tol))
    return _Found(*concluded, limit.rows, limit.settling * grid.dt, plan, hierarchy)


def _replay(origin: Origin, plan: Plan, hierarchy: Rung | None, method: str) -> _Found:
    assert plan.sampling is not None
    model, setting, sampling = origin.model, _set_up(origin, hierarchy), plan.sampling
    grid, rows = subdivided(model, origin.grid, sampling.substeps), cast(Array, setting.start.rows)
    run = replayed(model, rows, grid, _KEEP, sampling, plan, hierarchy, method)
    limit = _limit_of(run, origin, grid, plan, setting)
    return _found(origin, setting, limit, grid, plan)


def _search(origin: Origin, hierarchy: Rung | None, options: Options) -> _Found:
    """The limit in one hierarchy. Its error may exceed the tolerance. Host."""
    model, setting, substeps = origin.model, _set_up(origin, hierarchy), 1.0
    if not model.driven and hierarchy is None:
        substeps = sweep_of(model, origin.grid) / _SWEEP or 1.0
    grid, aim = subdivided(model, origin.grid, substeps), aim_for(model, options.tol)
    sampling = Sampling("equilibrate", substeps, 1, horizon_for(model, aim), aim)
    for _ in range(3):
        run, plan = searched(model, setting.start, grid, _KEEP, sampling, hierarchy, options)
        limit = jax.device_get(_limit_of(run, origin, grid, plan, setting))
        outlasts = 8 * limit.lifetime > sampling.horizon
        if not (outlasts and limit.bound + limit.drift > aim and run.bound <= options.tol):
            break
        sampling = sampling._replace(
            horizon=2 ** min(44, math.ceil(math.log2(32 * limit.lifetime)))
        )
    return _found(origin, setting, limit, grid, plan)


@compiled
def _distance(one: tuple[Array, Array], other: tuple[Array, Array], error: Array) -> Array:
    gaps = [largest_gap(a, b, a.shape[-1]) for a, b in zip(one, other, strict=True)]
    return jnp.maximum(*gaps) + error


def _apart(one: _Found, other: _Found) -> Array:
    return _distance((one.states, one.matrix), (other.states, other.matrix), other.error)


@compiled
def _with_baths(
    found: tuple[AnyArray, ...], error: AnyArray, tol: AnyArray, status: AnyArray
) -> tuple[Array, ...]:
    states, matrix, own_error, own = found
    error = jnp.minimum(own_error + error, 2)
    # An unstable hierarchy is the cause of whatever else went wrong.
    own = jnp.where((own == Status.INACCURATE) & ~(error < 2), Status.TOLERANCE_NOT_MET, own)
    status = first_fault(status, own, flag(~(error <= tol), Status.TOLERANCE_NOT_MET))
    return jnp.asarray(states), jnp.asarray(matrix), error, status


@compiled
def _checked(found: tuple[Array, ...], status: Array) -> tuple[Array, Array, Array, Array]:
    states, matrix, error, own = found
    status = first_fault(status, own)
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    return poisoned(states, refused), poisoned(matrix, refused), error, status


def _why_not(error: Array, tol: float) -> str:
    if error < 0.1:
        return (
            f"tol={tol:g} was not met: the limit is known only to {float(error):.1e}, as rounding "
            "errors add up for as long as the slowest mode lives. Use a larger tol."
        )
    return (
        "No limit was found: some part of the model is undamped, or damped too weakly for its "
        "size. Add the damping that the real system has, or run to a finite time with ttmjax.solve."
    )


def _equilibrium(
    origin: Origin, plan: Plan | None, options: Options, status: Array, throw: bool
) -> Equilibrium:
    limits: dict[Rung | None, _Found] = {}

    def compute(model: Model, hierarchy: Rung | None) -> _Found:
        # Checks of a plan get a model with no derivative.
        own = origin if model is origin.model else frozen(origin)
        if hierarchy not in limits and plan is None:
            limits[hierarchy] = _search(own, hierarchy, options)
        elif plan is not None:
            limits[hierarchy] = _replay(own, plan, hierarchy, options.method)
        return limits[hierarchy]

    model, summary = (
        origin.model,
        lambda found: (found.states, found.matrix, found.error, found.status),
    )
    if not model.baths:
        found = compute(model, None)
        if throw and plan is None and found.status == Status.TOLERANCE_NOT_MET:
            raise TTMError(_why_not(found.error, options.tol))
        return Equilibrium(*_checked(summary(found), status), found.plan, origin, (found,))
    if plan is None:
        source = (
            origin.rho0 if isinstance(origin.rho0, JointState) and origin.rho0.hierarchy else None
        )
        result, duration = converged(
            model, origin.grid, source, options.tol, compute, _apart, lambda found: found.settling
        )
        chosen = with_hierarchy(
            {rung: found.plan for rung, found in limits.items()}, result, duration
        )
    else:
        (result, valid), chosen = planned(model, origin.grid, plan, compute, _apart), plan
        status = first_fault(status, valid)
    found, error, tol = result.result, result.error + np.zeros(()), np.array(options.tol)
    fields = _checked(_with_baths(summary(found), error, tol, np.zeros((), np.int32)), status)
    if throw and plan is None and fields[-1] == Status.TOLERANCE_NOT_MET:
        if options.tol / 4 < found.error < 0.1 and error < 4 * found.error:
            raise TTMError(_why_not(found.error, options.tol))
        raise TTMError(f"tol={options.tol:g} was not met. {ladder.why_not(result, model)}")
    checks = (limits[rung] for rung in (result.plan.shallower, result.plan.refitted) if rung)
    kept = [
        dataclasses.replace(known, plan=chosen)
        for known in (found, *(checks if plan is None else ()))
    ]
    return Equilibrium(*fields, chosen, origin, tuple(kept))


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
    found = _equilibrium(origin, plan, options, status, throw)
    raise_on_fault(found.status, throw)
    return found
