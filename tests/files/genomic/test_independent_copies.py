"""Calls whose alleles are not independent copies: selfers, males on the X, repeated individuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dme_jax as dme
from dme_jax._model.written.digest import digest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

COUNT = 40
NAMES = [f"i{i}" for i in range(COUNT)]
DESIGN = pd.DataFrame({"sample": NAMES, "time": np.repeat([0, 10], COUNT // 2)})
IS_MALE = np.arange(COUNT) % 2 == 0
ALL = {"joint": True, "keep_invariant": True}


def draw(sites=600, inbreeding=0.0, seed=0):
    """The frequencies, and two alleles of each individual, which are one with this chance."""
    rng = np.random.default_rng(seed)
    p = rng.uniform(0.1, 0.9, sites)
    alleles = (rng.random((sites, COUNT, 2)) < p[:, None, None]).astype(int)
    return p, np.where(rng.random((sites, COUNT, 1)) < inbreeding, alleles[..., :1], alleles)


def lines(alleles, chromosome="1"):
    rows = (" ".join("/".join(map(str, call)) for call in row) for row in alleles.tolist())
    return [f"{chromosome} {i + 1} . A G GT {row}".replace("-1", ".") for i, row in enumerate(rows)]


@pytest.fixture
def read(vcf):
    return lambda rows, design=DESIGN, **options: dme.read_vcf(
        vcf(" ".join(NAMES), rows), design=design, **options
    )


def overdispersion(observations, p):
    """The variance of the samples' frequencies, over the binomial one that their sizes claim."""
    return np.mean((observations.frequency - p) ** 2 * observations.sample_sizes / (p * (1 - p)))


@pytest.mark.parametrize("inbreeding", [0.3, 0.8, 0.97])
def test_selfers_are_measured_and_one_allele_of_each_is_binomial(read, inbreeding):
    p, alleles = draw(inbreeding=inbreeding)
    with pytest.warns(UserWarning, match="lack heterozygotes, with F = 0.*`one_allele`") as caught:
        both = read(lines(alleles), **ALL)
    assert len(caught) == 1 and both.inbreeding == pytest.approx(inbreeding, abs=0.02)
    assert overdispersion(both.observations, p) == pytest.approx(1 + inbreeding, rel=0.1)
    one = read(lines(alleles), one_allele=True, **ALL).observations
    assert (one.sample_sizes == COUNT / 2).all()
    assert overdispersion(one, p) == pytest.approx(1, abs=0.1)
    assert read(lines(alleles), ploidy=2, **ALL).inbreeding == both.inbreeding


def test_the_drawn_allele_is_fair_and_does_not_depend_on_the_other_sites(read):
    rows = lines(np.broadcast_to([0, 1], (500, COUNT, 2)))
    found = read(rows, one_allele=True, **ALL).observations.frequency
    assert found.mean() == pytest.approx(0.5, abs=0.012)
    assert found.var() == pytest.approx(0.25 / 20, rel=0.15)
    alone = read(rows, one_allele=True, sites="1:77").observations
    assert_array_equal(alone.frequency, found[:, 76])


def test_drift_between_times_is_not_inbreeding(read):
    alleles = np.concatenate([draw(seed=seed)[1][:, : COUNT // 2] for seed in (1, 2)], axis=1)
    assert read(lines(alleles), **ALL).inbreeding == pytest.approx(0, abs=0.03)


def test_selfers_are_found_with_dates_of_their_own_and_for_one_site(read):
    with pytest.warns(UserWarning, match="lack heterozygotes"):
        read(lines(draw(100, 0.8)[1]), DESIGN.assign(time=range(COUNT)), sites="1:5")


def with_haploid(alleles, chosen):
    return np.where(chosen[:, None], alleles[..., :1], alleles)


@pytest.mark.parametrize(
    ("chromosome", "column", "codes", "options"),
    [
        ("X", "sex", ("M", "F"), {}),
        ("chrX", "Molecular Sex", ("male", "Female"), {}),
        ("23", "kind", (1, 2), {"sex": "kind", "x_chromosome": 23}),
        ("Z", "Sex", ("F", "M"), {}),
    ],
)
def test_one_copy_of_a_sex_chromosome_counts_once(read, chromosome, column, codes, options):
    linked = with_haploid(draw(200, seed=1)[1], IS_MALE)
    rows = lines(draw(200)[1]) + lines(linked, chromosome)
    with pytest.warns(UserWarning, match="20 of 40 samples count twice on.*i0, i2.*`sex`"):
        read(rows, **ALL)
    design = DESIGN.assign(**{column: np.where(IS_MALE, *codes)})
    found = read(rows, design, **ALL, **options).observations
    assert (found.sample_sizes == np.repeat([40, 30], 200)).all()
    copies = linked[..., 0] + linked[..., 1] * ~IS_MALE
    assert_allclose(30 * found.frequency[:, 200:], copies.reshape(200, 2, -1).sum(axis=2).T)


def test_one_site_on_the_x(read):
    calls = ["1/1"] * 4 + ["0/0"] * 6 + ["1/1"] * 3 + ["0/1"] * 5 + ["0/0"] * 2
    rows, sexes = [f"X 1 . A G GT {' '.join(calls * 2)}"], (["M"] * 10 + ["F"] * 10) * 2
    with pytest.warns(UserWarning, match="column for `sex`"):
        wrong = read(rows, sites="X:1").observations
    right = read(rows, DESIGN.assign(sex=sexes), sites="X:1").observations
    assert_allclose([wrong.frequency[0], right.frequency[0]], [19 / 40, 15 / 30])
    assert read(rows, sites="X:1", ploidy=2).observations.sample_sizes[0] == 40


def test_the_x_raises_no_warning_in_females_or_if_males_are_written_as_haploid(read):
    alleles = draw(200)[1]
    assert read(lines(alleles, "X"), **ALL).kept == 200
    alleles[:, IS_MALE, 1] = -1
    assert (read(lines(alleles, "X"), **ALL).observations.sample_sizes == 30).all()


def test_a_male_who_is_listed_as_female_is_named(read):
    sexes = np.where(IS_MALE & (np.arange(COUNT) != 6), "M", "F")
    with pytest.warns(UserWarning, match=r"1 of 40 samples count twice.*\(i6\).*Check"):
        read(lines(with_haploid(draw(200)[1], IS_MALE), "X"), DESIGN.assign(sex=sexes), **ALL)


def test_unknown_sexes_and_the_other_chromosomes(vcf):
    rows = [f"{name} 1 . A G GT 1/1 0/0 1/1 0/1" for name in ("1", "X", "Y", "chrM")]
    design = pd.DataFrame({"time": range(4), "sex": ["M", "F", "U", "M"]})
    sites = dme.read_vcf(vcf("a b c d", rows), design=design, **ALL)
    expected = [[2, 2, 2, 2], [1, 2, 1, 1], [1, np.nan, 1, 1], [1, 1, 1, 1]]
    assert_allclose(sites.observations.sample_sizes.T, expected)
    assert "1 samples are of unknown sex" in str(sites)


def test_a_male_s_likelihoods_on_the_x_are_a_haploid_s(vcf):
    path = vcf("a b c", ["X 1 . A G PL 0,10,30 0,10,30 30,10,0"])
    design = pd.DataFrame({"time": range(3), "sex": ["M", "F", None]})
    found = dme.read_vcf(path, design=design, sites="X:1").observations.genotype_likelihoods
    assert_allclose(found, [[1, 0.001, np.nan], [1, 0.1, 0.001], [np.nan] * 3], rtol=1e-6)
    with pytest.warns(UserWarning, match="column for `sex`"):
        dme.read_vcf(path, times=range(3), sites="X:1")


@pytest.mark.parametrize("is_pseudo_haploid", [False, True])
@pytest.mark.parametrize("times", [DESIGN["time"], np.arange(COUNT) // 2], ids=["shared", "own"])
def test_one_individual_under_two_names(read, is_pseudo_haploid, times):
    rng, (p, alleles) = np.random.default_rng(3), draw(1000)
    alleles[:, 1::2] = alleles[:, ::2]
    if is_pseudo_haploid:  # Each sample has its own read of the individual.
        alleles = np.take_along_axis(alleles, rng.integers(0, 2, (1000, COUNT, 1)), axis=2)
    design = DESIGN.assign(time=times, person=np.arange(COUNT) // 2)
    with pytest.warns(UserWarning, match="In 20 pairs.*i0 and i1, i2 and i3.*`individual`"):
        twice = read(lines(alleles), design, **ALL).observations
    once = read(lines(alleles), design, individual="person", **ALL).observations
    assert_allclose(once.sample_sizes, twice.sample_sizes / 2)
    assert overdispersion(once, p) == pytest.approx(1, abs=0.1)


def test_first_degree_relatives_are_not_one_individual(read):
    alleles = draw(2000)[1]
    alleles[:, 1, 0] = alleles[:, 0, 0]
    assert read(lines(alleles), **ALL).kept == 2000


def test_shared_haplotypes_over_a_short_region_are_not_one_individual(read):
    rng = np.random.default_rng(0)
    haplotypes = rng.random((1000, 4)) < 0.5
    alleles = haplotypes[:, rng.choice(4, (COUNT, 2), p=[0.4, 0.3, 0.2, 0.1])].astype(int)
    assert read(lines(alleles), ploidy=2, **ALL).kept == 1000


def test_an_individual_s_samples_fill_one_another_s_gaps(vcf):
    rows = ["1 1 . A G GT ./. 1/1 0/0", "1 2 . A G GT 1 0/1 0/0", "1 3 . A G GT 0/0 1/1 0/0"]
    design = pd.DataFrame({"time": [0, 2, 5], "who": ["x", "x", None]})
    with pytest.warns(
        UserWarning, match="different times, and count at that of their first row: x"
    ):
        found = dme.read_vcf(vcf("a b c", rows), design=design, individual="who", **ALL)
    assert_allclose(found.observations.frequency, [[1, 0.5, 0], [0, 0, 0]])
    assert_allclose(found.observations.times, [0, 5])


def test_an_individual_gives_its_most_telling_likelihoods(vcf):
    design = pd.DataFrame({"time": [0, 0, 5], "who": ["x", "x", "y"]})
    path = vcf("a b c", ["1 1 . A G PL 0,3,10 0,10,30 10,0,10"])
    found = dme.read_vcf(path, design=design, individual="who", sites="1:1").observations
    assert_allclose(found.genotype_likelihoods, [[1, 0.1, 0.001], [0.1, 1, 0.1]], rtol=1e-6)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"s": [0, 1]}, {"sex": "s"}, "has 0, 1. For `sex`, write M and F"),
        ({}, {"sex": "s"}, "sex: "),
        ({"who": "x", "rep": [1, 2]}, {"individual": "who"}, "x has samples in two populations"),
        ({}, {"one_allele": True, "field": "PL"}, "`one_allele` is for calls"),
        ({"who": "x"}, {"individual": "who", "field": "AD"}, "`individual` is for calls"),
        ({}, {"design": None, "times": [0, 5], "sex": "s"}, "`sex` is for a table"),
    ],
)
def test_faults(vcf, columns, options, message):
    path = vcf("a b", ["1 1 . A G GT:AD:PL 0/1:5,5:9,0,9 0/0:9,0:0,9,9"])
    own = {"design": pd.DataFrame({"time": [0, 5]} | columns), "field": "GT", "sites": "1:1"}
    with pytest.raises(ValueError, match=message):
        dme.read_vcf(path, **own | options)


def test_a_model_s_inbreeding_pairs_only_the_copies_of_diploid_calls(vcf):
    path, own = vcf("a b c", ["1 1 . A G GT 0/0 1/1 0/0"]), {"times": [0, 0, 5], "sites": "1:1"}
    paired, *single = (
        dme.read_vcf(path, **own, **options).observations
        for options in ({}, {"one_allele": True}, {"ploidy": 1})
    )
    assert not paired.independent_copies and all(one.independent_copies for one in single)
    plain = dme.Observations([0, 5], frequency=[0.5, 0], sample_sizes=[2, 1])
    assert digest(single[1]) == digest(plain)  # So a stored scan of such calls resumes.


def test_a_genome_shows_a_repeated_individual_among_many_relatives(read):
    alleles = draw(1500)[1]
    alleles[:, 2:12, 0], alleles[:, 1] = alleles[:, 12:13, 0], alleles[:, 0]
    rows = [row for i, part in enumerate(np.split(alleles, 5), 1) for row in lines(part, i)]
    with pytest.warns(UserWarning, match="In 1 pairs.*: i0 and i1\\."):
        read(rows, **ALL)
