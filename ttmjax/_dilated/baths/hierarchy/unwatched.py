"""Modes to which two hierarchies give the same levels, so that their distance is blind to them.

The importance of the first level that such a mode lacks stands for its error.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...._core.checks.tracing import at_once
from ...._core.hierarchy_plan import BathPlan, HierarchyPlan, Rung
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...model.bath import Bath
from ...model.model import Model
from ..resonances import Source, closest_line, if_in_step
from .building import layout_of, modes_of, truncation_of
from .indices import MOST_QUANTA, Mode, gains_of

# Against converged hierarchies, errors were at most about this many times that importance.
_CAUTION = 2.0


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
    return _CAUTION * jnp.linalg.norm(importance * quanta[:, 0])


def _lacking(
    importance: Float[np.ndarray, "... levels"], rung: Rung, shallower: Rung, fewest: int
) -> tuple[Int[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """The levels that are kept, and the next one's importance, which is 0 if they are watched."""
    levels, fewer = (
        np.clip((importance >= each.least).sum(axis=-1), fewest, MOST_QUANTA)
        for each in (rung, shallower)
    )
    following = np.take_along_axis(importance, levels[..., None], axis=-1)[..., 0]
    return levels, (levels == fewer) * following


def _products(
    modes: Sequence[Mode],
) -> tuple[Float[np.ndarray, "modes levels"], Float[np.ndarray, "modes 1"]]:
    weights, speeds = np.array([(mode.weight, mode.speed) for mode in modes]).T
    return np.cumprod(gains_of(weights, speeds), axis=1), speeds[:, None]


def unwatched_error(model: Model, rung: Rung, shallower: Rung) -> float:
    """The error from the first level that the unwatched modes lack. Host."""
    if rung.depth is not None:  # every mode then loses a level
        return 0.0
    modes = truncation_of(model, rung).modes
    products, speeds = _products(modes)
    error = np.linalg.norm(_lacking(products * speeds, rung, shallower, 1)[1])
    # A line's rate follows the broadening by the other modes, so their levels count beside it too.
    for k in np.flatnonzero([mode.oscillates for mode in modes]):
        beside = np.delete(products[k, 0] * products * np.maximum(speeds, speeds[k]), k, axis=0)
        error = max(error, _lacking(beside, rung, shallower, 0)[1].max(initial=0))
    return _CAUTION * float(error)


def unwatched_now(
    bath: Bath, own: BathPlan, plan: HierarchyPlan, source: Source, duration: Float[AnyArray, ""]
) -> Float[AnyArray, ""]:
    """One bath's `unwatched_error`, as its modes may have grown or come into step since."""
    if plan.rung.depth is not None:
        return np.zeros(())
    modes = [mode for mode in modes_of(0, bath, own) if mode.term < len(source.exponents.decays)]
    levels, planned = _lacking(np.multiply(*_products(modes)), plan.rung, plan.shallower, 1)
    quanta = (np.arange(MOST_QUANTA + 1) <= levels[:, None]) & (planned > 0)[:, None]
    # A run that is longer than the plan's gives a mode more time.
    rate = (0.5 / duration).clip(min(own.own_rate, own.rate), own.rate) + np.zeros(())
    return at_once(_present, source, layout_of(bath, own)[2], rate, quanta)
