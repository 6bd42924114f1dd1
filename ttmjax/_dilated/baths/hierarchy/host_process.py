"""The hierarchy of a few levels as a sparse matrix. Host code.

A search tries several sizes, and compiling each would take longer than running it.
"""

import copy
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._core.checks.tracing import to_host
from ...._core.grid import Grid
from ...._core.hierarchy_plan import BathSize
from ...._core.precision import compiled
from ...lindblad.generators import MatrixGenerator
from ...lindblad.real_forms import reduction
from ...model.model import Model, without_baths
from .building import ingredients
from .couplings import FEW_LEVELS, MatrixCouplings
from .equations import Terms
from .host_integrator import HostIntegrator, Rows
from .indices import Tables, shape_for
from .process import GAIN, LARGE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Past this many numbers in the rows, a run outlasts its compilation.
_MOST_NUMBERS = 2**16
# A second call of NumPy costs as much as this many products.
_OVERHEAD = 10**4


@compiled
def _small_parts(
    model: Model, operators: Complex[Array, "baths D D"]
) -> tuple[MatrixGenerator, Float[Array, "DD 2*baths*DD"], Float[Array, "DD n"]]:
    outward = MatrixCouplings(operators).outward
    return MatrixGenerator(model), outward, jnp.asarray(reduction(model.dims, outward.dtype))


def _links(
    tables: Tables, terms: Terms, damping: np.ndarray, swapped: np.ndarray | None
) -> "csr_array":
    """For each operator, the sums that go through the identity, each bath's A, and each B."""
    from scipy.sparse import csr_array  # which would slow the import of ttmjax

    (lower, turning, upper, _), count, baths = tables, len(damping), len(terms.operators)
    own, owners = np.arange(count), lower.terms // terms.turns.shape[-1]
    parents, sides = own[: upper.terms.shape[1], None], 1 + 2 * baths
    if swapped is None:
        swapped = np.zeros((len(parents), baths), bool)
    below = swapped[lower.others, owners]
    lifted = lower.factors * terms.lifted[:, lower.terms]
    entries = [
        (own, 0, own, -damping),
        (own, 0, turning.others, turning.factors * terms.turns.ravel()[turning.terms]),
        (own, 1 + baths * below + owners, lower.others, lifted[0] * (1 - 2 * below)),
        (own, 1 + baths * ~below + owners, lower.others, lifted[1]),
        (
            parents,
            1 + baths * swapped + np.arange(baths),
            upper.others,
            upper.factors * terms.lowered[upper.terms],
        ),
    ]
    flat = [[part.ravel() for part in np.broadcast_arrays(*entry)] for entry in entries]
    operator, side, source, weight = map(np.concatenate, zip(*flat, strict=True))
    kept = weight != 0
    places = (sides * operator + side)[kept].astype(np.int32), source[kept].astype(np.int32)
    return csr_array((weight[kept], places), shape=(sides * count, count))


def _sorted(links: "csr_array") -> tuple["csr_array", Int[np.ndarray, " operators"]]:
    """The links with like operators side by side, and their order.

    A product is twice as fast when the lengths of its rows are predictable.
    """
    lengths = np.diff(links.indptr).reshape(links.shape[1], -1)
    order = np.lexsort(lengths.T)
    return links[np.arange(links.shape[0]).reshape(lengths.shape)[order].ravel()][:, order], order


def _product(
    links: "csr_array", stacked: Float[np.ndarray, "sides*DD DD"]
) -> Callable[[np.ndarray], np.ndarray]:
    """The `links` and then each side's matrix, on flat rows. Sparse sides are multiplied in."""
    from scipy.sparse import csr_array, identity, kron

    count, entries = links.shape[1], stacked.shape[1]
    filled = np.count_nonzero(stacked.reshape(-1, entries**2), axis=1)
    products = (np.diff(links.indptr).reshape(count, -1) @ filled).sum()
    if products > 2 * entries * links.nnz + _OVERHEAD:
        gathered = lambda point: (links @ point.reshape(count, entries)).reshape(count, -1)
        return lambda point: (gathered(point) @ stacked).ravel()
    sides = kron(identity(count), csr_array(stacked.T), "csr")
    return (sides @ kron(links, identity(entries), "csr")).__matmul__


class HostHierarchy:
    """A `HostProcess` with the rows of `HierarchyProcess`, of which it evolves `parts` at once."""

    def __init__(
        self,
        model: Model,
        grid: Grid,
        tables: Tables,
        terms: Terms,
        swapped: np.ndarray | None,
        parts: int,
    ) -> None:
        from scipy.sparse import block_diag

        self.grid, self.dims, self.step_error = to_host(grid), model.dims, math.nan
        generator, outward, reduced = _small_parts(without_baths(model), terms.operators)
        terms, outward, self._reduction = to_host((terms, outward, reduced))
        self.entries, baths = len(outward), len(terms.operators)
        self.size = shape_for(tables, self.entries).operators * self.entries

        quanta, lower = tables.lower.factors**2, tables.lower.terms
        damping, pulls, spins = (
            (quanta * part[lower]).sum(axis=0) for part in (terms.decays, terms.pulls, terms.spins)
        )
        links, order = _sorted(_links(tables, terms, damping, swapped))
        self._used = (self.entries * order[:, None] + np.arange(self.entries)).ravel()
        sides = np.asarray(outward).reshape(self.entries, 2, baths, self.entries)
        instant = np.einsum("sb,isbj,jbk->ik", terms.markovian, sides, sides[:, 0])
        stacked = sides.transpose(1, 2, 0, 3).reshape(-1, self.entries)
        stacked = np.concatenate([np.eye(self.entries), stacked])

        linked = _product(block_diag([links] * parts, "csr"), stacked)
        fastest, swiftness = damping.max(), (np.sqrt(pulls) + spins).max() / 2
        self.integrator = HostIntegrator(
            generator, instant, linked, lambda own: math.hypot(fastest, own + swiftness)
        )

    def with_accuracy(self, accuracy: float) -> "HostHierarchy":
        process = copy.copy(self)
        process.step_error = accuracy
        return process

    @np.errstate(all="ignore")  # an unstable hierarchy ends in NaN
    def advance(self, step: int, rows: Rows) -> Rows:
        start = int(self.grid.start(step))
        first, last = (float(self.grid.time(k)) for k in (start, start + 1))
        size = max(1, np.linalg.norm(rows, axis=-1).max() / LARGE)
        moved = np.zeros_like(rows)
        moved[:, self._used] = self.integrator(
            rows[:, self._used], first, last, size * self.step_error
        )
        return moved

    def slope(self, rows: Rows) -> Rows:
        """The time derivative, if there is no drive."""
        slopes = np.zeros_like(rows)
        slopes[:, self._used] = self.integrator.slope(rows[:, self._used])
        return slopes

    def restrict(self, rows: Rows) -> Float[np.ndarray, "c DD"]:
        return rows[:, : self.entries]

    def reduce(self, rows: Rows) -> Float[np.ndarray, "c n"]:
        return self.restrict(rows) @ self._reduction

    def without_trace(self, rows: Rows) -> Rows:
        mixed, rows = self._reduction[:, 0] / self.dims[1], rows.copy()
        rows[:, : self.entries] -= self.reduce(rows)[:, :1] * mixed
        return rows

    @np.errstate(all="ignore")
    def norm(self, rows: Rows) -> Float[np.ndarray, " c"]:
        return GAIN * math.sqrt(self.dims[0] * self.dims[1]) * np.linalg.norm(rows, axis=-1)


def host_hierarchy(model: Model, grid: Grid, rung: BathSize, parts: int) -> HostHierarchy | None:
    """The process on the host, or None if compiled code would be done sooner."""
    levels = model.dims[0] * model.dims[1]
    if levels > FEW_LEVELS or any(bath.modulation is not None for bath in model.baths):
        return None
    tables, terms, exchange = ingredients(model, rung, max(2, parts))
    small = parts * tables.lower.terms.shape[1] * levels**2 <= _MOST_NUMBERS
    return HostHierarchy(model, grid, tables, terms, exchange.swapped, parts) if small else None
