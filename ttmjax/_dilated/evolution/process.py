"""The one interface between a way of evolving system and environment, and all that uses it."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._core.grid import Grid
from ..._core.operations import Operation, Sandwich, scaled


class JointProcess(eqx.Module):
    """Linear dynamics on a grid, in a real vector space whose vectors are held as rows.

    A row begins with the real form of a matrix on system ⊗ environment. Any further numbers hold
    its correlations with baths, and are zero for baths in equilibrium that have none. The system's
    states are real coordinates in the Hermitian basis. All methods are traced code, and an
    evolution that misses its accuracy gives NaN.
    """

    grid: Grid
    dims: tuple[int, int] = eqx.field(static=True)

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """How many numbers a row has."""

    @property
    @abc.abstractmethod
    def step_error(self) -> Float[Array, ""]:
        """An estimate of the error that one step adds to a row of length 1."""

    @abc.abstractmethod
    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        """Take `rows` from `step` to the next step."""

    @abc.abstractmethod
    def embed(self, references: Complex[Array, "... e e"]) -> Float[Array, "... n size"]:
        """The matrix that takes the coordinates of ρ, from the left, to the row of ρ ⊗ τ."""

    @abc.abstractmethod
    def reduce(self, rows: Float[Array, "... size"]) -> Float[Array, "... n"]:
        """The coordinates of the system's state."""

    @abc.abstractmethod
    def apply(
        self, operation: Operation, rows: Float[Array, "... size"]
    ) -> Float[Array, "... size"]:
        """Act on the system alone, and keep the Hermitian part of each row's image."""

    @abc.abstractmethod
    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        """The most trace norm that each row can ever give the system. It has no derivative."""

    def rougher(self) -> "JointProcess | None":
        """The process with a few times its own error, where `step_error` does not cover that."""
        return None

    def sandwich(
        self, operation: Sandwich, parts: Float[Array, "parts ... size"], hermitian: bool = False
    ) -> Float[Array, "new ... size"]:
        """`Σ left X right` on the system, with no superoperator formed.

        X and the result are each a Hermitian part and any anti-Hermitian part over i. `hermitian`
        promises that the operation keeps Hermitian matrices so, and then no part is added.
        """
        real = self.apply(operation, parts)
        if hermitian:
            return real
        imaginary = self.apply(scaled(operation, -1j), parts)
        if len(parts) == 1:
            return jnp.concatenate([real, imaginary])
        return jnp.stack([real[0] - imaginary[1], real[1] + imaginary[0]])

    def lift(self, forms: Float[Array, "... DD"]) -> Float[Array, "... size"]:
        """The rows for real forms of matrices on system ⊗ environment."""
        return jnp.pad(forms, [(0, 0)] * (forms.ndim - 1) + [(0, self.size - forms.shape[-1])])

    def restrict(self, rows: Float[Array, "... size"]) -> Float[Array, "... DD"]:
        """The real forms on system ⊗ environment. This undoes `lift`."""
        return jnp.asarray(rows)[..., : (self.dims[0] * self.dims[1]) ** 2]

    def retreat(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        """The transpose of `advance`: it takes observables from the next step back to `step`."""
        return jax.vjp(lambda rows: self.advance(step, rows), rows)[1](rows)[0]

    def advance_each(
        self, steps: Int[Array, " k"], rows: Float[Array, "k c size"]
    ) -> Float[Array, "k c size"]:
        """`advance` several sets of rows, each from its own step."""
        return jax.lax.map(lambda item: self.advance(*item), (steps, rows))

    def follow(
        self, rows: Float[Array, "c size"], steps: Int[Array, " k"]
    ) -> tuple[Float[Array, "c size"], Float[Array, "k c n"]]:
        """Take consecutive `steps`, and give the system's coordinates after each."""

        def step(rows: Array, index: Array) -> tuple[Array, Array]:
            rows = self.advance(index, rows)
            return rows, self.reduce(rows)

        return jax.lax.scan(jax.checkpoint(step), jnp.asarray(rows), steps)
