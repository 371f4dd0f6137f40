"""Opening a user's file and decoding its text, however it was saved."""

import codecs
import contextlib
import gzip
import inspect
import io
import os
import traceback
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

FilePath = str | os.PathLike[str]

MEGABYTE = 2**20

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


@contextlib.contextmanager
def error_context(place: object) -> Iterator[None]:
    """Prefix `place` to the message of any `ValueError`, unless it is there already."""
    try:
        yield
    except ValueError as error:
        if not str(place) or str(error).startswith(f"{place}: "):
            raise
        raise ValueError(f"{place}: {error}") from error.__cause__


def note_and_warn(notes: list[str], found: str, advice: str) -> None:
    """Add `found` to the notes, and warn of it with `advice` at the user's calling line."""
    package = str(Path(__file__).parents[1])
    files = [frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe())]
    inside = next((i for i, file in enumerate(files) if not file.startswith(package)), 0)
    notes.append(found)
    warnings.warn(f"{found} {advice}", stacklevel=inside + 1)


def existing_file(path: Any) -> Path:
    """`path`, checked to be an ordinary local file."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"A {type(path).__name__} was given for a file. Give the file's path.")
    file = Path(os.path.expanduser(path))
    if os.path.isfile(file):
        return file
    if os.path.exists(file):
        raise ValueError("This is a folder, a pipe or a device. Give the path of a saved file.")
    raise ValueError("There is no such file. Check the path, which must be on this computer.")


@contextlib.contextmanager
def open_bytes(path: FilePath) -> Iterator[BinaryIO]:
    """The file's bytes, unpacked if they are gzipped. A fault in reading is a `ValueError`."""
    try:
        with existing_file(path).open("rb") as raw:
            start = raw.read(14)
            packed = start.startswith(b"\x1f\x8b")
            if packed and start[3:4] + start[12:] == b"\x04BC":
                _require_last_block(raw)
            raw.seek(0)
            yield cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if packed else raw
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"The gzip data are damaged ({error}). Copy the file again.") from None
    except OSError as error:
        raise ValueError(
            f"The file cannot be read ({error.strerror}). Check its permissions, and close it in "
            "other programs."
        ) from None


def _require_last_block(raw: BinaryIO) -> None:
    """Raise if bgzip's end-of-file block is missing. A file cut between blocks is valid gzip."""
    raw.seek(-len(_BGZIP_END), os.SEEK_END)
    if raw.read() != _BGZIP_END:
        raise EOFError("the end marker of bgzip is missing")


def first_bytes(path: FilePath, count: int = 2**16) -> bytes:
    """The start of the file, unpacked."""
    with open_bytes(path) as stream:
        return stream.read(count)


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The whole file, unpacked, unless that is more than `limit` bytes."""
    content = first_bytes(path, limit + 1)
    if len(content) > limit:
        raise ValueError(
            f"The file holds more than {limit // MEGABYTE} MB, the limit for its kind. "
            "Check that it is the right file, or cut it down to the part that you need."
        )
    return content


def detect_encoding(start: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, show, or None."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    even, odd = start[0:400:2], start[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def as_utf8(content: bytes, encoding: str | None = None) -> bytes:
    """Text in UTF-8, with plain line ends.

    Bytes that are neither marked nor UTF-8 are read as Windows-1252. All code pages spell numbers
    alike, so only the letters of a name can come out wrong.
    """
    if known := encoding or detect_encoding(content):
        try:
            content = content.decode(known).encode()
        except LookupError:
            raise ValueError(f"encoding is {encoding!r}. Give a name such as 'cp1250'.") from None
        except UnicodeDecodeError as error:
            raise ValueError(
                f"Byte {error.start} is not valid {known}. Save the file again as UTF-8."
            ) from None
    elif is_code_page(content):
        content = content.decode(errors="surrogateescape").translate(_STRAY_BYTES).encode()
    if b"\0" in content:
        raise ValueError("This is not a text file. Save it as plain text, in UTF-8.")
    # Joined files carry a byte-order mark at each joint, and old ones end in control-Z.
    if not content.isascii():
        content = content.replace(codecs.BOM_UTF8, b"")
    if b"\r" in content:
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def is_code_page(content: bytes) -> bool:
    """Whether the bytes are neither UTF-8 nor marked, so that `as_utf8` assumes Windows-1252."""
    if content.isascii() or detect_encoding(content):
        return False
    return content.decode(errors="ignore").encode() != content


def read_text(path: FilePath, limit: int, encoding: str | None = None) -> str:
    """The text of a file of at most `limit` bytes, which must hold some."""
    text = as_utf8(read_bytes(path, limit), encoding).decode()
    if not text.strip():
        raise ValueError(
            "The file is empty. Check that it is the right one. If writing or copying it was cut "
            "short, do that again."
        )
    return text


@contextlib.contextmanager
def open_text(path: FilePath) -> Iterator[io.TextIOWrapper]:
    """The text of a file of any size, as a stream."""
    encoding = detect_encoding(first_bytes(path)) or "utf-8"
    with open_bytes(path) as stream:
        yield io.TextIOWrapper(stream, encoding=encoding, errors="backslashreplace")


def first_few(names: list[str]) -> str:
    """The first dozen names with commas, for a message."""
    return ", ".join(names[:12]) + (", ..." if names[12:] else "")
