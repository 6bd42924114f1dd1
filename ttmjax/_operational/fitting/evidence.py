"""The long-time error of a fit, from how far other defensible fits part from it.

The held-back steps say little about long times, where a slow mode that they hardly show decides.
Fits of other orders, cuts and lengths of data differ in just that mode. The margin and weights
were chosen on half of the maps in bench/fit.py.
"""

import itertools
import math

import numpy as np
from jaxtyping import Float

from .selection import Candidate, Search

# Errors are given for runs of up to 1, 2, 4, … steps.
_RUNS = 2.0 ** np.arange(32)
_MARGIN = 5.0
# The share of the held-back error that may recur until the slowest mode has decayed.
_RECURRING = 0.05
_RIVALS = 3
_HARDER_CUTS = (10, 100)
# Two states are at most 2 apart, so an estimate past this says nothing.
_MEANINGLESS = 1.0
# A solver's drift, once removed, still counts for this many lengths of the maps.
_DRIFT_HORIZON = 16
# Steps for which the plain tensors are followed, and the multiplications that this may take.
_PLAIN_STEPS, _PLAIN_WORK = 4096, 5e8

Future = Float[np.ndarray, "samples n n"]


def worst_case(differences: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "..."]:
    """A bound on the trace norm that a difference of real maps gives to any state."""
    d = math.isqrt(differences.shape[-1])
    differences = np.nan_to_num(differences, nan=1e9).clip(-1e9, 1e9)
    traceless = np.linalg.svd(differences[..., 1:], compute_uv=False).max(axis=-1, initial=0)
    return np.linalg.norm(differences[..., 0], axis=-1) + math.sqrt(d - 1) * traceless


def _other_orders(search: Search, orders: list[int]) -> list[Future]:
    pool = [candidate for order in orders for candidate in search.candidates(order)]
    return [rival.future for rival in itertools.islice(search.finalists(pool), _RIVALS)]


def _apart(own: Future, others: list[Future]) -> Float[np.ndarray, "others samples"]:
    """How far each other prediction has been from `own` by each sample, farthest last."""
    distances = worst_case(np.array([other[: len(own)] for other in others]) - own)
    return np.sort(np.maximum.accumulate(distances, axis=1), axis=0)


def _spread_of_fit(search: Search, fit: Candidate, own: Future) -> Float[np.ndarray, " samples"]:
    if search.is_exact(fit):
        orders = [order for order in search.orders if order > fit.order][:1]
    else:
        orders = [order for order in search.orders if 0.45 <= order / fit.order <= 1.7]
    others = _other_orders(search, [order for order in orders if order != fit.order])
    variants = [search.varied(fit, factor * fit.cutoff, True) for factor in _HARDER_CUTS]
    others += [future for future in variants if future is not None]
    if not others:
        return np.full(len(own), np.inf)
    if (shorter := search.varied(fit, fit.cutoff, False)) is not None and len(others) > 1:
        others.append(shorter)
    # One rival may be poor for reasons of its own. A lone one counts double.
    apart = _apart(own, others)
    return apart[-2] if len(apart) > 1 else 2 * apart[0]


def _plain_spread(search: Search) -> tuple[Future, Float[np.ndarray, " samples"]]:
    (_, length, n, _), period = search.maps.shape, search.grid.period
    steps = min(_PLAIN_STEPS, int(_PLAIN_WORK / (length * n**3)))
    samples = max(search.samples, (steps // period).bit_length())
    own = search.plain_future(length, samples)
    spread = _apart(own, [search.plain_future(length - search.held, samples)])[0]
    fits = _other_orders(search, [o for o in search.orders if o >= min(8, search.orders[-1] / 2)])
    return own, spread + (_apart(own, fits)[-1] if fits else 0)


def _lifetime(own: Future, delays: Float[np.ndarray, " samples"], error: float) -> float:
    """About how many steps the slowest mode lasts; infinite if it outlasts the samples."""
    remaining = worst_case(own - own[-1])
    if len(own) < 2 or remaining[-2] > max(remaining.max() / 20, error):
        return math.inf
    return float(delays[remaining >= remaining.max() / math.e][-1] * (remaining.max() > error))


def run_errors(
    search: Search, fit: Candidate | None, defect: float, drift: float
) -> Float[np.ndarray, " doublings"]:
    """`FitReport.run_errors` for a fit, or else for the plain tensors.

    `defect` is what was removed from the maps, and `drift` how much it grows in a step.
    """
    length = search.maps.shape[1]
    if fit is None:
        own, spread = _plain_spread(search)
    else:
        future = search.future(fit)
        assert future is not None  # only a sound fit wins
        own, spread = future, _spread_of_fit(search, fit, future)
    missed = float(worst_case(search.plain_miss if fit is None else search.miss(fit)).max())
    delays, beyond = search.grid.period * 2.0 ** np.arange(len(own)), (_RUNS - length).clip(min=0)
    lasting = np.minimum(beyond, _lifetime(own, delays, missed))
    # Past the last sample, a mode that is still alive goes on adding error at the same rate.
    sample = np.searchsorted(delays, 2 * beyond).clip(max=len(own) - 1)
    spread = np.where(beyond > 0, spread[sample] * (lasting / delays[-1]).clip(min=1), 0)
    errors = _MARGIN * (spread + missed * (1 + _RECURRING * lasting / search.held))
    errors += 2 * (defect + drift * np.minimum(beyond, _DRIFT_HORIZON * length))
    return np.where(errors < _MEANINGLESS, errors, np.inf)
