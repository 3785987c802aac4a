"""A mix of business lines that moves, and losses that are reported late."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tailcycle as tc
from tailcycle.models.losses.counts.mix import Mix
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger, said

YEARS, SOLD = np.arange(120) / 12, "Trading and sales"
END = str(MONTHS[-1])


def two_lines(rate, seed=0):
    rng = np.random.default_rng(seed)
    lines = poisson_ledger(rng, 3, business_line="Retail banking")
    losses = pd.concat([lines, poisson_ledger(rng, rate, 2, business_line=SOLD)], ignore_index=True)
    return losses.assign(event_type=rng.choice(["Internal fraud", "External fraud"], len(losses)))


def coming_share(losses, **options):
    mix = Mix.of(tc.LossModel(losses, **options)._structure.design)
    drawn = mix.shares("all", 2000, np.random.default_rng(0)).mean(axis=0)
    np.testing.assert_allclose(drawn, mix.mean("all"), atol=0.02)
    return drawn @ (mix.cells["business_line"] == SOLD), list(mix.stopped("all"))


@pytest.mark.parametrize(
    ("rate", "coming"),
    [(2 * (YEARS < 6), 0), (0.2 * np.exp(0.3 * YEARS), 0.2 * np.exp(3.15)), (2, 2)],
    ids=["sold", "growing", "steady"],
)
def test_next_years_mix_follows_the_line(rate, coming):
    found = [coming_share(two_lines(rate, seed)) for seed in range(5)]
    assert np.median([share for share, _ in found]) == pytest.approx(
        coming / (3 + coming), abs=0.05
    )
    assert [len(stopped) for _, stopped in found] == [int(not coming)] * 5


@pytest.mark.parametrize("option", ["mix_drift", "drift"])
def test_the_mix_can_be_held_steady(option):
    losses = two_lines(2 * (YEARS < 6))
    share, stopped = coming_share(losses, **{option: False})
    assert share == pytest.approx((losses["business_line"] == SOLD).mean(), abs=0.01)
    assert not stopped


def test_capital_names_the_line_that_has_stopped_and_hardly_charges_it():
    fit = tc.LossModel(two_lines(2 * (YEARS < 6)), regimes=False).fit(**QUICK, draws=50)
    table, text = said(fit.capital, 0.99, by="business_line", draws=50)
    assert (
        f"The business line '{SOLD}' seems to have stopped: it has had no loss since 2015" in text
    )
    retail, sold = table["expected_loss"]
    assert sold < retail / 20


def late(seed=0, rate=30, mean_lag=12):
    rng = np.random.default_rng(seed)
    losses = poisson_ledger(rng, rate)
    losses["reported"] = losses["date"] + rng.exponential(mean_lag, len(losses)).astype(int)
    return losses[losses["reported"] <= MONTHS[-1]]


def test_the_chance_of_being_known_is_learnt_though_long_lags_are_hidden():
    growing = late(rate=10 * np.exp(0.2 * YEARS))
    parts = tc.LossFrequency(growing, end=END)._structure.design.data.parts
    np.testing.assert_allclose(parts[::-1], -np.expm1(-np.arange(1, 121) / 12), atol=0.03)


def test_late_reports_do_not_look_like_improvement():
    def next_count(losses):
        fit, text = said(lambda: tc.LossModel(losses, end=END, regimes=False).fit(**QUICK))
        return fit.capital(0.9, draws=50)["expected_loss"].item() / np.exp(1.5) / 360, text

    allowed, text = next_count(late())
    assert allowed == pytest.approx(1, abs=0.15)
    assert "ends thinly" not in text
    ignored, text = next_count(late().drop(columns="reported"))
    assert ignored < 0.7
    assert "ends thinly" in text
    assert "add a column reported" in text


def test_a_refit_knows_only_what_was_reported_by_then():
    past = tc.LossModel(late(), end=END).before(96)
    assert past.ledger["reported"].max() == MONTHS[95]
    assert past._structure.design.data.parts[-1] == pytest.approx(0.08, abs=0.03)


def test_basel_still_counts_the_last_year_as_a_whole_one():
    fit = tc.LossModel(late(rate=3), end=END, regimes=False).fit(**QUICK, draws=20)
    assert fit.standardised(1e9, loss_threshold=0, draws=10)["years"].iloc[0] == 10


@pytest.mark.parametrize(
    "spelt",
    [lambda x: x.dt.strftime("%d/%m/%Y"), lambda x: x.array.asi8 + 25_569],
    ids=["day first", "Excel's days"],
)
def test_the_dates_of_reporting_are_read_as_the_others_are(spelt, tmp_path):
    losses = late(rate=2)
    days = {name: losses[name].dt.asfreq("D", "start") + 2 for name in ("date", "reported")}
    text = {name: spelt(dates) for name, dates in days.items()}
    losses.assign(**text).rename(columns={"reported": "Date reported"}).to_csv(
        tmp_path / "a.csv", index=False
    )
    assert list(tc.read_losses(tmp_path / "a.csv", dayfirst=True)["reported"]) == list(
        days["reported"]
    )


@pytest.mark.parametrize(
    ("reported", "finding"),
    [
        (lambda x: np.where(x.index % 2, "yes", "no"), "the column 'reported' is not used"),
        (lambda x: MONTHS[-1], "shows no lag"),
        (lambda x: x["date"] - 1, "reported before their date"),
        (lambda x: x["reported"].astype(str).mask(x.index == 5, "pending"), "reported' "),
        (lambda x: x["reported"].mask(x.index % 9 == 0), "without a date reported"),
        (
            lambda x: x["date"] + (6 * x["amount"].rank(pct=True)).astype(int),
            "Larger losses are reported later",
        ),
    ],
)
def test_an_odd_column_of_reports_is_named(reported, finding):
    assert finding in said(tc.LossModel, late(rate=3).assign(reported=reported))[1]
    assert finding not in said(tc.LossModel, late(rate=3))[1]


@pytest.mark.parametrize("slip", [MONTHS[0] - 1, MONTHS[-1] + 60])
def test_one_slip_in_the_dates_of_reporting_is_named_and_changes_nothing(slip):
    losses = late(rate=5)
    slipped = losses.assign(reported=losses["reported"].mask(losses.index == 7, slip))
    (clean, _), (model, text) = (said(tc.LossModel, x, end=END) for x in (losses, slipped))
    assert "is before the loss, or long after every other report" in text
    parts = (each._structure.design.data.parts for each in (clean, model))
    np.testing.assert_allclose(*parts, atol=0.01)


def test_an_event_was_reported_when_its_first_booking_was():
    days = pd.to_datetime(["2015-01-05", "2016-06-07"])
    bookings = pd.DataFrame({"event_id": "E1", "date": days, "amount": [1, 9], "reported": days})
    assert list(tc.read_losses(bookings, bookings="sum")["reported"].astype(str)) == ["2015-01-05"]


def test_a_column_that_is_not_used_leaves_a_refit_its_losses():
    assert len(tc.LossModel(late(rate=3).assign(reported=MONTHS[-1])).before(96).ledger) > 200


def test_a_firm_that_has_grown_by_itself_is_told_so():
    rng = np.random.default_rng(0)
    rates = {"A": 3, "B": 3, "C": 3, "Grown": 1 + 3 * (YEARS >= 7)}
    losses = pd.concat([poisson_ledger(rng, x, firm=name) for name, x in rates.items()])
    fit = tc.LossModel(losses.reset_index(drop=True), regimes=False).fit(**QUICK, draws=50)
    grown, other = (said(fit.capital, 0.9, firm=name, draws=5)[1] for name in ("Grown", "A"))
    assert "share one drift, so its capital is likely too low" in grown
    assert "share one drift" not in other


def test_a_sold_line_late_reports_prices_experts_and_external_losses_at_once():
    """Amounts rise with prices. Next year has 360 retail losses and none of the sold line."""
    rng, prices = np.random.default_rng(0), pd.Series(np.exp(0.05 * YEARS), MONTHS, name="prices")
    retail = late().assign(business_line="Retail banking")
    sold = poisson_ledger(rng, 8 * (YEARS < 6), 2, business_line=SOLD)
    losses = pd.concat([retail, sold.assign(reported=sold["date"] + 12)], ignore_index=True)
    public = poisson_ledger(rng, 20, business_line="Retail banking")
    public = public[rng.random(len(public)) < 1 / (1 + 50 / public["amount"])]
    losses, public = (
        x.assign(amount=x["amount"] * (prices / prices.iloc[-1])[x["date"]].to_numpy())
        for x in (losses, public)
    )
    every = 1 / (360 * stats.norm.sf(np.log(100), 1))
    opinion = {"business_line": ["Retail banking"], "amount": 100, "every": every, "experience": 5}
    options = {"external": public, "price_index": prices, "experts": pd.DataFrame(opinion)}
    fit = tc.LossModel(losses, end=END, regimes=False, **options).fit(**QUICK, draws=50)
    table = fit.capital(0.9, by="business_line", draws=50).set_index("segment")
    ratios = table["expected_loss"] / np.exp(1.5) / 360
    assert ratios["Retail banking"] == pytest.approx(1, abs=0.2)
    assert ratios[SOLD] < 0.05
