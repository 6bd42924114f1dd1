"""Poles as a plan stores them, and their return for the same bath or another."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Complex, Float

from ...._core.checks.sharing import shared
from ...._core.checks.tracing import is_concrete, to_host
from ...._core.hierarchy_plan import FittedPoles
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...model.bath import Bath
from ...spectral.bands import Poles
from ..planned import flat
from .fitting import PoleFit, refit
from .library import HOST, TRACED, Library
from .targets import Lines, Panels, targets_of


class Recorded(NamedTuple):
    rates: Complex[AnyArray, " k"]  # at a chemical potential of zero
    anchors: Float[AnyArray, " k"]
    ridge: Any
    lines: Lines
    panels: Panels


def record_poles(fit: PoleFit, bath: Bath, lines: Lines, panels: Panels) -> FittedPoles:
    """A pole of the Fermi function, and not of Γ, has opposite amplitudes. It moves with μ."""
    emission, absorption = amplitudes = np.asarray(fit.poles.amplitudes)
    anchors = abs(emission - absorption) ** 2 / (2 * (abs(amplitudes) ** 2).sum(axis=0) + 1e-300)
    return FittedPoles(
        flat(fit.poles.rates - 1j * anchors * bath.edge),
        flat(anchors),
        float(fit.ridge),
        flat(np.array([lines.places, lines.strengths, lines.rates])),
        float(lines.blur),
        flat(np.asarray(panels.edges)),
        flat(np.asarray(panels.points)),
        float(panels.finest),
        float(panels.top),
    )


@functools.lru_cache(maxsize=64)
def unpacked(fit: FittedPoles) -> Recorded:
    places, strengths, rates = np.reshape(fit.lines, (3, -1))
    ridge, blur, finest, top = map(np.array, (fit.ridge, fit.blur, fit.finest, fit.top))
    return Recorded(
        np.array(fit.rates).view(complex),
        np.array(fit.anchors),
        ridge,
        Lines(places, strengths, blur, rates),
        Panels(np.array(fit.edges), np.array(fit.points).view(complex), finest, top),
    )


def _poles(lib: Library, bath: Bath, fit: Recorded) -> Poles:
    targets = targets_of(lib, bath, fit.lines, fit.panels)
    return refit(lib, fit.rates + 1j * fit.anchors * bath.edge, targets, fit.ridge)


_traced = compiled(functools.partial(_poles, TRACED))


class _Key:
    """A concrete bath by its numbers, since each size of a search asks for its poles again."""

    def __init__(self, bath: Bath) -> None:
        leaves, form = jax.tree.flatten((bath.density, bath.temperature, bath.edge))
        self.bath, self.key = bath, (form, *(np.asarray(leaf).tobytes() for leaf in leaves))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.key == other.key


@functools.lru_cache(maxsize=64)
def _on_host(key: _Key, fit: FittedPoles) -> Poles:
    with np.errstate(all="ignore"):
        return _poles(HOST, key.bath, unpacked(fit))


def poles_for(bath: Bath, fit: FittedPoles | None) -> Poles:
    """They do not depend on the system, so that a correlated state survives a quench."""
    if isinstance(bath.density, Poles):
        return bath.density
    assert fit is not None
    if is_concrete(bath.density, bath.temperature, bath.edge):
        return _on_host(_Key(to_host(bath)), fit)
    # Without its coupling, the lead of one spin is that of the other.
    return shared(_traced, eqx.tree_at(lambda bath: bath.coupling, bath, 0), unpacked(fit))
