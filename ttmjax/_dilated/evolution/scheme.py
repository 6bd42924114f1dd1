"""Joint evolution over the grid's steps, by stored propagators or matrix-free."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.arguments import require_choice
from ..._core.checks.capacity import capacity, require_memory
from ..._core.grid import Grid
from ..._core.precision import compiled, real_dtype
from ..lindblad.generators import (
    Generator,
    MatrixGenerator,
    Structure,
    build_generator,
    find_structure,
)
from ..lindblad.model import Model
from .integrator import Field, as_accuracy, exponential, integrate

# Up to this many real numbers in a joint state, the Liouvillian is applied as a matrix.
SMALL = 144
# Working copies of the state inside one Runge-Kutta step.
_COPIES = 32


class Plan(NamedTuple):
    """How a model is to be evolved. Only `accuracy` is traced."""

    dense: bool
    structure: Structure | None
    accuracy: Float[Array, ""]


def plan_evolution(
    model: Model, starts: int, uses: float, method: str = "auto", accuracy: Any = None
) -> Plan:
    """Choose a path for evolving `uses` states through each of `starts` distinct steps."""
    require_choice(method, "method", ("auto", "dense", "matrix_free"))
    d, e = model.dims
    size, itemsize = (d * e) ** 2, real_dtype(model.dtype).itemsize
    parts = len(model.terms) + len(model.jumps)
    dense_bytes = size**2 * itemsize * (2 * starts + _COPIES if model.driven else 8 + 4 * parts)
    # A driven propagator costs as much as `size` states; an exponential, some matrix products.
    pays = size <= max(64, 1.5 * uses) if model.driven else size**2 <= 1000 * max(20, uses * starts)
    dense = method == "dense" or (method == "auto" and pays and dense_bytes < capacity() / 4)
    if dense:
        require_memory(
            dense_bytes,
            f"Dense propagators for dims={model.dims}",
            'Use method="matrix_free" where it is offered, or fewer levels or starts.',
        )
    else:
        require_memory(
            size * itemsize * d * d * (4 * starts + _COPIES),
            f"Evolving dims={model.dims} from {starts} start(s)",
            "Use fewer levels, or a grid with a shorter period and transient.",
        )
    as_matrix = dense and (size <= SMALL or not model.driven)
    structure = None if as_matrix else find_structure(model)
    return Plan(dense, structure, as_accuracy(accuracy, model.dtype))


class Evolution(eqx.Module):
    """The joint dynamics on a grid, acting on rows of real forms. Failure gives NaN."""

    grid: Grid
    dims: tuple[int, int] = eqx.field(static=True)

    __getattribute__ = object.__getattribute__  # as for Grid

    @abc.abstractmethod
    def advance(self, step: Int[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        """Take `rows` from `step` to the next step."""

    @abc.abstractmethod
    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c DD"]
    ) -> Float[Array, "k c DD"]:
        """`advance` several sets of rows, each from its own step."""


class DenseEvolution(Evolution):
    """One stored propagator for each start, or a single one if all steps are alike."""

    propagators: Float[Array, "starts DD DD"]

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        return rows @ self.propagators[self.grid.start(step) if len(self.propagators) > 1 else 0]

    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c DD"]
    ) -> Float[Array, "k c DD"]:
        return self.advance(steps, rows)


class MatrixFreeEvolution(Evolution):
    """Integrates anew the rows that it is given."""

    generator: Field
    accuracy: Float[Array, ""]

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        start = self.grid.start(step)
        times = self.grid.time(start), self.grid.time(start + 1)
        return integrate(self.generator, rows, *times, self.accuracy)

    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c DD"]
    ) -> Float[Array, "k c DD"]:
        return jax.lax.map(lambda item: self.advance(*item), (steps, rows))


@compiled
def propagators_between(
    generator: Generator, times: Float[Array, " k+1"], accuracy: Float[Array, ""]
) -> Float[Array, "k DD DD"]:
    """The matrices that take rows from each time to the next."""
    model = generator.model
    if isinstance(generator, MatrixGenerator) and not model.driven:
        matrix = generator.matrix(times[0])
        spans = jnp.diff(times).astype(matrix.dtype)
        return jax.lax.map(lambda span: exponential(span * matrix, accuracy), spans)
    identity = jnp.eye((model.dims[0] * model.dims[1]) ** 2, dtype=real_dtype(model.dtype))
    across = lambda interval: integrate(generator, identity, *interval, accuracy)
    # Large propagators are recomputed for a gradient, rather than kept with their sub-steps.
    large = identity.size * len(times) > 2**16
    return jax.lax.map(jax.checkpoint(across) if large else across, (times[:-1], times[1:]))


def build_evolution(model: Model, grid: Grid, plan: Plan) -> Evolution:
    """On concrete input only the integration is compiled, which keeps a first call short."""
    generator = build_generator(model, plan.structure)
    if not plan.dense:
        return MatrixFreeEvolution(grid, model.dims, generator, plan.accuracy)
    alike = not model.driven and grid.points is None
    times: Any = np.arange(2) * grid.dt if alike else grid.time(np.arange(grid.starts + 1))
    return DenseEvolution(grid, model.dims, propagators_between(generator, times, plan.accuracy))
