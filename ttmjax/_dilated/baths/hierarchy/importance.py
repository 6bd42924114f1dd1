"""The estimated weights of auxiliary density operators, and the error of omitting them.

Where two hierarchies give a mode the same levels, their distance is blind to the rest. The weight
of the first level that both omit then stands for the error.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._core.checks.tracing import at_once, to_host
from ...._core.hierarchy_plan import BathPlan, BathSize, HierarchyPlan
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...model.bath import Bath
from ...model.model import Model
from ...spectral.exponents import Exponents
from ..realisation import realise
from ..resonances import Source, closest_line, if_in_step
from ..sensitivity import Transitions
from .building import layout_of, modes_of, truncation_of
from .indices import MOST_QUANTA, Mode, gains_of, term_room

# Against converged hierarchies, errors were at most about this many times that importance.
_SAFETY_FACTOR = 2.0


def importance_of(
    exponents: Exponents, chained: int, system: Transitions, rate: float, slowest: float
) -> Float[np.ndarray, "5 modes"]:
    """The lists of a `BathPlan`. Host."""
    terms, modes, pairs = exponents.terms, len(exponents.decays), len(exponents.frequencies)
    flow, upward, downward, _ = to_host(realise(exponents, chained, term_room(terms)))
    decaying = flow[:terms, :terms] + rate * np.eye(terms)
    # How much each term is excited, and how much it acts back, until the system has decayed.
    import scipy.linalg  # which would slow the import of ttmjax

    gramian = lambda flow, ends: scipy.linalg.solve_continuous_lyapunov(flow, ends.T @ ends)
    excited, observed = (
        gramian(decaying, downward[:, :terms] * [[1], [system.leverage]]),
        gramian(decaying.T, upward[None, :terms]),
    )
    rates = np.diagonal(decaying)
    sizes = 2 * rates * np.sqrt(np.abs(np.diagonal(excited * observed)))
    sizes, sines, rates = sizes[:modes], np.pad(sizes[modes:], (0, modes - pairs)), rates[:modes]
    # A mode that turns before it decays counts as one, and acts while in step with a transition.
    turning = np.abs(np.pad(exponents.frequencies, (0, modes - pairs)))
    whole = turning > rates
    detuning = np.abs(turning[:, None] - np.append(system.lines, 0)).min(axis=1)
    nearest = np.hypot(rates, whole * np.maximum(detuning - system.blur, 0))
    places, strengths, exact = closest_line(rates, turning, system.sidebands.unmoved(), 0, rate)
    moved = if_in_step(sizes + sines, rates, turning, system.sidebands, rate)
    closer = whole & (strengths**2 / exact**3 > system.strength**2 / nearest**3)
    # Errors in a line's rate add up for that line's life, which may far outlast the fastest decay.
    widths = exponents.decays + rate
    shapes = widths / (widths**2 + (places[:, None] - turning) ** 2)
    own_rates = slowest + strengths * (shapes @ (sizes + whole * sines)) / 4
    rates, used = np.where(closer, exact, nearest), np.where(closer, strengths, system.strength)
    speeds = np.maximum(
        rates / rate, whole * strengths / used * widths / own_rates * (rates / exact) ** 4
    )
    scale = used / rates**2
    own = np.diagonal(decaying)
    reaches = np.clip(np.sqrt(2 * system.strength * np.abs(np.diagonal(observed)) / own), 1e-3, 1)
    reaches = np.array([reaches[:modes], np.pad(reaches[modes:], (0, modes - pairs))])
    reaches = np.where(whole, reaches.max(axis=0), reaches)
    weights = scale * (sizes + whole * sines)
    raised = whole & (moved[0] > weights)
    speeds = np.where(raised, np.maximum(moved[1], speeds * weights / moved[0]), speeds)
    return np.array([np.where(raised, moved[0], weights), speeds, scale * sines * ~whole, *reaches])


@compiled
def _present(
    source: Source,
    chain: int,
    rate: Float[AnyArray, ""],
    quanta: Bool[AnyArray, "modes levels"],
) -> Float[Array, ""]:
    """The error from these `quanta`. It errs low, or a plan would fail its own run."""
    exponents, sidebands, static = source
    modes, pairs = len(exponents.decays), len(exponents.frequencies)
    amplitudes, rates = jnp.asarray(exponents.amplitudes), exponents.decays + rate
    turning = jnp.pad(jnp.abs(exponents.frequencies), (0, modes - pairs))
    whole, cosines = turning > rates, amplitudes[:, :modes]
    if chain > 1:  # its first link acts for all
        first = modes - chain
        cosines = cosines.at[:, first:].set(0).at[:, first].set(cosines[:, first:].sum(axis=1) / 2)
    sines = jnp.pad(amplitudes[:, modes:-1], ((0, 0), (0, modes - pairs)))
    sizes = jnp.sqrt((cosines**2 + whole[None] * sines**2).sum(axis=0))
    sizes = jnp.where((turning > 0) & ~whole, sizes / 2, sizes)
    moved = if_in_step(whole * sizes, rates, turning, sidebands, rate)
    _, strengths, rates = closest_line(rates, turning, sidebands.unmoved(), static, rate)
    strengths = jnp.where(whole, strengths, sidebands.strengths.max(initial=0).clip(min=static))
    rates = jnp.where(whole, rates, exponents.decays + rate)
    of = lambda weights, speeds: speeds * jnp.where(quanta, gains_of(weights, speeds), 1).prod(1)
    importance = of(strengths * sizes / rates**2, rates / rate)
    importance = jnp.maximum(importance, whole * of(moved[0] / 2, moved[1]))
    return _SAFETY_FACTOR * jnp.linalg.norm(importance * quanta[:, 0])


def _lacking(
    importance: Float[np.ndarray, "... levels"], size: BathSize, shallower: BathSize, fewest: int
) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """The levels that are kept, and the next one's importance, which is 0 if the two differ."""
    levels, fewer = (
        np.clip((importance >= each.least).sum(axis=-1), fewest, MOST_QUANTA)
        for each in (size, shallower)
    )
    following = np.take_along_axis(importance, levels[..., None], axis=-1)[..., 0]
    return levels, (levels == fewer) * following


def _products(
    modes: Sequence[Mode],
) -> tuple[Float[np.ndarray, "modes levels"], Float[np.ndarray, "modes 1"]]:
    weights, speeds = np.array([(mode.weight, mode.speed) for mode in modes]).T
    return np.cumprod(gains_of(weights, speeds), axis=1), speeds[:, None]


def missing_level_error(model: Model, size: BathSize, shallower: BathSize) -> float:
    """The error from the first level that both hierarchies omit. Host."""
    if size.depth is not None:  # every mode then loses a level
        return 0.0
    # Every size holds both levels of a fermion.
    modes = [mode for mode in truncation_of(model, size).modes if not mode.fermionic]
    if not modes:
        return 0.0
    products, speeds = _products(modes)
    error = np.linalg.norm(_lacking(products * speeds, size, shallower, 1)[1])
    # A line's rate follows the broadening by the other modes, so their levels count beside it too.
    for k in np.flatnonzero([mode.oscillates for mode in modes]):
        beside = np.delete(products[k, 0] * products * np.maximum(speeds, speeds[k]), k, axis=0)
        error = max(error, _lacking(beside, size, shallower, 0)[1].max(initial=0))
    return _SAFETY_FACTOR * float(error)


def present_missing_level_error(
    bath: Bath, own: BathPlan, plan: HierarchyPlan, source: Source, duration: Float[AnyArray, ""]
) -> Float[AnyArray, ""]:
    """One bath's `missing_level_error`, as its modes may have grown or come into step since."""
    if plan.rung.depth is not None:
        return np.zeros(())
    modes = [mode for mode in modes_of(0, bath, own) if mode.term < len(source.exponents.decays)]
    levels, planned = _lacking(np.multiply(*_products(modes)), plan.rung, plan.shallower, 1)
    quanta = (np.arange(MOST_QUANTA + 1) <= levels[:, None]) & (planned > 0)[:, None]
    # A run that is longer than the plan's gives a mode more time.
    rate = (0.5 / duration).clip(min(own.own_rate, own.rate), own.rate) + np.zeros(())
    return at_once(_present, source, layout_of(bath, own)[2], rate, quanta)
