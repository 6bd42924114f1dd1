"""Time-ordered exponentials, differentiable in both modes and free of host callbacks.

A result that misses its accuracy is NaN, derivatives included, so it cannot pass for a good one.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.checks.arguments import as_positive
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.loops import reversible_while
from ..._core.precision import epsilon, precise
from ..._core.status import Status, flag
from ..drives.staggering import staggered
from .chebyshev import NO_READOUT, chebyshev
from .field import Field
from .resolution import moving_numbers, watch_of
from .runge_kutta import PreparedField, margin_of, runge_kutta, stage_times

MOST_STEPS = 2**17
# DOP853 is stable for steps up to about this many inverse rates, in any damped direction.
STABLE_STEP = 5.9
# Steps of this many are accurate to about 1e-7 in any direction.
_ACCURATE_STEP = 1.0
_MOST_SQUARINGS = 49


class _Progress(NamedTuple):
    t: Float[Array, ""]
    rows: Float[Array, "c size"]
    step: Float[Array, ""]
    reach: Float[Array, ""]  # the longest step, in inverse rates
    attempts: Int[Array, ""]
    ended: Bool[Array, ""]
    sizes: Float[Array, " shapes"]  # the largest values seen of the watched drives


def as_accuracy(accuracy: Any, dtype: Any) -> Float[Array, ""]:
    """The error allowed in one interval, by default 1e-9, or 1e-5 in single precision."""
    if accuracy is None:
        accuracy = 1e-9 if epsilon(dtype) < 1e-10 else 1e-5
    accuracy = as_positive(accuracy, "accuracy")
    if is_concrete(accuracy) and accuracy < 10 * epsilon(dtype):
        raise TTMError(
            f"`accuracy` is {accuracy}, below what rounding allows. "
            f"Ask for {10 * epsilon(dtype):.0e} or more."
        )
    return accuracy


def accuracy_status(*results: Array) -> Int[Array, ""]:
    """The integrator marks failure with NaN. Traced."""
    finite = jnp.stack([jnp.isfinite(result).all() for result in results]).all()
    return flag(~finite, Status.INACCURATE)


def _reach(before: Float[Array, "c size"], after: Float[Array, "c size"]) -> Float[Array, ""]:
    """How long a differentiated step may be.

    The control of errors sees only the rows. If they are at rest or leave entries empty, their
    derivative may well be quicker than they are.
    """
    empty = (after == 0).all(axis=0).any()
    resting = ((after - before) ** 2).sum() <= 1e-10 * (before**2).sum()
    return jnp.where(empty | resting, _ACCURATE_STEP, STABLE_STEP)


def _integrate(
    field: Field,
    rows: Array,
    start: Array,
    end: Array,
    accuracy: Array,
    moving: tuple[tuple[int, ...], ...] | None = None,
) -> Array:
    """Under differentiation, `moving` says which numbers of the drives have derivatives."""
    freeze, reversible = jax.lax.stop_gradient, moving is not None
    span = freeze(end - start)
    margin = freeze(margin_of(start, end))
    watch = None
    if moving is not None:
        field = staggered(field, start, end)
        watch = watch_of(field, moving)
    sizes, noise = watch.survey(freeze(start), span) if watch else (jnp.zeros(0),) * 2
    next_stop = field.stops(start, end)

    def attempt(now: _Progress) -> _Progress:
        rate = freeze(field.rate(now.t + margin))
        wanted = jnp.maximum(jnp.minimum(now.step, now.reach / rate), 2 * margin)
        stop = next_stop(now.t + margin)
        stopped = stop < now.t + wanted
        target = jnp.where(stopped, stop, now.t + wanted)
        # A stop at the very end is still visited, or its derivative would be lost.
        last = target > end + margin
        target = jnp.where(last, end, target)
        rows, error = runge_kutta(field, now.t, target, now.rows, margin, reversible)
        taken = freeze(target - now.t)
        # Each step gets its share of the error, with a floor for undeclared discontinuities.
        unresolvable = taken <= 4 * margin
        share = jnp.where(unresolvable, 0.1, jnp.maximum(taken / span, 1e-4))
        excess = error / jnp.maximum(freeze(accuracy) * share, epsilon(rows.dtype))
        sizes = now.sizes
        if watch:
            times = stage_times(*freeze((now.t, target)), margin)
            coarse, sizes = watch.excess(times, taken / span, sizes, noise)
            excess = jnp.where(unresolvable, excess, jnp.maximum(excess, coarse))
        accepted, reach = excess <= 1, now.reach
        if reversible:
            own = field.entries
            reach = _reach(*freeze((now.rows[:, :own], rows[:, :own]))).astype(reach.dtype)
            reach = jnp.where(unresolvable, now.reach, reach)
            accepted &= (reach >= now.reach) | (taken * rate <= reach)
        step = taken * jnp.clip(0.9 * excess ** (-1 / 7), 0.1, 5)
        step = jnp.where(accepted & stopped, jnp.maximum(step, wanted), step)
        failed = hopeless | ~accepted & (unresolvable | jnp.isnan(excess))
        failed |= (now.attempts >= MOST_STEPS) & ~(accepted & last)
        # NaN is put in here. After the loop, a gradient would run it again to learn of a failure.
        poison = jnp.where(failed, jnp.nan, 1).astype(rows.dtype)
        return _Progress(
            jnp.where(accepted, target, now.t),
            poison * jnp.where(accepted | failed, rows, now.rows),
            step,
            reach,
            now.attempts + 1,
            accepted & last | failed,
            sizes,
        )

    rates = freeze(jax.vmap(field.rate)(start + span * np.array([0.0, 0.37, 0.81])))
    hopeless = ~(rates.min() * span < STABLE_STEP * MOST_STEPS) | (span < 0)
    first = jnp.minimum(field.first_step / rates[0], 2 * span).astype(span.dtype)
    first = jnp.where(span > 0, first, jnp.inf)
    reach = jnp.full_like(first, STABLE_STEP)
    # A hopeless run still makes one attempt, or its derivative would be 0 and not NaN.
    begin = _Progress(start, rows, first, reach, jnp.int32(0), jnp.bool_(False), sizes)
    running = lambda now: ~now.ended
    if reversible:
        return reversible_while(running, attempt, begin, MOST_STEPS + 1).rows
    return jax.lax.while_loop(running, attempt, begin).rows


@eqx.filter_custom_jvp
def integrate(
    field: Field,
    rows: Float[Array, "c size"],
    start: Float[Array, ""],
    end: Float[Array, ""],
    accuracy: Float[Array, ""],
) -> Float[Array, "c size"]:
    """Solve `d rows / dt = field(t, rows)`, to an absolute `accuracy` in each row's 2-norm."""
    with jax.default_matmul_precision("highest"):
        if (extent := field.extent()) is None:
            return _integrate(field, rows, start, end, accuracy)
        assert isinstance(field, PreparedField)
        change = functools.partial(field.act, field.prepare(start))
        return chebyshev(change, rows, extent, end - start, accuracy, NO_READOUT)[0]


@integrate.def_jvp
@precise
def _integrate_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    moving = moving_numbers(tangents[0])
    with jax.default_matmul_precision("highest"):
        result, tangent = eqx.filter_jvp(
            functools.partial(_integrate, moving=moving), primals, tangents
        )
    return result, jnp.zeros_like(result) if tangent is None else tangent


def exponential(matrix: Float[Array, "n n"], accuracy: Float[Array, ""]) -> Float[Array, "n n"]:
    """`exp(matrix)` by scaling and squaring. JAX's `expm` loses eight digits at some norms."""
    norm = jax.lax.stop_gradient(jnp.abs(matrix).sum(axis=0).max())
    reachable = (norm * epsilon(matrix.dtype) <= 10 * accuracy) & (4 * norm <= 2.0**_MOST_SQUARINGS)
    squarings = jnp.where(reachable, jnp.ceil(jnp.log2(jnp.maximum(4 * norm, 1))), 0)
    scaled = matrix / 2**squarings
    # The identity is left out until the end, as it would swamp the small terms.
    series, _ = jax.lax.scan(
        lambda rest, order: ((scaled + scaled @ rest) / order, None),
        jnp.zeros_like(matrix),
        np.arange(12, 0, -1, dtype=matrix.dtype),
    )
    _, series = reversible_while(
        lambda state: state[0] < squarings,
        lambda state: (state[0] + 1, 2 * state[1] + state[1] @ state[1]),
        (jnp.zeros_like(squarings), series),
        _MOST_SQUARINGS,
    )
    poison = jnp.where(reachable, 1, jnp.nan).astype(matrix.dtype)
    return (jnp.eye(len(matrix), dtype=matrix.dtype) + series) * poison
