"""The search for a zero of a curve that a traced function switches or peaks on.

A curve such as `cos(w * t) - 0.99999` is broad, however narrow the pulse that is cut from it. So a
few values and slopes show where it changes sign, or turns close enough to zero to do so unseen.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.precision import precise
from .crossings import Curves

_CELLS, _MOST_ROUNDS = 64, 12

# A pytree that holds all the numbers that the curves depend on.
CurvesAt = Callable[[Float[Array, ""]], Curves]


class _Bracket(NamedTuple):
    low: Float[Array, ""]
    high: Float[Array, ""]
    rounds: Int[Array, ""]  # that found a suspect
    suspect: Bool[Array, ""]


def _with_slopes(curves_at: CurvesAt, t: Float[Array, ""]) -> tuple[Curves, Curves]:
    return jax.jvp(curves_at, (t,), (jnp.ones_like(t),))


def _suspects(curves_at: CurvesAt, times: Float[Array, " k+1"]) -> Bool[Array, " k"]:
    """Between which of these evenly spaced times a zero lies, or cannot be ruled out."""
    curves, rates = jax.vmap(lambda t: _with_slopes(curves_at, t))(times)
    values, slopes = (jnp.concatenate([x.gaps, x.zeros], axis=1) for x in (curves, rates))
    width, above = times[1] - times[0], values > 0
    nearing = jnp.where(above, slopes < 0, slopes > 0)
    close = abs(values) <= 2 * width * abs(slopes)
    turns = nearing[:-1] & ~nearing[1:] & (close[:-1] | close[1:])
    quick = (width * abs(rates.phases) > 1).any(axis=1)
    return ((above[:-1] != above[1:]) | turns).any(axis=1) | quick[:-1] | quick[1:]


def next_zero(
    curves_at: CurvesAt, t: Float[Array, ""], limit: Float[Array, ""], blur: Float[Array, ""]
) -> Float[Array, ""]:
    """The first zero between `t` and `limit`, within `blur`, or else infinity. No derivative.

    Where a suspicion comes to nothing, this is the time up to which there is no zero.
    """
    fractions = np.linspace(0, 1, _CELLS + 1, dtype=t.dtype)

    def narrow(now: _Bracket) -> _Bracket:
        times = jnp.where(fractions < 1, now.low + (now.high - now.low) * fractions, now.high)
        suspects = _suspects(curves_at, times)
        first, any_ = suspects.argmax(), suspects.any()
        high = jnp.where(any_, times[first + 1], now.high)
        return _Bracket(times[first], high, now.rounds + any_, any_)

    def running(now: _Bracket) -> Array:
        return now.suspect & (now.high - now.low > blur) & (now.rounds < _MOST_ROUNDS)

    found = jax.lax.while_loop(running, narrow, _Bracket(t, limit, jnp.int32(0), jnp.bool_(True)))
    return jnp.where(found.rounds > 0, found.high, jnp.inf)


def vanishing_gap(
    curves_at: CurvesAt, t: Float[Array, ""], within: Float[Array, ""]
) -> Bool[Array, " gaps"]:
    """Marks the gap, if any, that passes through zero at `t`. Others may only jump there."""
    curves, rates = _with_slopes(curves_at, t)
    distances = abs(curves.gaps / rates.gaps)
    distances = jnp.where(distances <= within, distances, jnp.inf)
    return (jnp.arange(len(distances)) == distances.argmin()) & (distances <= within)


@eqx.filter_custom_jvp
def moving_zero(
    curves_at: CurvesAt, t: Float[Array, ""], marked: Bool[Array, " gaps"]
) -> Float[Array, ""]:
    """The zero `t` of the marked gap, with derivatives of every order by the curves' numbers."""
    return t


@moving_zero.def_jvp
@precise
def _moving_zero_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    (curves_at, _, marked), t = primals, moving_zero(*primals)
    own = lambda curves: jnp.where(marked, curves.gaps, 0).sum()
    slope = own(_with_slopes(curves_at, t)[1])
    _, change = eqx.filter_jvp(lambda curves_at: own(curves_at(t)), (curves_at,), tangents[:1])
    return t, jnp.zeros_like(t) if change is None else -change / jnp.where(slope == 0, 1, slope)
