"""The long-time error of a fit, from how far other defensible fits part from it.

The held-back steps say little about long times, where a slow mode that they hardly show decides.
Fits of other orders, cuts and lengths of data differ in just that mode. The margin and weights
were chosen on half of the maps in bench/fit.py.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._core.grid import Grid
from ..tensors.comparison import Continuation
from ..tensors.host_recursion import multipliers_on_host, plain_tensors
from .selection import Candidate, Search

# Errors are given for runs of up to 1, 2, 4, … steps.
RUNS = 2.0 ** np.arange(31)
_MARGIN = 5.0
# The share of the held-back error that may recur until the slowest mode has decayed.
_RECURRING = 0.05
_RIVALS = 3
_HARDER_CUTS = (10, 100)
# Two states are at most 2 apart, so an estimate past this says nothing.
MEANINGLESS = 1.0
# In lengths of the maps: how long a solver's drift still counts once it is removed, and the
# least time for which the fits are followed.
_HORIZON = 16
# The fits are followed until they settle, within these many steps and multiplications.
_LONGEST, _WORK = 2**14, 3e9
_SAMPLES = 16


def worst_case(differences: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "..."]:
    """A bound on the trace norm that a difference of real maps gives to any state."""
    d = math.isqrt(differences.shape[-1])
    differences = np.nan_to_num(differences, nan=1e9).clip(-1e9, 1e9)
    traceless = np.linalg.svd(differences[..., 1:], compute_uv=False).max(axis=-1, initial=0)
    return np.linalg.norm(differences[..., 0], axis=-1) + math.sqrt(d - 1) * traceless


def _in_doublings(
    runs: list[Continuation], grid: Grid
) -> Iterator[Float[np.ndarray, "runs samples n n"]]:
    """Samples of the next 1, 1, 2, 4 … maps, by plain steps: powers would add their rounding."""
    (known, n, _), memory = runs[0].history.shape, max(run.tensors.shape[1] for run in runs)
    padded = np.zeros((len(runs), grid.starts, memory, n, n))
    for tensors, run in zip(padded, runs, strict=True):
        tensors[:, : run.tensors.shape[1]] = run.tensors
    # The weights of a window, oldest state first, for each start that this state can have.
    starts = grid.start(np.arange(grid.starts)[:, None] + np.arange(memory))
    weights = padded[:, starts, np.arange(memory)[::-1]].transpose(1, 0, 3, 2, 4)
    weights = weights.reshape(grid.starts, len(runs), n, memory * n)
    window = np.zeros((len(runs), 2 * memory * n, n))
    window[:, : memory * n] = [run.history[-memory:].reshape(-1, n) for run in runs]
    done, at, width = 0, 0, memory * n
    while done < max(_HORIZON * known, min(_LONGEST, _WORK / weights[0].size / n)):
        count, samples = max(1, done), []
        stride = count // _SAMPLES | 1  # odd, to meet every phase of a beat
        for step, start in enumerate(grid.start(known - memory + done + np.arange(count))):
            state = window[:, at + width : at + width + n]
            np.matmul(weights[start], window[:, at : at + width], out=state)
            if (count - 1 - step) % stride == 0:
                samples.append(state.copy())
            at = (at + n) % width
            if at == 0:
                window[:, :width] = window[:, width:]
        done += count
        yield np.stack(samples, axis=1)


def _distances(
    runs: list[Continuation], grid: Grid
) -> tuple[Float[np.ndarray, "others doublings"], bool]:
    """How far the others have been from the first after 1, 2, 4 … steps, and if all settled."""
    apart, floor = [np.zeros(len(runs) - 1)], 100 * np.finfo(float).eps
    for maps in _in_doublings(runs, grid):
        apart.append(np.maximum(apart[-1], worst_case(maps[1:] - maps[0]).max(axis=1)))
        # On a periodic grid, only their differences come to rest.
        moving = maps if grid.period == 1 else maps - maps[0]
        change = abs(moving - moving[:, -1:]).max()
        long_enough = 2 ** (len(apart) - 2) >= 4 * len(runs[0].history)
        if long_enough and change <= 1e-3 * np.median(apart[-1]) + floor:
            return np.array(apart[1:]).T, True
    return np.array(apart[1:]).T, False


def _best_of(search: Search, orders: list[int]) -> list[Candidate]:
    pool = [candidate for order in orders for candidate in search.candidates(order)]
    return [rival.candidate for rival in itertools.islice(search.finalists(pool), _RIVALS)]


def _rivals(search: Search, fit: Candidate | None) -> list[Candidate]:
    """Sound fits of other orders and, for a fit that won, of harder cuts and fewer steps."""
    if fit is None:
        return _best_of(search, [o for o in search.orders if o >= min(8, search.orders[-1] / 2)])
    if search.is_exact(fit):
        orders = [order for order in search.orders if order > fit.order][:1]
    else:
        orders = [o for o in search.orders if 0.45 <= o / fit.order <= 1.7 and o != fit.order]
    harder = (search.varied(fit, factor * fit.cutoff, True) for factor in _HARDER_CUTS)
    rivals = [*_best_of(search, orders), *filter(None, harder)]
    # This one may be the fit itself, so it is no witness on its own.
    shorter = search.varied(fit, fit.cutoff, False) if len(rivals) > 1 else None
    return [*rivals, shorter] if shorter else rivals


def _lifetime(tensors: Float[np.ndarray, "starts m n n"], grid: Grid) -> float:
    """The steps that the slowest mode lasts, apart from conserved quantities."""
    modes = multipliers_on_host(tensors, grid, False)
    radius = abs(modes[abs(modes - 1) > 1e-9]).max(initial=0)
    return grid.period / max(1 - radius, 1 / RUNS[-1])


def run_errors(
    search: Search, fit: Candidate | None, defect: float, drift: float
) -> Float[np.ndarray, " doublings"]:
    """`FitReport.run_errors` for a fit, or else for the plain tensors.

    `defect` is what was removed from the maps, and `drift` how much it grows in a step.
    """
    grid, maps, (_, length, n, _) = search.grid, search.maps, search.maps.shape
    known = np.concatenate([np.eye(n)[None], maps[0]])
    own = search.tensors(fit) if fit else plain_tensors(maps, grid)
    others = [Continuation(search.tensors(rival), known) for rival in _rivals(search, fit)]
    if fit is None:
        predicted = np.concatenate(
            [known[: -search.held], known[-search.held :] + search.plain_miss[0]]
        )
        others.append(Continuation(own[:, : -search.held], predicted))
    if not others:
        return np.full(len(RUNS), np.inf)
    apart, settled = _distances([Continuation(own, known), *others], grid)
    if fit is None:
        spread = apart[-1] + apart[:-1].max(axis=0, initial=0)
    else:  # One rival may be poor for reasons of its own. A lone one counts double.
        spread = np.sort(apart, axis=0)[-2] if len(apart) > 1 else 2 * apart[0]

    # A mode that is still alive at the end of those runs goes on adding error.
    followed, beyond = 2.0 ** (len(spread) - 1), (RUNS - length).clip(min=0)
    lifetime = min(_lifetime(own, grid), followed if settled else math.inf)
    growth = np.expm1(-beyond / lifetime) / math.expm1(-followed / lifetime)
    spread = spread[np.searchsorted(RUNS, 2 * beyond).clip(max=len(spread) - 1)]
    missed = worst_case(search.miss(fit) if fit else search.plain_miss).max()
    recurring = _RECURRING * missed * np.minimum(beyond, lifetime) / search.held
    errors = _MARGIN * (missed + recurring + (beyond > 0) * spread * growth.clip(min=1))
    # What is left of a drift may have become the slowest mode.
    lasts = max(_HORIZON * length, _lifetime(own, grid)) if drift else 0
    errors += 2 * (defect + drift * np.minimum(beyond, lasts))
    if fit:  # A quantity that is conserved to within the noise may yet relax.
        errors += 2 * worst_case(search.ignored_changes).max() * beyond / length
    return np.where(errors < MEANINGLESS, errors, np.inf)
