"""What the readers of files share."""

import dataclasses
from typing import Any

import scipy.sparse as sp
from numpy.typing import NDArray


class InputError(Exception):
    """The user's input is at fault; the message is one line."""


@dataclasses.dataclass
class Contents:
    """What a file holds of a system. A right-hand side may still have the shape of a matrix."""

    matrix: sp.csr_matrix | None = None
    rhs: NDArray[Any] | sp.csr_matrix | None = None
    pmat: sp.csr_matrix | None = None
    """The matrix that the preconditioner is built from, if that is another."""
    block_size: int = 1
    """The unknowns of a node, where the file tells."""


def check_size(rows: int, columns: int, entries: int, square: bool) -> None:
    if square and rows != columns:
        raise InputError(f"the matrix is {rows} by {columns}, not square")
    if min(rows, columns) < 1 or (square and entries < rows) or max(rows, columns) >= 2**31:
        raise InputError(f"the size {rows} by {columns} with {entries} entries is not that of a usable definite system")


def mirror(matrix: sp.csr_matrix, symmetry: str) -> sp.csr_matrix:
    """The whole of a matrix that was saved as a triangle. Some programs save both, under the same header."""
    other = (sp.tril(matrix, -1) + sp.triu(matrix, 1)).T
    other = other.conj() if symmetry == "hermitian" else -other if symmetry == "skew-symmetric" else other
    return sp.csr_matrix(matrix + other - other.multiply(matrix != 0))
