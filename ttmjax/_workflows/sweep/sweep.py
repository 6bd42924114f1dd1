"""A function over a batch of parameters, in chunks, on every device."""

from collections.abc import Callable, Sequence
from pathlib import Path

import jax
from jaxtyping import PyTree

from ..._core.checks.arguments import as_count, require_choice
from ..._core.errors import TTMError
from ..._core.watch import watched
from .checkpoint import Section, as_path
from .chunk_size import members_per_device
from .chunks import sweep_traced
from .host import Settings, require_room, sweep_on_host
from .member import trace_batch, tracing_member
from .processes import as_devices
from .tolerance import sweep_to_tolerance


@watched
def sweep(
    function: Callable[..., PyTree],
    parameters: PyTree,
    *,
    tol: float | None = None,
    chunk_size: int | None = None,
    checkpoint: str | Path | None = None,
    trust_checkpoint: bool = False,
    progress: bool | None = None,
    return_status: bool = False,
    devices: Sequence[jax.Device] | None = None,
    max_seconds: float | None = None,
) -> PyTree:
    """`jax.vmap(function)(parameters)`, in chunks that fit the memory, over all devices.

    It works under `jit`, `vmap`, `grad` and `jvp`, though without a checkpoint or a bar. After
    `jax.distributed.initialize`, every process makes the same call and gets the whole result.

    Args:
        function: takes one member's parameters and returns a pytree of arrays, such as a
            `Solution`. It must be traceable, so give `solve` a `plan` or a `memory`.
        parameters: an array, or a pytree of arrays, with one row for each member.
        tol: make the plans here, and run the members that miss again on larger ones. `function`
            then takes keywords and hands them on, as in `lambda p, **how: solve(..., **how)`, and
            its result must hold a `plan` and a `status`. Members out of reach keep their status,
            and a warning names them. This form cannot be traced.
        chunk_size: how many members one launch computes, rounded up to a multiple of the number
            of devices. By default it suits the cache of a CPU or the memory of a GPU.
        checkpoint: a file that keeps each finished chunk. The same call resumes from it, with any
            chunk size and devices. The file of another sweep is refused and left as it is.
        trust_checkpoint: resume even though `function` is traced differently, as it is after an
            upgrade of JAX or ttmjax. The parameters and the results' shapes must still match.
        progress: show a bar. By default a slow sweep shows one in a terminal or a notebook.
        return_status: return `(result, status)`, with a `Status` code for each member: the first
            fault in any `status` field of its result, or else `NOT_FINITE` if an array outside
            the objects with such a field is not finite.
        devices: the devices to use; `jax.devices()` by default.
        max_seconds: with `tol`, stop searching and running members again after about this long.
            Every member is run once, however long that takes.

    >>> rates = np.array([4.0, -1.0, 9.0])
    >>> roots, status = tj.sweep(jnp.sqrt, rates, chunk_size=2, return_status=True)
    >>> roots.tolist(), (status == tj.Status.OK).tolist()
    ([2.0, nan, 3.0], [True, False, True])
    """
    if chunk_size is not None:
        chunk_size = as_count(chunk_size, "chunk_size", 1)
    require_choice(progress, "progress", (None, True, False))
    require_choice(trust_checkpoint, "trust_checkpoint", (True, False))
    path = None if checkpoint is None else as_path(checkpoint)
    devices = as_devices(devices)
    if tracing_member.get() or jax.sharding.get_abstract_mesh().manual_axes:
        devices = devices[:1]  # an outer sweep or shard_map has divided the devices already
    settings = Settings(devices, chunk_size, progress)
    section = None if path is None else Section(path, trust_checkpoint)
    if tol is not None:
        result, status = sweep_to_tolerance(function, parameters, tol, settings, section)
        return (result, status) if return_status else result
    if max_seconds is not None:
        raise TTMError(
            "`max_seconds` limits the search for plans. Give `tol` too, or leave it out."
        )
    batch = trace_batch(function, parameters)
    if batch.traced and (path is not None or progress):
        raise TTMError(
            f"`{'progress' if path is None else 'checkpoint'}` needs a loop on the host, so it "
            "cannot be used while the sweep is traced by jit, vmap or grad. Leave it out, or move "
            "the transformation inside: sweep(jax.grad(function), parameters)."
        )
    require_room(batch)
    if batch.traced and batch.members:
        size = members_per_device(batch, devices, chunk_size)
        outputs = sweep_traced(batch.program, devices, size, batch.constants, batch.inputs)
    elif batch.traced:
        outputs = batch.program.over_members(devices[0].platform, batch.constants, batch.inputs)
    else:
        outputs = jax.device_put(sweep_on_host(batch, settings, section).results)
    result = batch.rebuild(outputs[:-1])
    return (result, outputs[-1]) if return_status else result
