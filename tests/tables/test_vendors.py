"""The files that vendors really give."""

import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import torchrisk as tr

DAYS = pd.date_range("2023-05-15", periods=3, name="Date")
CLOSE = pd.DataFrame({"LOW": [200.0, 220, 165], "XYZ": [10.0, 9, 18]}, index=DAYS)
RETURNS = [[0.1, -0.1], [-0.25, 1]]
WIDE = pd.concat(
    {
        "Open": CLOSE + 1,
        "Close": CLOSE.mul([2, 3, 4], axis=0),
        "Adj Close": CLOSE,
        "Volume": CLOSE**2,
    },
    axis=1,
    names=["Price", "Ticker"],
)
LONG = WIDE.stack().reset_index()
LAYOUTS = {
    "fields first": WIDE.to_csv(),
    "tickers first": WIDE.swaplevel(axis=1).sort_index(axis=1).to_csv(),
    "merged cells": ",LOW,,XYZ,\nDate,Close,Volume,Close,Volume\n"
    + "".join(f"{day:%F},{a},7,{b},8\n" for day, (a, b) in CLOSE.iterrows()),
    "joined names": WIDE.set_axis([f"{t}.{f}" for f, t in WIDE.columns], axis=1).to_csv(),
    "long by date": LONG.to_csv(index=False),
    "long by ticker": LONG.sort_values(["Ticker", "Date"], ascending=[True, False]).to_csv(),
    "long, unnamed": LONG[["Date", "Ticker", "Adj Close"]].to_csv(index=False, header=False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_prices(read, layout):
    found = read(LAYOUTS[layout], prices=True)
    assert found.columns == ["LOW", "XYZ"]
    np.testing.assert_allclose(found.values, RETURNS)
    assert any("left out" in note or "long form" in note for note in found.notes)


@pytest.mark.parametrize("layout", ["fields first", "tickers first", "long by date"])
def test_columns_override_the_choice(read, layout):
    np.testing.assert_allclose(
        read(LAYOUTS[layout], prices=True, columns="xyz").values, [[-0.1], [1]]
    )
    opens = read(LAYOUTS[layout], prices=True, columns="open")
    np.testing.assert_allclose(opens.values, (CLOSE + 1).pct_change()[1:])
    assert opens.columns == ["LOW", "XYZ"]


def test_a_long_table_is_never_read_as_one_series(read):
    np.testing.assert_allclose(
        read(LAYOUTS["long by date"], prices=True, order="oldest").values, RETURNS
    )
    undated = LONG.drop(columns="Date").to_csv(index=False)
    np.testing.assert_allclose(read(undated, prices=True, order="oldest").values, RETURNS)
    coded = (
        LONG.replace({"LOW": 17, "XYZ": 23}).rename(columns={"Ticker": "Firm"}).to_csv(index=False)
    )
    with pytest.raises(tr.TorchriskError, match="series="):
        read(coded, prices=True)
    np.testing.assert_allclose(read(coded, prices=True, series="firm").values, RETURNS)
    with pytest.raises(tr.TorchriskError, match="series 'XYZ', on the date of row 4"):
        read(LONG.drop(index=3).to_csv(index=False), prices=True)


@pytest.mark.parametrize(
    ("header", "column"),
    [
        ("Open,Close,Adj Close,Volume", "Adj Close"),
        ("Open,High,Close/Last,Volume", "Close/Last"),
        ("Open,Vol.,Price,Change %", "Price"),
        ("<OPEN>,<VOL>,<CLOSE>,RSI", "<CLOSE>"),
    ],
)
def test_one_stock(read, header, column):
    found = read(f"Date,{header}\n2023-05-15,1,2,40,4\n2023-05-16,5,6,50,8\n", prices=True)
    assert (found.columns, found.values.tolist()) == ([column], [[0.25]])


def test_tickers_that_look_like_fields_are_kept(read):
    assert read("Date,OPEN,LOW,KO\n2023-05-15,1,2,3\n2023-05-16,4,5,6\n", prices=True).columns == [
        "OPEN",
        "LOW",
        "KO",
    ]


@pytest.mark.parametrize("code", ["-99.99", "-999", "-9999.0"])
def test_codes_for_missing_values(read, code):
    content = f",Gold,Coal\n199811,0.5,{code}\n199812,-61,3\n199901,2,4\n"
    with pytest.raises(tr.TorchriskError, match="row 2, column 'Coal'.*code for a missing"):
        read(content)
    assert read(content, missing="drop", percent=True).values.tolist() == [
        [-0.61, 0.03],
        [0.02, 0.04],
    ]
    assert read(content, missing="keep").values[0, 1] == float(code)
    assert read(f"Profit\n{code}\n-20000\n").values[0, 0] == float(code)


COUNTING = {
    "months": "V1,A\n199902,3\n199901,2\n199812,1\n",
    "years": "X1,A\n1999,1\n2000,2\n2001,3\n",
    "quarter hours": "MTU,A\n"
    + "".join(
        f"29.10.2023 {a} - 29.10.2023 {b},{k}\n"
        for k, (a, b) in enumerate(
            [("02:30", "02:45"), ("02:45", "02:00"), ("02:00", "02:15"), ("02:15", "02:30")], 1
        )
    ),
    "a clock change, newest first": "t,A\n2023-11-05 02:00,4\n2023-11-05 01:00,3\n"
    "2023-11-05 01:00,2\n2023-11-05 00:00,1\n",
    "named zones": "t,A\n11/05/2023 1:10 AM EST,3\n11/05/2023 1:20 AM EDT,1\n"
    "11/05/2023 1:50 AM EDT,2\n",
    "a shell's dates": "t,A\nSun Nov  5 01:10:00 PST 2023,2\nSun Nov  5 01:20:00 PDT 2023,1\n",
    "offsets": "t,A\nOct 29 2023 02:05:00 GMT+0100 (Central European Standard Time),2\n"
    "Oct 29 2023 02:55:00 GMT+2,1\n",
    "the sixties": "d,A\n15-Mar-62,1\n15-Mar-68,2\n15-Mar-71,3\n",
    "the millennium": "d,A\n15/03/01,3\n15/03/99,2\n15/03/55,1\n",
    "pages": "d,A\n2023-01-01,1\n2023-01-02,2\nd,A\n2023-01-03,3\n",
}


@pytest.mark.parametrize("case", COUNTING)
def test_rows_come_in_order(read, case):
    values = read(COUNTING[case]).values
    assert values.tolist() == [[k + 1] for k in range(len(values))]
    assert len(values) > 1


@pytest.mark.parametrize("between", ["\nYearly\n,A,B,C\n", "\n,A,B,C\n", "Yearly\n,A,B,C\n"])
def test_two_tables(read, between):
    months = "".join(
        f"{year}{month:02},1,2\n" for year in range(1990, 2010) for month in range(1, 13)
    )
    for first in (months, "199001,1,2\n"):
        content = f"Monthly\n,A,B\n{first}{between}1990,3,4,5\n1991,6,7,8\n"
        found = read(content)
        assert found.values.tolist() == [[1, 2]] * first.count("\n")
        (row,) = (note.split("header=")[1].split()[0] for note in found.notes if "header=" in note)
        assert read(content, header=int(row)).values.tolist() == [[3, 4, 5], [6, 7, 8]]


def test_suffixes_and_an_empty_column(read):
    found = read("Day,Load,Plan\n2023-05-15,7.25k,n/a\n2023-05-16,3M,\n2023-05-17,-1.5B,-\n")
    assert (found.columns, found.values.flatten().tolist()) == (["Load"], [7250, 3e6, -1.5e9])
    assert read("1M,3M\n0.5,0.75\n0.25,0.5\n").columns == ["1M", "3M"]


@pytest.mark.parametrize("later", ["fine", 'wide 5"'])
def test_a_quote_that_is_left_open(read, later):
    notes = {300: '"about', 350: later}
    content = "A,Remark\n" + "".join(f"{k}.5,{notes.get(k, 'fine')}\n" for k in range(400))
    with pytest.raises(tr.TorchriskError, match="row 302.*quote"):
        read(content)
    assert len(read('A,Remark\n1.5,"two\nlines"\n2.5,one\n')) == 2


def test_percent_is_not_applied_twice(read):
    with pytest.raises(tr.TorchriskError, match="% sign already"):
        read("A\n1.5%\n", percent=True)


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_workbooks_without_values(tmp_path, stored):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    book.active.append(["A", "B"])
    book.save(path)
    with pytest.raises(tr.TorchriskError, match="no rows"):
        tr.read_scenarios(path)
    for row in ([1.5, 2], [2.5, 3], ["=A3*2", "=B3*2"]):
        book.active.append(row)

    def save(result):
        book.save(tmp_path / "b.xlsx")
        with zipfile.ZipFile(tmp_path / "b.xlsx") as source, zipfile.ZipFile(path, "w") as target:
            for name in source.namelist():
                target.writestr(
                    name, source.read(name).replace(b"<v></v>", b"<v />").replace(b"<v />", result)
                )

    save(stored)
    with pytest.raises(tr.TorchriskError, match="row 4, column 'A'.*never computed"):
        tr.read_scenarios(path)
    save(b"<v>6</v>")
    assert tr.read_scenarios(path).values[-1].tolist() == [6, 6]


@pytest.mark.parametrize(
    "frame", [CLOSE[::-1], WIDE, LONG, LONG.sort_values("Open", ascending=False)], ids=range(4)
)
def test_parquet(frame, tmp_path, monkeypatch):
    frame.to_parquet(tmp_path / "prices")
    found = tr.read_scenarios(tmp_path / "prices", prices=True)
    assert found.columns == ["LOW", "XYZ"]
    np.testing.assert_allclose(found.values, RETURNS)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(tr.TorchriskError, match="pip install pyarrow"):
        tr.read_scenarios(tmp_path / "prices")
