"""The step of an even grid, from times that were rounded in print."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
from jaxtyping import Float

from ..._core.errors import TTMError

# Rounding beyond these fractions of a step cannot be told from an uneven grid or a missing row.
_COARSEST_INFERRED = 0.1
_COARSEST_GIVEN = 0.45
# Sums of steps drift, in double or in single precision.
_DRIFTS = (1e-12, 1e-5)


def _rounding(times: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    """Half a unit in the last place, whether decimals or significant digits were fixed."""
    printed = [Decimal(f"{time:.15g}").normalize() for time in times]
    digits = max(len(number.as_tuple().digits) for number in printed)
    decimals = min(int(number.as_tuple().exponent) for number in printed if number)
    places = [max(decimals, number.adjusted() + 1 - digits) for number in printed]
    return np.where(times == 0, 0, 0.5 * 10.0 ** np.array(places))


def _bounds(
    times: Float[np.ndarray, " k"], drift: float, most: float
) -> tuple[Float[np.ndarray, " k-1"], Float[np.ndarray, " k-1"]]:
    """The least and greatest step that the times up to each one allow."""
    rounding = _rounding(times) + drift * np.abs(times)
    slack = np.minimum(rounding[1:] + rounding[0], most)
    elapsed, steps = times[1:] - times[0], np.arange(1, len(times))
    return (
        np.maximum.accumulate((elapsed - slack) / steps),
        np.minimum.accumulate((elapsed + slack) / steps),
    )


def _require_every_row(times: Float[np.ndarray, " k"], labels: Sequence[str], dt: float) -> None:
    gaps = np.diff(times)
    for k in np.flatnonzero(gaps > 1.6 * dt)[:1]:
        origin = " Maps that start at another time need `grid` with its t0." if k == 0 else ""
        raise TTMError(
            f"the row for t = {times[k] + dt:.6g} is missing: with steps of {dt:.6g}, the time "
            f"jumps from {times[k]:.6g} to {times[k + 1]:.6g} at {labels[k + 1]}. Supply every "
            f"step, or cut the data before the gap.{origin}"
        )


def even_step(times: Float[np.ndarray, " k"], labels: Sequence[str], dt: float | None) -> float:
    """The step of two or more sorted times from t0 on. A given `dt` is checked against them."""
    gaps = np.diff(times)
    for k in np.flatnonzero(gaps <= 0)[:1]:
        raise TTMError(
            f"the time {times[k + 1]:.6g} at {labels[k + 1]} does not come after that of "
            f"{labels[k]}. Remove any repeated row, and print the times with enough digits."
        )
    if dt is not None:
        low, high = _bounds(times, _DRIFTS[-1], _COARSEST_GIVEN * dt)
        if low[-1] <= dt <= high[-1]:
            return dt
        found = even_step(times, labels, None)
        # A step that was itself rounded may leave the times behind, but not by this much.
        if abs(found - dt) > 1e-4 * dt:
            raise TTMError(
                f"`dt` is {dt:.8g}, but the file's times are {found:.8g} apart. "
                "Leave it out, or check its units."
            )
        return dt
    typical = np.sort(gaps)[(len(gaps) - 1) // 2]
    _require_every_row(times, labels, typical)
    if np.allclose(times - times[0], gaps[0] * np.arange(len(times)), rtol=1e-14, atol=0):
        return float(gaps[0])
    for drift in _DRIFTS:
        low, high = _bounds(times, drift, _COARSEST_INFERRED * typical)
        if low[-1] <= high[-1]:
            middle = (low[-1] + high[-1]) / 2
            roundest = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
            return next(step for step in roundest if low[-1] <= step <= high[-1])
    k = 1 + int(np.argmax(low > high))
    raise TTMError(
        f"the times are not evenly spaced: {labels[k]} has t = {times[k]:.8g} after "
        f"{times[k - 1]:.8g}, where steps are about {typical:.6g}. Give maps at even times; "
        "if the times are only coarsely rounded, pass `dt`."
    )
