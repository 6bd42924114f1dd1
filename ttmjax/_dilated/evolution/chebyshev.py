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
from ..._core.types import AnyArray
from .field import Extent

# One series spans at most so many of the fastest damping time, and so many radians.
_MOST_DAMPING, _MOST_TURNING = 64.0, 12.0
_MOST_TERMS, _POWERS, _MOST_PIECES = 96, 64, 2**16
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
Linear = Callable[[Float[Array, "c size"]], Array]


class Readout(NamedTuple):
    """A few numbers of the rows, to be given after each of so many equal parts of the span."""

    read: Linear
    parts: int


NO_READOUT = Readout(lambda rows: jnp.zeros(0, rows.dtype), 1)


class _Series(NamedTuple):
    order: Int[Array, ""]
    previous: _Term
    term: _Term
    total: _Term
    sizes: Float[Array, " 2"]  # of the last two terms
    largest: Float[Array, ""]
    readings: tuple[Float[Array, "terms ..."], Float[Array, " terms"]]  # of each term


def _longest(rows: Float[Array, "c size"]) -> Float[Array, ""]:
    flat = rows.reshape(len(rows), -1)
    return jnp.sqrt(jnp.einsum("cn,cn->c", flat, flat).max())


def _weights(q: Float[Array, ""], fraction: Float[Array, ""]) -> Float[Array, " terms"]:
    """Of each term, in the solution at a `fraction` of the way, up to a common factor."""
    powers = (q * fraction**2) ** np.arange(_POWERS, dtype=float)
    return fraction ** np.arange(_MOST_TERMS + 1, dtype=float) * (_BESSEL @ powers)


def _summed(
    change: Linear,
    rows: Float[Array, "c size"],
    extent: Extent,
    accuracy: Float[Array, ""],
    read: Linear,
    fractions: Float[AnyArray, " k"],
) -> tuple[Float[Array, "c size"], Float[Array, "k ..."], Bool[Array, ""]]:
    """`exp(change)` on the rows, what is `read` at `fractions` of the way, and if that is accurate.

    The polynomials are monic, and divided by the factorial of their order. They stay real whether
    the ellipse's foci, at ±2√q from its centre, are real or imaginary.
    """
    shift, q = extent.damping / 2, (extent.damping**2 / 4 - extent.turning**2) / 4
    weights, length, unit = _weights(q, jnp.ones(())), _longest(rows), epsilon(rows.dtype)
    allowed = jnp.maximum(accuracy / _TAIL, unit * length)

    def recorded(readings: tuple[Array, Array], order: Array, term: _Term) -> tuple[Array, Array]:
        return readings[0].at[order].set(read(term[0])), readings[1].at[order].set(term[1])

    def add_term(now: _Series) -> _Series:
        order = now.order + 1
        back = jnp.where(now.order < 2, 2 * q * now.order, q / jnp.maximum(now.order, 1))
        following = lambda change, term, previous: (change + shift * term - back * previous) / order
        term = jax.tree.map(following, (change(now.term[0]), 0), now.term, now.previous)
        total = jax.tree.map(lambda total, term: total + weights[order] * term, now.total, term)
        size = abs(weights[order]) * _longest(term[0])
        readings = recorded(now.readings, order, term)
        sizes, largest = jnp.stack([now.sizes[1], size]), jnp.maximum(now.largest, size)
        return _Series(order, now.term, term, total, sizes, largest, readings)

    first, zero = (rows, jnp.ones((), rows.dtype)), jnp.int32(0)
    total = jax.tree.map(lambda part: weights[0] * part, first)
    blank = jnp.zeros((len(weights), *read(rows).shape), rows.dtype), jnp.zeros_like(weights)
    sizes = jnp.full(2, jnp.inf, rows.dtype)
    begin = _Series(zero, first, first, total, sizes, 0 * length, recorded(blank, zero, first))
    # With imaginary foci the weights oscillate at first, and may be small by chance.
    unfinished = lambda now: (now.order**2 <= -4 * q) | (now.sizes.sum() > allowed * now.total[1])
    running = lambda now: unfinished(now) & (now.order < _MOST_TERMS)
    end = jax.lax.while_loop(running, add_term, begin)
    # Terms that are far larger than their sum leave their rounding errors in it.
    rounded = unit * end.largest > 16 * allowed * end.total[1]
    early = jax.vmap(_weights, (None, 0))(q, jnp.asarray(fractions))
    readings = jnp.tensordot(early / (early @ end.readings[1])[:, None], end.readings[0], 1)
    return end.total[0] / end.total[1], readings, ~(unfinished(end) | rounded)


class _Progress(NamedTuple):
    rows: Float[Array, "c size"]
    readings: Float[Array, "parts ..."]
    pieces: Float[Array, ""]  # into which the span is cut
    done: Float[Array, ""]


def chebyshev(
    change: Linear,
    rows: Float[Array, "c size"],
    extent: Extent,
    span: Float[Array, ""],
    accuracy: Float[Array, ""],
    readout: Readout,
) -> tuple[Float[Array, "c size"], Float[Array, "parts ..."]]:
    """`exp(span · change)` on the rows, and the readout. Both are NaN if that would take too long.

    An `extent` that is too small costs only time, as a series that fails is tried on half the span.
    """
    # Rounding errors grow as the exponential of the turning, and may spend half the spare digits.
    radians = jnp.clip(jnp.log(accuracy / epsilon(rows.dtype)) / 2, 2, _MOST_TURNING)
    pieces = span * jnp.maximum(extent.damping / _MOST_DAMPING, extent.turning / radians)
    pieces = jnp.where(span < 0, jnp.nan, jnp.maximum(1, jnp.ceil(pieces)))

    def attempt(now: _Progress) -> _Progress:
        step, share = span / now.pieces, accuracy / now.pieces
        scaled = Extent(step * extent.damping, step * extent.turning)
        ahead = np.arange(1, readout.parts + 1) * now.pieces / readout.parts - now.done
        rows, readings, met = _summed(
            lambda x: step * change(x), now.rows, scaled, share, readout.read, ahead.clip(0, 1)
        )
        # What lies further ahead is written again by a later piece.
        readings = jax.vmap(jnp.where)(ahead > 0, readings, now.readings)
        again = _Progress(now.rows, now.readings, 2 * now.pieces, 2 * now.done)
        onward = _Progress(rows, readings, now.pieces, now.done + 1)
        return jax.tree.map(lambda one, other: jnp.where(met, one, other), onward, again)

    running = lambda now: (now.done < now.pieces) & (now.pieces <= _MOST_PIECES * readout.parts)
    blank = jnp.zeros((readout.parts, *readout.read(rows).shape), rows.dtype)
    end = jax.lax.while_loop(running, attempt, _Progress(rows, blank, pieces, 0 * pieces))
    finished = end.done == end.pieces
    return jnp.where(finished, end.rows, jnp.nan), jnp.where(finished, end.readings, jnp.nan)
