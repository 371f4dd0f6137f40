"""Sync and VCF files with faulty lines, and sync files that other programs have rewritten."""

import pytest
from numpy.testing import assert_allclose

import dme_jax as dme
from dme_jax._files.data import read_data

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CELLS = "6:4:0:0:0:0 2:8:0:0:0:0"
FAULTS = {
    "sync": [
        "1 {} A 6:4:0:0:0:0",
        "1 {} A 6:-4:0:0:0:0 2:8:0:0:0:0",
        "1 {} A 6:4:0:0:0 2:8:0:0:0:0",
        f"1 {{}} A {CELLS} 1:1:0:0:0:0",
        f"1 x{{}} A {CELLS}",
    ],
    "vcf": [
        "1 {} . A G . . . GT:AD 0/1:6,4",
        "1 {} . A G . . . GT:AD 0/1:6,4 0/1:2,8 0/1:1,1",
        "1 {} . A G . . . GT:AD 0/1:6,x 0/1:2,8",
        "1 {} . A G . . . GT:AD 0/1:6,-4 0/1:2,8",
        "1 {} . A G . . . GT:AD 0/1:6,4,1 0/1:2,8",
        "1 {} . A G . . . GT:AD 0/1:6,4:7 0/1:2,8",
        "undeclared {} . A G . . . GT:AD 0/1:6,x 0/1:2,8",
        "1 x{} . A G . . . GT:AD 0/1:6,4 0/1:2,8",
        "1 {}",
    ],
}


@pytest.fixture
def read(request, saved):
    """Read so many sites, of which those at some places from 0 are this faulty line."""

    def reader(kind, total, places=(), fault=None, end="\n", **options):
        sound, header = f"1 {{}} A {CELLS}", ""
        if kind == "vcf":
            sound, options = "1 {} . A G . . . GT:AD 0/1:6,4 0/1:2,8", {"field": "AD"} | options
            header = request.getfixturevalue("vcf")("a b", []).read_text()
        fault = fault or FAULTS[kind][1]
        lines = [(fault if i in places else sound).format(i + 1) for i in range(total)]
        path = saved(header + "\n".join(lines).replace(" ", "\t") + end, f"a.{kind}")
        return getattr(dme, f"read_{kind}")(path, times=[0, 5], **{"per_site": True} | options)

    return reader


@pytest.mark.parametrize("place", [0, 17, 29])
@pytest.mark.parametrize(("kind", "fault"), [(k, fault) for k in FAULTS for fault in FAULTS[k]])
def test_one_malformed_site_is_dropped_and_counted(read, kind, fault, place):
    sites = read(kind, 30, [place], fault)
    assert sites.dropped == {"malformed": 1} and "The first malformed site: " in str(sites)
    assert list(sites.observations) == [f"1:{i + 1}" for i in range(30) if i != place]
    assert_allclose(sites.observations.frequency, [[0.4, 0.8]] * 29)


@pytest.mark.parametrize("call", ["0/x", "0/2"])
def test_a_malformed_call_in_an_undeclared_contig(read, call):
    sites = read("vcf", 30, [3], f"other {{}} . A G . . . GT {call} 0/1", field="GT")
    assert sites.kept == 29 and sites.dropped == {"malformed": 1}


@pytest.mark.parametrize("kind", FAULTS)
def test_malformed_sites_must_be_few_or_a_small_share(read, kind):
    assert read(kind, 220, range(100, 111)).kept == 209
    with pytest.raises(ValueError, match="11 of 219 sites are malformed, which is too many"):
        read(kind, 219, range(100, 111))
    with pytest.warns(UserWarning, match="10 of 40 sites are malformed"):
        assert read(kind, 40, range(30, 40)).kept == 30


@pytest.mark.parametrize("kind", FAULTS)
def test_only_the_wanted_sites_need_be_sound(read, kind):
    assert read(kind, 80, range(60, 80), sites="1:2").kept == 1
    with pytest.raises(ValueError, match=r"a\.\w+: Line \d+ (is|has)"):
        read(kind, 80, [70], sites="1:71")


@pytest.mark.parametrize("kind", FAULTS)
def test_a_file_that_was_cut_short_is_refused(read, kind):
    assert read(kind, 30, end="").kept == 30
    with pytest.raises(ValueError, match="may have been cut short"):
        read(kind, 30, [29], FAULTS[kind][0], end="")


def test_joined_files_must_list_their_samples_alike(saved, vcf):
    sync = f"#chr pos ref a b\n1 1 A {CELLS}\n"
    calls = vcf("a b", ["1 1 . A G AD 6,4 2,8"]).read_text()
    for text, reader, gap in ((sync, dme.read_sync, " "), (calls, dme.read_vcf, "\t")):
        again = text.replace(f"\n1{gap}1", f"\n1{gap}2")
        assert reader(saved(text + again), times=[0, 5]).kept == 2
        with pytest.raises(ValueError, match="second header, with other samples"):
            reader(saved(text + again.replace(f"a{gap}b", f"b{gap}a")), times=[0, 5])


ROWS = [["2L", "7", "A", *CELLS.split()], ["2L", "100000", "A", *CELLS.split()]]
HEADER = ["chr", "pos", "ref", "a", "b"]


def written(rows, delimiter="\t", quote=""):
    return "".join(delimiter.join(quote + x + quote for x in row) + "\n" for row in rows)


SAVED = {
    "quoted": written([HEADER, *ROWS], quote='"'),
    "quoted, with no header": written(ROWS, " ", '"'),
    "R's row names": written([HEADER, ["1", *ROWS[0]], ["2", *ROWS[1]]], quote='"'),
    "R's positions": written(ROWS).replace("100000", "1e+05"),
    **{f"100{x}000": written(ROWS).replace("100000", f"100{x}000") for x in ",. "},
    "commas": written([["", *HEADER], ["1", *ROWS[0]], ["2", *ROWS[1]]], ",", '"'),
    "semicolons": written([HEADER, *ROWS, [""] * 5], ";"),
    "p-values": written([[*ROWS[0], "1.2e-07"], [*ROWS[1], "NaN"]]),
    "named p-values": written([[*HEADER, "p"], [*ROWS[0], "0.5"], [*ROWS[1], "1"]]),
    "p-values and genes": written([[*ROWS[0], "0.5", "Adh"], [*ROWS[1], "1", "no gene"]]),
    "odds ratios too": written([[*ROWS[0], "0.6", "-0.1"], [*ROWS[1], "NA", "Inf"]]),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_sync_file_however_it_was_saved(saved, form):
    named = {"samples": "a,b"} if "chr" in SAVED[form] else {}
    series, summary = read_data(saved(SAVED[form], "a.txt"), times=[0, 5], per_site=True, **named)
    assert list(series) == ["2L:7", "2L:100000"]
    assert_allclose(series.frequency, [[0.4, 0.8]] * 2)
    assert ("follows the counts" in summary) == ("p-values" in form or "odds" in form)
