"""How the host's search takes joint steps and grows its basis."""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.grid import Grid
from ..._core.precision import compiled
from ..._core.types import AnyArray
from ..evolution.process import JointProcess
from .arnoldi import Krylov, begin, extend, is_confined, widened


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
    """One compilation serves every count, and with none it only reads the system."""

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, seen = carry
        return process.advance(first + k, rows), seen.at[k].set(process.reduce(rows))

    before = process.reduce(rows)
    return jax.lax.fori_loop(
        0, count, step, (rows, jnp.broadcast_to(before, (chunk_for(before.size), *before.shape)))
    )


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

    def reduce(self, rows: AnyArray) -> Float[np.ndarray, "parts n"]:
        return np.asarray(_advance(self.process, rows, np.array(0), np.array(0))[1])[0]

    def begin(self, rows: AnyArray, room: int, stride: int, features: int) -> Krylov:
        return _begin(rows, room, stride, features)

    def widened(self, krylov: Krylov, room: int) -> Krylov:
        return _widened(krylov, room)

    def extend(
        self, krylov: Krylov, k: int, image: AnyArray, readout: np.ndarray, seen: np.ndarray
    ) -> tuple[Krylov, AnyArray, bool]:
        krylov, vector, confined = _extend(self.process, krylov, np.array(k), image, readout, seen)
        return krylov, vector, bool(confined)
