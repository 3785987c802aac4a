"""A fit's settings on longer data."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.inference import nuts
from tests.kinds.ledgers import QUICK, firm_years, poisson_ledger, said

FEW = QUICK | {"draws": 10}
SETTINGS = {"threshold": 0.5, "regimes": False, "severity": "lognormal", "drift": False}
LEDGER = poisson_ledger(np.random.default_rng(0), 1.5, firm="Alder").query("amount > 0.5")
LEDGER = LEDGER.reset_index(drop=True)
OLD, NEW = LEDGER.query("date < '2019'"), LEDGER.query("date >= '2019'")


@cache
def earlier():
    return tc.LossModel(OLD, end="2018", **SETTINGS).fit(**FEW)


@pytest.mark.parametrize("given", ["whole", "new year alone", "to a saved fit"])
def test_it_is_the_fresh_model_and_leaves_the_old_fit_alone(given, tmp_path):
    fit, before = earlier(), earlier().posterior.copy(deep=True)
    if "saved" in given:
        fit.save(tmp_path / "fit.nc")
        fit = tc.load(tmp_path / "fit.nc")
    new, text = said(fit.update, losses=LEDGER if given == "whole" else NEW, **FEW)
    assert new.posterior.equals(tc.LossModel(LEDGER, **SETTINGS).fit(**FEW).posterior)
    assert f"{len(NEW)} losses new, from {NEW['date'].min()}" in text
    assert "None is revised or gone" in text
    assert fit.posterior.equals(before)
    assert len(fit.model.ledger) == len(OLD)


def test_the_account_names_what_is_revised_and_gone_and_is_saved(tmp_path):
    changed = LEDGER.copy()
    changed.loc[20, "amount"] += 100
    changed.loc[30, "date"] += 7
    late = pd.DataFrame({"date": [LEDGER["date"][5]], "amount": 77.0, "firm": "Alder"})
    new = earlier().update(losses=pd.concat([changed.drop(100), late], ignore_index=True), **FEW)
    new.save(tmp_path / "fit.nc")
    (text,) = (x for x in tc.load(tmp_path / "fit.nc").model.notes if x.startswith("Since"))
    assert f"{len(NEW) + 1} losses new" in text
    assert "of which 1 dated within the old data" in text
    assert "2 losses revised (rows 20, 30)" in text
    assert "1 loss gone (the old row 100)" in text


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"losses": LEDGER.query("date >= '2017'")}, "overlap the old: they start in 2017"),
        ({"losses": pd.concat([OLD, LEDGER.query("date >= '2018'")])}, "overlap the old: .* twice"),
        ({"losses": NEW.drop(columns="firm")}, "they lack firm"),
        ({"losses": NEW.assign(reported=NEW["date"])}, "the old lack reported"),
        ({"losses": NEW.assign(date=NEW["date"] + 13)}, "there is no loss between 2018"),
        ({"losses": NEW.assign(firm="Birch")}, "they have no loss of Alder"),
        ({"loses": LEDGER}, "got loses"),
    ],
)
def test_what_is_ambiguous_is_refused(changes, cause):
    with pytest.raises(tc.InputError, match=cause):
        earlier().update(**changes, **FEW)


def test_a_new_column_revises_the_rows_in_which_it_is_filled():
    open_cases = OLD.assign(limit=OLD["amount"].where(OLD.index.isin([3, 8])))
    assert "2 losses revised (rows 3, 8)" in said(earlier().update, losses=open_cases, **FEW)[1]


def test_a_later_start_makes_a_rolling_window():
    new = earlier().update(losses=LEDGER.query("date >= '2012'"), start="2012", **FEW)
    assert str(new.model.periods[0]) == "2012-01"


def test_another_currency_and_a_table_of_firms_that_stops_short_are_refused():
    firms = firm_years(["Alder"], range(2010, 2019))
    euros = tc.LossModel(OLD.rename(columns={"amount": "Loss (EUR)"}), firms=firms, **SETTINGS)
    fit = euros.fit(**FEW)
    with pytest.raises(tc.InputError, match="in USD, and the old in EUR"):
        fit.update(losses=LEDGER.rename(columns={"amount": "Loss (USD)"}))
    with pytest.raises(tc.InputError, match="the table of firms ends in 2018"):
        fit.update(losses=LEDGER)
    others = pd.concat([firms, firm_years(["Birch"], [2019])], ignore_index=True)
    with pytest.raises(tc.InputError, match="for Alder the table of firms ends in 2018"):
        fit.update(losses=LEDGER, firms=others, end="2019")
    new = fit.update(losses=NEW, firms=firm_years(["Alder"], [2019]), **FEW)
    assert len(new.model.ledger) == len(LEDGER)


def test_every_kind_of_model_updates(panel, daily):
    last = panel.returns["month"] > panel.returns["month"].max() - 3
    macro = {"macro": panel.macro, "series": "credit_spread"}
    for kind, name, whole, new, options in (
        (tc.GPDTail, "returns", panel.returns, last, macro),
        (tc.GJRGarch, "returns", daily, np.arange(len(daily)) >= 900, {}),
        (tc.RegimeSwitching, "losses", LEDGER, LEDGER["date"] >= "2019", {}),
    ):
        fit = kind(whole[~new], **options).fit(**FEW)
        for given in (whole, whole[new]):
            updated, text = said(fit.update, **{name: given}, **FEW)
            assert updated.model.observed().equals(kind(whole, **options).observed())
            assert f" {new.sum():,} " in text


@pytest.mark.slow
def test_a_sampled_update_converges_with_less_work_on_the_same_posterior(tmp_path, monkeypatch):
    tc.LossModel(OLD, threshold=0.5).fit(seed=0, progress=False).save(tmp_path / "old.nc")
    efforts, sample = [], nuts.sample
    monkeypatch.setattr(nuts, "sample", lambda *given: efforts.append(given[1]) or sample(*given))
    new = tc.load(tmp_path / "old.nc").update(losses=LEDGER, progress=False)
    runs = len(efforts)
    fresh = tc.LossModel(LEDGER, threshold=0.5).fit(seed=1, progress=False)
    assert new.diagnostics.converged
    assert efforts[0].tune + efforts[0].draws < 0.7 * (efforts[runs].tune + efforts[runs].draws)
    for name in ("sigma", "tail_weight", "count_level", "count_trend"):
        ours, theirs = new.posterior[name], fresh.posterior[name]
        assert abs(ours.mean() - theirs.mean()) < 4 * theirs.std() * (2 / 400) ** 0.5
