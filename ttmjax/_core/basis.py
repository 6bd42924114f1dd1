"""Vectorisation, and the real Hermitian basis in which the system's dynamics is computed.

The basis is orthonormal and begins with 1/√d, so coordinate 0 is the trace over √d and all
others are traceless. Hermitian matrices and Hermiticity-preserving maps are real in it.
"""

# mypy: disable-error-code="return-value"

import functools
import math

import numpy as np
from jaxtyping import Complex, Float, Shaped

from .linalg import dagger
from .types import AnyArray, ArrayT


@functools.cache
def hermitian_basis(d: int) -> Complex[np.ndarray, "n d d"]:
    """The normalised identity and generalised Gell-Mann matrices; for d = 2, (1, X, Y, Z)/√2."""
    basis = np.zeros((d * d, d, d), complex)
    basis[0] = np.eye(d) / math.sqrt(d)
    for level in range(1, d):
        first = level * level
        for lower in range(level):
            for offset, entry in enumerate((math.sqrt(0.5), -1j * math.sqrt(0.5))):
                basis[first + 2 * lower + offset, lower, level] = entry
                basis[first + 2 * lower + offset, level, lower] = np.conj(entry)
        diagonal = [1] * level + [-level] + [0] * (d - level - 1)
        basis[first + 2 * level] = np.diag(diagonal) / math.sqrt(level * (level + 1))
    basis.setflags(write=False)
    return basis


def _basis_like(d: int, array: AnyArray) -> np.ndarray:
    single = array.dtype in (np.float32, np.complex64)
    return hermitian_basis(d).astype(np.complex64 if single else np.complex128)


def vectorise(matrix: Shaped[ArrayT, "... d d"]) -> Shaped[ArrayT, "... n"]:
    """Stack columns."""
    return matrix.swapaxes(-1, -2).reshape(*matrix.shape[:-2], matrix.shape[-1] ** 2)


def unvectorise(vector: Shaped[ArrayT, "... n"]) -> Shaped[ArrayT, "... d d"]:
    d = math.isqrt(vector.shape[-1])
    return vector.reshape(*vector.shape[:-1], d, d).swapaxes(-1, -2)


def swap_stacking(superoperator: Shaped[ArrayT, "... n n"]) -> Shaped[ArrayT, "... n n"]:
    """Row stacking to column stacking, or back."""
    d = math.isqrt(superoperator.shape[-1])
    split = superoperator.reshape(*superoperator.shape[:-2], d, d, d, d)
    return split.swapaxes(-1, -2).swapaxes(-3, -4).reshape(superoperator.shape)


def to_coordinates(matrix: Shaped[ArrayT, "... d d"]) -> Complex[ArrayT, "... n"]:
    """`tr(B_a X)`, which is real for Hermitian X."""
    return vectorise(matrix) @ vectorise(_basis_like(matrix.shape[-1], matrix)).conj().T


def from_coordinates(coordinates: Shaped[ArrayT, "... n"]) -> Complex[ArrayT, "... d d"]:
    d = math.isqrt(coordinates.shape[-1])
    flat = coordinates @ _basis_like(d, coordinates).reshape(d * d, d * d)
    return flat.reshape(*coordinates.shape[:-1], d, d)


def to_parts(matrix: Shaped[ArrayT, "... d d"], hermitian: bool) -> Float[ArrayT, "parts ... n"]:
    """Real coordinates of the Hermitian part and, unless `hermitian`, the anti-Hermitian one."""
    coordinates = to_coordinates(matrix)[None]
    if hermitian:
        return coordinates.real
    rotations = np.array([1, -1j], coordinates.dtype).reshape(2, *[1] * (coordinates.ndim - 1))
    return (rotations * coordinates).real


def from_parts(parts: Float[ArrayT, "parts ... n"]) -> Complex[ArrayT, "... d d"]:
    return from_coordinates(parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1])


def to_real(superoperator: Shaped[ArrayT, "... n n"]) -> Float[ArrayT, "... n n"]:
    """A column-stacked superoperator in the real basis, less any part that breaks Hermiticity."""
    change = vectorise(_basis_like(math.isqrt(superoperator.shape[-1]), superoperator)).T
    return (dagger(change) @ superoperator @ change).real


def from_real(real: Float[ArrayT, "... n n"]) -> Complex[ArrayT, "... n n"]:
    """The column-stacked form of a superoperator given in the real basis."""
    change = vectorise(_basis_like(math.isqrt(real.shape[-1]), real)).T
    return change @ real @ dagger(change)
