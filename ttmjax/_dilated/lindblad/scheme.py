"""The choice of a joint process for a Lindblad equation, and the construction of any."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.checks.arguments import require_choice
from ..._core.checks.capacity import capacity, require_memory
from ..._core.grid import Grid
from ..._core.precision import compiled, epsilon, real_dtype
from ..._core.types import AnyArray, RealLike
from ..evolution.continuous import ContinuousProcess
from ..evolution.integrator import as_accuracy
from ..evolution.process import JointProcess
from ..model.model import Model, refuse_baths
from .generators import Generator, Structure, build_generator, find_structure
from .halving import counted_propagators
from .processes import MatrixFreeProcess, StoredProcess, propagators_between

# Up to this many real numbers in a joint state, the Liouvillian is applied as a matrix.
SMALL = 144
# Working copies of the state inside one Runge-Kutta step.
_COPIES = 32
METHODS = ("auto", "dense", "matrix_free")


class Scheme(NamedTuple):
    """How a model is to be evolved. Only `accuracy`, `baths` and `substeps` are traced."""

    dense: bool
    structure: Structure | None
    accuracy: Float[Array, ""]
    # A pytree that makes the process of the baths and the rest, given its generator and accuracy.
    baths: Callable[[Grid, Generator, Float[Array, ""]], ContinuousProcess] | None = None
    reused: bool = False  # many runs will share the code, so a longer compilation pays
    substeps: Int[AnyArray, ""] | None = None  # a fixed count for each stored propagator


def structure_unless_small(model: Model) -> Structure | None:
    """That of the generator which acts beside baths."""
    return None if (model.dims[0] * model.dims[1]) ** 2 <= SMALL else find_structure(model)


def _dense_bytes(model: Model, starts: int) -> int:
    size, parts = (model.dims[0] * model.dims[1]) ** 2, len(model.terms) + len(model.jumps)
    copies = 2 * starts + _COPIES if model.driven else 8 + 4 * parts
    return size**2 * real_dtype(model.dtype).itemsize * copies


def dense_fits(model: Model, starts: int) -> bool:
    """Whether stored propagators would leave most of the memory free."""
    return _dense_bytes(model, starts) < capacity() / 4


def choose_scheme(
    model: Model,
    starts: int,
    uses: float | None,
    method: str = "auto",
    accuracy: RealLike | None = None,
    rows: int = 1,
) -> Scheme:
    """Choose a path for evolving `uses` states through each of `starts` steps, `rows` at once.

    With `uses` None it is for `build_continuous`: a few states are evolved, and nothing is stored.
    """
    require_choice(method, "method", METHODS)
    refuse_baths(model, "This function", "ttmjax.solve and ttmjax.dynamical_maps can.")
    if uses is None:
        small = (model.dims[0] * model.dims[1]) ** 2 <= SMALL
        starts, uses, method = 1, 1, "dense" if small else "matrix_free"
    (d, e), each = model.dims, max(2, rows // starts)
    size, itemsize = (d * e) ** 2, real_dtype(model.dtype).itemsize
    # A driven propagator costs as much as `size` states; an exponential, some matrix products.
    pays = size <= max(64, 1.5 * uses) if model.driven else size**2 <= 1000 * max(20, uses * starts)
    dense = method == "dense" or (method == "auto" and pays and dense_fits(model, starts))
    if dense:
        require_memory(
            _dense_bytes(model, starts),
            f"Dense propagators for dims={model.dims}",
            'Use method="matrix_free" where it is offered, or fewer levels or starts.',
        )
    else:
        require_memory(
            size * itemsize * (4 * rows + _COPIES * each),
            f"Evolving {rows:,} state(s) with dims={model.dims}",
            "Use fewer levels, or a grid with a shorter period and transient.",
        )
    as_matrix = dense and (size <= SMALL or not model.driven)
    structure = None if as_matrix else find_structure(model)
    return Scheme(dense, structure, as_accuracy(accuracy, model.dtype))


def build_continuous(model: Model, grid: Grid, scheme: Scheme) -> ContinuousProcess:
    """The process as a differential equation, whether or not the scheme stores propagators."""
    generator = build_generator(model, scheme.structure)
    if scheme.baths is not None:
        return scheme.baths(grid, generator, scheme.accuracy)
    return MatrixFreeProcess(grid, model.dims, generator, scheme.accuracy)


def build_process(model: Model, grid: Grid, scheme: Scheme) -> JointProcess:
    """Traced code, for the scheme's way of evolving."""
    if not scheme.dense:
        return build_continuous(model, grid, scheme)
    generator = build_generator(model, scheme.structure, scheme.reused)
    alike = not model.driven and grid.points is None
    times = np.arange(2) * grid.dt if alike else grid.time(np.arange(grid.starts + 1))
    if scheme.substeps is not None:
        counted = counted_propagators(generator, times, scheme.accuracy, scheme.substeps)
        return StoredProcess(grid, model.dims, counted[0], scheme.accuracy, counted[1])
    propagators, error = propagators_between(generator, times, scheme.accuracy), scheme.accuracy
    if not model.driven:  # an exponential has rounding errors alone
        error = epsilon(model.dtype) * (4 + generator.rate(times[0]) * jnp.diff(times).mean())
    return StoredProcess(grid, model.dims, propagators, error)


# Storing propagators takes long to compile, so all calls from the host share this one program.
compiled_process = compiled(build_process)
