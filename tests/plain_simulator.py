"""A firm's coming losses, simulated one by one from the equations in docs/models/losses.md.

It shares no code with tailcycle, and reads a fit only through its public interface. It is written
to be read, and refuses what it does not model:

- a drift, and a Basel cell that only an expert knows;
- covariates other than the firms' assets, and `equations=`;
- a law other than the free tail and the lognormal, with or without a GPD;
- a ledger by years, regimes from outside, and thresholds by date or by loss.

A firm's mix of Basel cells is taken to be that of its own losses, so the ledger should be long.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

SEGMENTS = "business_line", "event_type"


@dataclass(frozen=True)
class Years:
    """Simulated years under one draw of the parameters.

    `losses` has a row for each loss, with its `year`, `month`, `firm`, `amount` and segments.
    """

    count: int
    losses: pd.DataFrame

    def where(self, **labels):
        """The losses with these labels alone. A list allows any of its values."""
        losses = self.losses
        for column, wanted in labels.items():
            losses = losses[losses[column].isin(np.atleast_1d(wanted))]
        return Years(self.count, losses)

    def capped(self, most):
        """As if no loss could cost more than `most`."""
        return Years(self.count, self.losses.assign(amount=self.losses["amount"].clip(upper=most)))

    def totals(self, deductible=None, limit=None, annual_limit=None):
        """What the firm keeps in each year, with the arguments of `capital`."""
        amounts = self.losses["amount"].to_numpy()
        gross = np.bincount(self.losses["year"], amounts, self.count)
        if deductible is None and limit is None and annual_limit is None:
            return gross
        claims = np.clip(amounts - (deductible or 0), 0, limit)
        paid = np.bincount(self.losses["year"], claims, self.count)
        return gross - np.clip(paid, 0, annual_limit)


def simulate(
    fit,
    years,
    *,
    draw=0,
    firms=None,
    regimes="forecast",
    scenario=None,
    months=12,
    seed=0,
    plan=(),
    assets=None,
):
    """The firms' losses in the coming `months`, `years` times over.

    Args:
        fit: A fit of `LossModel`.
        years: How many times to simulate them.
        draw: The position of the parameters among `fit.draws()`.
        firms: Those whose losses are wanted; by default all. The others' counts still move the odds
            of a switch of regime.
        regimes: "forecast", or each month's regime as 0 (low) or 1 (high).
        scenario: Each macro series' value in each month. By default they stay as they are.
        months: The length of a "year".
        seed: Of the random numbers.
        plan: Dicts, each a row of a plan.
        assets: The coming assets of some firms.
    """
    rng, past = np.random.default_rng(seed), _Past(fit)
    p = fit.draws().isel(draw=draw)
    _refuse_what_is_not_modelled(fit.model.arguments, p)
    high = _todays_regimes(fit, draw, years, rng)
    recent_counts, losses = [np.full(years, count) for count in past.counts[-3:]], []
    for month in range(months):
        if regimes == "forecast":
            high = _next_regimes(p, high, past.driver(sum(recent_counts[-3:])), rng)
        else:
            high = np.full(years, regimes[month])
        sign = high - 0.5
        count_effect = rng.normal(0, _value(p, "count_period_effect_sd"), years)
        size_effect = rng.normal(0, _value(p, "severity_period_effect_sd"), years)
        series = {name: path[month] for name, path in (scenario or {}).items()}
        recent_counts.append(0)
        for firm in past.firms:
            size = {"log_assets": np.log(assets[firm])} if firm in (assets or {}) else {}
            x = past.covariates(firm, series | size)
            factors = _planned(plan, past.cells_seen[firm], "count_factor")
            counts = _counts(p, past, firm, x, sign, count_effect + np.log(factors.mean()), rng)
            recent_counts[-1] = recent_counts[-1] + counts
            if firms is not None and firm not in firms:
                continue
            year = np.repeat(np.arange(years, dtype=np.int32), counts)
            cells = past.cells(firm, year.size, factors, rng)
            sizes = _sizes(p, past, firm, x, cells, sign[year], size_effect[year], plan, rng)
            name = pd.Categorical([firm], past.firms).repeat(year.size)
            labels = {"year": year, "month": np.int16(month), "firm": name}
            losses.append(pd.DataFrame(labels | sizes))
    return Years(years, pd.concat(losses, ignore_index=True))


def shortfall(totals, level):
    """The mean of the worst `1 - level` of the totals."""
    value_at_risk = np.quantile(totals, level)
    return value_at_risk + np.maximum(totals - value_at_risk, 0).mean() / (1 - level)


class _Past:
    """What a forecast needs to know of the model's data and settings."""

    def __init__(self, fit):
        model, self.settings = fit.model, fit.model.arguments
        ledger, self.firms = model.ledger, list(model.coords["firm"])
        self.ledger = ledger if "firm" in ledger else ledger.assign(firm=self.firms[0])
        month = pd.PeriodIndex(ledger["date"]).asfreq("M")
        self.counts = month.value_counts().reindex(model.periods, fill_value=0).to_numpy()

        given = self.settings["threshold"]
        self.thresholds = given if isinstance(given, dict) else dict.fromkeys(self.firms, given)
        self.lowest_threshold = min(self.thresholds.values())

        # Covariates are centred on the losses, and scaled by their spread over firms and months.
        table = pd.MultiIndex.from_product([self.firms, model.periods]).to_frame()[[]]
        firm, period = (table.index.get_level_values(at) for at in (0, 1))
        if (firms := self.settings["firms"]) is not None:
            assets = firms.set_index(["firm", "year"])["assets"]
            table["log_assets"] = np.log(assets[list(zip(firm, period.year, strict=True))].array)
        if (macro := self.settings["macro"]) is not None:
            table[list(macro)] = macro.loc[period].to_numpy()
        centre = table.loc[list(zip(self.ledger["firm"], month, strict=True))].mean()
        self._latest = table.xs(model.periods[-1], level=1)
        self._standardised = lambda values: (values - centre) / table.std(ddof=0)

        self.cells_seen = {
            firm: own.filter(SEGMENTS).astype("category")
            for firm, own in self.ledger.groupby("firm")
        }

    def covariates(self, firm, series):
        """The firm's latest ones, with these values of the macro series."""
        return self._standardised(pd.Series(dict(self._latest.loc[firm]) | series, dtype=float))

    def driver(self, recent):
        """What moves the odds of a switch, from the number of losses in the three months before."""
        seen = np.log1p(3 * pd.Series(self.counts).rolling(3, 1).mean().shift().bfill().to_numpy())
        return (np.log1p(recent) - seen.mean()) / seen.std()

    def share_recorded(self, firm):
        """How many of the losses above the lowest threshold pass this firm's."""
        whole = self.ledger[self.ledger["firm"].map(self.thresholds) == self.lowest_threshold]
        return (whole["amount"] >= self.thresholds[firm]).mean()

    def cells(self, firm, count, factors, rng):
        """The segments of so many new losses, as those of the firm's old ones times `factors`."""
        own = self.cells_seen[firm]
        weights = factors / factors.sum() if np.ptp(factors) else None
        picks = rng.choice(len(own), count, p=weights)
        return {name: labels.array[picks] for name, labels in own.items()}


def _refuse_what_is_not_modelled(settings, p):
    drift = [f"{part}_{term}" for part in ("count", "severity") for term in ("trend", "walk")]
    assert not any(np.any(_value(p, name)) for name in (*drift, "new_cell_effect"))
    assert settings["severity"] in ("free", "lognormal")
    assert not settings["covariates"] and not settings["equations"] and not settings["series"]
    assert isinstance(settings["regimes"], bool)
    assert "threshold" not in settings["losses"]


def _value(p, name):
    """A parameter, or 0 if the model has none of that name."""
    return p[name].to_numpy() if name in p else 0.0


def _slopes(p, name, x):
    return float(p[name].sel(covariate=list(x.index)).to_numpy() @ x) if name in p else 0.0


def _effect(p, name, labels):
    """The effect of each of some labels, or 0 if the model has no such effects."""
    if name not in p:
        return 0.0
    return p[name].sel({p[name].dims[0]: list(labels.categories)}).to_numpy()[labels.codes]


def _own(p, name, firm):
    """One of a firm's own effects on its sizes."""
    return _effect(p, name, pd.Categorical([firm]))


def _todays_regimes(fit, draw, years, rng):
    if "switch" not in fit.posterior:
        return np.zeros(years, dtype=int)
    today = fit.regime_probabilities()["filtered"].isel(draw=draw, period=-1)
    return (rng.random(years) < today.sel(regime="high").item()).astype(int)


def _next_regimes(p, high, driver, rng):
    """The moves are "low to high" and "high to low", so a regime is the position of its own."""
    if "switch" not in p:
        return high
    log_odds = _value(p, "switch")[high] + _value(p, "switch_slopes")[high, 0] * driver
    return np.where(rng.random(high.size) < special.expit(log_odds), 1 - high, high)


def _counts(p, past, firm, x, sign, month_effect, rng):
    """The firm's number of losses in one month of each year."""
    log_mean = _value(p, "count_level") + _slopes(p, "count_slopes", x) + month_effect
    log_mean += sign * _value(p, "count_shift") + _effect(p, "firm_effect", pd.Categorical([firm]))
    log_mean += _value(p, "threshold_power") * np.log(past.share_recorded(firm))
    mean = np.exp(log_mean)
    if "zero_level" in p:
        # The terms above are those of the overall mean, which includes the extra zeros.
        logit = _value(p, "zero_level") + sign * _value(p, "zero_shift")
        move = _slopes(p, "zero_slopes", x)
        mean *= np.exp(special.expit(_value(p, "zero_level")) * move) / special.expit(-logit)
        mean *= rng.random(mean.size) > special.expit(logit + move)
    if dispersion := _value(p, "dispersion"):
        mean *= rng.gamma(1 / dispersion, dispersion, mean.size)
    return rng.poisson(mean)


def _sizes(p, past, firm, x, cells, sign, month_effect, plan, rng):
    """The segments and the amount of each of the firm's new losses."""
    excess, sigma = _value(p, "log_excess"), _value(p, "sigma")
    lowest = np.log(past.lowest_threshold)
    mu = lowest + excess - sigma**2 / excess + _slopes(p, "severity_slopes", x) + month_effect
    mu += sign * _value(p, "severity_shift") + _own(p, "firm_size", firm)
    sigma = sigma * np.exp(_own(p, "firm_spread", firm))
    for name, labels in cells.items():
        mu += _effect(p, f"{name}_effect", labels) + sign * _effect(p, f"{name}_shift", labels)

    # A recorded loss is one above the firm's threshold. Here `z` is in standard deviations.
    recorded = special.ndtr((mu - np.log(past.thresholds[firm])) / sigma)
    survival = recorded * (1 - rng.random(mu.size))
    z = -special.ndtri(survival)
    if "tail_weight" in p:
        weight = _value(p, "tail_weight") * np.ones(mu.size)
        weight *= np.exp(
            _effect(p, "event_type_tail", cells.get("event_type")) + _own(p, "firm_tail", firm)
        )
        t = (lowest - mu) / sigma
        knot = np.hypot((t + np.sqrt(t**2 + 4)) / 2, special.ndtri(0.9))
        assert (recorded > special.ndtr(-knot)).all(), "the threshold lies in the free tail"
        far = z > knot
        z[far] = _free_tail(survival[far], knot[far], weight[far], sigma, _value(p, "tail_taper"))
    amounts = np.exp(mu + sigma * z)

    if start := past.settings["tail_threshold"]:
        tail = stats.genpareto(_value(p, "tail_shape"), start, _value(p, "tail_scale"))
        amounts[amounts > start] = tail.rvs((amounts > start).sum(), rng)
    most = past.settings["maximum_loss"]
    most = most.get(firm) if isinstance(most, dict) else most
    amounts, losses = np.minimum(amounts, most or np.inf), pd.DataFrame(cells, range(sign.size))
    amounts = np.minimum(amounts * _planned(plan, losses, "size_factor"), most or np.inf)
    for row in plan:
        if {"deductible", "limit"} & set(row):
            paid = np.clip(amounts - row.get("deductible", 0), 0, row.get("limit"))
            amounts = amounts - paid * _is_for(row, losses)
    return cells | {"amount": amounts}


def _is_for(row, losses):
    labels = {name: row[name] for name in SEGMENTS if name in row}
    return np.all([np.ones(len(losses)), *(losses[k] == v for k, v in labels.items())], axis=0)


def _planned(plan, losses, factor):
    """Each loss's product of one of the plan's factors."""
    each = [np.where(_is_for(row, losses), row.get(factor, 1), 1) for row in plan]
    return np.prod([np.ones(len(losses)), *each], axis=0)


def _free_tail(survival, knot, weight, sigma, taper):
    """The `z` beyond the knot that has this survival, by the manual's hazard."""
    h = stats.norm.pdf(knot) / special.ndtr(-knot)
    index = h / (weight * sigma)
    pace = (1 - knot / h) * np.logaddexp(0, 4 * taper) / 4
    pace += 0.075 * np.logaddexp(0, 10 * (0.85 - index))
    # The hazard that is still to be passed: first on the ramp, and then in the far tail.
    hazard = np.log(special.ndtr(-knot) / survival)
    on_ramp = np.minimum(hazard, 0.3 * (1 + 1 / weight) / 2)
    slope = (1 / weight - 1) / 0.3
    depth = 2 * on_ramp / (1 + np.sqrt(1 + 2 * slope * on_ramp))
    depth += weight * np.log1p(pace * (hazard - on_ramp)) / pace
    return knot + depth / h
