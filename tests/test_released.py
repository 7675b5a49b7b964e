"""What was written against the first release runs against this library."""

import io
import re
import shlex
import subprocess
import tarfile

import pytest
from conftest import BUILD, PETSC_DIR, SOURCE, ask, number, python, run, solves

RELEASE = "3e5e9c1"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(f"git archive {RELEASE} include share tutorials", shell=True, cwd=SOURCE, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy of the source has no history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        for member in filter(tarfile.TarInfo.isfile, files):
            (folder / member.name).parent.mkdir(exist_ok=True)
            (folder / member.name).write_bytes(files.extractfile(member).read())
    return folder


@pytest.mark.parametrize(("source", "language"), [("minimal.c", "c"), ("poisson.cpp", "cxx"), ("minimal.F90", "f")])
def test_tutorial_with_the_released_header(release, source, language):
    flags = [f"-I{release}/include", f"-L{BUILD}", f"-Wl,-rpath,{BUILD}:{PETSC_DIR}/lib", "-Wl,--allow-shlib-undefined"]
    if language == "f":
        modules = list(BUILD.glob("**/sstepcg.mod"))
        if not modules:
            pytest.skip("this build has no Fortran")
        flags += [f"-I{modules[0].parent}", "-ffree-line-length-none", "-lsstepcg_fortran"]
    program = release / language
    compiler = ask(f"--variable={language}compiler")
    run(*compiler, "-w", release / "tutorials" / source, "-o", program, *flags, "-lsstepcg", *ask("--cflags", "--libs"), "-lm", cwd=release)
    published = f"-options_file {shlex.quote(str(release / 'share/published.opts'))}"
    assert number(r"residual +(\S+)", run(program, ranks=2).stdout) < 1e-6
    output = run(program, options=f"{published} -ksp_converged_reason", ranks=2).stdout
    assert solves(output)
    assert number(r"residual +(\S+)", output) < 1e-3  # they test another norm, and the Fortran program prints an absolute one


def test_python_tutorial(petsc4py, release):
    assert number(r"residual +(\S+)", python(release / "tutorials/with_petsc4py.py", ranks=2).stdout) < 1e-6


def test_header_keeps_its_declarations(release):
    def declarations(folder):
        text = re.sub(r"/\*.*?\*/|//[^\n]*", "", (folder / "include/sstepcg.h").read_text(), flags=re.DOTALL)
        return {" ".join(found.split()) for found in re.findall(r"PetscErrorCode\s+KSP\w+\([^)]*\)|typedef enum \{[^}]*\}", text)}

    assert len(declarations(release)) > 25
    assert declarations(release) <= declarations(SOURCE)
