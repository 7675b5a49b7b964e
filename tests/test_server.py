"""PETSc's linear solver server, in which the first rank runs the program and all ranks solve its systems."""

import re
import subprocess
from pathlib import Path

import pytest
from conftest import BUILD, PETSC_DIR, PLUGIN, SOURCE, compile_program, number, run, solves

MINOR = number(r"define PETSC_VERSION_MINOR +(\d+)", (PETSC_DIR / "include/petscversion.h").read_text())
# Before PETSc 3.20 a program asks for the server by a type of preconditioner, whose solver has a prefix.
OUTER, PREFIX = ("-ksp_type preonly -pc_type mpi", "mpi_") if MINOR < 20 else ("", "")
# A job that aborts would leave the server's shared memory behind.
PRIVATE = "-mpi_linear_solver_server_use_shared_memory 0"
CHOICES = [f"-{PREFIX}ksp_type sstepcg", f"-{PREFIX}ksp_type cg -sstepcg_replace_cg"]


@pytest.fixture(scope="module")
def program(tmp_path_factory: pytest.TempPathFactory) -> Path:
    flags = [f"-I{SOURCE}/include", f"-L{BUILD}", f"-Wl,-rpath,{BUILD}", "-lsstepcg"]
    return compile_program(SOURCE / "tests/interface/uses_server.c", tmp_path_factory.mktemp("server") / "uses_server", *flags)


def serve(program: Path, options: str, check: bool = True) -> subprocess.CompletedProcess[str]:
    common = f"-mpi_linear_solver_server {PRIVATE} {OUTER} -{PREFIX}pc_type jacobi -{PREFIX}ksp_converged_reason -ksp_sstepcg_summary"
    return run(program, options=f"{common} {options}", ranks=2, check=check, timeout=60)


@pytest.mark.parametrize("choice", CHOICES)
@pytest.mark.parametrize("how", [PLUGIN, f"{PLUGIN} -register", "-register -rows 500"], ids=["loaded", "both", "one rank solves"])
def test_it_solves_where_its_ranks_know_the_type(program: Path, how: str, choice: str) -> None:
    output = serve(program, f"{how} {choice}").stdout
    assert [int(steps) for steps in re.findall(r"\(0 failed\), (\d+) steps", output)] == solves(output)


@pytest.mark.parametrize("choice", CHOICES)
def test_registering_on_the_first_rank_alone_ends_the_job(program: Path, choice: str) -> None:
    result = serve(program, f"-register {choice}", check=False)
    assert result.returncode != 0
    assert "-dll_append" in result.stderr


def test_registering_does_no_harm_to_cg(program: Path) -> None:
    assert solves(serve(program, f"-register -{PREFIX}ksp_type cg").stdout)
