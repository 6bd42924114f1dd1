"""Gradient descent on a trainable reference, in compiled rounds."""

import math
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..._core.basis import from_real
from ..._core.checks.tracing import is_key
from ..._core.errors import TTMError
from ..._core.grid import Grid
from ..._core.precision import compiled, epsilon
from ..._core.types import AnyArray
from ..._core.watch import current_watch
from ..._dilated.references.response import maps_for
from ..._dilated.references.trainable import TrainableReference
from ..._operational.analysis.losses import smooth_error, tail_loss
from ..._operational.tensors.tensors import Tensors, real_recursion
from .correlated import TailProblem

if TYPE_CHECKING:
    from optax import GradientTransformation, GradientTransformationExtraArgs

# The parameters, the optimiser's state, and the lowest loss so far with its parameters.
_Carry: TypeAlias = tuple[PyTree, PyTree, tuple[AnyArray, PyTree]]
_Trainable = TypeVar("_Trainable", TrainableReference, np.ndarray)
# Iterations in one compiled call, between which the bar moves and the stopping rule is applied.
_ROUND = 20


class Problem(NamedTuple):
    """All that the loss needs from the model."""

    response: Float[Array, "starts length n n ee"]
    history: Float[Array, "known parts n"]
    grid: Grid
    memory: int
    tail_weight: Float[Array, ""]

    def loss(self, trainable: TrainableReference, steps: int) -> Float[Array, ""]:
        tensors = tensors_for(self, trainable.on(self.grid))
        floor = 1e3 * epsilon(tensors.array.dtype)
        error = smooth_error(tensors, self.history, self.memory, steps)
        tail = tail_loss(tensors, self.memory)
        return jnp.log(error + floor) + self.tail_weight * jnp.log(tail + floor)


@compiled
def tensors_for(problem: Problem, references: Complex[Array, "starts e e"]) -> Tensors:
    real = real_recursion(maps_for(problem.response, references), problem.grid)
    return Tensors(from_real(real), problem.grid, jnp.int32(0))


@compiled
def _descend(
    problem: Problem | TailProblem,
    carry: _Carry,
    optimizer: "GradientTransformationExtraArgs",
    steps: int,
) -> tuple[_Carry, Array]:
    """One round."""
    loss = lambda trainable: problem.loss(trainable, steps)

    def iteration(carry: _Carry, _: None) -> tuple[_Carry, Array]:
        trainable, state, (lowest, best) = carry
        value, gradient = jax.value_and_grad(loss)(trainable)
        best = jax.tree.map(lambda a, b: jnp.where(value < lowest, a, b), trainable, best)
        updates, state = optimizer.update(
            gradient, state, trainable, value=value, grad=gradient, value_fn=loss
        )
        return (
            eqx.apply_updates(trainable, updates),
            state,
            (jnp.fmin(value, lowest), best),
        ), value

    return jax.lax.scan(iteration, carry, length=_ROUND)


def train(
    problem: Problem | TailProblem,
    trainable: _Trainable,
    optimizer: "GradientTransformation | None",
    steps: int,
    max_iterations: int,
    rtol: float,
    progress: bool,
) -> tuple[_Trainable, np.ndarray]:
    import optax
    from tqdm.auto import tqdm

    if optimizer is None and isinstance(problem, TailProblem):
        optimizer = optax.lbfgs(memory_size=20)
    elif optimizer is None:
        optimizer = optax.adam(optax.exponential_decay(0.02, 100, 0.3), b2=0.99)
    if not hasattr(optimizer, "update"):
        raise TTMError("`optimizer` must be an optax optimiser, such as optax.adam(0.01).")
    optimizer = optax.with_extra_args_support(optimizer)
    worst = np.array(np.inf, jax.tree.leaves(trainable)[0].dtype)
    # Weak types in the optimiser's state would make the second round compile again.
    state = jax.tree.map(lambda x: x if is_key(x) else np.asarray(x), optimizer.init(trainable))
    carry: _Carry = (trainable, state, (worst, trainable))
    rounds, bests = [np.zeros(0)], []
    total = math.ceil(max_iterations / _ROUND)
    with tqdm(total=total * _ROUND, desc="reference", disable=not progress, leave=False) as bar:
        for _ in range(total):
            carry, losses = _descend(problem, carry, optimizer, steps)
            rounds.append(np.asarray(losses))
            bests.append(float(carry[2][0]))
            bar.set_postfix(loss=bests[-1], refresh=False)
            bar.update(_ROUND)
            settled = len(bests) > 3 and bests[-4] - bests[-1] < rtol
            if settled or not np.isfinite(rounds[-1][-1]) or current_watch().runs_out():
                break
    return carry[2][1], np.concatenate(rounds)
