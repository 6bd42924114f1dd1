"""One DOP853 step of a linear equation, and its adjoint."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.linalg import weighted_sum
from ..._core.precision import epsilon
from . import tableau
from .field import Field

_STAGES = len(tableau.NODES)
# Row k combines the slopes into the point of stage k, and the last row into the step's result.
POINTS = np.array(
    [[*row, *[0] * (_STAGES - len(row))] for row in (*tableau.STAGES, tableau.WEIGHTS)]
)
ERRORS = np.array([tableau.FIFTH_ORDER_ERROR, tableau.THIRD_ORDER_ERROR])

# Up to this many numbers in the rows, a loop over the stages costs more than their work.
_WRITTEN_OUT = 2**9
# From this many numbers on, each stage has a sum of its own, which reads a third as much.
_SWITCHED = 2**12

# The field at a point, times the step, given what was prepared for a stage.
Slope = Callable[[PyTree, Array], Array]
# The points, with the result last, and the slopes.
Stages = tuple[Float[Array, "stages+1 c size"], Float[Array, "stages c size"]]


def _transposed(slope: Slope) -> Slope:
    return lambda time, rows: jax.linear_transpose(lambda point: slope(time, point), rows)(rows)[0]


class PreparedField(Field):
    """A field whose dependence on time is worked out for all the stages of a step at once.

    Otherwise XLA would evaluate a drive again for each number of the state.
    """

    def writes_out(self, differentiated: bool) -> bool:
        """Whether a few rows should go through the stages with no loop, which compiles longer."""
        return False

    @abc.abstractmethod
    def prepare(self, t: Float[Array, ""]) -> PyTree:
        """All that `act` needs to know of the time."""

    @abc.abstractmethod
    def act(self, prepared: Any, rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        """The time derivative of each row."""

    def pull(self, prepared: Any, rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        """The transpose of `act`."""
        return _transposed(self.act)(prepared, rows)

    def __call__(self, t: Float[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        return self.act(self.prepare(t), rows)


def _combined(weights: Float[np.ndarray, " stages"], slopes: Sequence[Array] | Array) -> Array:
    """A sum that skips the many zeros of the tableau."""
    terms = [float(weights[k]) * slopes[k] for k in np.flatnonzero(weights).tolist()]
    return sum(terms[1:], terms[0])


def _largest_error(slopes: Sequence[Array] | Array) -> Float[Array, ""]:
    errors = jnp.stack([_combined(weights, slopes) for weights in ERRORS])
    fifth, third = jnp.sum(errors**2, axis=tuple(range(2, errors.ndim))).max(axis=1)
    return jnp.where(fifth == 0, 0, fifth / jnp.sqrt(fifth + 0.01 * third))


def _forward(
    slope: Slope, times: PyTree, source: Callable[[Any], Array], slopes: Array
) -> tuple[Float[Array, "stages c size"], Float[Array, "c size"], Float[Array, "stages c size"]]:
    """The stages' points, the result and the slopes, added to `source(k)` and to `slopes`."""

    # Carrying the point keeps XLA from recomputing it for each band of an operator.
    def stage(carry: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], Array]:
        (point, slopes), (k, time, weights) = carry, item
        slopes = jax.lax.dynamic_update_index_in_dim(slopes, slopes[k] + slope(time, point), k, 0)
        if point.size < _SWITCHED:
            return (source(k + 1) + weighted_sum(weights, slopes), slopes), point
        sums = [lambda base, row=row: base + _combined(row, slopes) for row in POINTS[1:]]
        return (jax.lax.switch(k, sums, source(k + 1)), slopes), point

    items = jnp.arange(_STAGES), times, POINTS[1:].astype(slopes.dtype)
    (result, slopes), points = jax.lax.scan(stage, (source(0), slopes), items)
    return points, result, slopes


def _written_out(slope: Slope, times: Array, rows: Array) -> tuple[Array, list[Array]]:
    """The result and the slopes with no loop, which is quicker where a stage is one product."""
    point, slopes = rows, []
    for k, weights in enumerate(POINTS[1:]):
        slopes.append(slope(times[k], point))
        point = rows + _combined(weights, slopes)
    return point, slopes


def _backward(back: Slope, times: PyTree, sources: Stages) -> Stages:
    """The transpose of `_forward`, given that of its slope."""

    def stage(carry: tuple[Array, Array], item: Any) -> tuple[tuple[Array, Array], Array]:
        (pull, points), (k, time, weights) = carry, item
        point = back(time, pull)
        points = jax.lax.dynamic_update_index_in_dim(points, points[k] + point, k, 0)
        return (slopes[k - 1] + weighted_sum(weights, points), points), pull

    points, slopes = sources
    columns = POINTS.T.astype(points.dtype)
    begin = slopes[-1] + columns[-1, -1] * points[-1], points
    items = jnp.arange(_STAGES), times, np.roll(columns, 1, axis=0)
    (_, points), pulls = jax.lax.scan(stage, begin, items, reverse=True)
    return points, pulls


def _as_linear_solve(
    slope: Slope, back: Slope, times: PyTree, rows: Float[Array, "c size"], zeros: Array
) -> Stages:
    """The stages are a triangular system. Differentiating their loop would cost 4 times more."""

    # One array of unknowns: JAX cannot transpose a solve with a part that is known to be zero.
    def split(unknowns: Array) -> Stages:
        return unknowns[: _STAGES + 1], unknowns[_STAGES + 1 :]

    def system(unknowns: Array) -> Array:
        points, slopes = split(unknowns)
        combined = jnp.tensordot(POINTS.astype(rows.dtype), slopes, 1)
        return jnp.concatenate([points - combined, slopes - jax.vmap(slope)(times, points[:-1])])

    def solve(_: Any, sources: Array) -> Array:
        points, result, slopes = _forward(slope, times, lambda k: sources[k], split(sources)[1])
        return jnp.concatenate([points, result[None], slopes])

    sources = jnp.concatenate([jnp.broadcast_to(rows, (_STAGES + 1, *rows.shape)), zeros])
    transposed = lambda _, sources: jnp.concatenate(_backward(back, times, split(sources)))
    return split(jax.lax.custom_linear_solve(system, sources, solve, transposed))


def margin_of(start: Float[Array, ""], end: Float[Array, ""]) -> Float[Array, ""]:
    """How far a step within this interval keeps from an edge, so that rounding cannot cross it."""
    return 8 * epsilon(jnp.result_type(start, end)) * jnp.maximum(abs(start), abs(end))


def stage_times(
    t: Float[Array, ""], end: Float[Array, ""], margin: Float[Array, ""]
) -> Float[Array, " stages"]:
    times = t + (end - t) * np.array(tableau.NODES)
    # A step that touches a discontinuity must see only its own side.
    return times + jax.lax.stop_gradient(
        jnp.maximum(jnp.minimum(times, end - margin), t + margin) - times
    )


def runge_kutta(
    field: Field,
    t: Float[Array, ""],
    end: Float[Array, ""],
    rows: Float[Array, "c size"],
    margin: Float[Array, ""],
    differentiated: bool,
) -> tuple[Float[Array, "c size"], Float[Array, ""]]:
    """The rows at `end`, and an estimate of the largest error of a row."""
    times = stage_times(t, end, margin)
    step = (end - t).astype(rows.dtype)
    act: Slope = field
    pull = _transposed(field)
    if isinstance(field, PreparedField):
        act, pull, times = field.act, field.pull, jax.vmap(field.prepare)(times)
    slope = lambda time, point: step * act(time, point)
    zeros = jnp.zeros((_STAGES, *rows.shape), rows.dtype)
    slopes: list[Array] | Array
    if (
        rows.size <= _WRITTEN_OUT
        and isinstance(field, PreparedField)
        and field.writes_out(differentiated)
    ):
        result, slopes = _written_out(slope, times, rows)
    elif differentiated:
        back = lambda time, point: step * pull(time, point)
        points, slopes = _as_linear_solve(slope, back, times, rows, zeros)
        result = points[-1]
    else:
        _, result, slopes = _forward(slope, times, lambda _: rows, zeros)
    return result, _largest_error(jax.lax.stop_gradient(slopes))
