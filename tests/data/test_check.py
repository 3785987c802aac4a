"""The check command, and the CSV that it shares with every other command."""

import csv
import io
import subprocess
import sys

import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from tailcycle.cli.check import check
from tailcycle.cli.reading import given
from tailcycle.data.spreadsheet import to_csv
from tailcycle.errors import InputError


@pytest.fixture
def run(tmp_path):
    app = typer.Typer()
    app.command()(check)

    def invoke(text, *options):
        (tmp_path / "a.csv").write_text(text)
        arguments = [str(tmp_path / "a.csv"), *options]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    return invoke


@pytest.mark.parametrize(
    ("kind", "text", "tidy"),
    [
        (
            "returns",
            "RET,ticker,date\n-0.1,B,20081031\n0.12345678901234566,=1+1,20081031\n",
            "month,firm,return\n2008-10,'=1+1,0.12345678901234566\n2008-10,B,-0.1\n",
        ),
        ("series", "DATE,Baa\n2008-11-01,.\n2008-10-01,8\n", "month,Baa\n2008-10,8.0\n2008-11,\n"),
        ("losses", "year,loss\n2008,7\n2008,5\n", "date,amount\n2008,5.0\n2008,7.0\n"),
        ("firms", "year,bank,assets_musd\n2008,A,5\n", "firm,year,assets\nA,2008,5.0\n"),
    ],
)
def test_kinds_are_inferred_and_tidy_output_reads_back(run, kind, text, tidy):
    assert f"a.csv: {kind}, " in run(text)
    assert run(text, "--tidy") == tidy
    assert run(tidy, "--tidy", "--kind", kind) == tidy


def test_options_reach_the_reader(run):
    text = "when;who;gain\n01/02/2008;A;1.234\n"
    options = "--columns date=when,firm=who --columns return=gain --monthfirst --decimal ."
    tidy = run(text, "--tidy", "--units", "percent", *options.split())
    assert tidy == "month,firm,return\n2008-01,A,0.01234\n"
    with pytest.raises(InputError, match="kind must be one of"):
        run(text, "--kind", "prices")


def test_column_pairs():
    pairs = given({"columns": ["amount=Loss, gross,firm=Bank"], "units": None})
    assert pairs == {"columns": {"amount": "Loss, gross", "firm": "Bank"}}
    with pytest.raises(InputError, match="ROLE=NAME"):
        given({"columns": ["PERMNO"]})


def test_help_needs_no_pandas():
    code = "import sys, tailcycle.cli.check; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("dtype", ["str", "category", object])
def test_formulas_stay_text_and_numbers_stay_numbers(dtype):
    labels = pd.Series(["=1+1", "@A1", "-2+3", " +A1", "a\r=1", "-5", None], dtype=dtype)
    rows = list(
        csv.reader(io.StringIO(to_csv(pd.DataFrame({"=x": labels, "y": -1.5})), newline=""))
    )
    assert [row[0] for row in rows] == ["'=x", "'=1+1", "'@A1", "'-2+3", "' +A1", "a\n=1", "-5", ""]
    assert {row[1] for row in rows[1:]} == {"-1.5"}


def test_a_wild_return_is_shown_once_and_is_no_warning_of_the_reader(run):
    rows = [f"2020-01,F{firm},{(firm - 10) / 100}" for firm in range(20)]
    assert "doubt" not in run("\n".join(["month,firm,return", *rows]))
    text = run("\n".join(["month,firm,return", *rows, "2020-01,Split,8200"]))
    assert text.count("Split in 2020-01 (+820,000%)") == 1
    assert "No warnings" in text
