"""The number of a firm's losses in a period (Dionne and Saissi Hassani, eq. 4.4-4.7):

    count    ~ 0 with probability q, and else NegativeBinomial(mean, dispersion)
    log mean = intercept + slopes . covariates + firm + period + drift +/- shift / 2
               + log part + threshold_power * log share
    logit q  = intercept + slopes . covariates +/- shift / 2

with + in the high regime. The second part has the variance `mean + dispersion * mean**2`. Without
extra zeros it is the negative binomial, and without dispersion as well the Poisson. A user's
`CountLaw` takes the two equations as they stand, and either may have further terms.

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
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from tailcycle.arrays import Floats, Ints
from tailcycle.data.exposure import Note
from tailcycle.functions import NUMPY, symbolic
from tailcycle.inference.own_classes import explained
from tailcycle.inference.priors import Parameter, Prior, normal, spread_prior
from tailcycle.models.losses.counts.law import CountLaw
from tailcycle.models.losses.counts.laws import NegativeBinomial, Poisson, ZeroInflated, stock
from tailcycle.models.losses.ledger.design import Design
from tailcycle.models.terms.block import Block, Rows, Values
from tailcycle.models.terms.drift import drift_blocks, drift_coefficients
from tailcycle.models.terms.linear import Predictor
from tailcycle.risk.frequency import Frequency

_YEARS_A_WAVE = 2
THRESHOLD_POWER = "threshold_power"


@dataclass(frozen=True)
class Counts:
    law: CountLaw
    own: list[Parameter]  # the intercepts, and the law's
    rate: Predictor
    zeros: Predictor
    rate_shift: Predictor  # the high regime less the low
    zero_shift: Predictor
    signs: Floats  # of the shifts, in each regime
    largest: int  # count in the data

    @classmethod
    def of(cls, law: CountLaw, design: Design, signs: Floats, drift: bool, note: Note) -> "Counts":
        data = design.data
        if type(law) is ZeroInflated and data.counts.all():
            note("No count is 0, so there are no extra zeros: counts are negative binomial.")
            law = NegativeBinomial()
        zeros, dispersed, regimes = law.has_zero_equation, type(law) is not Poisson, signs.size > 1
        firms = data.rows["firm"].to_numpy()[data.cell_row]
        # Each firm's log mean count, weighted by the counts like the covariates' centre.
        rates = np.log(pd.Series(data.counts).groupby(firms).transform("mean").to_numpy() + 1e-9)

        own = [normal("count_level", mu=np.average(rates, weights=data.counts), sigma=1.5)]
        own += [Parameter(name, Prior(**spec)) for name, spec in law.priors().items()]
        if zeros:
            # Extra zeros are rare. A user's law, such as a hurdle, may put all its zeros there.
            centre, width = (-2, 1.2) if stock(law) else (0, 2)
            own.append(normal("zero_level", mu=centre, sigma=width))
        if data.thresholds is not None:
            own.append(normal(THRESHOLD_POWER, mu=1, sigma=0.2))
        weight = data.counts / (1 + 0.2 * data.counts) if dispersed else data.counts.astype(float)
        tally = np.bincount(data.cell_time, weight, len(data.periods))
        blocks = _effects(design, pd.Series(weight).groupby(firms).sum(), tally, dispersed)
        if drift:
            dates = data.per_year, design.vocabularies["count"]
            blocks += drift_blocks("count", 0.1, _YEARS_A_WAVE, tally, *dates)
        cells, rate, zero = design.cells(), design.slopes("count", sigma=2), Predictor()
        if zeros:
            slight = np.full(len(cells), 0.02)  # what a count tells of the odds of an extra zero
            zero = design.with_chosen_terms(
                "zero", design.slopes("zero", sigma=1), cells, slight, note
            )
        return cls(
            law,
            own,
            design.with_chosen_terms("count", rate.adding(*blocks), cells, weight, note),
            zero,
            Predictor(constant=normal("count_shift", sigma=0.75) if regimes else None),
            Predictor(constant=normal("zero_shift", sigma=0.75) if regimes and zeros else None),
            signs,
            int(data.counts.max()),
        )

    @property
    def equations(self) -> dict[str, Predictor]:
        """The predictors that a user can give terms, by the name of their equation."""
        return {"count": self.rate} | ({"zero": self.zeros} if self.law.has_zero_equation else {})

    @property
    def shifts(self) -> list[Predictor]:
        """The predictors of the high regime less the low."""
        return [self.rate_shift, self.zero_shift]

    @property
    def predictors(self) -> list[Predictor]:
        return [self.rate, self.rate_shift, self.zeros, self.zero_shift]

    @property
    def pooled(self) -> list[Block]:
        """The blocks whose sd is learnt."""
        return [*self.rate.pooled, *self.zeros.pooled]

    def mean_and_zero(self, p: Values, rows: Rows, xp: Any = NUMPY) -> tuple[Any, Any]:
        """`mean` and `q`, each as (..., row, regime)."""
        level = p["count_level"][..., None] + self.rate.of(p, rows) + rows.get("log_part", 0)
        if "log_recorded" in rows:
            power = p[THRESHOLD_POWER][..., None] if THRESHOLD_POWER in p else 1
            level = level + power * rows["log_recorded"]
        log_mean = level[..., None] + self.rate_shift.of(p, rows)[..., None] * self.signs
        if not self.law.has_zero_equation:
            return xp.exp(log_mean), xp.zeros_like(log_mean)
        shift = self.zero_shift.of(p, rows)[..., None] * self.signs
        logit, move = p["zero_level"][..., None, None] + shift, self.zeros.of(p, rows)[..., None]
        if stock(self.law):
            usual = self.usual_zeros(p, xp)[..., None, None]
            log_mean = log_mean + xp.softplus(logit) + usual * move
        return xp.exp(log_mean), xp.expit(logit + move)

    def shapes(self, p: Values, index: Any = (..., None, None)) -> dict[str, Any]:
        """The law's parameters, indexed so that they broadcast against `mean`."""
        return {name: p[name][index] for name in self.law.priors()}

    def expected(self, p: Values, mean: Any, zero: Any, xp: Any = NUMPY) -> Any:
        """The expected count, in the layout of `mean_and_zero`."""
        if xp is NUMPY or stock(self.law):
            return self.law.moments(mean, zero, self.shapes(p))[0]
        counts = np.arange(max(200, 20 * self.largest))  # a graph cannot search for the end
        given = mean[..., None], zero[..., None], self.shapes(p, (..., None, None, None))
        return (xp.exp(self.law.log_mass(counts, *given, xp)) * counts).sum(axis=-1)

    def summed(
        self, p: Values, mean: Floats, zero: Floats, parts: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The mean (draw, regime) of the rows' total count, and its variance less that mean. With
        `parts` (draw, row), only those shares of the rows count."""
        expected, excess = self.law.moments(mean, zero, self.shapes(p))
        part = 1 if parts is None else parts[..., None]
        return (part * expected).sum(axis=1), (part * excess).sum(axis=1)

    def for_capital(
        self, p: Values, mean: Floats, zero: Floats, parts: Floats | None = None
    ) -> Frequency:
        """The count of some firms together, from arrays (draw, firm, regime). For several it is the
        negative binomial with the right mean and variance."""
        period_sd = self.rate.period_sd(p, len(mean))
        if mean.shape[1] > 1:
            return matched_count(*self.summed(p, mean, zero, parts), period_sd)
        if law := stock(self.law):
            return Frequency(mean[:, 0], law.dispersion(p) + 0 * period_sd, zero[:, 0], period_sd)
        shapes = self.shapes(p, ())
        return Frequency(mean[:, 0], 0 * period_sd, zero[:, 0], period_sd, self.law, shapes)

    def log_terms(self, p: Values, rows: Rows, design: Design, moves: Any) -> Floats:
        """The log probability (move, cell, regime) of the ledger's counts under one draw, with
        `moves` (move, cell, 1) added to the log of `mean`."""
        mean, zero = self.mean_and_zero(p, rows)
        counts = design.data.counts[:, None]
        return self.law.log_mass(counts, mean * np.exp(moves), zero, self.shapes(p), NUMPY)

    def observed(self, p: Values, rows: Rows, design: Design) -> Any:
        """Inside a `pm.Model`: the counts, for `chain_pymc.observe`."""
        from tailcycle.models.terms.chain_pymc import Observed

        def log_density(counts: Any, law: Values) -> Any:
            with explained(self.law):
                return self.law.log_mass(counts[:, None], law["mean"], law["q"], law, symbolic())

        def draw(rng: np.random.Generator, law: Values, path: Callable[..., Ints]) -> Ints:
            options = self.law.draw(law["mean"], law["q"], self.shapes(law, ()), rng)
            return along_a_path(options, design, path)[0]

        mean, q = self.mean_and_zero(p, rows, symbolic())
        law, data = {"mean": mean, "q": q, **self.shapes(p, ())}, design.data
        return Observed("counts", "cell", data.counts, data.cell_time, law, log_density, draw)

    def coefficients(self, p: Values, design: Design) -> Iterator[tuple[str, str, Floats]]:
        """Those of eq. 4.6 and 4.7, by part and name."""
        mean, q = (value[:, 0] for value in self.mean_and_zero(p, design.rows()))
        slopes = self.rate.slope(p) + self.usual_zeros(p)[:, None] * self.zeros.slope(p)
        terms = [*design.coefficients("count", np.log(mean), slopes), *self.shapes(p, ()).items()]
        terms += drift_coefficients(self.rate.blocks, p)
        terms += [(THRESHOLD_POWER, p[THRESHOLD_POWER])] if THRESHOLD_POWER in p else []
        terms += [(block.sd, p[block.sd]) for block in self.rate.pooled]
        yield from (("count", *term) for term in terms)
        if self.law.has_zero_equation:
            terms = [*design.coefficients("zero", special.logit(q), self.zeros.slope(p))]
            terms += [(block.sd, p[block.sd]) for block in self.zeros.pooled]
            yield from (("zero", *term) for term in terms)

    def usual_zeros(self, p: Values, xp: Any = NUMPY) -> Any:
        """What the zero equation's terms add to the log of `mean`, for each unit of theirs."""
        inflated = type(self.law) is ZeroInflated
        return xp.expit(p["zero_level"]) if inflated else 0 * p["count_level"]


def matched_count(total: Floats, excess: Floats, period_sd: Floats) -> Frequency:
    """The negative binomial with this mean, and this variance beyond it if that is positive."""
    return Frequency(total, np.maximum(excess, 0) / total**2, 0 * total, period_sd)


def along_a_path(options: Ints, design: Design, path: Callable[..., Ints]) -> tuple[Ints, Ints]:
    """Counts from `options` (cell, regime), and the path that picks them. The two are drawn
    together, since each period's count drives the next transitions."""
    time = design.data.cell_time
    periods = np.arange(len(design.data.periods))
    totals = np.array([np.bincount(time, counts, periods.size) for counts in options.T])
    states = path(lambda states: design.drivers(totals[states, periods])[:-1])
    return options[np.arange(time.size), states[time]], states


def _effects(design: Design, by_firm: pd.Series, by_period: Floats, dispersed: bool) -> list[Block]:
    """The firms' and the periods' effects, given how much each one's counts say."""
    by_firm = by_firm.reindex(design.labels["firm"]).fillna(0)
    effects = [design.effect("firm_effect", "firm", spread_prior(0.6), by_firm.to_numpy())]
    # With one row a period, the negative binomial's dispersion is the period effect.
    if not dispersed or (design.data.last - design.data.first).max() > 1:
        information = (by_period + by_period.mean()) / 2
        name, prior = "count_period_effect", spread_prior(0.25)
        effects.append(design.effect(name, "period", prior, information))
    return [effect for effect in effects if len(effect.information) > 1]
