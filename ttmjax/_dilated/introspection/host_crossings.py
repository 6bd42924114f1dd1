"""Where a function that JAX cannot trace switches or peaks, from the stand-in's notes. Host code.

A gap such as `cos(w * t) - 0.99999` is broad, however narrow the pulse that is cut from it.
"""

import collections
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .stand_in import notes_at

_MOST_NOTED, _SAMPLES, _MOST_GAPS = 2**20, 4096, 256

Parts = Sequence[Callable[[Any], object]]


def _joined(arrays: list[Any]) -> Float[np.ndarray, " k"]:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)]).real


def zeros_of_lines(parts: Parts, start: float, end: float, calls: int) -> Float[np.ndarray, " k"]:
    """Crossings between `start` and `end`. Each is looked past in turn, up to `calls` times."""
    blur = 64 * float(np.finfo(float).eps) * max(abs(start), abs(end))
    found: dict[int, float] = {}
    pending, noted = collections.deque([start]), 0
    while pending and calls > 0 and noted < _MOST_NOTED and blur > 0:
        t, calls = pending.popleft() + blur, calls - 1
        times = t + _joined(notes_at(parts, t).waits)
        noted += len(times)
        for time in times[(t < times) & (times < end)].tolist():
            place = round(time / blur)
            if found.keys().isdisjoint((place - 1, place, place + 1)):
                found[place] = time
                pending.append(time)
    return np.sort(np.array(list(found.values()), float))


def _gaps(parts: Parts, times: np.ndarray) -> np.ndarray:
    """A row for each time, with NaN for the conditions that were not reached."""
    rows = [_joined(notes_at(parts, t).gaps)[:_MOST_GAPS] for t in times]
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


def zeros_of_curves(parts: Parts, start: float, end: float, calls: int) -> Float[np.ndarray, " k"]:
    """The earliest such times between `start` and `end` that about so many `calls` can find."""
    scattered = start + (end - start) * (np.arange(16) * 0.618 % 1)
    if not start < end or not _gaps(parts, scattered).size:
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


def zeros_of_sums(function: Callable) -> Float[np.ndarray, " k"]:
    """Where the sums and comparisons in a function of arrays change sign, as `ω - ω₀` does."""
    frequencies = np.geomspace(1e-20, 1e20, 1009)
    for _ in range(3):
        count, noted = len(frequencies), notes_at([function], frequencies).sums
        rows = [np.moveaxis(x, x.shape.index(count), -1) for x in noted if count in x.shape]
        sums = _joined(rows).reshape(-1, count)
        row, k = np.nonzero((sums[:, :-1] < 0) != (sums[:, 1:] < 0))
        before, after, gaps = sums[row, k], sums[row, k + 1], np.diff(frequencies)[k]
        with np.errstate(all="ignore"):
            zeros = frequencies[k] + gaps * before / (before - after)
        if not 0 < len(k := np.unique(k)) < 256:
            break
        frequencies = np.unique(np.linspace(frequencies[k], frequencies[k + 1], 101))
    return zeros
