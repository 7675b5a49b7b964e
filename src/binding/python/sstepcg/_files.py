"""Reads matrices and vectors from Matrix Market and PETSc binary files."""

import bz2
import codecs
import gzip
import io
import re
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

MAT_CLASSID, VEC_CLASSID = 1211216, 1211214
# Files hold rounded numbers: a(i,j) and a(j,i) may differ by this share of sqrt(a(i,i) a(j,j)).
SYMMETRY_TOLERANCE = 1e-6

_DATA_TABLE = bytes.maketrans(b"dD\t\f\v", b"ee   ")


class InputError(Exception):
    """The user's input is at fault; the message is one line."""


def _read_bytes(path: Path) -> bytes:
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            return gzip.decompress(data)
        return bz2.decompress(data) if data.startswith(b"BZh") else data
    except (EOFError, ValueError, zlib.error) as error:
        raise InputError("the compressed file is cut short or damaged") from error
    except OSError as error:
        raise InputError(error.strerror or "the compressed file is damaged") from error


def _split_text(data: bytes) -> tuple[list[str], bytes]:
    """The words of the header, and the other lines without comments, blank lines or odd spelling."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n").replace("\u00a0".encode(), b" ")
    header, _, rest = data.lstrip().rstrip(b"\x1a\0").partition(b"\n")
    words = header.decode("latin-1").lower().lstrip("%").split()
    if len(words) < 5 or words[:2] != ["matrixmarket", "matrix"]:
        raise InputError("it is not a PETSc binary file, and does not start with '%%MatrixMarket matrix FORMAT FIELD SYMMETRY'")
    rest = re.sub(rb"%[^\n]*", b"", rest).translate(_DATA_TABLE)
    return words[2:5], re.sub(rb" *\n[ \n]*", b"\n", rest).strip()


def _check_body(body: bytes, entries: int, width: int) -> None:
    lines = body.count(b"\n") + 1 if body else 0
    if lines < entries:
        raise InputError(f"it declares {entries} entries but holds {lines}: it is cut short, or the size is wrong")
    if lines > entries:
        raise InputError(f"it declares {entries} entries but holds {lines}")
    number = rb"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
    fault = re.search(rb"^(?!%s(?: +%s){%d}$).+" % (number, number, width - 1), body, re.MULTILINE)
    if fault:
        entry = body.count(b"\n", 0, fault.start()) + 1
        hint = " (is the file cut short?)" if entry == entries else ""
        raise InputError(f"entry {entry} is not {width} finite numbers: {fault[0][:60].decode('latin-1')!r}{hint}")


def _mirror(matrix: sp.csr_matrix, symmetry: str) -> sp.csr_matrix:
    """The whole of a matrix that was saved as a triangle. Some programs save both, under the same header."""
    other = (matrix - sp.diags(matrix.diagonal())).T
    other = other.conj() if symmetry == "hermitian" else -other if symmetry == "skew-symmetric" else other
    return sp.csr_matrix(matrix + other - other.multiply(matrix != 0))


def _read_matrix_market(data: bytes, square: bool) -> sp.csr_matrix:
    (layout, field, symmetry), text = _split_text(data)
    if field == "pattern":
        raise InputError("it holds a pattern with no values")
    known = layout in ("coordinate", "array") and field in ("real", "double", "integer", "complex")
    if not known or symmetry not in ("general", "symmetric", "hermitian", "skew-symmetric"):
        raise InputError(f"the header {layout + ' ' + field + ' ' + symmetry!r} is not one of Matrix Market's")

    sparse = layout == "coordinate"
    size_line, _, body = text.partition(b"\n")
    if not re.fullmatch(rb"\d{1,30}(?: +\d{1,30}){%d}" % (1 + sparse), size_line):
        raise InputError(f"the line of sizes is missing or wrong: {size_line[:60].decode('latin-1')!r}")
    rows, columns, *count = map(int, size_line.split())
    dense_entries = rows * columns if symmetry == "general" else rows * (rows + 1) // 2
    entries = count[0] if sparse else dense_entries
    _check_size(rows, columns, entries, square)
    _check_body(body, entries, 2 * sparse + 1 + (field == "complex"))

    header = f"%%MatrixMarket matrix {layout} {'complex' if field == 'complex' else 'real'} {'general' if sparse else symmetry}\n"
    try:
        matrix = sp.csr_matrix(scipy.io.mmread(io.BytesIO(header.encode() + re.sub(rb"(?<![eE])\+", b"", text) + b"\n")))
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"an index is not a whole number from 1 to {max(rows, columns)}") from error
    return _mirror(matrix, symmetry) if sparse and symmetry != "general" and rows == columns else matrix


def _check_size(rows: int, columns: int, entries: int, square: bool) -> None:
    if square and rows != columns:
        raise InputError(f"the matrix is {rows} by {columns}, not square")
    if min(rows, columns) < 1 or (square and entries < rows) or max(rows, columns) >= 2**31:
        raise InputError(f"the size {rows} by {columns} with {entries} entries is not that of a usable definite system")


class _Binary:
    """The objects of a PETSc binary file, which does not say how wide its integers and scalars are."""

    def __init__(self, data: bytes, integer: str) -> None:
        self.data, self.integer, self.position = data, integer, 0

    @classmethod
    def open(cls, data: bytes) -> "_Binary | None":
        for integer in (">i4", ">i8"):
            if cls(data, integer).classid() is not None:
                return cls(data, integer)
        return None

    def classid(self, skip: int = 0) -> int | None:
        start = self.position + skip
        value = int.from_bytes(self.data[start : start + np.dtype(self.integer).itemsize], "big")
        return value if value in (MAT_CLASSID, VEC_CLASSID) else None

    def take(self, count: int, dtype: str) -> NDArray[Any]:
        end = self.position + count * np.dtype(dtype).itemsize
        if count < 0 or end > len(self.data):
            raise InputError("it is cut short, or declares a wrong size")
        values = np.frombuffer(self.data, dtype, count, self.position)
        self.position = end
        return values.astype(values.dtype.newbyteorder("="))

    def scalars(self, count: int) -> NDArray[Any]:
        real = self.position + 8 * count >= len(self.data) or self.classid(8 * count) is not None
        return self.take(count, ">f8" if real else ">c16")

    def matrix(self) -> sp.csr_matrix:
        classid, rows, columns, entries = map(int, self.take(4, self.integer))
        if classid != MAT_CLASSID or entries == -1:
            raise InputError("it does not start with a sparse matrix")
        _check_size(rows, columns, entries, square=True)
        lengths, indices = self.take(rows, self.integer), self.take(entries, self.integer)
        if lengths.min() < 0 or lengths.sum() != entries or indices.min() < 0 or indices.max() >= columns:
            raise InputError("its row lengths or column numbers are damaged")
        return sp.csr_matrix((self.scalars(entries), indices, np.append(0, lengths.cumsum())), shape=(rows, columns))

    def vector(self) -> NDArray[Any]:
        classid, rows = map(int, self.take(2, self.integer))
        if classid != VEC_CLASSID:
            raise InputError("it does not hold a vector")
        return self.scalars(rows)


def _check_values(values: NDArray[Any], allow_complex: bool) -> None:
    if not np.isfinite(values).all():
        raise InputError("it holds a NaN or an infinity")
    if values.imag.any() and not allow_complex:
        raise InputError("it is complex, and this PETSc is real")


def _check_symmetry(matrix: sp.csr_matrix) -> None:
    difference = sp.coo_matrix(matrix - matrix.conj().T)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    wrong = np.flatnonzero(np.abs(difference.data) > SYMMETRY_TOLERANCE * scale[difference.row] * scale[difference.col])
    if wrong.size:
        i, j = difference.row[wrong[0]], difference.col[wrong[0]]
        name = "Hermitian" if np.iscomplexobj(matrix) else "symmetric"
        raise InputError(f"the matrix is not {name}: ({i + 1},{j + 1}) is {matrix[i, j]:g} but ({j + 1},{i + 1}) is {matrix[j, i]:g}")


def read_system(matrix_path: Path, rhs_path: Path | None, allow_complex: bool) -> tuple[sp.csr_matrix, NDArray[Any]]:
    """A and b. Without a file of its own, b is the vector that follows A in a PETSc file, or else ones."""
    path = matrix_path
    try:
        data = _read_bytes(path)
        binary = _Binary.open(data)
        matrix = binary.matrix() if binary else _read_matrix_market(data, square=True)
        matrix.sum_duplicates()
        _check_values(matrix.data, allow_complex)
        _check_symmetry(matrix)

        if rhs_path:
            path = rhs_path
            data = _read_bytes(path)
            binary = _Binary.open(data)
            column = sp.csr_matrix(binary.vector()) if binary else _read_matrix_market(data, square=False)
        else:
            column = sp.csr_matrix(binary.vector() if binary and binary.classid() == VEC_CLASSID else np.ones(matrix.shape[0]))
        if sorted(column.shape) != [1, matrix.shape[0]]:
            raise InputError(f"the right-hand side has {column.shape[0] * column.shape[1]} entries, the matrix {matrix.shape[0]} rows")
        _check_values(column.data, allow_complex)
    except (InputError, MemoryError) as error:
        raise InputError(f"{str(path)!r}: {str(error) or 'there is not enough memory for it'}") from error
    rhs = column.toarray().ravel()
    return (matrix, rhs) if allow_complex else (matrix.real, rhs.real)
