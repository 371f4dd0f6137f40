"""The chromosomes of which an individual may have one copy, or none, by its sex."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Int, Shaped

AUTOSOME = ""
# PLINK writes the human X as 23, but in many species that is an autosome.
PERHAPS_X = "23"

# The copies that count in a male, in a female, and if the sex is not known. One allele of a call is
# a fair draw from the population, whether the individual has one copy or two.
_COPIES = {
    "X": (1, 2, 1),
    "Y": (1, 0, 1),
    "Z": (2, 1, 1),
    "W": (0, 1, 1),
    "MT": (1, 1, 1),
    PERHAPS_X: (2, 2, 2),
}
_SEXES = {"male": 0, "female": 1}
_PREFIX = re.compile("^CHR")


def _plain(chromosome: str) -> str:
    return _PREFIX.sub("", chromosome.upper())


def chromosome_kinds(sites: Iterable[str], x_names: Sequence[str]) -> Shaped[np.ndarray, " sites"]:
    """For each site's name, the kind of its chromosome, such as "X", or else `AUTOSOME`."""
    known = {name: name for name in _COPIES if name != "X"} | {"M": "MT"}
    known |= dict.fromkeys(map(_plain, x_names), "X")
    chromosomes = [site.partition(":")[0] for site in sites]
    kinds = {name: known.get(_plain(name), AUTOSOME) for name in set(chromosomes)}
    return np.array([kinds[name] for name in chromosomes], dtype="U2")


def copies_by_sex(kind: str, sexes: Sequence[str | None]) -> Int[np.ndarray, " samples"]:
    """How many copies of this kind of chromosome count in each sample."""
    return np.array(_COPIES[kind])[[_SEXES.get(sex or "", 2) for sex in sexes]]
