"""EIGENSTRAT in its three layouts, with an .anno table as the design."""

import gzip
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import dme_jax as dme
from dme_jax._cli.main import app
from dme_jax._files.genomic.eigenstrat import genotypes, reader
from dme_jax._files.genomic.eigenstrat.fileset import checksum

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LAYOUTS = ("text", "GENO", "TGENO")
YEARS = {"generation_time": 25}
DATE = "Date mean in BP in years before 1950 CE [the middle of its range, for a contextual date]"
HEADER = [
    '"Genetic ID (suffixes: "".DG"" has diploid calls, and "".AG"" has one read at each site)"',
    *("Master ID", DATE, "Date standard deviation in BP [of a uniform distribution]"),
    *("Full Date, e.g. 2624-2350 calBCE (3990±40 BP)", "Age at death", "Group ID"),
    *("Political Entity", "Molecular Sex", "ASSESSMENT"),
]
SAMPLES, SNPS = 21, 301
AGES = np.repeat([3000, 2000, 0], 7)
IS_DIPLOID, IS_MALE = np.arange(SAMPLES) % 7 > 4, np.arange(SAMPLES) % 2 == 0
NAMES = [f"I{i}.{'DG' if diploid else 'AG'}" for i, diploid in enumerate(IS_DIPLOID)]
CHROMOSOMES = [2] * (SNPS - 3) + [23, 24, 90]


def simulate():
    """The copies of the variant allele in each call, and the copies of either."""
    rng = np.random.default_rng(5)
    copies = np.tile(1 + IS_DIPLOID, (SNPS, 1))
    copies[-3:] = [np.where(IS_MALE, 1, copies[0]), IS_MALE, [1] * SAMPLES]
    copies[rng.random(copies.shape) < 0.1] = 0
    return rng.binomial(copies, 0.5), copies


VARIANTS, COPIES = simulate()
GENOTYPES = np.where(COPIES, 2 - 2 * VARIANTS // np.maximum(COPIES, 1), 9)


def packed(rows, width):
    bits = ("".join(f"{min(x, 3):02b}" for x in row).ljust(8 * width, "0") for row in rows)
    return b"".join(int(text, 2).to_bytes(width, "big") for text in bits)


@pytest.fixture
def fileset(saved):
    def save(layout="GENO", **changes):
        """`changes` holds a function of the content for each suffix that is to differ."""
        ids = [f"rs{i}" for i in range(SNPS)]
        header = f"{layout} {SAMPLES:7} {SNPS:7} {checksum(NAMES):x} {checksum(ids):x}".encode()
        body = packed(GENOTYPES, 48) if layout == "GENO" else packed(GENOTYPES.T, 76)
        text = "".join("".join(map(str, row)) + "\n" for row in GENOTYPES)
        sexes = np.where(IS_MALE, "M", "F")
        rows = [
            [
                name,
                f"I{i}",
                AGES[i],
                40,
                "1000 BCE",
                "..",
                f"G{i // 7}",
                "Ireland",
                sexes[i],
                "PASS",
            ]
            for i, name in enumerate(NAMES)
        ]
        files = {
            "geno": text if layout == "text" else header.ljust(48, b"\0") + body,
            "snp": "".join(
                f"{ids[i]:>20} {c:5} {i / 1e4:15.6f} {i + 1:15} A {'CG'[i % 2]}\n"
                for i, c in enumerate(CHROMOSOMES)
            ),
            "ind": "".join(f"{x:>20} {sex} Group\n" for x, sex in zip(NAMES, sexes, strict=True)),
            "anno": "".join("\t".join(map(str, row)) + "\n" for row in [HEADER, *rows[::-1]]),
        }
        contents = {kind: changes.get(kind, lambda x: x)(text) for kind, text in files.items()}
        return [saved(x, f"v1.2_public.{kind}") for kind, x in contents.items() if x][0]

    return save


def assert_counts(series, rows, samples=slice(None)):
    """That a series has the counts of these sites, added up by age over these samples."""
    by_age = (AGES[:, None] == np.unique(AGES[samples])[::-1])[samples]
    sizes = np.nan_to_num(series.sample_sizes)
    assert_allclose(sizes.T, COPIES[rows][..., samples] @ by_age)
    assert_allclose(
        np.nan_to_num(series.frequency).T * sizes.T, VARIANTS[rows][..., samples] @ by_age
    )


def test_the_checksum_is_that_of_convertf():
    assert checksum([f"SAMPLE{i}" for i in range(5)]) == 0xD28EE92A
    assert (
        checksum([f"rs{i}{i}{i}{i}" for i in range(3, 7)], checksum(["rs0000", "rs1111", "rs2222"]))
        == 0x7A6C3691
    )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_each_samples_own_copies(fileset, layout, monkeypatch):
    monkeypatch.setattr(reader, "_MOST_SITES", 37)
    monkeypatch.setattr(genotypes, "_WINDOW", 15 * SAMPLES)
    sites = dme.read_eigenstrat(fileset(layout), joint=True, **YEARS)
    assert_array_equal(sites.observations.times, [0, 40, 120])
    assert sites.names == (*(f"2:{i}" for i in range(1, 299)), "X:299")
    assert_counts(sites.observations, slice(-2))
    assert "15 of 21 samples are taken as haploid" in str(sites)
    assert "Dropped 2: on the Y or in the mitochondria" in str(sites)
    named = ["rs7", "2:200", "23:299", "Y:300", "90:301"]
    sites = dme.read_eigenstrat(fileset(layout), joint=True, sites=named, **YEARS)
    assert_counts(sites.observations, [7, 199, 298, 299, 300])


def test_files_as_they_may_be_saved(fileset):
    def windows(text):
        return "\ufeff" + text.replace("\n", "\r\n") + "\r\n"

    path = fileset("text", geno=windows, snp=windows, ind=windows, anno=windows)
    assert_counts(dme.read_eigenstrat(path, sites="rs9", **YEARS).observations, 9)
    path = fileset(geno=gzip.compress).with_suffix(".snp")
    assert_counts(dme.read_eigenstrat(path, sites="rs9", **YEARS).observations, 9)


def test_the_shared_options_apply(fileset, saved):
    path = fileset()
    options = {"source": "Group ID = G0", "where": f"{DATE} < 2500", "transversions_only": True}
    series = dme.read_eigenstrat(path, joint=True, **options, **YEARS).observations
    assert_counts(series, slice(0, -2, 2), slice(7, None))
    assert_allclose(series.source_sample_size, COPIES[:-2:2, :7].sum(axis=1))
    assert_allclose(series.source_frequency * series.source_sample_size, VARIANTS[:-2:2, :7].sum(1))
    effects = saved("SNP CHR BP A1 A2 BETA\nrs1 2 2 A G 0.5\nrs298 23 299 C A 2\n")
    assert_allclose(dme.read_eigenstrat(path, effects=effects, **YEARS).loci.effects, [-0.5, 2])


def test_one_person_counts_once_and_an_ignored_one_not_at_all(fileset):
    path = fileset(
        anno=lambda text: text.replace("\tI1\t", "\tI0\t"),
        ind=lambda text: text.replace("I2.AG M Group", "I2.AG M Ignore"),
    )
    sizes = dme.read_eigenstrat(path, joint=True, **YEARS).observations.sample_sizes
    assert_array_equal(sizes[0], COPIES[:-2, :2].max(axis=1) + COPIES[:-2, 3:7].sum(axis=1))


def test_another_species_with_times_of_its_own(fileset):
    path = fileset(anno=lambda _: None, snp=lambda text: text.replace("rs300    90", "rs300 32"))
    options = {"times": 3000 - AGES, "per_site": True}
    with pytest.raises(ValueError, match="chromosome 32.*Set `autosomes`"):
        dme.read_eigenstrat(path, **options)
    sites = dme.read_eigenstrat(path, autosomes=31, **options)
    assert list(sites.observations)[-3:] == ["23:299", "24:300", "X:301"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"ind": lambda text: text.replace("I0.AG", "Z").replace("I1.AG", "I0.AG")},
            "the .ind file",
        ),
        ({"snp": lambda text: "".join(text.splitlines(True)[::-1])}, "IDs in the .snp file"),
        ({"anno": lambda text: text.replace("Ireland", "Peru", 2)}, "'Political Entity = Ireland'"),
    ],
)
def test_doubts(fileset, changes, message):
    with pytest.warns(UserWarning, match=message):
        dme.read_eigenstrat(fileset(**changes), sites="rs9", **YEARS)


def without_last_line(text):
    return "".join(text.splitlines(True)[:-1])


@pytest.mark.parametrize(
    ("layout", "changes", "message"),
    [
        ("GENO", {"ind": lambda _: None}, "no .ind file"),
        ("GENO", {"ind": without_last_line}, "21 individuals, but the .ind file has 20"),
        ("GENO", {"ind": lambda text: text.replace(" M ", " ")}, "Line 1 is 'I0.AG Group'"),
        ("GENO", {"snp": lambda text: text.replace(" A C", " A", 1)}, "Line 1 is 'rs0 2"),
        ("GENO", {"geno": lambda content: content[:-9]}, "header calls for 14,496"),
        ("GENO", {"geno": lambda content: gzip.compress(content[:99])}, "header calls for"),
        ("TGENO", {"geno": gzip.compress}, "TGENO.*Unzip it"),
        ("text", {"ind": without_last_line}, "each of the 20 lines"),
        ("text", {"geno": lambda text: text.replace("9", "3")}, "must be a 0, 1, 2 or 9"),
        ("text", {"geno": without_last_line}, "300 SNPs, but the .snp file has"),
        *((x, {"snp": without_last_line}, "301 SNPs, but the .snp file has 300") for x in LAYOUTS),
        ("GENO", {"snp": lambda text: re.sub(" A .", "", text)}, "needs each SNP's two alleles"),
    ],
)
def test_faults(fileset, layout, changes, message):
    with pytest.raises(ValueError, match=message):
        dme.read_eigenstrat(fileset(layout, **changes), transversions_only=True, **YEARS)


def test_from_the_command_line(fileset, monkeypatch):
    path = fileset("TGENO")
    monkeypatch.chdir(path.parent)
    flags = ["--per-site", "--generation-time", "25", "--population-size", "500", "-o", "m.toml"]
    result = CliRunner().invoke(app, ["init", path.name, *flags])
    assert result.exit_code == 0, result.output
    assert "format: eigenstrat" in result.output
    assert "299 series of frequency at 3 times" in result.output
    assert "contextual" not in result.output
