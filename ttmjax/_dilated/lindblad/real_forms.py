"""The joint space in real numbers, and the passage between it and the system.

A Hermitian X is held as the flattened real matrix `Re X + Im X`. This is an orthonormal basis,
like the system's, but changing to it costs no matrix product.
"""

import math
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import form_coordinates, hermitian_basis, swap_stacking
from ..._core.operations import Operation, acted_on
from ..._core.precision import real_dtype
from ..._core.types import ArrayT, DTypeLike

# Up to this many numbers in a real form, one product with a matrix reduces it soonest.
_SMALL = 256


def to_joint(matrix: Complex[Array, "... D D"]) -> Float[Array, "... DD"]:
    """The real form of a matrix's Hermitian part."""
    mirrored = (matrix.real - matrix.imag).swapaxes(-1, -2)
    return ((matrix.real + matrix.imag + mirrored) / 2).reshape(*matrix.shape[:-2], -1)


def to_joint_parts(matrix: Complex[Array, "D D"], hermitian: bool) -> Float[Array, "parts DD"]:
    """The Hermitian part and, unless `hermitian`, the anti-Hermitian part over i."""
    rotations = np.array([1] if hermitian else [1, -1j], matrix.dtype)
    return to_joint(matrix * rotations[:, None, None])


def from_joint(vector: Float[Array, "... DD"]) -> Complex[Array, "... D D"]:
    size = math.isqrt(vector.shape[-1])
    real = vector.reshape(*vector.shape[:-1], size, size)
    return ((1 + 1j) * real + (1 - 1j) * real.swapaxes(-1, -2)) / 2


def _transposed(size: int) -> np.ndarray:
    return np.arange(size).reshape(math.isqrt(size), -1).T.ravel()


def to_joint_superoperator(rows: Complex[Array, "... DD DD"]) -> Float[Array, "... DD DD"]:
    """The real form of a row-stacked, Hermiticity-preserving superoperator."""
    size = math.isqrt(rows.shape[-1])
    swapped = rows.imag.reshape(*rows.shape[:-1], size, size).swapaxes(-1, -2)
    return rows.real + swapped.reshape(rows.shape)


def from_joint_superoperator(real: Float[Array, "DD DD"]) -> Complex[Array, "DD DD"]:
    """The column-stacked form of a real superoperator."""
    swap = _transposed(len(real))
    return swap_stacking((real + real[swap][:, swap] + 1j * (real[:, swap] - real[swap])) / 2)


def embedding(reference: Complex[Array, "... e e"], d: int) -> Float[Array, "... n DD"]:
    """The matrix that takes the coordinates of ρ, from the left, to the real form of ρ ⊗ τ."""
    basis = hermitian_basis(d).astype(reference.dtype)
    products = basis[:, :, None, :, None] * reference[..., None, None, :, None, :]
    size = d * reference.shape[-1]
    return to_joint(products.reshape(*products.shape[:-4], size, size))


def reduction(dims: tuple[int, int], dtype: DTypeLike) -> Float[np.ndarray, "DD n"]:
    """`reduce_forms` as a matrix that acts from the right, for small spaces."""
    return _traced(np.eye(math.prod(dims) ** 2, dtype=real_dtype(dtype)), dims)


def _traced(forms: Float[ArrayT, "... DD"], dims: tuple[int, int]) -> Float[ArrayT, "... n"]:
    (d, e), batch = dims, forms.shape[:-1]
    system = forms if e == 1 else forms.reshape(*batch, d, e, d, e).trace(axis1=-3, axis2=-1)
    return form_coordinates(cast(ArrayT, system.reshape(*batch, d * d)))


def reduce_forms(forms: Float[ArrayT, "... DD"], dims: tuple[int, int]) -> Float[ArrayT, "... n"]:
    """The coordinates of the trace over the environment."""
    if forms.shape[-1] <= _SMALL:
        return cast(ArrayT, forms @ reduction(dims, forms.dtype))
    return _traced(forms, dims)


def unit_trace(dims: tuple[int, int], dtype: DTypeLike) -> Float[np.ndarray, " DD"]:
    """The real form of the multiple of the identity whose first coordinate is 1."""
    d, e = dims
    return np.eye(d * e, dtype=real_dtype(dtype)).ravel() / (e * math.sqrt(d))


def environment_state(joint: Complex[Array, "... D D"], d: int) -> Complex[Array, "... e e"]:
    """The trace over the system."""
    e = joint.shape[-1] // d
    return joint.reshape(*joint.shape[:-2], d, e, d, e).trace(axis1=-4, axis2=-2)


def act_on_system(
    operation: Operation, forms: Float[Array, "... DD"], dims: tuple[int, int]
) -> Float[Array, "... DD"]:
    """The Hermitian part of `(A ⊗ 1) X`, on real forms."""
    return to_joint(acted_on(operation, from_joint(jnp.asarray(forms)), dims[0]))
