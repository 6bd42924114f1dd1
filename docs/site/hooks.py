"""Builds the site from the files as they are read in a clone, with no list of pages or names."""

import html
import inspect
import logging
import posixpath
import re
from pathlib import Path
from xml.etree import ElementTree

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import ttmjax

ROOT = Path(__file__).parents[2]
log = logging.getLogger("mkdocs.hooks")

_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|#)[^)#\s]+")
_CODE = re.compile(r"(^```.*?^```|`[^`\n]+`)", re.S | re.M)
_MATH = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
_REFERENCE_PAGES = {"functions": "Functions", "classes": "Classes"}


def _reference() -> dict[str, str]:
    """A page each for the functions and the classes, and for every public module."""
    pages: dict[str, list[str]] = {name: [] for name in _REFERENCE_PAGES}
    for name in sorted(ttmjax.__all__, key=str.lower):
        value = getattr(ttmjax, name)
        if inspect.ismodule(value):
            pages[name] = [f"ttmjax.{name}.{member}" for member in value.__all__]
        else:
            pages["classes" if inspect.isclass(value) else "functions"].append(f"ttmjax.{name}")
    return {
        f"reference/{name}.md": "\n\n".join(
            [f"# {_REFERENCE_PAGES.get(name, f'ttmjax.{name}')}", *(f"::: {t}" for t in targets)]
        )
        for name, targets in pages.items()
    }


def _listing(path: Path) -> str:
    """A page for a file or directory of the project that the manual links to."""
    name = path.relative_to(ROOT).as_posix()
    files = sorted(path.glob("*.py")) if path.is_dir() else [path]
    blocks = (
        f'````{file.suffix[1:] or "text"} title="{file.name}"\n{file.read_text("utf-8")}````'
        for file in files
    )
    return "\n\n".join([f"# {name}", *blocks])


def _relinked(text: str, source: Path, page: str, listings: dict[str, str]) -> str:
    """The text with each link to a file of the project pointing at its place in the site."""

    def place(match: re.Match) -> str:
        target = (source.parent / match[0]).resolve()
        if target == ROOT / "README.md":
            uri = "index.md"
        elif target.is_relative_to(ROOT / "docs"):
            uri = target.relative_to(ROOT / "docs").as_posix()
        elif target.exists() and target.is_relative_to(ROOT):
            uri = f"source/{target.relative_to(ROOT).as_posix().lstrip('.')}.md"
            listings[uri] = _listing(target)
        else:
            return match[0]  # MkDocs reports it
        return posixpath.relpath(uri, posixpath.dirname(page) or ".")

    parts = _CODE.split(text)
    parts[::2] = [_LINK.sub(place, prose) for prose in parts[::2]]
    return "".join(parts)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    sources = {"index.md": ROOT / "README.md"}
    for file in list(files.documentation_pages()):
        sources[file.src_uri] = Path(file.abs_src_path)
        files.remove(file)
    listings: dict[str, str] = {}
    pages = {
        uri: _relinked(path.read_text("utf-8"), path, uri, listings)
        for uri, path in sources.items()
    }
    # The README's table gives the order, and pages that it lacks follow.
    listed = re.findall(r"^\|.*?\]\(([\w-]+\.md)", pages["index.md"], re.M)
    manual = [uri for uri in dict.fromkeys(["index.md", *listed, *pages]) if uri in pages]
    reference = _reference()
    config.nav = [*manual, {"API reference": list(reference)}]
    if listings:
        config.nav.append({"Source files": sorted(listings)})
    for uri, content in (pages | reference | listings).items():
        files.append(File.generated(config, uri, content=content))
    return files


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Equations become MathML, which browsers draw without a script or a download."""

    def rendered(match: re.Match) -> str:
        tag, latex = match[1], html.unescape(match[2])
        try:
            mathml = convert(latex, display="block" if tag == "div" else "inline")
            if unknown := re.search(r"\\[a-zA-Z]+", "".join(ElementTree.XML(mathml).itertext())):
                raise ValueError(f"unknown command {unknown[0]}")
        except Exception as error:  # the converter's errors have no common base
            log.warning(f"{page.file.src_uri}: cannot render {latex!r}: {error!r}")
            return match[0]
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return _MATH.sub(rendered, content)
