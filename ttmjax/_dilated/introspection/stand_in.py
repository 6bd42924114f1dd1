"""A stand-in for the argument of a function that JAX cannot trace. Host code.

It is a NumPy array that carries its slope through sums and products, and notes each sum and each
condition that is computed from it.
"""

import contextlib
import math
import types
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .closures import python_parts, snapshot

_COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.maximum, np.minimum}
_STEPPED = {np.floor, np.ceil, np.trunc, np.floor_divide}
_REMAINDERS = {np.remainder, np.fmod}
_SHARPENING = {np.exp, np.tanh, np.cosh}
_FIXED = np.float64(0)  # the slope of whatever is no stand-in, told by its identity
_NAMES = "sin", "cos", "tan", "exp", "sqrt", "fabs", "tanh", "cosh"
_AS_NUMPY = {getattr(math, name): getattr(np, name) for name in _NAMES}
_MATH = types.SimpleNamespace(**vars(math) | {f.__name__: _AS_NUMPY[f] for f in _AS_NUMPY})


class Notes(NamedTuple):
    waits: list[Any]  # until a straight line crosses zero, a threshold or a whole number
    gaps: list[Any]  # curves that change sign where the function switches or may peak
    sums: list[Any]  # every sum, and the difference in every comparison


def _slope(ufunc: np.ufunc, x: Any, y: Any, dx: Any, dy: Any) -> Any:
    """The result's slope, or None unless the operation keeps straight lines straight."""
    if ufunc in (np.add, np.subtract):
        return dx + dy if ufunc is np.add else dx - dy
    if ufunc in (np.negative, np.positive):
        return ufunc(dx)
    if ufunc in (np.absolute, np.fabs):
        return np.sign(x) * dx
    if ufunc is np.multiply and (dx is _FIXED or dy is _FIXED):
        return dx * y + x * dy
    if (ufunc is np.divide or ufunc in _REMAINDERS) and dy is _FIXED:
        return dx / y if ufunc is np.divide else dx
    return None


class _StandIn(np.ndarray):
    """`bends` is 0 for a straight line, which has a `slope`, and 1 for a power of one."""

    value: Any = None  # the plain numbers, which are quicker than an array, unless it is a view
    notes: Notes
    slope: Any
    bends: int

    def __new__(cls, value: Any, notes: Notes, slope: Any, bends: int) -> "_StandIn":
        self = np.asarray(value).view(cls)
        self.value, self.notes, self.slope, self.bends = value, notes, slope, bends
        return self

    def __array_finalize__(self, source: Any) -> None:
        if isinstance(source, _StandIn):  # the slope would not follow a view's new shape
            self.notes, self.slope, self.bends = source.notes, 0.0, max(1, source.bends)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `t -= t0` rebinds, as it does for a float
        options.pop("where", None)
        values, slopes, bends = [], [], 0
        for x in inputs:
            moves = type(x) is _StandIn
            values.append((np.asarray(x) if x.value is None else x.value) if moves else x)
            slopes.append(x.slope if moves else _FIXED)
            bends = max(bends, x.bends) if moves else bends
        result = getattr(ufunc, method)(*values, **options)
        slope, kind = None, np.asarray(result).dtype.kind
        if method == "__call__" and (kind in "fb" or ufunc in (np.add, np.subtract)):
            operands = (*values, 1)[:2] + (*slopes, _FIXED)[:2]
            self._note(ufunc, bends, *operands)
            slope = _slope(ufunc, *operands)
        if kind not in "fc" or ufunc in _STEPPED:
            return result
        if slope is None:
            slope, bends = 0.0, bends + (2 if ufunc in (np.sin, np.cos) else 1)
        return _StandIn(result, self.notes, slope, bends)

    def _note(self, ufunc: np.ufunc, bends: int, x: Any, y: Any, dx: Any, dy: Any) -> None:
        waits, gaps, sums = self.notes
        if ufunc in _COMPARISONS or ufunc in (np.add, np.subtract):
            gap, slope = (x + y, dx + dy) if ufunc is np.add else (x - y, dx - dy)
            sums.append(gap)
            if not bends:
                waits.append(np.divide(-gap, slope))
            elif ufunc in _COMPARISONS:
                gaps.append(gap)
        elif ufunc in _STEPPED or ufunc in _REMAINDERS:
            count, slope = x / y, dx / y
            if bends:
                gaps.append(np.sin(np.pi * count))
            else:
                waits.append(np.divide(np.floor(count) + (slope > 0) - count, slope))
        elif bends and (ufunc in (np.sign, np.heaviside) or (ufunc in _SHARPENING and bends > 1)):
            gaps.append(x)

    def __getitem__(self, index: Any) -> Any:
        slope = np.broadcast_to(self.slope, self.shape)[index]
        return _StandIn(np.asarray(self)[index], self.notes, slope, self.bends)

    def __int__(self) -> int:
        return int(np.trunc(self))

    def __floor__(self) -> int:
        return int(np.floor(self))

    def __round__(self) -> int:
        return math.floor(self + 0.5)


def _as_numpy(value: object) -> object:
    if isinstance(value, types.BuiltinFunctionType):
        return _AS_NUMPY.get(value, value)
    return _MATH if value is math else value


def readable_parts(function: Any) -> list[Callable[[Any], object]]:
    """The function's Python, with NumPy in place of `math`, which would make a plain float."""
    return python_parts(snapshot(function, _as_numpy))


def notes_at(parts: Sequence[Callable[[Any], object]], argument: Any) -> Notes:
    notes = Notes([], [], [])
    for part in parts:
        # What was noted before a failure still holds.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            part(_StandIn(np.array(argument, float)[()], notes, 1.0, 0))
    return notes
