"""Leads, rotating-wave baths and modulated couplings in the hierarchy.

With `L = X + iY`, the coupling `L† B + L B†` is two Hermitian ones. Each pole is a cosine that acts
through X and a sine that acts through Y, and the Y of each such bath is listed after all the baths.

A lead couples through `L = P d`, for the system's parity P. System and lead are then an ordinary
tensor product, so any operation on the system, odd or even, acts on each auxiliary operator alike.
The signs of fermions depend on an operator's quanta alone.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ...._core.grid import Grid
from ...._core.linalg import dagger
from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...lindblad.generators import Generator
from ...model.parity import on_joint_space
from ...spectral.bands import Poles
from ..meter import strengths_at
from ..realisation import Realisation
from .couplings import Couplings
from .equations import Hierarchy, HierarchyField
from .indices import Links, Tables, Truncation, tables_of, term_room
from .process import HierarchyProcess


def quadratures(
    coupling: Complex[AnyArray, "d d"], parities: tuple[float, ...]
) -> tuple[Complex[AnyArray, "D D"], Complex[AnyArray, "D D"]]:
    """X and Y."""
    if parities:
        coupling = np.array(parities)[:, None] * on_joint_space(coupling, len(parities))
    return (coupling + dagger(coupling)) / 2, (coupling - dagger(coupling)) / 2j


@compiled
def realise_poles(poles: Poles, room: int) -> tuple[Realisation, Realisation]:
    """How the cosines and then the sines act through X, and through Y."""
    rates, (emission, absorption) = jnp.asarray(poles.rates), jnp.asarray(poles.amplitudes)
    count, total, excess = len(rates), emission + absorption, emission - absorption
    sizes = jax.lax.stop_gradient(abs(emission) + abs(absorption))
    scales = jnp.tile(jnp.where(sizes > 0, sizes, 1) ** 0.5, 2)
    decays, turns = jnp.diag(rates.real), jnp.diag(rates.imag)
    flow, spare = jnp.block([[decays, -turns], [turns, decays]]), (0, room - 2 * count)

    def through(sines: bool) -> Realisation:
        sides = jnp.stack([total, -1j * excess]) * (1j if sines else 1)
        downward = jnp.concatenate([sides.real, sides.imag], axis=1) / scales[None]
        upward = scales * np.repeat([not sines, sines], count)
        padded = jnp.pad(flow, spare), jnp.pad(upward, spare), jnp.pad(downward, ((0, 0), spare))
        return Realisation(*padded, jnp.zeros(2))

    return through(False), through(True)


def _joined(one: Links, other: Links, axis: int) -> Links:
    """Both, in the fewest slots."""
    links = Links(*(np.concatenate(pair, axis) for pair in zip(one, other, strict=True)))
    order = np.argsort(links.factors == 0, axis=0, kind="stable")
    slots = int((links.factors != 0).sum(axis=0).max())
    return Links(*(np.take_along_axis(part, order, 0)[:slots] for part in links))


@functools.lru_cache(maxsize=8)
def exchange_tables(truncation: Truncation, most: int, rotating: tuple[int, ...]) -> Tables:
    """The links with the signs of fermions, and with those through the Y of `rotating` baths."""
    lower, turning, upper, children = tables_of(truncation, most)
    modes, baths = truncation.modes, upper.terms.shape[2]
    room = term_room(max(max(mode.term, mode.sine) for mode in modes) + 1)
    leads = np.isin(np.arange(baths), [mode.bath for mode in modes if mode.fermionic])
    # A row's slots list its terms in one fixed order, which is that of the fermions.
    fermions = leads[lower.terms // room] & (lower.factors != 0)
    before = np.cumsum(fermions, axis=0) - fermions
    signs = np.ones((lower.terms.shape[1], baths * room), np.int8)
    signs[np.nonzero(fermions)[1], lower.terms[fermions]] = 1 - 2 * (before[fermions] % 2)
    rows = np.arange(len(signs))
    target, source = turning.terms // room, turning.terms // room**2 * room + turning.terms % room
    turned = turning.factors * signs[rows, target] * signs[turning.others, source]
    lower = lower._replace(factors=lower.factors * signs[rows, lower.terms])
    children = children._replace(factors=children.factors * signs[children.others, children.terms])

    shifts = np.zeros(baths, np.int32)
    shifts[list(rotating)] = room * (baths + np.arange(len(rotating)) - np.array(rotating))
    through_y = lambda links: Links(
        links.others,
        links.terms + shifts[links.terms // room],
        links.factors * (shifts[links.terms // room] > 0),
    )
    chosen = lambda links: Links(*(part[..., list(rotating)] for part in links))
    direct = np.zeros(baths * room, bool)
    direct[[mode.bath * room + mode.term for mode in modes if mode.behind < 0]] = True
    cosines, sines = (
        children._replace(factors=children.factors * (direct[children.terms] == kept))
        for kept in (True, False)
    )
    return Tables(
        _joined(lower, through_y(lower), 0),
        turning._replace(factors=turned),
        _joined(cosines, chosen(through_y(sines)), 2),
        _joined(children, chosen(through_y(children)), 2),
    )


def swapped_in(
    tables: Tables, leads: Bool[np.ndarray, " couplings"], baths: int, room: int
) -> Bool[np.ndarray, "parents couplings"]:
    """Where a lead couples to an operator with an odd number of fermions."""
    owners, parents = tables.lower.terms // room, tables.upper.terms.shape[1]
    fermions = leads[owners] & (owners < baths) & (tables.lower.factors != 0)
    return (fermions.sum(axis=0)[:parents, None] % 2 == 1) & leads


class Exchange(NamedTuple):
    """What a hierarchy needs beyond its links, for baths that are not plain."""

    swapped: Bool[np.ndarray, "parents couplings"] | None  # None without leads
    modulations: tuple[int | None, ...]  # the term of the model that holds each coupling's
    instant: bool  # whether any bath has a δ in its correlation function


class _Graded(Couplings):
    """Scaled couplings. Where `swapped`, they spread as `(-B, A)` and collect as B."""

    plain: Couplings
    strengths: Float[Array, " couplings"]
    swapped: Bool[Array, "k couplings"] | None

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 couplings DD"]:
        sides = self.plain.spread(forms)
        if self.swapped is not None:
            other = jnp.stack([-sides[:, 1], sides[:, 0]], axis=1)
            sides = jnp.where(self.swapped[:, None, :, None], other, sides)
        return sides * self.strengths[None, None, :, None]

    def collect(self, forms: Float[Array, "k couplings DD"]) -> Float[Array, "k DD"]:
        forms = forms * self.strengths[None, :, None]
        if self.swapped is None:
            return self.plain.collect(forms)
        # A is antisymmetric and B symmetric, so the transpose of `spread` applies either.
        swapped = self.swapped[..., None]
        sides = jnp.stack([-forms * ~swapped, forms * swapped], axis=1)
        return jax.linear_transpose(self.plain.spread, forms[:, 0])(sides)[0]


class ExchangeField(HierarchyField):
    """The hierarchy's field, with the couplings of the moment."""

    exchange: Exchange

    def __init__(self, generator: Generator, hierarchy: Hierarchy, exchange: Exchange) -> None:
        super().__init__(generator, hierarchy)
        self.exchange = exchange

    def _with(self, strengths: Float[Array, " couplings"], swapped: Any) -> "ExchangeField":
        graded = _Graded(self.couplings, strengths, swapped)
        return eqx.tree_at(lambda field: field.couplings, self, graded)

    def _instant(self, forms: Float[Array, "k DD"]) -> Float[Array, "k DD"]:
        if not isinstance(self.couplings, _Graded) or not self.exchange.instant:
            return jnp.zeros_like(forms)
        unswapped = _Graded(self.couplings.plain, self.couplings.strengths, None)
        return HierarchyField._instant(eqx.tree_at(lambda f: f.couplings, self, unswapped), forms)

    def prepare(self, t: Float[Array, ""]) -> PyTree:
        strengths = strengths_at(self.generator, self.exchange.modulations, t)
        prepared = self.generator.prepare(t)
        if self.markovian is not None:
            prepared += self._with(strengths, None)._instant(jnp.eye(self.hierarchy.entries))
        return prepared, strengths

    def act(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        return HierarchyField.act(self._with(prepared[1], self.exchange.swapped), prepared[0], rows)

    def pull(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        return HierarchyField.pull(
            self._with(prepared[1], self.exchange.swapped), prepared[0], rows
        )


def exchange_process(
    hierarchy: Hierarchy,
    exchange: Exchange,
    grid: Grid,
    generator: Generator,
    accuracy: Float[Array, ""],
) -> HierarchyProcess:
    field = ExchangeField(generator, hierarchy, exchange)
    return HierarchyProcess(grid, generator.model.dims, field, accuracy)
