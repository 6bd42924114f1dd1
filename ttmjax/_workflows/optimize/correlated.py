"""The search for a correlated reference, and what it gains. All but the loss is host code."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.basis import from_real
from ..._core.checks.capacity import require_memory
from ..._core.grid import Grid
from ..._core.norms import spectral_norm
from ..._core.precision import compiled, epsilon
from ..._core.state_checks import Start
from ..._core.status import Status, flag, raise_on_fault
from ..._core.types import AnyArray
from ..._dilated.convergence.joint_state import start_rows
from ..._dilated.dynamics.extraction import march
from ..._dilated.evolution.process import JointProcess
from ..._dilated.references.correlated import References, embeddings_of
from ..._dilated.references.response import observables_at
from ..._dilated.references.slow_modes import clipped, slow_modes
from ..._operational.analysis.diagnose import diagnose
from ..._operational.tensors.tensors import Tensors, real_recursion

# The exact run is taken in pieces of this many steps, and at most so many.
_PIECE, _LONGEST = 1024, 2**14


class TailProblem(NamedTuple):
    """All that the loss of a correlated reference needs, for the phases after the transient."""

    observables: Float[Array, "period lags n size"]
    system: Float[Array, "n size"]  # an orthonormal basis of the products with 1/e
    mixed: Float[AnyArray, "n size"]  # the embedding by those
    memory: int
    room: Float[AnyArray, ""]  # the square of the norm that correlations may have

    def loss(self, rows: Float[AnyArray, "period n size"], steps: int) -> Float[Array, ""]:
        """The logarithm of all the tensors past the memory, and a wall at the largest norm."""
        extra = rows - (rows @ self.system.T) @ self.system
        maps = jnp.einsum("slox,sax->sloa", self.observables, self.mixed[None] + extra)
        tail = real_recursion(maps, Grid(1.0, len(rows)))[:, self.memory :]
        excess = spectral_norm(extra @ extra.swapaxes(1, 2)) / self.room - 0.97
        floor = (1e3 * epsilon(rows.dtype)) ** 2
        size = jnp.log((tail**2).sum() / len(rows) + floor) / 2
        return size + 1e3 * (jnp.maximum(excess, 0) ** 2).sum()


# Descends from the given rows, and gives the best with the losses on the way.
Descent = Callable[[TailProblem, np.ndarray], tuple[np.ndarray, np.ndarray]]

_embeddings, _observables = compiled(embeddings_of), compiled(observables_at)
_loss = compiled(TailProblem.loss)


def best_embedding(
    process: JointProcess, given: References, memory: int, max_norm: float, descend: Descent
) -> tuple[Float[np.ndarray, "starts n size"], np.ndarray, str]:
    """The embedding, the losses of any descent, and its origin."""
    grid, e = jax.device_get(process.grid), process.dims[1]
    product = np.asarray(_embeddings(process, given))[grid.transient :]
    found = slow_modes(process, product[0], max_norm)
    raise_on_fault(flag(not found.embeddings, Status.INACCURATE))
    phases = (np.arange(grid.starts) - grid.transient) % grid.period
    if found.origin:
        return found.embeddings[-1][phases], np.zeros(0), found.origin
    # With few lags in the loss, the descent would only push the memory past them.
    lags = max(2 * memory, min(max(8 * memory, 48), 128))
    require_memory(
        3 * lags * product.nbytes,
        "The maps' dependence on a correlated reference",
        "Use a shorter memory, a shorter period or a smaller environment.",
    )
    mixed = np.asarray(_embeddings(process, 0 * product[0]))
    room = np.array(max_norm**2 - 1 / e, product.dtype)
    observables = _observables(process, lags, product.dtype)
    problem = TailProblem(observables, e**0.5 * mixed, mixed, memory, room)
    candidates = [clipped(process, product, max_norm)[0], *found.embeddings]
    # The wall stands a little inside the bound.
    candidates = [clipped(process, rows, max(1, 0.98 * max_norm))[0] for rows in candidates]
    first = int(np.nanargmin([float(_loss(problem, rows, 0)) for rows in candidates]))
    rows, losses = descend(problem, candidates[first])
    rows = clipped(process, np.asarray(_embeddings(process, rows)), max_norm)[0]
    return rows[phases], losses, "clipped modes" if first else "given"


@compiled
def _tensors(process: JointProcess, references: References, length: int) -> tuple[Array, Array]:
    embeddings = embeddings_of(process, references)
    real = march(process, embeddings, embeddings, jnp.arange(length), project=True)[1]
    return real, from_real(real)


@compiled
def _first_rows(process: JointProcess, start: Start) -> tuple[Array, Array]:
    rows = start_rows(process, start)
    return rows, process.reduce(rows)[None]


@compiled
def _piece(process: JointProcess, rows: AnyArray, first: AnyArray) -> tuple[Array, Array]:
    return process.follow(jnp.asarray(rows), jnp.arange(_PIECE) + first)


class ExactRun:
    """The system's exact states, computed as far as they are asked for."""

    def __init__(self, process: JointProcess, start: Start) -> None:
        self.process, (self.rows, first) = process, _first_rows(process, start)
        self.states = np.asarray(first)

    def up_to(self, steps: int) -> Float[np.ndarray, "steps parts n"]:
        while len(self.states) <= steps:
            self.rows, later = _piece(self.process, self.rows, np.array(len(self.states) - 1))
            self.states = np.concatenate([self.states, later])
        raise_on_fault(flag(not np.isfinite(self.states).all(), Status.INACCURATE))
        return self.states[: steps + 1]


def errors_after(
    tensors: Float[np.ndarray, "starts m n n"], grid: Grid, exact: np.ndarray, counts: np.ndarray
) -> Float[np.ndarray, " counts"]:
    """For each count of exact steps, how far the recursion then strays, in the trace norm."""
    memory, n = tensors.shape[1:3]
    lags = np.arange(1, memory + 1)
    states = np.repeat(exact[:, None], len(counts), axis=1)
    with np.errstate(all="ignore"):
        for k in range(counts.min() + 1, len(exact)):
            weights = tensors[grid.start(k - lags), lags - 1]
            following = np.tensordot(states[k - lags], weights, ([0, 3], [0, 2]))
            states[k, counts < k] = following[counts < k]
        distances = np.linalg.norm(states - exact[:, None], axis=-1).sum(axis=-1).max(axis=0)
    return n**0.25 * np.nan_to_num(distances, nan=np.inf)


class Verdict(NamedTuple):
    tail: float
    error: float
    exact_steps: int
    errors: Callable[[int], float]  # with a shorter memory


def judge(run: ExactRun, references: References, memory: int, tol: float | None) -> Verdict:
    """What a reference achieves: as it is, or with a `tol` once Ξ has faded to that."""
    grid = jax.device_get(run.process.grid)
    real, array = jax.device_get(_tensors(run.process, references, max(2 * memory, 12)))
    steps, fewest = grid.transient + max(_PIECE, 8 * memory, 8 * grid.period), memory
    while True:
        counts = np.array([memory])
        if tol is not None:
            fewest = memory + grid.transient
            counts = np.unique(np.geomspace(fewest, (steps + fewest) // 2, 96).round().astype(int))
        errors = errors_after(real[:, :memory], grid, run.up_to(steps), counts)
        fading = errors[-1] < errors[np.searchsorted(counts, counts[-1] // 2)] / 2
        if tol is None or errors[-1] <= tol / 2 or not fading or steps >= _LONGEST:
            break
        steps *= 2
    # More exact steps are of no use once the tensors that were cut off make the error.
    later = np.maximum.accumulate(errors[::-1])[::-1]
    chosen = int(np.argmax(later <= max((tol or 0) / 2, 2 * errors[-1])))
    count = int(counts[chosen])
    if tol is not None:  # the transient's tensors are never used
        array, grid = array[grid.transient :], Grid(grid.dt, grid.period)
    report = diagnose(Tensors(array, grid, np.int32(Status.OK)), memory)  # type: ignore[arg-type]
    # The measured error ends with the run. Tensors near rounding show no decay to estimate from,
    # and then it grows at most until the slowest mode has relaxed.
    beyond = float(report.error)
    if tol is not None and report.stable and not np.isfinite(beyond):
        relaxed = 1 - float(report.spectral_radius) ** (steps / (2 * grid.period))
        beyond = float(errors[-1]) / max(relaxed, 1e-3)
    own, exact = jax.device_get(run.process.grid), run.up_to(steps)
    shorter = lambda cut: float(errors_after(real[:, :cut], own, exact, np.array([count]))[0])
    return Verdict(float(report.tail), max(float(later[chosen]), beyond), count, shorter)
