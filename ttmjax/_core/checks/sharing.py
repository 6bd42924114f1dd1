"""Traced work that several parts of one call need, done once.

A plan's result, its checks and its meter all ask for the same fits. Tracers have no values to
cache by, so they are known by identity, and only while the call lasts.
"""

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend import core

from .tracing import frozen

_Tree = TypeVar("_Tree")


class SharedWork:
    def __init__(self) -> None:
        self._trace = core.get_opaque_trace_state()
        # Each entry also holds the tracers whose identities are in its key, to keep those unique.
        self._originals: dict[int, tuple[object, object]] = {}
        self._results: dict[Hashable, tuple[object, Any]] = {}

    def frozen(self, tree: _Tree) -> _Tree:
        """The tree with no derivative, whose work is still known to be the same."""
        stopped = frozen(tree)
        for copy, leaf in zip(*map(jax.tree.leaves, (stopped, tree)), strict=True):
            if copy is not leaf:
                self._originals[id(copy)] = copy, leaf
        return stopped

    def _mark(self, leaf: object) -> Hashable:
        if isinstance(leaf, jax.core.Tracer):
            return id(self._originals.get(id(leaf), (leaf, leaf))[1])
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf.shape, leaf.dtype, np.asarray(leaf).tobytes()
        return type(leaf), leaf

    def call(self, function: Callable[..., _Tree], arguments: tuple) -> _Tree:
        if core.get_opaque_trace_state() != self._trace:  # inside a loop or a branch
            return function(*arguments)
        leaves, form = jax.tree.flatten(arguments)
        key = function, form, *map(self._mark, leaves)
        stopped = tuple(id(x) in self._originals for x in leaves if isinstance(x, jax.core.Tracer))
        if all(stopped) and (whole := (key, (False,) * len(stopped))) in self._results:
            return frozen(self._results[whole][1])
        if (key, stopped) not in self._results:
            self._results[key, stopped] = arguments, function(*arguments)
        return self._results[key, stopped][1]


_present = contextvars.ContextVar[SharedWork | None]("shared_work", default=None)


@contextlib.contextmanager
def sharing_work() -> Iterator[SharedWork]:
    token = _present.set(work := SharedWork())
    try:
        yield work
    finally:
        _present.reset(token)


def shared(function: Callable[..., _Tree], *arguments: object) -> _Tree:
    """`function(*arguments)`, which inside `sharing_work` is traced only the first time."""
    work = _present.get()
    return function(*arguments) if work is None else work.call(function, arguments)
