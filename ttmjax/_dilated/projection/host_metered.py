"""A `MeteredProcess` for a process in NumPy. Host code."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.precision import compiled
from ..evolution.metered import Meter, just_before
from .host_runner import HostProcess, Rows

Matrices = Callable[[float], Float[np.ndarray, "k readings"]]


@compiled
def _matrix(meter: Meter, t: Float[Array, ""]) -> Float[Array, "k readings"]:
    return jax.jacrev(functools.partial(meter.read, t))(jnp.zeros(len(meter.places))).T


def matrices_of(meter: Meter) -> Matrices:
    """The meter at each time, which each period asks for again."""
    return functools.lru_cache(1024)(lambda t: np.asarray(_matrix(meter, np.array(t))))


class HostMetered:
    def __init__(self, inner: HostProcess, meter: Meter, matrices: Matrices) -> None:
        self.grid, self.step_error = inner.grid, inner.step_error
        self.inner, self.matrices = inner, matrices
        self.places, self.count = np.asarray(meter.places), len(meter.units)

    def _own(self, rows: Rows) -> Rows:
        return rows[:, : -self.count]

    @np.errstate(all="ignore")  # an unstable process ends in NaN
    def advance(self, step: int, rows: Rows) -> Rows:
        moved = self.inner.advance(step, self._own(rows))
        matrix = self.matrices(float(just_before(self.grid, step)))
        return np.hstack([moved, moved[:, self.places] @ matrix])

    def slope(self, rows: Rows) -> Rows:
        raise NotImplementedError("Readings are taken at each step, so a metered run never leaps.")

    def reduce(self, rows: Rows) -> Float[np.ndarray, "parts n"]:
        return np.hstack([self.inner.reduce(self._own(rows)), rows[:, -self.count :]])

    def restrict(self, rows: Rows) -> Float[np.ndarray, "parts DD"]:
        return self.inner.restrict(self._own(rows))

    def without_trace(self, rows: Rows) -> Rows:
        return np.hstack([self.inner.without_trace(self._own(rows)), rows[:, -self.count :]])

    def norm(self, rows: Rows) -> Float[np.ndarray, " parts"]:
        return np.maximum(self.inner.norm(self._own(rows)), abs(rows[:, -self.count :]).max(axis=1))
