"""What each reader returns and reports."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from tailcycle.data.readers import (
    read_firms,
    read_losses,
    read_return_series,
    read_returns,
    read_series,
    read_table,
)
from tailcycle.errors import InputError, TailcycleWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def panel():
    months = pd.period_range("2008-01", periods=6, freq="M")
    values = np.random.default_rng(0).normal(0, 0.08, 18).round(4)
    return pd.DataFrame({"month": months.repeat(3), "firm": ["A", "B", "NA"] * 6, "return": values})


def noted(reader, source, **options):
    """Return the table and its findings, which must be the same as warnings and as notes."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = reader(source, **options)
    assert [str(warning.message) for warning in caught] == table.attrs["notes"]
    assert all(warning.category is TailcycleWarning for warning in caught)
    return table, "\n".join(table.attrs["notes"])


def test_frames_with_any_kind_of_month(panel):
    starts = panel["month"].dt.to_timestamp()
    ends = starts + pd.offsets.BMonthEnd()
    mixed = starts.where(panel["firm"] == "A", ends)
    for months in (starts, ends, mixed, starts.dt.tz_localize("Asia/Tokyo"), starts.dt.date):
        assert_frame_equal(read_returns(panel.assign(month=months).iloc[::-1]), panel)
    assert_frame_equal(read_returns(panel.set_index(["month", "firm"])), panel)


def test_the_source_frame_is_left_alone(panel):
    before = panel.copy()
    read_returns(panel, units="percent")
    assert_frame_equal(panel, before)
    assert not panel.attrs


def test_wide_panels(panel, file):
    wide = panel.iloc[1:].pivot(index="month", columns="firm", values="return")
    expected = panel.iloc[1:].reset_index(drop=True)
    for source in (wide, wide.T, file(wide.to_csv()), file(wide.T.to_csv(), "across.csv")):
        assert_frame_equal(read_returns(source), expected)


def test_prices(panel, file):
    prices = 50 * (1 + panel.pivot(index="month", columns="firm", values="return")).cumprod()
    expected = panel.iloc[3:].reset_index(drop=True)
    with pytest.raises(InputError, match=r"prices=True \(--prices\)"):
        read_returns(prices)
    assert_frame_equal(read_returns(prices, prices=True), expected)
    long = prices.stack().rename("Adj Close").reset_index()
    assert_frame_equal(read_returns(file(long)), expected)
    table, notes = noted(read_returns, file(long.drop(index=6)))
    assert "no price in the month before (row 10)" in notes
    assert len(table) == len(expected) - 2


def test_daily_returns_and_prices_give_the_same_months():
    days = pd.bdate_range("2008-01-01", "2008-04-30")
    daily = pd.DataFrame(np.random.default_rng(0).normal(0, 0.02, (len(days), 2)), days, ["A", "B"])
    expected = (1 + daily).resample("ME").prod().to_numpy().ravel() - 1
    np.testing.assert_allclose(read_returns(daily)["return"], expected)
    prices = (1 + daily).cumprod()
    np.testing.assert_allclose(read_returns(prices, prices=True)["return"], expected[2:])
    assert "2 monthly returns for only part" in noted(read_returns, daily.iloc[:-15])[1]
    with pytest.raises(InputError, match="percent"):
        read_returns(100 * daily / 4)


def test_percent_is_never_guessed(panel, file):
    percent = panel.assign(**{"return": (100 * panel["return"]).round(2)})
    for source in (percent, file(percent)):
        with pytest.raises(InputError, match=r'units="percent" \(--units percent\)'):
            read_returns(source)
        assert_frame_equal(read_returns(source, units="percent"), panel, check_exact=True)
    signed = percent.assign(**{"return": percent["return"].astype(str) + "%"})
    for stated in (signed, percent.rename(columns={"return": "Return (%)"})):
        assert_frame_equal(read_returns(file(stated)), panel, check_exact=True)
    with pytest.raises(InputError, match="row 2: return has percent signs, but not on"):
        read_returns(file(pd.concat([percent[:1], signed[1:]])))


def test_crsp_codes_are_missing_values(panel, file):
    codes = ["B", "C", "-66", "-77.0", "-88", "-99", "#N/A", "NA", "."]
    coded = panel.assign(**{"return": codes + list(panel["return"][9:])})
    table, notes = noted(read_returns, file(coded))
    assert_frame_equal(table, panel[9:].reset_index(drop=True))
    assert "9 rows with a missing return (rows 2, 3, 4, 5, 6 and 4 more)" in notes


def test_doubtful_returns_are_kept_and_reported_once(panel, file):
    panel.loc[[0, 3, 6], "return"], panel.loc[4, "return"] = 0.0, -1.5
    table, notes = noted(read_returns, file(panel))
    assert "1 return below -100%" in notes and "(row 6)" in notes
    assert "stale prices (rows 2, 5, 8)" in notes
    assert_frame_equal(read_returns(table), panel)
    assert read_returns(table[table["firm"] == "B"]).attrs == table.attrs


def test_heavy_tailed_frames_keep_every_row(panel):
    panel["return"] = np.random.default_rng(0).standard_t(2, len(panel))
    assert_frame_equal(noted(read_returns, panel)[0], panel)


def test_a_repeated_firm_and_month(panel, file):
    twice = pd.concat([panel, panel[:1].assign(**{"return": 0.2})])
    with pytest.raises(InputError, match=r"rows 2, 20: .*A, 2008-01.*conflicting.*--duplicates"):
        read_returns(file(twice))
    with pytest.raises(InputError, match="identical"):
        read_returns(pd.concat([panel, panel[:1]]))
    table, notes = noted(read_returns, file(twice), duplicates="last")
    assert table["return"][0] == 0.2 and "(row 2)" in notes


@pytest.mark.parametrize("name", ["month", "firm", "return"])
def test_a_missing_column_is_named(panel, file, name):
    with pytest.raises(InputError, match=f"no .*{name}.* column among .*--columns"):
        read_returns(file(panel.drop(columns=name)))


def test_several_sources(panel, file):
    first, second = file(panel[:7], "a.csv"), file(panel[7:], "b.csv")
    assert_frame_equal(read_returns([second, first]), panel)
    assert read_returns([first, panel[7:].assign(region="EU")])["region"].isna().sum() == 7
    with pytest.raises(InputError, match=r"2 of .*b.csv, 9 of .*c.csv"):
        read_returns([second, file(panel, "c.csv")])


@pytest.mark.parametrize(
    ("stamps", "frequency"),
    [("MS", "M"), ("ME", "M"), ("BME", "M"), ("QS", "Q"), ("YE", "Y"), ("B", "D"), ("W", "D")],
)
def test_series_keep_their_frequency(file, stamps, frequency):
    days = pd.date_range("2008-01-29", periods=8, freq=stamps)
    series = pd.Series(np.arange(8.0), days, name=" GDP ")[::-1]
    for source in (series, series.to_frame(), file(series.to_csv())):
        table = read_series(source)
        assert table.index.equals(days.to_period(frequency))
        assert table["GDP"].tolist() == list(range(8))
        assert_frame_equal(read_series(table), table)


def test_series_stamped_at_month_starts_and_ends_join(file):
    table = read_series(file("date,a,b\n2008-01-01,1,\n2008-01-31,,2\n2008-02-01,3,.\n"))
    np.testing.assert_array_equal(table, [[1, 2], [3, np.nan]])


def test_series_faults(file):
    with pytest.raises(InputError, match="rows 2, 3: duplicate date"):
        read_series(file("date,a\n2008-01,1\n2008-01,2\n"))
    with pytest.raises(InputError, match="row 4: a 'x' is not a number"):
        read_series(file("date,a\n2008-01,1\n2008-02,2\n2008-03,x\n"))
    table, notes = noted(read_series, file("date,a,b,c\n2008-01,1,-80,x\n2008-02,-99,-99,y\n"))
    np.testing.assert_array_equal(table, [[1, -80], [np.nan, -99]])
    assert "1 column of text: 'c'" in notes


def test_publishers_layouts(file):
    french = (
        "This file was created using the 202509 CRSP database.\nIt has, say, prose.\n\n,Mom\n"
        "192701,   0.57\n192702, -99.99\n\nAnnual Factors:\n,Mom\n  1927,  24.45\n\nCopyright\n"
    )
    np.testing.assert_array_equal(noted(read_series, file(french))[0]["Mom"], [0.0057, np.nan])
    fred = read_series(file("sasdate,RPI\nTransform:,5\n1/1/1959,2583.5\n2/1/1959,2593.5\n"))
    assert fred["RPI"].rename(str).to_dict() == {"1959-01": 2583.5, "1959-02": 2593.5}
    datastream = (
        "Start,31/01/2008\nEnd,29/02/2008\nFrequency,M\nName,A,B\nCURRENCY,E,E\n"
        "31/01/2008,10,20\n29/02/2008,15,10\n"
    )
    table = noted(read_returns, file(datastream), prices=True)[0]
    assert table.set_index("firm")["return"].to_dict() == {"A": 0.5, "B": -0.5}
    yahoo = (
        "Price,Close,Close,Volume,Volume\nTicker,A,B,A,B\nDate,,,,\n"
        "2008-01-01,10,20,1,1\n2008-02-01,15,10,1,1\n"
    )
    assert_frame_equal(read_returns(file(yahoo)), table)


def test_one_series_of_returns(file):
    values = [1.5, -2.25, 0.5]
    for source in (values, np.array(values), pd.Series(values), file("r\n1.5\n-2.25\n0.5\n")):
        series = read_return_series(source)
        assert series.tolist() == values and isinstance(series.index, pd.RangeIndex)
    assert read_return_series(file("1.5\n-2.25\n0.5\n")).tolist() == values
    assert read_return_series(file("r\n1,5\n-2,25\n0,5\n")).tolist() == values
    yahoo = file("Date,Close,Adj Close\n2008-01-04,9,4\n2008-01-07,9,5\n2008-01-08,9,2.5\n")
    series = read_return_series(yahoo)
    assert series.rename(str).to_dict() == {"2008-01-07": 0.25, "2008-01-08": -0.5}
    assert_series_equal(read_return_series(series), series)
    assert_series_equal(read_return_series(series.rename("Close")), series.rename("Close"))
    two = file("date,a,b\n2008-01,1,2\n2008-02,3,4\n")
    with pytest.raises(InputError, match="--column a"):
        read_return_series(two)
    assert read_return_series(two, "B").tolist() == [2, 4]


def test_losses_left_out_and_doubted(file):
    amounts = [5, 0, -2, "", 1, 1, 1, 5]
    days = [f"2008-01-{day:02}" for day in (9, 2, 3, 4, 5, 6, 7, 9)]
    losses, notes = noted(read_losses, file(pd.DataFrame({"date": days, "amount": amounts})))
    assert losses.index.tolist() == [6, 7, 8, 2, 9]
    for finding in ["zero (row 3)", "recoveries (row 4)", "missing amount (row 5)"]:
        assert finding in notes
    assert "1 possible duplicate" in notes and "threshold (rows 6, 7, 8)" in notes
    assert_frame_equal(read_losses(losses), losses)


@pytest.mark.parametrize(("stamps", "unit"), [("D", "D"), ("MS", "M"), ("ME", "M"), ("YE", "Y")])
def test_loss_dates_are_as_fine_as_the_ledger(stamps, unit):
    days = pd.date_range("2008-01-01", periods=4, freq=stamps)
    losses = read_losses(pd.DataFrame({"date": days, "amount": [1, 2, 3, 4]}))
    assert losses["date"].tolist() == list(days.to_period(unit))


def test_an_empty_label_column_is_not_a_known_one(file):
    losses, notes = noted(read_losses, file("date,amount,bank\n2008-01-05,1,\n"))
    assert list(losses) == ["date", "amount"] and "'bank', which is empty" in notes


def test_one_column_shows_the_decimal_mark_of_another(file):
    assert read_firms(file("firm;year;assets;equity\nA;2008;1,5;36.085\n"))["equity"][0] == 36085
    assert read_firms(file("firm;year;assets;equity\nA;2008;36.085;1,5\n"))["assets"][0] == 36085


def test_firms(file):
    source = file(
        "Bank,Date,Assets\nB,2008-12-31,4\nB,2008-06-30,3\nA,2008-12-31,\nA,2009-12-31,2\n"
    )
    with pytest.raises(InputError, match="rows 2, 3: duplicate firm and year"):
        read_firms(source)
    firms, notes = noted(read_firms, source, duplicates="last")
    assert firms.to_numpy().tolist() == [["A", 2009, 2.0], ["B", 2008, 4.0]]
    assert "negative (row 4)" in notes
    assert_frame_equal(read_firms(firms), firms)


@pytest.mark.parametrize(
    ("name", "kind", "rows"),
    [
        ("europe_financials_monthly.csv", "returns", 16_776),
        ("us_financials_monthly.csv.gz", "returns", 216_719),
        ("us_macro_monthly.csv", "series", 804),
        ("as_published/USREC.csv", "series", 2053),
        ("danish_fire.csv", "losses", 2167),
        ("ft_bank_fines.csv", "losses", 203),
        ("pcold_events.csv", "losses", 3078),
        ("vt_bank_penalties.csv", "losses", 831),
        ("vt_bank_years.csv", "firms", 252),
    ],
)
def test_real_files_need_no_options(shared, name, kind, rows):
    table, _ = noted(read_table, shared / "data" / name, kind=None)
    assert (table.attrs["kind"], len(table)) == (kind, rows)
    assert_frame_equal(read_table(table, kind), table)


@pytest.mark.parametrize(
    ("published", "header", "tidy", "name"),
    [
        ("F-F_Research_Data_Factors.csv", "Mkt-RF", "ff_factors_monthly.csv", "mkt_rf"),
        ("F-F_Momentum_Factor.csv", "Mom", "ff_factors_monthly.csv", "mom"),
        ("fred-md_2026-01.csv", "UNRATE", "us_macro_monthly.csv", "unemployment"),
        ("USREC.csv", "USREC", "us_macro_monthly.csv", "recession"),
    ],
)
def test_published_files_match_their_tidy_copies(shared, published, header, tidy, name):
    expected = pd.read_csv(shared / "data" / tidy, index_col="month")[name].dropna()
    series = read_series(shared / "data" / "as_published" / published)[header].rename(str)
    np.testing.assert_allclose(series[expected.index], expected, rtol=1e-14)


@pytest.mark.parametrize("lines", [["RB", "", "n/a"], ["", "", ""]])
def test_a_csv_ledger_may_have_blank_categories(lines, tmp_path):
    rows = [f"2020-01-1{i},{i + 1},{line}" for i, line in enumerate(lines)]
    (tmp_path / "losses.csv").write_text("\n".join(["date,amount,business_line", *rows]))
    with pytest.warns(TailcycleWarning, match=r"2 losses with no business_line|is empty"):
        losses = read_losses(tmp_path / "losses.csv")
    assert list(losses["amount"]) == [1, 2, 3]
    assert losses.filter(["business_line"]).count().sum() == lines.count("RB")
