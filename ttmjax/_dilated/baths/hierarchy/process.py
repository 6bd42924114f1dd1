"""The hierarchy as a joint process."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ...._core.grid import Grid
from ...evolution.continuous import ContinuousProcess
from ...evolution.integrator import integrate
from ...lindblad.generators import Generator
from ...lindblad.real_forms import act_on_system, embedding, reduction
from .equations import Hierarchy, HierarchyField

# With its operators scaled, a hierarchy nearly contracts the 2-norm. This is the allowance.
GAIN = 2.0
# Beyond this norm the integrator's accuracy is relative.
LARGE = 10.0


class HierarchyProcess(ContinuousProcess):
    """A row is the state of system ⊗ environment, and then the auxiliary operators.

    These are zero for baths in equilibrium that are not correlated with the rest.
    """

    generator: HierarchyField
    accuracy: Float[Array, ""]

    @property
    def size(self) -> int:
        return len(self.generator.hierarchy.damping) * self.generator.hierarchy.entries

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.accuracy

    def _operators(self, rows: Float[Array, "... size"]) -> Float[Array, "... N DD"]:
        return jnp.asarray(rows).reshape(*rows.shape[:-1], -1, self.generator.hierarchy.entries)

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        # An unstable hierarchy would otherwise stall the integrator long before it overflows.
        size = jnp.maximum(1, jnp.linalg.norm(jax.lax.stop_gradient(rows), axis=-1).max() / LARGE)
        # On flat rows XLA would not vectorise the gathers.
        forms = self._operators(rows)
        moved = integrate(self.generator, forms, *self._interval(step), size * self.accuracy)
        return moved.reshape(rows.shape)

    def lift(self, forms: Float[Array, "... DD"]) -> Float[Array, "... size"]:
        return jnp.pad(forms, [(0, 0)] * (forms.ndim - 1) + [(0, self.size - forms.shape[-1])])

    def restrict(self, rows: Float[Array, "... size"]) -> Float[Array, "... DD"]:
        return jnp.asarray(rows)[..., : self.generator.hierarchy.entries]

    def embed(self, references: Complex[Array, "... e e"]) -> Float[Array, "... n size"]:
        return self.lift(embedding(jnp.asarray(references), self.dims[0]))

    def reduce(self, rows: Float[Array, "... size"]) -> Float[Array, "... n"]:
        return jnp.matmul(self.restrict(rows), reduction(self.dims, rows.dtype))

    def apply(
        self, operation: Float[Array, "n n"], rows: Float[Array, "... size"]
    ) -> Float[Array, "... size"]:
        return act_on_system(operation, self._operators(rows), self.dims).reshape(rows.shape)

    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        """An estimate, as a hierarchy contracts no simple norm."""
        return GAIN * jnp.sqrt(self.dims[0] * self.dims[1] * (rows**2).sum(axis=-1))


def hierarchy_process(
    hierarchy: Hierarchy, grid: Grid, generator: Generator, accuracy: Float[Array, ""]
) -> HierarchyProcess:
    field = HierarchyField(generator, hierarchy)
    return HierarchyProcess(grid, generator.model.dims, field, accuracy)
