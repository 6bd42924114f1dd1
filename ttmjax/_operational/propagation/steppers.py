"""Ways to run the periodic recursion for many steps, and the choice between them."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..tensors.recursion import run_periods, run_through
from .balanced import realise, span_periods

# Bounds on the working arrays, in numbers, whatever the length of the run.
_LARGEST_OPERATOR = 2**21
_LARGEST_BLOCK = 2**19
# Transforms pay from this many periods of memory on.
_FEWEST_TRANSFORMED = 32
# A matrix across a span beats them while it fits a cache, and in a run of few multiplications.
_LARGEST_CACHED, _LONG_RUN = 512, 2e8
# Products of responses lose up to the cube of their largest element to rounding.
_LARGEST_GAIN = 30


class Stepper(NamedTuple):
    """`advance(carry)` gives the next carry and `block` states, as `(block, c, n)`."""

    advance: Callable[[PyTree], tuple[PyTree, Array]]
    block: int


def even_part(total: int, largest: int) -> int:
    """The size that divides `total` into the fewest parts up to `largest`, with least excess."""
    return math.ceil(total / math.ceil(total / max(1, largest)))


def scan_stepper(cycle: Float[Array, "period n mn"], steps: int) -> Stepper:
    """One matrix-vector product a step. Blocks of √steps keep a gradient's memory least."""
    period = len(cycle)
    periods = even_part(math.ceil(steps / period), max(256, math.isqrt(steps)) // period)
    return Stepper(lambda pending: run_periods(pending, cycle, periods), periods * period)


def _guarded(fast: Stepper, cycle: Float[Array, "period n mn"], *responses: Array) -> Stepper:
    """Plain steps in place of a stepper that is built from large responses, which cancel."""
    gain = jnp.stack([abs(response).max() for response in responses]).max()
    # A batch takes one way together, or it would take both.
    cancels = eqxi.unvmap_any(jax.lax.stop_gradient(gain) > _LARGEST_GAIN)
    plain = jax.checkpoint(lambda pending: run_periods(pending, cycle, fast.block // len(cycle)))
    return fast._replace(
        advance=lambda pending: jax.lax.cond(cancels, plain, fast.advance, pending)
    )


def _span_periods(period: int, n: int, size: int, steps: int) -> int:
    """Periods in a matrix stepper's span: a longer one costs more to build and less to chain."""
    memory = size // n
    balanced = math.isqrt(steps * memory // (4 * min(period, memory) * n))
    return max(math.ceil(memory / period), min(balanced, _LARGEST_OPERATOR // (n * size)) // period)


def _span_operators(
    cycle: Float[Array, "period n mn"], periods: int
) -> tuple[Float[Array, "mn mn"], Float[Array, "mn span_n"]]:
    """The matrices that take `pending` across a span, and to every state within it."""
    period, n, size = cycle.shape
    # A slot one period further on responds in the same way, one period later.
    impulses = jnp.eye(min(period * n, size), size, dtype=cycle.dtype)
    delays = math.ceil(size / len(impulses))
    pending, early = run_periods(impulses, cycle, periods - delays)

    def one_period(pending: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        pending, states = run_periods(pending, cycle, 1)
        return pending, (pending, states)

    _, (ends, late) = jax.lax.scan(one_period, pending, length=delays)
    silence = jnp.zeros(((delays - 1) * period, len(impulses), n), cycle.dtype)
    response = jnp.concatenate([silence, early, late.reshape(-1, len(impulses), n)])
    response = response.swapaxes(0, 1).reshape(len(impulses), -1)
    width = periods * period * n
    delayed = jax.vmap(lambda at: jax.lax.dynamic_slice_in_dim(response, at, width, axis=1))
    readout = delayed(np.arange(delays)[::-1] * period * n)
    return ends[::-1].reshape(-1, size)[:size], readout.reshape(-1, width)[:size]


def _chain(
    first: Float[Array, "c mn"], leap: Float[Array, "mn mn"], count: int
) -> Float[Array, "count c mn"]:
    """`first @ leap^k` for each k, posed as a linear solve so that a gradient is one product."""

    def substitute(sources: Array, multiply: Callable[[Array], Array], reverse: bool) -> Array:
        step = lambda earlier, source: (source + multiply(earlier),) * 2
        return jax.lax.scan(step, jnp.zeros_like(first), sources, reverse=reverse)[1]

    return jax.lax.custom_linear_solve(
        lambda rows: rows - jnp.concatenate([jnp.zeros_like(rows[:1]), rows[:-1] @ leap]),
        jnp.zeros((count, *first.shape), first.dtype).at[0].set(first),
        lambda _, sources: substitute(sources, lambda rows: rows @ leap, False),
        lambda _, sources: substitute(sources, lambda rows: jnp.inner(rows, leap), True),
    )


def _by_spans(
    leap: Float[Array, "mn mn"], readout: Float[Array, "mn span_n"], n: int, steps: int
) -> Stepper:
    """Leap from span to span, then fill in many spans with one matrix-matrix product."""
    span = readout.shape[1] // n
    spans = even_part(math.ceil(steps / span), _LARGEST_BLOCK // (span * n))

    def advance(state: Array) -> tuple[Array, Array]:
        beginnings = _chain(state, leap, spans)
        states = beginnings.swapaxes(0, 1).reshape(-1, len(leap)) @ readout
        return beginnings[-1] @ leap, states.reshape(len(state), spans * span, n).swapaxes(0, 1)

    return Stepper(advance, spans * span)


def matrix_stepper(cycle: Float[Array, "period n mn"], steps: int) -> Stepper:
    """Spans in the coordinates of `pending`, which are quick to set up."""
    period, n, size = cycle.shape
    leap, readout = _span_operators(cycle, _span_periods(period, n, size, steps))
    return _guarded(_by_spans(leap, readout, n, steps), cycle, leap, readout[:n])


def balanced_stepper(cycle: Float[Array, "period n mn"], steps: int) -> Stepper:
    """Spans in well-conditioned coordinates, for a recursion whose coefficients cancel."""
    enter, leave, leap, readout = realise(cycle)
    spans = _by_spans(leap, readout.reshape(len(leap), -1), cycle.shape[1], steps)

    def advance(pending: Array) -> tuple[Array, Array]:
        state, states = spans.advance(pending @ enter)
        return state @ leave, states

    return Stepper(advance, spans.block)


def _convolver(kernel: Float[Array, "n lags n"], length: int) -> Callable[[Array], Array]:
    """Circular convolution of signals `(c, steps, n)` with a matrix kernel, input index first."""
    spectrum = jnp.fft.rfft(kernel, length, axis=1).swapaxes(0, 1)
    n = len(kernel)
    # XLA's complex products are slow on a CPU, so real and imaginary parts sit side by side.
    stacked = jnp.concatenate([spectrum.real, spectrum.imag], axis=2)

    def convolve(signal: Array) -> Array:
        waves = jnp.fft.rfft(signal, length, axis=1).swapaxes(0, 1)
        rows = jnp.concatenate([waves.real, waves.imag], axis=1)
        real, imag = jnp.split(rows @ stacked, 2, axis=1)
        waves = jax.lax.complex(real[..., :n] - imag[..., n:], real[..., n:] + imag[..., :n])
        return jnp.fft.irfft(waves.swapaxes(0, 1), length, axis=1)

    return convolve


def _fft_length(least: int) -> int:
    return min(f << max(0, math.ceil(math.log2(least / f))) for f in (2, 3, 5, 25))


def _impulse_response(
    kernel: Float[Array, "n lags n"], steps: int, doublings: int = 3
) -> Float[Array, "n steps n"]:
    """The first states from each basis matrix. Each doubling finds a second half from the first."""
    n, kernel = len(kernel), kernel[:, :steps]
    if doublings == 0:
        cycle = kernel.reshape(1, n, -1)
        impulses = jnp.eye(n, cycle.shape[-1], dtype=cycle.dtype)
        return run_periods(impulses, cycle, steps)[1].swapaxes(0, 1)
    half = math.ceil(steps / 2)
    early, length = _impulse_response(kernel, half, doublings - 1), _fft_length(2 * half)
    pending = _convolver(kernel, length)(early)[:, half - 1 : steps - 1]
    late = _convolver(early, length)(pending)[:, : steps - half]
    return jnp.concatenate([early, late], axis=1)


def _as_stationary(
    cycle: Float[Array, "period n mn"],
) -> tuple[Float[Array, "pn lags pn"], Float[Array, "pn pn"] | None]:
    """The kernel of a recursion whose step is a period, and the readout of that period."""
    period, n, size = cycle.shape
    if period == 1:
        return cycle.reshape(n, -1, n), None
    width = period * n
    padded = jnp.pad(cycle, ((0, 0), (0, 0), (0, -size % width)))
    ends, states = run_through(jnp.eye(width, padded.shape[-1], dtype=cycle.dtype), padded)
    return ends.reshape(width, -1, width), states.swapaxes(0, 1).reshape(width, width)


def fft_stepper(cycle: Float[Array, "period n mn"], steps: int) -> Stepper:
    """Convolve `pending` with the impulse response, block by block."""
    period, n, size = cycle.shape
    kernel, readout = _as_stationary(cycle)
    width, memory, _ = kernel.shape
    length = _fft_length(5 * memory // 2)
    block = length - memory
    response = _impulse_response(kernel, block)
    respond, remember = _convolver(response, length), _convolver(kernel, _fft_length(2 * memory))
    keeps_trace = (
        cycle[..., ::n] == jnp.zeros((1, n, size // n), cycle.dtype).at[0, 0, 0].set(1)
    ).all()

    def advance(pending: Array) -> tuple[Array, Array]:
        slots = jnp.pad(pending, ((0, 0), (0, memory * width - size))).reshape(-1, memory, width)
        states = respond(slots)[:, :block]
        onward = remember(states[:, block - memory :])[:, memory - 1 : 2 * memory - 1]
        onward = onward.reshape(len(pending), -1)[:, :size]
        # Each transform rounds the trace, which would then drift.
        exact = jnp.zeros_like(pending[:, ::n]).at[:, 0].set(pending[:, ::n].sum(axis=1))
        drift = jax.lax.stop_gradient(jnp.where(keeps_trace, onward[:, ::n] - exact, 0))
        states = states if readout is None else states @ readout
        return onward.at[:, ::n].add(-drift), states.reshape(len(pending), -1, n).swapaxes(0, 1)

    return _guarded(Stepper(advance, block * period), cycle, response, cycle)


def fastest_stepper(
    cycle: Float[Array, "period n mn"], steps: int, fitted: bool = False
) -> Stepper:
    """The stepper that pays for its set-up over `steps` steps."""
    period, n, size = cycle.shape
    memory = size // n
    if fitted:
        span = span_periods(cycle) * period
        pays = span * n * size <= 2 * _LARGEST_OPERATOR and steps >= span * max(16, size // 2)
        return (balanced_stepper if pays else scan_stepper)(cycle, steps)
    large = (period == 1 and n >= 9) or (size > _LARGEST_CACHED and steps * size * n > _LONG_RUN)
    if large and memory >= _FEWEST_TRANSFORMED * period and steps >= 2 * memory * period * n:
        return fft_stepper(cycle, steps)
    span = _span_periods(period, n, size, steps) * period
    if span * n * size <= 2 * _LARGEST_OPERATOR and steps >= 2 * span * min(period, memory) * n:
        return matrix_stepper(cycle, steps)
    return scan_stepper(cycle, steps)
