"""From a model and a size to the arrays of its compressed baths."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ...._core.checks.capacity import require_memory
from ...._core.checks.sharing import shared
from ...._core.checks.tracing import is_concrete
from ...._core.compression_plan import Compression, PathLaw
from ...._core.errors import TTMError
from ...._core.precision import compiled, precise
from ...._core.types import AnyArray
from ...model.model import Model
from ...spectral.exponents import Exponents
from ..hierarchy.building import planned_exponents
from ..hierarchy.couplings import structure_of
from .compression import Modes, compress
from .equations import CompressedBaths
from .paths import count_for, loudness, projectors_of, sample_of
from .routines import HOST, TRACED
from .stability import Damping, Generators

# A bath that is this much fainter than the loudest of its plan has no states of its own.
_FAINT = 1e-4
# Working copies of the matrix between pasts and futures, and of a row.
_MATRIX_COPIES, _ROW_COPIES = 16, 96


@precise
def modes_of(exponents: list[Exponents]) -> Modes:
    """All padded to one length. Operators alone keep concrete input concrete."""
    width, baths, parts = max(len(part.decays) for part in exponents), np.eye(len(exponents)), []
    for bath, part in zip(baths, exponents, strict=True):
        count, pairs = len(part.decays), len(part.frequencies)
        cosines, sines = np.eye(count, width), 1j * np.eye(pairs, width)
        rates = part.decays[np.arange(width) % count] + part.frequencies @ sines
        amplitudes = part.amplitudes[:, :count] @ cosines + part.amplitudes[:, count:-1] @ sines
        placed = bath[:, None] * rates[None], bath[None, :, None] * amplitudes[:, None]
        parts.append((*placed, bath[None] * part.amplitudes[:, -1:]))
    return Modes(*map(sum, zip(*parts, strict=True)))  # type: ignore[arg-type]


@jax.custom_jvp
def _doubted(modes: Modes, faint: Bool[Array, ""]) -> Modes:
    """The modes, whose derivative is NaN if a bath is `faint`. It would need the missing states."""
    return modes


@_doubted.defjvp
def _doubted_jvp(
    primals: tuple[Modes, Array], tangents: tuple[Modes, Array]
) -> tuple[Modes, Modes]:
    poison = jnp.where(primals[1], jnp.nan, 1)
    return primals[0], jax.tree.map(lambda slope: poison * slope, tangents[0])


@compiled
def _traced(
    law: PathLaw, seed: int, rank: int, room: int, modes: Modes
) -> tuple[Generators, Damping, Array]:
    sample, modes = sample_of(law, seed, rank), jax.tree.map(jnp.asarray, modes)
    faint = loudness(modes.rates, modes.amplitudes[0], 1 / law.fast) <= _FAINT * sample.noise.max()
    return compress(sample, _doubted(modes, faint.any()), rank, room, TRACED)


@functools.lru_cache(maxsize=12)
def remembered(
    law: PathLaw, seed: int, rank: int, room: int, numbers: tuple[bytes, bytes, bytes]
) -> tuple[Generators, Damping, AnyArray]:
    """The same baths are compressed once, whatever the system."""
    rates, amplitudes = (np.frombuffer(part, complex) for part in numbers[:2])
    baths, white = len(law.white), np.frombuffer(numbers[2]).reshape(2, -1)
    modes = Modes(rates.reshape(baths, -1), amplitudes.reshape(2, baths, -1), white)
    with np.errstate(all="ignore"):  # baths far stronger than a plan's give NaN, and then no answer
        return compress(sample_of(law, seed, rank), modes, rank, room, HOST)


def bytes_needed(model: Model, room: int, rows: int) -> int:
    entries = (model.dims[0] * model.dims[1]) ** 2
    of_rows = room * entries * (_ROW_COPIES + 2 * len(model.baths)) * rows
    of_matrices = 2 * _MATRIX_COPIES * count_for(room) ** 2 + 8 * len(model.baths) * room**2
    return 8 * (of_rows + of_matrices)


def build_compressed(model: Model, size: Compression, rows: int = 1) -> CompressedBaths:
    """For concrete or traced baths, if `rows` rows can be evolved at once."""
    levels = model.dims[0] * model.dims[1]
    if (planned := len(size.law.groups[0].levels)) != levels:
        raise TTMError(
            f"`plan` compresses the baths of {planned} levels, but the model has {levels}. Take "
            "the plan from a run of a model on the same space."
        )
    require_memory(
        bytes_needed(model, size.room, rows),
        f"A compression of rank {size.rank} on {levels} levels",
        "Use a larger tol, or fewer levels.",
    )
    modes = shared(modes_of, planned_exponents(model, size.baths))
    figures = size.law, size.seed, size.rank, size.room
    if is_concrete(modes):
        generators = remembered(*figures, tuple(np.asarray(part).tobytes() for part in modes))
    else:
        generators = shared(_traced, *figures, modes)
    couplings = tuple(bath.coupling for bath in model.baths)
    structure = structure_of(list(couplings), model.dims)
    return CompressedBaths(*generators, projectors_of(size.law), couplings, structure)
