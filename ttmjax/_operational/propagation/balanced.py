"""The recursion across a span of steps, in coordinates that keep its powers well conditioned.

A fit has large coefficients that cancel. Its `pending` is then a poor state: a unit of it may
grow a thousandfold before it decays, and a matrix power loses about the cube of that to rounding.
Here each coordinate's states over one span are orthogonal instead. The span's matrices come from
plain steps on these, so they carry no more rounding than plain steps do.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.linalg import factorise
from ..tensors.recursion import run_periods

# Steps in a span, within which the early growth of a disturbance is mostly over.
SPAN = 256


class Realisation(NamedTuple):
    """`y = pending @ enter` and `pending = y @ leave`; a span on, y is `y @ leap`."""

    enter: Float[Array, "mn mn"]
    leave: Float[Array, "mn mn"]
    leap: Float[Array, "mn mn"]
    readout: Float[Array, "mn span n"]


def span_periods(cycle: Float[Array, "period n mn"]) -> int:
    """A span covers the memory, so that its states determine `pending`."""
    period, n, size = cycle.shape
    return math.ceil(max(SPAN, size // n) / period)


def _triangular_pair(responses: Float[Array, "mn span_n"]) -> tuple[Array, Array]:
    """The unit lower triangle that relates the rows to orthogonal ones, and its inverse."""
    upper = jnp.linalg.qr(responses.T, mode="r")
    identity = jnp.eye(len(upper), dtype=upper.dtype)
    lower = identity + jnp.triu(upper / jnp.diag(upper)[:, None], 1).T
    return lower, jax.scipy.linalg.solve_triangular(lower, identity, lower=True, unit_diagonal=True)


def realise(cycle: Float[Array, "period n mn"]) -> Realisation:
    _, n, size = cycle.shape
    periods = span_periods(cycle)
    # With the traces last, a triangular change leaves a conserved trace exactly as it is.
    order = np.argsort(np.arange(size) % n == 0, kind="stable")
    impulses = jnp.eye(size, dtype=cycle.dtype)[order]
    # Any change of coordinates gives the same states, so it needs no derivative.
    _, responses = run_periods(impulses, jax.lax.stop_gradient(cycle), periods)
    lower, inverse = factorise(_triangular_pair, responses.swapaxes(0, 1).reshape(size, -1))
    enter, leave = lower[np.argsort(order)], inverse[:, np.argsort(order)]
    ends, states = run_periods(leave, cycle, periods)
    return Realisation(enter, leave, ends @ enter, states.swapaxes(0, 1))
