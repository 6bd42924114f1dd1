"""Checks on the arguments of `multitime` and `spectrum_2d`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.checks.arguments import as_array, as_operator, is_sequence
from ..._core.checks.tracing import at_once, frozen, is_concrete, namespace
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.operations import Sandwich
from ..._core.precision import compiled
from ..._core.state_checks import Start, known_hermitian
from ..._core.status import first_fault
from ..._core.types import StateLike
from ..._dilated.convergence.joint_state import JointState, accurate_for
from ..._dilated.drives.functions import TracedFunction
from ..._dilated.dynamics.exact import as_joint_start
from ..._dilated.model.checks import checked_model
from ..._dilated.model.model import Model, require_unsigned_jumps
from ..._dilated.spectral.densities import Density
from ..equilibrium.runs import Options

# Counts of steps are added in 64 bits.
_LONGEST = 2**53
# The frequencies, or times, at which a stored state knows its baths' formulas.
_WITNESSES = np.geomspace(1.3e-6, 1.7e6, 32)


def as_wait(value: object, name: str) -> Int[np.ndarray, "..."]:
    """A number of steps, or an axis of them."""
    if not is_concrete(value):
        raise TTMError(f"`{name}` fixes sizes, so it cannot be traced. Use ints or NumPy arrays.")
    wait = np.asarray(as_array(value, name))
    if wait.size == 0 or wait.ndim > 1:
        raise TTMError(
            f"`{name}` must be a number of steps, or one axis of them, but has shape {wait.shape}."
        )
    if wait.dtype.kind not in "iu":
        raise TTMError(
            f"`{name}` counts steps and must hold ints, but holds {wait.dtype}. For steps from "
            "times, pass np.rint(times / dt).astype(int)."
        )
    if wait.min() < 0 or wait.max() > _LONGEST:
        raise TTMError(
            f"`{name}` must lie between 0 and 2**53 steps, but spans {wait.min()} to {wait.max()}. "
            "For the other order of two times, swap the operators."
        )
    return wait.astype(np.int64)


def on_system(value: object, name: str, model: Model) -> Complex[Array, "d d"]:
    d, e = model.dims
    if e > 1 and getattr(value, "shape", None) == (d * e,) * 2:
        raise TTMError(
            f"`{name}` acts on system ⊗ environment, but must be a ({d}, {d}) operator on the "
            "system. To see a cavity's light, make the cavity part of the system in `dims`."
        )
    return as_operator(value, name, d, model.dtype)


def _depth(value: object) -> int:
    """The number of axes, by the first entries."""
    if is_sequence(value):
        return 1 + (_depth(value[0]) if len(value) else 0)
    return len(getattr(value, "shape", ()))


def as_sandwich(value: object, name: str, model: Model) -> Sandwich:
    """From `(left, right)`, or a list of such pairs."""
    pairs: Any = value if _depth(value) == 4 else [value]
    if _depth(pairs) != 4 or any(not _depth(p) or list(map(_depth, p)) != [2, 2] for p in pairs):
        raise TTMError(
            f"`{name}` must be a pair of matrices (left, right), for ρ → left ρ right, or a list "
            "of such pairs to be summed. Give the identity for a side where nothing acts."
        )
    sides = [[on_system(pair[k], name, model) for pair in pairs] for k in range(2)]
    require_unsigned_jumps(model, list(zip(*sides, strict=True)))
    return Sandwich(*(namespace(side).stack(side) for side in sides))


def checked_run(
    model: Model,
    rho0: StateLike | JointState,
    grid: Grid,
    steps: int,
    options: Options,
    operator: bool = False,
) -> tuple[Model, Start, Grid]:
    """The model, the start and the grid that compiled code is to get."""
    start = as_joint_start(
        rho0 if options.plan else accurate_for(rho0, options.tol), model, operator
    )
    model, status = checked_model(model, grid, steps)
    if not model.driven and grid.points is None:  # all steps are alike
        grid = Grid(grid.dt, t0=grid.t0)
    return model, start._replace(status=first_fault(start.status, status)), grid


def as_dipoles(value: object, model: Model) -> Complex[Array, "n d d"]:
    """One raising operator, or its three components."""
    parts: Any = value if _depth(value) == 3 else [value]
    if len(parts) not in (1, 3):
        raise TTMError(
            f"`raising` must be one operator, or its x, y and z components, but got {len(parts)}."
        )
    dipoles = [on_system(part, "raising", model) for part in parts]
    require_unsigned_jumps(model, [(part, np.eye(len(part))) for part in dipoles])
    stacked = namespace(dipoles).stack(dipoles)
    if known_hermitian(stacked) and stacked.any():
        raise TTMError(
            "`raising` is Hermitian, but must be only the part of the dipole that adds an "
            "excitation. If the levels are in order of energy, pass np.tril(dipole, -1)."
        )
    return stacked


def as_polarizations(value: object, components: int) -> Float[Array, "4 3"] | None:
    """Unit vectors, from those or from angles in one plane. A scalar dipole has none."""
    if components == 1:
        if value is not None:
            raise TTMError("`polarizations` need a vector dipole. Give `raising` as (3, d, d).")
        return None
    given = as_array(np.zeros(4) if value is None else value, "polarizations")
    if given.dtype.kind == "c" or given.shape not in ((4,), (4, 3)):
        raise TTMError(
            "`polarizations` must be four real angles or vectors, for the three pulses and the "
            f"detection, but got {given.dtype} of shape {given.shape}."
        )
    xp = namespace(given)
    if given.ndim == 1:
        return xp.stack([xp.cos(given), xp.sin(given), 0.0 * given], axis=1)
    lengths = xp.linalg.norm(given, axis=1, keepdims=True)
    if is_concrete(lengths) and not lengths.all():
        raise TTMError("`polarizations` holds a vector of length 0. Give each a direction.")
    return given / lengths


def as_frequencies(value: object, name: str) -> Float[Array, "..."]:
    omega = as_array(value, name)
    if omega.dtype.kind == "c" or omega.ndim > 1 or omega.size == 0:
        raise TTMError(
            f"`{name}` must be a real number, or one axis of them, but got {omega.dtype} of shape "
            f"{omega.shape}. For a damping rate, use `broadening`."
        )
    return omega.astype(float)


@compiled
def _witnessed(function: Density | TracedFunction) -> Float[Array, " witnesses"]:
    """Its values, in single precision so that they do not depend on the machine."""
    evaluate = function.positive_side if isinstance(function, Density) else function.traced
    return jnp.nan_to_num(evaluate(jnp.asarray(_WITNESSES)).real.astype(np.float32))


def numbers_of_baths(model: Model) -> Complex[Array, " numbers"]:
    """All that they hold, in one array by which a stored state can tell them from others.

    Two formulas may hold the same numbers, so some values of each come last.
    """
    baths, is_formula = frozen(model.baths), lambda node: isinstance(node, Density | TracedFunction)
    leaves = [leaf for leaf in jax.tree.leaves(baths) if eqx.is_array_like(leaf)]
    formulas = filter(is_formula, jax.tree.leaves(baths, is_formula))
    leaves += [at_once(_witnessed, formula) for formula in formulas]
    xp = namespace(leaves)
    return xp.concatenate([np.zeros(0, complex), *map(xp.ravel, leaves)])
