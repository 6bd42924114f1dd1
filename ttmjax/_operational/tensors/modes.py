"""The slowest modes of the recursion over one period, apart from the trace."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.checks.tracing import frozen, namespace
from ..._core.grid import Grid
from ..._core.linalg import factorise
from ..._core.loops import scan
from ..._core.precision import epsilon
from .recursion import as_weights, cycle_from, push

# Above this size, subspace iteration is quicker than finding every eigenvalue.
_LARGEST_DENSE = 640


def _net_change(tensors: Float[Array, "starts m n n"]) -> Float[Array, "starts n n"]:
    return frozen(tensors).sum(axis=1) - np.eye(tensors.shape[-1], dtype=tensors.dtype)[None]


def trace_defect(tensors: Float[Array, "starts m n n"]) -> Float[Array, ""]:
    """The most that a state of coordinate size 1 can add to the trace, over all lags."""
    return abs(_net_change(tensors)[:, 0]).max()


def keeps_trace(tensors: Float[Array, "starts m n n"]) -> Bool[Array, ""]:
    """Whether any trace defect is noise: small, and either no pure loss or slow beside the rest."""
    change, defect = _net_change(tensors), trace_defect(tensors)
    row, d = change[:, 0].mean(axis=0), math.isqrt(tensors.shape[-1])
    gain = row[0] + ((row[1:] ** 2).sum() / max(d - 1, 1)) ** 0.5
    slow = defect <= 5e-3 * abs(change).max() + 200 * epsilon(tensors.dtype)
    return (defect <= 5e-3) & (slow | (gain > 0.25 * defect))


def trace_drift(tensors: Float[Array, "starts m n n"], steps: int) -> Float[Array, ""]:
    """About the most that a defect which counts as noise can change the trace in a run, up to 2."""
    xp, rows, d = namespace(tensors), _net_change(tensors)[:, 0], math.isqrt(tensors.shape[-1])
    rate = (abs(rows[:, 0]) + ((d - 1) * (rows[:, 1:] ** 2).sum(axis=1)) ** 0.5).max()
    drifting = keeps_trace(tensors)
    return xp.where(drifting, xp.expm1(xp.minimum(rate * float(steps), math.log(3))), 0)


def _across(rows: Float[Array, "c mn"], cycle: Float[Array, "period n mn"], periods: int) -> Any:
    xp, (period, n, _) = namespace(rows, cycle), cycle.shape

    def step(rows: Array, phase: Array) -> tuple[Array, Array]:
        return push(rows, rows[:, :n], cycle[phase]), phase

    return scan(xp, step, rows, np.arange(periods * period) % period)[0]


def _by_subspace_iteration(cycle: Float[Array, "period n mn"]) -> Complex[Array, " modes"]:
    xp, (period, n, size) = namespace(cycle), cycle.shape
    periods = math.ceil(size / n / period)

    def refine(basis: Array, index: Array) -> tuple[Array, Array]:
        return factorise(xp.linalg.qr, _across(basis, cycle, periods).T)[0].T, index

    guess = np.random.default_rng(0).normal(size=(min(size, n + 32), size)).astype(cycle.dtype)
    basis, _ = scan(xp, refine, guess, np.arange(12))
    # Moduli come from the long operator, on which unconverged modes are already damped.
    long, vectors = factorise(xp.linalg.eig, (_across(basis, cycle, periods) @ basis.T).T)
    short = (vectors.conj() * ((_across(basis, cycle, 1) @ basis.T).T @ vectors)).sum(axis=0)
    return abs(long) ** (1 / periods) * xp.exp(1j * xp.angle(short))


def _monodromy(cycle: Float[Array, "period n mn"]) -> Float[Array, "mn mn"]:
    return _across(namespace(cycle).eye(cycle.shape[-1], dtype=cycle.dtype), cycle, 1)


def _largest(cycle: Float[Array, "period n mn"]) -> Complex[Array, " n"]:
    xp = namespace(cycle)
    if cycle.shape[-1] > _LARGEST_DENSE:
        values = _by_subspace_iteration(cycle)
    else:
        values = factorise(xp.linalg.eigvals, _monodromy(cycle)) + 0j
    return values[xp.argsort(-abs(values))[: cycle.shape[1]]]


_traced_largest = jax.custom_jvp(_largest)


@_traced_largest.defjvp
def _largest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule inverts the eigenvector matrix, which zero tensors make singular.
    matrix, change = jax.jvp(_monodromy, primals, tangents)
    values, left, right = factorise(jax.lax.linalg.eig, matrix)
    order = jnp.argsort(-abs(values))[: primals[0].shape[1]]
    left, right = left[:, order].conj(), right[:, order]
    overlap = (left * right).sum(axis=0)
    simple = abs(overlap) > epsilon(matrix.dtype) ** 0.5
    slopes = (left * (change.astype(right.dtype) @ right)).sum(axis=0)
    return values[order], jnp.where(simple, slopes / jnp.where(simple, overlap, 1), 0)


def multipliers(tensors: Float[Array, "starts m n n"], grid: Grid) -> Complex[Array, " n"]:
    """The d² largest factors by which a mode changes in one period, largest first.

    Where the tensors keep the trace, the mode that carries it is left out.
    """
    xp, n = namespace(tensors), tensors.shape[-1]
    kept = (np.arange(n) > 0) | ~keeps_trace(tensors)
    finite = xp.isfinite(tensors).all()
    tensors = xp.where(finite & kept[:, None] & kept[None, :], tensors, 0)
    cycle = cycle_from(as_weights(tensors), grid, grid.transient)
    return xp.where(finite, _largest(cycle) if xp is np else _traced_largest(cycle), np.nan)


def is_stable(radius: Float[Array, ""]) -> Bool[Array, ""]:
    """Conserved quantities and undamped oscillations, of radius 1 up to rounding, are stable."""
    return radius <= 1 + max(1e-8, 100 * epsilon(radius.dtype))
