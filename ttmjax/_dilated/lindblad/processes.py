"""Joint processes whose rows are real forms of density matrices: stored, or matrix-free."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._core.linalg import factorise
from ..._core.operations import Operation
from ..evolution.continuous import ContinuousProcess
from ..evolution.integrator import Field
from ..evolution.process import JointProcess
from .real_forms import act_on_system, embedding, from_joint, reduce_forms


class LindbladProcess(JointProcess):
    """All that does not depend on how a step is taken."""

    accuracy: eqx.AbstractVar[Float[Array, ""]]

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.accuracy

    @property
    def size(self) -> int:
        return (self.dims[0] * self.dims[1]) ** 2

    def lift(self, forms: Float[Array, "... DD"]) -> Float[Array, "... DD"]:
        return jnp.asarray(forms)

    def embed(self, references: Complex[Array, "... e e"]) -> Float[Array, "... n DD"]:
        return embedding(jnp.asarray(references), self.dims[0])

    def reduce(self, rows: Float[Array, "... DD"]) -> Float[Array, "... n"]:
        return reduce_forms(jnp.asarray(rows), self.dims)

    def apply(self, operation: Operation, rows: Float[Array, "... DD"]) -> Float[Array, "... DD"]:
        return act_on_system(operation, rows, self.dims)

    def norm(self, rows: Float[Array, "... DD"]) -> Float[Array, "..."]:
        # A Lindblad evolution contracts the trace norm. LAPACK may not return on NaN.
        finite = jnp.isfinite(rows).all(axis=-1)
        matrices = from_joint(jnp.where(finite[..., None], rows, 0))
        values = factorise(jnp.linalg.eigvalsh, matrices)
        return jnp.where(finite, jnp.abs(values).sum(axis=-1), jnp.nan)


class StoredProcess(LindbladProcess):
    """One stored propagator for each start, or a single one if all steps are alike."""

    propagators: Float[Array, "starts DD DD"]
    accuracy: Float[Array, ""]

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c DD"]) -> Float[Array, "c DD"]:
        return rows @ self.propagators[self.grid.start(step) if len(self.propagators) > 1 else 0]

    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c DD"]
    ) -> Float[Array, "k c DD"]:
        return self.advance(steps, rows)


class MatrixFreeProcess(LindbladProcess, ContinuousProcess):
    """Integrates anew the rows that it is given."""

    generator: Field
    accuracy: Float[Array, ""]
