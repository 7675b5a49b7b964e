"""What the tests of whole programs share. CTest sets the environment that this reads."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1]
BUILD = Path(os.environ["SSTEPCG_BUILD"])
PETSC_DIR = Path(os.environ["SSTEPCG_PETSC_DIR"])
PLUGIN = f"-dll_append {shlex.quote(str(BUILD / 'libsstepcg.so'))}"

sys.path.insert(0, str(BUILD / "python"))
# For petsc4py: a KSP that has no type yet
SMALL_SYSTEM = """
A = PETSc.Mat().createAIJ((50, 50), nnz=1)
for i in range(50): A[i, i] = i + 1
A.assemble()
x, b = A.createVecs()
b.set(1)
ksp = PETSc.KSP().create()
ksp.setOperators(A)
ksp.getPC().setType("none")
"""


def petsc_has(feature):
    return f"#define PETSC_{feature} 1" in (PETSC_DIR / "include/petscconf.h").read_text()


def run(*command, options="", ranks=1, check=True, cwd=None, timeout=600, **environment):
    """Runs a program with the built Python package in view. The timeout turns a hang into a failure."""
    launcher = [os.environ["SSTEPCG_MPIEXEC"], "-n", str(ranks)] if ranks > 1 else []
    path = os.pathsep.join(filter(None, [str(BUILD / "python"), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path, "PETSC_DIR": str(PETSC_DIR), **environment}
    environment = {name: value for name, value in environment.items() if value is not None}
    words = [*launcher, *map(str, command), *shlex.split(options)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, text=True, env=environment, cwd=cwd, **pipes) as process:
        try:
            output = process.communicate(timeout=timeout)
        finally:
            process.terminate()  # a launcher that is killed leaves its ranks running
    result = subprocess.CompletedProcess(words, process.returncode, *output)
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def python(*arguments, **keywords):
    return run(sys.executable, *arguments, **keywords)


def ask(*flags):
    """What pkg-config says of this PETSc."""
    return shlex.split(run("pkg-config", *flags, next(PETSC_DIR.glob("lib/pkgconfig/[Pp][Ee]*.pc"))).stdout)


def compile_program(source: Path, program: Path, *flags: str) -> Path:
    """Builds a C program as a user of this PETSc would."""
    link = ["-lm", f"-Wl,-rpath,{ask('--variable=libdir')[0]}", "-Wl,--allow-shlib-undefined"]
    run(*ask("--variable=ccompiler"), source, "-o", program, *flags, *ask("--cflags", "--libs"), *link)
    return program


def number(pattern, text):
    return float(re.search(pattern, text)[1])


def solves(output):
    """The steps of each solve that -ksp_converged_reason reports. All must have converged."""
    assert "did not converge" not in output
    steps = [int(count) for count in re.findall(r"solve converged due to \w+ iterations (\d+)", output)]
    assert steps, output
    return steps


@pytest.fixture(scope="session")
def petsc4py():
    code = "import petsc4py.PETSc; print(open('/proc/self/maps').read())"
    if str((PETSC_DIR / "lib").resolve()) not in python("-c", code, check=False).stdout:
        pytest.skip("this Python has no petsc4py for this PETSc")


@pytest.fixture(scope="session")
def example(tmp_path_factory):
    """Builds one of PETSc's own example programs, unmodified, and without our library."""
    folder = tmp_path_factory.mktemp("examples")

    def build(name):
        source, program = PETSC_DIR / "share/petsc/examples/src" / name, folder / re.sub(r"\W", "_", name)
        if not source.exists():
            pytest.skip("PETSc's example programs are not installed")
        compiler = ask("--variable=fcompiler" if source.suffix == ".F90" else "--variable=ccompiler")
        if not compiler:
            pytest.skip("this PETSc has no Fortran")
        if source.suffix == ".F90":
            compiler.append("-ffree-line-length-none")
        link = ["-lm", f"-Wl,-rpath,{PETSC_DIR}/lib", "-Wl,--allow-shlib-undefined"]
        if not program.exists():
            run(*compiler, "-w", source, "-o", program, *ask("--cflags", "--libs"), *link, cwd=folder)
        return program

    return build
