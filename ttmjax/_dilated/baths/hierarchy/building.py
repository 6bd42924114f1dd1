"""From a model and a size of a plan to the hierarchy's arrays."""

import dataclasses
import itertools
import math
from typing import cast

import equinox as eqx
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Complex, Float

from ...._core.checks.capacity import capacity, require_memory
from ...._core.checks.sharing import shared
from ...._core.checks.tracing import at_once, to_host
from ...._core.errors import TTMError
from ...._core.hierarchy_plan import BathPlan, BathSize, FittedPoles, FittedRates, HierarchyPlan
from ...._core.types import AnyArray
from ...model.bath import Bath, Explicit
from ...model.model import Model, exchanges_in, modulations_of
from ...spectral.bands import Poles
from ...spectral.exponents import Exponents
from ..merging import merged
from ..planned import exponents_for
from ..poles.planned import poles_for
from ..realisation import Realisation, realise
from .couplings import structure_of
from .equations import Terms, assemble, terms_of
from .exchange import (
    Exchange,
    exchange_process,
    exchange_tables,
    quadratures,
    realise_poles,
    swapped_in,
)
from .indices import (
    MOST_QUANTA,
    Mode,
    Tables,
    Truncation,
    census,
    count_at_depth,
    padded,
    tables_of,
    term_room,
)
from .process import hierarchy_process

# Working copies of a row: in a Runge-Kutta step, and in a projector of a usual rank.
_STEP_COPIES, _PROJECTOR_COPIES = 24, 64


def _groups(baths: tuple[BathPlan, ...]) -> list[tuple[int, ...]]:
    """The model's baths that each of these stands for. The single ones keep their order."""
    taken = {k for bath in baths for k in bath.members}
    singles = (k for k in itertools.count() if k not in taken)
    return [bath.members or (next(singles),) for bath in baths]


def _form(bath: Bath) -> tuple[int | None, bool, bool]:
    density, count = bath.density, None
    if isinstance(density, Explicit | Poles):
        count = len(density.modes if isinstance(density, Explicit) else density.rates)
    return count, bath.rotating, bath.fermionic


def require_same_baths(model: Model, baths: tuple[BathPlan, ...]) -> None:
    """Refuse a plan that was made for baths of another kind."""
    planned = {
        k: (len(bath.weights) if bath.fit is None else None, bath.rotating, bool(bath.parities))
        for bath, group in zip(baths, _groups(baths), strict=True)
        for k in group
    }
    if dict(enumerate(map(_form, model.baths))) != planned:
        raise TTMError(
            f"`plan` was made for {len(planned)} bath(s), which differ from the model's "
            f"{len(model.baths)} in number, in kind, or in their number of exponents. Take the "
            "plan from a run of a model with baths of this form."
        )


def as_built(model: Model, baths: tuple[BathPlan, ...]) -> tuple[Model, tuple[BathPlan, ...]]:
    """The model with the baths that the hierarchy has, and one plan for each.

    Baths that acted as one run apart if their couplings are traced or no longer proportional.
    """
    require_same_baths(model, baths)
    if not any(plan.members for plan in baths):
        return model, baths
    pairs: list[tuple[Bath, BathPlan]] = []
    for plan, group in zip(baths, _groups(baths), strict=True):
        members, plan = [model.baths[k] for k in group], dataclasses.replace(plan, members=())
        whole = merged(members)
        pairs += [(bath, plan) for bath in (members if whole is None else [whole])]
    built, plans = zip(*pairs, strict=True)
    return eqx.tree_at(lambda model: model.baths, model, built), plans


def kept_apart(plan: HierarchyPlan) -> HierarchyPlan:
    """The plan in which each merged bath has the fit of their sum for itself."""

    def of(size: BathSize) -> BathSize:
        pairs = zip(size.baths, _groups(size.baths), strict=True)
        own = {k: dataclasses.replace(bath, members=()) for bath, group in pairs for k in group}
        return dataclasses.replace(size, baths=tuple(own[k] for k in sorted(own)))

    if not any(bath.members for bath in plan.rung.baths):
        return plan
    sizes = of(plan.rung), of(plan.shallower), plan.refitted and of(plan.refitted)
    return HierarchyPlan(*sizes, plan.depth_caution, plan.fit_caution, None, None)


def bath_and_plan(model: Model, baths: tuple[BathPlan, ...], index: int) -> tuple[Bath, BathPlan]:
    """One of the model's baths, with any that act as one with it, and their plan."""
    plan, group = next(pair for pair in zip(baths, _groups(baths), strict=True) if index in pair[1])
    return merged([model.baths[k] for k in group]) or model.baths[index], plan


def sharing(baths: tuple[BathPlan, ...]) -> dict[FittedRates, list[int]]:
    """The baths that have each fit."""
    groups: dict[FittedRates, list[int]] = {}
    for k, bath in enumerate(baths):
        if isinstance(bath.fit, FittedRates):
            groups.setdefault(bath.fit, []).append(k)
    return groups


def without_exchange(
    model: Model, baths: tuple[BathPlan, ...]
) -> tuple[Model, tuple[BathPlan, ...]]:
    """`as_built`, with only the baths whose coupling is Hermitian."""
    model, baths = as_built(model, baths)
    kept = tuple(bath for bath in model.baths if not bath.rotating)
    if len(kept) == len(baths):
        return model, baths
    plans = tuple(plan for plan in baths if not plan.rotating)
    return eqx.tree_at(lambda model: model.baths, model, kept), plans


def planned_exponents(model: Model, baths: tuple[BathPlan, ...]) -> list[Exponents]:
    """Each bath's own exponents, or those that its planned fit gives it."""
    model, baths = as_built(model, baths)
    exponents = {
        k: bath.density.exponents
        for k, bath in enumerate(model.baths)
        if isinstance(bath.density, Explicit)
    }
    for fit, members in sharing(baths).items():
        exponents |= zip(
            members, exponents_for([model.baths[k] for k in members], fit), strict=True
        )
    return [exponents[k] for k in range(len(baths))]


def layout_of(bath: Bath, plan: BathPlan) -> tuple[list[int], int, int]:
    """Where the plan lists each mode, how many oscillate, and how many form the chain."""
    if plan.rotating:
        return list(range(len(plan.weights))), len(plan.weights), 0
    if isinstance(plan.fit, FittedRates):
        return list(range(len(plan.weights))), len(plan.fit.frequencies), plan.fit.chained
    assert isinstance(bath.density, Explicit)
    modes = bath.density.modes
    places = [modes.index(mode) for mode in range(max(modes) + 1)]
    return places, len(bath.density.exponents.frequencies), 0


def _reaches(bath: Bath, plan: BathPlan, room: int) -> Float[np.ndarray, " room"]:
    places, pairs, _ = layout_of(bath, plan)
    sines = [plan.sine_reaches[place] or plan.reaches[place] for place in places[:pairs]]
    reaches = [plan.reaches[place] for place in places] + sines
    return np.array(reaches + [1.0] * (room - len(reaches)))


def modes_of(k: int, bath: Bath, plan: BathPlan) -> list[Mode]:
    places, pairs, chain = layout_of(bath, plan)
    modes = []
    for term, place in enumerate(places):
        sine = len(places) + term if term < pairs else -1
        if sine >= 0 and plan.sines[place]:
            modes.append(Mode(k, sine, -1, term, plan.sines[place], plan.speeds[place]))
            sine = -1
        behind = term - 1 if term > len(places) - chain else -1
        importance = plan.weights[place], plan.speeds[place]
        modes.append(Mode(k, term, sine, behind, *importance, bath.fermionic))
    return modes


def truncation_of(model: Model, rung: BathSize) -> Truncation:
    model, plans = as_built(model, rung.baths)
    pairs = enumerate(zip(model.baths, plans, strict=True))
    modes = tuple(mode for k, pair in pairs for mode in modes_of(k, *pair))
    return Truncation(modes, rung.least, MOST_QUANTA if rung.depth is None else rung.depth)


def bytes_of_an_operator(model: Model, truncation: Truncation, rows: int) -> int:
    numbers = (model.dims[0] * model.dims[1]) ** 2
    copies = (
        _STEP_COPIES * min(rows, 2 * numbers)
        + 2 * len(model.baths)
        + max(_PROJECTOR_COPIES, 4 * rows)
    )
    return 8 * numbers * copies + 200 * len(truncation.modes)


def require_room(model: Model, truncation: Truncation, rows: int) -> int:
    """The number of operators, counted before any is stored."""
    each = bytes_of_an_operator(model, truncation, rows)
    if truncation.least == 0:
        if truncation.depth > MOST_QUANTA:
            raise TTMError(f"`depth` is {truncation.depth}, but can be at most {MOST_QUANTA}.")
        count = count_at_depth(truncation)
    else:
        counted = census(truncation, capacity() // each)
        count = capacity() // each + 1 if counted is None else counted.operators
    count = min(count, 10**200)
    require_memory(
        count * each,
        f"A hierarchy of {count:.3g} operators on {model.dims[0] * model.dims[1]} levels",
        "Use a smaller depth, fewer terms, or a larger tol.",
    )
    return count


def _realisations(model: Model, plans: tuple[BathPlan, ...], room: int) -> list[Realisation]:
    """That of each bath, and then that of the Y of each rotating one."""
    ordinary = iter(planned_exponents(*without_exchange(model, plans)))
    first, second = [], []
    for bath, plan in zip(model.baths, plans, strict=True):
        if plan.rotating:
            poles = poles_for(bath, cast(FittedPoles | None, plan.fit))
            through_x, through_y = at_once(realise_poles, poles, room)
            first.append(through_x)
            second.append(through_y)
        else:
            first.append(at_once(realise, next(ordinary), layout_of(bath, plan)[2], room))
    return first + second


def _couplings(model: Model, plans: tuple[BathPlan, ...]) -> list[Complex[AnyArray, "_d _d"]]:
    """The Hermitian operator of each of the `_realisations`."""
    parts = [
        quadratures(to_host(bath.coupling), plan.parities) if plan.rotating else (bath.coupling,)
        for bath, plan in zip(model.baths, plans, strict=True)
    ]
    return [part[0] for part in parts] + [part[1] for part in parts if len(part) > 1]


def ingredients(model: Model, rung: BathSize, rows: int) -> tuple[Tables, Terms, Exchange]:
    """The links and terms of concrete or traced baths, if `rows` rows can be evolved at once."""
    return shared(_ingredients, model, rung, rows)


def _ingredients(model: Model, rung: BathSize, rows: int) -> tuple[Tables, Terms, Exchange]:
    model, plans = as_built(model, rung.baths)
    truncation = truncation_of(model, dataclasses.replace(rung, baths=plans))
    most, rotating = require_room(model, truncation, rows), exchanges_in(model)
    tables = (
        exchange_tables(truncation, most, rotating) if rotating else tables_of(truncation, most)
    )
    room = term_room(1 + max(max(mode.term, mode.sine) for mode in truncation.modes))
    owners = [*range(len(plans)), *rotating]
    reaches = np.array([_reaches(model.baths[k], plans[k], room) for k in owners])
    parts = _realisations(model, plans, room), reaches, _couplings(model, plans)
    terms = at_once(terms_of, *parts, model.dims[0] * model.dims[1])
    if rotating:  # a quantum is listed for X and for Y, but decays once
        once = np.arange(len(owners) * room) < len(plans) * room
        terms = terms._replace(decays=terms.decays * once, spins=terms.spins * once)
    leads, modulations = np.array([model.baths[k].fermionic for k in owners]), modulations_of(model)
    exchange = Exchange(
        swapped_in(tables, leads, len(plans), room) if leads.any() else None,
        tuple(modulations[k] for k in owners),
        len(rotating) < len(plans),
    )
    return tables, terms, exchange


def build_hierarchy(model: Model, rung: BathSize, rows: int = 1) -> Partial:
    """The function that makes the process, with the hierarchy's arrays."""
    tables, terms, exchange = ingredients(model, rung, rows)
    tables = padded(tables, math.prod(model.dims) ** 2)
    structure = structure_of(_couplings(*as_built(model, rung.baths)), model.dims)
    hierarchy = assemble(tables, terms, structure)
    if all(bath.is_plain for bath in model.baths):
        return Partial(hierarchy_process, hierarchy)
    if (swapped := exchange.swapped) is not None:
        spare = tables.upper.terms.shape[1] - len(swapped)
        exchange = exchange._replace(swapped=np.pad(swapped, ((0, spare), (0, 0))))
    return Partial(exchange_process, hierarchy, exchange)
