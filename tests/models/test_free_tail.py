"""The default law, against its own definition by the hazard, and against known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import tailcycle as tc
from tailcycle.functions import NUMPY
from tailcycle.models.losses.severity.free_tail import FreeTail
from tests.kinds.ledgers import MONTHS, QUICK, poisson_ledger, said
from tests.models.test_severity_laws import at_known_values
from validation.truths import LAWS, fine_sample, true_capital

Y = np.linspace(-12, 28, 400_001)


def cumulative_hazard(mu, sigma, weight, taper):
    """On `Y`, by integrating the hazard that the manual gives, for a threshold of 1."""
    z, hidden = (Y - mu) / sigma, -mu / sigma
    knot = np.hypot((hidden + np.hypot(hidden, 2)) / 2, stats.norm.isf(0.1))
    h = stats.norm.pdf(knot) / stats.norm.sf(knot)
    depth, pace = h * (z - knot), (1 - knot / h) * np.logaddexp(0, 4 * taper) / 4
    pace += 0.075 * np.logaddexp(0, 10 * (0.85 - h / (weight * sigma)))
    tail = np.interp(depth, [0, 0.3], [h, h / weight])
    tail *= np.exp(np.minimum(pace / weight * np.maximum(depth - 0.3, 0), 100))
    body = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
    hazard = np.where(z < knot, body, tail) / sigma
    return integrate.cumulative_trapezoid(hazard, Y, initial=0), hazard


@pytest.mark.parametrize(
    "values",
    [(3, 1.5, 1.4, -3), (-2, 2, 0.6, 2), (0.5, 1, 1, 0.5)],
    ids=["pareto", "light", "mild"],
)
def test_the_formulas_are_those_of_its_hazard(values):
    (total, hazard), (mu, *rest) = cumulative_hazard(*values), values
    law, p = FreeTail(), dict(zip(("sigma", "tail_weight", "tail_taper"), rest, strict=True))
    at = np.flatnonzero((total > 0.01) & (total < 25))[::500]
    np.testing.assert_allclose(law.log_survival(Y[at], mu, p, NUMPY), -total[at], atol=1e-5)
    density = np.log(hazard[at]) - total[at]
    np.testing.assert_allclose(law.log_density(Y[at], mu, p, NUMPY), density, atol=1e-5)
    np.testing.assert_allclose(law.inverse(-total[at], mu, p, NUMPY), Y[at], atol=1e-3)


@pytest.mark.parametrize(
    ("weight", "taper", "maximum"), [(1.3, -3, None), (0.8, 2, None), (1.3, -3, 4e3)]
)
def test_capital_is_that_of_panjers_recursion(weight, taper, maximum):
    values = {"log_excess": 2, "sigma": 1.2, "tail_weight": weight, "tail_taper": taper}
    fit = at_known_values("free", options={"maximum_loss": maximum}, **values)
    total = cumulative_hazard(2 - 1.2**2 / 2, 1.2, weight, taper)[0]
    total, logs = total[Y >= 0] - total[Y >= 0][0], Y[Y >= 0]
    amounts, chances = fine_sample(lambda chance: np.exp(np.interp(-np.log(chance), total, logs)))
    amounts, table = np.minimum(amounts, maximum or np.inf), fit.capital([0.95, 0.999])
    truth = [true_capital(amounts, chances, 36, level) for level in (0.95, 0.999)]
    np.testing.assert_allclose(table["median"], truth, rtol=0.005)

    ledger = fit.model.arguments["losses"].query("amount >= 1")
    worst, largest = (
        ledger.groupby(ledger["date"].dt.year)["amount"].sum().max(),
        ledger["amount"].max(),
    )
    within = true_capital(np.minimum(amounts, largest), chances, 36, 0.999)
    np.testing.assert_allclose(
        table.iloc[1][["times_worst_year", "times_largest_loss", "beyond_largest"]].to_numpy(float),
        [truth[1] / worst, truth[1] / largest, 1 - within / truth[1]],
        rtol=0.006,
        atol=0.003,
    )


def drawn(name, rng, count, **labels):
    dates = MONTHS[np.sort(rng.integers(120, size=count))]
    return pd.DataFrame({"date": dates, "amount": LAWS[name](1 - rng.random(count)), **labels})


STEADY = {"threshold": 1e4, "regimes": False, "drift": False, "counts": "poisson"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Splice", "Weibull"])
def test_many_losses_bring_a_heavy_or_a_light_tail_nearer_than_the_lognormal(name):
    ledger = drawn(name, np.random.default_rng(0), 6000)
    truth = true_capital(*fine_sample(LAWS[name]), 600, 0.99)
    free, plain = (
        tc.LossModel(ledger, severity=law, **STEADY).fit(**QUICK).capital(0.99, draws=50).iloc[0]
        for law in ("free", "lognormal")
    )
    assert abs(np.log(free["median"] / truth)) < abs(np.log(plain["median"] / truth))


@pytest.mark.slow
def test_an_event_type_has_a_tail_of_its_own():
    rng, parts, truths = np.random.default_rng(0), [], {}
    for kind, stretch in (("Internal fraud", 2.0), ("External fraud", 0.7)):

        def law(chance, stretch=stretch):
            z = stats.norm.isf(chance)
            return np.exp(3 + np.where(z > 1.3, 1.3 + stretch * (z - 1.3), z))

        dates, truths[kind] = (
            MONTHS[rng.integers(120, size=2000)],
            true_capital(*fine_sample(law), 200, 0.999),
        )
        parts.append(
            pd.DataFrame({"date": dates, "amount": law(rng.random(2000)), "event_type": kind})
        )
    model = tc.LossModel(pd.concat(parts, ignore_index=True), **STEADY | {"threshold": 0.1})
    fit = model.fit(seed=0, draws=250, progress=False)
    for row in fit.capital(0.999, by="event_type", draws=200).itertuples():
        assert row.lower < truths[row.segment] < row.upper
    terms = fit.coefficients().set_index("term")["median"]
    gap = terms["tail x event_type: Internal fraud"] - terms["tail x event_type: External fraud"]
    assert gap == pytest.approx(np.log(2 / 0.7), abs=0.35)


def test_a_capital_that_the_data_cannot_fix_says_what_would():
    fit = at_known_values("free", log_excess=2, sigma=1.2, tail_weight=1.8, tail_taper=-3)
    warning = said(fit.capital, 0.999)[1]
    assert "cannot fix the 99.9% capital" in warning
    assert all(
        words in warning for words in ("worst year", "maximum_loss", "lower level", "experts")
    )
    assert "cannot fix" not in said(fit.capital, 0.5)[1]


def test_a_capital_below_the_worst_year_says_so():
    fit = at_known_values("free", log_excess=1, sigma=0.5, tail_weight=1, tail_taper=1)
    assert "below the firm's worst year" in said(fit.capital, 0.999)[1]
    assert "below the firm's worst year" not in said(fit.capital, 0.9)[1]


def test_a_maximum_below_a_loss_is_refused():
    ledger = poisson_ledger(np.random.default_rng(0), 2)
    with pytest.raises(tc.InputError, match=r"maximum_loss is 20, but .* \(rows \d"):
        tc.LossModel(ledger, maximum_loss=20)


@pytest.mark.slow
def test_stability_is_near_whole_refits():
    ledger = drawn("Burr", np.random.default_rng(0), 600)
    model, options = tc.LossModel(ledger, **STEADY), {"seed": 0, "progress": False}
    table = model.fit(**options).stability(0.99, draws=400).set_index("variant")
    assert set(table["change"]) == {"none", "law", "tail", "losses", "threshold"}
    fewer = ledger.drop(ledger["amount"].nlargest(3).index)
    refits = {
        "lognormal": model.replace(severity="lognormal"),
        "without the three largest": model.replace(losses=fewer),
    }
    for name, refit in refits.items():
        row = refit.fit(**options).capital(0.99).iloc[0]
        assert table.loc[name, "median"] == pytest.approx(row["median"], rel=0.15)
        assert table.loc[name, "lower"] == pytest.approx(row["lower"], rel=0.2)
        assert table.loc[name, "upper"] == pytest.approx(row["upper"], rel=0.4)
    assert table.loc["burr", "score"] > table.loc["weibull", "score"]
    assert table["score"].isna().equals(table["change"].isin(["losses", "threshold"]))
