"""Two-dimensional spectra."""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_real, require_choice
from ..._core.checks.capacity import require_memory
from ..._core.checks.tracing import is_concrete
from ..._core.errors import TTMError
from ..._core.grid import Grid, require_even
from ..._core.plan import Plan
from ..._core.precision import compiled
from ..._core.state_checks import Start
from ..._core.status import Status, describe, first_fault, flag
from ..._core.types import ArrayLike, OperatorLike, RealLike, StateLike
from ..._core.watch import watched
from ..._dilated.convergence.joint_state import JointState, grid_from
from ..._dilated.model.model import Model, require_model
from ..equilibrium.checks import as_options, require_double
from .checks import as_dipoles, as_frequencies, as_polarizations, as_wait, checked_run
from .refinement import Reading, Setting, Task, answer_to
from .response import PATHWAYS, Pulses, isotropic_weights, response_of

# About so many rows are left to take through the waiting time, of those for all frequencies.
_USUAL_ROWS = 16
_REMEDY = "Ask for fewer frequencies or waiting times at once."


class Spectrum2D(eqx.Module):
    """The result of `spectrum_2d`. Each signal has the axes `(omega1, waits, omega3)`.

    Attributes:
        rephasing: the photon echo, `∫∫ exp(-iω₁t₁ + iω₃t₃) R(t₁, T, t₃) dt₁ dt₃`.
        nonrephasing: the same for the other order of the first two pulses, with `exp(+iω₁t₁)`.
        absorptive: the real part of their sum.
        omega1, omega3: the frequencies of excitation and detection.
        times: the waiting times.
        error: an estimate of the largest error of a value of either complex signal.
        status: a `Status` code.
        plan: the sizes that were chosen, to be passed as `plan=`.
    """

    rephasing: Complex[Array, "..."]
    nonrephasing: Complex[Array, "..."]
    absorptive: Float[Array, "..."]
    omega1: Float[Array, "..."]
    times: Float[Array, "..."]
    omega3: Float[Array, "..."]
    error: Float[Array, ""]
    status: Int[Array, ""]
    plan: Plan

    def __repr__(self) -> str:
        return (
            f"Spectrum2D(absorptive={self.absorptive.shape}, error={self.error}, "
            f"status={describe(self.status)})"
        )


class _Problem(NamedTuple):
    model: Model
    start: Start
    grid: Grid
    pulses: Pulses


@compiled
def _signals(values: Array, omega1: Array, times: Array, omega3: Array) -> tuple:
    echo, other = values.reshape(2, *omega1.shape, *times.shape, *omega3.shape)
    return echo, other, (echo + other).real, omega1, times, omega3


@watched
def spectrum_2d(
    model: Model,
    state: StateLike | JointState,
    raising: OperatorLike,
    grid: Grid,
    omega1: ArrayLike,
    waits: ArrayLike,
    omega3: ArrayLike,
    *,
    polarizations: ArrayLike | None = None,
    pathway: str = "all",
    broadening: RealLike = 0.0,
    tol: float | None = None,
    plan: Plan | None = None,
    method: str = "auto",
    throw: bool = True,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> Spectrum2D:
    """The third-order response to three short pulses, in the rotating-wave approximation.

    Both coherence times are integrated to infinity, with no window. Peaks lie at positive
    transition energies on both axes. Bleach and stimulated emission are positive, and
    excited-state absorption is negative.

    Args:
        model: the system and its environment, with no drive.
        state: the joint state before the pulses, or the result of `equilibrate`.
        raising: the part of the dipole operator that adds an excitation. Its x, y and z
            components, as `(3, d, d)`, give the average over an isotropic sample.
        grid: its `dt` is the unit of `waits`, and matters to nothing else.
        omega1: angular frequencies of excitation, as a number or an axis.
        waits: the steps between the second and the third pulse, as a number or an axis.
        omega3: angular frequencies of detection.
        polarizations: of the three pulses and the detection, as four angles in radians or four
            real vectors. They are parallel by default.
        pathway: `"all"`, `"bleach"`, `"stimulated_emission"` or `"excited_absorption"`.
        broadening: a rate by which both coherences are damped. Undamped lines need it.
        tol: the error allowed, as a fraction of the largest value; 1e-6 by default, and 1e-4 with
            baths. This form chooses sizes, so it cannot be traced.
        plan: the `plan` of an earlier result. This form works under `jit`, `vmap` and `grad`.
        method, throw, progress, max_seconds: as for `solve`.

    >>> up = np.array([[0, 0], [1, 0]])
    >>> atom = tj.Model(np.diag([0, 3]), [up.T], dims=(2, 1))
    >>> peak = tj.spectrum_2d(atom, [1, 0], up, tj.Grid(1.0), 3.0, 0, 3.0)
    >>> round(float(peak.absorptive), 5)
    16.0
    """
    require_model(model)
    grid = grid_from(state, grid)
    require_even(grid, "A two-dimensional spectrum")
    require_double(model, "spectrum_2d")
    require_choice(pathway, "pathway", tuple(PATHWAYS))
    if model.driven:
        raise TTMError(
            "spectrum_2d needs a model with no drive, as its pulses are instantaneous. For a "
            "driven model, take the response in time from ttmjax.multitime."
        )
    dipoles, wait = as_dipoles(raising, model), as_wait(waits, "waits")
    directions = as_polarizations(polarizations, len(dipoles))
    weights = np.ones((1, 1, 1, 1)) if directions is None else isotropic_weights(directions)
    axes = as_frequencies(omega1, "omega1"), as_frequencies(omega3, "omega3")
    damping = as_real(broadening, "broadening")
    if is_concrete(damping) and damping < 0:
        raise TTMError(f"`broadening` is a rate and cannot be negative, but got {damping}.")
    count = axes[0].size * wait.size * axes[1].size
    require_memory(256 * count, f"A spectrum of {count:,} values", _REMEDY)
    pulses = Pulses(dipoles, weights, axes[0].ravel(), axes[1].ravel(), damping, pathway)  # type: ignore[arg-type]
    options = as_options("spectrum_2d", model, tol, plan, method, (state, grid, pulses))
    increasing, order = np.unique(wait.ravel(), return_inverse=True)
    steps = int(increasing[-1])
    model, start, grid = checked_run(model, state, grid, steps, options)
    if is_concrete(start.is_state) and not start.is_state:
        raise TTMError("`state` must be a density matrix or a ket, but is another operator.")
    invalid = flag((damping < 0) | ~start.is_state, Status.INVALID_INPUT)
    start = start._replace(hermitian=True, status=first_fault(start.status, invalid))

    def read(problem: _Problem, setting: Setting) -> Reading:
        model, scheme, start, pace, aim = setting
        assert pace.plan.sampling is not None
        leg, room = pace.leg(np.zeros((), int), increasing), pace.plan.sampling.horizon
        rows = (len(dipoles) + 2) * (axes[0].size + axes[1].size) + room + leg.working_rows
        setting.require_room(rows, 4 * count, "The joint states of these frequencies", _REMEDY)
        return response_of(
            model, problem.grid, scheme, start, problem.pulses, leg, order, aim, room
        )

    task = Task("spectrum_2d", read, steps, _USUAL_ROWS * weights[0, 0].size * steps, math.inf)
    values, *rest = answer_to(task, _Problem(model, start, grid, pulses), options, throw)
    fields: tuple = *_signals(values, axes[0], np.ones(()) * wait * grid.dt, axes[1]), *rest
    return Spectrum2D(*fields)
