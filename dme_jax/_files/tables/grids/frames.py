"""The cells of a DataFrame."""

from typing import Any

import numpy as np

from .grid import Grid, TextColumn, factorize
from .rows import require_size
from .workbook import cell_text


def frame_grid(frame: Any) -> Grid:
    """A DataFrame as a `Grid`, without its empty rows. An index with a name counts as a column."""
    require_size(frame.size)
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [cell_text(name) for name in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(names))]
    floats = {
        i: column.to_numpy(dtype=float, na_value=np.nan)
        for i, column in enumerate(columns)
        if column.dtype.kind in "iuf"
    }
    texts = {i: _text(column) for i, column in enumerate(columns) if i not in floats}
    filled = np.zeros(len(frame), dtype=bool)
    for i in range(len(names)):
        filled |= ~np.isnan(floats[i]) if i in floats else texts[i].where(bool)
    rows = np.flatnonzero(filled)
    if not rows.size:
        raise ValueError(f"The table has the columns {', '.join(names)}, but no rows of data.")
    return Grid(
        names,
        rows + 1,
        [],
        {i: text.take(rows) for i, text in texts.items()},
        lambda i: {i: _text(columns[i]).take(rows)},
        {i: values[rows] for i, values in floats.items()},
    )


def _text(column: Any) -> TextColumn:
    if column.dtype == object:  # Its cells may be of any type, even one that has no hash.
        return factorize([cell_text(value) for value in column.where(column.notna(), None)])
    codes, values = column.factorize()
    distinct = factorize([*map(cell_text, values.astype(object)), *[""] * int((codes < 0).any())])
    return TextColumn(distinct.codes[codes], distinct.texts)
