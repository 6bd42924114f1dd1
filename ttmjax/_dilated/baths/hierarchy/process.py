"""The hierarchy as a joint process."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._core.grid import Grid
from ...evolution.continuous import ContinuousProcess
from ...evolution.field import Field
from ...evolution.integrator import integrate
from ...lindblad.generators import Generator
from ...lindblad.processes import OperatorProcess
from .equations import AuxiliaryField, Hierarchy, HierarchyField

# With its operators scaled, a hierarchy nearly contracts the 2-norm. This is the allowance.
GAIN = 2.0
# Beyond this norm the integrator's accuracy is relative.
LARGE = 10.0


class HierarchyProcess(OperatorProcess, ContinuousProcess):
    """The operators after the state are the auxiliary density operators."""

    generator: AuxiliaryField
    accuracy: Float[Array, ""]

    @property
    def size(self) -> int:
        return self.generator.operators * (self.dims[0] * self.dims[1]) ** 2

    def _integrated(self, field: Field, rows: Array, start: Array, end: Array) -> Array:
        # An unstable hierarchy would otherwise stall the integrator long before it overflows.
        size = jnp.maximum(1, jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=-1).max() / LARGE)
        # On flat rows XLA would not vectorise the gathers.
        moved = integrate(field, self.operators(rows), start, end, size * self.accuracy)
        return moved.reshape(rows.shape)

    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        """An estimate, as a hierarchy contracts no simple norm."""
        return GAIN * jnp.sqrt(self.dims[0] * self.dims[1] * (rows**2).sum(axis=-1))


def hierarchy_process(
    hierarchy: Hierarchy, grid: Grid, generator: Generator, accuracy: Float[Array, ""]
) -> HierarchyProcess:
    field = HierarchyField(generator, hierarchy)
    return HierarchyProcess(grid, generator.model.dims, field, accuracy)
