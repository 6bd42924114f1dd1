"""Joint processes that integrate a field, and so are defined between the steps too."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._core.precision import epsilon
from ..drives.coefficients import NextStop
from .field import Field
from .integrator import integrate
from .process import JointProcess


class _Adjoint(Field):
    """The Heisenberg picture of a field, in the reversed time `s = -t`."""

    field: Field

    def __call__(self, s: Array, rows: Array) -> Array:
        return jax.vjp(lambda rows: self.field(-s, rows), rows)[1](rows)[0]

    def rate(self, s: Array) -> Array:
        return self.field.rate(-s)

    def stops(self, start: Array, end: Array) -> NextStop:
        forward = self.field.stops(-end, -start)
        margin = 8 * epsilon(start.dtype) * jnp.maximum(abs(start), abs(end))

        def next_stop(s: Array) -> Array:
            later = lambda t: forward(t + margin)
            stop = jax.lax.while_loop(lambda t: later(t) < -s, later, -end)
            return jnp.where(stop > -end, -jax.lax.stop_gradient(stop), jnp.inf)

        return next_stop


class ContinuousProcess(JointProcess):
    """`d rows / dt = generator(t, rows)`, as exact kernels and moving references need it."""

    generator: eqx.AbstractVar[Field]
    accuracy: eqx.AbstractVar[Float[Array, ""]]

    def _interval(self, step: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        start = self.grid.start(step)
        return self.grid.time(start), self.grid.time(start + 1)

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        return integrate(self.generator, rows, *self._interval(step), self.accuracy)

    def retreat(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        start, end = self._interval(step)
        return integrate(_Adjoint(self.generator), rows, -end, -start, self.accuracy)
