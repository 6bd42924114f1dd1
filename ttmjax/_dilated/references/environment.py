"""The paper's moving references: the true environment, and the one behind a held system."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import at_once, is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even
from ..._core.peers import require_joint_space
from ..._core.precision import compiled
from ..._core.state_checks import as_density_matrix
from ..._core.status import first_fault, poisoned, raise_on_fault
from ..._core.types import AnyArray, StateLike
from ..convergence.joint_state import grid_from
from ..drives.coefficients import NextStop
from ..evolution.continuous import ContinuousProcess
from ..evolution.integrator import accuracy_status, integrate
from ..evolution.process import JointProcess
from ..evolution.runge_kutta import PreparedField
from ..lindblad.processes import MatrixFreeProcess
from ..lindblad.real_forms import environment_state, from_joint, to_joint
from ..lindblad.scheme import Scheme, build_continuous, choose_scheme
from ..model.checks import checked_model
from ..model.model import Model, refuse_baths, require_model


def environment_of(
    process: JointProcess, rows: Float[Array, "... size"]
) -> Complex[Array, "... e e"]:
    """The trace over the system. Traced."""
    return environment_state(from_joint(process.restrict(rows)), process.dims[0])


class _AveragedField(PreparedField):
    """`dτ/dt = tr_S L(σ ⊗ τ)`."""

    joint: ContinuousProcess
    held: Complex[Array, "d d"]

    def prepare(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return t

    def act(self, t: Float[Array, ""], rows: Float[Array, "c ee"]) -> Float[Array, "c ee"]:
        held = self.joint.lift(to_joint(jnp.kron(self.held[None], from_joint(rows))))
        return to_joint(environment_of(self.joint, self.joint.generator(t, held)))

    def rate(self, t: Float[Array, ""]) -> Float[Array, ""]:
        return self.joint.generator.rate(t)

    def stops(self, start: Float[Array, ""], end: Float[Array, ""]) -> NextStop:
        return self.joint.generator.stops(start, end)


class EnvironmentReference(eqx.Module):
    """The result of `environment_reference`: `array` at the starts, or call it with any time."""

    evolution: ContinuousProcess
    rows: Float[Array, "anchors size"]
    limit: bool = eqx.field(static=True)

    @property
    def grid(self) -> Grid:
        return self.evolution.grid

    @property
    def array(self) -> Complex[Array, "starts e e"]:
        """τ at each start of the grid."""
        return at_once(_states_at_starts, self)

    def __call__(self, t: Float[Array, ""]) -> Complex[Array, "e e"]:
        return _state_at(self, jnp.asarray(t, float))

    def __repr__(self) -> str:
        return f"EnvironmentReference(limit={self.limit}, grid={self.grid})"


@compiled
def _states_at_starts(reference: EnvironmentReference) -> Complex[Array, "starts e e"]:
    grid, steps = reference.grid, np.arange(reference.grid.starts)
    anchors = (steps - grid.transient) % grid.period if reference.limit else steps
    return environment_of(reference.evolution, reference.rows[anchors])


@compiled
def _state_at(reference: EnvironmentReference, t: Float[Array, ""]) -> Complex[Array, "e e"]:
    evolution, grid = reference.evolution, reference.grid
    anchors = grid.time(jnp.arange(len(reference.rows)) + reference.limit * grid.transient)
    if reference.limit:
        period = grid.period * grid.dt
        t = t - period * jnp.floor((t - anchors[0]) / period)
        t = t + jax.lax.stop_gradient(jnp.maximum(anchors[0] - t, 0))
    index = jnp.maximum(jnp.sum(anchors <= t) - 1, 0)
    rows = jnp.asarray(reference.rows)[index][None]
    rows = integrate(evolution.generator, rows, anchors[index], t, evolution.accuracy)
    return environment_of(evolution, rows[0])


@compiled
def _begin(
    model: Model, state: Array, held: Array | None, grid: Grid, scheme: Scheme
) -> tuple[ContinuousProcess, Float[Array, "1 size"]]:
    """The process that carries the environment, and its first row."""
    process, (d, e) = build_continuous(model, grid, scheme), model.dims
    if held is not None:
        process = MatrixFreeProcess(grid, (1, e), _AveragedField(process, held), scheme.accuracy)
        state = environment_state(state, d)
    return process, process.lift(to_joint(state)[None])


@compiled
def _trajectory(evolution: JointProcess, rows: AnyArray, steps: AnyArray) -> tuple[Array, Array]:
    """The rows after all `steps`, and the first row before each."""
    advance = lambda rows, step: (evolution.advance(step, rows), rows[0])
    return jax.lax.scan(advance, jnp.asarray(rows), steps)


def _limit_on_host(evolution: ContinuousProcess, row: np.ndarray, cycle: np.ndarray) -> np.ndarray:
    """The part of `row` that one period leaves unchanged; undamped oscillations average out."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def change(vector: np.ndarray) -> np.ndarray:
        norm = np.linalg.norm(vector) or 1.0
        unit = (vector / norm).astype(row.dtype).reshape(row.shape)
        return norm * (unit - np.asarray(_trajectory(evolution, unit, cycle)[0]))[0]

    operator = LinearOperator((row.size, row.size), change, dtype=row.dtype)
    tolerance = 3 * float(evolution.accuracy)
    decaying, failed = gmres(operator, change(row), rtol=0, atol=tolerance, restart=200, maxiter=3)
    if failed:
        raise TTMError(
            "The environment's periodic limit was not found: it is damped too weakly. "
            "Use limit=False with a transient, or a fixed reference."
        )
    return row - decaying.astype(row.dtype)


@compiled
def _traced_limit(evolution: JointProcess, row: AnyArray, cycle: AnyArray) -> Array:
    """The same limit by squaring, which stores the period's propagator."""
    require_memory(
        64 * row.size**2 * row.dtype.itemsize, "A traced limit", "Find it outside jit and grad."
    )
    identity = jnp.eye(row.size, dtype=row.dtype)
    average = (identity + _trajectory(evolution, identity, cycle)[0]) / 2
    squarings = 24 if row.dtype == np.float64 else 12
    return (
        jnp.asarray(row)
        @ jax.lax.scan(lambda power, _: (power @ power, None), average, length=squarings)[0]
    )


@compiled
def _concluded(rows: Array, status: Array) -> tuple[Array, Array]:
    return poisoned(rows, status), first_fault(status, accuracy_status(rows))


def environment_reference(
    model: Model,
    rho0: StateLike,
    grid: Grid,
    *,
    hold: StateLike | None = None,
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
    refuse_baths(model, "environment_reference", "Give a fixed τ, or optimise a correlated one.")
    grid = grid_from(rho0, grid)
    d, e = model.dims
    require_joint_space(rho0, "rho0", model.dims)
    state, valid = as_density_matrix(rho0, "rho0", d * e, model.dtype)
    if limit:
        require_even(grid, "A periodic limit")
    model, status = checked_model(model, grid, grid.starts + 1000 * grid.period * limit, accuracy)
    held, status = None, first_fault(valid, status)
    if hold is not None:
        held, valid = as_density_matrix(hold, "hold", d, model.dtype)
        status = first_fault(status, valid)
    row: AnyArray
    evolution, row = _begin(
        model, state, held, grid, choose_scheme(model, 1, None, "auto", accuracy)
    )
    steps = np.arange(grid.starts)
    if limit:
        transient, steps = steps[: grid.transient], steps[grid.transient :]
        row = _trajectory(evolution, row, transient)[0] if grid.transient else row
        if is_concrete(evolution, row):
            row = _limit_on_host(evolution, np.asarray(row), steps)
        else:
            row = _traced_limit(evolution, row, steps)
    rows, status = _concluded(_trajectory(evolution, row, steps)[1], status)
    raise_on_fault(status)
    return EnvironmentReference(evolution, rows, bool(limit))
