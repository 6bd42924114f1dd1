"""The panels that resolve the density of a lead or a rotating-wave bath. Host code."""

import numpy as np
from jaxtyping import Float

from ...._core.errors import TTMError
from ...model.bath import Bath
from ...spectral.bands import Band
from ...spectral.checks import not_finite, require_nonnegative
from ...spectral.densities import Density
from ...spectral.peaks import breaks_of, within
from ..contour import ORDER, bisected, gauss, unseen_under
from .library import HOST
from .targets import Lines, Panels, spectra, with_dressed, with_rates

_MOST_PANELS = 400
# No edge then meets a round chemical potential, at which a step would have half its derivative.
_ODD = 0.7390851


def _sides(bath: Bath) -> dict[int, Density]:
    density = bath.density
    return {1: density.above, -1: density.below} if isinstance(density, Band) else {1: density}  # type: ignore[dict-item]


def _noise(bath: Bath, frequencies: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    with np.errstate(all="ignore"):
        return spectra(HOST, bath, frequencies).sum(axis=-1)


def _areas(bath: Bath, lower: np.ndarray, upper: np.ndarray, order: int) -> np.ndarray:
    (nodes, weights), half = gauss(order), (upper - lower) / 2
    frequencies = lower[:, None] + half[:, None] * (1 + nodes)
    values = _noise(bath, frequencies)
    if not np.isfinite(values).all():
        raise not_finite(frequencies[~np.isfinite(values)][0])
    return values @ weights * abs(half)


def _reach(bath: Bath, sign: int, scale: float, strength: float, floor: float) -> tuple:
    """How far modes still dress the state, and how far they still shift its energies."""
    frequencies = scale * np.geomspace(1e-12, 1e20, 4096)
    values = _noise(bath, sign * frequencies)
    require_nonnegative(sign * frequencies, values)
    masses = strength * np.nan_to_num(values, posinf=0) * np.gradient(frequencies)
    beyond = lambda power: np.cumsum((masses / frequencies**power)[::-1])[::-1]
    shifting = frequencies[beyond(1) > 1e-4 * floor * scale].max(initial=0)
    if shifting > 1e19 * scale:
        raise TTMError(
            "`density` does not fall off at high frequencies, so it shifts the energies without "
            "limit. Give it a cut-off. For a wide band, use densities.Lorentzian with a width of "
            "10 to 100 times the other energies."
        )
    return frequencies[beyond(2) > floor].max(initial=0), shifting


def _balanced(edges: Float[np.ndarray, " k"], finest: float) -> Float[np.ndarray, " more"]:
    """Halve panels beside much narrower ones, whose points they would not resolve."""
    while len(edges) < 4 * _MOST_PANELS:
        widths = np.diff(edges)
        beside = np.minimum(np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1]))
        wide = np.flatnonzero(widths > 4.1 * np.maximum(beside, finest))
        if not len(wide):
            break
        edges = np.insert(edges, wide + 1, edges[wide] + widths[wide] / 2)
    return edges


def _resolved(
    bath: Bath, sign: int, edges: np.ndarray, slowest: float, scale: float, floor: float
) -> Float[np.ndarray, " more"]:
    """Edges in |ω| on one side, until Gauss's rule is right for a line anywhere near `scale`."""
    breaks = within(breaks_of(_sides(bath)[sign], (slowest, 1e3 * scale)), 0, edges[-1])
    unseen = unseen_under(lambda sizes: _noise(bath, sign * sizes), breaks)

    def excess(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        rough, fine = (_areas(bath, sign * lower, sign * upper, order) for order in (ORDER, 63))
        hidden = unseen(np.log(np.maximum(lower, 1e-30 * upper)), np.log(upper), rough)
        distance = np.maximum(lower - 4 * scale, 0) + upper - lower + slowest
        effect = np.maximum(abs(rough - fine), hidden) / (distance * slowest)
        return np.where(upper - lower > 1e-12 * upper, effect / floor, 0)

    edges = bisected(edges, excess, _MOST_PANELS)
    if edges[1] < 1e-70 * slowest:
        raise TTMError(
            "The correlation function of this `density` does not exist: its noise cannot be "
            "integrated at ω → 0. Above zero temperature, a bosonic J must vanish there as a power "
            "of ω, of 0.15 or more."
        )
    return edges


def choose_panels(bath: Bath, lines: Lines, duration: float, floor: float) -> tuple[Panels, Lines]:
    """Also gives the lines with their rates. Effects on the state below `floor` are ignored."""
    slowest, strength = 0.5 / duration, float(lines.strengths.max())
    scale = max(np.abs(lines.places).max(), abs(float(bath.edge)), float(bath.temperature), slowest)  # type: ignore[arg-type]
    reaches = np.array([_reach(bath, sign, scale, strength, floor) for sign in _sides(bath)])
    top = max(2 * reaches[:, 0].max(), 16 * scale)
    near = _ODD * slowest * 2.0 ** np.arange(np.log2(2 * top / slowest) + 1)
    far = near[-1] * 4.0 ** np.arange(1, 2 + np.log(max(1, reaches.max() / top)) / np.log(4))
    first, figures = np.concatenate([[0], near, far]), (slowest, scale, floor / strength)
    halves = [sign * _resolved(bath, sign, first, *figures)[1:] for sign in _sides(bath)]
    edges = _balanced(np.sort(np.concatenate(halves + [[0]] * (not bath.fermionic))), slowest)
    lines = with_rates(HOST, bath, lines, edges, slowest)
    with np.errstate(all="ignore"):
        dressed = with_dressed(HOST, bath, lines, edges, slowest)
    if dressed.strengths[-1] > floor * strength:
        lines = dressed
    finest = max(slowest, min(lines.rates.max(), float(bath.temperature)) / 8) / _ODD  # type: ignore[arg-type]
    widths = np.maximum(np.diff(edges) / 2, lines.rates.min() / 2).clip(min=slowest)
    points = (widths - 0.5j * (edges[1:] + edges[:-1]))[abs(edges[1:]) < 2 * top]
    # The many narrow panels about a kink share their points.
    octaves = np.round(np.log2(points.real))
    cells = np.stack([octaves, np.round(points.imag / 2**octaves)])
    points = points[np.unique(cells, axis=1, return_index=True)[1]]
    return Panels(edges, points, finest, top), lines
