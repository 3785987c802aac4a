"""A generalised Pareto tail for each period's losses (Allen and Bali, II; Serguieva et al.,
2.1)."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Flags, Floats
from tailcycle.classical.monthly import tail_estimates
from tailcycle.data.censoring import censored, limits, tied_at_the_top
from tailcycle.data.log_losses import mark_log_losses
from tailcycle.data.observations import looks_like_returns, losses_table
from tailcycle.data.panel import Panel
from tailcycle.data.reading.recoveries import before_netting
from tailcycle.distributions.formulas import gpd
from tailcycle.errors import InputError, check_level
from tailcycle.functions import NUMPY
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.cross_section import CrossSection
from tailcycle.models.returns.exceedances import Exceedances
from tailcycle.models.returns.fit import CrossSectionFit
from tailcycle.models.returns.laws import Law, Tail
from tailcycle.models.returns.packing import tail_likelihood
from tailcycle.models.terms.block import Values
from tailcycle.models.terms.chosen import Chosen
from tailcycle.models.terms.pooling import OF_SHAPE, Equation, Link, Log, Logit
from tailcycle.notices import warn

if TYPE_CHECKING:
    import pymc as pm


class GPDTail(CrossSection[CrossSectionFit]):
    """In period t, k of n losses lie above a threshold u, and

        loss - u | loss > u  ~  GPD(scale[t], shape[t])
        k                    ~  Binomial(n, rate[t])
        VaR[t]               =  u + scale / shape * ((rate / (1 - level)) ** shape - 1)

    The shape and the log scale each have a pooled equation:

        link(value[t]) = intercept + loadings . macro[t] + AR(1)[t] + noise[t]
        intercept      ~ Normal(centre, spread)
        loadings       ~ StudentT(4, 0, response * variation)
        sd             ~ Gamma with mean `variation`, for the AR(1) and the noise together

    With a fixed `threshold`, so has the logit of `rate`. Otherwise u is the period's own quantile
    that cuts off `tail_fraction` f (0.1 by default), and the third equation is for `threshold`, the
    true quantile that u estimates:

        logit rate[t] = logit f + (threshold[t] - u) / (s[t] * (1 - f))

    so u is a noisy reading of it, the more so the fewer the firms. s is a rough estimate of the
    scale, from the median excess.

    Args:
        returns: A table of returns, as `read_returns` takes it. Or amounts of loss: a series, or a
            table with a column `amount`.
        macro: A table of series, as `read_series` takes it.
        series: Columns of `macro`, with any transforms, as in `["unemployment", "baa:diff:lag1"]`.
            By default those that `equations` names, or else all.
        equations: The terms of `shape`, `scale`, and `threshold` or `rate`: a name for a slope, or
            a `Term`. An equation that is not named has a slope on each of `series`.
        firm_terms: What sets a firm's own scale: `volatility`, `recent_volatility`, `past_return`,
            or columns of `returns`, which are lagged. True is the first three.
        pooling: `dynamic`, `partial`, `complete` or `none`.
        tail_fraction: The share of each period's losses that is its tail.
        threshold: One loss for all periods, in place of a tail fraction.
        censored_at: An amount recorded at this limit was at least that large. A table of amounts
            may have a column `limit` instead.
        period: `month`, `quarter` or `year`. Amounts are one period unless it is given.
        by: A column of groups, such as sectors.
        log_returns: Model the log of one plus the return. Results are then in log losses, and
            have a column `log_losses` that says so.
        priors: Replacements for the default priors, by name.

    Example:
        ```python
        tc.GPDTail(returns, macro=macro, series=["credit_spread"], tail_fraction=0.2)
        ```
    """

    family = "gpd"
    _fit_class = CrossSectionFit
    _also_reported = ("rate",)
    _sees_gains = False
    # Thirty excesses say little of a month's shape. In a short panel the sd of the shapes is then
    # loose, and the posterior stiffens as that sd grows, so the usual step would diverge there.
    _effort = CrossSection._effort._replace(target_accept=0.9)
    _other_tail = "Try a smaller tail_fraction= (--tail-fraction), and check the largest losses."

    def __init__(
        self,
        returns: Any,
        *,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        equations: Chosen | None = None,
        firm_terms: bool | str | Sequence[str] = False,
        pooling: str = "dynamic",
        tail_fraction: float | None = None,
        threshold: float | None = None,
        censored_at: float | None = None,
        period: str | None = None,
        by: str | None = None,
        log_returns: bool = False,
        priors: Mapping[str, PriorSpec] | None = None,
    ) -> None:
        if threshold is not None and tail_fraction is not None:
            raise InputError("give a tail fraction or a threshold, not both")
        if threshold is None:
            tail_fraction = 0.1 if tail_fraction is None else tail_fraction
            if not 0 < tail_fraction <= 0.5:
                raise InputError(f"the tail fraction must be in (0, 0.5]; got {tail_fraction:g}")
        elif not np.isfinite(threshold):
            raise InputError(f"the threshold must be a finite number; got {threshold}")
        table = losses_table(returns)
        if censored_at is not None and "return" in table:
            raise InputError("censored_at is for amounts of loss, not for returns")
        super().__init__(
            table,
            macro=macro,
            series=series,
            equations=equations,
            firm_terms=firm_terms,
            pooling=pooling,
            tail_fraction=tail_fraction,
            threshold=threshold,
            censored_at=censored_at,
            period=period or ("month" if "return" in table else None),
            by=by,
            log_returns=log_returns,
            priors=priors,
        )
        losses = self.panel.losses
        if "amount" in table and "return" not in table and looks_like_returns(losses):
            self._note(
                "The series is read as losses, so its largest values are the tail. If it holds"
                " returns, change its sign."
            )
        if "return" in table and threshold is not None and threshold < 0:
            self._note(
                f"The threshold {threshold:g} is a gain, since losses are positive: it puts"
                f" {self._tails.excesses.size / losses.size:.0%} of the returns in the tail."
            )

    def _equations(self) -> list[Equation]:
        self._fraction = self.arguments["tail_fraction"] or 0.0
        fixed = self.arguments["threshold"]
        self._tails = tails = Exceedances(
            self.panel, self._fraction, fixed, self._limits(), self._note
        )
        self.explained, typical = tails.threshold, np.median(tails.excesses) / np.log(2)
        if self._fraction:
            seen = tails.threshold[self.panel.counts > 0]
            width = max(typical, seen.std())
            third = Equation(
                "threshold", Link(), centre=seen.mean(), spread=2 * width, variation=width / 2
            )
        else:
            rate = (tails.excesses.size + 0.5) / (self.panel.losses.size + 1)
            third = Equation("rate", Logit(), centre=special.logit(rate), spread=1.5, variation=0.5)
        return [
            Equation("shape", Link(), centre=0.1, spread=0.5, variation=0.06, **OF_SHAPE),
            Equation("scale", Log(), centre=np.log(typical), spread=1.0, variation=0.25),
            third,
        ]

    def _limits(self) -> Floats | None:
        if "return" in self._table:
            return None
        limit = limits(self._table, self.arguments["censored_at"], self._note)
        table = self._table[["amount"]].assign(limit=np.inf if limit is None else limit)
        if finding := tied_at_the_top(table, before_netting(self._table)):
            self._doubt(finding)
        if count := censored(table).sum():
            self._note(
                f"{count} losses are at their limit, and count as at least that large. Classical"
                " estimates, backtests and scores on other data take them as exact."
            )
        return limit

    def _log_terms(self, law: Law, cell: int, part: slice) -> Floats:
        terms, tails = super()._log_terms(law, cell, part), self._tails
        own = slice(*np.searchsorted(tails.cell, [cell, cell + 1]))
        if (at := tails.censored[own][part]).any():
            terms[:, at] += np.log(law.p["scale"] + law.p["shape"] * tails.excesses[own][part][at])
        return terms

    def _cell_log_likelihood(self, law: Law, cell: int, links: Floats) -> Floats:
        """The excesses, and also the cut or the number above it."""
        tails = self._tails
        above, below, slope = tails.above[cell], tails.below[cell], tails.slope[cell]
        odds = tails.offset[cell] + slope * links[:, 2]
        reading = above * special.log_expit(odds) + below * special.log_expit(-odds)
        if self._fraction:
            reading += np.log(slope) - special.betaln(above, below)
        else:
            reading -= np.log(above + below + 1) + special.betaln(above + 1, below + 1)
        return super()._cell_log_likelihood(law, cell, links) + reading

    @property
    def _censored(self) -> Flags:
        flags = np.zeros(self.panel.losses.size, dtype=bool)
        flags[self.panel.losses > self.explained[self.panel.cell_of]] = self._tails.censored
        return flags

    def build(self) -> "pm.Model":
        import pymc as pm
        import pytensor.tensor as pt

        from tailcycle.distributions import EGB2, GPD

        tails, seen = self._tails, np.flatnonzero(self.panel.counts)

        def least_log_scale(monthly: Values) -> Any:
            """Under a negative shape the tail ends, and must do so beyond its largest excess."""
            largest = tails.largest.reshape(self._cell_shape)
            return pt.log(pt.maximum(-monthly["shape"] * largest, 1e-30))

        with pm.Model() as model:
            monthly = self._pymc_monthly(floors={"scale": least_log_scale})
            cell = pm.Data("cell", tails.cell, dims="exceedance")
            excess = pm.Data("observed_excess", tails.excesses, dims="exceedance")
            scale, shape = monthly["scale"][cell], monthly["shape"][cell]
            if np.isfinite(tails.room).any():
                # A vast limit stands for none, since the law has no gradient at infinity.
                room = np.where(tails.censored, tails.excesses, np.minimum(tails.room, 1e100))
                law = GPD.dist(mu=0, sigma=scale, xi=shape)
                pm.Censored("excess", law, None, room, observed=excess, dims="exceedance")
            else:
                GPD("excess", mu=0, sigma=scale, xi=shape, observed=excess, dims="exceedance")

            name, readings = self._readings()
            readings = pm.Data(f"observed_{name}", readings, dims="cell_seen")
            options = {"observed": readings, "dims": "cell_seen"}
            if self._fraction:
                # The rate beyond the (k + 1)th largest loss is Beta(k + 1, n - k). Its logit
                # is then EGB2, and so is u, which is linear in that.
                width = 1 / tails.slope[seen]
                centre = monthly["threshold"][seen] + width * special.logit(self._fraction)
                EGB2(name, centre, width, tails.below[seen], tails.above[seen], **options)
            else:
                pm.Binomial(name, self.panel.counts[seen], monthly["rate"][seen], **options)
        return model

    def _readings(self) -> tuple[str, Any]:
        """What each cell with data shows of its rate: the cut u, or else its k."""
        tails, seen = self._tails, self.panel.counts > 0
        return ("cut", tails.threshold[seen]) if self._fraction else ("exceedances", tails.k[seen])

    def _data_groups(self) -> dict[str, xr.Dataset]:
        name, readings = self._readings()
        observed = self.observed().assign({name: ("cell_seen", readings)})
        return super()._data_groups() | {"observed_data": observed}

    def _monthly(self) -> MonthlyLikelihood:
        return tail_likelihood(self._tails)

    def _one_period(self, panel: Panel) -> tuple[MonthlyLikelihood, Callable[[Values], Law]]:
        cut = self._fraction, self.arguments["threshold"]
        tails = Exceedances(panel, *cut, None, lambda _: None, self._tails.usual)

        def law(natural: Values) -> Law:
            if not (self._fraction and tails.k[0]):
                return self._unseen_law(natural)
            rate = special.expit(tails.offset + tails.slope * natural["threshold"])
            return Tail({**natural, "rate": rate, "threshold": tails.threshold + 0 * rate})

        return tail_likelihood(tails), law

    def _rough(self) -> tuple[Floats, Floats]:
        return self._tails.rough()

    def classical(
        self, level: float = 0.99, *, resamples: int = 500, seed: int = 0, interval: float = 0.9
    ) -> pd.DataFrame:
        """Each period on its own: maximum likelihood (Allen and Bali), and probability-weighted
        moments (`pwm_`, Serguieva et al.) with bootstrap intervals. NaN where there are
        too few.

        Args:
            level: That of the VaR and the shortfall.
            resamples: For the bootstrap; 0 leaves it out.
            seed: The bootstrap's.
            interval: The probability of its intervals.
        """
        rng = np.random.default_rng(seed)
        table = tail_estimates(
            self.panel.cells(),
            self._tails.threshold,
            self.check_level(level),
            resamples,
            rng,
            interval,
        )
        return mark_log_losses(pd.concat([self.cell_table(), table], axis=1), self.log_losses)

    def point_estimates(self, level: float) -> pd.DataFrame:
        return self.classical(level, resamples=0)

    def classical_likelihood(self) -> tuple[float, int]:
        fitted = self.classical(1 - (self._fraction or 0.1) / 10, resamples=0)["loglik"].dropna()
        return fitted.sum(), 2 * len(fitted)

    def describe(self) -> str:
        cut = f"above {self.arguments['threshold'] or 0:g}"
        cut = f"the worst {100 * self._fraction:g}%" if self._fraction else cut
        return f"{super().describe()}; {self._tails.excesses.size:,} exceedances, {cut}"

    def check_level(self, level: float) -> float:
        if self._fraction and check_level(level) < 1 - self._fraction - 1e-12:
            raise InputError(
                f"level {level:g} is below the tail: a tail fraction of {self._fraction:g} covers "
                f"levels from {1 - self._fraction:g}. Raise the level or the tail fraction."
            )
        return check_level(level)

    def _unseen_law(self, natural: Values) -> Law:
        fixed = {"rate": self._fraction} if self._fraction else {"threshold": self.explained[0]}
        like = natural["scale"].shape
        return Tail({**natural, **{k: np.broadcast_to(v, like) for k, v in fixed.items()}})

    def _reported(self, natural: Values, xp: Any = NUMPY) -> Values:
        if not self._fraction:
            return {}
        tails, cells = self._tails, self._cell_shape
        offset, slope, k = (x.reshape(cells) for x in (tails.offset, tails.slope, tails.k))
        rate = xp.expit(offset + slope * natural["threshold"])
        return {"rate": xp.where(k > 0, rate, np.float64(self._fraction))}

    def _law(self, reported: Values) -> Law:
        if not self._fraction:
            return self._unseen_law(reported)
        # Excesses are measured from u. A period with none has only its equations to go on.
        u, k = (x.reshape(self.panel.shape) for x in (self._tails.threshold, self._tails.k))
        return Tail({**reported, "threshold": np.where(k > 0, u, reported["threshold"])})

    def _extra_columns(self, level: float, law: Law) -> dict[str, Any]:
        below = (np.median(law.p["rate"], axis=0) < 1 - level - 1e-12).ravel()
        if below.any() and not self._fraction:
            warn(
                f"The {level:.4g} VaR lies below the threshold in {below.sum()} of {below.size} "
                "periods, where the tail is extrapolated downward. See the column below_threshold."
            )
        return {
            "p_infinite_shortfall": (law.p["shape"] >= 1).mean(axis=0).ravel(),
            "below_threshold": below,
        }

    def observed(self) -> xr.Dataset:
        cells = self.cell_table().iloc[self._tails.cell]
        about = {"cell_period": ("exceedance", cells["period"].to_numpy(str))}
        return xr.Dataset(
            {"excess": ("exceedance", self._tails.excesses, {"tail_of": "losses"})}, about
        )

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        scale, shape = (draw[k].to_numpy().ravel()[self._tails.cell] for k in ("scale", "shape"))
        return {
            "excess": np.minimum(
                gpd.quantile(rng.random(scale.size), 0, scale, shape), self._tails.room
            )
        }

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        if self._fraction:
            raise InputError(
                "calibration needs a fixed threshold: a tail fraction moves with the data"
            )
        if np.isfinite(self._tails.room).any():
            raise InputError("calibration needs amounts without limits")
        cell = self.panel.cell_of
        rate, scale, shape = (draw[k].to_numpy().ravel()[cell] for k in ("rate", "scale", "shape"))
        if self.firm_scale:  # scales move losses across the threshold, so it must have no edge
            law = self._unseen_law({"rate": rate, "scale": scale, "shape": shape})
            return self._with_losses(law.value_at_risk(rng.random(cell.size)), draw)
        excess = gpd.quantile(rng.random(cell.size), 0, scale, shape)
        # Only the number of losses under the threshold counts, not where they lie.
        under = rng.random(cell.size) >= rate
        return self._with_losses(self._tails.threshold[0] + np.where(under, -scale, excess), draw)
