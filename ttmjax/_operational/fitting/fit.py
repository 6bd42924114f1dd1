"""Transfer tensors by validated least squares.

All of this is NumPy on the host: every order has its own shapes, and each would compile.
"""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from ..._core.basis import from_real, to_real
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even
from ..._core.precision import require_precision
from ..maps.maps import Maps, require_maps
from ..tensors.host_recursion import plain_tensors
from ..tensors.modes import is_stable, multipliers
from ..tensors.tensors import FitReport, Tensors
from .selection import Search, held_back

# Held-back errors that do not make up for plain tensors which diverge slowly, and at once.
_POOR_FIT, _INEXACT_FIT = 1e-3, 1e-6


def fit_recursion(
    maps: Float[np.ndarray, "starts length n n"],
    grid: Grid,
    trajectories: Float[np.ndarray, "times c n"] | None = None,
) -> tuple[Float[np.ndarray, "starts order n n"], float, float, float] | None:
    """`fit_tensors` in the real basis: the tensors, cutoff, held-back error and plain error.

    `trajectories` are further runs from step 0, such as a correlated one. They join the data, and
    their last steps are held back too, so short ones limit the order. The result is None if no
    fit wins.
    """
    maps = np.asarray(maps)
    if grid.points is not None or maps.shape[1] < 2 or not np.isfinite(maps).all():
        return None
    if trajectories is not None and (
        len(trajectories) <= held_back(maps.shape[1]) or not np.isfinite(trajectories).all()
    ):
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        fit = Search(maps, grid, trajectories).best()
    return fit and fit._replace(tensors=fit.tensors.astype(maps.dtype))


def fit_tensors(maps: Maps) -> Tensors:
    """A short recursion `ρ_k = Σ_l T[k - l, l - 1] ρ_(k - l)`, fitted to all of `maps`.

    Each order and singular-value cut is fitted by least squares without the last fifth of the
    steps, and scored by predicting them. The best stable one is kept if it clearly beats the
    plain tensors; otherwise those are returned. `fit` reports the choice. Either way, a trace
    that the maps keep to within their noise is kept exactly.

    The shape is `(starts, order, d², d²)`. The coefficients are no memory kernel. This function
    chooses a size, so it cannot be traced, but its result can.

    >>> beats = [0.9**k * np.cos(0.3 * k) for k in range(1, 11)]
    >>> data = [np.diag([1, beat, beat, 1]) for beat in beats]
    >>> tensors = tj.fit_tensors(tj.Maps.from_superoperators(data, tj.Grid(1), stacking="column"))
    >>> tensors.fit.fitted, tensors.memory
    (True, 2)
    """
    require_maps(maps)
    if not is_concrete(maps):
        raise TTMError(
            "fit_tensors chooses the size of its result from the values of `maps`, so it cannot "
            "be traced. Call it outside jit, vmap and grad, or use transfer_tensors there."
        )
    require_precision(maps.array.dtype)
    if maps.array.ndim != 4:
        raise TTMError("`maps` holds a batch. Fit its members one at a time, in a Python loop.")
    require_even(maps.grid, "fit_tensors")
    array: Any = np.asarray(maps.array)
    if not np.isfinite(array).all():
        raise TTMError("`maps` holds NaN or infinity. Its `status` may tell why.")
    real: Any = to_real(array)
    with np.errstate(over="ignore", invalid="ignore"):
        search = Search(real, maps.grid, None)
        fit = search.best()
    error = search.plain_error
    plain: Any = plain_tensors(search.maps, maps.grid)
    allowed = _INEXACT_FIT if error > 1 else _POOR_FIT
    if fit and fit[2] > allowed and not is_stable(abs(multipliers(plain, maps.grid)[0])):
        warnings.warn(
            f"The plain tensors are unstable, and the fit misses the held-back steps by "
            f"{fit[2]:.1g}. If the process is driven, give maps from each phase on a Grid with "
            "its period; otherwise the maps are too short or too noisy for long times.",
            stacklevel=2,
        )
    chosen = fit or (plain, 0.0, error, error)
    arrays: list[Any] = [np.asarray(part, real.dtype) for part in (search.maps[0], *chosen)]
    first_maps, tensors, *figures = arrays
    report = FitReport(fit is not None, *figures)
    opening = from_real(first_maps) if fit else None
    return Tensors(from_real(tensors), maps.grid, maps.status, report, opening)
