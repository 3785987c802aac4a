"""Ledgers as they are kept: growing, under changing thresholds, cut off at limits, and
unfinished."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import tailcycle as tc
from tests.kinds.ledgers import HERE, MONTHS, QUICK, firm_years, poisson_ledger, said
from validation.truths import fine_sample, true_capital

PLAIN = {"regimes": False, "counts": "poisson", "severity": "lognormal"}
YEARS = np.arange(132) / 12


def next_year(model, **options):
    return model.fit(**QUICK).capital(0.99, draws=200, **options).iloc[-1]


def yearly_mean(rate, mu, threshold=0.0):
    """Of lognormal losses with a sigma of 1 that pass a threshold."""
    with np.errstate(divide="ignore"):
        return 12 * rate * np.exp(mu + 0.5) * stats.norm.sf(np.log(threshold) - mu - 1)


@pytest.mark.slow
@pytest.mark.parametrize(("amounts", "counts"), [(1.08, 1), (1, 1.12), (1, 0.9)])
def test_next_year_goes_on_from_a_trend(amounts, counts):
    rate, mu = 15 * counts**YEARS, 1 + np.log(amounts) * YEARS
    ledger = poisson_ledger(np.random.default_rng(0), rate[:120], mu[:120])
    model, truth = tc.LossModel(ledger, threshold=0.01, **PLAIN), yearly_mean(rate, mu)[120:].mean()
    assert next_year(model)["expected_loss"] == pytest.approx(truth, rel=0.15)
    assert abs(np.log(next_year(model.replace(drift=False))["expected_loss"] / truth)) > 0.3


@pytest.mark.slow
def test_a_level_that_rose_and_fell_is_followed():
    rate = 20 * np.exp(np.sin(np.pi * np.arange(120) / 119))
    ledger = poisson_ledger(np.random.default_rng(0), rate)
    model = tc.LossModel(ledger, threshold=0.01, **PLAIN)
    truth = true_capital(
        *fine_sample(stats.lognorm(1, scale=np.e).isf), 12 * rate[-12:].mean(), 0.99
    )
    drifting, steady = next_year(model), next_year(model.replace(drift=False))
    assert drifting["lower"] < truth < drifting["upper"] < steady["lower"]


def test_forecasts_of_held_out_months_follow_a_trend():
    ledger = poisson_ledger(np.random.default_rng(0), 10, 1 + 0.25 * YEARS[:120])
    model = tc.LossModel(ledger, threshold=0.01, **PLAIN)
    row = model.fit(**QUICK).backtest(0.9, progress=False).iloc[0]
    assert row["breaches"] == pytest.approx(row["expected"], rel=0.5)


def inflated():
    real, prices = (
        poisson_ledger(np.random.default_rng(0), 10),
        pd.Series(1.1 ** YEARS[:120], MONTHS),
    )
    nominal = real.assign(
        amount=real["amount"] * (prices / prices.iloc[-1])[real["date"]].to_numpy()
    )
    return nominal[nominal["amount"] >= 1], prices


@pytest.mark.slow
def test_a_price_index_restates_amounts_and_the_threshold():
    ledger, prices = inflated()
    model = tc.LossModel(ledger, threshold=1, price_index=100 * prices, drift=False, **PLAIN)
    fit = model.fit(**QUICK)
    assert next_year(model)["expected_loss"] == pytest.approx(yearly_mean(10, 1, 1), rel=0.1)
    assert float(fit.posterior["sigma"].mean()) == pytest.approx(1, abs=0.08)
    early = model.before(60).observed()["log_losses"].to_numpy()
    np.testing.assert_allclose(early, model.observed()["log_losses"][: early.size])
    row = fit.backtest(0.8, progress=False).iloc[0]
    assert row["breaches"] == pytest.approx(row["expected"], rel=0.35)


def test_the_classical_capital_is_sensible_beside_a_trending_series():
    ledger, prices = inflated()
    model = tc.LossModel(ledger, threshold=1, macro=prices.rename("cpi"), series="cpi:log", **PLAIN)
    row = next_year(model)
    assert row["classical"] == pytest.approx(row["median"], rel=0.35)


def two_firms():
    rng = np.random.default_rng(0)
    return pd.concat([poisson_ledger(rng, 10, firm=firm) for firm in "AB"], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["column by date", "dates", "column by firm", "firms", "table"])
def test_thresholds_that_differ_thin_the_sizes_and_the_counts(way):
    ledger, options = two_firms(), {}
    high = ledger["date"] < MONTHS[60] if "date" in way else ledger["firm"] == "B"
    ledger = ledger.assign(threshold=np.where(high, 4, 0.5)).query("amount >= threshold")
    if way == "table":
        options["firms"] = firm_years("AB", range(2010, 2020)).assign(
            assets=100.0, threshold=np.repeat([0.5, 4], 10)
        )
    elif "column" not in way:
        options["threshold"] = {"2010": 4, "2015-01": 0.5} if way == "dates" else {"A": 0.5, "b": 4}
    plain = ledger.drop(columns="threshold")
    model = tc.LossModel(plain if options else ledger, drift=False, **PLAIN, **options)
    assert not model.doubts
    for firm, latest in (("A", 0.5), ("B", 0.5 if "date" in way else 4)):
        truth = yearly_mean(10, 1, latest)
        assert next_year(model, firm=firm)["expected_loss"] == pytest.approx(truth, rel=0.12)
    table = model.fit(**QUICK).backtest(0.8, progress=False)
    assert table["breaches"].iloc[0] == pytest.approx(table["expected"].iloc[0], rel=0.3)

    (doubt,) = tc.LossModel(plain).doubts
    assert re.search("smallest loss steps.*(2015-01|B \\().*threshold=", doubt)


def test_thresholds_in_force_side_by_side_are_no_swings_in_the_counts():
    ledger = two_firms().drop(columns="firm").sort_values("date", kind="stable")
    ledger["threshold"] = np.random.default_rng(1).choice([0.5, 4], len(ledger))
    model = tc.LossModel(ledger.query("amount >= threshold"), drift=False, **PLAIN)
    truth = yearly_mean(10, 1, 0.5) + yearly_mean(10, 1, 4)
    assert next_year(model)["expected_loss"] == pytest.approx(truth, rel=0.12)


def test_the_advice_on_a_step_settles_it():
    ledger = poisson_ledger(np.random.default_rng(0), 10).query("amount >= 1")
    ledger = ledger[(ledger["date"] < MONTHS[70]) | (ledger["amount"] >= 3)]
    (doubt,) = tc.LossModel(ledger, threshold=1).doubts
    advice = {k: float(v) for k, v in re.findall(r"'([\d-]+)': ([\d.]+)", doubt)}
    model = tc.LossModel(ledger, threshold=advice)
    assert not model.doubts
    assert model.observed().sizes["loss"] == len(ledger)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["column", "option"])
def test_censored_losses_count_as_at_least_their_limit(way, tmp_path):
    ledger = poisson_ledger(np.random.default_rng(0), 10)
    capped = ledger.assign(amount=ledger["amount"].clip(upper=8))
    assert re.search(r"tie at the largest.*rows \d.*censored_at=8", tc.LossModel(capped).doubts[0])
    options = {"censored_at": 8} if way == "option" else {}
    model = tc.LossModel(
        capped if options else capped.assign(limit=8), threshold=0.01, **PLAIN, **options
    )
    whole = next_year(tc.LossModel(ledger, threshold=0.01, **PLAIN))
    assert not model.doubts
    assert next_year(model)["median"] == pytest.approx(whole["median"], rel=0.12)
    fit = model.fit(**QUICK)
    assert "fails" not in " ".join(fit.warnings)
    table, warning = said(fit.backtest, [0.5, 0.99], progress=False)
    assert "No single loss" in warning
    assert table.query("target == 'single loss'")["level"].tolist() == [0.5]
    fit.save(tmp_path / "fit.nc")
    assert tc.load(tmp_path / "fit.nc").capital(0.9, draws=9).equals(fit.capital(0.9, draws=9))


@pytest.mark.parametrize("way", ["column", "option"])
def test_a_censored_gpd_tail_has_the_censored_likelihood(way):
    amounts = np.minimum(1e4 * (1 + np.random.default_rng(0).pareto(1.5, 5000)), 1e5)
    assert "censored_at=100000" in tc.GPDTail(amounts, threshold=3e4).doubts[0]
    table = pd.DataFrame({"amount": amounts, "limit": 1e5})
    given = {"returns": table} if way == "column" else {"returns": amounts, "censored_at": 1e5}
    fit, excess = (
        tc.GPDTail(threshold=3e4, **given).fit(**QUICK),
        np.sort(amounts[amounts > 3e4]) - 3e4,
    )

    def terms(shape, scale):
        law = stats.genpareto(shape, scale=scale)
        return np.where(excess < 7e4, law.logpdf(excess), law.logsf(excess))

    best = optimize.minimize(lambda x: -terms(x[0], np.exp(x[1])).sum(), [0.5, 10]).x
    assert float(fit.posterior["shape"].median()) == pytest.approx(best[0], abs=0.04)
    tree = fit.log_likelihood(3)
    first = (tree["posterior"][name].to_numpy().ravel()[0] for name in ("shape", "scale"))
    np.testing.assert_allclose(tree["log_likelihood"]["excess"][0, 0], terms(*first))
    assert "fails" not in " ".join(fit.warnings)
    assert not fit.model.doubts
    with pytest.raises(tc.InputError, match="censored at or below the start of the tail"):
        tc.GPDTail(
            table.assign(
                amount=table["amount"].mask(table.index == 0, 2e4),
                limit=table["limit"].mask(table.index == 0, 2e4),
            ),
            threshold=3e4,
        )


def test_a_part_year_has_part_exposure():
    years = np.repeat(range(2010, 2020), [400] * 9 + [100])
    ledger = pd.DataFrame(
        {"year": years, "amount": np.random.default_rng(0).lognormal(1, 1, years.size)}
    )
    model = tc.LossModel(ledger, threshold=0.01, **PLAIN)
    assert re.search("ends thinly.*100 losses from 2019.*end='2018'", model.doubts[0])
    part = model.replace(end="2019-03")
    assert not part.doubts
    assert "2019 is recorded in part, so it has 25%" in " ".join(part.notes)
    assert next_year(part)["expected_loss"] == pytest.approx(yearly_mean(400 / 12, 1), rel=0.1)


def test_a_part_month_has_part_exposure():
    rng, days = np.random.default_rng(0), pd.period_range("2018-01-20", "2019-12-05")
    ledger = pd.DataFrame({"date": days.repeat(rng.poisson(10, len(days))), "amount": 1.0})
    assert "ends thinly" in tc.LossFrequency(ledger, start="2018-01-20").doubts[0]
    model = tc.LossFrequency(ledger, start="2018-01-20", end="2019-12-05", counts="poisson")
    posterior = model.fit(**QUICK).posterior
    assert float(posterior["count_mean"].median()) == pytest.approx(304, rel=0.04)
    assert float(posterior["count_period_effect_sd"].median()) < 0.1
    assert "2018-01 is recorded in part" in " ".join(model.before(12).notes)


def test_one_giant_loss_is_named():
    ledger = poisson_ledger(np.random.default_rng(0), 2)
    ledger.loc[100, "amount"] = 1e6
    model = tc.LossModel(ledger, threshold=0.01)
    row = model.arguments["losses"]["amount"].idxmax()
    assert re.search(rf"1,000,000 \(row {row}\), is all but impossible.*stability", model.doubts[0])


def test_a_loss_that_is_impossible_only_for_its_own_line_is_named():
    rng = np.random.default_rng(0)
    parts = [poisson_ledger(rng, 3, mu, 0.5, business_line=str(mu)) for mu in (1, 9)]
    parts[0].loc[50, "amount"] = 5000
    model = tc.LossModel(pd.concat(parts, ignore_index=True), threshold=0.01, **PLAIN)
    assert not model.doubts
    assert re.search(
        r"loss of 5,000 \(row \d+\) all but impossible", " ".join(model.fit(**QUICK).warnings)
    )


@pytest.mark.slow
def test_sound_ledgers_draw_no_doubt():
    doubts = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        ledger = poisson_ledger(
            rng, 5 * rng.gamma(5, 0.2, 120), 1 + 0.08 * YEARS[:120] * (seed % 2), 1.5
        )
        if seed % 4 == 0:
            ledger["amount"] = 1 + rng.pareto(1.0, len(ledger))
        ledger["firm"] = rng.choice(list("ABCD"), len(ledger))
        doubts += tc.LossModel(ledger, regimes=False).doubts
    assert len(doubts) <= 1


@pytest.mark.slow
def test_a_later_threshold_moves_no_earlier_forecast():
    ledger = poisson_ledger(np.random.default_rng(0), 4).assign(threshold=0.2).query("amount > 0.2")
    other = ledger.assign(threshold=np.where(ledger["date"] >= MONTHS[108], 2, 0.2))
    first, second = (
        tc.rolling_origin(tc.LossModel(x, **PLAIN), 0.9, initial=96, step=24, **HERE).forecasts
        for x in (ledger, other)
    )
    np.testing.assert_allclose(first["value_at_risk"][:12], second["value_at_risk"][:12])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"threshold": {"2012": 1}}, "given from 2012-01-01, but the data start in 2010-01"),
        ({"threshold": {"A": 1}}, "by firm, but not for B"),
        ({"threshold": {"C": 1}}, "no firm of the ledger must be a date"),
        ({"threshold": {"A": -1}}, "for A must be a positive number"),
        ({"threshold": "high"}, "a number, or a dict"),
        ({"censored_at": 5}, "losses of up to .* were recorded"),
        ({"price_index": pd.Series(1.0, MONTHS[12:])}, "must cover every period from 2010-01"),
        ({"price_index": pd.Series(-0.1, MONTHS)}, "not their change"),
        ({"price_index": pd.DataFrame({"a": 1.0, "b": 2.0}, MONTHS)}, "needs one series; got a, b"),
    ],
)
def test_bad_settings_name_the_cause(options, words):
    with pytest.raises(tc.InputError, match=words):
        tc.LossModel(two_firms(), **options)


def above(ledger, threshold):
    return ledger.assign(threshold=threshold).query("not amount < threshold")


@pytest.mark.slow
def test_each_line_keeps_its_own_threshold_in_capital():
    rng, lines = np.random.default_rng(0), {"Small": (1, 1), "Large": (3, 20)}
    parts = [above(poisson_ledger(rng, 6, mu, business_line=k), t) for k, (mu, t) in lines.items()]
    fit = tc.LossModel(pd.concat(parts, ignore_index=True), drift=False, **PLAIN).fit(**QUICK)
    for row in fit.capital(0.99, by="business_line", draws=100).itertuples():
        assert row.expected_loss == pytest.approx(yearly_mean(6, *lines[row.segment]), rel=0.2)
    totals = fit.backtest(0.5, progress=False).iloc[1]
    assert totals["breaches"] == pytest.approx(12, abs=6)


@pytest.mark.parametrize("fault", ["blanks", "one late row", "an idle firm"])
def test_an_untidy_threshold_does_not_move_capital(fault):
    ledger, options = above(poisson_ledger(np.random.default_rng(0), 6, firm="A"), 1.0), {}
    truth = yearly_mean(6, 1, 1)
    if fault == "blanks":
        ledger, truth = (
            above(ledger, np.where(ledger["date"] < MONTHS[60], np.nan, 2)),
            yearly_mean(6, 1, 2),
        )
    elif fault == "one late row":
        ledger.iloc[-1, [1, 3]] = 60, 50
    else:
        ledger = ledger.drop(columns="threshold").round({"amount": 0})
        options = {
            "firms": firm_years("AB", range(2010, 2020)).assign(assets=1.0),
            "threshold": {"A": 1, "B": 0.5},
        }
    row = next_year(tc.LossModel(ledger, drift=False, **PLAIN, **options))
    assert row["expected_loss"] == pytest.approx(truth, rel=0.2)


def test_a_firm_is_backtested_under_its_own_limits():
    ledger = two_firms().assign(limit=lambda t: np.where(t["firm"] == "B", 2, np.nan))
    model = tc.LossModel(ledger.assign(amount=np.fmin(ledger["amount"], ledger["limit"])), **PLAIN)
    made = model.before(108).fit(**QUICK).ahead(model, 120, 0.5).table.groupby("firm")
    np.testing.assert_allclose(made["value_at_risk"].mean(), made["loss"].median(), rtol=0.3)


def test_a_limit_that_losses_pass_and_a_pile_below_the_largest():
    ledger = poisson_ledger(np.random.default_rng(0), 5)
    assert "no limit on what was recorded" in " ".join(
        tc.LossModel(ledger.assign(policy_limit=5)).notes
    )
    capped = ledger.assign(amount=ledger["amount"].clip(upper=np.where(ledger.index < 300, 9, 1e3)))
    assert re.search(r"losses tie at 9 \(rows.*a column limit", tc.LossModel(capped).doubts[0])
    assert not tc.LossModel(ledger.round({"amount": 0}).query("amount > 0")).doubts


def test_a_declared_threshold_is_no_thin_ending():
    ledger = poisson_ledger(np.random.default_rng(0), 30)
    assert not tc.LossModel(above(ledger, np.where(ledger["date"] < MONTHS[117], 1, 10))).doubts
