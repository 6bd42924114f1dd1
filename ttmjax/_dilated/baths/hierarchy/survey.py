"""What a model's system feels of its baths, and their fits to any accuracy. Host code."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...._core.checks.tracing import to_host
from ...._core.grid import Grid
from ...._core.hierarchy_plan import BathPlan, FittedRates
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...model.bath import Bath, Explicit
from ...model.model import Model, all_weights, hamiltonian_parts, without_baths
from ...spectral.densities import Density
from ...spectral.exponents import Exponents
from ..coarseness import warn_if_coarse
from ..contour import ORDER, choose_contour, transforms
from ..planned import record_fit, unpacked
from ..rates import Fit, Fitter
from ..realisation import realise
from ..resonances import Source, closest_line, if_in_step, slack_of
from ..sensitivity import Probe, Sidebands, decay_rate, probe_of
from .indices import term_room
from .sidebands import gaps_of, loss_of, sidebands_of
from .transitions import TIMES

# A coarser fit's misfit is at least this many times the finer one's.
FIT_GAIN = 4.0
# A plan's runs find their slack from other fits, and must not need more than it allowed for.
_SPARE = 1.25


def first_aim(tol: float, baths: int) -> float:
    """The misfit that each bath is first allowed."""
    return tol / (8 * baths**0.5)


@compiled
def _weights_at(model: Model, times: Float[AnyArray, " k"]) -> Float[Array, "k weights"]:
    return jax.vmap(lambda t: all_weights(model, t))(jnp.asarray(times))


def _hamiltonians(
    model: Model, times: Float[np.ndarray, " times"], weights: Float[np.ndarray, "times weights"]
) -> tuple[Complex[np.ndarray, "k D D"], float | None]:
    """H at the times when it differs most, and how fast it changes, if it does."""
    parts = np.array(hamiltonian_parts(model))
    weights = weights[:, : len(parts)]
    chosen = np.unique([0, *weights.argmin(axis=0), *weights.argmax(axis=0)])
    matrices = np.tensordot(weights[chosen], parts, 1)
    if len(chosen) == 1:
        return matrices, None
    swings = np.maximum(np.ptp(weights, axis=0), 1e-300)
    return matrices, float(
        2 * (np.abs(np.diff(weights, axis=0)) / swings).max() / (times[1] - times[0])
    )


def _importance(
    exponents: Exponents, chained: int, probe: Probe, rate: float, slowest: float
) -> Float[np.ndarray, "5 modes"]:
    """The lists of a `BathPlan`."""
    terms, modes, pairs = exponents.terms, len(exponents.decays), len(exponents.frequencies)
    flow, upward, downward, _ = to_host(realise(exponents, chained, term_room(terms)))
    decaying = flow[:terms, :terms] + rate * np.eye(terms)
    # How much each term is excited, and how much it is felt, until the system has decayed.
    import scipy.linalg  # which would slow the import of ttmjax

    gramian = lambda flow, ends: scipy.linalg.solve_continuous_lyapunov(flow, ends.T @ ends)
    excited, felt = (
        gramian(decaying, downward[:, :terms]),
        gramian(decaying.T, upward[None, :terms]),
    )
    rates = np.diagonal(decaying)
    sizes = 2 * rates * np.sqrt(np.abs(np.diagonal(excited * felt)))
    sizes, sines, rates = sizes[:modes], np.pad(sizes[modes:], (0, modes - pairs)), rates[:modes]
    # A mode that turns before it decays counts as one, and acts while in step with a transition.
    turning = np.abs(np.pad(exponents.frequencies, (0, modes - pairs)))
    whole = turning > rates
    detuning = np.abs(turning[:, None] - np.append(probe.lines, 0)).min(axis=1)
    nearest = np.hypot(rates, whole * np.maximum(detuning - probe.blur, 0))
    places, strengths, exact = closest_line(rates, turning, probe.sidebands.unmoved(), 0, rate)
    moved = if_in_step(sizes + sines, rates, turning, probe.sidebands, rate)
    closer = whole & (strengths**2 / exact**3 > probe.strength**2 / nearest**3)
    # Errors in a line's rate add up for that line's life, which may far outlast the fastest decay.
    widths = exponents.decays + rate
    shapes = widths / (widths**2 + (places[:, None] - turning) ** 2)
    own_rates = slowest + strengths * (shapes @ (sizes + whole * sines)) / 4
    rates, used = np.where(closer, exact, nearest), np.where(closer, strengths, probe.strength)
    speeds = np.maximum(
        rates / rate, whole * strengths / used * widths / own_rates * (rates / exact) ** 4
    )
    scale = used / rates**2
    own = np.diagonal(decaying)
    reaches = np.clip(np.sqrt(2 * probe.strength * np.abs(np.diagonal(felt)) / own), 1e-3, 1)
    reaches = np.array([reaches[:modes], np.pad(reaches[modes:], (0, modes - pairs))])
    reaches = np.where(whole, reaches.max(axis=0), reaches)
    weights = scale * (sizes + whole * sines)
    raised = whole & (moved[0] > weights)
    speeds = np.where(raised, np.maximum(moved[1], speeds * weights / moved[0]), speeds)
    return np.array([np.where(raised, moved[0], weights), speeds, scale * sines * ~whole, *reaches])


def _bath_plan(
    fit: FittedRates | None,
    exponents: Exponents,
    importance: Float[np.ndarray, "5 modes"],
    rate: float,
    own_rate: float,
) -> BathPlan:
    weights, speeds, sines, reaches, sine_reaches = map(tuple, importance.tolist())
    lists = weights, speeds, sines, reaches, sine_reaches
    return BathPlan(fit, exponents.terms, float(rate), *lists, float(own_rate))


class ExplicitSurvey:
    """Baths that bring their exponents."""

    fixed, exact, misfit = True, True, 0.0

    def __init__(self, density: Explicit, probe: Probe, duration: float) -> None:
        amplitudes, rates = density.exponents.as_complex()
        frequencies = np.geomspace(
            1e-3 / duration, 1e3 * max(np.abs(rates).max(), probe.reach, 1 / duration), 4096
        )
        z = frequencies * (0.02 - 1j)
        noise = ((1 / (z[:, None] + rates) + 1 / (z.conj()[:, None] + rates)) @ amplitudes).real
        self.own_rate = decay_rate(probe, frequencies, np.abs(noise))
        self.slowest, self.rate = 0.5 / duration, max(0.5 / duration, self.own_rate)
        self.density, self.probe, self.caution = density, probe, 1.0

    def roughly(self, misfit: float) -> Exponents:
        return self.density.exponents

    def listen_at(self, sidebands: Sidebands) -> None:
        exponents, probe = self.density.exponents, self.probe._replace(sidebands=sidebands)
        importance = _importance(exponents, 0, probe, self.rate, self.slowest)
        importance = importance[:, list(self.density.modes)]
        self.plan = self.other = _bath_plan(None, exponents, importance, self.rate, self.own_rate)

    def aim_at(self, misfit: float) -> None:
        """There is nothing to choose."""


class FittedSurvey:
    """Baths with one density and temperature. `plan` is their fit, and `other` its check."""

    def __init__(self, bath: Bath, probe: Probe, duration: float, step: float, tol: float) -> None:
        assert isinstance(bath.density, Density) and bath.temperature is not None
        problem = bath.density, float(bath.temperature)

        def fitter_for(probe: Probe) -> Fitter:
            contour = choose_contour(*problem, probe, duration, step, tol / 100)
            return Fitter(contour, transforms(*problem, contour), probe.strength)

        self.problem, self.probe, self.terms = problem, probe, bath.terms
        self._adopt(fitter_for(probe))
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

    def listen_at(self, sidebands: Sidebands) -> None:
        # A fit that is not tied to these exact lines is smaller and serves more systems, so it is
        # kept unless they disagree with it.
        self.probe = self.probe._replace(sidebands=sidebands)
        if sidebands.strengths.any() or sidebands.slack:
            self.stricter = self.fitter_for(self.probe)

    def _adopt(self, fitter: Fitter) -> None:
        self.fitter, self.contour, self.targets = fitter, fitter.contour, fitter.targets
        doubt = transforms(*self.problem, self.contour, ORDER + 1) - self.targets
        self.quadrature_error = float(np.linalg.norm(self.contour.weights * doubt))

    def _planned(self, fit: Fit) -> BathPlan:
        recorded = record_fit(fit, self.contour, self.targets)
        exponents = unpacked(recorded)[0].exponents
        rates = self.contour.rate, self.contour.points[0].real
        importance = _importance(exponents, recorded.chained, self.probe, *rates)
        return _bath_plan(recorded, exponents, importance, self.contour.rate, self.contour.own_rate)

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
            residual = max(residual, self.stricter.misfit_of(fit))
            if residual > max(2 * fit.residual, 2 * misfit):
                self._adopt(self.stricter)
                self.stricter = None
                return self.aim_at(misfit)
        # If errors follow the misfits, this turns the distance of two results into twice the error.
        self.caution = float(
            np.clip(2 * fit.residual / max(abs(fit.residual - other.residual), 1e-300), 1, 4)
        )
        self.misfit = residual + self.quadrature_error
        self.plan = self._planned(fit)
        self.other = self.plan if self.exact else self._planned(other)


Survey = ExplicitSurvey | FittedSurvey


def _alike(one: Bath, other: Bath) -> bool:
    leaves, forms = zip(
        *(jax.tree.flatten((b.density, b.temperature)) for b in (one, other)), strict=True
    )
    return one.terms == other.terms and forms[0] == forms[1] and all(map(np.array_equal, *leaves))


def survey_baths(model: Model, grid: Grid, duration: float, tol: float) -> list[Survey]:
    """A survey for each bath. Baths that differ only in their coupling share one."""
    model, grid = to_host((model, grid))
    times = np.linspace(grid.time(np.array(0)), grid.time(np.array(grid.starts)), TIMES)
    weights = np.nan_to_num(np.asarray(_weights_at(without_baths(model), times)))
    hamiltonians, frequency = _hamiltonians(model, times, weights)
    energies, states = np.linalg.eigh(hamiltonians[0])
    size, baths = hamiltonians.shape[1], model.baths
    surveys: dict[int, Survey] = {}
    sources: dict[Survey, Source] = {}
    for k, bath in enumerate(baths):
        if k in surveys:
            continue
        members = [j for j in range(k, len(baths)) if _alike(bath, baths[j])]
        couplings = [
            np.kron(baths[j].coupling, np.eye(size // len(baths[j].coupling))) for j in members
        ]
        probe = probe_of(hamiltonians, np.array(couplings), frequency)
        if isinstance(bath.density, Explicit):
            survey: Survey = ExplicitSurvey(bath.density, probe, duration)
        else:
            survey = FittedSurvey(bath, probe, duration, float(grid.dt), tol)
        sidebands = to_host(sidebands_of(without_baths(model), grid, np.array(couplings)))
        sidebands = sidebands or gaps_of(energies, states.conj().T @ couplings @ states)
        exponents = survey.roughly(first_aim(tol, len(baths)))
        sources[survey] = Source(exponents, sidebands, probe.static)
        surveys |= dict.fromkeys(members, survey)
    loss = loss_of(model, weights)
    slack = _SPARE * float(slack_of([sources[s] for s in surveys.values()], loss, duration))
    for survey, source in sources.items():
        survey.listen_at(source.sidebands._replace(slack=slack))
    return [surveys[k] for k in range(len(baths))]
