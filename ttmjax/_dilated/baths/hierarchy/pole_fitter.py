"""The fit of a lead or a rotating-wave bath, weighted for its system, and its later misfit."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ...._core.checks.tracing import at_once
from ...._core.grid import Grid
from ...._core.hierarchy_plan import BathPlan, FittedPoles
from ...._core.linalg import dagger
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...model.bath import Bath
from ...model.model import Model, keeps_parity, parities_of, without_baths
from ...spectral.bands import Poles
from ..contour import ORDER
from ..poles.fitting import MOST_POLES, PoleFit, misfit_of, with_another_pole
from ..poles.library import HOST, TRACED, Library
from ..poles.panels import choose_panels
from ..poles.planned import Recorded, poles_for, record_poles, unpacked
from ..poles.targets import Lines, targets_of, with_dressed, with_rates
from .transitions import sampled

_MOST_LINES = 8
# A coarser fit's misfit is at least this many times the finer one's.
_GAIN = 2.5
# The misfit sums the errors of the transforms at every point, of which the state feels this part.
_FELT = 0.25
# A fit grows from its check, so the two share part of their error. Against exact currents, their
# distance fell short by up to a factor of two.
_SHARED = 3.0
Samples = tuple[Complex[AnyArray, "k D D"], Complex[AnyArray, "D D"], Float[AnyArray, ""]]


@compiled
def _samples(model: Model, coupling: Complex[Array, "d d"], grid: Grid) -> Samples:
    found = sampled(model, [coupling], grid)
    return found.hamiltonians, found.couplings[0], found.frequency


def _lines(lib: Library, samples: Samples, driven: bool) -> Lines:
    hamiltonians, coupling, frequency = samples
    energies, states = lib.factorise(lambda matrix: tuple(lib.np.linalg.eigh(matrix)), hamiltonians)
    sizes = abs(dagger(states) @ coupling[None] @ states) ** 2 + 1e-100
    gaps = energies[:, None] - energies[:, :, None]
    if not driven:
        kept = (-sizes[0].ravel()).argsort()[:_MOST_LINES]
        strengths = sizes[0].ravel()[kept]
        allowed = strengths > 1e-6 * strengths[0]
        kept = lib.np.where(allowed, kept, kept[0])
        return Lines(gaps[0].ravel()[kept], sizes[0].ravel()[kept], 0 * frequency)
    # Under a drive the lines fill a band, which its sidebands widen.
    allowed = sizes > 1e-4 * sizes.max()
    low = lib.np.where(allowed, gaps, np.inf).min() - 2 * frequency
    spacing = (lib.np.where(allowed, gaps, -np.inf).max() + 2 * frequency - low) / _MOST_LINES
    places = low + spacing * (np.arange(_MOST_LINES) + 0.5)
    return Lines(places, sizes.max() + np.zeros(_MOST_LINES), spacing / 2)


def _with_explicit_rates(lines: Lines, poles: Poles, slowest: float) -> Lines:
    widths = slowest * np.geomspace(1, 1e12, 97)
    z = widths - 1j * lines.places[:, None]
    rates = lines.strengths[:, None] * (1 / (z[..., None] + poles.rates) @ poles.amplitudes.sum(0))
    return lines._replace(rates=np.where(rates.real >= widths, widths, slowest).max(axis=1))


class PoleFitter:
    """One lead or rotating-wave bath. `plan` is its fit, and `other` the check. Host."""

    members: tuple[int, ...] = ()  # it is never merged

    def __init__(self, model: Model, bath: Bath, grid: Grid, duration: float, tol: float) -> None:
        samples = at_once(_samples, without_baths(model), bath.coupling, grid)
        lines = _lines(HOST, samples, model.driven)
        distinct = np.unique(np.round(lines[:2], 12), axis=1, return_index=True)[1]
        lines = Lines(lines.places[distinct], lines.strengths[distinct], lines.blur)
        self.bath, self.parities = bath, parities_of(model) if bath.fermionic else ()
        self.misfit, self.safety_factor, self.fits = 0.0, 1.0, list[PoleFit]()
        if isinstance(bath.density, Poles):
            self.lines = _with_explicit_rates(lines, bath.density, 0.5 / duration)
            self.plan = self.other = self._planned(None)
            return
        self.panels, self.lines = choose_panels(bath, lines, duration, tol / 100)
        self.targets = targets_of(HOST, bath, self.lines, self.panels)
        self.finer = targets_of(HOST, bath, self.lines, self.panels, ORDER + 1)

    def _planned(self, fit: FittedPoles | None) -> BathPlan:
        """With the importance of each pole: its coupling over its distance from a line, squared."""
        poles, lines = poles_for(self.bath, fit), self.lines
        rate, strength = float(lines.rates.max()), lines.strengths.max()
        sizes, widths = np.abs(poles.amplitudes).sum(axis=0), poles.rates.real + rate
        places = np.append(lines.places, [self.bath.edge] * self.bath.fermionic)
        detuning = (abs(poles.rates.imag[:, None] - places).min(axis=1) - lines.blur).clip(min=0)
        distances = np.hypot(widths, detuning)
        weights = (2 - self.bath.fermionic) * strength * sizes / distances**2
        reaches = np.clip(np.sqrt(strength * sizes) / widths, 1e-3, 1)
        lists = (
            tuple(x.tolist()) for x in (weights, distances / rate, 0 * sizes, reaches, reaches)
        )
        return BathPlan(fit, len(sizes), rate, *lists, rotating=True, parities=self.parities)  # type: ignore[misc,arg-type]

    def _with_poles(self, count: int) -> PoleFit:
        while len(self.fits) < count:
            self.fits.append(with_another_pole(self.fits[-1] if self.fits else None, self.targets))
        return self.fits[count - 1]

    def _reaching(self, residual: float, fewest: int) -> PoleFit:
        """The smallest fit with this `residual`, or the best if the fits stop improving."""
        best = self._with_poles(fewest)
        for count in range(fewest + 1, MOST_POLES + 1):
            if best.residual <= residual or count > len(best.poles.rates) + 4:
                break
            if (fit := self._with_poles(count)).residual < max(0.8 * best.residual, residual):
                best = fit
        return best

    def aim_at(self, misfit: float) -> None:
        """Fit to about this `misfit`, unless the terms are fixed."""
        if isinstance(self.bath.density, Poles):
            return
        terms = self.bath.terms
        first = self._with_poles(terms) if terms else self._reaching(8 * misfit / _FELT, 1)
        exact, second = first.residual < 1e-4 * misfit, first
        if not exact:
            second = self._reaching(first.residual / _GAIN, len(first.poles.rates) + 1)
        fit, other = (
            (first, second) if terms or second.residual > first.residual else (second, first)
        )
        # If errors follow the misfits, this turns the distance of two results into twice the error.
        ratio = 2 * fit.residual / max(abs(fit.residual - other.residual), 1e-300)
        self.safety_factor = _SHARED * float(np.clip(ratio, 1, 4))
        records = (record_poles(each, self.bath, self.lines, self.panels) for each in (fit, other))
        self.plan, self.other = map(self._planned, records)
        assert isinstance(self.plan.fit, FittedPoles)
        self.misfit = _FELT * float(misfit_of(poles_for(self.bath, self.plan.fit), self.finer))


@compiled
def _judged(
    model: Model, bath: Bath, poles: Poles, fit: Recorded, grid: Grid, duration: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    lines = _lines(TRACED, _samples(model, bath.coupling, grid), model.driven)
    lines = with_rates(TRACED, bath, lines, fit.panels.edges, 0.5 / duration)
    lines = with_dressed(TRACED, bath, lines, jnp.asarray(fit.panels.edges), 0.5 / duration)
    targets = targets_of(TRACED, bath, lines, fit.panels, ORDER + 1)
    return _FELT * jnp.asarray(misfit_of(poles, targets)), targets.valid


def judge_poles(
    model: Model, bath: Bath, plan: BathPlan, grid: Grid, duration: Float[AnyArray, ""]
) -> tuple[Any, Any]:
    """The misfit at the system's present lines, by a second quadrature, and whether it is valid."""
    keeps = keeps_parity(model, plan.parities) if bath.fermionic else np.True_
    if not isinstance(plan.fit, FittedPoles):
        return np.zeros(()), keeps & (poles_for(bath, None).rates.real >= 0).all()
    arguments = bath, poles_for(bath, plan.fit), unpacked(plan.fit), grid, duration
    misfit, valid = at_once(_judged, without_baths(model), *arguments)
    return misfit, keeps & valid
