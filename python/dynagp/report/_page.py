"""One self-contained HTML page. Every function here escapes the text that it is given."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, NewType

from dynagp._core import VERSION
from dynagp._support._verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Html = NewType("Html", str)

_STYLE = """
* { box-sizing: border-box }
body { margin: 0 auto; max-width: 62rem; padding: 1.5rem 1rem; color: #222; background: #fff;
  font: 1rem/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0 0 .75rem; font-size: 1rem; font-weight: 600; color: #595959 }
h2 { margin: 2rem 0 .5rem; font-size: 1.2rem }
.verdict { padding: 1rem 1.25rem; border-left: .4rem solid; border-radius: .25rem }
.verdict p { margin: 0; font-size: 1.35rem; line-height: 1.3 }
.verdict ul { margin: .75rem 0 0; padding-left: 1.1rem }
.verdict li + li { margin-top: .3rem }
.good { border-color: #009e73; background: #e9f7f2 }
.fair { border-color: #e69f00; background: #fdf6e6 }
.weak { border-color: #d55e00; background: #fcefe6 }
.unusable { border-color: #b00020; background: #fbe9ec }
dl { display: grid; grid-template-columns: repeat(auto-fit, minmax(9.5rem, 1fr)); gap: 1rem; margin: 1rem 0 }
dt { font-weight: 600 }
dd { margin: 0 }
dd b { display: block; font-size: 1.5rem; font-weight: 400; color: #222 }
dd, figcaption, footer, .note { color: #595959; font-size: .9rem }
.figures { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr));
  gap: 0 2rem }
figure { margin: 0; min-width: 0 }
img { display: block; width: 100% }
.scroll { overflow-x: auto }
table { border-spacing: 0; font-size: .9rem; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
tr > :first-child { position: sticky; left: 0; padding-left: 0; background: #fff; text-align: left }
footer { margin-top: 2.5rem }
@media print { figure, tr { break-inside: avoid } }
"""


def page(title: str, verdict: Verdict, parts: Iterable[Html]) -> str:
    reasons = "".join(f"<li>{escape(reason)}</li>" for reason in verdict.reasons)
    body = "\n".join(parts)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{escape(title)}: {verdict.grade}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
<section class="verdict {verdict.grade}">
<p><strong>{verdict.grade.capitalize()}:</strong> {escape(verdict.headline)}</p>
<ul>{reasons}</ul>
</section>
{body}
<footer>Written by dynagp {VERSION}.</footer>
</body>
</html>
"""


def section(heading: str, note: str, content: Html) -> Html:
    return Html(f'<section><h2>{escape(heading)}</h2><p class="note">{escape(note)}</p>{content}</section>')


def key_figures(figures: Iterable[tuple[str, str, str]]) -> Html:
    """Each figure's name, value and meaning."""
    cards = ("<div><dt>{}</dt><dd><b>{}</b>{}</dd></div>".format(*map(escape, row)) for row in figures)
    return Html(f"<dl>{''.join(cards)}</dl>")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Html:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    lines = "\n".join([line("th", header), *(line("td", row) for row in rows)])
    return Html(f'<div class="scroll"><table>{lines}</table></div>')


def picture(heading: str, caption: str, figure: Figure) -> Html:
    """A figure as an image. A large one scrolls sideways, rather than shrink until it cannot be read."""
    png, inches = io.BytesIO(), figure.get_figwidth()
    # At most 1,900 pixels across, which is about twice the width of the page.
    figure.savefig(png, format="png", dpi=min(200, 1900 / inches), metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    size = f"min-width: {50 * inches:.0f}px; max-width: {110 * inches:.0f}px"
    return Html(
        f'<figure><h2>{escape(heading)}</h2><div class="scroll">'
        f'<img alt="{escape(heading)}" style="{size}" src="{source}"></div>'
        f"<figcaption>{escape(caption)}</figcaption></figure>"
    )


def side_by_side(pictures: Iterable[Html]) -> Html:
    return Html(f'<div class="figures">{"".join(pictures)}</div>')


def drawn(draw: Callable[..., object], width: float = 4.6) -> Figure:
    """A figure that pyplot does not know of, so that no window opens and no notebook shows it."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(width, 3.5), layout="constrained")
    draw(ax=figure.subplots())
    return figure
