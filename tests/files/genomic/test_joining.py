"""Joining sites to a table of effects, in Python and from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app

SITES = [
    "chr1 100 rs1 A G",
    "chr1 200 rs2 C T",
    "chr1 300 rs3 A T",
    "chr1 400 rs4 A C",
    "chr1 500 rs5 A C",
    "chr1 9000000 rs6 A G",
    "chr2 100 rs7 T C",
]
EFFECTS = """SNP CHR BP A1 A2 BETA LD
rs7 2 100 c t 0.7 y
rs1 1 100 G A 0.1 x
rs2 1 200 C T 0.2 x
rs3 1 300 A T 0.3 x
rs4 1 400 A G 0.4 x
rs6 1 9000000 T C 0.6 x
rs8 3 100 A G 0.8 z
"""
OUTCOMES = ["matched", "matched", "flipped", "ambiguous", "other alleles", "flipped", "absent"]


@pytest.fixture(params=["vcf", "sync"])
def read(request, saved):
    """Site i has i + 1 reads of its alternative allele at first, and 10 of the reference."""

    def cell(site, count):
        counts = dict(zip(site.split()[3:], (10, count), strict=True))
        return ":".join(str(counts.get(base, 0)) for base in "ATCGN-")

    if request.param == "vcf":
        lines = [f"{site} AD 10,{i + 1} 10,10" for i, site in enumerate(SITES)]
        path, reader = request.getfixturevalue("vcf")("a b", lines), dme.read_vcf
    else:
        starts = [" ".join(np.array(site.split())[[0, 1, 3]]) for site in SITES]
        lines = [f"{starts[i]} {cell(s, i + 1)} {cell(s, 10)}\n" for i, s in enumerate(SITES)]
        path, reader = saved("".join(lines), "a.sync"), dme.read_sync
    return lambda text=EFFECTS, **options: reader(
        path, **{"times": [0, 10], "effects": saved(text, "hits.txt")} | options
    )


def test_effects_are_those_of_the_counted_alleles(read):
    sites = read()
    assert sites.names == ("chr1:100", "chr1:200", "chr1:9000000", "chr2:100")
    assert_allclose(sites.loci.effects, [0.1, -0.2, -0.6, 0.7])
    assert_allclose(sites.observations.frequency[0], [1 / 11, 2 / 12, 6 / 16, 7 / 17])
    assert sites.matches.outcome.tolist() == OUTCOMES
    assert sites.matches.index[sites.matches.other_strand].tolist() == ["1:9000000"]
    for part in ("2 of 7 effects are flipped", "1 of 7 effects are ambiguous", "unmatched"):
        assert part in str(sites)
    assert_allclose(read(same_strand=True).loci.effects, [0.1, -0.2, -0.3, 0.7])


@pytest.mark.parametrize(
    ("options", "blocks"),
    [
        ({}, [0, 0, 1, 2]),
        ({"block_size": 100}, [0, 1, 2, 3]),
        ({"block_size": "inf"}, [0, 0, 0, 1]),
        ({"block": "LD"}, [0, 0, 0, 1]),
    ],
)
def test_blocks(read, options, blocks):
    assert pd.Series(read(**options).loci.blocks).factorize()[0].tolist() == blocks


def test_a_vcf_file_joins_by_identifier_and_a_site_may_not_vary(vcf, saved):
    path = vcf("a b", [f"{SITES[0]} GT 0 0", f"{SITES[1]} GT 0 1"])
    options = {"times": [0, 5], "effects": saved(EFFECTS), "effect_site": "SNP"}
    assert dme.read_vcf(path, **options).matches.outcome["rs1"] == "dropped"
    assert_allclose(dme.read_vcf(path, keep_invariant=True, **options).loci.effects, [0.1, -0.2])


def test_a_sync_site_with_one_allele_cannot_be_joined(saved):
    path = saved("1 100 A 5:0:0:0:0:0 5:0:0:0:0:0\n1 200 C 0:1:5:0:0:0 0:2:5:0:0:0\n", "a.sync")
    sites = dme.read_sync(path, times=[0, 5], effects=saved(EFFECTS), keep_invariant=True)
    assert sites.names == ("1:200",) and sites.dropped == {"no variation": 1}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (EFFECTS.replace("A1", "X"), {}, "Set `effect_allele` to one of"),
        (EFFECTS + "rs1 1 100 A G 1 x\n", {}, "Line 3 and line 9 are both for the site 1:100"),
        ("CHR BP A1 BETA\n7 1 A 1\n", {}, "None of the sites.*one build of the genome"),
        ("CHR BP A1 BETA\n1 300 A 1\n", {}, "Set `same_strand`"),
        (EFFECTS, {"per_site": True}, "Leave one out"),
        (EFFECTS, {"sites": "1:100"}, "chooses the sites already"),
        (EFFECTS, {"block_size": 0}, "1 base or more"),
        (EFFECTS, {"effects": None, "block": "LD"}, "`block` is for a table of effects"),
    ],
)
def test_faults_in_a_join(read, text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_the_command_line_finds_selection_on_the_trait(saved, tmp_path, monkeypatch):
    rng, times = np.random.default_rng(3), np.array([0, 10, 20])
    effects, odds = rng.normal(0, 0.25, 40), rng.normal(0, 0.7, 40)
    p = 1 / (1 + np.exp(-odds[:, None] - 0.2 * effects[:, None] * times))
    cells = (" ".join(f"{100 - k}:0:0:{k}:0:0" for k in row) for row in rng.binomial(100, p))
    saved("".join(f"{i} 1 A {row}\n" for i, row in enumerate(cells)), "pools.sync")
    rows = [f"{i},1,A,G,{-x}" if i % 2 else f"{i},1,G,A,{x}" for i, x in enumerate(effects)]
    saved("\n".join(["chr,pos,ea,oa,beta", *rows]), "hits.csv")
    monkeypatch.chdir(tmp_path)
    for line in (
        "init pools.sync --times 0,10,20 --effects hits.csv --population-size 100",
        "fit pools.toml pools.sync",
    ):
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert result.exit_code == 0 and "20 of 40 effects are flipped" in result.stderr
    found = pd.read_csv(io.StringIO(result.stdout)).iloc[0]
    assert abs(found.estimate - 0.2) < 3 * found.standard_error < 0.1

    assert_allclose(dme.read_model("pools.toml", data="pools.sync").loci.effects, effects)
    with pytest.raises(ValueError, match="but there are none"):
        dme.read_model("pools.toml")
    both = saved((tmp_path / "pools.toml").read_text() + "[loci]\neffects = [1]\n", "both.toml")
    with pytest.raises(ValueError, match="give the loci already"):
        dme.read_model(both, data="pools.sync")


def test_an_effect_goes_to_the_record_with_its_id(vcf, saved):
    variants = {"rs1 A G": 1, "rs2 A C": 5, "rs3 AT A": 7}
    path = vcf("a b", [f"1 100 {x} AD {10 - n},{n} 5,5" for x, n in variants.items()])

    def read(text, **options):
        sites = dme.read_vcf(path, times=[0, 9], effects=saved(text, "hits.txt"), **options)
        return dict(zip(sites.loci.effects.tolist(), sites.observations.frequency[0], strict=True))

    for options in ({}, {"effect_site": "SNP"}):
        assert read("SNP CHR BP A1 BETA\nrs1 1 100 A 1\n", **options) == {-1: 0.1}
        assert read("SNP CHR BP A1 BETA\nrs2 1 100 A 1\n", **options) == {-1: 0.5}
        several = "SNP CHR BP A1 A2 BETA\nrs2 1 100 C A 2\nrs3 1 100 A AT 3\nrs1 1 100 G A 1\n"
        assert read(several, **options) == {1: 0.1, 2: 0.5, 3: 0.7}
    assert read("CHR BP A1 A2 BETA\n1 100 A AT 3\n") == {3: 0.7}


def test_one_allele_does_not_show_that_two_ids_are_one_variant(vcf, saved):
    path = vcf("a b", ["1 100 rs2 A C AD 9,1 5,5", "1 200 rs5 A G AD 9,1 5,5"])
    effects = saved("SNP CHR BP A1 BETA\nrs1 1 100 A 1\nrs5 1 200 A 1\n", "hits.txt")
    matches = dme.read_vcf(path, times=[0, 9], effects=effects).matches
    assert matches.outcome.tolist() == ["other ID", "flipped"]


@pytest.mark.parametrize(
    ("position", "codes", "chromosomes", "expected"),
    [
        ("base_pair_location", "23 24 25", "chrX chrY chrM", {"chrX": 23, "chrY": 24, "chrM": 25}),
        ("BP", "23 24 26", "X Y MT", {"X": 23, "Y": 24, "MT": 26}),
        ("BP", "2 25", "2 X MT", {"2": 2, "X": 25}),
        ("BP", "23", "23 X", {"23": 23}),  # As in cattle.
        ("BP", "23 29", "29 X", {"29": 29}),
    ],
)
def test_numbered_sex_chromosomes(vcf, saved, position, codes, chromosomes, expected):
    path = vcf("a b", [f"{name} 100 . A G AD 9,1 5,5" for name in chromosomes.split()])
    rows = "".join(f"{code} 100 G A {code}\n" for code in codes.split())
    effects = saved(f"chromosome {position} effect_allele other_allele beta\n{rows}", "hits.txt")
    sites = dme.read_vcf(path, times=[0, 9], effects=effects)
    assert dict(zip(sites.names, sites.loci.effects.tolist(), strict=True)) == {
        f"{name}:100": effect for name, effect in expected.items()
    }
