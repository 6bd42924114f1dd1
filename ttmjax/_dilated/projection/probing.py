"""A run at a few steps that span it, where it is compared with another. Traced code."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.precision import compiled
from .reduced import Reduced
from .run import Run

_PROBES = 768


@functools.cache
def probe_steps(steps: int) -> Int[np.ndarray, " probes"]:
    """The first and last steps, and between them ever more distant ones, at no fixed phase."""
    if steps < _PROBES:
        return np.arange(steps + 1)
    first, last = _PROBES // 3, _PROBES // 12
    between = np.geomspace(first, steps - last, _PROBES - first - last).astype(np.int64)
    between += np.random.default_rng(0).integers(-last, last, len(between))
    return np.concatenate([np.arange(first), between, steps - np.arange(last)])


def _coordinates(reduced: Reduced, strides: Int[np.ndarray, " k"]) -> Float[Array, "k c rank"]:
    """The projector's coordinates after so many strides."""
    bits = (strides >> np.arange(int(strides.max()).bit_length())[:, None]) & 1

    def digit(carry: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
        states, power = carry
        return (jnp.where(bit[:, None, None], states @ power, states), power @ power), None

    states = jnp.broadcast_to(reduced.state, (len(strides), *reduced.state.shape))
    return jax.lax.scan(digit, (states, jnp.asarray(reduced.matrix)), bits.astype(bool))[0][0]


@compiled
def probe(run: Run, steps: int) -> tuple[Float[Array, "probes parts n"], Float[Array, ""]]:
    """The states at the probes, and the run's error with the gain that its process showed."""
    wanted, head = probe_steps(steps), jax.lax.stop_gradient(jnp.asarray(run.head))
    states, gain = head[np.minimum(wanted, run.lead)], jnp.ones(())
    if run.reduced is not None:
        reduced = jax.lax.stop_gradient(run.reduced)
        strides, phases = np.divmod(np.maximum(wanted - run.lead, 0), reduced.readout.shape[1])
        strides, places = np.unique(strides, return_inverse=True)
        coordinates = _coordinates(reduced, strides)
        if reduced.readout.shape[1] <= len(reduced.matrix):  # whole strides take less memory
            later = jnp.tensordot(coordinates, reduced.readout, 1)[places, :, phases]
        else:
            later = jnp.einsum("kcr,rkgn->kcgn", coordinates[places], reduced.readout[:, phases])
        states = jnp.where((wanted > run.lead)[:, None, None], later.reshape(states.shape), states)
        # The basis is orthonormal, so these tell how much the process enlarges a row.
        gains = (
            jnp.linalg.norm(reduced.readout[1:], axis=-1),
            jnp.linalg.norm(coordinates[..., 1:], axis=-1),
        )
        size = jnp.maximum(1, jnp.linalg.norm(head[0]))
        gain = jnp.maximum(gains[0].max(initial=1), gains[1].max() / (2 * size))
    return states, gain * run.error


def largest_distance(
    one: Float[Array, "probes parts n"], other: Float[Array, "probes parts n"]
) -> Float[Array, ""]:
    """A bound on the trace norm of the difference of states, which for a qubit equals it."""
    return one.shape[-1] ** 0.25 * jnp.linalg.norm(one - other, axis=-1).sum(axis=-1).max()
