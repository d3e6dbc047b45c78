"""Lets the same Markdown serve the repository and the site.

The README becomes the home page, and files outside `docs/` that a page links to are copied in.
Formulas become MathML as the site is built, so that it needs no script from the network.
"""

import html
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
TOP_PAGES = {"index.md": ROOT / "README.md", "CHANGELOG.md": ROOT / "CHANGELOG.md"}
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _source_of(page_uri):
    return TOP_PAGES.get(page_uri, ROOT / "docs" / page_uri)


def _site_uri(path):
    uri = path.resolve().relative_to(ROOT).as_posix()
    return "index.md" if uri == "README.md" else uri.removeprefix("docs/")


def on_files(files, config):
    for uri, source in TOP_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(source)))
    for page in files.documentation_pages():
        for link in LINK.findall(page.content_string):
            target = _source_of(page.src_uri).parent / link
            if target.is_file() and files.get_file_from_path(_site_uri(target)) is None:
                files.append(File.generated(config, _site_uri(target), abs_src_path=str(target)))


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri

    def within_site(link):
        target = _source_of(uri).parent / link[0]
        if not target.is_file():  # MkDocs reports it.
            return link[0]
        return posixpath.relpath(_site_uri(target), posixpath.dirname(uri) or ".")

    return LINK.sub(within_site, markdown)


def on_page_content(content, **_):
    def as_mathml(formula):
        display = "inline" if formula[1] == "span" else "block"
        mathml = convert(html.unescape(formula[2]), display=display)
        # The browser would show a command that the converter does not know as plain text.
        if unknown := re.findall(r"\\[A-Za-z]+", mathml):
            raise ValueError(f"A formula has unknown LaTeX commands: {unknown}.")
        return mathml if display == "inline" else f"<p>{mathml}</p>"

    return FORMULA.sub(as_mathml, content)
