"""The answer comes first, and the other fits sample in the background."""

import json
import re
import threading
from concurrent.futures import CancelledError
from pathlib import Path

import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.cli.background import Background
from tailcycle.inference.fit import Fit
from tailcycle.machine import stop_if_abandoned

TAILS = "tails returns.csv --model gpd --out out --approximate --quiet"
CAPITAL = "capital losses.csv --threshold 1 --level 0.95 --severity lognormal --no-regimes"
CAPITAL += " --out out --approximate --quiet"


def interrupted(cli, line, monkeypatch):
    """Ctrl-C comes with the first check that follows the headline."""

    def stop(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("tailcycle.studies.study.Study.check", stop)
        run = cli(line)
    assert (run.status, "will go on from the fits" in run.err) == (130, True)
    return run


@pytest.mark.parametrize("line", [TAILS, pytest.param(CAPITAL, marks=pytest.mark.slow)])
def test_the_first_answer_is_the_final_one_and_its_page_says_that_it_is_unfinished(
    cli, line, monkeypatch
):
    first, page = interrupted(cli, line, monkeypatch), Path("out/report.html")
    headline = first.out.strip().split("\n\n")[-1]
    assert "90% interval" in headline and "APPROXIMATE" in first.out
    assert "Unfinished" in page.read_text() and "No check failed" not in page.read_text()
    assert headline[-30:] in page.read_text() and "<img" in page.read_text()
    assert not Path("out/run.json").exists()

    whole = cli(line)
    assert whole.out.startswith(first.out) and whole.out.count(headline) == 1
    assert "Unfinished" not in page.read_text()
    assert not list(Path("out").glob("earlier*"))


@pytest.mark.slow
def test_a_second_year_with_many_options_has_one_headline_from_first_to_last(cli, monkeypatch):
    others = tc.simulate_losses(years=4, firms=1, losses=100, seed=1).losses
    others.nlargest(30, "amount")[["date", "amount"]].to_csv("public.csv", index=False)
    Path("plan.csv").write_text("business_line,count_factor\nRetail banking,0.5\n")
    Path("experts.csv").write_text("amount,every,experience\n3000,50,100\n")
    ledger = pd.read_csv("losses.csv")[["date", "amount"]]
    lines = ["Retail banking", "Corporate finance"] * len(ledger)
    ledger.assign(business_line=lines[: len(ledger)]).to_csv("losses.csv", index=False)
    options = "--experts experts.csv --external public.csv --plan plan.csv --no-drift"
    assert cli(f"{CAPITAL.replace('out out', 'out old')} {options} --end 2018").status == 0
    line = "capital losses.csv --previous old --out out --approximate --quiet"
    first = interrupted(cli, line, monkeypatch)
    assert "Unfinished" in Path("out/report.html").read_text()
    assert cli(line).out.startswith(first.out)

    headline = json.loads(Path("out/run.json").read_text())["headline"]["predictive"]
    fit, asked = tc.load("out/no_regime.nc"), {"plan": "plan.csv"}
    assert {"no_external", "no_experts"} <= set(pd.read_csv("out/capital.csv")["model"])
    assert fit.capital(0.95, **asked)["predictive"].item() == pytest.approx(headline)
    without = json.loads(Path("out/run.json").read_text())["capital_without_plan"]
    assert headline < without == pytest.approx(fit.capital(0.95)["predictive"].item())
    allocated = pd.read_csv("out/allocation.csv")["allocated"]
    assert allocated.sum() == pytest.approx(headline)
    assert list(allocated) == pytest.approx(list(fit.allocation(0.95, **asked)["allocated"]), 0.01)


@pytest.mark.parametrize("whose", ["an earlier run's", "the user's"])
def test_an_unfinished_page_replaces_no_other(cli, monkeypatch, whose):
    page = Path("out/report.html")
    if whose == "the user's":
        page.parent.mkdir()
        page.write_text("mine")
    else:
        cli(TAILS)
    before = page.read_bytes()
    interrupted(cli, f"{TAILS} --seed 1", monkeypatch)
    assert page.read_bytes() == before
    assert "Unfinished" in Path("out/.unfinished/report.html").read_text()


def test_a_later_fit_that_fails_is_marked_above_the_repeated_headline(cli, monkeypatch):
    fit = tc.SGEDReturns.fit
    monkeypatch.setattr(
        tc.SGEDReturns, "fit", lambda self, **options: fit(self, **options | {"draws": 20})
    )
    run = cli("tails returns.csv --out out --quiet")
    assert run.status == 3
    assert "99% VaR" in run.out.split("NOT CONVERGED: do not rely on these figures.\n\n")[1]


def test_an_error_in_the_background_is_the_command_s(cli, monkeypatch):
    save = Fit.save

    def refuse(fit, path):
        if threading.current_thread() is not threading.main_thread():
            raise tc.InputError("no room")
        save(fit, path)

    monkeypatch.setattr(Fit, "save", refuse)
    run = cli("tails returns.csv --out out --approximate")
    assert (run.status, "Error: no room" in run.err) == (2, True)


def test_background_work_waits_for_its_release_and_stops_when_abandoned():
    began = threading.Event()

    def endless():
        began.set()
        for _ in range(1000):
            stop_if_abandoned()
            threading.Event().wait(0.01)

    with Background() as background:
        result = background.start(endless)
        assert not began.wait(0.1)
        background.release()
        assert began.wait(10)
    with pytest.raises(CancelledError):
        result()


@pytest.mark.slow
def test_a_fit_in_the_background_says_why_it_tries_harder(cli, monkeypatch):
    too_short = tc.SGEDReturns._effort._replace(tune=50, draws=100)
    monkeypatch.setattr(tc.SGEDReturns, "_effort", too_short)
    monkeypatch.setattr("tailcycle.inference.sampling.MAX_TRIES", 2)
    run = cli("tails returns.csv --out out")
    assert re.search(r"^  sged: .*: (adding \d+ draws|starting again)", run.err, re.MULTILINE)
