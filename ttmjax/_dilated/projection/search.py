"""The host's search for the smallest projector that meets a tolerance.

Each attempt adds joint runs to a Krylov basis until the bound is met. Its `K` runs give the exact
states of `K` strides, so an attempt that fails is not lost: the next starts where it ends, with
a longer stride.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core.checks.capacity import capacity
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..._core.watch import OutOfTime, current_watch
from ..evolution.process import JointProcess
from .arnoldi import Krylov, truncated
from .bound import leak_bound, lifetime
from .reduced import Reduced, Span
from .replay import Sizes, replay
from .run import Run, SaveSpec
from .runners import Runner, chunk_for

# The first stride lasts this many of the fastest time scale.
_SWEEP = 30
# The first attempt's rank; each later one has twice the rank and this many times the stride.
_RANK, _GROWTH = 128, 4
# Until a projector tells, errors are taken to add up over this many steps.
_USUAL_LIFETIME = 10**4
# A plan's integrator suffices for runs that remember this many times longer.
_LIFETIME_HEADROOM = 16
# What a search costs beyond direct integration stays below this share of it, and these seconds.
_WASTE, _FREE_SECONDS = 0.15, 0.06


class Effort(NamedTuple):
    """What a way of evolving costs, in seconds on a usual core, and what may be spent."""

    sweep: float  # the fastest rate, times dt
    step_seconds: float
    finest: float  # the integrator's accuracy lies between these two
    coarsest: float
    dense: bool = False
    max_rank: int = 512
    patience: float = 120.0  # no third attempt may end after this, unless the run's end is near
    affordable: float = 600.0  # direct integration is begun only if it takes less than this
    budget: float = math.inf  # the search stops here, wherever it is
    may_grow: bool = False  # a growing mode is possible, and ends the search as a failure
    roughest: float = math.inf  # a basis vector's run costs at most this much more than a state's
    settles: bool = False  # the start's fast parts are left to die before the first attempt
    leap: int = 1  # the steps that one Taylor series spans, if they are many


class Outcome(NamedTuple):
    """The best run found, which may miss the tolerance, and a plan that repeats it."""

    run: Run
    plan: Plan
    rank: int
    exhausted: bool = False  # stopped for its cost, so that more effort could succeed


# Takes the integrator's accuracy.
Build = Callable[[float], Runner]


@compiled
def _assess(matrix: Array, leaks: Array, rank: Array, strides: Array) -> tuple[Array, ...]:
    reduced, leaks = truncated(Krylov(leaks, matrix, leaks, leaks), rank)
    return reduced.matrix, leak_bound(reduced, leaks, strides), lifetime(reduced, strides)


_replay = compiled(replay)


def _with_headroom(accuracy: float, remembered: float, lead: int, steps: int) -> float:
    """The accuracy for a plan, given the one that would spend its whole share in a step."""
    return accuracy / max(1, min(steps, lead + _LIFETIME_HEADROOM * (remembered - lead)))


def keep_whole_space(
    build: Callable[[float], JointProcess],
    rows: np.ndarray,
    sizes: Sizes,
    tol: float,
    effort: Effort,
    keep: SaveSpec,
) -> Outcome:
    """For a projector that leaves nothing out, only the integrator's accuracy is to be found."""
    scale = max(1, float(np.linalg.norm(rows)))
    share = 0.9 * tol / scale
    clip = lambda accuracy: min(effort.coarsest, max(effort.finest, accuracy))
    accuracy = clip(share / max(1, min(sizes.steps, sizes.lead + _USUAL_LIFETIME)))
    for _ in range(3):
        process = build(accuracy)
        run = jax.device_get(_replay(process, rows, sizes, np.array(tol), keep))
        remembered = float(run.drift) / (scale * float(process.step_error))
        wanted = clip(
            _with_headroom(share, float(np.nan_to_num(remembered)), sizes.lead, sizes.steps)
        )
        if not run.error > tol or wanted >= accuracy:
            break
        accuracy = wanted
    plan = Plan(tol, 0, sizes.stride, sizes.rank, wanted, effort.dense)
    return Outcome(run, plan, sizes.rank)


class _Candidate(NamedTuple):
    rank: int
    matrix: np.ndarray
    bound: float
    remembered: float  # the steps after the lead over which errors add up


def _grows(krylov: Krylov, rank: int, strides: float) -> bool:
    """Whether the runs have resolved a mode that would grow a millionfold."""
    matrix = np.asarray(krylov.matrix)[1:rank, 1 : rank + 1]
    values, vectors = np.linalg.eig(matrix[:, :-1].T)
    resolved = np.abs(matrix[:, -1] @ vectors) < 0.01 * (np.abs(values) - 1)
    return bool((resolved & (np.abs(values) > 1e6 ** (1 / strides))).any())


class ProjectorSearch:
    """The part of the run that is known exactly, and the attempts that start from its end."""

    def __init__(
        self, build: Build, rows: np.ndarray, steps: int, tol: float, effort: Effort, keep: SaveSpec
    ) -> None:
        self.rows: AnyArray = rows
        self.build, self.steps, self.tol = build, steps, tol
        self.effort, self.keep = effort, keep
        self.watch = current_watch()
        self.scale = max(1, float(np.linalg.norm(rows)))
        self.lead, self.drift, self.spent, self.watch.run_error = 0, 0.0, 0.0, math.inf
        self.head: list[np.ndarray] = []
        self.accuracy = math.inf
        self.allowance = _FREE_SECONDS + _WASTE * steps * effort.step_seconds
        # Propagators are costly to store again, so they suffice for the whole run from the start.
        self.refine(tol / 8, 4 * steps if effort.dense else min(steps, _USUAL_LIFETIME))
        first = self.runner.reduce(rows)
        self.coordinates, self.features = first.size, keep.read(first).shape[1]

    def clip(self, accuracy: float) -> float:
        return min(self.effort.coarsest, max(self.effort.finest, accuracy))

    def refine(self, error: float, steps: float) -> bool:
        """Make the integrator fine enough to spend at most `error` on `steps`, if it can be."""
        accuracy = self.clip(error / (self.scale * max(1, steps)))
        if accuracy >= self.accuracy:
            return False
        self.accuracy, self.runner = accuracy, self.build(accuracy)
        self.step_error = self.scale * self.runner.step_error
        return True

    def steps_from(self, rows: AnyArray, first: int, count: int) -> tuple[AnyArray, np.ndarray]:
        """As `Runner.advance`, by leaps if the steps are short and those converge."""
        if self.effort.leap > 1:
            leaps = math.ceil(count / self.effort.leap)
            room = min(1 << (self.effort.leap - 1).bit_length(), chunk_for(self.coordinates))
            moved, pieces = rows, []
            for taken in np.diff(np.arange(leaps + 1) * count // leaps).tolist():
                fractions = np.minimum(np.arange(room) / taken, 1).astype(rows.dtype)
                moved, seen, converged = self.runner.leap(moved, taken, fractions)
                if not converged:
                    break
                pieces.append(np.asarray(seen)[:taken])
            else:
                return moved, np.concatenate(pieces)
        return self.runner.advance(rows, first, count)

    def advance(
        self, rows: AnyArray, first: int, count: int
    ) -> Iterator[tuple[AnyArray, np.ndarray]]:
        """The rows after each chunk of about a second, and the system before each of its steps."""
        chunk = int(np.clip(1 / self.effort.step_seconds, 1, chunk_for(self.coordinates)))
        for done in range(0, count, chunk):
            if self.watch.runs_out():
                raise OutOfTime
            taken = min(chunk, count - done)
            rows, seen = self.steps_from(rows, first + done, taken)
            yield rows, seen
            self.spent += taken * self.effort.step_seconds
            self.watch.advance(taken)

    def run_stride(self, rows: AnyArray, stride: int) -> tuple[AnyArray, np.ndarray, np.ndarray]:
        """The rows one stride after the lead, the features before each step, and the most that
        each coordinate was."""
        features, most = [], np.zeros((), self.rows.dtype)
        for image, states in self.advance(rows, self.lead, stride):  # noqa: B007
            features.append(self.keep.read(states))
            most = np.maximum(most, np.abs(states).max(axis=0, keepdims=True))
        return image, np.concatenate(features), most

    def pay(self, seconds: float) -> None:
        """Count work that takes the run no further."""
        self.spent, self.allowance = self.spent + seconds, self.allowance - seconds

    def saved(self, states: np.ndarray) -> np.ndarray:
        """What is kept of the features at consecutive steps from the lead on."""
        return states[-self.lead % self.keep.every :: self.keep.every].copy()

    def take(self, rows: AnyArray, states: np.ndarray) -> None:
        self.head.append(self.saved(states))
        self.rows, self.lead = rows, self.lead + len(states)
        self.drift += self.step_error * len(states)

    def integrate(self, count: int) -> bool:
        """Go on directly, and say whether the integrator succeeded."""
        self.watch.foresee(count * self.effort.step_seconds)
        for rows, states in self.advance(self.rows, self.lead, count):
            self.take(rows, self.keep.read(states))
            if not np.isfinite(rows).all():
                return False
        return True

    def settle(self, stride: int) -> bool:
        """Go on directly for a stride, and say whether it is confined.

        Otherwise each basis vector holds the start's fast parts, and its run needs short steps.
        """
        krylov = self.runner.begin(self.rows, 1, stride, self.features)
        image, readout, seen = self.run_stride(self.rows, stride)
        self.take(image, readout)
        return self.runner.extend(krylov, 0, image, readout, seen)[2]

    def is_too_coarse(self, found: _Candidate) -> bool:
        """Whether the integrator alone misses the tolerance, so that more runs cannot help."""
        drift = self.drift + self.step_error * found.remembered
        return found.bound < min(drift / 4, self.scale) and drift > self.tol

    def attempt(self, stride: int, most: int) -> tuple[Krylov, _Candidate, bool]:
        """Add runs until the bound is met. Gives the best projector, and whether it is confined."""
        growth = 4 if self.rows.size < 2**16 else 2
        room = min(most, 8 * growth)
        krylov, vector = self.runner.begin(self.rows, room, stride, self.features), self.rows
        strides = np.array((self.steps - self.lead) // stride, self.rows.dtype)
        # As in `replay`, rank 1 repeats the first stride.
        best = _Candidate(1, np.ones((1, 1), self.rows.dtype), math.inf, self.steps - self.lead)
        total = lambda found: self.drift + found.bound + self.step_error * found.remembered
        due, confined, seconds = 1, False, stride * self.effort.step_seconds
        # Where fast modes outlive a stride, a basis vector is full of them. Its integration is then
        # limited by accuracy, and a state's only by stability.
        roughness = 0 if self.effort.dense else 12 * self.effort.sweep / (4 + self.effort.sweep)
        roughness = min(roughness, self.effort.roughest)
        for rank in range(1, most + 1):
            if rank > room:
                room = min(most, growth * room)
                krylov = self.runner.widened(krylov, room)
            try:
                image, readout, seen = self.run_stride(vector, stride)
            except OutOfTime:
                if total(best) < math.inf:
                    break
                self.absorb(krylov)
                raise
            krylov, vector, flag = self.runner.extend(krylov, rank - 1, image, readout, seen)
            confined |= rank == 1 and flag
            length = float(np.asarray(krylov.matrix)[rank - 1, rank])
            watched = self.effort.may_grow and (rank % 16 == 0 or rank == most)
            if not np.isfinite(length) or (watched and _grows(krylov, rank, float(strides))):
                return krylov, best._replace(bound=math.nan), confined
            extra = roughness * min(1, length) ** 2 * seconds
            self.pay(5e-4 + 1e-9 * room * self.rows.size + extra)
            stopped = self.spent > self.effort.budget or self.allowance < 0
            last = length == 0 or rank == most or stopped
            if rank >= due or last:
                matrix, bound, life = _assess(krylov.matrix, krylov.leaks, np.array(rank), strides)
                remembered = min(stride * float(life), self.steps - self.lead)
                found = _Candidate(rank, np.asarray(matrix), float(bound), remembered)
                if self.is_too_coarse(found):
                    return krylov, found, confined
                if total(found) < total(best) and found.bound < self.scale:
                    best, self.watch.run_error = found, total(found)
                # The bound costs the cube of the room, and should take a small part of the time.
                cost = 5e-10 * room**3 * math.log2(2 + strides)
                self.pay(cost)
                due = rank + int(np.clip(4 * cost / seconds, 1, max(4, rank // 4)))
            if last or total(best) <= self.tol:
                break
        return krylov, best, confined

    def absorb(self, krylov: Krylov) -> None:
        """Move the lead to the end of an attempt, whose states are exact."""
        matrix, readout = np.asarray(krylov.matrix), np.asarray(krylov.readout)
        state = np.eye(1, len(matrix) + 1, dtype=matrix.dtype)[0]
        for _ in range(np.count_nonzero(np.asarray(krylov.leaks))):
            self.take(self.rows, np.tensordot(state[:-1], readout, 1))
            state = state[:-1] @ matrix
        self.rows = np.tensordot(state, np.asarray(krylov.basis), 1)

    def outcome(self, reduced: Reduced | None, found: _Candidate, stride: int) -> Outcome:
        # The chunks give the state before each step, so the last one is still to be read.
        last = self.keep.read(self.runner.reduce(self.rows))[None]
        drift = self.drift + self.step_error * found.remembered
        errors = (np.array(error, self.rows.dtype) for error in (found.bound, drift))
        head, bound, total = jax.device_get(
            (np.concatenate([*self.head, self.saved(last)]), *errors)
        )
        run = Run(head, self.lead, reduced, bound, total)
        remembered = self.lead + found.remembered
        accuracy = self.clip(
            _with_headroom(self.tol / (2 * self.scale), remembered, self.lead, self.steps)
        )
        rank = found.rank + max(4, found.rank // 4) if found.rank else 0
        plan = Plan(self.tol, self.lead, stride, rank, accuracy, self.effort.dense)
        return Outcome(run, plan, found.rank)

    def held(self) -> Outcome:
        """For want of time, the last state that is known stands for all later ones."""
        period, rows = self.runner.grid.period, np.asarray(self.rows)
        one, last = np.ones((1, 1), rows.dtype), self.keep.read(self.runner.reduce(rows))
        span = Span(rows[None], np.inf * one[0]) if self.keep.span else None  # type: ignore[arg-type]
        reduced = Reduced(one, one, np.tile(last, (1, period, 1, 1)), span)  # type: ignore[arg-type]
        return self.outcome(reduced, _Candidate(1, one, math.inf, 0), period)


def _reduced(krylov: Krylov, found: _Candidate, keep: SaveSpec) -> Reduced:
    """Cut to one of a few sizes, so that a scan over parameters seldom compiles."""
    size = min(len(found.matrix), 2 ** max(4, (found.rank - 1).bit_length()))
    state = np.eye(1, size, dtype=found.matrix.dtype)
    parts = state, found.matrix[:size, :size], np.asarray(krylov.readout)[:size]
    reduced = Reduced(*jax.device_get(parts))
    if not keep.span:
        return reduced
    leaks = np.asarray(krylov.leaks)[:size] * (np.arange(size) == found.rank - 1)
    return reduced._replace(span=Span(*jax.device_get((np.asarray(krylov.basis)[:size], leaks))))


def find_projector(
    build: Build, rows: np.ndarray, steps: int, tol: float, effort: Effort, keep: SaveSpec
) -> Outcome:
    """Follow `rows` from step 0 to `steps` within `tol`, or as well as there is time for."""
    search = ProjectorSearch(build, rows, steps, tol, effort, keep)
    failed: list[Outcome] = []
    try:
        return _attempts(search, failed)
    except OutOfTime:
        best = min([search.held(), *failed], key=lambda outcome: float(outcome.run.error))
        return best._replace(exhausted=True)


def _attempts(search: ProjectorSearch, failed: list[Outcome]) -> Outcome:
    """The first attempt that succeeds, or else direct integration. Adds the others to `failed`."""
    rows, steps, tol, effort, keep = (
        search.rows,
        search.steps,
        search.tol,
        search.effort,
        search.keep,
    )
    grid = search.runner.grid
    direct = _Candidate(0, np.zeros((0, 0)), 0.0, 0)
    search.refine(tol / 8, min(steps, grid.transient))
    if not search.integrate(min(steps, grid.transient)):
        return search.outcome(None, direct._replace(bound=math.nan), grid.period)
    periods = _SWEEP / max(effort.sweep * grid.period, 1e-300)
    stride = grid.period * math.ceil(min(max(periods, 1), 1 + steps / (64 * grid.period)))
    settled, probed = -1, False
    if effort.settles and steps - search.lead >= 16 * stride:
        probed, settled = search.settle(stride), search.lead
    rank = _RANK
    while (room := (steps - search.lead) // (2 * stride)) >= 4 and search.allowance > 0:
        # Two copies of the basis live at once, and of what the system did in each of its runs.
        each = 6 * rows.itemsize * (rows.size + stride * len(rows) * search.features)
        most = min(rank, max(1, min(effort.max_rank, capacity() // each)), room)
        search.refine(tol / 32, most * stride)
        krylov, found, confined = search.attempt(stride, most)
        outcome = search.outcome(_reduced(krylov, found, keep), found, stride)
        plan = dataclasses.replace(outcome.plan, probed=confined)
        if plan.lead == settled:  # one more run spans as much, and a lead would have to compile
            plan = dataclasses.replace(plan, lead=grid.transient, rank=plan.rank + 1, probed=probed)
        outcome = outcome._replace(plan=plan)
        if not outcome.run.error > tol:
            return outcome
        failed.append(outcome)
        if search.watch.ran_out:
            raise OutOfTime
        if search.is_too_coarse(found):
            before = search.step_error
            if search.refine(tol / 8, found.remembered) and search.step_error < before:
                continue
            return outcome
        seconds = (steps - search.lead) * effort.step_seconds
        hopeless = seconds > max(effort.affordable, 10 * search.spent) and rank > _RANK
        if search.spent > effort.budget or (hopeless and _GROWTH * search.spent > effort.patience):
            return outcome._replace(exhausted=True)
        search.watch.foresee(min(seconds, _GROWTH * search.spent))
        search.absorb(krylov)
        stride, rank = _GROWTH * stride, 2 * rank
    if not effort.dense:
        search.accuracy = math.inf  # the attempts may have needed a finer one
    search.refine(0.9 * (tol - search.drift), steps - search.lead)
    finite = search.integrate(steps - search.lead)
    return search.outcome(None, direct if finite else direct._replace(bound=math.nan), stride)
