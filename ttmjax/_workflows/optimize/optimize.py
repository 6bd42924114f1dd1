"""Optimisation of the reference state, to shorten the memory."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_parts, to_real
from ..._core.checks.arguments import as_count, as_real, require_choice
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even
from ..._core.plan import Plan
from ..._core.precision import compiled, epsilon, real_dtype
from ..._core.state_checks import Start
from ..._core.status import raise_on_fault
from ..._core.types import AnyArray, ReferenceLike, StateLike
from ..._core.watch import watched
from ..._dilated.convergence.choice import as_tolerance, budget_of, scheme_for, sizes_in, unmerged
from ..._dilated.convergence.joint_state import grid_from, start_on
from ..._dilated.convergence.projector import find_run
from ..._dilated.convergence.treatment import Request
from ..._dilated.dynamics.exact import as_joint_start, first_states
from ..._dilated.dynamics.extraction import checked_for_maps
from ..._dilated.evolution.integrator import accuracy_status
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.real_forms import environment_state
from ..._dilated.lindblad.scheme import Scheme, build_process, compiled_process
from ..._dilated.model.model import Model, require_model, without_baths
from ..._dilated.projection.run import SaveSpec
from ..._dilated.references.checks import (
    as_references,
    correlated_in,
    default_reference,
    require_product_references,
)
from ..._dilated.references.correlated import CorrelatedReference, References, times_of
from ..._dilated.references.environment import environment_reference
from ..._dilated.references.response import map_response
from ..._dilated.references.trainable import TrainableReference
from ..._operational.analysis.diagnose import Diagnosis, diagnose
from ..._operational.propagation.stepped_runs import default_horizon
from ..solve.memory import distance_from
from ..solve.solve import solve
from .correlated import Descent, ExactRun, best_embedding, judge
from .descent import Problem, tensors_for, train

if TYPE_CHECKING:
    from optax import GradientTransformation

# Mixed into the start, since an empty level has no gradient.
_ADMIXTURE = 1e-3
# The slow modes take about this many steps to find, and a hierarchy is converged over the second.
_USUAL_STEPS, _LONG_RUN = 64, 2**14


class OptimizedReference(eqx.Module):
    """The result of `optimize_reference`. Pass it, or its `reference`, to `solve`.

    Attributes:
        reference: τ at each start, `(starts, e, e)`, or a `CorrelatedReference`.
        losses: the loss at each iteration.
        tail_before, tail_after: those of `diagnose`.
        error_before, error_after: the largest errors of `solve(memory=)`, measured against a long
            exact run. For the correlated form, the estimate of `diagnose` if that is larger.
        equivalent_memory: the memory that now gives the former error.
        origin: the standard reference that the descent began from. For the correlated form it is
            "slow modes" or "system modes" if no descent was needed.
        exact_steps: the steps that a correlated reference needs for Ξ to fade, which `solve` then
            takes exactly; otherwise 0.
    """

    reference: Complex[Array, "starts e e"] | CorrelatedReference
    losses: Float[AnyArray, " iterations"]
    tail_before: Float[Array, ""]
    tail_after: Float[Array, ""]
    error_before: Float[Array, ""]
    error_after: Float[Array, ""]
    equivalent_memory: int = eqx.field(static=True)
    origin: str = eqx.field(static=True)

    @property
    def exact_steps(self) -> int:
        return getattr(self.reference, "exact_steps", 0)

    def __repr__(self) -> str:
        exact = f"exact_steps={self.exact_steps}, " * (self.exact_steps > 0)
        return (
            f"OptimizedReference(error {self.error_before:.2g} → {self.error_after:.2g}, "
            f"tail {self.tail_before:.2g} → {self.tail_after:.2g}, "
            f"equivalent_memory={self.equivalent_memory}, {exact}origin={self.origin!r})"
        )


def _standard_references(model: Model, rho0: Array, grid: Grid) -> dict[str, AnyArray]:
    d, e = model.dims
    references: dict[str, AnyArray] = {
        "initial": environment_state(rho0, d),
        "mixed": np.eye(e) / e,
    }
    system = rho0.reshape(d, e, d, e).trace(axis1=1, axis2=3)
    for limit in (True, False)[: 1 + (grid.transient > 0)]:
        for name, hold in {"free": None, "held": system}.items():
            # An undamped environment has no limit to offer.
            with contextlib.suppress(TTMError):
                moving = environment_reference(model, rho0, grid, hold=hold, limit=limit)
                references[name + " limit" * limit] = moving.array
    return references


def _as_trainable(
    states: AnyArray, grid: Grid, form: str, harmonics: int, rank: int | None
) -> TrainableReference:
    e = states.shape[-1]
    states = ((1 - _ADMIXTURE) * states + _ADMIXTURE * np.eye(e) / e).astype(states.dtype)
    if form == "constant":
        return TrainableReference.constant(states.mean(axis=0), rank=rank)
    if form == "fourier":
        return TrainableReference.fourier(states, grid, harmonics, rank=rank)
    return TrainableReference.per_phase(states, grid, rank=rank)


@compiled
def _evolve(
    model: Model, start: Start, grid: Grid, scheme: Scheme, length: int
) -> tuple[Array, Array, Array]:
    """The maps' response to the reference, the first exact states, and a status."""
    evolution = build_process(model, grid, scheme)
    response = map_response(evolution, length, model.dtype)
    return response, first_states(evolution, start, length), accuracy_status(response)


def _shortest(memory: int, enough: Callable[[int], bool]) -> int:
    low, high = 0, memory
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _plan_for(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    reference: CorrelatedReference | None,
    tol: float | None,
    plan: Plan | None,
) -> Plan | None:
    """With baths, the plan at whose size the reference will live."""
    if not budget_of(model).size:
        return None
    if reference is not None and reference.plan is not None:
        plan = reference.plan
    elif plan is None:
        plan = solve(model, rho0, grid, _LONG_RUN, tol=tol, save_every=_LONG_RUN).plan
    return plan


def _correlated(
    process: JointProcess,
    start: Start,
    given: References,
    memory: int,
    max_norm: float,
    tol: float,
    descend: Descent,
    plan: Plan | None,
) -> OptimizedReference:
    rows, losses, origin = best_embedding(process, given, memory, max_norm, descend)
    run = ExactRun(process, start)
    before, after = judge(run, given, memory, None), judge(run, rows, memory, tol)
    times = times_of(jax.device_get(process.grid))
    found = CorrelatedReference(jax.device_put(rows), process.dims, times, after.exact_steps, plan)
    baths = plan.tol if plan else 0.0  # the errors were measured within one hierarchy
    numbers = before.tail, after.tail, before.error + baths, after.error + baths
    tail_before, tail_after, error_before, error_after = jax.device_put(
        tuple(map(np.array, numbers))
    )
    equivalent = _shortest(memory, lambda cut: after.errors(cut) <= before.error)
    return OptimizedReference(
        found, losses, tail_before, tail_after, error_before, error_after, equivalent, origin
    )


@watched
def optimize_reference(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    memory: int,
    *,
    reference: ReferenceLike | None = None,
    form: str = "per_phase",
    harmonics: int = 1,
    rank: int | None = None,
    tail_weight: float = 3.0,
    optimizer: "GradientTransformation | None" = None,
    max_iterations: int = 400,
    rtol: float = 0.01,
    progress: bool = True,
    accuracy: float | None = None,
    method: str = "auto",
    max_norm: float = 4.0,
    tol: float | None = None,
    plan: Plan | None = None,
    max_seconds: float | None = None,
) -> OptimizedReference:
    """The reference with which `solve(memory=memory)` has the least error.

    The joint evolution is computed once. Descent on `log error_loss + w log tail_loss` then
    starts from the best of `reference` and the standard references. The result's measured error
    is never above any of theirs. This is a host loop, so it cannot be traced.

    With `form="correlated"` the result embeds the system in the d² slowest modes of the joint
    evolution, which leaves no memory, only an inhomogeneous term Ξ that fades. If that would
    exceed `max_norm`, it takes the modes that weigh most in the system's dynamics, and failing
    those descends on the tensors past `memory`. Its maps need not be completely positive.

    Args:
        model, rho0, grid, memory, accuracy, method: as for `solve`.
        reference: what "before" means in the result; `tr_S rho0` by default.
        form, harmonics, rank: the `TrainableReference` to descend on, or `"correlated"`.
        tail_weight: w. A smaller one gives less error at this memory, but a longer tail.
        optimizer: any optax optimiser; by default Adam with a falling rate, or for the
            correlated form L-BFGS.
        max_iterations: rounded up to a multiple of 20.
        rtol: stop once 60 iterations have gained less than this fraction.
        progress: show a progress bar.
        max_norm: the largest `norm` that a correlated reference may have, which is the factor by
            which it may enlarge errors.
        tol: the error to which Ξ should fade, and to which a hierarchy is converged; 1e-6 by
            default, and 1e-4 with baths.
        plan: with baths, that of a solution, in place of `tol`.
        max_seconds: end the descent after about this long, with the best reference so far. With
            baths, running out while their size is sought raises.
    """
    require_model(model)
    grid = grid_from(rho0, grid)
    require_even(grid, "optimize_reference")
    require_choice(form, "form", ("per_phase", "constant", "fourier", "correlated"))
    memory, max_iterations = (
        as_count(memory, "memory", 1),
        as_count(max_iterations, "max_iterations"),
    )
    (d, e), length = model.dims, max(2 * memory, 12)
    weight = as_real(tail_weight, "tail_weight").astype(real_dtype(model.dtype))
    start = as_joint_start(rho0, model)
    given, _ = as_references(
        default_reference(start, d) if reference is None else reference, model, grid
    )
    if not is_concrete(model, start, grid, given) or is_staging():
        raise TTMError(
            "optimize_reference has a stopping rule, so it cannot be traced. Call it outside "
            "jit, vmap and grad, or put error_loss and a TrainableReference in your own loop."
        )
    rtol, bound = float(as_real(rtol, "rtol")), float(as_real(max_norm, "max_norm"))
    if bound <= 1:
        raise TTMError(f"`max_norm` is {bound}, but a product can have 1. Give more.")
    if form != "correlated":
        require_product_references(model)
    model, _, status = checked_for_maps(model, grid, length, accuracy)
    raise_on_fault(status)
    plan = _plan_for(model, rho0, grid, correlated_in(reference), tol, plan)
    if plan is not None and form == "correlated":  # it must also fit a model that is traced
        plan = dataclasses.replace(plan, hierarchy=unmerged(sizes_in(plan, model)))
    tol = as_tolerance(model, tol, plan if tol is None else None)
    size = None if plan is None else sizes_in(plan, model).sizes[0]
    uses = d * d * (_USUAL_STEPS if form == "correlated" else length)
    scheme = scheme_for(model, size, grid.starts, uses, method, accuracy, grid.starts * d * d)
    start, bare = start_on(start, size), without_baths(model)
    if form == "correlated":
        descend = lambda problem, rows: train(
            problem, rows, optimizer, 0, max_iterations, rtol, progress
        )
        process = compiled_process(bare, grid, scheme)
        return _correlated(process, start, given, memory, bound, tol, descend, plan)
    if correlated_in(reference):
        raise TTMError('A correlated `reference` can be improved only with form="correlated".')
    _as_trainable(given, grid, form, harmonics, rank)  # refuse bad options before the long work
    require_memory(
        grid.starts * length * d**4 * e**2 * model.dtype.itemsize * 2,
        "The maps' dependence on the reference",
        "Use a shorter memory, a shorter period or fewer levels.",
    )
    response, first, status = _evolve(bare, start, grid, scheme, length)
    raise_on_fault(status)
    problem = Problem(response, first, grid, memory, weight)
    history = from_parts(np.asarray(problem.history).swapaxes(0, 1))  # type: ignore[arg-type]

    def report_on(states: AnyArray, cut: int = memory) -> Diagnosis:
        return diagnose(tensors_for(problem, cast(Array, states)), cut, history=history)

    candidates = {"given": given}
    if start.is_state:
        for name, states in _standard_references(model, start.matrix, grid).items():
            if name != "initial" or reference is not None:
                candidates[name] = as_references(states, model, grid)[0]
    reports = {name: report_on(states) for name, states in candidates.items()}
    rank_of = lambda name: (float(reports[name].error), float(reports[name].tail))
    origin = min(reports, key=rank_of)

    # An unstable start would overflow over a long horizon.
    report, shortest = reports[origin], default_horizon(grid, length)
    relaxation = 3 / max(float(report.rates[0] * grid.dt), 1e-12) if d > 1 else 0
    steps = 2 ** math.ceil(math.log2(np.clip(relaxation, shortest / 4, 8 * shortest)))
    steps = steps if report.stable else grid.transient + 4 * length
    trainable = _as_trainable(candidates[origin], grid, form, harmonics, rank)
    trainable, losses = train(problem, trainable, optimizer, steps, max_iterations, rtol, progress)
    candidates["trained"] = trainable.on(grid)
    reports["trained"] = report_on(candidates["trained"])

    # Estimates from a few tensors can be off by different factors, so the last word is a run's.
    long = int(np.clip(8 * relaxation, 1024, 2**20)) if report.stable else 1024
    least = min(1.0, *(float(report.error) for report in reports.values()))
    aim = max(1e-3 * least, 1e3 * epsilon(model.dtype) * long**0.5)
    request = Request(grid.transient + long, aim, accuracy=accuracy, method=method)
    run = find_run(model, size, start, grid, request, SaveSpec()).outcome.run
    doubt = float(run.error) + (plan.tol if plan else 0.0)

    def error_of(name: str, cut: int = memory) -> float:
        if not run.error <= aim:
            return float(report_on(candidates[name], cut).error)
        tensors = to_real(np.asarray(tensors_for(problem, cast(Array, candidates[name])).array))
        error = distance_from(tensors[:, :cut], run, jax.device_get(grid), request.steps) + doubt
        return error if error < 2 * start.size else math.inf

    errors = {name: error_of(name) for name in reports}
    winner = min(reports, key=lambda name: (errors[name], float(reports[name].tail)))
    enough = lambda cut: error_of(winner, cut) <= errors["given"]
    high = _shortest(memory, enough) if np.isfinite(errors["given"]) else memory
    tails = reports["given"].tail, reports[winner].tail
    before, after = (jnp.asarray(errors[name], weight.dtype) for name in ("given", winner))
    figures = (*tails, before, after)
    return OptimizedReference(jnp.asarray(candidates[winner]), losses, *figures, high, origin)
