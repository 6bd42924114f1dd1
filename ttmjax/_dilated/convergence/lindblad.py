"""The treatment of a model whose whole environment is in its Lindblad equation."""

import functools
import math
from collections.abc import Iterator

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.types import RealLike
from ..evolution.integrator import as_accuracy
from ..lindblad.costs import Costs, estimate_costs
from ..lindblad.scheme import Scheme, choose_scheme, compiled_process, dense_fits
from ..model.model import Model
from ..projection.runners import CompiledRunner
from ..projection.search import Build, Effort
from .treatment import Request, Route, Size, Treatment

# Up to this many real numbers in a joint state, nothing beats keeping the whole space.
_TINY = 64
# A usual search takes this many strides, each of this many of the fastest time scale.
_USUAL_RUNS, _USUAL_SWEEP = 40, 30
# Work of less than this many seconds is sooner done than a matrix-free search is compiled.
_NEGLIGIBLE = 0.2


def needed_accuracy(model: Model, dense: bool, accuracy: float, tol: float) -> float:
    """An exponential is as good as rounding allows, and its accuracy only says when to give up."""
    return max(accuracy, tol if dense and not model.driven else 0)


def _ways(model: Model, grid: Grid, request: Request, costs: Costs) -> list[tuple[bool, float]]:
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


def _builder(model: Model, grid: Grid, dense: bool, tol: float) -> Build:
    scheme = choose_scheme(model, grid.starts, 1, "dense" if dense else "matrix_free")

    @functools.lru_cache(maxsize=1)
    def build_once(accuracy: float) -> CompiledRunner:
        exact = scheme._replace(accuracy=as_accuracy(accuracy, model.dtype))
        return CompiledRunner(compiled_process(model, grid, exact))

    return lambda accuracy: build_once(needed_accuracy(model, dense, accuracy, tol))


class LindbladTreatment(Treatment):
    """It has one size, which needs no check. Its steps are stored, or integrated each time."""

    def scheme(
        self,
        model: Model,
        size: Size,
        starts: int,
        uses: float | None,
        method: str,
        accuracy: RealLike | None,
        rows: int,
    ) -> Scheme:
        return choose_scheme(model, starts, uses, method, accuracy, rows)

    def routes(
        self, model: Model, size: Size, grid: Grid, request: Request, parts: int
    ) -> Iterator[Route]:
        numbers, limit = (model.dims[0] * model.dims[1]) ** 2, request.max_memory
        if numbers <= min(_TINY, limit) and request.method != "matrix_free":
            costs, ways = Costs(0, 0, 0, 0, 0), [(True, math.inf)]
        else:
            costs = estimate_costs(model, grid, request.steps, parts)
            ways = _ways(model, grid, request, costs)
        finest = self.finest * epsilon(model.dtype)
        coarsest = max(finest, min(request.accuracy or math.inf, max(1e-6, 100 * finest)))
        for dense, budget in ways:
            seconds = costs.stored_step if dense else costs.free_step
            effort = Effort(costs.sweep, seconds, finest, coarsest, dense, limit, budget=budget)
            effort = effort._replace(patience=effort.patience * limit / 512)
            cheap = costs.whole < _NEGLIGIBLE + (request.steps - grid.transient) * seconds
            whole = dense and numbers <= limit and (numbers <= _TINY or cheap)
            yield Route(_builder(model, grid, dense, request.tol), numbers, effort, whole)
