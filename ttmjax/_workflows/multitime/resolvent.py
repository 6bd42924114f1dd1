"""The Laplace transform of a joint state at many frequencies. All of it is traced code.

`(s - L)⁻¹ x` lies in the same Krylov space of the generator L for every s, so one Arnoldi process
serves them all: the shifted full orthogonalisation method. A complex vector is two real rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from ..._core.precision import precise
from ..._dilated.evolution.continuous import Adjoint
from ..._dilated.evolution.runge_kutta import PreparedField

# The basis is read in blocks of this many vectors, and only as far as it is filled.
_BLOCK = 16


class Resolved(NamedTuple):
    rows: Float[Array, "2 f size"]
    residual: Float[Array, ""]  # the largest, for a vector of length 1


class _Arnoldi(NamedTuple):
    rank: Int[Array, ""]
    basis: Float[Array, "blocks block 2*size"]
    columns: Complex[Array, "room room"]  # of the Hessenberg matrix
    polynomials: Complex[Array, "room f"]  # of L that make the basis, at each shift
    ranks: Int[Array, " f"]  # at which each shift stopped
    residuals: Float[Array, " f"]


def _times(factors: Complex[Array, " f"], rows: Float[Array, "2 f size"]) -> Array:
    real, imaginary = factors.real[:, None], factors.imag[:, None]
    return jnp.stack([real * rows[0] - imaginary * rows[1], real * rows[1] + imaginary * rows[0]])


def _combined(weights: Complex[Array, "... k"], basis: Float[Array, "k 2*size"]) -> Array:
    """`weights @ basis`, as `(2, ..., size)`."""
    (a, b), (c, d) = (
        jnp.split(part, 2, -1) for part in jnp.stack([weights.real, weights.imag]) @ basis
    )
    return jnp.stack([a - d, b + c])


def _extended(
    act: Callable[[Array], Array], shifts: Complex[Array, " f"], aim: Array, now: _Arnoldi
) -> _Arnoldi:
    k, last = now.rank, now.rank // _BLOCK

    def orthogonalised(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Most cancels against the newest vectors, so they come first and once more at the end.
        (rest, column), block = carry, jnp.where(turn == 0, last, turn - 1)
        vectors, turned = now.basis[block], jnp.concatenate([rest[1], -rest[0]])
        overlaps = jax.lax.complex(vectors @ rest.ravel(), vectors @ turned)
        return rest - _combined(overlaps, vectors), column.at[block].add(overlaps)

    image = act(now.basis[last, k % _BLOCK].reshape(2, -1))
    blank = jnp.zeros(now.basis.shape[:2], shifts.dtype)
    rest, column = jax.lax.fori_loop(0, last + 2, orthogonalised, (image, blank))
    length, active = jnp.linalg.norm(rest), now.residuals > aim
    following = shifts * now.polynomials[k] - column.ravel() @ now.polynomials
    residuals = jnp.where(active, length / jnp.abs(following), now.residuals)
    return _Arnoldi(
        k + 1,
        now.basis.at[divmod(k + 1, _BLOCK)].set(rest.ravel() / jnp.where(length > 0, length, 1)),
        now.columns.at[k].set(column.ravel().at[k + 1].set(length)),
        now.polynomials.at[k + 1].set(jnp.where(residuals > aim, following / length, 0)),
        now.ranks + active,
        residuals,
    )


def _coordinates(found: _Arnoldi, shifts: Complex[Array, " f"]) -> Complex[Array, "room f"]:
    """Solve each shift's Hessenberg system from its last row up, by Hyman's method."""
    matrix = found.columns.T
    unbalanced = lambda k, solution: shifts * solution[k] - matrix[k] @ solution

    def row(turn: Array, solution: Array) -> Array:
        k = found.rank - turn
        earlier = unbalanced(k, solution) / matrix[k, k - 1]
        return solution.at[k - 1].set(jnp.where(k < found.ranks, earlier, solution[k - 1]))

    last = (jnp.arange(len(matrix))[:, None] == found.ranks - 1).astype(shifts.dtype)
    solution = jax.lax.fori_loop(1, found.rank, row, last)
    return solution / unbalanced(0, solution)


@precise
def _solve(
    field: PreparedField, rows: Float[Array, "2 size"], shifts: Array, aim: Array, room: int
) -> Resolved:
    blocks = min(room, rows.shape[1] + _BLOCK) // _BLOCK + 1
    room, length = blocks * _BLOCK, jnp.linalg.norm(rows)
    basis = jnp.zeros((blocks, _BLOCK, rows.size), rows.dtype)
    begin = _Arnoldi(
        jnp.zeros((), int),
        basis.at[0, 0].set(rows.ravel() / jnp.where(length > 0, length, 1)),
        jnp.zeros((room, room), shifts.dtype),
        jnp.zeros((room, len(shifts)), shifts.dtype).at[0].set(1),
        jnp.zeros(len(shifts), int),
        jnp.full(len(shifts), jnp.where(length == 0, 0, jnp.inf), rows.dtype),
    )
    prepared = field.prepare(jnp.zeros(()))
    found = jax.lax.while_loop(
        lambda now: (now.rank < room - 1) & (now.residuals > aim).any(),
        lambda now: _extended(lambda rows: field.act(prepared, rows), shifts, aim, now),
        begin,
    )
    weights = jnp.where(length == 0, 0, length * _coordinates(found, shifts))
    return Resolved(_combined(weights.T, found.basis.reshape(room, -1)), found.residuals.max())


def _solve_each(
    field: PreparedField, rows: Float[Array, "2 f size"], shifts: Array, aim: Array, room: int
) -> Float[Array, "2 f size"]:
    """A derivative carries no status, so one that may be far off is NaN."""

    def one(item: tuple[Array, Array]) -> Array:
        solved, residual = _solve(field, item[0], item[1][None], aim, room)
        return solved[:, 0] * jnp.where(residual <= jnp.sqrt(aim), 1, jnp.nan)

    return jax.lax.map(one, (rows.swapaxes(0, 1), shifts)).swapaxes(0, 1)


def _shifted(field: PreparedField, shifts: Array, rows: Float[Array, "2 f size"]) -> Array:
    moved = field(jnp.zeros(()), rows.reshape(-1, rows.shape[-1]))
    return _times(shifts, rows) - moved.reshape(rows.shape)


@eqx.filter_custom_jvp
def resolvent(
    field: PreparedField,
    rows: Float[Array, "2 size"],
    shifts: Complex[Array, " f"],
    aim: Float[Array, ""],
    *,
    room: int,
) -> Resolved:
    """`∫₀^∞ exp(-st) exp(Lt) x dt` for each shift s, to a residual of `aim` within the `room`."""
    return _solve(field, rows, shifts, aim, room)


@resolvent.def_jvp
@precise
def _resolvent_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, room: int) -> Any:
    """A derivative may leave the state's Krylov space, so each shift gets one of its own."""
    field, _, shifts, aim = primals
    found = resolvent(*primals, room=room)
    excess = lambda field, rows, shifts: rows[:, None] - _shifted(field, shifts, found.rows)
    source = eqx.filter_jvp(excess, primals[:3], tangents[:3])[1]
    slopes = jnp.zeros_like(found.rows)
    if source is not None:
        slopes = jax.lax.custom_linear_solve(
            lambda rows: _shifted(field, shifts, rows),
            source,
            lambda _, rows: _solve_each(field, rows, shifts, aim, room),
            lambda _, rows: _solve_each(Adjoint(field), rows, shifts.conj(), aim, room),
        )
    return found, Resolved(slopes, jnp.zeros_like(found.residual))
