"""A ledger of bookings: its events, recoveries, dates, currencies and labels."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from tailcycle.data.readers import read_firms, read_losses
from tailcycle.data.reading.recoveries import recovered
from tailcycle.errors import InputError, TailcycleWarning

BOOKINGS = """Event ID,Date,Gross Loss,Recovery,Insurance Recovery,Net Loss,Event Type
E1,2021-06-18,350,0,0,350,ET4
E1,2021-03-15,400,,50,400,ET4
E2,2021-04-22,30,,,30,ET7
E1,2022-01-20,250,100,20,150,ET4
E3,2021-09-14,55,55,,0,ET2
"""


def notes(table):
    return "\n".join(table.attrs["notes"])


@pytest.mark.parametrize(
    "header", ["Event ID", "event", "EVENT_REF", "Incident No.", "LossEventId"]
)
def test_bookings_of_an_event_are_one_loss(file, header):
    losses = read_losses(file(BOOKINGS.replace("Event ID", header)))
    assert losses["amount"].to_dict() == {3: 1000, 4: 30, 6: 55}
    assert str(losses["date"][3]) == "2021-03-15"
    assert losses.loc[3, ["recovery", "insurance recovery", "net loss"]].tolist() == [100, 70, 900]
    assert "summed 3 bookings" in notes(losses)
    assert_frame_equal(read_losses(losses), losses)


@pytest.mark.parametrize(
    ("choice", "amounts", "left"),
    [("apart", [1000, 30, 55], 225), ("net", [900, 30], 70), ("all", [830, 30], 0)],
)
def test_recoveries_are_netted_on_request_and_only_once(file, choice, amounts, left):
    losses = read_losses(file(BOOKINGS), recoveries=choice)
    assert losses["amount"].tolist() == amounts
    assert sum(recovered(losses)).sum() == left
    assert read_losses(losses, recoveries=choice)["amount"].tolist() == amounts
    assert ("recovered in full (row 6)" in notes(losses)) == (choice != "apart")


def test_a_net_loss_is_not_netted_again(file):
    source = file("date,Net Loss,Recoveries\n2021-03-15,300,100\n")
    assert "net already" in notes(read_losses(source))
    losses = read_losses(source, recoveries="all")
    assert (losses["amount"].sum(), sum(recovered(losses)).sum()) == (300, 0)


@pytest.mark.parametrize("sign", ["", "-"])
def test_recoveries_that_are_rows_of_their_own(file, sign):
    source = file(
        "event id,date,amount,booking type\n7,2021-01-05,1000,Loss\n"
        f"7,2021-02-05,{sign}100,Recovery\n7,2021-03-05,{sign}300,Insurance recovery\n"
        f"8,2021-03-09,{sign}40,Recovery\n"
    )
    found = [read_losses(source, recoveries=way) for way in ("apart", "net", "all")]
    assert [losses["amount"].tolist() for losses in found] == [[1000], [900], [600]]
    assert "as recoveries (row 5)" in notes(found[0])


def test_what_only_looks_like_one_event(file):
    two_firms = "event id,firm,date,amount\n1,A,2021-01-05,5\n1,B,2021-01-07,6\n"
    no_ids = "event id,date,amount\n,2021-01-05,5\n,2021-01-07,6\n0,2021-01-08,7\n0,2021-01-09,8\n"
    kinds = "event,date,amount\nFlood,2021-01-05,5\nFlood,2021-01-07,6\n"
    assert [len(read_losses(file(text))) for text in (two_firms, no_ids, kinds)] == [2, 4, 2]
    assert "kinds of event" in notes(read_losses(file(kinds)))
    assert read_losses(file(kinds), bookings="sum")["amount"].tolist() == [11]
    assert len(read_losses(read_losses(file(BOOKINGS), bookings="separate"))) == 5


@settings(max_examples=25)
@given(st.lists(st.tuples(st.integers(1, 4), st.integers(2, 27), st.integers(-9, 99)), max_size=9))
def test_events_are_the_sums_of_their_bookings(rows):
    rows = [(event, day, amount) for event, day, amount in rows if amount] + [(9, 15, 1)]
    frame = pd.DataFrame(rows, columns=["event_id", "date", "amount"])
    losses = read_losses(frame.assign(date=[f"2021-01-{day:02}" for day in frame["date"]]))
    expected = {}
    for event, day, amount in rows:
        if amount > 0:
            first, total = expected.get(event, (99, 0))
            expected[event] = min(first, day), total + amount
    found = zip(losses["event_id"], losses["date"].dt.day, losses["amount"], strict=True)
    assert {event: (day, amount) for event, day, amount in found} == expected


@pytest.mark.parametrize(
    "headers",
    [
        "Date of Occurrence,Date of Discovery,Date of Accounting",
        "Event Date,Detection Date,Booking Date",
        "occurred,discovered,posted",
        "DT_OCCUR,DT_DISCOVERY,GL Date",
    ],
)
def test_three_dates_are_three_candidates(file, headers):
    source = file(f"{headers},loss\n2016-03-15,2020-11-02,2021-01-20,5\n")
    with pytest.raises(InputError) as error:
        read_losses(source)
    for header, year in zip(headers.split(","), [2016, 2020, 2021], strict=True):
        assert f'"date": "{header}"' in str(error.value)
        assert read_losses(source, columns={"date": header})["date"].iloc[0].year == year


@pytest.mark.slow
@pytest.mark.parametrize("header", ["Currency Code", "CCY", "Währung", "denomination", "x"])
def test_several_currencies_are_never_added_up(file, header):
    rows = "2021-03-15,40,EUR{}\n2021-04-22,9000,jpy{}\n2021-09-14,55,USD{}\n"
    source = file(f"date,Gross Loss,{header}\n" + rows.format("", "", ""))
    for options in ({}, {"columns": {"amount": "Gross Loss"}}):
        with pytest.raises(InputError, match=r"rows 3, 4: .*several currencies \(EUR, JPY, USD\)"):
            read_losses(source, **options)
    for converted in ("Gross Loss (EUR)", "amount_eur", "EUR equivalent", "Loss in base currency"):
        source = file(f"date,Gross Loss,{header},{converted}\n" + rows.format(",40", ",70", ",47"))
        assert read_losses(source)["amount"].tolist() == [40, 70, 47]
        with pytest.raises(InputError, match="is such a column"):
            read_losses(source, columns={"amount": "Gross Loss"})
    source = file(f"date,Gross Loss,{header},z\n" + rows.format(",40", ",70", ",47"))
    assert read_losses(source, columns={"amount": "z"})["amount"].tolist() == [40, 70, 47]


def test_currencies_elsewhere(file):
    assert len(read_losses(file("date,loss,ccy\n2021-03-15,4,EUR\n2021-04-22,9,€\n"))) == 2
    with pytest.raises(InputError, match="several currencies"):
        read_firms(file("firm,year,assets,curcd\nA,2020,4,EUR\nB,2020,900,JPY\n"))
    local = "date,loss,loss usd,ccy,recovery\n2021-03-15,4,5,EUR,1\n2021-04-22,900,9,JPY,100\n"
    assert not sum(recovered(read_losses(file(local)))).any()
    with pytest.raises(InputError, match="cannot be netted"):
        read_losses(file(local), recoveries="net")


@pytest.mark.parametrize(
    "form", ["{}Level1", "{} Level 1", "Basel {} (Level 1)", "{}_L1", "Level 1 {}", "{} Lvl 1 Code"]
)
def test_basel_labels_under_their_level(file, form):
    first = [form.format(name) for name in ("Business Line", "Event Type Category")]
    second = [header.replace("1", "2") for header in first]
    rows = "\n2021-03-15,4,Cards,Theft,BL0301,EL4\n"
    losses = read_losses(file(",".join(["date", "loss", *second, *first]) + rows))
    assert losses[["business_line", "event_type"]].iloc[0].tolist() == [
        "Retail banking",
        "Clients, products and business practices",
    ]


@pytest.mark.parametrize("header", ["name", "Company", "Institution Name"])
def test_a_complete_name_beats_a_ticker_with_gaps(file, header):
    text = f"{header},ticker,year,fine\nAlder,ALDR,2019,4\nBirch,,2019,9\nAlder,ALDR,2021,2\n"
    assert read_losses(file(text))["firm"].tolist() == ["Alder", "Birch", "Alder"]


def test_a_name_that_does_not_match_the_ticker_is_only_suggested(file):
    losses = read_losses(file("name,ticker,year,fine\nFlood,A,2019,4\nFire,,2019,9\nX,A,2021,2\n"))
    assert losses["firm"].count() == 2 and "--columns firm=name" in notes(losses)


@pytest.mark.parametrize(
    "header", ["Risk Event ID", "Loss Event Reference", "EVT_ID", "Ereignis-ID", "id_evento"]
)
def test_other_names_of_the_event_id(file, header):
    assert read_losses(file(BOOKINGS.replace("Event ID", header)))["amount"].max() == 1000


@pytest.mark.parametrize("header", ["Reference", "ID", "Case Number", "Event Code"])
def test_a_vague_id_that_repeats_is_suggested(file, header):
    source = file(BOOKINGS.replace("Event ID", header))
    assert f'columns={{"event": "{header}"}}' in notes(read_losses(source))
    assert read_losses(source, columns={"event": header})["amount"].max() == 1000


def two_bookings(file, first, second, header="event id,amount,type", **options):
    return read_losses(file(f"date,{header}\n2021-01-05,{first}\n2021-02-07,{second}\n"), **options)


def test_a_firm_may_be_written_on_one_booking_only(file):
    losses = two_bookings(file, "7,10,A", "7,20,", "event id,amount,bank")
    assert losses[["firm", "amount"]].to_numpy().tolist() == [["A", 30]]


def test_rounded_ids_join_nothing(file):
    assert len(two_bookings(file, "1.23E+15,10,x", "1.23E+15,20,x")) == 2


@pytest.mark.parametrize(
    ("second", "doubt"),
    [
        ("7,100,Loss", "the event's total"),
        ("7,20,Insurance", "money back"),
        ("7,,Loss", "no amount"),
    ],
)
def test_a_doubtful_sum_of_bookings_is_reported(file, second, doubt):
    assert doubt in notes(two_bookings(file, "7,100,Loss", second))


@pytest.mark.parametrize(
    ("second", "net"), [("7,20,Recovery from client", 80), ("7,-20,Insurance claim", 100)]
)
def test_other_types_of_recovery(file, second, net):
    for choice, amount in [("apart", 100), ("net", net), ("all", 80)]:
        losses = two_bookings(file, "7,100,Loss", second, recoveries=choice)
        assert losses["amount"].tolist() == [amount]


@pytest.mark.parametrize("choice", [None, "net", "all"])
def test_net_amounts_keep_their_negative_bookings(file, choice):
    losses = two_bookings(file, "7,100", "7,-20", "event id,net loss", recoveries=choice)
    assert losses["amount"].tolist() == [80]


@pytest.mark.parametrize("header", ["Loss (net),Recovery", "Loss,Recovery (%)"])
def test_what_must_not_be_subtracted(file, header):
    losses = two_bookings(file, "100,20", "50,0", header, recoveries="net")
    assert losses["amount"].tolist() == [100, 50]


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("loss,Unit", "4,Euro", "900,Japanese Yen"),
        ("loss,Symbol", "4,€", "900,¥"),
        ("loss,FX", "4,kEUR", "900,kJPY"),
        ("loss,x", "4,KES", "900,GHS"),
        ("loss,ccy,base amount,base ccy", "4,EUR,4,EUR", "900,JPY,7,USD"),
    ],
)
def test_other_ways_to_name_currencies(file, header, first, second):
    with pytest.raises(InputError, match="several currencies"):
        two_bookings(file, first, second, header)


@pytest.mark.parametrize(
    "text",
    [
        "Bank,Currency,2019,2020\nA,EUR,1,2\nB,JPY,200,300\n",
        "Year,A,B\nCurrency,EUR,JPY\n2019,1,200\n2020,2,300\n",
        "Year,A (EUR),B (JPY)\n2019,1,200\n2020,2,300\n",
    ],
)
def test_wide_assets_in_several_currencies(file, text):
    with pytest.raises(InputError, match=r"several currencies \(EUR, JPY\)"):
        read_firms(file(text))
    assert len(read_firms(file(text.replace("JPY", "EUR")))) == 4


def test_a_threshold_beside_converted_amounts_is_doubted(file):
    losses = two_bookings(file, "4,EUR,4,1", "900,JPY,7,130", "loss,ccy,loss eur,threshold")
    assert "threshold was taken to be in the currency of 'loss eur'" in notes(losses)


def test_a_column_of_lists_is_no_obstacle():
    frame = pd.DataFrame({"date": ["2021-01-05"], "amount": [4.0], "tags": [["a", "b"]]})
    assert read_losses(frame)["amount"].tolist() == [4]


@pytest.mark.parametrize(
    "headers",
    [
        "Fecha de ocurrencia,Fecha de descubrimiento,Fecha contable",
        "Event Start Date,Date Found,Accounting Date",
        "DateOcc,DateDisc,DateAcc",
    ],
)
def test_other_names_of_the_three_dates(file, headers):
    test_three_dates_are_three_candidates(file, headers)


def test_a_date_taken_by_its_place_names_its_rivals(file):
    losses = read_losses(file("Begun,Closed,loss\n2016-03-15,2021-01-20,5\n"))
    assert "--columns date=Closed" in notes(losses)


def test_basel_labels_under_any_header_of_the_first_level(file):
    header = "loss,Business Unit Level 1,Risk Category L1"
    losses = two_bookings(file, "4,BL3,EL4", "9,BL2,EL7", header)
    assert list(losses) == ["date", "amount", "business_line", "event_type"]


def test_net_of_tax_is_not_net_of_recoveries(file):
    losses = two_bookings(file, "100,20", "50,0", "Loss (net of VAT),Recovery", recoveries="net")
    assert losses["amount"].tolist() == [80, 50]


def test_a_new_header_converts_no_currency(file):
    rows = "2021-01-05,2021-02-03,5,EUR\n2021-03-09,2021-04-01,700,CZK\n"
    with pytest.raises(InputError, match=r"(?s)2 things.*Convert.*could each be the date"):
        read_losses(file("Event Date,Booking Date,amount,currency\n" + rows))
    with pytest.warns(TailcycleWarning, match="was converted already"):
        read_losses(file("date,closed,amount (EUR),currency\n" + rows))
