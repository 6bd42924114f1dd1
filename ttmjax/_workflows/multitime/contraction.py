"""The values of a correlation function along its `Itinerary`. All of it is traced code.

A complex state is two real rows, and so is an observable. Their product conjugates the latter.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.basis import to_coordinates
from ..._core.grid import Grid
from ..._core.linalg import norm_bound
from ..._core.operations import Sandwich
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._dilated.convergence.joint_state import start_rows
from ..._dilated.dynamics.exact import largest_error
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.scheme import Scheme, build_process
from ..._dilated.model.model import Model
from .following import follow
from .itinerary import Backward, Forward, Itinerary, Retreat
from .refinement import Reading


def observable_rows(process: JointProcess, a: Complex[Array, "d d"]) -> Float[Array, "2 size"]:
    """Those whose product with a state is `tr(a ρ)`."""
    coordinates = to_coordinates(a)
    parts = jnp.stack([coordinates.real, -coordinates.imag])
    return jax.vjp(process.reduce, jnp.zeros((2, process.size), parts.dtype))[1](parts)[0]


def pulled_back(
    process: JointProcess, operation: Sandwich, observables: Float[Array, "2 ... size"]
) -> Float[Array, "2 ... size"]:
    """The observables before the operation."""
    acted = lambda parts: process.sandwich(operation, parts)
    return jax.vjp(acted, observables)[1](observables)[0]


def as_complex(products: Float[Array, "parts 2 ..."]) -> Complex[Array, "..."]:
    """The value, from the product of each part of a state with each part of an observable."""
    real, imaginary = products[0, 0], -products[0, 1]
    if len(products) == 2:
        real, imaginary = real + products[1, 1], imaginary + products[1, 0]
    return jax.lax.complex(real, imaginary)


def unit_for(size: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(size > 0, size, 1)


def _retreated(
    process: JointProcess, observables: Float[Array, "2 ends c size"], retreat: Retreat, aim: Array
) -> tuple[Float[Array, "2 starts waits*c size"], Float[Array, " 2"]]:
    seen, _, errors = follow(process, observables[:, retreat.sources], retreat.leg, aim)
    picked = seen.swapaxes(2, 3)[:, retreat.chains, np.arange(seen.shape[3])]
    return picked.reshape(2, len(retreat.chains), -1, process.size), errors


def _crossed_forward(
    process: JointProcess, states: Array, observables: Array, forward: Forward, aim: Array
) -> tuple[Complex[Array, "states waits c"], Float[Array, "parts states size"], Array]:
    partners = observables.reshape(-1, process.size)
    seen, final, errors = follow(process, states, forward.leg, aim, partners)
    seen = seen.reshape(*seen.shape[:3], *observables.shape[:3])
    values = as_complex(jnp.moveaxis(seen, 3, 1))
    rows, waits = np.ogrid[tuple(map(slice, forward.sources.shape))]
    return values[rows, waits, forward.sources], final, errors


def _crossed_backward(
    process: JointProcess, states: Array, observables: Array, backward: Backward, aim: Array
) -> tuple[Complex[Array, "states waits c"], Float[Array, " 2"]]:
    table, errors = _retreated(process, observables, backward.retreat, aim)
    values = as_complex(jnp.einsum("psgx,qsbx->pqsgb", states[:, backward.groups], table))
    values = values.reshape(*backward.groups.shape, -1, observables.shape[2])
    group, place = backward.places[:, :, None]
    return values[group, place, backward.rests], errors


@compiled
def correlations_along(
    model: Model,
    grid: Grid,
    scheme: Scheme,
    start: Start,
    operations: list[Sandwich],
    a: Complex[Array, "d d"],
    itinerary: Itinerary,
    orders: list[Int[Array, "..."]],
    aim: Float[Array, ""],
) -> Reading:
    """`orders` takes each of the itinerary's increasing waits to the user's."""
    process, (before, forward, backward, after) = build_process(model, grid, scheme), itinerary
    # Rows stay about 1 long, so that one absolute accuracy suits all.
    gains = [unit_for((norm_bound(left) * norm_bound(right)).sum()) for left, right in operations]
    operations = [Sandwich(op.left / g, op.right) for op, g in zip(operations, gains, strict=True)]
    size, strength = (
        unit_for(largest_error(start) / 2).astype(a.real.dtype),
        unit_for(norm_bound(a)),
    )
    states, errors = start_rows(process, start)[:, None] / size, []
    for leg, operation in zip(before, operations, strict=False):
        seen, _, error = follow(process, states, leg, aim)
        errors.append(len(states) * error)
        states = process.sandwich(operation, seen.reshape(len(states), -1, process.size))
    observables = observable_rows(process, a / strength)[:, None, None]
    for retreat, operation in zip(after[::-1], operations[::-1], strict=False):
        observables, error = _retreated(process, observables, retreat, aim)
        observables = pulled_back(process, operation, observables)
        errors.append(2 * error)
    if forward is not None:
        values, states, error = _crossed_forward(process, states, observables, forward, aim)
        errors.append(len(states) * error)
    if backward is not None:
        late, error = _crossed_backward(process, states, observables, backward, aim)
        errors.append(2 * error)
        if forward is not None:
            early = jnp.pad(values, ((0, 0), (0, late.shape[1] - values.shape[1]), (0, 0)))
            late = jnp.where(backward.taken[..., None], late, early)
        values = late
    counts = [leg.saves for leg in before], [retreat.leg.saves for retreat in after]
    values = values.reshape(*counts[0], -1, *counts[1])
    for axis, order in reversed(list(enumerate(orders))):
        values = jnp.take(values, order, axis)
    unit = strength * math.prod(gains)
    bound, drift = unit * size * sum(errors[1:], errors[0])
    inherited = (unit * start.error).astype(unit.dtype)
    return Reading(unit * size * values, unit * size, bound, drift, 0 * unit, inherited, 0 * unit)
