"""Maps and transfer tensors from a model."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import from_real
from ..._core.checks.arguments import as_count
from ..._core.checks.capacity import require_few_levels, require_memory
from ..._core.grid import Grid, require_grid, within_grid
from ..._core.plan import Plan
from ..._core.precision import compiled, real_dtype
from ..._core.status import first_fault, raise_on_fault
from ..._core.types import RealLike, ReferenceLike
from ..._core.watch import watched
from ..._operational.maps.maps import Maps
from ..._operational.tensors.tensors import Tensors
from ..convergence.loop import largest_gap
from ..evolution.integrator import accuracy_status
from ..evolution.process import JointProcess
from ..lindblad.scheme import Scheme, build_process
from ..model.checks import checked_model
from ..model.model import Model, require_model
from ..references.checks import as_references, correlated_in
from ..references.correlated import References, embeddings_of
from .evaluation import Options, Work, evaluate, with_default

# Maps exist to be extended, so their drives are checked this many periods past their end.
PERIODS_CHECKED = 1000
# For the same reason, baths are fitted for this many times their length.
_EXTENDED = 30


def march(
    evolution: JointProcess,
    embeddings: Float[Array, "starts n size"],
    rows: Float[Array, "starts n size"],
    lags: Int[Array, " lags"],
    project: bool,
) -> tuple[Float[Array, "starts n size"], Float[Array, "starts lags n n"]]:
    """Evolve each start's rows over consecutive `lags`, and give real maps or tensors.

    At lag 0 the rows are the `embeddings`. With `project`, each step is followed by
    `Q = 1 - P`, which turns the maps into the tensors `tr_E[U Q U … Q U P]`.
    """
    grid, n = evolution.grid, rows.shape[1]

    def step(rows: Array, lag: Array) -> tuple[Array, Array]:
        steps = jnp.arange(grid.starts) + lag
        rows = evolution.advance_each(steps, rows)
        reduced = evolution.reduce(rows)
        if project:
            rows = rows - reduced @ embeddings[grid.start(steps + 1)]
        # The joint evolution keeps the trace exactly, whatever the rounding.
        first = np.arange(n) == 0
        trace = (first & ((lag == 0) | (not project))).astype(rows.dtype)
        return rows, jnp.where(first[None, None], trace[None, :, None], reduced)

    rows, reduced = jax.lax.scan(jax.checkpoint(step), rows, lags)
    return rows, reduced.transpose(1, 0, 3, 2)


def extract(
    evolution: JointProcess, references: References, length: int, project: bool
) -> Complex[Array, "starts length n n"]:
    """Column-stacked maps, or with `project` tensors."""
    embeddings = embeddings_of(evolution, references)
    _, real = march(evolution, embeddings, embeddings, jnp.arange(length), project)
    return within_grid(from_real(real), evolution.grid)


@compiled
def _from_model(
    model: Model,
    references: Array,
    grid: Grid,
    scheme: Scheme,
    status: Array,
    length: int,
    project: bool,
) -> tuple[Array, Array]:
    array = extract(build_process(model, grid, scheme), references, length, project)
    return array, first_fault(status, accuracy_status(array))


def require_room_for_maps(model: Model, grid: Grid, length: int) -> None:
    require_few_levels(model.dims[0], model.dtype.itemsize)
    require_memory(
        4 * grid.starts * length * model.dims[0] ** 4 * model.dtype.itemsize,
        f"{length:,} maps or tensors from each of {grid.starts:,} start(s)",
        "Use a shorter memory, or a larger dt with a shorter period and transient.",
    )


def checked_for_maps(
    model: Model, grid: Grid, length: int, accuracy: RealLike | None
) -> tuple[Model, Work, Int[Array, ""]]:
    """The model, work and status for evolving d² states over `length` steps from each start."""
    require_model(model)
    require_grid(grid)
    require_room_for_maps(model, grid, length)
    beyond = 0 if grid.points is not None else length + PERIODS_CHECKED * grid.period
    model, status = checked_model(model, grid, grid.starts + beyond, accuracy)
    n = model.dims[0] ** 2
    return model, Work(length, length * n, grid.starts * n, _EXTENDED, grid.starts), status


def _checked(
    model: Model,
    reference: ReferenceLike | None,
    grid: Grid,
    length: int,
    project: bool,
    options: Options,
) -> tuple[Array, Array]:
    model, work, status = checked_for_maps(model, grid, length, options.accuracy)
    references, valid = as_references(with_default(reference, model), model, grid)
    status, options = (
        first_fault(status, valid),
        options._replace(reference=correlated_in(reference)),
    )

    def compute(model: Model, scheme: Scheme, _: object) -> tuple[Array, Array]:
        return _from_model(model, references, grid, scheme, status, length, project)

    def distance(one: tuple[Array, Array], other: tuple[Array, Array]) -> Array:
        # The errors of a start's tensors all enter one state.
        return largest_gap(one[0], other[0], model.dims[0], summed=project)

    (array, _), status, *_ = evaluate(
        model, grid, work, options, compute, distance, lambda result: result[1], references
    )
    return array, status


def _mark(reference: ReferenceLike | None) -> Array | None:
    return None if correlated_in(reference) is None else jnp.asarray(True)


@watched
def dynamical_maps(
    model: Model,
    reference: ReferenceLike | None,
    grid: Grid,
    length: int,
    *,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> Maps:
    """The maps `Λ(j+l ← j) ρ = tr_E[U(j+l ← j) ρ ⊗ τ_j]`, as `(starts, length, d², d²)`.

    Args:
        model: the system and its environment.
        reference: τ, as `(e, e)`, `(starts, e, e)` or a function of time. Baths are in
            equilibrium, so without an environment this may be None.
        grid: the times; every drive must repeat with its period.
        length: the largest lag `l`.
        tol, plan: with baths, the trace-norm error that their hierarchy may cause, 1e-4 by default,
            or the `plan` of a solution, which is needed under tracing.
        accuracy: the error allowed in each step of the grid; 1e-9 by default.
        method: `"dense"` stores step propagators, `"matrix_free"` evolves only d² states from
            each start, and `"auto"` takes the cheaper.
        throw: raise if the accuracy is missed. If False, or under tracing, `status` tells.
        max_seconds: with baths, try no further size after about this long, as in `solve`.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tj.dynamical_maps(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 8).array.shape
    (5, 8, 4, 4)
    """
    length = as_count(length, "length", 1)
    array, status = _checked(
        model, reference, grid, length, False, Options(method, accuracy, tol, plan, throw)
    )
    raise_on_fault(status, throw)
    return Maps(array, grid, status, jnp.zeros((), real_dtype(array.dtype)), _mark(reference))


@watched
def model_tensors(
    model: Model,
    reference: ReferenceLike | None,
    grid: Grid,
    memory: int,
    *,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> Tensors:
    """Transfer tensors straight from a model, as `tr_E[U Q U … Q U P]`.

    They equal `transfer_tensors(dynamical_maps(...))`, whose arguments this shares, but take
    O(memory) steps, and small tensors are not lost to cancellation.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 8).memory
    8
    """
    memory = as_count(memory, "memory", 1)
    array, status = _checked(
        model, reference, grid, memory, True, Options(method, accuracy, tol, plan, throw)
    )
    raise_on_fault(status, throw)
    return Tensors(array, grid, status, correlated=_mark(reference))
