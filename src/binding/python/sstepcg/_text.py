"""Reads Matrix Market files and plain columns of numbers, as people save them."""

import codecs
import inspect
import io
import re
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from numpy.typing import NDArray

from ._input import InputError, check_size, mirror

_NUMBER = rb"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
# One number with a decimal comma, or with commas between its thousands
_NUMBER_WITH_COMMAS = re.compile(rb"[-+]?(?:\d+(?:\.\d{3})*,\d+(?:[eE][-+]?\d+)?|\d{1,3}(?:,\d{3})+(?:\.\d*)?)")
_BLANKS = bytes.maketrans(b"\t\f\v", b"   ")
# These start with the sign of a comment, and are none: a spreadsheet's error, such as #N/A or #DIV/0!, and a number's percent sign.
_NO_COMMENT = re.compile(rb'#N/A|#[A-Z/0]+[!?]|(?:(?<=[\d.])|(?<=[\d.] ))%(?= *(?:[-+.,;"\d\n]|$))')
# Newer releases of SciPy warn unless they are told which class to return.
_AS_ARRAY = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}


def _decode(data: bytes) -> bytes:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8).replace(b"\r", b"\n").replace("\u00a0".encode(), b" ").lstrip().rstrip(b"\x1a\0")


def _tidy(lines: bytes) -> bytes:
    """Without comments, blank lines or odd spelling."""
    lines = re.sub(rb"[dD](?<=[\d.].)(?=[-+\d])", b"e", lines.translate(_BLANKS))  # Fortran's exponents
    bare = re.sub(rb"[%#][^\n]*", lambda rest: rest[0] if _NO_COMMENT.match(lines, rest.start()) else b"", lines)
    return re.sub(rb" *\n[ \n]*", b"\n", bare).strip()


def _check_body(body: bytes, entries: int, width: int) -> None:
    lines = body.count(b"\n") + 1 if body else 0
    if lines < entries:
        raise InputError(f"it declares {entries} entries but holds {lines}: it is cut short, or the size is wrong")
    if lines > entries:
        raise InputError(f"it declares {entries} entries but holds {lines}")
    fault = re.search(rb"^(?!%s(?: +%s){%d}$).+" % (_NUMBER, _NUMBER, width - 1), body, re.MULTILINE)
    if fault:
        entry = body.count(b"\n", 0, fault.start()) + 1
        hint = " (is the file cut short?)" if entry == entries else ""
        raise InputError(f"entry {entry} is not {width} finite numbers: {fault[0][:60].decode(errors='replace')!r}{hint}")


def _read_matrix_market(words: list[str], text: bytes, square: bool) -> sp.csr_matrix:
    layout, field, symmetry = words
    if field == "pattern":
        raise InputError("it holds a pattern with no values")
    known = layout in ("coordinate", "array") and field in ("real", "double", "integer", "unsigned-integer", "complex")
    if not known or symmetry not in ("general", "symmetric", "hermitian", "skew-symmetric"):
        raise InputError(f"the header {layout + ' ' + field + ' ' + symmetry!r} is not one of Matrix Market's")

    sparse = layout == "coordinate"
    size_line, _, body = text.partition(b"\n")
    if not re.fullmatch(rb"\d{1,30}(?: +\d{1,30}){%d}" % (1 + sparse), size_line):
        raise InputError(f"the line of sizes is missing or wrong: {size_line[:60].decode(errors='replace')!r}")
    rows, columns, *count = map(int, size_line.split())
    dense_entries = rows * columns if symmetry == "general" else rows * (rows + 1) // 2
    entries = count[0] if sparse else dense_entries
    check_size(rows, columns, entries, square)
    _check_body(body, entries, 2 * sparse + 1 + (field == "complex"))

    header = f"%%MatrixMarket matrix {layout} {'complex' if field == 'complex' else 'real'} {'general' if sparse else symmetry}\n"
    try:
        matrix = sp.csr_matrix(scipy.io.mmread(io.BytesIO(header.encode() + re.sub(rb"(?<![eE])\+", b"", text) + b"\n"), **_AS_ARRAY))
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"an index is not a whole number from 1 to {max(rows, columns)}") from error
    return mirror(matrix, symmetry) if sparse and symmetry != "general" and rows == columns else matrix


def tidy_text(data: bytes) -> bytes:
    return _tidy(_decode(data))


def read_table(text: bytes) -> NDArray[Any]:
    """Tidy lines of numbers, as spreadsheets save them too: quoted, with separators left over, and perhaps under a heading."""
    if re.search(rb'"[-+ ]*\d+(?:[.,]\d+)*,\d[^"\n,]*"', text) or (b";" in text and re.search(rb"\d,\d", text)):
        raise InputError("its numbers have commas in them: save it with decimal points, and no separator of thousands")
    text = _tidy(re.sub(rb"(?m)[ ,;]+$", b"", re.sub(rb"\Asep=.\n", b"", text).replace(b'"', b"")))
    first, _, rest = text.partition(b"\n")
    names = re.split(rb" *[,;] *" if re.search(rb"[,;]", first) else rb" +", first.lower())
    if rest and all(re.match(rb"(?!nan|inf)[a-z_]", name) for name in names):
        if set(names) <= {b"x", b"y", b"z"} and names != sorted(names):
            raise InputError("its columns must come in the order x, y, z")
        text = rest
    if not text:
        raise InputError("it is empty")
    separator = rb" *[,;] *" if re.search(rb"[,;]", text) else rb" +"
    width = len(re.split(separator, text.partition(b"\n")[0]))
    fault = re.search(rb"^(?!%s(?:%s%s){%d}$).+" % (_NUMBER, separator, _NUMBER, width - 1), text, re.MULTILINE)
    if fault:
        hint = " (a minus sign goes in front)" if re.search(rb"\d-(?!\d)|\(\d", fault[0]) else ""
        if re.search(rb"(?i)nan|inf", fault[0]):
            raise InputError("it holds a NaN or an infinity")
        line = (fault[0] if re.search(rb"[^-+.\deE]", fault[0]) or width == 1 else text.partition(b"\n")[0])[:60].decode(errors="replace")
        raise InputError(f"it is in no known format, and not a table of numbers: {line!r}{hint}")
    return np.loadtxt(io.BytesIO(re.sub(rb"[,;]", b" ", text)), ndmin=2)


def _check_loads(text: bytes, table: NDArray[Any]) -> None:
    """Refuses a table that looks like more right-hand sides than it may be meant to hold."""
    if min(table.shape) == 1:
        return
    if all(_NUMBER_WITH_COMMAS.fullmatch(line.rstrip(b" ,;")) for line in text.split(b"\n")[-len(table) :]):
        raise InputError(
            "its commas may lie inside numbers or between columns: save it with decimal points, or with spaces between the columns"
        )
    if len(table) > 2 and table[0, 0] in (0, 1) and (np.diff(table[:, 0]) == 1).all():
        raise InputError("its first column counts the rows: leave it out, or if it is a right-hand side, save b as .npy or Matrix Market")


def read_text(data: bytes, square: bool, loads: bool = False) -> sp.csr_matrix | NDArray[Any]:
    """A square matrix, or else columns. With `loads`, those are right-hand sides, whose number nothing else tells."""
    data = _decode(data)
    header, _, rest = data.partition(b"\n")
    words = header.decode("latin-1").lower().lstrip("%").split()
    if len(words) >= 5 and words[:2] == ["matrixmarket", "matrix"]:
        return _read_matrix_market(words[2:5], _tidy(rest), square)
    if len(words) >= 4 and words[:2] == ["matrixmarket", "vector"] and not square:
        size, _, body = _tidy(rest).partition(b"\n")
        if words[2] == "coordinate":
            body = re.sub(rb"(?m)^(\S+)", rb"\1 1", body)
        numbers = size.split()
        if len(numbers) == 1 + (words[2] == "coordinate"):
            numbers.insert(1, b"1")
        return _read_matrix_market([*words[2:4], "general"], b" ".join(numbers) + b"\n" + body, square)
    if square or words[:1] == ["matrixmarket"]:
        cause = "in no known format" if data else "empty"
        raise InputError(f"it is {cause}, and does not start with '%%MatrixMarket matrix FORMAT FIELD SYMMETRY'")
    text = _tidy(data)
    table = read_table(text)
    if loads:
        _check_loads(text, table)
    return table
