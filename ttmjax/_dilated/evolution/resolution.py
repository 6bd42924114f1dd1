"""Whether a step resolves the drives themselves, and their derivatives by their own numbers.

The control of errors sees only the rows. A drive of zero amplitude leaves no mark on them, though
their derivative by that amplitude, the linear response, follows each turn of the drive.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._core.precision import epsilon
from ..drives.coefficients import Coefficient
from ..drives.functions import TracedFunction
from ..drives.staggering import unstaggered
from ..drives.tables import Table
from .runge_kutta import ERRORS

_SAMPLES = 0.02 + 0.96 * (np.arange(1, 17) * 0.618034 % 1)


def _is_coefficient(x: object) -> bool:
    return isinstance(x, Coefficient)


def moving_numbers(tangent: PyTree) -> tuple[tuple[int, ...], ...]:
    """For each coefficient in a field's tangent, which of a plain function's numbers move."""
    tangents = filter(_is_coefficient, jax.tree.leaves(tangent, _is_coefficient))
    return tuple(
        tuple(k for k, x in enumerate(getattr(c, "numbers", ())) if eqx.is_inexact_array(x))
        for c in tangents
    )


def _shapes(drive: Coefficient, moving: tuple[int, ...], t: Float[Array, " k"]) -> Array:
    """Rows of values: the drive's own, and its derivative by each moving number or array."""
    function, rng = unstaggered(drive), np.random.default_rng(0)
    rows = lambda values: values.reshape(len(t), -1).T  # a reference state has many entries
    if not (moving and isinstance(function, TracedFunction)):
        return rows(drive.traced(t))

    def moved(steps: Array) -> Array:
        new = list(function.numbers)
        for k, step in zip(moving, steps, strict=True):
            new[k] += (step * rng.uniform(1, 2, new[k].shape)).astype(new[k].dtype)
        return eqx.tree_at(
            lambda d: cast(TracedFunction, unstaggered(d)).numbers, drive, tuple(new)
        ).traced(t)

    return jnp.concatenate([rows(drive.traced(t)), rows(jax.jacfwd(moved)(jnp.zeros(len(moving))))])


class Watch(NamedTuple):
    """The drives that do not declare how quickly they turn, with their moving numbers."""

    drives: list[tuple[Coefficient, tuple[int, ...]]]

    def values(self, t: Float[Array, " k"]) -> Float[Array, "shapes k"]:
        values = jnp.concatenate([_shapes(drive, moving, t) for drive, moving in self.drives])
        return jnp.where(jnp.isfinite(values), values, 0)

    def survey(
        self, start: Float[Array, ""], span: Float[Array, ""]
    ) -> tuple[Float[Array, " shapes"], Float[Array, " shapes"]]:
        """A first guess at the size of each shape, and its rounding noise."""
        fractions = _SAMPLES[:, None] + epsilon(span.dtype) ** 0.5 * np.arange(5)
        values = self.values(start + span * fractions.ravel()).reshape(-1, *fractions.shape)
        return abs(values).max(axis=(1, 2)), abs(jnp.diff(values, 4)).max(axis=(1, 2))

    def excess(
        self,
        times: Float[Array, " stages"],
        fraction: Float[Array, ""],
        sizes: Float[Array, " shapes"],
        noise: Float[Array, " shapes"],
    ) -> tuple[Float[Array, ""], Float[Array, " shapes"]]:
        """The error of a step over this `fraction` of the interval, in units of what is allowed."""
        values = self.values(times)
        sizes = jnp.maximum(sizes, abs(values).max(axis=1))
        unit = jnp.where(sizes > 0, sizes, 1)
        fifth, third = abs(ERRORS @ (values / unit[:, None]).T)
        error = jnp.where(fifth == 0, 0, fifth * (fifth / jnp.hypot(fifth, 0.1 * third)))
        allowed = epsilon(times.dtype) ** 0.5 + 10 * noise / unit
        # The floor lets a step pass a discontinuity that nothing declared.
        return (error / allowed).max() * jnp.minimum(1e4 * fraction, 1), sizes


def watch_of(field: PyTree, moving: tuple[tuple[int, ...], ...]) -> Watch | None:
    drives = filter(_is_coefficient, jax.tree.leaves(jax.lax.stop_gradient(field), _is_coefficient))
    watched = [
        (drive, numbers)
        for drive, numbers in zip(drives, moving, strict=True)
        if isinstance(unstaggered(drive), TracedFunction | Table)
    ]
    return Watch(watched) if watched else None
