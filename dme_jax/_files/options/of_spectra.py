"""The options for site frequency spectra."""

import dataclasses
from typing import Any

from .declare import option


@dataclasses.dataclass(frozen=True)
class SpectrumOptions:
    """Which spectra to take from a file of any format, and what it does not say of them."""

    spectra: bool = option("flag", "Read a table or a VCF file as frequency spectra.", False)
    more_files: tuple[str, ...] = option(
        "paths", "Further files: of other classes, or for VCF of other chromosomes.", ()
    )
    classes: Any = option(
        "named", "The classes of sites to keep, perhaps renamed or added up: syn,lof=stop|splice."
    )
    populations: tuple[str, ...] = option("list", "The populations to keep.", ())
    total_sites: Any = option(
        "named",
        "The sites that could have varied, as syn=1e7,mis=2.3e7. Or sum, if the entries or the "
        "regions hold them all.",
    )
    project: int | None = option("integer", "The gene copies to project the spectra down to.")
    folded: bool | None = option("flag", "Count the minor allele, and not the derived one.")
    mask: tuple[str, ...] = option("list", "The entries to leave out, as 1 for singletons.", ())
    sampled_at: float | None = option("number", "The model's generation of the last sample.")


@dataclasses.dataclass(frozen=True)
class SpectrumColumns:
    """What the columns of a table of spectra hold."""

    allele_count: Any = option("columns", "A spectrum's column of copies, from 0 to n.")
    population: Any = option("columns", "The column that names populations.", also=("spectra-vcf",))
    class_by: Any = option(
        "text",
        "What gives a site's class: a column; or an INFO key such as ANN or CSQ; or regions.",
        also=("spectra-vcf",),
    )


@dataclasses.dataclass(frozen=True)
class SpectrumSites:
    """Which sites of a VCF file are counted, and which allele is ancestral."""

    ancestral: str | None = option("text", "The INFO key of the ancestral allele (AA), or REF.")
    regions: Any = option("path", "A BED file of the regions to count, which may name classes.")
    chromosomes: tuple[str, ...] = option(
        "list", "The chromosomes to count. By default, all but X, Y, Z, W and MT.", ()
    )
