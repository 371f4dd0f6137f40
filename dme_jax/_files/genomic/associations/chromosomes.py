"""Matching the numbers that association software gives to the human X, Y and mitochondria."""

from collections.abc import Iterable

from ...sites.filtering import site_key
from ...tables.table import Table

_OF_GWAS_SSF = {"23": ("X",), "24": ("Y",), "25": ("MT", "M")}
# PLINK's 25 is the pseudoautosomal part of the X.
_OF_PLINK = {"23": ("X",), "24": ("Y",), "25": ("X", "XY"), "26": ("MT", "M")}


def chromosome_of(site: str) -> str:
    return site_key(site).partition(":")[0]


def chromosome_names(table: Table, sites: Iterable[str]) -> dict[str, tuple[str, ...]]:
    """The names that a file may have for those of the table's chromosomes that are codes.

    There are none if the table has an X of its own, or more chromosomes than a human.
    """
    codes = _OF_GWAS_SSF if table.columns_named({"basepairlocation"}) else _OF_PLINK
    own = {chromosome_of(site) for site in sites if ":" in site}
    if "X" in own or any(name.isdecimal() and int(name) > int(max(codes)) for name in own):
        return {}
    return {code: names for code, names in codes.items() if code in own}
