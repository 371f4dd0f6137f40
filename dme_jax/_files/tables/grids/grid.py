"""A table's cells, held by column."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class TextColumn(NamedTuple):
    """A dictionary-encoded column of text, in which row i holds `texts[codes[i]]`.

    Each distinct text then needs to be checked or parsed only once.
    """

    codes: Int[np.ndarray, " rows"]
    texts: list[str]

    def at(self, row: int) -> str:
        return self.texts[self.codes[row]]

    def tolist(self) -> list[str]:
        """Each row's text."""
        return np.array(self.texts, dtype=object)[self.codes].tolist()

    def where(self, test: Callable[[str], object]) -> Bool[np.ndarray, " rows"]:
        """Which rows have a text that passes the test."""
        return np.array([bool(test(text)) for text in self.texts], dtype=bool)[self.codes]

    def first(self, text: str) -> int:
        """The first row with this text."""
        return int(np.argmax(self.codes == self.texts.index(text)))

    def map(self, change: Callable[[str], str]) -> "TextColumn":
        """The column with `change` applied to each text. Texts that become equal are merged."""
        new = [change(text) for text in self.texts]
        if new == self.texts:
            return self
        merged = factorize(new)
        return TextColumn(merged.codes[self.codes], merged.texts)

    def take(self, rows: Int[np.ndarray, " kept"] | slice) -> "TextColumn":
        """Some rows, with only the texts that they hold."""
        codes = self.codes[rows]
        held = np.zeros(len(self.texts), dtype=bool)
        held[codes] = True
        renumbered = (np.cumsum(held) - 1).astype(codes.dtype)
        return TextColumn(renumbered[codes], [self.texts[i] for i in np.flatnonzero(held)])


def factorize(texts: Sequence[str] | np.ndarray) -> TextColumn:
    """Encode the texts as a column, with the smallest integer type that holds the codes."""
    import pandas as pd

    codes, distinct = pd.factorize(np.asarray(texts, dtype=object))
    return TextColumn(codes.astype(np.min_scalar_type(-len(distinct) - 1)), distinct.tolist())


@dataclasses.dataclass
class Grid:
    """Columns of equal length under their names, which are empty if there is no header.

    Attributes:
        lines: Each row's line in the file, counted from 1.
        texts: The columns whose text has been read so far.
        read_texts: Reads the text of a further column, and perhaps of others with it.
        floats: The columns that hold only unambiguous numbers, or NaN for a missing one.
        preamble: The titles and comments above the header.
    """

    names: list[str]
    lines: Int[np.ndarray, " rows"]
    notes: list[str]
    texts: dict[int, TextColumn]
    read_texts: Callable[[int], dict[int, TextColumn]]
    floats: dict[int, Float[np.ndarray, " rows"]] = dataclasses.field(default_factory=dict)
    delimiter: str | None = None
    preamble: list[str] = dataclasses.field(default_factory=list)

    def text(self, column: int) -> TextColumn:
        """The column's trimmed cells."""
        if column not in self.texts:
            self.texts |= self.read_texts(column)
        return self.texts[column]
