"""A reading of the joint process: from a plan, or refined until it meets a tolerance."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled, epsilon, real_dtype
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag, poisoned, raise_on_fault
from ..._core.types import AnyArray
from ..._core.watch import current_watch
from ..._dilated.convergence.choice import budget_of, scheme_for, treatment_of
from ..._dilated.convergence.computation import Computation
from ..._dilated.convergence.joint_state import start_on
from ..._dilated.convergence.lindblad import needed_accuracy
from ..._dilated.convergence.loop import converge
from ..._dilated.convergence.treatment import Request, Size
from ..._dilated.lindblad.scheme import Scheme, build_continuous
from ..._dilated.model.model import Model, without_baths
from ..equilibrium.runs import Options
from .legs import FEW_STEPS, Pace

# The tolerance is a fraction of the peak, or of this part of what the operators could give.
_FAINT = 1e-2
# The first projector: its rank, and its stride in the fastest time scale. Each next one has twice
# the rank and four times the stride.
_RANK, _SWEEP, _MOST_RANK = 64, 30, 512
# The first and the last room for the Krylov basis of a resolvent.
_ROOM, _MOST_ROOM = 256, 2048
# Until a reading tells, errors are taken to add up over at most this many steps.
_USUAL_LIFETIME, _MOST_ATTEMPTS = 10**4, 8


class Reading(NamedTuple):
    """Values at one size, with the parts of their error, each of which has its own remedy."""

    values: Complex[Array, "..."]
    unit: Float[Array, ""]  # the most that the operators could give
    bound: Float[Array, ""]  # the projector's
    drift: Float[Array, ""]  # the integrator's, and what was left out as negligible
    residual: Float[Array, ""]  # of resolvents that filled their room
    inherited: Float[Array, ""]  # the start's
    lifetime: Float[Array, ""]  # of a signal that is followed for ever; infinite if undamped


class Problem(Protocol):
    @property
    def model(self) -> Model: ...
    @property
    def start(self) -> Start: ...
    @property
    def grid(self) -> Grid: ...


class Setting(NamedTuple):
    """What a reading at one size is made with."""

    model: Model  # without its baths
    scheme: Scheme
    start: Start
    pace: Pace
    aim: Float[np.ndarray, ""]  # the error allowed to a row in each wait

    def require_room(self, rows: float, numbers: float, what: str, remedy: str) -> None:
        """For so many joint rows and other numbers, with their working copies."""
        itemsize = real_dtype(self.model.dtype).itemsize
        require_memory(6 * itemsize * (rows * self.pace.size + numbers), what, remedy)


class Task(NamedTuple):
    name: str
    read: Callable[[Any, Setting], Reading]  # takes the `Problem`
    steps: int  # of all waits together
    uses: float  # about how many steps of single rows it takes
    duration: float  # the longest time that matters, which may be infinite


class Answer(NamedTuple):
    values: Complex[Array, "..."]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan


class _Judged(NamedTuple):
    reading: Reading
    scale: Float[Array, ""]  # what the tolerance is a fraction of
    own: Float[Array, ""]  # the error, less the start's
    status: Int[Array, ""]


_blank_row = compiled(lambda *arguments: jnp.zeros(build_continuous(*arguments).size))


def setting_for(
    problem: Problem, size: Size, plan: Plan, aim: float, uses: float, method: str
) -> Setting:
    model, grid, bare = problem.model, problem.grid, without_baths(problem.model)
    accuracy = max(plan.accuracy, treatment_of(size).finest * epsilon(model.dtype))
    scheme = scheme_for(model, size, grid.starts, uses / grid.starts, method, accuracy, 2)
    numbers = eqx.filter_eval_shape(_blank_row, bare, grid, scheme).size
    accuracy = needed_accuracy(model, scheme.dense, accuracy, plan.tol)
    scheme = scheme._replace(accuracy=np.float64(accuracy))  # type: ignore[arg-type]
    start = start_on(problem.start, size)
    return Setting(bare, scheme, start, Pace(grid, plan, numbers), np.array(aim))


@compiled
def _judged(reading: Reading, valid: Int[AnyArray, ""], tol: Float[AnyArray, ""]) -> _Judged:
    fixed = jax.lax.stop_gradient(reading)
    peak = jnp.abs(fixed.values).max()
    scale, own = jnp.fmax(peak, _FAINT * fixed.unit), fixed.bound + fixed.drift + fixed.residual
    # A start is as good as was asked of it if it is within `tol` itself.
    unmet = ~(own <= tol * scale) | (fixed.inherited > tol * fixed.unit)
    status = first_fault(
        valid,
        flag(jnp.isinf(fixed.lifetime), Status.NO_LIMIT),
        flag(jnp.isnan(peak + own), Status.INACCURATE),
        flag(unmet, Status.TOLERANCE_NOT_MET),
    )
    return _Judged(fixed._replace(values=reading.values), scale, own, status)


@compiled
def _distance(one: _Judged, other: _Judged) -> Float[Array, ""]:
    gap = jnp.abs(one.reading.values - other.reading.values).max() + other.own
    return gap / jnp.where(one.scale > 0, one.scale, 1)


@compiled
def _concluded(judged: _Judged, share: AnyArray, status: AnyArray, tol: AnyArray) -> tuple:
    """The values, error and status, given the `share` of the scale that the size leaves."""
    error = judged.own + (share * judged.scale).astype(judged.own.dtype)
    status = first_fault(status, flag(~(error <= tol * judged.scale), Status.TOLERANCE_NOT_MET))
    refused = (status == Status.INVALID_INPUT) | (status == Status.NOT_PERIODIC)
    return poisoned(judged.reading.values, refused), error + judged.reading.inherited, status


def _read(task: Task, problem: Problem, size: Size, plan: Plan, method: str) -> _Judged:
    assert plan.sampling is not None
    setting = setting_for(problem, size, plan, plan.sampling.aim, task.uses, method)
    return _judged(task.read(problem, setting), setting.start.status, np.array(plan.tol))


class _Search:
    """The plan so far, which only grows from one size to the next. Host."""

    def __init__(self, task: Task, problem: Problem, options: Options) -> None:
        self.task, self.problem, self.method = task, problem, options.method
        self.finest, budget = 10 * epsilon(problem.model.dtype), budget_of(problem.model)
        self.share = min(budget.projector, 1 / 4)
        # Where there is one size, the rest is cheap enough to be done well.
        aim = max(self.finest, options.tol * (1e-2 if budget.size else 1e-3))
        accuracy = max(self.finest, aim / np.clip(task.steps, 1, _USUAL_LIFETIME))
        sampling = Sampling(task.name, 1, 1, _ROOM, aim)
        self.plan = Plan(options.tol, 0, 1, 0, float(accuracy), False, True, sampling=sampling)

    def make_room(self, size: Size) -> None:
        """A first projector for this size, if any wait is long."""
        model, grid, plan = self.problem.model, self.problem.grid, self.plan
        if self.task.steps <= FEW_STEPS or grid.points is not None:
            return
        request = Request(self.task.steps, plan.tol, method=self.method)
        route = next(treatment_of(size).routes(model, size, grid, request, 1))
        stride = math.ceil(_SWEEP / route.effort.sweep) if route.effort.sweep else 1
        rank = max(plan.rank, route.row_size if route.whole else _RANK)
        self.plan = dataclasses.replace(plan, stride=max(plan.stride, stride), rank=rank)

    def refined(self, reading: Reading, allowed: float) -> Plan:
        plan, sampling = self.plan, self.plan.sampling
        assert sampling is not None
        if reading.residual > allowed / 3 and sampling.horizon < _MOST_ROOM:
            sampling = sampling._replace(horizon=2 * sampling.horizon)
        if reading.bound > allowed / 3:
            if plan.rank < _MOST_RANK:
                plan = dataclasses.replace(plan, rank=2 * plan.rank, stride=4 * plan.stride)
        elif reading.drift > allowed / 3:
            finer = lambda error: max(self.finest, error * allowed / (4 * float(reading.drift)))
            sampling = sampling._replace(aim=finer(sampling.aim))
            plan = dataclasses.replace(plan, accuracy=finer(plan.accuracy))
        return dataclasses.replace(plan, sampling=sampling)

    def at(self, problem: Problem, size: Size) -> _Judged:
        self.make_room(size)
        watch = current_watch()
        for _ in range(_MOST_ATTEMPTS):
            began = time.monotonic()
            judged = jax.device_get(_read(self.task, problem, size, self.plan, self.method))
            allowed, seconds = self.share * self.plan.tol * judged.scale, time.monotonic() - began
            watch.run_error = float(judged.own / (judged.scale or 1))
            watch.advance(int(self.task.uses))
            sound = judged.status in (Status.OK, Status.TOLERANCE_NOT_MET)
            if not sound or judged.own <= allowed:
                break
            plan = self.refined(judged.reading, float(allowed))
            if plan == self.plan or watch.runs_out(seconds):
                break
            watch.foresee(seconds * (8 if plan.rank > self.plan.rank else 1))
            self.plan = plan
        return judged


def _why_not(reading: Reading, tol: float) -> str:
    if reading.inherited > tol * reading.unit:
        return f"The start itself has an error of {float(reading.inherited / reading.unit):.1e}."
    if reading.residual > max(reading.bound, reading.drift):
        return "The spectrum has too many narrow lines for its Krylov basis. Give a `broadening`."
    if reading.bound > reading.drift:
        return "The environment forgets too slowly for a small projector. Use shorter waits."
    return "Rounding errors add up to more over these waits. Use a larger tol, or shorter waits."


def answer_to(task: Task, problem: Problem, options: Options, throw: bool) -> Answer:
    """The values with all their error. Without a plan, a missed tolerance raises if `throw`."""
    tol, plan, model, grid = options.tol, options.plan, problem.model, problem.grid
    search, duration = _Search(task, problem, options), task.duration
    compute: Callable[[Problem, Size], _Judged] = search.at
    if plan is not None:
        compute = lambda problem, size: _read(task, problem, size, plan, options.method)
        if is_concrete(duration) and duration == math.inf and plan.sampling:
            duration = plan.sampling.duration
    fading = -math.log(min(tol, 0.1))
    settling = lambda judged: task.steps * grid.dt + fading * judged.reading.lifetime
    readings = Computation(problem, compute, _distance, duration, 2, problem.start.source, settling)
    found = converge(model, grid, readings, tol, plan)
    judged, status = found.result, found.status(found.result.status, tol)
    values, error, status = _concluded(judged, found.error, status, np.array(tol))
    if plan is None and throw and status == Status.TOLERANCE_NOT_MET:
        own = float(judged.own / (judged.scale or 1))
        stalled = judged.status == Status.TOLERANCE_NOT_MET and found.error <= tol
        raise found.refusal(model, tol, own, _why_not(judged.reading, tol), bool(stalled))
    raise_on_fault(status, throw)
    return Answer(values, error, status, plan or found.plan([search.plan]))
