"""Reading a fit's draws, in the same way whether they are in files or in memory."""

from collections.abc import Iterator, Mapping

import numpy as np

from mfabc_hpc.common.arguments import whole_number
from mfabc_hpc.errors import InputError
from mfabc_hpc.runtime.storage.chain_format import RunHeader, StoredChains, row_blocks


class ChainsInMemory:
    """The columns that a chain file would hold, each as an array of shape (chain, row)."""

    name = "the fit"

    def __init__(self, header: RunHeader, columns: Mapping[str, np.ndarray]) -> None:
        self.header, self.rows_written, self._columns = header, header.rows, columns

    def read(self, column: str, chains: range, rows: range) -> np.ndarray:
        values = self._columns[column][chains.start : chains.stop]
        return values[:, rows.start : rows.stop : rows.step].copy()


class Draws:
    """The draws of one fit, with its `problem` and the `header` that describes its columns."""

    def __init__(self, chains: StoredChains | ChainsInMemory) -> None:
        self._chains = chains
        self.header = chains.header
        self.problem = self.header.problem
        self.names = self.problem.names
        self.rows_written = chains.rows_written

    def read(self, column: str, rows: slice = slice(None)) -> np.ndarray:
        """Read a whole dataset of the chain file, burn-in included.

        Args:
            column: The dataset's path, such as "chains/decay" or "steps/distance".
            rows: Which of the written rows to read.

        Returns:
            An array of shape (chain, row).

        Raises:
            InputError: There is no such column, or a file cannot be read.
        """
        if column not in self.header.columns:
            known = ", ".join(self.header.columns)
            raise InputError(f"{self._chains.name}: no column {column!r}. It has {known}.")
        chains, wanted = range(self.header.chains), range(self.rows_written)[rows]
        if wanted.step < 0:
            return self._chains.read(column, chains, wanted[::-1])[:, ::-1]
        return self._chains.read(column, chains, wanted)

    def blocks(self, column: str) -> Iterator[np.ndarray]:
        """The rows after burn-in, in (chain, row) pieces of bounded size."""
        for rows in row_blocks(self._rows_after_burn_in, self.header.chains):
            yield self.read(column, slice(rows.start, rows.stop))

    def posterior(self, max_draws: int | None = None) -> dict[str, np.ndarray]:
        """Each parameter's (chain, draw) after burn-in, thinned evenly to `max_draws` in all."""
        return {name: self._draws(f"chains/{name}", max_draws) for name in self.names}

    def weights(self, max_draws: int | None = None) -> np.ndarray | None:
        """The weights of the draws of `posterior`.

        Args:
            max_draws: The same as was given to `posterior`.

        Returns:
            An array of shape (chain, draw), or None for the draws of Markov chains.

        Raises:
            InputError: `max_draws` is not a positive whole number, or a file cannot be read.
        """
        if "steps/weight" not in self.header.columns:
            return None
        return self._draws("steps/weight", max_draws)

    def nuisance(self, max_draws: int | None = None) -> dict[str, np.ndarray]:
        """The error model's draws that go with those of `posterior`, if the run stored any."""
        columns = self.header.nuisance_columns
        return {name: self._draws(column, max_draws) for name, column in columns.items()}

    @property
    def _rows_after_burn_in(self) -> range:
        return range(self.header.burn_in_rows, self.rows_written)

    def _draws(self, column: str, max_draws: int | None) -> np.ndarray:
        rows = self._rows_after_burn_in
        if max_draws is None:
            return self.read(column, slice(rows.start, None))
        if (max_draws := whole_number("max_draws", max_draws)) < 1:
            raise InputError(f"max_draws must be at least 1, not {max_draws}.")
        draws_per_chain = max(1, max_draws // self.header.chains)
        step = max(1, -(-len(rows) // draws_per_chain))
        return self.read(column, slice(rows.start, None, step))[:max_draws]
