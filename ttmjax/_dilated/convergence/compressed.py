"""The treatment of baths by a compression of their influence functional."""

import functools
import math
from collections.abc import Iterator
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from ..._core.checks.arguments import require_choice
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import at_once
from ..._core.compression_plan import Compression, CompressionPlan
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.types import AnyArray, RealLike
from ..._core.watch import current_watch
from ..baths.compressed.building import build_compressed, modes_of
from ..baths.compressed.law import RINGING
from ..baths.compressed.meter import fields_of
from ..baths.compressed.process import compressed_process, stored_process
from ..baths.hierarchy.building import planned_exponents
from ..baths.hierarchy.replay import fits_on_plan
from ..baths.meter import bath_meter
from ..evolution.integrator import as_accuracy
from ..evolution.metered import Meter
from ..lindblad.costs import rate_at
from ..lindblad.scheme import METHODS, Scheme, compiled_process, structure_unless_small
from ..model.model import Model, without_baths
from ..projection.runners import CompiledRunner
from ..spectral.exponents import Exponents
from .rank_search import RankSearch, shares_of
from .treatment import (
    Apart,
    BathTreatment,
    Estimate,
    Request,
    Route,
    Size,
    SizePlan,
    SizeSearch,
    sample_times,
)

# Seconds for each operation in a product of large matrices, in one with few columns, and to begin.
_FLOP, _THIN_FLOP, _LAUNCH = 3e-11, 1.5e-10, 2e-5
# The products of matrices in an exponential, and the strides in a usual search for a projector.
_PRODUCTS, _USUAL_RUNS = 20, 30
# The whole space may have this many times the states that a projector may.
_WHOLE = 4
# A compression often beats its tolerance by far, which a coarser integrator's error would hide.
_FINER = 8


def has_narrow_line(exponents: list[Exponents]) -> bool:
    """Whether a mode rings for many periods, which random paths seldom keep in step with."""
    return any(
        (np.abs(part.frequencies) > RINGING * part.decays[: len(part.frequencies)]).any()
        for part in exponents
    )


class _Costs:
    """Seconds on a usual core, for steps of so many times the fastest time scale."""

    def __init__(self, model: Model, size: Compression, sweep: float) -> None:
        self.numbers = size.room * (model.dims[0] * model.dims[1]) ** 2
        stage = 2 * size.room * self.numbers * min(5, 1 + 2 * len(model.baths))
        self.product = 2 * self.numbers**3 * _FLOP
        launch = _LAUNCH / current_watch().members
        self.step = 12 * (1 + sweep / 4) * (stage * _THIN_FLOP + launch)
        self.stored_step = 4 * self.numbers**2 * _THIN_FLOP + launch
        self.all_rows = 12 * (2 + sweep) * 2 * stage * self.numbers * _FLOP


@compiled
def _shares(gaps: list[Array], factor: Array, misfit: Array) -> tuple[Float[Array, ""], ...]:
    shares = shares_of(gaps[0], gaps[1], factor, misfit)
    return tuple(jnp.where(jnp.isnan(share), jnp.inf, share) for share in shares)


class CompressedTreatment(BathTreatment):
    """A size is a fit of each bath, a sample of paths, and the number of bath states kept."""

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
        require_choice(method, "method", METHODS)
        size = cast(Compression, size)
        costs = _Costs(model, size, 0)
        pays = (uses or 0) * (costs.step - costs.stored_step) > _PRODUCTS * costs.product
        stored = not model.driven and (method == "dense" or (method == "auto" and pays))
        if stored:
            require_memory(
                (64 + 32 * len(model.baths)) * costs.numbers**2,
                f"A dense propagator for baths of rank {size.rank}",
                'Use method="matrix_free".',
            )
        structure, baths = structure_unless_small(model), build_compressed(model, size, rows)
        process = Partial(stored_process if stored else compressed_process, baths)
        return Scheme(False, structure, as_accuracy(accuracy, model.dtype), process)

    def meter(self, model: Model, size: Size, grid: Grid) -> Meter:
        size = cast(Compression, size)
        modes = modes_of(planned_exponents(model, size.baths))
        fields = at_once(fields_of, build_compressed(model, size), modes)
        layout = fields, np.arange(size.room), (None,) * len(model.baths)
        return bath_meter(model, size.baths, *layout, grid)

    def routes(
        self, model: Model, size: Size, grid: Grid, request: Request, parts: int
    ) -> Iterator[Route]:
        """A projector is tried for as long as keeping the whole space would take."""
        require_choice(request.method, "method", METHODS)
        size, (times, dt) = cast(Compression, size), sample_times(grid)
        fastest = math.hypot(float(build_compressed(model, size).fastest), rate_at(model, times))
        sweep = float(np.nan_to_num(dt * fastest, posinf=0))
        costs, alike = _Costs(model, size, sweep), not model.driven and grid.points is None
        whole = _PRODUCTS * costs.product if alike else grid.period * costs.all_rows
        whole += 3 * math.log2(2 + request.steps / grid.period) * costs.product
        if request.method == "matrix_free" or costs.numbers > _WHOLE * request.max_memory:
            whole = math.inf
        stride = max(grid.period, 30 / max(sweep, 1e-300))
        usual = max(_USUAL_RUNS * stride, alike * size.law.longest / dt)
        direct = request.steps * costs.step

        def route(dense: bool) -> Route:
            method = "dense" if dense else "matrix_free"
            scheme, bare = self.scheme(model, size, 1, 1, method, None, 2), without_baths(model)
            at = lambda accuracy: scheme._replace(accuracy=as_accuracy(accuracy, model.dtype))
            build = functools.lru_cache(maxsize=1)(
                lambda accuracy: CompiledRunner(compiled_process(bare, grid, at(accuracy)))
            )
            found = self.stiff_route(build, costs.numbers, sweep, size, grid, request, parts)
            effort = found.effort._replace(step_seconds=parts * costs.step, dense=dense)
            if not dense and whole < direct:
                effort = effort._replace(budget=whole)
            lifetime = _FINER * cast(float, found.lifetime)
            return found._replace(effort=effort, whole=dense, lifetime=lifetime)

        asked = request.method == "dense" and whole < math.inf
        if not asked and whole >= min(direct, usual * costs.step):
            yield route(False)
        if asked or whole < direct:
            yield route(True)

    def search(self, problem: SizeSearch) -> Iterator[Estimate]:
        return RankSearch(problem).estimates()

    def error_on_plan(
        self, model: Model, sizes: SizePlan, grid: Grid, duration: RealLike, apart: Apart
    ) -> tuple[Estimate, Int[AnyArray, ""]]:
        plan = cast(CompressionPlan, sizes)
        gaps = [apart(plan.size, check) + np.zeros(()) for check in plan.sizes[1:]]
        misfit, valid, _ = fits_on_plan(model, plan.size.baths, grid, duration)
        return Estimate(plan, *at_once(_shares, gaps, np.array(plan.safety_factor), misfit)), valid

    def why_not(self, model: Model, estimate: Estimate) -> str:
        plan = cast(CompressionPlan, estimate.sizes)
        if estimate.fit > estimate.truncation:
            return self.why_no_fit(model, estimate)
        return (
            f"The compression of the baths has an error of {min(2, float(estimate.error)):.1e} at "
            f"rank {plan.size.rank}, and no rank within reach would meet the tolerance. That "
            "happens for many strong baths, for narrow lines, and for a memory that never ends, as "
            "in a long run with a sub-Ohmic bath at T = 0. Use a larger tol or a shorter run, put "
            "narrow modes into the environment with `dims` and `jumps`, or pass throw=False."
        )
