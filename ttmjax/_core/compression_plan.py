"""What fixes a compression of the baths' influence functional, as plain numbers."""

import dataclasses
import math

from .hierarchy_plan import BathPlan, Numbers


@dataclasses.dataclass(frozen=True, repr=False)
class Levels:
    """The joint eigenspaces of couplings that commute, and how readily the system changes them.

    `values` has a row for each level, with every bath's eigenvalue. It is 0 for the baths of other
    groups. `hops` is a square table of odds. `states` has the eigenvectors as columns, and `levels`
    the level of each. Tables are flattened, and complex numbers have their two parts side by side.
    """

    values: Numbers
    hops: Numbers
    states: Numbers
    levels: tuple[int, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class PathLaw:
    """The distribution from which pairs of paths are drawn.

    A path changes level at a rate between `slow` and `fast`, and each change multiplies its weight
    by `hop_weight`. The two paths of a pair usually
    rejoin before the baths have dephased them by the exponent `dephasing`, and no segment lasts
    more than `longest`. Pairs are weighed by each bath's
    `Re C(t) = Re Σ noise exp(-rates t) + white δ(t)`, in flattened tables of complex numbers.
    """

    groups: tuple[Levels, ...]
    slow: float
    fast: float
    hop_weight: float
    dephasing: float
    longest: float
    segments: int
    rates: Numbers
    noise: Numbers
    white: Numbers


@dataclasses.dataclass(frozen=True, repr=False)
class Compression:
    """`rank` bath states, padded to `room`, from the sample of paths that `seed` gives."""

    baths: tuple[BathPlan, ...]
    law: PathLaw
    seed: int
    rank: int
    room: int

    def __repr__(self) -> str:
        return f"Compression(terms={tuple(bath.terms for bath in self.baths)}, rank={self.rank})"


@dataclasses.dataclass(frozen=True)
class CompressionPlan:
    """The compression that gives a result, and the two whose distances estimate its error.

    Both have samples of their own. `smaller` has a lower rank, and `resampled` has longer paths and
    other fits. The larger distance is multiplied by the `safety_factor`.
    """

    size: Compression
    smaller: Compression
    resampled: Compression
    safety_factor: float

    @property
    def sizes(self) -> tuple[Compression, ...]:
        return self.size, self.smaller, self.resampled

    @property
    def terms(self) -> tuple[int, ...]:
        """How many terms each bath's correlation function has."""
        return tuple(bath.terms for bath in self.size.baths)

    @property
    def operators(self) -> int:
        """The rank, which is the number of operators in a joint state."""
        return self.size.rank

    @property
    def depth(self) -> None:
        """A compression mixes all depths."""

    def enlarged(self, factor: float) -> "CompressionPlan":
        """Half as many states again for each doubling."""

        def larger(size: Compression) -> Compression:
            rank = round(size.rank * factor ** math.log2(1.5))
            return dataclasses.replace(size, rank=rank, room=max(size.room, rank))

        size, smaller, resampled = map(larger, self.sizes)
        return CompressionPlan(size, smaller, resampled, self.safety_factor)

    def __repr__(self) -> str:
        return f"CompressionPlan(terms={self.terms}, rank={self.size.rank})"
