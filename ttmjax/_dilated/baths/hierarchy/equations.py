"""The hierarchical equations of motion, in real numbers.

With `C(t) = pᵀ exp(-Γt) q` for a real p, and a ladder operator a for each term, the generator is
`L - Σ Γ_kl a†_k a_l + Σ p_k a_k A + Σ a†_k (Re q_k A + Im q_k B)`, for the `couplings` A and B.
A real basis keeps every auxiliary density operator Hermitian (Ikeda and Scholes, 2020).
"""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ...._core.precision import compiled
from ...._core.types import AnyArray
from ...drives.coefficients import NextStop
from ...evolution.field import Extent
from ...evolution.integrator import STABLE_STEP
from ...evolution.runge_kutta import PreparedField
from ...lindblad.generators import Generator, MatrixGenerator
from ...model.model import all_weights
from ..realisation import Realisation
from .couplings import Couplings, Structure, build_couplings
from .gathers import Gather, once
from .indices import Tables

# A term whose coupling, over its rate, has a smaller square is lost in the integrator's error.
_FAINT = 1e-8


class Transposed(eqx.Module):
    """The transposes of a hierarchy's links, as gathers too. A scatter is five times slower."""

    lower: tuple[Gather, Gather]  # to A and to B
    turning: Gather
    upper: Gather


class Hierarchy(eqx.Module):
    """All that the baths add to the equation of each auxiliary density operator."""

    operators: Complex[Array, "baths D D"]
    markovian: Float[Array, "2 baths"]
    damping: Float[Array, " N"]
    lower: Gather
    turning: Gather
    upper: Gather
    transposed: Transposed
    swiftness: Float[Array, ""]  # about the largest frequency that the links add
    refinement: Float[Array, ""]  # by which steps are shortened
    structure: Structure = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return self.operators.shape[-1] ** 2


class Terms(NamedTuple):
    """What a quantum in each term of each bath does, whatever the hierarchy's size."""

    operators: Complex[Array, "baths D D"]
    markovian: Float[Array, "2 baths"]
    lifted: Float[Array, "2 terms"]  # through A and through B
    lowered: Float[Array, " terms"]
    turns: Float[Array, "baths room room"]
    decays: Float[Array, " terms"]
    pulls: Float[Array, " terms"]  # the square of the frequency that it adds between tiers
    spins: Float[Array, " terms"]  # the frequency that it adds within one
    faint: Bool[Array, ""]  # whether a bath or a line is all but switched off


@jax.custom_jvp
def _step_refinement(couplings: PyTree, differentiated: Float[Array, ""]) -> Float[Array, ""]:
    """1, unless the `couplings` are `differentiated`.

    The control of errors cannot see a term that is switched off, but the derivative by its
    strength does. Steps that are merely stable would not follow it.
    """
    return jnp.ones_like(differentiated)


_step_refinement.defjvp(lambda primals, _: (primals[1], jnp.zeros_like(primals[1])))


@compiled
def terms_of(
    realisations: list[Realisation],
    reaches: Float[AnyArray, "baths room"],
    operators: list[Complex[AnyArray, "d d"]],
    size: int,
) -> Terms:
    """The terms of each bath's realisation and coupling, for a joint space of `size` levels.

    Each quantum is scaled by its term's reach, so that the 2-norm of a row follows its effect on
    the system. The integrator and the projector then spend nothing on what has none.
    """
    flow, upward, downward, markovian = map(jnp.stack, zip(*realisations, strict=True))
    joint = jnp.stack([jnp.kron(part, jnp.eye(size // len(part))) for part in operators])
    decays = jnp.diagonal(flow, axis1=1, axis2=2).ravel()
    centres = jnp.diagonal(joint, axis1=1, axis2=2).real
    radii = jnp.abs(joint).sum(axis=2) - jnp.abs(centres)
    spreads = (centres + radii).max(axis=1) - (centres - radii).min(axis=1)
    pulls = spreads[:, None] ** 2 * jnp.abs(upward) * jnp.hypot(downward[:, 0], downward[:, 1])
    own = decays.reshape(pulls.shape)
    spins = jnp.abs(flow).sum(axis=2) - own
    # Padding, sines and the later links of a chain are not coupled themselves.
    coupled = jnp.abs(upward) > 1e-12 * jnp.abs(upward).max(axis=1, keepdims=True)
    resolved = pulls > _FAINT * (own + spins) ** 2
    return Terms(
        joint,
        markovian.T,
        (downward * reaches[:, None]).swapaxes(0, 1).reshape(2, -1),
        (upward / reaches).ravel(),
        -reaches[..., None] * flow / reaches[:, None],
        decays,
        *jax.lax.stop_gradient((pulls.ravel(), spins.ravel())),
        ~resolved.any(axis=1).all() | (coupled & (spins > own) & ~resolved).any(),
    )


@compiled
def assemble(tables: Tables, terms: Terms, structure: Structure) -> Hierarchy:
    (lower, turning, upper, children), count = tables, len(terms.operators)
    owners = lower.terms // terms.turns.shape[-1]
    sources = 2 * count * lower.others + owners
    gather = lambda links, table: Gather(links.others, links.factors * table.ravel()[links.terms])
    weights = [gather(lower, part).weights for part in terms.lifted]
    transposed = Transposed(
        (gather(children, terms.lifted[0]), gather(children, terms.lifted[1])),
        gather(turning, terms.turns.swapaxes(1, 2)),
        Gather(count * lower.others + owners, gather(lower, terms.lowered).weights),
    )
    total = lambda table: (lower.factors**2 * table[lower.terms]).sum(axis=0)
    swiftness = jnp.sqrt(total(terms.pulls)) + total(terms.spins)
    # A derivative's generic state fills the padding too, where it must not last for ever.
    damping, padding = total(terms.decays), jnp.all(lower.factors == 0, axis=0).at[0].set(False)
    return Hierarchy(
        terms.operators,
        terms.markovian,
        jnp.where(padding, jax.lax.stop_gradient(damping.max()), damping),
        Gather(jnp.concatenate([sources, sources + count]), jnp.concatenate(weights)),
        gather(turning, terms.turns),
        gather(upper, terms.lowered),
        transposed,
        jax.lax.stop_gradient(swiftness.max() / 2),
        _step_refinement((terms.lifted, terms.operators), jnp.where(terms.faint, STABLE_STEP, 1.0)),
        structure,
    )


class AuxiliaryField(PreparedField):
    """A field for `integrate`. A row holds all auxiliary density operators, as real forms."""

    # Only the first operator is the state. Others may always be empty, or at rest.
    entries: ClassVar[int] = 1

    @property
    @abc.abstractmethod
    def operators(self) -> int:
        """How many a row has, the state included."""


class HierarchyField(AuxiliaryField):
    """The operators are those of a hierarchy."""

    generator: Generator
    hierarchy: Hierarchy
    couplings: Couplings
    markovian: Float[Array, "DD DD"] | None
    # The fastest operators only follow the others, so stability sets the step from the start.
    first_step: ClassVar[float] = 5.9

    def __init__(self, generator: Generator, hierarchy: Hierarchy) -> None:
        self.generator, self.hierarchy = generator, hierarchy
        self.couplings = build_couplings(hierarchy.operators, hierarchy.structure)
        self.markovian = None
        if isinstance(generator, MatrixGenerator):
            self.markovian = self._instant(jnp.eye(hierarchy.entries))

    @property
    def operators(self) -> int:
        return len(self.hierarchy.damping)

    def _instant(self, forms: Float[Array, "k DD"]) -> Float[Array, "k DD"]:
        """The effect of the δ in each correlation function."""
        weighted = self.hierarchy.markovian[None, :, :, None] * self.couplings.spread(forms)
        return self.couplings.collect(weighted[:, 0] + weighted[:, 1])

    def prepare(self, t: Float[Array, ""]) -> PyTree:
        prepared = self.generator.prepare(t)
        return prepared if self.markovian is None else prepared + self.markovian

    def _slope(self, prepared: PyTree, forms: Float[Array, "N DD"]) -> Float[Array, "N DD"]:
        hierarchy, parents = self.hierarchy, self.hierarchy.upper.sources.shape[1]
        own = self.generator.act(prepared, forms)
        if self.markovian is None:
            own += self._instant(forms)
        above = self.couplings.from_above(hierarchy.upper, forms)

        def slope() -> Array:
            below = self.couplings.from_below(hierarchy.lower, forms[:parents])
            within = own - hierarchy.damping[:, None] * forms + hierarchy.turning(forms)
            return within + below + jnp.pad(above, ((0, len(forms) - parents), (0, 0)))

        return once(slope)

    def _pulled(self, prepared: PyTree, forms: Float[Array, "N DD"]) -> Float[Array, "N DD"]:
        """The transpose of `_slope`."""
        hierarchy, couplings, links = self.hierarchy, self.couplings, self.hierarchy.transposed
        parents = forms[: hierarchy.upper.sources.shape[1]]
        back = lambda function, like, image: jax.linear_transpose(function, like)(image)[0]
        own = self.generator.pull(prepared, forms)
        if self.markovian is None:
            own += back(self._instant, forms, forms)
        gathered = [once(functools.partial(side, forms)) for side in links.lower]
        above = once(lambda: back(couplings.spread, parents, jnp.stack(gathered, axis=1)))
        sources = once(lambda: back(couplings.collect, gathered[0], parents))

        def slope() -> Array:
            below = links.upper(sources.reshape(-1, hierarchy.entries))
            within = own - hierarchy.damping[:, None] * forms + links.turning(forms)
            return within + below + jnp.pad(above, ((0, len(forms) - len(parents)), (0, 0)))

        return once(slope)

    def _each(self, slope: Callable[[Array], Array], rows: Array) -> Array:
        forms = jnp.asarray(rows).reshape(len(rows), -1, self.hierarchy.entries)
        return (slope(forms[0]) if len(rows) == 1 else jax.lax.map(slope, forms)).reshape(
            rows.shape
        )

    def act(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        return self._each(lambda forms: self._slope(prepared, forms), rows)

    def pull(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        return self._each(lambda forms: self._pulled(prepared, forms), rows)

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """An estimate of the largest modulus of an eigenvalue."""
        turning = self.generator.rate(t) + self.hierarchy.swiftness
        damping, refinement = jax.lax.stop_gradient(
            (self.hierarchy.damping, self.hierarchy.refinement)
        )
        return refinement * jnp.hypot(damping.max(), turning)

    def extent(self) -> Extent | None:
        if self.generator.model.driven:
            return None
        own = self.generator.discs.extent(all_weights(self.generator.model, jnp.zeros(())))
        damping, swiftness = self.hierarchy.damping.max(), self.hierarchy.swiftness
        return Extent(own.damping + damping, own.turning + swiftness)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.generator.stops(start, end)
