"""Long-time dynamics from transfer tensors."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..._core.basis import to_parts, to_real
from ..._core.checks.tracing import is_concrete
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag, raise_on_fault
from ..._core.types import OperatorLike, StateLike
from ..tensors.checks import may_drift, warn_of_doubt
from ..tensors.recursion import absorb, as_weights, cycle_from, run_periods
from ..tensors.tensors import (
    Tensors,
    is_restored,
    real_tensors,
    require_tensors,
    settled,
    verdict_of,
)
from .checks import as_history
from .leaping import leap_to_saves, leaping_pays
from .plausibility import is_plausible
from .recording import Recording, plan_recording, record
from .solution import Solution, concluded
from .steppers import fastest_stepper

# With sparse saves, at least this many steps after the history are still tested.
_OPENING_STEPS = 256


def opened(tensors: Tensors, history: Float[Array, "k c n"]) -> Float[Array, "known c n"]:
    """The history, continued by the maps where fitted tensors cannot start from one state."""
    if tensors.opening is None or len(history) > 1:
        return history
    return jnp.concatenate([history, history @ to_real(tensors.opening).swapaxes(1, 2)])


def _opens_plausibly(
    head: Array, pending: Array, cycle: Array, start: Start, remaining: int
) -> Bool[Array, ""]:
    """Sparse saves could step over an unphysical excursion, which mostly comes early."""
    period, n, size = cycle.shape
    steps = min(remaining, max(_OPENING_STEPS, 4 * size // n))  # < 0: the run ends in the head
    _, later = run_periods(
        *jax.lax.stop_gradient((pending, cycle)), max(0, math.ceil(steps / period))
    )
    states = jnp.concatenate([head, later])[: len(head) + steps]
    return is_plausible(states, start.size, start.is_state, len(states) // 64 + 1).all()


def _outgrows_rounding(real: Float[Array, "starts m n n"], steps: int) -> Bool[Array, ""]:
    """Tensors that grow without bound cancel to give the maps, until no digits are left."""
    return abs(real[:, :steps]).max(initial=0) > epsilon(real.dtype) ** -0.55


@compiled
def run_recursion(tensors: Tensors, start: Start, recording: Recording) -> Solution:
    """`propagate` on checked arguments."""
    grid = tensors.grid
    real, fitted = settled(tensors, real_tensors(tensors.array)), tensors.opening is not None
    weights = as_weights(real)
    history = opened(tensors, to_parts(start.matrix, start.hermitian).swapaxes(0, 1))
    pending, head = absorb(weights, grid, history)
    remaining = recording.steps + 1 - len(head)
    cycle = cycle_from(weights, grid, len(head))
    if leaping_pays(cycle, remaining, recording.save_every):
        stepper, leap = None, functools.partial(leap_to_saves, pending, cycle)
    else:
        stepper, leap = fastest_stepper(cycle, remaining, fitted) if remaining > 0 else None, None
    solution, plausible = record(recording, grid, head, stepper, pending, start, leap)
    if recording.save_every > 1:
        plausible &= _opens_plausibly(head, pending, cycle, start, remaining)
    plausible &= ~_outgrows_rounding(real, recording.steps)
    status = first_fault(start.status, tensors.status, flag(~plausible, Status.UNPHYSICAL))
    return concluded(solution, status, memory=tensors.memory, fitted=fitted)


def propagate(
    tensors: Tensors,
    history: StateLike,
    steps: int,
    *,
    observables: OperatorLike | None = None,
    save_every: int = 1,
    store_states: bool | None = None,
    operator: bool = False,
    throw: bool = True,
) -> Solution:
    """Continue `history` to step `steps` by `ρ_k = Σ_l T[k - l, l - 1] ρ_(k - l)`.

    Args:
        tensors: from `transfer_tensors`, `fit_tensors` or `model_tensors`.
        history: the system's state at step 0, or its first `k` states as `(k, d, d)`. A start
            that is correlated with the environment needs `memory + 1` states.
        steps: the last step, counted from `t0`.
        observables: system operators whose expectation values are kept in place of the states.
        save_every: keep the steps that are multiples of this, which the last may not be. Once it
            is large, the time taken grows only with its logarithm, so
            `steps=10**9, save_every=10**9` is quick.
        store_states: keep the states even with observables.
        operator: accept any matrix as the start. Traceless ones, and non-Hermitian ones whose
            trace is not 1, such as |0⟩⟨1|, are accepted without it.
        throw: raise if the states diverge. If False, or under tracing, `status` tells.

    >>> decay = [np.diag([1, 0.9, 0.9, 1])]
    >>> maps = tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column")
    >>> result = tj.propagate(tj.transfer_tensors(maps), np.full((2, 2), 0.5), 2)
    >>> round(float(result.states[2, 0, 1].real), 6)
    0.405
    """
    require_tensors(tensors)
    start = as_history(tensors, history, operator)
    recording = plan_recording(
        tensors.grid,
        tensors.dimension,
        tensors.array.dtype,
        steps,
        observables,
        save_every,
        store_states,
    )
    drifts = may_drift(tensors.array, lagged=True)
    bare = dataclasses.replace(tensors, fit=None, keeps_trace=None, doubtful_loss=None)
    solution = run_recursion(tensors if drifts else bare, start, recording)
    raise_on_fault(solution.status, throw)
    if is_concrete(tensors):
        tensors = jax.device_get(tensors)
        verdict = verdict_of(tensors)
        reading = "real, and compounds" + bool(verdict.kept) * ", whereas steady_state removes it"
        reading = "a drift, and was removed" if is_restored(tensors) else reading
        warn_of_doubt(verdict, recording.steps, f"In this run it counts as {reading}.")
    return solution
