"""Checks on a model's coefficients over the times of a run: finite, Hermitian and periodic."""

import functools
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.checks.tracing import frozen, is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid, grid_status
from ..._core.linalg import dagger
from ..._core.precision import epsilon, precise
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray, RealLike
from ..drives.coefficients import Coefficient, Constant, Rate
from ..drives.functions import TracedFunction
from ..drives.host_functions import HostFunction
from ..drives.parsing import not_hermitian
from ..drives.tables import OPERATOR_THRIFT, Table, tabulate
from ..drives.terms import Jump, Term
from ..evolution.integrator import as_accuracy
from .model import (
    Model,
    coefficients_of,
    hamiltonian_parts,
    hamiltonian_weights,
    named_terms,
)

# The first steps of the periodic part are sampled as finely as the whole rest of the run.
_OPENING_STEPS = 32
_LONGEST_PERIOD = 4096
# The most crossings of an untraceable function that are looked past for further ones.
_FOLLOWED = 256


@functools.cache
def _scattered(count: int) -> np.ndarray:
    """Evenly spread fractions with no rational relation to any period."""
    return np.sort((np.arange(1, count + 1) * (math.sqrt(5) - 1) / 2) % 1)


def _time_rounding() -> float:
    """With x64 off, compiled code sees single-precision times, whatever NumPy holds."""
    return epsilon(jax.dtypes.canonicalize_dtype(float))


def _is_plain(coefficient: Coefficient) -> bool:
    """Whether it is a user's function, which declares neither its features nor its period."""
    return isinstance(coefficient, TracedFunction | HostFunction)


def _thrift(coefficient: Coefficient) -> int:
    """By how much to sample less, for a function that builds an operator at each call."""
    slow = isinstance(coefficient, HostFunction) and coefficient.source.shape
    return OPERATOR_THRIFT if slow else 1


def _landmarks(coefficient: Coefficient, grid: Grid, steps: int) -> Float[AnyArray, " landmarks"]:
    """A plain function's narrow features are likely to lie at times that it holds or computes."""
    if isinstance(coefficient, HostFunction):
        start, end = float(grid.t0), float(grid.time(steps))
        numbers: list[AnyArray] = [coefficient.source.times_within(start, end, _FOLLOWED)]
    elif isinstance(coefficient, TracedFunction):
        leaves = jax.tree.leaves(coefficient)
        numbers = [x.ravel() for x in leaves if x.dtype.kind in "fi" and x.size <= 1024]
        if steps > grid.starts:
            numbers.append(coefficient.computed_times(grid.time(grid.transient), grid.time(steps)))
    else:
        return coefficient.landmarks()
    xp = namespace(numbers)
    named = xp.concatenate([np.zeros(1), *numbers])
    if isinstance(coefficient, TracedFunction):
        named = xp.concatenate([named, -named])
    offset = 1e3 * _time_rounding()
    return xp.outer(
        xp.where(xp.isfinite(named), named, 0), np.array([1 - offset, 1 + offset])
    ).ravel()


def _sample_times(coefficient: Coefficient, grid: Grid, steps: int) -> Float[Array, " samples"]:
    """Where to look at a coefficient. A plain function declares nothing, so it needs many."""
    count = 64
    if _is_plain(coefficient):
        count = 32_000 // _thrift(coefficient) if is_concrete(coefficient, grid) else 2**10
    if isinstance(coefficient, HostFunction) and steps <= grid.starts:
        count = 64  # its table will cover the whole run
    fractions, settled = _scattered(count), min(grid.transient, steps)
    opening = min(_OPENING_STEPS, steps - settled)
    positions = [settled + opening * fractions, steps * fractions] + [settled * fractions] * (
        settled > 0
    )
    xp = namespace(coefficient, grid)
    dt = grid.dt if grid.points is None else (grid.time(steps) - grid.t0) / max(steps, 1)
    spread = grid.t0 + dt * np.concatenate(positions)
    times = xp.concatenate([spread, _landmarks(coefficient, grid, steps)])
    inside = (grid.t0 < times) & (times < grid.time(steps))
    if isinstance(coefficient, HostFunction):  # each call counts
        return times[inside]
    return xp.where(inside, times, times[0])


def _breaks_period(
    coefficient: Coefficient, grid: Grid, steps: int, times: Array, values: Array
) -> Bool[Array, " samples"]:
    """At which times the `values` differ from those in the first or the next period."""
    xp = namespace(coefficient, grid)
    begin, end, period = grid.time(grid.transient), grid.time(steps), grid.period * grid.dt
    # A time in the first period is compared with the second, and any later one with the first.
    cycles = xp.floor((times - begin) / period)
    twins = times - period * xp.where(cycles > 0, cycles, -1)
    rounding = _time_rounding()
    blur = 16 * rounding * (xp.abs(times) + xp.abs(twins))
    compared = (times > begin + blur) & (xp.maximum(times, twins) < end - blur)
    after = xp.where(compared, coefficient(twins + blur), 0)
    allowed = max(1e-9, 30 * rounding) * xp.maximum(xp.abs(values), xp.abs(after)).max(initial=0)
    differs = compared & (xp.abs(values - after) > allowed)
    if is_concrete(differs) and not differs.any():
        return differs
    # A steep function differs from itself through the rounding of the times.
    return differs & (xp.abs(values - after) > allowed + 2 * abs(after - coefficient(twins - blur)))


def _repeats(model: Model, grid: Grid, steps: int) -> bool:
    for coefficient in coefficients_of(model).values():
        times = _sample_times(coefficient, grid, steps)
        values = coefficient(times)
        if (
            not np.isfinite(values).all()
            or _breaks_period(coefficient, grid, steps, times, values).any()
        ):
            return False
    return True


def _shift_error(coefficient: Coefficient, times: AnyArray, shifts: AnyArray) -> np.ndarray:
    """The mean square change of the coefficient under each shift in time."""
    values = coefficient(times[None] + np.append(0, shifts)[:, None])
    return np.mean(np.abs(values[1:] - values[0]) ** 2, axis=1)


def _own_period(coefficient: Coefficient, grid: Grid) -> float | None:
    """The declared period, or else the first shift in time that about restores the function."""
    if not _is_plain(coefficient):
        declared = coefficient.natural_period()
        return None if declared is None else float(declared)
    count = 2 + 10 // _thrift(coefficient) if isinstance(coefficient, HostFunction) else 128
    times = grid.time(grid.transient + 512 * _scattered(count))
    coarse = _thrift(coefficient) > 1
    shifts = grid.dt * np.geomspace(0.02, 512, 2048 if coarse else 8192)
    errors = _shift_error(coefficient, times, shifts)
    highest = np.maximum.accumulate(errors)
    dips = (errors[1:-1] <= np.minimum(errors[:-2], errors[2:])) & (errors < 0.01 * highest)[1:-1]
    if not dips.any():
        return None
    period = shifts[1 + dips.argmax()]
    for width in np.geomspace(8e-3 if coarse else 2e-3, 2e-15, 9):
        shifts = period * (1 + width * np.linspace(-1, 1, 65))
        period = shifts[_shift_error(coefficient, times, shifts).argmin()]
    return float(period)


def _remedy(model: Model, grid: Grid, steps: int) -> str:
    """The nearest grid on which all coefficients repeat."""
    coefficients = coefficients_of(model).values()
    slow = any(isinstance(coefficient, HostFunction) for coefficient in coefficients)
    reach = max(steps, grid.starts + 4 * _LONGEST_PERIOD)
    late = grid.time(
        2 * reach
        + _LONGEST_PERIOD * _scattered(1 + 8 // max(map(_thrift, coefficients)) if slow else 64)
    )
    periods = np.arange(1, _LONGEST_PERIOD + 1)
    sizes = [
        (c, np.abs(c(_sample_times(c, grid, reach)[:: _thrift(c)])).max()) for c in coefficients
    ]
    for coefficient, scale in sizes:
        # Where each call counts, one time rules out most periods.
        for times in (late[:1], late) if slow else (late,):
            periods = periods[
                _shift_error(coefficient, times, periods * grid.dt) <= (1e-9 * scale) ** 2
            ]
    for period in periods[:1].tolist():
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
        for time in (own * np.arange(1, 33)).tolist():
            if any(_shift_error(c, late, np.array([time]))[0] > (1e-3 * s) ** 2 for c, s in sizes):
                continue
            period = max(1, round(time / float(grid.dt)))
            if _repeats(
                model,
                Grid(time / period, period, grid.transient, grid.t0),
                64 * period + grid.transient,
            ):
                return (
                    f"It repeats after a time of {time:.12g}, or {time / grid.dt:.10g} steps: "
                    f"use period={period} with dt={time / period:.15g}. To keep your times and "
                    "integrate directly, use Grid.from_times(times)."
                )
    return (
        "No period was found. Choose dt and period so that period · dt is a period of every "
        "drive. For a drive that never repeats, use the finite grid Grid.from_times(times)."
    )


@precise
def _hermiticity_status(model: Model, sampled: list[Array]) -> Int[Array, ""]:
    """Refuse, or flag, a Hamiltonian whose terms do not sum to a Hermitian matrix."""
    model = frozen(model)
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
    times = namespace(sampled).concatenate(sampled)
    values = hamiltonian_weights(model, [term.coefficient(times) for term in model.terms])
    weights = namespace(values).stack(values, axis=-1).astype(scales.dtype) * scales
    largest = abs(weights).max()
    weights = weights / (largest + (largest == 0))
    residual = ((weights @ overlaps) * weights).sum(axis=1)
    uncancelled = (weights**2 @ xp.diagonal(overlaps)).max()
    # The weights are in units of the largest term of H, beside which a defect may be rounding.
    faulty = residual > 1e3 * epsilon(model.dtype) * uncancelled + model.rounding**2 * len(parts[0])
    if is_concrete(faulty, times) and faulty.any():
        raise not_hermitian(f"it differs from its adjoint at t = {times[faulty.argmax()]:.6g}")
    return flag(faulty.any(), Status.INVALID_INPUT)


def _coefficient_status(
    model: Model, name: str, grid: Grid, steps: int, times: Float[Array, " samples"]
) -> Int[Array, ""]:
    """Refuse, or flag, a coefficient that is not finite or does not repeat."""
    coefficient = coefficients_of(model)[name]
    values = coefficient(times)
    invalid = ~(abs(values) < np.inf)
    if is_concrete(invalid) and invalid.any():
        t = float(times[invalid].min())
        if isinstance(coefficient, HostFunction):
            raise coefficient.source.not_finite(t)
        raise TTMError(
            f"The coefficient of `{name}` is NaN or infinite at t = {t:.6g}. "
            "Make it finite over the whole run."
        )
    status = flag(invalid.any(), Status.INVALID_INPUT)
    if steps <= grid.starts:
        return status
    broken = _breaks_period(coefficient, grid, steps, times, values)
    if is_concrete(broken) and broken.any():
        remedy = _remedy(model, grid, steps) if is_concrete(coefficients_of(model)) else ""
        raise TTMError(
            f"The drive in `{name}` does not repeat with the grid's period of {grid.period} "
            f"step(s) after its transient of {grid.transient}, so the result would be "
            f"wrong. {remedy}"
        )
    return first_fault(status, flag(broken.any(), Status.NOT_PERIODIC))


def _with_tables(model: Model, grid: Grid, steps: int, accuracy: RealLike | None) -> Model:
    """The model with a table for each function that JAX cannot trace."""
    allowed = as_accuracy(accuracy if is_concrete(accuracy) else None, model.dtype)

    def tables(terms: tuple[Term, ...], rounding: float | None) -> tuple[Term, ...]:
        repeats = steps > grid.starts and grid.points is None
        return sum((tabulate(term, grid, repeats, float(allowed), rounding) for term in terms), ())

    model = eqx.tree_at(lambda m: m.terms, model, tables(model.terms, model.rounding))
    channels = tuple(Jump(tables(channel.terms, None)) for channel in model.channels)
    return eqx.tree_at(lambda m: m.channels, model, channels) if channels else model


def checked_model(
    model: Model, grid: Grid, steps: int, accuracy: RealLike | None = None
) -> tuple[Model, Int[Array, ""]]:
    """The model that compiled code is to evolve over `steps` steps, and its status.

    Faults in concrete input raise at once. Functions that JAX cannot trace are tabulated.
    """
    given, grid = frozen(model), frozen(grid)
    statuses, sampled = [grid_status(grid)], [grid.t0[None]]
    untraceable = [c for c in coefficients_of(given).values() if isinstance(c, HostFunction)]
    for function in untraceable:
        function.require_usable(grid)
    for term in named_terms(given).values():
        statuses.append(flag(~(abs(term.operator) < np.inf).all(), Status.INVALID_INPUT))
        if isinstance(term.coefficient, Constant):
            statuses.append(flag(~(abs(term.coefficient.value) < np.inf), Status.INVALID_INPUT))
        if isinstance(term.coefficient, Rate):
            statuses.append(flag(term.coefficient.value < 0, Status.INVALID_INPUT))
    for name, coefficient in coefficients_of(given).items():
        sampled.append(_sample_times(coefficient, grid, steps))
        if _thrift(coefficient) > 1:  # most faults show in a few calls
            _coefficient_status(given, name, grid, steps, sampled[-1][::32])
        statuses.append(_coefficient_status(given, name, grid, steps, sampled[-1]))
    if untraceable:
        model = _with_tables(model, grid, steps, accuracy)
        tables = [c for c in coefficients_of(model).values() if isinstance(c, Table)]
        sampled += [_sample_times(table, grid, steps) for table in tables]
    if steps > grid.starts:
        # Only the first period is evolved. Late times would show the rounding of their phases.
        begin, period = grid.time(grid.transient), grid.period * grid.dt
        sampled = [t - period * ((t - begin) // period).clip(min=0) for t in sampled]
    return model, first_fault(*statuses, _hermiticity_status(model, sampled))


def checked_between(
    model: Model, start: Float[Array, ""], end: Float[Array, ""], accuracy: RealLike | None
) -> tuple[Model, Int[Array, ""]]:
    """`checked_model` for one interval, which may be empty."""
    instant = (end == start) * (1e-12 * abs(start) + 1e-30)
    return checked_model(model, Grid(end - start + instant, t0=start), 1, accuracy)
