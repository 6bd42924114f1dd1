"""The devices of a sweep, and agreement among the processes that own them."""

import json
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import UInt8

from ..._core.errors import TTMError
from ..._core.types import AnyArray

_Answer = TypeVar("_Answer")


def as_devices(devices: Sequence[jax.Device] | None) -> tuple[jax.Device, ...]:
    """Distinct devices, either of this process alone or of every process."""
    if devices is None:
        return tuple(jax.devices())
    valid = isinstance(devices, Sequence | np.ndarray) and len(devices) > 0
    if not (valid and all(isinstance(d, jax.Device) for d in devices)):
        raise TTMError(
            f"`devices` must be a list of JAX devices, but got {devices!r:.80}. "
            "Pass a part of jax.devices(), such as jax.devices()[:1]."
        )
    owners = {device.process_index for device in devices}
    if owners != {jax.process_index()} and len(owners) != jax.process_count():
        raise TTMError(
            f"`devices` belong to the processes {sorted(owners)}. "
            "Give devices of this process alone, or of every process."
        )
    return tuple(dict.fromkeys(devices))


def to_host(array: AnyArray) -> np.ndarray:
    """All of an array, in the dtype that JAX gives it."""
    if isinstance(array, jax.Array) and not (
        array.is_fully_addressable or array.is_fully_replicated
    ):
        array = multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array, jax.typeof(array).dtype)


class Processes:
    """Those that share a sweep. Each must make the same calls in the same order."""

    def __init__(self, devices: Sequence[jax.Device]) -> None:
        self.several = len({device.process_index for device in devices}) > 1
        self.leading = not self.several or jax.process_index() == 0

    def smallest(self, count: int) -> int:
        if not self.several:
            return count
        return int(multihost_utils.process_allgather(np.int32(count)).min())

    def require_same(self, digests: dict[str, str]) -> None:
        if not self.several:
            return
        own = np.array([list(bytes.fromhex(digest)) for digest in digests.values()], np.uint8)
        differs = (multihost_utils.process_allgather(own) != own).any(axis=(0, 2))
        if differs.any():
            raise TTMError(
                f"`{list(digests)[differs.argmax()]}` is not the same in every process. Give each "
                "the whole sweep, with the same seeds, or pass devices=jax.local_devices() for "
                "separate sweeps."
            )

    def share(self, data: UInt8[np.ndarray, " bytes"]) -> None:
        """Overwrite `data` with the leader's."""
        if self.several and data.size:
            data[:] = multihost_utils.broadcast_one_to_all(data)

    def ask_leader(self, question: Callable[[], _Answer]) -> _Answer:
        """What only the leader finds, as JSON. Its refusal is raised everywhere, or they hang."""
        if not self.several:
            return question()
        text = b""
        if self.leading:
            try:
                text = json.dumps({"answer": question()}).encode()
            except TTMError as error:
                text = json.dumps({"refusal": str(error)}).encode()
        length = int(multihost_utils.broadcast_one_to_all(np.int32(len(text))))
        data = np.frombuffer(text.ljust(length), np.uint8).copy()
        self.share(data)
        reply = json.loads(data.tobytes())
        if "refusal" in reply:
            raise TTMError(reply["refusal"])
        return reply["answer"]
