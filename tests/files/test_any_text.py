"""Whatever a reader is given, it returns data or raises ValueError."""

import contextlib
import functools
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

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
    "genotypes": (VCF, lambda path: dme.read_vcf(path, times=[0, 0])),
    "reads": (VCF, lambda path: dme.read_vcf(path, times=[0, 5], field="AD")),
    "likelihoods": (LIKELIHOODS, lambda path: dme.read_vcf(path, times=[0, 5], per_site=True)),
    "several alleles": (SEVERAL, lambda path: dme.read_vcf(path, times=[0, 0])),
    "scores": (SCORES, lambda path: dme.read_effects(path, non_additive="drop")),
    "design": ("id,gen,rep\na,0,1\nb,5,1\n", lambda path: beside_sync(path, design=path)),
    "joined": (
        "chr pos a1 a2 beta\nX 1 T A 0.5\nX 2 C T -1\n",
        lambda path: beside_sync(path, effects=path, times=[0, 5], same_strand=True),
    ),
    "model": (MODEL, dme.read_model),
    "demes": (DEMES, dme.read_demes),
}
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
@SEEDED
@given(data=st.data())
def test_any_content(tmp_path_factory, kind, data):
    sample, read = READERS[kind]
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(data.draw(contents(sample)))
    with contextlib.suppress(ValueError):
        read(path)


PLAIN = st.sampled_from([*ODD, "mean", "gen", "rep", "separate", 0, 1, 4, -1, 0.5, True])
VALUES = PLAIN | st.lists(PLAIN, max_size=2) | st.dictionaries(PLAIN, PLAIN, max_size=2)


@pytest.mark.parametrize("text", [TABLE, SITES, SYNC], ids=["table", "sites", "sync"])
@SEEDED
@given(data=st.data())
def test_any_options(tmp_path_factory, text, data):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_text(text)
    format, needed = ("sync", {"times": [0, 5]}) if text == SYNC else ("table", {})
    names = st.sampled_from([name for name in OPTIONS if format in OPTIONS[name].formats])
    with contextlib.suppress(ValueError):
        read_data(path, **needed | data.draw(st.dictionaries(names, VALUES, max_size=2)))
