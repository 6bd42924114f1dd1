"""What the reader of each foreign format finds, before it is checked."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._core.errors import TTMError


class Contents(NamedTuple):
    """Matrices, and what the file says of them. None means that it does not say."""

    matrices: Shaped[np.ndarray, "... length n n"]
    times: Float[np.ndarray, " times"] | None = None
    labels: Sequence[str] | None = None  # where each time stands, for messages
    stacking: str | None = None
    ordered: bool = False  # whether rows are known not to be columns
    dt: Any = None
    period: Any = None
    transient: Any = None
    t0: Any = None


def choose_run(names: Sequence[str], run: int | str | None) -> str:
    """The run with that position, name or unique part of a name; by default the only one."""
    if run is None:
        matches = list(names)
    elif isinstance(run, str):
        name = run.strip("/")
        whole = [other for other in names if f"/{name}/" in f"/{other}/"]
        matches = [name] if name in names else whole or [other for other in names if name in other]
    else:
        matches = list(names[run : run + 1])
    if len(matches) == 1:
        return matches[0]
    cause = "it holds several runs" if run is None else f"`run` {run!r} matches {len(matches)} runs"
    listing = "; ".join(f"{index}: {name!r}" for index, name in enumerate(names))
    raise TTMError(f"{cause}. Set `run` to a number, or a unique part of a name, from {listing}")


def refuse_run(run: int | str | None) -> None:
    if run not in (None, 0):
        raise TTMError(f"`run` is {run!r}, but the file holds one set of maps. Leave `run` out.")
