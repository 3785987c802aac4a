"""A capital paper: the figure, and what a committee asks of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from tailcycle.data.exposure import CATEGORIES
from tailcycle.errors import InputError
from tailcycle.models.losses.capital.backtest import backtest_table, shortened
from tailcycle.models.losses.capital.influence import opinions_table
from tailcycle.models.losses.capital.request import CapitalRequest, Cover
from tailcycle.models.losses.capital.stress import path_for
from tailcycle.models.losses.capital.table import (
    capital_table,
    firm_doubts,
    firm_name,
    too_wide_warnings,
)
from tailcycle.models.losses.capital.year import check_cover
from tailcycle.models.losses.checks.expert_conflicts import contradictions, diluted
from tailcycle.models.losses.checks.warnings import backtest_failure
from tailcycle.models.losses.fit import LEVELS, CapitalFit
from tailcycle.models.losses.model import LossModel
from tailcycle.money import Money
from tailcycle.notices import silenced, warn
from tailcycle.progress import Step, steps
from tailcycle.risk.standardised import standardised_capital
from tailcycle.studies.capital_findings import add_true_capital, contradiction, findings
from tailcycle.studies.ledger import describe_losses
from tailcycle.studies.study import Fitter, Study

SEGMENT_DRAWS = 200


@dataclass(frozen=True)
class Request:
    """What is asked, beside the model. `basel` has the arguments of `standardised`, and `by` the
    segments for stress and allocation. A `true_capital` is known only for simulated data."""

    levels: Sequence[float] = LEVELS
    firm: str | None = None
    deductible: float | None = None
    limit: float | None = None
    annual_limit: float | None = None
    by: str | None = None
    scenario: Any = None
    horizon: int | None = None
    currency: str | None = None
    basel: Mapping[str, Any] = field(default_factory=dict)
    true_capital: float | None = None

    @property
    def cover(self) -> Cover:
        return Cover(self.deductible, self.limit, self.annual_limit)

    def total(self, fit: CapitalFit) -> pd.DataFrame:
        return capital_table(fit, CapitalRequest(self.levels, self.firm, cover=self.cover))

    @property
    def per_loss(self) -> dict[str, Any]:
        """For stability and allocation. They take no annual limit, and the cover without its limit
        would flatter them, so with one they are before insurance."""
        cover = {"deductible": self.deductible, "limit": self.limit}
        return {"firm": self.firm} | (cover if self.annual_limit is None else {})


def capital_study(
    model: LossModel, fitter: Fitter, asked: Request, progress: bool = False
) -> Study:
    """The findings use the model with regimes, if it has any, and set the one without beside it."""
    kinds = [name for name in CATEGORIES if len(model.coords.get(name, [])) > 1]
    _refuse_early(model, asked, kinds)
    study = Study("capital", {}, money=Money.of(asked.currency))
    extras = model.settings.experts is not None or asked.scenario is not None or asked.basel
    public = model.settings.external is not None
    step = steps("Capital", 5 + (model.chain.states > 1) + public + bool(extras), shown=progress)
    chosen, support = _choose(study, model, fitter, step)
    step("capital and its checks")
    for name, fit in study.fits.items():
        study.add("capital", asked.total(fit), model=name)
        _add_coefficients(study, name, fit)
    fit, level = study.fits[chosen], max(asked.levels)
    capital = study.tables["capital"].query("model == @chosen")
    for doubt in (*model.doubts, *firm_doubts(fit, asked.firm), *too_wide_warnings(fit, capital)):
        study.fail(doubt)
    study.check(chosen, fit, asked.levels)

    if public:
        step("the fit without external losses")
        _add_ledger_alone(study, fit, fitter, asked)
    step("segments, stability and allocation")
    for kind in kinds if asked.annual_limit is None else ():  # no segment has that limit to itself
        by_kind = CapitalRequest(asked.levels, asked.firm, kind, asked.cover, draws=SEGMENT_DRAWS)
        parts = capital_table(fit, by_kind)
        study.add("capital", parts, model=chosen)
    gross = {} if asked.annual_limit is None else {"before_insurance": True}
    study.add("stability", fit.stability(level, **asked.per_loss).assign(**gross), model=chosen)
    if by := asked.by or next(iter(kinds), None):
        study.add("allocation", _allocation(fit, by, capital, asked).assign(**gross), by=by)
    if extras:
        step("opinions, stress or Basel's figure")
    if model.settings.experts is not None:
        _add_opinions(study, fit, fitter, asked)
    if asked.scenario is not None:
        path = asked.scenario, asked.horizon
        with study.noting("stress"):
            study.add("stress", fit.stress(*path, level=level, firm=asked.firm, by=by))
    if asked.basel:
        with study.noting("standardised"):
            table = fit.standardised(**asked.basel, currency=asked.currency, firm=asked.firm)
        study.add("standardised", table)
    study.add("ledger", describe_losses(model.ledger))
    study.add("backtest", _backtest(fit, chosen, fitter, asked.levels, step), model=chosen)
    if failure := backtest_failure(study.tables["backtest"]):
        study.fail(failure)
    study.headline, study.findings = findings(study, level, support, asked.firm, asked.cover)
    if asked.true_capital is not None:
        add_true_capital(study, asked.true_capital)
    return study


def _refuse_early(model: LossModel, asked: Request, kinds: list[str]) -> None:
    """What can be refused before sampling."""
    firm_name(model, asked.firm)
    check_cover(*asked.cover)
    if asked.by not in (None, *kinds):
        have = " or ".join(kinds) or "none"
        raise InputError(
            f"cannot split capital by {asked.by!r}: of segments, the ledger has {have}"
        )
    if asked.scenario is not None:
        path_for(model, asked.scenario, asked.horizon)
    if asked.basel:
        buckets = {k: v for k, v in asked.basel.items() if k == "buckets"}
        with silenced():  # its units are questioned once the ledger's are known
            standardised_capital(asked.basel["business_indicator"], **buckets)


def _choose(study: Study, model: LossModel, fitter: Fitter, step: Step) -> tuple[str, str]:
    """The name of the fit that gives the figures, and the test of regimes in words.

    The model with regimes has that without as a special case, so its posterior already weighs the
    two. Choosing by the test would make the figure jump when the test passes its line.
    """
    chosen, support = "no_regime", "The ledger is too short to say whether there are regimes."
    supported = False
    if model.chain.states > 1:
        step("the fit with regimes")
        fit = study.fits["regime"] = fitter("regime", model)
        step("the fit without them, and the test of regimes")
        study.fits["no_regime"] = fitter("no_regime", model.without_regimes())
        verdict = fit.regime_support(study.fits["no_regime"])
        support, supported = str(verdict), verdict.supported
        only_plain = fit.diagnostics.failed and not study.fits["no_regime"].diagnostics.failed
        if supported or not (verdict.two_step or only_plain):
            chosen = "regime"
        study.add("regimes", fit.regimes())
    else:
        step("the fit")
        study.fits["no_regime"] = fitter("no_regime", model)
        periods = pd.DataFrame({"period": model.periods.astype(str)})
        study.add("regimes", periods, filtered=0.0, smoothed=0.0)
    study.facts = {"regimes_supported": supported, "preferred_model": chosen}
    return chosen, support


def _add_coefficients(study: Study, name: str, fit: CapitalFit) -> None:
    """The classical estimate stands beside the terms that mean the same in both routes. Intercepts
    and categories have other baselines."""
    paper = fit.model.classical()
    classical = paper.coefficients.rename(
        columns={"estimate": "classical", "standard_error": "classical_se"}
    )
    terms = classical["term"]
    shifted = (
        (classical["part"] == "severity")
        & (terms == "high regime")
        & terms.str.contains(" x ").any()
    )
    alike = classical[(terms != "intercept") & ~terms.str.contains(": ") & ~shifted]
    both = fit.coefficients().merge(alike.drop(columns="p_value"), how="left")
    study.add("coefficients", fit.marked(both), model=name)
    study.add("classical_coefficients", classical, model=name)
    study.add("classical_statistics", paper.statistics, model=name)


def _allocation(fit: CapitalFit, by: str, capital: pd.DataFrame, asked: Request) -> pd.DataFrame:
    """Its shares are applied to the headline, which has a grid of its own."""
    row = capital.query("regime == 'forecast'").nlargest(1, "level").iloc[0]
    if not row["predictive"] > 0:
        return pd.DataFrame(columns=["segment", "level", "stand_alone", "allocated"])
    table = fit.allocation(row["level"], by=by, **asked.per_loss)
    if asked.annual_limit is not None:
        return table
    allocated = table["share"] * row["predictive"]
    return table.assign(allocated=allocated, diversification=table["stand_alone"] - allocated)


def _add_ledger_alone(study: Study, fit: CapitalFit, fitter: Fitter, asked: Request) -> None:
    alone = fitter("no_external", fit.model.without_external())  # type: ignore[attr-defined]
    with silenced():  # its doubts are those that the external losses are there to settle
        study.add("capital", asked.total(alone), model="no_external")
    rows = study.tables["capital"].query("regime == 'forecast'").sort_values("level")
    rows = rows.groupby("model").last()
    if doubt := contradiction(rows.loc[study.facts["preferred_model"]], rows.loc["no_external"]):
        study.fail(doubt)


def _add_opinions(study: Study, fit: CapitalFit, fitter: Fitter, asked: Request) -> None:
    alone = fitter("no_experts", fit.model.without_experts())  # type: ignore[attr-defined]

    def refit(row: int | None, model: LossModel) -> Any:
        return alone if row is None else fitter(f"opinions/without_row_{row}", model)

    study.add(
        "opinions", opinions_table(fit, CapitalRequest([max(asked.levels)], asked.firm), refit)
    )
    study.add(
        "capital",
        asked.total(alone),
        model="no_experts",
    )
    by_row = study.tables["opinions"].set_index("row")
    for doubt in contradictions(by_row):
        study.fail(doubt)
    for note in diluted(by_row):
        warn(note)


def _backtest(
    fit: CapitalFit, name: str, fitter: Fitter, levels: Sequence[float], step: Step
) -> pd.DataFrame:
    step("the backtest's fit")
    try:
        past = shortened(fit.model)
    except InputError as error:
        warn(f"There is no backtest: {error}.")
        return pd.DataFrame(columns=["target", "level"])
    refit = fitter(f"backtest/{name}", past)
    step("scoring the backtest")
    return backtest_table(fit, refit, levels)
