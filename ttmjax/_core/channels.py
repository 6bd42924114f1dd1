"""Choi matrices, Kraus operators and Pauli transfer matrices of column-stacked superoperators."""

# mypy: disable-error-code="return-value"

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Shaped

from .basis import unvectorise, vectorise
from .checks.capacity import require_few_levels, require_memory
from .checks.tracing import at_once, is_concrete
from .errors import TTMError
from .linalg import dagger
from .precision import precise
from .types import AnyArray, ArrayT, RealLike

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def _split(matrix: Shaped[ArrayT, "... n n"]) -> Shaped[ArrayT, "... d d d d"]:
    return matrix.reshape(*matrix.shape[:-2], *[math.isqrt(matrix.shape[-1])] * 4)


def reshuffle(matrix: Shaped[ArrayT, "... n n"]) -> Shaped[ArrayT, "... n n"]:
    """A superoperator to its Choi matrix `Σ |i⟩⟨j| ⊗ Λ(|i⟩⟨j|)`, or back."""
    return _split(matrix).swapaxes(-1, -4).reshape(matrix.shape)


def trace_output(choi: Shaped[ArrayT, "... n n"]) -> Shaped[ArrayT, "... d d"]:
    """The partial trace that is the identity if the map keeps the trace."""
    return _split(choi).trace(axis1=-3, axis2=-1)


def trace_input(choi: Shaped[ArrayT, "... n n"]) -> Shaped[ArrayT, "... d d"]:
    """The image of the identity."""
    return _split(choi).trace(axis1=-4, axis2=-2)


@precise
def from_kraus(operators: Complex[ArrayT, "... rank d d"]) -> Complex[ArrayT, "... n n"]:
    """The superoperator of `ρ → Σ K ρ K†`."""
    d, count, itemsize = (
        operators.shape[-1],
        math.prod(operators.shape[:-3]),
        operators.dtype.itemsize,
    )
    require_few_levels(d, itemsize)
    require_memory(4 * count * d**4 * itemsize, f"{count:,} maps on {d} levels", "Give fewer.")
    vectors = vectorise(operators)
    return reshuffle(vectors.swapaxes(-1, -2) @ vectors.conj())


@jax.jit
def _kraus(superoperator: Complex[Array, "... n n"], tol: RealLike) -> tuple[Array, Array]:
    weights, vectors = jnp.linalg.eigh(reshuffle(superoperator))
    roots = jnp.where(weights < -tol, jnp.nan, jnp.sqrt(jnp.maximum(weights, 0)))
    return unvectorise((vectors.swapaxes(-1, -2) * roots[..., None])[..., ::-1, :]), weights.min()


def to_kraus(
    superoperator: Complex[Array, "... n n"], tol: RealLike
) -> Complex[Array, "... n d d"]:
    """Orthogonal Kraus operators, largest first. Choi eigenvalues down to `-tol` count as zero."""
    operators, lowest = at_once(_kraus, superoperator, tol)
    if is_concrete(lowest) and lowest < -float(tol):
        raise TTMError(
            f"These maps have no Kraus operators: a Choi matrix has the eigenvalue "
            f'{lowest:.3g}. Call repair("channel") first, or raise `tol` to neglect it.'
        )
    return operators


def _pauli_change(like: Shaped[AnyArray, "... n n"]) -> Complex[np.ndarray, "n n"]:
    """The unitary whose columns are the stacked Pauli strings, in the order II, IX, IY, ..."""
    d = math.isqrt(like.shape[-1])
    if d & (d - 1):
        raise TTMError(
            f"Pauli transfer matrices are for qubits, but the dimension is {d}, which is not a "
            "power of 2. Use superoperators or Choi matrices."
        )
    factors: list[np.ndarray] = [np.ones((1, 1, 1)), *[PAULIS] * (d.bit_length() - 1)]
    strings = functools.reduce(np.kron, factors)
    return (vectorise(strings).T / math.sqrt(d)).astype(like.dtype)


@precise
def from_pauli_transfer(matrix: Complex[ArrayT, "... n n"]) -> Complex[ArrayT, "... n n"]:
    change = _pauli_change(matrix)
    return change @ matrix @ dagger(change)


@precise
def to_pauli_transfer(superoperator: Complex[ArrayT, "... n n"]) -> Float[ArrayT, "... n n"]:
    """`R[a, b] = tr(P_a Λ(P_b)) / d`."""
    change = _pauli_change(superoperator)
    return (dagger(change) @ superoperator @ change).real
