"""The solution of an equation that does not depend on time, as a Chebyshev series. Traced code.

The polynomials are those of an ellipse around the eigenvalues. Where damping is what makes an
equation stiff, their number grows only with the root of its fastest rate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.precision import epsilon
from .field import Extent

# One series spans at most so many of the fastest damping time, and so many radians.
_MOST_DAMPING, _MOST_TURNING = 64.0, 12.0
_MOST_TERMS, _POWERS = 96, 64
# A series ends with terms this far below the accuracy, which leaves room for those after them.
_TAIL = 32
# Row k holds the Taylor coefficients of 0F1(k + 1, q), which are those of a Bessel function I_k.
_BESSEL = np.array(
    [
        [1 / (math.factorial(j) * math.perm(k + j, j)) for j in range(_POWERS)]
        for k in range(_MOST_TERMS + 1)
    ]
)

# The rows, and a number that stands for whatever the equation conserves.
_Term = tuple[Float[Array, "c size"], Float[Array, ""]]
Change = Callable[[Float[Array, "c size"]], Float[Array, "c size"]]


class _Series(NamedTuple):
    order: Int[Array, ""]
    previous: _Term
    term: _Term
    total: _Term
    sizes: Float[Array, " 2"]  # of the last two terms
    largest: Float[Array, ""]


def _longest(rows: Float[Array, "c size"]) -> Float[Array, ""]:
    return jnp.sqrt((rows**2).sum(axis=tuple(range(1, rows.ndim))).max())


def _summed(
    change: Change, rows: Float[Array, "c size"], extent: Extent, accuracy: Float[Array, ""]
) -> tuple[Float[Array, "c size"], Bool[Array, ""]]:
    """`exp(change)` on the rows, and whether it is accurate.

    The polynomials are monic, and divided by the factorial of their order. They stay real whether
    the ellipse's foci, at ±2√q from its centre, are real or imaginary.
    """
    shift, q = extent.damping / 2, (extent.damping**2 / 4 - extent.turning**2) / 4
    weights = _BESSEL @ q ** np.arange(_POWERS, dtype=float)
    length, unit = _longest(rows), epsilon(rows.dtype)
    allowed = jnp.maximum(accuracy / _TAIL, unit * length)

    def add_term(now: _Series) -> _Series:
        order = now.order + 1
        back = jnp.where(now.order < 2, 2 * q * now.order, q / jnp.maximum(now.order, 1))
        following = lambda change, term, previous: (change + shift * term - back * previous) / order
        term = jax.tree.map(following, (change(now.term[0]), 0), now.term, now.previous)
        total = jax.tree.map(lambda total, term: total + weights[order] * term, now.total, term)
        size = abs(weights[order]) * _longest(term[0])
        sizes = jnp.stack([now.sizes[1], size])
        return _Series(order, now.term, term, total, sizes, jnp.maximum(now.largest, size))

    # With imaginary foci the weights oscillate at first, and may be small by chance.
    unfinished = lambda now: (now.order**2 <= -4 * q) | (now.sizes.sum() > allowed * now.total[1])
    first = rows, jnp.ones((), rows.dtype)
    total = jax.tree.map(lambda part: weights[0] * part, first)
    begin = _Series(jnp.int32(0), first, first, total, jnp.full(2, jnp.inf, rows.dtype), 0 * length)
    running = lambda now: unfinished(now) & (now.order < _MOST_TERMS)
    end = jax.lax.while_loop(running, add_term, begin)
    # Terms that are far larger than their sum leave their rounding errors in it.
    rounded = unit * end.largest > 16 * allowed * end.total[1]
    return end.total[0] / end.total[1], ~(unfinished(end) | rounded)


class _Progress(NamedTuple):
    rows: Float[Array, "c size"]
    pieces: Float[Array, ""]  # into which the span is cut
    done: Float[Array, ""]


def chebyshev(
    change: Change,
    rows: Float[Array, "c size"],
    extent: Extent,
    span: Float[Array, ""],
    accuracy: Float[Array, ""],
    most: int,
) -> Float[Array, "c size"]:
    """`exp(span · change)` on the rows, or NaN if that takes more than the `most` series.

    An `extent` that is too small costs only time, as a series that fails is tried on half the span.
    """
    # Rounding errors grow as the exponential of the turning, and may spend half the spare digits.
    radians = jnp.clip(jnp.log(accuracy / epsilon(rows.dtype)) / 2, 2, _MOST_TURNING)
    pieces = span * jnp.maximum(extent.damping / _MOST_DAMPING, extent.turning / radians)
    pieces = jnp.where(span < 0, jnp.nan, jnp.maximum(1, jnp.ceil(pieces)))

    def attempt(now: _Progress) -> _Progress:
        step = span / now.pieces
        scaled = Extent(step * extent.damping, step * extent.turning)
        rows, met = _summed(lambda x: step * change(x), now.rows, scaled, accuracy / now.pieces)
        again = _Progress(now.rows, 2 * now.pieces, 2 * now.done)
        onward = _Progress(rows, now.pieces, now.done + 1)
        return jax.tree.map(lambda one, other: jnp.where(met, one, other), onward, again)

    running = lambda now: (now.done < now.pieces) & (now.pieces <= most)
    end = jax.lax.while_loop(running, attempt, _Progress(rows, pieces, jnp.zeros_like(pieces)))
    return jnp.where(end.done == end.pieces, end.rows, jnp.nan)
