"""However a table was saved, it gives the same numbers or a message that names the cause."""

import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import dme_jax as dme
from dme_jax._files.tables import table
from dme_jax._files.tables.grids import delimited, lines, rows, workbook

CLEAN = "generation,trait_mean\n0,1.5\n10,2.25\n20,-3.125\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "spaces and decimal commas": SEMICOLONS.replace(";", " "),
    "semicolons": SEMICOLONS,
    "declared": "sep=;\n" + SEMICOLONS,
    "quoted commas": 'gen,mean\n0,"1,5"\n10,"2,25"\n20,"-3,125"\n',
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Größe der Körner\n" + SEMICOLONS).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Oil content, Illinois\nYear,2020\n,\n" + CLEAN + "\nSource: our records\n",
    "title with numbers": "Trial 2 of 2020\n" + CLEAN.replace(",", " "),
    "comments": '# 5" ears, dried\n' + CLEAN + "#30,9\n",
    "commented header": "# " + CLEAN.replace(",", " "),
    "case": CLEAN.replace("generation,trait_mean", " Generation , Trait mean (g)"),
    "missing": CLEAN + "30,NA\n\n40,.\n50,\n60,#N/A\n",
    "order": "trait_mean,gen\n−3.125,20\n1.5,0\n2.25e0,10\n",
    "row names": '"gen" "mean"\n"1" 0 1.5\n"2" 10 2.25\n"3" 20 -3.125\n',
    "notes": 'gen,mean,note\n0,1.5,"wet;\ncold"\n10,2.25,a;b\n20,-3.125,T\n',
}


def assert_clean(observations):
    np.testing.assert_array_equal(observations.times, [0, 10, 20])
    np.testing.assert_array_equal(observations.trait_mean, [1.5, 2.25, -3.125])


def book(**sheets):
    made = openpyxl.Workbook()
    for name, content in sheets.items():
        sheet = made.create_sheet(name)
        for row in content:
            sheet.append(row)
    made.save(buffer := io.BytesIO())
    return buffer.getvalue()


SHEET = [["Oil"], [], ["Generation", "Trait mean"], [0, 1.5], [10, "2.25"], [20, -3.125], [30]]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_numbers(saved, form):
    assert_clean(dme.read_observations(saved(FORMS[form])))


@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
def test_odd_lines_far_down_a_table_are_judged_alike(saved, monkeypatch, delimiter):
    monkeypatch.setattr(lines, "_BLOCK", 100)
    monkeypatch.setattr(delimited, "_BLOCK_CELLS", 1)
    monkeypatch.setattr(delimited, "_LEAST_BLOCK_ROWS", 7)
    means = np.random.default_rng(0).normal(size=400) * 1e-5
    data = [f'{i},{mean!r},"a,b"' for i, mean in enumerate(means.tolist())]
    data[260], data[270] = f'260,{means[260]},5"', f'270,{means[270]},"wet\ncold"'
    data[300:300] = ["gen,mean,note", "# 1,2,3", '"","",""', "", '# 5" ears', "500,NA,lost"]
    text = "\n".join(["gen,mean,note", *data, "Source"]).replace(",", delimiter)
    series = dme.read_observations(saved(text))
    np.testing.assert_array_equal(series.times, np.arange(400))
    np.testing.assert_array_equal(series.trait_mean, means)
    for fault, message in [("350,1", " has 2 cells"), ("350,x,y", ", column mean is 'x'")]:
        faulty = text.replace(data[356].replace(",", delimiter), fault.replace(",", delimiter))
        with pytest.raises(ValueError, match=f"Line 359{message}"):
            dme.read_observations(saved(faulty))


@pytest.mark.parametrize("times", [1, 30])
def test_labels_keep_their_spelling(saved, times):
    for names in (["01", "1", "1.10"], ["01", "1", "2"], ["TRUE", "FALSE"]):
        text = "".join(f"{name},{time},1.5\n" for name in names for time in range(times))
        assert set(dme.read_observations(saved("line,gen,mean\n" + text))) == set(names)


def test_workbooks_and_frames(saved):
    assert_clean(dme.read_observations(saved(book(notes=[["See over"]], oil=SHEET))))
    assert_clean(dme.read_observations(saved(book(a=[[1, 2]], b=SHEET)), sheet="b"))
    frame = pd.read_csv(io.StringIO(CLEAN))
    assert_clean(dme.read_observations(frame))
    assert_clean(dme.read_observations(frame.set_index("generation")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("generation,trait_mean\n", "header generation, trait_mean, but no rows"),
        ("gen\tmean\n0\t1,234\n", "1.234 or 1234. Set `decimal`"),
        ("gen;mean\n0;1.234\n", "1.234 or 1234"),
        ('gen,mean\n0,1.5\n1,"1,234"\n', "Line 3, column mean is '1,234'"),
        ("gen;mean\n0;1.5\n1;2,5\n", "Line 3, column mean is '2,5'"),
        ("gen,mean\n0,1,5\n1,2,5\n", "Line 2 has 3 cells"),
        ("gen mean se\n0 1 2\n1 2\n", "Line 3 has 2 cells"),
        ("gen,mean\n0,1\n1,2_0\n", "'2_0', which is not a number"),
        ("gen,mean\n0,1\n1,25%\n", "Line 3, column mean is '25%', but line 2 has '1'"),
        ("gen,mean\n0,inf\n", "Line 2, column mean is inf"),
        ('gen,mean,note\n0,1,"a\n1,2,b\n', "Line 2 opens a quote"),
        ("line,gen,mean\n#1,0,1\nb,0,2\n", "name or a comment"),
        ("gen,mean\n,1\n1,2\n", "Line 2 has a value but no time"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (book(a=SHEET, b=SHEET), "Choose one with `sheet`"),
        (book(a=[*SHEET, [40, "=B4+1"]]), "B8 is a formula with no saved value"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_faults_are_named(saved, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        dme.read_observations(saved(content))


@pytest.mark.parametrize(("decimal", "value"), [(",", 1.234), (".", 1234)])
def test_the_option_settles_a_doubtful_mark(saved, decimal, value):
    path = saved("gen\tmean\n0\t1,234\n")
    assert dme.read_observations(path, decimal=decimal).trait_mean[0] == value


def test_a_first_row_of_data_is_never_taken_for_a_header(saved):
    path = saved("a,0,1.5\na,10,2.25\na,20,-3.125\n")
    with pytest.raises(ValueError, match="may be data"):
        dme.read_observations(path, time=2, trait_mean=3)
    assert_clean(dme.read_observations(path, time=2, trait_mean="3", header=0))


def test_own_marks_of_missing_values_and_code_pages(saved):
    assert_clean(dme.read_observations(saved(CLEAN + "30,-999.0\n40,lost\n"), missing="-999,lost"))
    path = saved("line,gen,mean\nверх,0,1\n", encoding="cp1251")
    assert list(dme.read_observations(path, encoding="cp1251")) == ["верх"]


def test_what_is_not_a_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no such file"):
        dme.read_observations(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="folder"):
        dme.read_observations(tmp_path)


def test_limits_count_what_is_unpacked(saved, monkeypatch):
    monkeypatch.setattr(table, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="more than 1 MB"):
        dme.read_observations(saved(gzip.compress(b"0,1\n" * 2**19)))
    monkeypatch.setattr(workbook, "MAX_UNPACKED", 2**20)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * 2**21)
    with pytest.raises(ValueError, match="unpacks to over 1 MB"):
        dme.read_observations(saved(buffer.getvalue()))
    monkeypatch.setattr(rows, "MAX_CELLS", 5)
    with pytest.raises(ValueError, match="more than 5 cells"):
        dme.read_observations(saved(CLEAN))
