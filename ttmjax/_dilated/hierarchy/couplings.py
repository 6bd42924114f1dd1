"""The superoperators `A = -i[V, ·]` and `B = {V, ·}` of each bath, acting on real forms.

On a real form R, a superoperator S acts as Re S on R plus Im S on its transpose.
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

# Up to this many numbers in an operator, a superoperator beats products of operators.
_SMALL = 64
# Up to this many levels, diagonal couplings save less than a second compilation costs.
FEW_LEVELS = 4


def _transposed(forms: Float[Array, "... DD"]) -> Float[Array, "... DD"]:
    size = math.isqrt(forms.shape[-1])
    return forms.reshape(*forms.shape[:-1], size, size).swapaxes(-1, -2).reshape(forms.shape)


def stored(array: Float[Array, "..."]) -> Float[Array, "..."]:
    """The same array, computed once. XLA would compute it again for each slot that gathers it."""
    if jax.default_backend() != "cpu":
        return jax.lax.optimization_barrier(array)
    # On a CPU a barrier does not stop fusion, but a branch that the compiler cannot predict does.
    return jax.lax.cond(jax.lax.optimization_barrier(True), jnp.negative, jnp.zeros_like, -array)


class Couplings(eqx.Module):
    """The couplings of all the baths."""

    @abc.abstractmethod
    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        """`A` and `B` of each bath, on each form."""

    @abc.abstractmethod
    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        """The sum of each bath's `A` on its own forms."""


class DiagonalCouplings(Couplings):
    """Diagonal couplings multiply each entry by a number."""

    differences: Float[Array, "baths DD"]
    sums: Float[Array, "baths DD"]

    def __init__(self, operators: Complex[Array, "baths D D"]) -> None:
        values = jnp.diagonal(operators, axis1=1, axis2=2).real
        self.differences = (values[:, None, :] - values[:, :, None]).reshape(len(values), -1)
        self.sums = (values[:, None, :] + values[:, :, None]).reshape(len(values), -1)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        sides = stored(jnp.stack([_transposed(forms), forms], axis=1))
        return stored(sides[:, :, None] * jnp.stack([self.differences, self.sums])[None])

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        forms = stored(forms)
        parts = [-forms[:, bath] * row[None] for bath, row in enumerate(self.differences)]
        return stored(_transposed(sum(parts[1:], parts[0])))


class OperatorCouplings(Couplings):
    """For large spaces: no superoperator is formed."""

    real: Float[Array, "baths D D"]
    imag: Float[Array, "baths D D"]

    def __init__(self, operators: Complex[Array, "baths D D"]) -> None:
        self.real, self.imag = operators.real, operators.imag

    def _sides(self, forms: Float[Array, "k baths DD"]) -> tuple[Array, Array]:
        """`A` and `B` of each bath on its own forms."""
        direct = forms.reshape(*forms.shape[:2], *self.real.shape[1:])
        left = lambda matrices: jnp.einsum("bij,kbjl->kbil", matrices, direct)
        right = lambda matrices: jnp.einsum("kbij,bjl->kbil", direct, matrices)
        real, imag = (left(self.real), right(self.real)), (left(self.imag), right(self.imag))
        commutator = imag[0] - imag[1] + (real[0] - real[1]).swapaxes(2, 3)
        anticommutator = real[0] + real[1] - (imag[0] + imag[1]).swapaxes(2, 3)
        return commutator.reshape(forms.shape), anticommutator.reshape(forms.shape)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        each = jnp.broadcast_to(forms[:, None], (len(forms), len(self.real), forms.shape[1]))
        return stored(jnp.stack(self._sides(each), axis=1))

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        return self._sides(forms)[0].sum(axis=1)


class MatrixCouplings(Couplings):
    """For small spaces: matrices that multiply forms from the right."""

    outward: Float[Array, "DD 2*baths*DD"]
    inward: Float[Array, "baths*DD DD"]

    def __init__(self, operators: Complex[Array, "baths D D"]) -> None:
        entries = operators.shape[-1] ** 2
        images = OperatorCouplings(operators).spread(jnp.eye(entries, dtype=operators.real.dtype))
        self.outward = images.reshape(entries, -1)
        self.inward = images[:, 0].swapaxes(0, 1).reshape(-1, entries)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        return (forms @ self.outward).reshape(len(forms), 2, -1, forms.shape[1])

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        return forms.reshape(len(forms), -1) @ self.inward


def build_couplings(operators: Complex[Array, "baths D D"], diagonal: bool) -> Couplings:
    entries = operators.shape[-1] ** 2
    if diagonal:
        return DiagonalCouplings(operators)
    return MatrixCouplings(operators) if entries <= _SMALL else OperatorCouplings(operators)
