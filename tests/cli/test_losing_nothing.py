import errno
import hashlib
import json
import os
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


@pytest.mark.slow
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


# The command, whose second model samples without end and says so once its chains are running.
ENDLESS = """
import runpy, signal, threading, nutpie
from pathlib import Path
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
sample = nutpie.sample

def endless(model, **options):
    if list(Path("out").glob(".*/*gpd*")):
        options["draws"] = 10**6
        threading.Timer(0.3, print, ["sampling"], {"flush": True}).start()
    return sample(model, **options)

nutpie.sample = endless
runpy.run_module("tailcycle", run_name="__main__")
"""


@pytest.mark.slow
@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interruption_leaves_the_earlier_results_and_keeps_finished_fits(cli, how, status):
    cli(LINE)
    before = contents()
    line = "tails returns.csv --model gpd,sgt --likelihood exact --out out"
    command = [sys.executable, "-c", ENDLESS, *line.split()]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert any(b"VaR" in line for line in process.stdout)  # the first answer
            assert b"sampling\n" in process.stdout
            process.send_signal(how)
            assert b"Traceback" not in process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert process.returncode == status
    assert contents() == before
    assert "Reusing gpd" in cli("tails returns.csv --model gpd --out out").err


@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_results(cli, monkeypatch):
    cli(LINE)
    before, write = contents(), Path.write_bytes

    def full(path, content):
        write(path, content[:10])
        if "report" in path.name:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    run = cli(f"{LINE} --seed 1")
    assert (run.status, "No space left" in run.err) == (2, True)
    assert contents() == before


def before_replacing(monkeypatch, action):
    """Call `action(path)` whenever a file is about to be renamed to `path`."""
    replace = os.replace

    def watched(source, target):
        action(Path(target))
        replace(source, target)

    monkeypatch.setattr(os, "replace", watched)


def refuse(*_, **__):
    raise PermissionError(errno.EACCES, "Permission denied")


@pytest.mark.slow
@pytest.mark.parametrize("links", [True, False])
def test_a_result_that_is_open_elsewhere_leaves_all_the_earlier_ones(cli, monkeypatch, links):
    cli(LINE)
    Path("out/var.csv").unlink()  # so that the next run also adds a file
    before = contents()
    with monkeypatch.context() as patch:
        before_replacing(patch, lambda path: path == Path("out/report.html") and refuse())
        if not links:
            patch.setattr(os, "link", refuse)
        run = cli(f"{LINE} --seed 1")
    assert (run.status, "report.html: cannot be written" in run.err) == (2, True)
    assert contents() == before
    assert "Reusing gpd" in cli(f"{LINE} --seed 1").err
    assert contents()["gpd.nc"] != before["gpd.nc"]
    assert {path.name for path in Path("out").iterdir()} == {*before, "var.csv"}


@pytest.mark.slow
def test_an_earlier_result_that_cannot_be_put_back_is_kept(cli, monkeypatch):
    cli(LINE)
    before, seen = contents(), []

    def fail_from_the_third(path):
        if path.parent == Path("out"):
            seen.append(path)
        if len(seen) > 2:
            refuse()

    before_replacing(monkeypatch, fail_from_the_third)
    run = cli(f"{LINE} --level 0.95")
    assert (run.status, "files of two runs" in run.err) == (2, True)
    kept = Path(run.err.split()[-1])
    assert all((kept / path.name).read_bytes() == before[path.name] for path in seen[:2])


@pytest.mark.slow
def test_ctrl_c_among_the_replacements_leaves_the_files_of_one_run(cli, monkeypatch):
    cli(LINE)
    before = contents()
    before_replacing(
        monkeypatch,
        lambda path: path == Path("out/report.html") and signal.raise_signal(signal.SIGINT),
    )
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert cli(f"{LINE} --seed 1").status == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    names = "gpd.nc", "var.csv", "report.html", "run.json"
    assert len({contents()[name] == before[name] for name in names}) == 1


def test_inputs_and_results_may_be_named_from_the_home_folder(cli, monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    assert cli("tails ~/returns.csv --model gpd --out=~/out --approximate").status == 0
    checksum = hashlib.sha256(Path("returns.csv").read_bytes()).hexdigest()
    assert list(json.loads(contents()["run.json"])["inputs"].values()) == [checksum]


def test_a_folder_that_cannot_be_written_fails_before_sampling(cli):
    run = cli("tails returns.csv --out macro.csv/out")
    assert (run.status, "cannot be written" in run.err, "Fitting" in run.err) == (2, True, False)


def test_two_runs_cannot_share_a_folder(cli):
    with opened(Path("out")):
        assert "another run" in cli(LINE).err


@pytest.mark.slow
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
