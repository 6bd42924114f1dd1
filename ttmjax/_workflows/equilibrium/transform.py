"""The Laplace transform of a correlation function, in closed form. All of it is traced code.

With z = exp(-(γ + iω) dt), the projector gives `Σ_k z^k C_k` to infinity. For a smooth C that sum
differs from the integral only at t = 0, and forward differences correct it there.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..._dilated.projection.limit import Fading, fading, fixed_projector, lasting_error
from ..._dilated.projection.run import Run, SaveSpec
from .kick import Kicked, expectations, joined, kick_steps, phase_weights
from .signals import Shares, Signal, history

# The differences that correct the end of the sum.
ORDER = 12
# The most that |γ + iω| dt may be. The correction has poles at ±2πi, also for every second step.
LARGEST_TURN = 2.0
_BATCH = 64


def _end_weights(exponent: Complex[Array, ""]) -> Complex[Array, " order"]:
    """α with `∫ C(t) exp(-exponent t) dt = Σ_k exp(-exponent k) C(k) + Σ_k α_k Δ^k C(0)`.

    For C = u^t the correction is `1/x - 1/(1 - exp(-x))` at x = exponent - log u. Its Taylor series
    in u - 1 comes from values on a circle.
    """
    circle = 0.5 * np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
    x = exponent - np.log1p(circle)
    near = jnp.abs(x) < 0.05
    far = jnp.where(near, 1, x)
    series = -1 / 2 - x / 12 + x**3 / 720 - x**5 / 30240 + x**7 / 1209600
    values = jnp.where(near, series, 1 / far + 1 / jnp.expm1(-far))
    return jnp.matmul(circle[None] ** -np.arange(ORDER)[:, None] / len(circle), values)


def _differences(samples: Complex[Array, "order ..."]) -> Complex[Array, "order ..."]:
    signed = [[(-1) ** (k + j) * math.comb(k, j) for j in range(ORDER)] for k in range(ORDER)]
    return jnp.asarray(signed, samples.dtype) @ samples


def _times(matrix: Float[Array, "r r"], vectors: Complex[Array, "... r"]) -> Array:
    return jax.lax.complex(vectors.real @ matrix.T, vectors.imag @ matrix.T)


def _resolvent(rest: Fading, angles: Float[Array, " f"], vectors: Complex[Array, "f c r"]) -> Array:
    """`Σ_j (exp(-i angle) D)^j` on vectors, as the product of `1 + (exp(-i angle) D)^(2^k)`."""

    def factor(vectors: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        k, power = item
        turn = jnp.exp(-1j * angles * 2.0**k)[:, None, None]
        more = lambda vectors: vectors + turn * _times(power, vectors)
        return jax.lax.cond(k < rest.needed, more, lambda same: same, vectors), None

    return jax.lax.scan(factor, vectors, (jnp.arange(len(rest.powers)), rest.powers))[0]


def _in_batches(
    function: Callable[[Array], tuple[Array, ...]], values: Float[Array, " f"]
) -> tuple[Array, ...]:
    size = max(1, min(_BATCH, len(values)))
    padded = jnp.pad(values, (0, -len(values) % size)).reshape(-1, size)
    results = jax.lax.map(jax.checkpoint(function), padded)
    return tuple(part.reshape(-1, *part.shape[2:])[: len(values)] for part in results)


def _energy(rest: Fading, states: Complex[Array, "c r"], table: Complex[Array, "r s"]) -> Array:
    """`Σ_(j, s) |state D^j table_s|²`, on average over the states."""

    def double(gram: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
        k, power = item
        more = lambda gram: gram + power @ gram @ power.T
        return jax.lax.cond(k < rest.needed, more, lambda same: same, gram), None

    items = jnp.arange(len(rest.powers)), rest.powers
    gram = jax.lax.scan(double, (table @ table.conj().T).real, items)[0]
    return jnp.abs((_times(gram, states) * states.conj()).sum(axis=1)).mean()


@compiled
def spectrum_of(
    kicked: Kicked,
    run: Run,
    angles: Float[AnyArray, " f"],
    damping: Float[AnyArray, ""],
    dt: Float[AnyArray, ""],
    tol: Float[AnyArray, ""],
    steps: int,
    period: int,
    phases: int,
) -> Signal:
    """`2 Re ∫ (C - C∞) exp(-(γ + iω) t) dt` at `angles` = ω dt, with `damping` = γ dt."""
    assert run.reduced is not None
    state, matrix, readout = run.reduced[:3]
    angles, damping, dt = jnp.asarray(angles), jnp.asarray(damping), jnp.asarray(dt)
    stride, weights = readout.shape[1], phase_weights(phases).astype(complex)
    # Either the states or the readouts tell the phases apart.
    stacked = len(state) == 1
    table = expectations(readout, phases if stacked else 1)
    states = state.astype(complex) if stacked else joined(state.T, phases).T
    fixed = fixed_projector(matrix, stride)
    limit = _times(fixed.T, states)
    settled = (limit.T[:, None] * table).sum(axis=0).reshape(-1, period, phases)
    cycle = settled.mean(axis=0)
    subharmonic = (settled - cycle[None]).reshape(stride, phases)
    states, table = states - limit, table - jnp.tensordot(fixed, table, 1)

    later, earlier = kicked.sizes
    observed = table.reshape(len(table), -1) / jnp.where(later > 0, later, 1)
    parts = lambda array, axis: jnp.concatenate([array.real, array.imag], axis)
    decay = (matrix - fixed) * jnp.exp(-damping * stride)
    rest = fading(decay, parts(states, 0), parts(observed, 1))

    # Each phase is followed from its own kick. From `joins` steps after it, the projector holds.
    offsets, lead = kick_steps(period, phases), len(kicked.opening) + run.lead
    joins, ages = lead - offsets, np.arange(max(lead, 2 * ORDER))
    known = history(kicked, run, SaveSpec(1, kicked.features), len(ages), phases)
    aligned = lambda array, index: jnp.take_along_axis(array, index, axis=0)
    head = aligned(known, ages[:, None] + offsets)
    head = head - aligned(cycle, (ages[:, None] - joins) % period)
    first = head[: 2 * ORDER] @ weights.T
    ends = _differences(first[:ORDER]), _differences(first[::2, :1])
    head = jnp.where(ages[:, None] < joins, head, 0) @ weights.T
    coherent = aligned(cycle, (np.arange(period)[:, None] - joins) % period).mean(axis=1)

    def sums(angles: Float[Array, " f"]) -> tuple[Complex[Array, "f 2"], Float[Array, " f"]]:
        power = lambda counts: jnp.exp(-(damping + 1j * angles[:, None]) * counts[None])
        within, shifts = power(np.arange(stride)), power(joins)[:, None] * weights[None]
        right = jnp.einsum("fs,rsp->fpr", within, table)
        left, right = (states[None], shifts @ right) if stacked else (shifts @ states, right)
        right = _resolvent(rest, stride * angles, right)
        gap = jnp.where(damping > 0, 1 - power(np.array([stride])), 1)
        periodic = (shifts * (within @ subharmonic)[:, None]).sum(axis=-1) / gap
        total = power(ages) @ head + (left * right).sum(axis=-1) + (damping > 0) * periodic
        return total, jnp.linalg.norm(jax.lax.stop_gradient(right[:, 0]), axis=-1)

    def integrals(angles: Float[Array, " f"]) -> tuple[Array, ...]:
        totals, gains = sums(jnp.concatenate([angles, angles + np.pi]))
        (total, alternating), exponents = jnp.split(totals, 2), damping + 1j * angles
        fine = total + jax.vmap(_end_weights)(exponents) @ ends[0]
        coarse = (total + alternating)[:, :1] + 2 * jax.vmap(_end_weights)(2 * exponents) @ ends[1]
        return fine[:, 0], fine[:, 1] - fine[:, 0], coarse[:, 0] - fine[:, 0], gains[: len(angles)]

    values, *figures = _in_batches(integrals, angles)
    factor = 2 * dt * kicked.unit
    values, coherent = factor * values.real, kicked.unit * jnp.fft.fft(coherent) / period
    (by_phase, by_step, gains), rest, head, first, states, table, subharmonic, factor, dt = (
        jax.lax.stop_gradient((figures, rest, head, first, states, table, subharmonic, factor, dt))
    )

    # By Parseval's theorem, a line is at least this high wherever it lies.
    faded = lambda count: jnp.exp(-jax.lax.stop_gradient(damping) * np.arange(count))
    opening = jnp.abs(head[:, 0]) * faded(len(head))
    tail = table[..., 0] * faded(stride)[None] * faded(lead + 1)[-1]
    largest = jnp.maximum(jnp.abs(first[:, 0]).max(), opening.max())
    largest = jnp.maximum(largest, jnp.abs(states @ tail).max())
    energy = (opening**2).sum() + _energy(rest, states, tail)
    duration = jnp.minimum(
        energy / jnp.maximum(largest, 1e-150) ** 2, lead + stride * rest.lifetime
    )
    peak = jnp.maximum(
        jnp.abs(jax.lax.stop_gradient(values)).max(initial=0), factor * largest * duration
    )

    # An error in the state shows as strongly as the resolvent passes it on to A.
    gains = gains * (phases**0.5 if stacked else 1) + later * (2 + 2 * duration)
    undamped = jnp.maximum(
        rest.remainder, (damping == 0) * jnp.abs(subharmonic).max() / (later + 1e-300)
    )
    run_error = sum(lasting_error(run, steps, rest.lifetime, jnp.zeros(())))
    shares = Shares(
        2 * dt * gains * earlier * kicked.error,
        factor * gains * (run_error + undamped),
        factor * jnp.abs(by_phase),
        factor * jnp.abs(by_step),
    )
    run_error = jnp.maximum(run_error, run.bound)
    settling = lead + stride * rest.settling(tol * largest / (later + 1e-300), duration / stride)
    times = stride * rest.lifetime, dt * settling
    return Signal(values, shares, peak, run_error, undamped, *times, coherent)
