"""The slow part of a model's maps at one size of its environment: searched for, or planned."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import hermitian_basis
from ..._core.checks.capacity import capacity
from ..._core.checks.tracing import to_host
from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled
from ..._core.types import AnyArray, RealLike
from ..._core.watch import current_watch
from ..._dilated.convergence.choice import budget_of, scheme_for, treatment_of
from ..._dilated.convergence.lindblad import needed_accuracy
from ..._dilated.convergence.treatment import Request, Route, Size
from ..._dilated.lindblad.costs import sweep_of
from ..._dilated.lindblad.generators import fastest_rate
from ..._dilated.lindblad.real_forms import to_joint
from ..._dilated.lindblad.scheme import Scheme, build_process
from ..._dilated.model.model import Model, without_baths
from ..._dilated.projection.runners import chunk_for
from ..._operational.generators.modes import blocks_for, window_of
from ..._operational.generators.slow_part import SlowPart, slow_part

PURPOSE = "effective_generator"
# Without a drive, the fastest motion turns by this angle between samples, so none is aliased.
_TURN = 2.0
# Slow modes are extrapolated far past the maps, so each step needs this part of the tolerance.
_ACCURACY, _FINEST, _COARSEST = 1e-7, 1e-13, 1e-10
# The periods that the cost of a route is judged by, and the most that are ever taken.
_USUAL, _LONGEST = 1024, 2**17
# Two modes pass for one until what parts them, which grows as t², is this many times the noise.
_BLUR = 16
# An environment that still moves is watched for this many samples for each of its levels.
_REVIVAL = 32


class Problem(NamedTuple):
    model: Model
    reference: Complex[AnyArray, "e e"]
    grid: Grid


class Sampled(NamedTuple):
    """The slow part of maps that lie `step` apart in time, and what the integrator adds to it."""

    part: SlowPart
    step: RealLike
    drift: RealLike


def _sampling_grid(model: Model, grid: Grid, substeps: float) -> Grid:
    return grid if model.driven else Grid(grid.dt / substeps, t0=grid.t0)


def _lead(grid: Grid) -> int:
    """The whole periods that cover the transient."""
    return math.ceil(grid.transient / grid.period)


def _own_share(model: Model, tol: float) -> float:
    """What the modes that are left out may spend of the tolerance, and so may the rest."""
    return (1 - budget_of(model).size) * tol / 2


@compiled
def _starts(reference: Complex[Array, "e e"], d: int) -> Float[Array, "n DD"]:
    return to_joint(jnp.kron(hermitian_basis(d), reference[None]))


def _analysed(
    maps: Float[AnyArray, "periods n n"], grid: Grid, step_error: RealLike, threshold: float
) -> Sampled:
    windows = window_of(maps, len(maps)), window_of(maps, len(maps) // 2)
    error = to_host(step_error) * np.array(grid.period)
    noise = error.clip(min=_FINEST)
    figures = np.array(1.0 * _lead(grid)), noise, np.array(threshold)
    part = to_host(slow_part(*windows, *figures, np.array(True)))
    # Both windows would take such a pair for one mode, so their distance does not show it.
    part = part._replace(doubt=part.doubt + _BLUR * noise * (part.lifetime / len(maps)) ** 2)
    return Sampled(part, grid.period * grid.dt, error * part.lifetime)


def _unsettled(earlier: Float[np.ndarray, "n size"], later: Float[np.ndarray, "n size"]) -> float:
    """The part of the joint states that is new, which it is not once only d² modes are left."""
    mixing = np.linalg.lstsq(earlier.T, later.T)[0]
    return float(np.linalg.norm(later - mixing.T @ earlier))


class Search:
    """Doubles the length of the maps until their modes have converged. Host.

    The first size fixes the time between samples, and each begins at the last one's length.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self.tol, self.n = tol, problem.model.dims[0] ** 2
        self.accuracy = float(np.clip(_ACCURACY * tol, _FINEST, _COARSEST))
        self.substeps, self.periods, self.dense = 0.0, 4 * blocks_for(self.n), False

    def _route(self, model: Model, size: Size, grid: Grid) -> Route:
        request = Request(_USUAL * grid.period, self.tol)
        return [*treatment_of(size).routes(model, size, grid, request, self.n)][-1]

    def __call__(self, problem: Problem, size: Size) -> Sampled:
        model, reference, grid = problem
        if not self.substeps:
            sweep = max(sweep_of(model, grid), self._route(model, size, grid).effort.sweep)
            self.substeps = 1.0 if model.driven or not 0 < sweep < math.inf else sweep / _TURN
        grid, watch = _sampling_grid(model, grid, self.substeps), current_watch()
        route, allowed = self._route(model, size, grid), _own_share(model, self.tol)
        runner, self.dense = route.build(self.accuracy), route.effort.dense
        starts = np.asarray(_starts(reference, model.dims[0]))
        rows: AnyArray = np.pad(starts, [(0, 0), (0, route.row_size - starts.shape[1])])
        longest, chunk = min(_LONGEST, capacity() // (64 * self.n**2)), chunk_for(self.n**2)
        done, chunks, periods, doubts = 0, [], self.periods, [math.inf] * 2
        while True:
            ends = []
            for end in (periods // 2, periods):
                while count := min(chunk, (_lead(grid) + end) * grid.period - done):
                    rows, seen = runner.advance(rows, done, count)
                    chunks.append(seen[-done % grid.period :: grid.period].swapaxes(1, 2))
                    done += count
                    watch.advance(count)
                ends.append(np.asarray(rows))
            maps = np.concatenate(chunks)[_lead(grid) :]
            found = _analysed(maps, grid, runner.step_error, allowed)
            if not abs(maps).max() < self.n:  # the integrator failed, or this size is unstable
                return found._replace(drift=math.nan)
            doubt, self.periods = float(found.part.doubt), periods
            # Once the maps outlast the memory, longer ones only average the integrator's errors.
            stalled = periods > 4 * found.part.delay and doubt > min(doubts[-2:]) / 2 > 0
            settled = doubt <= max(allowed - found.drift, found.drift / 4)
            may_revive = periods < _REVIVAL * model.dims[1] and _unsettled(*ends) > allowed
            if (
                ((settled or stalled) and not may_revive)
                or 2 * periods > longest
                or watch.runs_out()
            ):
                return found
            periods, doubts = 2 * periods, [*doubts, doubt]

    def plan(self) -> Plan:
        """`lead` multiplies the length of the maps, so that an enlarged plan has longer ones."""
        sampling = Sampling(PURPOSE, self.substeps, 1, self.periods, self.tol)
        return Plan(self.tol, 1, 1, 0, self.accuracy, self.dense, sampling=sampling)


@compiled
def _maps(
    model: Model, reference: Array, grid: Grid, scheme: Scheme, periods: int
) -> tuple[Float[Array, "periods n n"], Float[Array, ""], Float[Array, ""]]:
    """The maps after each whole period, the error of a step, and the fastest motion's turn."""
    process, lead = build_process(model, grid, scheme), _lead(grid)
    rows = process.lift(_starts(reference, model.dims[0]))
    _, seen = process.follow(rows, jnp.arange((lead + periods - 1) * grid.period))
    maps = jnp.concatenate([process.reduce(rows)[None], seen[grid.period - 1 :: grid.period]])
    turn = 0.0 if model.driven else grid.dt * fastest_rate(model, jnp.zeros(1))
    return maps[lead:].swapaxes(1, 2), *jax.lax.stop_gradient(
        (process.step_error, jnp.asarray(turn))
    )


def replayed(problem: Problem, size: Size, plan: Plan) -> Sampled:
    """Traced."""
    assert plan.sampling is not None
    model, n = problem.model, problem.model.dims[0] ** 2
    grid = _sampling_grid(model, problem.grid, plan.sampling.substeps)
    accuracy = needed_accuracy(model, plan.dense, max(_FINEST, plan.accuracy), plan.tol)
    method = "dense" if plan.dense else "matrix_free"
    scheme = scheme_for(model, size, grid.starts, n, method, accuracy, n)
    periods = plan.lead * plan.sampling.horizon
    maps, error, turn = _maps(without_baths(model), problem.reference, grid, scheme, periods)
    found = _analysed(maps, grid, error, _own_share(model, plan.tol))
    # A model much faster than the plan's could be aliased, which its maps would not show.
    unknown = jnp.where(abs(maps).max() < n, jnp.where(turn < np.pi, 0, jnp.inf), jnp.nan)
    return found._replace(drift=found.drift + unknown)
