"""A compressed bath as a joint process."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...._core.grid import Grid
from ...._core.precision import epsilon
from ...evolution.integrator import exponential
from ...lindblad.generators import Generator
from ..hierarchy.process import HierarchyProcess
from .equations import CompressedBaths, CompressedField


class StoredBathProcess(HierarchyProcess):
    """Without a drive and on an even grid, every step is one matrix."""

    propagator: Float[Array, "size size"]
    rounding: Float[Array, ""]

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.rounding

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        return rows @ self.propagator

    def retreat(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        return rows @ self.propagator.T


def compressed_process(
    baths: CompressedBaths, grid: Grid, generator: Generator, accuracy: Float[Array, ""]
) -> HierarchyProcess:
    return HierarchyProcess(grid, generator.model.dims, CompressedField(generator, baths), accuracy)


def stored_process(
    baths: CompressedBaths, grid: Grid, generator: Generator, accuracy: Float[Array, ""]
) -> HierarchyProcess:
    """As `compressed_process`, with the step stored if all steps are alike."""
    process = compressed_process(baths, grid, generator, accuracy)
    if generator.model.driven or grid.points is not None:
        return process
    field, start = process.generator, jnp.zeros(())
    # The accuracy of an exponential only says when to give up.
    step = exponential(grid.dt * field(start, jnp.eye(process.size)), jnp.maximum(accuracy, 1e-6))
    rounding = epsilon(step.dtype) * (16 + field.rate(start) * grid.dt)
    return StoredBathProcess(grid, process.dims, field, accuracy, step, rounding)
