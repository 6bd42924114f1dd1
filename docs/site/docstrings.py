"""Adapts the docstrings, which are written for `help`, to the API reference."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.M)
_SHARED_ENTRY = re.compile(r"^    (\w+(?:, \w+)+): (.*(?:\n {8}.*)*)", re.M)


def _separate_entries(match: re.Match) -> str:
    """`a, b: text` describes two arguments at once."""
    first, *others = match[1].split(", ")
    lines = [f"    {name}: see `{first}`." for name in others]
    return "\n".join([f"    {first}: {match[2]}", *lines])


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            text = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = _SHARED_ENTRY.sub(_separate_entries, text)
