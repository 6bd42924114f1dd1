"""A scan that also runs on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np


def scan(xp: Any, step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, items: Any) -> Any:
    """`lax.scan`, checkpointed, or for `xp = numpy` a plain loop, which needs no compilation."""
    if xp is not np:
        return jax.lax.scan(jax.checkpoint(step), carry, items)
    outputs = []
    for item in items:
        carry, output = step(carry, item)
        outputs.append(output)
    return carry, jax.tree.map(lambda *leaves: np.stack(leaves), *outputs)
