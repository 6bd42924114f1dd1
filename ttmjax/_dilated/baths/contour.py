"""Where a bath's correlation function is fitted, and the quadrature that gives it there.

The fit is of the Laplace transforms of Re C and Im C. They exist even where C(0) does not, their
integrals over J do not oscillate, and at z = Γ - iω they are the rates of the system.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from numpy.polynomial import legendre

from ..._core.errors import TTMError
from ..._core.types import AnyArray
from ..spectral.checks import not_finite, require_nonnegative
from ..spectral.densities import Density, sample, thermal_parts
from ..spectral.peaks import Curve, breaks_of, within
from .resonances import crests, resonances
from .sensitivity import Sidebands, Transitions, decay_rate, error_weights

ORDER = 12
# A smooth fit can match a narrow line at one point. Points so many rates away tell its shape.
WIDER = np.array([[1.0], [4.0], [16.0]])
_CELL = 0.4  # in ln ω
_MOST_CELLS, _MOST_PANELS = 300, 1500
# Panels in ln ω beyond the samples. The low ones reach far, for the noise of a sub-Ohmic bath.
_BELOW, _ABOVE = np.cumsum([1, 1, 1, 2, 2, 2, 2, 4, 8, 16, 32, 64]), np.cumsum([1, 1, 2, 4, 8, 16])

# From the bounds of panels in ln ω, and the areas that their nodes see, to what those lack.
Unseen = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Contour(NamedTuple):
    """Points z with their `error_weights`, the edges in ln ω of the quadrature's panels, and the
    rate at which the bath makes the system decay. The first point is the run's slowest rate."""

    points: Complex[np.ndarray, " m"]
    weights: Float[np.ndarray, "2 m"]
    edges: Float[np.ndarray, " panels+1"]
    own_rate: float

    @property
    def rate(self) -> float:
        """One over the time for which errors add up."""
        return max(self.own_rate, self.points[0].real)


gauss = functools.cache(legendre.leggauss)


def quadrature(
    lower: Float[AnyArray, " panels"],
    upper: Float[AnyArray, " panels"],
    order: int,
    exp: Callable = np.exp,
) -> tuple[Any, Any]:
    """Nodes and weights in ω, for panels in ln ω. Traced code brings its own `exp`."""
    nodes, weights = gauss(order)
    half = (upper - lower)[:, None] / 2
    frequencies = exp(lower[:, None] + half * (1 + nodes[None]))
    return frequencies, frequencies * half * weights[None]


def areas_under(
    curve: Curve, lower: Float[np.ndarray, " panels"], upper: Float[np.ndarray, " panels"]
) -> Float[np.ndarray, " panels"]:
    frequencies, measure = quadrature(lower, upper, ORDER)
    return (curve(frequencies) * measure).sum(axis=1)


def unseen_under(curve: Curve, breaks: Float[np.ndarray, " k"]) -> Unseen:
    """Judges panels by integrating again from break to break."""
    if len(breaks) < 2:
        return lambda lower, upper, seen: np.zeros(len(lower))
    edges = np.log(breaks)
    pieces = np.append(areas_under(curve, edges[:-1], edges[1:]), 0)

    def unseen(lower: np.ndarray, upper: np.ndarray, seen: np.ndarray) -> np.ndarray:
        first, last = np.searchsorted(edges, lower), np.searchsorted(edges, upper) - 1
        k, gaps = np.flatnonzero(first < last), np.zeros(len(lower))
        if len(k):
            inner = np.add.reduceat(pieces, np.column_stack([first[k], last[k]]).ravel())[::2]
            starts, ends = np.append(lower[k], edges[last[k]]), np.append(edges[first[k]], upper[k])
            outer = areas_under(curve, starts, ends).reshape(2, -1).sum(axis=0)
            gaps[k] = np.abs(inner + outer - seen[k])
        return gaps

    return unseen


def coth(frequencies: Float[np.ndarray, "..."], temperature: float) -> Float[np.ndarray, "..."]:
    if not temperature:
        return np.ones_like(frequencies)
    return 1 / np.tanh(np.minimum(frequencies, 100 * temperature) / (2 * temperature))


def noise_of(
    density: Density, temperature: float, frequencies: Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """J(ω) coth(ω/2T)."""
    parts = thermal_parts(density, temperature)
    noises = [w * sample(part, frequencies) * coth(frequencies, float(T)) for w, part, T in parts]
    return np.sum(noises, axis=0)


def bisected(
    edges: Float[np.ndarray, " k"],
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    most: int,
) -> Float[np.ndarray, " more"]:
    """Halve the panels whose `excess` is above 1, the worst first, until there are `most`."""
    scores = excess(edges[:-1], edges[1:])
    while scores.max() > 1 and len(scores) < most:
        worst = np.flatnonzero(scores > max(1, scores.max() / 100))[: most - len(scores)]
        lower, upper = edges[worst], edges[worst + 1]
        middle = (lower + upper) / 2
        halves = excess(np.concatenate([lower, middle]), np.concatenate([middle, upper]))
        scores[worst] = halves[: len(worst)]
        scores = np.insert(scores, worst + 1, halves[len(worst) :])
        edges = np.insert(edges, worst + 1, middle)
    return edges


@functools.cache
def _beyond_degree(degree: int, order: int) -> Float[np.ndarray, "order order"]:
    """The projector off polynomials, for values at Gauss's nodes."""
    nodes, weights = gauss(order)
    basis = legendre.legvander(nodes, degree)
    return np.eye(order) - (weights[:, None] * basis * (np.arange(degree + 1) + 0.5)) @ basis.T


def _lines(system: Transitions) -> Float[np.ndarray, "3 lines"]:
    """The places, strengths and blurs of the lines and then the sidebands."""
    blurred = [system.lines, system.strengths, np.full(len(system.lines), system.blur)]
    return np.hstack([blurred, [*system.sidebands[:2], np.zeros(len(system.sidebands.lines))]])


def _weight_on_axis(
    system: Transitions, rate: float, frequencies: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """The weight of noise in cells of `widths`, which is greatest on a line."""
    lines, strengths, blurs = _lines(system)
    near = np.abs(frequencies[:, None] - lines) - blurs <= widths[:, None]
    on_line = (near * strengths / rate).max(axis=1, initial=0)
    return np.maximum(on_line, error_weights(system, rate, frequencies + 0j)[0])


def _cells(
    noise: Curve,
    unseen: Unseen,
    system: Transitions,
    rate: float,
    span: tuple[float, float],
    floor: float,
) -> np.ndarray:
    """Cells in ln ω across which the noise is smooth, as far as the system can tell."""

    def roughness(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        frequencies, measure = quadrature(lower, upper, 96)
        centres, widths = np.exp((lower + upper) / 2), measure.sum(axis=1)
        values = noise(frequencies)
        area = (np.abs(values @ _beyond_degree(6, 96)) * measure).sum(axis=1)
        area = np.maximum(area, unseen(lower, upper, (values * measure).sum(axis=1)))
        effect = area / np.maximum(widths, rate) * _weight_on_axis(system, rate, centres, widths)
        return np.where(widths > max(span[0], rate / 4), effect / floor, 0)

    low, high = np.log(span)
    return bisected(np.linspace(low, high, int((high - low) / _CELL) + 2), roughness, _MOST_CELLS)


def _panels(
    noise: Curve,
    unseen: Unseen,
    system: Transitions,
    rate: float,
    cells: np.ndarray,
    points: np.ndarray,
    floor: float,
) -> np.ndarray:
    """Panels that resolve the noise, and keep clear of the poles at ω = iz."""
    poles = np.log(1j * points)

    def excess(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        middle, half = (lower + upper) / 2, (upper - lower) / 2
        rules = quadrature(lower, upper, ORDER), quadrature(lower, upper, 63)
        values = noise(np.concatenate([nodes for nodes, _ in rules], axis=1))
        rough, fine = values[:, :ORDER] * rules[0][1], values[:, ORDER:] * rules[1][1]
        centres, widths = np.exp(middle), rules[0][1].sum(axis=1)
        distances = np.abs(middle[:, None] - poles).min(axis=1)
        area = np.abs(rough.sum(axis=1) - fine.sum(axis=1))
        area = np.maximum(area, unseen(lower, upper, rough.sum(axis=1)))
        missed = area / (centres * distances + rate)
        unresolved = missed * _weight_on_axis(system, rate, centres, widths) / (floor / 100)
        # Gauss's rule converges with the largest ellipse about the panel that holds no pole.
        ellipses = (np.abs(lower[:, None] - poles) + np.abs(upper[:, None] - poles)).min(axis=1)
        return np.where(ellipses < 2.7 * half, 1e30, np.where(half > 1e-12, unresolved, 0))

    return bisected(cells, excess, _MOST_PANELS)


def _tail(
    density: Density, temperature: float, edges: np.ndarray, scale: float, low: bool
) -> np.ndarray:
    """The outer panels that matter, of `edges` that run outward. Refuse a tail without end."""
    bounds = np.sort([edges[:-1], edges[1:]], axis=0)
    frequencies, measure = quadrature(bounds[0], bounds[1], ORDER)
    if low:
        values = noise_of(density, temperature, frequencies) / scale
    else:
        values = sample(density, frequencies) / frequencies
    areas = np.abs(values * measure).sum(axis=1)
    # A formula may overflow where it has long been negligible.
    count = np.append(np.isfinite(areas), False).argmin()
    if count > 0 and areas[count - 1] <= 1e-4 * areas[:count].sum() + 1e-12 * scale:
        return edges[1 : count + 1]
    if count < len(areas) and (count < 3 or areas[count - 1] < areas[count - 2]):
        raise not_finite(frequencies[count, 0])
    if low:
        raise TTMError(
            "The correlation function C(t) of this `density` does not exist: J(ω) coth(ω/2T) "
            "cannot be integrated at ω → 0. Above zero temperature, J must vanish there as a "
            "power of ω, of 0.15 or more; give 1/f noise a lower cut-off."
        )
    raise TTMError(
        "The correlation function C(t) of this `density` does not exist, or shifts the energies "
        "without limit: J(ω) does not fall off at high frequencies. Give it a cut-off, such as "
        "exp(-ω/ω_c); an interpolation must be 0 beyond its samples."
    )


def _scan(
    density: Density, temperature: float, span: tuple[float, float], breaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    frequencies = np.union1d(np.geomspace(*span, 4096), breaks)
    for _, part, _ in thermal_parts(density, temperature):
        require_nonnegative(frequencies, sample(part, frequencies))
    values = noise_of(density, temperature, frequencies)
    return frequencies, np.where(np.isfinite(values), values, 0)


def choose_contour(
    density: Density,
    temperature: float,
    system: Transitions,
    duration: float,
    step: float,
    floor: float,
) -> Contour:
    """The contour for a run of some `duration`. Effects on the state below `floor` are ignored."""

    def noise(frequencies: np.ndarray) -> np.ndarray:
        values = noise_of(density, temperature, frequencies)
        if not np.isfinite(values).all():
            raise not_finite(frequencies[~np.isfinite(values)].min())
        return values

    slowest, scale = 0.5 / duration, max(system.reach, 1 / step)
    span = 1e-3 * slowest, 1e8 * scale
    breaks = within(breaks_of(density, (slowest, 1e3 * scale)), *span)
    frequencies, scanned = _scan(density, temperature, span, breaks)
    _tail(density, temperature, np.log(1e6 * scale) + np.append(0, _ABOVE), scale, low=False)
    own_rate = decay_rate(system, frequencies, scanned)
    rate = max(slowest, own_rate)
    masses = scanned * np.gradient(frequencies)
    loudest = system.sidebands.allowed().loudest(frequencies, masses, rate)
    sharp_lines = np.array(loudest[:2])[:, loudest.strengths > 1e-12 * system.strength]
    if sharp_lines.size and not system.blur:  # they would count twice
        system = system._replace(strengths=0 * system.strengths)
    if system.sidebands.slack or system.sidebands.unlisted:
        finite = lambda at: np.nan_to_num(noise_of(density, temperature, at), posinf=0)
        heights = crests(finite, frequencies, np.gradient(frequencies), rate)
        found = frequencies[heights > 0], heights[heights > 0]
        peaks = resonances(*found, system.sidebands, system.static, rate)
        sharp_lines = np.hstack([sharp_lines, np.array(peaks[:2])[:, peaks.effects > 10 * floor]])
    lives = np.full(sharp_lines.shape[1], np.inf)
    system = system._replace(sidebands=Sidebands(sharp_lines[0], sharp_lines[1], lives))
    lines, strengths, blurs = _lines(system)
    # What modes above each frequency add to the decoherence.
    dressing = np.cumsum((masses / frequencies**2)[::-1])[::-1]
    fastest = frequencies[system.strength * dressing > floor].max(initial=0)
    top = 2 * max(fastest, lines.max(initial=0), 10 * rate)
    unseen = unseen_under(noise, within(breaks, 0, 1e3 * top))
    cells = _cells(noise, unseen, system, rate, (slowest, top), floor)
    # Each point is as far from the real frequencies as from its neighbours, so nothing hides.
    bounds, spans = np.exp(cells), np.diff(cells)
    points = np.diff(bounds) / 2 - 1j * (bounds[1:] + bounds[:-1]) / 2
    weights = error_weights(system, rate, points) * np.sqrt(spans)
    on_lines = np.maximum(rate, blurs) - 1j * lines
    sharp = slice(len(system.lines), None)
    on_lines = np.append(on_lines, WIDER[1:] * rate - 1j * lines[sharp])
    strengths = np.append(strengths, strengths[sharp] / WIDER[1:])
    points = np.concatenate([[slowest + 0j], points, on_lines])
    first = error_weights(system, rate, points[:1])
    weights = np.concatenate([first, weights, np.tile(strengths / rate, (2, 1))], axis=1)
    below = _tail(density, temperature, cells[0] - np.append(0, _BELOW), rate, low=True)
    above = _tail(density, temperature, cells[-1] + np.append(0, _ABOVE), scale, low=False)
    # A line that is slower than the run, or fast enough only to shift levels, lies in a tail.
    edges = np.concatenate([below[::-1], cells, above])
    first, last = np.searchsorted(edges, [np.log(1e-3 * slowest), np.log(1e3 * top)])
    inner = _panels(noise, unseen, system, rate, edges[first:last], points, floor)
    return Contour(points, weights, np.concatenate([edges[:first], inner, edges[last:]]), own_rate)


def transforms(
    density: Density, temperature: float, contour: Contour, order: int = ORDER
) -> Complex[np.ndarray, "2 m"]:
    """The Laplace transforms of Re C and Im C at the contour's points."""
    frequencies, measure = quadrature(contour.edges[:-1], contour.edges[1:], order)
    frequencies, z = frequencies.ravel(), contour.points
    curves = (
        noise_of(density, temperature, frequencies),
        -sample(density, frequencies) * frequencies,
    )
    sources = np.stack(curves) * measure.ravel() / np.pi
    return sources @ (1 / (z**2 + frequencies[:, None] ** 2)) * [z, np.ones_like(z)]
