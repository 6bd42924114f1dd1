"""Which of several named columns or arrays holds the times."""

import re
from collections.abc import Iterable

_TIME = re.compile(r"(t|ts|times?|tlist|t_list)([\s_]*[(\[/].*|[\s_][a-zμ]{1,2}|_?\.u\.)?", re.I)
_KELVIN = re.compile(r"[\s_(\[/]([mμu]?K|[Kk]elvin)[)\]]?$")
_CAPITAL_T = re.compile(r"T(s|list|_list)?(?![a-zA-Z])")


def may_be_temperature(name: str) -> bool:
    return bool(_CAPITAL_T.match(name))


def clock_names(names: Iterable[str]) -> list[str]:
    """Those that name the times. A capital T counts only if nothing else does."""
    clocks = [name for name in names if _TIME.fullmatch(name) and not _KELVIN.search(name)]
    return [name for name in clocks if not may_be_temperature(name)] or clocks
