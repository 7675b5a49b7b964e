"""Reads a linear system from the files that users have, whatever their names say."""

import bz2
import dataclasses
import gzip
import inspect
import io
import lzma
import math
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from ._binary import Binary
from ._hypre import is_piece, pieces, read_ij
from ._input import Contents, InputError, check_size
from ._text import read_text

# Files hold rounded numbers: a(i,j) and a(j,i) may differ by this share of sqrt(a(i,i) a(j,j)).
SYMMETRY_TOLERANCE = 1e-6
# Systems pack to a third or a tenth, and regular grids to a hundredth. Past the first size, no file may unpack to this many
# times its own, and none to more than the second.
ANY_RATIO_BYTES, MOST_BYTES, MOST_RATIO = 2**27, 2**35, 500


@dataclasses.dataclass
class System:
    matrix: sp.csr_matrix
    pmat: sp.csr_matrix | None
    """The matrix that the preconditioner is built from, if that is another."""
    rhs: NDArray[Any]
    """A vector, or a table of two columns or more."""
    rhs_file: Path | None
    """Where b is from; None for the default of ones."""
    block_size: int = 1


def _check_unpacked(unpacked: int, packed: int) -> None:
    if unpacked > min(MOST_BYTES, max(ANY_RATIO_BYTES, MOST_RATIO * packed)):
        raise InputError(
            f"it unpacks past the limit of {MOST_RATIO} times its size, or of {MOST_BYTES >> 30} GB: if it is sound, unpack it first"
        )


def _unpack(packed: BinaryIO, module: Any) -> bytes:
    unpacked = io.BytesIO()
    with module.open(packed) as stream:
        while unpacked.write(stream.read(2**22)):
            _check_unpacked(unpacked.tell(), packed.tell())
    return unpacked.getvalue()


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            for magic, module in ((b"\x1f\x8b", gzip), (b"BZh", bz2), (b"\xfd7zXZ", lzma)):
                if file.peek().startswith(magic):
                    return _unpack(file if file.seekable() else io.BytesIO(file.read()), module)
            return file.read()
    except (EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
        raise InputError("the compressed file is cut short or damaged") from error
    except OSError as error:
        raise InputError(error.strerror or "the compressed file is damaged") from error


def _read_info(path: Path) -> bytes:
    """The options that PETSc saves beside a binary file, which may have been compressed since."""
    unpacked = path.with_suffix("") if path.suffix in (".gz", ".bz2", ".xz") else path
    info = unpacked.with_name(f"{unpacked.name}.info")
    return _read_bytes(info) if info.is_file() else b""


def _read_archive(data: bytes) -> Contents:
    """As the SuiteSparse collection ships a matrix: NAME/NAME.mtx, perhaps with NAME_b.mtx."""
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        _check_unpacked(sum(member.size for member in archive), len(data))  # members may be sparse
        members = {PurePosixPath(member.name): member for member in archive if member.isfile() and member.name.endswith(".mtx")}
        main = [path for path in members if path.stem == path.parent.name] or list(members)
        if len(main) != 1:
            raise InputError(f"the archive holds {len(main)} Matrix Market files that could be the matrix, not one")

        def read(path: PurePosixPath, square: bool) -> Any:
            file = archive.extractfile(members[path]) if path in members else None
            return read_text(file.read(), square) if file else None

        return Contents(read(main[0], True), read(main[0].with_name(f"{main[0].stem}_b.mtx"), False))


def _pick(arrays: dict[str, Any]) -> Contents:
    """The arrays called A and b; or else the one square matrix, and the one other array if there is no matrix."""
    numeric = {name: array for name, array in arrays.items() if getattr(array, "ndim", 0) in (1, 2) and array.dtype.kind in "biufc"}
    square = [array for array in numeric.values() if array.ndim == 2 and array.shape[0] == array.shape[1] > 1]
    if "A" not in numeric and len(square) > 1:
        raise InputError(f"it holds several matrices, and none is called A: {', '.join(map(repr, numeric))}")
    matrix = numeric.get("A", square[0] if square else None)
    lone = next(iter(numeric.values())) if len(numeric) == 1 and matrix is None else None
    # An array called B that is square is a second matrix, and one that is wide holds constraints.
    tall = numeric["B"] if "B" in numeric and numeric["B"].shape[0] > math.prod(numeric["B"].shape[1:]) else lone
    if matrix is not None and tall is not None and tall.shape[0] != matrix.shape[0]:
        tall = None
    rhs, block_size = numeric.get("b", numeric.get("rhs", tall)), math.gcd(*getattr(matrix, "blocksize", [1]))
    if matrix is None and rhs is None and numeric:
        raise InputError(f"it holds several arrays, and none is called A or b: {', '.join(map(repr, numeric))}")
    return Contents(None if matrix is None else sp.csr_matrix(matrix), rhs, block_size=block_size)


def _read_matlab(data: bytes) -> Contents:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("it is a MATLAB 7.3 file, which SciPy does not read: save it with -v7, or take the Matrix Market form")
    as_array = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}
    arrays = scipy.io.loadmat(io.BytesIO(data), **as_array)
    if "Problem" in arrays and arrays["Problem"].dtype.names:  # the SuiteSparse collection's
        arrays = {name: arrays["Problem"][name].item() for name in arrays["Problem"].dtype.names if name in ("A", "b")}
    return _pick(arrays)


def _read_numpy(data: bytes) -> Contents:
    if data.startswith(b"PK"):
        _check_unpacked(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist()), len(data))
    loaded = np.load(io.BytesIO(data), allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return _pick({"": loaded})
    return _pick({"": sp.load_npz(io.BytesIO(data))} if "format" in loaded and "shape" in loaded else dict(loaded))


def _read(path: Path, square: bool, scalar: str | None, loads: bool = False) -> Contents:
    if (paths := pieces(path)) and is_piece(_read_bytes(paths[0])):
        return read_ij(paths, _read_bytes)
    data = _read_bytes(path)
    if binary := Binary.open(data, scalar):
        return binary.contents(_read_info(path), square)
    for kind, matches, reader in (
        ("tar", data[257:262] == b"ustar", _read_archive),
        ("MATLAB", data.startswith(b"MATLAB"), _read_matlab),
        ("NumPy", data.startswith((b"\x93NUMPY", b"PK")), _read_numpy),
    ):
        try:
            if matches:
                return reader(data)
        except (
            ValueError,
            TypeError,
            KeyError,
            IndexError,
            EOFError,
            OSError,
            zlib.error,
            tarfile.TarError,
            zipfile.BadZipFile,
            scipy.io.matlab.MatReadError,
        ) as error:
            raise InputError(f"it does not read as a {kind} file of numbers: {' '.join(str(error).split())}") from error
    return Contents(read_text(data, True)) if square else Contents(rhs=read_text(data, False, loads))


def _check_values(values: NDArray[Any], allow_complex: bool) -> None:
    if not np.isfinite(values).all():
        raise InputError("it holds a NaN or an infinity")
    if values.imag.any() and not allow_complex:
        raise InputError("it is complex, and this PETSc is real")


def _check_symmetry(matrix: sp.csr_matrix) -> None:
    """Dirichlet rows may have kept their columns: the solvers take those."""
    difference = sp.coo_matrix(matrix - matrix.conj().T)
    scale = np.sqrt(np.abs(matrix.diagonal()))
    lower, upper = (sp.csr_matrix(part != 0) for part in (sp.tril(matrix, -1), sp.triu(matrix, 1)))
    if bool(lower.nnz) != bool(upper.nnz):
        raise InputError(
            "it holds one triangle only: if that is half of a symmetric matrix, its header must say 'symmetric', not 'general'"
        )
    coupled = np.diff(lower.indptr) + np.diff(upper.indptr) > 0
    differs = np.abs(difference.data) > SYMMETRY_TOLERANCE * scale[difference.row] * scale[difference.col]
    wrong = np.flatnonzero(differs & coupled[difference.row] & coupled[difference.col])
    if wrong.size:
        i, j = difference.row[wrong[0]], difference.col[wrong[0]]
        name = "Hermitian" if np.iscomplexobj(matrix) else "symmetric"
        raise InputError(f"the matrix is not {name}: ({i + 1},{j + 1}) is {matrix[i, j]:g} but ({j + 1},{i + 1}) is {matrix[j, i]:g}")


def _as_matrix(matrix: sp.csr_matrix | None, allow_complex: bool) -> sp.csr_matrix:
    if matrix is None:
        raise InputError("it holds no square matrix")
    rows, columns = matrix.shape
    check_size(rows, columns, matrix.nnz, square=True)
    try:
        matrix.check_format()
    except ValueError as error:
        raise InputError("its row lengths or column numbers are damaged") from error
    matrix = matrix.astype(np.result_type(matrix.dtype, float))
    matrix.sum_duplicates()
    _check_values(matrix.data, allow_complex)
    _check_symmetry(matrix)
    return matrix if allow_complex else sp.csr_matrix(matrix.real, copy=True)


def _as_rhs(array: Any, rows: int, allow_complex: bool) -> NDArray[Any]:
    """The right-hand sides may be the array's columns or its rows: the matrix's size tells which."""
    if array is None:
        raise InputError("it holds no vector")
    size = " by ".join(map(str, array.shape))
    if 0 in array.shape:
        raise InputError(f"the right-hand side is empty: its size is {size}")
    several = array.ndim == 2 and min(array.shape) > 1
    if not several and max(array.shape) != rows:
        raise InputError(f"the right-hand side has {max(array.shape)} entries, the matrix {rows} rows")
    if rows not in array.shape:
        raise InputError(f"the right-hand sides are {size}, and the matrix has {rows} rows")
    if several and array.shape == (rows, rows):
        raise InputError(f"it is {size} like the matrix, so its rows or its columns could be the right-hand sides: give fewer of them")
    values: NDArray[Any] = array.toarray() if sp.issparse(array) else array
    values = values.ravel() if not several else values if len(values) == rows else values.T
    _check_values(values, allow_complex)
    return values if allow_complex else np.array(values.real, float)


def read_columns(path: Path, allow_complex: bool, scalar: str | None = None) -> NDArray[Any]:
    """Coordinates or null vectors: a table with a row for each node or unknown."""
    try:
        array = _read(path, False, scalar).rhs
        if array is None:
            raise InputError("it holds no vectors")
        values = np.asarray(array.toarray() if isinstance(array, sp.csr_matrix) else array)
        _check_values(values, allow_complex)
        return (values + 0.0 if allow_complex else values.real.astype(float)).reshape(len(values), -1)
    except (InputError, MemoryError) as error:
        raise InputError(f"{str(path)!r}: {str(error) or 'there is not enough memory for it'}") from error


def read_system(matrix_path: Path, rhs_path: Path | None, allow_complex: bool, scalar: str | None = None) -> System:
    """Without a file of its own, b is the one that comes with A, or else ones. `scalar` is the type in a PETSc file."""
    path = matrix_path
    try:
        contents = _read(path, True, scalar)
        matrix = _as_matrix(contents.matrix, allow_complex)
        pmat = None if contents.pmat is None else _as_matrix(contents.pmat, allow_complex)
        if pmat is not None and pmat.shape != matrix.shape:
            raise InputError("its second matrix, which would be the preconditioner's, has another size")
        block_size = contents.block_size
        if rhs_path:
            path = rhs_path
            contents = _read(path, False, scalar, loads=True)
        elif contents.rhs is None:
            return System(matrix, pmat, np.ones(matrix.shape[0]), None, block_size)
        return System(matrix, pmat, _as_rhs(contents.rhs, matrix.shape[0], allow_complex), path, block_size)
    except (InputError, MemoryError) as error:
        raise InputError(f"{str(path)!r}: {str(error) or 'there is not enough memory for it'}") from error
