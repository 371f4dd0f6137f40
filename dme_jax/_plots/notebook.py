"""Sentences and tables as HTML for notebooks, with the user's text escaped."""

import html
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_MOST_ROWS, _MOST_COLUMNS = 60, 20


def as_html(*parts: "str | pd.DataFrame") -> str:
    def render(part: "str | pd.DataFrame") -> str:
        if isinstance(part, str):
            return f"<p>{html.escape(part)}</p>"
        return part.to_html(
            index=part.index.dtype.kind != "i",
            max_rows=_MOST_ROWS,
            max_cols=_MOST_COLUMNS,
            float_format="{:.5g}".format,
            show_dimensions="truncate",
            border=0,
        )

    # Without these classes, a notebook would set what lies between two $ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(render, parts))}</div>'
