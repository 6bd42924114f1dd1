"""How far transfer tensors can be trusted."""

import functools
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.basis import to_parts
from ..._core.checks.arguments import as_count
from ..._core.checks.tracing import frozen, is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.norms import spectral_norm
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray, StateLike
from ..fitting.fit import with_run_errors
from ..propagation.checks import as_history
from ..propagation.stepped_runs import stepped_distances
from ..tensors.comparison import Continuation, largest_distances, recursion_process
from ..tensors.host_recursion import multipliers_on_host, real_on_host
from ..tensors.modes import is_stable, multipliers
from ..tensors.recursion import as_weights
from ..tensors.tensors import (
    Tensors,
    as_memory,
    is_restored,
    real_tensors,
    require_tensors,
    settled,
    verdict_of,
)
from ..tensors.trace import compounded, trace_defect
from ..tensors.truncation_error import FEWEST_LAGS, Estimate, beyond_the_last, truncation_error

# The length of a run that stands for "for ever".
LONG_TIME = 10**9
# The largest recursion whose one-period matrix is squared; larger ones are run step by step.
_LARGEST_SQUARED = 1024
# The margin on how far the end of a history moves a fit's run.
_HISTORY_MARGIN = 3.0


class Diagnosis(eqx.Module):
    """The result of `diagnose`. Print it for a summary.

    Attributes:
        norms: the spectral norm of each tensor, `(starts, lags)`.
        tail: the paper's sum of the norms at lags m + 1 to 2m that arrive at one step, at its
            worst step. Lags past the data are extrapolated. It is a residual, not a bound.
        last_norm: the paper's heuristic, the largest norm at lag m.
        error: an estimate of the largest trace-norm error of the run. It is infinite if the
            recursion is unstable, or the maps are too short to tell; `doubt` then says which.
        spectral_radius: the largest factor by which a mode other than the trace changes in one
            period. For tensors that lose trace, every mode counts.
        stable: whether no mode grows.
        rates: the slowest d² - 1 decay rates, in inverse units of time.
        frequencies: their angular frequencies, modulo 2π / (period · dt).
        trace_defect: how much the trace can change in one step.
        memory: the memory m that these refer to.
        fitted: whether the tensors were fitted.
    """

    norms: Float[Array, "starts lags"]
    tail: Float[Array, ""]
    last_norm: Float[Array, ""]
    error: Float[Array, ""]
    spectral_radius: Float[Array, ""]
    stable: Bool[Array, ""]
    rates: Float[Array, " modes"]
    frequencies: Float[Array, " modes"]
    trace_defect: Float[Array, ""]
    memory: int = eqx.field(static=True)
    fitted: bool = eqx.field(static=True, default=False)

    @property
    def doubt(self) -> str:
        """Why `error` is infinite, and what would help; empty if it is finite."""
        if np.isfinite(self.error).all():
            return ""
        if not np.all(self.stable):
            return "unbounded: use a longer memory, a larger dt, or the drive's period"
        if self.fitted:
            return (
                "unknown: the maps are too short or too noisy for fits to agree on long times, "
                "or this fit was saved without its estimate and must be made again"
            )
        if self.norms.shape[-1] < FEWEST_LAGS:
            return (
                f"unknown: the maps are too short, as the tensors number fewer than {FEWEST_LAGS}"
            )
        return (
            "unknown: the maps are too short, all noise, or driven without a period, as the "
            "tensors show no decay"
        )

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.error):
            return f"Diagnosis(memory={self.memory}, error={self.error}, stable={self.stable})"
        rows = {
            "memory": f"{self.memory} of {self.norms.shape[1]} tensors",
            "estimated error": self.doubt or f"{self.error:.2g}",
            "spectral radius": f"{self.spectral_radius:.6g}, "
            + ("stable" if self.stable else "UNSTABLE"),
            "tail": f"{self.tail:.2g}" if np.isfinite(self.tail) else "unknown",
            "last tensor norm": f"{self.last_norm:.2g}",
            "trace defect": f"{self.trace_defect:.2g} a step",
        }
        if 1e3 * epsilon(self.norms.dtype) < self.trace_defect < self.error:
            rows["trace defect"] += "; unless it is a real loss, repair the maps"
        if len(self.rates):
            rows["slowest mode"] = (
                f"rate {self.rates[0]:.4g}, frequency {abs(self.frequencies[0]):.4g}"
            )
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


def sums_by_arrival(values: Float[AnyArray, "starts lags"], grid: Grid, memory: int) -> AnyArray:
    """The sum over lags m + 1 to 2m, for each distinct step at which they all can arrive."""
    lags = np.arange(memory + 1, min(2 * memory, values.shape[1]) + 1)
    departures = 2 * memory + np.arange(grid.starts + memory * (grid.transient > 0))[:, None] - lags
    return values[grid.start(departures), lags[None] - 1].sum(axis=1)


def history_parts(
    tensors: Tensors, history: StateLike | None
) -> Float[AnyArray, "known c n"] | None:
    if history is None:
        return None
    start = as_history(tensors, history, operator=True)
    return to_parts(start.matrix, start.hermitian).swapaxes(0, 1)


def cut_run(
    tensors: Tensors,
    real: Float[AnyArray, "starts m n n"],
    history: Float[AnyArray, "known c n"] | None,
    lags: int,
) -> Continuation:
    """The run of the first `lags` tensors from a history, or else from each basis matrix."""
    known = np.eye(real.shape[-1], dtype=real.dtype)[None] if history is None else history
    return Continuation(settled(tensors, real[:, :lags]), known[: lags + 1])


def _tail(tensors: Tensors, norms: Float[AnyArray, "starts lags"], memory: int) -> Estimate:
    seen = sums_by_arrival(norms, tensors.grid, memory).max()
    if 2 * memory <= tensors.memory:
        return Estimate(seen, np.array(True))
    beyond, supported = beyond_the_last(norms.max(axis=0), 10 * epsilon(norms.dtype))
    return Estimate(seen + beyond, supported & (tensors.opening is None))


def _error(
    tensors: Tensors,
    real: Float[AnyArray, "starts m n n"],
    history: Float[AnyArray, "known c n"] | None,
    memory: int,
    steps: int,
    distances: Callable[[Continuation, Sequence[Continuation]], AnyArray],
) -> Estimate:
    """The error of truncation, or the one that a fit came with."""
    drift = compounded(verdict_of(tensors).doubtful_loss, steps) * ~is_restored(tensors)
    errors = None if tensors.fit is None else tensors.fit.run_errors
    error = (
        drift
        if errors is None
        else drift + errors[min(len(errors) - 1, max(0, steps - 1).bit_length())]
    )
    if tensors.opening is None:
        cut = functools.partial(cut_run, tensors, real, history)
        own, supported = truncation_error(cut, tensors.memory, tensors.grid, memory, distances)
        # The fits that lost to plain tensors vouch for them as a whole, from a product state.
        vouched = (
            errors is not None
            and memory == tensors.memory
            and (history is None or len(history) == 1)
        )
        if vouched:
            return Estimate(error.clip(min=own.clip(max=2) * supported + drift), np.array(True))
        return Estimate(own + drift, supported)
    if history is not None and len(history) > memory:
        # A correlated start may stir what the maps never did. Then the history's end has a say.
        shorter = history[: max(memory, 4 * len(history) // 5)]
        error = (
            error
            + _HISTORY_MARGIN
            * distances(Continuation(real, history), [Continuation(real, shorter)])[0]
        )
    return Estimate(error, np.array(errors is not None))


def _report(
    tensors: Tensors,
    real: Float[AnyArray, "starts memory n n"],
    norms: Float[AnyArray, "starts lags"],
    modes: Complex[AnyArray, " n"],
    error: Estimate,
    steps: int,
    where: Callable,
    log: Callable,
) -> Diagnosis:
    grid, memory = tensors.grid, real.shape[1]
    tail = _tail(tensors, norms, memory)
    # Modes that vanish at once have no modulus or angle to differentiate.
    least = np.finfo(real.dtype).tiny ** 0.25
    vanishing = abs(modes) < least
    modes = where(vanishing, least, modes)
    radius = where(vanishing[0], 0, abs(modes[0]))
    stable = is_stable(radius) | (steps <= grid.starts)
    exponents = log(modes[:-1]) / (grid.period * grid.dt)
    fields: tuple = (
        norms,
        where(tail.supported, tail.value, np.inf),
        norms[:, memory - 1].max(),
        where(error.supported & stable & (tensors.status == 0), error.value, np.inf),
        radius,
        stable,
        -exponents.real,
        exponents.imag,
        frozen(trace_defect(settled(tensors, real))),
        memory,
        tensors.opening is not None,
    )
    return Diagnosis(*fields)


@compiled
def _traced_diagnosis(
    tensors: Tensors, history: Float[AnyArray, "known c n"] | None, memory: int, steps: int
) -> Diagnosis:
    grid, real, kept = tensors.grid, real_tensors(tensors.array), verdict_of(tensors).kept
    norms, modes = spectral_norm(real), multipliers(real[:, :memory], grid, kept)
    slowest = (
        modes if memory == tensors.memory else multipliers(jax.lax.stop_gradient(real), grid, kept)
    )
    distances = lambda witness, others: stepped_distances(
        witness, others, grid, steps, history is None, abs(slowest[0])
    )
    error = _error(tensors, real, history, memory, steps, distances)
    return _report(tensors, real[:, :memory], norms, modes, error, steps, jnp.where, jnp.log)


@np.errstate(all="ignore")
def _host_diagnosis(
    tensors: Tensors, history: Float[np.ndarray, "known c n"] | None, memory: int, steps: int
) -> Diagnosis:
    """The same in milliseconds, where compiling takes seconds."""
    grid, real, kept = (
        tensors.grid,
        real_on_host(np.asarray(tensors.array)),
        bool(verdict_of(tensors).kept),
    )
    finite = np.isfinite(real).all(axis=(2, 3))
    norms = np.full(finite.shape, np.inf, real.dtype)
    norms[finite] = np.linalg.svd(real[finite], compute_uv=False)[:, 0]
    modes = multipliers_on_host(real[:, :memory], grid, kept)

    def distances(witness: Continuation, others: Sequence[Continuation]) -> np.ndarray:
        if real.shape[1] * real.shape[2] <= _LARGEST_SQUARED:
            origin = max(len(witness.history), grid.transient)
            first, *rest = (
                recursion_process(
                    as_weights(np.asarray(run.tensors)), grid, np.asarray(run.history), origin
                )
                for run in (witness, *others)
            )
            return largest_distances(first, rest, steps, history is None)
        slowest = modes if memory == tensors.memory else multipliers_on_host(real, grid, kept)
        radius = np.array(abs(slowest[0]))
        return np.asarray(stepped_distances(witness, others, grid, steps, history is None, radius))

    error = _error(tensors, real, history, memory, steps, distances)
    return _report(tensors, real[:, :memory], norms, modes, error, steps, np.where, np.log)


def diagnose(
    tensors: Tensors,
    memory: int | None = None,
    *,
    history: StateLike | None = None,
    steps: int | None = None,
) -> Diagnosis:
    """The stability and error of the first `memory` tensors, by default all of them.

    The run is compared with that of all the tensors, so the estimate is best with twice as many.
    A fit brings its own estimate, from its spread against other fits.
    On a GPU, JAX finds the eigenvalues on the host unless cuSOLVER is 11.7.1 or newer.

    Args:
        tensors: plain or fitted tensors. Fitted ones cannot be cut shorter.
        memory: how many tensors the run will use.
        history: the exact states from step 0 up to the last lag, which add the inhomogeneous
            term of a correlated start. Without it the estimate is for the worst product start.
        steps: the length of the run; unlimited by default.

    >>> model, rho0 = tj.models.two_qubits()
    >>> tensors = tj.model_tensors(model, np.eye(2) / 2, tj.Grid(np.pi / 5, period=5), 16)
    >>> report = tj.diagnose(tensors, memory=8)
    >>> round(float(report.tail), 4), bool(report.stable)
    (0.0305, True)
    """
    require_tensors(tensors)
    memory = as_memory(memory, tensors.memory)
    if tensors.opening is not None and memory != tensors.memory:
        raise TTMError("Fitted tensors hold only as a whole. Leave `memory` out.")
    if steps is None:
        steps = LONG_TIME if tensors.grid.points is None else tensors.grid.starts
    known, steps = history_parts(tensors, history), as_count(steps, "steps")
    if is_concrete(tensors):
        tensors = with_run_errors(jax.device_get(tensors))
    if is_concrete(tensors, known) and not is_staging():
        return _host_diagnosis(tensors, jax.device_get(known), memory, steps)
    return _traced_diagnosis(tensors, known, memory, steps)
