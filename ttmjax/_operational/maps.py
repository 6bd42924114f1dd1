"""Families of dynamical maps."""

import math
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .._core.arrays import as_array, is_concrete, namespace, require_choice, require_type
from .._core.basis import from_real, swap_stacking, to_real
from .._core.errors import TTMError
from .._core.grid import Grid, grid_status, require_grid
from .._core.precision import complex_dtype, epsilon
from .._core.status import Status, describe, first_fault, flag

# Measured maps break Hermiticity by their noise; a wrong layout breaks it by order one.
_LARGEST_HERMITICITY_DEFECT = 0.2


class Maps(eqx.Module):
    """Dynamical maps: `array[j, l - 1]` takes the state at step `j` to step `j + l`.

    Build them with `ttmjax.dynamical_maps`, `ttmjax.read_maps` or a `from_` method.

    Attributes:
        array: column-stacked superoperators, `(starts, length, d², d²)`.
        grid: the times they refer to.
        status: a `Status` code.
        hermiticity_defect: the largest element of what was removed from the data so that
            Hermitian matrices stay Hermitian.
    """

    array: Complex[Array, "starts length n n"]
    grid: Grid
    status: Int[Array, ""]
    hermiticity_defect: Float[Array, ""]

    @property
    def length(self) -> int:
        """How many steps the maps reach."""
        return self.array.shape[-3]

    @property
    def dimension(self) -> int:
        """The system's dimension d."""
        return math.isqrt(self.array.shape[-1])

    @classmethod
    def from_superoperators(
        cls, data: Any, grid: Grid, *, stacking: str | None = None, precision: str = "double"
    ) -> "Maps":
        """Maps from superoperators of shape `([starts,] length, d², d²)`.

        A leading identity is dropped. `stacking` is `"column"` (QuTiP, dynamiqs, Qiskit) or
        `"row"` (`rho.reshape(-1)`). It has no default, because the wrong one gives another
        valid channel. Traced data must not begin with the identity, as that changes a size.

        >>> decay = [np.diag([1, 0.9**k, 0.9**k, 1]) for k in range(4)]
        >>> tj.Maps.from_superoperators(decay, tj.Grid(0.1), stacking="column").array.shape
        (1, 3, 4, 4)
        """
        if stacking is None:
            raise TTMError(
                '`stacking` is needed for raw arrays: "column" (QuTiP, dynamiqs, Qiskit) or '
                '"row" (rho.reshape(-1)). The wrong one gives the conjugate channel.'
            )
        require_choice(stacking, "stacking", ("column", "row"))
        array = as_family(data, grid, complex_dtype(precision))
        return checked_maps(array if stacking == "column" else swap_stacking(array), grid)

    def __repr__(self) -> str:
        return (
            f"Maps(d={self.dimension}, length={self.length}, grid={self.grid}, "
            f"status={describe(self.status)})"
        )


def require_maps(maps: Any) -> None:
    require_type(maps, Maps, "maps", "Wrap arrays with Maps.from_superoperators.")


def as_family(data: Any, grid: Grid, dtype: Any) -> Complex[Array, "starts length n n"]:
    """Square matrices of size d², with a `starts` axis that fits the grid."""
    require_grid(grid)
    array = as_array(data, "data", dtype)
    shape = array.shape
    if (
        array.ndim not in (3, 4)
        or 0 in shape
        or not math.isqrt(shape[-1]) ** 2 == shape[-2] == shape[-1]
    ):
        raise TTMError(f"`data` must have shape ([starts,] length, d², d²), but has {shape}.")
    array = array.reshape(-1, *shape[-3:])
    if len(array) != grid.starts:
        raise TTMError(
            f"`data` holds maps from {len(array)} start(s), but the grid has transient + period "
            f"= {grid.starts}. Give maps from each start, as (starts, length, d², d²)."
        )
    return array


def checked_maps(array: Complex[Array, "starts length n n"], grid: Grid) -> Maps:
    """Maps from column-stacked data, without a leading identity or a non-Hermitian part."""
    xp = namespace(array)
    identity = np.eye(array.shape[-1], dtype=array.dtype)
    rounding = max(1e-12, 100 * epsilon(array.dtype))
    # An identity stored as a solver's or a fit's output is inexact, but far nearer than map 2.
    first, second = (xp.abs(array[:, k] - identity).max() for k in (0, min(1, array.shape[1] - 1)))
    has_identity = (first <= rounding) | ((first <= 1e-6) & (first <= 1e-4 * second))
    misaligned = has_identity & (second > rounding)
    if is_concrete(has_identity):
        misaligned = np.False_
        if has_identity and array.shape[1] == 1:
            raise TTMError("`data` holds only the identity. Give the map over one step too.")
        array = array[:, 1:] if has_identity else array
    projected = from_real(to_real(array))
    defect = xp.abs(array - projected).max()
    if is_concrete(defect) and defect > _LARGEST_HERMITICITY_DEFECT:
        raise TTMError(
            f"`data` does not keep Hermitian matrices Hermitian (defect {defect:.2g}), so it "
            "does not hold superoperators in the stated form. Check the order of its axes; "
            "Choi and Pauli transfer matrices have constructors of their own."
        )
    if is_concrete(defect) and defect <= 10 * epsilon(array.dtype):
        projected = array  # exact data comes back bit for bit
    invalid = flag(misaligned | ~(defect <= _LARGEST_HERMITICITY_DEFECT), Status.INVALID_INPUT)
    return Maps(projected, grid, first_fault(grid_status(grid), invalid), defect)
