"""Containers, encodings and the text around a table; damage and the limits."""

import bz2
import gzip
import io
import lzma
import zipfile

import openpyxl
import pandas as pd
import pytest

from tailcycle.data.readers import read_losses, read_returns, read_series
from tailcycle.data.reading import files
from tailcycle.errors import InputError, TailcycleWarning

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "month,firm,return\n2008-09,NA,0.05\n2008-09,Société,-0.125\n2008-10,NA,-0.3\n"
ROWS = [("2008-09", "NA", 0.05), ("2008-09", "Société", -0.125), ("2008-10", "NA", -0.3)]
FRAME = pd.DataFrame(ROWS, columns=["month", "firm", "return"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "input"


def read(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    table = read_returns(path, **options)
    assert list(table) == ["month", "firm", "return"]
    return list(table.astype({"month": str}).itertuples(index=False, name=None))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


SHEET = [["Bank returns"], [], list(FRAME), *ROWS]
FORMS = {
    "tsv": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", "   "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "empty rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Returns, monthly\nExported,2024-01-05\n\n" + CLEAN,
    "notes": CLEAN + "\nSource: CRSP, 2024\n3 rows selected\n",
    "stray spaces": CLEAN.replace(",", " ,\xa0 ").replace("month", " MONTH"),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "row counter": FRAME.to_csv(),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode(), 5),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped({"a/returns.csv": CLEAN, "__MACOSX/._returns.csv": "x", "readme.txt": "x"}),
    "xlsx": workbook(notes=[["About this file"]], data=SHEET),
    "zipped xlsx": zipped({"returns.xlsx": workbook(data=SHEET)}),
    "parquet": FRAME.to_parquet(),
    "indexed parquet": FRAME.astype({"month": "period[M]"}).set_index("month").to_parquet(),
} | {name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table_without_a_warning(path, form):
    assert read(path, FORMS[form]) == ROWS


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Société", "cp1252"),
        ("みずほフィナンシャルグループ", "cp932"),
        ("Сбербанк России", "cp1251"),
        ("中国工商银行股份有限公司", "gbk"),
    ],
)
def test_a_guessed_code_page_is_reported_and_can_be_named(path, name, encoding):
    content = CLEAN.replace("Société", name).encode(encoding)
    with pytest.raises((TailcycleWarning, InputError), match="--encoding"):
        read(path, content)
    assert read(path, content, encoding=encoding)[1][1] == name


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (CLEAN + "Total,,-0.375\n", r"1 row of totals \(row 5\)"),
        (CLEAN.replace("\n2008-10", "\nmonth,firm,return\n2008-10"), r"header \(row 4\)"),
        (CLEAN.replace("\n2008-10", "\nAutumn\n2008-10"), r"text without data \(row 4\)"),
        (CLEAN + "\nyear,firm,total\n2008,NA,0.1\n", "second table, from row 6"),
    ],
)
def test_rows_that_are_not_data_are_located(path, content, warning):
    with pytest.warns(TailcycleWarning, match=warning):
        assert read(path, content) == ROWS


def test_a_stray_byte_in_utf8_is_shown_or_located(path):
    content = CLEAN.encode() + b"2008-10,\xc3\xa9\xc3\xa9\xff,0\n"
    with pytest.warns(TailcycleWarning, match="not UTF-8.*SociÃ©t"):
        read(path, content)
    with pytest.raises(InputError, match="row 5: not valid utf-8"):
        read(path, content, encoding="utf-8")


def test_a_row_cut_short_is_reported(path):
    with pytest.warns(TailcycleWarning) as caught:
        assert read(path, CLEAN + "2008-10,So") == ROWS
    assert "cut short" in str(caught[0].message)


def test_a_firm_called_total_is_a_firm(path):
    path.write_text("firm,date,amount\nSource Bank,2008-01-05,1\nTotal,2008-01-07,2\n")
    assert read_losses(path)["firm"].tolist() == ["Source Bank", "Total"]


def test_rows_are_numbered_by_their_line(path):
    path.write_text('Title\n\ndate,amount,text\n2008-01-05,1,"two\nlines"\n\n2008-01-07,2,x\n')
    assert read_losses(path).index.tolist() == [4, 7]


@pytest.mark.parametrize(
    "content", [workbook(a=SHEET[:-1], b=SHEET), zipped({"a.csv": "x", "b": "x", "b.csv": CLEAN})]
)
def test_several_tables_in_one_file_need_a_choice(path, content):
    with pytest.raises(InputError, match=r"several .*sheet=.*--sheet"):
        read(path, content)
    assert read(path, content, sheet="b.csv" if b"b.csv" in content else "B") == ROWS


def test_typed_and_text_cells_of_a_workbook_mix(path):
    day = pd.Timestamp("2008-01-31").to_pydatetime()
    rows = [["Date", "a", "b"], [day, 1.234, "2,5"], [39507, 2.345, "#N/A"]]
    path.write_bytes(workbook(data=rows))
    series = read_series(path)
    assert series.index.astype(str).tolist() == ["2008-01", "2008-02"]
    assert series.fillna(0).to_numpy().tolist() == [[1.234, 2.5], [2.345, 0]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("\n \n", "empty"),
        ("month,firm,return\n", "no rows"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (CLEAN + "2008-10,Lehman, Inc,0.1\n", "row 5: 4 cells, but the header has 3"),
        (CLEAN.replace("Société", '"Société'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("NA", '"'), "row 2: a quotation mark is not closed"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        (FORMS["gzip"][:-9], "damaged"),
        (FORMS["zip"][:-30], "damaged"),
        (FORMS["parquet"][:-9], "damaged"),
        (zipped({"xl/workbook.xml": "<"}), "damaged"),
        (zipped({}), "holds no file"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 20 else "",
)
def test_damage_is_named(path, content, cause):
    with pytest.raises(InputError, match=f"input.*{cause}"):
        read(path, content)


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_returns(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read_returns(tmp_path)


@pytest.mark.parametrize("form", ["tsv", "cr", "gzip", "zip", "xlsx", "parquet"])
@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(path, monkeypatch, form, limit):
    monkeypatch.setattr(files, limit, 2)
    with pytest.raises(InputError, match="too large: the limit is 2 "):
        read(path, FORMS[form])


def test_the_size_limit_is_on_what_is_unpacked(path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    with pytest.raises(InputError, match="too large"):
        read(path, gzip.compress(CLEAN.encode() * 1000))


def test_a_stray_cell_far_from_the_table_is_refused_before_the_sheet_is_filled_in(path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "month", "x"
    book.save(path)
    with pytest.raises(InputError, match="cells in a sheet"):
        read_returns(path)
