"""A bath's J(ω) and C(t) beside those of its fit, for drawing. Host code."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ..._core.hierarchy_plan import FittedRates
from ..model.bath import Bath, Explicit
from ..spectral.densities import Density, sample
from ..spectral.exponents import Exponents
from ..spectral.peaks import breaks_of, within
from .contour import noise_of, quadrature
from .planned import exponents_for, unpacked

_POINTS, _FINE = 400, 2**13
# The ranges are chosen with every line at least this wide, relative to its frequency.
_BLUR = 0.01


class Curves(NamedTuple):
    """`density` and `correlation` are None for a bath that has only exponents."""

    frequencies: Float[np.ndarray, " k"]
    density: Float[np.ndarray, " k"] | None
    fitted_density: Float[np.ndarray, " k"]
    ceiling: float  # only a narrow line rises above it
    times: Float[np.ndarray, " k"]
    correlation: Complex[np.ndarray, " k"] | None
    fitted_correlation: Complex[np.ndarray, " k"]


def _fitted(exponents: Exponents) -> Curves:
    """The fit's curves, over the ranges in which they are large."""
    amplitudes, rates = exponents.as_complex()
    density = lambda w, blur=0: -2 * exponents.transformed((blur - 1j) * w)[1].imag
    correlation = lambda t: np.exp(-t[:, None] * rates) @ amplitudes
    sizes = np.abs(rates[rates != 0]) if rates.any() else np.ones(1)
    scan = np.geomspace(sizes.min() / 10, 100 * sizes.max(), 4 * _POINTS)
    heights = np.abs(density(scan, _BLUR))
    top, ceiling = 1.5 * scan[heights >= 0.1 * heights.max()].max(), 3 * heights.max()
    # A narrow line would fall between even samples.
    narrow = rates[rates.real < _BLUR * rates.imag]
    widths = np.maximum(narrow.real, 1e-9 * narrow.imag)
    lines = narrow.imag + np.outer(np.sinh(np.linspace(-5, 5, 81)), widths)
    frequencies = within(np.append(np.linspace(0, top, _POINTS), lines), 0, top)
    heights = np.abs(correlation(1 / scan)) * (scan <= top)
    # A slow tail or a ringing line must not squeeze the first decay out of sight.
    end = min(1.5 / scan[heights >= 0.02 * heights.max()].min(), 150 / top)
    times = np.linspace(0, end, _POINTS + 1)[1:]
    return Curves(frequencies, None, density(frequencies), ceiling, times, None, correlation(times))


def curves_of(bath: Bath, fit: FittedRates | None) -> Curves:
    if isinstance(bath.density, Explicit):
        return _fitted(bath.density.exponents)
    assert fit is not None and bath.temperature is not None
    curves, contour = _fitted(exponents_for([bath], fit)[0]), unpacked(fit)[1]
    # Filon's rule takes the noise for constant across a cell, however fast the cell oscillates.
    low, high = np.log(1e-3 / curves.times[-1]), np.log(100 * np.abs(contour.points).max())
    edges = np.union1d(contour.edges[contour.edges < high], np.linspace(low, high, _FINE))
    nodes, measure = quadrature(edges[:-1], edges[1:], 4)
    assert isinstance(bath.density, Density)
    masses = np.nan_to_num(sample(bath.density, nodes)) * measure / np.pi
    bounds, t = np.exp(edges), curves.times[:, None]
    phases, spread = t * (bounds[1:] + bounds[:-1]) / 2, np.sinc(t * np.diff(bounds) / (2 * np.pi))
    noises = np.nan_to_num(noise_of(bath.density, float(bath.temperature), nodes)) * measure / np.pi
    real = (spread * np.cos(phases)) @ noises.sum(axis=1)
    correlation = real - 1j * (spread * np.sin(phases)) @ masses.sum(axis=1)
    span = curves.frequencies[0], curves.frequencies[-1]
    frequencies = np.union1d(curves.frequencies, within(breaks_of(bath.density, span), *span))
    return curves._replace(
        frequencies=frequencies,
        density=sample(bath.density, frequencies),
        fitted_density=np.interp(frequencies, curves.frequencies, curves.fitted_density),
        correlation=correlation,
    )
