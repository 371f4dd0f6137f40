"""Individuals with dates of their own: sample tables, ploidy and genotype likelihoods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import dme_jax as dme

NAMES = "a b c d e"
CALLS = [
    "2 10 rs1 C T GT 1 0 . 0/1 1",
    "2 20 rs2;alias G A GT 0 . 1 ./. .",
    "2 30 . G A GT 0 0 0 0/0 0",
]
TABLE = """Lab ID\tMeanYBP\tPopulation\tKind
e\t1000\tnorth\t1
other\t9000\tsouth\t1
a\t3000\tsouth\t1
b\t3000\tnorth\t1
c\t2500\tnorth\t1
d\t2010\tnorth\t2
"""
OWN = {"sample": "Lab ID", "time": "MeanYBP", "ages": True, "generation_time": 25}


def test_each_individual_keeps_its_date_and_a_haploid_call_is_one_copy(vcf, saved):
    sites = dme.read_vcf(vcf(NAMES, CALLS), design=saved(TABLE), per_site=True, **OWN)
    first = sites.observations["2:10"]
    assert_allclose(first.times, [0, 20, 39.6, 80])
    assert_allclose(first.frequency, [0.5, np.nan, 0.5, 1])
    assert_allclose(first.sample_sizes, [2, np.nan, 2, 1])
    assert sites.dropped == {"no variation": 1} and "not in the file: other" in str(sites)
    assert sites.observations.places().loc["2:20"].tolist() == ["2", 20, "rs2;alias"]


def test_sites_and_samples_are_picked(vcf, saved):
    path, own = vcf(NAMES, CALLS), OWN | {"design": saved(TABLE)}
    for name in ("rs2", "alias", "2:20", "chr2:20"):
        one = dme.read_vcf(path, sites=name, **own).observations
        assert_allclose(one.frequency, [0, 1, np.nan, np.nan])
    both = dme.read_vcf(path, sites=["rs2", "rs1"], joint=True, **own)
    assert both.names == ("2:10", "2:20") and both.observations.frequency.shape == (4, 2)
    north = dme.read_vcf(path, sites="rs1", where="Population = north", **own).observations
    assert_allclose(north.sample_sizes, [1, np.nan, 2, 1])
    assert np.nansum(dme.read_vcf(path, sites="2:30", **own).observations.frequency) == 0
    assert dme.read_vcf(path, per_site=True, keep_invariant=True, **own).kept == 3


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.replace("YBP", ""), {"time": None}, "no column called time. Set `time` to one"),
        (TABLE, {"generation_time": None}, "MeanYBP does not count generations"),
        (TABLE, {"sample": "Kind"}, "Set `sample` to the column that has the file's names"),
        (TABLE.replace("2500", "NA"), {}, "Line 6, column MeanYBP is 'NA', which marks"),
        (TABLE.replace("2500", "inf"), {}, "Line 6, column MeanYBP is inf"),
        (TABLE + "a\t5\tnorth\t1\n", {}, "sample a is listed twice"),
        (TABLE, {"sites": "rs9"}, r"names rs9, which the file does not have.*2:10 \(rs1\)"),
        (TABLE, {"sites": None}, "individuals with dates of their own, set `per_site`"),
        (TABLE, {"ploidy": 1}, "2:10: The sample d is heterozygous"),
        (TABLE, {"ploidy": "Population"}, "Line 2, column Population is 'north'"),
        (TABLE, {"pool_size": 10}, "`pool_size` is for reads"),
        (TABLE, {"joint": True, "per_site": True}, "Leave one out"),
    ],
)
def test_faults_in_a_sample_table_or_its_options(vcf, saved, table, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_vcf(vcf(NAMES, CALLS), design=saved(table), **OWN | {"sites": "rs1"} | options)


def test_a_line_that_ends_before_its_identifier_is_no_site(vcf):
    path = vcf(NAMES, CALLS)
    path.write_text(path.read_text() + "undeclared\t40\n")
    assert dme.read_vcf(path, times=range(5), per_site=True).kept == 2


def doubled(vcf, haploids):
    """Six individuals at 200 sites, of which the first are one allele written twice."""
    alleles = np.random.default_rng(0).integers(0, 2, (200, 6, 2))
    alleles[:, :haploids, 1] = alleles[:, :haploids, 0]
    cells = [" ".join(f"{x}/{y}" for x, y in row) for row in alleles]
    return vcf("a b c d e f", [f"1 {i + 1} . A G GT {row}" for i, row in enumerate(cells)]), alleles


@pytest.mark.parametrize("haploids", [2, 6])
def test_pseudo_haploid_calls_are_found_and_counted_once(vcf, haploids):
    path, alleles = doubled(vcf, haploids)
    copies = np.where(np.arange(6) < haploids, 1, 2)
    design = pd.DataFrame({"sample": list("abcdef"), "time": range(6), "n": copies})
    options = {"design": design, "joint": True, "keep_invariant": True}
    with pytest.warns(UserWarning, match=f"{haploids} of 6 samples look pseudo-haploid.*a, b"):
        assert (dme.read_vcf(path, **options).observations.sample_sizes == 2).all()
    assert (dme.read_vcf(path, ploidy=2, **options).observations.sample_sizes == 2).all()
    for ploidy in ["auto", "n", *[1] * (haploids == 6)]:
        found = dme.read_vcf(path, ploidy=ploidy, **options).observations
        assert (copies == found.sample_sizes.T).all()
        assert_allclose(found.frequency.T, alleles.mean(axis=2))


@pytest.mark.filterwarnings("error")
def test_true_diploids_raise_no_warning(vcf):
    assert dme.read_vcf(doubled(vcf, 0)[0], times=range(6), per_site=True).kept > 190


@pytest.mark.parametrize(
    "line",
    ["PL 0,10,30 20,0 0,0,0 . 30,10,0", "GL -1,-2,-4 -2,0 -0.48,-0.48,-0.48 . -3,-1,0"],
    ids=["PL", "GL"],
)
def test_genotype_likelihoods(vcf, line):
    path = vcf(NAMES, [f"1 1 rs1 A G {line}"])
    found = dme.read_vcf(path, times=[0, 0, 3, 4, 5], sites="rs1").observations
    none = [np.nan] * 3
    expected = [[1, 0.1, 0.001], [0.01, 1, np.nan], none, none, [0.001, 0.1, 1]]
    assert_allclose(found.genotype_likelihoods, expected, rtol=1e-6)
    assert_allclose(found.times, [0, 0, 3, 4, 5])
    haploid = dme.read_vcf(path, times=range(5), sites="rs1", ploidy=1).observations
    assert_allclose(haploid.genotype_likelihoods[0], [1, 0.001, np.nan], rtol=1e-6)


def test_the_likelihood_of_a_file_of_likelihoods_is_an_integral(vcf):
    path = vcf("a b c", ["1 1 . A G GT:PL 0/0:0,10,30 1:20,0 0/1:10,0,10"])
    found = dme.read_vcf(path, times=[0, 0, 0], sites="1:1", field="PL").observations
    model = dme.Model(dme.Forces(population_size=500, selection=dme.Free(0.0)), dme.Uniform())

    def chance(p):
        genotypes = np.array([(1 - p) ** 2, 2 * p * (1 - p), p**2])
        return genotypes @ [1, 0.1, 0.001] * (0.01 * (1 - p) + p) * (genotypes @ [0.1, 1, 0.1])

    value = dme.log_likelihood(model, found)({"selection": 0.0})
    assert float(value) == pytest.approx(np.log(integrate.quad(chance, 0, 1)[0]), abs=0.01)


@pytest.mark.parametrize(
    ("line", "options", "message"),
    [
        ("GL 0.1,0.8,0.1 0,-1,-2", {}, "GL is 0.1,0.8,0.1 in sample 1, but must be log10"),
        ("PL 0,1,2,3,4 0,1,2", {}, "three numbers for a diploid"),
        ("PL 9,0,9 0,9,9", {"sites": None}, "not averaged over sites"),
        ("PL 9,0,9 0,9,9", {"min_coverage": 3}, "allow for coverage already"),
        ("PL 9,0,9 0,9,9", {"ploidy": "auto"}, "is for calls"),
        ("GT 0/1 0/0", {"field": "PL"}, "no field PL: 1"),
    ],
)
def test_faults_in_likelihoods(vcf, line, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_vcf(vcf("a b", [f"1 1 . A G {line}"]), times=[0, 5], **{"sites": "1:1"} | options)
