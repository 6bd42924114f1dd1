"""The limit of a joint state at one size: from a projector, or from a linear system."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_coordinates
from ..._core.checks.tracing import frozen, to_host
from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, StateLike
from ..._dilated.convergence.choice import meter_for, treatment_of
from ..._dilated.convergence.currents import Gauge, gauge_of
from ..._dilated.convergence.joint_state import (
    JointState,
    start_on,
    start_rows,
)
from ..._dilated.convergence.treatment import Size
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.evolution.metered import Meter
from ..._dilated.evolution.stationary import stationary_state
from ..._dilated.lindblad.costs import sweep_of
from ..._dilated.lindblad.real_forms import from_joint
from ..._dilated.lindblad.scheme import Scheme, build_continuous, build_process
from ..._dilated.model.model import Model, without_baths
from ..._dilated.projection.limit import fading, fixed_projector, lasting_error
from ..._dilated.projection.run import Run, SaveSpec
from .runs import (
    Options,
    aim_for,
    horizon_for,
    projected,
    stepwise_scheme,
    subdivided,
    without_basis,
)

# Without a drive, a step spans this many of the fastest time scale. No frequency that a user
# would choose makes a whole turn in some such steps, where it would pass for rest.
_SWEEP = math.e
_GUESSED_RANK = 48
_KEEP = SaveSpec(2**62, span=True)


class Origin(NamedTuple):
    """What it takes to find an equilibrium again."""

    model: Model
    rho0: Complex[Array, "D D"] | JointState
    grid: Grid


class SizedLimit(eqx.Module):
    """The limit at one size, with the error that it has there."""

    states: Complex[Array, "period d d"]
    matrix: Complex[Array, "D D"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    rows: Float[Array, "1 size"]
    settling: Float[Array, ""]  # as a time
    plan: Plan
    size: Size = eqx.field(static=True)
    currents: tuple[Gauge, Float[Array, "period readings"]] | None = None

    @property
    def whole_error(self) -> Float[AnyArray, ""]:
        """With that of any currents, relative to the largest."""
        return to_host(self.error) / (
            to_host(self.currents[0].scale).clip(max=1) if self.currents else 1
        )


class _Limit(NamedTuple):
    rows: Float[Array, "..."]  # the projector's coordinates, or the joint rows that they make
    cycle: Complex[Array, "period d d"]
    bound: Float[Array, ""]
    drift: Float[Array, ""]
    undamped: Float[Array, ""]  # the size of what never settles
    lifetime: Float[Array, ""]  # in steps
    settling: Float[Array, ""]  # the steps until the state is within the tolerance
    readings: Float[Array, "period readings"] | None = None


@compiled
def _ending(run: Run, steps: AnyArray, stride: AnyArray, tol: AnyArray) -> tuple[Any, ...]:
    """The limit's coordinates, and the figures of a `_Limit`."""
    assert run.reduced is not None
    state, matrix = run.reduced[:2]
    fixed = fixed_projector(matrix, stride)
    limit = (state @ fixed)[0]
    rest = fading(matrix - fixed, state - limit[None], None)
    errors = lasting_error(run, steps, rest.lifetime, jnp.asarray(steps / stride), stride)
    settling = run.lead + stride * rest.settling(jnp.asarray(tol))
    return limit, *jax.lax.stop_gradient(
        (*errors, rest.remainder, stride * rest.lifetime, settling)
    )


def _limit(run: Run, steps: int, period: int, dims: tuple[int, int], tol: AnyArray) -> _Limit:
    """A search meets many strides and horizons, so none of them is compiled in."""
    assert run.reduced is not None
    readout, blank = to_host(run.reduced.readout), cast(Array, np.zeros(0))
    stride, n = readout.shape[1], readout.shape[-1]
    lead = cast(int, np.array(run.lead, float))
    bare = run._replace(head=blank, lead=lead, reduced=run.reduced._replace(readout=blank))
    figures = np.array(steps, float), np.array(stride, float), tol
    limit, bound, drift, remainder, *times = to_host(_ending(bare, *figures))
    cycles = (limit[:, None, None] * readout.reshape(len(limit), stride, n)).sum(axis=0)
    cycles = cycles.reshape(-1, period, n)
    # What repeats only after several periods has no limit either.
    swing = (frozen(cycles - cycles[:1]) ** 2).sum(axis=-1).max(initial=0) ** 0.5
    undamped = math.prod(dims) ** 0.5 * remainder.clip(min=swing)
    states, readings = cycles[0, :, : dims[0] ** 2], cycles[0, :, dims[0] ** 2 :]
    return _Limit(limit, _matrices(states), bound, drift, undamped, *times)._replace(
        readings=readings
    )


_matrices: Callable[..., Array] = compiled(from_coordinates)
# A meter's readings end each row.
_combined = compiled(lambda weights, basis, size: jnp.tensordot(weights, basis, 1)[:, :size])


@compiled
def _rows_of(model: Model, grid: Grid, scheme: Scheme, start: Start) -> Array:
    return start_rows(build_process(model, grid, scheme), start._replace(hermitian=True))


@compiled
def _conclude(
    model: Model, grid: Grid, scheme: Scheme, limit: _Limit, start: Start, tol: AnyArray
) -> tuple[Array, Array, Array, Array]:
    """The cycle on the user's grid, the joint matrix, the error and the status."""
    error = limit.bound + limit.drift + limit.undamped + start.error
    status = first_fault(
        start.status,
        flag(jnp.isnan(error), Status.INACCURATE),
        flag((limit.undamped > tol) & (limit.bound <= tol), Status.NO_LIMIT),
        flag(error > tol, Status.TOLERANCE_NOT_MET),
    )
    states = limit.cycle[np.arange(grid.period) * len(limit.cycle) // grid.period]
    matrix = from_joint(build_process(model, grid, scheme).restrict(limit.rows)[0])
    return states, matrix, jnp.fmin(error, 2), status


class _Setting(NamedTuple):
    start: Start  # with its rows
    scheme: Scheme  # one that stores nothing
    size: Size


def _set_up(origin: Origin, size: Size) -> _Setting:
    model, rho0, grid = origin
    start = start_on(as_joint_start(cast(StateLike, rho0), model), size)
    scheme = stepwise_scheme(model, size, grid, 1e-9)
    rows = _rows_of(without_baths(model), grid, scheme, start)
    return _Setting(start._replace(rows=rows, operation=None), scheme, size)


@compiled
def _with_swing(model: Model, grid: Grid, scheme: Scheme, limit: _Limit) -> Array:
    """`limit.undamped`, with what the environment still moves in a period, unseen by the system."""
    process = build_process(model, grid, scheme)
    later = process.follow(limit.rows, grid.transient + jnp.arange(grid.period))[0]
    moved = jnp.linalg.norm(process.restrict(later - limit.rows))
    noise = 4 * (limit.bound + limit.drift) + 100 * grid.period * scheme.accuracy
    return jnp.fmax(limit.undamped, moved - noise)


def _limit_of(run: Run, origin: Origin, grid: Grid, plan: Plan, setting: _Setting) -> _Limit:
    assert plan.sampling is not None
    d, e = origin.model.dims
    if run.reduced is not None and run.reduced.span is not None:
        limit = _limit(
            without_basis(run), plan.sampling.horizon, grid.period, (d, e), np.array(plan.tol)
        )
        size = cast(Array, setting.start.rows).shape[1]
        limit = limit._replace(rows=_combined(limit.rows, run.reduced.span.basis, size))
        # On the user's grid, an undamped turn may fit exactly into a stride of several periods.
        users_grid = origin.model.driven or setting.size is not None
        if users_grid and e > 1 and run.reduced.readout.shape[1] > grid.period:
            arguments = frozen((without_baths(origin.model), grid, setting.scheme, limit))
            limit = limit._replace(undamped=_with_swing(*arguments))
        return limit
    unknown, cycle = run.error + np.inf, np.full((1, d, d), np.nan, complex)
    return _Limit(np.nan * setting.start.rows, cycle, unknown, *np.zeros(4))  # type: ignore[arg-type,operator]


def _currents(
    limit: _Limit, meter: Meter | None, period: int, tol: float
) -> tuple[Gauge, Array] | None:
    if meter is None:
        return None
    readings = np.full((1, len(meter.units)), np.nan) if limit.readings is None else limit.readings
    readings = readings[np.arange(period) * len(readings) // period]
    return gauge_of(meter, readings, tol), cast(Array, readings)


def _first_sampling(origin: Origin, size: Size, tol: float) -> Sampling:
    model, substeps = origin.model, 1.0
    if not model.driven and size is None:
        substeps = sweep_of(model, origin.grid) / _SWEEP or 1.0
    aim = aim_for(model, tol)
    return Sampling("equilibrate", substeps, 1, horizon_for(model, aim), aim)


@compiled
def _stationary(
    model: Model,
    grid: Grid,
    scheme: Scheme,
    precondition: Callable,
    meter: Meter | None,
    aim: Array,
) -> _Limit:
    process = build_continuous(model, grid, scheme)
    rows, error, lifetime = stationary_state(process, precondition(process), aim)
    readings = meter.read(jnp.asarray(grid.t0), rows[0, meter.places])[None] if meter else None
    steps, zero = jax.lax.stop_gradient(lifetime / grid.dt), jnp.zeros(())
    states = from_coordinates(process.reduce(rows))
    return _Limit(rows, states, error, zero, zero, steps, -steps * jnp.log(aim), readings)


def _solved_for(
    origin: Origin, setting: _Setting, sampling: Sampling, options: Options, meter: Meter | None
) -> tuple[_Limit, Plan] | None:
    """A unique steady state from a linear system, if the plan or else the treatment prefers it."""
    (model, _, grid), size, plan = origin, setting.size, options.plan
    if not (sampling.stationary if plan else options.method == "auto"):
        return None
    if (precondition := treatment_of(size).preconditioner(model, size)) is None:
        return None
    arguments = without_baths(model), grid, setting.scheme, precondition, meter
    limit = to_host(_stationary(*arguments, np.array(sampling.aim)))
    if plan is not None:
        return limit, plan
    if not limit.bound <= 2 * sampling.aim:
        return None
    # The projector's sizes are a guess, for a model that is given a drive later.
    stride, marked = math.ceil(limit.lifetime / 16), sampling._replace(stationary=True)
    accuracy = sampling.aim / (16 * stride)
    return limit, Plan(options.tol, 0, stride, _GUESSED_RANK, accuracy, False, sampling=marked)


def _followed(
    origin: Origin, setting: _Setting, sampling: Sampling, options: Options, meter: Meter | None
) -> tuple[_Limit, Plan, bool]:
    """The limit from a projector, and whether its run met the tolerance."""
    model, grid = origin.model, subdivided(origin.model, origin.grid, sampling.substeps)
    run, plan = projected(model, setting.size, setting.start, grid, _KEEP, sampling, options, meter)
    limit = to_host(_limit_of(run, origin, grid, plan, setting))
    return limit, plan, options.plan is None and bool(run.bound <= options.tol)


def limit_at(origin: Origin, size: Size, options: Options, horizon: int = 0) -> SizedLimit:
    """The limit at one size, from the options' plan or else from a search. It may miss `tol`."""
    model, setting = origin.model, _set_up(origin, size)
    meter = meter_for(model, size, origin.grid) if options.currents else None
    first = lambda scale: _first_sampling(origin, size, (scale or 1) * options.tol)
    sampling = options.plan.sampling if options.plan else first(options.currents)
    assert sampling is not None
    sampling = sampling._replace(horizon=max(horizon, sampling.horizon))
    for _ in range(3 + bool(meter)):
        arguments = origin, setting, sampling, options, meter
        solved = _solved_for(*arguments)
        limit, plan, improvable = (*solved, not options.plan) if solved else _followed(*arguments)
        currents = _currents(limit, meter, origin.grid.period, plan.tol)
        if not improvable:
            break
        if currents:
            aim = first(float(currents[0].scale)).aim
            if aim < min(sampling.aim / 2, float(limit.bound + limit.drift) / 2):
                sampling = sampling._replace(aim=aim)
                continue
        short = not solved and 8 * limit.lifetime > sampling.horizon
        if not (short and limit.bound + limit.drift > sampling.aim):
            break
        horizon = 2 ** min(44, math.ceil(math.log2(32 * limit.lifetime)))
        sampling = sampling._replace(horizon=horizon)
    bare, tol = without_baths(model), np.array(plan.tol)
    concluded = _conclude(bare, origin.grid, setting.scheme, limit, setting.start, tol)
    dt = origin.grid.dt if solved else subdivided(model, origin.grid, sampling.substeps).dt
    return SizedLimit(*concluded, limit.rows, limit.settling * dt, plan, size, currents)
