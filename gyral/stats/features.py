"""A matrix of scans by features that is read in blocks, so that it need not fit in memory."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import TypeVar

import numpy as np

Result = TypeVar("Result")

# Work happens on pieces of about this many values: they fit the processor's cache, and their
# borders depend on neither threads nor memory, so results do not either.
_PIECE_VALUES = 2**19


@dataclass(frozen=True)
class Budget:
    threads: int = 1
    memory_bytes: int = 2**30
    """For arrays that grow with the study."""


@dataclass(frozen=True)
class Features:
    n_scans: int
    n_features: int
    read: Callable[[np.ndarray], np.ndarray]
    """Ascending feature numbers to a new array of scans by those features."""

    @staticmethod
    def from_array(values: np.ndarray) -> "Features":
        return Features(len(values), values.shape[1], lambda columns: values[:, columns])

    @staticmethod
    def from_files(paths: Sequence[Path], n_features: int) -> "Features":
        """One .npy file of float32 per scan. Mapping them would count against the memory limit."""

        def read(columns: np.ndarray) -> np.ndarray:
            values = np.empty((len(paths), len(columns)), np.float32)
            span, wanted = np.empty(columns[-1] + 1 - columns[0], np.float32), columns - columns[0]
            for row, path in zip(values, paths, strict=True):
                with path.open("rb") as file:
                    file.seek(-4 * (n_features - int(columns[0])), 2)
                    if file.readinto(span.data) != span.nbytes:
                        raise OSError(f"{path} is incomplete")
                span.take(wanted, out=row, mode="clip")
            return values

        return Features(len(paths), n_features, read)

    def select(self, columns: np.ndarray) -> "Features":
        return Features(self.n_scans, len(columns), lambda wanted: self.read(columns[wanted]))

    def changed(self, change: Callable[[np.ndarray, np.ndarray], None]) -> "Features":
        """With `change(values, columns)` applied in place to whatever is read."""

        def read(columns: np.ndarray) -> np.ndarray:
            values = self.read(columns)
            change(values, columns)
            return values

        return Features(self.n_scans, self.n_features, read)

    def stacked_on(self, other: "Features") -> "Features":
        def read(columns: np.ndarray) -> np.ndarray:
            return np.vstack([self.read(columns), other.read(columns)])

        return Features(self.n_scans + other.n_scans, self.n_features, read)

    @property
    def piece_width(self) -> int:
        return int(np.clip(_PIECE_VALUES // self.n_scans, 64, 2048))

    def blocks(self, budget: Budget) -> Iterator[np.ndarray]:
        """Runs of feature numbers, each small enough to read at once."""
        pieces = min(budget.memory_bytes // 4, 2**28) // (4 * self.n_scans * self.piece_width)
        width = max(pieces, 1) * self.piece_width
        for start in range(0, self.n_features, width):
            yield np.arange(start, min(start + width, self.n_features))

    def map(self, work: Callable[[np.ndarray, slice], Result], budget: Budget) -> list[Result]:
        """`work(values, which_features)` on every piece, in order."""
        return list(self._results(work, budget))

    def total(self, work: Callable[[np.ndarray, slice], np.ndarray], budget: Budget) -> np.ndarray:
        """The sum of `work` over the pieces, without holding all its terms."""
        return reduce(np.add, self._results(work, budget))

    def _results(
        self, work: Callable[[np.ndarray, slice], Result], budget: Budget
    ) -> Iterator[Result]:
        with ThreadPoolExecutor(budget.threads) as pool:
            for block in self.blocks(budget):
                yield from self._map_block(work, block, pool)

    def _map_block(
        self,
        work: Callable[[np.ndarray, slice], Result],
        block: np.ndarray,
        pool: ThreadPoolExecutor,
    ) -> Iterator[Result]:
        values, first = self.read(block), int(block[0])

        def on_piece(start: int) -> Result:
            piece = values[:, start : start + self.piece_width]
            return work(piece, slice(first + start, first + start + piece.shape[1]))

        yield from pool.map(on_piece, range(0, len(block), self.piece_width))
