"""The superoperators `A = -i[V, ·]` and `B = {V, ·}` of each bath, acting on real forms.

On a real form R, a superoperator S acts as Re S on R plus Im S on its transpose.
"""

import abc
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ...._core.checks.tracing import is_concrete, to_host
from ...._core.types import AnyArray
from ...lindblad.layouts import Layout, find_layouts
from .gathers import Gather, once, rows_of

# Up to this many numbers in an operator, a superoperator beats products of operators.
_SMALL = 64
# Up to this many levels, diagonal couplings save less than a second compilation costs.
FEW_LEVELS = 4


def _transposed(forms: Float[Array, "... DD"]) -> Float[Array, "... DD"]:
    size = math.isqrt(forms.shape[-1])
    return forms.reshape(*forms.shape[:-1], size, size).swapaxes(-1, -2).reshape(forms.shape)


class Couplings(eqx.Module):
    """The couplings of all the baths."""

    @abc.abstractmethod
    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        """`A` and `B` of each bath, on each form."""

    @abc.abstractmethod
    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        """The sum of each bath's `A` on its own forms."""

    def from_below(self, links: Gather, forms: Float[Array, "k DD"]) -> Float[Array, "N DD"]:
        """The sum over `links` into the `spread` of the forms: first those to A, and then to B."""
        return links(self.spread(forms).reshape(-1, forms.shape[1]))

    def from_above(self, links: Gather, forms: Float[Array, "N DD"]) -> Float[Array, "k DD"]:
        """The `collect` of what `links` gather for each bath."""
        return self.collect(links(forms))


class DiagonalCouplings(Couplings):
    """Diagonal couplings multiply each entry by a number."""

    differences: Float[Array, "baths DD"]
    sums: Float[Array, "baths DD"]

    def __init__(self, operators: Complex[Array, "baths D D"]) -> None:
        values = jnp.diagonal(operators, axis1=1, axis2=2).real
        self.differences = (values[:, None, :] - values[:, :, None]).reshape(len(values), -1)
        self.sums = (values[:, None, :] + values[:, :, None]).reshape(len(values), -1)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        sides = jnp.stack([_transposed(forms), forms], axis=1)
        return sides[:, :, None] * jnp.stack([self.differences, self.sums])[None]

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        return _transposed((-forms * self.differences[None]).sum(axis=1))

    def from_below(self, links: Gather, forms: Float[Array, "k DD"]) -> Float[Array, "N DD"]:
        patterns = jnp.concatenate([self.differences, self.sums])
        mirrored, count = once(lambda: _transposed(forms)), np.int32(len(patterns))

        def read(slot: int, sources: Array) -> Array:
            side = mirrored if 2 * slot < len(links.sources) else forms
            parents, kinds = jax.lax.div(sources, count), jax.lax.rem(sources, count)
            return rows_of(side, parents) * rows_of(patterns, kinds)

        return links.summed(read)

    def from_above(self, links: Gather, forms: Float[Array, "N DD"]) -> Float[Array, "k DD"]:
        def part(bath: int) -> Array:
            own = Gather(links.sources[..., bath], links.weights[..., bath])
            return -self.differences[bath][None] * own(forms)

        total = once(lambda: sum(map(part, range(1, len(self.differences))), part(0)))
        return once(lambda: _transposed(total))


class OperatorCouplings(Couplings):
    """For large spaces: no superoperator is formed, and bands and tensor factors are used."""

    real: Float[Array, "baths ..."]
    imag: Float[Array, "baths ..."]
    layouts: tuple[Layout, Layout] = eqx.field(static=True)

    def __init__(
        self, operators: Complex[Array, "baths D D"], layouts: tuple[Layout, Layout]
    ) -> None:
        self.real, self.imag = layouts[0].pack(operators.real), layouts[1].pack(operators.imag)
        self.layouts = layouts

    def _of_one(self, a: Array, b: Array, forms: Float[Array, "k DD"]) -> tuple[Array, Array]:
        """`A` and `B` of the coupling `a + ib`."""
        (real, imag), size = self.layouts, math.isqrt(forms.shape[-1])
        direct = forms.reshape(-1, size, size)
        # As a is symmetric and b antisymmetric, these are aR and Ra, and bR and -Rb.
        by_a, by_b = (
            [layout.multiply(part, direct, axis) for axis in (1, 2)]
            for layout, part in ((real, a), (imag, b))
        )
        commutator = by_b[0] + by_b[1] + (by_a[0] - by_a[1]).swapaxes(1, 2)
        anticommutator = by_a[0] + by_a[1] - (by_b[0] - by_b[1]).swapaxes(1, 2)
        return commutator.reshape(forms.shape), anticommutator.reshape(forms.shape)

    def _sides(self, forms: Float[Array, "k baths DD"]) -> tuple[Array, Array]:
        """`A` and `B` of each bath on its own forms."""
        return jax.vmap(self._of_one, (0, 0, 1), 1)(self.real, self.imag, forms)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        each = jnp.broadcast_to(forms[:, None], (len(forms), len(self.real), forms.shape[1]))
        return once(lambda: jnp.stack(self._sides(each), axis=1))

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        return self._sides(forms)[0].sum(axis=1)


class MatrixCouplings(Couplings):
    """For small spaces: matrices that multiply forms from the right."""

    outward: Float[Array, "DD 2*baths*DD"]
    inward: Float[Array, "baths*DD DD"]

    def __init__(self, operators: Complex[Array, "baths D D"]) -> None:
        entries, dense = operators.shape[-1] ** 2, Layout("dense", (operators.shape[-1], 1))
        units = jnp.eye(entries, dtype=operators.real.dtype)
        images = OperatorCouplings(operators, (dense, dense)).spread(units)
        self.outward = images.reshape(entries, -1)
        self.inward = images[:, 0].swapaxes(0, 1).reshape(-1, entries)

    def spread(self, forms: Float[Array, "k DD"]) -> Float[Array, "k 2 baths DD"]:
        return (forms @ self.outward).reshape(len(forms), 2, -1, forms.shape[1])

    def collect(self, forms: Float[Array, "k baths DD"]) -> Float[Array, "k DD"]:
        return forms.reshape(len(forms), -1) @ self.inward


# How the couplings are applied: as "matrices", as "diagonal", or with the layouts of their parts.
Structure = str | tuple[Layout, Layout]


def structure_of(couplings: list[Complex[AnyArray, "_d _d"]], dims: tuple[int, int]) -> Structure:
    """Call this outside `jit`, where the couplings are still concrete."""
    levels = math.prod(dims)
    if levels <= FEW_LEVELS:
        return "matrices"
    if is_concrete(couplings):
        couplings = [np.kron(part, np.eye(levels // len(part))) for part in to_host(couplings)]
        if not np.triu(couplings, 1).any():
            return "diagonal"
    return "matrices" if levels**2 <= _SMALL else find_layouts(cast(list, couplings), dims)


def build_couplings(operators: Complex[Array, "baths D D"], structure: Structure) -> Couplings:
    if isinstance(structure, tuple):
        return OperatorCouplings(operators, structure)
    return (DiagonalCouplings if structure == "diagonal" else MatrixCouplings)(operators)
