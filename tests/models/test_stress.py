"""Stress paths and the firms' total, against years simulated from the manual's equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import tailcycle as tc
from tests.helpers import made_up_fit

MONTHS = pd.period_range("2015-01", periods=60, freq="M")
X = 5 + np.sin(np.arange(60) / 5)
YEARS, LEVELS = 200_000, [0.9, 0.99]
TRUTH = {
    "log_excess": 2.0,
    "sigma": 1.0,
    "severity_slopes": [0.4, 0.2],
    "severity_trend": 0.1,
    "severity_shift": 0.6,
    "severity_period_effect_sd": 0.2,
    "count_level": -0.8,
    "count_slopes": [0.5, 0.3],
    "count_shift": 0.5,
    "count_period_effect_sd": 0.3,
    "dispersion": 0.5,
    "zero_level": -1.0,
}  # both moves have even odds, so each month's regime is a coin's toss


def fit_of(firms, slopes=(0,)):
    """One draw for each of `slopes`, which is added to the series' effect on counts."""
    rng, names = np.random.default_rng(0), [f"F{i}" for i in range(firms)]
    ledger = pd.DataFrame({"date": MONTHS.repeat(firms), "firm": names * 60})
    ledger["amount"] = 1 + rng.lognormal(size=len(ledger))
    rows = [(name, y, np.exp(i)) for i, name in enumerate(names) for y in range(2015, 2020)]
    table, macro = (
        pd.DataFrame(rows, columns=["firm", "year", "assets"]),
        pd.DataFrame({"jobless": X}, MONTHS),
    )
    ledger = ledger.drop(index=[0])  # so that there may be extra zeros
    model = tc.LossModel(ledger, firms=table, macro=macro, threshold=1, severity="lognormal")
    posterior = model.prior_predictive(1, seed=0)["prior"].to_dataset().isel(draw=[0] * len(slopes))
    for name, variable in posterior.data_vars.items():
        variable.values[:] = TRUTH.get(name, 0)
    posterior["count_slopes"].values[0, :, 1] += slopes
    return made_up_fit(model, posterior.assign_coords(draw=range(len(slopes))))


def brute_force(firms, chosen, path, regimes=lambda counts, rng: rng.choice([-0.5, 0.5], YEARS)):
    """Totals (month, year). The ledger's covariates are centred on their means, all but exactly."""
    rng, p, totals = np.random.default_rng(1), TRUTH, []
    everyone = []
    size = ((np.arange(firms) - (firms - 1) / 2) / np.arange(firms).std())[chosen]
    for t, x in enumerate((np.array(path) - X.mean()) / X.std()):
        sign = regimes(everyone, rng)
        level = p["count_level"] + 0.3 * x + sign * p["count_shift"] + rng.normal(0, 0.3, YEARS)
        zero = special.expit(p["zero_level"])
        mean = np.exp(level[:, None] + 0.5 * size) / (1 - zero)
        counts = rng.poisson(mean * rng.gamma(2, 0.5, mean.shape) * (rng.random(mean.shape) > zero))
        everyone.append(counts.sum(axis=1))
        year, firm = (np.repeat(axis.ravel(), counts.ravel()) for axis in np.indices(counts.shape))
        mu = 1.5 + 0.2 * x + 0.1 * (t + 30.5) / 12 + sign * 0.6 + rng.normal(0, 0.2, YEARS)
        mu = mu[year] + 0.4 * size[firm]
        amounts = np.exp(mu - special.ndtri(special.ndtr(mu) * (1 - rng.random(year.size))))
        totals.append(np.bincount(year, amounts, YEARS))
    return np.array(totals)


def assert_matches(rows, totals, prefix=""):
    np.testing.assert_allclose(rows[prefix + "median"], np.quantile(totals, LEVELS), rtol=0.03)
    np.testing.assert_allclose(rows[prefix + "expected_loss"], totals.mean(), rtol=0.03)


@pytest.mark.slow
def test_a_stress_path_matches_brute_force():
    path = [5, 5.5, 6, 6.5, 6.5, 6.5]
    with pytest.warns(tc.TailcycleWarning, match="leaves the range of the data"):
        table = fit_of(3).stress({"jobless": path}, 6, level=LEVELS, firm="F2").set_index("period")
    totals = brute_force(3, [2], path)
    assert_matches(table.loc["2020Q1"], totals[:3].sum(axis=0))
    assert_matches(table.loc["2020Q2"], totals[3:].sum(axis=0))
    assert_matches(table.loc["total"], totals.sum(axis=0))
    assert_matches(table.loc["total"], brute_force(3, [2], [X[-1]] * 6).sum(axis=0), "baseline_")


@pytest.mark.slow
def test_stressed_counts_bring_on_the_high_regime():
    """Whatever the last regime was, the odds of a high one rise with the recent losses."""
    fit, path = fit_of(3), [7.5] * 9
    fit.idata["posterior"]["switch_slopes"].values[:] = [[0.1], [-0.1]]
    recent = np.log1p([6, 6, 7.5, 8] + [9] * 56)  # three losses a month, but for two in the first

    def regimes(counts, rng):
        driver = (np.log1p(sum([3, 3, 3, *counts][-3:])) - recent.mean()) / recent.std()
        return (rng.random(YEARS) < special.expit(0.1 * driver)) - 0.5

    table = fit.stress({"jobless": path}, 9, level=0.9, firm="all")
    totals = brute_force(3, slice(None), path, regimes).sum(axis=0)
    np.testing.assert_allclose(table["expected_loss"].iloc[-1], totals.mean(), rtol=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("firms", [3, 16])
def test_the_total_of_all_firms_matches_brute_force(firms):
    table = fit_of(firms).capital(LEVELS, firm="all").query("regime == 'forecast'")
    assert_matches(table, brute_force(firms, slice(None), [X[-1]] * 12).sum(axis=0))
    assert set(table["firm"]) == {"all"}
    assert (table["classical"] > 0).all()


@pytest.mark.slow
def test_a_supervisor_s_file_is_read_as_it_is(tmp_path):
    fit, file = fit_of(3, slopes=[-0.6, 0, 0.3]), tmp_path / "path.csv"
    file.write_text(
        "Scenario Name,Date,GDP,Jobless rate\nSevere,2025 Q1,-8,5.5\nSevere,2025 Q2,-6,6\n"
    )
    with pytest.warns(tc.TailcycleWarning) as caught:
        table = fit.stress(file, 6, level=0.9)
    said = " ".join(str(one.message) for one in caught)
    assert "follow the data at once" in said
    assert "too weak" in said
    assert list(table["period"]) == ["2025Q1", "2025Q2", "total"]
    plain = fit.stress({"jobless": [5.5] * 3 + [6] * 3}, 6, level=0.9)
    np.testing.assert_allclose(table["median"], plain["median"])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("quarter,gdp\n2020Q1,1\n2020Q2,1\n2020Q3,1\n", "path.csv: it lacks jobless"),
        ("quarter,jobless\n2020Q1,5\n2020Q3,6\n2020Q4,6\n", "jobless has no value for 2020Q2"),
    ],
)
def test_a_bad_path_names_its_cause(text, words, tmp_path):
    (tmp_path / "path.csv").write_text(text)
    with pytest.raises(tc.InputError, match=words):
        fit_of(3).stress(tmp_path / "path.csv", 9)
