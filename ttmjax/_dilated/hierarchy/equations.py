"""The hierarchical equations of motion, in real numbers.

With `C(t) = pᵀ exp(-Γt) q` for a real p, and a ladder operator a for each term, the generator is
`L - Σ Γ_kl a†_k a_l + Σ p_k a_k A + Σ a†_k (Re q_k A + Im q_k B)`, for the `couplings` A and B.
A real basis keeps every auxiliary operator Hermitian (Ikeda and Scholes, 2020).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PyTree

from ..._core.precision import compiled
from ..baths.realisation import Realisation
from ..drives.coefficients import NextStop
from ..evolution.runge_kutta import PreparedField
from ..lindblad.generators import Generator, MatrixGenerator
from .couplings import Couplings, build_couplings, stored
from .indices import Tables


class Gather(eqx.Module):
    """A sparse matrix with a few slots in each row, which XLA fuses into one pass."""

    sources: Int[Array, "slots ..."]
    weights: Float[Array, "slots ..."]

    def __call__(self, forms: Float[Array, "k DD"]) -> Float[Array, "... DD"]:
        total = jnp.zeros((*self.sources.shape[1:], forms.shape[1]), forms.dtype)
        for sources, weights in zip(self.sources, self.weights, strict=True):
            taken = forms.at[sources].get(mode="promise_in_bounds", wrap_negative_indices=False)
            total += weights[..., None] * taken
        return total


class Hierarchy(eqx.Module):
    """All that the baths add to the equation of each auxiliary operator."""

    operators: Complex[Array, "baths D D"]
    markovian: Float[Array, "2 baths"]
    damping: Float[Array, " N"]
    lower: Gather
    turning: Gather
    upper: Gather
    swiftness: Float[Array, ""]  # about the largest frequency that the links add
    diagonal: bool = eqx.field(static=True)

    @property
    def entries(self) -> int:
        return self.operators.shape[-1] ** 2


@compiled
def assemble(
    tables: Tables,
    realisations: list[Realisation],
    reaches: Float[Array, "baths room"],
    operators: list[Complex[Array, "d d"]],
    dims: tuple[int, int],
    diagonal: bool,
) -> Hierarchy:
    """The hierarchy of each bath's realisation and coupling.

    Each quantum is scaled by its term's reach, so that the 2-norm of a row follows its effect on
    the system. The integrator and the projector then spend nothing on what is not felt.
    """
    (lower, turning, upper), count, size = tables, len(operators), dims[0] * dims[1]
    flow, upward, downward, markovian = map(jnp.stack, zip(*realisations, strict=True))
    joint = jnp.stack([jnp.kron(part, jnp.eye(size // len(part))) for part in operators])
    owners = lower.terms // upward.shape[1]
    sources = 2 * count * lower.others + owners
    lifted = downward * reaches[:, None]
    weights = [lower.factors * lifted[:, part].ravel()[lower.terms] for part in range(2)]
    turned = (
        -turning.factors * (reaches[..., None] * flow / reaches[:, None]).ravel()[turning.terms]
    )
    decays = jnp.diagonal(flow, axis1=1, axis2=2).ravel()
    centres = jnp.diagonal(joint, axis1=1, axis2=2).real
    radii = jnp.abs(joint).sum(axis=2) - jnp.abs(centres)
    spreads = (centres + radii).max(axis=1) - (centres - radii).min(axis=1)
    pulls = spreads[:, None] ** 2 * jnp.abs(upward) * jnp.hypot(downward[:, 0], downward[:, 1])
    turns = jnp.abs(flow).sum(axis=2).ravel() - decays
    quanta = lower.factors**2
    swiftness = jnp.sqrt((quanta * pulls.ravel()[lower.terms]).sum(axis=0)) + (
        quanta * turns[lower.terms]
    ).sum(axis=0)
    return Hierarchy(
        joint,
        markovian.T,
        (quanta * decays[lower.terms]).sum(axis=0),
        Gather(jnp.concatenate([sources, sources + count]), jnp.concatenate(weights)),
        Gather(turning.others, turned),
        Gather(upper.others, upper.factors * (upward / reaches).ravel()[upper.terms]),
        jax.lax.stop_gradient(swiftness.max() / 2),
        diagonal,
    )


class HierarchyField(PreparedField):
    """A linear field for `integrate`. A row holds the real form of every auxiliary operator."""

    generator: Generator
    hierarchy: Hierarchy
    couplings: Couplings
    markovian: Float[Array, "DD DD"] | None

    def __init__(self, generator: Generator, hierarchy: Hierarchy) -> None:
        self.generator, self.hierarchy = generator, hierarchy
        self.couplings = build_couplings(hierarchy.operators, hierarchy.diagonal)
        self.markovian = None
        if isinstance(generator, MatrixGenerator):
            self.markovian = self._instant(jnp.eye(hierarchy.entries))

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
            own = stored(own + self._instant(forms))
        sources = self.couplings.spread(forms[:parents]).reshape(-1, hierarchy.entries)
        from_above = self.couplings.collect(hierarchy.upper(forms))
        slope = own - hierarchy.damping[:, None] * forms + hierarchy.turning(forms)
        slope += hierarchy.lower(sources)
        return stored(slope + jnp.pad(from_above, ((0, len(forms) - parents), (0, 0))))

    def act(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        forms = rows.reshape(len(rows), -1, self.hierarchy.entries)
        if len(rows) == 1:
            return self._slope(prepared, forms[0]).reshape(rows.shape)
        return jax.lax.map(lambda forms: self._slope(prepared, forms), forms).reshape(rows.shape)

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        """An estimate of the largest modulus of an eigenvalue."""
        turning = self.generator.rate(t) + self.hierarchy.swiftness
        return jnp.hypot(jax.lax.stop_gradient(self.hierarchy.damping).max(), turning)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.generator.stops(start, end)
