"""The host's search for fits and a hierarchy on which a result has converged.

A result's error is estimated from two more: one with fewer auxiliary density operators, and one
that also has other fits. The first distance is the truncation's share. Two fits differ also by how
they are truncated, so the fit's share is what the second distance has beyond the first, or else
its own misfit.
"""

import math
from collections.abc import Iterator
from typing import cast

from ..._core.checks.capacity import capacity
from ..._core.hierarchy_plan import BathSize, HierarchyPlan
from ..._core.watch import current_watch
from ..baths.hierarchy.building import bytes_of_an_operator, require_room, truncation_of
from ..baths.hierarchy.fitters import FIT_GAIN, first_aim
from ..baths.hierarchy.importance import missing_level_error
from ..baths.hierarchy.indices import Census, census, is_foreseen
from .treatment import Estimate, FitSearch, SizeSearch

# The search stays below this many operators. A `depth` may have as many as fit in memory.
MOST_OPERATORS = 250_000
# Past this many numbers in a row, the search goes on only if it is seen to converge in time.
_COSTLY = 2**15
# The change from one size to the next is taken to be no less than this part of the one before.
_LUCK = 1 / 40
# Changes that are not seen to fall are taken to recur this many times.
_ENDLESS = 40.0


def _safety_factor(changes: list[float], foreseen: bool) -> float:
    """From the last change to twice the error, if the changes go on falling as they did.

    Unless the operators' importance has `foreseen` it, only a fall shows convergence. In an echo,
    each tier of a slow bath adds as much as the last, for hundreds of tiers.
    """
    if len(changes) < 2 or not 0 < changes[-2] < math.inf or not 0 < changes[-1] < math.inf:
        return 2.0 if foreseen else _ENDLESS
    ratio = changes[-1] / changes[-2]
    factor = max(1.0, 2 * ratio / max(1 - ratio, 1 / _ENDLESS), min(8.0, _LUCK / ratio))
    return min(8.0 if foreseen else _ENDLESS, factor)


class DepthSearch(FitSearch):
    """The sizes that were tried, and how the result changed between them."""

    def __init__(self, problem: SizeSearch, most_operators: float = math.inf) -> None:
        super().__init__(problem, first_aim(problem.tol, len(problem.fitters)))
        self.entries = (self.model.dims[0] * self.model.dims[1]) ** 2
        self.most_operators = int(min(MOST_OPERATORS, most_operators))
        self.sizes, self.changes = list[BathSize](), list[float]()

    def apart(self, one: BathSize, other: BathSize) -> float:
        return float(self.problem.apart(one, other))

    def most(self, size: BathSize) -> int:
        each = bytes_of_an_operator(self.model, truncation_of(self.model, size), self.problem.rows)
        room = capacity() // each
        return room if size.depth is not None else min(room, self.most_operators)

    def count(self, size: BathSize) -> Census | None:
        return census(truncation_of(self.model, size), self.most(size))

    def is_foreseen(self, size: BathSize) -> bool:
        counted = self.count(size)
        return counted is None or is_foreseen(truncation_of(self.model, size), counted)

    def safety_factor(self) -> float:
        return _safety_factor(self.changes, self.is_foreseen(self.sizes[-1]))

    def after(self, size: BathSize) -> BathSize | None:
        """The next size, which neglects far less or holds far more, or None if it is too large."""
        before = self.count(size)
        while before is not None and size.least > 1e-200:
            following = size.deeper()
            counted = self.count(following)
            # With many strong modes that would add several tiers, so take one at a time.
            most = max(4 * before.operators, _COSTLY / self.entries)
            if counted is None or counted.operators > most:
                following = BathSize(size.baths, size.least / 2)
                counted = self.count(following)
            size = following
            if counted is None:
                break
            # With many strong modes the estimate of what is neglected rises before it falls.
            growth = counted.operators / before.operators
            better = counted.neglected < before.neglected / 3 and self.is_foreseen(size)
            if growth > (1 if better else 1.9):
                return size
        return None

    def smallest(self) -> BathSize:
        """Skip sizes that are sure to fail, while the next costs no more."""
        size = BathSize(self.fits, 0.1)
        while (following := self.after(size)) is not None:
            counted = cast(Census, self.count(following))
            if counted.operators * self.entries > 2**9 or counted.neglected < 3 * self.problem.tol:
                break
            size = following
        return size

    def first_sizes(self) -> list[BathSize]:
        depth, first = self.model.depth, cast(HierarchyPlan | None, self.problem.first)
        if depth is not None:
            sizes = [BathSize(self.fits, 0.0, k) for k in range(max(0, depth - 2), depth + 1)]
            require_room(self.model, truncation_of(self.model, sizes[-1]), self.problem.rows)
            return sizes
        known = first is not None and first.rung.depth is None
        size = BathSize(self.fits, first.shallower.least) if first and known else self.smallest()
        return [size, self.after(size) or size.deeper()]

    def seems_within_reach(self) -> bool:
        """Whether some size leaves out less than the tolerance, by the operators' importance."""
        size: BathSize | None = BathSize(self.fits, 0.1)
        while size is not None and (counted := self.count(size)) is not None:
            if counted.neglected < self.problem.tol:
                return True
            size = self.after(size)
        return False

    def is_hopeless(self) -> bool:
        """Whether the best trend so far would reach the tolerance only past the largest size."""
        counts = [counted.operators for counted in map(self.count, self.sizes) if counted]
        changes = self.changes
        if len(changes) < 3 or counts[-1] * self.entries < _COSTLY:
            return False
        if not changes[-1] < 2:
            return not min(changes[-3:]) < 2 and counts[-1] * self.entries > 4 * _COSTLY
        # Convergence quickens, so hope for at least a factor of 10 for each tripling.
        slopes = [math.log(10) / math.log(3)]
        if changes[-1] < changes[-2] < 2:
            slopes.append(math.log(changes[-2] / changes[-1]) / math.log(counts[-1] / counts[-2]))
        needed = counts[-1] * (changes[-1] / self.problem.allowed) ** (1 / max(slopes))
        return needed > self.most(self.sizes[-1])

    def checked(self, truncation: float) -> Estimate:
        """The estimate for the last size, once other fits have checked its own."""
        shallower, size = self.sizes[-2:]
        others, refitted, gap = tuple(fitter.other for fitter in self.fitters), None, 0.0
        factors = self.safety_factor(), max(fitter.safety_factor for fitter in self.fitters)
        if others != self.fits:
            refitted = BathSize(others, shallower.least, shallower.depth)
            gap = factors[1] * self.apart(shallower, refitted)
        counted = self.count(size)
        depth = counted and counted.depth
        operators = counted and counted.operators
        plan = HierarchyPlan(size, shallower, refitted, *factors, operators, depth)
        unexplained = gap - factors[0] * self.changes[-1]
        return Estimate(plan, max(self.misfit, unexplained), truncation)

    def refit(self, error: float) -> bool:
        """Repeat the last two sizes with finer fits, if there are any."""
        before, gain = self.fits, min(1 / FIT_GAIN, self.problem.allowed / (4 * error))
        self.fit_to(min(self.aim, self.misfit) * gain)
        if self.fits == before:
            return False
        self.sizes = [BathSize(self.fits, old.least, old.depth) for old in self.sizes[-2:]]
        self.changes[-1] = self.apart(*self.sizes)
        return True

    def estimates(self) -> Iterator[Estimate]:
        allowed, fixed, watch = self.problem.allowed, self.model.depth is not None, current_watch()
        least: float | None = None
        before_refit = math.inf
        self.sizes = self.first_sizes()
        self.changes = list(map(self.apart, self.sizes, self.sizes[1:]))
        while True:
            shallower, size = self.sizes[-2:]
            seen = self.safety_factor() * self.changes[-1]
            truncation = max(seen, missing_level_error(self.model, size, shallower))
            following = None if fixed or self.is_hopeless() else self.after(size)
            if following is None or truncation <= max(allowed - self.misfit, allowed / 2):
                yield (found := self.checked(truncation))
                error, fit = float(found.error), float(found.fit)
                stalled = least is not None and not error < least
                # If a finer fit did not help, the fits differ by how they are truncated.
                futile, before_refit = before_refit / 2 < fit < math.inf, math.inf
                lost = stalled and (not error < 2 * cast(float, least) or fit > truncation)
                if lost and (fixed or not futile):
                    return
                least = least if stalled else error
                if allowed / 2 < fit < math.inf and (fixed or (fit > truncation and not futile)):
                    if not self.refit(fit):
                        return
                    before_refit = fit
                    continue
            elif watch.max_seconds < math.inf:  # this size may be the last that there is time for
                yield self.checked(truncation)
            else:
                watch.size_error = truncation + self.misfit
            if following is None:
                return
            self.sizes.append(following)
            self.changes.append(self.apart(size, following))
