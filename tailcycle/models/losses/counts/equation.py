"""The number of a firm's losses in a period (Dionne and Saissi Hassani, eq. 4.4-4.7):

    count    ~ 0 with probability q, and else NegativeBinomial(mean, dispersion)
    log mean = intercept + slopes . covariates + firm + period + drift +/- shift / 2
               + log part + threshold_power * log share
    logit q  = intercept + slopes . covariates +/- shift / 2

with + in the high regime. The second part has the variance `mean + dispersion * mean**2`. Without
extra zeros it is the negative binomial, and without dispersion as well the Poisson.

`part` is how much of the period was recorded, and `share` how many of the losses the threshold in
force lets through. That share is an estimate, so its power has a prior around 1.

The slopes and shifts have normal priors around 0. The firms' and the periods' effects are each
Normal(0, sd), with a Gamma prior on that sd.

The data fix the overall mean, `mean * (1 - q)`, far better than its two factors. So `count_level`,
`count_slopes` and `count_shift` are the terms of its log, and eq. 4.6 follows from them:

    intercept +/- shift / 2 = count_level +/- count_shift / 2 - log(1 - q at the covariates' centre)
    slopes                  = count_slopes + expit(zero_level) * zero_slopes
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import Note
from tailcycle.errors import check_choice
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.priors import Parameter, lognormal, normal, spread_prior
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.terms.drift import Drift
from tailcycle.models.terms.effect import Effect, Values
from tailcycle.models.terms.linear import Predictor, Rows

FAMILIES = ("zinb", "negative_binomial", "poisson")  # each is a special case of those before it
_YEARS_A_WAVE = 2
THRESHOLD_POWER = "threshold_power"


@dataclass(frozen=True)
class Counts:
    family: str
    own: list[Parameter]
    rate: Predictor
    zeros: Predictor
    rate_shift: Predictor  # the high regime less the low
    zero_shift: Predictor
    signs: Floats  # of the shifts, in each regime

    @classmethod
    def of(cls, family: str, design: Design, signs: Floats, drift: bool, note: Note) -> "Counts":
        data = design.data
        if check_choice("counts", family, FAMILIES) == "zinb" and data.counts.all():
            note("No count is 0, so there are no extra zeros: counts are negative binomial.")
            family = "negative_binomial"
        inflated, dispersed, regimes = family == "zinb", family != "poisson", signs.size > 1
        firms = data.rows["firm"].to_numpy()[data.cell_row]
        # Each firm's log mean count, weighted by the counts like the covariates' centre.
        rates = np.log(pd.Series(data.counts).groupby(firms).transform("mean").to_numpy() + 1e-9)

        own = [normal("count_level", mu=np.average(rates, weights=data.counts), sigma=1.5)]
        if dispersed:
            own.append(lognormal("dispersion", median=0.2, sigma=1.2))
        if inflated:
            own.append(normal("zero_level", mu=-2, sigma=1.2))
        if data.thresholds is not None:
            own.append(normal(THRESHOLD_POWER, mu=1, sigma=0.2))
        weight = data.counts / (1 + 0.2 * data.counts) if dispersed else data.counts.astype(float)
        tally = np.bincount(data.cell_time, weight, len(data.periods))
        return cls(
            family,
            own,
            replace(
                design.slopes("count", sigma=2),
                effects=_effects(design, pd.Series(weight).groupby(firms).sum(), tally, dispersed),
                drift=Drift.of("count", 0.1, _YEARS_A_WAVE, tally, data.per_year)
                if drift
                else None,
            ),
            design.slopes("zero", sigma=1) if inflated else Predictor(),
            Predictor(constant=normal("count_shift", sigma=0.75) if regimes else None),
            Predictor(constant=normal("zero_shift", sigma=0.75) if regimes and inflated else None),
            signs,
        )

    def law(self, p: Values, rows: Rows, xp: Any = NUMPY) -> tuple[Any, Any]:
        """`mean` and `q`, each as (..., row, regime)."""
        level = p["count_level"][..., None] + self.rate.of(p, rows) + rows.get("log_part", 0)
        if "log_recorded" in rows:
            power = p[THRESHOLD_POWER][..., None] if THRESHOLD_POWER in p else 1
            level = level + power * rows["log_recorded"]
        log_mean = level[..., None] + self.rate_shift.of(p, rows)[..., None] * self.signs
        if self.family != "zinb":
            return xp.exp(log_mean), xp.zeros_like(log_mean)
        shift = self.zero_shift.of(p, rows)[..., None] * self.signs
        logit, move = p["zero_level"][..., None, None] + shift, self.zeros.of(p, rows)[..., None]
        log_mean = log_mean + xp.softplus(logit) + self._usual_zeros(p, xp)[..., None, None] * move
        return xp.exp(log_mean), xp.expit(logit + move)

    def observed(self, p: Values, rows: Rows, design: Design) -> Any:
        """Inside a `pm.Model`: the counts, for `chain_pymc.observe`."""
        import pymc as pm

        from tailcycle.models.terms.chain_pymc import Observed

        def log_density(counts: Any, law: Values) -> Any:
            mean, q = law["mean"], law["q"]
            if self.family == "zinb":
                dist = pm.ZeroInflatedNegativeBinomial.dist(1 - q, mean, 1 / law["dispersion"])
            elif self.family == "negative_binomial":
                dist = pm.NegativeBinomial.dist(mean, 1 / law["dispersion"])
            else:
                dist = pm.Poisson.dist(mean)
            return pm.logp(dist, counts[:, None])

        def draw(rng: np.random.Generator, law: Values, path: Callable[..., Ints]) -> Ints:
            options = self.draw(law["mean"], law["q"], law["dispersion"], rng)
            return along_a_path(options, design, path)[0]

        mean, q = self.law(p, rows, symbolic())
        law, data = {"mean": mean, "q": q, "dispersion": self.dispersion(p)}, design.data
        return Observed("counts", "cell", data.counts, data.cell_time, law, log_density, draw)

    def dispersion(self, p: Values) -> Any:
        return 0 * p["count_level"] if self.family == "poisson" else p["dispersion"]

    def draw(self, mean: Floats, q: Floats, dispersion: Floats, rng: np.random.Generator) -> Ints:
        if self.family != "poisson":
            mean = mean * dispersion * rng.gamma(1 / dispersion, size=mean.shape)
        return rng.poisson(np.minimum(mean, 1e9) * (rng.random(mean.shape) >= q))

    def new_period(
        self, p: Values, draw: Ints, time: int, moves: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """What a new period adds to log `mean` and to logit `q`. See `Predictor.new_period`."""
        rate, zeros = (
            each.new_period(p, draw, time, moves, rng) for each in (self.rate, self.zeros)
        )
        return rate + self._usual_zeros(p)[draw] * zeros, zeros

    def coefficients(self, p: Values, design: Design) -> Iterator[tuple[str, str, Floats]]:
        """Those of eq. 4.6 and 4.7, by part and name."""
        mean, q = (value[:, 0] for value in self.law(p, design.rows()))
        slopes = self.rate.slope(p) + self._usual_zeros(p)[:, None] * self.zeros.slope(p)
        terms = design.coefficients("count", np.log(mean), slopes)
        yield from (("count", *term) for term in terms)
        if self.family != "poisson":
            yield "count", "dispersion", self.dispersion(p)
        if self.rate.drift:
            yield from (("count", *term) for term in self.rate.drift.coefficients(p).items())
        if THRESHOLD_POWER in p:
            yield "count", THRESHOLD_POWER, p[THRESHOLD_POWER]
        yield from (("count", effect.sd, p[effect.sd]) for effect in self.rate.pooled)
        if self.family == "zinb":
            terms = design.coefficients("zero", special.logit(q), self.zeros.slope(p))
            yield from (("zero", *term) for term in terms)

    def _usual_zeros(self, p: Values, xp: Any = NUMPY) -> Any:
        return xp.expit(p["zero_level"]) if self.family == "zinb" else 0 * p["count_level"]


def counts_above_zero(
    mean: Floats, odds: Floats, dispersion: Floats, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Zero-inflated negative binomial counts, as the places of those above 0 and their values. It
    does little for a count of 0.

    The losses of a gamma mixture of Poisson processes arrive in turn. The first takes up `used` of
    the mean, which is drawn by inversion, and those that follow are again such a mixture.
    """
    chances = rng.random(mean.size) * (1 + odds)
    at = np.flatnonzero(chances < np.minimum(mean, 1))
    delta = np.maximum(dispersion[at], 1e-12)
    used = np.expm1(np.minimum(-delta * np.log1p(-chances[at]), 700)) / delta
    some = used < mean[at]
    at, delta, used = at[some], delta[some], used[some]
    rest = (mean[at] - used) * delta * rng.standard_gamma(1 / delta + 1) / (1 + delta * used)
    return at, 1 + rng.poisson(np.minimum(rest, 1e9))


def along_a_path(options: Ints, design: Design, path: Callable[..., Ints]) -> tuple[Ints, Ints]:
    """Counts from `options` (cell, regime), and the path that picks them. The two are drawn
    together, since each period's count drives the next transitions."""
    time = design.data.cell_time
    periods = np.arange(len(design.data.periods))
    totals = np.array([np.bincount(time, counts, periods.size) for counts in options.T])
    states = path(lambda states: design.drivers(totals[states, periods])[:-1])
    return options[np.arange(time.size), states[time]], states


def _effects(
    design: Design, by_firm: pd.Series, by_period: Floats, dispersed: bool
) -> tuple[Effect, ...]:
    """Given how much each firm's and each period's counts say."""
    by_firm = by_firm.reindex(design.labels["firm"]).fillna(0)
    effects = [Effect("firm_effect", "firm", spread_prior(0.6), by_firm.to_numpy())]
    # With one row a period, the negative binomial's dispersion is the period effect.
    if not dispersed or (design.data.last - design.data.first).max() > 1:
        information = (by_period + by_period.mean()) / 2
        effects.append(Effect("count_period_effect", "period", spread_prior(0.25), information))
    return tuple(effect for effect in effects if len(effect.information) > 1)
