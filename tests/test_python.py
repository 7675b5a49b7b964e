"""The Python package: registration, the typed helpers, and the two commands."""

import json
import re

import pytest
import scipy.io
import scipy.sparse as sp
from conftest import python

from sstepcg.model import PaperModel, TrafficModel, crossover

SOLVE = """
A = PETSc.Mat().createAIJ((50, 50), nnz=1)
for i in range(50): A[i, i] = i + 1
A.assemble()
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.getPC().setType("none")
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
other = sstepcg.Settings(6, True, False, False, "cholesky", 30, 1e-9, "power", "vec", "baseline", "off", (1.0, 50.0))
sstepcg.configure(ksp, **dataclasses.asdict(other))
assert sstepcg.settings(ksp) == other
pytest.raises(PETSc.Error, sstepcg.configure, ksp, s=17)
pytest.raises(OverflowError, sstepcg.configure, ksp, s=2**64 + 4)
pytest.raises(ValueError, sstepcg.configure, ksp, fused="maybe")
pytest.raises(TypeError, sstepcg.statistics, PETSc.KSP().create())
print(sstepcg.settings(ksp).s)
"""
    assert python("-c", code).stdout == "6\n"


@pytest.fixture
def matrix(tmp_path):
    line = sp.diags([-1, 2, -1], [-1, 0, 1], (30, 30))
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
    assert [run["s"] for run in ours] == [2, 4, 8]
    for run in data["runs"]:
        assert run["true_residual"] < 1e-9
        assert abs(run["steps"] - cg["steps"]) <= 3
        assert re.search(rf"^{run['solver']} .* {run['steps']} +{run['reductions']} .*CONVERGED_RTOL$", output, re.MULTILINE)
    assert cg["reductions"] > 2 * cg["steps"]
    assert ranks == 1 or pipecg["reductions"] >= pipecg["steps"]
    assert all(run["steps"] / run["s"] <= run["reductions"] <= run["steps"] / run["s"] + 6 for run in ours)
    assert plot.read_bytes().startswith(b"\x89PNG")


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
    assert gain(ranks) > 0 >= gain(ranks - 1)


def test_model_measures_its_rates(petsc4py):
    output = python("-m", "sstepcg", "model", "--measure", "--s", "4", ranks=2).stdout
    [bandwidth] = re.findall(r"bandwidth=([^,]+)", output)
    assert 0 < float(bandwidth) != TrafficModel.bandwidth
