"""The short summaries that objects show in a terminal and in a notebook."""

import html
from collections.abc import Iterable, Mapping, Sequence


def text_summary(title: str, facts: Mapping[str, str]) -> str:
    """``<Title: 6 states, regret 12.5>``, from facts in order of importance."""
    return f"<{title}: {', '.join(f'{name} {value}' for name, value in facts.items())}>"


def html_table(title: str, rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A titled table in which all text is escaped."""

    def line(tag: str, cells: Sequence[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    lines = [line("th", header)] * bool(header) + [line("td", row) for row in rows]
    return f"<div><b>{html.escape(title)}</b><table>{''.join(lines)}</table></div>"
