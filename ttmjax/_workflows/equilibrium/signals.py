"""A correlation function from the run of its kicked state. All of it is traced code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._core.precision import compiled
from ..._dilated.projection.run import Run, SaveSpec, saved_values
from .kick import Kicked, expectations, kick_steps, phase_weights


class Shares(NamedTuple):
    """The parts of an error, each of which has its own remedy."""

    start: Float[Array, "..."]
    run: Float[Array, "..."]
    phases: Float[Array, "..."]
    sampling: Float[Array, "..."]


class Signal(NamedTuple):
    """A correlation function or a spectrum, with all that judges it."""

    values: Inexact[Array, " points"]
    shares: Shares
    peak: Float[Array, ""]  # what the tolerance is a fraction of
    run_error: Float[Array, ""]  # of a kicked state of length 1
    undamped: Float[Array, ""]  # the undamped part of that state's signal, over ‖A‖
    lifetime: Float[Array, ""]  # in steps
    settling: Float[Array, ""]  # the time until what is left no longer matters
    coherent: Complex[Array, " harmonics"]


def history(
    kicked: Kicked, run: Run, keep: SaveSpec, steps: int, phases: int
) -> Complex[Array, "saves phases"]:
    """⟨A⟩ from step 0, through any opening period, to `steps` steps after that."""
    later = expectations(saved_values(run, keep, steps), phases)
    return jnp.concatenate([kicked.opening[:: keep.every], later])


@compiled
def correlation_of(
    kicked: Kicked, run: Run, keep: SaveSpec, steps: int, every: int, phases: int
) -> Signal:
    """The values at each multiple of `every` steps after the kicks, up to `steps`."""
    values = history(kicked, run, keep, steps, phases)
    if phases > 1:
        saves = np.arange(0, steps + 1, every)[:, None] + kick_steps(len(kicked.opening), phases)
        values = jnp.take_along_axis(values, saves // keep.every, axis=0)
    mean, half = kicked.unit * (phase_weights(phases).astype(values.dtype) @ values.T)
    fixed, (later, earlier) = jax.lax.stop_gradient(mean), kicked.sizes
    zero = jnp.zeros_like(later)
    shares = Shares(
        later * earlier * kicked.error,
        later * kicked.unit * run.error,
        jnp.abs(fixed - jax.lax.stop_gradient(half)).max(),
        zero,
    )
    return Signal(mean, shares, jnp.abs(fixed).max(), run.error, zero, zero, zero, fixed[:0])
