"""A call with a derivative or a transpose of its own, which every transform keeps.

JAX drops a `custom_jvp` rule when it moves work out of a loop, so a second derivative would not
find it. Its `linear_call` has a transpose, but cannot be batched.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Tangents = list[Array | None]  # None is zero
# From the arguments and their tangents, to the outputs and theirs.
Derivative = Callable[[list[Array], Tangents], tuple[list[Array], Tangents]]
# From the arguments that a call is not linear in, and its outputs' cotangents, to the others'.
Transpose = Callable[[list[Array], list[Array]], list[Array]]

CUSTOM_CALL = core.Primitive("ttmjax_custom_call")
CUSTOM_CALL.multiple_results = True


def custom_call(
    function: Callable[..., list[Array]],
    arguments: Sequence[Any],
    derivative: Derivative | None = None,
    transpose: Transpose | None = None,
    nonlinear: int = 0,
) -> list[Array]:
    """`function(*arguments)`. Neither it nor its rules may close over a tracer.

    With a `transpose`, it is linear in all arguments but the first `nonlinear`.
    """
    jaxpr = jax.make_jaxpr(function)(*arguments)
    return CUSTOM_CALL.bind(
        *arguments, jaxpr=jaxpr, derivative=derivative, transpose=transpose, nonlinear=nonlinear
    )


def replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    changes = dict(zip(places, new, strict=True))
    return [changes.get(k, value) for k, value in enumerate(values)]


def _evaluate(*arguments: Array, jaxpr: core.ClosedJaxpr, **_: object) -> list[Array]:
    return core.jaxpr_as_fun(jaxpr)(*arguments)


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    jaxpr: core.ClosedJaxpr,
    derivative: Derivative | None,
    **_: object,
) -> tuple[list[Array], list[Any]]:
    given = [None if isinstance(tangent, ad.Zero) else tangent for tangent in tangents]
    if derivative is None:
        moving = [k for k, tangent in enumerate(given) if tangent is not None]
        function = lambda *moved: _evaluate(*replaced(primals, moving, moved), jaxpr=jaxpr)
        return jax.jvp(function, [primals[k] for k in moving], [given[k] for k in moving])
    outputs, slopes = derivative(list(primals), given)
    zero = lambda output: ad.Zero(jax.typeof(output).to_tangent_aval())
    return outputs, [zero(x) if dx is None else dx for x, dx in zip(outputs, slopes, strict=True)]


def _transposed(
    cotangents: Sequence[Any], *arguments: Any, transpose: Transpose, nonlinear: int, **_: object
) -> Tangents:
    pulled = transpose(list(arguments[:nonlinear]), [*map(ad.instantiate_zeros, cotangents)])
    pairs = zip(arguments[nonlinear:], pulled, strict=True)
    return [None] * nonlinear + [pull if ad.is_undefined_primal(x) else None for x, pull in pairs]


def _batched(
    _: object, arguments: Sequence[Array], axes: Sequence[int | None], **settings: Any
) -> tuple[list[Array], Sequence[int | None]]:
    if all(axis is None for axis in axes):
        outputs = CUSTOM_CALL.bind(*arguments, **settings)
        return outputs, [None] * len(outputs)
    derivative, transpose = settings["derivative"], settings["transpose"]
    nonlinear = settings["nonlinear"]

    def transposed(fixed: list[Array], cotangents: list[Array]) -> list[Array]:
        pulled = jax.vmap(transpose, (list(axes[:nonlinear]), 0))(fixed, cotangents)
        pairs = zip(pulled, axes[nonlinear:], strict=True)
        return [x.sum(axis=0) if axis is None else jnp.moveaxis(x, 0, axis) for x, axis in pairs]

    outputs = custom_call(
        jax.vmap(core.jaxpr_as_fun(settings["jaxpr"]), tuple(axes)),
        arguments,
        derivative and jax.vmap(derivative, (list(axes), list(axes))),
        transpose and transposed,
        nonlinear,
    )
    return outputs, [0] * len(outputs)


CUSTOM_CALL.def_impl(_evaluate)
CUSTOM_CALL.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(CUSTOM_CALL, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[CUSTOM_CALL] = _jvp
ad.primitive_transposes[CUSTOM_CALL] = _transposed
batching.fancy_primitive_batchers[CUSTOM_CALL] = _batched
# From jax 0.12 on, this is asked for once all transforms are done, if the call holds a custom rule.
CUSTOM_CALL.to_lojax = _evaluate  # type: ignore[method-assign]
