"""Products with real operators that are banded, act on one factor, or are dense.

Structure is read from concrete operators only. A traced one counts as dense, because its
derivative has entries wherever the operator has zeros.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.tracing import is_concrete


class Layout(NamedTuple):
    """The structure shared by some real matrices on system ⊗ environment."""

    kind: str  # "banded", "system", "environment" or "dense"
    dims: tuple[int, int]
    offsets: tuple[int, ...] = ()

    @property
    def is_zero(self) -> bool:
        return self.kind == "banded" and not self.offsets

    @property
    def work(self) -> float:
        """The cost of a product for each number, in shifted sums."""
        d, e = self.dims
        length = {"system": d, "environment": e, "dense": d * e}.get(self.kind)
        return len(self.offsets) if length is None else 2 + length / 6

    def pack(self, matrices: Float[Array, "k D D"]) -> Float[Array, "k ..."]:
        """Keep only the entries that the structure allows."""
        e, size = self.dims[1], matrices.shape[-1]
        if self.kind == "banded":
            columns = np.arange(size) + np.array(self.offsets, int)[:, None]
            inside = (columns >= 0) & (columns < size)
            return jnp.where(inside[None], matrices[:, np.arange(size), columns % size], 0)
        if self.kind == "dense":
            return matrices
        return matrices[:, ::e, ::e] if self.kind == "system" else matrices[:, :e, :e]

    def transposed(self, packed: Array) -> tuple["Layout", Array]:
        """The layout and the entries of one matrix's transpose."""
        if self.kind != "banded":
            return self, packed.T
        bands = [jnp.roll(band, offset) for band, offset in zip(packed, self.offsets, strict=True)]
        offsets = tuple(-offset for offset in self.offsets)
        return self._replace(offsets=offsets), jnp.stack(bands) if bands else packed

    def multiply(self, packed: Array, operand: Float[Array, "c D D"], axis: int) -> Array:
        """`M R` for `axis` 1, and `R Mᵀ` for `axis` 2."""
        size = operand.shape[-1]
        if self.kind == "banded":
            shape = (1, size, 1) if axis == 1 else (1, 1, size)
            # A band is zero where it leaves the matrix, so any numbers may stand there. XLA
            # vectorises plain slices, but not padded ones.
            flat, margin = operand.ravel(), size * max(map(abs, self.offsets), default=0)
            padded = jnp.concatenate([flat[:margin], flat, flat[:margin]])
            starts = margin + np.array(self.offsets, int) * (size if axis == 1 else 1)
            terms = (
                band.reshape(shape) * padded[start : start + len(flat)].reshape(operand.shape)
                for band, start in zip(packed, starts.tolist(), strict=True)
            )
            return sum(terms, start=jnp.zeros_like(operand))
        faster = (self.dims[1] if self.kind == "system" else 1) * (size if axis == 1 else 1)
        split = operand.reshape(-1, len(packed), faster)
        return jnp.einsum("ij,ajb->aib", packed, split).reshape(operand.shape)


def _find_layout(values: Float[np.ndarray, "k D D"], dims: tuple[int, int]) -> Layout:
    """The cheapest structure that all the matrices have."""
    d, e = dims
    rows, columns = np.nonzero(values.any(axis=0))
    offsets = tuple(np.unique(columns - rows).tolist())
    # A matrix product runs several times faster for each number than a shifted sum.
    if len(offsets) <= min(24, d * e // 3):
        return Layout("banded", dims, offsets)
    if np.array_equal(values, np.kron(values[:, ::e, ::e], np.eye(e))):
        return Layout("system", dims)
    if np.array_equal(values, np.kron(np.eye(d), values[:, :e, :e])):
        return Layout("environment", dims)
    return Layout("dense", dims)


def find_layouts(
    matrices: list[Complex[Array, "D D"]], dims: tuple[int, int]
) -> tuple[Layout, Layout]:
    """The layouts of the real and of the imaginary parts."""
    if not is_concrete(matrices):
        return Layout("dense", dims), Layout("dense", dims)
    values = np.array(matrices)
    return _find_layout(values.real, dims), _find_layout(values.imag, dims)
