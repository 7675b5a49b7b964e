"""The reader of matrix files, on files as people save them."""

import bz2
import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sstepcg._files import InputError, read_system

CLEAN = "%%MatrixMarket matrix coordinate real symmetric\n% a comment\n3 3 5\n1 1 4.0e+00\n2 1 -1\n2 2 40\n3 2 -2\n3 3 5\n"
MATRIX = np.array([[4.0, -1, 0], [-1, 40, -2], [0, -2, 5]])
GENERAL = CLEAN.replace("symmetric", "general")


def written(matrix, **keywords):
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, matrix, **keywords)
    return buffer.getvalue()


def binary(integer=">i4", scalar=">f8", rhs=None):
    csr = sp.csr_matrix(MATRIX)
    data = np.array([1211216, 3, 3, csr.nnz, *np.diff(csr.indptr), *csr.indices], integer).tobytes() + csr.data.astype(scalar).tobytes()
    return data + (np.array([1211214, 3], integer).tobytes() + np.array(rhs, scalar).tobytes() if rhs else b"")


@pytest.fixture
def read(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return lambda matrix, rhs=None, allow_complex=False: read_system(save("A", matrix), rhs and save("b", rhs), allow_complex)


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
}


@pytest.mark.parametrize("name", SAME)
def test_variant_gives_the_same_system(read, name):
    matrix, rhs = read(SAME[name])
    np.testing.assert_array_equal(matrix.toarray(), MATRIX)
    np.testing.assert_array_equal(rhs, [1, 1, 1])


@pytest.mark.parametrize(
    "files",
    [
        (CLEAN, written(np.array([[1.0], [0], [3]]))),
        (CLEAN, written(sp.coo_matrix([[1.0, 0, 3]]))),
        (CLEAN, binary(rhs=[1, 0, 3])[len(binary()) :]),
        (binary(rhs=[1, 0, 3]),),
    ],
    ids=["dense", "sparse row", "petsc", "after the matrix"],
)
def test_right_hand_side(read, files):
    np.testing.assert_array_equal(read(*files)[1], [1, 0, 3])


def test_hermitian(read):
    hermitian = MATRIX + 1j * (np.tril(MATRIX, -1) - np.triu(MATRIX, 1))
    data = written(sp.coo_matrix(hermitian), symmetry="hermitian")
    np.testing.assert_array_equal(read(data, allow_complex=True)[0].toarray(), hermitian)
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
        (GENERAL.replace("3 3 5\n1", "3 4 5\n1"), "3 by 4, not square"),
        (GENERAL, r"not symmetric: \(1,2\) is 0 but \(2,1\) is -1"),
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


def test_right_hand_side_of_another_size(read):
    with pytest.raises(InputError, match="has 2 entries, the matrix 3 rows"):
        read(CLEAN, written(np.ones((2, 1))))


def test_lack_of_memory_is_named(read, monkeypatch):
    def exhausted(*_):
        raise MemoryError

    monkeypatch.setattr(scipy.io, "mmread", exhausted)
    with pytest.raises(InputError, match="not enough memory"):
        read(CLEAN)
