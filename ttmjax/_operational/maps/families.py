"""Users' data as a checked family of column-stacked maps."""

import math
from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._core.basis import from_real, swap_stacking, to_real
from ..._core.channels import from_kraus, reshuffle, trace_input, trace_output
from ..._core.checks.arguments import as_array, is_sequence, require_choice
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, grid_status, require_grid
from ..._core.peers import declared_superoperator, declares_form
from ..._core.precision import epsilon
from ..._core.status import Status, first_fault, flag
from ..._core.types import ArrayLike, DTypeLike

# Noise moves measured maps by less than this; a wrong layout moves them by order one.
_GROSS = 0.2


def _is_square(shape: tuple[int, ...]) -> bool:
    return len(shape) >= 2 and 0 < math.isqrt(shape[-1]) ** 2 == shape[-2] == shape[-1]


def _wrong_shape(shape: tuple[int, ...]) -> TTMError:
    return TTMError(f"`data` must have shape ([starts,] length, d², d²), but has {shape}.")


def read_matrices(data: ArrayLike, dtype: np.dtype, convert: Callable[[Array], Array]) -> ArrayLike:
    """Superoperators: objects are read in the form they declare, and raw arrays by `convert`."""
    if is_sequence(data) and declares_form(data):
        return [read_matrices(item, dtype, convert) for item in data]
    if declares_form(data):
        return declared_superoperator(data)
    array = as_array(list(data) if is_sequence(data) else data, "data", dtype)
    if not _is_square(array.shape):
        raise _wrong_shape(array.shape)
    return convert(array)


def read_superoperators(data: ArrayLike, dtype: np.dtype, stacking: str | None) -> ArrayLike:
    if stacking is not None:
        require_choice(stacking, "stacking", ("column", "row"))
    if stacking == "row" and declares_form(data):
        raise TTMError(
            '`stacking` is "row", but `data` holds QuTiP, dynamiqs or Qiskit superoperators, '
            "which stack columns. Leave `stacking` out."
        )

    def convert(array: Array) -> Array:
        if stacking is None:
            raise TTMError(
                '`stacking` is needed for raw arrays, and for a Qobj whose type is not "super": '
                '"column" (QuTiP, dynamiqs, Qiskit) or "row" (rho.reshape(-1)). The wrong one '
                "gives the conjugate channel."
            )
        return array if stacking == "column" else swap_stacking(array)

    return read_matrices(data, dtype, convert)


def read_choi(data: ArrayLike, dtype: np.dtype) -> ArrayLike:
    def convert(choi: Array) -> Array:
        n = choi.shape[-1]
        if is_concrete(choi) and choi.size and n > 1:
            traces = np.trace(choi, axis1=-2, axis2=-1)
            if np.abs(traces - 1).max() < 0.02:
                raise TTMError(
                    f"The Choi matrices in `data` have trace 1, but Σ|i⟩⟨j| ⊗ Λ(|i⟩⟨j|) has trace "
                    f"d. Multiply them by {math.isqrt(n)}."
                )
        return reshuffle(choi)

    return read_matrices(data, dtype, convert)


def _depth(value: ArrayLike) -> int:
    if is_sequence(value):
        return 1 + (_depth(value[0]) if len(value) else 0)
    return 3 if declares_form(value) else len(getattr(value, "shape", ()))


def read_kraus(data: ArrayLike, dtype: np.dtype, outermost: bool = True) -> ArrayLike:
    """Superoperators from sets of Kraus operators, which may differ in size."""
    if is_sequence(data) and _depth(data) > 3:
        return [read_kraus(item, dtype, outermost=False) for item in data]
    if declares_form(data) and not is_sequence(data):
        return declared_superoperator(data)
    operators = as_array(list(data) if is_sequence(data) else data, "data", dtype)
    if operators.ndim < 3 + outermost or operators.shape[-1] != operators.shape[-2]:
        raise TTMError(
            "`data` must hold a list of square Kraus operators for each time, as ([starts,] "
            f"length, rank, d, d), but holds an array of shape {operators.shape}. Give a unitary "
            "as [U]."
        )
    return from_kraus(operators)


def with_starts(array: Array, axes: int, grid: Grid, name: str) -> Array:
    """`array` with a `starts` axis that fits the grid, before its last `axes` axes."""
    require_grid(grid)
    array = array.reshape(-1, *array.shape[-axes:])
    if len(array) != grid.starts:
        raise TTMError(
            f"`{name}` holds maps from {len(array)} start(s), but the grid has transient + period "
            f"= {grid.starts}. Give data from each start, along a first axis of that size."
        )
    return array


def as_family(data: ArrayLike, grid: Grid, dtype: DTypeLike) -> Complex[Array, "starts length n n"]:
    """Square matrices of size d², with a `starts` axis that fits the grid."""
    array = as_array(data, "data", dtype)
    if array.ndim not in (3, 4) or 0 in array.shape or not _is_square(array.shape):
        raise _wrong_shape(array.shape)
    return with_starts(array, 3, grid, "data")


def _distance_from_identity(
    array: Complex[Array, "starts length n n"], lag: int
) -> Float[Array, ""]:
    identity = np.eye(array.shape[-1], dtype=array.dtype)[None]
    return abs(array[:, min(lag, array.shape[1] - 1)] - identity).max()


def _rounding(array: Array) -> float:
    return max(1e-12, 100 * epsilon(array.dtype))


def begins_with_identity(array: Complex[Array, "starts length n n"]) -> Bool[Array, ""]:
    """An identity stored as a solver's or a fit's output is inexact, but far nearer than map 2."""
    first, second = (_distance_from_identity(array, lag) for lag in (0, 1))
    return (first <= _rounding(array)) | ((first <= 1e-6) & (first <= 1e-4 * second))


def _without_identity(
    array: Array, identity: bool | None
) -> tuple[Array, Bool[Array, ""] | np.bool_]:
    """The maps from one step on, and whether traced data belies what was assumed of it."""
    require_choice(identity, "identity", (None, True, False))
    if identity is None:
        found = begins_with_identity(array)
        if not is_concrete(found):
            return array, found & (_distance_from_identity(array, 1) > _rounding(array))
        identity = bool(found)
    if not identity:
        return array, np.False_
    distance = _distance_from_identity(array, 0)
    if is_concrete(distance) and distance > _GROSS:
        raise TTMError(
            f"`identity` is True, but the first map differs from the identity by {distance:.2g}. "
            "If it is the map over one step, pass identity=False."
        )
    if array.shape[1] == 1:
        raise TTMError("`data` holds only the identity. Give the map over one step too.")
    return array[:, 1:], distance > _GROSS


def _looks_adjoint(array: Complex[Array, "starts length n n"]) -> Bool[Array, ""]:
    """Whether the maps keep the identity and not the trace, which no loss or noise explains."""
    choi = reshuffle(array)
    one = np.eye(math.isqrt(array.shape[-1]), dtype=array.dtype)[None, None]
    unital, trace = (abs(part(choi) - one).max() for part in (trace_input, trace_output))
    return (trace > 0.05) & (unital < 1e-3 * trace)


def checked_family(
    array: Complex[Array, "starts length n n"], grid: Grid, identity: bool | None, name: str
) -> tuple[Complex[Array, "starts length n n"], Int[Array, ""], Float[Array, ""]]:
    """Maps without a leading identity or a non-Hermitian part, a status, and that part's size."""
    array, misaligned = _without_identity(array, identity)
    projected = from_real(to_real(array))
    defect = abs(array - projected).max()
    adjoint = _looks_adjoint(array)
    if is_concrete(defect):
        if defect > _GROSS:
            raise TTMError(
                f"`{name}` does not keep Hermitian matrices Hermitian (defect {defect:.2g}), so "
                "it does not hold maps in the stated form. Check the order of its axes; Choi and "
                "Pauli transfer matrices have constructors of their own."
            )
        if adjoint:
            raise TTMError(
                f"The maps in `{name}` keep the identity but not the trace, as a transposed "
                "superoperator or a Heisenberg-picture map does. Check the order of the axes; a "
                "Choi matrix has its input factor first."
            )
        if defect <= 10 * epsilon(array.dtype):
            projected = array  # exact data comes back bit for bit
    invalid = flag(misaligned | adjoint | ~(defect <= _GROSS), Status.INVALID_INPUT)
    return projected, first_fault(grid_status(grid), invalid), defect
