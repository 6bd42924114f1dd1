"""The one interface between a way of treating the environment, and all that needs its size.

`JointProcess` hides how a state is advanced. A `Treatment` hides how large that state must be.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.tracing import to_host
from ..._core.compression_plan import Compression, CompressionPlan
from ..._core.grid import Grid
from ..._core.hierarchy_plan import BathSize, HierarchyPlan
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray, RealLike
from ..._core.watch import current_watch
from ..baths.hierarchy.fitters import BathFitter
from ..evolution.continuous import ContinuousProcess
from ..evolution.metered import Meter
from ..lindblad.scheme import Scheme, build_continuous
from ..model.model import Model, without_baths
from ..projection.runners import CompiledRunner
from ..projection.search import Build, Effort

# All that fixes a joint process, as a hashable value. A Lindblad model has one size, None.
Size: TypeAlias = BathSize | Compression | None
# What a `Plan` keeps of a search. Its `sizes` are the one that gives the result, and its checks.
SizePlan: TypeAlias = HierarchyPlan | CompressionPlan
# The distance between the results at two sizes. It computes those that it has not seen yet.
Apart: TypeAlias = Callable[[Size, Size], RealLike]

# Errors are first taken to add up over this many decay times.
_LIFETIMES = 16
# So many steps, over all the members of a sweep, take about as long as a compilation.
_BATCH_STEPS = 4096
# Seconds for each number of a row, and to begin, in a stage of the integrator.
_STAGE, _LAUNCH = 1.5e-8, 1e-5


class Estimate(NamedTuple):
    """The error of a plan's first size: from the expansion of C(t), and from the truncation."""

    sizes: SizePlan
    fit: RealLike
    truncation: RealLike

    @property
    def error(self) -> RealLike:
        return self.fit + self.truncation


class SizeSearch(NamedTuple):
    """What a treatment is told of the computation whose size it is to find."""

    model: Model
    grid: Grid
    duration: float  # the longest time that matters to the result
    tol: float  # in the units of `apart`, which are like a trace norm
    allowed: float  # the part of it that the size may spend
    apart: Apart  # infinite where a computation failed
    rows: int  # how many the computation evolves at once
    first: SizePlan | None  # of this treatment, and a good one to begin at
    fitters: list[BathFitter]  # one for each group of baths that act as one
    currents: bool = False  # the computation reads them

    @property
    def is_batched(self) -> bool:
        """Whether a sweep will spend longer running this size than compiling it."""
        members = current_watch().members
        return members > 1 and members * self.duration >= _BATCH_STEPS * sample_times(self.grid)[1]


class FitSearch:
    """What the searches of all treatments hold: the present fit of each bath."""

    def __init__(self, problem: SizeSearch, aim: float) -> None:
        self.problem, self.model, self.fitters = problem, problem.model, problem.fitters
        self.fit_to(aim)

    def fit_to(self, aim: float) -> None:
        for fitter in dict.fromkeys(self.fitters):
            fitter.aim_at(aim)
        self.aim, self.misfit = aim, math.hypot(*(fitter.misfit for fitter in self.fitters))
        self.fits = tuple(fitter.plan for fitter in self.fitters)


class Request(NamedTuple):
    """The checked arguments that steer the search for a projector."""

    steps: int
    tol: float
    max_memory: int = 512
    accuracy: float | None = None
    method: str = "auto"
    endless: bool = False  # the run stands for an infinite one, so only a projector will do
    broadened: bool = False  # the result is damped afterwards, so a slow growth does no harm
    currents: bool = False


class Route(NamedTuple):
    """A way to take the joint steps of one size, for the projector's search."""

    build: Build
    row_size: int
    effort: Effort
    whole: bool = False  # the projector that leaves nothing out is the cheapest
    lifetime: float | None = None  # the steps over which errors add up, if the accuracy is held


class Treatment(abc.ABC):
    """How the joint process of a size is built."""

    # The integrator is never asked for less than this many rounding units.
    finest: ClassVar[int] = 10

    @abc.abstractmethod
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
        """What `build_process` needs, from a concrete or traced model. See `scheme_for`."""

    @abc.abstractmethod
    def routes(
        self, model: Model, size: Size, grid: Grid, request: Request, parts: int
    ) -> Iterator[Route]:
        """The routes to try in turn, for a start of so many `parts`. Host."""

    def preconditioner(self, model: Model, size: Size) -> Callable | None:
        """What makes a `Preconditioner` from the process, if a steady state is best solved for."""
        return None


def has_currents(size: Size) -> bool:
    """Whether each bath's currents can be told at this size, as they cannot once it is merged."""
    return size is not None and not any(bath.members for bath in size.baths)


@compiled
def _with_fastest_rate(
    model: Model, grid: Grid, scheme: Scheme, times: Float[Array, " k"]
) -> tuple[ContinuousProcess, Float[Array, ""]]:
    process = build_continuous(model, grid, scheme)
    return process, jax.vmap(process.generator.rate)(jnp.asarray(times)).max()


def sample_times(grid: Grid) -> tuple[Float[np.ndarray, " k"], float]:
    """Times that span the grid's starts, and its mean step. Host."""
    first, last = (float(to_host(grid).time(step)) for step in (0, grid.starts))
    return np.linspace(first, last, 16), (last - first) / grid.starts


class BathTreatment(Treatment):
    """A treatment of baths. It has many sizes, and their distances tell its error."""

    finest: ClassVar[int] = 20

    @abc.abstractmethod
    def search(self, problem: SizeSearch) -> Iterator[Estimate]:
        """Estimates for ever larger sizes, for as long as those help. Host.

        The loop stops at the first that is within `problem.allowed`, and otherwise keeps the best.
        """

    @abc.abstractmethod
    def error_on_plan(
        self, model: Model, sizes: SizePlan, grid: Grid, duration: RealLike, apart: Apart
    ) -> tuple[Estimate, Int[AnyArray, ""]]:
        """The error of a plan for this model, and whether its baths are valid. Traced."""

    @abc.abstractmethod
    def why_not(self, model: Model, estimate: Estimate) -> str:
        """The cause of a missed tolerance, and the remedy."""

    def why_no_fit(self, model: Model, estimate: Estimate) -> str:
        """The same, where the fit's share is the larger."""
        fixed = any(bath.terms for bath in model.baths)
        return (
            f"The fit of the baths' correlation functions, with {estimate.sizes.terms} terms, "
            f"leaves an error of {float(estimate.fit):.1e}. "
            + ("Give more `terms`, or leave them out. " if fixed else "")
            + "A spectral density with noise, steps or many peaks needs many terms: smooth it, "
            "shorten the run, or use a larger tol."
        )

    @abc.abstractmethod
    def meter(self, model: Model, size: Size, grid: Grid) -> Meter:
        """What reads the currents from a row, for a concrete or traced model."""

    def process_of(
        self, model: Model, size: Size, grid: Grid, method: str = "auto"
    ) -> tuple[ContinuousProcess, float]:
        """The process, and its fastest rate times dt. Host."""
        (times, dt), scheme = sample_times(grid), self.scheme(model, size, 1, None, method, None, 2)
        process, fastest = _with_fastest_rate(without_baths(model), grid, scheme, times)
        return process, float(np.nan_to_num(dt * float(fastest), posinf=0))

    def routes(
        self, model: Model, size: Size, grid: Grid, request: Request, parts: int
    ) -> Iterator[Route]:
        process, sweep = self.process_of(model, size, grid, request.method)
        at = functools.partial(dataclasses.replace, process)
        build = lambda accuracy: CompiledRunner(at(accuracy=jax.device_put(np.array(accuracy))))
        yield self.stiff_route(build, process.size, sweep, size, grid, request, parts)

    def stiff_route(
        self,
        build: Build,
        row_size: int,
        sweep: float,
        size: Size,
        grid: Grid,
        request: Request,
        parts: int,
    ) -> Route:
        """Baths make an equation stiff, so a fine integrator is dear. Trust their decay first."""
        seconds = 12 * (1 + sweep / 5) * (_STAGE * parts * row_size + _LAUNCH)
        finest = self.finest * epsilon(float)
        coarsest = max(finest, min(request.accuracy or math.inf, 1e-6))
        effort = Effort(
            sweep,
            seconds,
            finest,
            coarsest,
            max_rank=request.max_memory,
            may_grow=not request.broadened,
            roughest=0.5,  # the fastest modes are damped within a step
        )
        assert size is not None
        rate = min(bath.rate for bath in size.baths) * float(grid.dt)
        lifetime = min(request.steps, _LIFETIMES / rate) if rate else request.steps
        return Route(build, row_size, effort, lifetime=lifetime)
