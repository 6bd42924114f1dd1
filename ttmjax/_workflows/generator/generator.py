"""`effective_generator`, of a model or of tensors."""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_positive, require_type
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import frozen, is_concrete, to_host
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.plan import Plan
from ..._core.precision import epsilon
from ..._core.state_checks import as_density_matrix
from ..._core.status import Status, first_fault, flag, raise_on_fault
from ..._core.types import AnyArray, StateLike
from ..._core.watch import missed, watched
from ..._dilated.convergence.choice import as_tolerance
from ..._dilated.convergence.loop import Computation, converge, require_search
from ..._dilated.dynamics.extraction import PERIODS_CHECKED
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, require_model, without_baths
from ..._dilated.references.environment import environment_reference
from ..._operational.analysis.diagnose import diagnose
from ..._operational.generators.modes import blocks_for
from ..._operational.generators.slow_part import apart
from ..._operational.tensors.tensors import Tensors, require_tensors
from .from_model import PURPOSE, Problem, Sampled, Search, replayed
from .from_tensors import slow_part_of
from .result import EffectiveGenerator, concluded, explain

# Without a `tol`, the modes of tensors count down to their error, within these bounds.
_FINEST_TOL, _COARSEST_TOL = 1e-6, 1e-2


def _require_room(d: int, dtype: np.dtype) -> None:
    if d < 2:
        raise TTMError("The system has one level, and so no rates. Check the order of `dims`.")
    if epsilon(dtype) > epsilon(np.float64):
        raise TTMError(
            "effective_generator looks infinitely far ahead, where single precision cannot tell a "
            'slow decay from a conserved quantity. Use precision="double".'
        )
    require_memory(
        512 * (blocks_for(d * d) * d * d) ** 2,
        f"The effective generator of {d:,} levels",
        "Keep fewer levels in the system, and put the others into the environment with `dims`.",
    )


def _as_reference(
    reference: StateLike | None, model: Model, grid: Grid
) -> tuple[Complex[AnyArray, "e e"], Int[AnyArray, ""]]:
    (d, e), valid = model.dims, np.array(Status.OK, np.int32)
    if reference is not None:
        state, status = as_density_matrix(reference, "reference", e, model.dtype)
        if state.ndim != 2:
            raise TTMError(f"`reference` must be one state, but has shape {state.shape}.")
        return state, status
    if e == 1:
        return np.ones((1, 1), complex), valid
    mixed, held = np.eye(d * e) / (d * e), np.eye(d) / d
    own = environment_reference(
        without_baths(model), mixed, grid, hold=held, limit=True, accuracy=1e-12
    )
    return to_host(own.array)[0], valid


def _apart(one: Sampled, other: Sampled) -> Float[Array, ""]:
    return apart(one.part, other.part) + 0 * (one.drift + other.drift)  # which is NaN on failure


def _why_not(found: Sampled) -> str:
    if found.part.mismatch > found.part.doubt + found.drift:
        return "The system hardly tells its slow modes apart, so rounding spoils their generator."
    if found.drift > found.part.doubt:
        return "The slowest decay is too slow beside the fastest motion. Use a rotating frame."
    return "The modes did not converge: the environment forgets too slowly. Use a larger tol."


def _of_model(
    model: Model,
    grid: Grid,
    reference: StateLike | None,
    tol: float | None,
    plan: Plan | None,
    throw: bool,
) -> EffectiveGenerator:
    require_model(model)
    require_grid(grid)
    require_even(grid, "An effective generator")
    _require_room(model.dims[0], model.dtype)
    tol = as_tolerance(model, tol, plan)
    if plan is None:
        require_search("sizes", "effective_generator(...)", model, grid, reference)
    elif plan.sampling is None or plan.sampling.purpose != PURPOSE:
        raise TTMError(f"This `plan` was not made by {PURPOSE}. Take one from its result.")
    model, periodic = checked_model(model, grid, grid.starts + PERIODS_CHECKED * grid.period)
    state, valid = _as_reference(reference, model, grid)
    problem = Problem(model, state, grid)
    search = Search(problem, tol)
    computation = Computation(
        problem,
        search if plan is None else functools.partial(replayed, plan=plan),
        _apart,
        plan.sampling.duration if plan and plan.sampling else math.inf,
        rows=model.dims[0] ** 2,
        settling=lambda found: found.step * found.part.lifetime,
    )
    found = converge(model, grid, computation, tol, plan)
    part, step, drift = sampled = found.result
    status = first_fault(
        periodic, valid, found.status(flag(drift != drift, Status.INACCURATE), tol)
    )
    result = concluded(part, np.ones(()) * step, found.error + drift, np.array(tol), status)
    if is_concrete(result.status):
        if throw and plan is None and result.status == Status.TOLERANCE_NOT_MET:
            own = float(drift + part.doubt + part.mismatch)
            raise found.refusal(model, tol, own, _why_not(sampled))
        if is_concrete(part, step):
            explain(part, float(step), result.status, throw)
    return dataclasses.replace(result, plan=plan or found.plan([search.plan()]))


def _of_tensors(tensors: Tensors, tol: float | None, throw: bool) -> EffectiveGenerator:
    require_tensors(tensors)
    require_even(tensors.grid, "An effective generator")
    _require_room(tensors.dimension, tensors.array.dtype)
    report, step = frozen(diagnose(frozen(tensors))), tensors.grid.period * tensors.grid.dt
    allowed = np.array(math.inf) if tol is None else as_positive(tol, "tol")
    # An unknown error is no reason to look less closely.
    known = report.error.clip(max=_COARSEST_TOL) * (report.error < math.inf)
    threshold = (known.clip(min=_FINEST_TOL) if tol is None else allowed) / 2
    part = slow_part_of(tensors, np.ones(()) * threshold)
    valid = first_fault(tensors.status, flag(~report.stable, Status.UNPHYSICAL))
    result = concluded(part, np.ones(()) * step, report.error, allowed, valid)
    if is_concrete(result.status, part, step):
        if throw and result.status == Status.TOLERANCE_NOT_MET:
            cause = f"The tensors' own error is {report.error:.1e}. Use longer maps, or no `tol`."
            raise missed(float(allowed), float(result.error), cause)
        explain(jax.device_get(part), float(step), result.status, throw)
    return result


@watched
def effective_generator(
    source: Model | Tensors,
    grid: Grid | None = None,
    tol: float | None = None,
    plan: Plan | None = None,
    *,
    reference: StateLike | None = None,
    throw: bool = True,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> EffectiveGenerator:
    """The equation without memory that holds at long times, in canonical Lindblad form.

    It is made of the d² modes that outlast the others, and is exact in the coupling. Under a
    drive it holds at whole periods of the grid. If the slow modes are not separated from the
    rest, or the logarithm of a period's map is ambiguous, there is none, and the call says so.

    Args:
        source: a model, with or without baths; or plain or fitted tensors.
        grid: for a model, the times; every drive must repeat with its period.
        tol: the trace-norm error allowed after `delay`; 1e-6 by default, and 1e-4 with baths.
            This form chooses sizes, so it cannot be traced. Tensors can be, and by default
            get a delay that suits their own error.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap` and `grad`.
        reference: the environment's state at `t0`, on which `slip` and `delay` depend. By default
            it is the one that the environment settles in while the system is held fully mixed.
        throw, progress, max_seconds: as for `solve`.

    >>> lower, one = np.array([[0, 1], [0, 0]]), np.eye(2)
    >>> H = 0.2 * (np.kron(lower, lower.T) + np.kron(lower.T, lower))
    >>> model = tj.Model(H, [np.kron(one, lower)], dims=(2, 2))
    >>> round(float(tj.effective_generator(model, tj.Grid(0.1)).rates[0]), 6)  # golden rule: 0.16
    0.2
    """
    if isinstance(source, Tensors):
        if not (grid is None and plan is None and reference is None):
            raise TTMError("Tensors hold their own grid and reference, and need no plan.")
        result = _of_tensors(source, tol, throw)
    else:
        remedy = "Give a model, or tensors such as ttmjax.fit_tensors(maps)."
        require_type(source, Model, "source", remedy)
        result = _of_model(source, grid, reference, tol, plan, throw)  # type: ignore[arg-type]
    raise_on_fault(result.status, throw)
    return result
