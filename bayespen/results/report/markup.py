"""The HTML of reports. Every text is escaped, and a page may load and run nothing."""

from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files

import pandas as pd

from bayespen.results import display

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def html_table(caption: str, table: pd.DataFrame) -> str:
    """A table with rounded numbers, or nothing if it is empty."""
    if table.empty:
        return ""
    text = display.formatted(table)
    head = "".join(f"<th>{_text(str(name).replace('_', ' '))}</th>" for name in text.columns)
    rows = ("".join(f"<td>{_text(cell)}</td>" for cell in row) for row in text.to_numpy())
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return (
        f'<div class="table"><table><caption>{_text(caption)}</caption>'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>\n"
    )


def html_pairs(facts: Mapping[str, str]) -> str:
    """Facts beside their names."""
    rows = (f"<dt>{_text(name)}</dt><dd>{_text(text)}</dd>" for name, text in facts.items())
    return f"<dl>{''.join(rows)}</dl>\n"


def html_list(items: Iterable[str], kind: str) -> str:
    """A list in the style `kind`, or nothing if it is empty."""
    lines = "".join(f"<li>{_text(item)}</li>\n" for item in items)
    return lines and f'<ul class="{kind}">{lines}</ul>'


def html_paragraph(text: str) -> str:
    """A paragraph, or nothing if the text is empty."""
    return text and f"<p>{_text(text)}</p>\n"


def _text(text: object) -> str:
    return escape(display.printable(str(text)))


def html_page(title: str, subtitle: str, sections: Mapping[str, str]) -> str:
    """The whole page, from the HTML of each section that is not empty."""
    style = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    body = "".join(f"<h2>{name}</h2>\n{html}" for name, html in sections.items() if html)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"<title>{_text(title)}</title>\n<style>\n{style}</style></head>\n"
        f'<body><h1>{_text(title)}</h1><p class="subtitle">{_text(subtitle)}</p>\n'
        f"{body}</body></html>\n"
    )
