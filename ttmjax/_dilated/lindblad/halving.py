"""Propagators from a fixed number of steps, checked by halving them. Traced code.

All members of a batch then take the same steps. The check is also far sharper than the estimate
by which an adaptive step is chosen, so the steps can be longer.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.precision import precise, real_dtype
from ..._core.types import AnyArray
from ..drives.coefficients import Cosine, PiecewiseConstant, Pulse, Sampled
from ..evolution.integrator import MOST_STEPS
from ..evolution.runge_kutta import margin_of, runge_kutta
from ..model.model import Model, coefficients_of
from .generators import Generator
from .processes import propagators_between

# Steps of twice the length have 256 times the error. A quarter of that is counted on.
_GAIN = 64

_Propagators = Float[Array, "k DD DD"]


def can_count_steps(model: Model) -> bool:
    """Whether the drives are known to be smooth between their stops, as the check needs."""
    drives = coefficients_of(model).values()
    known = all(isinstance(drive, Cosine | Pulse | PiecewiseConstant | Sampled) for drive in drives)
    return known and model.driven


def _propagator(
    generator: Generator,
    start: Float[Array, ""],
    end: Float[Array, ""],
    pairs: Int[AnyArray, ""],
    parts: Int[Array, ""],
) -> Float[Array, "DD DD"]:
    """The interval is cut into `pairs` and at the drives' stops, and each piece into `parts`."""
    model, next_stop = generator.model, generator.stops(start, end)
    margin = margin_of(start, end)

    def piece(now: tuple[Array, ...]) -> tuple[Array, ...]:
        taken, cut, t, rows = now
        # JAX would divide two 32-bit integers in single precision.
        even, stop = end - (end - start) * (pairs - cut) / pairs, next_stop(t + margin)
        stopped = stop < even - margin
        target = jnp.where(stopped, stop, even)
        at = lambda k: t + (target - t) * k / parts
        step = lambda k, rows: runge_kutta(generator, at(k), at(k + 1), rows, margin, False)[0]
        return taken + 1, cut + ~stopped, target, jax.lax.fori_loop(0, parts, step, rows)

    identity = jnp.eye((model.dims[0] * model.dims[1]) ** 2, dtype=real_dtype(model.dtype))
    running = lambda now: (now[1] <= pairs) & (now[0] < MOST_STEPS)
    begin: tuple[Array, ...] = (jnp.int32(0), jnp.int32(1), start, identity)
    _, cut, _, rows = jax.lax.while_loop(running, piece, begin)
    return jnp.where(cut > pairs, rows, jnp.nan)


@eqx.filter_custom_jvp
@precise
def counted_propagators(
    generator: Generator,
    times: Float[AnyArray, " k+1"],
    accuracy: Float[Array, ""],
    substeps: Int[AnyArray, ""],
) -> tuple[_Propagators, _Propagators]:
    """The propagators between the times, and others that have a few times their error.

    Under differentiation both are those of adaptive steps, which follow the derivative too.
    """

    def both(interval: tuple[Array, Array]) -> Array:
        pairs = (substeps + 1) // 2
        cut = lambda parts: _propagator(generator, *interval, pairs, parts)
        return jax.lax.map(cut, np.array([2, 1], np.int32))

    fine, coarse = jax.lax.map(both, (times[:-1], times[1:])).swapaxes(0, 1)
    # A run on the coarse ones would not do, as an error of phase stops growing once it is large.
    gaps = coarse - fine
    share = jnp.clip(jnp.sqrt(abs(gaps).max(axis=(1, 2), keepdims=True)), 1 / _GAIN, 1)
    return fine, fine + share * gaps


@counted_propagators.def_jvp
@precise
def _adaptive_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    value, slope = eqx.filter_jvp(propagators_between, primals[:3], tangents[:3])
    zero = jnp.zeros_like(value)
    return (value, jax.lax.stop_gradient(value)), (zero if slope is None else slope, zero)
