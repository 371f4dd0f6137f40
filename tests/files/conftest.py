"""Small files for the readers' tests, and the real data sets where those are at hand."""

from pathlib import Path

import pytest


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv", encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return save


@pytest.fixture
def real():
    folder = Path(__file__).parents[3] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("The real data sets are not here.")
    return folder


@pytest.fixture
def vcf(saved):
    """Save a VCF file from its samples' names and lines of `CHROM POS ID REF ALT FORMAT cells`."""
    pytest.importorskip("cyvcf2")
    kinds = {"GT": "1,Type=String", "AD": "R,Type=Integer", "PL": "G,Type=Integer"}
    kinds |= {"GL": "G,Type=Float", "FT": "1,Type=String", "FREQ": "1,Type=Float"}
    kinds |= {"RD": "1,Type=Integer", "RO": "1,Type=Integer", "AO": "A,Type=Integer"}
    kinds |= {"DP": "1,Type=Integer", "GP": "G,Type=Float"}

    def save(names, lines, name="data.vcf"):
        rows = [line.split() for line in lines]
        fields = dict.fromkeys(field for row in rows for field in row[5].split(":"))
        text = [
            "##fileformat=VCFv4.2",
            *(f"##contig=<ID={contig}>" for contig in dict.fromkeys(row[0] for row in rows)),
            *(f'##FORMAT=<ID={f},Number={kinds[f]},Description="">' for f in fields),
            "\t".join(f"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT {names}".split()),
            *("\t".join([*row[:5], ".", ".", ".", *row[5:]]) for row in rows),
        ]
        return saved("\n".join(text) + "\n", name)

    return save
