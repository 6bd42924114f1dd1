"""The clock of a call that searches for sizes: its time limit, its bar and its one notice."""

import contextvars
import functools
import math
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

from .checks.arguments import as_positive
from .errors import TTMError, TTMWarning, warn
from .progress import progress_bar

if TYPE_CHECKING:
    from tqdm import tqdm

_P = ParamSpec("_P")
_R = TypeVar("_R")
# A search that foresees more seconds than this, and has no limit, says so.
LONG_WAIT = 60.0


class OutOfTime(Exception):
    """Unwinds a search to the place that holds its best result."""


def _known(error: float) -> str:
    return f"{error:.1e}" if error < 1 else "unknown"


class Watch:
    """What all the searches within one public call share. Host code."""

    def __init__(
        self, name: str = "", max_seconds: float = math.inf, progress: bool | None = False
    ) -> None:
        self.name, self.max_seconds, self.progress = name, max_seconds, progress
        self.began, self.ran_out, self.noticed = time.monotonic(), False, False
        # The last error of a projector, and the least error that a size of the baths has left.
        self.run_error, self.size_error = math.inf, 0.0
        # A search in a hurry first works to this many times its tolerance, and so do its runs.
        self.loosening = 1.0
        # How many members of a sweep will share the plan and the baths, and so each launch.
        self.members = 1
        self.bar: tqdm | None = None

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.began

    @property
    def error(self) -> float:
        return self.size_error or self.run_error

    def runs_out(self, seconds: float = 0.0) -> bool:
        """Whether less than `seconds` are left. The caller must then end its search."""
        self.ran_out |= self.elapsed + seconds > self.max_seconds
        return self.ran_out

    def foresee(self, seconds: float) -> None:
        """Say once that the call will be long, if it takes so many `seconds` more."""
        total = self.elapsed + seconds
        if self.noticed or self.max_seconds < math.inf or total <= LONG_WAIT:
            return
        self.noticed = True
        try:
            warn(
                f"{self.name} may take {as_duration(total)} or more. Its error so far is "
                f"{_known(self.error)}. A larger tol or a shorter run would be quicker, and "
                "max_seconds=... with throw=False gives the best result within a time.",
                TTMWarning,
            )
        except TTMWarning as notice:  # a filter that makes warnings errors must not cost the run
            print(notice, file=sys.stderr)

    def advance(self, steps: int) -> None:
        """Count joint steps on the bar, beside the present error."""
        if self.bar is None:
            self.bar = progress_bar(self.progress, desc=self.name, unit=" joint steps")
        self.bar.set_postfix_str(f"error {_known(self.error)}", refresh=False)
        self.bar.update(steps)
        self.foresee(0.0)


_WATCH: contextvars.ContextVar[Watch | None] = contextvars.ContextVar("watch", default=None)


def current_watch() -> Watch:
    return _WATCH.get() or Watch()


def watched(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Give a public function the `Watch` that its `max_seconds` and `progress` ask for.

    One that is called by another shares that one's watch.
    """

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        options: dict[str, Any] = kwargs
        limit = options.get("max_seconds")
        if limit is None and _WATCH.get() is not None:
            return function(*args, **kwargs)
        limit = math.inf if limit in (None, math.inf) else float(as_positive(limit, "max_seconds"))
        watch = Watch(function.__name__, limit, options.get("progress"))
        token = _WATCH.set(watch)
        try:
            return function(*args, **kwargs)
        finally:
            _WATCH.reset(token)
            if watch.bar is not None:
                watch.bar.close()

    return call


def as_duration(seconds: float) -> str:
    for unit, length in (("years", 3.2e7), ("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return "a minute"


def out_of_time(error: float) -> str:
    """The cause and the remedy for a search that its time limit ended."""
    reached = f"The error reached was {error:.1e}" if error < 1 else "The error was not yet known"
    return f"max_seconds={current_watch().max_seconds:g} ran out. {reached}."


def missed(tol: float, error: float, cause: str) -> TTMError:
    """The refusal of a result that misses its tolerance, for this cause or for want of time."""
    if current_watch().ran_out:
        cause = f"{out_of_time(error)} Give more time or a larger tol, or pass throw=False."
    return TTMError(f"tol={tol:g} was not met. {cause}")
