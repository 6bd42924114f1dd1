"""The system's state from the joint evolution, with no approximation of the memory."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.peers import require_joint_space
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start, as_start
from ..._core.status import Status, first_fault, flag, raise_on_fault
from ..._core.types import OperatorLike, StateLike
from ..._core.watch import watched
from ..._operational.propagation.recording import Recording, plan_recording, record
from ..._operational.propagation.solution import Solution, concluded
from ..._operational.propagation.steppers import Stepper, even_part
from ..convergence.joint_state import JointState, grid_from, start_rows
from ..evolution.process import JointProcess
from ..lindblad.scheme import compiled_process
from ..model.checks import checked_model
from ..model.model import Model, require_model
from .evaluation import Options, Work, evolve


def as_joint_start(rho0: StateLike | JointState, model: Model, operator: bool = False) -> Start:
    """A matrix on system ⊗ environment, from one or from a ket."""
    if isinstance(rho0, JointState):
        return rho0.as_start(model, operator)
    d, e = model.dims
    require_joint_space(rho0, "rho0", model.dims)
    shape = getattr(rho0, "shape", None)
    if e > 1 and shape in ((d,), (d, 1), (d, d)):
        raise TTMError(
            f"`rho0` has shape {shape}, which fits the system alone, but dims={model.dims} "
            "needs a joint state. Use kron(system_state, environment_state)."
        )
    start = as_start(rho0, "rho0", d * e, model.dtype, operator=operator)
    if start.matrix.ndim != 2:
        raise TTMError(f"`rho0` has shape {start.matrix.shape}. For a batch, use jax.vmap.")
    return start


def largest_error(start: Start) -> Float[Array, ""]:
    """How far apart two evolutions of the start can be."""
    return 2 * (start.is_state + (1 - start.is_state) * start.size)


def first_states(
    evolution: JointProcess, start: Start, steps: int
) -> Float[Array, "states parts n"]:
    """The system's coordinates at steps 0 to `steps`."""
    rows = start_rows(evolution, start)
    first = evolution.reduce(rows)[None]
    if steps == 0:
        return first
    return jnp.concatenate([first, evolution.follow(rows, jnp.arange(steps))[1]])


@compiled
def _exact(
    evolution: JointProcess,
    start: Start,
    accuracy: Float[Array, ""],
    recording: Recording,
    status: Array,
) -> Solution:
    grid, steps = evolution.grid, max(1, recording.steps)
    block = even_part(steps, math.isqrt(steps))

    def advance(carry: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        rows, states = evolution.follow(carry[1], carry[0] + jnp.arange(block))
        return (carry[0] + block, rows), states

    carry = (jnp.zeros((), int), start_rows(evolution, start))
    head = first_states(evolution, start, 0)
    solution, plausible = record(recording, grid, head, Stepper(advance, block), carry, start)
    status = first_fault(status, start.status, flag(~plausible, Status.INACCURATE))
    error = jnp.minimum(accuracy * recording.steps + start.error, largest_error(start))
    return concluded(solution, status, error=error)


@watched
def exact(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    steps: int,
    *,
    observables: OperatorLike | None = None,
    save_every: int = 1,
    store_states: bool | None = None,
    operator: bool = False,
    tol: float | None = None,
    plan: Plan | None = None,
    accuracy: float | None = None,
    method: str = "auto",
    throw: bool = True,
    max_seconds: float | None = None,
) -> Solution:
    """`ρ_k = tr_E[U(k ← 0) ρ₀]`, by evolving system and environment together at every step.

    The arguments are those of `solve`. The result's `error` is `accuracy · steps`, an
    estimate that lets the integrator's errors add up. `tol` and `plan` concern only baths. These
    add their own estimated error, and the result's `plan` then holds their sizes.

    >>> model, rho0 = tj.models.two_qubits()
    >>> states = tj.exact(model, rho0, tj.Grid(np.pi / 5, period=5), 8).states
    >>> round(float(states[8, 0, 0].real), 6)
    0.664737
    """
    require_model(model)
    grid = grid_from(rho0, grid)
    start = as_joint_start(rho0, model, operator)
    recording = plan_recording(
        grid, model.dims[0], model.dtype, steps, observables, save_every, store_states
    )
    model, status = checked_model(model, grid, recording.steps, accuracy)
    solution = evolve(
        model,
        start,
        grid,
        recording,
        Work(recording.steps, recording.steps / grid.starts, 2),
        Options(method, accuracy, tol, plan, throw),
        lambda model, start, scheme, kept: _exact(
            compiled_process(model, grid, scheme), start, scheme.accuracy, kept, status
        ),
    )
    raise_on_fault(solution.status, throw)
    return solution
