"""`correlation` and `spectrum`, for a model with any joint start, or for tensors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_array, as_count, as_operator, as_real
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, TTMRuntimeWarning, warn
from ..._core.grid import Grid, as_steps, require_even
from ..._core.linalg import dagger
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.status import Status, describe, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import AnyArray, ArrayLike, OperatorLike, RealLike, StateLike
from ..._core.watch import current_watch, missed, watched
from ..._dilated.convergence.computation import Converged
from ..._dilated.convergence.joint_state import JointState, accurate_for, grid_from
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, require_model, require_unsigned_jumps
from ..._operational.maps.maps import Maps
from ..._operational.propagation import correlations as from_tensors
from ..._operational.tensors.tensors import Tensors
from .checks import PERIODS_CHECKED, as_options, require_double
from .equilibrate import Equilibrium
from .kick import Operators
from .refinement import Answer, Frequencies, Problem, Times, answer_to
from .runs import subdivided


class Correlation(eqx.Module):
    """The result of `correlation(model, ..., full_output=True)`.

    Attributes:
        values: the correlation function at the saved steps.
        error: an estimate of the largest error of a value.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
    """

    values: Complex[Array, " times"]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan

    def __repr__(self) -> str:
        return (
            f"Correlation(values={self.values.shape}, error={self.error}, "
            f"status={describe(self.status)})"
        )


class Spectrum(eqx.Module):
    """The result of `spectrum(model, ..., full_output=True)`.

    The whole spectrum is `values + 2π Σ_k coherent_weights[k] δ(ω - coherent_frequencies[k])`.

    Attributes:
        values: the incoherent spectrum at each frequency.
        error: an estimate of each value's error.
        coherent_frequencies: zero, then the harmonics of the grid's period if there is a drive.
        coherent_weights: those of the part of the correlation function that never decays.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
    """

    values: Float[Array, "..."]
    error: Float[Array, "..."]
    coherent_frequencies: Float[Array, " harmonics"]
    coherent_weights: Float[Array, " harmonics"]
    status: Int[Array, ""]
    plan: Plan

    def __repr__(self) -> str:
        return f"Spectrum(values={self.values.shape}, status={describe(self.status)})"


class _Keywords(NamedTuple):
    """The arguments that only a model takes."""

    grid: Grid | None
    c: OperatorLike | None
    average: bool | None
    tol: float | None
    plan: Plan | None
    method: str | None
    progress: bool | None
    full_output: bool | None
    max_seconds: float | None
    throw: bool


def _require_none(keywords: _Keywords) -> None:
    named = keywords._replace(throw=not keywords.throw)._asdict()
    given = [name for name, value in named.items() if value is not None and value is not False]
    if given:
        raise TTMError(
            f"`{given[0]}` applies only with a Model as the first argument. Tensors and maps "
            "carry their own grid, and give only two operators from a product start."
        )


def _as_operators(
    model: Model, a: OperatorLike, b: OperatorLike, c: OperatorLike | None
) -> Operators:
    d = model.dims[0]
    named = {"a": a, "b": b, "c": np.eye(d) if c is None else c}
    for name, value in named.items():
        if model.dims[1] > 1 and getattr(value, "shape", None) == (d * model.dims[1],) * 2:
            raise TTMError(
                f"`{name}` acts on system ⊗ environment, but must be a ({d}, {d}) operator on the "
                "system. To see a cavity's light, make the cavity part of the system in `dims`."
            )
    later, left, right = (as_operator(value, name, d, model.dtype) for name, value in named.items())
    require_unsigned_jumps(model, [(left, right)])
    hermitian = is_concrete(left, right) and np.array_equal(dagger(left), right)
    return Operators(later, left, right, bool(hermitian))


def _refusal(answer: Answer, found: Converged[Answer], problem: Problem) -> TTMError:
    tol, signal = answer.plan.tol, answer.signal
    if found.error > tol:
        return found.refusal(problem.model, tol)
    reached = max(float(np.max(answer.error) / (signal.peak or np.inf)), float(signal.run_error))
    if not signal.run_error < 0.1:
        remedy = "Use fewer steps." if isinstance(problem.points, Times) else "Give a `broadening`."
        cause = "Some part of the model is undamped, or damped too weakly for its size."
        return missed(tol, reached, f"{cause} {remedy}")
    start, run, phases, steps = (float(np.max(share)) for share in signal.shares)
    cause = "rounding errors add up for as long as the slowest mode lives"
    if phases + steps > start + run:
        cause = "finer samples gain too little, as they do where a drive jumps"
    return missed(tol, reached, f"The best was {reached:.1e}, as {cause}. Use a larger tol.")


def _averages(model: Model, rho0: StateLike, grid: Grid, quietly: bool) -> bool:
    """Whether a spectrum averages by default. It warns where a limit cycle may have been meant."""
    cyclic = isinstance(rho0, Equilibrium) and rho0.is_driven
    if cyclic and grid.transient == 0:
        return True
    bare = not isinstance(rho0, JointState) or rho0.beginning() is not None
    if model.driven and (bare or grid.transient) and not quietly:
        cause = (
            "the grid has a transient"
            if grid.transient
            else "`rho0` is not from ttmjax.equilibrate"
        )
        warn(
            f"This spectrum starts at the drive's phase at t0 alone, as {cause}. Pass "
            "average=False if that is meant. For what a spectrometer sees, pass average=True, with "
            "a start on the limit cycle and a grid with no transient.",
            TTMRuntimeWarning,
        )
    return False


def _solve(
    name: str,
    model: Model,
    rho0: StateLike,
    grid: Grid,
    points: Times | Frequencies,
    operators: Operators,
    keywords: _Keywords,
) -> Answer:
    method, average = keywords.method or "auto", keywords.average
    inputs = rho0, grid, points, operators
    options = as_options(name, model, keywords.tol, keywords.plan, method, inputs)
    if average is None and isinstance(points, Frequencies):
        average = _averages(model, rho0, grid, keywords.plan is not None)
    average = bool(average) and model.driven
    if average and grid.transient + (grid.points is not None):
        raise TTMError("An average over the drive's phase needs an even grid with no transient.")
    steps = grid.starts + PERIODS_CHECKED * grid.period
    if isinstance(points, Times):
        steps = points.steps + average * 2 * grid.period
    model, status = checked_model(model, grid, steps)
    state = accurate_for(rho0, options.tol) if isinstance(rho0, JointState) else None
    start = as_joint_start(rho0 if state is None else state, model)
    start = start._replace(status=first_fault(start.status, status))
    raise_on_fault(start.status)
    problem = Problem(model, start, state, grid, operators, points, average)  # type: ignore[arg-type]
    answer, found = answer_to(problem, options)
    if keywords.plan is not None or (not keywords.throw and answer.status != Status.OK):
        raise_on_fault(answer.status, keywords.throw and not keywords.full_output)
        return answer
    if answer.status == Status.TOLERANCE_NOT_MET:
        raise _refusal(answer, found, problem)
    raise_on_fault(answer.status)
    error, peak = np.max(answer.error, initial=0), answer.signal.peak
    if error > options.tol * peak > 0 and current_watch().ran_out:
        if keywords.throw:
            raise _refusal(answer, found, problem)
        answer = answer._replace(status=flag(True, Status.TOLERANCE_NOT_MET))
    elif error > options.tol * peak > 0:
        warn(
            f"This {name} is so faint, with a peak of {peak:.1e}, that rounding may leave an error "
            f"of {error:.1e}, above tol={options.tol:g} of it. Pass a larger tol to accept that.",
            TTMRuntimeWarning,
        )
    return jax.device_put(answer)


_poisoned: Callable[..., Array] = compiled(poisoned)


def _checked_grid(model: Model, rho0: StateLike, grid: Grid | None, name: str) -> Grid:
    require_model(model)
    if grid is None:
        raise TTMError(f"With a Model, {name} needs the times: pass grid=ttmjax.Grid(dt, period).")
    return grid_from(rho0, grid)


@watched
def correlation(
    tensors: Model | Tensors | Maps,
    rho0: StateLike,
    steps: int,
    a: OperatorLike,
    b: OperatorLike,
    *,
    save_every: int = 1,
    grid: Grid | None = None,
    c: OperatorLike | None = None,
    average: bool | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    method: str | None = None,
    progress: bool | None = None,
    full_output: bool = False,
    throw: bool = True,
    max_seconds: float | None = None,
) -> Complex[Array, " times"] | Correlation:
    """`⟨A(t) B(0)⟩` at steps 0 to `steps`, or with `c` `⟨C(0) A(t) B(0)⟩ = tr[A U(t) B ρ₀ C]`.

    A model takes any joint start, such as the result of `equilibrate`. Tensors know only the
    product start `ρ₀ ⊗ τ`, which is not the joint steady state. Under tracing, a fault gives NaN.

    Args:
        tensors: a `Model`; or stationary tensors or maps, which take no keyword but `save_every`.
        rho0: the joint state at `t0` for a model, and the system's state for tensors.
        steps: the last step.
        a, b: the later and the earlier operator, on the system.
        save_every: keep every so many steps.
        grid: the times, which a model needs.
        c: an earlier operator on the other side. With `a = σ†σ`, `b = σ` and `c = σ†`, the result
            is the numerator of g⁽²⁾.
        average: take the mean over the drive's phase at time 0. The start must be a limit cycle.
        tol: the error allowed, as a fraction of the largest value; 1e-6 by default, and 1e-4 with
            baths. This form chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap` and `grad`.
        method, progress, max_seconds: as for `solve`.
        throw: raise on a numerical fault. If False, `full_output` gives the best result with its
            error and status, and without that a fault gives NaN.
        full_output: give an object with `values`, `error`, `status` and `plan`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> grid, z = tj.Grid(np.pi / 5, period=5), np.diag([1, -1])
    >>> state = tj.equilibrate(model, rho0, grid)
    >>> round(float(tj.correlation(model, state, 10, z, z, grid=grid)[0].real), 6)
    1.0
    """
    keywords = _Keywords(
        grid, c, average, tol, plan, method, progress, full_output, max_seconds, throw
    )
    if not isinstance(tensors, Model):
        _require_none(keywords)
        return from_tensors.correlation(tensors, rho0, steps, a, b, save_every=save_every)
    grid = _checked_grid(tensors, rho0, grid, "correlation")
    points = Times(as_steps(steps, grid), as_count(save_every, "save_every", 1))
    operators = _as_operators(tensors, a, b, c)
    signal, error, status, plan = _solve(
        "correlation", tensors, rho0, grid, points, operators, keywords
    )
    if full_output:
        return Correlation(signal.values, error, status, plan)
    return _poisoned(signal.values, status)


@compiled
def _harmonics(coherent: Complex[AnyArray, " period"], dt: AnyArray) -> tuple[Array, Array]:
    """The frequencies and weights in the order 0, -1, 1, -2, 2, … of their harmonics."""
    period = len(coherent)
    orders = np.array([(k + 1) // 2 * (-1) ** k for k in range(period - 1 + period % 2)])
    return 2 * math.pi * orders / (period * dt), coherent[orders].real


@watched
def spectrum(
    tensors: Model | Tensors | Maps,
    rho0: StateLike,
    frequencies: ArrayLike,
    a: OperatorLike,
    b: OperatorLike,
    *,
    broadening: RealLike = 0.0,
    grid: Grid | None = None,
    c: OperatorLike | None = None,
    average: bool | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    method: str | None = None,
    progress: bool | None = None,
    full_output: bool = False,
    throw: bool = True,
    max_seconds: float | None = None,
) -> Float[Array, "..."] | Spectrum:
    """`S(ω) = 2 Re ∫₀^∞ (C(t) - C(∞)) exp(-iωt) dt`, where C is the `correlation` `⟨A(t) B(0)⟩`.

    The sign of ω and the removal of the coherent peak are QuTiP's: `a = σ†, b = σ` gives emission
    at positive ω, and `a = σ, b = σ†` absorption at negative. There is no time window. For a model
    the result does not depend on dt. For tensors it is a sum over the grid, with aliasing from
    beyond π/dt, and the start is a product state. Under tracing, a fault gives NaN.

    Args:
        tensors, rho0, a, b, grid, c, plan: as for `correlation`.
        method, progress, throw, max_seconds: as for `correlation` too.
        frequencies: angular frequencies of any shape; for tensors, at most π/dt in size.
        broadening: a rate γ by which `exp(-γt)` damps `C(t) - C(∞)`. An undamped line needs it.
        average: take the mean over the drive's phase at time 0, as a spectrometer does. It is the
            default if `rho0` is a limit cycle from `equilibrate`.
        tol: the error allowed, as a fraction of the spectrum's peak; 1e-6 by default, and 1e-4
            with baths. This form chooses sizes, so it cannot be traced.
        full_output: give an object with `values`, `error`, `coherent_frequencies`,
            `coherent_weights`, `status` and `plan`.

    >>> lower = np.array([[0, 1], [0, 0]])
    >>> atom, grid = tj.Model(np.diag([0, 3]), [lower], dims=(2, 1)), tj.Grid(1.0)
    >>> ground = tj.equilibrate(atom, np.eye(2) / 2, grid)
    >>> round(float(tj.spectrum(atom, ground, -3.0, lower, lower.T, grid=grid)), 5)
    4.0
    """
    keywords = _Keywords(
        grid, c, average, tol, plan, method, progress, full_output, max_seconds, throw
    )
    if not isinstance(tensors, Model):
        _require_none(keywords)
        return from_tensors.spectrum(tensors, rho0, frequencies, a, b, broadening=broadening)
    grid = _checked_grid(tensors, rho0, grid, "spectrum")
    require_even(grid, "A spectrum")
    require_double(tensors, "spectrum")
    omega, damping = as_array(frequencies, "frequencies"), as_real(broadening, "broadening")
    if omega.dtype.kind == "c":
        raise TTMError("`frequencies` must be real. For a damping rate, use `broadening`.")
    if is_concrete(damping) and damping < 0:
        raise TTMError(f"`broadening` is a rate and cannot be negative, but got {damping}.")
    require_memory(256 * omega.size, f"{omega.size:,} frequencies", "Ask for fewer at a time.")
    points = Frequencies(omega.ravel().astype(float), damping)
    operators = _as_operators(tensors, a, b, c)
    signal, error, status, plan = _solve(
        "spectrum", tensors, rho0, grid, points, operators, keywords
    )
    status = first_fault(flag(damping < 0, Status.INVALID_INPUT), status)
    if not full_output:
        return _poisoned(signal.values, status).reshape(omega.shape)
    assert plan.sampling is not None
    dt = np.ones(()) * subdivided(tensors, grid, plan.sampling.substeps).dt
    values, error = signal.values.reshape(omega.shape), error.reshape(omega.shape)
    return Spectrum(values, error, *_harmonics(signal.coherent, dt), status, plan)
