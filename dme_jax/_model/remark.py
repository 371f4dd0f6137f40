"""Bookkeeping that travels with a tree of arrays, and changes nothing that is computed."""

from typing import Any, ClassVar


class Remark:
    """The value of a static field. All are equal, so trees that differ in one share programs.

    It survives copying, pickling and `jax.tree.map`. Never read one inside a compiled function.
    """

    is_remark: ClassVar[bool] = True

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Remark)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return "Remark(...)"
