"""The currents of the baths, from the state and each bath's field `tr_B(B ρ)`. Traced code.

That field gives the coupling's energy. The rate at which a bath's own motion changes that energy is
`-d⟨H_B⟩/dt` (Kato and Tanimura, 2016).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.grid import Grid
from ..._core.hierarchy_plan import BathPlan
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..evolution.metered import Meter
from ..lindblad.generators import Generator, Structure, build_generator
from ..lindblad.real_forms import from_joint, to_joint
from ..lindblad.scheme import structure_unless_small
from ..model.model import Model, exchanges_in, without_baths

Operators = Complex[Array, "couplings D D"]


class Fields(NamedTuple):
    """How a treatment of baths holds their fields.

    There is a coupling for each bath, and then one for the Y of each that exchanges quanta.
    """

    couplings: Operators
    white: Float[Array, "2 couplings"]  # the δ in C(t)
    values: Float[Array, "couplings k"]  # each field, as a sum of the operators that are read
    motions: Float[Array, "couplings k"]  # and what the bath's own motion adds to it in unit time
    feeds: Float[Array, "2 couplings couplings"]  # Re C(0) and Im C(0), without the δ
    pulls: Float[Array, "couplings terms"]  # each term's size in C(t), times the coupling's square
    speeds: Float[Array, "couplings terms"]  # and how fast it changes


def strengths_at(generator: Generator, modulations: tuple[int | None, ...], t: Array) -> Array:
    """The present g of each coupling."""
    terms = generator.model.terms
    values = [1.0 if k is None else terms[k].coefficient.traced(t) for k in modulations]
    return jnp.stack([jnp.real(value).astype(t.dtype) for value in values])


def _sides(couplings: Operators, targets: Operators) -> tuple[Operators, Operators]:
    """A and B."""
    left, right = couplings @ targets, targets @ couplings
    return -1j * (left - right), left + right


def _means(observables: Operators, states: Operators) -> Float[Array, "..."]:
    return (observables * states.swapaxes(-1, -2)).sum(axis=(-2, -1)).real


class BathMeter(Meter):
    """It reads the state, and then the operators that the fields are made of."""

    generator: Generator
    fields: Fields
    potentials: Float[Array, " exchanges"]
    modulations: tuple[int | None, ...] = eqx.field(static=True)

    def _instant(self, t: Array, state: Array, fields: Operators, g: Array, slopes: Array) -> Array:
        """The part of a δ in C(t): the commutator of its action with the rest of the equation."""
        couplings, weights = self.fields.couplings, self.fields.white[:, :, None, None]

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
        couplings, _, values, motions, feeds, *_ = self.fields
        exchanges = np.array(self.exchanges, int)
        baths = len(couplings) - len(exchanges)
        strengths = lambda t: strengths_at(self.generator, self.modulations, t)
        g, slopes = jax.jvp(strengths, (jnp.asarray(t),), (jnp.ones_like(t),))
        forms = numbers.reshape(values.shape[1], -1)
        state, fields = from_joint(forms[0]), from_joint(values @ forms)
        sides = jnp.stack(_sides(couplings, state[None]))
        fed = jnp.einsum("sce,seij->cij", feeds * g[None, None] + 0j, sides)
        motion = from_joint(motions @ forms) + fed
        energies = g * (_means(couplings, motion) + self._instant(t, state, fields, g, slopes))
        x, y = exchanges, baths + np.arange(len(exchanges))
        particles = g[x] * (_means(couplings[x], fields[y]) - _means(couplings[y], fields[x]))
        heat = energies[:baths].at[x].add(energies[y] - self.potentials * particles)
        return jnp.concatenate([heat, particles]) / self.units


@compiled
def _meter(
    model: Model,
    structure: Structure | None,
    fields: Fields,
    places: Int[Array, " k"],
    potentials: list[Array],
    exchanges: tuple[int, ...],
    modulations: tuple[int | None, ...],
    grid: Grid,
    decay: Float[Array, ""],
) -> BathMeter:
    generator = build_generator(model, structure)
    first, last = grid.time(jnp.asarray(0)), grid.time(jnp.asarray(grid.starts))
    times = jnp.linspace(first, last, 16)
    energy = jax.vmap(generator.rate)(times).max() + decay + 0.1 * grid.starts / (last - first)
    g = jax.vmap(lambda t: strengths_at(generator, modulations, t))(times)
    # About the most that the golden rule could give any bath.
    rates = (fields.pulls / (fields.speeds + energy)).sum(axis=1) * (g**2).max(axis=0)
    rate, edges = jnp.where(rates.max() > 0, rates.max(), energy), jnp.array(potentials, float)
    units = rate * jnp.array([energy] * (len(rates) - len(exchanges)) + [1.0] * len(exchanges))
    units = jax.lax.stop_gradient(units)
    return BathMeter(places, units, exchanges, generator, fields, edges, modulations)


def bath_meter(
    model: Model,
    plans: tuple[BathPlan, ...],
    fields: Fields,
    operators: Int[AnyArray, " k"],
    modulations: tuple[int | None, ...],
    grid: Grid,
) -> BathMeter:
    """The meter that reads these `operators` of a row, of which the first is the state."""
    entries, exchanges = fields.couplings.shape[-1] ** 2, exchanges_in(model)
    places = (entries * operators[:, None] + np.arange(entries)).ravel()
    potentials = [model.baths[k].edge for k in exchanges]
    fixed = exchanges, modulations, grid, np.array(max(plan.rate for plan in plans))
    structure = structure_unless_small(model)
    return _meter(without_baths(model), structure, fields, places, potentials, *fixed)
