"""Reading the lines of a sync or VCF file, and counting those that are malformed."""

import re
import warnings
from collections.abc import Iterator
from typing import TextIO

from ..text import MEGABYTE

MALFORMED, REPEATED = "malformed", "a repeat of the record before"

# Malformed sites are dropped, unless they are over both this number and this share.
_FEW, _SHARE = 10, 0.05
_STOP_AT = 10_000  # Reading stops at this many, if they are most of the sites so far.

NumberedLines = list[tuple[int, str]]


class SiteLines:
    """A stream's lines that are not empty, with their numbers, a block at a time.

    The quotes and the padding that R and spreadsheets add are taken away.
    """

    def __init__(self, stream: TextIO, block: int, longest: int) -> None:
        self._stream, self._block, self._longest = stream, block, longest
        self._unterminated = 0

    def __iter__(self) -> Iterator[NumberedLines]:
        first = 1
        while text := self._stream.read(self._block):
            rest = self._stream.readline(self._longest)
            if len(rest) == self._longest:
                raise ValueError(
                    f"A line is over {self._longest // MEGABYTE} MB long. Is this the right file?"
                )
            text = (text + rest).replace('"', "").replace("\0", "?")
            if " " in text and (" \t" in text or "\t " in text):
                text = re.sub(" *\t *", "\t", text)
            lines = text.removesuffix("\n").split("\n")
            if not text.endswith("\n"):
                self._unterminated = first + len(lines) - 1
            trimmed = (line.strip(" \t\x1a\ufeff") for line in lines)
            yield [(number, line) for number, line in enumerate(trimmed, first) if line]
            first += len(lines)

    def require_not_truncated(self, number: int, fault: str) -> None:
        """Raise if this malformed line ends the file without a newline, as in a truncated file."""
        if number == self._unterminated:
            raise ValueError(
                f"{fault} The file ends within this line, so it may have been cut short. Copy it "
                "again, or remove the line."
            )


def position_in(text: str) -> str | None:
    """The digits of a position that was saved as 1e+05, 100000.0 or 100,000."""
    if re.fullmatch(r"[1-9][0-9]{0,2}([,.'’\s][0-9]{3}){1,4}", text):
        return re.sub("[^0-9]", "", text)
    if re.fullmatch(r"[0-9]{1,15}(\.0|(\.[0-9]{1,15})?[eE]\+?[0-9]{1,2})?", text):
        return str(int(float(text))) if float(text).is_integer() else None
    return None


class MalformedSites:
    """Counts the malformed and the `valid` sites, and raises if too many are malformed."""

    def __init__(self) -> None:
        self.count = self.valid = 0
        self._first = ""

    def add(self, fault: str) -> None:
        """Count a malformed site. `fault` says where it is and what is wrong."""
        self.count, self._first = self.count + 1, self._first or fault
        if self.count > max(_STOP_AT, self.valid):
            raise self._error("so far ")

    def report(self, notes: list[str]) -> None:
        """Once the file is read, raise, warn or add a note, by the share of malformed sites."""
        if not self.count:
            return
        is_much = self.count > _SHARE * (self.count + self.valid)
        if not self.valid or (is_much and self.count > _FEW):
            raise self._error("")
        notes.append(f"The first malformed site: {self._first}")
        if is_much:
            warnings.warn(f"{self._share('')}, and are left out. {self._first}", stacklevel=3)

    def _share(self, when: str) -> str:
        return f"{self.count:,} of {self.count + self.valid:,} sites {when}are malformed"

    def _error(self, when: str) -> ValueError:
        if self.count == 1:
            return ValueError(self._first)
        return ValueError(f"{self._share(when)}, which is too many to leave out. {self._first}")
