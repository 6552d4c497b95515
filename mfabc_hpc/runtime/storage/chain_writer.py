"""Writing chains from many ranks, so that a kill at any moment leaves a folder that resumes.

Rows are written, then published to other nodes, and only then counted. Files never change shape:
where they must, a new generation is filled beside the old one, and renaming its `chains.h5` is the
moment of change.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from mfabc_hpc.data.record import differences
from mfabc_hpc.errors import InputError, MfabcError
from mfabc_hpc.runtime.mpi.ranks import Ranks
from mfabc_hpc.runtime.storage.chain_creation import create_main_file, create_part_file
from mfabc_hpc.runtime.storage.chain_drivers import (
    Flusher,
    OwnFile,
    SharedFile,
    publish,
)
from mfabc_hpc.runtime.storage.chain_format import FileSet, RunHeader, StoredChains, row_blocks
from mfabc_hpc.runtime.storage.files import (
    CHAINS,
    PARTS,
    discard,
    make_folder,
    new_token,
    sync_folder,
    temporary_name,
    writing,
)


class ChainWriter:
    """Stores the rows of a run's chains, after the first `keep_rows` that are on disk already.

    Every method is collective but `write`.
    """

    def __init__(
        self,
        folder: Path,
        header: RunHeader,
        group: Ranks,
        own_chains: range,
        driver: str,
        keep_rows: int,
    ) -> None:
        self.folder = Path(folder)
        self.header = header
        self.group = group
        self.own_chains = own_chains
        self.driver = driver if group.size > 1 else "serial"
        self._columns = header.columns
        self._failure: MfabcError | None = None
        self._file: OwnFile | SharedFile | None = None
        self._index: OwnFile | None = None  # `chains.h5` on rank 0, where it only joins parts
        self._is_new, self._flusher = True, Flusher()

        shares = sorted(filter(None, group.gather(own_chains)), key=lambda share: share.start)
        if [chain for share in shares for chain in share] != list(range(header.chains)):
            raise ValueError(f"the shares {shares} do not cover {header.chains} chains once")
        in_parts = self.driver == "serial" and group.size > 1
        old, self._files = group.first(
            lambda: self._plan(tuple(shares) if in_parts else (), keep_rows)
        )
        if old:
            group.each(lambda: self._check_kept_rows(old, keep_rows))
        if old is None or old.files.generation != self._files.generation:
            self._make_generation(old, keep_rows)
        with self._closing_on_failure():
            self._open(self.folder / CHAINS)
            if old:
                self._count_in_index(min(old.rows_written, keep_rows))  # Never above a part's.
                self._agree()
                self.commit(keep_rows, durable=False)

    def __enter__(self) -> ChainWriter:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        # Only our own errors reach all the ranks. After any other, a collective call would hang.
        if error is None or isinstance(error, MfabcError) or self.driver == "serial":
            self._close()
        if error is None:
            self._agree()

    def write(self, first_row: int, block: Mapping[str, np.ndarray]) -> None:
        """Store rows of this rank's chains. A failure is raised by the next collective call."""
        if self._file is None or self._failure or not self.own_chains:
            return
        with self._noting_failure(self._file.path):
            for column, kind in self._columns.items():
                values = np.asarray(block[column], kind)
                chains, rows = values.shape
                if chains != len(self.own_chains) or not 0 <= first_row <= self.header.rows - rows:
                    raise MfabcError(f"{column}: {values.shape} at row {first_row} does not fit.")
                if rows:
                    self._file.write(column, first_row, values)
                    self._flusher.unflushed_bytes += values.nbytes

    def commit(self, rows: int, durable: bool) -> None:
        """Let readers see the first `rows` rows. Durable rows also outlive the loss of a node."""
        if self._file:
            with self._noting_failure(self._file.path):
                if durable:
                    self._file.sync()
                if self._files.shares and not self._failure:
                    self._file.count(rows)
                publish(self._file.descriptor)
        self._agree()
        self._count_in_index(rows)
        if durable and self._is_new:
            self._is_new = False
            self._make_files_durable()
        self._agree()
        if self._file and not durable:
            self._flusher.start(self._file.path)

    def _count_in_index(self, rows: int) -> None:
        if self.group.rank == 0 and (index := self._index or self._file):
            with self._noting_failure(index.path):
                index.count(rows)
                publish(index.descriptor)

    def _make_files_durable(self) -> None:
        if self._index:
            with self._noting_failure(self._index.path):
                self._index.sync()
            sync_folder(self.folder / PARTS)
        if self.group.rank == 0:
            sync_folder(self.folder)

    def _plan(
        self, shares: tuple[range, ...], keep_rows: int
    ) -> tuple[StoredChains | None, FileSet]:
        """What is on disk, and the files to write: the same ones, if they will serve."""
        make_folder(self.folder)
        wanted = FileSet(self.header, new_token(), self.driver, shares)
        if keep_rows == 0:
            discard(self.folder / CHAINS)
            _remove_other_generations(self.folder, wanted)
            return None, wanted
        old = StoredChains.find(self.folder)
        found = old.files.header
        same_columns = (found.chains, found.columns) == (self.header.chains, self._columns)
        if not same_columns or keep_rows > min(found.rows, self.header.rows):
            raise InputError(
                f"{self.folder / CHAINS}: these chains do not match the checkpoint beside them, "
                "or the run that is to continue them. Use a new folder."
            )
        _remove_other_generations(self.folder, old.files)
        serves = (
            (old.files.driver, old.files.shares) == (self.driver, shares)
            and replace(found, problem=self.header.problem) == self.header
            and not differences(found.problem, self.header.problem)
            and found.problem.derived == self.header.problem.derived
        )
        return old, old.files if serves else wanted

    def _check_kept_rows(self, old: StoredChains, keep_rows: int) -> None:
        """Refuse chains that lack rows to be kept. A power cut loses counts, but no durable row."""
        for part in old.files.parts[self.group.rank :: self.group.size]:
            old.check(part, counted_rows=0)
        if old.is_blank(self.own_chains, keep_rows - 1) and not _counts(old, keep_rows):
            raise InputError(
                f"{self.folder}: the chains are older than the checkpoint, as in a copy that was "
                "taken while the run was going on. Copy the folder again, or use a new one."
            )

    def _make_generation(self, old: StoredChains | None, keep_rows: int) -> None:
        staged = temporary_name(self.folder / CHAINS, self._files.generation)
        try:
            self.group.each(lambda: self._create_files(staged))
            if old:
                with self._closing_on_failure():
                    self._open(staged)
                    self._copy_rows(old, keep_rows)
                    self.commit(keep_rows, durable=True)
                self._close()
                self._agree()
        except MfabcError:
            if self.group.rank == 0:
                discard(staged)
                _remove_other_generations(self.folder, old.files if old else None)
            raise
        self.group.first(lambda: self._swap_in(staged, durable=old is not None))

    def _create_files(self, staged: Path) -> None:
        if self._files.shares:
            make_folder(self.folder / PARTS)
            for part in self._files.parts:
                if part.chains == self.own_chains:
                    create_part_file(self.folder, self._files, part)
        if self.group.rank == 0:
            create_main_file(staged, self._files, self.group.size)

    def _copy_rows(self, old: StoredChains, keep_rows: int) -> None:
        with self._noting_failure(self.folder):
            for rows in row_blocks(range(keep_rows), len(self.own_chains) * len(self._columns)):
                block = {name: old.read(name, self.own_chains, rows) for name in self._columns}
                self.write(rows.start, block)

    def _swap_in(self, staged: Path, durable: bool) -> None:
        with writing(self.folder / CHAINS):
            staged.replace(self.folder / CHAINS)
        if durable:
            sync_folder(self.folder)
        _remove_other_generations(self.folder, self._files)

    def _open(self, main: Path) -> None:
        with self._noting_failure(main):
            if self.driver == "mpio":
                self._file = SharedFile(main, self.header, self.own_chains, self.group.communicator)
            elif not self._files.shares:
                self._file = OwnFile(main, self.header)
            else:
                for part in self._files.parts:
                    if part.chains == self.own_chains:
                        self._file = OwnFile(self.folder / part.name, self.header)
                if self.group.rank == 0:
                    self._index = OwnFile(main, self.header, holds_chains=False)
        self._agree()

    def _close(self) -> None:
        for file in filter(None, (self._file, self._index)):
            with self._noting_failure(file.path):
                file.close()
        self._file = self._index = None

    def _agree(self) -> None:
        for failure in self.group.gather(self._failure):
            if failure:
                raise failure

    @contextmanager
    def _noting_failure(self, path: Path) -> Iterator[None]:
        try:
            with writing(path):
                yield
        except MfabcError as failure:
            self._failure = self._failure or failure

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except MfabcError:
            self._close()
            raise


def _counts(stored: StoredChains, rows: int) -> bool:
    try:
        for part in stored.files.parts:
            stored.check(part, rows)
    except InputError:
        return False
    return True


def _remove_other_generations(folder: Path, kept: FileSet | None) -> None:
    for path in (folder / PARTS).glob("*-*.h5"):
        if kept is None or not path.name.startswith(kept.generation):
            discard(path)
    for path in folder.glob(temporary_name(Path(CHAINS), "*").name):
        discard(path)
    with suppress(OSError):
        (folder / PARTS).rmdir()
