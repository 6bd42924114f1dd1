"""Runs at different sizes, with the states and currents by which they are compared. Traced code."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._core.checks.tracing import to_host
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._dilated.convergence.currents import Gauge, columns_of, currents_gap, gauge_of
from ..._dilated.evolution.metered import Meter
from ..._dilated.projection.probing import largest_distance, probe
from ..._dilated.projection.run import Run, SaveSpec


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
    return jnp.maximum(largest_distance(one, other), errors[1] - errors[0])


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
