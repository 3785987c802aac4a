"""Two year ends on the command line, with the workbook and the committee's page."""

import html
import json
import re
import shlex
import shutil
from contextlib import chdir, redirect_stderr, redirect_stdout
from datetime import date
from io import BytesIO, StringIO

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tailcycle as tc
from tailcycle.cli.main import main
from tailcycle.report import workbook
from tailcycle.report.plain_words import without_code
from tailcycle.studies.study import Study
from tests.kinds.ledgers import MONTHS, poisson_ledger

FORMULA = '=HYPERLINK("x")'


def run(folder, line):
    """The status, and all that was printed."""
    with (
        chdir(folder),
        redirect_stdout(text := StringIO()),
        redirect_stderr(text),
        pytest.raises(SystemExit) as stop,
    ):
        main([*shlex.split(line), "--approximate", "--quiet"])
    return stop.value.code, text.getvalue()


def files_of(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("years"), np.random.default_rng(0)
    losses = poisson_ledger(rng, 2, 2, 1.2, MONTHS[-48:], firm=FORMULA).query("amount > 1")
    losses["business_line"] = rng.choice(["Retail banking", "Corporate finance"], len(losses))
    losses.loc[losses.index[-3], "amount"] = 5000
    losses.query("date < '2019'").to_csv(folder / "old.csv", index=False)
    losses.query("date >= '2019'").to_csv(folder / "new.csv", index=False)
    losses.query("date >= '2018'").to_csv(folder / "overlap.csv", index=False)
    losses.assign(firm="Birch").to_csv(folder / "birch.csv", index=False)
    losses.assign(amount=losses["amount"] * 9).to_csv(folder / "krona.csv", index=False)
    (folder / "plan.csv").write_text("business_line,count_factor\nRetail banking,0.5\n")
    (folder / "priors.toml").write_text("[tail_weight]\nsigma = 0.2\n")
    options = "--threshold 1 --currency 'EUR m' --no-regimes --no-drift --level 0.99 --end 2018"
    line = f"capital old.csv {options} --plan plan.csv --priors priors.toml --equity 1bn --out one"
    assert run(folder, line)[0] == 0
    return folder


@pytest.fixture(scope="module")
def second(first):
    before = files_of(first / "one")
    (first / "elsewhere").mkdir()
    status, text = run(
        first / "elsewhere", "capital ../new.csv --previous ../one --limit 50 --out ../two"
    )
    assert status == 0, text
    assert files_of(first / "one") == before
    return first / "two"


def record(folder):
    return json.loads((folder / "run.json").read_text())


@pytest.mark.slow
def test_the_second_year_has_the_first_s_settings_its_bridge_a_workbook_and_a_plain_page(second):
    old, new = record(second.parent / "one"), record(second)
    fit = tc.load(second / "no_regime.nc")
    assert not (second / "regime.nc").exists()
    assert (fit.model.arguments["drift"], fit.model.priors["tail_weight"]["sigma"]) == (False, 0.2)
    assert [str(period) for period in fit.model.periods[[0, -1]]] == ["2016-01", "2019-12"]
    assert new["date"][:10] == str(date.today())
    planned = fit.capital(0.99, plan=second.parent / "plan.csv", limit=50)["predictive"].item()
    assert new["headline"]["predictive"] == pytest.approx(planned)

    bridge = pd.read_csv(second / "bridge.csv").set_index("step")
    assert bridge["change"].sum() == pytest.approx(planned - old["headline"]["predictive"])
    assert bridge["change"]["own losses"] > 0 > bridge["change"]["settings"]
    assert bridge["detail"]["settings"] == "insurance"
    assert pd.read_csv(second / "bridge_losses.csv")["amount"][0] == 5000

    book = openpyxl.load_workbook(second / "results.xlsx")
    assert book.sheetnames[0] == "Summary"
    assert {*book.sheetnames[1:]} == {path.stem for path in second.glob("*.csv")}
    table = pd.read_excel(second / "results.xlsx", "capital", engine="openpyxl")
    np.testing.assert_allclose(
        table["predictive"], pd.read_csv(second / "capital.csv")["predictive"]
    )
    assert (book["capital"]["A2"].value, book["capital"]["A2"].data_type) == (FORMULA, "s")
    assert "EUR m" in book["capital"].cell(2, list(table).index("predictive") + 1).number_format
    assert "APPROXIMATE" in book["Summary"]["B1"].value

    front, appendix = (second / "report.html").read_text().split('<h2 id="appendix">')
    front = html.unescape(re.sub(r"(?s)<style>.*</style>|<[^>]*>", " ", front))
    assert re.findall(r"--\w+|\w+=|\w+_\w+|LossModel", front) == []
    assert "The data cannot fix" in front
    assert "--maximum-loss" in appendix
    assert "Taken from the previous run" in appendix
    assert "of the equity of EUR 1bn" in front
    assert "No regimes were fitted, as asked" in front

    shutil.rmtree(second)  # its record alone repeats it
    assert run(new["directory"], new["command"].removeprefix("tailcycle"))[0] == 0
    assert record(second)["headline"] == new["headline"]


@pytest.mark.slow
def test_what_cannot_follow_the_previous_run_is_refused_and_changes_nothing(first):
    before = files_of(first / "one")
    for line, cause in {
        "birch.csv --previous one": "the previous run is of =HYPERLINK",
        "krona.csv --previous one": "another currency or unit",
        "new.csv --previous one --currency 'USD m'": "is in EUR m, and this one in USD m",
        "overlap.csv --previous one": "overlap the old",
        "new.csv --previous one --out one": "Give another --out",
        "new.csv --previous nowhere": "there is no nowhere/run.json",
        "new.csv --previous one --regimes old.csv": "not both",
        "new.csv --priors plan.csv": "--priors plan.csv",
        """new.csv --priors '{"nothing": {}}'""": "unknown prior 'nothing'",
        "new.csv --equity 0": "equity must be a positive",
    }.items():
        status, text = run(first, f"capital {line}")
        assert (status, cause in text) == (2, True), text
    assert files_of(first / "one") == before


def test_a_long_table_points_to_its_file_and_odd_cells_stay_what_they_are():
    odd = pd.DataFrame(
        {"=firm": ["=1+1", "http://x.example", "{=A1}", "007"], "mean": [np.inf, np.nan, 1, 2]}
    )
    tables = {"odd": odd, "long": pd.DataFrame({"x": range(workbook.MOST_ROWS + 1)})}
    about = {
        "warnings": [],
        "failed_checks": [],
        "date": "2020-01-01",
        "versions": {"tailcycle": 1},
    }
    study = Study("tails", {}, tables, ["=2+2"])
    book = openpyxl.load_workbook(BytesIO(workbook.render([study], tables, [], about)))
    assert "see long.csv" in book["long"]["A1"].value
    assert [cell.value for cell in book["odd"]["A"]] == ["=firm", *odd["=firm"]]
    assert [cell.value for cell in book["odd"]["B"]][1:] == ["inf", None, 1, 2]
    cells = [*book["odd"]["A"], book["Summary"]["B1"]]
    assert all(cell.data_type == "s" and cell.hyperlink is None for cell in cells)


@pytest.mark.parametrize(
    ("message", "plain"),
    [
        (
            "If it is open, it is low: give mix_drift=False (--no-mix-drift).",
            "If it is open, it is low.",
        ),
        (
            "Wide. State a cap with maximum_loss= (--maximum-loss), or not.",
            "Wide. State a cap, or not.",
        ),
        ("LossModel is off. Give end='2019' (--end).", "The model is off."),
        ("A well-known bank -- Alder -- lost 1.5bn.", "A well-known bank -- Alder -- lost 1.5bn."),
    ],
)
def test_a_committee_reads_the_finding_without_the_option(message, plain):
    assert without_code(message) == plain
