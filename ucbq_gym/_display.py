"""The short summaries that objects show in a terminal and in a notebook."""

import html
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence

_TEXT_COLUMNS = ("agent", "env", "note", "options")


def text_summary(title: str, facts: Mapping[str, str]) -> str:
    """``<Title: 6 states, regret 12.5>``, from facts in order of importance."""
    return f"<{title}: {', '.join(f'{name} {value}' for name, value in facts.items())}>"


def html_table(
    title: str,
    rows: Iterable[Sequence[object]],
    header: Sequence[str] = (),
    notes: Iterable[str] = (),
) -> str:
    """A titled table in which all text is escaped."""

    def text(value: object) -> str:  # a notebook would typeset what is between two dollars
        return html.escape(str(value)).replace("$", "<span>$</span>")

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{text(cell)}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    below = "".join(f"<small>{text(note)}</small><br>" for note in notes)
    return f"<div><b>{text(title)}</b><table>{''.join(lines)}</table>{below}</div>"


def text_table(
    rows: Sequence[Mapping[str, str]], left: Collection[str] = _TEXT_COLUMNS
) -> list[str]:
    """A header and a line for each row. Columns are aligned right, but for those in ``left``."""
    columns = []
    for name in rows[0] if rows else ():
        cells = [printable(cell) for cell in (name, *(row[name] for row in rows))]
        widths = [text_width(cell) for cell in cells]
        widest = max(widths)
        gaps = [" " * (widest - width) for width in widths]
        columns.append([c + g if name in left else g + c for c, g in zip(cells, gaps, strict=True)])
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def printable(text: str) -> str:
    """``text`` with control characters spelled out, so that it stays on its line."""
    if text.isprintable():
        return text
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def text_width(text: str) -> int:
    """The columns that ``text`` takes in a terminal."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)
