"""A function over a batch of parameters, in chunks, on every device."""

from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from ..._core.checks.arguments import as_count, require_choice
from ..._core.checks.capacity import require_memory
from ..._core.errors import TTMError
from ..._core.progress import progress_bar
from .checkpoint import Checkpoint, as_path, row_bytes
from .chunk_size import members_per_device, total_bytes
from .chunks import ChunkRunner, sweep_traced
from .fingerprint import digest, digest_arrays, fingerprint
from .member import Batch, trace_batch, tracing_member
from .processes import Processes, as_devices, to_host


def _digests(batch: Batch) -> dict[str, str]:
    program = fingerprint(batch.program.jaxpr).outputs
    return {
        "parameters": digest(batch.names, digest_arrays(batch.inputs)),
        "function": digest(program, digest_arrays(batch.constants)),
    }


def _sweep_on_host(
    batch: Batch,
    devices: tuple[jax.Device, ...],
    chunk_size: int | None,
    path: Path | None,
    trusted: bool,
    progress: bool | None,
) -> list[np.ndarray]:
    batch = batch._replace(
        constants=list(map(to_host, batch.constants)), inputs=list(map(to_host, batch.inputs))
    )
    processes = Processes(devices)
    results = [np.empty((batch.members, *x.shape), x.dtype) for x in batch.outputs]
    digests = _digests(batch) if path is not None or processes.several else {}
    processes.require_same(digests)
    done, checkpoint = 0, None
    if path is not None:
        checkpoint = Checkpoint(path, digests, results, trusted)
        done = processes.ask_leader(checkpoint.load)
        for result in results:
            processes.share(row_bytes(result, 0, done))
    if done == batch.members:
        return results
    status = results[-1]
    failed = np.count_nonzero(status[:done])
    shown = processes.leading and progress
    with progress_bar(
        shown, desc="sweep", total=batch.members, initial=done, unit=" members"
    ) as bar:
        for start, stop in ChunkRunner(batch, devices, chunk_size).fill(results, done):
            if checkpoint is not None and processes.leading:
                checkpoint.save(start, stop)
            failed += np.count_nonzero(status[start:stop])
            bar.set_postfix_str(f"{failed} failed", refresh=False)
            bar.update(stop - start)
    return results


def sweep(
    function: Callable[[PyTree], PyTree],
    parameters: PyTree,
    *,
    chunk_size: int | None = None,
    checkpoint: str | Path | None = None,
    trust_checkpoint: bool = False,
    progress: bool | None = None,
    return_status: bool = False,
    devices: Sequence[jax.Device] | None = None,
) -> PyTree:
    """`jax.vmap(function)(parameters)`, in chunks that fit the memory, over all devices.

    It works under `jit`, `vmap`, `grad` and `jvp`, though without a checkpoint or a bar. After
    `jax.distributed.initialize`, every process makes the same call and gets the whole result.

    Args:
        function: takes one member's parameters and returns a pytree of arrays, such as a
            `Solution`. It must be traceable, so give `solve` a `plan` or a `memory`.
        parameters: an array, or a pytree of arrays, with one row for each member.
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
    batch = trace_batch(function, parameters)
    if batch.traced and (path is not None or progress):
        raise TTMError(
            f"`{'progress' if path is None else 'checkpoint'}` needs a loop on the host, so it "
            "cannot be used while the sweep is traced by jit, vmap or grad. Leave it out, or move "
            "the transformation inside: sweep(jax.grad(function), parameters)."
        )
    require_memory(
        2 * batch.members * total_bytes(batch.outputs),
        f"The results of {batch.members:,} members",
        "Return less from `function`, as with `observables` or `save_every`, or split the sweep.",
    )
    if batch.traced and batch.members:
        size = members_per_device(batch, devices, chunk_size)
        outputs = sweep_traced(batch.program, devices, size, batch.constants, batch.inputs)
    elif batch.traced:
        outputs = batch.program.over_members(devices[0].platform, batch.constants, batch.inputs)
    else:
        results = _sweep_on_host(batch, devices, chunk_size, path, trust_checkpoint, progress)
        outputs = jax.device_put(results)
    result = batch.rebuild(outputs[:-1])
    return (result, outputs[-1]) if return_status else result
