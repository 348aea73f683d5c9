"""The table of a run as it fills, with a row for each trial of each cell."""

import numpy as np

from .outputs import Columns, as_records

# The table is held in memory, at about 400 bytes a row for a sweep. Chosen by judgement.
MOST_ROWS = 40_000_000


def check_size(cells: int, trials: int) -> None:
    if cells * trials > MOST_ROWS:
        raise ValueError(f"The table would have over {MOST_ROWS:,} rows. Split it by seed.")


class Table:
    """The outputs' columns appear with the first finished trial, and widen as later ones need.

    Attributes:
        settings: a column for each setting, with an entry for each cell.
        outputs: an array of shape (cells, trials) for each output.
        done: which entries of those are filled.
    """

    def __init__(self, settings: Columns, cells: int, trials: int) -> None:
        self.settings = settings
        self.outputs: Columns = {}
        self.done = np.zeros((cells, trials), bool)

    def label(self, cell: int) -> str:
        """How a message names a cell."""
        pairs = [f"{name}={column[cell]}" for name, column in self.settings.items()]
        return f"the cell {', '.join(pairs)}" if pairs else "the only cell"

    def store(self, cell: int | np.ndarray, numbers: np.ndarray, outputs: Columns) -> None:
        """Fill in the outputs of the trials with these numbers."""
        if not self.outputs:
            if clashes := sorted(outputs.keys() & {*self.settings, "trial"}):
                raise ValueError(
                    f"The output {clashes[0]!r} has the name of another column. The table has one "
                    "for each setting and for 'trial' already, so rename it or leave it out."
                )
            self.outputs = {name: np.zeros(self.done.shape, c.dtype) for name, c in outputs.items()}
        if outputs.keys() != self.outputs.keys():
            raise ValueError(
                f"Every trial must return the same outputs, but {list(outputs)} came after "
                f"{list(self.outputs)}. Use NaN for a missing number."
            )
        for name, new in outputs.items():
            old = self.outputs[name]
            if (old.dtype.kind == "U") != (new.dtype.kind == "U"):
                raise ValueError(
                    f"The output {name!r} is text in one trial and a number in another."
                )
            self.outputs[name] = old.astype(np.promote_types(old.dtype, new.dtype), copy=False)
            self.outputs[name][cell, numbers] = new
        self.done[cell, numbers] = True

    def restore(self, saved: np.ndarray, source: str) -> None:
        """Fill in the rows that were read from a file."""
        if not len(saved):
            return

        def identities(columns: Columns | np.ndarray, count: int) -> list[tuple[str, ...]]:
            # Text is compared, since NaN is not equal to itself.
            texts = [list(map(str, columns[name].tolist())) for name in self.settings]
            return [tuple(text[row] for text in texts) for row in range(count)]

        cells, trials = self.done.shape
        index = {identity: cell for cell, identity in enumerate(identities(self.settings, cells))}
        found = identities(saved, len(saved))
        for identity, number in zip(found, saved["trial"].tolist(), strict=True):
            if identity not in index or number not in range(trials):
                raise ValueError(f"{source} holds a row from another run: {(*identity, number)}.")
        names = [name for name in saved.dtype.names or () if name not in (*self.settings, "trial")]
        places = np.array([index[identity] for identity in found])
        self.store(places, saved["trial"], {name: saved[name] for name in names})

    def rows(self, cells: np.ndarray, numbers: np.ndarray) -> np.recarray:
        """The rows of these pairs of a cell and a trial's number."""
        settings = {name: column[cells] for name, column in self.settings.items()}
        outputs = {name: values[cells, numbers] for name, values in self.outputs.items()}
        return as_records(settings | {"trial": numbers.astype(np.int64)} | outputs)
