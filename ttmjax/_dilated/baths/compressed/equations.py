"""The equations of motion on a compressed bath, in real numbers.

As in the hierarchy, a row holds one Hermitian operator for each state of the bath. The first is
the state of the system.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from ...._core.linalg import thin_product
from ...._core.types import AnyArray
from ...drives.coefficients import NextStop
from ...lindblad.generators import Generator, MatrixGenerator
from ...lindblad.real_forms import from_joint, to_joint
from ..hierarchy.couplings import Couplings, Structure, build_couplings
from ..hierarchy.equations import AuxiliaryField
from .stability import Damping, Generators

# Up to this many numbers in a row, one product with a stored matrix beats several thin ones.
_STORED = 192


class CompressedBaths(eqx.Module):
    """All that the baths add to the equation."""

    generators: Generators
    damping: Damping
    fastest: Float[AnyArray, ""]
    projectors: Complex[AnyArray, "2 pairs D D"]
    operators: tuple[Complex[AnyArray, "_d _d"], ...]
    structure: Structure = eqx.field(static=True)

    def joint_couplings(self) -> Complex[Array, "baths D D"]:
        levels = self.projectors.shape[-1]
        return jnp.stack([jnp.kron(v, jnp.eye(levels // len(v))) for v in self.operators])


class _Damper(eqx.Module):
    """A `Damping` on real forms. Only the few operators between its two products are complex."""

    left: Float[Array, "2*modes room"]
    right: Float[Array, "room 2*modes"]
    projectors: Complex[Array, "2 modes D D"]

    def __init__(self, damping: Damping, projectors: Complex[AnyArray, "2 pairs D D"]) -> None:
        self.left = jnp.concatenate([damping.left.real, damping.left.imag])
        self.right = 2 * jnp.concatenate([damping.right.real, damping.right.imag]).T
        self.projectors = jnp.asarray(projectors)[:, damping.pairs]

    def __call__(self, forms: Float[Array, "c room DD"]) -> Float[Array, "c room DD"]:
        parts = from_joint(jnp.einsum("mj,cjx->cmx", self.left, forms))
        (real, imaginary), (kets, bras) = jnp.split(parts, 2, axis=1), self.projectors[:, None]
        projected = thin_product(thin_product(kets, real + 1j * imaginary), bras)
        sides = to_joint(jnp.concatenate([projected, 1j * projected], axis=1))
        return jnp.einsum("im,cmx->cix", self.right, sides)


class CompressedField(AuxiliaryField):
    """The operators are those of the bath's compressed states."""

    generator: Generator
    couplings: Couplings
    white: Float[Array, "2 baths"]
    instant: Float[Array, "DD DD"] | None
    drift: Float[Array, "room room"]
    # For each bath. Many diagonal couplings take fewer products with one for each level.
    links: Float[Array, "k 2 room room"]
    damper: _Damper
    stored: Float[Array, "size size"] | None  # all but the system's own part, for a short row
    fastest: Float[Array, ""]
    diagonal: bool = eqx.field(static=True)
    first_step: ClassVar[float] = 3.0

    def __init__(self, generator: Generator, baths: CompressedBaths) -> None:
        levels = generator.model.dims[0] * generator.model.dims[1]
        joint = baths.joint_couplings()
        self.drift, commutators, anticommutators, self.white, _ = baths.generators
        self.generator, self.fastest = generator, jnp.asarray(baths.fastest)
        self.diagonal = (
            baths.structure == "diagonal" and len(joint) > 2 and levels <= 4 * len(joint)
        )
        self.couplings = build_couplings(joint, baths.structure)
        self.links = jnp.stack([commutators, anticommutators], axis=1)
        if self.diagonal:
            self.links = jnp.tensordot(jnp.diagonal(joint, 0, 1, 2).real.T, self.links, 1)
        self.damper, self.instant = _Damper(baths.damping, baths.projectors), None
        if isinstance(generator, MatrixGenerator):
            self.instant = self._instant(jnp.eye(levels**2))
        self.stored, size = None, len(self.drift) * levels**2
        if self.instant is not None and size <= _STORED:
            self.stored = self._of_baths(jnp.eye(size))

    @property
    def operators(self) -> int:
        return len(self.drift)

    def _instant(self, forms: Float[Array, "k DD"]) -> Float[Array, "k DD"]:
        """The effect of the δ in each correlation function."""
        weighted = self.white[None, :, :, None] * self.couplings.spread(forms)
        return self.couplings.collect(weighted[:, 0] + weighted[:, 1])

    def prepare(self, t: Float[Array, ""]) -> PyTree:
        prepared = self.generator.prepare(t)
        return prepared if self.instant is None else prepared + self.instant

    def _by_level(self, forms: Float[Array, "c room DD"]) -> Float[Array, "c room DD"]:
        """An entry feels the links of its row's level, and those of its column's."""
        direct = forms.reshape(*forms.shape[:2], len(self.links), -1)
        mirrored = direct.swapaxes(2, 3)
        sides = jnp.stack([jnp.stack([-mirrored, direct]), jnp.stack([direct, mirrored])])
        rows, columns = jnp.einsum("apij,spcjab->sciab", self.links, sides)
        return (rows + columns.swapaxes(2, 3)).reshape(forms.shape)

    def _of_baths(self, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        forms = rows.reshape(len(rows), self.operators, -1)
        if self.diagonal:
            linked = self._by_level(forms)
        else:
            spread = self.couplings.spread(forms.reshape(-1, forms.shape[2]))
            spread = spread.reshape(*forms.shape[:2], 2, len(self.links), -1)
            linked = jnp.einsum("mpij,cjpmx->cix", self.links, spread)
        drifted = jnp.einsum("ij,cjx->cix", self.drift, forms) + self.damper(forms)
        return (drifted + linked).reshape(rows.shape)

    def act(self, prepared: PyTree, rows: Float[Array, "c ..."]) -> Float[Array, "c ..."]:
        rows = jnp.asarray(rows)
        flat = rows.reshape(len(rows) * self.operators, -1)
        if self.stored is not None:
            # A batch that shares its baths takes this as one large product.
            shared = rows.reshape(len(rows), -1) @ self.stored
            return thin_product(flat, prepared).reshape(rows.shape) + shared.reshape(rows.shape)
        own = self.generator.act(prepared, flat)
        if self.instant is None:
            own += self._instant(flat)
        return own.reshape(rows.shape) + self._of_baths(rows)

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.hypot(jax.lax.stop_gradient(self.fastest), self.generator.rate(t))

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.generator.stops(start, end)
