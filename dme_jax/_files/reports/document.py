"""The parts of a document, and their rendering as HTML or Markdown.

Parts hold plain text. The templates escape all of it, so a user's names never become markup.
"""

import base64
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from markupsafe import Markup

from ..text import FilePath

_TEMPLATES = {".html": "html", ".htm": "html", ".md": "markdown", ".markdown": "markdown"}
# What Markdown, or an extension for tables, mathematics, emoji or bare links, might act on.
_MARKDOWN = re.compile(
    r"[\\`*\[\]{}|#~$^@]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)|(?<=www)\.|^[-+](?![\d∞])", re.IGNORECASE
)
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


class Heading(NamedTuple):
    text: str
    level: int = 2


class Items(NamedTuple):
    items: Sequence[str]
    are_warnings: bool = False


class Table(NamedTuple):
    """Columns by their headings. Those of floats are rounded, and set to the right."""

    columns: dict[str, Sequence[Any]]

    @property
    def numeric(self) -> list[bool]:
        return [all(isinstance(x, float | int) for x in own) for own in self.columns.values()]

    @property
    def rows(self) -> list[list[str]]:
        rows = zip(*self.columns.values(), strict=True)
        return [[x if isinstance(x, str) else number(x) for x in row] for row in rows]


class Picture(NamedTuple):
    png: bytes
    caption: str


class Code(NamedTuple):
    """Text to show as it is. With a `name` it is a file, which HTML offers for download."""

    text: str
    language: str
    name: str = ""
    is_shown: bool = True  # In HTML. Markdown has no other way to hold it.


Part = str | Heading | Items | Table | Picture | Code  # Text alone is a paragraph.


def number(value: Any) -> str:
    """To four significant figures, but with every digit of a number in the thousands."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "-∞"
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0:.4g}"


def listing(words: Sequence[str], last: str = "and") -> str:
    """Such as "a, b and c"."""
    return f" {last} ".join(filter(None, (", ".join(words[:-1]), *words[-1:])))


def template_for(path: FilePath) -> str:
    """The checked format of a report's path. Call it before long work, to fail early."""
    if (suffix := Path(path).suffix.lower()) not in _TEMPLATES:
        raise ValueError(f"The report is to be {path}. End its name in .html or .md.")
    return _TEMPLATES[suffix]


def _visible(value: Any) -> Any:
    """Text on one line, with an escape for each character that would not show."""
    if isinstance(value, Markup):
        return value
    return "".join(x if x.isprintable() or x == "\xa0" else ascii(x)[1:-1] for x in str(value))


def _as_markdown(value: Any) -> str:
    if isinstance(value, Markup):
        return value
    text = _MARKDOWN.sub(r"\\\g<0>", _visible(value).strip()).translate(_ENTITIES)
    return re.sub(r"^(\d+)([.)])(?= |$)", r"\1\\\2", text)  # It would begin a numbered list.


def _fenced(code: Code) -> Markup:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", code.text))])
    return Markup(f"{fence}{code.language}\n{code.text.rstrip()}\n{fence}")


def _data_url(content: bytes | str, kind: str) -> Markup:
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    return Markup(f"data:{kind};base64,{base64.b64encode(data).decode()}")


def render(title: str, parts: Sequence[Part], template: str) -> str:
    """The text of the document, by one of the templates that `template_for` names."""
    is_html = template == "html"
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dme_jax._files.reports", ""),
        autoescape=is_html,
        finalize=_visible if is_html else _as_markdown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"fenced": _fenced, "data_url": _data_url}
    kinds = [(type(part).__name__, part) for part in parts]
    return environment.get_template(f"{template}.jinja").render(title=title, parts=kinds)
