"""The terms of the Nakajima-Zwanzig equation, straight from a model."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_parts, from_real
from ..._core.checks.arguments import as_count
from ..._core.checks.capacity import require_few_levels, require_memory
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import compiled, real_dtype
from ..._core.state_checks import Start
from ..._core.status import first_fault, poisoned, raise_on_fault
from ..._core.types import ArrayLike, ReferenceLike, StateLike
from ..._core.watch import watched
from ..._operational.kernels.kernel import as_kernel
from ..._operational.kernels.master_equation import InitialState, MasterEquation
from ..convergence.joint_state import grid_from, start_on, start_rows
from ..convergence.kernel_distances import equations_gap, lag_weights, relative_gap
from ..convergence.treatment import Size
from ..dynamics.evaluation import Options, Work, evaluate, with_default
from ..dynamics.exact import as_joint_start
from ..dynamics.extraction import checked_for_maps
from ..evolution.integrator import accuracy_status, integrate
from ..evolution.process import JointProcess
from ..lindblad.processes import MatrixFreeProcess, StoredProcess
from ..lindblad.scheme import Scheme, build_continuous
from ..model.checks import checked_between
from ..model.model import Model, require_model
from ..references.checks import correlated_in
from ..references.correlated import embeddings_of
from .checks import as_path, as_times, samples_at, samples_on
from .moving_projector import Path, ProjectedField, Samples, blocks_at

# A kernel holds C(t) itself, which a fit gets less exactly than it does the states.
_SLACK = 10.0


def _size(rows: Float[Array, "... size"]) -> Float[Array, ""]:
    """A unit for `rows`, which are rates, as the integrator's accuracy is absolute."""
    largest = jnp.abs(jax.lax.stop_gradient(rows)).max()
    return jnp.where(largest > 0, largest, 1)


def _tracefree(rates: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """The joint evolution keeps the trace exactly, whatever the rounding."""
    return rates.at[..., 0].set(0)


@compiled
def _kernels(
    model: Model, path: Path, scheme: Scheme, t: Array, s: Array, samples: Samples, status: Array
) -> tuple[Array, Array]:
    process = build_continuous(model, Grid(1.0), scheme)  # no step of this grid is taken

    def kernel(item: tuple[Array, Array, Samples]) -> Array:
        later, earlier, sample = item
        outward = blocks_at(process, earlier, sample).outward
        size, field = _size(outward), ProjectedField(process, path)
        rows = size * integrate(field, outward / size, earlier, later, scheme.accuracy)
        return _tracefree(process.reduce(process.generator(later, rows))).T

    array = from_real(jax.lax.map(kernel, (t.ravel(), s.ravel(), samples)))
    array = array.reshape(*t.shape, *array.shape[1:])
    return array, first_fault(status, accuracy_status(array))


@watched
def exact_kernel(
    model: Model,
    reference: ReferenceLike | None,
    t: ArrayLike,
    s: ArrayLike,
    *,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    max_seconds: float | None = None,
) -> Complex[Array, "... n n"]:
    """The column-stacked memory kernel `K(t, s) ρ = tr_E[L_t G(t, s) (Q_s L_s P_s - Ṗ_s) ρ ⊗ τ]`.

    Here `P_t X = tr_E X ⊗ τ(t)`, `Q = 1 - P`, and `G` is the time-ordered exponential of `Q L`.

    Args:
        model: the system and its environment.
        reference: τ, as `(e, e)` or a smooth function of time written with `jax.numpy`. Baths
            are in equilibrium, so without an environment this may be None.
        t, s: times with `t ≥ s`, for a `(d², d²)` result. Arrays broadcast and add leading axes;
            each pair is integrated anew, so `exact_master_equation` is faster for a whole grid.
        tol, plan: with baths, the error that their hierarchy may cause, as a part of the largest
            kernel and 1e-3 by default, or a plan from `solve`, which is needed under tracing.
        accuracy: the integrator's relative error; 1e-9 by default. Missing it raises, or under
            tracing gives NaN.
        max_seconds: with baths, raise if `tol` is not met after about this long.

    >>> model, rho0 = tj.models.two_qubits()
    >>> kernel = tj.exact_kernel(model, np.array([[0.5, 0.25], [0.25, 0.5]]), 1.5, 0.5)
    >>> round(float(kernel[0, 0].real), 6)
    5.222039
    """
    require_model(model)
    t, s = as_times(t, s)
    d, e = model.dims
    require_few_levels(d, model.dtype.itemsize)
    require_memory(
        t.size * (4 * d**4 + 8 * e**2) * model.dtype.itemsize,
        f"The kernel at {t.size:,} pairs of times",
        "Ask for fewer.",
    )
    path = as_path(with_default(reference, model), model)
    model, status = checked_between(model, s.min(), t.max(), accuracy)
    samples, valid = samples_at(path, s, t.max())
    status, span = first_fault(status, valid), t.max() - s.min()
    lags = lag_weights(model, t - s)
    (array, _), status, *_ = evaluate(
        model,
        Grid(span + (span == 0), t0=s.min()),
        Work(1, None, d * d),
        Options("auto", accuracy, tol, plan, True, _SLACK, correlated_in(reference)),
        lambda model, scheme, _: _kernels(model, path, scheme, t, s, samples, status),
        lambda one, other: relative_gap(one[0], other[0], lags),
        lambda result: result[1],
        (path, t, s),
    )
    raise_on_fault(status)
    return poisoned(array, status)


def _projected_evolution(
    field: ProjectedField, grid: Grid, scheme: Scheme, dtype: np.dtype
) -> JointProcess:
    """`G` over the steps of the grid. It is only advanced, which works on rows of any size."""
    dims = field.process.dims
    stepwise = MatrixFreeProcess(grid, dims, field, scheme.accuracy)
    if not scheme.dense:
        return stepwise
    identity = jnp.eye(field.process.size, dtype=real_dtype(dtype))
    across = jax.checkpoint(lambda step: stepwise.advance(step, identity))
    return StoredProcess(grid, dims, jax.lax.map(across, jnp.arange(grid.starts)), scheme.accuracy)


@compiled
def _equation(
    model: Model,
    path: Path,
    samples: Samples,
    start: Start | None,
    grid: Grid,
    scheme: Scheme,
    status: Array,
    memory: int,
) -> MasterEquation:
    process, starts = build_continuous(model, grid, scheme), grid.starts
    evolution = _projected_evolution(ProjectedField(process, path), grid, scheme, model.dtype)
    items = (grid.time(jnp.arange(starts + 1)), samples)
    local, outward, inward = jax.lax.map(lambda item: blocks_at(process, *item), items)

    def march(rows: Float[Array, "k c size"], lags: int) -> Float[Array, "k lags+1 c n"]:
        """`tr_E L G` on the rows of each of the first starts, at each lag from 0."""
        size, origins = _size(rows), jnp.arange(len(rows))

        def step(rows: Array, lag: Array) -> tuple[Array, Array]:
            steps = origins + lag + 1
            rows = evolution.advance_each(steps - 1, rows)
            arrivals = grid.start(steps) if grid.points is None else jnp.minimum(steps, starts)
            return rows, size * rows @ inward[arrivals]

        _, later = jax.lax.scan(jax.checkpoint(step), rows / size, jnp.arange(lags))
        return _tracefree(jnp.concatenate([(rows @ inward[origins])[None], later]).swapaxes(0, 1))

    table = march(outward, memory).swapaxes(-1, -2)
    source = initial = None
    if start is not None:
        rows = start_rows(process, start)
        system = process.reduce(rows)
        rows = rows - system @ embeddings_of(process, samples.states[0])
        lags = memory if grid.points is None else min(memory, starts)
        source = from_parts(march(rows[None], lags)[0].swapaxes(0, 1))
        initial = InitialState.of(start, from_parts(system))
    status = first_fault(status, accuracy_status(*jax.tree.leaves((table, source))))
    local = from_real(_tracefree(local).swapaxes(1, 2))
    return MasterEquation(local, as_kernel(table, grid, status), source, None, initial)


@watched
def exact_master_equation(
    model: Model,
    reference: ReferenceLike | None,
    grid: Grid,
    memory: int,
    *,
    rho0: StateLike | None = None,
    operator: bool = False,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> MasterEquation:
    """The Nakajima-Zwanzig equation of a model, with each term exact at the grid's times.

    `L(t) ρ = tr_E[L_t ρ ⊗ τ(t)]`, `K` is `exact_kernel`, and `J(t) = tr_E[L_t G(t, t0) Q ρ₀]`.

    Args:
        model: the system and its environment.
        reference: τ, as `(e, e)` or a smooth function of time written with `jax.numpy`. Baths
            are in equilibrium, so without an environment this may be None.
        grid: the times. Drives and reference must repeat with its period; `Grid.from_times`
            serves for those that do not.
        memory: the number of steps that `K` and `J` reach.
        rho0: the joint state at `t0`. Without it there is no `J`.
        tol, plan: as for `exact_kernel`.
        operator, accuracy, method, throw, max_seconds: as for `solve`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> grid = tj.Grid(np.pi / 100, period=100)
    >>> equation = tj.exact_master_equation(model, np.eye(2) / 2, grid, 20, rho0=rho0)
    >>> round(float(equation.solve(20, refine=4).states[-1, 0, 0].real), 3)  # exactly 0.73096
    0.731
    """
    memory = as_count(memory, "memory", 1)
    require_model(model)
    d, e = model.dims
    # G has no cheap exponential even without a drive, so storing it pays only if it is small.
    if method == "auto" and (d * e) ** 2 > max(64, 1.5 * memory * d * d):
        method = "matrix_free"
    grid = grid_from(rho0, grid)
    model, work, status = checked_for_maps(model, grid, memory, accuracy)
    start = None if rho0 is None else as_joint_start(rho0, model, operator)
    path = as_path(with_default(reference, model), model)
    samples, valid = samples_on(path, grid)
    status = first_fault(0 if start is None else start.status, status, valid)
    lags = lag_weights(model, np.arange(memory + 1.0))

    def compute(model: Model, scheme: Scheme, size: Size) -> MasterEquation:
        placed = None if start is None else start_on(start, size)
        return _equation(model, path, samples, placed, grid, scheme, status, memory)

    equation, status, *_ = evaluate(
        model,
        grid,
        work,
        Options(method, accuracy, tol, plan, throw, _SLACK, correlated_in(reference)),
        compute,
        lambda one, other: equations_gap(one.kernel, other.kernel, lags),
        lambda equation: equation.status,
        (path, start),
        None if start is None else start.source,
    )
    equation = eqx.tree_at(lambda e: e.kernel.status, equation, jnp.asarray(status))
    raise_on_fault(equation.status, throw)
    return equation
