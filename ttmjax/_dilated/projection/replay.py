"""The projector of a plan, as traced code: fixed sizes, and each run's own error."""

import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.errors import warn
from ..._core.grid import Grid
from ..._core.plan import Plan
from ..._core.precision import precise
from ..._core.types import RealLike
from ..evolution.process import JointProcess
from .arnoldi import Krylov, begin, extend, is_confined, truncated, widened
from .bound import leak_bound, lifetime
from .reduced import Reduced, Span, run_stride, whole_space, without_trace
from .run import Run, SaveSpec

# The bound is taken after every so many runs. They end at this share of the tolerance, which
# leaves digits for derivatives.
_GROUP, _AIM = 4, 1e-2
# The trace norm of the generic state that a derivative adds, and how far that is resolved.
_TRACE, _RESOLVED = 1e-8, 1e-3
# A gradient stores the rows of each direct step, up to this many numbers.
_STORED = 2**24


class Sizes(NamedTuple):
    """A plan fitted to a grid and a length of run. Plans that share these share compiled code."""

    steps: int
    lead: int
    stride: int
    rank: int
    probed: bool


def fitted_sizes(plan: Plan, grid: Grid, steps: int) -> Sizes:
    lead = max(plan.lead, grid.transient)
    stride = grid.period * math.ceil(plan.stride / grid.period)
    if plan.rank == 0 or steps <= lead + stride:
        return Sizes(steps, steps, stride, 0, False)
    return Sizes(steps, lead, stride, plan.rank, plan.probed)


def _lead_in(
    process: JointProcess, rows: Float[Array, "parts size"], lead: int, keep: SaveSpec
) -> tuple[Float[Array, "parts size"], Float[Array, "saved parts f"]]:
    """Integrate directly to step `lead`."""

    read = lambda rows: keep.read(process.reduce(rows))
    first = read(rows)
    carry = rows, jnp.zeros((lead // keep.every + 1, *first.shape), first.dtype).at[0].set(first)
    if lead == 0:
        return carry
    length = lead if lead * rows.size <= _STORED else math.isqrt(lead)

    def step(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        advance = jax.checkpoint(functools.partial(process.advance, index))
        if lead % length:
            rows = jax.lax.cond(index < lead, advance, lambda same: same, carry[0])
        else:
            rows = advance(carry[0])
        # The last step to write a slot is the one that is saved there.
        return (rows, carry[1].at[index // keep.every + 1].set(read(rows), mode="drop")), None

    block = lambda carry, origin: (jax.lax.scan(step, carry, origin + jnp.arange(length))[0], None)
    if length == lead:
        return block(carry, 0)[0]
    return jax.lax.scan(jax.checkpoint(block), carry, jnp.arange(0, lead, length))[0]


class _Search(NamedTuple):
    krylov: Krylov
    rank: Int[Array, ""]
    bound: Float[Array, ""]


def _search(
    process: JointProcess,
    rows: Array,
    tol: Array,
    features: Array | None,
    sizes: Sizes,
    differentiated: bool = False,
) -> tuple[Reduced, Float[Array, ""]]:
    """The best projector within the rank, and its bound.

    A derivative leads to states that the run itself may never show. A generic state brings them
    in: as a trace in the start, or, where the integrator must resolve it too, as a row of its own.
    """
    parts, rank, aim, trace = len(rows), sizes.rank, _AIM * tol, 0 * tol
    # A gradient stores the basis at each run, so small spaces can afford more.
    spare = min(64, math.isqrt(2 * _STORED // rows.size))
    longer = max(2 * rank + 16 if sizes.probed else rank + max(8, rank // 2), spare)
    longer = max(rank, min(longer, rows.size + process.size))
    if differentiated:
        noise = np.random.default_rng(0).normal(size=(1, process.size)).astype(rows.dtype)
        generic = jax.lax.stop_gradient(without_trace(process, jnp.asarray(noise)))
        generic = generic / jax.lax.stop_gradient(process.norm(generic))[:, None]
        aim = jnp.minimum(aim, _TRACE)
        if sizes.probed:
            rows = jnp.concatenate([rows, generic])
        else:
            rows, trace, aim = rows.at[:1].add(aim * generic), aim, _RESOLVED * aim
    read = SaveSpec(features=features).read
    whole_groups = lambda rank: _GROUP * math.ceil(rank / _GROUP)
    room = whole_groups(longer if differentiated else rank)
    strides = jnp.asarray((sizes.steps - sizes.lead) // sizes.stride, rows.dtype)

    def one_run(search: _Search, k: Array) -> tuple[_Search, None]:
        image, readout = run_stride(process, search.krylov.basis[k], sizes.lead, sizes.stride)
        return search._replace(krylov=extend(process, search.krylov, k, image, read(readout))), None

    def more_runs(search: _Search, first: Array) -> _Search:
        search, _ = jax.lax.scan(one_run, search, first + jnp.arange(_GROUP))
        bound = leak_bound(*truncated(search.krylov, first + _GROUP), strides)
        # In a batch, a member's result must not depend on how long the others go on.
        better = (bound < search.bound) & (search.bound > aim)
        return search._replace(
            rank=jnp.where(better, first + _GROUP, search.rank),
            bound=jnp.where(better, bound, search.bound),
        )

    def group(search: _Search, first: Array) -> tuple[_Search, None]:
        wanted = eqxi.unvmap_any(search.bound > aim)
        return jax.lax.cond(wanted, more_runs, lambda same, _: same, search, first), None

    # Rank 1 repeats the first stride. Those are true states, so their error has a ceiling.
    ceiling = 2 * process.norm(jax.lax.stop_gradient(rows)).sum()
    empty = begin(rows, room, sizes.stride, read(process.reduce(rows)).shape[1])
    search = _Search(empty, jnp.ones((), int), ceiling)
    search, _ = jax.lax.scan(group, search, jnp.arange(0, room, _GROUP))
    # A value and its derivative have one shape.
    krylov = widened(search.krylov, whole_groups(longer))
    reduced, leaks = truncated(krylov, search.rank)
    failed = ~jnp.isfinite(krylov.leaks).all()
    span = Span(krylov.basis[:-1, :parts], leaks)
    reduced = reduced._replace(readout=reduced.readout[:, :, :parts], span=span)
    return reduced, jnp.where(failed, jnp.nan, search.bound + trace)


@jax.custom_jvp
def _differentiated_once(matrix: Float[Array, "rank rank"]) -> Float[Array, "rank rank"]:
    return matrix


@_differentiated_once.defjvp
def _differentiated_twice(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warn(
        "A second derivative through a small projector is unchecked, and can be far off at a point "
        "of symmetry or of zero coupling. Compare it with finite differences, or keep the whole "
        'space with method="dense".'
    )
    return primals[0], tangents[0]


@eqx.filter_custom_jvp
def _project(
    process: JointProcess, rows: Array, tol: Array, features: Array | None, *, sizes: Sizes
) -> tuple[Reduced, Float[Array, ""]]:
    return _search(process, rows, tol, features, sizes)


@_project.def_jvp
@precise
def _project_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...], *, sizes: Sizes) -> Any:
    search = functools.partial(_search, sizes=sizes, differentiated=True)
    (reduced, bound), (slopes, _) = eqx.filter_jvp(search, primals, tangents)
    if not sizes.probed:
        arrays, rest = eqx.partition(primals, eqx.is_array)
        process, rows, *_ = eqx.combine(jax.lax.stop_gradient(arrays), rest)
        first = run_stride(process, rows, sizes.lead, sizes.stride)
        bound = jnp.where(is_confined(process, rows, *first), jnp.inf, bound)
    # A gradient carries no status, so one that may be far off is NaN, as is its value.
    poison = jnp.where(bound <= jnp.sqrt(primals[2]), 1, jnp.nan).astype(bound.dtype)
    slopes = jax.tree.map(
        lambda value, slope: jnp.zeros_like(value) if slope is None else slope * poison,
        reduced,
        slopes,
    )
    matrix, readout = _differentiated_once(reduced.matrix), poison * reduced.readout
    return (reduced._replace(matrix=matrix, readout=readout), bound), (
        slopes,
        jnp.zeros_like(bound),
    )


def remembered_steps(
    reduced: Reduced, steps: RealLike, lead: RealLike, stride: RealLike
) -> Float[Array, ""]:
    """Over how many of a run's steps the integrator's errors add up."""
    strides = lifetime(reduced, jnp.asarray((steps - lead) / stride, reduced.matrix.dtype))
    return jnp.minimum(1.0 * steps, lead + stride * strides)


def error_of_a_step(process: JointProcess, rows: Float[Array, "parts size"]) -> Float[Array, ""]:
    size = jnp.maximum(1, jnp.sqrt((rows**2).sum()))
    return jax.lax.stop_gradient(process.step_error * size).astype(rows.dtype)


def replay(
    process: JointProcess,
    rows: Float[Array, "parts size"],
    sizes: Sizes,
    tol: Float[Array, ""],
    keep: SaveSpec,
) -> Run:
    """The run that starts from `rows` at step 0. A rank of the space's size keeps all of it."""
    step_error, zero = error_of_a_step(process, rows), jnp.zeros((), rows.dtype)
    rows, head = _lead_in(process, rows, sizes.lead, keep)
    if sizes.lead == sizes.steps:
        bound = jnp.where(jnp.isfinite(rows).all(), zero, jnp.nan)
        return Run(head, sizes.lead, None, bound, step_error * float(sizes.steps))
    if sizes.rank >= process.size:
        reduced = whole_space(process, rows, sizes.lead)
        reduced = reduced._replace(readout=keep.read(reduced.readout))
        bound = jnp.where(jnp.isfinite(reduced.matrix).all(), zero, jnp.nan)
    else:
        reduced, bound = _project(
            process, rows, jnp.asarray(tol, rows.dtype), keep.features, sizes=sizes
        )
    drift = step_error * remembered_steps(
        reduced, sizes.steps, sizes.lead, reduced.readout.shape[1]
    )
    reduced = reduced if keep.span else reduced._replace(span=None)
    return Run(head, sizes.lead, reduced, jax.lax.stop_gradient(bound), drift)
