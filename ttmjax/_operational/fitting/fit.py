"""Transfer tensors by validated least squares.

All of this is NumPy on the host: every order has its own shapes, and each would compile.
"""

import dataclasses
import warnings

import numpy as np

from ..._core.basis import from_real, to_real
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, warn
from ..._core.grid import require_even
from ..._core.precision import require_precision
from ..maps.maps import Maps, checked_maps, require_maps
from ..tensors.checks import decide_trace
from ..tensors.host_recursion import continued, multipliers_on_host, plain_tensors
from ..tensors.modes import is_stable
from ..tensors.tensors import FitReport, Tensors
from ..tensors.trace import largest, trace_changes
from ..tensors.truncation_error import FEWEST_LAGS
from .evidence import run_errors, worst_case
from .selection import Search
from .weighted import weighted_fit

# Held-back errors that do not make up for plain tensors which diverge slowly, and at once.
_POOR_FIT, _INEXACT_FIT = 1e-3, 1e-6
_COMPARED_STEPS = 4096


def _weighted(maps: Maps, array: np.ndarray) -> Tensors | None:
    """The fit of stationary maps that know their shot noise, if it explains them."""
    if maps.covariance is None or maps.grid.starts > 1 or maps.length < FEWEST_LAGS:
        return None
    covariance = np.asarray(maps.covariance)[0, : maps.length + 1]  # the maps may have been cut
    if not covariance.any():
        return None
    if covariance.shape != (maps.length + 1, array.shape[-1] - 1, *array.shape[-2:]):
        raise TTMError("`maps.covariance` does not fit the maps. Build them with Maps.from_counts.")
    with np.errstate(over="ignore", invalid="ignore"):
        fit = weighted_fit(array[0], covariance)
    if fit is None:
        warn(
            "No small stationary process explains these counts within their shot noise, so the "
            "fit ignores their weights. The cause may be drift, faulty preparation, a drive, or an "
            "environment with many modes."
        )
        return None
    rounded = lambda values: np.asarray(values, array.real.dtype)
    search, opening = Search(to_real(array), maps.grid, True, False), from_real(rounded(fit.maps))
    error = abs(opening[: maps.length] - array[0])[-search.held :].max()
    figures: tuple = (*map(rounded, (0, error, search.plain_error, fit.run_errors, fit.misfit)),)
    tensors, report = from_real(rounded(fit.tensors[None])), FitReport(True, *figures)
    fields: tuple = (tensors, maps.grid, maps.status, report, opening, np.array(True), rounded(0))
    return Tensors(*fields)


def fit_tensors(maps: Maps, *, keeps_trace: bool | None = None) -> Tensors:
    """A short recursion `ρ_k = Σ_l T[k - l, l - 1] ρ_(k - l)`, fitted to all of `maps`.

    Each order and singular-value cut is fitted by least squares without the last fifth of the
    steps, and scored by predicting them. The best stable one is kept if it clearly beats the
    plain tensors; otherwise those are returned. `fit` reports the choice. Either way, a trace
    that the maps keep to within their errors is kept exactly; `keeps_trace` overrides that
    decision. `diagnose` gives the long-time error.

    Stationary maps from counts are fitted with the weights of their shot noise instead. Those
    choose the order and give the error, and the fitted maps replace the measured ones.

    The shape is `(starts, order, d², d²)`. The coefficients are no kernel: `memory_kernel` gives
    that. This function chooses a size, so it cannot be traced, but its result can.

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
    array = np.asarray(maps.array)
    if not np.isfinite(array).all():
        raise TTMError("`maps` holds NaN or infinity. Its `status` may tell why.")
    real, grid = to_real(array), maps.grid
    rounded = lambda values: np.asarray(values, real.dtype)
    verdict = decide_trace(array, grid, keeps_trace)
    own = verdict if keeps_trace is None else decide_trace(array, grid, None)
    assert verdict is not None and own is not None  # the grid is even
    if verdict.kept and (weighted := _weighted(maps, array)):
        return weighted
    with np.errstate(over="ignore", invalid="ignore"):
        removed = largest(trace_changes(real)) * verdict.kept
        drift = float(own.doubtful_loss * verdict.kept if own.kept else removed / maps.length)
        search = Search(real, grid, bool(verdict.kept), drift > 0)
        fit = search.best()
        defect = float(removed + maps.dimension * np.asarray(maps.hermiticity_defect))
        errors = None if search.needs_no_fit else rounded(run_errors(search, fit, defect, drift))
    plain, plain_error = plain_tensors(search.maps, grid), search.plain_error
    error = search.error(fit) if fit else plain_error
    poor = fit and error > (_INEXACT_FIT if plain_error > 1 else _POOR_FIT)
    if poor and not is_stable(abs(multipliers_on_host(plain, grid, bool(verdict.kept))[0])):
        warn(
            f"The plain tensors are unstable, and the fit misses the held-back steps by "
            f"{error:.1g}. If the process is driven, give maps from each phase on a Grid with "
            "its period; otherwise the maps are too short or too noisy for long times."
        )
    figures: tuple = (*map(rounded, (fit.cutoff if fit else 0, error, plain_error)), errors)
    tensors = from_real(rounded(search.tensors(fit) if fit else plain))
    opening = from_real(rounded(search.maps[0])) if fit else None
    later: tuple = (from_real(rounded(search.maps[1:])),) if fit and grid.starts > 1 else ()
    figures += (None, *later)
    fields: tuple = (tensors, grid, maps.status, FitReport(bool(fit), *figures), opening, *verdict)
    return Tensors(*fields)


def with_run_errors(tensors: Tensors) -> Tensors:
    """Concrete fitted tensors that lack `run_errors`, with those of a new fit and its distance.

    Only stationary ones hold all their maps.
    """
    report, grid = tensors.fit, tensors.grid
    if (
        report is None
        or report.run_errors is not None
        or tensors.opening is None
        or grid.starts > 1
    ):
        return tensors
    known = tensors.opening[None]
    with warnings.catch_warnings(action="ignore"):
        fresh = fit_tensors(checked_maps(known, grid, identity=False))
    assert fresh.fit is not None
    if fresh.fit.run_errors is None:
        return tensors
    arrivals = np.array([known.shape[1] + 1])
    old, new = (
        continued(
            to_real(np.asarray(array)), grid, np.asarray(to_real(known)), arrivals, _COMPARED_STEPS
        )
        for array in (tensors.array, fresh.array)
    )
    errors = fresh.fit.run_errors + 2 * worst_case(old - new).max()
    return dataclasses.replace(tensors, fit=dataclasses.replace(report, run_errors=errors))
