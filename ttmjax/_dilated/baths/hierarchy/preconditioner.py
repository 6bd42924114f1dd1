"""The inverse of an undriven hierarchy without the links between its tiers.

In the eigenbasis of the Hamiltonian each entry of an operator then evolves alone, but for the few
operators of its tier into which it turns.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, Int

from ...._core.checks.tracing import frozen
from ...._core.linalg import dagger, factorise, weighted_sum
from ...evolution.continuous import ContinuousProcess
from ...lindblad.generators import MatrixGenerator
from ...model.model import all_weights, hamiltonian_parts
from .equations import HierarchyField, Terms
from .gathers import once, rows_of
from .indices import Tables

# Larger families of operators are cut into blocks of this many.
_LARGEST_BLOCK = 8


def _blocks_of(tables: Tables) -> Int[np.ndarray, "blocks k"]:
    """The operators that turn into each other, side by side. Padding counts on from the last."""
    from scipy.sparse import coo_array, csgraph  # which would slow the import of ttmjax

    others, _, factors = tables.turning
    count, links = others.shape[1], np.nonzero(factors)
    graph = coo_array((factors[links], (links[1], others[links])), (count, count))
    families = csgraph.connected_components(graph, directed=False)[1]
    sizes = np.bincount(families)
    width = min(_LARGEST_BLOCK, 1 << int(sizes.max() - 1).bit_length())
    order = np.lexsort([families, -sizes[families]])
    return np.append(order, count + np.arange(-count % width)).reshape(-1, width)


def _eigenoperators(generator: MatrixGenerator) -> Complex[Array, "DD DD"]:
    """The real form of each |a⟩⟨b|, continued to complex numbers. They are orthonormal."""
    parts = jnp.stack(hamiltonian_parts(generator.model))
    hamiltonian = jnp.tensordot(all_weights(generator.model, jnp.zeros(()))[: len(parts)], parts, 1)
    states = factorise(lambda H: jnp.linalg.eigh(H)[1], jnp.nan_to_num(hamiltonian))
    products = jnp.einsum("ia,jb->abij", states, states.conj())
    forms = ((1 - 1j) * products + (1 + 1j) * products.swapaxes(2, 3)) / 2
    return forms.reshape(states.size, states.size)


def _inverses(matrices: Complex[Array, "k k ..."]) -> Complex[Array, "k k ..."]:
    """Gauss-Jordan elimination. Damping keeps the pivots from zero, and LAPACK would be slower."""

    def eliminate(k: Array, matrices: Array) -> Array:
        unit = (jnp.arange(len(matrices)) == k)[:, None, None]
        row = jnp.where(unit, 1, matrices[k]) / matrices[k, k][None]
        rest = jnp.where(unit[None], 0, matrices) - matrices[:, k, None] * row[None]
        return jnp.where(unit[:, None], row[None], rest)

    return jax.lax.fori_loop(0, len(matrices), eliminate, matrices)


class _BlockInverse(eqx.Module):
    relaxation: Float[Array, ""]
    blocks: Int[Array, "k blocks"]
    places: Int[Array, " N"]  # of each operator in `blocks`
    basis: Complex[Array, "DD DD"]
    inverses: Complex[Array, "k k blocks DD"]  # by column, and then by row

    def __call__(self, row: Float[Array, " size"]) -> Float[Array, " size"]:
        forms = rows_of(row.reshape(len(self.places), -1), self.blocks)
        into = dagger(self.basis)
        entries = jax.lax.complex(forms @ into.real, forms @ into.imag)
        solved = once(lambda: weighted_sum(entries[:, None], self.inverses))
        forms = solved.real @ self.basis.real - solved.imag @ self.basis.imag
        return rows_of(forms.reshape(-1, len(into)), self.places).ravel()


def _block_inverse(
    blocks: Int[Array, "blocks k"], terms: Terms, process: ContinuousProcess
) -> _BlockInverse:
    field, terms = frozen((cast(HierarchyField, process.generator), terms))
    generator, hierarchy = cast(MatrixGenerator, field.generator), field.hierarchy
    width, t = blocks.shape[1], jnp.zeros(())
    speeds = terms.decays + terms.spins + generator.rate(t)
    relaxation = (terms.pulls / jnp.where(speeds > 0, speeds, 1)).sum() / 4
    places, real = jnp.argsort(blocks.T.ravel())[: field.operators], field.operators > blocks.T
    blocks = jnp.where(real, blocks.T, 0)
    # Entry [j, i, b] is the rate at which member j of block b turns into member i.
    members = hierarchy.turning.sources[:, None, blocks] == blocks[None, :, None]
    turning = (hierarchy.turning.weights[:, None, blocks] * members).sum(axis=0)
    turning = turning * (real[:, None] & real[None])
    basis = _eigenoperators(generator)
    own = jnp.diagonal(basis @ generator.matrix(t) @ dagger(basis))
    damping = hierarchy.damping.at[0].set(relaxation)[blocks]
    diagonal = np.eye(width)[:, :, None, None] * (own[None, None] - damping[..., None])[None]
    return _BlockInverse(
        relaxation, blocks, places, basis, _inverses(diagonal + turning[..., None])
    )


def preconditioner_for(tables: Tables, terms: Terms) -> Partial:
    """The function that makes it from the process of these padded tables."""
    return Partial(_block_inverse, _blocks_of(tables), terms)
