"""Reads what HYPRE_IJMatrixPrint() and HYPRE_IJVectorPrint() write: NAME.00000, NAME.00001 and so on, a file for each rank."""

import glob
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._input import Contents, InputError, check_size
from ._text import read_table, tidy_text


def pieces(path: Path) -> list[Path]:
    """The files of a set, given its name or one of them; or none, if it is no such set."""
    stem = path.with_suffix("") if re.fullmatch(r"\.\d{5}", path.suffix) else None if path.exists() else path
    return sorted(stem.parent.glob(glob.escape(stem.name) + "." + "[0-9]" * 5)) if stem else []


def is_piece(data: bytes) -> bool:
    """Whether it starts with the range of a rank's rows, and for a matrix that of its columns."""
    return re.match(rb"(-?\d+ -?\d+)( -?\d+ -?\d+)?$", tidy_text(data[:200]).partition(b"\n")[0]) is not None


def read_ij(paths: list[Path], read_bytes: Callable[[Path], bytes]) -> Contents:
    """A range ends at its last row; in some files, one past it. The rows that a file holds tell which."""
    tables: list[NDArray[Any]] = []
    ranges, end, half_open = [], 0, False
    for path in paths:
        data = read_bytes(path)
        if not is_piece(data) or not data.rstrip(b" \0\x1a").endswith((b"\n", b"\r")):
            raise InputError(f"{path.name!r} does not start with hypre's range of rows, or is cut short")
        head, _, body = tidy_text(data).partition(b"\n")
        ranges.append([int(word) for word in head.split()])
        width = 1 + len(ranges[0]) // 2
        table = read_table(body) if body else np.empty((0, width))
        if len(ranges[-1]) != len(ranges[0]) or table.shape[1] != width:
            raise InputError(f"the lines of {path.name!r} do not have {width} numbers")
        first, last = ranges[-1][:2]
        if tables and first != end:
            raise InputError(f"the file before {path.name!r} is missing, or cut short")
        held = np.unique(table[:, 0])
        end = first + len(held)
        # A file that lost its last row looks half open too. The next file shows that, or the matrix's size does for a vector.
        half_open = end == last and (half_open or path != paths[-1] or width == 2)
        if (table[:, :-1] % 1).any() or end != last + (not half_open) or not np.array_equal(held, range(first, end)):
            raise InputError(f"{path.name!r} does not hold each row that it declares: is it cut short?")
        tables.append(table)

    table, rows = np.concatenate(tables), end - ranges[0][0]
    check_size(rows, rows, len(table), square=True)
    indices = table[:, :-1] - ranges[0][0]
    if indices.min() < 0 or indices.max() >= rows:
        raise InputError("an index lies outside the rows of these files: is a rank's file missing?")
    if table.shape[1] == 2:
        return Contents(rhs=np.bincount(indices[:, 0].astype(int), table[:, 1], rows))
    return Contents(sp.csr_matrix((table[:, 2], tuple(indices.astype(int).T)), shape=(rows, rows)))
