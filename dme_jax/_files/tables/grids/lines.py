"""Separating a text's plain lines from the irregular ones, which must be split one by one.

pandas pads a short row, and knows nothing of titles or of line numbers. So each line's cells are
counted first. A plain line is a whole row of the right width, and can only be data or a footnote.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int, UInt8

Bytes = UInt8[np.ndarray, " bytes"]
Offsets = Int[np.ndarray, " lines"]

_BLOCK = 2**18  # Small enough for its masks to stay in the processor's cache.
_END, _QUOTE, _HASH, _SPACE = b'\n"# '
_IS_CONTENT = np.array([bytes([byte]).isalnum() for byte in range(256)])


class RowShape(NamedTuple):
    """What a plain line has: from `needed` to `width` cells, which are not those of `header`."""

    delimiter: str
    needed: int
    width: int
    header: list[str]


def collapse_spaces(content: bytes) -> bytes:
    """Collapse each run of white space to one space, and trim every line."""
    if not content.isascii():
        content = re.sub(r"[^\S\n ]", " ", content.decode()).encode()
    content = content.translate(bytes.maketrans(b"\t\v\f\x1c\x1d\x1e\x1f", b" " * 7))
    while len(shorter := content.replace(b"  ", b" ")) < len(content):
        content = shorter
    return content.replace(b" \n", b"\n").replace(b"\n ", b"\n").lstrip(b" ")


def scan_lines(
    content: bytes, shape: RowShape
) -> tuple[Int[np.ndarray, " lines+1"], Bool[np.ndarray, " lines"]]:
    """The byte offsets of the lines' starts and of the text's end, and which lines are plain."""
    between = rf"[^\w\n]*?{re.escape(shape.delimiter)}[^\w\n]*?"
    names = [re.escape(name).replace('"', '"+') for name in shape.header if name][:3]
    header = re.compile(between.join(names).encode()) if names else None
    starts, plain, start = [np.zeros(1, dtype=np.int32)], [], 0
    while start < len(content):
        stop = content.find(b"\n", start + _BLOCK) + 1 or len(content)
        block = content[start:stop]
        ends, is_plain = _scan_block(block, shape)
        if header:
            is_plain[np.searchsorted(ends, [m.start() for m in header.finditer(block)])] = False
        starts.append((ends + (start + 1)).astype(np.int32))
        plain.append(is_plain)
        start = stop
    return np.concatenate(starts), np.concatenate(plain)


def _scan_block(block: bytes, shape: RowShape) -> tuple[Offsets, Bool[np.ndarray, " lines"]]:
    """Where a block's lines end, and which of them are plain."""
    text, delimiter = np.frombuffer(block, np.uint8), ord(shape.delimiter)
    is_end, is_gap = text == _END, text == delimiter
    misquoted = np.zeros(0, dtype=int)
    if _QUOTE in block:
        quoted, misquoted = _scan_quotes(text, np.flatnonzero(is_end), delimiter)
        is_gap &= ~quoted
    stops = np.flatnonzero(is_gap | is_end)  # Where each cell ends.
    lasts = np.flatnonzero(is_end[stops])
    ends, counts = stops[lasts], np.diff(lasts, prepend=-1)
    starts = np.append(0, ends[:-1] + 1)
    plain = (counts >= shape.needed) & (counts <= shape.width)
    if not plain.all():
        plain |= (counts == shape.width + 1) & is_gap[ends - 1]
    # A row of empty cells has no letter or digit, so it has none near either end.
    blank = np.flatnonzero(~_IS_CONTENT.take(text.take(starts)))
    for nearby in (starts + 1, ends - 1, ends - 2) if blank.size else ():
        blank = blank[~_IS_CONTENT[text[nearby[blank].clip(starts[blank], ends[blank])]]]
    plain[blank] = plain[misquoted] = False
    if _HASH in block:
        hashes = np.flatnonzero(text == _HASH)
        lines = np.searchsorted(ends, hashes)
        plain[lines[hashes < stops[lasts[lines] - counts[lines] + 1]]] = False
    return ends, plain


def _scan_quotes(
    text: Bytes, ends: Offsets, delimiter: int
) -> tuple[Bool[np.ndarray, " bytes"], Int[np.ndarray, " misquoted"]]:
    """Which bytes are in quotes, and the lines whose quotes do not simply enclose cells."""
    is_quote = text == _QUOTE
    quotes = np.flatnonzero(is_quote)
    unpaired = np.flatnonzero(np.diff(np.searchsorted(quotes, ends), prepend=0) % 2)
    if unpaired.size:  # The end of such a line closes its quote, to leave the next line alone.
        is_quote[ends[unpaired]] = True
        quotes = np.flatnonzero(is_quote)
    opening = quotes[::2]
    before = text[opening - 1]  # For the first byte, that is the block's last line end.
    before = (
        np.where(before == _SPACE, text[opening - 2], before) if delimiter != _SPACE else before
    )
    is_doubled = text[opening - 1] == _QUOTE
    stray = opening[(before != delimiter) & (before != _END) & ~is_doubled]
    return np.logical_xor.accumulate(is_quote), np.append(unpaired, np.searchsorted(ends, stray))
