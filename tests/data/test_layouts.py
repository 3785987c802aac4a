"""Vendors' and publishers' layouts give the table that the plain one would."""

import io
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import tailcycle as tc
from tailcycle.data.readers import read_table
from tailcycle.data.reading import files
from tailcycle.data.summary import tidy_csv
from tailcycle.errors import InputError

some = settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
FIELDS = {"Open": 0.97, "High": 1.1, "Low": 0.9, "Close": 1.0, "Volume": 1000.0}


@st.composite
def levels(draw):
    """Positive values, with a row for each month's end and a column for each name."""
    names = draw(
        st.lists(st.sampled_from(["ALDR", "BRCH.L", "C-B", "DOG"]), min_size=2, unique=True)
    )
    start, size = draw(st.integers(1980, 2020)), draw(st.integers(3, 6))
    days = pd.date_range(str(start), periods=size, freq="ME", name="Date")
    cents = [[draw(st.integers(1000, 2000)) for _ in names] for _ in days]
    return pd.DataFrame(cents, days, names) / 100


def download(prices, by_ticker=False, fields=FIELDS):
    frame = pd.concat({k: prices * v for k, v in fields.items()}, axis=1, names=["Price", "Ticker"])
    return frame.swaplevel(axis=1).sort_index(axis=1) if by_ticker else frame


def joined(prices, form):
    frame = download(prices)
    return frame.set_axis([form.format(*pair) for pair in frame], axis=1).to_csv()


def coded(prices, index, size):
    both = [prices.rename(columns=index.format), (prices**2).rename(columns=size.format)]
    return pd.concat(both, axis=1).to_csv()


def excel(frame):
    frame.to_excel(buffer := io.BytesIO())
    return buffer.getvalue()


def under(prices, *rows):
    return "".join(",".join(row) + "\n" for row in rows) + prices.to_csv(header=False)


def builder(prices):
    both = download(prices, True, {"PX_VOLUME": 50.0, "PX_LAST": 1.0})
    names = [name if field == "PX_LAST" else "" for name, field in both]
    fields = [field for _, field in both]
    return under(both, ["Start Date", "1/29/2021"], [], ["", *names], ["Dates", *fields])


def blocks(prices, *header):
    """Each with its own dates, every other one from the latest down."""
    parts = [
        prices[name][:: (-1) ** j].reset_index().assign(gap="") for j, name in enumerate(prices)
    ]
    rows = [[cell.format(name) for name in prices for cell in (*row, "")] for row in header]
    body = pd.concat(parts, axis=1).to_csv(header=False, index=False)
    return "".join(",".join(row) + "\n" for row in rows) + body


def datastream(prices):
    both = download(prices, True, {"MV": 7.0, "RI": 1.0})
    names = [f"{name} - {'MARKET VALUE' if x == 'MV' else 'TOT RETURN IND'}" for name, x in both]
    codes = [f"90000{j // 2}({field})" for j, (_, field) in enumerate(both)]
    return under(both, ["Name", *names], ["Code", *codes], ["CURRENCY", *["E"] * len(names)])


PRICES = {
    "yfinance": lambda p: download(p).to_csv(),
    "by ticker": lambda p: download(p, True).to_csv(),
    "unlabelled": lambda p: download(p).rename_axis([None, None], axis=1).to_csv(),
    "adjusted": lambda p: download(
        p, True, {"Close": np.arange(1, len(p) + 1)[:, None], "Adj Close": 1}
    ).to_csv(),
    "merged cells": lambda p: excel(download(p)),
    "merged tickers": lambda p: excel(download(p, True)),
    "parquet": lambda p: download(p, True).to_parquet(),
    "frame": download,
    "frame by ticker": lambda p: download(p, True),
    "stacked": lambda p: download(p).stack().assign(**{"Adj Close": np.nan}).to_csv(),
    "field_ticker": lambda p: joined(p, "{}_{}"),
    "ticker.field": lambda p: joined(p, "{1}.{0}"),
    "tuples": lambda p: joined(p, "({!r}, {!r})"),
    "numbered rows": lambda p: download(p).reset_index().to_csv(),
    "numbered, by ticker": lambda p: download(p, True).reset_index().to_csv(),
    "datastream codes": lambda p: coded(p, "{}(RI)", "{}(MV)"),
    "datastream names": lambda p: coded(p, "{} - TOT RETURN IND", "{} - MARKET VALUE"),
    "builder": builder,
    "pairs": lambda p: blocks(p, ["{}", ""], ["Date", "PX_LAST"]),
    "datastream": datastream,
}
UNSTATED = {
    "pairs under one row": lambda p: blocks(p, ["Date", "{}"]),
    "pairs under names": lambda p: blocks(p, ["{}", ""]),
    "numeric codes": lambda p: under(
        p, ["Name", *p], ["Code", *[f"90{j}" for j in range(p.shape[1])]]
    ),
}


def source(tmp_path, content):
    if not isinstance(content, str | bytes):
        return content
    (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "file"


@pytest.mark.parametrize("layout", PRICES | UNSTATED)
@some
@given(levels())
def test_prices_in_any_layout(tmp_path, layout, prices):
    content = source(tmp_path, (PRICES | UNSTATED)[layout](prices))
    table = tc.read_returns(content, prices=layout in UNSTATED or None)
    found = table.pivot(index="month", columns="firm", values="return")
    assert sorted(found) == sorted(prices)
    assert found.index.equals(prices.index[1:].to_period("M"))
    np.testing.assert_allclose(found[prices.columns], prices.pct_change()[1:], atol=1e-12)


def long(values, key, date="TIME_PERIOD", **more):
    rows = values.rename_axis(index=date, columns=key).stack().rename("OBS_VALUE").reset_index()
    return rows.assign(**more).to_csv(index=False)


def across(values, form, first, cell="{}", sep=","):
    rows = [[first.format("geo\\TIME_PERIOD"), *values.index.strftime(form)]]
    rows += [[first.format(name), *map(cell.format, values[name])] for name in values]
    return "".join(sep.join(row) + "\n" for row in rows)


SERIES = {
    "sdmx": lambda v: long(
        v, "REF_AREA", UNIT_MULT=0, OBS_FLAG=lambda t: np.where(t.index % 3, "", "p")
    ),
    "any key": lambda v: long(v, "whose", "month", unit="%"),
    "eurostat": lambda v: across(v, "%Y-%m ", "M,PC,{}", "{} p", "\t"),
    "old eurostat": lambda v: across(v[::-1], "%YM%m", "PC,{}", "{} ", "\t"),
    "transposed": lambda v: v.T.rename_axis("country").to_csv(),
    "yfinance": PRICES["by ticker"],
    "pairs": PRICES["pairs"],
}


@pytest.mark.parametrize("layout", SERIES)
@some
@given(levels())
def test_series_in_any_layout(tmp_path, layout, values):
    table = read_table(source(tmp_path, SERIES[layout](values)), None)
    assert_frame_equal(table, values.to_period("M").rename_axis("month"), check_like=True)


@pytest.mark.parametrize("year", ["{}", "{0} [YR{0}]", "X{}"])
def test_world_bank_tables(file, year):
    years = ",".join(map(year.format, (2016, 2017, 2018)))
    rows = [
        f"{c},{c[:2]},{i},{i[:2]},..,{len(c)},{len(i)}.5"
        for c, i in product(["Ab", "Cde"], ["GDP", "Debt"])
    ]
    head = f"Data Source,WDI\n\nCountry Name,Country Code,Series Name,Series Code,{years}\n"
    table = read_table(file(head + "\n".join(rows) + "\n\nLast Updated: 12/16/2021\n"), None)
    assert list(table) == ["Ab GDP", "Ab Debt", "Cde GDP", "Cde Debt"]
    assert table["Cde Debt"].dropna().rename(str).to_dict() == {"2017": 3, "2018": 4.5}


def test_remarks_may_follow_the_dates(file):
    text = "Source,WDI\n\nUpdated,2021-03-23\n\nCountry,2016,2017,2018,Remarks\n"
    table = read_table(file(text + "Ab,1.5,2.5,3.5,checked\nCde,4.5,5.5,6.5,new\n"), None)
    assert table.to_dict("list") == {"Ab": [1.5, 2.5, 3.5], "Cde": [4.5, 5.5, 6.5]}


@pytest.mark.parametrize("gap", [": m", ": @C", ": c"])
def test_eurostat_says_why_a_value_is_missing(file, gap):
    text = f"freq,geo\\TIME_PERIOD\t2016\t2017\t2018\nA,AT\t{gap}\t2.5 p\t3\nA,BE\t4\t5\t6\n"
    assert read_table(file(text), None)["AT"].fillna(0).tolist() == [0, 2.5, 3]


def test_two_countries_are_never_spliced(file):
    overlapping = "geo,date,value\nA,2021-01,7\nA,2021-02,8\nB,2021-02,4\nB,2021-03,5\n"
    for text in (overlapping, overlapping.replace("B,2021-02", "B,2021-04")):
        for options in ({}, {"duplicates": "first"}):
            assert tc.read_series(file(text), **options).sum().to_dict() == {"A": 15, "B": 9}
    with pytest.raises(InputError, match="several series, which differ in 'geo'"):
        tc.read_return_series(file(overlapping))


@some
@given(levels(), st.booleans())
def test_assets_with_a_column_for_each_firm_or_year(tmp_path, values, turned):
    values.index = pd.Index(range(2001, 2001 + len(values)), name="Year")
    shown = values.T.rename_axis("Bank") if turned else values
    firms = tc.read_firms(source(tmp_path, shown.to_csv()))
    found = firms.pivot(index="year", columns="firm", values="assets")
    assert_frame_equal(found, values, check_like=True, check_names=False)


def test_a_dead_ticker_hides_no_other(file):
    text = (
        "Price,Adj Close,Close,Close,Close\nTicker,GONE,A,B,GONE\nDate,,,,\n"
        "2021-01-01,,50,20,\n2021-02-01,,55,19,\n"
    )
    plain = "Date,A,B,GONE\n2021-01-01,50,20,\n2021-02-01,55,19,\n"
    for table in (tc.read_returns(file(text)), tc.read_returns(file(plain), prices=True)):
        np.testing.assert_allclose(table["return"], [0.1, -0.05])
        assert "left out 'GONE'" in table.attrs["notes"][0]
    assert list(tc.read_series(file(text))) == ["A", "B"]


def test_one_ticker_in_memory():
    prices = pd.DataFrame({"A": [10.0, 11, 12.1]}, pd.date_range("2021", periods=3, freq="ME"))
    table = tc.read_returns(download(prices))
    assert table["firm"].tolist() == ["A", "A"]
    np.testing.assert_allclose([table["return"], tc.read_return_series(download(prices))], 0.1)


CRSP = """PERMNO,date,TICKER,DLSTCD,DLRET,{}
1,20210129,A,,,{}
1,20210226,A,560,-0.5,{}
2,20210129,B,,,{}
2,20210226,,574,-0.92,
3,20210129,C,552,S,{}
"""


@pytest.mark.parametrize("values", [("RET", 0, -0.2, 0, 0), ("PRC", 10, -8, 5, 1)])
@pytest.mark.parametrize("header", ["DLRET", "Delisting Return"])
def test_delisting_returns_are_compounded_once(file, values, header):
    table = tc.read_returns(file(CRSP.format(*values).replace("DLRET", header)))
    np.testing.assert_allclose(table["return"][-2:], [0.8 * 0.5 - 1, -0.92])
    said = "\n".join(table.attrs["notes"])
    assert "compounded 2 delisting returns" in said and "no delisting return (row 6)" in said
    again = tc.read_returns(file(tidy_csv(table).replace(",ticker", ",x")))
    np.testing.assert_array_equal(again["return"], table["return"])


def test_the_newer_file_of_crsp_has_them_already(file):
    table = tc.read_returns(
        file(
            "PERMNO,Ticker,YYYYMM,MthCalDt,MthPrc,MthCap,MthRet,MthRetx,DelRet\n"
            "1,A,202101,2021-01-29,5,70,0.1,0.09,\n1,AA,202102,2021-02-26,,,-0.6,-0.6,-0.5\n"
        )
    )
    assert table[["firm", "return"]].to_numpy().tolist() == [["1", 0.1], ["1", -0.6]]


PANEL = pd.DataFrame(
    {"date": pd.to_datetime(["2021-01-29", "2021-02-26"]), "firm": "Société", "ret": [0.1, -0.2]}
)


def stata(version, unit):
    frame = PANEL.astype({"ret": "float32"})
    frame.to_stata(buffer := io.BytesIO(), version=version, convert_dates={"date": unit})
    return buffer.getvalue()


def transport():
    """SAS's XPORT of two numeric rows, written from its record layout."""

    def record(name, digits="0" * 30):
        return f"HEADER RECORD*******{name:8}HEADER RECORD!!!!!!!{digits}  ".encode()

    def ibm(value):
        exponent = int(np.floor(np.log(abs(value)) / np.log(16))) + 1
        fraction = round(abs(value) / 16.0**exponent * 2**56)
        return bytes([128 * (value < 0) + 64 + exponent]) + fraction.to_bytes(7)

    stamp = "01JAN21:00:00:00"
    made = [
        f"{'SAS':8}{a:8}{b:8}{'9.4':40}{stamp}{stamp:80}"
        for a, b in [("SAS", "SASLIB"), ("X", "SASDATA")]
    ]
    names = b"".join(
        (bytes([0, 1, 0, 0, 0, 8, 0, j + 1]) + f"{name:56}".encode()).ljust(140, b"\0")
        for j, name in enumerate(["DATE", "PERMNO", "RET"])
    )
    rows = b"".join(map(ibm, [22309, 7, 0.1, 22337, 7, -0.2]))
    member = record("MEMBER", "000000000000000001600000000140") + record("DSCRPTR")
    start = record("LIBRARY") + made[0].encode() + member + made[1].encode()
    return (
        start
        + record("NAMESTR", "0000000003" + "0" * 20)
        + names.ljust(480)
        + record("OBS")
        + rows.ljust(80)
    )


TYPED = {
    "stata 114": lambda: stata(114, "td"),
    "stata 118": lambda: stata(118, "tm"),
    "sas": transport,
    "arrow file": lambda: pl.from_pandas(PANEL).write_ipc(None).getvalue(),
    "arrow": lambda: pa.Table.from_pandas(PANEL),
    "polars": lambda: pl.from_pandas(PANEL).cast({"date": pl.Date, "firm": pl.Categorical}),
    "lazy polars": lambda: pl.from_pandas(PANEL).lazy(),
}


@pytest.mark.parametrize("form", TYPED)
def test_typed_tables(tmp_path, form):
    table = tc.read_returns(source(tmp_path, content := TYPED[form]()))
    assert table["month"].astype(str).tolist() == ["2021-01", "2021-02"]
    np.testing.assert_allclose(table["return"], [0.1, -0.2], rtol=1e-14)
    assert table["firm"][0] == ("7" if form == "sas" else "Société")
    if isinstance(content, bytes):
        with pytest.raises(InputError, match="damaged or cut short"):
            tc.read_returns(source(tmp_path, content[:200]))


def test_a_model_takes_polars(ledger):
    losses = ledger.losses.astype({"date": str})
    expected = tc.LossModel(losses).observed()
    assert tc.LossModel(pl.from_pandas(losses)).observed().equals(expected)


def test_too_many_cells_are_refused_before_the_file_is_held(file, monkeypatch):
    monkeypatch.setattr(files, "MAX_CELLS", 1000)
    monkeypatch.setattr("tailcycle.data.reading.sources.text_grid", None)
    with pytest.raises(InputError, match="limit is 1,000 cells"):
        tc.read_series(file(("2021-01" + "," * 100 + "\n") * 11))


@pytest.mark.parametrize("header", ["dl_return", "Return on delisting", "DelistingRtn"])
def test_other_names_of_the_delisting_return(file, header):
    table = tc.read_returns(file(CRSP.format("RET", 0, -0.2, 0, 0).replace("DLRET", header)))
    assert table["return"].min() == -0.92


def test_a_key_of_any_name_is_not_lost_to_the_advice_on_duplicates(file):
    copy = file("whose,year,x\nA,2019,1\nA,2020,2\nA,2020,2\nB,2019,3\nB,2020,4\n")
    with pytest.raises(InputError, match="--duplicates first"):
        tc.read_series(copy)
    assert tc.read_series(copy, duplicates="first").sum().to_dict() == {"A": 3, "B": 7}


def test_series_that_barely_overlap_are_not_spliced(file):
    path = file("whose,year,x\nA,2018,1\nA,2019,1\nA,2020,2\nB,2020,3\nB,2021,4\nB,2022,4\n")
    with pytest.raises(InputError, match="--columns series=whose") as error:
        tc.read_series(path)
    assert "--duplicates" not in str(error.value)
    assert tc.read_series(path, columns={"series": "whose"}).sum().to_dict() == {"A": 4, "B": 11}
    assert "differ in 'whose'" in tc.read_series(path, duplicates="last").attrs["notes"][0]


def test_one_series_is_not_made_of_two_countries_in_turn(file):
    with pytest.raises(InputError, match="several series"):
        tc.read_return_series(file("Land,year,x\nA,2019,1\nA,2020,2\nB,2021,3\nB,2022,4\n"))


def test_a_key_without_gaps_names_the_series(file):
    text = "Entity,Code,Year,GDP\nA,AA,2019,1\nA,AA,2020,2\nB,,2019,3\nB,,2020,4\n"
    assert list(tc.read_series(file(text))) == ["A", "B"]


def test_a_delisting_return_in_a_row_of_its_own(file):
    text = "permno,date,ret,dlret\n1,2021-01-29,0.1,\n1,2021-02-26,-0.2,\n1,2021-02-26,,-0.5\n"
    np.testing.assert_allclose(tc.read_returns(file(text))["return"], [0.1, -0.6])
    one_month = text.replace("1,2021-01-29,0.1,\n", "")
    np.testing.assert_allclose(tc.read_returns(file(one_month))["return"], [-0.6])


def test_one_series_says_that_it_lacks_the_delisting_return(file):
    series = tc.read_return_series(file("date,ret,dlret\n2021-01,0.1,\n2021-02,-0.2,-0.5\n"))
    assert "delisting returns are not in" in series.attrs["notes"][0]


def test_a_firm_of_a_long_table_with_no_values_is_named(file):
    table = tc.read_returns(file("date,firm,ret\n2021-01,A,0.1\n2021-01,GONE,\n"))
    assert "left out 'GONE'" in table.attrs["notes"][-1]


@pytest.mark.parametrize("names", [["LOW", "HD"], ["LOW", "OPEN"], ["M", "AAPL"], ["K", "B"]])
@pytest.mark.parametrize("layout", ["yfinance", "by ticker", "frame", "field_ticker"])
def test_tickers_that_look_like_fields_or_units(tmp_path, layout, names):
    days = pd.date_range("2021", periods=2, freq="ME", name="Date")
    prices = pd.DataFrame([[50.0, 20], [55, 19]], days, names)
    table = tc.read_returns(source(tmp_path, PRICES[layout](prices))).set_index("firm")
    np.testing.assert_allclose(table["return"][names], [0.1, -0.05])


def test_stata_months_without_their_format_are_questioned(tmp_path):
    PANEL.assign(date=[732, 733], ret=0.01).to_stata(tmp_path / "file", write_index=False)
    assert "%tm" in tc.read_returns(tmp_path / "file").attrs["notes"][0]


@pytest.mark.parametrize("name", ["TOTAL ACCESS", "Source Capital", "Mean Well"])
def test_a_firm_that_starts_late_is_not_taken_for_totals(file, name):
    firms = tc.read_firms(file(f"NAME,2019,2020,2021\nA,1,2,3\nB,4,5,6\nC,7,8,9\n{name},,21,22\n"))
    assert firms.loc[firms["firm"] == name, "assets"].tolist() == [21, 22]


@pytest.mark.parametrize("place", [1, 3])
def test_an_empty_series_is_named_where_dates_run_across(file, place):
    rows = ["Aruba,ABW,1,2,3", "Benin,BEN,4,5,6", "Chad,TCD,7,8,9"]
    rows.insert(place, "Nauru,NRU,,..,")
    text = "\n".join(["Country Name,Code,2019,2020,2021", *rows, "Data from a database,,,,"])
    with pytest.warns(tc.TailcycleWarning, match=r"left out 'Nauru', with no values"):
        assert list(tc.read_series(file(text))) == ["Aruba", "Benin", "Chad"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "Start Date,2020-01-01\nEnd Date,2020-12-31\n\n,A US Equity,B US Equity\n"
            "Dates,PX_LAST,PX_LAST\n#NAME?,,\n",
            "no rows with a date or a number",
        ),
        ("Close,Close,Open,Open\nA,B,A,B\n46.92,3.1,46.1,3.2\n47.5,3.3,47.1,3.4\n", "no date"),
    ],
)
def test_a_sheet_without_data_or_dates_says_so(file, text, cause):
    with pytest.raises(InputError, match=cause):
        tc.read_returns(file(text))


def test_a_close_that_is_not_yahoos_may_be_unadjusted(file):
    text = ",A,A,B,B\ndate,Open,Close,Open,Close\n2021-01,3,4,7,8\n2021-02,4,5,5,4\n"
    with pytest.warns(tc.TailcycleWarning, match="unless it is adjusted"):
        tc.read_returns(file(text))


def test_namesakes_are_told_apart_by_their_id(file):
    rows = [f"{n},{c},{y},{c + y}" for c, n in enumerate("ABCDEE", 1) for y in (2020, 2021)]
    path = file("\n".join(["NAME,CERT,year,assets", *rows]))
    with pytest.raises(InputError, match="--columns firm=CERT"):
        tc.read_firms(path)
    with pytest.warns(tc.TailcycleWarning, match="differ in 'CERT'"):
        tc.read_firms(path, duplicates="first")
    assert tc.read_firms(path, columns={"firm": "CERT"})["firm"].nunique() == 6
