"""The parity of the number of fermions in each level, which leads need and models must keep."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ..._core.checks.tracing import is_concrete, to_host
from ..._core.errors import TTMError, warn
from ..._core.types import AnyArray
from ..drives.terms import Jump, Term
from .bath import Bath, Lead

Parities = Float[AnyArray, " D"]
# Below this part of an operator's largest entry, one is taken for rounding.
_ROUNDING = 1e-12


def on_joint_space(operator: Complex[AnyArray, "d d"], levels: int) -> Complex[AnyArray, "D D"]:
    one = np.eye(levels // len(operator))
    return (operator[:, None, :, None] * one[None, :, None]).reshape(levels, levels)


def _entries(operator: Any) -> Bool[AnyArray, "D D"]:
    return abs(operator) > _ROUNDING * abs(operator).max()


class Operators:
    """Where a model's operators have entries: those that must be odd, even, or one or the other."""

    def __init__(
        self, terms: tuple[Term, ...], jumps: tuple[Jump, ...], baths: tuple[Bath, ...]
    ) -> None:
        terms, jumps, baths = to_host((terms, jumps, baths))
        self.levels = len(terms[0].operator)
        self.leads = [bath for bath in baths if isinstance(bath, Lead)]
        self.odd: dict[str, Any] = {}
        self.even = {f"H[{k}]": _entries(term.operator) for k, term in enumerate(terms)}
        for k, bath in enumerate(baths):
            entries = _entries(on_joint_space(bath.coupling, self.levels))
            (self.odd if bath.fermionic else self.even)[f"baths[{k}]"] = entries
        self.either = {
            f"jumps[{k}]": sum(_entries(term.operator) for term in jump.terms) > 0
            for k, jump in enumerate(jumps)
        }
        given = [lead.parity for lead in self.leads if lead.parity is not None]
        self.given = [np.repeat(signs, self.levels // len(signs)) for signs in given]

    @property
    def are_concrete(self) -> bool:
        return is_concrete(self.odd, self.even, self.either)

    def broken_by(self, parities: Parities) -> dict[str, Any]:
        """Whether each operator breaks this parity. Array methods alone serve traced ones too."""
        alike = parities[:, None] == parities[None]
        keeps, changes = (lambda at: (at & alike).any()), (lambda at: (at & ~alike).any())
        broken = {name: keeps(at) for name, at in self.odd.items()}
        broken |= {name: changes(at) for name, at in self.even.items()}
        broken |= {name: keeps(at) & changes(at) for name, at in self.either.items()}
        return broken | {
            "parity": np.any([abs(signs @ parities) < len(signs) for signs in self.given])
        }

    def clashing_jump(self, sides: Sequence[tuple[Any, Any]]) -> str | None:
        """The name of an odd jump, if some `ρ → left ρ right` makes an even operator odd."""
        signs = self.parities()[0]
        turns = np.outer(signs, signs)
        kinds = lambda side: set(turns[_entries(on_joint_space(side, self.levels))])
        odd = any(a * b < 0 for left, right in sides for a in kinds(left) for b in kinds(right))
        return next((k for k, at in self.either.items() if odd and (turns[at] < 0).any()), None)

    def _coloured(self) -> tuple[np.ndarray, np.ndarray]:
        """Signs that follow from the first level of each linked set, and the set of each level."""
        links = np.zeros((self.levels, self.levels))
        for sign, named in ((1, self.even), (-1, self.odd)):
            for at in named.values():
                links[at | at.T] = sign
        signs, sets = np.zeros(self.levels), np.zeros(self.levels, int)
        for first in range(self.levels):
            if not signs[first]:
                signs[first], sets[first], reached = 1, first, [first]
                for level in reached:
                    new = np.flatnonzero((links[level] != 0) & (signs == 0))
                    signs[new], sets[new] = signs[level] * links[level, new], first
                    reached += new.tolist()
        return signs, sets

    def parities(self) -> tuple[Parities, bool]:
        """The signs, and whether the model determines them. One that breaks them is refused."""
        signs, sets = self._coloured()
        # Sets that nothing links are given the same coupling, as a spin beside the fermions has.
        first = on_joint_space(self.leads[0].coupling, self.levels)
        coupled = np.unique(sets[np.any(list(self.odd.values()), axis=(0, 2))])
        for member in coupled:
            for row, column in np.argwhere(_entries(first) & (sets == member)[:, None])[:1]:
                signs[sets == member] *= signs[row] * (-1 if first[row, column].real < 0 else 1)
        candidates = self.given[:1] or [signs, *self._flipped_for_jumps(signs, sets)]
        for signs in candidates:
            if not any(self.broken_by(signs).values()):
                return signs, bool(self.given) or len(coupled) < 2
        raise self._refusal(signs)

    def _flipped_for_jumps(self, signs: np.ndarray, sets: np.ndarray) -> list[np.ndarray]:
        """The other choices for a few sets, of which a jump may rule out some."""
        members = np.unique(sets)[1:8]
        flips = (np.arange(1, 2 ** len(members))[:, None] >> np.arange(len(members))) & 1
        return list(signs * (1 - 2 * flips @ (sets == members[:, None])))

    def _refusal(self, signs: np.ndarray) -> TTMError:
        names = [name for name, broken in self.broken_by(signs).items() if broken]
        # A term of H links the same levels as a lead, so it is the likelier fault.
        clashing = [
            name
            for name, even in self.even.items()
            if any((even & (odd | odd.T)).any() for odd in self.odd.values())
        ]
        return TTMError(
            f"`{(clashing + names)[0]}` breaks fermion parity. With a Lead, each level must hold "
            "an even or an odd number of fermions, as in the occupation basis. A lead's operator "
            "must change that parity, H and the bosonic couplings must keep it, and each jump must "
            "do one or the other."
        )


def require_parity(operators: Operators) -> None:
    """A traced model is checked against its plan's parity."""
    if operators.are_concrete and not operators.parities()[1]:
        warn(
            "The model falls into sets of levels that no lead or term of H links, so their fermion "
            "parity is unknown. It is taken to be that of a spin beside the fermions, which "
            "matters only to coherences between the sets. Give `parity=` to a Lead to settle it."
        )
