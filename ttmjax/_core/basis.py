"""Vectorisation, and the real Hermitian basis in which the system's dynamics is computed.

The basis is orthonormal and begins with 1/√d, so coordinate 0 is the trace over √d and all
others are traceless. Hermitian matrices and Hermiticity-preserving maps are real in it.
"""

# mypy: disable-error-code="return-value"

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Shaped

from .checks.capacity import require_few_levels
from .precision import precise
from .types import AnyArray, ArrayT

# Up to this many levels, one product with a matrix beats the index operations.
FEW = 8


class _Change(NamedTuple):
    """A change of basis, in O(d²) numbers.

    Each entry off the diagonal mixes with its mirror image alone, and the diagonal with itself.
    """

    sources: Int[np.ndarray, "2 n"]
    weights: Inexact[np.ndarray, "2 n"]  # zero for what comes from the diagonal
    diagonal: Int[np.ndarray, " d"]
    mixing: Float[np.ndarray, "d d+1"]  # its last column is zero, for all other entries
    picks: Int[np.ndarray, " n"]

    def by_index(self, vector: Shaped[ArrayT, "... n"]) -> Inexact[ArrayT, "... n"]:
        weights = _like(self.weights, vector).reshape(2, *[1] * (vector.ndim - 1), -1)
        mixed = (vector[..., self.diagonal] @ _like(self.mixing, vector))[..., self.picks]
        return sum((weights[k] * vector[..., self.sources[k]] for k in range(2)), mixed)


def _like(table: np.ndarray, array: AnyArray) -> np.ndarray:
    if array.dtype not in (np.float32, np.complex64):
        return table
    return table.astype(np.complex64 if table.dtype.kind == "c" else np.float32)


@functools.lru_cache(maxsize=32)
def _change(d: int, kind: str) -> _Change:
    """To coordinates from a flat "matrix" or from its real "form", or "back" to a matrix."""
    levels, (level, lower) = np.arange(d), np.tril_indices(d, -1)
    helmert = np.tri(d, k=-1) - np.diag(levels)
    helmert[0] = 1
    helmert /= np.linalg.norm(helmert, axis=1, keepdims=True)
    # The places of each pair and of the diagonal, among the entries and among the coordinates.
    old = np.array([level * d + lower, lower * d + level]), levels * (d + 1)
    new = level**2 + 2 * lower + np.arange(2)[:, None], levels * (levels + 2)
    block = math.sqrt(0.5) * np.array([[1, 1], [1, -1] if kind == "form" else [-1j, 1j]])
    if kind == "back":
        old, new, block, helmert = new, old, block.conj().T, helmert.T
    sources, weights = np.zeros((2, d * d), np.int32), np.zeros((2, d * d), block.dtype)
    picks = np.full(d * d, d, np.int32)
    for targets, row in zip(new[0], block, strict=True):
        sources[:, targets], weights[:, targets] = old[0], row[:, None]
    picks[new[1]] = levels
    return _Change(sources, weights, old[1], np.pad(helmert.T, ((0, 0), (0, 1))), picks)


@functools.cache
def _matrix(d: int, kind: str) -> Inexact[np.ndarray, "n n"]:
    return _change(d, kind).by_index(np.eye(d * d))


@precise
def _changed(vector: Shaped[ArrayT, "... n"], kind: str) -> Inexact[ArrayT, "... n"]:
    d = math.isqrt(vector.shape[-1])
    if d <= FEW:
        return vector @ _like(_matrix(d, kind), vector)
    return _change(d, kind).by_index(vector)


def hermitian_basis(d: int) -> Complex[np.ndarray, "n d d"]:
    """The normalised identity and generalised Gell-Mann matrices; for d = 2, (1, X, Y, Z)/√2.

    This has d⁴ numbers. A change of basis needs none of them.
    """
    require_few_levels(d)
    return from_coordinates(np.eye(d * d))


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
    return _changed(matrix.reshape(*matrix.shape[:-2], matrix.shape[-1] ** 2), "matrix")


def form_coordinates(form: Float[ArrayT, "... n"]) -> Float[ArrayT, "... n"]:
    """The coordinates of a Hermitian X, from the flattened real matrix `Re X + Im X`."""
    return _changed(form, "form")


def from_coordinates(coordinates: Shaped[ArrayT, "... n"]) -> Complex[ArrayT, "... d d"]:
    d = math.isqrt(coordinates.shape[-1])
    return _changed(coordinates, "back").reshape(*coordinates.shape[:-1], d, d)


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
    # A column-stacked Hermitian matrix is the conjugate of the flat one.
    images = _changed(superoperator, "matrix").swapaxes(-1, -2)
    return _changed(images.conj(), "matrix").real.swapaxes(-1, -2)


def from_real(real: Float[ArrayT, "... n n"]) -> Complex[ArrayT, "... n n"]:
    """The column-stacked form of a superoperator given in the real basis."""
    images = _changed(real.swapaxes(-1, -2), "back").conj()
    return _changed(images.swapaxes(-1, -2), "back")
