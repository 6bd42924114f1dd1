"""The times at which a function that JAX cannot trace switches or peaks. This is host code.

The function is called with a stand-in for `t` that carries its slope through sums and products,
and notes where each comparison would change and where each sum would pass through zero.
"""

import collections
import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

COMPARISONS = {np.less, np.less_equal, np.greater, np.greater_equal, np.maximum, np.minimum}
STEPPED = {np.floor, np.ceil, np.trunc}
_MOST_NOTED = 2**20


class _Line(np.lib.mixins.NDArrayOperatorsMixin):
    """A number or array that is a straight line in time. Other operations give plain numbers."""

    def __init__(self, value: Any, slope: Any, waits: list[Any]) -> None:
        self.value, self.slope, self.waits = value, slope, waits

    def _note(self, gap: Any, slope: Any) -> None:
        self.waits.append(np.ravel(np.divide(-gap, slope)))

    def _note_whole(self, x: Any, slope: Any) -> None:
        self._note(x - np.floor(x) - (slope > 0), slope)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `t -= t0` rebinds, as it does for a float
        values = [x.value if isinstance(x, _Line) else x for x in inputs]
        result = getattr(ufunc, method)(*values, **options)
        if method != "__call__" or np.asarray(result).dtype.kind not in "fb":
            return result
        moving = [isinstance(x, _Line) for x in inputs]
        slopes = [x.slope if isinstance(x, _Line) else 0.0 for x in inputs]
        (x, y), (dx, dy), slope = (values * 2)[:2], (slopes * 2)[:2], None
        if ufunc in COMPARISONS:
            self._note(x - y, dx - dy)
        elif ufunc in STEPPED:
            self._note_whole(x, dx)
        elif ufunc in (np.add, np.subtract):
            slope = ufunc(dx, dy)
            self._note(result, slope)
        elif ufunc in (np.absolute, np.fabs):
            slope = np.sign(x) * dx
        elif ufunc in (np.negative, np.positive):
            slope = ufunc(dx)
        elif ufunc is np.multiply and not all(moving):
            slope = dx * y + x * dy
        elif ufunc is np.divide and not moving[1]:
            slope = dx / y
        elif ufunc in (np.remainder, np.fmod, np.floor_divide) and not moving[1]:
            self._note_whole(x / y, dx / y)
            slope = None if ufunc is np.floor_divide else dx
        return result if slope is None else _Line(result, slope, self.waits)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        self._note_whole(self.value, self.slope)
        return int(self.value)

    def __floor__(self) -> int:
        return int(np.floor(self))

    def __round__(self) -> int:
        return math.floor(self + 0.5)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __iter__(self) -> Any:
        slopes = np.broadcast_to(self.slope, self.value.shape)
        return (_Line(*pair, self.waits) for pair in zip(self.value, slopes, strict=True))


def python_parts(function: Any) -> list[Callable[[Any], object]]:
    """The Python inside QuTiP's objects, which would turn the stand-in into a plain float."""
    if type(function).__module__.partition(".")[0] != "qutip":
        return [function]
    if hasattr(function, "to_list"):
        members = [m for part in function.to_list() if isinstance(part, list) for m in part]
    else:
        members = [member for state in function.__reduce__()[1:] for member in state or ()]
    args = next((member for member in members if isinstance(member, dict)), {})
    parts: list[Callable[[Any], object]] = []
    for member in members:
        if hasattr(member, "replace_arguments"):
            parts += python_parts(member)
        elif isinstance(member, str) and hasattr(function, "str_env"):  # as QuTiP evaluates it
            code, names = compile(member.strip(), "<string>", "eval"), function.str_env | args
            parts.append(lambda t, code=code, names=names: eval(code, names | {"t": t}))  # type: ignore[misc]
        elif callable(member) and not isinstance(member, type) and not hasattr(member, "full"):
            # Of QuTiP's two signatures, one fails at once.
            parts.append(lambda t, f=member: f(t, **args))  # type: ignore[misc]
            parts.append(lambda t, f=member: f(t, args))  # type: ignore[misc]
    return parts


def computed_times(
    function: Callable[[Any], object], start: float, end: float, calls: int
) -> Float[np.ndarray, " k"]:
    """Crossings between `start` and `end`. Each is looked past in turn, up to `calls` times."""
    blur = 64 * float(np.finfo(float).eps) * max(abs(start), abs(end))
    found: dict[int, float] = {}
    parts, pending, noted = python_parts(function), collections.deque([start]), 0
    while pending and calls > 0 and noted < _MOST_NOTED and blur > 0:
        t, waits, calls = pending.popleft() + blur, [np.zeros(0)], calls - 1
        for part in parts:
            with contextlib.suppress(Exception):  # what was noted before a failure still holds
                part(_Line(np.float64(t), 1.0, waits))
        times = t + np.concatenate(waits)
        noted += len(times)
        for time in times[(t < times) & (times < end)].tolist():
            place = round(time / blur)
            if found.keys().isdisjoint((place - 1, place, place + 1)):
                found[place] = time
                pending.append(time)
    return np.sort(np.array(list(found.values()), float))
