"""The hierarchy as a joint process."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._core.grid import Grid
from ...._core.precision import precise
from ...evolution.chebyshev import Readout, chebyshev
from ...evolution.continuous import ContinuousProcess
from ...evolution.field import Field
from ...evolution.integrator import integrate
from ...evolution.process import JointProcess
from ...lindblad.generators import Generator
from ...lindblad.processes import OperatorProcess
from .equations import AuxiliaryField, Hierarchy, HierarchyField

# With its operators scaled, a hierarchy nearly contracts the 2-norm. This is the allowance.
GAIN = 2.0
# Beyond this norm the integrator's accuracy is relative.
LARGE = 10.0
# The steps that one series may span.
_MOST_TOGETHER = 64


class HierarchyProcess(OperatorProcess, ContinuousProcess):
    """The operators after the state are the auxiliary density operators."""

    generator: AuxiliaryField
    accuracy: Float[Array, ""]

    @property
    def size(self) -> int:
        return self.generator.operators * (self.dims[0] * self.dims[1]) ** 2

    def accuracy_for(self, rows: Float[Array, "c size"]) -> Float[Array, ""]:
        # An unstable hierarchy would otherwise stall the integrator long before it overflows.
        length = jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=-1).max()
        return jnp.maximum(1, length / LARGE) * self.accuracy

    def _integrated(self, field: Field, rows: Array, start: Array, end: Array) -> Array:
        # On flat rows XLA would not vectorise the gathers.
        moved = integrate(field, self.operators(rows), start, end, self.accuracy_for(rows))
        return moved.reshape(rows.shape)

    def follow(
        self, rows: Float[Array, "c size"], steps: Int[Array, " k"]
    ) -> tuple[Float[Array, "c size"], Float[Array, "k c n"]]:
        if self.generator.extent() is None or self.grid.points is not None or len(steps) < 2:
            return super().follow(rows, steps)
        return _follow_by_series(self, jnp.asarray(rows), steps)

    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        """An estimate, as a hierarchy contracts no simple norm."""
        return GAIN * jnp.sqrt(self.dims[0] * self.dims[1] * (rows**2).sum(axis=-1))


@eqx.filter_custom_jvp
@precise
def _follow_by_series(
    process: HierarchyProcess, rows: Float[Array, "c size"], steps: Int[Array, " k"]
) -> tuple[Float[Array, "c size"], Float[Array, "k c n"]]:
    """One series serves several steps, and has far fewer terms than theirs would."""
    field, count = process.generator, len(steps)
    together = max(k for k in range(1, _MOST_TOGETHER + 1) if count % k == 0)
    change, extent = functools.partial(field.act, field.prepare(jnp.zeros(()))), field.extent()
    span, state = together * jnp.asarray(process.grid.dt), Readout(lambda x: x[:, 0], together)
    assert extent is not None

    def leap(rows: Array, _: None) -> tuple[Array, Array]:
        accuracy = process.accuracy_for(rows)
        moved, states = chebyshev(change, process.operators(rows), extent, span, accuracy, state)
        return moved.reshape(rows.shape), process.reduce(states)

    rows, seen = jax.lax.scan(leap, rows, length=count // together)
    return rows, seen.reshape(count, *seen.shape[2:])


@_follow_by_series.def_jvp
@precise
def _step_by_step(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    return eqx.filter_jvp(JointProcess.follow, primals, tangents)


def hierarchy_process(
    hierarchy: Hierarchy, grid: Grid, generator: Generator, accuracy: Float[Array, ""]
) -> HierarchyProcess:
    field = HierarchyField(generator, hierarchy)
    return HierarchyProcess(grid, generator.model.dims, field, accuracy)
