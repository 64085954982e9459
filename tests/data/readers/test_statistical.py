"""Stata and SAS files give what a frame of the same rows would."""

import gzip
import math
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from stratdsl.data.columns import Column, Kind
from stratdsl.data.readers import open_files, open_frame
from stratdsl.errors import StratError
from tests.support import solve

KINDS = {"x": "number", "y": "number", "g": "label"}
ROWS = pd.DataFrame(
    {
        "x": [0, 1.5, None, -2.25, None, 3],
        "y": [1, None, 2, 3, 4, 5],
        "g": ["Zürich", "Bern", "", "Bern", "Zürich", ""],
        "day": pd.to_datetime(["2020-01-03", None, "2020-01-05", "1959-12-31", "2020-01-07", "2020-01-08"]),
    }
)
NOTE = "special missing values, `.a` to `.z`, are read as missing in `y`"


def stata(folder, version=118):
    """`ROWS`, with `.a` in `y`."""
    rows = ROWS.fillna({"y": 777.0})
    rows.to_stata(folder / "plain.dta", write_index=False, version=version, convert_dates={"day": "td"})
    return (folder / "plain.dta").read_bytes().replace(struct.pack("<d", 777), bytes.fromhex("000000000001e07f"))


def ibm(value, code):
    if pd.isna(value) or value == 0:
        return (b"\0" if value == 0 else code).ljust(8, b"\0")
    power = math.floor(math.log2(abs(value)) / 4) + 1
    return bytes([64 + power + 128 * (value < 0)]) + int(abs(value) * 16.0 ** (14 - power)).to_bytes(7)


def xport(frame=ROWS):
    """A transport file as SAS's paper TS-140 lays it out, with `.A` in `y`."""

    def cards(data):
        return data + b" " * (-len(data) % 80)

    def header(kind, tail="0" * 30):
        return cards(f"HEADER RECORD*******{kind:8}HEADER RECORD!!!!!!!{tail}".encode())

    def about(first):
        return f"{first:24}{'9.4':8}{'Linux':32}01JAN20:00:00:00".encode() + cards(b"01JAN20:00:00:00")

    fields, columns = b"", []
    for place, (name, values) in enumerate(frame.items()):
        form = {"day": b"DATE", "moment": b"DATETIME"}.get(name, b"")
        if form:
            values = (values - pd.Timestamp("1960")) / pd.Timedelta(1, "D" if name == "day" else "s")
        is_text, code = name == "g", b"A" if name == "y" else b"."
        columns.append([cell.encode("cp1252").ljust(8) if is_text else ibm(cell, code) for cell in values])
        field = 1 + is_text, 0, 8, place + 1, name.encode().ljust(8), b" " * 40, form.ljust(8), 8 * place
        fields += struct.pack(">hhhh8s40s8s20xl52x", *field)
    parts = [header("LIBRARY"), about("SAS     SAS     SASLIB"), header("MEMBER", "000000000000000001600000000140")]
    parts += [header("DSCRPTR"), about("SAS     ROWS    SASDATA"), header("NAMESTR", f"{len(columns):010}" + "0" * 20)]
    return b"".join([*parts, cards(fields), header("OBS"), cards(b"".join(map(b"".join, zip(*columns, strict=True))))])


def sas7bdat():
    """`ROWS` as ReadStat wrote them, with `.A` in `y`, and the length of the names as SAS records it."""
    return gzip.decompress((Path(__file__).parent / "rows.sas7bdat.gz").read_bytes())


@pytest.fixture(params=["114", "118", "xport", "sas7bdat"])
def content(request, tmp_path):
    return stata(tmp_path, int(request.param)) if request.param.isdigit() else globals()[request.param]()


def test_the_rows_are_those_of_the_frame_with_one_note(content, opened, collect):
    source = opened(content, ["x", "day"], "rows.bin")
    assert collect(source, **KINDS) == collect(open_frame(ROWS), **KINDS)
    assert [note.partition(": ")[2] for note in source.notes] == [NOTE]
    assert opened(content, ["x"]).notes == []


def test_a_worker_reads_the_files_of_a_glob_for_itself(content, tmp_path):
    (tmp_path / "part1.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "part2.zip", "w") as archive:
        archive.writestr("ROWS.XPT", content), archive.writestr("readme.txt", "notes")
    sent, column = pickle.dumps(open_files(tmp_path / "part*").partitions()), Column("x", Kind.NUMBER)
    assert b"Bern" not in sent
    values = [block.values[column] for partition in pickle.loads(sent) for block in partition.read([column])]
    np.testing.assert_array_equal(values, [ROWS.x, ROWS.x])


def test_a_file_that_is_cut_short_gets_a_message(content, opened):
    end = len(content) - (4100 if len(content) > 16_000 else 170 if content.startswith(b"<") else 70)
    for size in (60, 700, end):
        with pytest.raises(StratError, match=r"rows\.bin is damaged or cut short"):
            opened(content[:size], name="rows.bin")


def test_dates_are_dates(opened, collect, tmp_path):
    rows = ROWS.assign(moment=ROWS.day + pd.Timedelta(seconds=3723))
    times = {"day": "time", "moment": "time"}
    assert collect(opened(xport(rows)), **times) == collect(open_frame(rows), **times)
    assert collect(opened(stata(tmp_path)), day="time") == collect(open_frame(rows), day="time")


@pytest.mark.parametrize("count", range(1, 7))
def test_blank_text_in_the_last_rows_of_a_transport_file_is_no_padding(opened, collect, count):
    rows = pd.DataFrame({"x": np.arange(count), "g": ""})
    assert collect(opened(xport(rows)), x="number")["x"] == list(range(count))


def test_a_transport_file_of_two_tables_is_refused(opened):
    with pytest.raises(StratError, match="is not one table in SAS's transport format"):
        opened(xport() + xport()[240:])


def test_value_labels_are_levels_in_the_order_of_their_codes(tmp_path):
    labels = {"grade": {1: "low", 2: "mid", 3: "high", 4: "high"}}
    rows = pd.DataFrame({"grade": [3, 1, 2, 4, 7], "y": [3.0, 1, 2, 3, 7]})
    rows.to_stata(tmp_path / "rows.dta", value_labels=labels)
    fit = solve("strata g = categories(grade)\ngraph path(g)\nloss squared(y)", tmp_path / "rows.dta")
    assert (fit.levels["g"], fit.rows.tolist()) == (("low", "mid", "high", "7"), [1, 1, 2, 1])
