"""Reads PETSc's binary files, which say neither how wide their integers are nor what their scalars are."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from ._input import Contents, InputError, check_size, mirror

MAT_CLASSID, VEC_CLASSID, MAP_CLASSID, IS_CLASSID = 1211216, 1211214, 1211217, 1211218
# A MATIS names the type of its subdomains' matrices in this many bytes.
TYPE_NAME_BYTES = 64
CLASSIDS = range(1211211, 1211230)
# The bytes of each scalar type, the likelier ones first
SCALARS = {"double": 8, "complex": 16, "single": 4, "complex-single": 8, "quad": 16, "complex-quad": 32}
# Numbers read with too wide an exponent are raised to the eighth power or more, and with too narrow a one drawn towards 2.
# So entries beside the diagonal that are all below the first of these shares of it, or all above the second, are suspect.
TOO_WEAK, TOO_STRONG = 0.05, 0.7


def _decode(data: bytes, scalar: str) -> NDArray[Any]:
    if "quad" not in scalar:
        narrow = np.frombuffer(data, {"double": ">f8", "complex": ">c16", "single": ">f4", "complex-single": ">c8"}[scalar])
        with np.errstate(invalid="ignore"):
            return narrow.astype(complex if "complex" in scalar else float)
    high, low = np.frombuffer(data, ">u8").reshape(-1, 2).T
    exponent = (high >> np.uint64(48)).astype(np.int64)
    fraction = 1 + np.ldexp((high & np.uint64(2**48 - 1)).astype(float), -48) + np.ldexp(low.astype(float), -112)
    with np.errstate(over="ignore"):
        values = np.where(exponent >> 15, -1.0, 1.0) * np.ldexp(fraction, ((exponent & 0x7FFF) - 16383).astype(np.int32))
    return np.asarray(values).view(complex if "complex" in scalar else float)


def _couplings(matrix: sp.csr_matrix) -> NDArray[Any]:
    """The nonzero entries above the diagonal, over their rows' and columns' entries on it."""
    upper, scale = sp.coo_matrix(sp.triu(matrix, 1)), np.sqrt(np.abs(matrix.diagonal()))
    with np.errstate(all="ignore"):
        shares: NDArray[Any] = np.abs(upper.data) / (scale[upper.row] * scale[upper.col])
    return np.compress(upper.data != 0, shares)


def _may_be_definite(matrix: sp.csr_matrix) -> bool:
    diagonal, upper = matrix.diagonal(), sp.triu(matrix, 1)
    if not np.isfinite(matrix.data).all() or diagonal.imag.any() or (_couplings(matrix) > 1).any():
        return False
    return bool(np.sign(diagonal.real.sum()) * (diagonal.sum() + 2 * upper.sum()).real >= -1e-5 * abs(diagonal.sum()))


def _choose(readings: dict[str, sp.csr_matrix]) -> str:
    """The scalar type, among those of one width, that makes sense of a matrix."""
    usual, *others = readings
    if not others or not _may_be_definite(readings[others[0]]):
        return usual
    shares = _couplings(readings[usual])
    if usual == "complex" and not _may_be_definite(readings[usual]):
        return others[0]
    if shares.size and (shares.max() < TOO_WEAK if usual == "double" else shares.min() > TOO_STRONG):
        raise InputError(f"its scalars may be of the type {others[0]} or {usual}: say which with --scalar")
    return usual


def _is_upper_triangle(matrix: sp.csr_matrix) -> bool:
    """As SBAIJ is saved: below the diagonal it has only the entries of the diagonal blocks."""
    lower, upper = sp.coo_matrix(sp.tril(matrix, -1)), sp.coo_matrix(sp.triu(matrix, 1))
    size = int((lower.row - lower.col).max(initial=0)) + 1
    inside = lower.row // size == lower.col // size
    return bool(matrix.shape[0] % size == 0 and inside.all() and (upper.row // size != upper.col // size).any())


def saved_block_size(info: bytes, matrices: int) -> int:
    """PETSc adds a line to NAME.info for each matrix in NAME. Of the first system's `matrices`, the last is the preconditioner's."""
    sizes = re.findall(rb"(?m)^[ \t]*-matload_block_size[ \t]+(\d{1,9})\b", info)[:matrices]
    return int(sizes[-1]) if sizes else 1


class Binary:
    def __init__(self, data: bytes, integer: str, scalar: str | None) -> None:
        self.data, self.integer, self.position = data, integer, 0
        self.scalar, self.block_size = scalar, 1

    @classmethod
    def open(cls, data: bytes, scalar: str | None) -> "Binary | None":
        candidates = (cls(data, integer, scalar) for integer in (">i4", ">i8"))
        return next((binary for binary in candidates if binary.classid() in (MAT_CLASSID, VEC_CLASSID)), None)

    def classid(self, skip: int = 0) -> int:
        start = self.position + skip
        return int.from_bytes(self.data[start : start + np.dtype(self.integer).itemsize], "big")

    def take(self, length: int) -> bytes:
        if length < 0 or self.position + length > len(self.data):
            raise InputError("it is cut short, or declares a wrong size")
        self.position += length
        return self.data[self.position - length : self.position]

    def integers(self, count: int) -> NDArray[np.int64]:
        return np.frombuffer(self.take(count * np.dtype(self.integer).itemsize), self.integer).astype(np.int64)

    def readings(self, count: int) -> dict[str, NDArray[Any]]:
        """That many scalars, as each type whose width has them end where the file does or the next object starts."""
        ends = [
            name
            for name, width in SCALARS.items()
            if self.position + width * count == len(self.data) or self.classid(width * count) in CLASSIDS
        ]
        names = [self.scalar] if self.scalar in ends else [name for name in ends if SCALARS[name] == SCALARS[ends[0]]]
        if not names:
            raise InputError("it is cut short, or declares a wrong size")
        data = self.take(count * SCALARS[str(names[0])])
        return {str(name): _decode(data, str(name)) for name in names}

    def header(self, classid: int, count: int) -> list[int]:
        found, *numbers = map(int, self.integers(1 + count))
        if found != classid:
            raise InputError("its MATIS is damaged")
        return numbers

    def sparse(self, rows: int, columns: int, entries: int) -> dict[str, sp.csr_matrix]:
        lengths, indices = self.integers(rows), self.integers(entries)
        if lengths.min(initial=0) < 0 or lengths.sum() != entries or indices.min(initial=0) < 0 or indices.max(initial=0) >= columns:
            raise InputError("its row lengths or column numbers are damaged")
        pattern = indices, np.append(0, lengths.cumsum())
        return {name: sp.csr_matrix((values, *pattern), shape=(rows, columns)) for name, values in self.readings(entries).items()}

    def local_to_global(self) -> NDArray[np.int64]:
        """The number of each node of each subdomain in turn. That of a node which is left out is negative."""
        self.block_size, subdomains = self.header(MAP_CLASSID, 2)
        return self.integers(int(self.integers(subdomains).sum()))

    def unassembled(self, rows: int) -> dict[str, sp.csr_matrix]:
        """A MATIS, as BDDC needs it: the sum of its subdomains' matrices, which are saved along the diagonal of a larger one."""
        one_map, _ = self.integers(2)
        self.take(TYPE_NAME_BYTES)
        row_nodes = self.local_to_global()
        column_nodes = row_nodes if one_map else self.local_to_global()
        for _ in range(2):  # the subdomains' rows and columns, which the maps have told
            self.integers(*self.header(IS_CLASSID, 1))
        local_rows, local_columns, entries = self.header(MAT_CLASSID, 3)
        check_size(rows, rows, entries, square=True)
        readings, size = self.sparse(local_rows, local_columns, entries), self.block_size

        def restriction(nodes: NDArray[np.int64], unknowns: int) -> sp.csr_matrix:
            if size < 1 or rows % size or len(nodes) * size != unknowns or nodes.max(initial=0) >= rows // size:
                raise InputError("its MATIS is damaged")
            kept = np.flatnonzero(nodes >= 0)
            return sp.kron(sp.csr_matrix((np.ones(len(kept)), (kept, nodes[kept])), shape=(len(nodes), rows // size)), sp.eye(size), "csr")

        left, right = restriction(row_nodes, local_rows), restriction(column_nodes, local_columns)
        return {name: sp.csr_matrix(left.T @ local @ right) for name, local in readings.items()}

    def matrix(self) -> sp.csr_matrix:
        _, rows, columns, entries = map(int, self.integers(4))
        check_size(rows, columns, entries if entries >= 0 else rows, square=True)
        if entries < 0 and self.classid(2 * np.dtype(self.integer).itemsize + TYPE_NAME_BYTES) == MAP_CLASSID:
            readings = self.unassembled(rows)
        elif entries == -1:  # dense
            readings = {name: sp.csr_matrix(values.reshape(rows, columns)) for name, values in self.readings(rows * columns).items()}
        else:
            readings = self.sparse(rows, columns, entries)
        self.scalar = _choose(readings)
        matrix = readings[self.scalar]
        return mirror(matrix, "hermitian") if _is_upper_triangle(matrix) else matrix

    def vector(self) -> NDArray[Any]:
        return next(iter(self.readings(int(self.integers(2)[1])).values()))

    def shape(self) -> tuple[int, int] | None:
        """The rows and columns of the next object, if that is a matrix."""
        width = np.dtype(self.integer).itemsize
        return (self.classid(width), self.classid(2 * width)) if self.classid() == MAT_CLASSID else None

    def at_square(self) -> bool:
        return (shape := self.shape()) is not None and shape[0] == shape[1]

    def columns(self) -> NDArray[Any] | sp.csr_matrix:
        """A vector, or a matrix that is not square. PETSc saves a dense matrix as a sparse one, unless asked for its native format."""
        if self.classid() == VEC_CLASSID:
            return self.vector()
        _, rows, columns, entries = map(int, self.integers(4))
        check_size(rows, columns, entries, square=False)
        if entries == -1:
            return next(iter(self.readings(rows * columns).values())).reshape(rows, columns)
        return next(iter(self.sparse(rows, columns, entries).values()))

    def contents(self, info: bytes, square: bool) -> Contents:
        """The first system, as -ksp_view_mat, -ksp_view_pmat and -ksp_view_rhs write it. Anything after that is left.

        Beside a matrix, a second vector is often a guess or the solution. In a file of vectors alone, each is a column.
        """
        found, first_shape = Contents(), self.shape()
        loads: list[Any] = []
        while (found.matrix is None or not loads) and self.classid() in (MAT_CLASSID, VEC_CLASSID):
            if not self.at_square():
                loads.append(self.columns())
            elif found.matrix is None:
                found.matrix = self.matrix()
                found.pmat = self.matrix() if self.at_square() else None
                found.block_size = max(self.block_size, saved_block_size(info, 1 + (found.pmat is not None)))
            else:
                self.matrix()
        if square and found.matrix is None and first_shape:
            check_size(*first_shape, 0, square=True)
        if found.matrix is None and len(loads) > 1 and not square:
            if len(lengths := sorted({load.shape[0] for load in loads})) > 1:
                raise InputError(f"its vectors differ in length, from {lengths[0]} to {lengths[-1]}")
            found.rhs = np.column_stack([load.toarray() if sp.issparse(load) else load for load in loads])
        elif loads:
            found.rhs = loads[0]
        return found
