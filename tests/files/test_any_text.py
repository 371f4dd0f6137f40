"""A reader gets sound input right. Of any other it makes valid data, or says what is wrong."""

import functools
import math
import re
from collections.abc import Mapping

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._files.data import OPTIONS, read_data

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=120)

TABLE = "gen,line,rep,mean,var,n\n0,a,1,1.5,1,4\n0,a,2,2,1,1\n5,a,1,3,0,9\n5,a,2,3,2,9\n"
SITES = "snp,gen,count,depth\na,0,4,10\na,10,18,20\nb,0,1,4\nb,10,4,4\n"
SYNC = "#chr pos ref a b\nX 1 A 6:4:0:0:0:0 2:8:0:0:0:0\nX 2 C .:.:.:.:.:. 0:1:2:0:0:0\n"
VCF = (
    '##fileformat=VCFv4.2\n##FORMAT=<ID=AD,Number=R,Type=Integer,Description="">\n'
    "#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT a b\n1 1 . A T . . . GT:AD 0/1:6,4 1/1:2,8\n"
).replace(" ", "\t")
LIKELIHOODS = (
    VCF.replace("AD", "PL").replace("=R", "=G").replace(",4", ",4,0").replace("2,8", "0,8")
)
SEVERAL = VCF.replace("\tT\t", "\tT,<*>\t").replace(",4", ",4,0:PASS").replace(",8", ",8,0:low")
SEVERAL = SEVERAL.replace("GT:AD", "GT:AD:FT") + "1 2 . A C . . . GT:RD:AD 0/1:3:4 0/0:5:0\n"
SCORES = "ID TEST A1 A2 OR A2_FREQ is_dominant\na ADD A C 2 0.1 F\nb ADD T G 0.5 0.2 T\n"
MODEL = """times = {start = 0, stop = 9, count = 3}
[forces]
population_size = 9
N_selection = {steps = [0, {free = 1, lower = 0, shared = 1}], at = [2]}
optimum = {free_curve = 4, smoothness = 1, name = "a"}
[start]
frequency = [0.5]
[lines.a]
loci = {effects = [1], counts = 2}
[sweep]
start.frequency = [0]
"""
DEMES = """time_units: generations
demes:
- name: a
  epochs: [{start_size: 9, end_time: 5}, {end_size: 2, end_time: 1}, {start_size: 4}]
"""


def beside_sync(path, **options):
    path.with_name("pools").write_text(SYNC)
    return dme.read_sync(path.with_name("pools"), **options)


READERS = {
    "table": (TABLE, read_data),
    "sites": (SITES, read_data),
    "individuals": (TABLE, lambda path: read_data(path, trait="mean", log=True, where="n > 0")),
    "paleots": ("4 1.0 0.16 9\n1 1.5 0 8\n25 2.0 0.25 4\n", dme.read_paleots),
    "effects": ("snp eff frq\na 1 0.5\nb -2 0.1\n", dme.read_effects),
    "sync": (SYNC, lambda path: dme.read_sync(path, times=[0, 5])),
    "genotypes": (VCF, lambda path: dme.read_vcf(path, times=[0, 0], field="GT")),
    "reads": (VCF, lambda path: dme.read_vcf(path, times=[0, 5], field="AD")),
    "likelihoods": (LIKELIHOODS, lambda path: dme.read_vcf(path, times=[0, 5], per_site=True)),
    "several alleles": (SEVERAL, lambda path: dme.read_vcf(path, times=[0, 5])),
    "scores": (SCORES, lambda path: dme.read_effects(path, non_additive="drop")),
    "design": ("id,gen,rep\na,0,1\nb,5,1\n", lambda path: beside_sync(path, design=path)),
    "joined": (
        "chr pos a1 a2 beta\nX 1 T A 0.5\nX 2 C T -1\n",
        lambda path: beside_sync(path, effects=path, times=[0, 5], same_strand=True),
    ),
    "model": (MODEL, dme.read_model),
    "demes": (DEMES, dme.read_demes),
}


def unbiased(count, total):
    """The chance that two of the copies differ."""
    return count * (total - count) / math.comb(total, 2)


POOLS = [unbiased(6, 10), unbiased(2, 10)]
# What each sample holds, in the order of `numbers`.
EXPECTED = {
    "table": [1.75, 3],
    "sites": [(unbiased(4, 10) + unbiased(1, 4)) / 2, unbiased(18, 20) / 2],
    "individuals": [math.log(1.5 * 2) / 2, math.log(3)],
    "paleots": [1, 1.5, 2],
    "effects": [1, -2, 0.5, 0.1],
    "sync": POOLS,
    "genotypes": [unbiased(3, 4)],
    "reads": POOLS,
    "likelihoods": [(10**-0.4 / 2 + 1) / (10**-0.6 + 10**-0.4 + 1), 1 / (1 + 10**0.8)],
    "several alleles": [unbiased(3, 7), 0],
    "scores": [math.log(2), 0.9],
    "design": POOLS,
    "joined": [0.4, 0.8],
    "model": [9, 0.5, 1, 2],
    "demes": [9, 2, 4, 4],
}


def numbers(found):
    """The main numbers of what a reader returned, once it has proved to be valid."""
    if type(found) is tuple:
        return numbers(found[0])
    if isinstance(found, Mapping):
        assert found
        return [x for one in found.values() for x in numbers(one)]
    if isinstance(found, dme.Observations):
        assert np.isfinite(found.times).all() and (np.diff(found.times, prepend=0) >= 0).all()
        for name, values in found.quantities.items():
            seen = values[~np.isnan(values)]
            assert len(values) == len(found.times) and np.isfinite(seen).all()
            assert name not in ("frequency", "heterozygosity") or (abs(seen - 0.5) <= 0.5).all()
        assert not any((x < 0).any() for x in jax.tree.leaves(found.standard_errors))
        return [x for values in found.quantities.values() for x in values.ravel()]
    if hasattr(found, "observations"):
        return numbers(found.observations)
    if isinstance(found, dme.Model):
        parts = found.forces.population_size, found.start, found.loci.effects, found.loci.counts
    elif hasattr(found, "loci"):
        parts = found.loci.effects, found.start
    else:
        parts = getattr(found.population_size, "values", found.population_size)
    values = np.concatenate(jax.tree.leaves(parts), axis=None)
    assert not np.isnan(values).any()
    return list(values)


def is_read(read, path, **options):
    """Whether the file gives valid data. If not, the refusal must name it, and be a sentence."""
    try:
        found = read(path, **options)
    except ValueError as error:
        assert re.search(rf"(?s){re.escape(str(path.parent))}\S*: .*\w+ \w+.*[.?]$", str(error))
        return False
    assert numbers(found)
    return True


ODD = ["", "0", "-1", "1e400", "1e308", "9" * 400, "nan", "inf", "NA", ".", "true", "[]", "{}"]
ODD += ['"a"', "[[1]]", "1,234", "2020-01-01", "\n", "\t", ",", ";", '"', "#", "²", "{time}"]


@functools.cache
def contents(text):
    parts = re.split(r"([^\w.])", text)
    new = st.sampled_from(ODD) | st.sampled_from(parts) | st.text(max_size=4)
    changes = st.dictionaries(st.integers(0, len(parts) - 1), new, min_size=1, max_size=3)

    def damaged():
        return changes.map(lambda x: "".join(x.get(i, old) for i, old in enumerate(parts)).encode())

    return damaged() | damaged() | st.binary() | st.text().map(str.encode)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", READERS)
def test_any_content(tmp_path, kind):
    if READERS[kind][0] in (VCF, LIKELIHOODS, SEVERAL):
        pytest.importorskip("cyvcf2")
    (sample, read), path, outcomes = READERS[kind], tmp_path / "any", set()
    for sound in (sample, "\ufeff" + sample.replace("\n", "\r\n"), sample + "\n\n"):
        path.write_bytes(sound.encode())
        assert_allclose(numbers(read(path)), EXPECTED[kind], rtol=1e-6)

    @SEEDED
    @given(contents(sample))
    @example(sample.encode())  # What is drawn differs between versions of Hypothesis.
    @example(b"")
    def attempt(content):
        path.write_bytes(content)
        outcomes.add(is_read(read, path))

    attempt()
    assert outcomes == {True, False}


PLAIN = st.sampled_from([*ODD, "mean", "gen", "rep", "separate", 0, 1, 4, -1, 0.5, True])
VALUES = PLAIN | st.lists(PLAIN, max_size=2) | st.dictionaries(PLAIN, PLAIN, max_size=2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", ["table", "sites", "sync"])
def test_any_options(saved, kind):
    path, outcomes = saved(READERS[kind][0], "any"), set()
    format, needed = ("sync", {"times": [0, 5]}) if kind == "sync" else ("table", {})
    names = st.sampled_from([name for name in OPTIONS if format in OPTIONS[name].formats])
    assert_allclose(numbers(read_data(path, **needed)), EXPECTED[kind])

    @SEEDED
    @given(st.dictionaries(names, VALUES, min_size=1, max_size=2))
    @example({"origin": 0})
    @example({"origin": "mean"})
    def attempt(options):
        outcomes.add(is_read(read_data, path, **needed | options))

    attempt()
    assert outcomes == {True, False}


def test_a_strange_character_in_a_cell_is_named(tmp_path):
    pytest.importorskip("cyvcf2")
    header = "##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\ta\tb\n"
    row = "1\t1\t.\tA\tC\t.\t.\t.\tGT:FT\t0/1:é\t1/1:PASS\n"
    (tmp_path / "a.vcf").write_text(header + row, encoding="utf-8")
    with pytest.raises(ValueError, match="Site 1:1: a cell has a character that is not ASCII"):
        dme.read_vcf(tmp_path / "a.vcf", times=[0, 5])
