"""The paper's scheme, `solve(memory=)`, and the shortest memory that meets a tolerance."""

import dataclasses
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.basis import from_parts
from ..._core.checks.arguments import as_count
from ..._core.errors import TTMError, warn
from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, first_fault
from ..._core.watch import current_watch, missed
from ..._dilated.convergence.loop import can_search
from ..._dilated.convergence.projector import find_run
from ..._dilated.convergence.treatment import Request
from ..._dilated.dynamics.evaluation import Options, Work, evolve
from ..._dilated.dynamics.exact import first_states
from ..._dilated.dynamics.extraction import extract, march, require_room_for_maps
from ..._dilated.evolution.integrator import accuracy_status
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.scheme import Scheme, build_process, choose_scheme, compiled_process
from ..._dilated.model.model import Model
from ..._dilated.projection.run import Run, SaveSpec
from ..._dilated.references.checks import References
from ..._dilated.references.correlated import embeddings_of
from ..._operational.propagation.propagate import run_recursion
from ..._operational.propagation.recording import Recording
from ..._operational.propagation.solution import Solution
from ..._operational.tensors.comparison import Process, largest_distances, recursion_process
from ..._operational.tensors.recursion import as_weights
from ..._operational.tensors.tensors import Tensors

# Lags in one compiled call.
_CHUNK = 4
# The comparison samples a long run, and may miss the very peak of the error.
_MARGIN = 1.25


class Rank(int):
    """A projector's rank in the place of a memory. `solve` warns if it comes back as one."""


@compiled
def _recursion(
    model: Model,
    start: Start,
    references: References,
    grid: Grid,
    scheme: Scheme,
    recording: Recording,
    status: Int[Array, ""],
    memory: int,
    exact_steps: int,
) -> Solution:
    evolution = build_process(model, grid, scheme)
    known = max(memory, min(exact_steps, recording.steps))
    history = from_parts(first_states(evolution, start, known).swapaxes(0, 1))
    array = extract(evolution, references, memory, project=True)
    status = first_fault(status, accuracy_status(history, array))
    return run_recursion(Tensors(array, grid, status), start._replace(matrix=history), recording)


@compiled
def _longer(
    model: Model,
    start: Start,
    references: References,
    grid: Grid,
    scheme: Scheme,
    sizes: tuple[int, int],
) -> tuple[Float[Array, "starts lags n n"], Float[Array, "known parts n"]]:
    """So many real tensors, and the states of so many exact steps."""
    process = build_process(model, grid, scheme)
    embeddings = embeddings_of(process, references)
    tensors = march(process, embeddings, embeddings, jnp.arange(sizes[0]), project=True)[1]
    return tensors, first_states(process, start, sizes[1])


def _correlated_error(
    problem: tuple[Model, Start, References, Grid, Scheme], memory: int, known: int, steps: int
) -> float:
    """Twice the distance to a run with far more tensors and exact steps. Host."""
    lags, (_, start, _, grid, scheme) = max(4 * memory, 16), jax.device_get(problem)
    tensors, history = jax.device_get(_longer(*problem, (lags, 2 * known + lags)))
    origin = max(len(history), grid.transient)
    witness, own = (
        recursion_process(as_weights(tensors[:, :cut]), grid, states, origin)
        for cut, states in ((lags, history), (memory, history[: known + 1]))
    )
    drift = float(scheme.accuracy) * len(history)
    return 2 * float(largest_distances(witness, [own], steps)[0]) + drift + float(start.error)


def with_memory(
    model: Model,
    start: Start,
    references: References,
    grid: Grid,
    recording: Recording,
    status: Int[Array, ""],
    memory: int,
    options: Options,
) -> Solution:
    if isinstance(memory, Rank):
        warn(
            "This `memory` is the rank of a projector, and as a memory it is probably far too "
            "short. Pass the result's `plan` instead, or solve with fit=False for a memory."
        )
    memory, n = int(as_count(memory, "memory", 1)), model.dims[0] ** 2
    needed, exact = (
        max(1, min(memory, recording.steps)),
        getattr(options.reference, "exact_steps", 0),
    )
    require_room_for_maps(model, grid, needed)
    work = Work(needed, needed * n, grid.starts * n, max(1, recording.steps // needed))

    def compute(model: Model, start: Start, scheme: Scheme, kept: Recording) -> Solution:
        problem = model, start, references, grid, scheme
        found = _recursion(*problem, kept, status, needed, exact)
        if options.reference is None or grid.points is not None or not can_search(problem):
            return found
        error = _correlated_error(problem, needed, max(needed, min(exact, kept.steps)), kept.steps)
        return dataclasses.replace(found, error=jax.device_put(np.array(error, found.error.dtype)))

    solution = evolve(model, start, grid, recording, work, options, compute, references)
    return dataclasses.replace(solution, memory=memory)


def _lengths(largest: int) -> Iterator[int]:
    """8, 12, 16, 24, …"""
    length = 8
    while length < largest:
        yield length
        length = length * 4 // 3 if length % 3 == 0 else length * 3 // 2
    yield largest


def _as_process(run: Run, at_least: int) -> Process:
    """A run that kept every state, with a head of `at_least` steps or more."""
    if run.reduced is None:
        parts, n = run.head.shape[1:]
        return Process(
            np.asarray(run.head), np.zeros((parts, 1)), np.zeros((1, 1)), np.zeros((1, n))
        )
    state, matrix, readout = map(np.asarray, run.reduced[:3])
    # A comparison wants one row for each part of the start.
    rank, stride, g, n = readout.shape
    state, matrix = np.kron(np.eye(g), state), np.kron(np.eye(g), matrix)
    readout = readout.transpose(2, 0, 1, 3).reshape(g * rank, stride * n)
    head = [np.asarray(run.head[:-1])]
    while run.lead + stride * (len(head) - 1) < at_least:
        head.append((state @ readout).reshape(-1, stride, n).swapaxes(0, 1))
        state = state @ matrix
    return Process(np.concatenate(head), state, matrix, readout)


def distance_from(
    tensors: Float[np.ndarray, "starts m n n"], run: Run, grid: Grid, steps: int
) -> float:
    """How far the recursion, continuing the exact first states, strays from the run."""
    memory = tensors.shape[1]
    truth = _as_process(run, max(memory + 1, grid.transient))
    history = truth.head[: memory + 1]
    recursion = recursion_process(as_weights(tensors), grid, history, len(truth.head))
    # Give the recursion the run's stride.
    power, readouts = recursion.monodromy, [recursion.readout]
    with np.errstate(all="ignore"):
        for _ in range(truth.readout.shape[1] // recursion.readout.shape[1] - 1):
            readouts.append(recursion.monodromy @ readouts[-1])
        power = np.linalg.matrix_power(power, len(readouts))
    readout = np.concatenate(readouts, axis=1)[:, : truth.readout.shape[1]]
    recursion = recursion._replace(monodromy=power, readout=readout)
    return _MARGIN * float(largest_distances(truth, [recursion], steps)[0])


@compiled
def _more_tensors(
    process: JointProcess, references: References, rows: Array, first: Array
) -> tuple[Array, Array]:
    embeddings = embeddings_of(process, references)
    rows = jnp.where(first == 0, embeddings, rows)
    return march(process, embeddings, rows, first + jnp.arange(_CHUNK), project=True)


def _shortest_memory(
    process: JointProcess,
    references: References,
    run: Run,
    steps: int,
    tol: float,
    max_memory: int,
) -> int | None:
    """A memory at which the paper's scheme stays within `tol`, judged by a certified `run`."""
    grid, n = jax.device_get(process.grid), process.dims[0] ** 2
    rows = jax.device_put(np.zeros((grid.starts, n, process.size), run.head.dtype))
    pieces: list[np.ndarray] = []
    for length in _lengths(max(1, min(steps, max_memory))):
        if length >= steps:
            return length
        if current_watch().runs_out():
            break
        while _CHUNK * len(pieces) < length:
            rows, piece = _more_tensors(process, references, rows, np.array(_CHUNK * len(pieces)))
            pieces.append(np.asarray(piece))
        tensors = np.concatenate(pieces, axis=1)[:, :length]
        if distance_from(tensors, run, grid, steps) + run.error <= tol:
            return length
    return None


def with_reusable_memory(
    solution: Solution,
    model: Model,
    start: Start,
    grid: Grid,
    references: References,
    request: Request,
    throw: bool,
) -> Solution:
    """The solution, with a `memory` at which the paper's scheme meets the tolerance too."""
    require_room_for_maps(model, grid, min(request.max_memory, request.steps, 64))
    found = find_run(model, None, start, grid, request._replace(tol=request.tol / 4), SaveSpec())
    uses = min(32, request.steps) * model.dims[0] ** 2
    scheme = choose_scheme(
        model, grid.starts, uses, request.method, request.accuracy, grid.starts * model.dims[0] ** 2
    )
    memory = _shortest_memory(
        compiled_process(model, grid, scheme),
        references,
        found.outcome.run,
        request.steps,
        request.tol,
        request.max_memory,
    )
    if memory is not None:
        return dataclasses.replace(solution, memory=memory, fitted=False)
    if throw:
        if current_watch().ran_out:
            raise missed(request.tol, np.inf, "")
        raise TTMError(
            f"tol={request.tol:g} was not met by any memory up to max_memory={request.max_memory}, "
            f"a time of {request.max_memory * grid.dt:.3g}: the environment forgets too slowly. "
            "Leave out fit=False, and pass the result's `plan` where you meant to pass its memory."
        )
    return dataclasses.replace(solution, status=jax.device_put(np.int32(Status.TOLERANCE_NOT_MET)))
