"""A periodic process in a few coordinates, and its states at the saved steps."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..evolution.process import JointProcess
from ..lindblad.real_forms import unit_trace


class Span(NamedTuple):
    """The joint state that each coordinate stands for, and the norm that it leaks in a stride."""

    basis: Float[Array, "rank g size"]
    leaks: Float[Array, " rank"]


class Reduced(NamedTuple):
    """The system `s` steps into stride `j` is `state @ matrix^j @ readout[:, s]`.

    The first `c` coordinates stand for the start and stay 1. All others are traceless, so no
    rounding can change the trace. The start's parts are `c · g` in number.
    """

    state: Float[Array, "c rank"]
    matrix: Float[Array, "rank rank"]
    readout: Float[Array, "rank stride g f"]  # the coordinates, or the features that are saved
    span: Span | None = None  # only where `SaveSpec.span` asks for it


def without_trace(process: JointProcess, rows: Float[Array, "c size"]) -> Float[Array, "c size"]:
    mixed = process.lift(jnp.asarray(unit_trace(process.dims, rows.dtype))[None])
    return rows - process.reduce(rows)[:, :1] * mixed


def run_stride(
    process: JointProcess, rows: Float[Array, "c size"], lead: int, stride: int
) -> tuple[Float[Array, "c size"], Float[Array, "stride c n"]]:
    """The rows one stride after step `lead`, and the system at each step before that."""
    image, later = process.follow(rows, lead + jnp.arange(stride))
    return image, jnp.concatenate([process.reduce(rows)[None], later[:-1]])


def whole_space(process: JointProcess, rows: Float[Array, "c size"], lead: int) -> Reduced:
    """The projector that leaves nothing out, with a stride of one period."""
    c, size = rows.shape
    basis = jnp.concatenate([rows, jnp.eye(size, dtype=rows.dtype)])
    images, readout = run_stride(process, basis, lead, process.grid.period)
    changes = without_trace(process, images.at[:c].add(-rows))
    state = jnp.eye(c, c + size, dtype=rows.dtype)
    matrix = jnp.concatenate([state.T, changes], axis=1)
    span = Span(basis[:, None], jnp.zeros(c + size, rows.dtype))
    return Reduced(state, matrix, readout.swapaxes(0, 1)[:, :, None], span)


def cycle_of_saves(
    stride: int, first: int, every: int, count: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """The stride and the step in it of each save until these steps repeat, so many strides on."""
    saves = min(count, stride // math.gcd(stride, every))
    strides, phases = np.divmod(first + every * np.arange(saves, dtype=np.int64), stride)
    return strides, phases, 1 if saves == count else saves * every // stride


def doubling_pays(table: tuple[int, ...], count: int) -> bool:
    """Whether to read twice as many saves after each leap, given the shape of their table."""
    rank, saves, width = table
    # A product of matrices runs about ten times faster for each number than a leap's.
    return (count // saves) * (5 * rank**2 + 10**4) > rank**2 * (rank + saves * width) + 10**6


def _cycle(
    matrix: Float[Array, "rank rank"],
    columns: Float[Array, "rank saves f"],
    exponents: np.ndarray,
    span: int,
) -> tuple[Float[Array, "rank saves f"], Float[Array, "rank rank"]]:
    """Each column times its own power of the matrix, and the power `span`."""
    if span == 1 and not exponents.any():
        return columns, matrix
    digits = range(max(span, int(exponents.max())).bit_length())
    bits = np.array([np.append((exponents >> k) & 1, (span >> k) & 1) for k in digits], bool)

    def digit(carry: tuple[Array, ...], bit: Array) -> tuple[tuple[Array, ...], None]:
        power, columns, leap = carry
        columns = jnp.where(bit[None, :-1, None], jnp.tensordot(power, columns, 1), columns)
        return (power @ power, columns, jnp.where(bit[-1], leap @ power, leap)), None

    begin: tuple[Array, ...] = (matrix, columns, jnp.eye(len(matrix), dtype=matrix.dtype))
    (_, columns, leap), _ = jax.lax.scan(digit, begin, jnp.asarray(bits))
    return columns, leap


def unfold(reduced: Reduced, first: int, every: int, count: int) -> Float[Array, "count parts f"]:
    """What is saved of the system `first`, `first + every`, … steps on.

    Memory follows the rank and the count, and time grows only with the logarithm of `every`.
    """
    state, matrix, readout = reduced[:3]
    rank, stride, g, _ = readout.shape
    exponents, phases, span = cycle_of_saves(stride, first, every, count)
    columns = readout[:, phases].reshape(rank, len(phases), -1)
    table, leap = _cycle(matrix, columns, exponents, span)
    while doubling_pays(table.shape, count):
        table, leap = jnp.concatenate([table, jnp.tensordot(leap, table, 1)], axis=1), leap @ leap
    leaps = math.ceil(count / table.shape[1])
    _, states = jax.lax.scan(lambda y, _: (y @ leap, y), state, length=leaps)
    values = jnp.tensordot(states, table, 1).swapaxes(1, 2)
    return values.reshape(-1, len(state) * g, readout.shape[-1])[:count]
