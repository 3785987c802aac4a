"""A generalised Pareto tail for each period's losses (Allen and Bali, II; Serguieva et al.,
2.1)."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from tailcycle.arrays import Floats
from tailcycle.classical.monthly import tail_estimates
from tailcycle.data.observations import looks_like_returns, losses_table
from tailcycle.distributions.formulas import gpd
from tailcycle.errors import InputError, TailcycleWarning, check_level
from tailcycle.inference.priors import PriorSpec
from tailcycle.models.fast.kernels.gpd import TailData, tail_likelihood
from tailcycle.models.fast.pooled import MonthlyLikelihood
from tailcycle.models.returns.cross_section import CrossSection, Law
from tailcycle.models.terms.pooling import IDENTITY, LOGIT, Equation, log_above
from tailcycle.risk import measures
from tailcycle.risk.thresholds import tail_threshold


class GPDTail(CrossSection):
    """In period t, k of n losses lie above a threshold u, and

        loss - u | loss > u  ~  GPD(scale[t], shape[t])
        k                    ~  Binomial(n, rate[t])
        VaR[t]               =  u + scale / shape * ((rate / (1 - level)) ** shape - 1)

    With a fixed `threshold`, the logit of `rate` has a pooled equation, like the shape and the log
    scale. Otherwise u is the period's own quantile that cuts off `tail_fraction` f (0.1 by
    default), and the third equation is for `threshold`, the true quantile that u estimates:

        logit rate[t] = logit f + (threshold[t] - u) / (s[t] * (1 - f))

    so u is a noisy reading of it, the more so the fewer the firms. s is a rough estimate of the
    scale, from the median excess.

    `returns` is a table of returns. It may instead be a series of amounts of loss, or a table with
    a column `amount`, which is one period unless `period` is given. `period` is `month`, `quarter`
    or `year`. `series` picks and transforms columns of `macro`, as in
    `["unemployment", "baa:diff:lag1"]`. `by` names a column of groups.
    """

    family = "gpd"
    _sees_gains = False
    _other_tail = "Try a smaller tail_fraction= (--tail-fraction), and check the largest losses."

    def __init__(
        self,
        returns: Any,
        *,
        macro: Any = None,
        series: str | Sequence[str] | None = None,
        pooling: str = "dynamic",
        tail_fraction: float | None = None,
        threshold: float | None = None,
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
        super().__init__(
            table,
            macro=macro,
            series=series,
            pooling=pooling,
            tail_fraction=tail_fraction,
            threshold=threshold,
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
                f" {self._excesses.size / losses.size:.0%} of the returns in the tail."
            )

    def _equations(self) -> list[Equation]:
        self._cut_tails()
        typical = np.median(self._excesses) / np.log(2)
        if self._fraction:
            seen = self._threshold[self.panel.counts > 0]
            width = max(typical, seen.std())
            third = Equation("threshold", IDENTITY, seen.mean(), 2 * width, width / 2)
        else:
            rate = (self._excesses.size + 0.5) / (self.panel.losses.size + 1)
            third = Equation("rate", LOGIT, special.logit(rate), 1.5, 0.5)
        return [
            Equation("shape", IDENTITY, 0.1, 0.5, 0.06, response=0.25, group_path=False),
            Equation("scale", log_above(0), np.log(typical), 1.0, 0.25),
            third,
        ]

    def _cut_tails(self) -> None:
        panel, fixed = self.panel, self.arguments["threshold"]
        self._fraction = self.arguments["tail_fraction"] or 0.0
        cuts = [
            (
                tail_threshold(losses, self._fraction)
                if losses.size and fixed is None
                else (fixed or 0, 0)
            )
            for losses in panel.cells()
        ]
        self._threshold, on_a_loss = np.array(cuts, dtype=float).T
        excess = panel.losses - self._threshold[panel.cell_of]
        self._excesses, self._excess_cell = excess[excess > 0], panel.cell_of[excess > 0]
        self._k = k = np.bincount(self._excess_cell, minlength=panel.counts.size)
        if not k.any():
            raise InputError(
                f"the threshold {fixed:g} is above every loss: the largest is"
                f" {panel.losses.max():g}"
                if fixed is not None
                else (
                    f"no period has enough observations for a tail of {self._fraction:g}: the "
                    f"most is {panel.counts.max()}. Use a longer period or a larger tail fraction."
                )
            )
        if fixed is None and (tied := int(((panel.counts > 0) & (on_a_loss == 0)).sum())):
            self._note(
                f"Losses tie at the threshold in {tied} of {k.size}"
                f" {'group-' * (len(panel.groups) > 1)}periods, so there it lies halfway between"
                " two distinct values."
            )
        elif fixed is not None and (tied := int((excess == 0).sum())) > 1:
            self._note(
                f"{tied} losses equal the threshold {fixed:g}, and are not in the tail. With"
                " rounded data that overstates VaR: put it between two distinct values."
            )
        # The probability beyond an order statistic is Beta(k + 1, n - k). Between two of them it is
        # half a step either way.
        extra = (panel.counts > 0) * (fixed is None)
        self._above = k + extra * (1 + on_a_loss) / 2
        self._below = panel.counts - k + extra * (1 - on_a_loss) / 2

        logs = [
            np.log(np.median(x)) if x.size else 0
            for x in np.split(self._excesses, np.cumsum(k)[:-1])
        ]
        # A thin period borrows five observations' worth from the rest.
        self._rough_scale = np.exp(
            (k * logs + 5 * np.log(np.median(self._excesses))) / (k + 5)
        ) / np.log(2)
        self._offset, self._slope = np.zeros(k.size), np.ones(k.size)
        if self._fraction:
            self._slope = 1 / (self._rough_scale * (1 - self._fraction))
            self._offset = special.logit(self._fraction) - self._slope * self._threshold

    def _pymc_likelihood(self, monthly: Law) -> None:
        import pymc as pm
        import pytensor.tensor as pt

        from tailcycle.distributions import GPD

        seen, counts = np.flatnonzero(self.panel.counts), self.panel.counts
        pm.modelcontext(None).add_coord("exceedance", range(self._excesses.size))
        scale, shape = monthly["scale"][self._excess_cell], monthly["shape"][self._excess_cell]
        GPD("excess", 0, scale, shape, observed=self._excesses, dims="exceedance")
        if not self._fraction:
            pm.Binomial("exceedances", counts[seen], monthly["rate"][seen], observed=self._k[seen])
            return
        logit = self._offset + self._slope * monthly["threshold"]
        pm.Potential(
            "exceedances", self._above * logit - (self._above + self._below) * pt.softplus(logit)
        )

    def _monthly(self) -> MonthlyLikelihood:
        starts = np.concatenate([[0], np.cumsum(self._k)])
        data = TailData(self._excesses, starts, self._above, self._below, self._offset, self._slope)
        largest = np.where(self._k > 0, self._excesses[starts[1:] - 1], 0)
        return MonthlyLikelihood(
            tail_likelihood.bind(data), *self._rough(), self._information, largest
        )

    def _rough(self) -> tuple[Floats, Floats]:
        third = (np.log((self._above + 0.5) / (self._below + 0.5)) - self._offset) / self._slope
        links = np.array([np.full(third.size, 0.15), np.log(self._rough_scale), third])
        return links, np.diagonal(self._information(links), axis1=1, axis2=2).T

    def _information(self, links: Floats) -> Floats:
        """The expected one: the observed information is unbounded at the end of the support."""
        shape = np.clip(links[0], -0.4, 2)
        rate = special.expit(self._offset + self._slope * links[2])
        information = np.zeros((shape.size, 3, 3))
        information[:, 1, 1] = self._k / (1 + 2 * shape)
        information[:, 0, 1] = information[:, 1, 0] = information[:, 1, 1] / (1 + shape)
        information[:, 0, 0] = 2 * information[:, 0, 1]
        information[:, 2, 2] = (self._above + self._below) * rate * (1 - rate) * self._slope**2
        return information

    def classical(
        self, level: float = 0.99, *, resamples: int = 500, seed: int = 0
    ) -> pd.DataFrame:
        """Each period on its own: maximum likelihood (Allen and Bali), and probability-weighted
        moments (`pwm_`, Serguieva et al.) with 90% bootstrap intervals. NaN where there are too
        few.
        """
        rng = np.random.default_rng(seed)
        table = tail_estimates(
            self.panel.cells(), self._threshold, self.check_level(level), resamples, rng
        )
        return pd.concat([self.cell_table(), table], axis=1)

    def point_estimates(self, level: float) -> pd.DataFrame:
        return self.classical(level, resamples=0)

    def classical_likelihood(self) -> tuple[float, int]:
        fitted = self.classical(1 - (self._fraction or 0.1) / 10, resamples=0)["loglik"].dropna()
        return fitted.sum(), 2 * len(fitted)

    def describe(self) -> str:
        cut = f"above {self.arguments['threshold'] or 0:g}"
        cut = f"the worst {100 * self._fraction:g}%" if self._fraction else cut
        return f"{super().describe()}; {self._excesses.size:,} exceedances, {cut}"

    def check_level(self, level: float) -> float:
        if self._fraction and check_level(level) < 1 - self._fraction - 1e-12:
            raise InputError(
                f"level {level:g} is below the tail: a tail fraction of {self._fraction:g} covers "
                f"levels from {1 - self._fraction:g}. Raise the level or the tail fraction."
            )
        return check_level(level)

    def _unseen_law(self, natural: Law) -> Law:
        like = natural["scale"].shape
        if self._fraction:
            return {**natural, "rate": np.broadcast_to(self._fraction, like)}
        return {**natural, "threshold": np.broadcast_to(self._threshold[0], like)}

    def _reported(self, natural: Law) -> Law:
        if not self._fraction:
            return natural
        offset, slope, k = (
            x.reshape(self.panel.shape) for x in (self._offset, self._slope, self._k)
        )
        rate = special.expit(offset + slope * natural["threshold"])
        return {**natural, "rate": np.where(k > 0, rate, self._fraction)}

    def _law(self, reported: Law) -> Law:
        # Excesses are measured from u. A period with none has only its equations to go on.
        u, tailed = (
            self._threshold.reshape(self.panel.shape),
            self._k.reshape(self.panel.shape) > 0,
        )
        if self._fraction:
            return {**reported, "threshold": np.where(tailed, u, reported["threshold"])}
        return self._unseen_law(reported)

    def _value_at_risk(self, level: float, law: Law) -> Floats:
        return measures.tail_value_at_risk(level, **law)

    def _shortfall(self, level: Any, law: Law) -> Floats:
        return measures.tail_shortfall(level, **law)

    def _survival(self, losses: Floats, law: Law) -> Floats:
        return measures.tail_survival(losses, **law)

    def _log_density(self, losses: Floats, law: Law) -> Floats:
        # By way of the survival function, so that it also holds a little below the threshold.
        local_scale = law["scale"] + law["shape"] * (losses - law["threshold"])
        with np.errstate(divide="ignore"):
            return np.log(self._survival(losses, law) / np.maximum(local_scale, 1e-300))

    def _pointwise_density(self, losses: Floats, law: Law) -> Floats:
        return gpd.logpdf(losses, law["threshold"], law["scale"], law["shape"])

    def _explained(self) -> Floats:
        return self._threshold

    def _extra_columns(self, level: float, law: Law, table: pd.DataFrame) -> dict[str, Any]:
        below = (np.median(law["rate"], axis=0) < 1 - level - 1e-12).ravel()
        if below.any() and not self._fraction:
            warnings.warn(
                f"The {level:.4g} VaR lies below the threshold in {below.sum()} of {below.size} "
                "periods, where the tail is extrapolated downward. See the column below_threshold.",
                TailcycleWarning,
                stacklevel=4,
            )
        return {
            "p_infinite_shortfall": (law["shape"] >= 1).mean(axis=0).ravel(),
            "below_threshold": below,
        }

    def observed(self) -> xr.Dataset:
        cells = self.cell_table().iloc[self._excess_cell]
        about = {"cell_period": ("exceedance", cells["period"].to_numpy(str))}
        return xr.Dataset({"excess": ("exceedance", self._excesses)}, about)

    def _simulate(self, draw: xr.Dataset, rng: np.random.Generator) -> dict[str, Floats]:
        scale, shape = (
            draw[name].to_numpy().ravel()[self._excess_cell] for name in ("scale", "shape")
        )
        return {"excess": gpd.quantile(rng.random(scale.size), 0, scale, shape)}

    def _replicate(self, draw: xr.Dataset, rng: np.random.Generator) -> Self:
        if self._fraction:
            raise InputError(
                "calibration needs a fixed threshold: a tail fraction moves with the data"
            )
        cell = self.panel.cell_of
        rate, scale, shape = (draw[k].to_numpy().ravel()[cell] for k in ("rate", "scale", "shape"))
        excess = gpd.quantile(rng.random(cell.size), 0, scale, shape)
        # Only the number of losses under the threshold counts, not where they lie.
        return self._with_losses(
            self._threshold[0] + np.where(rng.random(cell.size) < rate, excess, -scale)
        )
