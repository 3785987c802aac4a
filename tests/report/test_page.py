import base64
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from tailcycle.cli.main import main
from tests.helpers import require, write_inputs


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
        pytest.param("capital losses.csv --level 0.99,0.999", marks=pytest.mark.slow),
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
    headings = page.locator("h2").all_inner_texts()
    assert [name for name in headings if name not in ("Warnings", "Other warnings")] == [
        "The answer",
        "Evidence",
        "Diagnostics",
        "Assumptions",
        "Models and priors",
        "How to reproduce this",
    ]
    page.set_viewport_size({"width": 673, "height": 1000})  # A4, inside the margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 673


def test_every_figure_of_simulated_data_says_so(report):
    figures = re.findall(r"svg\+xml;base64,([^\"]+)", report.read_text())
    assert len(figures) >= 3
    marked = {b"Simulated data" in base64.b64decode(figure) for figure in figures}
    assert marked == {"daily.csv" not in report.read_text()}  # not from the package's simulators
