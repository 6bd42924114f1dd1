"""One pass over members, as a loop on the host with a bar and a checkpoint."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..._core.checks.capacity import require_memory
from ..._core.progress import progress_bar
from .checkpoint import Checkpoint, Section, row_bytes
from .chunk_size import total_bytes
from .chunks import ChunkRunner
from .fingerprint import digest, digest_arrays, fingerprint
from .member import Batch
from .processes import Processes, to_host

_ALIGNMENT = 64


class Settings(NamedTuple):
    """The checked arguments that all the passes of a sweep share."""

    devices: tuple[jax.Device, ...]
    chunk_size: int | None
    progress: bool | None


class Pass(NamedTuple):
    """The program's outputs, of which the first `done` rows are filled."""

    results: list[np.ndarray]
    done: int
    end: int  # of its section of the checkpoint, in the leading process


def require_room(batch: Batch) -> None:
    require_memory(
        2 * batch.members * total_bytes(batch.outputs),
        f"The results of {batch.members:,} members",
        "Return less from `function`, as with `observables` or `save_every`, or split the sweep.",
    )


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array that JAX can take over on a CPU with no copy."""
    size = math.prod(shape) * dtype.itemsize
    room = np.empty(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def _digests(batch: Batch) -> dict[str, str]:
    program = fingerprint(batch.program.jaxpr).outputs
    return {
        "parameters": digest(batch.names, digest_arrays(batch.inputs)),
        "function": digest(program, digest_arrays(batch.constants)),
    }


def sweep_on_host(
    batch: Batch,
    settings: Settings,
    section: Section | None,
    stops: Callable[[], bool] = lambda: False,
) -> Pass:
    """All members, unless it `stops` after a chunk."""
    batch = batch._replace(
        constants=list(map(to_host, batch.constants)), inputs=list(map(to_host, batch.inputs))
    )
    processes = Processes(settings.devices)
    results = [_aligned((batch.members, *x.shape), x.dtype) for x in batch.outputs]
    digests = _digests(batch) if section is not None or processes.several else {}
    processes.require_same(digests)
    done, checkpoint = 0, None
    if section is not None:
        checkpoint = Checkpoint(section, digests, results)
        done = processes.ask_leader(checkpoint.load)
        for result in results:
            processes.share(row_bytes(result, 0, done))
    if done < batch.members:
        status = results[-1]
        failed = np.count_nonzero(status[:done])
        shown = processes.leading and settings.progress
        with progress_bar(
            shown, desc="sweep", total=batch.members, initial=done, unit=" members"
        ) as bar:
            runner = ChunkRunner(batch, settings.devices, settings.chunk_size)
            for start, done in runner.fill(results, done):  # noqa: B020
                if checkpoint is not None and processes.leading:
                    checkpoint.save(start, done)
                failed += np.count_nonzero(status[start:done])
                bar.set_postfix_str(f"{failed} failed", refresh=False)
                bar.update(done - start)
                if stops():
                    break
    return Pass(results, done, checkpoint.end if checkpoint else 0)
