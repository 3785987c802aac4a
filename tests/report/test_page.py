import base64
import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from tailcycle.cli.main import main
from tests.helpers import require, run_examples, write_inputs


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
    require(path, "Chromium on the PATH")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path, args=["--disable-background-networking"])


@pytest.fixture(
    scope="module",
    params=[
        "tails returns.csv --macro macro.csv --by sector",
        pytest.param("forecast returns.csv --from 2019-07", marks=pytest.mark.slow),
        "volatility daily.csv",
    ],
)
def report(request, browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_inputs(folder)
    words = [str(folder / w) if w.endswith(".csv") else w for w in request.param.split()]
    with pytest.raises(SystemExit, match="0"):
        main([*words, "--approximate", "--quiet", "--out", str(folder / "out")])
    return folder / "out" / "report.html"


@pytest.mark.slow
def test_the_page_works_offline_wide_narrow_and_in_print(report, browser):
    for width in (1280, 360):
        page, asked = browser.new_page(viewport={"width": width, "height": 800}), []
        page.on("request", lambda request, asked=asked: asked.append(request.url))
        page.goto(report.as_uri())
        assert asked == [report.as_uri()]
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) >= 3
        assert min(widths) > 0
        edges = "[...document.images].map(image => image.getBoundingClientRect().right)"
        assert max(page.evaluate(edges)) <= width  # or the latest years are out of sight
        assert page.locator("[role=alert]").first.bounding_box()["y"] < 200
        assert page.locator(".answer").bounding_box()["y"] < 400
        if width > 360 and page.locator(".amount").count():
            for first in (".amount", ".lead img", ".verdict, .passed"):
                box = page.locator(first).bounding_box()
                assert box["y"] + box["height"] < 800
    links = page.locator("nav a")
    for link in links.all():
        assert page.locator(link.get_attribute("href")).inner_text() == link.inner_text()
    assert links.all_inner_texts()[-2:] == ["Assumptions", "Appendix"]
    page.set_viewport_size({"width": 673, "height": 1000})  # A4, inside the margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 673


def test_every_figure_of_simulated_data_says_so(report):
    figures = re.findall(r"svg\+xml;base64,([^\"]+)", report.read_text())
    assert len(figures) >= 3
    marked = {b"Simulated data" in base64.b64decode(figure) for figure in figures}
    assert marked == {"daily.csv" not in report.read_text()}  # not from the package's simulators


def test_the_page_names_files_without_their_folders(report):
    folder = report.parents[1]
    assert folder.name not in report.read_text()
    assert folder.name in (report.parent / "run.json").read_text()
    assert "--out out</pre>" in report.read_text()


@pytest.mark.slow
def test_the_tutorial_gives_a_paper_that_agrees_with_its_tables(browser, tmp_path, monkeypatch):
    write_inputs(tmp_path, months=48, prefix="simulated_")  # as the demo names them
    monkeypatch.chdir(tmp_path)
    run_examples(Path(__file__).parents[2] / "docs" / "tutorials" / "capital.md")
    report = tmp_path / "paper" / "report.html"
    test_the_page_works_offline_wide_narrow_and_in_print(report, browser)
    test_every_figure_of_simulated_data_says_so(report)

    tables = {path.stem: pd.read_csv(path) for path in report.parent.glob("*.csv")}
    chosen = json.loads((report.parent / "run.json").read_text())["preferred_model"]
    rows = tables["capital"].query("segment == 'total' and regime == 'forecast' and level == 0.999")
    hold = rows.set_index("model")["predictive"]
    assert tables["allocation"]["allocated"].sum() == pytest.approx(hold[chosen])
    assert hold["no_experts"] != hold[chosen]
    assert list(tables["opinions"]["row"]) == [2, 3, 4]
    assert tables["standardised"]["bic"][0] == pytest.approx(5370)
    assert list(tables["stress"]["period"].unique()[[0, -2, -1]]) == ["2020Q1", "2022Q1", "total"]
    page = report.read_text()
    figure, size = re.search(r'"amount">EUR ([\d.,]+)(m|bn|tn)<', page).groups()
    millions = float(figure) * {"m": 1, "bn": 1e3, "tn": 1e6}[size]
    assert millions == pytest.approx(hold[chosen], rel=0.005)
    parts = re.findall(r'href="#part[^>]*>([^<]*)', page)
    assert parts[:5] == [
        "The ledger",
        "Capital and its stability",
        "Experts",
        "Stress",
        "Allocation",
    ]
