import bz2
import contextlib
import csv
import gzip
import io
import lzma
import pickle
import random
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import read_cells
from stratdsl.errors import StratError

CLEAN = "city,x\nZürich,1.5\nNA,-2\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name.replace("_", "."), text)
    return buffer.getvalue()


WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
SAVED = {codec: (CLEAN.encode(codec), [2, 3]) for codec in ["utf-8", "utf-8-sig", "cp1252", *WIDE]} | {
    "gzip": (gzip.compress(CLEAN.encode("utf-16"), mtime=0), [2, 3]),
    "bzip2": (bz2.compress(CLEAN.encode()), [2, 3]),
    "xz": (lzma.compress(CLEAN.encode(), preset=0), [2, 3]),
    "zip": (zipped(data_csv=CLEAN, readme_txt="notes"), [2, 3]),
    "windows": (CLEAN.replace("\n", "\r\n") + "\x1a", [2, 3]),
    "old mac": (CLEAN.replace("\n", "\r"), [2, 3]),
    "no last line end": (CLEAN.strip(), [2, 3]),
    "tabs": (CLEAN.replace(",", "\t"), [2, 3]),
    "pipes": (CLEAN.replace(",", "|"), [2, 3]),
    "semicolons": ("city;x\nZürich;1,5\nNA;-2\n", [2, 3]),
    "declared": ("sep=;\ncity;x\nZürich;1,5\nNA;-2\n", [3, 4]),
    "title": ("Sales; all regions\n\n" + CLEAN, [4, 5]),
    "padded title": ("Sales,\n,\n" + CLEAN, [4, 5]),
    "title with a comma": ("Sales, net\ncity;x\nZürich;1,5\nNA;-2\n", [3, 4]),
    "many notes": ("# note\n" * 6 + CLEAN, [8, 9]),
    "blank rows": ('\ncity,x\n\nZürich,1.5\n , \n"",""\nNA,-2\n\n\n', [4, 7]),
    "trailing separators": ("city,x,,\nZürich,1.5,,\nNA,-2\n", [2, 3]),
    "trailing on rows": ("city,x\nZürich,1.5\nNA,-2,\n", [2, 3]),
    "empty first column": (",city,x\n,Zürich,1.5\n,NA,-2\n", [2, 3]),
    "spaces": (' city , x \n "Zürich" , 1.5 \nNA\u00a0,\u00a0-2\n', [2, 3]),
    "decomposed": (CLEAN.replace("ü", "u\u0308"), [2, 3]),
}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("expected", [(), ("x", "city", "w")])
def test_every_way_of_saving_gives_the_same_rows(opened, collect, form, expected):
    content, lines = SAVED[form]
    source = opened(content, expected)
    assert source.header == ["city", "x"]
    assert collect(source, city="label", x="number") == {"city": ["Zürich", "NA"], "x": [1.5, -2], "lines": lines}


def test_expected_names_tell_a_header_from_a_title_as_wide(opened):
    assert opened("Station,Oslo\nYear,2020\n" + CLEAN, ["X"]).header == ["city", "x"]


def test_a_label_that_the_model_mentions_is_not_a_header(opened):
    assert opened("a,b\n1,train\n2,test\n", ["train", "typo"]).header == ["a", "b"]


def test_an_unnamed_column_is_named_for_its_position(opened):
    assert opened(",x\n2020-01-01,1\n").header == ["column_1", "x"]


def test_one_column_with_decimal_commas(opened, collect):
    assert collect(opened("x\n2\n1,5\n2,25\n"), x="number")["x"] == [2, 1.5, 2.25]


@pytest.mark.parametrize(("separator", "text"), [("space", " a   x\n 1   2.5 \n"), ("\\t", "a\tx\n1\t2.5\n")])
def test_a_stated_separator(opened, collect, separator, text):
    assert collect(opened(text, separator=separator), x="number")["x"] == [2.5]


def test_code_pages(opened, collect):
    content = "город,x\nМосква,1\n".encode("cp1251")
    assert collect(opened(content, encoding="cp1251"), город="label")["город"] == ["Москва"]
    assert opened(content, ["город"]).header == ["город", "x"]
    assert "Windows-1252" in opened(content).notes[0]


def test_joined_files_in_two_encodings_agree_on_a_label(opened, collect):
    source = opened(CLEAN.encode() + "Zürich,3\n".encode("cp1252"))
    assert collect(source, city="label")["city"] == ["Zürich", "NA", "Zürich"]


def test_a_very_long_cell(opened, collect):
    assert collect(opened(f'a,x\n"{"y" * 200_000}",1\nb,2\n'), x="number")["x"] == [1, 2]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "data.csv is empty"),
        (",,\n \n", {}, "data.csv is empty"),
        ("a,x\n\n", {}, "a header but no rows"),
        ("a,x\n1,2\n3\n4,5\n", {}, r"line 3: `3` has 1 field where the header \(line 1\) has 2"),
        ("a,x\n1,2\n3,4,5\n6\n", {}, "line 3: `3,4,5` has 3 fields"),
        ("a,x\n0,1,2\n1,3,4\n", {}, "line 2: `0,1,2` has 3 fields"),
        ('a,x\n1,2\n"3,4\n5,6\n', {}, "line 3: a quote"),
        ('a,x\n"b,2\nc,4\n"d,6\n', {}, "line 2: a quote"),
        ("a,x\n1,2\n3,\0\n", {}, "line 3 holds a zero byte"),
        ("a,X,X\n1,2,3\n", {}, "occurs more than once"),
        ("a,b\n1,2\n", {}, "has no column `x`"),
        (bytes(range(256)) * 4, {}, "not a table"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "damaged or cut short"),
        (zipped(a_csv=CLEAN)[:-30], {}, "damaged or cut short"),
        (zipped(a_csv=CLEAN, b_csv=CLEAN), {}, "holds `a.csv` and `b.csv`"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, "save it as .xlsx"),
        (CLEAN.encode("utf-16")[:-1], {}, "not valid `utf-16`"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "line 2: the text is not valid `utf-8`"),
        (CLEAN, {"encoding": "klingon"}, "`klingon` is unknown"),
        (CLEAN, {"encoding": "hex"}, "`hex` is unknown"),
        (CLEAN, {"separator": "::"}, "one character"),
        (CLEAN, {"decimal": ";"}, "decimal must be"),
        (CLEAN, {"dates": "iso"}, "dates must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_gets_a_message(opened, collect, content, options, message):
    with pytest.raises(StratError, match=message):
        collect(opened(content, **options), x="number")


def test_floats_are_exact(opened, collect):
    numbers = (np.random.default_rng(0).normal(size=300) * np.logspace(-9, 9, 300)).tolist()
    assert collect(opened("x\n" + "\n".join(map(repr, numbers))), x="number")["x"] == numbers


@pytest.mark.parametrize(("ending", "codec"), [("\n", "utf-8"), ("\r\n", "utf-8-sig"), ("\r", "cp1252")])
def test_cuts_respect_quotes_and_keep_line_numbers(opened, collect, small_pieces, ending, codec):
    labels = random.Random(0).choices(["é", "a,b", "two\nlines", 'say "a",\n"b"', '5" nail'], k=80)
    buffer, lines = io.StringIO(), []
    buffer.write("Title\nx,label\n")
    for i, label in enumerate(labels):
        buffer.write("\n" * (i % 7 == 0))
        lines.append(buffer.getvalue().count("\n") + 1)
        csv.writer(buffer, lineterminator="\n").writerow([i, label])
    text = buffer.getvalue().replace('"5"" nail"', '5" nail').replace("\n", ending)
    source = opened(text.encode(codec))
    assert len(source.partitions()) > 3
    assert sum(partition.size for partition in source.partitions()) == len(text.encode(codec))
    assert collect(source, x="number", label="label") == {"x": list(range(80)), "label": labels, "lines": lines}
    sizes = [len(block.lines) for partition in source.partitions() for block in partition.read([])]
    assert [len(frame) for frame in read_cells(source)] == sizes


def test_a_partition_read_alone_follows_the_whole_source(opened, small_pieces):
    source = opened("t;x\n" + "03/04/2020;1.234\n" * 60 + "13/04/2020;0,5\n")
    columns = [Column("t", Kind.TIME), Column("x", Kind.NUMBER)]
    block = next(pickle.loads(pickle.dumps(source.partitions()[1])).read(columns))
    assert block.values[columns[0]][0] == np.datetime64("2020-04-03")
    assert block.values[columns[1]][0] == 1234


def test_partitions_may_not_disagree(opened, collect, small_pieces):
    with pytest.raises(StratError, match=r"line 43, column `t`: `04/13/2020` has the month first"):
        collect(opened("t\n13/04/2020\n" + "03/04/2020\n" * 40 + "04/13/2020\n"), t="time")


def test_one_column_as_several_kinds(opened):
    columns = [Column("x", kind) for kind in (Kind.NUMBER, Kind.LABEL, Kind.ORDER)]
    (block,) = opened("x\n007\n3.0\n").partitions()[0].read(columns)
    assert [list(block.values[column]) for column in columns] == [[7, 3], ["007", "3"], [7, 3]]


def test_cells_are_the_text_as_written(opened):
    (frame,) = read_cells(opened("a;b;b\n007;1,50;NA\n\n;5%;x\n"))
    assert list(frame.columns) == ["a", "b", "b"]
    assert frame.to_numpy().tolist() == [["007", "1,50", "NA"], ["", "5%", "x"]]


def test_csv_needs_no_extra(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN, encoding="utf-8")
    script = (
        "import sys; sys.modules.update(pyarrow=None, openpyxl=None, scipy=None)\n"
        "from stratdsl.data.readers import open_files, read_cells\n"
        "assert next(read_cells(open_files(sys.argv[1]))).shape == (2, 2)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.csv"], check=True)


def test_any_text_gives_rows_or_a_message(opened, collect):
    pieces = [*'ax,,;\t\n\n\r" 1%-|é\ufeff\u00a0', "2.5", "1,234", "NA", "1/2/2020", "sep=;\n"]
    rng = random.Random(0)
    for kind in list(Kind) * 40:
        with contextlib.suppress(StratError):
            found = collect(opened("x\n" + "".join(rng.choices(pieces, k=rng.randrange(10))), ["x"]), x=kind)
            assert len(found["x"]) == len(found["lines"])
