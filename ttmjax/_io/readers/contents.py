"""What the reader of each foreign format finds, before it is checked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._core.errors import TTMError
from ..._core.types import RealLike

_MOST_LISTED = 40


class Contents(NamedTuple):
    """Matrices, and what the file says of them. None means that it does not say."""

    matrices: Shaped[np.ndarray, "... length n n"]
    times: Float[np.ndarray, " times"] | None = None
    labels: Sequence[str] | None = None  # where each time stands, for messages
    stacking: str | None = None
    ordered: bool = False  # whether rows are known not to be columns
    clock: str = ""  # the file's name for the times
    dt: RealLike | None = None
    period: int | None = None
    transient: int | None = None
    t0: float | None = None


def choose(names: Sequence[str], choice: int | str | None, argument: str = "run") -> str:
    """The one with that position, name or unique part of a name; by default the only one."""
    if choice is None:
        matches = list(names)
    elif isinstance(choice, str):
        name = choice.strip("/")
        whole = [other for other in names if f"/{name}/" in f"/{other}/"]
        matches = [name] if name in names else whole or [other for other in names if name in other]
    else:
        matches = list(names[choice : choice + 1])
    if len(matches) == 1:
        return matches[0]
    cause = f"`{argument}` {choice!r} matches {len(matches)} {argument}s"
    if choice is None:
        cause = f"it holds several {argument}s"
    if argument == "run":
        remedy, listed = "a number, or ", [f"{k}: {name!r}" for k, name in enumerate(names)]
    else:
        remedy, listed = "", [repr(name) for name in (matches or names)[:_MOST_LISTED]]
    raise TTMError(
        f"{cause}. Set `{argument}` to {remedy}a unique part of a name, from {'; '.join(listed)}"
    )


def refuse_choice(run: int | str | None, dataset: str | None) -> None:
    if run not in (None, 0):
        raise TTMError(f"`run` is {run!r}, but the file holds one set of maps. Leave `run` out.")
    if dataset is not None:
        raise TTMError("`dataset` names an array in another program's HDF5 or .npz file. Omit it.")
