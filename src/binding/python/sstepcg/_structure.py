"""What a preconditioner needs to know beside the matrix: its block size, its null space and its near null space."""

import argparse
import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._files import System, read_columns
from ._input import InputError

# A vector of which less than this share is outside the span of those before it depends on them.
INDEPENDENT = 1e-10
# A null vector v leaves at most this share of |A||v|, whose digits a file may have cut.
NULL_SHARE = 1e-5


@dataclasses.dataclass
class Structure:
    block_size: int
    coordinates: NDArray[Any] | None = None
    """A row for each node."""
    near_null: NDArray[Any] | None = None
    null: NDArray[Any] | None = None
    """Both have orthonormal columns."""


def _basis(path: Path, vectors: NDArray[Any], rows: int) -> NDArray[Any]:
    if len(vectors) != rows or vectors.shape[1] > rows:
        raise InputError(f"{str(path)!r}: it is {len(vectors)} by {vectors.shape[1]}, and needs a column of {rows} entries for each vector")
    basis, triangle = np.linalg.qr(vectors)
    if (np.abs(triangle.diagonal()) <= INDEPENDENT * np.linalg.norm(vectors, axis=0)).any():
        raise InputError(f"{str(path)!r}: its vectors are not independent")
    return np.asarray(basis)


def _nodes(path: Path, table: NDArray[Any], rows: int, block_size: int | None) -> NDArray[Any]:
    """One column holds the coordinates node after node, as a PETSc vector does, if the block size says how many nodes there are."""
    if table.shape[1] == 1 and block_size and table.size % (rows // block_size) == 0:
        table = table.reshape(rows // block_size, -1)
    elif table.shape[1] == 1:
        raise InputError(f"{str(path)!r}: coordinates in one column need a --block-size that fits them")
    if table.shape[1] > 3 or rows != len(table) * (block_size or rows // len(table)):
        raise InputError(f"{str(path)!r}: it is {len(table)} by {table.shape[1]}, which are not the coordinates of nodes for {rows} rows")
    if rows // len(table) not in (1, table.shape[1]):
        raise InputError(
            f"{str(path)!r}: with {rows // len(table)} unknowns a node, the modes do not follow from them: give --near-null-space"
        )
    return table


def read_structure(arguments: argparse.Namespace, system: System, allow_complex: bool) -> Structure:
    """A block size of 1 in the matrix's file says only that the program set none, so the coordinates may still tell it."""
    matrix, block_size = system.matrix, arguments.block_size or (system.block_size if system.block_size > 1 else None)
    rows, result = matrix.shape[0], Structure(block_size or 1)
    if rows % result.block_size:
        source = "" if arguments.block_size else ", which was saved with the matrix,"
        raise InputError(f"the block size {result.block_size}{source} does not divide the {rows} rows")
    if path := arguments.coordinates:
        result.coordinates = _nodes(path, read_columns(path, False, arguments.scalar), rows, block_size)
        result.block_size = rows // len(result.coordinates)
    if path := arguments.near_null_space:
        result.near_null = _basis(path, read_columns(path, allow_complex, arguments.scalar), rows)
    if path := arguments.null_space:
        result.null = _basis(
            path, np.ones((rows, 1)) if str(path) == "constant" else read_columns(path, allow_complex, arguments.scalar), rows
        )
        if (np.linalg.norm(matrix @ result.null, axis=0) > NULL_SHARE * np.linalg.norm(abs(matrix) @ abs(result.null), axis=0)).any():
            raise InputError(f"{str(path)!r} is not a null space of this matrix")
    return result
