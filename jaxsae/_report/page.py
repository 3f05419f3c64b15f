"""One self-contained HTML page about a result. Every piece of text goes through `escape`."""

from __future__ import annotations

import base64
import contextlib
import io
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsae._diagnostics.diagnose import diagnose
from jaxsae._errors import InputError
from jaxsae._extras import MissingExtra
from jaxsae._files.write import Document, check_destination, flatten, write_atomically
from jaxsae._inputs.arguments import number
from jaxsae._inputs.formula import response_text
from jaxsae._report import charts
from jaxsae._report.canvas import detached
from jaxsae._report.maps import choropleth
from jaxsae._results.record import document
from jaxsae._results.result import Result

SUFFIXES = (".html", ".htm")
_FLAGS = ("reliable", "use with caution", "unreliable", "no error")
_STYLE = """
body{font:15px/1.5 system-ui,sans-serif;color:#1a1a1a;max-width:1080px;margin:2em auto;padding:0 1em}
h1{font-size:1.6em;margin-bottom:.2em;overflow-wrap:anywhere}
h2{font-size:1.2em;margin-top:1.8em;border-bottom:1px solid #ccc}
.scroll{overflow:auto;max-height:42em}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.2em .7em;border-bottom:1px solid #e4e4e4;text-align:left}
th{position:sticky;top:0;background:#f2f2f2}.number{text-align:right;white-space:nowrap}
.notes{background:#fff8e1;border-left:4px solid #e69f00;padding:.6em 1em .6em 2em}
.flag1{background:#fff3cd}.flag2{background:#f8d7da}.flag3{background:#e8e8e8}
.plots{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(100%,480px),1fr));gap:1em}
img{width:100%}@media print{.scroll{max-height:none}}
"""


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        flag = f' class="flag{_FLAGS.index(value)}"' if value in _FLAGS else ""
        return f"<td{flag}>{escape('' if value is None else str(value))}</td>"
    shown = f"{value:,.0f}" if abs(float(value)) >= 1e5 else f"{value:.5g}"
    return f'<td class="number">{"–" if np.isnan(value) else shown}</td>'


def _table(table: pd.DataFrame) -> str:
    flat, labels = flatten(table), table.index.nlevels
    flat = flat.astype(dict.fromkeys(flat.columns[:labels], str))
    numeric = [' class="number"' * (dtype.kind in "fiu") for dtype in flat.dtypes]
    head = "".join(
        f"<th{kind}>{escape(name)}</th>" for name, kind in zip(flat, numeric, strict=True)
    )
    rows = "".join(f"<tr>{''.join(map(_cell, row))}</tr>\n" for row in flat.itertuples(index=False))
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>'


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _images(plots: Mapping[str, Callable[[], Any]]) -> str:
    images = []
    for description, plot in plots.items():
        try:
            with detached(), warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Glyph")
                plot().savefig(buffer := io.BytesIO(), format="png", dpi=130)
        except MissingExtra as error:
            return _paragraphs([str(error)])
        data = base64.b64encode(buffer.getvalue()).decode()
        images.append(
            f'<div><img alt="{escape(description)}" src="data:image/png;base64,{data}"></div>'
        )
    return f'<div class="plots">{"".join(images)}</div>'


def write_page(
    path: Path, title: str, lead: str, content: Document, sections: Mapping[str, str]
) -> None:
    """Write a page with the warnings first and the settings last. `sections` are HTML."""
    check_destination(path, content.inputs, SUFFIXES)
    notes = "".join(f"<li>{escape(note)}</li>" for note in content.notes)
    settings = pd.Series(
        {k: str(v) for k, v in content.settings.items()}, name="value"
    ).rename_axis("setting")
    parts = {
        "Warnings and notes": f'<ul class="notes">{notes}</ul>' if notes else "<p>None.</p>",
        **sections,
        "Inputs, settings and versions": _table(settings.to_frame()).replace(
            ' class="scroll"', "", 1
        ),
    }
    body = "".join(f"<h2>{escape(name)}</h2>\n{part}\n" for name, part in parts.items() if part)
    page = (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; img-src data:; '
        f"style-src 'unsafe-inline'\"><title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>{_paragraphs([lead])}\n{body}</body></html>\n"
    )
    write_atomically(path, lambda draft: draft.write_text(page, "utf-8", "replace"))


def report_table(path: Path, title: str, content: Document, study: Any = None) -> None:
    """A page about a table that is no single result, such as a comparison or a study."""
    sections = {}
    if study is not None:
        sections = {
            "Summary": _table(study.summary()),
            "Plots": _images({"Bias and coverage": partial(charts.simulation, study)}),
        }
    write_page(
        path,
        title,
        "" if study is None else study._title,
        content,
        sections | {"Figures": _table(content.table)},
    )


def report_result(
    result: Result,
    path: Path,
    thresholds: tuple[float, float],
    geojson: Any,
    key: str | None,
    notes: Iterable[str] = (),
) -> None:
    """The page about a result. `notes` add to its own."""
    low, high = thresholds
    number("The first CV threshold", low)
    number("The second CV threshold", high, low, closed="low")
    content = document(result)
    check_destination(
        path, [*content.inputs, *[geojson] * isinstance(geojson, str | Path)], SUFFIXES
    )
    table = content.table[["estimate", "se", "cv", "ci_lower", "ci_upper", "n"]]
    grade = np.where(table["cv"] > 0, np.digitize(table["cv"], thresholds, right=True), 3)
    table = table.assign(
        cv=(100 * table["cv"]).round(1),
        reliability=np.array(_FLAGS)[grade],
        status=content.table["status"],
    )
    counts = np.bincount(grade, minlength=4)
    legend = (
        f"{counts[0]:,} reliable (CV up to {100 * low:g}%), {counts[1]:,} to use with caution (up to "
        f"{100 * high:g}%), {counts[2]:,} unreliable, and {counts[3]:,} with no CV to judge by."
    )
    if any("leaves out" in note for note in content.notes):
        legend += " These CVs leave out bias, so the flags can be far too kind."
    plots = {"Estimates with their intervals": partial(charts.estimates, result)}
    if geojson is not None:
        plots["Map of the estimates"] = partial(choropleth, result, geojson, key=key)
    checks = "<p>There are none for this result.</p>"
    with contextlib.suppress(InputError):
        found = diagnose(result)
        plots["CV against sample size"] = partial(charts.cv_by_sample_size, result)
        checks = _table(found.normality.rename_axis("normality of")) * bool(len(found.normality))
        if not result.estimator.startswith("direct"):
            plots["Direct against model estimates"] = partial(charts.against_direct, result)
            checks = (
                _paragraphs(
                    [*found._lines(), "A small p-value speaks against the estimates or the model."]
                )
                + checks
            )
        if len(found.normality):
            plots["Normal Q-Q plot"] = partial(charts.qq, result)
    sections = {
        "Estimates": _paragraphs([legend]) + _table(table.rename(columns={"cv": "CV %"})),
        "Plots": _images(plots),
        "Model": "" if content.model is None or content.model.empty else _table(content.model),
        "Diagnostics": checks,
    }
    title = f"{result.target.capitalize()} of {response_text(result.formula)}"
    lead = (
        f"Method: {result.estimator}, with the formula {result.formula}. Errors: {result.error}. "
        f"Intervals: {100 * result.level:g}%."
    )
    write_page(
        path,
        title,
        lead,
        content._replace(notes=list(dict.fromkeys([*notes, *content.notes]))),
        sections,
    )
