"""A sweep's chunks on its devices: in a loop on the host, or in one traceable program."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..._core.checks.capacity import capacity, require_memory
from ..._core.precision import QUICK_COMPILATION
from ..._core.types import AnyArray
from .chunk_size import concurrent_chunks, members_per_device
from .member import Batch, Program
from .processes import Processes

_SPLIT = PartitionSpec("members")
_WHOLE = PartitionSpec()

_Devices = tuple[jax.Device, ...]
_Work = Callable[[list[Array], list[Array]], list[Array]]


def _sharding(devices: _Devices, spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("members",)), spec)


def _spread(work: _Work, devices: _Devices, constants: list[Array], inputs: list[Array]) -> list:
    """Give each device its own members, so that no device waits for another's loops."""
    if len(devices) == 1:
        return work(constants, inputs)
    whole = _sharding(devices, _WHOLE)
    outputs = jax.shard_map(
        work, mesh=whole.mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )(constants, inputs)
    if Processes(devices).several:
        return jax.lax.with_sharding_constraint(outputs, whole)
    return outputs


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sweep_chunk(
    program: Program, devices: _Devices, constants: list[Array], inputs: list[Array]
) -> list[Array]:
    work = functools.partial(program.over_members, devices[0].platform)
    return _spread(work, devices, constants, inputs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def sweep_traced(
    program: Program, devices: _Devices, size: int, constants: list[Array], inputs: list[Array]
) -> list[Array]:
    """All members, `size` at a time on each device."""

    def work(constants: list[Array], inputs: list[Array]) -> list[Array]:
        chunk = functools.partial(program.over_members, devices[0].platform, constants)
        count = len(inputs[0]) // size
        if count == 1:
            return chunk(inputs)
        # Reverse mode recomputes each chunk, or it would hold the residuals of them all.
        outputs = jax.lax.map(
            jax.checkpoint(chunk, prevent_cse=False),
            [x.reshape(count, size, *x.shape[1:]) for x in inputs],
        )
        return [x.reshape(count * size, *x.shape[2:]) for x in outputs]

    members = len(inputs[0])
    # The padding repeats a real member: zeros could give NaN, which would reach shared gradients.
    spare = -members % (size * len(devices))
    padded = [jnp.concatenate([x, jnp.repeat(x[-1:], spare, axis=0)]) for x in inputs]
    outputs = [x[:members] for x in _spread(work, devices, constants, padded)]
    if Processes(devices).several:
        return jax.lax.with_sharding_constraint(outputs, _sharding(devices, _WHOLE))
    return outputs


def _place(arrays: Sequence[AnyArray], devices: _Devices, spec: PartitionSpec) -> list[Array]:
    if len(devices) == 1:
        return jax.device_put(list(arrays), devices[0])
    sharding = _sharding(devices, spec)
    return [jax.make_array_from_callback(x.shape, sharding, x.__getitem__) for x in arrays]


class ChunkRunner:
    """One compiled chunk that fits the memory, for a batch whose arrays are on the host."""

    def __init__(self, batch: Batch, devices: _Devices, chunk_size: int | None) -> None:
        self._batch, self._devices = batch, devices
        self._constants = _place(batch.constants, devices, _WHOLE)
        processes = Processes(devices)
        # The devices of a CPU share one memory.
        local = sum(device.process_index == jax.process_index() for device in devices)
        sharers = local if devices[0].platform == "cpu" else 1
        share = processes.smallest(members_per_device(batch, devices, chunk_size))
        while True:
            self._size = share * len(devices)
            self._compiled = _sweep_chunk.lower(
                batch.program, devices, self._constants, self._inputs(0)
            ).compile(QUICK_COMPILATION if devices[0].platform == "cpu" else None)
            needed = max(1, sharers * self._bytes_on_a_device())
            fitting = processes.smallest(max(1, min(share, share * capacity() // (2 * needed))))
            if chunk_size is not None or fitting == share:
                break
            share = fitting
        remedy = "Use a smaller `chunk_size`." if share > 1 else "Make each member smaller."
        require_memory(needed, f"A chunk of {self._size:,} members", remedy, "device")
        self._lanes = max(1, min(concurrent_chunks(batch, devices), capacity() // (2 * needed)))

    def _bytes_on_a_device(self) -> int:
        usage = self._compiled.memory_analysis()
        if usage is None:
            return 0
        return usage.argument_size_in_bytes + usage.temp_size_in_bytes + usage.output_size_in_bytes

    def _inputs(self, start: int) -> list[Array]:
        # The last chunk is filled up with its last member, so one shape serves for all.
        rows = np.minimum(np.arange(start, start + self._size), self._batch.members - 1)
        return _place([x[rows] for x in self._batch.inputs], self._devices, _SPLIT)

    def fill(self, results: Sequence[np.ndarray], done: int) -> Iterator[tuple[int, int]]:
        """Compute the members from `done` on, and give the range of each chunk, in order."""
        x64 = jax.config.read("jax_enable_x64")

        def compute(start: int) -> tuple[int, int]:
            stop = min(start + self._size, self._batch.members)
            with jax.enable_x64(x64):  # a new thread does not inherit a local setting
                outputs = self._compiled(self._constants, self._inputs(start))
                for result, output in zip(results, outputs, strict=True):
                    result[start:stop] = np.asarray(output)[: stop - start]
            return start, stop

        starts = range(done, self._batch.members, self._size)
        if self._lanes == 1:
            yield from map(compute, starts)
            return
        pool = ThreadPoolExecutor(self._lanes)
        pending: collections.deque[Future[tuple[int, int]]] = collections.deque()
        try:
            for start in starts:
                pending.append(pool.submit(compute, start))
                if len(pending) == 2 * self._lanes:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
