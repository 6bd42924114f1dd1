"""A correlation function or a spectrum of a model: from a plan, or refined to a tolerance."""

import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.capacity import require_memory
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.plan import Plan, Sampling
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray
from ..._core.watch import current_watch
from ..._dilated.convergence.choice import bath_treatment_of, budget_of
from ..._dilated.convergence.computation import Computation, Converged
from ..._dilated.convergence.joint_state import JointState, start_on
from ..._dilated.convergence.loop import converge, duration_of
from ..._dilated.convergence.treatment import Size
from ..._dilated.lindblad.costs import sweep_of
from ..._dilated.model.model import Model, without_baths
from ..._dilated.projection.run import Run, SaveSpec
from .kick import Kicked, Operators, kick
from .runs import (
    FINEST_AIM,
    Options,
    aim_for,
    horizon_for,
    projected,
    stepwise_scheme,
    subdivided,
    weights_at,
    without_basis,
)
from .signals import Shares, Signal, correlation_of
from .transform import LARGEST_TURN, spectrum_of

# At first a spectrum's step spans this much of the fastest time scale, which nothing can alias.
# In a small space the signal is likely to be that fast, and the step is a third of it.
_SWEEP, _SMALL = math.e / 4, 8
# A broadened signal is followed over this many of its decay times.
_DECAYS = 16
_MOST_PHASES, _MOST_STARTS, _MOST_ATTEMPTS = 256, 2**14, 8
# The sampling gets this share of the tolerance, which leaves a plan room for faster dynamics.
_SAMPLING_SHARE = 1 / 16
# What is below this share of it is neglected.
_SMALL_PART = 1e-2


class Times(NamedTuple):
    steps: int
    every: int


class Frequencies(NamedTuple):
    omega: Float[Array, " f"]
    broadening: Float[Array, ""]


class Problem(NamedTuple):
    model: Model
    start: Start
    state: JointState | None  # the start, if it can be found more accurately
    grid: Grid
    operators: Operators
    points: Times | Frequencies
    average: bool


class Answer(NamedTuple):
    signal: Signal
    error: Float[Array, "..."]
    status: Int[Array, ""]
    plan: Plan


@compiled
def _judged(
    signal: Signal, kicked: Kicked, valid: AnyArray, tol: AnyArray, turn: AnyArray
) -> tuple[Array, Array]:
    """The error and the status. A faint signal passes if its kicked state is within `tol`."""
    error = sum(signal.shares[1:], signal.shares.start)
    noise = signal.shares.start + signal.shares.run
    coarse = signal.shares.phases + signal.shares.sampling > tol * signal.peak + 4 * noise
    inexact = ~(jnp.maximum(signal.run_error, kicked.error) <= tol)
    endless = (signal.undamped > jnp.maximum(_SMALL_PART * tol, 1e-11)) & (signal.run_error <= tol)
    status = first_fault(
        valid,
        flag(kicked.mismatch > tol + 3 * (kicked.error - kicked.mismatch), Status.INVALID_INPUT),
        flag(jnp.isnan(signal.run_error + kicked.error), Status.INACCURATE),
        flag(endless, Status.NO_LIMIT),
        flag(inexact | coarse.any() | (turn > 1.25 * LARGEST_TURN), Status.TOLERANCE_NOT_MET),
    )
    return error, status


def _no_signal(run: Run, points: Frequencies) -> Signal:
    """What a spectrum is if the run found no projector."""
    values, unknown, zero = np.nan * points.omega, run.error + np.inf, np.zeros(())
    shares = Shares(zero, unknown, zero, zero)  # type: ignore[arg-type]
    return Signal(values, shares, zero, unknown, zero, zero, zero, np.zeros(1, complex))  # type: ignore[arg-type]


def _evaluate(
    problem: Problem, sampling: Sampling, size: Size, options: Options
) -> tuple[Answer, Kicked]:
    model, points, phases = problem.model, problem.points, sampling.phases
    grid = subdivided(model, problem.grid, sampling.substeps)
    start = start_on(problem.start, size)
    scheme = stepwise_scheme(
        model, size, grid, _SMALL_PART * sampling.aim / grid.period, 2 * phases
    )
    kicked = kick(without_baths(model), grid, scheme, start, problem.operators, phases)
    begin = start._replace(rows=kicked.rows, operation=None)
    kicked = kicked._replace(rows=np.zeros(0))  # type: ignore[arg-type]
    turn: AnyArray
    if isinstance(points, Times):
        steps, every = (count * math.ceil(sampling.substeps) for count in points)
        keep = SaveSpec(
            math.gcd(every, grid.period // phases if phases > 1 else 0), kicked.features
        )
        remedy = "Take fewer steps, or raise `save_every`."
        require_memory(128 * phases * (steps // keep.every), "The correlation function", remedy)
        run, plan = projected(
            model, size, begin, grid, keep, sampling._replace(horizon=steps), options
        )
        signal, turn = correlation_of(kicked, run, keep, steps, every, phases), np.zeros(())
    else:
        keep = SaveSpec(1, kicked.features, span=True)
        run, plan = projected(model, size, begin, grid, keep, sampling, options)
        angles, damping = points.omega * grid.dt, points.broadening * grid.dt
        turn, signal = abs(angles).max(initial=0) + damping, _no_signal(run, points)
        if run.reduced is not None:
            sizes = np.array(plan.tol), sampling.horizon, grid.period, phases
            signal = spectrum_of(
                kicked, without_basis(run), angles, damping, np.ones(()) * grid.dt, *sizes
            )
    error, status = _judged(signal, kicked, start.status, np.array(plan.tol), np.ones(()) * turn)
    return Answer(signal, error, status, plan), kicked


def _planned_sampling(problem: Problem, plan: Plan) -> Sampling:
    assert plan.sampling is not None
    period, phases = problem.grid.period * math.ceil(plan.sampling.substeps), plan.sampling.phases
    if (phases > 1) != problem.average or period % phases:
        raise TTMError(
            "This `plan` was made with another `average`, or for a grid with another period. "
            "Make it with the same ones."
        )
    return plan.sampling


def _first_phases(model: Model, grid: Grid) -> int:
    """16 in each cycle of the drive. Symmetry can hide the error of twice an odd number."""
    times = grid.t0 + grid.period * grid.dt * (np.arange(1021) + 0.5) / 1021
    weights = np.asarray(weights_at(without_baths(model), times))
    power = np.abs(np.fft.rfft(weights - weights[:1], axis=0)[1:]) ** 2
    strong = 1 + np.flatnonzero((power > 0.2 * power.max(axis=0)).any(axis=1))
    if len(strong) == 0:
        return 16
    cycles = int(np.gcd.reduce(strong))
    return 16 * cycles * min(4, 2 ** int(math.log2(strong.max() / cycles)))


def _with_phases(sampling: Sampling, period: int, phases: int) -> Sampling:
    """Substeps on which these phases lie."""
    unit = phases // math.gcd(phases, period)
    return sampling._replace(substeps=unit * math.ceil(sampling.substeps / unit), phases=phases)


def _horizon(problem: Problem, sampling: Sampling) -> int:
    steps = horizon_for(problem.model, sampling.aim)
    if isinstance(problem.points, Times) or problem.points.broadening == 0:
        return steps
    grid = subdivided(problem.model, problem.grid, sampling.substeps)
    decay = _DECAYS / float(problem.points.broadening * grid.dt)
    # A projector needs room for its runs, even where the signal is gone sooner.
    return min(steps, 2 ** math.ceil(math.log2(max(decay, 2**12, 512 * grid.starts))))


def _first_sampling(problem: Problem, tol: float) -> Sampling:
    model, grid, points = problem.model, problem.grid, problem.points
    sampling = Sampling("correlation", 1, 1, 0, aim_for(model, tol))
    if isinstance(points, Frequencies):
        sweep = sweep_of(model, grid)
        turn = float((np.abs(points.omega).max(initial=0) + points.broadening) * grid.dt)
        if turn > 1000 * max(sweep, np.pi):
            raise TTMError(
                f"`frequencies` and `broadening` reach {turn / grid.dt:.3g}, over a thousand times "
                "any rate of the model. Give angular frequencies in the units of H."
            )
        substeps = (
            max(sweep / _SWEEP * (3 if math.prod(model.dims) <= _SMALL else 1), turn / LARGEST_TURN)
            or 1.0
        )
        substeps = math.ceil(substeps) if model.driven else substeps
        sampling = sampling._replace(purpose="spectrum", substeps=substeps)
    if problem.average:
        sampling = _with_phases(sampling, grid.period, _first_phases(model, grid))
    return sampling._replace(horizon=_horizon(problem, sampling))


def _for_size(problem: Problem, sampling: Sampling, size: Size) -> Sampling:
    """Baths may ring faster than the system. Few ratios of step to rate mean few compilations."""
    if size is None or isinstance(problem.points, Times):
        return sampling
    fewest = bath_treatment_of(size).process_of(problem.model, size, problem.grid)[1]
    fewest = fewest / math.e or 1.0
    if problem.model.driven:
        sampling = sampling._replace(substeps=max(sampling.substeps, math.ceil(fewest)))
        return _with_phases(sampling, problem.grid.period, sampling.phases)
    doublings = max(0, math.ceil(math.log2(0.85 * sampling.substeps / fewest)))
    return sampling._replace(substeps=fewest * 2**doublings)


def _refined(problem: Problem, sampling: Sampling, excess: Shares, lifetime: float) -> Sampling:
    """The sampling with a remedy for each share that exceeds its part of the tolerance."""
    period, finest = problem.grid.period, max(FINEST_AIM, 500 * epsilon(problem.model.dtype))
    substeps, phases, before = sampling.substeps, sampling.phases, sampling.substeps
    if excess.run > 1:
        sampling = sampling._replace(aim=max(finest, sampling.aim / max(10, 4 * float(excess.run))))
    if excess.sampling > 1:
        factor = float(np.clip(1.3 * excess.sampling ** (1 / 7), 1.5, 4))
        finer = math.ceil(factor * substeps) if problem.model.driven else factor * substeps
        if problem.grid.starts * finer <= _MOST_STARTS or not problem.model.driven:
            sampling = sampling._replace(substeps=finer)
    if problem.average:
        more = excess.phases > 1 and 2 * phases <= _MOST_PHASES
        sampling = _with_phases(sampling, period, 2 * phases if more else phases)
    lifetime *= sampling.substeps / before
    lasting = 2 ** min(44, math.ceil(math.log2(1 + 32 * lifetime))) if excess.run > 1 else 0
    return sampling._replace(horizon=max(_horizon(problem, sampling), lasting))


def _to_tolerance(
    problem: Problem, size: Size, options: Options, first: Sampling | None = None
) -> Answer:
    """The best answer at one size, with a sampling no coarser than `first`. Host."""
    options = options._replace(broadened=bool(getattr(problem.points, "broadening", 0)))
    sampling, previous = first or _first_sampling(problem, options.tol), math.inf
    share = min(1, 2 * budget_of(problem.model).projector)
    answer: Answer | None = None
    for _ in range(_MOST_ATTEMPTS):
        sampling = _for_size(problem, sampling, size)
        coarser = answer
        answer, kicked = jax.device_get(_evaluate(problem, sampling, size, options))
        if current_watch().ran_out:
            return coarser or answer
        if answer.status == Status.INVALID_INPUT:
            raise TTMError(
                "The average over the drive's phase needs a start on this model's limit cycle, but "
                f"`rho0` moves by {float(kicked.mismatch):.1e} in a period. Take it from "
                "ttmjax.equilibrate with the same model and t0, or pass average=False."
            )
        signal, error = answer.signal, float(np.max(answer.error, initial=0))
        allowed = share * options.tol * float(signal.peak)
        hopeless = answer.status in (Status.INACCURATE, Status.NO_LIMIT) or not error < math.inf
        if hopeless or allowed == 0 or error > max(allowed, previous / 2):
            break
        start, run, phases, steps = (np.max(share, initial=0) for share in signal.shares)
        sampled = _SAMPLING_SHARE * allowed / share + start + run
        excess = Shares(4 * start / allowed, 4 * run / allowed, phases / sampled, steps / sampled)
        if error <= allowed and max(excess.phases, excess.sampling) <= 1:
            break
        previous, finer = error, _refined(problem, sampling, excess, float(signal.lifetime))
        if excess.start > 1 and problem.state is not None:
            wanted = float(kicked.error / excess.start)
            state = problem.state.found_again(
                size if problem.state.size else None, max(FINEST_AIM, wanted)
            )
            problem = problem._replace(start=state.as_start(problem.model, True), state=state)
        elif finer == sampling:
            break
        sampling = finer
    return cast(Answer, answer)


@compiled
def _distance(one: Signal, other: Signal, error: Array) -> Float[Array, ""]:
    """As a part of the peak. A signal that is zero within its error has nothing to converge."""
    gap, peak = (jnp.abs(one.values - other.values) + error).max(initial=0), one.peak
    noise = (one.shares.start + one.shares.run + other.shares.start + other.shares.run).max()
    faint = jnp.maximum(one.peak, other.peak) <= jnp.minimum(noise, 1e-8)
    return jnp.where(faint, 0, gap / jnp.maximum(peak, 1e-300))


def _longest(problem: Problem) -> float:
    """The longest time that matters to the signal."""
    if isinstance(problem.points, Times):
        return float(duration_of(problem.grid, problem.points.steps))
    return 8 / float(problem.points.broadening) if problem.points.broadening else math.inf


def answer_to(problem: Problem, options: Options) -> tuple[Answer, Converged[Answer]]:
    """The answer with all its error, and how its size converged."""
    plan = options.plan
    sound: list[Sampling | None] = []
    sampling = plan and _planned_sampling(problem, plan)

    def compute(problem: Problem, size: Size) -> Answer:
        if sampling:
            return _evaluate(problem, sampling, size, options)[0]
        answer = _to_tolerance(problem, size, options, sound[-1] if sound else None)
        if answer.status == Status.OK:
            sound.append(answer.plan.sampling)
        return answer

    answers = Computation(
        problem,
        compute,
        lambda one, other: _distance(one.signal, other.signal, other.error),
        sampling.duration if sampling else _longest(problem),
        source=problem.start.source,
        settling=lambda answer: answer.signal.settling,
    )
    found = converge(problem.model, problem.grid, answers, options.tol, plan)
    signal, error, status, _ = found.result
    error = error + (found.error * (signal.peak + 1e-300)).astype(error.dtype)
    plan = plan or found.plan([answer.plan for answer in found.results])
    return Answer(signal, error, jnp.asarray(found.status(status, options.tol)), plan), found
