"""How many members of a sweep run at once."""

import math
import os
import weakref
from collections.abc import Iterable, Sequence

import jax
from jax.extend import core

from ..._core.checks.capacity import capacity
from .deadlocks import hazards
from .member import Batch

# A CPU gains nothing from chunks that outgrow its cache, and there a whole chunk waits for the
# member whose loops run longest. An accelerator wants all the members that it can hold.
_CPU_CHUNK_BYTES = 2**25
_CPU_CHUNK_MEMBERS = 32
_CPU_CHUNKS = 256  # past this many, chunks may grow, or launching them would cost the most
_SHARE_OF_MEMORY = 0.25

_peaks: weakref.WeakKeyDictionary[core.Jaxpr, int] = weakref.WeakKeyDictionary()


def total_bytes(shapes: Iterable[jax.ShapeDtypeStruct | jax.core.AbstractValue]) -> int:
    return sum(
        math.prod(x.shape) * x.dtype.itemsize
        for x in shapes
        if hasattr(x, "dtype") and hasattr(x, "shape")
    )


def _peak_bytes(jaxpr: core.Jaxpr) -> int:
    """The most that a program's own arrays take at once, were none of them fused away."""
    if jaxpr not in _peaks:
        variables = lambda atoms: {atom for atom in atoms if isinstance(atom, core.Var)}
        size = lambda atoms: total_bytes(atom.aval for atom in atoms)
        given = {*jaxpr.constvars, *jaxpr.invars}
        live = variables(jaxpr.outvars) - given
        peak = held = size(live)
        for equation in reversed(jaxpr.eqns):
            needed = variables(equation.invars) - given - live
            made = live.intersection(equation.outvars)
            inner = max(map(_peak_bytes, core.jaxprs_in_params(equation.params)), default=0)
            peak = max(peak, held + size(needed) + max(0, inner - size(made)))
            held += size(needed) - size(made)
            live |= needed
            live -= made
        _peaks[jaxpr] = peak
    return _peaks[jaxpr]


def _power_of_two_below(number: float) -> int:
    return 1 << max(0, int(number).bit_length() - 1)


def concurrent_chunks(batch: Batch, devices: Sequence[jax.Device]) -> int:
    """How many chunks run side by side. XLA gives a small chunk only one core of a CPU."""
    # Callbacks, and exchanges between processes, must keep their order.
    ordered = batch.program.jaxpr.effects or len({d.process_index for d in devices}) > 1
    if (
        batch.traced
        or ordered
        or devices[0].platform != "cpu"
        or hazards(batch.program.jaxpr).as_it_is
    ):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (cores or 1) // len(devices))


def members_per_device(batch: Batch, devices: Sequence[jax.Device], chunk_size: int | None) -> int:
    """Each device's part of a chunk: as asked, or as an estimate of the memory suggests."""
    if chunk_size is not None:
        return math.ceil(min(chunk_size, batch.members) / len(devices))
    jaxpr = batch.program.jaxpr
    member_bytes = _peak_bytes(jaxpr) + total_bytes(var.aval for var in jaxpr.invars) + 1
    even_share = math.ceil(batch.members / len(devices) / concurrent_chunks(batch, devices))
    if devices[0].platform == "cpu":
        most = max(_CPU_CHUNK_MEMBERS, even_share / _CPU_CHUNKS)
        return min(even_share, _power_of_two_below(min(most, _CPU_CHUNK_BYTES / member_bytes)))
    chunks = math.ceil(even_share / max(1, _SHARE_OF_MEMORY * capacity() // member_bytes))
    return math.ceil(even_share / chunks)
