"""Rows, or observables, followed through the steps of a `Leg`. All of it is traced code."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.linalg import factorise
from ..._core.operations import Operation, real_matrix_of
from ..._dilated.evolution.process import JointProcess
from ..._dilated.lindblad.real_forms import embedding, reduce_forms
from ..._dilated.projection.replay import error_of_a_step, replay
from ..._dilated.projection.run import SaveSpec
from .legs import Leap, Leg, Stops

# A factorisation of the rows' overlaps costs about as much as a step for each so many rows.
_ROWS_A_STEP, _MOST_MIXED = 64, 2048
_BATCH = 64

Read = Callable[[Float[Array, "... size"]], Float[Array, "... q"]]


class Passage(JointProcess):
    """A process from its step `first` on, or its transpose from there back.

    It counts everything as environment, so that the projector reads and keeps only the trace.
    """

    process: JointProcess
    first: Int[Array, ""]
    backward: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.process.size

    @property
    def step_error(self) -> Float[Array, ""]:
        return self.process.step_error

    def advance(self, step: Int[Array, ""], rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
        if self.backward:
            return self.process.retreat(self.first - step - 1, rows)
        return self.process.advance(self.first + step, rows)

    def lift(self, forms: Float[Array, "... DD"]) -> Float[Array, "... size"]:
        return self.process.lift(forms)

    def embed(self, references: Complex[Array, "... D D"]) -> Float[Array, "... 1 size"]:
        return self.lift(embedding(references, 1))

    def reduce(self, rows: Float[Array, "... size"]) -> Float[Array, "... 1"]:
        """An observable's trace is not conserved, so it shows none."""
        return reduce_forms(self.process.restrict(rows), self.dims) * (not self.backward)

    def apply(
        self, operation: Operation, rows: Float[Array, "... size"]
    ) -> Float[Array, "... size"]:
        return rows * real_matrix_of(operation)[0, 0]

    def norm(self, rows: Float[Array, "... size"]) -> Float[Array, "..."]:
        """For an observable, the most that it gives on a state, whose row is about 1 long."""
        return 2 * jnp.linalg.norm(rows, axis=-1) if self.backward else self.process.norm(rows)


class Followed(NamedTuple):
    seen: Float[Array, "... waits q"]
    final: Float[Array, "... size"]  # after the last step that was taken directly
    errors: Float[Array, " 2"]  # of any row: the projector's, and all the rest


def _march(
    passage: Passage, row: Float[Array, " size"], stops: Stops, last: Array, read: Read
) -> tuple[Float[Array, "waits q"], Float[Array, " size"]]:
    def stretch(row: Array, span: Array) -> tuple[Array, Array]:
        def step(row: Array, k: Array) -> tuple[Array, None]:
            advance = lambda row: passage.advance(k, row[None])[0]
            return jax.lax.cond(k < span[1], advance, lambda same: same, row), None

        if stops.gap:
            row = jax.lax.scan(jax.checkpoint(step), row, span[0] + jnp.arange(stops.gap))[0]
        return row, read(row)

    spans = jnp.stack([jnp.pad(stops.ends, (1, 0))[:-1], jnp.minimum(stops.ends, last)], axis=1)
    row, seen = jax.lax.scan(jax.checkpoint(stretch) if stops.gap > 1 else stretch, row, spans)
    return seen[stops.picks], row


def _powers(
    state: Float[Array, "1 rank"], matrix: Float[Array, "rank rank"], leap: Leap
) -> Float[Array, "distinct rank"]:
    """The projector's coordinates after each number of strides."""

    def digit(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        states, power = carry
        chosen = (jnp.asarray(leap.strides)[:, None] >> k) & 1 == 1
        return (jnp.where(chosen, states @ power, states), power @ power), None

    digits = jnp.arange((leap.sizes.steps // leap.sizes.stride).bit_length())
    return jax.lax.scan(digit, (jnp.tile(state, (len(leap.strides), 1)), matrix), digits)[0][0]


def _leap(
    passage: Passage, row: Float[Array, " size"], leap: Leap, aim: Array, read: Read
) -> tuple[Float[Array, "waits q"], Float[Array, " 2"]]:
    passage = dataclasses.replace(passage, first=passage.first + leap.lead)
    run = replay(passage, row[None], leap.sizes, aim, SaveSpec(2**62, span=True))
    assert run.reduced is not None and run.reduced.span is not None
    basis, within = run.reduced.span.basis[:, 0], leap.within
    states, errors = _powers(*run.reduced[:2], leap)[leap.which], jnp.stack([run.bound, run.drift])
    if not within.gap:
        return states @ read(basis), errors
    # The offsets are taken from each wait's state, or from the basis if that has fewer rows.
    if len(states) <= leap.sizes.rank:
        finish = lambda item: _march(passage, item[0], within, item[1], lambda row: row[:0])[1]
        return read(jax.lax.map(finish, (states @ basis, leap.offsets))), errors

    def offsets_of(row: Array) -> Array:
        last = within.ends[-1] * eqxi.unvmap_any((row != 0).any())
        return _march(passage, row, within, last, read)[0]

    table = jax.lax.map(offsets_of, basis).swapaxes(0, 1)
    items = states, jnp.searchsorted(jnp.asarray(within.ends)[within.picks], leap.offsets)
    return jax.lax.map(lambda item: item[0] @ table[item[1]], items, batch_size=_BATCH), errors


@jax.custom_jvp
def _negligible(rows: Float[Array, "n size"], aim: Float[Array, ""]) -> Float[Array, ""]:
    """The norm up to which a row may be left out. None may if it has a derivative."""
    return aim


_negligible.defjvp(lambda primals, _: (-jnp.ones_like(primals[1]), jnp.zeros_like(primals[1])))


def _principal_axes(rows: Float[Array, "n size"]) -> Float[Array, "n n"]:
    """An orthogonal mixing that leaves most rows negligible, where they are samples of a signal."""
    overlaps = rows @ rows.T
    return factorise(lambda m: jnp.linalg.eigh(m)[1], jnp.where(overlaps < np.inf, overlaps, 0))


def follow(
    process: JointProcess,
    rows: Float[Array, "... size"],
    leg: Leg,
    aim: Float[Array, ""],
    partners: Float[Array, "q size"] | None = None,
) -> Followed:
    """The rows after each wait, or their products with `partners`, each to within about `aim`."""
    batch, dims = rows.shape[:-1], (1, math.prod(process.dims))
    rows, aim = rows.reshape(-1, process.size), jnp.asarray(aim, rows.dtype)
    read: Read = lambda rows: rows if partners is None else rows @ partners.T
    passage_from = lambda first: Passage(process.grid, dims, process, first, leg.backward)
    firsts, lasts = (jnp.broadcast_to(steps, batch).ravel() for steps in (leg.first, leg.last))
    step_error = error_of_a_step(process, jnp.linalg.norm(rows, axis=1).max())
    negligible, axes = _negligible(rows, aim), None
    reach = leg.stops.gap * len(leg.stops.ends) + (leg.leap.sizes.steps if leg.leap else 0)
    if leg.alike and 2 < len(rows) <= min(_MOST_MIXED, _ROWS_A_STEP * reach):
        axes = jnp.where(negligible < 0, jnp.eye(len(rows), dtype=aim.dtype), _principal_axes(rows))
        rows = axes.T @ rows

    def evolved(row: Array, first: Array, last: Array) -> Followed:
        passage = passage_from(first)
        seen, row = _march(passage, row, leg.stops, last, read)
        errors = jnp.array([0, step_error * jnp.minimum(last, leg.stops.ends[-1])], row.dtype)
        if leg.leap is None:
            return Followed(seen, row, errors)
        later, more = _leap(passage, row, leg.leap, aim, read)
        return Followed(jnp.concatenate([seen[:-1], later]), row, errors + more)

    def one(item: tuple[Array, Array, Array]) -> Followed:
        row, norm = item[0], passage_from(item[1]).norm(jax.lax.stop_gradient(item[0]))
        nothing = jnp.zeros((leg.saves, len(row if partners is None else partners)), row.dtype)
        left_out = lambda *_: Followed(nothing, 0 * row, jnp.array([0, norm], row.dtype))
        return jax.lax.cond(eqxi.unvmap_any(~(norm <= negligible)), evolved, left_out, *item)

    seen, final, errors = jax.lax.map(jax.checkpoint(one), (rows, firsts, lasts))
    if axes is not None:
        seen, final = jnp.tensordot(axes, seen, 1), axes @ final
        errors = jnp.sqrt(axes**2 @ jnp.minimum(jax.lax.stop_gradient(errors), 1e9) ** 2)
    worst = jax.lax.stop_gradient(errors).max(axis=0)
    return Followed(seen.reshape(*batch, *seen.shape[1:]), final.reshape(*batch, -1), worst)
