"""Piecewise Chebyshev fits of a function that can only be sampled. This is host code.

A panel that does not fit is split: at a time that the function names, else at a jump or a kink,
else in the middle. Neighbours are joined again where one polynomial serves for both.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from numpy.polynomial import chebyshev

TERMS = 16
# Panels allowed beyond one for each named time.
MOST_PANELS = 2**14
_EPSILON = float(np.finfo(float).eps)
_NODES = chebyshev.chebpts1(TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, TERMS - 1))
# Where a fit is tested first: at the ends, and between some of the nodes.
_TESTS = np.array([-1, -0.6386, 0.0193, 0.7071, 1])
_AT_TESTS = chebyshev.chebvander(_TESTS, TERMS - 1)

Sampler = Callable[[Float[np.ndarray, " k"]], Inexact[np.ndarray, "k columns"]]


class Panel(NamedTuple):
    start: float
    end: float
    series: Inexact[np.ndarray, "terms columns"]


class PanelFit:
    """Fits `sample` between the first and last of the sorted `probes`, and at each of them."""

    def __init__(self, sample: Sampler, probes: np.ndarray, named: np.ndarray) -> None:
        self.sample, self.probes, self.named = sample, probes, named
        # Times closer than this are not told apart.
        self.blur = 8 * _EPSILON * max(abs(probes[0]), abs(probes[-1]))
        # The function need not be defined at the very ends.
        self.values = sample(np.clip(probes, probes[0] + self.blur, probes[-1] - self.blur))
        self.scale = float(abs(self.values).max())

    def _fit(self, start: float, end: float, tolerance: float) -> Panel | None:
        """One polynomial for the whole interval, if there is one."""
        middle, half = (start + end) / 2, (end - start) / 2
        low, high = start + self.blur, end - self.blur
        values = self.sample(np.clip(middle + half * np.append(_NODES, _TESTS), low, high))
        self.scale = max(self.scale, float(abs(values).max()))
        series = _TO_SERIES @ values[:TERMS]
        slope = (abs(np.diff(values[:TERMS], axis=0)).max(axis=1) / np.diff(_NODES)).max() / half
        allowed = tolerance * self.scale + 2 * self.blur * slope
        if abs(_AT_TESTS @ series - values[TERMS:]).max() > allowed:
            return None
        inside = slice(*np.searchsorted(self.probes, [low, high]))
        fitted = chebyshev.chebvander((self.probes[inside] - middle) / half, TERMS - 1) @ series
        if abs(fitted - self.values[inside]).max(initial=0) > allowed:
            return None
        return Panel(start, end, series)

    def _singularity(self, start: float, end: float, tolerance: float) -> float | None:
        """Close in on the largest second difference, which falls fourfold each time if smooth."""
        times = np.linspace(start + self.blur, end - self.blur, 17)
        values, bends = self.sample(times), []
        while True:
            second = abs(np.diff(values, 2, axis=0)).max(axis=1)
            k = int(second.argmax())
            bends.append(second[k])
            if len(bends) > 4 and bends[-5] > 100 * bends[-1]:
                return None
            if bends[-1] <= tolerance * self.scale / 8 or times[1] - times[0] <= self.blur / 2:
                return float(times[k + 1])
            times = np.linspace(times[k], times[k + 2], 5)
            values = values[[k, k, k + 1, k + 1, k + 2]]
            values[1::2] = self.sample(times[1::2])

    def _split(self, start: float, end: float, tolerance: float) -> float:
        middle, margin = (start + end) / 2, 2 * self.blur
        named = self.named[slice(*np.searchsorted(self.named, [start + margin, end - margin]))]
        if len(named):
            return float(named[abs(named - middle).argmin()])
        found = self._singularity(start, end, tolerance)
        return middle if found is None or abs(found - middle) > 0.499 * (end - start) else found

    def panels(self, tolerance: float) -> list[Panel] | None:
        """A fit within `tolerance` of the largest value, or None if the function is too rough."""
        first, last = float(self.probes[0]), float(self.probes[-1])
        done: list[Panel] = []
        start, ends, unresolved = first, [last], 0
        most = MOST_PANELS + len(self.named)
        while ends:
            end = ends[-1]
            if end - start <= 4 * self.blur:
                unresolved += 1
                series = np.zeros((TERMS, self.values.shape[1]), self.values.dtype)
                series[0] = self.sample(np.array([(start + end) / 2]))[0]
                done.append(done.pop()._replace(end=end) if done else Panel(start, end, series))
            elif (panel := self._fit(start, end, tolerance)) is None:
                ends.append(self._split(start, end, tolerance))
                continue
            else:
                unresolved = 0
                joined = self._fit(done[-1].start, end, tolerance) if done else None
                done[len(done) - (joined is not None) :] = [joined or panel]
            start = ends.pop()
            expected = len(done) * (last - first) / (start - first) if len(done) > 512 else 0
            if unresolved > 16 or len(done) > most or expected > 3 * most:
                return None
        return done
