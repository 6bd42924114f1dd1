"""Checks on states: errors for concrete input, and a status for traced input."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from .checks.arguments import as_array
from .checks.tracing import frozen, is_concrete, namespace
from .errors import TTMError
from .linalg import dagger, factorise
from .operations import Operation
from .precision import epsilon
from .status import Status, flag
from .types import DTypeLike, StateLike


class Start(NamedTuple):
    """A checked initial condition."""

    matrix: Complex[Array, "... d d"]
    hermitian: bool  # known to be, so that one real vector carries it
    is_state: Bool[Array, ""]  # rather than another operator, whose positivity means nothing
    size: Float[Array, ""]  # a bound on the trace norm
    status: Int[Array, ""]
    error: Float[Array, ""] | np.ndarray = np.zeros((), np.float32)  # if it was computed
    # A start that is correlated with baths: its `JointState`, and once a hierarchy is chosen its
    # rows there, and any operation on the system that is still to be applied to them.
    source: Any = None
    rows: Float[Array, "1 size"] | None = None
    operation: Operation | None = None


def state_tolerance(*dtypes: DTypeLike) -> float:
    """How far rounding may move a state; it lets pass the output of an ordinary ODE solver."""
    return max(1e-6, *(200 * epsilon(dtype) for dtype in dtypes))


def known_hermitian(matrix: Complex[Array, "... d d"]) -> bool:
    """Whether the matrices are concrete, and Hermitian up to rounding."""
    if not is_concrete(matrix):
        return False
    array = np.asarray(matrix)
    defect = np.abs(array - array.conj().swapaxes(-1, -2)).max(initial=0)
    return bool(defect <= 100 * epsilon(array.dtype) * np.abs(array).max(initial=0))


def lowest_eigenvalue(matrix: Complex[Array, "... d d"]) -> Float[Array, "..."]:
    """Of Hermitian matrices, with no derivative."""
    matrix = frozen(matrix)
    if is_concrete(matrix):
        return cast(Array, np.linalg.eigvalsh(matrix))[..., 0]
    return factorise(jnp.linalg.eigvalsh, matrix)[..., 0]


def _measure(matrix: Complex[Array, "... d d"]) -> tuple[Array, Array, Array]:
    """The Hermiticity defect, trace and lowest eigenvalue of each matrix."""
    xp = namespace(matrix)
    matrix = frozen(matrix)
    lowest = lowest_eigenvalue((matrix + dagger(matrix)) / 2)
    defect = xp.abs(matrix - dagger(matrix)).max(axis=(-2, -1))
    return defect, xp.trace(matrix, axis1=-2, axis2=-1), lowest


def _explain(matrix: Array, name: str, tolerance: float, remedy: str = "") -> TTMError:
    defect, trace, lowest = map(np.ravel, _measure(matrix))
    worst = trace[np.abs(trace - 1).argmax()]
    if defect.max() > tolerance:
        cause = f"it is not Hermitian (by {defect.max():.2g}). Check it for a missing conjugate."
    elif lowest.min() < -tolerance:
        cause = f"it has the negative eigenvalue {lowest.min():.3g}. Give a positive matrix."
    else:
        cause = f"its trace is {worst.real:.8g}, not 1. Normalise it."
    return TTMError(f"`{name}` is not a density matrix: {cause}{remedy}")


def density_status(
    matrix: Complex[Array, "... d d"], name: str, tolerance: float
) -> Int[Array, ""]:
    """Refuse concrete matrices that are not density matrices, and flag traced ones."""
    defect, trace, lowest = _measure(matrix)
    valid = ((defect <= tolerance) & (abs(trace - 1) <= tolerance) & (lowest >= -tolerance)).all()
    if is_concrete(valid) and not valid:
        raise _explain(matrix, name, tolerance)
    return flag(~valid, Status.INVALID_INPUT)


def as_matrices(value: StateLike, name: str, size: int) -> tuple[Complex[Array, "... d d"], bool]:
    """Matrices of one size from matrices or a ket, and whether it was a ket."""
    array = as_array(value, name)
    if array.shape == (size,) or (array.shape[-2:] == (size, 1) and size > 1):
        ket = array.reshape(*array.shape[:-2], size, 1)
        return ket * dagger(ket), True
    if array.shape[-2:] != (size, size):
        raise TTMError(
            f"`{name}` must be a ({size}, {size}) matrix or a ket of {size} entries, but has "
            f"shape {array.shape}. Check the dimensions of the space it belongs to."
        )
    return array, False


def as_density_matrix(
    value: StateLike, name: str, size: int, dtype: DTypeLike
) -> tuple[Array, Array]:
    """Density matrices `(..., size, size)` from matrices or a ket, and their status."""
    matrix, _ = as_matrices(value, name, size)
    tolerance = state_tolerance(matrix.dtype, dtype)
    matrix = matrix.astype(dtype)
    return matrix, density_status(matrix, name, tolerance)


def as_start(
    value: StateLike,
    name: str,
    size: int,
    dtype: DTypeLike,
    *,
    operator: bool,
    slack: float | None = None,
) -> Start:
    """A state, or an operator that cannot be a mistyped state, or with `operator` any operator.

    `slack` admits measured states: slightly unphysical ones, and ones that have lost trace.
    Of several matrices, the first is judged.
    """
    matrix, ket = as_matrices(value, name, size)
    rounding = state_tolerance(matrix.dtype, dtype)
    tolerance = rounding if slack is None else slack
    matrix = matrix.astype(dtype)
    if matrix.size == 0:
        raise TTMError(f"`{name}` is empty. Give at least one state.")
    xp = namespace(matrix)
    first = matrix.reshape(-1, size, size)[0]
    defect, trace, lowest = _measure(first)
    scale = xp.abs(first).max()
    normalised = abs(trace - 1) <= tolerance
    lossy = (trace.real < 1) & (slack is not None and not ket)
    is_state = (defect <= tolerance * scale) & (lowest >= -tolerance * scale) & (normalised | lossy)
    traceless = (abs(trace) <= rounding * scale) & (scale > 0)
    is_operator = ((defect > rounding * scale) & (abs(trace - 1) > rounding)) | traceless
    # The outer product of a ket with itself, unconjugated, is symmetric.
    unconjugated = (defect > rounding * scale) & (abs(first - first.T).max() <= rounding * scale)
    valid = (is_state | (is_operator & ~unconjugated) | operator) & xp.isfinite(matrix).all()
    if is_concrete(valid) and not valid:
        remedy = " To evolve another operator linearly, pass operator=True."
        raise _explain(first, name, tolerance * scale, remedy)
    hermitian = ket or known_hermitian(matrix)
    bound = size**0.5 * xp.linalg.norm(frozen(matrix), axis=(-2, -1)).max()
    status = flag(~valid, Status.INVALID_INPUT)
    return Start(matrix, hermitian, is_state & (not operator), bound, status)
