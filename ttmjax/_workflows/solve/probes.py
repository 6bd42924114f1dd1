"""Runs at different sizes, compared at a few steps that span them. Traced code."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.tracing import to_host
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._dilated.convergence.currents import Gauge, columns_of, currents_gap, gauge_of
from ..._dilated.evolution.metered import Meter
from ..._dilated.projection.reduced import Reduced
from ..._dilated.projection.run import Run, SaveSpec

_PROBES = 768


class Readings(NamedTuple):
    """The part of a run that holds its currents, and their values at the probes."""

    run: Run
    gauge: Gauge
    probes: Float[Array, "probes readings"]


class Probed(NamedTuple):
    """A run, any states at the probes, and the error that it has at its size."""

    run: Run
    start: Start
    states: Float[Array, "probes parts n"] | None
    error: Float[Array, ""]
    currents: Readings | None = None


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


def probed_with(meter: Meter, run: Run, start: Start, steps: int, tol: float) -> Probed:
    """For a run that ends in the meter's readings. Its error covers those too, in proportion."""
    (values, error), n = to_host(probe(run, steps)), run.head.shape[-1] - len(meter.units)
    states, readings, spent = values[..., :n], values[:, 0, n:], to_host(start.error)
    gauge = to_host(gauge_of(meter, readings, tol))
    error = (error + spent) / gauge.scale.clip(max=1) - spent
    currents = Readings(columns_of(run, slice(n, None)), gauge, readings)
    return Probed(columns_of(run, slice(n)), start, states, error, currents)


@compiled
def _distance(one: Array, other: Array, errors: tuple[Array, Array]) -> Float[Array, ""]:
    # This bounds the trace norm, and equals it for a qubit.
    gap = one.shape[-1] ** 0.25 * jnp.linalg.norm(one - other, axis=-1).sum(axis=-1).max()
    return jnp.maximum(gap, errors[1] - errors[0])


def distance(one: Probed, other: Probed) -> Float[Array, ""]:
    """How far apart two runs are. A worse projector on the second could hide that much."""
    gap = _distance(one.states, other.states, (one.error, other.error))
    if one.currents is None or other.currents is None:
        return gap
    return jnp.maximum(gap, currents_gap(one.currents[1:], other.currents[1:]))


def thinned(run: Run, keep: SaveSpec) -> Run:
    """A run that kept every step, with only what `keep` asks for."""
    reduced = run.reduced and run.reduced._replace(readout=keep.read(run.reduced.readout))
    return run._replace(head=keep.read(run.head[:: keep.every]), reduced=reduced)
