"""How the host's search takes joint steps and grows its basis."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..evolution.continuous import ContinuousProcess
from ..evolution.process import JointProcess
from .arnoldi import Krylov, begin, extend, is_confined, widened
from .leaps import leap


def chunk_for(coordinates: int) -> int:
    """The most steps that a runner takes in one call, if each gives so many coordinates."""
    return max(1, min(256, 2**18 // coordinates))


class Runner(Protocol):
    """A joint process on concrete rows, with the steps of `arnoldi`."""

    @property
    def grid(self) -> Grid: ...

    @property
    def step_error(self) -> float: ...

    def advance(self, rows: AnyArray, first: int, count: int) -> tuple[AnyArray, np.ndarray]:
        """The rows after `count` steps, and the system's coordinates before each."""

    def leap(self, rows: AnyArray, count: int, fractions: np.ndarray) -> tuple[AnyArray, ...]:
        """`leaps.leap` over `count` steps, for an equation that does not depend on time."""

    def reduce(self, rows: AnyArray) -> Float[np.ndarray, "parts n"]: ...

    def begin(self, rows: AnyArray, room: int, stride: int, features: int) -> Krylov: ...

    def widened(self, krylov: Krylov, room: int) -> Krylov: ...

    def extend(
        self, krylov: Krylov, k: int, image: AnyArray, readout: np.ndarray, seen: np.ndarray
    ) -> tuple[Krylov, AnyArray, bool]:
        """Also gives the next row to run, and whether the coordinates `seen` are confined."""


@compiled
def _advance(
    process: JointProcess, rows: Array, first: Int[Array, ""], count: Int[Array, ""]
) -> tuple[Array, Float[Array, "chunk parts n"]]:
    """One compilation serves every count."""

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, seen = carry
        return process.advance(first + k, rows), seen.at[k].set(process.reduce(rows))

    before = process.reduce(rows)
    return jax.lax.fori_loop(
        0, count, step, (rows, jnp.broadcast_to(before, (chunk_for(before.size), *before.shape)))
    )


@compiled
def _leap(process: ContinuousProcess, rows: Array, count: Array, fractions: Array) -> tuple:
    span, start = (count * process.grid.dt).astype(rows.dtype), jnp.asarray(process.grid.t0)
    change = lambda rows: span * process.generator(start, rows)
    accuracy = count * process.step_error
    return leap(change, process.reduce, rows, fractions, accuracy, jax.lax.while_loop)


@compiled
def _reduce(process: JointProcess, rows: Array) -> Float[Array, "parts n"]:
    return process.reduce(rows)


@compiled
def _extend(
    process: JointProcess, krylov: Krylov, k: Array, image: Array, readout: Array, seen: Array
) -> tuple[Krylov, Array, Bool[Array, ""]]:
    krylov = extend(process, krylov, k, image, readout)
    return krylov, krylov.basis[k + 1], is_confined(process, krylov.basis[0], image, seen)


_begin, _widened = compiled(begin), compiled(widened)


class CompiledRunner(NamedTuple):
    process: JointProcess

    @property
    def grid(self) -> Grid:
        return self.process.grid

    @property
    def step_error(self) -> float:
        return float(self.process.step_error)

    def advance(self, rows: AnyArray, first: int, count: int) -> tuple[AnyArray, np.ndarray]:
        rows, seen = _advance(self.process, rows, np.array(first), np.array(count))
        return rows, np.array(np.asarray(seen)[:count])

    def leap(self, rows: AnyArray, count: int, fractions: np.ndarray) -> tuple[AnyArray, ...]:
        return _leap(self.process, rows, np.array(count), fractions)

    def reduce(self, rows: AnyArray) -> Float[np.ndarray, "parts n"]:
        return np.asarray(_reduce(self.process, rows))

    def begin(self, rows: AnyArray, room: int, stride: int, features: int) -> Krylov:
        return _begin(rows, room, stride, features)

    def widened(self, krylov: Krylov, room: int) -> Krylov:
        return _widened(krylov, room)

    def extend(
        self, krylov: Krylov, k: int, image: AnyArray, readout: np.ndarray, seen: np.ndarray
    ) -> tuple[Krylov, AnyArray, bool]:
        krylov, vector, confined = _extend(self.process, krylov, np.array(k), image, readout, seen)
        return krylov, vector, bool(confined)
