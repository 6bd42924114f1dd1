"""The slowest modes of the recursion over one period, apart from the trace."""

import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.grid import Grid
from ..._core.linalg import factorise
from ..._core.precision import epsilon, precise
from ..._core.types import AnyArray, ArrayT
from .recursion import as_weights, cycle_from, push

# Above this size, subspace iteration is quicker than finding every eigenvalue.
LARGEST_DENSE = 640
REFINEMENTS = 12


def first_guess(cycle: Float[AnyArray, "period n mn"]) -> tuple[Float[np.ndarray, "c mn"], int]:
    """Rows that begin a subspace iteration, and how many periods of it span the memory."""
    period, n, size = cycle.shape
    rows = np.random.default_rng(0).normal(size=(min(size, n + 32), size))
    return rows.astype(cycle.dtype), math.ceil(size / n / period)


def _across(rows: Float[Array, "c mn"], cycle: Float[Array, "period n mn"], periods: int) -> Array:
    period, n, _ = cycle.shape
    step = jax.checkpoint(lambda rows, phase: (push(rows, rows[:, :n], cycle[phase]), None))
    return jax.lax.scan(step, rows, np.arange(periods * period) % period)[0]


def _by_subspace_iteration(cycle: Float[Array, "period n mn"]) -> Complex[Array, " modes"]:
    guess, periods = first_guess(cycle)

    def refine(basis: Array, _: None) -> tuple[Array, None]:
        return factorise(jnp.linalg.qr, _across(basis, cycle, periods).T)[0].T, None

    basis, _ = jax.lax.scan(refine, jnp.asarray(guess), length=REFINEMENTS)
    # Moduli come from the long operator, on which unconverged modes are already damped.
    long, vectors = factorise(jnp.linalg.eig, (_across(basis, cycle, periods) @ basis.T).T)
    short = (vectors.conj() * ((_across(basis, cycle, 1) @ basis.T).T @ vectors)).sum(axis=0)
    return abs(long) ** (1 / periods) * jnp.exp(1j * jnp.angle(short))


def _monodromy(cycle: Float[Array, "period n mn"]) -> Float[Array, "mn mn"]:
    return _across(jnp.eye(cycle.shape[-1], dtype=cycle.dtype), cycle, 1)


@jax.custom_jvp
def _largest(cycle: Float[Array, "period n mn"]) -> Complex[Array, " n"]:
    if cycle.shape[-1] > LARGEST_DENSE:
        values = _by_subspace_iteration(cycle)
    else:
        values = factorise(jnp.linalg.eigvals, _monodromy(cycle))
    return values[jnp.argsort(-abs(values))[: cycle.shape[1]]]


@_largest.defjvp
@precise
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule inverts the eigenvector matrix, which zero tensors make singular.
    matrix, change = jax.jvp(_monodromy, primals, tangents)
    values, right = factorise(jnp.linalg.eig, matrix)
    order = jnp.argsort(-abs(values))[: primals[0].shape[1]]
    values, right = values[order], right[:, order]
    # A GPU finds only right eigenvectors by itself, so the left ones are the transpose's.
    partners, left = factorise(jnp.linalg.eig, matrix.T)
    left = left[:, abs(partners[:, None] - values[None]).argmin(axis=0)]
    overlap = (left * right).sum(axis=0)
    simple = abs(overlap) > epsilon(matrix.dtype) ** 0.5
    slopes = (left * (change.astype(right.dtype) @ right)).sum(axis=0)
    return values, jnp.where(simple, slopes / jnp.where(simple, overlap, 1), 0)


def multipliers(
    tensors: Float[Array, "starts m n n"], grid: Grid, keeps_trace: Bool[AnyArray, ""]
) -> Complex[Array, " n"]:
    """The d² largest factors by which a mode changes in one period, largest first.

    Where the tensors keep the trace, the mode that carries it is left out.
    """
    counted = (np.arange(tensors.shape[-1]) > 0) | jnp.logical_not(keeps_trace)
    finite = jnp.isfinite(tensors).all()
    tensors = jnp.where(finite & (counted[:, None] & counted[None])[None, None], tensors, 0)
    return jnp.where(
        finite, _largest(cycle_from(as_weights(tensors), grid, grid.transient)), np.nan
    )


def is_stable(radius: Float[ArrayT, ""]) -> Bool[ArrayT, ""]:
    """Conserved quantities and undamped oscillations, of radius 1 up to rounding, are stable."""
    return cast(ArrayT, radius <= 1 + max(1e-8, 100 * epsilon(radius.dtype)))
