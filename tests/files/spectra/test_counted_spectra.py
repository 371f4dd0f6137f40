"""Spectra counted from VCF files."""

import collections

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from scipy.stats import hypergeom

import dme_jax as dme
from dme_jax._files.spectra import tally, vcf

cyvcf2 = pytest.importorskip("cyvcf2")

NAN = np.nan
CSQ = '##INFO=<ID=CSQ,Number=.,Type=String,Description="VEP. Format: Gene|Allele|Consequence">'


@pytest.fixture
def sites(saved):
    """Save a VCF file from lines of `CHROM POS REF ALT INFO calls`."""

    def save(lines, name="data.vcf", header=()):
        rows = [line.split() for line in lines]
        samples = [f"s{i}" for i in range(len(rows[0]) - 5)]
        text = [
            "##fileformat=VCFv4.2",
            '##FORMAT=<ID=GT,Number=1,Type=String,Description="">',
            *header,
            "\t".join([*"#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT".split(), *samples]),  # noqa: SIM905
            *("\t".join([*x[:2], ".", *x[2:4], ".", ".", x[4], "GT", *x[5:]]) for x in rows),
        ]
        return saved("\n".join(text) + "\n", name)

    return save


def random_sites(count=400, samples=8):
    """Lines, and for each its block, class, whether ALT is ancestral, and its alleles."""
    rng, lines, truth = np.random.default_rng(1), [], []
    for i in range(count):
        alleles = (rng.random((samples, 2)) < rng.uniform(0.1, 0.9)).astype(int)
        alleles[rng.random(samples) < 0.04] = -1
        kind, is_flipped = rng.choice(["0", "4"]), rng.random() < 0.3
        info = f"DAA=G;Degeneracy={kind};AA={'t|||' if is_flipped else 'A'}"
        calls = " ".join(f"{a}/{b}" for a, b in alleles).replace("-1", ".")
        lines.append(f"chr{1 + i // 200} {10 * (i % 200) + 10} A T {info} {calls}")
        truth.append((i // 100, kind, is_flipped, alleles))
    return lines, truth


def direct_count(truth, copies, samples=slice(None)):
    spectra = collections.defaultdict(lambda: np.zeros((4, copies + 1)))
    for block, kind, is_flipped, alleles in truth:
        called = alleles[samples][alleles[samples] >= 0]
        if called.size >= copies:
            derived = (called == (0 if is_flipped else 1)).sum()
            spectra[kind][block] += hypergeom.pmf(range(copies + 1), called.size, derived, copies)
    for counts in spectra.values():
        counts[:, [0, -1]] = NAN
    return spectra


def test_sites_are_counted_by_class_and_block_over_missing_calls(sites, tmp_path):
    lines, truth = random_sites()
    keys = [f'##INFO=<ID={x},Number=1,Type=String,Description="">' for x in ("AA", "DAA")]
    keys += ['##INFO=<ID=Degeneracy,Number=1,Type=Integer,Description="">']
    whole = sites(lines, header=[*keys, "##contig=<ID=chr1>", "##contig=<ID=chr2>"])
    reader = cyvcf2.VCF(str(whole))
    writer = cyvcf2.Writer(str(tmp_path / "a.bcf"), reader, "wb")
    for variant in reader:
        writer.write_record(variant)
    writer.close()
    halves = [sites(lines[:200], "1.vcf"), sites(lines[200:], "2.vcf")]
    expected = direct_count(truth, 12)
    for source in (whole, halves, tmp_path / "a.bcf"):
        spectra = dme.read_spectra(source, class_by="Degeneracy", block_size=1000, project=12)
        assert spectra.keys() == expected.keys()
        for name, one in spectra.items():
            assert_allclose(one.counts, expected[name])
            assert one.sites is None and not one.folded


def test_the_default_projection_keeps_most_sites_and_says_so(sites, monkeypatch):
    lines, truth = random_sites()
    monkeypatch.setattr(tally, "_SURVEYED", 1)
    monkeypatch.setattr(vcf, "MOST_BLOCKS", 2)
    spectra = dme.read_spectra(sites(lines), block_size=1000)
    expected = sum(direct_count(truth, 14).values())
    assert_allclose(spectra["all"].counts, expected[:2] + expected[2:])
    short = sum((alleles >= 0).sum() < 14 for *_, alleles in truth)
    assert (
        f"to 14 of up to 16 gene copies, as 95% of the first sites allow. Dropped {short} "
        in str(spectra)
    )
    with pytest.warns(UserWarning, match="of the classes' sites lack calls"):
        dme.read_spectra(sites(lines), project=16)


def test_samples_populations_and_times(sites, saved):
    lines, truth = random_sites()
    path, options = sites(lines), {"block_size": 1000, "project": 4}
    first, last = (sum(direct_count(truth, 4, x).values()) for x in (slice(3), slice(3, 8)))
    assert_allclose(dme.read_spectra(path, samples="s0,s1,s2", **options)["all"].counts, first)
    popfile = saved("".join(f"s{i} {'AB'[i > 2]}\n" for i in range(9)), "pops.txt")
    spectra = dme.read_spectra(path, design=popfile, **options)
    assert_allclose([spectra["A_all"].counts, spectra["B_all"].counts], [first, last])
    one = dme.read_spectra(path, design=popfile, populations="B", **options)
    assert_allclose(one["all"].counts, last)
    dated = saved("id,gen\n" + "".join(f"s{i},{20 * (i < 3)}\n" for i in range(8)))
    early, late = dme.read_spectra(path, design=dated, time="gen", **options)["all"]
    assert (early.time, late.time) == (0, 20)
    assert_allclose([early.counts, late.counts], [last, first])


@pytest.mark.filterwarnings("ignore:.*lack calls or an ancestral")
def test_what_is_left_out_is_told(sites):
    path = sites(
        [
            "1 1 A C AA=A 0/1 0/0",
            "1 2 A G,C AA=C 0/2 0/0",
            "1 3 A C AA=N 0/1 0/1",
            "1 4 A C AA=G 0/1 0/1",
            "1 5 AT A AA=AT 0/1 0/1",
            "1 6 A C,T AA=A 0/1 0/2",
            "1 7 A G AA=A 0/1 0/1",
            "X 1 A C AA=A 0/1 0/1",
        ]
    )
    spectra = dme.read_spectra(path, transversions_only=True)
    assert_equal(spectra["all"].counts, [NAN, 1, 0, 1, NAN])
    told = ["Kept 2 of 8", "2: no ancestral", "1: not a change of one", "1: more than two"]
    assert all(part in str(spectra) for part in [*told, "1: a transition", "1: on X"])
    assert_equal(dme.read_spectra(path, folded=True)["all"].counts, [NAN, 2, 3, NAN, NAN])
    assert_equal(dme.read_spectra(path, ancestral="REF")["all"].counts, [NAN, 2, 3, 0, NAN])
    assert dme.read_spectra(path, chromosomes="chrX")["all"].variable_sites == 1


def test_without_an_ancestral_allele_the_spectrum_is_folded(sites):
    path = sites(["1 1 A C . 1/1 1/1 1/1 0/0", "1 2 A C . 1/1 0/0 1/1 0/0"])
    spectra = dme.read_spectra(path, ploidy=1)
    assert_equal(spectra["all"].counts, [NAN, 1, 1, NAN, NAN])
    assert "so the spectra are folded" in str(spectra)


@pytest.mark.parametrize(
    ("key", "entry", "header"),
    [("ANN", "{0}|{1}_variant|LOW|g", ()), ("CSQ", "g|{0}|{1}_variant", [CSQ])],
)
def test_a_site_has_the_gravest_consequence_of_its_own_allele(sites, key, entry, header):
    annotated = [
        ("C", [("C", "intron"), ("C", "splice_region_variant&synonymous")]),
        ("C", [("C", "synonymous"), ("C", "missense")]),
        ("C,T", [("C", "synonymous"), ("T", "missense")]),
        ("C", [("C", "missense_variant&splice_donor")]),
        ("C", [("C", "upstream_gene"), ("C", "intron")]),
    ]
    lines = [
        f"1 {i} A {alt} {key}={','.join(entry.format(*x) for x in entries)} 0/1 0/0"
        for i, (alt, entries) in enumerate(annotated, 1)
    ]
    path = sites(lines, header=header)
    spectra = dme.read_spectra(path, class_by=key)
    found = {name: one.variable_sites for name, one in spectra.items()}
    assert found == {"synonymous": 2, "missense": 1, "loss_of_function": 1}
    assert "none of the classes have: intron" in str(spectra)
    classes = {"neutral": ["intron_variant", "synonymous_variant"]}
    assert dme.read_spectra(path, class_by=key, classes=classes)["neutral"].variable_sites == 3


def test_bcftools_names_an_allele_only_in_its_change(sites):
    """The entries are in the form that bcftools csq 1.16 writes."""
    coding = "|g|T1|protein_coding|+|"
    both = f"BCSQ=synonymous{coding}6L|28A>G,missense{coding}6L>6F|28A>T"
    lines = [
        f"1 23 C A BCSQ=missense{coding}5L>5T|23C>A+24T>C 0|1 0|0",
        "1 24 T C BCSQ=@23 0|1 0|0",
        f"1 28 A G,T {both} 0|1 0|1",
        f"2 28 A G,T {both} 2|2 0|2",
        f"2 43 G A BCSQ=*stop_gained{coding}11W>11*|43G>A 0|0 1|0",
    ]
    spectra = dme.read_spectra(sites(lines), class_by="BCSQ")
    found = {name: one.variable_sites for name, one in spectra.items()}
    assert found == {"synonymous": 1, "missense": 2, "loss_of_function": 1}
    assert "--local-csq" in str(spectra)


def test_regions_count_from_zero_and_give_their_lengths(sites, saved):
    path = sites([f"1 {position} A C . 0/1 0/0" for position in (10, 11, 20, 21, 30, 31)])
    bed = saved(
        "track x\nchr1\t10\t15\ta\nchr1\t12\t20\ta\nchr1\t20\t30\tb\nchr2\t0\t9\tb\n", "a.bed"
    )
    spectra = dme.read_spectra(path, regions=bed, class_by="regions", total_sites="sum")
    assert [(x.variable_sites, x.sites) for x in spectra.values()] == [(2, 10), (2, 10)]
    assert dme.read_spectra(path, regions=bed)["all"].variable_sites == 4
    with pytest.raises(ValueError, match="Regions of a and b overlap at 1:5"):
        dme.read_spectra(path, regions=saved("1 0 9 a\n1 4 12 b\n", "b.bed"), class_by="regions")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"project": 6}, "No site has 6 called gene copies: the most is 4"),
        ({"ancestral": "ANC"}, "No site gives one of its alleles as ANC"),
        ({"class_by": "Kind", "classes": "b"}, r"No site is left .*none of the classes.* have a"),
        ({"class_by": "Kind", "classes": "x=a,y=a|b"}, "puts a in both x and y"),
        ({"classes": "b"}, "`classes` needs `class_by`"),
        ({"populations": "A"}, "needs a table of the samples"),
        ({"total_sites": "sum"}, "there is no sum"),
        ({"chromosomes": "1,7"}, "`chromosomes` names 7"),
        ({"min_coverage": 5}, "The calls have no depths"),
    ],
)
def test_a_fault_is_named(sites, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_spectra(sites(["1 1 A C Kind=a 0/1 0/0"]), **options)
