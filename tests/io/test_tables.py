import numpy as np
import pandas as pd
import pytest

from ftrjax.errors import InputError, InputWarning
from ftrjax.io.names import guard, printable, unguard
from ftrjax.io.tabular.tables import read_table
from ftrjax.results.record import describe_run
from ftrjax.results.results import Results
from tests.io.samples import write
from tests.results.samples import save

FRAME = pd.DataFrame({"name": ["Åsa", "NA", "007"], "mw": [1250.5, -2.0, 0.125], "bus": [1, 2, 3]})
CSV = FRAME.to_csv(index=False, lineterminator="\n")
FORMS = {
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CSV.encode("utf-16-le"),
    "old line ends": CSV.replace("\n", "\r"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "declared separator": "sep=|\n" + CSV.replace(",", "|"),
    "quoted thousands": CSV.replace("1250.5", '" 1,250.50 "'),
    "dotted thousands": FRAME.to_csv(sep=";", decimal=",").replace("1250,5", "1.250,5"),
    "accounting": CSV.replace("-2.0", "($2.00)"),
    "titles": "Report,,\nMade,2026-01-01\n\n" + CSV + ",,\n\n",
    "index": FRAME.to_csv(),
    "letter case": CSV.replace("name,mw", " NAME ,MW"),
    "padding": CSV.replace(",", " , ").replace("\n", ",\n"),
    "spaces": CSV.replace(",", "   "),
}


def check(source):
    table = read_table(source)
    assert table.text(table.require("name")).tolist() == FRAME.name.tolist()
    assert table.numbers(table.require("mw")).tolist() == FRAME.mw.tolist()
    assert len(table.headers) == 3


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_text_give_the_same_table(tmp_path, form):
    check(write(tmp_path, "table.csv", FORMS[form]))


def test_a_guessed_code_page_is_reported(tmp_path):
    with pytest.warns(InputWarning, match="Windows-1252"):
        check(write(tmp_path, "table.csv", CSV.encode("cp1252")))


def test_frames_and_parquet(tmp_path):
    check(FRAME)
    check(FRAME.set_index("name"))
    FRAME.astype({"name": "category"}).to_parquet(tmp_path / "one.parquet")
    check(tmp_path / "one.parquet")
    (parts := tmp_path / "table.parquet").mkdir()
    FRAME[:1].to_parquet(parts / "0.parquet", index=False)
    FRAME[1:].to_parquet(parts / "1.parquet", index=False)
    check(parts)
    check(tmp_path)


def test_excel_takes_the_sheet_with_the_table(tmp_path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"Notes": ["none"]}).to_excel(book, sheet_name="About", index=False)
        FRAME.to_excel(book, sheet_name="Data", startrow=2, startcol=1)
    with pytest.warns(InputWarning, match="only sheet 'Data'"):
        table = read_table(tmp_path / "book.xlsx", headings=["mw"])
    assert table.numbers(table.require("mw")).tolist() == FRAME.mw.tolist()
    assert table.rows.tolist() == [4, 5, 6]


@pytest.mark.parametrize("tail", ["", "\n,\n"], ids=["even", "ragged"])
def test_long_files_keep_every_digit_and_their_row_numbers(tmp_path, tail):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)), columns=list("abc"))
    text = frame.to_csv(index=False, lineterminator="\n").replace("\n", "\n\n", 1) + tail
    table = read_table(write(tmp_path, "long.csv", text))
    assert np.array_equal(table.numbers(1), frame.b)
    assert table.rows[[0, -1]].tolist() == [3, 302]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name;mw\na;1.250\nb;7\n", "row 2, column 'mw': '1.250' may hold a decimal mark"),
        ("name\tmw\na\t1,250\nb\t7\n", "'1,250' may hold a decimal mark"),
        ("name;mw\na;1,5\nb;2,5\nc;7.5\n", "row 4, column 'mw': '7.5' has another decimal mark"),
        ("name,mw\na,5\nb,1,250\nc,6\n", "row 3.*no heading"),
        ("name,mw\na,5\n\nb,n/a\n", "row 4, column 'mw': 'n/a' is not a usable number"),
        ("name,mw\na,inf\n", "not a usable number"),
        ("name,mw,MW\na,1,2\n", "two columns are named 'mw'"),
        ("name,mw (kW)\na,1\n", "no column 'mw'"),
        ('name,mw\n"a,1\nb,2\n', "unclosed quotation mark"),
        ("name,mw\n", "no rows of data"),
        ("", "is empty"),
    ],
)
def test_ambiguous_or_broken_tables_are_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        table = read_table(write(tmp_path, "table.csv", text))
        table.numbers(table.require("mw"))


def test_names_stay_text_in_a_spreadsheet_and_read_back(tmp_path):
    names = ["=1+1", "+A1", "-x", "@sum", "'=quoted", "O'Neil", "'plain", "-5"]
    guarded = list(map(guard, names))
    assert [name[0] for name in guarded] == list("'''''O'-")
    assert list(map(unguard, guarded)) == names
    pd.DataFrame({"name": guarded, "mw": -1.5}).to_csv(tmp_path / "names.csv", index=False)
    assert read_table(tmp_path / "names.csv").text(0).tolist() == names


def test_names_cannot_steer_a_terminal():
    assert printable("a\x1b[2J\u202e\nÅ") == r"a\x1b[2J\u202e\nÅ"


def test_a_row_of_units_is_skipped_only_if_they_are_ours(tmp_path):
    text = "name,mw,bid\n-,{},($/MWh)\nA,1.5,2\n"
    table = read_table(write(tmp_path, "table.csv", text.format("MW")))
    assert (table.numbers(1).tolist(), table.rows.tolist()) == ([1.5], [3])
    with pytest.raises(InputError, match="'kW' is not a usable number"):
        read_table(write(tmp_path, "table.csv", text.format("kW"))).numbers(1)


def test_a_folder_of_results_gives_one_whole_table_or_none(tmp_path):
    results = Results({"awards": FRAME, "constraints": FRAME}, describe_run("clear", {}, {}))
    save(tmp_path, results)
    assert len(read_table(tmp_path, "bids", stand_ins=["awards"])) == len(FRAME)
    with pytest.raises(InputError, match="no forecast table, only awards, constraints"):
        read_table(tmp_path, "forecast")
    record = tmp_path / "run.json"
    record.write_text(record.read_text().replace('"complete": true', '"complete": false'))
    with pytest.raises(InputError, match="did not finish"):
        read_table(tmp_path, "awards")


def test_a_mistyped_or_misplaced_file_is_explained(tmp_path):
    write(tmp_path, "loads.csv", CSV)
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'loads\.csv'"):
        read_table(tmp_path / "laods.csv")
    with pytest.raises(InputError, match="a case or a study, where a table"):
        read_table(write(tmp_path, "study.toml", 'case = "grid.m"'))
