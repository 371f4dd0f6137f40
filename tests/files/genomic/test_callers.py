"""VCF files as the variant callers write them: their alleles, fields and filters."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._files.data import read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MANY, SYMBOLIC = "more than two alleles", "a symbolic allele, such as * or <DEL>"


@pytest.fixture(params=["text", "binary"])
def read(request, vcf, tmp_path):
    """Each site's series, from a VCF file or from the same as BCF."""
    cyvcf2 = pytest.importorskip("cyvcf2")

    def reader(lines, times=(0, 5), **options):
        path = vcf(" ".join("abcdefgh"[: len(lines[0].split()) - 6]), lines)
        if request.param == "binary":
            text, path = cyvcf2.VCF(str(path)), tmp_path / "data.bcf"
            writer = cyvcf2.Writer(str(path), text, mode="wb")
            for record in text:
                writer.write_record(record)
            writer.close()
        return dme.read_vcf(path, times=times, **{"per_site": True} | options)

    return reader


def frequencies(sites):
    return {name: one.frequency.tolist() for name, one in sites.observations.items()}


def test_pools_that_were_called_as_individuals_raise_a_question(read):
    lines, times = ["1 1 . A G GT:AD 0/1:90,10 0/1:90,10 0/1:30,70 0/1:30,70"], [0, 0, 5, 5]
    with pytest.raises(ValueError, match="4 of 4 heterozygous calls.*Set `field`"):
        read(lines, times)
    assert frequencies(read(lines, times, field="GT")) == {"1:1": [0.5, 0.5]}
    assert frequencies(read(lines, times, merge_pools="different")) == {"1:1": [0.1, 0.7]}
    with pytest.raises(ValueError, match="4 of 4 homozygous calls"):
        read(["1 1 . A G GT:RO:AO 0/0:80:20 0/0:75:25 1/1:20:80 1/1:25:75"], times)


def called(shares, depth, rng):
    """Lines in which each share of alternative reads is called as a diploid's."""
    reads = rng.binomial(depth, shares)
    calls = np.select([reads < 0.1 * depth, reads > 0.9 * depth], ["0/0", "1/1"], "0/1")
    cells = [
        " ".join(f"{call}:{depth - k},{k}" for call, k in zip(*row, strict=True))
        for row in zip(calls, reads, strict=True)
    ]
    return [f"1 {i + 1} . A G GT:AD {row}" for i, row in enumerate(cells)]


@pytest.mark.parametrize("depth", [15, 40, 1000])
def test_individuals_pass_despite_bias_in_mapping_and_pools_do_not(read, depth):
    rng, times = np.random.default_rng(0), [0, 0, 5, 5]
    shares = rng.choice([0.005, 0.45, 0.995], (100, 4), p=[0.25, 0.5, 0.25])
    assert read(called(shares, depth, rng), times).kept > 90
    with pytest.raises((ValueError, UserWarning), match="as they are in pools"):
        read(called(rng.beta(0.7, 0.7, (100, 4)), max(depth, 25), rng), times)


def test_a_few_calls_against_their_reads_only_warn(read):
    lines = [f"1 {i} . A G GT:AD 0/1:50,50 0/1:45,55 0/1:52,48 0/1:90,10" for i in (1, 2)]
    with pytest.warns(UserWarning, match="2 of 8 heterozygous calls.*Genotypes are counted"):
        assert frequencies(read(lines, [0, 0, 5, 5]))["1:1"] == [0.5, 0.5]


def test_symbolic_alleles_are_dropped_and_counted(read):
    alleles = ["G", "*", "<DEL>", "<*>", "A]2:7]", "AT"]
    lines = [f"1 {i} . A {allele} GT 0/1 1/1" for i, allele in enumerate(alleles, 1)]
    sites = read(lines, ploidy=2)
    assert list(sites.observations) == ["1:1", "1:6"] and sites.dropped == {SYMBOLIC: 4}
    kept = read(lines, ploidy=2, keep_structural=True)
    assert list(kept.observations) == ["1:1", "1:3", "1:5", "1:6"]


@pytest.mark.parametrize(
    ("field", "cells"), [("GT", ("0/1", "1/1")), ("AD", ("5,5", "0,9"))], ids=["GT", "AD"]
)
def test_a_sample_that_fails_its_filter_is_missing(read, field, cells):
    one, two = cells
    sites = read([f"1 1 . A G {field}:FT {one}:PASS {two}:LowGQ;DP {two}:."], [0, 1, 2])
    assert_allclose(sites.observations["1:1"].frequency, [0.5, np.nan, 1])
    assert "1 values of samples fail their FT" in str(sites)


def test_failed_likelihoods_are_missing(read):
    sites = read(["1 1 . A G PL:FT 9,0,9:PASS 9,9,0:low 9,9,0:PASS"], [0, 1, 2])
    missing = np.isnan(sites.observations["1:1"].genotype_likelihoods).all(axis=1)
    assert missing.tolist() == [False, True, False]


def test_alternatives_that_nobody_carries_are_set_aside(read):
    lines = [
        "1 1 . A G,<*> GT 0/1 1/1 0/0",
        "1 2 . A G,T GT 0/2 0/0 1/1",  # Only the sample that is left out has G.
        "1 3 . A G,T GT 0/1 0/2 0/0",
        "1 4 . A G,* GT 0/1 1/2 0/0",
        "1 5 . A G,* GT 0/2 0/0 0/0",
        "1 6 . A <*> GT 0/0 0/0 0/0",
        "1 7 . A C GT 0/0 0/0 0/0",
        "1 7 . A G GT 1/1 0/1 0/0",
        "1 8 . A *,T,C GT 3/3 0/0 0/0",
    ]
    sites = read(lines, samples="a,b", ploidy=2)
    assert frequencies(sites) == {"1:1": [0.5, 1], "1:2": [0.5, 0], "1:7": [1, 0.5], "1:8": [1, 0]}
    assert sites.dropped == {MANY: 2, SYMBOLIC: 1, "no variation": 1}


def test_a_few_reads_of_a_third_allele_are_errors(read):
    lines = [
        "1 1 . A G,<*> AD 90,10,0 30,70,0",
        "1 2 . A T,G,<*> AD 80,1,20,0 50,0,50,0",
        "1 3 . A G,T AD 80,20,10 50,50,10",
        "1 4 . A G AD 60,40 50,50",
        "1 4 . A T AD 60,1 50,0",
    ]
    sites = read(lines)
    assert frequencies(sites) == {"1:1": [0.1, 0.7], "1:2": [0.2, 0.5], "1:4": [0.4, 0.5]}
    assert sites.dropped == {MANY: 1}
    assert read(lines, max_third_allele=0).kept == 1
    assert read(lines, max_third_allele=0.1).kept == 4


def test_the_likelihoods_of_two_alleles_are_taken_out_of_those_of_three(read):
    lines = [
        "1 1 . A G,<*> PL 10,0,20,50,60,70 20,0,90",
        "1 2 . A C,G PL 10,50,60,0,70,20 20,90,0",
        "1 3 . A C,G PL 10,0,60,50,70,20 20,90,0",
    ]
    sites = read(lines)
    assert sites.dropped == {MANY: 1} and len(sites.observations) == 2
    for one in sites.observations.values():
        assert_allclose(one.genotype_likelihoods, [[0.1, 1, 0.01], [0.01, 1, np.nan]], rtol=1e-6)


def test_an_effect_is_matched_to_the_alternative_that_is_carried(read, saved):
    effects = saved("chr,pos,a1,a2,beta\n1,1,A,G,0.5\n")
    sites = read(["1 1 . A C,G AD 5,0,5 2,0,8"], per_site=False, effects=effects)
    assert_allclose(sites.loci.effects, [-0.5])


@pytest.mark.parametrize(
    "cells",
    [
        "GT:RD:AD:FREQ 0/1:90:10:0.1 ./.:.:.:. 0/1:30:70:0.7",
        "GT:RO:AO 0/1:90:10 . 0/1:30:70",
        "GT:AD:RO:AO 0/1:90,10:90:10 . 0/1:30,70:30:70",
    ],
    ids=["PoolSNP", "freeBayes", "both"],
)
def test_reads_in_two_fields(read, cells):
    one = read([f"1 1 . A G {cells}"], [0, 1, 2], field="AD").observations["1:1"]
    assert_allclose([one.frequency, one.sample_sizes], [[0.1, np.nan, 0.7], [100, np.nan, 100]])


def test_reads_in_two_fields_with_several_alternatives(read):
    assert frequencies(read(["1 1 . A C,G RO:AO 9:0,1 3:0,7"])) == {"1:1": [0.1, 0.7]}
    # Here AD counts whichever alternative the sample has.
    lines = ["1 1 . A G GT:RD:AD 0/1:9:1 0/1:3:7", "1 2 . A C,G GT:RD:AD 0/1:9:1 0/2:3:7"]
    assert read(lines, field="AD").dropped == {MANY: 1}
    with pytest.raises(ValueError, match="beside the reference's in RD"):
        read(["1 1 . A G AD 1 7"])


def test_lone_samples_with_freebayes_reads_are_doubted(read):
    with pytest.warns(UserWarning, match="may be a pool or an individual. Genotypes are counted"):
        assert frequencies(read(["1 1 . A G GT:RO:AO 0/1:5:4 1/1:0:7"])) == {"1:1": [0.5, 1]}


def test_a_field_that_is_not_used_may_be_faulty(vcf):
    path = vcf("a b", ["1 1 . A G RD:AD:FREQ 90:10:10% 30:70:70%"])
    assert_allclose(read_data(path, times=[0, 5], sites="1:1")[0].frequency, [0.1, 0.7])


SAVED = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "gzipped mark": lambda text: gzip.compress(text.encode("utf-8-sig")),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "spaces": lambda text: text.replace("\t", " "),
    "padded": lambda text: text.replace("\t", " \t").replace("\n", "\t\t\n\n"),
    "quoted": lambda text: text.replace("9,1", '"9,1"').replace("\t100\t", "\t1e+02\t"),
    "undeclared": lambda text: text.replace("ID=AD", "ID=XX").replace("ID=1", "ID=2"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_vcf_file_however_it_was_saved(vcf, saved, form):
    text = vcf("a b", ["1 100 . A G AD 9,1 3,7"]).read_text()
    path = saved(SAVED[form](text), "calls.txt")
    found, _ = read_data(path, times=[0, 5], sites="1:100", field="AD")
    assert_allclose(found.frequency, [0.1, 0.7])


@pytest.mark.parametrize(
    ("field", "none", "few", "enough"), [("DP", "0", "3", "12"), ("AD", "0,0", "2,1", "6,6")]
)
def test_a_call_with_no_reads_is_missing(read, field, none, few, enough):
    cells = f"0/0:{none} 0/1:{enough} 0/1:{few} 0/1:{enough} 0/1:. 0/1"
    lines, times = [f"1 1 . A G GT:{field} {cells}"], [0, 0, 0, 5, 5, 5]
    for bounds, sizes in [
        ({}, [4, 6]),
        ({"min_coverage": 10}, [2, 6]),
        ({"max_coverage": 3}, [2, 4]),
    ]:
        sites = read(lines, times, field="GT", **bounds)
        one = sites.observations["1:1"]
        assert_allclose([one.frequency, one.sample_sizes], [[0.5, 0.5], sizes])
        assert f"{6 - sum(sizes) // 2} calls have too few reads or too many" in str(sites)


@pytest.mark.parametrize(
    "cells", ["0.9,0.1,0 0.2,0.8 0,0,0", "0.4576,10,999 6.9897,0.9691 ."], ids=["plain", "phred"]
)
def test_imputed_probabilities(read, cells):
    sites = read([f"1 1 . A G GP {cells}"], [0, 1, 2])
    expected = [[1, 1 / 9, 0], [0.25, 1, np.nan], [np.nan] * 3]
    assert_allclose(sites.observations["1:1"].genotype_likelihoods, expected, atol=1e-4)
    assert "lean towards the frequencies of their reference panel" in str(sites)


def test_imputed_calls_need_no_reads_and_get_the_note(read):
    sites = read(["1 1 . A G GT:DP:GP 0/0:0:0.9,0.1,0 0/1:0:0,1,0"])
    assert frequencies(sites) == {"1:1": [0, 0.5]} and "reference panel" in str(sites)
    with pytest.raises(
        ValueError, match="GP is 0.1,0.1,0.1 in sample 1, but must be probabilities"
    ):
        read(["1 1 . A G GP 0.1,0.1,0.1 0,1,0"])


def test_a_repeated_record_is_read_once(read):
    lines = ["1 1 . A G GT 0/1 1/1"] * 3 + ["1 2 . A G GT 0/1 1/1", "1 2 . A G GT 0/0 1/1"]
    sites = read(lines)
    assert frequencies(sites) == {"1:1": [0.5, 1]}
    repeats = {"a repeat of the record before": 2, "listed twice, with different values": 1}
    assert sites.dropped == repeats


def test_a_snp_and_an_indel_at_one_position_are_two_sites(read):
    lines = ["1 5 . AT A GT 0/0 0/1", "1 5 rs1 A G GT 0/1 1/1", "1 9 . A AC GT 0/1 0/0"]
    sites = read(lines)
    assert frequencies(sites) == {"1:5": [0.5, 1], "1:5:AT:A": [0, 0.5], "1:9": [0.5, 0]}
    assert sites.observations.places()["position"].tolist() == [5, 5, 9]
    for name, expected in {"1:5": [0.5, 1], "rs1": [0.5, 1], "1:5:AT:A": [0, 0.5]}.items():
        assert_allclose(read(lines, sites=name, per_site=False).observations.frequency, expected)


@pytest.mark.parametrize(("cells", "first"), [("0/0 0/0", [0, 0]), ("0/1 0/0", [0.5, 0])])
def test_an_identifier_belongs_to_its_own_record(read, cells, first):
    lines = [f"1 5 rs1 A G GT {cells}", "1 5 rs2 A C GT 0/1 1/1"]
    for name, expected in {"rs1": first, "rs2": [0.5, 1]}.items():
        assert_allclose(read(lines, sites=name, per_site=False).observations.frequency, expected)
    both = read(lines, sites="rs1,rs2", keep_invariant=True)
    assert frequencies(both) == {"1:5:A:G": first, "1:5:A:C": [0.5, 1]}


@pytest.mark.parametrize("version", ["4.2", "4.4"])
def test_calls_with_a_leading_separator(vcf, version):
    path = vcf("a b c d", ["1 1 . A G GT /1/1 |0|1 /0 /./."])
    path.write_text(path.read_text().replace("v4.2", f"v{version}"))
    one = dme.read_vcf(path, times=range(4), sites="1:1").observations
    assert_allclose([one.frequency, one.sample_sizes], [[1, 0.5, 0, np.nan], [2, 2, 1, np.nan]])


def test_transversions_only(read):
    pairs = ["A G", "c t", "A C", "G T", "AT A", "AT CT", "T C"]
    lines = [f"1 {i} . {pair} GT 0/1 1/1" for i, pair in enumerate(pairs, 1)]
    kinds = ["transition"] * 2 + ["transversion"] * 2 + ["", "transversion", "transition"]
    assert read(lines).observations.substitutions().tolist() == kinds
    kept = read(lines, transversions_only=True)
    assert list(kept.observations) == ["1:3", "1:4", "1:6"]
    assert kept.dropped == {"a transition": 3, "neither a transition nor a transversion": 1}
