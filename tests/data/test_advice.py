"""Absurd readings are questioned, and following any message gives the right table."""

import ast
import re
import shlex

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.cli.main import main
from tailcycle.data.readers import read_table
from tailcycle.data.summary import tidy_csv
from tailcycle.errors import InputError

ADVICE = re.compile(r"""(\w+)=(\{".*?"\}|"[^"]*"|True|False) \((--(?:"[^"]*"|'[^']*'|[^)])*)\)""")
TWO = "month,firm,return\n2021-02,A,0.25\n2021-02,B,-0.5\n"
LOSS = "date,amount\n2021-02-01,1234.0\n"
BARS = "d,a,b,c,e,f\n2021-01,31,41,30,40,9\n2021-02,41,55,40,50,7\n2021-03,49,51,20,25,8\n"

# The file, its kind, the pieces of advice that its owner takes, and the start of the right table.
CASES = {
    "all at once": (
        "Event Date;Booking Date;loss;Gross Loss\n01/02/2021;03/04/2021;1.234;9\n",
        "losses",
        ["date=Event Date", "amount=loss", "--dayfirst", "--decimal ,"],
        "date,amount,booking date,gross loss\n2021-02-01,1234.0",
    ),
    "no names": ("x,y,z\n1234,2021-02-01,q\n", "losses", ["date=y", "amount=x"], "date,amount,z"),
    "odd header": (
        "date,Loss ($),Loss (net)\n2021-02-01,1234,1\n",
        "losses",
        ["amount=Loss ($)"],
        "date,amount,loss (net)\n2021-02-01,1234.0",
    ),
    "percent": (
        "date,ticker,permno,ret\n2021-02,A,1,25\n2021-02,B,2,-50\n",
        "returns",
        ["firm=ticker", "percent"],
        "month,firm,return,permno\n2021-02,A,0.25",
    ),
    "prices": ("Name,A,B\nCode,1,2\n2021-01,4,8\n2021-02,5,4\n", "returns", ["--prices"], TWO),
    "wide": (
        "date,Return (A),Return (B)\n2021-02,0.25,-0.5\n",
        "returns",
        ["wide"],
        "month,firm,return\n2021-02,Return (A),0.25\n2021-02,Return (B),-0.5",
    ),
    "a copy": (TWO + "2021-02,B,-0.5\n", "returns", ["first"], TWO),
    "a field": (",A,A,B,B\ndate,x,y,x,y\n2021-02,0.25,1,-0.5,1\n", "returns", ["return=x"], TWO),
    "bars": (BARS, "returns", ["price=e"], "month,firm,return,a,b,c,f\n2021-02,input,0.25"),
    "fines": (
        "name,price,date\nA,9000,2021-02-03\nA,4,2021-03-04\n",
        "returns",
        ["amount=price"],
        "date,amount,name\n2021-02-03,9000.0",
    ),
    "a key": (
        "id,year,y\n1,2019,3\n1,2020,4\n2,2019,5\n2,2020,6\n",
        "series",
        ["series=id"],
        "year,1,2\n2019,3.0,5.0",
    ),
    "early SAS days": ("date,loss\n9000,1\n", "losses", ["sas"], "date,amount\n1984-08-22"),
    "SAS days": ("date,loss\n22320,1\n", "losses", ["sas"], "date,amount\n2021-02-09"),
    "Excel days": ("date,loss\n22309,1\n22337,2\n", "losses", ["excel"], "date,amount\n1961-01-28"),
    "R days": ("date,loss\n18667,1\n", "losses", ["unix"], "date,amount\n2021-02-09"),
    "no bookings": (
        "event,date,loss\n1,2021-02,1\n1,2021-03,2\n",
        "losses",
        ["separate"],
        "date,amount,event\n2021-02,1.0",
    ),
    "bookings": (
        "event,date,loss\nFire,2021-02,1\nFire,2021-03,2\n",
        "losses",
        ["sum"],
        "date,amount,event\n2021-02,3.0",
    ),
    "recoveries": (
        "event,date,loss\n1,2021-02,5\n1,2021-03,-2\n",
        "losses",
        ["net"],
        "date,amount,event,recovery (netted)\n2021-02,3.0",
    ),
    "not money": (
        "date,Loss (metric tons),All Costs\n2021-02-01,7,1234\n",
        "losses",
        ["amount=All Costs"],
        "date,amount,loss (metric tons)\n2021-02-01,1234.0",
    ),
    "returns beside prices": (
        "month,firm,price,hp_ret\n2021-01,A,8,0.5\n2021-02,A,4,0.25\n",
        "returns",
        ["return=hp_ret"],
        "month,firm,return,price\n2021-01,A,0.5",
    ),
    "thousands": ('date,loss\n2021-02-01,"1,234"\n', "losses", ["--decimal ."], LOSS),
    "a name": (
        "name,ticker,year,fine\nX,A,2019,4\nY,,2019,9\nZ,A,2021,2\n",
        "losses",
        ["firm=name"],
        "date,amount,firm,ticker\n2019,4.0,X",
    ),
}


def said(path, kind):
    try:
        return "\n".join(read_table(path, kind).attrs["notes"])
    except InputError as error:
        return str(error)


@pytest.mark.parametrize("case", CASES)
def test_one_message_is_enough_in_python_and_in_a_shell(file, capsys, case):
    text, kind, taken, right = CASES[case]
    message, options, flags = said(path := file(text), kind), {}, []
    for choice in taken:
        role, _, name = choice.partition("=")
        filled = message.replace(f'"{role}": "NAME"', f'"{role}": "{name}"')
        offers = ADVICE.findall(filled.replace(f"{role}=NAME", shlex.quote(choice)))
        option, value, flag = next(offer for offer in offers if choice in offer[2])
        value = ast.literal_eval(value)
        options[option] = options.get(option, {}) | value if option == "columns" else value
        flags += shlex.split(flag)
    kind = "losses" if "(--kind losses)" in message else kind
    assert tidy_csv(read_table(path, kind, **options)).startswith(right)
    with pytest.raises(SystemExit, match="0"):
        main(["check", str(path), "--tidy", "--kind", kind, *flags])
    assert capsys.readouterr().out.startswith(right)


def test_the_sheet_that_is_offered_is_the_fullest(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"about": ["made", "rows"], "is": [2021, 9]}).to_excel(
            book, sheet_name="Cover"
        )
        pd.DataFrame({"year": range(2000, 2009), "x": 1.5}).to_excel(book, sheet_name="Data")
    assert ADVICE.search(said(path, "series"))[3] == "--sheet Data"


@pytest.mark.parametrize(("field", "warned"), [("Close", False), ("Last Price", True)])
def test_only_yahoos_close_is_taken_to_be_adjusted(file, field, warned):
    text = f"Ticker,A,B\nPrice,{field},{field}\nDate,,\n2021-01-29,8,3\n2021-02-26,4,4\n"
    assert ("splits" in said(file(text), "returns")) == warned


@pytest.mark.parametrize(("year", "series"), [(2003, ["AA", "BB"]), (2002, ["AA", "BB", "bb"])])
def test_keys_that_differ_in_case_are_one_series_unless_they_share_a_date(file, year, series):
    rows = "".join(f"{key},{date},1.5\n" for key in ("AA", "BB") for date in (2001, 2002))
    table = tc.read_series(file(f"geo,year,value\n{rows}bb,{year},2.5\n"))
    assert list(table) == series


def test_a_message_says_which_kind_was_assumed(file):
    path = file("Policy,Year,y\n1,2019,0\n1,2020,41\n2,2019,9\n2,2020,0\n")
    assert re.search("table of series; --kind", said(path, None))
    assert "--duplicates" not in said(path, None)
    assert "table of losses" in said(path, "losses")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("date,firm,ret,market\n2021-01,A,0.1,NYSE\n2021-01,A,0.2,LSE\n", "differ in 'market'"),
        ("date,PX_LAST,PX_LAST\n2021-01,4,8\n2021-02,5,4\n", "whose each is"),
    ],
)
def test_no_option_is_offered_that_would_lose_a_firm(file, text, cause):
    message = said(file(text), "returns")
    assert cause in message and not ADVICE.search(message)


def test_advice_for_a_second_file_is_not_for_the_main_one(file, tmp_path, capsys):
    macro = file("date,x\n01/02/2021,1\n01/03/2021,2\n", "macro.csv")
    with pytest.raises(SystemExit, match="2"):
        main(["regimes", str(file(LOSS)), "--macro", str(macro), "--out", str(tmp_path / "out")])
    command = re.search("`tailcycle (.*)`", capsys.readouterr().err)[1]
    with pytest.raises(SystemExit, match="0"):
        main([*command.replace("FILE", str(macro)).split(), "--dayfirst"])
    assert str(tc.read_series(file(capsys.readouterr().out)).index[1]) == "2021-03"


@pytest.mark.parametrize(
    ("origin", "start"),
    [("1899-12-30", 1955), ("1960-01-01", 1983), ("1970-01-01", 2011), ("1899-12-30", 2011)],
)
def test_trading_days_show_whose_day_numbers_they_are(origin, start):
    days = pd.bdate_range(str(start), periods=1500)
    series = tc.read_series(pd.DataFrame({"date": (days - pd.Timestamp(origin)).days, "x": 1.0}))
    assert series.index.equals(days.to_period("D"))
    assert bool(series.attrs["notes"]) == (origin != "1899-12-30" or start < 1968)


@pytest.mark.parametrize("far", ["1970-01-01", "1900-01-01", "2099-12-31", "1953-04-17"])
def test_a_date_decades_from_the_rest(ledger, far):
    losses = ledger.losses.astype({"date": str}).reset_index(drop=True)
    assert "placeholder" not in said(losses, "losses")
    odd = pd.concat([losses, losses[:1].assign(date=far)], ignore_index=True)
    message = said(odd, "losses")
    assert f"1 row dated {far}" in message
    option, value, _ = ADVICE.search(message).groups()
    model = tc.LossModel(odd, **{option: ast.literal_eval(value)})
    assert model.periods.equals(tc.LossModel(losses).periods)


def test_prices_of_four_firms_are_not_taken_for_bars():
    days = pd.date_range("2020", periods=24, freq="ME")
    for seed in range(20):
        steps = np.random.default_rng(seed).normal(0, 0.02, (24, 4)).cumsum(axis=0)
        prices = pd.DataFrame(np.exp(steps) * [50, 60, 40, 50], days, list("ABCD"))
        assert tc.read_returns(prices, prices=True)["firm"].nunique() == 4


RIGHT = {
    "ledger_currency_code.csv": "several currencies",
    "orx_multi_row_event.csv": "2021-03-15,1000000.0",
    "orx_three_dates.csv": "Occurrence' and 'Date of Discovery' and 'Date of Accounting'",
    "sas_day_numbers.csv": "2021-03,90001,-0.2",
    "ledger_placeholder_date.csv": "51 years from all the others (row 2)",
    "yf_empty_adj_close.csv": "month,ALDR,BRCH\n2021-01,50.0,20.0",
    "crsp_dlret.csv": "2021-03,90002,-0.92",
    "ohlcv_as_firms.csv": "2021-03,ohlcv_as_firms,-0.1999",
    "ledger_level1_headers.csv": "date,amount,business_line,event_type\n",
    "ledger_ticker_over_name.csv": "9000.0,Birch Mutual",
    "ledger_price_header.csv": "(--kind losses)",
    "yf_group_by_ticker.csv": "2021-03,BRCH,0.0999",
    "bloomberg_builder.csv": "2021-03,BRCH GY Equity,0.0999",
    "bloomberg_pairs.csv": "2021-05,BRCH GY Equity,0.0999",
    "datastream_numeric_codes.csv": "Use prices=True",
    "worldbank_wide.csv": "year,Aldoria,Birchland\n2016,1.2,3.1",
    "eurostat_wide.tsv": "2021-02,7.3,4.1\n",
    "sdmx_long_two_countries.csv": "2021-03,,4.4",
    "panel_as_series.csv": "table of series; --kind",
    "wide_assets.csv": "Birch Bank,2021,51000.0",
    "panel.dta": "2021-02,90002,-0.05\n",
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_shared_cases(shared, name):
    folder = shared / "cases" / "files"
    kind = pd.read_csv(folder / "cases.csv", index_col="file")["kind"][name].split(",")[0]
    try:
        table = read_table(folder / name, None if "--kind" in RIGHT[name] else kind)
        result = tidy_csv(table) + "\n".join(table.attrs["notes"])
    except InputError as error:
        result = str(error)
    assert RIGHT[name] in result


def test_the_bars_of_a_share_that_only_rises(file):
    text = "d,O,H,L,C\n2021-01,49,51,48,50\n2021-02,50.5,56,50,55\n2021-03,55,67,53,64\n"
    with pytest.raises(InputError, match="--columns price=C"):
        tc.read_returns(file(text), prices=True)
