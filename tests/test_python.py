"""The Python package: registration, the typed helpers, and the two commands."""

import json
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from conftest import SMALL_SYSTEM, python, run

from sstepcg._compare import Run, recommend
from sstepcg.model import PaperModel, TrafficModel, crossover

SOLVE = f"""{SMALL_SYSTEM}
ksp.setTolerances(rtol=1e-10)
ksp.setType("sstepcg")
ksp.setFromOptions()
ksp.solve(b, x)
assert (b - A * x).norm() < 1e-8
"""
INIT = "import petsc4py; petsc4py.init(['name', '-ksp_sstepcg_s', '3'])"
IMPORT = "from petsc4py import PETSc"


@pytest.mark.parametrize("lines", [["import sstepcg", INIT, IMPORT], [INIT, "import sstepcg", IMPORT], [INIT, IMPORT, "import sstepcg"]])
def test_any_order_of_imports_keeps_the_users_options(petsc4py, lines):
    assert python("-c", "\n".join([*lines, SOLVE, "print(sstepcg.settings(ksp).s)"])).stdout == "3\n"


def test_helpers(petsc4py):
    code = f"""
import dataclasses, pytest, sstepcg
{IMPORT}
{SOLVE}
done = sstepcg.statistics(ksp)
assert done.matmults >= ksp.its > 2 * done.reductions > 0 and done.interval[0] < 2 and done.interval[1] > 49, done
other = sstepcg.Settings(6, True, False, False, "cholesky", 30, 1e-9, "power", "vec", "baseline", "off", (1.0, 50.0), 1.5, 7.0, True)
sstepcg.configure(ksp, **dataclasses.asdict(other))
assert sstepcg.settings(ksp) == other
pytest.raises(PETSc.Error, sstepcg.configure, ksp, s=17)
pytest.raises(OverflowError, sstepcg.configure, ksp, s=2**64 + 4)
pytest.raises(ValueError, sstepcg.configure, ksp, fused="maybe")
pytest.raises(TypeError, sstepcg.statistics, PETSc.KSP().create())
print(sstepcg.settings(ksp).s)
"""
    assert python("-c", code).stdout == "6\n"


# Prints the reason, the relative b - Ax of each of six columns, and the reductions of KSPMatSolve() and of each column alone.
MAT_SOLVE = """
import ctypes, json, sys, numpy as np, petsc4py, scipy.sparse as sp, sstepcg
petsc4py.init(sys.argv[1:])
from petsc4py import PETSc
line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (20, 20))
whole, loads = sp.kronsum(line, line).tocsr(), np.random.default_rng(0).random((400, 6)) * 100.0 ** np.arange(6)
B = PETSc.Mat().createDense(loads.shape)
B.setUp()
mine = slice(*B.getOwnershipRange())
B.getDenseArray()[:] = loads[mine]
B.assemble()
part = whole[mine]
A = PETSc.Mat().createAIJ(whole.shape, csr=(part.indptr.astype(PETSc.IntType), part.indices.astype(PETSc.IntType), part.data))
ksp, X = PETSc.KSP().create(), B.duplicate()
ksp.setOperators(A), ksp.setType(sys.argv[1]), ksp.pc.setType("jacobi"), ksp.setTolerances(rtol=1e-8), ksp.setFromOptions()

def reductions():  # sstepcg.statistics() takes no KSP whose type is cg
    count = np.ctypeslib.as_ctypes_type(PETSc.IntType)()
    assert not ctypes.CDLL(str(sstepcg.library_path())).KSPSStepCGGetCount(ctypes.c_void_p(ksp.handle), 1, ctypes.byref(count))
    return count.value

counted = sys.argv[1] == "sstepcg" or PETSc.Options().hasName("sstepcg_replace_cg")
ksp.matSolve(B, X) if hasattr(ksp, "matSolve") else sstepcg.mat_solve(ksp, B, X)
result = {"reason": ksp.getConvergedReason(), "together": counted and reductions(), "alone": [], "residuals": []}
for j in range(6):
    b, x = B.getColumnVector(j), X.getColumnVector(j)
    result["residuals"].append((b - A * x).norm() / b.norm())
    ksp.solve(b, x)
    result["alone"].append(counted and reductions())
PETSc.Sys.Print(json.dumps(result))
"""


@pytest.mark.usefixtures("petsc4py")
@pytest.mark.parametrize("ranks", [1, 2])
def test_mat_solve_shares_reductions(ranks: int) -> None:
    cg = json.loads(python("-c", MAT_SOLVE, "cg", ranks=ranks).stdout)
    for options in ("sstepcg", "cg -sstepcg_replace_cg", "cg -sstepcg_replace_cg -ksp_sstepcg_s 4"):
        ours = json.loads(python("-c", MAT_SOLVE, options=options, ranks=ranks).stdout)
        assert ours["reason"] == cg["reason"] > 0
        assert (np.array(ours["residuals"]) <= np.minimum(2 * np.array(cg["residuals"]), 2e-8)).all(), options
        assert 0 < ours["together"] <= 1.5 * max(ours["alone"]), options


@pytest.mark.usefixtures("petsc4py")
def test_mat_solve_raises_errors() -> None:
    code = f"""
import pytest, sstepcg
{IMPORT}
{SOLVE}
pytest.raises(TypeError, sstepcg.mat_solve, ksp, b, x)
pytest.raises(TypeError, sstepcg.mat_solve, ksp, PETSc.Mat(), PETSc.Mat())
pytest.raises(PETSc.Error, sstepcg.mat_solve, ksp, A, A.copy())
"""
    python("-c", code)


@pytest.fixture
def matrix(tmp_path):
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (30, 30))
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.kronsum(line, line))
    return (tmp_path / "A.mtx").rename(tmp_path / "my $x_{$ matrix.mtx")


@pytest.mark.parametrize("ranks", [1, 2])
def test_compare(petsc4py, matrix, ranks):
    report, plot = matrix.with_name("out.json"), matrix.with_name("out.png")
    output = python("-m", "sstepcg", "compare", matrix, "-ksp_rtol", "1e-10", "--json", report, "--plot", plot, ranks=ranks).stdout
    data = json.loads(report.read_text())
    assert list(data) == ["format", "matrix", "rows", "entries", "ranks", "options", "runs"]
    assert (data["format"], data["rows"], data["ranks"]) == (1, 900, ranks)
    cg, pipecg, *ours = data["runs"]
    assert list(cg) == ["solver", "s", "steps", "reductions", "seconds", "true_residual", "reason", "history"]
    assert [row["s"] for row in ours] == [2, 4, 8]
    for row in data["runs"]:
        assert row["true_residual"] < 1e-9
        assert abs(row["steps"] - cg["steps"]) <= 3
        assert re.search(rf"^{row['solver']} .* {row['steps']} +{row['reductions']} .*CONVERGED_RTOL$", output, re.MULTILINE)
    assert cg["reductions"] > 2 * cg["steps"]
    assert ranks == 1 or pipecg["reductions"] >= pipecg["steps"]
    assert all(row["steps"] / row["s"] <= row["reductions"] <= row["steps"] / row["s"] + 6 for row in ours)
    assert plot.read_bytes().startswith(b"\x89PNG")
    assert "b is ones" in output
    assert output.splitlines()[-1].startswith("Recommendation: ")


def test_compare_shows_no_wrong_x_as_converged(petsc4py, tmp_path):
    line = np.diag([1.0, 2, 2, 2, 2, 1]) - np.eye(6, k=1) - np.eye(6, k=-1)
    np.save(tmp_path / "singular.npy", np.kron(line, np.eye(6)) + np.kron(np.eye(6), line))
    for options in ([], ["-ksp_convergence_test", "skip", "-ksp_max_it", "3"]):
        output = python("-m", "sstepcg", "compare", tmp_path / "singular.npy", *options).stdout
        assert "CONVERGED" not in output
        assert ("NO_SOLUTION" in output) >= bool(options)
        assert "default b of ones may be inconsistent" in output


def test_compare_takes_the_dumps_of_a_program(petsc4py, example, tmp_path):
    views = "-ksp_view_mat binary -ksp_view_pmat binary -ksp_view_rhs binary"
    for options in ("", "-mat_type sbaij -mat_ignore_lower_triangular"):
        run(example("ksp/ksp/tutorials/ex2.c"), options=f"{views} -pc_type jacobi {options}", cwd=tmp_path)
        output = python("-m", "sstepcg", "compare", "binaryoutput", cwd=tmp_path).stdout
        assert "56 rows, 250 entries" in output
        assert "b is from 'binaryoutput'" in output
        assert output.count("CONVERGED_RTOL") == 5


@pytest.mark.parametrize(
    ("seconds", "reason", "ending"),
    [
        (0.5, "CONVERGED_RTOL", "use -pc_type jacobi -x 'a b' -ksp_type sstepcg -ksp_sstepcg_s 8"),
        (0.95, "CONVERGED_RTOL", "stay with cg."),
        (0.5, "NO_SOLUTION", "stay with cg."),
    ],
)
def test_recommendation(seconds, reason, ending):
    runs = [Run("cg", None, 9, 9, 1, 0, "CONVERGED_RTOL", []), Run("sstepcg", 8, 9, 2, seconds, 0, reason, [])]
    assert recommend(runs, ["-x", "a b"], False)[-1] == f"Recommendation: {ending}"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["absent.mtx"], "No such file"), (["A.mtx", "--json", "A.mtx"], "overwritten"), (["A.mtx", "-pc_type", "absent"], "absent")],
)
def test_compare_fails_in_one_line_on_all_ranks(petsc4py, matrix, arguments, cause):
    content = matrix.read_bytes()
    matrix = matrix.rename(matrix.with_name("A.mtx"))
    result = python("-m", "sstepcg", "compare", *arguments, ranks=2, check=False, cwd=matrix.parent)
    assert result.returncode == 2
    [line] = re.findall(r"^sstepcg: .*", result.stderr, re.MULTILINE)
    assert cause in line
    assert "Traceback" not in result.stderr
    assert matrix.read_bytes() == content


def test_model_gives_the_papers_critical_process_counts():
    output = python("-m", "sstepcg", "model", "--form", "paper").stdout
    weak = [int(line.split()[1]) for line in output.partition("Weak")[2].splitlines()[2:]]
    assert weak == [338, 338, 646, 1449, 3469, 8580, 21621, 55115, 141582]


@pytest.mark.parametrize("model", [PaperModel(), TrafficModel(fused=False)])
@pytest.mark.parametrize("strong", [False, True])
def test_crossover_is_the_first_win(model, strong):
    def gain(ranks):
        rows = 10**5 / (ranks if strong else 1)
        return model.cg_step(rows, ranks) - model.sstep_step(rows, ranks, 4)

    ranks = crossover(model, 10**5, 4, strong=strong)
    assert gain(ranks) > 0
    assert ranks == 1 or gain(ranks - 1) <= 0


def test_model_measures_its_rates(petsc4py):
    output = python("-m", "sstepcg", "model", "--measure", "--s", "4", ranks=2).stdout
    [bandwidth] = re.findall(r"bandwidth=([^,]+)", output)
    assert 0 < float(bandwidth) != TrafficModel.bandwidth


def compared(*arguments, ranks=2):
    """The steps of cg and of sstepcg, and cg's reductions."""
    output = python("-m", "sstepcg", "compare", *arguments, "--s", "4", ranks=ranks).stdout
    assert output.count("CONVERGED") == 3, output
    cg, ours = (re.search(rf"^{name} +(\d+) +(\d+)", output, re.MULTILINE) for name in ("cg", "sstepcg s=4"))
    return int(cg[1]), int(ours[1]), int(cg[2])


def test_compare_takes_a_null_space_and_several_solves(petsc4py, tmp_path):
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (20, 20)) - sp.diags([1.0] + [0] * 18 + [1])
    scipy.io.mmwrite(tmp_path / "A.mtx", sp.kronsum(line, line))
    once, thrice = (compared(tmp_path / "A.mtx", "--null-space", "constant", "--solves", count) for count in (1, 3))
    assert once[0] == once[1] == thrice[1]
    assert thrice[2] > 2.9 * once[2]
    np.savetxt(tmp_path / "v.txt", np.arange(400))
    assert (
        "not a null space" in python("-m", "sstepcg", "compare", tmp_path / "A.mtx", "--null-space", tmp_path / "v.txt", check=False).stderr
    )


def test_compare_takes_coordinates_or_their_modes(petsc4py, tmp_path):
    """A cantilever of bars, which bends."""
    points = np.array([(x, y) for x in range(81) for y in range(5)], float)
    pairs = [(i, j) for i in range(len(points)) for j in range(max(0, i - 6), i) if np.abs(points[i] - points[j]).max() == 1]
    stretch = sp.lil_matrix((len(pairs), points.size))
    for bar, (i, j) in enumerate(pairs):
        stretch[bar, [2 * i, 2 * i + 1, 2 * j, 2 * j + 1]] = [*(points[i] - points[j]), *(points[j] - points[i])]
    scipy.io.mmwrite(tmp_path / "A.mtx", (stretch.T @ stretch).tocsr()[10:, 10:])
    x, y = points[5:].T
    np.savetxt(tmp_path / "xy.csv", points[5:], delimiter=",", header="x,y", comments="")
    np.savetxt(tmp_path / "modes.txt", np.array([np.ravel(mode, "F") for mode in ([x**0, 0 * x], [0 * x, x**0], [-y, x])]).T)
    common = [tmp_path / "A.mtx", "-pc_type", "gamg"]
    without = compared(*common, "--block-size", "2")
    by_coordinates = compared(*common, "--coordinates", tmp_path / "xy.csv")
    by_modes = compared(*common, "--block-size", "2", "--near-null-space", tmp_path / "modes.txt")
    assert by_coordinates[0] == by_modes[0] < 0.7 * without[0]
    assert abs(by_coordinates[1] - by_coordinates[0]) <= 1
