import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchrisk as tr
from torchrisk.tables import cells, table
from torchrisk.tables.numbers import readings

DAYS = [datetime.date(2023, 12, 29), *(datetime.date(2024, 1, d) for d in (2, 3, 15, 16))]
PRICES = np.array([[1234.5, 9.25], [1240, 9.5], [998.75, 9.125], [1001.25, 10], [1100.5, 9.75]])
SWAP = str.maketrans(",.", ".,")


def text(sep=",", number="{}".format, date=str, header=("Date", "Café", "B"), end="\n", step=1):
    rows = [[date(day), *map(number, row)] for day, row in zip(DAYS, PRICES, strict=True)][::step]
    return "".join(sep.join(row) + end for row in [header] * bool(header) + rows)


def indexed(name):
    lines = text().splitlines()
    return "\n".join([name + lines[0], *(f"{k + 1},{line}" for k, line in enumerate(lines[1:]))])


SAME = {
    "clean": text(),
    **{name: text().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    **{f"end {end!r}": text(end=end) for end in ("\r\n", "\r", ",,\n", "\n\n", "\n,,\n")},
    **{f"sep {sep!r}": text(sep) for sep in ("\t", ";", "|", " , ", "  ")},
    "decimal commas": text(";", lambda v: f"{v:,}".translate(SWAP)),
    "quoted decimal commas": text(",", lambda v: f'"{v}"'.translate(SWAP)),
    "thousands": text(number='"{:,}"'.format),
    "thin spaces": text(";", lambda v: f"{v:,} €".replace(",", "\u202f").translate(SWAP)),
    "apostrophes": text(";", lambda v: f"CHF {v:,}".replace(",", "'")),
    "dollars": text(number="${}".format),
    "percent": text(number=lambda v: f"{100 * v}%"),
    "title": "Closing prices, 2024\nExported,2024-02-01\n\n" + text(),
    "hint": "sep=;\n" + text(";"),
    "units": text().replace("B\n", "B\n,EUR,EUR\n"),
    "no units": text().replace("B\n", "B\n,-,-\n"),
    "remarks": text(end=",checked\n"),
    "total": text() + "Total,5575,47.625\n",
    "index last": "".join(f"{line},{k or 'Index'}\n" for k, line in enumerate(text().splitlines())),
    "footer": text() + "\nSource: our desk\n",
    "no header": text(header=None),
    "numbers as names": text(header=("Date", "7203", "6758")),
    "newest first": text(step=-1),
    **{f"index {name!r}": indexed(name) for name in (",", "Unnamed: 0,", "index,", "")},
    **{
        form: text(";", date=lambda day, form=form: day.strftime(form), step=-1)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%Y%m%d",
            "%Y/%m/%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a, %d %b %Y",
            "%Y-%m-%dT16:00:00Z",
            "%m/%d/%Y 4:00 PM",
        )
    },
    "serial days": text(date=lambda day: str(day.toordinal() - 693594), step=-1),
}


@pytest.mark.parametrize("case", SAME)
def test_the_same_numbers_as_the_clean_file(read, case):
    scenarios = read(SAME[case], prices=True)
    np.testing.assert_array_equal(scenarios.values, PRICES[1:] / PRICES[:-1] - 1)
    np.testing.assert_array_equal(read(SAME[case]).values, PRICES)
    assert scenarios.columns == {"no header": ["2", "3"], "numbers as names": ["7203", "6758"]}.get(
        case, ["Café", "B"]
    )


def test_xlsx_and_npy(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Prices"],
        [],
        ["Date", "A", "B"],
        *([d, *p] for d, p in zip(DAYS[::-1], PRICES[::-1].tolist(), strict=True)),
    ]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    np.save(tmp_path / "a.npy", PRICES)
    for name in ("a.xlsx", "a.npy"):
        np.testing.assert_array_equal(tr.read_scenarios(tmp_path / name).values, PRICES)
    book.create_sheet("Other").append([1, 2.5])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(tr.TorchriskError, match="set sheet"):
        tr.read_scenarios(tmp_path / "a.xlsx")
    assert tr.read_scenarios(tmp_path / "a.xlsx", sheet="other").values.tolist() == [[1, 2.5]]
    np.save(tmp_path / "a.npy", np.array([{}]), allow_pickle=True)
    with pytest.raises(tr.TorchriskError, match="not an array of numbers"):
        tr.read_scenarios(tmp_path / "a.npy")


def test_columns_and_probabilities_by_name(read):
    content = "name,Up,Down,Odds\nboom,1,2,25%\nbust,3,4,75%\n"
    scenarios = read(content, columns=["DOWN", "up"], probabilities="odds")
    assert scenarios.values.tolist() == [[2, 1], [4, 3]]
    assert scenarios.probabilities.tolist() == [0.25, 0.75]


def test_it_says_what_it_read_and_skipped(read):
    notes = " | ".join(read("Our prices\n" + text(step=-1, end="\n\n"), prices=True).notes)
    for words in (
        "4 returns",
        "2 columns",
        "2023-12-29 to 2024-01-16",
        "newest",
        "Our prices",
        "5 empty",
    ):
        assert words in notes


D = "Date,A\n"


@pytest.mark.parametrize(
    ("content", "words", "option", "values"),
    [
        (
            'A,B\n"1,234",5\n"2,000",6\n',
            "row 2, column 'A'.*decimal=",
            {"decimal": "."},
            [1234, 2000],
        ),
        ("A;B\n1.234;5\n2.000;6\n", "row 2, column 'A'.*decimal=", {"decimal": ","}, [1234, 2000]),
        ("1,5\n2,25\n", "row 1.*delimiter=", {"delimiter": ";"}, [1.5, 2.25]),
        (
            D + "01/02/2024,1\n02/01/2024,2\n",
            "row 2, column 'Date'.*date_format=",
            {"date_format": "%d/%m/%Y"},
            [2, 1],
        ),
        (
            D + "24-01-30,1\n24-01-31,2\n24-02-01,3\n",
            "row 4.*date_format",
            {"date_format": "%y-%m-%d"},
            [1, 2, 3],
        ),
        (
            D + "2024-01-01,1\n2024-01-01,2\n",
            "row 3, column 'Date'.*repeated.*order=",
            {"order": "newest"},
            [2, 1],
        ),
        (
            D + "2024-01-01,1\n2024-02-30,2\n",
            "row 3, column 'Date'.*not a date",
            {"order": "oldest"},
            [1, 2],
        ),
        (
            D + "2024-01-01,\n2024-01-02,2\n",
            "row 2, column 'A'.*missing=",
            {"missing": "drop"},
            [2],
        ),
        ("A,B\nNA,NA\n1,2\n3,4\n", "row 2, column 'A'.*missing=", {"missing": "drop"}, [1, 3]),
        ("A,B\n1,2\n3\n4,5\n", "row 3, column 'B'.*missing=", {"missing": "drop"}, [1, 4]),
        ("A,B\n1,oops\n3,4\n5,6\n", "row 2, column 'B'.*columns=", {"columns": "a"}, [1, 3, 5]),
    ],
)
def test_an_error_names_the_place_and_the_option_that_settles_it(
    read, content, words, option, values
):
    with pytest.raises(tr.TorchriskError, match=words):
        read(content)
    assert read(content, **option).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (D + "2024-01-01,1\n2024-01-02,0\n", "row 3, column 'A'.*no price"),
        ("A;B\n1,5;2\n3;4.25\n", "row 3, column 'B'.*decimal"),
        ("A,B\n1,2\n3,4,5\n6,7\n", "row 3, column 3"),
        ("when,A\nspring,1\nsummer,2\n", "row 2, column 'when'.*order="),
        ("", "no rows"),
        (b"\xd0\xcf\x11\xe0" + b"old Excel\0" * 9, "not text"),
    ],
)
def test_files_that_are_refused(read, content, words):
    with pytest.raises(tr.TorchriskError, match=words):
        read(content, prices=True)


def test_a_late_cell_settles_the_early_ones(read, monkeypatch):
    monkeypatch.setattr(table, "_BLOCK", 1)
    assert read("A;B\n" + "1,234;7\n" * 40 + "1,5;7\n").values[0, 0] == 1.234
    assert read("A;B\n" + "1,234;7\n" * 40 + "1.5;7\n").values[0, 0] == 1234


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(cells, "SIZE_LIMIT", 10)
    with pytest.raises(tr.TorchriskError, match="the limit is"):
        read(text())


@given(
    st.integers(-(10**12), 10**12), st.sampled_from(["{:,.2f}", "{:.2f}", "{:.14e}", "${:,.2f}"])
)
def test_any_number_reads_back(cents, form):
    written = form.format(cents / 100)
    assert readings(written)["."] == readings(written.translate(SWAP))[","] == cents / 100
    assert readings(f"({form.format(abs(cents) / 100)})")["."] == -abs(cents) / 100
