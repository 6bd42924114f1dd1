"""References that carry correlations: any embedding of the system's states that tr_E undoes."""

import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.basis import to_coordinates, unvectorise
from ..._core.checks.arguments import as_array, as_count, as_operator
from ..._core.checks.tracing import at_once, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_grid
from ..._core.linalg import dagger
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import as_density_matrix, state_tolerance
from ..._core.types import AnyArray, ArrayLike, OperatorLike, StateLike
from ..drives.parsing import as_dims
from ..evolution.process import JointProcess
from ..lindblad.real_forms import embedding, from_joint, reduce_forms, to_joint

# One for each start: states τ of the environment, or the rows of a correlated embedding.
References = Complex[Array, "... e e"] | Float[AnyArray, "... n size"]


def embeddings_of(process: JointProcess, references: References) -> Float[Array, "... n size"]:
    """The rows that each basis state of the system goes to. Traced.

    What correlated rows get wrong of the system is made up by a product, so any rows will do.
    """
    if references.dtype.kind == "c":
        return process.embed(jnp.asarray(references))
    (d, e), rows = process.dims, jnp.asarray(references)
    rows = rows if rows.shape[-1] == process.size else process.lift(rows)
    mixed = process.embed(jnp.eye(e, dtype=jnp.result_type(rows, jnp.complex64)) / e)
    missing = jnp.eye(d * d, dtype=rows.dtype).reshape(*[1] * (rows.ndim - 2), d * d, d * d)
    return rows + jnp.matmul(missing - process.reduce(rows), mixed)


@compiled
def _completed(parameters: Float[Array, "k n size"], dims: tuple[int, int]) -> Array:
    """`embeddings_of` without a process. Every process begins its rows with the real forms."""
    d, e = dims
    forms = jnp.asarray(parameters)[..., : (d * e) ** 2]
    mixed = embedding(jnp.eye(e, dtype=jnp.result_type(forms, jnp.complex64)) / e, d)
    missing = jnp.eye(d * d, dtype=forms.dtype)[None] - reduce_forms(forms, dims)
    return jnp.asarray(parameters).at[..., : (d * e) ** 2].add(missing @ mixed)


@compiled
def _norm(parameters: Float[Array, "k n size"], dims: tuple[int, int]) -> Float[Array, ""]:
    rows = _completed(parameters, dims)
    return jnp.sqrt(jax.lax.map(jnp.linalg.eigvalsh, rows @ rows.swapaxes(1, 2)).max())


@compiled
def _joint_state(rows: Float[Array, "1 n size"], state: Array, dims: tuple[int, int]) -> Array:
    images = from_joint(_completed(rows, dims)[0, :, : math.prod(dims) ** 2])
    return jnp.tensordot(to_coordinates(state), images, 1)


class CorrelatedReference(eqx.Module):
    """For each start, a linear map E from the system's states to joint ones, with `tr_E E = 1`.

    It takes the place of `ρ ↦ ρ ⊗ τ`, and goes wherever a reference does. E need not be positive,
    so the maps and tensors that follow need not be completely positive. Get one from
    `optimize_reference(form="correlated")`, or build one outside `jit`.

    It is trainable: `parameters` is the only leaf, and every value of it gives a valid E.

    Attributes:
        parameters: real numbers, `(starts, d², size)`.
        dims: the dimensions `(d, e)` of system and environment.
        exact_steps: how many steps `solve(memory=)` takes exactly, for Ξ to fade.
        plan: with baths, it holds the hierarchy that the parameters belong to.

    >>> grid = tj.Grid(np.pi / 5, period=5)
    >>> reference = tj.CorrelatedReference.from_product(np.diag([1, 0]), grid, dims=(2, 2))
    >>> reference.parameters.shape, round(float(reference.norm), 9)
    ((5, 4, 16), 1.0)
    """

    parameters: Float[Array, "starts n size"]
    dims: tuple[int, int] = eqx.field(static=True)
    # The grid's dt, period, transient and t0, as numbers that training leaves alone.
    times: tuple[float, int, int, float] | None = eqx.field(static=True, default=None)
    exact_steps: int = eqx.field(static=True, default=0)
    plan: Plan | None = None

    @classmethod
    def from_product(
        cls, states: StateLike, grid: Grid, *, dims: tuple[int, int], exact_steps: int = 0
    ) -> "CorrelatedReference":
        """`ρ ↦ ρ ⊗ τ`, to train from. `states` is τ, as `(e, e)` or `(starts, e, e)`."""
        d, e = as_dims(dims)
        given = _concrete(getattr(states, "array", states), "states")
        matrices = as_density_matrix(given, "states", e, np.complex128)[0]
        return _built(embedding(matrices.reshape(-1, e, e), d), (d, e), grid, exact_steps)

    @classmethod
    def from_superoperators(
        cls, embeddings: ArrayLike, grid: Grid, *, dims: tuple[int, int], exact_steps: int = 0
    ) -> "CorrelatedReference":
        """E as column-stacked matrices, `((d·e)², d²)` or `(starts, (d·e)², d²)`."""
        d, e = as_dims(dims)
        array, shape = _concrete(embeddings, "embeddings"), ((d * e) ** 2, d * d)
        if array.shape[-2:] != shape or array.ndim > 3:
            raise TTMError(
                f"`embeddings` must have shape {shape}, or one such matrix for each start, but has "
                f"{array.shape}. Each takes a column-stacked state of the system to a joint one."
            )
        images = to_coordinates(cast(Array, array.reshape(-1, shape[0], d, d)))
        images = unvectorise(images.swapaxes(1, 2))
        rows, allowed = to_joint(images), state_tolerance(array.dtype) * abs(images).max()
        if (defect := np.abs(images - dagger(images)).max()) > allowed:
            raise TTMError(
                f"`embeddings` takes Hermitian matrices to others, by {defect:.2g}. Check that "
                "both sides are column-stacked."
            )
        if (defect := np.abs(reduce_forms(rows, (d, e)) - np.eye(d * d)).max()) > allowed:
            raise TTMError(
                f"The trace over the environment does not undo `embeddings`, by {defect:.2g}. "
                "Check that the system is the first factor, and that both sides are column-stacked."
            )
        return _built(rows, (d, e), grid, exact_steps)

    @property
    def norm(self) -> Float[Array, ""]:
        """The most that E enlarges a Frobenius norm. It is 1 for a product with a pure state."""
        return at_once(_norm, self.parameters, self.dims)

    def embed(self, state: OperatorLike, start: int = 0) -> Complex[Array, "D D"]:
        """`E ρ` at one start of the grid, with any baths traced out."""
        dtype = np.result_type(self.parameters.dtype, np.complex64)
        state, index = as_operator(state, "state", self.dims[0], dtype), as_count(start, "start")
        if index >= len(self.parameters):
            raise TTMError(f"`start` is {index}, but there are {len(self.parameters)} starts.")
        return at_once(_joint_state, self.parameters[index : index + 1], state, self.dims)

    def __repr__(self) -> str:
        return (
            f"CorrelatedReference(parameters={self.parameters.shape}, dims={self.dims}, "
            f"exact_steps={self.exact_steps})"
        )


def times_of(grid: Grid) -> tuple[float, int, int, float] | None:
    if grid.points is not None:
        return None
    return float(grid.dt), grid.period, grid.transient, float(grid.t0)


def _concrete(value: object, name: str) -> np.ndarray:
    array = as_array(value, name)
    if not is_concrete(array):
        raise TTMError(f"`{name}` is traced. Build the reference outside jit, and pass it in.")
    return np.asarray(array)


def _built(
    rows: Float[Array, "k n DD"], dims: tuple[int, int], grid: Grid, exact_steps: int
) -> CorrelatedReference:
    require_grid(grid)
    _concrete(grid.dt + grid.t0, "grid")
    if len(rows) not in (1, grid.starts):
        raise TTMError(
            f"There are {len(rows)} references. Give one, or one for each of the grid's "
            f"{grid.starts} starts."
        )
    rows = jax.device_put(np.broadcast_to(rows, (grid.starts, *rows.shape[1:])).copy())
    return CorrelatedReference(rows, dims, times_of(grid), as_count(exact_steps, "exact_steps"))


class CorrelatedPath(eqx.Module):
    """A correlated reference at every time, by the Fourier series through its phases."""

    rows: Float[Array, "period n size"]
    dt: float = eqx.field(static=True)
    t0: float = eqx.field(static=True)

    def __call__(self, t: Float[Array, ""]) -> Float[Array, "n size"]:
        period = len(self.rows)
        orders = np.arange(period // 2 + 1)
        weights = np.where((orders == 0) | (2 * orders == period), 1, 2) / period
        angles = 2 * np.pi / period * ((t - self.t0) / self.dt - np.arange(period))
        shares = jnp.cos(angles[:, None] * orders[None]) @ weights
        return jnp.tensordot(shares.astype(self.rows.dtype), self.rows, 1)
