"""The reader of matrix files, on files as people save them."""

import bz2
import gzip
import io
import lzma
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp

from sstepcg._files import read_system
from sstepcg._input import InputError

CLEAN = "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n3 3 5\n1 1 4.0e+00\n2 1 -1\n2 2 40\n3 2 -2\n3 3 5\n"
MATRIX = np.array([[4.0, -1, 0], [-1, 40, -2], [0, -2, 5]])
GENERAL = CLEAN.replace("symmetric", "general")


def written(matrix, **keywords):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **keywords)
    return buffer.getvalue()


def scalars(values, kind):
    if kind != "quad":
        return np.array(values, kind).tobytes()
    bits = [int.from_bytes(np.array(value, ">f8").tobytes(), "big") for value in values]  # none may be zero
    return b"".join((word >> 63 << 127 | (word % 2**63 + ((16383 - 1023) << 52)) << 60).to_bytes(16, "big") for word in bits)


def binary(integer=">i4", scalar=">f8", rhs=None, matrix=MATRIX):
    csr = sp.csr_matrix(matrix)
    data = np.array([1211216, *csr.shape, csr.nnz, *np.diff(csr.indptr), *csr.indices], integer).tobytes() + scalars(csr.data, scalar)
    return data + (np.array([1211214, len(rhs)], integer).tobytes() + scalars(rhs, scalar) if rhs else b"")


def unassembled(subdomains: list[tuple[list[int], Any]], size: int = 1, integer: str = ">i4", maps: int = 1) -> bytes:
    """A MATIS of 3 nodes with `size` unknowns each, from each subdomain's nodes and matrix."""
    count, lengths = len(subdomains), [len(nodes) for nodes, _ in subdomains]
    local_to_global = [1211217, size, count, *lengths, *(node for nodes, _ in subdomains for node in nodes)]
    sizes = [1211218, count, *(size * length for length in lengths)]
    head = np.array([1211216, 3 * size, 3 * size, -count, maps == 1, 0], integer).tobytes() + b"aij".ljust(64, b"\0")
    local = np.kron(scipy.linalg.block_diag(*(matrix for _, matrix in subdomains)), np.eye(size))
    return head + np.array(maps * local_to_global + 2 * sizes, integer).tobytes() + binary(integer, matrix=local)


HALVES = [([0, 1], [[4, -1], [-1, 15]]), ([2, -1, 1], [[5, 7, -2], [7, 7, 7], [-2, 7, 25]])]


def saved(save, *arguments, **keywords):
    buffer = io.BytesIO()
    save(buffer, *arguments, **keywords)
    return buffer.getvalue()


def archive(**files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(f"grid/{name}.mtx")
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def grid(side=6):
    line = 2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)
    return np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)


@pytest.fixture
def read(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return lambda matrix, rhs=None, allow_complex=False, scalar=None: read_system(
        save("A", matrix), rhs and save("b", rhs), allow_complex, scalar
    )


SAME = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "latin-1 comment": CLEAN.replace("a comment", "caf\xe9").encode("latin-1"),
    "blank lines": "\n" + CLEAN.replace("\n", "\n \n\n"),
    "upper case": CLEAN.upper(),
    "fortran": CLEAN.replace("4.0e+00", "0.4D+01").replace("40", "+4.d1"),
    "integer": CLEAN.replace("real", "integer").replace("4.0e+00", "4"),
    "tabs": CLEAN.replace(" ", "\t "),
    "no last newline": CLEAN.rstrip(),
    "upper triangle": CLEAN.replace("2 1 -1", "1 2 -1").replace("3 2 -2", "2 3 -2"),
    "both triangles": CLEAN.replace("3 3 5\n1", "3 3 7\n1") + "1 2 -1\n2 3 -2\n",
    "general": written(sp.coo_matrix(MATRIX), symmetry="general"),
    "dense": written(MATRIX, symmetry="general"),
    "dense triangle": written(MATRIX, symmetry="symmetric"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "petsc": binary(),
    "petsc 64-bit": binary(integer=">i8"),
    "petsc complex": binary(scalar=">c16"),
    "petsc single": binary(scalar=">f4"),
    "petsc sbaij": binary(matrix=np.triu(MATRIX)),
    "petsc dense": np.array([1211216, 3, 3, -1], ">i4").tobytes() + scalars(MATRIX, ">f8"),
    "petsc matis": unassembled(HALVES),
    "petsc matis of one rank": unassembled([([0, 1, 2], MATRIX)]),
    "petsc matis, 64-bit, with two maps": unassembled(HALVES, integer=">i8", maps=2),
    "xz": lzma.compress(CLEAN.encode()),
    "suitesparse archive": archive(grid_coord=written(np.ones((3, 2))), grid=CLEAN.encode()),
    "suitesparse mat": saved(scipy.io.savemat, {"Problem": {"name": "grid", "A": sp.csc_matrix(MATRIX)}}),
    "mat": saved(scipy.io.savemat, {"K": MATRIX, "n": 3}),
    "sparse npz": saved(sp.save_npz, sp.coo_matrix(MATRIX)),
    "npy": saved(np.save, MATRIX.astype(int)),
}


@pytest.mark.parametrize("name", SAME)
def test_variant_gives_the_same_system(read, name):
    system = read(SAME[name])
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    np.testing.assert_array_equal(system.rhs, [1, 1, 1])
    assert system.rhs_file is system.pmat is None


COLUMN = np.array([[1.0], [0], [3]])
RIGHT_HAND_SIDES = {
    "dense": (CLEAN, written(COLUMN)),
    "sparse row": (CLEAN, written(sp.coo_matrix(COLUMN.T))),
    "unsigned": (CLEAN, "%%MatrixMarket matrix array unsigned-integer general\n3 1\n1\n0\n3\n"),
    "vector header": (CLEAN, "%%MatrixMarket vector array real general\n3\n1.0\n0\n3\n"),
    "sparse vector header": (CLEAN, "%%MatrixMarket vector coordinate real general\n3 2\n1 1.0\n3 3\n"),
    "plain": (CLEAN, saved(np.savetxt, COLUMN, header="b")),
    "plain with comments": (CLEAN, "% 3 rows\n%\n1 % the first\n0 # 2nd\n#####\n3\n"),
    "plain from windows": (CLEAN, "\ufeff1\r\n0\r\n0.3D1\r\n\r\n"),
    "npy": (CLEAN, saved(np.save, COLUMN.ravel())),
    "petsc": (CLEAN, binary(rhs=[1, 0, 3])[len(binary()) :]),
    "after the matrix": (binary(rhs=[1, 0, 3]),),
    "before the matrix": (binary(rhs=[1, 0, 3])[len(binary()) :] + binary(),),
    "one file twice": (binary(rhs=[1, 0, 3]),) * 2,
    "then an index set": (binary(rhs=[1, 0, 3]) + np.array([1211218, 2, 0, 1], ">i4").tobytes(),),
    "then another solve": (binary(rhs=[1, 0, 3]) + binary(rhs=[2, 2, 2]),),
    "in the archive": (archive(grid=CLEAN.encode(), grid_b=written(COLUMN)),),
    "in the mat": (saved(scipy.io.savemat, {"Problem": {"A": sp.csc_matrix(MATRIX), "b": COLUMN}}),),
    "in the npz": (saved(np.savez, A=MATRIX, b=COLUMN),),
}


@pytest.mark.parametrize("name", RIGHT_HAND_SIDES)
def test_right_hand_side(read, name):
    system = read(*RIGHT_HAND_SIDES[name])
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    np.testing.assert_array_equal(system.rhs, [1, 0, 3])
    assert system.rhs_file.name == "Ab"[len(RIGHT_HAND_SIDES[name]) - 1]


def vectors(*columns: Any) -> bytes:
    return b"".join(np.array([1211214, len(column)], ">i4").tobytes() + scalars(column, ">f8") for column in columns)


def dense(table: Any, integer: str = ">i4", scalar: str = ">f8") -> bytes:
    return np.array([1211216, *table.shape, -1], integer).tobytes() + scalars(table, scalar)


LOADS = np.array([[1.5, 0], [0, -2], [3, 7]])
SEVERAL = {
    "array": (CLEAN, written(LOADS)),
    "coordinate": (CLEAN, written(sp.coo_matrix(LOADS))),
    "in rows": (CLEAN, written(LOADS.T)),
    "table": (CLEAN, saved(np.savetxt, LOADS)),
    "table in rows": (CLEAN, saved(np.savetxt, LOADS.T, delimiter=",")),
    "spreadsheet": (CLEAN, "case 1;case 2\r\n1.5;0\r\n0;-2\r\n3;7\r\n"),
    "npy": (CLEAN, saved(np.save, np.asfortranarray(LOADS))),
    "sparse npz": (CLEAN, saved(sp.save_npz, sp.csc_matrix(LOADS))),
    "mat": (CLEAN, saved(scipy.io.savemat, {"loads": LOADS})),
    "petsc vectors": (CLEAN, vectors(*LOADS.T)),
    "petsc matrix": (CLEAN, binary(matrix=LOADS)),
    "petsc native dense": (CLEAN, dense(LOADS)),
    "petsc native dense, 64-bit and complex": (CLEAN, dense(LOADS, ">i8", ">c16")),
    "after the matrix": (binary() + dense(LOADS),),
    "after two matrices": (2 * binary() + binary(matrix=LOADS),),
    "before the matrix": (dense(LOADS) + binary(),),
    "in the archive": (archive(grid=CLEAN.encode(), grid_b=written(LOADS)),),
    "in the mat": (saved(scipy.io.savemat, {"Problem": {"A": sp.csc_matrix(MATRIX), "b": LOADS}}),),
    "in the npz": (saved(np.savez, A=MATRIX, B=LOADS),),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_right_hand_sides(read: Any, name: str) -> None:
    system = read(*SEVERAL[name])
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    assert system.rhs.tolist() == LOADS.tolist()


def test_what_lies_beside_a_system_is_no_right_hand_side(read: Any) -> None:
    assert read(binary(rhs=[1, 0, 3]) + vectors([9, 9, 9])).rhs.tolist() == [1, 0, 3]
    for other in (2 * MATRIX, LOADS.T):
        assert read(saved(np.savez, A=MATRIX, B=other)).rhs_file is None


def test_the_preconditioners_matrix(read):
    system = read(binary() + binary(matrix=2 * MATRIX, rhs=[1, 0, 3]))
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    np.testing.assert_array_equal(system.pmat.toarray(), 2 * MATRIX)
    np.testing.assert_array_equal(system.rhs, [1, 0, 3])


@pytest.mark.parametrize("factor", [1, 0.1, -37.3])
@pytest.mark.parametrize("scalar", [">f8", ">c16", ">f4", ">c8", "quad"])
def test_no_scalar_type_is_misread(read, scalar, factor):
    content, given = binary(scalar=scalar, matrix=factor * grid(), rhs=[0.3] * 36), None
    if scalar == ">c8":
        with pytest.raises(InputError, match="complex-single or double: say which with --scalar"):
            read(content)
        given = "complex-single"
    system = read(content, scalar=given)
    np.testing.assert_allclose(system.matrix.toarray(), factor * grid(), rtol=1e-6)
    np.testing.assert_allclose(system.rhs, 0.3, rtol=1e-6)


def test_blocks_of_sbaij(read):
    whole, nodes = np.kron(grid(3), [[2, 1], [1, 2]]), np.arange(18) // 2
    np.testing.assert_array_equal(read(binary(matrix=whole * (nodes[:, None] <= nodes))).matrix.toarray(), whole)


@pytest.mark.parametrize(
    ("name", "matrices", "sizes", "expected"),
    [("A.bin", 1, [3], 3), ("A.bin.gz", 1, ["3,3"], 3), ("A.bin", 2, [1, 2, 4], 2), ("A.bin", 1, [3, 2], 3), ("A.bin", 1, [], 1)],
)
def test_block_size_beside_a_petsc_file(tmp_path: Path, name: str, matrices: int, sizes: list[object], expected: int) -> None:
    content = matrices * binary(matrix=grid())
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith(".gz") else content)
    (tmp_path / "A.bin.info").write_text("-vecload_block_size 6\n" + "".join(f"-matload_block_size {size}\n" for size in sizes))
    np.savetxt(tmp_path / "b", np.ones(36))
    assert read_system(tmp_path / name, tmp_path / "b", False).block_size == expected


def test_block_size_inside_a_file(read: Any) -> None:
    whole = np.kron(MATRIX, np.eye(2))
    for content in (unassembled(HALVES, size=2), saved(sp.save_npz, sp.bsr_matrix(whole, blocksize=(2, 2)))):
        system = read(content)
        np.testing.assert_array_equal(system.matrix.toarray(), whole)
        assert system.block_size == 2


def test_dirichlet_rows_keep_their_columns(read):
    rows = grid()
    rows[:6] = np.eye(36)[:6]
    for content in (binary(matrix=rows), written(sp.coo_matrix(rows), symmetry="general")):
        np.testing.assert_array_equal(read(content).matrix.toarray(), rows)


def test_hermitian(read):
    hermitian = MATRIX + 1j * (np.tril(MATRIX, -1) - np.triu(MATRIX, 1))
    data = written(sp.coo_matrix(hermitian), symmetry="hermitian")
    np.testing.assert_array_equal(read(data, allow_complex=True).matrix.toarray(), hermitian)
    with pytest.raises(InputError, match="it is complex, and this PETSc is real"):
        read(data)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "does not start with"),
        (CLEAN[:-6], "cut short"),
        (CLEAN[:-3], "cut short"),
        (CLEAN + "3 1 1\n", "declares 5 entries but holds 6"),
        (gzip.compress(CLEAN.encode())[:-9], "cut short"),
        (binary()[:-1], "cut short"),
        (binary(matrix=LOADS), "3 by 2, not square"),
        (unassembled(HALVES)[:-1], "cut short"),
        (unassembled([([0, 1, 3], MATRIX)]), "MATIS is damaged"),
        (unassembled([([0, 1], MATRIX)]), "MATIS is damaged"),
        (GENERAL.replace("3 3 5\n1", "3 4 5\n1"), "3 by 4, not square"),
        (GENERAL, "one triangle only.*must say 'symmetric'"),
        (written(MATRIX + np.eye(3, k=1) / 2), r"not symmetric: \(1,2\) is -0.5 but \(2,1\) is -1"),
        (saved(np.save, np.ones(3)), "no square matrix"),
        (saved(np.save, np.array([{}])), "not read as a NumPy file"),
        (saved(np.savez, K=MATRIX, M=MATRIX), "several matrices, and none is called A: 'K', 'M'"),
        (saved(scipy.io.savemat, {"A": MATRIX})[:-9], "not read as a MATLAB file"),
        (b"MATLAB 7.3 MAT-file" + bytes(600), "save it with -v7"),
        (archive(K=CLEAN.encode(), M=CLEAN.encode()), "2 Matrix Market files"),
        (CLEAN.replace("3 3 5\n1", "2000000000 2000000000 5\n1"), "the size 2000000000 by"),
        (CLEAN.replace("3 3 5\n1", f"3 3 {10**20}\n1"), "size is wrong"),
        (np.array([1211216, 2**31 - 1, 2**31 - 1, 2**31 - 1], ">i4").tobytes(), "wrong size"),
        (CLEAN.replace("3 2 -2", "4 2 -2"), "from 1 to 3"),
        (CLEAN.replace("3 2 -2", "3 0 -2"), "from 1 to 3"),
        (CLEAN.replace("40", "nan"), "entry 3 is not 3 finite numbers"),
        (CLEAN.replace("40", "40,5"), "entry 3 is not 3 finite numbers"),
        (CLEAN.replace("40", "1e999"), "NaN or an infinity"),
        (CLEAN.replace("real", "pattern"), "pattern with no values"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) and "%" not in value else "",
)
def test_bad_file_gets_one_line(read, content, cause):
    with pytest.raises(InputError, match=cause) as error:
        read(content)
    assert "\n" not in str(error.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (written(np.ones((2, 1))), "has 2 entries, the matrix 3 rows"),
        (written(np.ones((4, 2))), "are 4 by 2, and the matrix has 3 rows"),
        (CLEAN, "3 by 3 like the matrix"),
        (saved(np.save, np.ones((3, 0))), "empty: its size is 3 by 0"),
        (saved(np.save, LOADS * [1, np.nan]), "NaN"),
        (saved(np.save, LOADS * [1, 1j]), "it is complex"),
        (saved(np.savez, dead=COLUMN, wind=COLUMN), "none is called A or b: 'dead', 'wind'"),
        (vectors([1, 2, 3], [1, 2]), "differ in length, from 2 to 3"),
        (vectors(*LOADS.T)[:-1], "cut short"),
        (dense(LOADS)[:-1], "cut short"),
        ("1 2\n3\n4 5\n", "not a table of numbers"),
        ("1,5\n-2,25\n3,0e-3\n", "commas may lie inside numbers"),
        ("1,234.5\n2,000.0\n7,100.25\n", "commas may lie inside numbers"),
        ("row,b\n0,1.5\n1,2.5\n2,7.0\n", "first column counts the rows"),
        ("1,5\n2\n3\n", "not a table of numbers: '1,5'"),
        ("1\nnan\n3\n", "NaN"),
        (binary(), "holds no vector"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_right_hand_side(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, content)


def test_lack_of_memory_is_named(read, monkeypatch):
    def exhausted(*_, **_keywords):
        raise MemoryError

    monkeypatch.setattr(scipy.io, "mmread", exhausted)
    with pytest.raises(InputError, match="not enough memory"):
        read(CLEAN)


@pytest.mark.parametrize("text", ['"1.5"\n"2"\n"3"\n', "1.5,\n2,\n3,\n,\n", "load\r\n1.5\r\n2\r\n3", "sep=;\n1.5;2;3\n", '"1.5","2","3"'])
def test_columns_from_spreadsheets(read, text):
    assert read(CLEAN, text).rhs.tolist() == [1.5, 2, 3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1.5\n2.25-\n3\n", "minus sign goes in front"),
        (" ", "empty"),
        ("50%\n25%\n3%\n", "'50%'"),
        ("50 %\n25 %\n3 %", "'50 %'"),
        ("1\n#DIV/0!\n2\n3\n", "'#DIV/0!'"),
        ("1,#N/A\n2,#N/A\n3,#N/A\n", "'1,#N/A'"),
        ("1\nundefined\n3\n", "'undefined'"),
        ('"1,5"\n"2"\n"3"', "commas"),
        ("1,5;2;3", "commas"),
        ("y,x\n1,2", "order x, y, z"),
    ],
)
def test_bad_columns_from_spreadsheets(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(CLEAN, text)


@pytest.mark.parametrize("base", [0, 1])
def test_hypres_files(tmp_path, base):
    for rank, rows in enumerate([range(2), range(2, 2), range(2, 3)]):
        span = f"{rows.start + base} {rows.stop - 1 + base}"
        entries = "".join(f"{i + base} {j + base} {MATRIX[i, j]:e}\n" for i in rows for j in range(3) if MATRIX[i, j])
        (tmp_path / f"IJ.A.{rank:05}").write_text(f"{span} {span}\n{entries}")
        (tmp_path / f"IJ.b.{rank:05}").write_text(f"{span}\n" + "".join(f"{i + base} {i:e}\n" for i in rows))
    system = read_system(tmp_path / "IJ.A", tmp_path / "IJ.b.00000", False)
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    assert system.rhs.tolist() == [0, 1, 2]
    (tmp_path / "IJ.A.00002").unlink()
    with pytest.raises(InputError, match="missing"):
        read_system(tmp_path / "IJ.A", None, False)


def write_pieces(stem: Path, spans: list[range], past: int, matrix: bool = False) -> None:
    """MATRIX or (1, 2, 3), under ranges that end at the last row, or one `past` it."""
    for rank, rows in enumerate(spans):
        span = f"{rows.start} {rows.stop - 1 + past}"
        entries = [f"{i} {j} {MATRIX[i, j]}" for i in rows for j in range(3) if MATRIX[i, j]] if matrix else [f"{i} {i + 1}" for i in rows]
        stem.with_suffix(f".{rank:05}").write_text("\n".join([f"{span} {span}" if matrix else span, *entries, ""]))


@pytest.mark.parametrize("spans", [[range(3)], [range(2), range(2, 2), range(2, 3)]])
def test_hypres_ranges_may_end_past_the_last_row(tmp_path: Path, spans: list[range]) -> None:
    write_pieces(tmp_path / "A", spans, int(len(spans) > 1), matrix=True)
    write_pieces(tmp_path / "b", spans, 1)
    system = read_system(tmp_path / "A", tmp_path / "b", False)
    np.testing.assert_array_equal(system.matrix.toarray(), MATRIX)
    assert system.rhs.tolist() == [1, 2, 3]


@pytest.mark.parametrize("past", [0, 1])
@pytest.mark.parametrize(("name", "lines"), [("b.00000", 1), ("b.00001", 1), ("A.00000", 3), ("A.00001", 2)])
def test_hypres_file_that_lost_its_last_row_is_refused(tmp_path: Path, name: str, lines: int, past: int) -> None:
    for stem in "Ab":
        write_pieces(tmp_path / stem, [range(2), range(2, 3)], past, matrix=stem == "A")
    (tmp_path / name).write_text("".join((tmp_path / name).read_text().splitlines(keepends=True)[:-lines]))
    with pytest.raises(InputError, match=r"cut short|has 2 entries"):
        read_system(tmp_path / "A", tmp_path / "b", False)


def test_archives_of_zeros_are_refused(read):
    sparse = tarfile.TarInfo("grid/grid.mtx")
    sparse.pax_headers = {"GNU.sparse.map": "0,0", "GNU.sparse.size": str(10**11)}
    for content in (gzip.compress(bytes(2**24)) * 6000, sparse.tobuf(tarfile.PAX_FORMAT) + bytes(1024)):  # 100 GB each
        with pytest.raises(InputError, match="unpacks past the limit"):
            read(content)
