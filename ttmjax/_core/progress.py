"""Progress bars that stay out of the way."""

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

_QUIET_SECONDS = 2.0


def progress_bar(progress: bool | None, **options: Any) -> "tqdm":
    """With `progress` None, a bar that shows after a while, in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        disable=not (watched if progress is None else progress),
        delay=0 if progress else _QUIET_SECONDS,
        **options,
    )
