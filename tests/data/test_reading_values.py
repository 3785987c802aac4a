"""Dates, numbers, labels and column names in their usual spellings."""

import numpy as np
import pandas as pd
import pytest

from tailcycle.data.readers import read_firms, read_losses, read_returns, read_series
from tailcycle.errors import InputError, TailcycleWarning

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def column(tmp_path):
    """Write a ledger with the given dates or amounts, and read it."""

    def read(name, cells, sep=",", **options):
        size = len(cells)
        ledger = {"date": pd.date_range("2008-01-05", periods=size), "amount": range(1, size + 1)}
        pd.DataFrame(ledger | {name: cells}).to_csv(tmp_path / "a.csv", sep=sep, index=False)
        values = read_losses(tmp_path / "a.csv", **options).sort_index()[name]
        return (values.astype(str) if name == "date" else values).tolist()

    return read


DATES = {
    "2008-10": ["2008-10", "200810", "Oct 2008", "OCTOBER 2008", "2008M10", "10/2008", "2008-Oct"],
    "2008-10-31": [
        *["20081031", "31/10/2008", "10/31/2008", "31.10.2008", "2008/10/31", "39752", "39752.5"],
        *["31-Oct-2008", "31OCT2008", "Friday, October 31st, 2008", "31. Okt. 2008"],
        *["2008-10-31 23:30:00-05:00", "2008-10-31T00:00:00Z", "10/31/2008 4:00 PM"],
    ],
    "2008": ["2008", "2008.0", "FY2008"],
}


@pytest.mark.parametrize(("date", "text"), [(d, t) for d, texts in DATES.items() for t in texts])
def test_dates(column, date, text):
    assert column("date", [text]) == [date]


@pytest.mark.parametrize("text", ["2008Q4", "2008-q4", "Q4 2008"])
def test_quarters(text):
    assert str(read_series(pd.Series([1.0], index=[text])).index[0]) == "2008Q4"


def test_day_and_month_order_comes_from_the_whole_column_or_the_option(column):
    assert column("date", ["02/03/2008", "13/03/2008"])[0] == "2008-03-02"
    assert column("date", ["02/03/2008", "03/13/2008"])[0] == "2008-02-03"
    with pytest.raises(InputError, match=r"row 2.*ambiguous.*dayfirst=True \(--dayfirst\)"):
        column("date", ["02/03/2008", "04/03/2008"])
    assert column("date", ["02/03/2008"], dayfirst=False) == ["2008-02-03"]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_month_starts_show_their_order_across_a_new_year(column, form):
    months = pd.period_range("2008-11", periods=4, freq="M")
    assert column("date", months.to_timestamp().strftime(form)) == list(months.astype(str))
    with pytest.raises(InputError, match="ambiguous"):
        column("date", (months + 3).to_timestamp().strftime(form))


def test_a_guessed_century_is_reported(column):
    with pytest.warns(TailcycleWarning, match="'Oct-98' is in 1998"):
        assert column("date", ["Oct-98", "Jan-08"]) == ["1998-10", "2008-01"]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["2008-10-05", "2008-02-30"], "row 3: '2008-02-30' is not a date"),
        (["2008-10", "2008-13", "2008-11"], "row 3: '2008-13' is not a date"),
        (["2008-10", "soon", "2008-11"], "row 3: 'soon' is not a date"),
        (["13/01/2008", "01/13/2008"], "rows 2, 3: .* one order"),
        (["2008-10", "2008-11", "2009"], "row 4: '2009' is a year"),
    ],
)
def test_bad_dates(column, cells, cause):
    with pytest.raises(InputError, match=cause):
        column("date", cells)


@pytest.mark.parametrize(
    "text",
    [
        *["1,234,567.5", "1.234.567,5", "1 234 567,5", "1\u202f234\u202f567,5", "1'234'567.5"],
        *["$1,234,567.50", "1.234.567,50 €", "USD 1234567.5", "12,34,567.5", "+1.2345675E+06"],
    ],
)
@pytest.mark.parametrize("sep", ",;\t")
def test_numbers(column, text, sep):
    assert column("amount", [text], sep) == [1234567.5]


@pytest.mark.parametrize(
    "text", ["-5.5", "\u22125.5", "(5.5)", "5.5-", "($5.50)", "-$5.5", "$-5.5"]
)
def test_negative_numbers(column, text):
    assert column("other", [text]) == [-5.5]


def test_a_lone_group_of_three_is_settled_by_its_neighbours_or_the_option(column):
    assert column("amount", ["1.234", "2.5"], ";") == [1.234, 2.5]
    assert column("amount", ["1.234", "2,5"], ";") == [1234, 2.5]
    with pytest.raises(InputError, match=r"row 2.*ambiguous.*--decimal"):
        column("amount", ["1.234", "500"], ";")
    assert column("amount", ["1.234", "500"], ";", decimal=",") == [1234, 500]
    with pytest.warns(TailcycleWarning, match="thousands.*--decimal"):
        assert column("amount", ["1,234", "500"]) == [1234, 500]


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["1.5", "2.5", "3,5"], "row 4: amount '3,5' does not fit"),
        (["1", "12 34"], "row 3: amount '12 34' is not a number"),
        (["1", "\u0663"], "row 3: amount .* is not a number"),
        (["1", "1e999"], "row 3: amount is infinite"),
        (["$1", "€2"], "several currencies"),
        (["-1", "-2"], "no amount is positive"),
    ],
)
def test_bad_amounts(column, cells, cause):
    with pytest.raises(InputError, match=cause):
        column("amount", cells)


@pytest.mark.parametrize("mark", ["", ".", "NA", "#N/A", "n/a", "NaN", "null", "-", "#DIV/0!"])
def test_missing_marks(column, mark):
    np.testing.assert_array_equal(column("other", ["1.5", mark]), [1.5, np.nan])


def test_identifiers_keep_their_zeros(column):
    assert column("account", ["00123", "45678"]) == ["00123", "45678"]
    assert column("firm", ["007", "10001"]) == ["007", "10001"]


def test_basel_labels(column):
    lines = ["RBn", "rbr", " TRADING & SALES ", "BL4", "payment_and_settlement", "Treasury"]
    assert column("business_line", lines) == [
        *["Retail banking", "Retail brokerage", "Trading and sales", "Commercial banking"],
        *["Payment and settlement", "Treasury"],
    ]
    events = ["CPBP", "CliPBP", "Clients, Products & Business Practices", "ET4", "EL04"]
    assert set(column("event_type", events)) == {"Clients, products and business practices"}


def test_labels_that_differ_in_case_are_joined(column):
    with pytest.warns(TailcycleWarning, match=r"'BANK A' with 'Bank A' \(row 2\)"):
        assert set(column("firm", ["BANK  A", "Bank A", "Bank A "])) == {"Bank A"}


def test_usual_column_names():
    crsp = pd.DataFrame({"PERMNO": [10001], " Date": [20081031], "RET": [0.1], "Mkt Cap": [5]})
    assert read_returns(crsp).astype(str).to_dict("records") == [
        {"month": "2008-10", "firm": "10001", "return": "0.1", "market_cap": "5.0"}
    ]
    ledger = pd.DataFrame({"Bank": ["A"], "Gross Loss (USD)": [5], "Year": [2008], "Note": ["x"]})
    assert list(read_losses(ledger)) == ["date", "amount", "firm", "note"]
    firms = pd.DataFrame({"bank": ["A"], "fyear": [2008.0], "assets_musd": [7]})
    assert read_firms(firms).to_dict("records") == [{"firm": "A", "year": 2008, "assets": 7.0}]


def test_two_candidates_are_an_error_that_the_option_settles():
    frame = pd.DataFrame({"PERMNO": [1], "ticker": ["A"], "date": ["2008-10"], "ret": [0.1]})
    with pytest.raises(InputError, match=r"'PERMNO' and 'ticker'.*--columns firm=PERMNO"):
        read_returns(frame)
    table = read_returns(frame, columns={"firm": "permno"})
    assert table[["firm", "ticker"]].to_numpy().tolist() == [["1", "A"]]
    pd.testing.assert_frame_equal(read_returns(table), table)


def test_year_month_and_day_in_their_own_columns():
    ledger = pd.DataFrame({"year": [2008], "month": [10], "day": [5], "amount": [1]})
    assert str(read_losses(ledger)["date"].iloc[0]) == "2008-10-05"
    assert str(read_losses(ledger.drop(columns="day"))["date"].iloc[0]) == "2008-10"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"units": "percent"}, "units is not an option for losses"),
        ({"decimal": ";"}, "decimal must be one of"),
        ({"encoding": "nonsense"}, "unknown encoding"),
        ({"columns": {"size": "amount"}}, "not a role"),
        ({"columns": {"amount": "size"}}, "no column 'size'"),
        ({"columns": {"amount": "date", "date": "date"}}, "two roles"),
    ],
)
def test_bad_options(column, options, cause):
    with pytest.raises(InputError, match=cause):
        column("amount", [1], **options)
