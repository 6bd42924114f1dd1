"""Arnoldi's process on the changes of a joint state over one stride, U.

With `V` an orthonormal basis for `b = U x - x`, `U b`, `U² b`, …, the state after `j` strides is
`x + y_j V`. Whatever U conserves is absent from `b`, so the projector conserves it too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._core.precision import epsilon
from ..evolution.process import JointProcess
from .reduced import Reduced, without_trace

# Coordinates and changes below these count as absent, for `is_confined`.
ABSENT, STATIONARY = 1e-10, 1e-4


class Krylov(NamedTuple):
    """Room for `room` joint runs. Row `k` of each field is zero until run `k` fills it."""

    basis: Float[Array, "room+1 parts size"]  # the start, then V
    matrix: Float[Array, "room room+1"]
    readout: Float[Array, "room stride parts f"]
    leaks: Float[Array, " room"]  # the norm of what each run left outside the basis so far


def begin(rows: Float[Array, "parts size"], room: int, stride: int, features: int) -> Krylov:
    zeros = lambda *shape: jnp.zeros(shape, rows.dtype)
    return Krylov(
        zeros(room + 1, *rows.shape).at[0].set(rows),
        zeros(room, room + 1),
        zeros(room, stride, len(rows), features),
        zeros(room),
    )


def widened(krylov: Krylov, room: int) -> Krylov:
    more = room - len(krylov.leaks)
    pad = lambda array, axes: jnp.pad(array, [(0, more * (k < axes)) for k in range(array.ndim)])
    return Krylov(*map(pad, krylov, (1, 2, 1, 1)))


def extend(
    process: JointProcess,
    krylov: Krylov,
    k: Int[Array, ""],
    image: Float[Array, "parts size"],
    readout: Float[Array, "stride parts f"],
) -> Krylov:
    """Take in run `k`, which took `basis[k]` to `image`."""
    basis = krylov.basis.reshape(len(krylov.basis), -1)
    rest = without_trace(process, image - jnp.where(k == 0, krylov.basis[0], 0)).ravel()
    index = jnp.arange(len(basis))
    row = ((index == 0) & (k == 0)).astype(rest.dtype)
    for _ in range(2):
        overlaps = jnp.where(index > 0, basis @ rest, 0)
        rest, row = rest - overlaps @ basis, row + overlaps
    square = rest @ rest
    # At a breakdown all later rows stay zero, and the leak stays in the bound.
    broken = square <= (4 * epsilon(rest.dtype)) ** 2 * (1 + row @ row)
    length = jnp.sqrt(jnp.where(broken, 1, square))
    rest = rest.reshape(image.shape)
    return Krylov(
        krylov.basis.at[k + 1].set(jnp.where(broken, 0, rest / length)),
        krylov.matrix.at[k].set(row.at[k + 1].set(jnp.where(broken, 0, length))),
        krylov.readout.at[k].set(readout),
        krylov.leaks.at[k].set(process.norm(jax.lax.stop_gradient(rest)).sum()),
    )


def truncated(krylov: Krylov, rank: Int[Array, ""]) -> tuple[Reduced, Float[Array, " room"]]:
    """The projector on the first `rank` rows, and the norm that each coordinate leaks a stride."""
    index = jnp.arange(len(krylov.leaks))
    kept = index < rank
    matrix = jnp.where(kept[:, None] & kept[None], krylov.matrix[:, :-1], 0)
    leaking = kept & ((index == rank - 1) | (jnp.diagonal(krylov.matrix, 1) == 0))
    state = (index == 0)[None].astype(matrix.dtype)
    return Reduced(state, matrix, krylov.readout), jnp.where(leaking, krylov.leaks, 0)


def is_confined(
    process: JointProcess,
    rows: Float[Array, "parts size"],
    image: Float[Array, "parts size"],
    readout: Float[Array, "stride parts n"],
) -> Bool[Array, ""]:
    """Whether a stride shows a run at a point of symmetry, with an empty level, or at rest."""
    empty = (process.restrict(jnp.abs(image) + jnp.abs(rows)) == 0).all(axis=0).any()
    seen = jnp.abs(jnp.concatenate([readout, process.reduce(image)[None]])).max(axis=(0, 1))
    return empty | (seen[1:] < ABSENT).any() | (jnp.linalg.norm(image - rows) < STATIONARY)
