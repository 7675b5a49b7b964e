"""`compare` times the system that a program saved, and recommends no worse an answer than cg's."""

import json
import math
from pathlib import Path

import pytest
from conftest import python

from sstepcg._compare import Run, recommend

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
