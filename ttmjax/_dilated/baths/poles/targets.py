"""The Laplace transforms of emission into a bath and absorption from it, and their weights.

They are `∫ S(ω) dω / 2π (z + iω)` for the spectra `S = Γ (1 ∓ n)` and `Γ n`. At `z = η - iω` they
are the rates and shifts of a transition at ω that decays at η.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ...._core.types import AnyArray
from ...model.bath import Bath
from ...spectral.bands import Band
from ..contour import ORDER, gauss
from .library import Library

# Panels on each side of a transition, and of the Fermi edge.
_LINE_GRADES, _EDGE_GRADES = np.linspace(0, 1, 10), np.linspace(0, 1, 22)
_WIDTHS, _HALVINGS = np.geomspace(1, 1e12, 97), 40


class Lines(NamedTuple):
    """The energies that the system gives to a bath with one quantum, and their `|L_ij|²`."""

    places: Float[AnyArray, " lines"]
    strengths: Float[AnyArray, " lines"]
    blur: Any  # how far a line may be from a true transition
    rates: Any = None  # at which each decays


class Panels(NamedTuple):
    """Edges in ω that resolve a density, and points z that see each of its features."""

    edges: Float[AnyArray, " panels+1"]
    points: Complex[AnyArray, " k"]
    finest: Any  # the width to which the Fermi edge, or ω = 0, is resolved
    top: Any  # beyond which the bath does not matter


class Targets(NamedTuple):
    points: Complex[AnyArray, " m"]
    weights: Float[AnyArray, " m"]  # the state's error for a unit error in a value
    values: Complex[AnyArray, "m 2"]
    valid: Any  # whether the spectra are finite and not negative


def spectra(lib: Library, bath: Bath, frequencies: Float[AnyArray, "..."]) -> Any:
    """Those of emission and absorption, along a new last axis."""
    where, above, density = lib.np.where, frequencies > 0, bath.density
    size = where(frequencies == 0, 1, abs(frequencies))
    warm = bath.temperature > 0  # type: ignore[operator]
    temperature = where(warm, bath.temperature, 1)
    if isinstance(density, Band):
        rate = where(above, lib.sample(density.above, size), lib.sample(density.below, size))
        offset = frequencies - bath.edge
        sign = where(warm, lib.np.tanh(offset / (2 * temperature)), lib.np.sign(offset))
        return lib.np.stack([rate * (1 + sign) / 2, rate * (1 - sign) / 2], axis=-1)
    rate = where(above, 2 * lib.sample(density, size), 0)  # type: ignore[arg-type]
    quanta = where(warm, 1 / lib.np.expm1((size / temperature).clip(max=200)), 0)
    return lib.np.stack([rate * (1 + quanta), rate * quanta], axis=-1)


def masses(lib: Library, bath: Bath, edges: Float[AnyArray, " k"], order: int) -> tuple[Any, Any]:
    """A quadrature's nodes, and `S dω / 2π` at each."""
    nodes, weights = gauss(order)
    half = (edges[1:] - edges[:-1])[:, None] / 2
    frequencies = (edges[:-1, None] + half * (1 + nodes[None])).ravel()
    measure = (half * weights[None]).ravel() / (2 * np.pi)
    return frequencies, spectra(lib, bath, frequencies) * measure[:, None]


def with_rates(lib: Library, bath: Bath, lines: Lines, edges: AnyArray, slowest: Any) -> Lines:
    """Half the golden-rule rate of each line, which is as wide as its own decay."""
    areas = masses(lib, bath, edges, ORDER)[1].reshape(len(edges) - 1, -1).sum(axis=1)
    area = lib.np.append(0, lib.np.nan_to_num(areas).cumsum())
    widths = slowest * _WIDTHS[None]
    below = lambda side: lib.np.interp(lines.places[:, None] + side * widths, edges, area)
    rates = lines.strengths[:, None] * np.pi * (below(1) - below(-1)) / (2 * widths)
    return lines._replace(rates=lib.np.where(rates >= widths, widths, slowest).max(axis=1))


def with_dressed(lib: Library, bath: Bath, lines: Lines, edges: AnyArray, slowest: Any) -> Lines:
    """The lines, and last the sharpest pole of `1 / (E - place - strength Σ(E))`.

    A strong bath may push a line to where its density is small or zero. It is a bound state there,
    which the tails of a fit would damp.
    """
    net = np.array([1, 1 if bath.fermionic else -1])
    frequencies, mass = masses(lib, bath, edges, ORDER)
    mass, strengths, places = lib.np.nan_to_num(mass @ net), lines.strengths, lines.places

    def summed(energies: Any, power: int) -> Any:
        terms = lambda at: (at[:, None] - frequencies[None]) ** -power @ mass
        return lib.np.nan_to_num(lib.each(terms, energies))

    # The far side of a gap may lie beyond every edge.
    outside = places.min() - lib.np.abs(edges).max() * np.geomspace(1, 1e-12, 32)
    trials = lib.np.sort(lib.np.concatenate([outside, edges]))
    excess = trials[None] - places[:, None] - strengths[:, None] * summed(trials, 1)[None]
    rate_at = lambda at, strength: lib.np.maximum(
        strength * lib.np.nan_to_num(spectra(lib, bath, at) @ net) / 2, slowest
    )
    rising = (excess[:, :-1] < 0) & (excess[:, 1:] >= 0)
    slopes = lib.np.where(rising, lib.np.diff(excess), np.inf) / lib.np.diff(trials)[None]
    middles = (trials[1:] + trials[:-1]) / 2
    sharpness = strengths[:, None] / slopes**2 / rate_at(middles[None], strengths[:, None])
    line, place = divmod(lib.np.nan_to_num(sharpness).argmax(), len(middles))

    def halved(ends: Any) -> Any:
        middle = ends.mean(keepdims=True)
        above = middle - places[line] > strengths[line] * summed(middle, 1)
        return lib.np.where(above == np.array([False, True]), middle, ends)

    energy = lib.repeat(halved, trials[place + np.arange(2)], _HALVINGS).mean(keepdims=True)
    weight = rising[line, place] / (1 + strengths[line] * abs(summed(energy, 2)))
    more = energy, strengths[line] * weight**2, rate_at(energy, strengths[line])
    places, strengths, rates = map(
        lib.np.concatenate, zip((places, strengths, lines.rates), more, strict=True)
    )
    return Lines(places, strengths, lines.blur, rates)


def _graded(lib: Library, centres: Any, nearest: Any, furthest: Any, grades: np.ndarray) -> Any:
    """The edges of panels that close in on each centre, and a point for each panel."""
    offsets = nearest[:, None] * (furthest / nearest)[:, None] ** grades[None]
    edges = centres[:, None] + lib.np.concatenate([-offsets[:, ::-1], offsets], axis=1)
    lower, upper = edges[:, :-1], edges[:, 1:]
    return edges.ravel(), ((upper - lower) / 2 - 0.5j * (lower + upper)).ravel()


def _weights(lib: Library, lines: Lines, points: Complex[AnyArray, " m"]) -> Any:
    """An error in a rate acts until its line has decayed. Further off it only dresses the state."""
    widths, rates = points.real[:, None], lines.rates[None]
    own = (widths - lines.blur).clip(min=0) + rates
    distances = (abs(points.imag[:, None] + lines.places[None]) - lines.blur).clip(min=0)
    effects = lines.strengths[None] * own**0.5 / (own + distances) ** 1.5
    return (effects * widths / (widths + rates)).max(axis=1)


def targets_of(
    lib: Library, bath: Bath, lines: Lines, panels: Panels, order: int = ORDER
) -> Targets:
    """Panels follow the chemical potential, so that at T = 0 it has a derivative too."""
    join, edge = lib.np.concatenate, bath.edge + np.zeros(1)
    nearest = lib.np.maximum(lines.rates, lines.blur)
    furthest = 2 * lib.np.abs(lines.places) + 16 * nearest
    on_lines = _graded(lib, lines.places, nearest, furthest, _LINE_GRADES)
    on_edge = _graded(lib, edge, panels.finest + np.zeros(1), panels.top, _EDGE_GRADES)
    points = lib.frozen(join([panels.points, on_lines[1], on_edge[1]]))
    edges = lib.np.sort(join([panels.edges, on_lines[0], on_edge[0], edge]))
    frequencies, mass = masses(lib, bath, edges, order)

    def transforms(points: Complex[AnyArray, " m"]) -> Any:
        # In real numbers, as complex division is several times slower.
        detuning = points.imag[:, None] + frequencies[None]
        kernel = 1 / (points.real[:, None] ** 2 + detuning**2)
        return points.real[:, None] * (kernel @ mass) - 1j * ((kernel * detuning) @ mass)

    values = lib.each(transforms, points)
    if bath.fermionic:  # cotunnelling happens at the edge, wherever the lines are
        strongest = lines.strengths.argmax()
        more = lib.frozen(edge), lines.strengths[strongest, None], lines.rates.max()[None]
        places, strengths, rates = (
            join(pair) for pair in zip((*lines[:2], lines.rates), more, strict=True)
        )
        lines = Lines(places, strengths, lines.blur, rates)
    valid = lib.np.isfinite(mass).all() & (mass.min() >= -1e-9 * mass.max())
    valid &= bath.temperature >= 0  # type: ignore[operator]
    return Targets(points, lib.frozen(_weights(lib, lines, points)), values, valid)
