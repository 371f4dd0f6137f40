"""Writing TOML with comments. A user's text is escaped, in values and comments alike."""

import json
import re
import textwrap
from collections.abc import Mapping
from typing import Any

_WIDTH = 100


def printable(text: str) -> str:
    """The text with each line break or control character escaped."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def round_significant(number: Any, digits: int = 3) -> float:
    return float(f"{number:.{digits}g}")


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _inline(name)


def toml_key(key: str, trait: str) -> str:
    """The dotted key of one trait's value, if the trait has a name."""
    return f"{key}.traits.{_key(trait)}" if trait else key


def _inline(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(k)} = {_inline(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, str):
        quoted = json.dumps(value, ensure_ascii=False)
        return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in quoted)
    return str(value).lower() if isinstance(value, bool) else repr(float(value)).removesuffix(".0")


def _comment(text: str) -> list[str]:
    lines = textwrap.wrap(printable(text), _WIDTH - 2, break_on_hyphens=False)
    return [f"# {line}" for line in lines]


class CommentedToml:
    """A TOML file that is built a value at a time.

    Attributes:
        findings: Those comments that say what was found in the data, or decided from them.
    """

    def __init__(self, title: str) -> None:
        self.findings: list[str] = []
        self._tables: dict[tuple[str, ...], list[str]] = {(): _comment(title)}
        order = ("forces", "forces.migration", "start", "loci", "fit", "data")
        self._tables |= {tuple(name.split(".")): [] for name in order}

    def set(self, table: tuple[str, ...], key: str, value: Any, comment: str = "") -> None:
        """Add a value under a comment. `key` may be dotted, and is not escaped: see `toml_key`."""
        self.comment(table, comment)
        self._tables[table].append(f"{key} = {_inline(value)}")

    def comment(self, table: tuple[str, ...], comment: str) -> None:
        self._tables.setdefault(table, []).extend(_comment(comment))

    def report(self, sentence: str) -> str:
        """Record a sentence in `findings`, to be printed too, and return it."""
        self.findings.append(sentence)
        return sentence

    def __str__(self) -> str:
        blocks = [
            "\n".join([f"[{'.'.join(map(_key, table))}]"] * bool(table) + lines)
            for table, lines in self._tables.items()
            if lines
        ]
        return "\n\n".join(blocks) + "\n"
