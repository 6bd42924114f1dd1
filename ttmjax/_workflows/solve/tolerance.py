"""`solve(tol=)` on the host: the way of evolving, the search, and the reason for a refusal."""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.progress import progress_bar
from ..._core.state_checks import Start
from ..._core.status import Status
from ..._dilated.convergence.scheme import choose_scheme, compiled_process, dense_fits
from ..._dilated.evolution.integrator import as_accuracy
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.real_forms import to_joint_parts
from ..._dilated.model.model import Model
from ..._dilated.projection.certify import Effort, Outcome, Report, certify, certify_whole
from ..._dilated.projection.replay import Sizes
from ..._dilated.projection.run import SaveSpec
from ..._dilated.projection.runners import CompiledRunner
from .costs import Costs, estimate_costs

# Up to this many real numbers in a joint state, nothing beats keeping the whole space.
_TINY = 64
# A usual search takes this many strides, each of this many of the fastest time scale.
_USUAL_RUNS, _USUAL_SWEEP = 40, 30
# Work of less than this many seconds is sooner done than a matrix-free search is compiled.
_NEGLIGIBLE = 0.2


class Request(NamedTuple):
    """The checked arguments that steer the search."""

    steps: int
    tol: float
    max_memory: int = 512
    accuracy: float | None = None
    method: str = "auto"
    progress: bool | None = None
    endless: bool = False  # the run stands for an infinite one, so only a projector will do
    broadened: bool = False  # the result is damped afterwards, so a slow growth does no harm


class Certified(NamedTuple):
    outcome: Outcome
    direct_seconds: float  # what integrating the whole run would take


def needed_accuracy(model: Model, dense: bool, accuracy: float, tol: float) -> float:
    """An exponential is as good as rounding allows, and its accuracy only says when to give up."""
    return max(accuracy, 10 * epsilon(model.dtype), tol if dense and not model.driven else 0)


def _by_one_way(
    model: Model,
    rows: np.ndarray,
    grid: Grid,
    request: Request,
    keep: SaveSpec,
    costs: Costs,
    dense: bool,
    budget: float,
    report: Report,
) -> Certified:
    steps, tol, limit = request.steps, request.tol, request.max_memory
    scheme = choose_scheme(model, grid.starts, 1, "dense" if dense else "matrix_free")
    finest = 10 * epsilon(model.dtype)
    coarsest = max(finest, min(request.accuracy or math.inf, max(1e-6, 100 * finest)))
    seconds = costs.stored_step if dense else costs.free_step
    effort = Effort(costs.sweep, seconds, finest, coarsest, dense, limit, budget=budget)
    effort = effort._replace(patience=effort.patience * limit / 512)

    if request.endless:
        effort = effort._replace(affordable=0.0, patience=effort.patience / 3)

    @functools.lru_cache(maxsize=1)
    def build_once(accuracy: float) -> JointProcess:
        return compiled_process(
            model, grid, scheme._replace(accuracy=as_accuracy(accuracy, model.dtype))
        )

    build = lambda accuracy: build_once(needed_accuracy(model, dense, accuracy, tol))
    later = steps - grid.transient
    if (
        dense
        and rows.shape[1] <= limit
        and (rows.shape[1] <= _TINY or costs.whole < _NEGLIGIBLE + later * seconds)
    ):
        sizes = Sizes(steps, grid.transient, grid.period, rows.shape[1], False)
        if later <= grid.period:
            sizes = sizes._replace(lead=steps)
        outcome = certify_whole(build, rows, sizes, tol, effort, keep)
    else:
        runner = lambda accuracy: CompiledRunner(build(accuracy))
        outcome = certify(runner, rows, steps, tol, effort, keep, report)
    return Certified(outcome, steps * seconds)


def _plan_of_attack(
    model: Model, grid: Grid, request: Request, costs: Costs
) -> list[tuple[bool, float]]:
    """The ways to try in turn: whether each is dense, and the seconds that it may take."""
    size, steps = (model.dims[0] * model.dims[1]) ** 2, request.steps
    if request.method != "auto":
        return [(request.method == "dense", math.inf)]
    stepped = steps * costs.stored_step
    stored = costs.storing + (min(costs.whole, stepped) if size <= request.max_memory else 0)
    stride = max(grid.period, _USUAL_SWEEP / max(costs.sweep, 1e-300))
    usual = min(steps, grid.transient + _USUAL_RUNS * stride) * costs.free_step
    if not dense_fits(model, grid.starts) or stored > steps * costs.free_step + _NEGLIGIBLE:
        return [(False, math.inf)]
    if stored <= max(usual, _NEGLIGIBLE):
        return [(True, math.inf)]
    return [(False, min(stored, (costs.storing + stepped) / 8)), (True, math.inf)]


def after_start(request: Request, start: Start) -> Request:
    """The request with what the start's own error leaves of the tolerance, if that is anything."""
    left = request.tol - float(start.error)
    return request._replace(tol=left) if left > 0 else request


def search(model: Model, start: Start, grid: Grid, request: Request, keep: SaveSpec) -> Certified:
    """The best run that is within reach. Its error may exceed the tolerance."""
    rows = np.asarray(to_joint_parts(jax.device_get(start.matrix), start.hermitian))
    return search_rows(model, rows, grid, request, keep)


def search_rows(
    model: Model, rows: np.ndarray, grid: Grid, request: Request, keep: SaveSpec
) -> Certified:
    """`search` from rows of the joint process."""
    rows, keep = jax.device_get((rows, keep))
    if rows.shape[1] <= min(_TINY, request.max_memory) and request.method != "matrix_free":
        costs, ways = Costs(0, 0, 0, 0, 0), [(True, math.inf)]
    else:
        costs = estimate_costs(model, grid, request.steps, len(rows))
        ways = _plan_of_attack(model, grid, request, costs)
    with progress_bar(request.progress, desc="solve", unit=" joint steps") as bar:

        def report(steps: int, error: float) -> None:
            known = f"{error:.1e}" if error < 1 else "unknown"
            bar.set_postfix_str(f"error {known}, tol {request.tol:g}", refresh=False)
            bar.update(steps)

        for dense, budget in ways:
            found = _by_one_way(model, rows, grid, request, keep, costs, dense, budget, report)
            if not found.outcome.run.error > request.tol:
                break
    return found


def _duration(seconds: float) -> str:
    for unit, length in (("years", 3.2e7), ("days", 86400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds / 60:,.0f} minutes"


def start_share(start: Start, tol: float) -> str:
    """A sentence on the start's error, if that is much of the tolerance."""
    error = float(start.error)
    return f" `rho0` itself has an error of {error:.1e}." if error > tol / 10 else ""


def why_not(found: Certified, request: Request) -> str:
    """The cause of a missed tolerance, and the remedy."""
    run = found.outcome.run
    if np.isnan(run.error):
        return f"{Status.INACCURATE.message} A larger tol loosens the accuracy too."
    if not found.outcome.exhausted:
        return (
            f"Rounding errors alone may add up to {float(run.error):.1e} over this run. Use a "
            "larger tol, or a shorter run."
        )
    best = f" The best had an error of {float(run.error):.1e}." if run.error < 1 else ""
    return (
        f"The environment forgets too slowly for a small projector.{best} Integrating all "
        f"{request.steps:,} steps would take about {_duration(found.direct_seconds)}, which "
        f"ttmjax.exact will do. Or use fewer steps, a larger tol, or a max_memory above "
        f"{request.max_memory}, which also lets the search go on for longer."
    )
