"""The paper's moving references: the true environment, and the one behind a held system."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.capacity import require_memory
from ..._core.checks.states import as_density_matrix
from ..._core.checks.tracing import frozen, is_concrete, is_staging, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even, require_grid
from ..._core.precision import compiled
from ..._core.status import first_fault, poisoned, raise_on_fault
from ..drives.checks import model_status
from ..drives.coefficients import NextStop
from ..evolution.extraction import accuracy_status
from ..evolution.integrator import as_accuracy, integrate
from ..evolution.lindblad_processes import MatrixFreeProcess
from ..evolution.scheme import SMALL
from ..lindblad.generators import Generator, build_generator, find_structure
from ..lindblad.model import Model, require_joint_space, require_model
from ..lindblad.real_forms import environment_state, from_joint, to_joint


class _AveragedField(eqx.Module):
    """`dτ/dt = tr_S L(σ ⊗ τ)`."""

    generator: Generator
    held: Complex[Array, "d d"]

    def __call__(self, t: Float[Array, ""], rows: Float[Array, "c ee"]) -> Float[Array, "c ee"]:
        joint = to_joint(jnp.kron(self.held[None], from_joint(rows)))
        return to_joint(environment_state(from_joint(self.generator(t, joint)), len(self.held)))

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.generator.rate(t)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.generator.stops(start, end)


class EnvironmentReference(eqx.Module):
    """The result of `environment_reference`: `array` at the starts, or call it with any time."""

    evolution: MatrixFreeProcess
    rows: Float[Array, "anchors size"]
    limit: bool = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.evolution.grid

    @property
    def array(self) -> Complex[Array, "starts e e"]:
        """τ at each start of the grid."""
        steps = np.arange(self.grid.starts)
        anchors = (steps - self.grid.transient) % self.grid.period if self.limit else steps
        rows = namespace(self.rows).asarray(self.rows)
        return environment_state(from_joint(rows[anchors]), self.evolution.dims[0])

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        return _state_at(self, jnp.asarray(t, float))

    def __repr__(self) -> str:
        return f"EnvironmentReference(limit={self.limit}, grid={self.grid})"


@compiled
def _state_at(reference: EnvironmentReference, t: Float[Array, ""]) -> Complex[Array, "e e"]:
    evolution, grid = reference.evolution, reference.grid
    anchors = grid.time(jnp.arange(len(reference.rows)) + reference.limit * grid.transient)
    if reference.limit:
        period = grid.period * grid.dt
        t = t - period * jnp.floor((t - anchors[0]) / period)
        t = t + frozen(jnp.maximum(anchors[0] - t, 0))
    index = jnp.maximum(jnp.sum(anchors <= t) - 1, 0)
    rows = jnp.asarray(reference.rows)[index][None]
    rows = integrate(evolution.generator, rows, anchors[index], t, evolution.accuracy)
    return environment_state(from_joint(rows[0]), evolution.dims[0])


@compiled
def _trajectory(evolution: MatrixFreeProcess, rows: Array, steps: Any) -> tuple[Array, Array]:
    """The rows after all `steps`, and the first row before each."""
    return jax.lax.scan(lambda rows, step: (evolution.advance(step, rows), rows[0]), rows, steps)


def _limit(evolution: MatrixFreeProcess, row: Any, cycle: Any) -> Any:
    """The part of `row` that one period leaves unchanged; undamped oscillations average out."""
    size = row.shape[-1]
    if is_concrete(evolution, row) and not is_staging():
        from scipy.sparse.linalg import LinearOperator, gmres

        def change(vector: Any) -> Any:
            norm = np.linalg.norm(vector) or 1.0
            unit = (vector / norm).astype(row.dtype).reshape(1, size)
            return norm * (unit - np.asarray(_trajectory(evolution, unit, cycle)[0]))[0]

        operator = LinearOperator((size, size), change, dtype=row.dtype)
        tolerance = 3 * float(evolution.accuracy)
        decaying, failed = gmres(
            operator, change(row), rtol=0, atol=tolerance, restart=200, maxiter=3
        )
        if failed:
            raise TTMError(
                "The environment's periodic limit was not found: it is damped too weakly. "
                "Use limit=False with a transient, or a fixed reference."
            )
        return row - decaying.astype(row.dtype)
    require_memory(
        64 * size**2 * row.dtype.itemsize, "A traced limit", "Find it outside jit and grad."
    )
    identity = jnp.eye(size, dtype=row.dtype)
    average = (identity + _trajectory(evolution, identity, cycle)[0]) / 2
    squarings = 24 if row.dtype == np.float64 else 12
    square = lambda power, _: (jnp.matmul(power, power, precision="highest"), None)
    return jnp.matmul(row, jax.lax.scan(square, average, length=squarings)[0], precision="highest")


def environment_reference(
    model: Model,
    rho0: Any,
    grid: Grid,
    *,
    hold: Any = None,
    limit: bool = False,
    accuracy: float | None = None,
) -> EnvironmentReference:
    """A moving reference τ(t) that starts from `tr_S rho0`.

    The result is accepted wherever a reference is. It has `array`, `(starts, e, e)`, and can be
    called with a time.

    Args:
        model: the system and its environment.
        rho0: the joint state at `t0`.
        grid: the times.
        hold: None for the true environment `tr_S ρ(t)`; or a system state σ for the environment
            behind a system held there, `dτ/dt = tr_S L(σ ⊗ τ)`.
        limit: take the periodic limit. Otherwise `array` follows the evolution through the
            grid's transient and first period, so the transient should cover its settling.
        accuracy: the integrator's error in each step of the grid; 1e-9 by default.

    >>> model, rho0 = tj.models.two_qubits()
    >>> grid = tj.Grid(np.pi / 5, period=5)
    >>> pumped = tj.environment_reference(model, rho0, grid, hold=np.diag([1, 0]), limit=True)
    >>> round(float(pumped.array[0, 0, 0].real), 5)
    1.0
    """
    require_model(model)
    require_grid(grid)
    d, e = model.dims
    require_joint_space(rho0, "rho0", model.dims)
    state, valid = as_density_matrix(rho0, "rho0", d * e, model.dtype)
    if limit:
        require_even(grid, "A periodic limit")
    status = first_fault(valid, model_status(model, grid, grid.starts + 1000 * grid.period * limit))
    field: Any = build_generator(model, None if (d * e) ** 2 <= SMALL else find_structure(model))
    if hold is not None:
        held, valid = as_density_matrix(hold, "hold", d, model.dtype)
        status = first_fault(status, valid)
        field, state, d = _AveragedField(field, held), environment_state(state, d), 1
    evolution = MatrixFreeProcess(grid, (d, e), field, as_accuracy(accuracy, model.dtype))
    row, steps = to_joint(state)[None], np.arange(grid.starts)
    if limit:
        transient, steps = steps[: grid.transient], steps[grid.transient :]
        row = _trajectory(evolution, row, transient)[0] if grid.transient else row
        row = _limit(evolution, row, steps)
    _, rows = _trajectory(evolution, row, steps)
    raise_on_fault(first_fault(status, accuracy_status(rows)))
    return EnvironmentReference(evolution, poisoned(rows, status), bool(limit))
