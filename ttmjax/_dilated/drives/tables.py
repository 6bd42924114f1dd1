"""Tables that stand in for functions that JAX cannot trace, over the times of one run."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError, warn
from ..._core.grid import Grid
from ..._core.linalg import dagger
from ..._core.precision import epsilon
from ..._core.types import AnyArray
from .coefficients import Coefficient, NextStop, count_up_to, fold, stops_at, yielding
from .host_functions import HostFunction, Source
from .panels import MOST_PANELS, TERMS, Panel, PanelFit, Sampler
from .parsing import not_hermitian
from .terms import Term

# A function is looked at this often in all, and in each step, in search of narrow features.
_PROBES, _PROBES_PER_STEP, _MOST_PROBES = 2**15, 256, 2**21
# A function that gives whole operators is slower, so it is looked at this much less often.
OPERATOR_THRIFT = 8
# The most constant operators that a function may be split into. A jump's cost is their square.
_HAMILTONIAN_RANK, _JUMP_RANK = 64, 8


class Table(Coefficient):
    """A Chebyshev series between each two `edges`. It repeats its last `period`, or ends in NaN."""

    edges: Float[AnyArray, " panels+1"]
    series: Inexact[AnyArray, "panels terms"]
    period: Float[AnyArray, ""] | None

    def _folded(self, t: Array) -> Array:
        if self.period is None:
            return t
        end = jnp.asarray(self.edges)[-1]
        return jnp.where(t > end, fold(t, end - self.period, jnp.asarray(self.period)), t)

    def traced(self, t: Float[Array, "..."]) -> Inexact[Array, "..."]:
        edges, t = jnp.asarray(self.edges), self._folded(t)
        inside = jnp.clip(t, edges[0], edges[-1])
        panel = count_up_to(edges[1:-1], inside)
        width = edges[panel + 1] - edges[panel]
        x = 2 * (inside - edges[panel]) / jnp.where(width > 0, width, 1) - 1
        series = jnp.asarray(self.series)[panel]
        later = latest = jnp.zeros_like(series[..., 0])
        for order in range(TERMS - 1, 0, -1):
            later, latest = series[..., order] + 2 * x * later - latest, later
        blur = 64 * epsilon(edges.dtype) * jnp.abs(edges).max()
        return jnp.where(abs(t - inside) <= blur, series[..., 0] + x * later - latest, jnp.nan)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        next_edge = stops_at(jnp.asarray(self.edges), None)

        def next_stop(t: Array) -> Array:
            folded = self._folded(t)
            return next_edge(folded) + (t - folded)

        return yielding(next_stop, start, end)

    def landmarks(self) -> Float[AnyArray, " landmarks"]:
        return (self.edges[1:] + self.edges[:-1]) / 2


def _table(panels: list[Panel], column: int, period: np.ndarray | None) -> Table:
    """Empty panels in front bring it to one of a few sizes, since each size compiles."""
    padding = 4 ** max(3, math.ceil(math.log(len(panels), 4))) - len(panels)
    edges = np.array([panels[0].start] * (padding + 1) + [panel.end for panel in panels])
    series = np.pad([panel.series[:, column] for panel in panels], [(padding, 0), (0, 0)])
    return Table(edges, series if series.imag.any() else series.real, period)


def _finite_samples(source: Source, times: np.ndarray) -> Complex[np.ndarray, "k ..."]:
    values = source.sample(times)
    finite = np.isfinite(values).reshape(len(times), -1).all(axis=1)
    if not finite.all():
        raise source.not_finite(float(times[~finite].min()))
    return values


class _OperatorBasis:
    """Gives a function's coordinates in an orthonormal basis that grows to hold its values."""

    def __init__(self, source: Source, hermitian: bool, rounding: float) -> None:
        self.source, self.hermitian, self.rounding = source, hermitian, rounding
        self.limit = _HAMILTONIAN_RANK if hermitian else _JUMP_RANK
        self.vectors = np.zeros((0, math.prod(source.shape)), float if hermitian else complex)
        self.scale = 0.0

    def _flat(self, times: np.ndarray) -> np.ndarray:
        values = _finite_samples(self.source, times)
        self.scale = max(self.scale, np.linalg.norm(values, axis=(1, 2)).max())
        if self.hermitian:
            defects = abs(values - dagger(values)).max(axis=(1, 2))
            if defects.max() > self.rounding * self.scale:
                t = times[defects.argmax()]
                raise not_hermitian(f"`{self.source.name}` differs from its adjoint at t = {t:.6g}")
            values = values.real + values.imag  # real combinations of these stay Hermitian
        return values.reshape(len(times), -1)

    def _coordinates(self, times: np.ndarray) -> np.ndarray:
        flat = self._flat(times)
        while True:
            coordinates = flat @ dagger(self.vectors)
            rests = flat - coordinates @ self.vectors
            lengths = np.linalg.norm(rests, axis=1)
            if lengths.max() <= 1e-13 * self.scale:
                return np.pad(coordinates, [(0, 0), (0, self.limit - len(self.vectors))])
            if len(self.vectors) == self.limit:
                raise TTMError(
                    f"`{self.source.name}` is no combination of {self.limit} constant operators. "
                    "Write it as a list [A, (B, f), ...], or leave the interaction picture."
                )
            new = rests[lengths.argmax()]
            new = new - (new @ dagger(self.vectors)) @ self.vectors
            self.vectors = np.vstack([self.vectors, new / np.linalg.norm(new)])

    def __call__(self, times: np.ndarray) -> Inexact[np.ndarray, "k limit"]:
        # Each part spans all the times, as directions found from close times would be noisy.
        parts = min(len(times), 1 + len(times) * self.vectors.shape[1] // 2**21)
        coordinates = np.empty((len(times), self.limit), self.vectors.dtype)
        for part in range(parts):
            coordinates[part::parts] = self._coordinates(times[part::parts])
        return coordinates

    def operators(self) -> Complex[np.ndarray, "rank D D"]:
        matrices = self.vectors.reshape(-1, *self.source.shape)
        if self.hermitian:
            matrices = ((1 + 1j) * matrices + (1 - 1j) * matrices.swapaxes(1, 2)) / 2
        return matrices if len(matrices) else np.zeros((1, *self.source.shape))


def _probes(source: Source, steps: np.ndarray, named: np.ndarray) -> np.ndarray:
    """Sorted times throughout each step, and on both sides of each of the `named` times."""
    count = min(max(_PROBES, _PROBES_PER_STEP * len(steps)), max(_MOST_PROBES, 8 * len(steps)))
    count //= OPERATOR_THRIFT if source.shape else 1
    # Uneven offsets keep a fast oscillation from looking constant.
    places = np.arange(count) + np.arange(count) ** 2 * (math.sqrt(5) - 1) / 2 % 1
    spread = np.interp(places * (len(steps) - 1) / count, np.arange(len(steps)), steps)
    named = np.outer(named, [1 - 1e-12, 1 + 1e-12]).ravel()
    named = named[(steps[0] < named) & (named < steps[-1])]
    return np.unique(np.concatenate([steps[[0, -1]], spread, named]))


def _warn_if_unvarying(source: Source, values: np.ndarray) -> None:
    """A function that was never seen to change may have a pulse between all its samples."""
    seen = source.first_values[
        np.isfinite(source.first_values).all(axis=(1, 2)[: len(source.shape)])
    ]
    if abs(values - values[0]).max() <= 1e-14 * abs(values).max() and (seen == seen[:1]).all():
        warn(
            f"`{source.name}` is {'constant' if values.any() else 'zero'} wherever it was sampled, "
            "so a narrow pulse in it may have been missed. Give a pulse as ttmjax.Pulse or "
            "ttmjax.PiecewiseConstant, or write it with jax.numpy. Give a constant as a number."
        )


def tabulate(
    term: Term, grid: Grid, repeats: bool, accuracy: float, rounding: float | None
) -> tuple[Term, ...]:
    """Terms with tables in place of a `HostFunction`, over the starts of a concrete grid.

    A table is as good as rounding allows, so that it serves for any tolerance. A function that is
    noisier than that is fitted to `accuracy` in each step. `rounding` is the defect allowed in a
    Hamiltonian, and None for a jump.
    """
    if not isinstance(term.coefficient, HostFunction):
        return (term,)
    source, dtype = term.coefficient.source, term.operator.dtype
    steps = np.asarray(grid.time(np.arange(grid.starts + 1)), float)
    basis = _OperatorBasis(source, rounding is not None, rounding or 0) if source.shape else None
    sample: Sampler = basis or (lambda times: _finite_samples(source, times)[:, None])
    named = source.times_within(steps[0], steps[-1], MOST_PANELS)
    fit = PanelFit(sample, _probes(source, steps, named), named)
    _warn_if_unvarying(source, fit.values)
    finest = max(epsilon(dtype), (1e-12 if basis else 2e-14))
    panels = fit.panels(finest)
    if panels is None:
        # Of a traced operator the size is unknown, and nothing is given away.
        known = is_concrete(term.operator)
        norm = 1 if basis else np.linalg.norm(term.operator, 2) if known else np.inf
        size = fit.scale * norm
        rate = 2 * size if rounding is not None else 4 * size**2
        panels = fit.panels(max(finest, accuracy / (4 * rate * np.diff(steps).max())))
    if panels is None:
        raise TTMError(
            f"`{source.name}` is too rough to tabulate: it is noisy, or needs more than "
            f"{MOST_PANELS:,} pieces. Compute it in double precision, pass a larger `accuracy`, "
            "write it with jax.numpy, or give it as ttmjax.Sampled(times, values)."
        )
    period = np.asarray(grid.period * grid.dt) if repeats else None
    operators = [term.operator] if basis is None else basis.operators().astype(dtype)
    return tuple(Term(operator, _table(panels, k, period)) for k, operator in enumerate(operators))
