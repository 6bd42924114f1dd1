"""Peaks of a spectral density that could hide between a quadrature's nodes. Host code."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .densities import Density, Function, Sum, Table, sample

# In ln ω: the spacing at which a function is searched, and the widest peak that can hide.
SPACING, _NARROW = 1e-4, 1e-2
# A panel's nodes see a peak once the panel is no more than this many times as wide.
_SEEN = 30
_MOST_PEAKS = 256


class Peaks(NamedTuple):
    """Each is described as the Gaussian of its height and curvature."""

    centres: Float[np.ndarray, " k"]
    widths: Float[np.ndarray, " k"]
    areas: Float[np.ndarray, " k"]

    def hidden_area(
        self, lower: Float[np.ndarray, " panels"], upper: Float[np.ndarray, " panels"]
    ) -> Float[np.ndarray, " panels"]:
        """The area of the peaks that each panel in ln ω may hold without seeing them."""
        low, high = np.exp(lower)[:, None], np.exp(upper)[:, None]
        touched = (low < self.centres + 5 * self.widths) & (self.centres - 5 * self.widths < high)
        return (touched & (high - low > _SEEN * self.widths)) @ self.areas


def may_hide_peaks(density: object) -> bool:
    if isinstance(density, Sum):
        return any(map(may_hide_peaks, density.parts))
    return isinstance(density, Table | Function)


def narrow_maxima(
    frequencies: Float[np.ndarray, " k"], values: Float[np.ndarray, " k"]
) -> Float[np.ndarray, "3 peaks"]:
    """The centres, widths and areas of the narrow peaks among samples."""
    values = np.where(np.isfinite(values), values, 0)
    k = 1 + np.flatnonzero(
        (values[1:-1] > np.maximum(values[:-2], 0)) & (values[1:-1] >= values[2:])
    )
    before, after = frequencies[k] - frequencies[k - 1], frequencies[k + 1] - frequencies[k]
    kink = (1 - values[k - 1] / values[k]) / before + (1 - values[k + 1] / values[k]) / after
    widths = np.sqrt((before + after) / (2 * kink))
    found = np.array([frequencies[k], widths, np.sqrt(2 * np.pi) * widths * values[k]])
    return found[:, widths < _NARROW * frequencies[k]]


def narrow_peaks(density: Density, span: tuple[float, float]) -> Peaks:
    """The largest narrow peaks of a table, or of a function within a `span` of frequencies."""
    if isinstance(density, Sum):
        found = np.concatenate([narrow_peaks(part, span) for part in density.parts], axis=1)
    elif isinstance(density, Table):
        found = narrow_maxima(np.asarray(density.frequencies), np.asarray(density.values))
    elif isinstance(density, Function):
        frequencies = np.exp(np.arange(np.log(span[0]), np.log(span[1]), SPACING))
        found = narrow_maxima(frequencies, sample(density, frequencies))
    else:
        found = np.zeros((3, 0))  # the built-in peak has tails that lead to it
    return Peaks(*found[:, np.argsort(-found[2])[:_MOST_PEAKS]])
