"""MkDocs hooks: the README is the home page, the files that pages link to join the site, and
equations become MathML, which a browser typesets without a network."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
AT_THE_ROOT = {
    "README.md": "index.md",
    "CHANGELOG.md": "CHANGELOG.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
}
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)


def on_files(files, config):
    for source, name in AT_THE_ROOT.items():
        text = (ROOT / source).read_text(encoding="utf-8").replace("](docs/", "](")
        files.append(File.generated(config, name, content=text))
    for path in [ROOT / "LICENSE", ROOT / "CITATION.cff", *ROOT.glob("notebooks/*.ipynb")]:
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    """What lies beside docs/ in the repository lies beside its folders in the site."""
    out_of_docs = "](" + "../" * (page.file.src_uri.count("/") + 1)
    return markdown.replace(out_of_docs, out_of_docs.removesuffix("../"))


def on_page_content(content, page, config, files):
    def typeset(found):
        latex = html.unescape(found[2])
        latex = latex.replace(r"\sim", r"\;\sim\;").replace(r"\log ", r"\log\,")  # or they touch
        return convert(latex, display="block" if found[1] == "div" else "inline")

    return EQUATION.sub(typeset, content)
