"""A page as one HTML file that needs no network. The browser draws the plots, so a run pays next to nothing."""

from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import msgspec

from pdtn_emulator.common.shipped_files import package_folder
from pdtn_emulator.report.description import SHADES, Page, PageSection, worst_grade
from pdtn_emulator.results.words import TextTable

_HERE = Path(__file__).parent
# The page can fetch nothing, whatever a name in it says.
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"


def html_of(page: Page) -> bytes:
    sections = [section for section in page.sections if section.plots]
    head, body = Element("head"), Element("main")
    _add(head, "meta", charset="utf-8")
    _add(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    _add(head, "title", page.title)
    _add(head, "style", (_HERE / "page.css").read_text(encoding="utf-8"))
    _add(body, "h1", page.title)
    verdict = _add(body, "div", style_class=worst_grade(page.verdict), id="verdict")
    for finding in page.verdict:
        _add(verdict, "p", finding.text, finding.grade)
    _add(body, "noscript", "The plots need JavaScript. pdtn report --figures DIR writes them as files.")
    leading = [section for section in page.sections[: page.leading] if section.plots]
    for section in leading:
        _add_section(body, section)
    if leading:
        _add(body, "h2", "Totals")
    _add_words(_add(body, "div", id="words"), page.words)
    for section in sections[len(leading) :]:
        _add_section(body, section)
    data = msgspec.json.encode({"shades": SHADES, "plots": [plot for section in sections for plot in section.plots]})
    return b"".join(
        (
            b'<!doctype html>\n<html lang="en">',
            *(tostring(part, "unicode", method="html").encode() for part in (head, body)),
            # With no "<" in it, no name can end the element.
            b'\n<script id="plots" type="application/json">%b</script>' % data.replace(b"<", b"\\u003c"),
            *(b"\n<script>%b</script>" % path.read_bytes() for path in (*_bokeh_scripts(), _HERE / "draw.js")),
            b"\n</html>\n",
        )
    )


def _bokeh_scripts() -> list[Path]:
    """Found without importing Bokeh's Python side, which would take longer than a small run."""
    return [package_folder("bokeh") / "server/static/js" / name for name in ("bokeh.min.js", "bokeh-api.min.js")]


def _add(parent: Element, tag: str, text: str | None = None, style_class: str = "", **attributes: str) -> Element:
    element = SubElement(parent, tag, attributes | ({"class": style_class} if style_class else {}))
    element.text = text
    return element


def _add_words(parent: Element, words: Sequence[str | TextTable]) -> None:
    for is_paragraph, parts in groupby(words, bool):
        if is_paragraph:
            paragraph = _add(parent, "div")
            for each in parts:
                if isinstance(each, str):
                    _add(paragraph, "p", each)
                else:
                    _add_table(paragraph, each)


def _add_table(parent: Element, rows: TextTable) -> None:
    table = _add(parent, "table")
    for place, row in enumerate(rows):
        line = _add(table, "tr")
        for cell in row:
            _add(line, "td" if place else "th", cell)


def _add_section(parent: Element, section: PageSection) -> None:
    element = _add(parent, "section")
    _add(element, "h2", section.title)
    _add(element, "p", section.caption, "caption")
    plots = _add(element, "div", style_class="plots")
    for plot in section.plots:
        figure = _add(plots, "figure", style_class="wide" if plot.is_wide else "")
        _add(_add(figure, "figcaption", plot.title), "small", plot.name)
        _add(figure, "div", id=plot.name, style=f"min-height: {plot.height}px")
