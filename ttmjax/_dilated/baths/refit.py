"""A plan's fit, moved to another density or temperature. Traced code.

The rates take a fixed number of damped Gauss-Newton steps from the plan's, so the result is smooth
in the bath. The plan's own misfit is subtracted, so its own bath gets its own fit again exactly.
A derivative is the projection of C's own onto all that rates and amplitudes can do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.linalg import factorise
from ..._core.types import AnyArray
from ..spectral.exponents import Exponents
from .rates import EXACT

_STEPS = 16
# A step's damping over the misfit. No rate then changes by more than e^(1/2·damping) in a step.
_DAMPING = 1.0


class Problem(NamedTuple):
    """The points and weights of a `Contour`, its `targets`, and the `Fit` that was found."""

    points: Complex[AnyArray, " m"]
    weights: Float[AnyArray, "2 m"]
    targets: Complex[AnyArray, "2 m"]
    exponents: Exponents
    ridge: Float[AnyArray, " terms+1"]


def coth(frequencies: Float[AnyArray, "..."], temperature: Float[Array, ""]) -> Float[Array, "..."]:
    warm = temperature > 0
    return jnp.where(warm, 1 / jnp.tanh(frequencies / (2 * jnp.where(warm, temperature, 1))), 1)


def transforms(
    masses: Float[Array, "2 q"], frequencies: Float[AnyArray, " q"], z: Complex[AnyArray, " m"]
) -> Complex[Array, "2 m"]:
    """The Laplace transforms of Re C and Im C, from `J coth dω` and `J dω` at a rule's nodes."""
    # 1 / (z² + ω²) in real numbers, which are far quicker. In units of |z|² nothing overflows.
    unit = jax.lax.stop_gradient(1 / jnp.where(z == 0, 1, jnp.abs(z) ** 2))
    square = z**2 * unit
    real = square.real[None] + frequencies[:, None] ** 2 * unit[None]
    inverse = 1 / (real**2 + square.imag[None] ** 2)
    sources = jnp.stack([masses[0], -masses[1] * frequencies]) / np.pi
    sums = sources @ (real * inverse) - 1j * square.imag[None] * (sources @ inverse)
    return sums * jnp.stack([z * unit, unit])


def _moved(problem: Problem, shifts: Array, amplitudes: Array) -> Exponents:
    decays, frequencies = problem.exponents.decays, problem.exponents.frequencies
    modes, sizes = len(decays), jnp.hypot(decays[: len(frequencies)], frequencies)
    frequencies = frequencies + sizes * shifts[modes:]
    return Exponents(decays * jnp.exp(shifts[:modes]), frequencies, amplitudes)


def _own_residuals(
    problem: Problem, exponents: Exponents, targets: AnyArray
) -> Float[Array, "2 rows"]:
    """The real and imaginary misfits of each part, and then its amplitudes' penalties."""
    misfit = problem.weights * (exponents.transformed(problem.points) - targets)
    penalties = problem.ridge[None] * exponents.amplitudes
    return jnp.concatenate([misfit.real, misfit.imag, penalties], axis=1)


def _strength(problem: Problem, targets: Array) -> Float[Array, ""]:
    """How many times the plan's bath this one is."""
    planned = problem.weights * problem.targets
    return jnp.vdot(planned, problem.weights * targets).real / jnp.vdot(planned, planned).real


def _residuals(
    problem: Problem, targets: Array, shifts: Array, amplitudes: Array
) -> Float[Array, "2 rows"]:
    planned = _own_residuals(problem, problem.exponents, problem.targets)
    present = _own_residuals(problem, _moved(problem, shifts, amplitudes), targets)
    return present - _strength(problem, targets) * planned


def _left_inverse(matrix: Float[Array, "rows columns"]) -> Float[Array, "columns rows"]:
    def inverse(matrix: Array) -> Array:
        q, r = jnp.linalg.qr(matrix)
        return jax.scipy.linalg.solve_triangular(r, q.T)

    return factorise(inverse, matrix)


def _linearised(
    problem: Problem, targets: Array, shifts: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    """The best amplitudes, their residuals, and what turns residuals into a step in everything."""
    each_term = _moved(problem, shifts, jnp.eye(len(problem.ridge)))
    basis = problem.weights[..., None] * each_term.transformed(problem.points).T[None]
    ridge = jnp.broadcast_to(jnp.diag(problem.ridge), (2, *problem.ridge.shape * 2))
    design = jnp.concatenate([basis.real, basis.imag, ridge], axis=1)
    inverses = jax.lax.map(_left_inverse, design)
    nothing = _residuals(problem, targets, shifts, jnp.zeros((2, len(problem.ridge))))
    amplitudes = -jnp.einsum("pkr,pr->pk", inverses, nothing)
    residuals = nothing + jnp.einsum("prk,pk->pr", design, amplitudes)
    slopes = jax.jacfwd(_residuals, 2)(problem, targets, shifts, amplitudes)
    absorbed = inverses @ slopes
    slopes = (slopes - design @ absorbed).reshape(-1, len(shifts))
    planned = _strength(problem, targets) * _own_residuals(
        problem, problem.exponents, problem.targets
    )
    damping = (
        _DAMPING * jnp.sqrt((residuals**2 + planned**2).sum() + EXACT**2) * jnp.eye(len(shifts))
    )
    to_shifts = _left_inverse(jnp.concatenate([slopes, damping]))[:, : len(slopes)]
    return amplitudes, residuals, (to_shifts, inverses, absorbed)


def refit(problem: Problem, targets: Complex[Array, "2 m"]) -> Exponents:
    """The exponents for `targets` at the problem's points."""
    fixed = jax.lax.stop_gradient(targets)
    # LAPACK may not return on NaN, which still reaches the result through `targets`.
    fixed = jnp.where(jnp.isfinite(fixed).all(), fixed, 0)

    def step(shifts: Array, _: None) -> tuple[Array, tuple]:
        amplitudes, residuals, gains = _linearised(problem, fixed, shifts)
        return shifts - gains[0] @ residuals.ravel(), (shifts, amplitudes, residuals, gains)

    start = jnp.zeros(problem.exponents.terms)
    _, history = jax.lax.scan(step, start, length=_STEPS)
    shifts, amplitudes, reached, (to_shifts, inverses, absorbed) = jax.tree.map(
        lambda steps: jax.lax.stop_gradient(steps[-1]), history
    )

    # These leave the value as it is. One gives first derivatives, and two give second ones.
    def follow(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        change = _residuals(problem, targets, *state) - reached
        shift = to_shifts @ change.ravel()
        rest = jnp.einsum("pkr,pr->pk", inverses, change) - absorbed @ shift
        return (state[0] - shift, state[1] - rest), None

    return _moved(problem, *jax.lax.scan(follow, (shifts, amplitudes), length=2)[0])
