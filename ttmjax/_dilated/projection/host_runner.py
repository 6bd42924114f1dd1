"""The steps of `arnoldi` in NumPy, for a process that is not worth compiling. Host code."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from ..._core.grid import Grid
from ..._core.precision import epsilon
from ..._core.types import AnyArray
from .arnoldi import ABSENT, STATIONARY, Krylov
from .leaps import leap

Rows = Float[np.ndarray, "parts size"]


class HostProcess(Protocol):
    """The methods of a `JointProcess` that a search needs."""

    grid: Grid
    step_error: float

    def advance(self, step: int, rows: Rows) -> Rows: ...
    def slope(self, rows: Rows) -> Rows: ...
    def reduce(self, rows: Rows) -> Float[np.ndarray, "parts n"]: ...
    def restrict(self, rows: Rows) -> Float[np.ndarray, "parts DD"]: ...
    def without_trace(self, rows: Rows) -> Rows: ...
    def norm(self, rows: Rows) -> Float[np.ndarray, " parts"]: ...


class HostRunner(NamedTuple):
    """A `Runner` whose `Krylov` holds NumPy arrays, which `extend` fills in place."""

    process: HostProcess

    @property
    def grid(self) -> Grid:
        return self.process.grid

    @property
    def step_error(self) -> float:
        return self.process.step_error

    def advance(self, rows: AnyArray, first: int, count: int) -> tuple[Rows, np.ndarray]:
        rows, seen = np.asarray(rows), []
        for step in range(first, first + count):
            seen.append(self.process.reduce(rows))
            rows = self.process.advance(step, rows)
        return rows, np.array(seen)

    @np.errstate(all="ignore")
    def leap(self, rows: AnyArray, count: int, fractions: np.ndarray) -> tuple[AnyArray, ...]:
        change = lambda rows: count * self.grid.dt * self.process.slope(rows)
        return leap(change, self.reduce, np.asarray(rows), fractions, count * self.step_error)

    def reduce(self, rows: AnyArray) -> Float[np.ndarray, "parts n"]:
        return self.process.reduce(np.asarray(rows))

    def begin(self, rows: AnyArray, room: int, stride: int, features: int) -> Krylov:
        shapes = (0, 1), (0, stride, len(rows), features), (0,)
        fields: list[Any] = [np.asarray(rows)[None], *map(np.zeros, shapes)]
        return self.widened(Krylov(*fields), room)

    def widened(self, krylov: Krylov, room: int) -> Krylov:
        more = room - len(krylov.leaks)
        pad: Any = lambda array, axes: np.pad(
            array, [(0, more * (k < axes)) for k in range(array.ndim)]
        )
        return Krylov(*map(pad, krylov, (1, 2, 1, 1)))

    @np.errstate(all="ignore")  # the search is told of overflow by NaN
    def extend(
        self, krylov: Krylov, k: int, image: AnyArray, readout: np.ndarray, seen: np.ndarray
    ) -> tuple[Krylov, Rows, bool]:
        basis, matrix, readouts, leaks = map(np.asarray, krylov)
        image, known = np.asarray(image), basis[1 : k + 1].reshape(k, basis[0].size)
        rest = self.process.without_trace(image - basis[0] if k == 0 else image).ravel()
        matrix[k, 0], readouts[k] = k == 0, readout
        for _ in range(2):
            overlaps = known @ rest
            rest = rest - overlaps @ known
            matrix[k, 1 : k + 1] += overlaps
        length, rows = np.linalg.norm(rest), rest.reshape(image.shape)
        leaks[k] = self.process.norm(rows).sum()
        if not length <= 4 * epsilon(rest.dtype) * np.sqrt(1 + matrix[k] @ matrix[k]):
            basis[k + 1], matrix[k, k + 1] = rows / length, length
        return krylov, basis[k + 1], self._is_confined(basis[0], image, seen)

    def _is_confined(self, rows: Rows, image: Rows, readout: np.ndarray) -> bool:
        empty = not self.process.restrict(np.abs(image) + np.abs(rows)).any(axis=0).all()
        seen = np.abs(np.concatenate([readout, self.reduce(image)[None]])).max(axis=(0, 1))
        return bool(empty or (seen[1:] < ABSENT).any() or np.linalg.norm(image - rows) < STATIONARY)
