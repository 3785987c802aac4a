"""A file's encoding, units, flags, merged cells and dates are honoured or questioned."""

import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tailcycle as tc

pytestmark = pytest.mark.filterwarnings("ignore::tailcycle.TailcycleWarning")


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return write


def notes(table):
    return "\n".join(table.attrs["notes"])


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("firm", ["Größe", "Peña", "Côte", "Ærø", "5 €", "Lloyd\u2019s", "£"])
def test_what_excel_saves_in_western_europe(file, encoding, firm):
    text = f'"date"\tfirm\tamount\r\n2020-01-15\tAlder\t1\r\n2020-01-16\t{firm}\t2\r\n'
    assert tc.read_losses(file(text.encode(encoding)))["firm"].tolist() == ["Alder", firm]


def test_a_given_encoding_is_never_overridden(file):
    text = '"date",firm,amount\n2020-01-15,Łódź,1\n'
    assert tc.read_losses(file(text.encode("utf-8-sig")), encoding="utf-8")["firm"].item() == "Łódź"
    with pytest.raises(tc.InputError, match="not valid utf-8"):
        tc.read_losses(file(text.encode("utf-16")), encoding="utf-8")


@pytest.mark.parametrize(("firm", "given"), [("Łódź", "cp1250"), ("Bank €", None)])
def test_an_old_stata_file_is_decoded_as_text_is(file, firm, given):
    stored = firm.encode(given or "cp1252").decode("latin-1")
    frame = pd.DataFrame({"date": ["2020-01-15"], "firm": [stored], "amount": [1.0]})
    frame.to_stata(buffer := io.BytesIO(), write_index=False, version=114)
    assert tc.read_losses(file(buffer.getvalue()), encoding=given)["firm"].item() == firm


def test_reading_never_swaps_the_warning_filters(file, monkeypatch):
    """pandas may; the reader's own swap spanned a whole file, which threads then left undone."""
    from pyarrow import parquet

    path = file(pd.DataFrame({"date": ["2020-01-15"], "amount": [1.0]}).to_parquet())
    read, seen = parquet.ParquetFile.read, []
    monkeypatch.setattr(
        parquet.ParquetFile, "read", lambda self: seen.append(warnings.filters) or read(self)
    )
    tc.read_losses(path)
    assert seen[0] is warnings.filters


def test_xport_8_is_refused_by_its_cause(file):
    start = b"HEADER RECORD*******LIBV8   HEADER RECORD!!!!!!!" + b"0" * 30 + b"  "
    with pytest.raises(tc.InputError, match=r"version 8.*Save it as") as refusal:
        tc.read_losses(file(start.ljust(800)))
    assert "damaged" not in str(refusal.value)


CRSP = "PERMNO,MthCalDt,{},MthDelFlg,DelRet\n1,2008-02-29,0.01,N,-0.9\n1,2008-03-31,{},{},{}\n"


@pytest.mark.parametrize("header", ["MthRet", "ret"])
@pytest.mark.parametrize(
    ("own", "flag", "final", "right"),
    [
        (-0.1, "G", -0.9, 0.9 * 0.1 - 1),
        ("", "G", -1.0, -1.0),
        (-0.1, "M", "", -0.1),
        *((-0.91, flag, -0.9, -0.91) for flag in "APV"),
    ],
)
def test_crsp_flags_say_which_returns_lack_the_delisting(file, header, own, flag, final, right):
    table = tc.read_returns(file(CRSP.format(header, own, flag, final)))
    assert table["return"].tolist() == pytest.approx([0.01, right])
    assert ("no delisting return" in notes(table)) == (flag == "M")
    again = tc.read_returns(file(table.to_csv(index=False)))
    assert again["return"].tolist() == pytest.approx([0.01, right])


def test_a_flag_without_its_delisting_return_is_reported(file):
    text = "PERMNO,MthCalDt,MthRet,MthDelFlg\n1,2008-02-29,0.01,N\n1,2008-03-31,-0.1,G\n"
    assert "no delisting return (row 3)" in notes(tc.read_returns(file(text)))


def test_the_daily_row_of_a_delisting_is_counted_once(file):
    rows = ["1,2008-03-03,0.01,N,-0.5", "1,2008-03-04,-0.1,N,-0.5", "1,2008-03-05,-0.5,Y,-0.5"]
    table = tc.read_returns(file("\n".join(["PERMNO,DlyCalDt,ret,DlyDelFlg,DelRet", *rows])))
    assert table["return"].item() == pytest.approx(1.01 * 0.9 * 0.5 - 1)


def workbook(rows, *merged):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(buffer)
    return buffer.getvalue()


@pytest.mark.parametrize("ids", [("E1", "E2"), (101, 102)])
def test_merged_ids_firms_and_dates_hold_for_each_booking(file, ids):
    rows = [
        ["Losses"],
        ["Event ID", "Firm", "Date", "Amount"],
        [ids[0], "Alder", datetime.date(2020, 1, 15), 1],
        [None, None, None, 2],
        [None, None, None, 4],
        [ids[1], None, datetime.date(2020, 3, 9), 8],
        [None, None, None, 16],
    ]
    losses = tc.read_losses(
        file(workbook(rows, "A1:D1", "A3:A5", "A6:A7", "B3:B7", "C3:C5", "C6:C7"))
    )
    assert losses[["firm", "amount"]].to_numpy().tolist() == [["Alder", 7], ["Alder", 24]]


def test_a_merged_amount_counts_once_and_a_merged_month_for_every_firm(file):
    rows = [["event id", "date", "amount"], ["E1", "2020-01-15", 9], [None, "2020-02-15", None]]
    assert tc.read_losses(file(workbook(rows, "A2:A3", "C2:C3")))["amount"].tolist() == [9]
    rows = [["month", "firm", "return"], [202001, "A", 0.01], [None, "B", 0.02], [None, "C", 0.03]]
    assert len(tc.read_returns(file(workbook(rows, "A2:A4")))) == 3


@pytest.mark.parametrize("above", [",,\n", "What follows,,\n"])
def test_a_footer_with_numbers_is_left_out_by_name(file, above):
    text = f",Output,Jobless\nQ1 2024,801,5.4\nQ2 2024,788,6.9\n{above}Target by 2030,0.4,4.6\n"
    series = tc.read_series(file(text))
    assert series["Output"].tolist() == [801, 788]
    assert "Target by 2030" in notes(series)


PRICES = "2021-02-01,100,50\n2021-03-01,100,50\n2021-04-01,60,40\n"


def test_datastream_prices_of_the_first_close_the_month_before(file):
    path = file("Name,ALDER - TOT RETURN IND,BIRCH - TOT RETURN IND\n" + PRICES)
    table = tc.read_returns(path, prices=True)
    assert str(table.loc[table["return"].idxmin(), "month"]) == "2021-03"
    assert (
        str(tc.read_return_series(path, "ALDER - TOT RETURN IND", prices=True).idxmin())
        == "2021-03"
    )


def test_other_prices_of_the_first_are_questioned_unless_they_are_bars(file):
    assert "a month late" in notes(tc.read_returns(file("Date,A,B\n" + PRICES), prices=True))
    bars = tc.read_return_series(file("Date,Open,Adj Close\n" + PRICES))
    assert str(bars.idxmin()) == "2021-04" and not notes(bars)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("early", "late"), [(1, 1), (0, 1), (0, 0)])
def test_a_row_from_one_date_until_another_is_the_period_between(early, late, order):
    starts = pd.date_range("2022-01-01", periods=5, freq="QS")
    bounds = {
        "from": starts[:-1] - pd.Timedelta(days=early),
        "until": starts[1:] - pd.Timedelta(days=late),
    }
    series = tc.read_series(pd.DataFrame(dict(list(bounds.items())[::order])).assign(x=5.0))
    assert series.index.equals(pd.period_range("2022Q1", "2022Q4", freq="Q"))


@pytest.mark.parametrize(
    ("first", "last"), [(2027, 2029), (2025, 2050), (1959, 2025), (1926, 2025), (1950, 1965)]
)
def test_years_of_two_digits_run_on(first, last):
    months = pd.period_range(f"{first}-03", f"{last}-12", freq="M")
    series = tc.read_series(pd.DataFrame({"date": months.strftime("%b-%y"), "x": 1.0}))
    assert series.index.equals(months)


def test_day_numbers_of_sas_may_lie_in_the_future():
    days = pd.date_range("2035-01-31", periods=12, freq="ME")
    series = tc.read_series(pd.DataFrame({"date": (days - pd.Timestamp("1960")).days, "x": 1.0}))
    assert series.index.equals(days.to_period("M"))


@pytest.mark.parametrize(("dates", "first"), [("From,Until", "2021-03-31"), ("Date,Case", "base")])
def test_repeated_names_take_those_of_their_blocks(file, dates, first):
    second = "2021-06-30" if dates == "From,Until" else first
    text = f",,Level,,Change,\n{dates},Output,Jobless,Output,Jobless\n"
    text += f"2020-12-31,{first},810,4.1,0.02,-0.1\n2021-03-31,{second},815,4.0,0.03,-0.2\n"
    series = tc.read_series(file(text))
    assert list(series) == ["Level Output", "Level Jobless", "Change Output", "Change Jobless"]
    assert series["Change Output"].tolist() == [0.02, 0.03]


def test_only_the_assets_of_a_balance_sheet_are_read(file):
    text = "Item,Bank,2023,2022\nCash,Alder,700,650\nTotal Assets,Alder,9100,8800\n"
    long = pd.read_csv(io.StringIO(text)).melt(["Item", "Bank"], var_name="Year")
    for firms in tc.read_firms(file(text)), tc.read_firms(long, columns={"assets": "value"}):
        assert firms.to_numpy().tolist() == [["Alder", 2022, 8800], ["Alder", 2023, 9100]]
        assert "Cash" in notes(firms)


def test_a_cost_that_is_still_to_be_determined_is_left_out(file):
    text = (
        "Name,Start Date,Total Cost (Millions of Dollars)\nFire,20190304,12.5\nHail,20220415,TBD\n"
    )
    losses = tc.read_losses(file(text))
    assert losses["amount"].tolist() == [12.5] and "missing amount (row 3)" in notes(losses)


def ledger(**columns):
    return pd.DataFrame(
        {"date": ["2020-01-15", "2020-02-15"], "Loss (EUR m)": [1.1, 4.0], **columns}
    )


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("(EUR k)", 1e3), ("(EUR '000)", 1e3), ("in TEUR", 1e3), ("(€)", 1e6), ("(bn)", 1e-3)],
)
def test_thresholds_limits_and_recoveries_take_the_unit_of_the_amounts(unit, factor):
    given = {"Floor": 1.0, "Limit": 4.0, "Recovery": 0.5}
    frame = ledger(**{f"{name} {unit}": value * factor for name, value in given.items()})
    losses = tc.read_losses(frame, columns={"threshold": f"Floor {unit}"})
    assert losses.iloc[0, 1:].tolist() == [1.1, 1.0, 4.0, 0.5]
    assert (
        losses.attrs["money_unit"] == tc.read_losses(losses).attrs["money_unit"] == "EUR millions"
    )
    net = tc.read_losses(frame.drop(columns=f"Limit {unit}"), recoveries="net")
    assert net["amount"].tolist() == pytest.approx([0.6, 3.5])


def test_units_may_have_a_row_of_their_own(file):
    text = "date,amount,threshold\n,EUR m,EUR k\n2020-01-15,2,500\n2020-01-16,3,500\n"
    assert tc.read_losses(file(text)).iloc[:, -1].tolist() == [0.5, 0.5]


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"Limit (USD m)": 4.0}, "is in USD millions"),
        ({"Limit (%)": 4.0}, "not in money"),
        ({"Unit": ["thousands", "millions"]}, "several units"),
    ],
)
def test_units_that_cannot_be_converted_are_refused(columns, cause):
    with pytest.raises(tc.InputError, match=cause):
        tc.read_losses(ledger(**columns))


def test_units_that_cannot_be_compared_are_named():
    foreign = tc.read_losses(ledger(**{"Recovery (USD m)": 0.5}), recoveries="net")
    assert foreign["amount"].tolist() == [1.1, 4.0] and "never subtracted" in notes(foreign)
    plain = ledger(**{"Threshold (EUR k)": 1.0}).rename(columns={"Loss (EUR m)": "loss"})
    assert "EUR thousands" in notes(tc.read_losses(plain))
    assert not notes(tc.read_losses(ledger(**{"Threshold (EUR mn)": 1.0, "limit": 9.0})))


def test_assets_and_market_values_come_to_one_unit():
    wide = pd.DataFrame({"year": [2020, 2021], "A (EUR m)": [900, 950], "B (EUR bn)": [1.1, 1.2]})
    firms = tc.read_firms(wide)
    assert firms["assets"].tolist() == [900, 950, 1100, 1200] and set(firms["firm"]) == {"A", "B"}
    parts = [
        pd.DataFrame(
            {"month": ["2020-01"], "firm": firm, "return": 0.01, f"Market cap ({unit})": 2}
        )
        for firm, unit in [("A", "USD m"), ("B", "USD bn")]
    ]
    assert tc.read_returns(parts)["market_cap"].tolist() == [2, 2000]


@pytest.mark.parametrize("every", ["every (months)", "every_months", "Return period in months"])
def test_experts_may_count_in_months(every):
    frame = pd.DataFrame({"amount (EUR k)": [500], every: [6], "experience (quarters)": [20]})
    opinions = tc.read_experts(frame)
    assert opinions.iloc[0].tolist() == [500, 0.5, 5]
    assert tc.read_experts(opinions).equals(opinions)


SIMPLE = np.array([-0.0099, 0.021, -0.35, 0.012])
MONTHS = ["2020-01", "2020-02", "2020-03", "2020-04"]
WRITTEN = {
    "(bps)": np.array([-99.0, 210, -3500, 120]),
    "(%)": 100 * SIMPLE,
    "(log)": np.log1p(SIMPLE),
    "(log, %)": 100 * np.log1p(SIMPLE),
}


@pytest.mark.parametrize(
    ("header", "unit"),
    [*((f"Return {unit}", unit) for unit in WRITTEN), ("ret_bps", "(bps)"), ("log_ret", "(log)")],
)
def test_a_panel_gives_simple_fractions_whatever_its_header_says(header, unit):
    table = tc.read_returns(pd.DataFrame({"month": MONTHS, "firm": "A", header: WRITTEN[unit]}))
    assert table["return"].tolist() == pytest.approx(SIMPLE)
    assert tc.read_returns(table).equals(table)


def test_each_column_of_a_wide_panel_has_its_own_unit():
    columns = {f"Alder {unit}": values for unit, values in WRITTEN.items()}
    tickers = dict.fromkeys(["HSBA LN Equity", "Petrol (BP)", "LOG"], SIMPLE)
    table = tc.read_returns(pd.DataFrame({"month": MONTHS, **columns, **tickers}))
    assert table["return"].tolist() == pytest.approx(np.repeat(SIMPLE, 7))


def test_one_series_in_basis_points_becomes_fractions_once():
    series = tc.read_return_series(
        pd.DataFrame({"month": MONTHS, "Return (bps)": WRITTEN["(bps)"]})
    )
    series.attrs = {}
    assert tc.read_return_series(series).tolist() == pytest.approx(SIMPLE)
