"""One table, readable in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dynalyze.errors import DynalyzeError

Columns = Sequence[str] | Mapping[str, str]
_MOST_FACTS = 14


@dataclass(frozen=True)
class Table:
    """A title, column headings and rows of text."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        lines = [self.headings, *self.rows] if self.rows else []
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        body = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([self.title, *body] if self.title else body)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            inner = "".join(f'<{tag} style="text-align:left">{html.escape(c)}</{tag}>' for c in cells)
            return f"<tr>{inner}</tr>"

        rows = line(self.headings, "th") + "".join(line(row, "td") for row in self.rows) if self.rows else ""
        return f"<p><b>{html.escape(self.title)}</b></p><table>{rows}</table>"


def facts_html(title: str, facts: Mapping[str, object]) -> str:
    """A notebook's form of a small result: a row for each of the first facts that it has."""
    shown = {name: f"{fact:.8g}" if isinstance(fact, float) else fact for name, fact in facts.items()}
    rows = [[name, str(fact)] for name, fact in shown.items() if fact is not None]
    more = [["…", f"{len(rows) - _MOST_FACTS} more"]] * (len(rows) > _MOST_FACTS)
    return Table(title, [], rows[:_MOST_FACTS] + more)._repr_html_()


def named_columns(columns: Columns) -> dict[str, str]:
    """The heading of each quantity that a user adds to a table.

    An expression's own text is bracketed, so that a spreadsheet finds no formula, and has ÷ for the / that
    NetCDF forbids.
    """
    columns = [columns] if isinstance(columns, str) else columns
    quantities = columns.values() if isinstance(columns, Mapping) else columns
    if not (isinstance(columns, Mapping | Sequence) and all(isinstance(each, str) for each in quantities)):
        raise DynalyzeError('columns takes names or expressions, or a mapping such as {"total": "a + b"}.')
    if isinstance(columns, Mapping):
        if odd := [name for name in columns if not (isinstance(name, str) and name.isidentifier())]:
            raise DynalyzeError(f"A column's name takes letters, digits and underscores, not {odd[0]!r:.40}.")
        return dict(columns)
    texts = (" ".join(text.split()) for text in columns)
    return {text if text.isidentifier() else f"({text.replace('/', '÷')})": text for text in texts}


class Tabulated(ABC):
    """A result that shows itself as tables."""

    @abstractmethod
    def tables(self) -> list[Table]:
        """The summary that a terminal or a notebook shows."""

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self.tables()))

    def _repr_html_(self) -> str:
        return "".join(table._repr_html_() for table in self.tables())
