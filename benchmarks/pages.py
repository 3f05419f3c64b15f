"""Putting measured tables into the documentation."""

from __future__ import annotations

import re
import sys
from pathlib import Path

_DOCS = Path(__file__).parent.parent / "docs"


def write_page(name: str, text: str) -> None:
    """Replace what a page has between its "measured" marks."""
    before, _, after = re.split(r"<!-- /?measured -->", (_DOCS / name).read_text("utf-8"))
    (_DOCS / name).write_text(
        f"{before}<!-- measured -->\n{text}\n<!-- /measured -->{after}", "utf-8"
    )


def publish(name: str, header: list[str], rows: list[list[str]]) -> None:
    """Print a table and, if the command has --write, put it in its page."""
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
    print(text := "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]]))
    if "--write" in sys.argv:
        write_page(name, text)
