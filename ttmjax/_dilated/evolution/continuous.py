"""Joint processes that integrate a field, and so are defined between the steps too."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..drives.coefficients import NextStop
from .field import Extent, Field
from .integrator import integrate
from .process import JointProcess
from .runge_kutta import PreparedField, margin_of


class Adjoint(PreparedField):
    """The Heisenberg picture of a field, in the reversed time `s = -t`."""

    field: PreparedField

    @property
    def first_step(self) -> float:  # type: ignore[override]
        return self.field.first_step

    @property
    def entries(self) -> int | None:  # type: ignore[override]
        return self.field.entries

    def prepare(self, s: Array) -> PyTree:
        return self.field.prepare(-s)

    def act(self, prepared: PyTree, rows: Array) -> Array:
        return self.field.pull(prepared, rows)

    def pull(self, prepared: PyTree, rows: Array) -> Array:
        return self.field.act(prepared, rows)

    def rate(self, s: Array) -> Array:
        return self.field.rate(-s)

    def extent(self) -> Extent | None:
        return self.field.extent()

    def stops(self, start: Array, end: Array) -> NextStop:
        forward = self.field.stops(-end, -start)
        margin = margin_of(start, end)

        def next_stop(s: Array) -> Array:
            later = lambda t: forward(t + margin)
            stop = jax.lax.while_loop(lambda t: later(t) < -s, later, -end)
            return jnp.where(stop > -end, -jax.lax.stop_gradient(stop), jnp.inf)

        return next_stop


class ContinuousProcess(JointProcess):
    """`d rows / dt = generator(t, rows)`, as exact kernels and moving references need it."""

    generator: eqx.AbstractVar[PreparedField]
    accuracy: eqx.AbstractVar[Float[Array, ""]]

    def _interval(self, step: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        start = self.grid.start(step)
        return self.grid.time(start), self.grid.time(start + 1)

    def _integrated(self, field: Field, rows: Array, start: Array, end: Array) -> Array:
        return integrate(field, rows, start, end, self.accuracy)

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        return self._integrated(self.generator, rows, *self._interval(step))

    def retreat(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        start, end = self._interval(step)
        return self._integrated(Adjoint(self.generator), rows, -end, -start)
