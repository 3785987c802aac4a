import errno
import json
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tailcycle.cli.folder import opened

LINE = "tails returns.csv --model gpd --out out --approximate"


def contents():
    return {path.name: path.read_bytes() for path in Path("out").iterdir() if path.is_file()}


def reused():
    return json.loads(Path("out/run.json").read_text())["fits"]["gpd"]["reused"]


def test_a_rerun_reuses_a_fit_only_while_nothing_has_changed(cli):
    cli(LINE)
    first = contents()
    cli(LINE)
    assert reused()
    assert contents()["var.csv"] == first["var.csv"]
    cli(f"{LINE} --tail-fraction 0.2")
    assert not reused()
    pd.read_csv("returns.csv")[1:].to_csv("returns.csv", index=False)
    cli(f"{LINE} --tail-fraction 0.2")
    assert not reused()


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interruption_leaves_the_earlier_results_and_keeps_finished_fits(cli, how):
    cli(LINE)
    before = contents()
    line = "tails returns.csv --model gpd,sgt --likelihood exact --out out"
    command = [sys.executable, "-m", "tailcycle", *line.split()]

    def listen():  # a background job inherits an ignored Ctrl-C
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        assert any(said.startswith("Fitting sgt") for said in process.stderr)
        process.send_signal(how)
        assert "Traceback" not in process.communicate()[1]
    assert process.returncode not in (0, 3)
    assert contents() == before
    assert "Reusing gpd" in cli("tails returns.csv --model gpd --out out").err


def test_a_full_disk_leaves_the_earlier_results(cli, monkeypatch):
    cli(LINE)
    before, write = contents(), Path.write_text

    def full(path, text, **options):
        write(path, text[:10], **options)
        if "report" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_text", full)
    run = cli(f"{LINE} --seed 1")
    assert (run.status, "No space left" in run.err) == (2, True)
    assert contents() == before


def test_a_folder_that_cannot_be_written_fails_before_sampling(cli):
    run = cli("tails returns.csv --out macro.csv/out")
    assert (run.status, "cannot be written" in run.err, "Fitting" in run.err) == (2, True, False)


def test_two_runs_cannot_share_a_folder(cli):
    with opened(Path("out")):
        assert "another run" in cli(LINE).err


def test_labels_stay_text(cli):
    names = {"bank": "<script>alert(1)</script>", "insurer": "=1+1", "securities": r"$\oops$"}
    pd.read_csv("returns.csv").replace({"sector": names}).to_csv("returns.csv", index=False)
    assert cli(f"{LINE} --by sector").status == 0
    page = Path("out/report.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;" in page
    groups = set(pd.read_csv("out/var.csv")["group"])
    assert "'=1+1" in groups
    assert "=1+1" not in groups
