"""The fits of a model's baths to any accuracy, weighted for its system. Host code."""

from typing import cast

import jax
import numpy as np

from ...._core.checks.tracing import to_host
from ...._core.grid import Grid
from ...._core.hierarchy_plan import BathPlan, FittedRates
from ...model.bath import Bath, Explicit
from ...model.model import Model, without_baths
from ...spectral.densities import Density
from ...spectral.exponents import Exponents
from ..coarseness import warn_if_coarse
from ..contour import ORDER, choose_contour, transforms
from ..merging import groups_of, merged
from ..planned import record_fit, unpacked
from ..rates import Fit, Fitter
from ..resonances import Source, slack_of
from ..sensitivity import NO_SIDEBANDS, Sidebands, Transitions, decay_rate
from .importance import importance_of
from .pole_fitter import PoleFitter
from .transitions import at_peak, concrete_transitions

# A coarser fit's misfit is at least this many times the finer one's.
FIT_GAIN = 4.0
# A plan's runs find their slack from other fits, and must not need more than it allowed for.
_SPARE = 1.25


def first_aim(tol: float, baths: int) -> float:
    """The misfit that each bath is first allowed."""
    return tol / (8 * baths**0.5)


class _Fitter:
    members: tuple[int, ...] = ()  # as in a `BathPlan`

    def _bath_plan(
        self,
        fit: FittedRates | None,
        terms: int,
        importance: np.ndarray,
        rate: float,
        own_rate: float,
    ) -> BathPlan:
        weights, speeds, sines, reaches, sine_reaches = map(tuple, importance.tolist())
        lists = weights, speeds, sines, reaches, sine_reaches
        return BathPlan(fit, terms, float(rate), *lists, own_rate, self.members)


class ExponentsFitter(_Fitter):
    """Baths that bring their exponents."""

    fixed, exact, misfit = True, True, 0.0

    def __init__(self, density: Explicit, system: Transitions, duration: float) -> None:
        exponents = density.exponents
        fastest = max(np.abs(exponents.as_complex()[1]).max(), system.reach, 1 / duration)
        frequencies = np.geomspace(1e-3 / duration, 1e3 * fastest, 4096)
        noise = 2 * exponents.transformed(frequencies * (0.02 - 1j))[0].real
        self.own_rate = decay_rate(system, frequencies, np.abs(noise))
        self.slowest, self.rate = 0.5 / duration, max(0.5 / duration, self.own_rate)
        self.density, self.system, self.safety_factor = density, system, 1.0

    def roughly(self, misfit: float) -> Exponents:
        return self.density.exponents

    def add_sidebands(self, sidebands: Sidebands) -> None:
        exponents, system = self.density.exponents, self.system._replace(sidebands=sidebands)
        importance = importance_of(exponents, 0, system, self.rate, self.slowest)
        listed = importance[:, list(self.density.modes)]
        self.plan = self.other = self._bath_plan(
            None, exponents.terms, listed, self.rate, self.own_rate
        )

    def aim_at(self, misfit: float) -> None:
        """There is nothing to choose."""


class DensityFitter(_Fitter):
    """Baths with one density and temperature. `plan` is their fit, and `other` its check."""

    def __init__(
        self, bath: Bath, system: Transitions, duration: float, step: float, tol: float
    ) -> None:
        assert isinstance(bath.density, Density) and bath.temperature is not None
        problem = bath.density, float(bath.temperature)

        def fitter_for(system: Transitions) -> Fitter:
            contour = choose_contour(*problem, system, duration, step, tol / 100)
            return Fitter(contour, transforms(*problem, contour), system.strength)

        self.problem, self.system, self.terms = problem, system, bath.terms
        self._adopt(fitter_for(system))
        self.fitter_for = fitter_for
        self.stricter: Fitter | None = None
        warn_if_coarse(*problem, np.asarray(bath.coupling), self.contour, tol)
        self.fixed = bath.terms is not None

    def _first(self, misfit: float) -> Fit:
        if self.terms is None:
            return self.fitter.reaching(FIT_GAIN * misfit)
        return self.fitter.with_terms(self.terms)

    def roughly(self, misfit: float) -> Exponents:
        return self._first(misfit).exponents

    def add_sidebands(self, sidebands: Sidebands) -> None:
        # A fit that is not tied to these exact lines is smaller and serves more systems, so it is
        # kept unless they disagree with it.
        self.system = self.system._replace(sidebands=sidebands)
        if sidebands.strengths.any() or sidebands.slack:
            self.stricter = self.fitter_for(self.system)

    def _adopt(self, fitter: Fitter) -> None:
        self.fitter, self.contour, self.targets = fitter, fitter.contour, fitter.targets
        doubt = transforms(*self.problem, self.contour, ORDER + 1) - self.targets
        self.quadrature_error = float(np.linalg.norm(self.contour.weights * doubt))

    def _planned(self, fit: Fit) -> BathPlan:
        recorded = record_fit(fit, self.contour, self.targets)
        exponents = unpacked(recorded)[0].exponents
        rate, slowest = self.contour.rate, self.contour.points[0].real
        importance = importance_of(exponents, recorded.chained, self.system, rate, slowest)
        return self._bath_plan(recorded, exponents.terms, importance, rate, self.contour.own_rate)

    def aim_at(self, misfit: float) -> None:
        """Fit to about this `misfit`, unless the terms are fixed."""
        fitter, first = self.fitter, self._first(misfit)
        self.exact = first.residual < 1e-4 * misfit
        second = (
            first
            if self.exact
            else fitter.reaching(first.residual / FIT_GAIN, first.exponents.terms + 1)
        )
        fit, other = (
            (first, second) if self.fixed or second.residual > first.residual else (second, first)
        )
        residual = fit.residual
        if self.stricter is not None:
            residual = max(residual, self.stricter.misfit_of(fit.exponents))
            if residual > max(2 * fit.residual, 2 * misfit):
                self._adopt(self.stricter)
                self.stricter = None
                return self.aim_at(misfit)
        # If errors follow the misfits, this turns the distance of two results into twice the error.
        self.safety_factor = float(
            np.clip(2 * fit.residual / max(abs(fit.residual - other.residual), 1e-300), 1, 4)
        )
        self.misfit = residual + self.quadrature_error
        self.plan = self._planned(fit)
        self.other = self.plan if self.exact else self._planned(other)


BathFitter = ExponentsFitter | DensityFitter | PoleFitter


def _alike(one: Bath, other: Bath) -> bool:
    leaves, forms = zip(
        *(jax.tree.flatten((b.density, b.temperature)) for b in (one, other)), strict=True
    )
    return (
        not other.rotating
        and one.terms == other.terms
        and forms[0] == forms[1]
        and all(map(np.array_equal, *leaves))
    )


def bath_fitters(
    model: Model, grid: Grid, duration: float, tol: float, merge: bool = True
) -> list[BathFitter]:
    """A fitter for each group of baths that act as one, or without `merge` for each bath.

    Single baths that differ only in their coupling share one.
    """
    model, grid = to_host((at_peak(model, grid), grid))
    groups = groups_of(model.baths) if merge else [(k,) for k in range(len(model.baths))]
    fitters: dict[int, BathFitter] = {}
    baths = [cast(Bath, merged([model.baths[k] for k in group])) for group in groups]
    sources: dict[ExponentsFitter | DensityFitter, Source] = {}
    for k, bath in enumerate(baths):
        if k in fitters:
            continue
        if bath.rotating:
            fitters[k] = PoleFitter(model, bath, grid, duration, tol)
            continue
        single = [j for j in range(k, len(baths)) if len(groups[j]) == len(groups[k]) == 1]
        members = [j for j in single if _alike(bath, baths[j])] or [k]
        found = concrete_transitions(
            without_baths(model), [baths[j].coupling for j in members], grid
        )
        coarse = found._replace(sidebands=NO_SIDEBANDS)
        if isinstance(bath.density, Explicit):
            fitter: ExponentsFitter | DensityFitter = ExponentsFitter(
                bath.density, coarse, duration
            )
        else:
            fitter = DensityFitter(bath, coarse, duration, float(grid.dt), tol)
        fitter.members = groups[k] if len(groups[k]) > 1 else ()
        exponents = fitter.roughly(first_aim(tol, len(baths)))
        sources[fitter] = Source(exponents, found.sidebands, found.static)
        fitters |= dict.fromkeys(members, fitter)
    each = [sources[f] for f in fitters.values() if not isinstance(f, PoleFitter)]
    slack = _SPARE * float(slack_of(each, found.loss, duration)) if each else 0.0
    for fitter, source in sources.items():
        fitter.add_sidebands(source.sidebands._replace(slack=slack))
    return [fitters[k] for k in range(len(baths))]
