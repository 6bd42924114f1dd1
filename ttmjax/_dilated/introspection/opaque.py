"""Hints at the places of lines in a density that JAX cannot trace. Host code.

A hint costs only a few more samples of the function, so a wrong one does no harm.
"""

import contextlib
import functools
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

_DIFFERENCES = np.subtract, np.less, np.less_equal, np.greater, np.greater_equal
_MOST_OBJECTS = 2000


def zeros_of_sums(function: Callable) -> Float[np.ndarray, " k"]:
    """Where the sums and comparisons inside a NumPy function change sign, as `ω - ω₀` does."""

    def sums_at(frequencies: np.ndarray) -> list[np.ndarray]:
        sums: list[np.ndarray] = []

        class Watched(np.ndarray):
            def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
                plain = [np.asarray(x) for x in inputs]
                if method == "__call__" and (ufunc is np.add or ufunc in _DIFFERENCES):
                    sums.append(np.real(plain[0] + plain[1] * (1.0 if ufunc is np.add else -1.0)))
                if "out" in options:
                    options["out"] = tuple(map(np.asarray, options["out"]))
                return np.asarray(getattr(ufunc, method)(*plain, **options)).view(Watched)

        # A function of single numbers fails here, and gives no hints.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            function(frequencies.copy().view(Watched))
        count = len(frequencies)
        rows = [np.moveaxis(x, x.shape.index(count), -1) for x in sums if count in x.shape]
        return [x.reshape(-1, count) for x in rows]

    frequencies = np.geomspace(1e-20, 1e20, 1009)
    for _ in range(3):
        sums = np.concatenate([np.zeros((0, len(frequencies))), *sums_at(frequencies)])
        row, k = np.nonzero((sums[:, :-1] < 0) != (sums[:, 1:] < 0))
        before, after, gaps = sums[row, k], sums[row, k + 1], np.diff(frequencies)[k]
        with np.errstate(all="ignore"):
            zeros = frequencies[k] + gaps * before / (before - after)
        if not 0 < len(k := np.unique(k)) < 256:
            break
        frequencies = np.unique(np.linspace(frequencies[k], frequencies[k + 1], 101))
    return zeros


def _contents(item: Any) -> list[Any]:
    if isinstance(item, types.FunctionType):
        codes = [item.__code__]
        for code in codes:
            codes += [x for x in code.co_consts if isinstance(x, types.CodeType)]
        named = [item.__globals__.get(name) for code in codes for name in code.co_names]
        own = [code.co_consts for code in codes]
        return [item.__closure__, item.__defaults__, item.__kwdefaults__, *own, *named]
    if isinstance(item, types.CellType):
        with contextlib.suppress(ValueError):  # it may be empty
            return [item.cell_contents]
    if isinstance(item, types.MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, functools.partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, dict | list | tuple):
        return list(item.values() if isinstance(item, dict) else item)[:_MOST_OBJECTS]
    if isinstance(item, type | types.ModuleType):
        return []
    # SciPy's splines keep their knots in `x`.
    knots = [getattr(item, "x", None)] if type(item).__module__.startswith("scipy") else []
    return [*knots, *getattr(item, "__dict__", {}).values()]


def numbers_held(function: Callable) -> Iterator[np.ndarray]:
    """The constants of a function, and the numbers in the objects that it refers to."""
    waiting: deque[Any] = deque([function])
    seen: dict[int, Any] = {}
    while waiting and len(seen) < _MOST_OBJECTS:
        if id(item := waiting.popleft()) in seen:
            continue
        seen[id(item)] = item
        if not isinstance(item, int | float | np.number | np.ndarray):
            waiting += _contents(item)
        elif np.size(item) <= 2**16:
            yield np.asarray(item)
