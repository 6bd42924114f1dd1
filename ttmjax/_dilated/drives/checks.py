"""Checks on a model's coefficients over the times of a run: finite, Hermitian and periodic."""

import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.checks.tracing import frozen, is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid, grid_status
from ..._core.linalg import dagger
from ..._core.precision import epsilon
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, RealLike
from ..lindblad.model import (
    Model,
    coefficients_of,
    hamiltonian_parts,
    hamiltonian_weights,
    named_terms,
)
from .coefficients import Coefficient, Rate
from .functions import TracedFunction
from .parsing import not_hermitian

# The first steps of the periodic part are sampled as finely as the whole rest of the run.
_OPENING_STEPS = 32
_LONGEST_PERIOD = 4096


@functools.cache
def _scattered(count: int) -> np.ndarray:
    """Evenly spread fractions with no rational relation to any period."""
    return np.sort((np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2) % 1)


def _time_rounding() -> float:
    """With x64 off, compiled code sees single-precision times, whatever NumPy holds."""
    return epsilon(jax.dtypes.canonicalize_dtype(float))


def _sample_times(coefficient: Coefficient, grid: Grid, steps: int) -> Float[Array, " samples"]:
    """Where to look at a coefficient. A plain function declares nothing, so it needs many."""
    count = 64
    if isinstance(coefficient, TracedFunction):
        count = 2**15 if is_concrete(coefficient, grid) else 2**10
    fractions, settled = _scattered(count), min(grid.transient, steps)
    opening = min(_OPENING_STEPS, steps - settled)
    positions = [settled + opening * fractions, steps * fractions] + [settled * fractions] * (
        settled > 0
    )
    xp = namespace(coefficient, grid)
    dt = grid.dt if grid.points is None else (grid.time(steps) - grid.t0) / max(steps, 1)
    landmarks = coefficient.landmarks()
    return xp.concatenate([grid.t0 + dt * np.concatenate(positions), landmarks])


def _breaks_period(
    coefficient: Coefficient, grid: Grid, steps: int, times: Float[Array, " samples"]
) -> Bool[Array, " samples"]:
    """At which times the coefficient differs from its values in the first and the next period."""
    xp = namespace(coefficient, grid)
    begin, end, period = grid.time(grid.transient), grid.time(steps), grid.period * grid.dt
    values = coefficient(times)
    # A time in the first period is compared with the second, and any later one with the first.
    cycles = xp.floor((times - begin) / period)
    twins = times - period * xp.where(cycles > 0, cycles, -1)
    rounding = _time_rounding()
    blur = 16 * rounding * (xp.abs(times) + xp.abs(twins))
    before, after = coefficient(twins - blur), coefficient(twins + blur)
    scale = xp.maximum(xp.abs(values).max(), xp.abs(after).max())
    allowed = 2 * xp.abs(after - before) + max(1e-9, 30 * rounding) * scale
    compared = (times >= begin) & (xp.maximum(times, twins) < end)
    return compared & (xp.abs(values - after) > allowed)


def _repeats(model: Model, grid: Grid, steps: int) -> bool:
    return not any(
        _breaks_period(c, grid, steps, _sample_times(c, grid, steps)).any()
        for c in coefficients_of(model).values()
    )


def _shift_error(coefficient: Coefficient, times: AnyArray, shifts: AnyArray) -> np.ndarray:
    """The mean square change of the coefficient under each shift in time."""
    values = coefficient(times[None] + np.append(0, shifts)[:, None])
    return np.mean(np.abs(values[1:] - values[0]) ** 2, axis=1)


def _own_period(coefficient: Coefficient, grid: Grid) -> float | None:
    """The declared period, or else the first shift in time that about restores the function."""
    if not isinstance(coefficient, TracedFunction):
        declared = coefficient.natural_period()
        return None if declared is None else float(declared)
    times = grid.time(grid.transient + 512 * _scattered(128))
    shifts = grid.dt * np.geomspace(0.02, 512, 8192)
    errors = _shift_error(coefficient, times, shifts)
    highest = np.maximum.accumulate(errors)
    dips = (errors[1:-1] <= np.minimum(errors[:-2], errors[2:])) & (errors < 0.01 * highest)[1:-1]
    if not dips.any():
        return None
    period = shifts[1 + dips.argmax()]
    for width in np.geomspace(2e-3, 2e-15, 9):
        shifts = period * (1 + width * np.linspace(-1, 1, 65))
        period = shifts[_shift_error(coefficient, times, shifts).argmin()]
    return float(period)


def _remedy(model: Model, grid: Grid, steps: int) -> str:
    """The nearest grid on which all coefficients repeat."""
    coefficients = coefficients_of(model).values()
    reach = max(steps, grid.starts + 4 * _LONGEST_PERIOD)
    late = grid.time(2 * reach + _LONGEST_PERIOD * _scattered(64))
    periods = np.arange(1, _LONGEST_PERIOD + 1)
    fits = np.ones(len(periods), bool)
    for coefficient in coefficients:
        scale = np.abs(coefficient(_sample_times(coefficient, grid, reach))).max()
        fits &= _shift_error(coefficient, late, periods * grid.dt) <= (1e-9 * scale) ** 2
    for period in periods[fits][:1].tolist():
        if _repeats(model, Grid(grid.dt, period, grid.transient, grid.t0), reach):
            return f"With this dt it repeats every {period} steps: use period={period}."
        low, high = grid.transient, reach // 2
        if _repeats(model, Grid(grid.dt, period, high, grid.t0), reach):
            while high - low > 1:
                middle = (low + high) // 2
                settled = _repeats(model, Grid(grid.dt, period, middle, grid.t0), reach)
                low, high = (low, middle) if settled else (middle, high)
            return (
                f"It settles after {high} steps: use period={period}, transient={high}. If a "
                "table or a pulse should repeat instead, give it a period of its own."
            )
    for own in filter(None, (_own_period(c, grid) for c in coefficients)):
        for multiple in range(1, 33):
            time = multiple * own
            period = max(1, round(time / float(grid.dt)))
            if _repeats(
                model,
                Grid(time / period, period, grid.transient, grid.t0),
                64 * period + grid.transient,
            ):
                return (
                    f"It repeats after a time of {time:.12g}, or {time / grid.dt:.10g} steps: "
                    f"use period={period} with dt={time / period:.15g}."
                )
    return (
        "No period was found. Choose dt and period so that period · dt is a period of every "
        "drive. For a drive that never repeats, use the finite grid Grid.from_times(times)."
    )


def hermiticity_status(model: Model, times: Float[Array, " samples"]) -> Int[Array, ""]:
    """Refuse, or flag, a Hamiltonian whose terms do not sum to a Hermitian matrix."""
    model, times = frozen((model, times))
    xp = namespace([term.operator for term in model.terms])
    parts = xp.stack(hamiltonian_parts(model))
    defects = (parts - dagger(parts)).reshape(len(parts), -1)
    scales = xp.abs(parts).max(axis=(1, 2))
    significant = xp.abs(defects).max(axis=1) > model.rounding * scales
    if is_concrete(significant) and not significant.any():
        return flag(False, Status.INVALID_INPUT)
    # In units of each part, so that single precision does not overflow.
    defects = defects * (significant / xp.where(scales > 0, scales, 1))[:, None]
    overlaps = (defects @ dagger(defects)).real
    values = hamiltonian_weights(model, [term.coefficient(times) for term in model.terms])
    weights = namespace(values).stack(values, axis=-1).astype(scales.dtype) * scales
    largest = abs(weights).max()
    weights = weights / (largest + (largest == 0))
    residual = ((weights @ overlaps) * weights).sum(axis=1)
    uncancelled = (weights**2 @ xp.diagonal(overlaps)).max()
    faulty = residual > 1e3 * epsilon(model.dtype) * uncancelled + model.rounding**2 * uncancelled
    if is_concrete(faulty, times) and faulty.any():
        raise not_hermitian(f"it differs from its adjoint at t = {times[faulty.argmax()]:.6g}")
    return flag(faulty.any(), Status.INVALID_INPUT)


def model_status(model: Model, grid: Grid, steps: int) -> Int[Array, ""]:
    """Check the model over `steps` steps. Faults in concrete input raise at once."""
    model, grid = frozen(model), frozen(grid)
    statuses, sampled = [grid_status(grid)], [grid.t0[None]]
    for term in named_terms(model).values():
        statuses.append(flag(~(abs(term.operator) < np.inf).all(), Status.INVALID_INPUT))
        if isinstance(term.coefficient, Rate):
            statuses.append(flag(term.coefficient.value < 0, Status.INVALID_INPUT))
    for name, coefficient in coefficients_of(model).items():
        xp = namespace(coefficient, grid)
        times = _sample_times(coefficient, grid, steps)
        sampled.append(xp.clip(times, grid.t0, grid.time(steps)))
        invalid = ~xp.isfinite(coefficient(sampled[-1]))
        if is_concrete(invalid) and invalid.any():
            raise TTMError(
                f"The coefficient of `{name}` is NaN or infinite at t = "
                f"{sampled[-1][invalid].min():.6g}. Make it finite over the whole run."
            )
        statuses.append(flag(invalid.any(), Status.INVALID_INPUT))
        if steps <= grid.starts:
            continue
        broken = _breaks_period(coefficient, grid, steps, times)
        if is_concrete(broken) and broken.any():
            remedy = _remedy(model, grid, steps) if is_concrete(coefficients_of(model)) else ""
            raise TTMError(
                f"The drive in `{name}` does not repeat with the grid's period of {grid.period} "
                f"step(s) after its transient of {grid.transient}, so the result would be "
                f"wrong. {remedy}"
            )
        statuses.append(flag(broken.any(), Status.NOT_PERIODIC))
    hermitian = hermiticity_status(model, namespace(sampled).concatenate(sampled))
    return first_fault(*statuses, hermitian)


def checked_model(
    model: Model, grid: Grid, steps: int, accuracy: RealLike | None = None
) -> tuple[Model, Int[Array, ""]]:
    """The model that compiled code is to evolve over `steps` steps, and its status."""
    return model, model_status(model, grid, steps)


def checked_between(
    model: Model, start: Float[Array, ""], end: Float[Array, ""], accuracy: RealLike | None
) -> tuple[Model, Int[Array, ""]]:
    """`checked_model` for one interval, which may be empty."""
    return checked_model(model, Grid(end - start + (end == start), t0=start), 1, accuracy)
