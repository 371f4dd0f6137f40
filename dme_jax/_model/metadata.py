"""Static fields that travel with a tree of arrays, and that no compiled program reads."""

import dataclasses
from typing import Any, ClassVar


@dataclasses.dataclass(frozen=True)
class Metadata:
    """The hashable value of a static field in a tree that users hold. It counts in equality.

    It survives `jax.jit`, which compiles again for each value. So reset it before passing the tree
    to a program that should be shared. Digests leave it out.
    """

    is_metadata: ClassVar[bool] = True
    value: Any


class IgnoredMetadata:
    """The value of a static field. All are equal, so trees that differ in one share programs.

    It survives copying, pickling and `jax.tree.map`, but not `jax.jit`, which would give back the
    first that it saw. So it is only for inner trees that no compiled function reads or returns.
    """

    is_metadata: ClassVar[bool] = True

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IgnoredMetadata)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "IgnoredMetadata(...)"
