"""How well a plan's fit serves a bath and a system that may both have changed."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.checks.tracing import at_once, is_concrete
from ..._core.hierarchy_plan import FittedRates
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..model.bath import Bath
from ..spectral.checks import NEGATIVE_BY_ROUNDING
from ..spectral.densities import (
    Density,
    Function,
    Lorentzian,
    Table,
    Underdamped,
    sample,
    thermal_parts,
)
from ..spectral.exponents import Exponents
from ..spectral.landmarks import LADDER, landmarks, parts_of
from ..spectral.peaks import breaks_of, within
from .contour import ORDER, WIDER, Contour, areas_under, unseen_under
from .planned import Rule, masses_of, rule_of, unpacked
from .refit import coth, transforms
from .resonances import crests, resonances
from .sensitivity import MOST_LINES, Transitions

# The widest panel, in ln ω, by which a bath is judged whose peaks may have moved.
_FINE_PANEL = 0.02
# Panels on each side of a transition.
_GRADES = 12


def _with_breaks(
    edges: Float[AnyArray, " k"], breaks: Float[AnyArray, "..."]
) -> Float[Array, " more"]:
    more = jnp.clip(jnp.nan_to_num(jnp.log(breaks.ravel())), edges[0], edges[-1])
    return jnp.sort(jnp.concatenate([edges, more]))


def _finite(values: Float[Array, "..."]) -> Float[Array, "..."]:
    """A node may fall on a line's very centre, where a formula can be 0/0."""
    return jnp.where(jnp.isfinite(values), values, 0)


@compiled
def _unseen_traced(density: Density, edges: Float[Array, " panels+1"]) -> Float[Array, " panels"]:
    def areas(edges: Array) -> Array:
        rule = rule_of(edges, ORDER, jnp.exp)
        return _finite(density(rule.frequencies) * rule.weights).reshape(-1, ORDER).sum(axis=1)

    knots = [part.frequencies for part in parts_of(density) if isinstance(part, Table)]
    # An interpolation holds its knots in an array.
    for part in parts_of(density):
        if isinstance(part, Function):
            knots += [x for x in part.function.numbers if x.ndim == 1 and x.dtype.kind == "f"]
    breaks = jnp.concatenate(
        [jnp.outer(landmarks(density), 1 + jnp.asarray(LADDER)).ravel(), *knots]
    )
    if not len(breaks):
        return jnp.zeros(len(edges) - 1)
    finer = _with_breaks(edges, breaks)
    owners = jnp.searchsorted(edges, finer[:-1], side="right") - 1
    return jnp.abs(jax.ops.segment_sum(areas(finer), owners, len(edges) - 1) - areas(edges))


def _unseen(density: Density, contour: Contour) -> Float[AnyArray, " panels"]:
    """The area of J that each panel lacks, as a narrow line may have moved from the plan's."""
    edges = contour.edges
    if not any(
        isinstance(part, Table | Function | Underdamped | Lorentzian) for part in parts_of(density)
    ):
        return np.zeros(len(edges) - 1)
    if not is_concrete(density):
        return _unseen_traced(density, edges)
    sizes = np.abs(contour.points)
    breaks = within(breaks_of(density, (sizes.min(), 10 * sizes.max())), *np.exp(edges[[0, -1]]))
    curve = lambda frequencies: np.nan_to_num(sample(density, frequencies), posinf=0)
    seen = areas_under(curve, edges[:-1], edges[1:])
    return unseen_under(curve, breaks)(edges[:-1], edges[1:], seen)


class _Lines(NamedTuple):
    """Lines at which a fit is judged, and the most that a misfit at each can change."""

    lines: Float[AnyArray, " lines"]
    strengths: Float[AnyArray, " lines"]
    effects: Float[AnyArray, " lines"]
    blur: Float[AnyArray, ""]
    static: Float[AnyArray, ""]


def _on_lines(
    system: _Lines, contour: Contour, slowest: Float[Array, ""]
) -> tuple[Complex[Array, " m"], Float[Array, "2 m"], Rule]:
    """Points at the system's present transitions, which the plan may have ignored."""
    rate = jnp.maximum(contour.own_rate, slowest)
    width = jnp.maximum(rate, system.blur)
    static = system.static / (slowest + rate) * jnp.stack([slowest / (slowest + rate), 1])
    strengths = (system.strengths[None] / (WIDER * rate)).ravel()
    weights = jnp.hstack([jnp.tile(strengths, (2, 1)), static[:, None]])
    # The panels close in on the pole beside each line.
    nearest = width / jnp.maximum(system.lines, 10 * width)
    offsets = 2 * (nearest[:, None] / 2) ** np.linspace(0, 1, _GRADES)[None]
    breaks = system.lines[:, None] * jnp.exp(jnp.hstack([offsets, -offsets]))
    points = jnp.append(WIDER * width - 1j * system.lines[None], slowest)
    return points, weights, rule_of(_with_breaks(contour.edges, breaks), ORDER, jnp.exp)


@compiled
def _judged(
    baths: list[Bath],
    exponents: list[Exponents],
    system: Transitions,
    unseen: list[Float[Array, " panels"]],
    contour: Contour,
    rule: Rule,
    duration: Array,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    # A run that is longer than the plan's meets a slower part of the bath.
    planned = contour.points[0].real
    slowest = jnp.minimum(planned, 0.5 / duration)
    rates = jnp.maximum(contour.own_rate, jnp.stack([planned, slowest]))
    weight = contour.weights[1, 0] * (planned + rates[0]) / (slowest + rates[1])
    first = weight * jnp.stack([slowest / (slowest + rates[1]), 1])
    points, weights = (
        jnp.asarray(contour.points).at[0].set(slowest),
        jnp.asarray(contour.weights).at[:, 0].set(first),
    )
    stacked, bounds = (
        jax.tree.map(lambda *parts: jnp.stack(parts), *exponents),
        jnp.exp(contour.edges),
    )

    # For baths that act as one this is the highest, which serves the doubts.
    temperatures = jnp.stack([jnp.asarray(bath.temperature) for bath in baths])

    def misfit(z: Array, weights: Array, rule: Rule, most: AnyArray | float = np.inf) -> Array:
        # What a panel lacks may lie where it counts most.
        worst = jnp.clip(jnp.abs(z)[None], bounds[:-1, None], bounds[1:, None])
        kernel = 1 / (np.pi * jnp.abs(z[None] ** 2 + worst**2))

        def one(item: tuple[Array, Array, Exponents, Array]) -> Array:
            masses, temperature, fitted, lacking = item
            # One point at a time, or a batch's tables would outgrow the cache.
            at = functools.partial(transforms, _finite(masses), rule.frequencies)
            targets = jax.lax.map(at, z[:, None])[..., 0].T
            factors = jnp.stack([coth(worst, temperature) * jnp.abs(z)[None], worst])
            doubts = lacking @ (factors * kernel[None])
            errors = weights * (jnp.abs(fitted.transformed(z) - targets) + doubts)
            return jnp.linalg.norm(jnp.minimum(errors, most))

        items = masses_of(baths, rule), temperatures, stacked, jnp.stack(unseen)
        return jnp.linalg.norm(jax.lax.map(one, items))

    def on_lines(lines: _Lines) -> Array:
        most = jnp.append(jnp.tile(lines.effects, len(WIDER)), np.inf)
        return misfit(*_on_lines(lines, contour, slowest), most[None])

    def noise_at(frequencies: Array) -> Array:
        values = masses_of(baths, Rule(frequencies.ravel(), jnp.ones(1)))[:, 0]
        return _finite(values).max(axis=0).reshape(frequencies.shape)

    noises, masses = masses_of(baths, rule).swapaxes(0, 1)
    factors = jax.vmap(coth, (None, 0))(rule.frequencies, temperatures)
    # What a panel lacks is shared among its nodes.
    lacking = jnp.repeat(jnp.stack(unseen).max(axis=0), ORDER + 1) / ORDER * factors.max(axis=0)
    noise = _finite(noises).max(axis=0) + lacking
    loudest = system.sidebands.loudest(rule.frequencies, noise, rates[1])
    heights = crests(noise_at, rule.frequencies, rule.weights, rates[1], lacking)
    peaks = resonances(rule.frequencies, heights, system.sidebands, system.static, rates[1])
    spare, unlimited = (0, MOST_LINES - len(loudest.lines)), jnp.full(MOST_LINES, np.inf)
    groups = _Lines(
        jnp.stack([system.lines, jnp.pad(loudest.lines, spare), peaks.lines]),
        jnp.stack([system.strengths, jnp.pad(loudest.strengths, spare), peaks.strengths]),
        jnp.stack([unlimited, unlimited, peaks.effects]),
        system.blur * np.array([1, 0, 0]),
        jnp.full(3, system.static),
    )
    total = jnp.maximum(misfit(points, weights, rule), jax.lax.map(on_lines, groups).max())
    valid = jnp.isfinite(masses).all()
    for bath in baths:
        for _, density, temperature in thermal_parts(bath.density, bath.temperature):  # type: ignore[arg-type]
            values = density(rule.frequencies)
            valid &= (values.min() >= -NEGATIVE_BY_ROUNDING * values.max()) & (temperature >= 0)
    return total, valid


def judge_fit(
    baths: list[Bath],
    exponents: list[Exponents],
    system: Transitions,
    fit: FittedRates,
    duration: Float[AnyArray, ""],
) -> tuple[Float[AnyArray, ""], Bool[AnyArray, ""]]:
    """The weighted misfit, by a second quadrature, and whether the baths are valid."""
    contour = unpacked(fit)[1]
    contour = contour._replace(own_rate=np.float64(contour.own_rate))
    densities: list[Density] = [bath.density for bath in baths]  # type: ignore[misc]
    parts = [part for density in densities for part in parts_of(density)]
    if any(isinstance(part, Table | Function) for part in parts):
        sizes = np.log(np.abs(contour.points))
        fine = np.arange(max(sizes.min(), np.log(contour.rate)), sizes.max() + 1, _FINE_PANEL)
        contour = contour._replace(edges=np.union1d(contour.edges, fine))
    unseen = [_unseen(density, contour) for density in densities]
    rule = rule_of(contour.edges, ORDER + 1)
    return at_once(_judged, baths, exponents, system, unseen, contour, rule, duration)
