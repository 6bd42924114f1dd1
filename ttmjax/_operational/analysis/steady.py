"""The fixed point or limit cycle of the recursion."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import from_parts, to_parts
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.grid import require_even
from ..._core.linalg import factorise
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import StateLike
from ..propagation.checks import as_history
from ..propagation.plausibility import is_plausible
from ..propagation.propagate import opened
from ..tensors.checks import warn_of_doubt
from ..tensors.modes import is_stable, multipliers
from ..tensors.recursion import absorb, as_weights, cycle_from
from ..tensors.tensors import Tensors, keeping_trace, real_tensors, require_tensors, verdict_of
from ..tensors.trace import Verdict, trace_defect


def _folded(cycle: Float[Array, "period m n n"]) -> Float[Array, "pn pn"]:
    """The recursion on periodic sequences; phase `p` is the steps `k ≡ p`."""
    period, memory, n, _ = cycle.shape
    departures = np.arange(period)[:, None]
    arrivals = (departures + np.arange(1, memory + 1)) % period
    blocks = jnp.zeros((period, period, n, n), cycle.dtype).at[arrivals, departures].add(cycle)
    return blocks.swapaxes(1, 2).reshape(period * n, period * n)


@compiled
def _steady_state(tensors: Tensors, start: Start | None) -> tuple[Array, Array, Verdict]:
    grid, real = tensors.grid, real_tensors(tensors.array)
    _, memory, n, _ = real.shape
    verdict = verdict_of(tensors)
    # Taking every change of the trace as real leaves it kept if there is none.
    verdict = verdict._replace(kept=verdict.kept | (trace_defect(real) == 0))
    # Noise on the trace tells how well other quantities can be conserved. The last of plain
    # tensors may have taken it up, and a fit has already decided.
    noise = jnp.maximum(trace_defect(real), trace_defect(real[:, : max(1, memory - 1)]))
    noise = noise * (verdict.kept & (tensors.opening is None))
    real = jnp.where(verdict.kept, keeping_trace(real), real)
    cycle = cycle_from(real, grid, -(-grid.transient // grid.period) * grid.period)
    balance = jnp.eye(grid.period * n, dtype=real.dtype) - _folded(cycle)
    delay = _folded(cycle * jnp.arange(1, memory + 1, dtype=real.dtype)[None, :, None, None])

    # Bordering with the frozen null vectors gives ones that can be differentiated.
    left, values, right = factorise(jnp.linalg.svd, balance)
    null = values <= jnp.maximum(max(1e-10, 100 * epsilon(real.dtype)), noise)
    left, right = left * null[None], right.T * null[None]
    inverse = jnp.linalg.inv(balance + left @ right.T)
    stationary, conserved = inverse @ left, right.T @ inverse

    if start is None:
        source = jnp.eye(1, len(balance), dtype=real.dtype) / n**0.25
    else:
        history = opened(tensors, to_parts(start.matrix, start.hermitian).swapaxes(0, 1))
        pending, head = absorb(as_weights(real), grid, history)
        slots = pending.reshape(len(pending), memory, n)
        phases = (len(head) + np.arange(memory)) % grid.period
        source = jnp.zeros((len(slots), grid.period, n), real.dtype).at[:, phases].add(slots)
        source = source.reshape(len(slots), -1)
    # The final value theorem: the limit is the residue of the generating function at z = 1.
    overlap = conserved @ delay @ stationary + jnp.diag(~null).astype(real.dtype)
    limit = grid.period * stationary @ jnp.linalg.solve(overlap, conserved @ source.T)
    parts = limit.T.reshape(-1, grid.period, n)

    stable = is_stable(abs(multipliers(jax.lax.stop_gradient(real), grid, verdict.kept)[0]))
    size, is_state = (1.0, True) if start is None else (start.size, start.is_state)
    plausible = is_plausible(parts.swapaxes(0, 1), size, is_state, 1).all()
    status = first_fault(
        tensors.status,
        0 if start is None else start.status,
        flag(~stable, Status.UNPHYSICAL),
        flag((null.sum() > verdict.kept) & (start is None), Status.NOT_UNIQUE),
        flag(~plausible, Status.UNPHYSICAL),
    )
    return poisoned(from_parts(parts), status), status, verdict


def steady_state(
    tensors: Tensors, history: StateLike | None = None, *, operator: bool = False
) -> Complex[Array, "period d d"]:
    """The limit cycle, by a linear solve: entry `p` is the limit at steps `k ≡ p mod period`.

    Where more than the trace is conserved, as in pure dephasing, the limit depends on the start:
    give `history` (and `operator`) as for `propagate`. Undamped oscillations are averaged out.
    The limit has the start's trace if `tensors.keeps_trace`, and is usually zero otherwise. An
    unstable recursion, or a limit that is not unique, raises; under tracing it gives NaN.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tensors = tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 48)
    >>> round(float(tj.steady_state(tensors)[0, 0, 0].real), 5)
    0.58273
    """
    require_tensors(tensors)
    require_even(tensors.grid, "A steady state")
    require_memory(
        12 * (tensors.grid.period * tensors.dimension**2) ** 2 * tensors.array.real.dtype.itemsize,
        f"The linear system for a period of {tensors.grid.period:,} steps",
        "Use a larger dt, or propagate with a large save_every.",
    )
    start = None if history is None else as_history(tensors, history, operator)
    states, status, verdict = _steady_state(tensors, start)
    if is_concrete(verdict):
        reading = "a drift" if verdict.kept else "real, so the limit may be zero"
        warn_of_doubt(verdict, math.inf, f"The steady state takes it as {reading}.")
    raise_on_fault(status)
    return states
