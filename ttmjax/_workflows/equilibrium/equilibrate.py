"""The state that system and environment settle into together."""

import dataclasses
import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.errors import TTMRuntimeWarning, warn
from ..._core.grid import Grid, require_even
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, describe, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import AnyArray, StateLike
from ..._core.watch import watched
from ..._dilated.convergence.choice import require_currents
from ..._dilated.convergence.computation import Computation
from ..._dilated.convergence.currents import current_fields, currents_gap
from ..._dilated.convergence.joint_state import (
    Background,
    JointState,
    accurate_for,
    grid_from,
)
from ..._dilated.convergence.loop import can_search, converge, largest_gap
from ..._dilated.convergence.treatment import Size
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.dynamics.initial_correlations import as_joint_state
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, require_model
from .checks import PERIODS_CHECKED, as_options, require_double
from .damping_checks import faint_damping
from .limits import Origin, SizedLimit, limit_at
from .runs import (
    Options,
    aim_for,
)


class Equilibrium(JointState):
    """The result of `equilibrate`. It goes wherever `rho0` does, and stands for its step 0.

    Attributes:
        states: the system's limit cycle, `(period, d, d)`. Entry `p` is the limit at steps
            `k ≡ p mod period`.
        matrix: the state of system ⊗ environment at entry 0, with any baths traced out.
        error: an estimate of the trace-norm error of these.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
        heat_currents, particle_currents, heat_error, particle_error: with `currents=True`, as in a
            `Solution`, with a row for each entry of `states`.
    """

    states: Complex[Array, "period d d"]
    matrix: Complex[Array, "D D"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan
    _origin: Origin
    # The limit at the plan's size, and then at those that checked it.
    _limits: tuple[SizedLimit, ...]
    heat_currents: Float[Array, "period baths"] | None = None
    particle_currents: Float[Array, "period baths"] | None = None
    heat_error: Float[Array, ""] | None = None
    particle_error: Float[Array, ""] | None = None

    @property
    def dims(self) -> tuple[int, int]:
        return self._origin.model.dims

    @property
    def size(self) -> Size:
        return self._limits[0].size

    @property
    def is_driven(self) -> bool:
        return self._origin.model.driven

    def beginning(self) -> Float[Array, ""] | None:
        rho0 = self._origin.rho0
        return rho0.beginning() if isinstance(rho0, JointState) else None

    def background(self) -> Background:
        return Background(self._origin.model, self.plan, self._limits[0].settling)

    def found_again(self, size: Size, tol: float | None = None) -> "Equilibrium":
        """What is found from the result in turn has its tolerance."""
        tol = min(tol or math.inf, self.plan.tol)
        found = next((known for known in self._limits if known.size == size), None)
        if not can_search(self):  # the other limits have no derivative
            found = limit_at(self._origin, size, Options(tol, plan=self.plan))
        elif found is None:
            found = limit_at(self._origin, size, Options(tol))
        elif found.plan.tol > tol and found.error > aim_for(self._origin.model, tol):
            # A finer tolerance may be out of rounding's reach.
            found = min(found, limit_at(self._origin, size, Options(tol)), key=lambda f: f.error)
        others = tuple(known for known in self._limits if known.size != size)
        error = self.error - self._limits[0].error + found.error
        plan = dataclasses.replace(self.plan, tol=tol)
        return Equilibrium(
            found.states, found.matrix, error, self.status, plan, self._origin, (found, *others)
        )

    def placed(self, operator: bool = False) -> Start:
        found = self._limits[0]
        start = self.checked_matrix(operator)._replace(error=found.error)
        return start if self.size is None else start._replace(rows=found.rows)

    def __repr__(self) -> str:
        return (
            f"Equilibrium(states={self.states.shape}, dims={self.dims}, error={self.error}, "
            f"status={describe(self.status)})"
        )


@compiled
def _distance(one: tuple[Array, Array], other: tuple[Array, Array], error: Array) -> Array:
    gaps = [largest_gap(a, b, a.shape[-1]) for a, b in zip(one, other, strict=True)]
    return jnp.maximum(*gaps) + error


def _apart(one: SizedLimit, other: SizedLimit) -> Array:
    gap = _distance((one.states, one.matrix), (other.states, other.matrix), other.whole_error)
    if one.currents is None or other.currents is None:
        return gap
    return jnp.maximum(gap, currents_gap(one.currents, other.currents) + other.whole_error)


@compiled
def _checked(
    states: Array, matrix: Array, error: AnyArray, tol: AnyArray, status: Array
) -> tuple[Array, Array, Array, Array]:
    status = first_fault(status, flag(~(error <= tol), Status.TOLERANCE_NOT_MET))
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    return poisoned(states, refused), poisoned(matrix, refused), jnp.minimum(error, 2), status


def _why_not(error: float) -> str:
    if error < 0.1:
        return (
            f"The limit is known only to {error:.1e}, as rounding errors add up for as long as "
            "the slowest mode lives. Use a larger tol."
        )
    return (
        "No limit was found: some part of the model is undamped, or damped too weakly for its "
        "size. Add the damping that the real system has, or run to a finite time with ttmjax.solve."
    )


def _equilibrium(origin: Origin, options: Options, status: Array, throw: bool) -> Equilibrium:
    (model, rho0, grid), tol, plan = origin, options.tol, options.plan
    horizons = [0]

    def compute(origin: Origin, size: Size) -> SizedLimit:
        nonlocal options
        # What lived long at one size will at the next.
        limit = limit_at(origin, size, options, horizons[-1])
        horizons.append(cast(Sampling, limit.plan.sampling).horizon)
        if limit.currents and plan is None:
            options = options._replace(currents=min(1.0, float(limit.currents[0].scale)))
        return limit

    limits = Computation(
        origin,
        compute,
        _apart,
        plan.sampling.duration if plan and plan.sampling else math.inf,
        source=rho0 if isinstance(rho0, JointState) and rho0.size else None,
        settling=lambda limit: limit.settling,
        currents=bool(options.currents),
    )
    found = converge(model, grid, limits, tol, plan)
    limit, error = found.result, found.result.whole_error + found.error
    status = first_fault(status, found.status(limit.status, tol))
    fields = _checked(limit.states, limit.matrix, error, np.array(tol), status)
    if plan is None:
        if throw and fields[-1] == Status.TOLERANCE_NOT_MET:
            own = float(limit.whole_error)
            raise found.refusal(model, tol, own if own < 0.1 else math.inf, _why_not(own))
        plan = found.plan([limit.plan for limit in found.results])
    kept = tuple(dataclasses.replace(limit, plan=plan) for limit in found.results)
    currents = current_fields(*limit.currents, *fields[2:]) if limit.currents else {}
    return Equilibrium(*fields, plan, origin, kept, **currents)


def _warn_if_damping_is_lost(found: Equilibrium, options: Options) -> None:
    """Damping below rounding does no harm if the rest leads another start to the same limit."""
    model, rho0, grid = found._origin
    if (faint := faint_damping(model, grid)) is None:
        return
    ket = np.random.default_rng(0).normal(size=(len(found.matrix), 2)) @ [1, 1j]
    other = cast(Array, np.outer(ket, ket.conj()) / np.vdot(ket, ket))
    again = limit_at(Origin(model, other, grid), found.size, options._replace(currents=0.0))
    if not _apart(found._limits[0], again) <= 10 * options.tol:
        warn(
            f"`{faint[0]}` damps at a rate of about {faint[1]:.0e}, which beside the model's "
            "fastest rate is below rounding. This limit ignores it, and so depends on `rho0`. Make "
            "it stronger: a limit hardly depends on how weak a weak coupling is.",
            TTMRuntimeWarning,
        )


@watched
def equilibrate(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    *,
    tol: float | None = None,
    plan: Plan | None = None,
    currents: bool = False,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
    max_seconds: float | None = None,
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
        currents, method, throw, progress, max_seconds: as for `solve`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> state = tj.equilibrate(model, rho0, tj.Grid(np.pi / 5, period=5))
    >>> state.states.shape, round(float(state.states[0, 0, 0].real), 5)
    ((5, 2, 2), 0.58273)
    """
    require_model(model)
    grid = grid_from(rho0, grid)
    require_even(grid, "A limit")
    require_double(model, "equilibrate")
    options = as_options("equilibrate", model, tol, plan, method, (rho0, grid))
    if currents:
        require_currents(model)
        options = options._replace(currents=0.03)
    # The limit is taken at the phase of step 0.
    grid = Grid(grid.dt, grid.period, -(-grid.transient // grid.period) * grid.period, grid.t0)
    model, status = checked_model(model, grid, grid.starts + PERIODS_CHECKED * grid.period)
    if isinstance(rho0, JointState):
        origin = Origin(model, accurate_for(rho0, options.tol), grid)
    else:
        as_joint_start(rho0, model)
        matrix, valid, _ = as_joint_state(rho0, model.dims, model.dtype)
        origin, status = Origin(model, matrix, grid), first_fault(valid, status)
    found = _equilibrium(origin, options, status, throw)
    raise_on_fault(found.status, throw)
    if plan is None and found.status == Status.OK:
        _warn_if_damping_is_lost(found, options)
    return found
