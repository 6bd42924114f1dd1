"""Time-dependent coefficients with differentiable parameters."""

import abc
import math
from collections.abc import Callable
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..._core.checks.arguments import as_array, as_positive, as_real, require_choice
from ..._core.checks.tracing import at_once, is_concrete, to_host
from ..._core.errors import TTMError
from ..._core.precision import epsilon
from ..._core.types import AnyArray, ArrayLike, RealLike, ScalarLike

NextStop = Callable[[Float[Array, ""]], Float[Array, ""]]


class Coefficient(eqx.Module):
    """A scalar function of time that tells the integrator where it is not smooth."""

    @abc.abstractmethod
    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        """The values at times `t`, in `jax.numpy`."""

    def on_host(self, t: Float[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        """The values at concrete times. Few sizes are used, since each one compiles."""
        flat = np.resize(t, 2 ** max(8, (t.size - 1).bit_length())) if t.ndim else t
        values = np.asarray(at_once(_values, self, flat))
        return values[: t.size].reshape(t.shape + values.shape[1:]) if t.ndim else values

    def __call__(self, t: RealLike) -> Inexact[Array, "..."]:
        """The values at times `t`; they are NumPy's unless something is traced."""
        if is_concrete(self, t):
            return cast(Array, self.on_host(np.asarray(t, float))[()])
        return _values(self, jnp.asarray(t, float))

    @property
    def is_complex(self) -> bool:
        return any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves(self))

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        """A function from a time in `[start, end]` to the next one that no step may cross."""
        return lambda t: jnp.full_like(t, jnp.inf)

    def landmarks(self) -> Float[AnyArray, " landmarks"]:
        """Times at which narrow features show, for checks that sample the function."""
        return np.zeros(0)

    def natural_period(self) -> Float[Array, ""] | None:
        """The time after which the function repeats, where that is declared."""
        return getattr(self, "period", None)


@jax.jit
def _values(coefficient: Coefficient, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
    return coefficient.traced(t)


def _as_amplitude(
    value: ArrayLike, name: str, shape: tuple[int, ...] = ()
) -> Inexact[Array, "..."]:
    array = as_array(value, name)
    if array.shape != shape:
        raise TTMError(f"`{name}` must have shape {shape}, but has {array.shape}.")
    return array.astype(complex if array.dtype.kind == "c" else float)[()]


def _as_table(
    times: ArrayLike, period: RealLike | None
) -> tuple[Float[Array, " k"], Float[Array, ""] | None]:
    times = as_real(times, "times", ndim=1)
    period = None if period is None else as_positive(period, "period")
    if len(times) < 2 or (is_concrete(times) and (np.diff(times) <= 0).any()):
        raise TTMError(f"`times` must be two or more increasing times, but got {times}.")
    span = times[-1] - times[0]
    if period is not None and is_concrete(span, period) and span > period * (1 + 1e-12):
        raise TTMError(
            f"`times` span {span}, more than the `period` of {period}. A coefficient's period "
            "is a time, not a number of steps."
        )
    return times, period


def fold(t: Array, origin: Array, period: Array | None) -> Array:
    """`t` moved by whole periods into the one that begins at `origin`."""
    if period is None:
        return t
    return t - period * jnp.floor((t - origin) / period)


def count_up_to(times: Float[Array, " k"], t: Float[Array, "..."]) -> Int[Array, "..."]:
    """How many of the sorted `times` are `t` or earlier. A bisection compiles into ten kernels."""
    method = "compare_all" if len(times) <= 128 else "scan"
    return jnp.searchsorted(times, t, side="right", method=method)


def _unrolled(times: Float[Array, " k"], period: Float[Array, ""] | None) -> Float[Array, " more"]:
    """Sorted `times` over all that `_nearest` gives, and the one after. Any period is repeated."""
    times = jnp.asarray(times)
    if period is None:
        return jnp.append(times, jnp.inf)
    first = jnp.fmod(times[0], period)
    times = times + (first - period * jnp.round(first / period) - times[0])
    edges = jnp.concatenate([times - period, times, times[:1] + period])
    # Rounding may put the end of one period after the start of the next.
    ceilings = jnp.where(np.arange(len(edges)) < len(times), times[0], edges[-1])
    return edges + jax.lax.stop_gradient(jnp.minimum(edges, ceilings) - edges)


def _nearest(t: Array, period: Float[Array, ""] | None) -> Array:
    """`t` moved as near to 0 as whole periods allow.

    A larger number would round away the margin that keeps the integrator to one side of an edge.
    """
    return t if period is None else t - period * jnp.round(t / period)


def _piece(times: Float[Array, " k"], period: Float[Array, ""] | None, t: Array) -> Array:
    """Which of the `times` is the last to have come. Before them all, it is the last one."""
    return (count_up_to(_unrolled(times, period), _nearest(t, period)) - 1) % len(times)


def stops_at(times: Float[Array, " k"], period: Float[Array, ""] | None) -> NextStop:
    """Stops at sorted `times` and their repetitions."""
    edges = _unrolled(times, period)

    def next_stop(t: Array) -> Array:
        t = jax.lax.stop_gradient(t)
        near = _nearest(t, period)
        return edges[jnp.minimum(count_up_to(edges, near), len(edges) - 1)] + (t - near)

    return next_stop


def soft_delay(start: Float[Array, ""], end: Float[Array, ""]) -> Float[Array, ""]:
    """The rounding error by which a stop at no edge comes late, behind any edge at its time.

    The derivative by an edge's position is lost unless the step ends on the edge's own stop.
    """
    return jax.lax.stop_gradient(4 * epsilon(start.dtype) * jnp.maximum(abs(start), abs(end)))


def yielding(next_stop: NextStop, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
    """The same stops, behind any edges."""
    return lambda t: next_stop(t) + soft_delay(start, end)


class Constant(Coefficient):
    """A number in the place of a function."""

    value: Inexact[Array, ""]

    def __init__(self, value: ScalarLike) -> None:
        self.value = _as_amplitude(value, "coefficient")

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        return self.value * jnp.ones_like(t, dtype=float)

    def on_host(self, t: Float[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        return np.full(t.shape, np.asarray(self.value))


class Rate(Constant):
    """A jump's rate in the place of its root, whose derivative at zero is infinite."""


class Cosine(Coefficient):
    """`amplitude · cos(frequency · t + phase)`, with an angular frequency.

    >>> float(tj.Cosine(3.0, 2.0)(np.pi / 2))
    -3.0
    """

    amplitude: Inexact[Array, ""]
    frequency: Float[Array, ""]
    phase: Float[Array, ""]

    def __init__(self, amplitude: ScalarLike, frequency: RealLike, phase: RealLike = 0.0) -> None:
        self.amplitude = _as_amplitude(amplitude, "amplitude")
        self.frequency = as_real(frequency, "frequency")
        self.phase = as_real(phase, "phase")

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        return self.amplitude * jnp.cos(self.frequency * t + self.phase)

    def on_host(self, t: Float[np.ndarray, "..."]) -> Inexact[np.ndarray, "..."]:
        # The commonest drive is spared a compilation in its checks.
        amplitude, frequency, phase = to_host((self.amplitude, self.frequency, self.phase))
        return np.asarray(amplitude * np.cos(frequency * t + phase))

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        # At zero amplitude the error control is blind to the drive, but a derivative is not.
        return lambda t: t + jax.lax.stop_gradient(1.5 / jnp.abs(self.frequency))

    def natural_period(self) -> Float[Array, ""] | None:
        return 2 * math.pi / abs(self.frequency) if self.frequency else None


class PiecewiseConstant(Coefficient):
    """`values[k]` for `times[k] ≤ t < times[k + 1]`, and zero elsewhere.

    With a `period`, which is a time, the pattern repeats for ever in both directions.

    >>> tj.PiecewiseConstant([0, 1, 2], [5, -5], period=3)(np.array([0.5, 1.5, 2.5, 3.5]))
    array([ 5., -5.,  0.,  5.])
    """

    times: Float[Array, " k+1"]
    values: Inexact[Array, " k"]
    period: Float[Array, ""] | None

    def __init__(self, times: ArrayLike, values: ArrayLike, period: RealLike | None = None) -> None:
        self.times, self.period = _as_table(times, period)
        self.values = _as_amplitude(
            values, "values (one between each two times)", (len(self.times) - 1,)
        )

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        return jnp.pad(self.values, (0, 1))[_piece(self.times, self.period, t)]

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return stops_at(self.times, self.period)

    def landmarks(self) -> Float[AnyArray, " landmarks"]:
        return (self.times[1:] + self.times[:-1]) / 2


class Sampled(Coefficient):
    """Straight lines through `values` at `times`, holding the end values outside them.

    With a `period`, which is a time, the last sample joins the first one of the next period.

    >>> float(tj.Sampled([0, 1, 2], [0, 4, 2])(1.5))
    3.0
    """

    times: Float[Array, " k"]
    values: Inexact[Array, " k"]
    period: Float[Array, ""] | None

    def __init__(self, times: ArrayLike, values: ArrayLike, period: RealLike | None = None) -> None:
        self.times, self.period = _as_table(times, period)
        self.values = _as_amplitude(values, "values (one for each time)", self.times.shape)

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        times, values = self.times, self.values
        if self.period is not None:
            times, values = jnp.append(times, times[0] + self.period), jnp.append(values, values[0])
        # In units of the span, since jnp.interp takes a small enough spacing for zero.
        span = times[-1] - times[0]
        return jnp.interp(fold(t, times[0], self.period) / span, times / span, values)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return yielding(stops_at(self.times, self.period), start, end)

    def landmarks(self) -> Float[AnyArray, " landmarks"]:
        return self.times


class Pulse(Coefficient):
    """A pulse of peak `amplitude` at `center`, repeated if given a `period`, which is a time.

    `width` is the standard deviation of a `"gaussian"` pulse, and the duration of a `"square"`
    one. A repeated Gaussian is the sum of its overlapping copies.

    >>> tj.Pulse(2.0, center=1.0, width=0.5, shape="square")(np.array([0.7, 0.8, 1.2, 1.3]))
    array([0., 2., 2., 0.])
    """

    amplitude: Inexact[Array, ""]
    center: Float[Array, ""]
    width: Float[Array, ""]
    period: Float[Array, ""] | None
    shape: str = eqx.field(static=True)

    def __init__(
        self,
        amplitude: ScalarLike,
        center: RealLike,
        width: RealLike,
        period: RealLike | None = None,
        *,
        shape: str = "gaussian",
    ) -> None:
        require_choice(shape, "shape", ("gaussian", "square"))
        self.amplitude = _as_amplitude(amplitude, "amplitude")
        self.center = as_real(center, "center")
        self.width = as_positive(width, "width")
        self.period = None if period is None else as_positive(period, "period")
        self.shape = shape
        if (
            self.period is not None
            and is_concrete(self.width, self.period)
            and self.width > self.period
        ):
            raise TTMError(f"`width` is {width}, more than the `period` of {period}. Narrow it.")

    def _edges(self) -> Float[Array, " 2"]:
        return self.center + self.width * np.array([-0.5, 0.5])

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        if self.shape == "square":
            return self.amplitude * (_piece(self._edges(), self.period, jnp.asarray(t)) == 0)
        offset = jnp.asarray(t - self.center)
        if self.period is not None:
            offset = fold(offset, -self.period / 2, self.period)
        # Copies beyond the ninth are below rounding, as the width is at most one period.
        copies = np.zeros(1) if self.period is None else np.arange(-9, 10) * self.period
        distances = (jnp.expand_dims(offset, -1) + copies) / self.width
        return self.amplitude * jnp.exp(-(distances**2) / 2).sum(axis=-1)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        if self.shape == "square":
            return stops_at(self._edges(), self.period)
        offsets = self.width * np.arange(-8.0, 9.0)
        if self.period is not None:
            offsets = jnp.clip(offsets, -self.period / 2, self.period / 2)
        return yielding(stops_at(self.center + offsets, self.period), start, end)

    def landmarks(self) -> Float[AnyArray, " landmarks"]:
        return self.center + self.width * np.array([-6, -3, -0.49, 0, 0.49, 3, 6])
