"""How answers print themselves: as a table in a terminal, and as HTML in a notebook."""

import collections
import html
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .outcomes import OK_NAMES, trusted_column, verdict_line
from .results import Result, outcome_of, outcomes_of, result_name
from .tables import Columns, aligned, shortened
from .tables import with_error as with_error
from .tracers import is_traced


def verdict_column(results: Result | None) -> dict[str, list[str]]:
    """The column "trusted" for a row of results, or no column for None."""
    return {} if results is None else trusted_column(outcomes_of(results))


def verdict_in_words(result: Result, results: Result | None, caller: str) -> str:
    """`verdict_line`, for an answer's result and those of its sources."""
    return verdict_line(outcome_of(result), outcomes_of(results), caller)


class Report(NamedTuple):
    """What an answer shows of itself: a title, a table, remarks and a verdict.

    Attributes:
        title: the first line.
        counter: the heading of a first column that numbers the rows, or "" for no such column.
        columns: the table.
        result: that of the whole answer, or None to give no verdict.
        remarks: lines that stand between the table and the verdict.
        results: that of each row, so that the verdict can count the doubtful ones.
        caller: the key of `ADVICE` whose advice the verdict gives.
    """

    title: str
    counter: str
    columns: Columns
    result: Result | None
    remarks: Sequence[str] = ()
    results: Result | None = None
    caller: str = ""

    def table(self) -> Columns:
        """The columns as they are shown: numbered, and shortened if they are long."""
        rows = len(next(iter(self.columns.values()), ()))
        if not rows:
            return {}
        numbers = {self.counter: range(1, rows + 1)} if self.counter else {}
        return shortened(numbers | dict(self.columns))

    def footer(self) -> list[str]:
        """The lines under the table."""
        lines = list(self.remarks)
        if self.result is not None:
            lines.append(verdict_in_words(self.result, self.results, self.caller))
        return lines

    def text(self) -> str:
        """The report for a terminal."""
        parts = [self.title, aligned(self.table()), *self.footer()]
        return "\n".join(part for part in parts if part)

    def html(self) -> str:
        """The report for a notebook."""
        parts = [f"<strong>{html.escape(self.title)}</strong>"]
        if table := self.table():
            head = _html_row("th", table)
            body = "".join(_html_row("td", cells) for cells in zip(*table.values(), strict=True))
            parts.append(f"<table><thead>{head}</thead><tbody>{body}</tbody></table>")
        parts += [f"<p>{html.escape(line)}</p>" for line in self.footer()]
        return f"<div>{''.join(parts)}</div>"


def _html_row(tag: str, cells: Iterable[Any]) -> str:
    tagged = "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells)
    return f"<tr>{tagged}</tr>"


def batch_report(kind: str, result: Result, **numbers: Any) -> Report:
    """The report of a batch of answers, with a row for each result that occurs in it.

    Args:
        kind: the name of the answers' class.
        result: each trial's result.
        numbers: arrays with a value for each trial. A row shows their medians over its trials.
    """
    names = np.asarray(result_name(result))
    counts = collections.Counter(names.ravel().tolist()).most_common()
    columns: dict[str, list[Any]] = {"result": [name for name, _ in counts]}
    columns["trials"] = [count for _, count in counts]
    for label, values in numbers.items():
        medians = (np.median(np.asarray(values)[names == name]) for name, _ in counts)
        columns[f"median {label}"] = [f"{median:.3g}" for median in medians]
    size = " x ".join(map(str, names.shape))
    ok = np.isin(names, OK_NAMES).sum()
    return Report(f"{kind}: a batch of {size}, of which {ok} ok", "", columns, None)


class Printable(eqx.Module):
    """The base of answers that print as a table. A subclass supplies `_report`.

    While its leaves are traced, or are not arrays, it prints as any Equinox module does.
    """

    def _report(self) -> Report:
        """What to show. The leaves are NumPy arrays when this is called."""
        raise NotImplementedError

    def _report_if_concrete(self) -> Report | None:
        if any(map(is_traced, jax.tree.leaves(self))):
            return None
        try:
            return jax.device_get(self)._report()
        except (TypeError, ValueError, IndexError, AttributeError):
            # `jax.tree.map` can put anything in the leaves, such as shapes or axis numbers.
            return None

    def __str__(self) -> str:
        report = self._report_if_concrete()
        return repr(self) if report is None else report.text()

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        report = self._report_if_concrete()
        return None if report is None else report.html()
