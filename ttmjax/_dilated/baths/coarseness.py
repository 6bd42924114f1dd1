"""Whether a table's samples pin its density down as well as a tolerance asks. Host code."""

import numpy as np
from jaxtyping import Complex

from ..._core.errors import warn
from ..spectral.densities import Density, Table
from ..spectral.landmarks import parts_of
from .contour import Contour, coth, transforms

# Half the samples make the cubic's error about this many times as large.
_THINNING = 6


def _doubts(
    table: Table, temperature: float, contour: Contour, shifts: bool
) -> tuple[float, float]:
    """The effects of the gaps between the samples, and of J going on past the last."""
    knots, values = np.asarray(table.frequencies), np.asarray(table.values)
    size = lambda change: float(np.linalg.norm(contour.weights * change))
    kept = np.union1d(np.arange(1, len(knots), 2), len(knots) - 1)
    whole, thinned = (
        transforms(part, temperature, contour) for part in (table, Table(knots[kept], values[kept]))
    )
    # J is continued with its last slope down to zero, or for as far again.
    fall = (values[-2] - values[-1]) / (knots[-1] - knots[-2])
    reach = min(knots[-1], values[-1] / fall if fall > 0 else np.inf)
    frequency, area, z = knots[-1] + reach / 3, values[-1] * reach / 2, contour.points
    noise = coth(frequency, temperature)
    beyond = area / np.pi * np.stack([noise * z, frequency + 0 * z]) / (z**2 + frequency**2)
    if not shifts:
        beyond[1] -= beyond[1, 0]
    return size(whole - thinned) / _THINNING, size(beyond)


def warn_if_coarse(
    density: Density,
    temperature: float,
    coupling: Complex[np.ndarray, "d d"],
    contour: Contour,
    tol: float,
) -> None:
    # Fast modes shift the levels by V², which for a Pauli matrix has no effect.
    square = coupling @ coupling
    shifts = np.abs(square - square[0, 0] * np.eye(len(square))).max() > 1e-9 * abs(square[0, 0])
    for part in parts_of(density):
        # A function's table is as fine as it needs to be, and has 2¹⁶ samples or more.
        if not isinstance(part, Table) or not 6 <= len(part.frequencies) < 2**16:
            continue
        gaps, end = _doubts(part, temperature, contour, shifts)
        cause = (
            "has few or noisy samples. Give more, or smooth them"
            if gaps > end
            else f"ends at ω = {part.frequencies[-1]:.4g}, where J is still {part.values[-1]:.2g}. "
            "Extend it, or give a sharp cut-off as a function"
        )
        if gaps + end > 3 * tol:
            warn(
                f"The table of a bath's density {cause}. The reported error is for the curve "
                "through the samples, with zero beyond them; the true density's result may differ "
                f"by up to about {gaps + end:.0e}."
            )
