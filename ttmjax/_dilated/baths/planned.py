"""A fit as a plan stores it, and its return for the same bath or another."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.sharing import shared
from ..._core.checks.tracing import at_once, is_concrete
from ..._core.errors import TTMError
from ..._core.hierarchy_plan import FittedRates, Numbers
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..model.bath import Bath
from ..spectral.densities import Density, thermal_parts
from ..spectral.exponents import Exponents
from . import contour as host
from .contour import ORDER, Contour, quadrature
from .rates import Fit
from .refit import Problem, coth, refit, transforms

# Modes that decay less than this many times as fast as the system form a chain.
_SLOW = 6.0


def flat(array: np.ndarray) -> Numbers:
    return tuple(np.ascontiguousarray(array).view(float).ravel().tolist())


def record_fit(fit: Fit, contour: Contour, targets: Complex[np.ndarray, "2 m"]) -> FittedRates:
    """The fit for a plan, with its plain modes from the fastest to the slowest."""
    decays, pairs = np.asarray(fit.exponents.decays), len(fit.exponents.frequencies)
    order = np.concatenate([np.arange(pairs), pairs + np.argsort(-decays[pairs:])])
    columns = np.concatenate([order, np.arange(len(decays), len(fit.ridge))])
    plain = decays[order][pairs:]
    # A chain needs distinct rates.
    usable = (plain < _SLOW * contour.rate) & (np.append(plain[1:], 0) < 0.99 * plain)
    return FittedRates(
        flat(decays[order]),
        flat(np.asarray(fit.exponents.frequencies)),
        flat(np.asarray(fit.exponents.amplitudes)[:, columns]),
        flat(fit.ridge[columns]),
        int(np.cumprod(usable[::-1]).sum()),
        flat(contour.points),
        flat(contour.weights),
        flat(targets),
        flat(contour.edges),
        contour.own_rate,
    )


@functools.lru_cache(maxsize=64)
def unpacked(fit: FittedRates) -> tuple[Problem, Contour]:
    points, weights = np.array(fit.points).view(complex), np.reshape(fit.weights, (2, -1))
    amplitudes = np.reshape(fit.amplitudes, (2, -1))
    exponents = Exponents(np.array(fit.decays), np.array(fit.frequencies), amplitudes)
    targets = np.array(fit.targets).view(complex).reshape(2, -1)
    problem = Problem(points, weights, targets, exponents, np.array(fit.ridge))
    return problem, Contour(points, weights, np.array(fit.edges), fit.rate)


class Rule(NamedTuple):
    frequencies: Float[AnyArray, " q"]
    weights: Float[AnyArray, " q"]


def rule_of(edges: Float[AnyArray, " panels+1"], order: int, exp: Callable = np.exp) -> Rule:
    return Rule(*(part.ravel() for part in quadrature(edges[:-1], edges[1:], order, exp)))


def masses_of(baths: list[Bath], rule: Rule) -> Float[Array, "baths 2 q"]:
    """`J coth dω` and `J dω`."""

    def of_part(weight: Array, density: Density, temperature: Array) -> Array:
        masses = weight * density(rule.frequencies) * rule.weights
        return jnp.stack([masses * coth(rule.frequencies, temperature), masses])

    parts = (thermal_parts(cast(Density, bath.density), bath.temperature) for bath in baths)
    return jnp.stack([sum(of_part(*part) for part in own) + jnp.zeros(()) for own in parts])


@compiled
def _refitted(baths: list[Bath], problem: Problem, rule: Rule) -> list[Exponents]:
    one = lambda masses: refit(problem, transforms(masses, rule.frequencies, problem.points))
    stacked = jax.lax.map(one, masses_of(baths, rule))
    return [jax.tree.map(lambda part, k=k: part[k], stacked) for k in range(len(baths))]


def _is_planned(bath: Bath, fit: FittedRates) -> bool:
    """Whether this is known to be the bath that was fitted."""
    if not is_concrete(bath.density, bath.temperature):
        return False
    problem, contour = unpacked(fit)
    targets = host.transforms(bath.density, float(bath.temperature), contour)  # type: ignore[arg-type]
    return np.allclose(targets, problem.targets, rtol=1e-11, atol=0)


def exponents_for(baths: list[Bath], fit: FittedRates) -> list[Exponents]:
    """The exponents of baths that share a plan's fit."""
    problem, contour = unpacked(fit)
    if all(_is_planned(bath, fit) for bath in baths):
        return [problem.exponents] * len(baths)
    if not problem.targets.any():
        raise TTMError(
            "This plan was made for a bath with J = 0, and knows nothing of its shape. Make the "
            "plan with the strongest coupling that you will use."
        )
    return shared(at_once, _refitted, baths, problem, rule_of(contour.edges, ORDER))
