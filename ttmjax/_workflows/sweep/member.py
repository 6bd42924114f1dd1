"""One member of a sweep: the user's function traced into a program over flat lists of arrays."""

import contextvars
import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Int, PyTree

from ..._core.checks.tracing import is_concrete, is_staging
from ..._core.errors import TTMError
from ..._core.status import Status, first_fault, flag
from ..._core.types import AnyArray
from .deadlocks import hazards
from .fingerprint import fingerprint

tracing_member = contextvars.ContextVar("tracing_member", default=False)

_Generators = tuple[Hashable | None, ...]


def unwrap_keys(leaves: Sequence[AnyArray]) -> tuple[list[AnyArray], _Generators]:
    """Arrays that NumPy can hold, and the generator of each one that was a random key."""
    is_key = lambda x: jax.dtypes.issubdtype(jax.typeof(x).dtype, jax.dtypes.prng_key)
    generators = tuple(jax.random.key_impl(x) if is_key(x) else None for x in leaves)
    return [jax.random.key_data(x) if is_key(x) else x for x in leaves], generators


def wrap_keys(arrays: Sequence[AnyArray], generators: _Generators) -> list[AnyArray]:
    return [
        array if generator is None else jax.random.wrap_key_data(cast(Array, array), impl=generator)
        for array, generator in zip(arrays, generators, strict=True)
    ]


@dataclasses.dataclass(frozen=True)
class Program:
    """A jaxpr that compares by what it computes, so that `jit` knows it when it comes again."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    identity: tuple[object, ...]
    constant_generators: _Generators

    def over_members(
        self, platform: str, constants: Sequence[AnyArray], inputs: Sequence[AnyArray]
    ) -> list[Array]:
        """The outputs for each row of the inputs."""
        constants = wrap_keys(constants, self.constant_generators)
        member = lambda row: jax.core.eval_jaxpr(self.jaxpr, constants, *row)
        if platform == "cpu" and hazards(self.jaxpr).if_batched:
            return jax.lax.map(member, inputs)
        return jax.vmap(member)(inputs)


class Batch(NamedTuple):
    """A sweep in flat form. The program's last output is the member's status."""

    program: Program
    constants: list[AnyArray]  # the arrays that the function closes over
    inputs: list[AnyArray]
    names: list[str]  # where each input lies in the parameters
    outputs: list[jax.ShapeDtypeStruct]  # of one member
    rebuild: Callable[[Sequence[AnyArray]], PyTree]
    traced: bool

    @property
    def members(self) -> int:
        return len(self.inputs[0])


def _is_code(value: object) -> bool:
    return hasattr(value, "dtype") and jnp.issubdtype(value.dtype, jnp.integer)


def _has_status(node: object) -> bool:
    return _is_code(getattr(node, "status", None))


def _parts(result: PyTree) -> Iterator[tuple[Any, bool]]:
    """Each status, and each array outside the objects that have one, with which of these it is."""
    for path, part in jax.tree.leaves_with_path(result, is_leaf=_has_status):
        named = path[-1:] == (jax.tree_util.DictKey("status"),) and _is_code(part)
        yield (part.status, True) if _has_status(part) else (part, named)


def reported_statuses(result: PyTree) -> list[Int[AnyArray, "..."]]:
    return [part for part, is_status in _parts(result) if is_status]


def member_status(result: PyTree) -> Int[Array, ""]:
    """The first fault that a part reports, or else whether the other parts are all finite."""
    reported, found = [], []
    for part, is_status in _parts(result):
        if is_status:
            codes = jnp.append(jnp.ravel(part).astype(np.int32), np.int32(Status.OK))
            reported.append(codes[jnp.argmax(codes != 0)])
        elif jnp.issubdtype(jax.typeof(part).dtype, jnp.inexact):
            found.append(flag(~jnp.isfinite(part).all(), Status.NOT_FINITE))
    return first_fault(*reported, *found)


def _require_batched(leaves: Sequence[AnyArray], names: Sequence[str]) -> None:
    if not leaves:
        raise TTMError("`parameters` holds no arrays. Give arrays with one row for each member.")
    for leaf, name in zip(leaves, names, strict=True):
        numeric = isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "OSUMm"
        if not (numeric or isinstance(leaf, jax.Array)) or leaf.ndim == 0:
            raise TTMError(
                f"`parameters{name}` must be an array of numbers with one row for each member, "
                f"but got {leaf!r:.60}. Turn a list of values into an array with np.array, and "
                "let the function close over whatever all members share."
            )
        if len(leaf) != len(leaves[0]):
            raise TTMError(
                f"`parameters{name}` has {len(leaf)} members, but `parameters{names[0]}` has "
                f"{len(leaves[0])}. Give one length; for all combinations, ravel a np.meshgrid."
            )


def checked_leaves(function: object, parameters: PyTree) -> tuple[list[AnyArray], list[str]]:
    """The arrays of a sweep's parameters, and where each lies."""
    if not callable(function):
        raise TTMError(
            f"`function` must be callable, but got {type(function).__name__}. "
            "The order is sweep(function, parameters)."
        )
    located = jax.tree.leaves_with_path(parameters)
    names = [jax.tree_util.keystr(path) for path, _ in located]
    leaves = [leaf for _, leaf in located]
    _require_batched(leaves, names)
    return leaves, names


def trace_batch(function: Callable[[PyTree], PyTree], parameters: PyTree) -> Batch:
    """Trace `function` afresh, so that it sees the present values of all that it closes over."""
    leaves, names = checked_leaves(function, parameters)
    structure = jax.tree.structure(parameters)
    inputs, input_generators = unwrap_keys(leaves)
    result_structure = jax.tree.structure(None)
    result_generators: _Generators = ()

    def member(*arrays: Array) -> list[AnyArray]:
        nonlocal result_structure, result_generators
        result = function(jax.tree.unflatten(structure, wrap_keys(arrays, input_generators)))
        parts, result_structure = jax.tree.flatten(result)
        for part in parts:
            if not core.valid_jaxtype(part):
                raise TTMError(
                    f"`function` must return arrays, or a pytree of them, but gave {part!r:.60}. "
                    "Return the numbers alone, and build other objects after the sweep."
                )
        parts, result_generators = unwrap_keys(parts)
        return [*parts, member_status(result)]

    def rebuild(arrays: Sequence[AnyArray]) -> PyTree:
        return jax.tree.unflatten(result_structure, wrap_keys(arrays, result_generators))

    rows = [
        jax.ShapeDtypeStruct(kind.shape[1:], kind.dtype, weak_type=kind.weak_type)
        for kind in map(jax.typeof, inputs)
    ]
    token = tracing_member.set(True)
    try:
        closed, outputs = jax.make_jaxpr(member, return_shape=True)(*rows)
    finally:
        tracing_member.reset(token)
    constants, generators = unwrap_keys(closed.consts)
    traced = is_staging() or not is_concrete(inputs, constants)
    marks = fingerprint(closed.jaxpr)
    identity = (marks.outputs, marks.details, marks.rules if traced else None)
    program = Program(closed.jaxpr, identity, generators)
    return Batch(program, constants, inputs, names, outputs, rebuild, traced)
