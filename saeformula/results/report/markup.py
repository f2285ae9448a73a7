"""The page's frame, tables and numbers. Every text from a result is escaped here or by the caller."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from html import escape

import numpy as np
import pandas as pd

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 72rem;
  margin: 0 auto; padding: 1rem 1.5rem 3rem; }
h1 { line-height: 1.2; overflow-wrap: anywhere; }
h2 { border-bottom: 2px solid #0072B2; margin-top: 2rem; }
nav a { color: #005a8e; margin-right: 1.2rem; }
pre { background: #f5f5f5; padding: 1rem; overflow-x: auto; font-size: .85rem; line-height: 1.35; }
table { border-collapse: collapse; font-size: .9rem; }
th, td { padding: .3rem .7rem; text-align: left; vertical-align: top; border-bottom: 1px solid #ddd; }
.prose th, .ok, .flagged, .skipped { white-space: nowrap; }
.prose td:last-child { overflow-wrap: anywhere; }
.number { text-align: right; font-variant-numeric: tabular-nums; }
.wide { overflow: auto; max-height: 90vh; }
.wide tbody th { font-weight: normal; } .wide td { white-space: nowrap; }
thead th { position: sticky; top: 0; background: #e8f1f7; }
.ok { color: #005a8e; } .flagged { color: #a33f00; font-weight: bold; } .skipped, .note { color: #595959; }
.warning { border-left: 4px solid #D55E00; background: #fdf3ec; padding: .5rem 1rem;
  overflow-wrap: anywhere; }
.note, figcaption { font-size: .9rem; }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(28rem, 100%), 1fr)); gap: 1.5rem; }
figure { margin: 0; break-inside: avoid; } img { width: 100%; max-width: 46rem; }
@media print { nav { display: none; } .wide { overflow: visible; max-height: none; } }
"""


def page(title: str, overview: str, sections: Mapping[str, str]) -> str:
    """The whole document. `title` is text; the others are HTML."""
    links = "".join(f'<a href="#{name.lower()}">{name}</a>' for name in sections)
    body = "\n".join(
        f'<section id="{name.lower()}"><h2>{name}</h2>\n{html}</section>' for name, html in sections.items()
    )
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        '<link rel="icon" href="data:,">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n"
        f"<h1>{escape(title)}</h1>\n<nav>{links}</nav>\n"
        f"<main>\n{overview}\n{body}\n</main>\n</body>\n</html>\n"
    )


def table(texts: pd.DataFrame, numeric: Collection[str]) -> str:
    """A table of texts whose first column heads the rows."""
    styles = [' class="number"' if name in numeric else "" for name in texts.columns]
    head = "".join(
        f'<th scope="col"{style}>{escape(name)}</th>'
        for name, style in zip(texts.columns, styles, strict=True)
    )
    rows = (
        f'<tr><th scope="row">{escape(first)}</th>'
        + "".join(f"<td{style}>{escape(text)}</td>" for text, style in zip(others, styles[1:], strict=True))
        + "</tr>\n"
        for first, *others in texts.itertuples(index=False, name=None)
    )
    parts = f"<thead><tr>{head}</tr></thead>\n<tbody>{''.join(rows)}</tbody>"
    return f'<div class="wide" tabindex="0"><table>{parts}</table></div>'


def decimals(se: np.ndarray, estimate: np.ndarray) -> int:
    """The decimals that give the smaller standard errors two digits, and the smaller estimates three."""
    sizes = [
        np.quantile(v[v > 0], 0.1) / 10**more for v, more in ((se, 1), (np.abs(estimate), 2)) if np.any(v > 0)
    ]
    return max([0, *(-math.floor(math.log10(size)) for size in sizes if math.isfinite(size))])


def numbers(values: np.ndarray, digits: int) -> list[str]:
    """Numbers with a fixed count of decimals, and a dash for one that is unknown."""
    form = f"z,.{digits}f" if digits <= 10 else ".3e"
    return ["–" if math.isnan(v) else format(v, form).replace("inf", "∞") for v in values.tolist()]
