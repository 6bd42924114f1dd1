"""A joint process that also reads the baths' currents, so that a projector carries them along."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.types import AnyArray
from .process import JointProcess


class Meter(eqx.Module):
    """The heat current of each bath, and then the particle current of each that `exchanges` them.

    Each reading is in a unit that makes it at most about 1 for a row of length 1.
    """

    places: Int[AnyArray, " k"]  # of the numbers in a row that it reads
    units: Float[AnyArray, " readings"]
    exchanges: tuple[int, ...] = eqx.field(static=True)

    @abc.abstractmethod
    def read(self, t: Float[Array, ""], numbers: Float[Array, " k"]) -> Float[Array, " readings"]:
        """A linear function of those `numbers`. Traced."""


def just_before(grid: Grid, step: Any) -> Any:
    """Where a step ends. A drive that switches there has not yet changed the currents."""
    start = grid.start(step)
    first, last = grid.time(start), grid.time(start + 1)
    return last - 1e-10 * (last - first) - 64 * epsilon(float) * abs(last)


class MeteredProcess(JointProcess):
    """A row ends in its readings, which `reduce` gives after the system's coordinates."""

    inner: JointProcess
    meter: Meter

    def __init__(self, inner: JointProcess, meter: Meter) -> None:
        self.grid, self.dims, self.inner, self.meter = inner.grid, inner.dims, inner, meter

    @property
    def size(self) -> int:
        return self.inner.size + len(self.meter.units)

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.inner.step_error

    def _own(self, rows: Float[Array, "... size"]) -> Float[Array, "... inner"]:
        return jnp.asarray(rows)[..., : self.inner.size]

    def padded(self, rows: Float[Array, "... inner"]) -> Float[Array, "... size"]:
        """With no currents, as where baths are not correlated with the rest."""
        return jnp.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, len(self.meter.units))])

    def with_readings(self, t: Array, rows: Float[Array, "c inner"]) -> Float[Array, "c size"]:
        readings = jax.vmap(lambda row: self.meter.read(t, row[self.meter.places]))(rows)
        return jnp.concatenate([rows, readings], axis=1)

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        moved = self.inner.advance(step, self._own(rows))
        return self.with_readings(just_before(self.grid, step), moved)

    def lift(self, forms: Float[Array, "... DD"]) -> Float[Array, "... size"]:
        return self.padded(self.inner.lift(forms))

    def restrict(self, rows: Float[Array, "... size"]) -> Float[Array, "... DD"]:
        return self.inner.restrict(self._own(rows))

    def embed(self, references: Complex[Array, "... e e"]) -> Float[Array, "... n size"]:
        return self.padded(self.inner.embed(references))

    def reduce(self, rows: Float[Array, "... size"]) -> Float[Array, "... n+readings"]:
        return jnp.concatenate(
            [self.inner.reduce(self._own(rows)), rows[..., self.inner.size :]], -1
        )

    def apply(self, operation: Any, rows: Float[Array, "... size"]) -> Float[Array, "... size"]:
        return self.padded(self.inner.apply(operation, self._own(rows)))

    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        readings = abs(rows[..., self.inner.size :]).max(axis=-1)
        return jnp.maximum(self.inner.norm(self._own(rows)), readings)


def placing(meter: Meter) -> Float[np.ndarray, "readings 2 baths"]:
    """Which current of which bath each reading is."""
    baths = len(meter.units) - len(meter.exchanges)
    slots = [*range(baths), *(baths + k for k in meter.exchanges)]
    return np.eye(2 * baths)[slots].reshape(-1, 2, baths)
