"""A table for a spectral density that JAX cannot trace."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from ..._core.errors import TTMError
from ..introspection.closures import numbers_held
from ..introspection.host_crossings import zeros_of_sums
from .checks import not_finite
from .densities import Table, sample
from .peaks import around, guesses_from, lines_of, within

_ACCURACY = 1e-8
_MOST_KNOTS = 2**17


def _values(function: Callable, frequencies: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
    def one(frequency: float) -> complex:
        try:
            return function(frequency)
        except (OverflowError, ZeroDivisionError):
            return np.nan

    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(function(frequencies.copy()), frequencies.shape)
        except (TypeError, ValueError):
            values = np.array([one(frequency) for frequency in frequencies.tolist()])
    if (
        values.shape != frequencies.shape
        or any(x is None for x in values[:1])
        or np.abs(np.imag(values)).max() > 0
    ):
        raise TTMError("`density` must return one real number for each frequency.")
    return np.array(values.real, float)


def _within_reach(values: Float[np.ndarray, " k"], frequencies: Float[np.ndarray, " k"]) -> slice:
    """The samples around the peak, up to where the formula overflows far out in its tails."""
    finite = np.isfinite(values)
    heights = np.where(finite, np.abs(values), -1)
    peak, broken = heights.argmax(), np.flatnonzero(~finite)
    first = broken[broken < peak].max(initial=-1) + 1
    end = broken[broken >= peak].min(initial=len(values))
    for inner, outer in ((first, first - 1), (end - 1, end)):
        if 0 <= outer < len(values) and not 0 <= heights[inner] <= 1e-8 * heights[peak]:
            raise not_finite(frequencies[outer])
    return slice(first, end)


def _with_lines(
    function: Callable, knots: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"]
) -> tuple[Float[np.ndarray, " more"], Float[np.ndarray, " more"]]:
    """Add knots about each narrow line. The search spans a factor of 400 about the largest J."""
    curve = lambda frequencies: _values(function, frequencies.ravel()).reshape(frequencies.shape)
    low, high = max(knots[0], 1e-20) * 1.1, min(knots[-1], 1e20) / 1.1
    centre = np.clip(knots[values.argmax()], low, high)
    guesses = np.append(zeros_of_sums(function), guesses_from(numbers_held(function)))
    span = max(low, centre / 400), min(high, centre * 400)
    more = np.unique(around(curve, lines_of(curve, span, within(guesses, low, high))))
    # Two guesses of one line may differ by rounding.
    more = np.setdiff1d(more[np.diff(more, prepend=0) > 1e-12 * more], knots)
    places = np.searchsorted(knots, more)
    return np.insert(knots, places, more), np.insert(
        values, places, curve(more) if len(more) else 0
    )


def tabulate(function: Callable) -> Table:
    """Knots are dense at any frequency that units could give, and halved where they miss."""
    pieces = (-240, -46, 0.03), (-46, 46, 0.003), (46, 120, 0.03)
    knots = np.exp(np.concatenate([np.arange(*piece) for piece in pieces]))
    values = _values(function, knots)
    reach = _within_reach(values, knots)
    knots, values = knots[reach], values[reach]
    Table(knots, values)  # refuses a negative J
    knots, values = _with_lines(function, knots, values)
    suspect = np.abs(np.log(knots[:-1])) < 46
    while suspect.any() and len(knots) < _MOST_KNOTS:
        places = np.flatnonzero(suspect)
        # Off the centre, where the leading errors of a cubic cancel.
        between = 0.6 * knots[places] + 0.4 * knots[places + 1]
        truth = _values(function, between)
        allowed = _ACCURACY * (np.abs(truth) + 1e-4 * values.max()) + 1e-300
        errors = np.abs(sample(_padded(knots, values), between) - truth) / allowed
        errors[between - knots[places] <= 1e-11 * between] = 0
        if (errors <= 1).all():
            break
        # A new knot makes its neighbours worse, so near misses would fall one round at a time.
        missed = ~(errors <= 1 / 30)
        places = places[missed] + 1
        knots = np.insert(knots, places, between[missed])
        values = np.insert(values, places, truth[missed])
        fresh = np.insert(np.zeros(len(knots) - len(places)), places, 1)
        suspect = np.convolve(fresh, np.ones(4))[2:-2] > 0
    return _padded(knots, values)


def _padded(knots: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"]) -> Table:
    """Tables of a few lengths share their compilations."""
    more = -len(knots) % 2**16
    beyond = knots[-1] * (1 + np.arange(1, more + 1) / 2**10)
    return Table(np.concatenate([knots, beyond]), np.concatenate([values, np.zeros(more)]))
