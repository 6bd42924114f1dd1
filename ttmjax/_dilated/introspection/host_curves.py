"""Where a function that JAX cannot trace switches or peaks on a curve. This is host code.

The function is called with a stand-in for `t` that notes the gap of each condition that is not
straight in `t`. A gap such as `cos(w * t) - 0.99999` is broad, however narrow its pulse is.
"""

import collections
import contextlib
import math
import types
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .host_crossings import COMPARISONS, STEPPED

_LINEAR = {np.add, np.subtract, np.negative, np.positive, np.absolute, np.fabs, np.remainder}
_SHARPENING = {np.exp, np.tanh, np.cosh}
_AS_NUMPY = {getattr(math, name): getattr(np, name) for name in ("sin", "cos", "tan", "exp")}
_AS_NUMPY |= {getattr(math, name): getattr(np, name) for name in ("sqrt", "fabs", "tanh", "cosh")}
_MATH = types.SimpleNamespace(**vars(math) | {f.__name__: _AS_NUMPY[f] for f in _AS_NUMPY})
_SAMPLES, _MOST_GAPS = 4096, 256


class _Watched(np.lib.mixins.NDArrayOperatorsMixin):
    """A value that depends on time. `bends` is 0 for a line, and 1 for a power of one."""

    def __init__(self, value: Any, bends: int, gaps: list[Any]) -> None:
        self.value, self.bends, self.gaps = value, bends, gaps

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # `t -= t0` rebinds, as it does for a float
        values = [x.value if isinstance(x, _Watched) else x for x in inputs]
        result = getattr(ufunc, method)(*values, **options)
        moving = [x.bends for x in inputs if isinstance(x, _Watched)]
        bends, x = max(moving), values[0]
        if bends and method == "__call__" and np.isrealobj(x):
            if ufunc in COMPARISONS:
                self.gaps.append(x - values[1])
            elif ufunc in STEPPED or ufunc is np.remainder:
                self.gaps.append(np.sin(np.pi * x / (values[1:] or [1])[0]))
            elif ufunc in (np.sign, np.heaviside) or (ufunc in _SHARPENING and bends > 1):
                self.gaps.append(x)
        if np.asarray(result).dtype.kind not in "fc":
            return result
        scaled = ufunc is np.multiply or (ufunc is np.divide and isinstance(inputs[0], _Watched))
        if ufunc not in _LINEAR and not (scaled and len(moving) == 1):
            bends += 2 if ufunc in (np.sin, np.cos) else 1
        return _Watched(result, bends, self.gaps)

    def __float__(self) -> float:
        return float(self.value)

    def __int__(self) -> int:
        return int(float(np.trunc(self)))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.value, dtype)


def as_numpy(value: object) -> object:
    """NumPy's twin of `math` or of its function, which would turn the stand-in into a float."""
    if isinstance(value, types.BuiltinFunctionType):
        return _AS_NUMPY.get(value, value)
    return _MATH if value is math else value


def _gaps(parts: Sequence[Callable[[Any], object]], times: np.ndarray) -> np.ndarray:
    """A row for each time, with NaN for the conditions that were not reached."""
    rows = []
    for t in times:
        gaps: list[Any] = []
        for part in parts:
            with contextlib.suppress(Exception):  # what was noted before a failure still holds
                part(_Watched(t, 0, gaps))
        rows.append(np.concatenate([np.zeros(0), *map(np.ravel, gaps)]).real[:_MOST_GAPS])
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for k, row in enumerate(rows):
        table[k, : len(row)] = row
    return table


def _suspects(gaps: Float[np.ndarray, "times gaps"]) -> list[tuple[int, int]]:
    """Between which samples a gap changes sign, or turns close enough to zero to do so unseen."""
    changes = ((gaps[:-1] > 0) != (gaps[1:] > 0)) & np.isfinite(gaps[:-1] + gaps[1:])
    before, here, after = abs(gaps[:-2]), abs(gaps[1:-1]), abs(gaps[2:])
    turns = (here < before) & (here <= after) & (3 * here <= before + after)
    turns &= ~changes[:-1] & ~changes[1:]
    found = [(k, k + 1) for k in np.flatnonzero(changes.any(axis=1)).tolist()]
    return sorted(found + [(k, k + 2) for k in np.flatnonzero(turns.any(axis=1)).tolist()])


def zeros_of_curves(
    parts: Sequence[Callable[[Any], object]], start: float, end: float, calls: int
) -> Float[np.ndarray, " k"]:
    """The earliest such times between `start` and `end` that about so many `calls` can find."""
    if (
        not start < end
        or not _gaps(parts, start + (end - start) * (np.arange(16) * 0.618 % 1)).size
    ):
        return np.zeros(0)
    blur, found = 2 * float(np.finfo(float).eps) * max(abs(start), abs(end)), []
    pending, cells = collections.deque([(start, end)]), min(_SAMPLES, calls // 2)
    while pending and calls > 0:
        low, high = pending.popleft()
        # A sample beyond each end shows a turn that lies just inside it.
        times = low + (high - low) / cells * np.arange(-1, cells + 2)
        suspects = _suspects(_gaps(parts, times)) if high - low > 4 * blur else []
        inside = [(times[a], times[b]) for a, b in suspects if b > 1 and a <= cells]
        if not inside:
            found.append((low + high) / 2)
        pending.extendleft(reversed(inside))
        calls, cells = calls - len(times), 6
    return np.array([t for t in found if start < t < end], float)
