"""Declaring a reader's option."""

import dataclasses
from typing import Any


def option(
    kind: str,
    text: str,
    default: Any = None,
    choices: tuple[str, ...] = (),
    also: tuple[str, ...] = (),
) -> Any:
    """A dataclass field that declares an option.

    `kind` is as in `registry.Option`, and `text` is its line of help. `also` lists further formats
    that take this option, though not the rest of its group.
    """
    metadata = {"kind": kind, "help": text, "choices": choices, "formats": also}
    return dataclasses.field(default=default, metadata=metadata)
