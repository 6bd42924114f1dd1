"""Many short steps of an undriven process at once, from one Taylor series.

Its terms give the system at every step on the way, so the cost follows the time that passes and
not the number of steps. Array methods alone are used, which serves the host and traced code.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import Float

from ..._core.types import AnyArray

# A leap spans this many of the fastest time scale, which takes about so many terms.
SWEEP, USUAL_TERMS = 5.0, 18
_MOST_TERMS = 64


class _Sum(NamedTuple):
    order: Any
    term: Any
    rows: Any
    seen: Any
    recent: Any  # the square norms of the last two terms, added, and of the last
    last: Any


def _on_host(running: Callable, step: Callable, state: _Sum) -> _Sum:
    while running(state):
        state = step(state)
    return state


def leap(
    change: Callable[[Any], Any],
    reduce: Callable[[Any], Any],
    rows: Float[AnyArray, "parts size"],
    fractions: Float[AnyArray, " k"],
    accuracy: Any,
    loop: Callable = _on_host,
) -> tuple[Float[AnyArray, "parts size"], Float[AnyArray, "k parts n"], Any]:
    """`exp(change)` on the rows, the system at `fractions` of the way, and whether that is done.

    The `accuracy` is absolute, until a row is longer than 10.
    """
    square = (rows * rows).sum()
    allowed = (accuracy / 4) ** 2 * (square / 100).clip(min=1)
    weights = fractions[:, None, None]

    def add_term(now: _Sum) -> _Sum:
        order = now.order + 1
        term = change(now.term) / order
        size = (term * term).sum()
        seen = now.seen + weights**order * reduce(term)[None]
        return _Sum(order, term, now.rows + term, seen, now.last + size, size)

    # Terms may grow until their order passes the sweep.
    unfinished = lambda now: (now.order <= SWEEP) | (now.recent > allowed)
    first = _Sum(0 * square, rows, rows, 0 * weights + reduce(rows)[None], square, square)
    total = loop(lambda now: unfinished(now) & (now.order < _MOST_TERMS), add_term, first)
    return total.rows, total.seen, total.recent <= allowed
