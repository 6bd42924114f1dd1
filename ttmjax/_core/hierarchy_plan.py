"""The sizes and fits that a tolerance chose for a model's baths, as plain numbers."""

import dataclasses
import math

Numbers = tuple[float, ...]


@dataclasses.dataclass(frozen=True, repr=False)
class FittedRates:
    """A fit of one bath's correlation function, and the problem that it solved.

    Tables are flattened, and complex numbers have their two parts side by side.
    """

    decays: Numbers
    frequencies: Numbers
    amplitudes: Numbers
    ridge: Numbers
    chained: int  # how many of the last modes are slow, and are rearranged as a chain
    points: Numbers
    weights: Numbers
    targets: Numbers
    edges: Numbers
    rate: float


@dataclasses.dataclass(frozen=True, repr=False)
class FittedPoles:
    """The poles of a lead or a rotating-wave bath, and the problem that they solved."""

    rates: Numbers  # complex, at a chemical potential of zero
    anchors: Numbers  # the part of a change in that potential by which each moves
    ridge: float
    lines: Numbers  # the places, strengths and decay rates of the system's transitions
    blur: float
    edges: Numbers
    points: Numbers
    finest: float
    top: float


@dataclasses.dataclass(frozen=True, repr=False)
class BathPlan:
    """A bath's fit, unless it has exponents of its own, and how important each mode is.

    `sines` weighs a mode's sine where that is counted apart from its cosine, and is 0 elsewhere.
    A reach is the most that a quantum changes the system's state, and scales the operators.
    Without a fit there is an entry for each exponent.
    """

    fit: FittedRates | FittedPoles | None
    terms: int
    rate: float  # at which the bath makes the system decay
    weights: Numbers
    speeds: Numbers
    sines: Numbers
    reaches: Numbers
    sine_reaches: Numbers
    own_rate: float = float("inf")  # `rate`, but for the length of the run, if that is known
    members: tuple[int, ...] = ()  # the model's baths that it stands for, if they are several
    rotating: bool = False  # as a lead is too
    parities: Numbers = ()  # for a lead, that of the number of fermions in each level


@dataclasses.dataclass(frozen=True)
class BathSize:
    """One hierarchy: the operators up to `depth` whose importance is `least` or more."""

    baths: tuple[BathPlan, ...]
    least: float
    depth: int | None = None

    def deeper(self, times: int = 1) -> "BathSize":
        depth = None if self.depth is None else self.depth + times
        return BathSize(self.baths, self.least / 10**times, depth)

    def __repr__(self) -> str:
        limit = f"importance={self.least:.0e}" if self.depth is None else f"depth={self.depth}"
        return f"BathSize(terms={tuple(bath.terms for bath in self.baths)}, {limit})"


@dataclasses.dataclass(frozen=True)
class HierarchyPlan:
    """The hierarchy that gives a result, and the two whose distances estimate its error.

    `shallower` has the same fits and fewer operators. `refitted` is `shallower` with other fits,
    and None where there is no fit to doubt. Each distance is multiplied by its caution.
    `operators` and `depth` are those of `rung`, or None in a plan that was enlarged.
    """

    rung: BathSize
    shallower: BathSize
    refitted: BathSize | None
    depth_caution: float
    fit_caution: float
    operators: int | None
    depth: int | None

    @property
    def sizes(self) -> tuple[BathSize, ...]:
        return self.rung, self.shallower, *filter(None, [self.refitted])

    @property
    def terms(self) -> tuple[int, ...]:
        """How many terms each bath's correlation function has. Merged baths share theirs."""
        shared = {k: bath.terms for bath in self.rung.baths for k in bath.members}
        own = [bath.terms for bath in self.rung.baths if not bath.members]
        count = len(shared) + len(own)
        return tuple(shared[k] if k in shared else own.pop(0) for k in range(count))

    def enlarged(self, factor: float) -> "HierarchyPlan":
        """A tenth of the least importance, or one more tier, for each doubling."""
        times = math.ceil(math.log2(factor))
        if times == 0:
            return self
        rung, shallower = self.rung.deeper(times), self.shallower.deeper(times)
        refitted = None if self.refitted is None else self.refitted.deeper(times)
        cautions = self.depth_caution, self.fit_caution
        return HierarchyPlan(rung, shallower, refitted, *cautions, None, None)

    def __repr__(self) -> str:
        size = (
            "enlarged"
            if self.operators is None
            else f"operators={self.operators}, depth={self.depth}"
        )
        return f"HierarchyPlan(terms={self.terms}, {size})"
