"""A fit as a plan stores it, and its return for the same bath or another."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.checks.tracing import at_once, is_concrete
from ..._core.errors import TTMError
from ..._core.hierarchy_plan import FittedRates, Numbers
from ..._core.precision import compiled
from ..._core.types import AnyArray
from . import contour as host
from .bath import Bath
from .checks import NEGATIVE_BY_ROUNDING
from .contour import ORDER, Contour, quadrature
from .densities import Density, Function, Table, Underdamped, sample
from .exponents import Exponents
from .landmarks import LADDER, landmarks, parts_of
from .peaks import breaks_of, within
from .rates import Fit
from .refit import Problem, misfits, refit, transforms

# Modes that decay less than this many times as fast as the system form a chain.
_SLOW = 6.0
# The widest panel, in ln ω, by which a bath is judged whose narrow peaks may have moved.
_FINE_PANEL = 0.02


def _flat(array: np.ndarray) -> Numbers:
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
        _flat(decays[order]),
        _flat(np.asarray(fit.exponents.frequencies)),
        _flat(np.asarray(fit.exponents.amplitudes)[:, columns]),
        _flat(fit.ridge[columns]),
        int(np.cumprod(usable[::-1]).sum()),
        _flat(contour.points),
        _flat(contour.weights),
        _flat(targets),
        _flat(contour.edges),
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


class _Rule(NamedTuple):
    frequencies: Float[AnyArray, " q"]
    weights: Float[AnyArray, " q"]


def _rule(contour: Contour, order: int) -> _Rule:
    return _Rule(
        *(part.ravel() for part in quadrature(contour.edges[:-1], contour.edges[1:], order))
    )


def _masses(
    baths: list[Bath], rule: _Rule
) -> tuple[Float[Array, "baths q"], Float[Array, " baths"]]:
    values = jnp.stack([bath.density(rule.frequencies) for bath in baths])  # type: ignore[operator]
    return values * rule.weights[None], jnp.stack([jnp.asarray(bath.temperature) for bath in baths])


@compiled
def _refitted(baths: list[Bath], problem: Problem, rule: _Rule) -> list[Exponents]:
    def one(bath: tuple[Array, Array]) -> Exponents:
        return refit(problem, transforms(bath[0], rule.frequencies, bath[1], problem.points))

    stacked = jax.lax.map(one, _masses(baths, rule))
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
    return at_once(_refitted, baths, problem, _rule(contour, ORDER))


@compiled
def _unseen_traced(density: Density, edges: Float[Array, " panels+1"]) -> Float[Array, " panels"]:
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)

    def areas(edges: Array) -> Array:
        half = jnp.diff(edges)[:, None] / 2
        frequencies = jnp.exp(edges[:-1, None] + half * (1 + nodes[None]))
        values = density(frequencies)
        return (jnp.where(jnp.isfinite(values), values, 0) * frequencies * half) @ weights

    knots = [part.frequencies for part in parts_of(density) if isinstance(part, Table)]
    breaks = jnp.log(jnp.concatenate([jnp.outer(landmarks(density), 1 + LADDER).ravel(), *knots]))
    if not len(breaks):
        return jnp.zeros(len(edges) - 1)
    breaks = jnp.clip(jnp.nan_to_num(breaks), edges[0], edges[-1])
    finer = jnp.sort(jnp.concatenate([edges, breaks]))
    owners = jnp.searchsorted(edges, finer[:-1], side="right") - 1
    return jnp.abs(jax.ops.segment_sum(areas(finer), owners, len(edges) - 1) - areas(edges))


def _unseen(density: Density, contour: Contour) -> Float[AnyArray, " panels"]:
    """The area of J that each panel lacks, as a narrow line may have moved from the plan's."""
    edges = contour.edges
    if not any(isinstance(part, Table | Function | Underdamped) for part in parts_of(density)):
        return np.zeros(len(edges) - 1)
    if not is_concrete(density):
        return _unseen_traced(density, edges)
    sizes = np.abs(contour.points)
    breaks = within(breaks_of(density, (sizes.min(), 10 * sizes.max())), *np.exp(edges[[0, -1]]))
    curve = lambda frequencies: np.nan_to_num(sample(density, frequencies), posinf=0)
    seen = host.areas_under(curve, edges[:-1], edges[1:])
    return host.unseen_under(curve, breaks)(edges[:-1], edges[1:], seen)


@compiled
def _judged(
    baths: list[Bath],
    exponents: list[Exponents],
    unseen: list[Float[Array, " panels"]],
    contour: Contour,
    rule: _Rule,
    duration: Array,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    # A run that is longer than the plan's feels a slower part of the bath.
    planned = contour.points[0].real
    slowest = jnp.minimum(planned, 0.5 / duration)
    rates = jnp.maximum(contour.own_rate, jnp.stack([planned, slowest]))
    weight = contour.weights[1, 0] * (planned + rates[0]) / (slowest + rates[1])
    first = weight * jnp.stack([slowest / (slowest + rates[1]), 1])
    points, weights = (
        jnp.asarray(contour.points).at[0].set(slowest),
        jnp.asarray(contour.weights).at[:, 0].set(first),
    )

    def one(item: tuple[Array, Array, Exponents, Array]) -> Array:
        masses, temperature, fitted, lacking = item
        targets = transforms(masses, rule.frequencies, temperature, points)
        # What a panel lacks is spread over its nodes.
        shares = jnp.reshape(rule.weights, (len(lacking), -1))
        spread = (lacking[:, None] * shares / shares.sum(axis=1, keepdims=True)).ravel()
        doubt = transforms(spread, rule.frequencies, temperature, points)
        misfit = jnp.linalg.norm(weights * misfits(fitted, targets, points))
        return misfit + jnp.linalg.norm(weights * doubt)

    masses, temperatures = _masses(baths, rule)
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *exponents)
    values = masses / rule.weights[None]
    valid = (values.min(axis=1) >= -NEGATIVE_BY_ROUNDING * values.max(axis=1)) & (temperatures >= 0)
    total = jnp.linalg.norm(jax.lax.map(one, (masses, temperatures, stacked, jnp.stack(unseen))))
    return total, valid.all() & jnp.isfinite(masses).all()


def judge_fit(
    baths: list[Bath], fit: FittedRates, duration: Float[AnyArray, ""]
) -> tuple[Float[AnyArray, ""], Bool[AnyArray, ""]]:
    """The weighted misfit, by a second quadrature, and whether the baths are valid."""
    contour = unpacked(fit)[1]
    contour = contour._replace(own_rate=np.float64(contour.own_rate))
    densities: list[Density] = [bath.density for bath in baths]  # type: ignore[misc]
    if any(
        isinstance(part, Table | Function) for density in densities for part in parts_of(density)
    ):
        sizes = np.log(np.abs(contour.points))
        fine = np.arange(max(sizes.min(), np.log(contour.rate)), sizes.max() + 1, _FINE_PANEL)
        contour = contour._replace(edges=np.union1d(contour.edges, fine))
    unseen, rule = [_unseen(density, contour) for density in densities], _rule(contour, ORDER + 1)
    return at_once(_judged, baths, exponents_for(baths, fit), unseen, contour, rule, duration)
