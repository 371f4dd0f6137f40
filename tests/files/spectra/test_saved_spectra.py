"""Spectra that other programs and spreadsheets saved."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_equal

import dme_jax as dme
from dme_jax._files.data import read_data

NAN = np.nan
SYN, MIS = [900, 30, 14, 9, 5], [2000, 41, 12, 6, 2]
WIDE = "derived_count,syn,mis\n0,900,2000\n1,30,41\n2,14,12\n3,9,6\n4,5,2\n"


def counts(spectra):
    return {name: one.counts.tolist() for name, one in spectra.items()}


@pytest.mark.filterwarnings("ignore:Left out line 9 as a summary")
@pytest.mark.parametrize(
    "text",
    [
        WIDE,
        "Sample 7\n\n" + WIDE.replace(",", ";") + "Total;958;2061\n",
        "syn,mis\n900,2000\n30,41\n14,12\n9,6\n5,2\n",
        '"","syn","mis"\n"1",900,2000\n"2",30,41\n"3",14,12\n"4",9,6\n"5",5,2\n',
        "class,0,1,2,3,4\nsyn,900,30,14,9,5\nmis,2000,41,12,6,2\n",
        "\td0_0\td0_1\td0_2\td0_3\td0_4\nsyn\t900\t30\t14\t9\t5\nmis\t2000\t41\t12\t6\t2\n",
        "class,k,count\n"
        + "".join(f"syn,{k},{SYN[k]}\nmis,{k},{MIS[k]}\n" for k in (4, 2, 3, 0, 1)),
    ],
)
def test_a_table_in_any_layout(saved, text):
    assert counts(dme.read_spectra(saved(text))) == {"syn": SYN, "mis": MIS}


def test_a_workbook_a_frame_and_a_bare_line(saved, tmp_path):
    frame = pd.read_csv(saved(WIDE))
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for source in (frame, tmp_path / "a.xlsx"):
        assert counts(dme.read_spectra(source)) == {"syn": SYN, "mis": MIS}
    assert counts(dme.read_spectra(saved("900.0 30.0 14.0 9.0 5.0 \n"))) == {"all": SYN}


@pytest.mark.parametrize("folded", [False, True])
def test_a_spectrums_own_table_is_read_back(folded):
    spectrum = dme.Spectrum([SYN, MIS, np.zeros(5)]).mask(0)
    spectrum = spectrum.fold() if folded else spectrum
    (read,) = dme.read_spectra(spectrum.to_dataframe()).values()
    assert_equal(read.counts, spectrum.counts)
    assert read.folded == folded


def test_times_give_a_list_and_populations_a_prefix():
    rows = [(p, t, k, SYN[k] + t) for p in "AB" for t in (50, 10) for k in range(5)]
    frame = pd.DataFrame(rows, columns=["population", "time", "derived_count", "count"])
    spectra = dme.read_spectra(frame)
    assert list(spectra) == ["A_all", "B_all"]
    assert [(one.time, one.counts[1]) for one in spectra["B_all"]] == [(10, 40), (50, 80)]
    shifted = dme.read_spectra(frame, populations="B", sampled_at=1000)
    assert [one.time for one in shifted["all"]] == [960, 1000]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("syn\n30\n14\n9\n", {"copies": 4}, [NAN, 30, 14, 9, NAN]),
        ("k,syn\n1,30\n3,9\n", {"copies": 5}, [NAN, 30, 0, 9, 0, NAN]),
        ("minor_count,syn\n0,900\n1,39\n2,14\n", {"copies": 4}, [900, 39, 14, NAN, NAN]),
        ("syn\n39\n14\n8\n", {"copies": 6, "folded": True}, [NAN, 39, 14, 8, NAN, NAN, NAN]),
        ("syn\n900\n39\n14\n0\n0\n", {}, [900, 39, 14, NAN, NAN]),
    ],
)
def test_entries_are_placed_by_the_number_of_copies(saved, text, options, expected):
    assert_equal(dme.read_spectra(saved(text), **options)["syn"].counts, expected)
    if options:
        with pytest.raises(ValueError, match="as `copies`"):
            dme.read_spectra(saved(text), **options | {"copies": None})


def test_a_class_that_ends_early_is_doubted(saved):
    rows = [f"syn,{k},{SYN[k]}\nmis,{k},{MIS[k]}\n" for k in range(4)]
    path = saved("class,k,count\n" + "".join(rows) + "syn,4,5\n")
    with pytest.warns(UserWarning, match="The counts of mis end before those of syn"):
        dme.read_spectra(path)
    assert [one.copies for one in dme.read_spectra(path, copies=4).values()] == [4, 4]


def test_blocks_of_several_files_are_matched_by_name(saved):
    def table(name, blocks):
        rows = [f"{block},{k},{SYN[k] + x}\n" for block, x in blocks.items() for k in range(5)]
        return saved(f"block,k,{name}\n" + "".join(rows), f"{name}.csv")

    spectra = dme.read_spectra([table("syn", {"X": 1, "Y": 2}), table("mis", {"Y": 4, "X": 3})])
    assert [one.counts[:, 1].tolist() for one in spectra.values()] == [[31, 32], [33, 34]]


def test_the_options_of_every_format(saved):
    path = saved(WIDE)
    spectra = dme.read_spectra(
        path, classes="both=syn|mis", total_sites="sum", folded=True, mask=[1], sampled_at=70
    )
    assert_equal(spectra["both"].counts, [2907, NAN, 26, NAN, NAN])
    assert (spectra["both"].sites, spectra["both"].time) == (3019, 70)
    assert "26 variable sites of 3,019, 4 gene copies, folded, 1 masked entry" in str(spectra)
    spectra = dme.read_spectra(path, project=2, total_sites={"syn": 1e4})
    assert_allclose(spectra["syn"].counts[1], 30 / 2 + 14 * 2 / 3 + 9 / 2)
    assert (spectra["syn"].sites, spectra["mis"].sites) == (1e4, None)


JOINT = np.arange(1.0, 13).reshape(3, 4)


def dadi(header, values, mask=None):
    rows = [values] if mask is None else [values, np.asarray(mask, dtype=int)]
    return "\n".join([header, *(" ".join(map(str, np.ravel(row))) for row in rows)]) + "\n"


def test_dadi_files(saved):
    old = saved("# made by hand\n" + dadi("5", SYN), "syn.txt")
    masked = saved(dadi('5 unfolded "A"', MIS, [1, 1, 0, 0, 1]), "mis.fs")
    spectra = dme.read_spectra([old, masked])
    assert_equal(counts(spectra), {"syn": SYN, "mis": [NAN, NAN, 12, 6, NAN]})
    folded = saved(dadi("5 folded", [0, 39, 14, 0, 0], [1, 0, 0, 1, 1]), "a.fs")
    assert_equal(counts(dme.read_spectra(folded)), {"a": [NAN, 39, 14, NAN, NAN]})


def test_a_joint_spectrum_is_summed_over_the_other_population(saved):
    path = saved(dadi('3 4 unfolded "A" "B b"', JOINT, np.isin(JOINT, [1, 12])), "s.fs")
    expected = {"A_s": [NAN, 26, NAN], "B b_s": [NAN, 18, 21, NAN]}
    assert_equal(counts(dme.read_spectra(path)), expected)
    is_major = np.add.outer(range(3), range(4)) > 2
    folded = np.where(is_major, 0, JOINT + JOINT[::-1, ::-1])
    path = saved(dadi('3 4 folded "A" "B"', folded, is_major | (JOINT == 1)), "s.fs")
    assert_equal(counts(dme.read_spectra(path, populations="B")), {"s": [NAN, 39, NAN, NAN]})


def test_a_polydfe_file_adds_up_its_fragments(saved):
    text = "# genes\n2 1 4\n\n10 4 3 500 7 480\n20 10 6 700 9 650\n# selected\n41\t12\t6.5\t3000\n"
    spectra = dme.read_spectra(saved(text, "a.txt"))
    expected = {"neutral": [NAN, 30, 14, 9, NAN], "selected": [NAN, 41, 12, 6.5, NAN]}
    assert_equal(counts(spectra), expected)
    remarked = saved(text.replace("2 1 4", "2 1 4  # fragments and copies"), "b.txt")
    assert_equal(counts(dme.read_spectra(remarked)), expected)
    assert [one.sites for one in spectra.values()] == [1200, 3000]
    assert "divergence are not used" in str(spectra)


def test_read_data_tells_spectra_from_series(saved):
    for text in (WIDE, "neutral,selected\n900,2000\n30,41\n14,12\n", dadi("5 unfolded", SYN)):
        assert "Spectrum '" in read_data(saved(text))[1]
    assert "Spectrum 'a'" in read_data(saved("a,b\n900,2000\n30,41\n14,12\n"), spectra=True)[1]
    series = saved("time,derived_count\n0,3\n5,7\n")
    assert read_data(series, count="derived_count", copies=10)[0].frequency.tolist() == [0.3, 0.7]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (WIDE.replace("14", "-14"), {}, "Line 4, column syn is -14"),
        (WIDE + "4,1,1\n", {}, "Line 7 repeats an entry"),
        (WIDE.replace("\n1,", "\n0.25,"), {}, "whole numbers of copies, and not frequencies"),
        (WIDE, {"classes": "sin"}, "Did you mean 'syn'"),
        (WIDE, {"classes": "syn,both=syn|mis"}, "puts syn in both syn and both"),
        (WIDE, {"total_sites": 1e6}, "there are 2 classes"),
        (WIDE, {"total_sites": "syn=5"}, "total_sites of syn: sites is 5, but 53 sites vary"),
        (WIDE, {"project": 9}, "only make the sample smaller"),
        (WIDE, {"regions": "a.bed"}, "Unknown option for a spectra-table file"),
        ("syn\n900\n9\n1\n0\n0\n", {}, "may be folded"),
        ("syn,mis\n-,-\n900,2000\n30,41\n14,12\n", {}, "not clear which entry"),
        ("syn\n900\n30\n\n9\n5\n", {}, "may be a masked entry, which needs NA"),
        ("k,syn\n0,900\n1,390\n2,140\n3,NA\n4,0\n", {}, "may be folded"),
        ("syn,mis\n900,2000\n30,41\n", {}, "this ends sooner"),
        ("5 folded\n0 39 14 9 0\n", {}, "says folded, but 9 sites have over half"),
        ("5 unfolded\n1 2 3 4\n", {}, "calls for a line of 5 counts"),
        ("3 unfolded\n1 -2 3\n", {}, "Line 2 has the count -2"),
        ("3 unfolded\n1,5 2 3\n", {}, "Line 2 has '1,5'"),
        ("3 folded\n1 2 0\n", {"folded": False}, "the file's spectra are folded"),
        ("3 unfolded\n1 2 3\n1 0 1\n", {"total_sites": "sum"}, "there is no sum"),
        ("1 1 4\n5 3 2 100\n", {}, "but 1 lines follow"),
        ("1 1 4\n5 3 2 100\n5 3 100\n", {}, "Line 3 has 3 numbers"),
    ],
)
def test_a_fault_is_named(saved, text, options, message):
    with pytest.raises(ValueError, match=message):
        dme.read_spectra(saved(text), **options)


def test_real_files_open_as_they_are(real):
    mende = dme.read_spectra(real / "mende_spectra.csv")
    assert [(x.copies, x.counts[1]) for x in mende.values()] == [
        (170, 18857),
        (170, 26296),
        (170, 685),
    ]
    birch = dme.read_spectra(real / "birch_polydfe.txt")["neutral"]
    assert_allclose([birch.counts[1], birch.sites], [2000.15324, 262592.667])
    guide = dme.read_spectra(real / "fastdfe_spectra.csv", total_sites="sum")
    assert guide["neutral"].sites == 179_480
    joint = dme.read_spectra(sorted(real.glob("yri_ceu_*.fs")))
    assert [one.copies for one in joint.values()] == [20] * 4
