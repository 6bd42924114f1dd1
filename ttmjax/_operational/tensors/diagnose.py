"""How far transfer tensors can be trusted."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.basis import to_parts
from ..._core.checks.arguments import as_count
from ..._core.checks.tracing import is_concrete, is_staging, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.norms import spectral_norm
from ..._core.precision import compiled, epsilon
from ..propagation.propagate import as_history
from .modes import is_stable, multipliers, trace_defect, trace_drift
from .tensors import Tensors, as_memory, real_tensors, require_tensors
from .truncation_error import FEWEST_LAGS, beyond_the_last, truncation_error

# The length of a run that stands for "for ever".
LONG_TIME = 10**9


class Diagnosis(eqx.Module):
    """The result of `diagnose`. Print it for a summary.

    Attributes:
        norms: the spectral norm of each tensor, `(starts, lags)`.
        tail: the paper's sum of the norms at lags m + 1 to 2m that arrive at one step, at its
            worst step. Lags past the data are extrapolated. It is a residual, not a bound.
        last_norm: the paper's heuristic, the largest norm at lag m.
        error: an estimate of the largest trace-norm error of the run. It is infinite if the
            recursion is unstable, or the tensors are too few to show their decay.
        spectral_radius: the largest factor by which a mode other than the trace changes in one
            period. For tensors that lose trace, every mode counts.
        stable: whether no mode grows.
        rates: the slowest d² - 1 decay rates, in inverse units of time.
        frequencies: their angular frequencies, modulo 2π / (period · dt).
        trace_defect: how much the trace can change in one step.
        memory: the memory m that these refer to.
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

    def __repr__(self) -> str:
        if not is_concrete(self) or np.ndim(self.error):
            return f"Diagnosis(memory={self.memory}, error={self.error}, stable={self.stable})"
        lags = self.norms.shape[1]
        error = f"{self.error:.2g}"
        if not self.stable:
            error = "unbounded: use a longer memory, a larger dt, or the drive's period"
        elif not np.isfinite(self.error):
            error = "unknown: the maps are too short" + (
                ", all noise, or driven without a period, as the tensors show no decay"
                if lags >= FEWEST_LAGS
                else f", as the tensors number fewer than {FEWEST_LAGS}"
            )
        rows = {
            "memory": f"{self.memory} of {lags} tensors",
            "estimated error": error,
            "spectral radius": f"{self.spectral_radius:.6g}, "
            + ("stable" if self.stable else "UNSTABLE"),
            "tail": f"{self.tail:.2g}" if np.isfinite(self.tail) else "unknown",
            "last tensor norm": f"{self.last_norm:.2g}",
            "trace defect": f"{self.trace_defect:.2g} a step",
        }
        if 0 < self.trace_defect < self.error:
            rows["trace defect"] += "; unless it is a real loss, repair the maps"
        if len(self.rates):
            rows["slowest mode"] = (
                f"rate {self.rates[0]:.4g}, frequency {abs(self.frequencies[0]):.4g}"
            )
        return "\n".join(f"{name:<18}{value}" for name, value in rows.items())


def sums_by_arrival(values: Float[Array, "starts lags"], grid: Grid, memory: int) -> Array:
    """The sum over lags m + 1 to 2m, for each distinct step at which they all can arrive."""
    lags = np.arange(memory + 1, min(2 * memory, values.shape[1]) + 1)
    departures = 2 * memory + np.arange(grid.starts + memory * (grid.transient > 0))[:, None] - lags
    return values[grid.start(departures), lags[None] - 1].sum(axis=1)


def history_parts(tensors: Tensors, history: Any) -> Float[Array, "known c n"] | None:
    if history is None:
        return None
    start = as_history(tensors, history, operator=True)
    return to_parts(start.matrix, start.hermitian).swapaxes(0, 1)


def _residual(real: Float[Array, "starts m n n"], grid: Grid, history: Any) -> Any:
    """The recursion's largest one-step miss on a history, which shows it only after m states."""
    if history is None or len(history) <= real.shape[1]:
        return 0.0
    lags = np.arange(1, real.shape[1] + 1)
    sources = np.arange(len(lags), len(history))[:, None] - lags
    terms = history[sources] @ real[grid.start(sources), lags[None] - 1].swapaxes(-1, -2)
    return abs(history[len(lags) :] - terms.sum(axis=1)).max()


def _diagnose(tensors: Tensors, history: Any, memory: int, steps: int) -> Diagnosis:
    grid, real = tensors.grid, real_tensors(tensors.array)
    xp, (_, lags, n, _) = namespace(real, history, grid), real.shape
    norms = spectral_norm(real)
    modes = multipliers(real[:, :memory], grid)
    # Modes that vanish at once have no modulus or angle to differentiate.
    vanishing = abs(modes) < np.finfo(real.dtype).tiny ** 0.25
    modes = xp.where(vanishing, np.finfo(real.dtype).tiny ** 0.25, modes)
    radius = xp.where(vanishing[0], 0, abs(modes[0]))
    stable = is_stable(radius) | (steps <= grid.starts)
    tail = sums_by_arrival(norms, grid, memory).max()
    if 2 * memory > lags:
        tail = tail + beyond_the_last(norms.max(axis=0), 10 * epsilon(real.dtype))
    if tensors.fit is not None and tensors.fit.fitted:
        # The held-back error may recur at every step until the slowest mode has decayed.
        decay = xp.maximum((1 - radius) / grid.period, 1 / max(steps, 1))
        miss = xp.maximum(tensors.fit.error, _residual(real, grid, history))
        tail, error = xp.asarray(np.inf), n * (miss + epsilon(real.dtype)) / decay
    else:
        error = truncation_error(real, grid, memory, history, steps)
    error = error + trace_drift(real, steps)
    duration = grid.period * grid.dt
    return Diagnosis(
        norms,
        tail,
        norms[:, memory - 1].max(),
        xp.where(stable & (tensors.status == 0), error, np.inf),
        radius,
        stable,
        -xp.log(abs(modes[:-1])) / duration,
        xp.angle(modes[:-1]) / duration,
        trace_defect(real[:, :memory]),
        memory,
    )


_traced_diagnose = compiled(_diagnose)


def diagnose(
    tensors: Tensors, memory: int | None = None, *, history: Any = None, steps: int | None = None
) -> Diagnosis:
    """The stability and error of the first `memory` tensors, by default all of them.

    The tensors past `memory` serve as the witness, so the estimate is best with twice as many.

    Args:
        tensors: plain or fitted tensors. Fitted ones cannot be cut shorter.
        memory: how many tensors the run will use.
        history: the exact states from step 0 up to the last lag, which add the inhomogeneous
            term of a correlated start. Without it the error is the worst for any product start.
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
    known = history_parts(tensors, history)
    if is_concrete(tensors, known) and not is_staging():
        return _diagnose(tensors, known, memory, as_count(steps, "steps"))
    return _traced_diagnose(tensors, known, memory, as_count(steps, "steps"))
