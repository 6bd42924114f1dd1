"""Refusal of requests that cannot fit, before any memory is taken."""

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Literal

import jax
import psutil

from ..errors import TTMError

Place = Literal["host", "device", "both"]

_PROCESS = Path("/proc/self")
_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
# Each limit on a process, the field of psutil's that counts against it, and its usual name.
_ULIMITS = (("RLIMIT_AS", "vms", "ulimit -v"), ("RLIMIT_DATA", "data", "ulimit -d"))


def _lines(file: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return file.read_text(errors="replace").splitlines()
    return []


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control group and of all above it, as Slurm nests them."""
    groups = {}
    for _, controllers, group in (line.split(":", 2) for line in _lines(_PROCESS / "cgroup")):
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(_PROCESS / "mountinfo"):
        fields = line.split(" ")
        root, mount, kind = *fields[3:5], fields[-3]
        if kind in groups:
            # A container sees only its own part of the tree, mounted as the top.
            inner = groups[kind].relative_to(root if groups[kind].is_relative_to(root) else "/")
            for level in (inner, *inner.parents):
                lines = _lines(Path(mount, level, _LIMIT_FILES[kind]))
                yield from (int(text) for text in lines if text.isdigit())


def _ulimits() -> Iterator[tuple[int, str]]:
    """What each limit on this process leaves. JAX has reserved much of an address space."""
    for name, field, command in _ULIMITS:
        if hasattr(psutil, name):
            process = psutil.Process()
            limit, _ = process.rlimit(getattr(psutil, name))
            if limit != psutil.RLIM_INFINITY:
                yield max(1, limit - getattr(process.memory_info(), field)), command


def device_in_use() -> jax.Device:
    """The device that new arrays go to, which `jax.default_device` may have chosen."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@functools.cache
def _device_limit(device: jax.Device) -> int | None:
    """None for a CPU, whose memory is the host's."""
    return (device.memory_stats() or {}).get("bytes_limit")


@functools.cache
def host_capacity() -> int:
    """Bytes of the host's memory that this process may take."""
    left = (size for size, _ in _ulimits())
    return min([psutil.virtual_memory().total, *_cgroup_limits(), *left])


def capacity() -> int:
    """Bytes of memory that this process may take on the device in use."""
    return _device_limit(device_in_use()) or host_capacity()


def _limits(on: Place) -> Iterator[tuple[int, str]]:
    """The bytes that can be had now, and what limits them."""
    if accelerator := _device_limit(device_in_use()):
        yield from [(accelerator, "the device has")] * (on != "host")
    if on != "device" or not accelerator:
        size = host_capacity() if accelerator else capacity()
        limited = size < psutil.virtual_memory().total
        yield size, "this job is limited to" if limited else "the machine has"
        yield from ((size, f"`{command}` leaves") for size, command in _ulimits())


def require_memory(size: float, what: str, remedy: str, on: Place = "both") -> None:
    """Refuse a job whose arrays, with their working copies, take `size` bytes too many.

    By default they must fit on the device and on the host, as most arrays visit both.
    """
    # Asking the system would slow down the many small calls.
    if size <= min(2**22, capacity()):
        return
    available, limit = min(_limits(on))
    if size > available:
        raise TTMError(
            f"{what} would need about {size / 2**30:,.2f} GiB of memory, but {limit} "
            f"{available / 2**30:,.2f} GiB. {remedy}"
        )


def require_few_levels(d: int, itemsize: int = 16) -> None:
    """Refuse a system for which even one map, with its working copies, cannot fit."""
    require_memory(
        4 * d**4 * itemsize,
        f"One map on {d} levels, which has {d**4:,} numbers,",
        "Count fewer levels as the system, or use ttmjax.solve with `tol`, which needs no maps.",
    )
