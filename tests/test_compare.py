"""`compare` times the system that a program saved, and recommends no worse an answer than cg's."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import scipy.sparse as sp
from conftest import python

from sstepcg._compare import Run, recommend
from sstepcg._files import read_system

# A chain of springs between nodes of 3 unknowns. It saves its system as `saved`, and prints cg's steps.
PROGRAM = """
import sys, numpy as np
from petsc4py import PETSc
comm, random = PETSc.COMM_WORLD, np.random.default_rng(0)
nodes = PETSc.LGMap().create(range(20 * comm.rank, 20 * comm.rank + 21), bsize=3)
A = PETSc.Mat().create()
A.setSizes(3 * (20 * comm.size + 1), bsize=3), A.setType(sys.argv[1]), A.setLGMap(nodes, nodes), A.setUp()
for node in range(20):
    root = np.eye(3) + 0.9 * random.random((3, 3))
    A.setValuesBlockedLocal([node, node + 1], [node, node + 1], np.kron([[2, -1], [-1, 2]], root.T @ root), addv=True)
A.assemble()
x, b = A.createVecs()
b.setRandom()
viewer = PETSc.Viewer().createBinary("saved", "w")
A.view(viewer), b.view(viewer), viewer.destroy()
ksp = PETSc.KSP().create()
ksp.setOperators(A.convert("aij")), ksp.setType("cg"), ksp.pc.setType("pbjacobi"), ksp.setTolerances(rtol=1e-8), ksp.solve(b, x)
PETSc.Sys.Print(ksp.its)
"""


@pytest.mark.usefixtures("petsc4py")
@pytest.mark.parametrize("kind", ["aij", "is"])
def test_cg_takes_the_programs_own_steps(tmp_path: Path, kind: str) -> None:
    if kind == "is" and python("-c", "from petsc4py import PETSc; exit(PETSc.Sys.getVersion() < (3, 21))", check=False).returncode:
        pytest.skip("PETSc saves a MATIS from 3.21")
    steps = int(python("-c", PROGRAM, kind, ranks=2, cwd=tmp_path).stdout)
    python("-m", "sstepcg", "compare", "saved", "--s", "4", "--json", "runs.json", "-pc_type", "pbjacobi", cwd=tmp_path)
    assert json.loads((tmp_path / "runs.json").read_text())["runs"][0]["steps"] == steps


LINE = sp.diags([-1.0, 2, -1], [-1, 0, 1], (20, 20))
GRID = sp.kronsum(LINE, LINE).tocsr()
NOISE = np.random.default_rng(0).random((400, 3))
# An eigenvector of GRID, which takes one step
MODE = np.kron(*2 * [np.sin(np.pi * np.arange(1, 21) / 21)])


def compared(folder: Path, b: Any, options: str = "", ranks: int = 1, matrix: Any = GRID) -> tuple[str, Any]:
    """What `compare` prints, and its JSON."""
    sp.save_npz(folder / "A.npz", matrix)
    np.save(folder / "b.npy", b)
    result = python("-m", "sstepcg", options=f"compare A.npz b.npy --s 4 --json runs.json {options}", ranks=ranks, cwd=folder)
    return result.stdout, json.loads((folder / "runs.json").read_text())


@pytest.mark.usefixtures("petsc4py")
@pytest.mark.parametrize("ranks", [1, 2])
def test_several_columns_are_solved_together(tmp_path: Path, ranks: int) -> None:
    b = np.column_stack([NOISE * [1, 1e9, 1e-9], np.zeros(400)])
    alone = [compared(tmp_path, column, ranks=ranks)[1]["runs"] for column in b.T[:3]]
    _, data = compared(tmp_path, b, ranks=ranks)
    assert (data["format"], data["rows"], data["columns"]) == (1, 400, 4)
    cg, _, ours = data["runs"]
    assert cg["steps"] == sum(runs[0]["steps"] for runs in alone) == pytest.approx(ours["steps"], rel=0.05)
    for run in (cg, ours):
        residuals = [column["true_residual"] for column in run["columns"]]
        assert residuals == pytest.approx([*(runs[0]["true_residual"] for runs in alone), 0], rel=0.01)
        assert run["true_residual"] == max(residuals)
        assert run["reason"] == "CONVERGED_RTOL"
    assert cg["reductions"] > 2 * cg["steps"]
    assert 0 < ours["reductions"] <= 1.5 * max(runs[2]["reductions"] for runs in alone)


@pytest.mark.usefixtures("petsc4py")
def test_a_failed_column_shows_though_the_last_converges(tmp_path: Path) -> None:
    """The failed column is tiny beside the others, and its own residual is small enough to pass for a solution."""
    output, data = compared(tmp_path, np.column_stack([MODE, 1e-12 * NOISE[:, 0], MODE]), "-ksp_max_it 40", ranks=2)
    for run in data["runs"]:
        assert [column["reason"].startswith("CONVERGED") for column in run["columns"]] == [True, False, True]
        assert run["reason"].startswith("DIVERGED")
        assert 1e-7 < run["true_residual"] < 0.1
        assert run["history"][-1][0] >= 40
    assert output.count("failed on 1 of 3 columns: 2\n") == 3


@pytest.mark.usefixtures("petsc4py")
def test_a_column_that_only_passes_the_test_shows(tmp_path: Path) -> None:
    _, data = compared(tmp_path, np.column_stack([NOISE[:, 0], 1e9 * MODE]), "-ksp_convergence_test skip -ksp_max_it 1")
    for run in (data["runs"][0], data["runs"][2]):
        assert [column["reason"] == "NO_SOLUTION" for column in run["columns"]] == [True, False]
        assert run["reason"] == "NO_SOLUTION"


@pytest.mark.usefixtures("petsc4py")
def test_each_column_loses_its_part_in_the_null_space(tmp_path: Path) -> None:
    singular = sp.csr_matrix(GRID - sp.diags(GRID @ np.ones(400)))
    _, data = compared(tmp_path, NOISE + np.array([0, 5, -9]), "--null-space constant --solves 2", ranks=2, matrix=singular)
    assert [run["true_residual"] < 1e-7 for run in data["runs"]] == 3 * [True]


@pytest.mark.usefixtures("petsc4py")
@pytest.mark.parametrize("form", ["DEFAULT", "NATIVE"])
def test_a_dense_matrix_as_petsc_saves_it(tmp_path: Path, form: str) -> None:
    code = f"""
import numpy as np
from petsc4py import PETSc
B = PETSc.Mat().createDense((400, 3))
B.setUp()
B.getDenseArray()[:] = np.load("b.npy")[slice(*B.getOwnershipRange())]
B.assemble()
viewer = PETSc.Viewer().createBinary("saved", "w")
viewer.pushFormat(PETSc.Viewer.Format.{form})
B.view(viewer), viewer.destroy()
"""
    sp.save_npz(tmp_path / "A.npz", GRID)
    np.save(tmp_path / "b.npy", NOISE)
    python("-c", code, ranks=2, cwd=tmp_path)
    np.testing.assert_array_equal(read_system(tmp_path / "A.npz", tmp_path / "saved", False).rhs, NOISE)


@pytest.mark.parametrize(
    ("reason", "cg", "residuals", "expected"),
    [
        ("CONVERGED_RTOL", 1e-8, (1e-8, 4e-8), "-ksp_sstepcg_s 8"),
        ("CONVERGED_RTOL", 1e-8, (1e-8, 6e-8), "-ksp_sstepcg_s 4"),
        ("CONVERGED_RTOL", 1e-8, (1e-3, 1e-3), "stay with cg."),
        ("CONVERGED_RTOL", 0, (2e-16, 2e-16), "-ksp_sstepcg_s 8"),
        ("DIVERGED_ITS", 1e-7, (1e-2, 1e-2), "stay with cg."),
        ("DIVERGED_NANORINF", math.nan, (1e-8, 1e-8), "-ksp_sstepcg_s 8"),
    ],
)
def test_a_faster_run_with_a_far_worse_residual_is_passed_over(
    reason: str, cg: float, residuals: tuple[float, float], expected: str
) -> None:
    ours = [Run("sstepcg", s, 9, 2, 1 / s, residual, "CONVERGED_RTOL", []) for s, residual in zip((4, 8), residuals, strict=True)]
    assert recommend([Run("cg", None, 9, 9, 1, cg, reason, []), *ours], [], False)[-1].endswith(expected)
