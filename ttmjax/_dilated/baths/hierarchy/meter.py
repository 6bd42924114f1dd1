"""The currents of the baths, from the state and the first tier of a hierarchy. Traced code.

The first tier holds `tr_B(B ρ)`, and so the coupling's energy. The rate at which a bath's own
motion changes that energy is `-d⟨H_B⟩/dt` (Kato and Tanimura, 2016).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._core.grid import Grid
from ...._core.precision import compiled
from ...evolution.metered import Meter
from ...lindblad.generators import Generator, Structure, build_generator
from ...lindblad.real_forms import from_joint, to_joint
from ...model.model import Model, exchanges_in, without_baths
from .equations import Terms
from .exchange import Exchange, strengths_at
from .indices import Tables

Operators = Complex[Array, "couplings D D"]


def _sides(couplings: Operators, targets: Operators) -> tuple[Operators, Operators]:
    """A and B."""
    left, right = couplings @ targets, targets @ couplings
    return -1j * (left - right), left + right


def _means(observables: Operators, states: Operators) -> Float[Array, "..."]:
    return (observables * states.swapaxes(-1, -2)).sum(axis=(-2, -1)).real


class HierarchyMeter(Meter):
    """It reads the state, and then the operator with one quantum in each term of each coupling."""

    generator: Generator
    terms: Terms
    potentials: Float[Array, " exchanges"]
    modulations: tuple[int | None, ...] = eqx.field(static=True)

    def _instant(self, t: Array, state: Array, fields: Operators, g: Array, slopes: Array) -> Array:
        """The part of a δ in C(t): the commutator of its action with the rest of the equation."""
        couplings, weights = self.terms.operators, self.terms.markovian[:, :, None, None]

        def acted(targets: Operators) -> Operators:
            commutator, anticommutator = _sides(couplings, targets)
            return weights[0] * commutator + weights[1] * anticommutator

        own = acted(state[None])
        fields = g[:, None, None] * (fields + g[:, None, None] * own)
        free = from_joint(self.generator(t, to_joint(jnp.concatenate([state[None], own]))))
        before = acted((free[0] + _sides(couplings, fields)[0].sum(axis=0))[None])
        pushed = lambda coupling, field: _sides(coupling[None], acted(field[None]))[0]
        after = free[1:] + jax.vmap(pushed)(couplings, fields).sum(axis=0)
        return g * _means(couplings, before - after) + slopes * _means(couplings, own)

    def read(self, t: Float[Array, ""], numbers: Float[Array, " k"]) -> Float[Array, " readings"]:
        terms, exchanges = self.terms, np.array(self.exchanges, int)
        couplings, (count, room, _) = terms.operators, terms.turns.shape
        baths = count - len(exchanges)
        owners = np.append(np.arange(baths), exchanges)
        strengths = lambda t: strengths_at(self.generator, self.modulations, t)
        g, slopes = jax.jvp(strengths, (jnp.asarray(t),), (jnp.ones_like(t),))
        forms = numbers.reshape(1 + count * room, -1)
        state, first = from_joint(forms[0]), forms[1:].reshape(count, room, -1)
        lowered, lifted = terms.lowered.reshape(count, room), terms.lifted.reshape(2, count, room)
        fields = from_joint(jnp.einsum("ck,ckx->cx", lowered, first))
        motion = from_joint(jnp.einsum("ck,ckl,clx->cx", lowered, terms.turns, first))
        feeds = jnp.einsum("ck,sek->sce", lowered, lifted) * (g * (owners[:, None] == owners))[None]
        motion += jnp.einsum("sce,seij->cij", feeds + 0j, jnp.stack(_sides(couplings, state[None])))
        energies = g * (_means(couplings, motion) + self._instant(t, state, fields, g, slopes))
        x, y = exchanges, baths + np.arange(len(exchanges))
        particles = g[x] * (_means(couplings[x], fields[y]) - _means(couplings[y], fields[x]))
        heat = energies[:baths].at[x].add(energies[y] - self.potentials * particles)
        return jnp.concatenate([heat, particles]) / self.units


@compiled
def _meter(
    model: Model,
    structure: Structure | None,
    terms: Terms,
    places: Int[Array, " k"],
    potentials: list[Array],
    exchanges: tuple[int, ...],
    modulations: tuple[int | None, ...],
    grid: Grid,
    decay: Float[Array, ""],
) -> HierarchyMeter:
    generator, (count, room, _) = build_generator(model, structure), terms.turns.shape
    first, last = grid.time(jnp.asarray(0)), grid.time(jnp.asarray(grid.starts))
    times = jnp.linspace(first, last, 16)
    energy = jax.vmap(generator.rate)(times).max() + decay + 0.1 * grid.starts / (last - first)
    g = jax.vmap(lambda t: strengths_at(generator, modulations, t))(times)
    # About the most that the golden rule could give any bath.
    speeds = abs(terms.turns).sum(axis=2) + energy
    rates = (terms.pulls.reshape(count, room) / speeds).sum(axis=1) * (g**2).max(axis=0)
    rate, edges = jnp.where(rates.max() > 0, rates.max(), energy), jnp.array(potentials, float)
    units = rate * jnp.array([energy] * (count - len(exchanges)) + [1.0] * len(exchanges))
    units = jax.lax.stop_gradient(units)
    return HierarchyMeter(places, units, exchanges, generator, terms, edges, modulations)


def hierarchy_meter(
    model: Model,
    structure: Structure | None,
    tables: Tables,
    terms: Terms,
    exchange: Exchange,
    grid: Grid,
    decay: float,
) -> HierarchyMeter:
    others, labels, factors = (part[:, 0] for part in tables.children)
    operators, entries = np.zeros(1 + len(terms.lowered), int), terms.operators[0].size
    operators[1 + labels[factors != 0]] = others[factors != 0]
    places = (entries * operators[:, None] + np.arange(entries)).ravel()
    exchanges = exchanges_in(model)
    potentials = [model.baths[k].edge for k in exchanges]
    fixed = exchanges, exchange.modulations, grid, np.array(decay)
    return _meter(without_baths(model), structure, terms, places, potentials, *fixed)
