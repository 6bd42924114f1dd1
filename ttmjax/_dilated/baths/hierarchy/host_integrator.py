"""The scheme of `evolution.integrator` in NumPy, for a hierarchy on the host. Host code."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._core.precision import compiled, epsilon
from ...evolution import tableau
from ...evolution.integrator import MOST_STEPS, STABLE_STEP
from ...evolution.runge_kutta import ERRORS, POINTS
from ...lindblad.generators import MatrixGenerator

# The drives are sampled for this many equal steps at once, and so many samples are kept.
_AHEAD = 16
_KEPT = 128
_NODES = np.arange(_AHEAD)[:, None] + np.array(tableau.NODES)
_ROUNDING = epsilon(float)

Rows = Float[np.ndarray, "c size"]
Flat = Float[np.ndarray, " k"]


@compiled
def _sampled(
    generator: MatrixGenerator, times: Float[Array, "steps stages"]
) -> tuple[Float[Array, "steps stages DD DD"], Float[Array, " steps"]]:
    return jax.vmap(jax.vmap(generator.matrix))(times), jax.vmap(generator.rate)(times[:, 0])


def _samples(
    generator: MatrixGenerator, instant: Float[np.ndarray, "DD DD"], times: bytes
) -> tuple[np.ndarray, np.ndarray]:
    matrices, rates = _sampled(generator, np.frombuffer(times).reshape(_NODES.shape))
    return np.asarray(matrices) + instant, np.asarray(rates)


@compiled
def _next_stop(generator: MatrixGenerator, times: Float[Array, " 3"]) -> Float[Array, ""]:
    start, end, now = times
    return jnp.asarray(generator.stops(start, end)(now))


class _Stages:
    """A step's arrays and their views, made once, as a stage takes only microseconds."""

    def __init__(self, numbers: int, entries: int) -> None:
        self.known, self.point = np.empty((len(POINTS), numbers)), np.empty(numbers)
        self.weights, self.operators = np.ones((len(POINTS),) * 2), self.point.reshape(-1, entries)
        self.views = [
            (slope, slope.reshape(-1, entries), self.weights[k, : k + 1], self.known[: k + 1])
            for k, slope in enumerate(self.known[1:], 1)
        ]

    def step(
        self, matrices: np.ndarray, linked: Callable[[Flat], Flat], rows: Rows, step: float
    ) -> tuple[Rows, float]:
        """The rows one step later, and an estimate of the largest error of a row."""
        point, operators = self.point, self.operators
        self.known[0] = point[:] = rows.ravel()
        np.multiply(step, POINTS, self.weights[:, 1:])
        for matrix, (slope, own, weights, known) in zip(matrices, self.views, strict=True):
            operators.dot(matrix, own)
            slope += linked(point)
            weights.dot(known, point)
        errors = ERRORS.dot(self.known[1:]).reshape(2, *rows.shape)
        fifth, third = step**2 * np.einsum("kcn,kcn->kc", errors, errors).max(axis=1)
        return point.reshape(rows.shape).copy(), fifth and fifth / np.sqrt(fifth + 0.01 * third)


class HostIntegrator:
    """For operators that each follow the `generator` plus an `instant` one, and are `linked`.

    From the generator's fastest rate, `rate` gives that of the whole.
    """

    def __init__(
        self,
        generator: MatrixGenerator,
        instant: Float[np.ndarray, "DD DD"],
        linked: Callable[[Flat], Flat],
        rate: Callable[[float], float],
    ) -> None:
        self.linked, self.rate = linked, rate
        self._fastest, self._driven = rate(0.0), generator.model.driven
        self._stages = functools.cache(functools.partial(_Stages, entries=len(instant)))
        # Each period asks for the same times again.
        self._samples = functools.lru_cache(_KEPT)(functools.partial(_samples, generator, instant))
        self._stops = functools.cache(lambda *times: float(_next_stop(generator, np.array(times))))

    def _sample(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._samples((times if self._driven else _NODES).tobytes())

    def _stop(self, start: float, end: float, now: float) -> float:
        """The first edge of a drive in an interval, after `now`."""
        return self._stops(start, end, now) if self._driven else math.inf

    def slope(self, rows: Rows) -> Rows:
        """The time derivative, if there is no drive."""
        matrix, point = self._sample(_NODES)[0][0, 0], rows.ravel()
        own = point.reshape(-1, len(matrix)) @ matrix
        return (own.ravel() + self.linked(point)).reshape(rows.shape)

    def __call__(self, rows: Rows, start: float, end: float, accuracy: float) -> Rows:
        """The rows at `end`, to an absolute `accuracy` in the 2-norm of each, or else NaN."""
        span, margin = end - start, 8 * _ROUNDING * max(abs(start), abs(end))
        t, wanted, attempts = start, math.inf, 0
        most, stages = STABLE_STEP * MOST_STEPS, self._stages(rows.size)
        while self.rate(0.0) * span < most and attempts < MOST_STEPS:
            stop = self._stop(start, end, t + margin)
            stop = stop if stop < end - margin else end
            wanted = max(min(wanted, STABLE_STEP / max(self._fastest, 1 / span)), 2 * margin)
            count = math.ceil((stop - t) / wanted)
            step = (stop - t) / count
            # A step that touches a discontinuity must see only its own side.
            edges = t + step * np.arange(_AHEAD + 1)[:, None]
            times = np.minimum(t + step * _NODES, edges[1:] - margin)
            times = np.minimum(np.maximum(times, edges[:-1] + margin), stop - margin)
            matrices, rates = self._sample(times)
            # A kick is fast only until its edge, and must not fail the rest of the interval.
            if not (fastest := self.rate(rates[:count].max())) * (stop - t) < most:
                break
            self._fastest, attempts = fastest, attempts + 1
            unresolvable = step <= 4 * margin
            if step * self._fastest > 1.05 * STABLE_STEP and not unresolvable:
                continue
            # Each step gets its share of the error, with a floor for undeclared discontinuities.
            allowed = max(accuracy * (0.1 if unresolvable else max(step / span, 1e-4)), _ROUNDING)
            for k in range(min(count, _AHEAD)):
                moved, error = stages.step(matrices[k], self.linked, rows, step)
                attempts, excess = attempts + 1, np.float64(error / allowed)
                if np.isnan(excess) or (unresolvable and excess > 1):
                    return np.full_like(rows, np.nan)
                fitting = step * min(max(0.9 * excess ** (-1 / 7), 0.1), 5)
                if excess > 1:
                    wanted = fitting
                    break
                rows, last = moved, k + 1 == count
                t = stop if last else float(edges[k + 1, 0])
                wanted = max(fitting, wanted) if last else fitting
                longest = min(wanted, STABLE_STEP / max(self._fastest, 1 / span))
                if (stop - t) / longest <= 0.8 * (count - k - 1) - 1:
                    break
            if t == end:
                return rows
        return np.full_like(rows, np.nan)
