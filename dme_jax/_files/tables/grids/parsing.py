"""Parsing well-formed rows with pandas."""

import dataclasses
import io
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from .grid import TextColumn, factorize

# Text that is asked for later is read for several columns at once, up to this many cells.
_CELLS_AT_ONCE = 2**21


@dataclasses.dataclass(frozen=True)
class Body:
    """A table's data in blocks of UTF-8, which hold its `rows` and nothing else."""

    blocks: list[bytes | memoryview]
    delimiter: str
    width: int
    rows: int

    def parse(
        self, numeric: Collection[int], mark: str, missing: Collection[str]
    ) -> tuple[dict[int, Float[np.ndarray, " rows"]], dict[int, TextColumn]]:
        """Parse the `numeric` columns that hold only numbers, and the others as text."""
        import pandas as pd

        spellings = {form(x) for x in missing for form in (str, str.upper, str.title)} | {"NaN"}
        options: dict[str, Any] = {"decimal": mark, "na_values": dict.fromkeys(numeric, spellings)}
        if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
            options["float_precision"] = "round_trip"  # Their default can miss the last digits.
        textual = [i for i in range(self.width) if i not in numeric]
        floats = {i: np.empty(self.rows) for i in numeric}
        parts, start = {i: [] for i in textual}, 0
        for frame in self._frames(range(self.width), textual, **options):
            for i in list(floats):
                if frame[i].dtype.kind in "iuf":
                    floats[i][start : start + len(frame)] = frame[i].to_numpy()
                else:
                    del floats[i]
            for i in textual:
                parts[i].append(frame[i].array)
            start += len(frame)
        return floats, {i: _concatenate(parts.pop(i)) for i in textual}

    def texts(self, column: int) -> dict[int, TextColumn]:
        """The text of a column, and of its neighbours if that costs little."""
        count = max(_CELLS_AT_ONCE // self.rows, 1)
        first = column - column % count
        columns = range(first, min(first + count, self.width))
        frames = list(self._frames(columns, columns))
        return {i: _concatenate([frame[i].array for frame in frames]) for i in columns}

    def _frames(self, columns: range, textual: Collection[int], **options: Any) -> Iterator[Any]:
        import pandas as pd

        # A first row of our own fixes the width, and keeps pandas from taking the label 01 for 1.
        cells = ("x" if i in textual else "0" for i in range(self.width))
        top = self.delimiter.join(cells).encode() + b"\n"
        for block in self.blocks:
            yield pd.read_csv(
                io.BytesIO(top + block),
                sep=self.delimiter,
                engine="c",
                header=None,
                names=range(self.width),
                usecols=columns,
                index_col=False,
                dtype=dict.fromkeys(textual, "category"),
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                **options,
            ).iloc[1:]


def _concatenate(parts: list[Any]) -> TextColumn:
    """Concatenate the blocks' categoricals into one column."""
    every = factorize([text.strip() for part in parts for text in part.categories.tolist()])
    ends = np.cumsum([len(part.categories) for part in parts])
    own = np.split(every.codes, ends[:-1])
    codes = [lookup.take(part.codes) for lookup, part in zip(own, parts, strict=True)]
    return TextColumn(np.concatenate(codes), every.texts).take(slice(None))
