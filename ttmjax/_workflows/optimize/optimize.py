"""Optimisation of the reference state, to shorten the memory."""

import contextlib
import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_parts
from ..._core.checks.arguments import as_count, as_real, require_choice
from ..._core.checks.capacity import require_memory
from ..._core.checks.states import Start
from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.precision import compiled, real_dtype
from ..._core.status import raise_on_fault
from ..._core.types import AnyArray, ReferenceLike, StateLike
from ..._dilated.evolution.exact import as_joint_start, first_states
from ..._dilated.evolution.extraction import accuracy_status, extraction_scheme
from ..._dilated.evolution.scheme import Scheme, build_process
from ..._dilated.lindblad.model import Model, require_model
from ..._dilated.lindblad.real_forms import environment_state
from ..._dilated.references.checks import as_references, default_reference
from ..._dilated.references.environment import environment_reference
from ..._dilated.references.response import map_response
from ..._dilated.references.trainable import TrainableReference
from ..._operational.propagation.stepped_runs import default_horizon
from ..._operational.tensors.diagnose import Diagnosis, diagnose
from .descent import Problem, tensors_for, train

if TYPE_CHECKING:
    from optax import GradientTransformation

# Mixed into the start, since an empty level has no gradient.
_ADMIXTURE = 1e-3


class OptimizedReference(eqx.Module):
    """The result of `optimize_reference`. Pass it, or its `reference`, to `solve`.

    Attributes:
        reference: τ at each start, `(starts, e, e)`.
        losses: the loss at each iteration.
        tail_before, tail_after, error_before, error_after: those of `diagnose`.
        equivalent_memory: the memory that now gives the former estimated error.
        origin: the standard reference that the descent began from.
    """

    reference: Complex[Array, "starts e e"]
    losses: Float[AnyArray, " iterations"]
    tail_before: Float[Array, ""]
    tail_after: Float[Array, ""]
    error_before: Float[Array, ""]
    error_after: Float[Array, ""]
    equivalent_memory: int = eqx.field(static=True)
    origin: str = eqx.field(static=True)

    def __repr__(self) -> str:
        return (
            f"OptimizedReference(error {self.error_before:.2g} → {self.error_after:.2g}, "
            f"tail {self.tail_before:.2g} → {self.tail_after:.2g}, "
            f"equivalent_memory={self.equivalent_memory}, origin={self.origin!r})"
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
    states: Array, grid: Grid, form: str, harmonics: int, rank: int | None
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
) -> OptimizedReference:
    """The reference τ with which `solve(memory=memory)` has the least error.

    The joint evolution is computed once. Descent on `log error_loss + w log tail_loss` then
    starts from the best of `reference` and the standard references. The result's estimated error
    is never above any of theirs. This is a host loop, so it cannot be traced.

    Args:
        model, rho0, grid, memory, accuracy, method: as for `solve`.
        reference: what "before" means in the result; `tr_S rho0` by default.
        form, harmonics, rank: the `TrainableReference` to descend on.
        tail_weight: w. A smaller one gives less error at this memory, but a longer tail.
        optimizer: any optax optimiser; Adam with a falling rate by default.
        max_iterations: rounded up to a multiple of 20.
        rtol: stop once 60 iterations have gained less than this fraction.
        progress: show a progress bar.
    """
    require_model(model)
    require_grid(grid)
    require_even(grid, "optimize_reference")
    require_choice(form, "form", ("per_phase", "constant", "fourier"))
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
    _as_trainable(given, grid, form, harmonics, rank)  # refuse bad options before the long work
    require_memory(
        grid.starts * length * d**4 * e**2 * model.dtype.itemsize * 2,
        "The maps' dependence on the reference",
        "Use a shorter memory, a shorter period or fewer levels.",
    )
    model, scheme, status = extraction_scheme(model, grid, length, method, accuracy)
    raise_on_fault(status)
    response, first, status = _evolve(model, start, grid, scheme, length)
    raise_on_fault(status)
    problem = Problem(response, first, grid, memory, weight)
    history = from_parts(np.asarray(problem.history).swapaxes(0, 1))  # type: ignore[arg-type]

    def judge(states: Array, cut: int = memory) -> Diagnosis:
        return diagnose(tensors_for(problem, states), cut, history=history)

    candidates = {"given": given}
    if start.is_state:
        for name, states in _standard_references(model, start.matrix, grid).items():
            if name != "initial" or reference is not None:
                candidates[name] = as_references(states, model, grid)[0]
    reports = {name: judge(states) for name, states in candidates.items()}
    rank_of = lambda name: (float(reports[name].error), float(reports[name].tail))
    origin = min(reports, key=rank_of)

    # An unstable start would overflow over a long horizon.
    report, shortest = reports[origin], default_horizon(grid, length)
    relaxation = 3 / max(float(report.rates[0] * grid.dt), 1e-12) if d > 1 else 0
    steps = 2 ** math.ceil(math.log2(np.clip(relaxation, shortest / 4, 8 * shortest)))
    steps = steps if report.stable else grid.transient + 4 * length
    trainable = _as_trainable(candidates[origin], grid, form, harmonics, rank)
    trainable, losses = train(
        problem, trainable, optimizer, steps, max_iterations, float(as_real(rtol, "rtol")), progress
    )
    candidates["trained"] = trainable.on(grid)
    reports["trained"] = judge(candidates["trained"])
    winner = min(reports, key=rank_of)

    before, after = reports["given"], reports[winner]
    low, high = 0, memory
    while high - low > 1 and np.isfinite(before.error):
        middle = (low + high) // 2
        enough = judge(candidates[winner], middle).error <= before.error
        low, high = (low, middle) if enough else (middle, high)
    figures = (before.tail, after.tail, before.error, after.error)
    return OptimizedReference(jnp.asarray(candidates[winner]), losses, *figures, high, origin)
