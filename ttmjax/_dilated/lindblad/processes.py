"""Joint processes whose rows are real forms of density matrices: stored, or matrix-free."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._core.linalg import factorise
from ..._core.operations import Operation
from ..._core.precision import compiled, real_dtype
from ..._core.types import AnyArray
from ..evolution.continuous import ContinuousProcess
from ..evolution.integrator import exponential, integrate
from ..evolution.process import JointProcess
from ..evolution.runge_kutta import PreparedField
from .generators import Generator, MatrixGenerator
from .real_forms import act_on_system, embedding, from_joint, reduce_forms


class OperatorProcess(JointProcess):
    """A row holds real forms of operators on system ⊗ environment. The first is the state."""

    accuracy: eqx.AbstractVar[Float[Array, ""]]

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.accuracy

    def operators(self, rows: Float[Array, "... size"]) -> Float[Array, "... N DD"]:
        entries = (self.dims[0] * self.dims[1]) ** 2
        return jnp.asarray(rows).reshape(*rows.shape[:-1], rows.shape[-1] // entries, entries)

    def embed(self, references: Complex[Array, "... e e"]) -> Float[Array, "... n size"]:
        return self.lift(embedding(jnp.asarray(references), self.dims[0]))

    def reduce(self, rows: Float[Array, "... size"]) -> Float[Array, "... n"]:
        return reduce_forms(self.restrict(rows), self.dims)

    def apply(
        self, operation: Operation, rows: Float[Array, "... size"]
    ) -> Float[Array, "... size"]:
        return act_on_system(operation, self.operators(rows), self.dims).reshape(rows.shape)


class LindbladProcess(OperatorProcess):
    """The state is the only operator."""

    @property
    def size(self) -> int:
        return (self.dims[0] * self.dims[1]) ** 2

    def norm(self, rows: Float[Array, "... DD"]) -> Float[Array, "..."]:
        # A Lindblad evolution contracts the trace norm. LAPACK may not return on NaN.
        finite = jnp.isfinite(rows).all(axis=-1)
        matrices = from_joint(jnp.where(finite[..., None], rows, 0))
        values = factorise(jnp.linalg.eigvalsh, matrices)
        return jnp.where(finite, jnp.abs(values).sum(axis=-1), jnp.nan)


@compiled
def propagators_between(
    generator: Generator, times: Float[AnyArray, " k+1"], accuracy: Float[Array, ""]
) -> Float[Array, "k DD DD"]:
    """The matrices that take rows from each time to the next."""
    model = generator.model
    if isinstance(generator, MatrixGenerator) and not model.driven:
        matrix = generator.matrix(jnp.asarray(times[0]))
        spans = jnp.diff(times).astype(matrix.dtype)
        return jax.lax.map(lambda span: exponential(span * matrix, accuracy), spans)
    identity = jnp.eye((model.dims[0] * model.dims[1]) ** 2, dtype=real_dtype(model.dtype))
    across = lambda interval: integrate(generator, identity, *interval, accuracy)
    # Large propagators are recomputed for a gradient, rather than kept with their sub-steps.
    large = identity.size * len(times) > 2**16
    return jax.lax.map(jax.checkpoint(across) if large else across, (times[:-1], times[1:]))


class StoredProcess(LindbladProcess):
    """One stored propagator for each start, or a single one if all steps are alike."""

    propagators: Float[Array, "starts DD DD"]
    accuracy: Float[Array, ""]
    rougher_propagators: Float[Array, "starts DD DD"] | None = None

    def rougher(self) -> "StoredProcess | None":
        if self.rougher_propagators is None:
            return None
        return StoredProcess(self.grid, self.dims, self.rougher_propagators, self.accuracy)

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        return rows @ self.propagators[self.grid.start(step) if len(self.propagators) > 1 else 0]

    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c DD"]
    ) -> Float[Array, "k c DD"]:
        return self.advance(steps, rows)


class MatrixFreeProcess(LindbladProcess, ContinuousProcess):
    """Integrates anew the rows that it is given."""

    generator: PreparedField
    accuracy: Float[Array, ""]
