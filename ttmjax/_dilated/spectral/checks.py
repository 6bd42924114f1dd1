"""Checks on what describes a bath."""

import numpy as np
from jaxtyping import Complex, Float

from ..._core.checks.arguments import as_array, as_real
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, warn
from ..._core.linalg import dagger
from ..._core.precision import epsilon
from ..._core.types import AnyArray, ArrayLike, OperatorLike, RealLike

# Below this part of its largest value, a negative J is taken for rounding.
NEGATIVE_BY_ROUNDING = 1e-9


def as_nonnegative(value: RealLike, name: str) -> Float[AnyArray, ""]:
    number = as_real(value, name)
    if is_concrete(number) and number < 0:
        raise TTMError(f"`{name}` cannot be negative, but got {number}.")
    return number


def as_coupling(value: OperatorLike, hermitian: bool = True) -> Complex[AnyArray, "d d"]:
    matrix = as_array(value, "coupling")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise TTMError(
            f"`coupling` must be one square matrix, but has shape {matrix.shape}. Give each "
            "coupling its own Bath; for a batch, use jax.vmap or ttmjax.sweep."
        )
    rounding = max(1e-10, 30 * epsilon(matrix.dtype))
    matrix = matrix.astype(complex)
    defect = abs(matrix - dagger(matrix)).max()
    if hermitian and is_concrete(matrix) and defect > rounding * abs(matrix).max():
        raise TTMError(
            f"`coupling` is not Hermitian: it differs from its adjoint by {defect:.3g}. A bath "
            "couples as V ⊗ B with a Hermitian V, so for a lowering operator L pass rotating=True, "
            "which couples as L† B + L B†. L + L† is another model, with counter-rotating terms."
        )
    return matrix


def not_finite(frequency: float) -> TTMError:
    return TTMError(
        f"`density` is NaN or infinite at ω = {frequency:.4g}. It must be finite at every "
        "positive frequency; return 0 where there is no coupling."
    )


def require_nonnegative(
    frequencies: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"]
) -> None:
    """Refuse samples of J that are negative beyond rounding."""
    finite = np.where(np.isfinite(values), values, 0)
    if finite.min() < -NEGATIVE_BY_ROUNDING * np.abs(finite).max():
        worst = finite.argmin()
        raise TTMError(
            f"`density` is negative: J({frequencies[worst]:.4g}) = {values[worst]:.3g}. A spectral "
            "density is never below zero. Check its sign, or clip noisy samples at zero. In place "
            "of a spline, which may go negative beyond its samples, give (frequencies, values)."
        )


def as_table(
    frequencies: ArrayLike, values: ArrayLike
) -> tuple[Float[AnyArray, " k"], Float[AnyArray, " k"]]:
    """Samples of J. Those at ω ≤ 0 are left out, as J is not used there."""
    knots, heights = as_real(frequencies, "frequencies", 1), as_real(values, "values", 1)
    if len(knots) != len(heights):
        raise TTMError(
            f"There are {len(knots)} `frequencies` but {len(heights)} `values`. Give one for each."
        )
    if is_concrete(knots):
        if (np.diff(knots) < 0).all():
            knots, heights = knots[::-1], heights[::-1]
        if (np.diff(knots) <= 0).any():
            raise TTMError("`frequencies` must increase. Sort the samples, and drop repeated ones.")
        if is_concrete(heights) and (heights[knots == 0] > 1e-3 * heights.max(initial=0)).any():
            warn(
                f"The table has J(0) = {heights[knots == 0][0]:.3g}, but is taken to start from "
                "J(0) = 0. If these are samples of the noise spectrum S(ω), give "
                "J = S (1 - exp(-ω/T)) / 2."
            )
        knots, heights = knots[knots > 0], heights[knots > 0]
    if len(knots) < 3:
        raise TTMError(f"A table needs three or more frequencies above 0, but has {len(knots)}.")
    if is_concrete(knots, heights):
        require_nonnegative(np.asarray(knots), np.asarray(heights))
    return knots, heights
