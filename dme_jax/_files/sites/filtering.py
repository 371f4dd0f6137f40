"""Filtering a file's sites by name."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
from jaxtyping import Bool

from ..text import first_few

_PREFIX = re.compile(r"chr(?=.+:[0-9])", re.IGNORECASE)


def site_key(name: str) -> str:
    """A site's name without the prefix chr, so that chr2:15 matches 2:15."""
    return name[3:] if _PREFIX.match(name) else name


def site_keys(name: str, ids: str) -> Iterator[str]:
    """The keys of a site's name, and of its `ids`, which VCF separates by semicolons."""
    yield site_key(name)
    if ids:
        yield from map(site_key, ids.split(";"))


class SiteFilter:
    """Keeps the sites that the option `sites` names, or all if it names none."""

    reason = "not named in `sites`"
    needs_alleles = False

    def __init__(self, names: Iterable[str] = ()) -> None:
        self._wanted = {site_key(name): name for name in names}
        self._found: set[str] = set()
        self._examples: list[str] = []

    @property
    def takes_all(self) -> bool:
        return not self._wanted

    def wants(self, name: str, ids: str = "") -> bool:
        if self.takes_all:
            return True
        if len(self._examples) < 3:
            self._examples.append(f"{name} ({ids})" if ids else name)
        keys = [key for key in site_keys(name, ids) if key in self._wanted]
        self._found.update(keys)
        return bool(keys)

    def lists(self, name: str, ids: str = "") -> bool:
        """Whether the site is wanted, without recording that it was found."""
        return self.takes_all or any(key in self._wanted for key in site_keys(name, ids))

    def rank(self, name: str, ids: str, alleles: Iterable[tuple[str, str]]) -> int:
        """How surely a record is the one meant, of several at a position. The highest are read."""
        return 0

    def mask(self, names: Iterable[str]) -> Bool[np.ndarray, " sites"]:
        return np.array([self.wants(name) for name in names], dtype=bool)

    def faults(self, names: Iterable[str], alleles: Iterable[tuple[str, str]]) -> Mapping:
        """Which of the wanted sites cannot be used, by reason, given their two alleles.

        The counted allele comes second.
        """
        return {}

    def require_found(self) -> None:
        """Raise, once the file is read, for a name that no site had."""
        if absent := [name for key, name in self._wanted.items() if key not in self._found]:
            raise ValueError(
                f"`sites` names {first_few(absent)}, which the file does not have. Spell each as "
                f"the file does{self._examples_phrase}."
            )

    @property
    def _examples_phrase(self) -> str:
        return f", whose sites begin {', '.join(self._examples)}" if self._examples else ""
