"""Refusal of requests that cannot fit, before any memory is taken."""

import functools
from pathlib import Path

import jax
import psutil

from ..errors import TTMError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@functools.cache
def capacity() -> int:
    """Bytes of memory on the default device."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return int(statistics["bytes_limit"])
    limit = psutil.virtual_memory().total
    for path in map(Path, _CONTAINER_LIMITS):
        if path.exists() and (text := path.read_text().strip()).isdigit():
            limit = min(limit, int(text))
    return limit


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse a job whose arrays, with their working copies, take `size` bytes too many."""
    if size > capacity():
        raise TTMError(
            f"{what} would need about {size / 2**30:,.1f} GiB of memory, but the device has "
            f"{capacity() / 2**30:,.1f} GiB. {remedy}"
        )
