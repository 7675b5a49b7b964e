"""Programs that users run: PETSc's own examples, unmodified, our tutorials, and the benchmark driver."""

import re
from pathlib import Path

import pytest
from conftest import BUILD, PETSC_DIR, PLUGIN, SOURCE, ask, number, petsc_has, python, run, solves

EXAMPLES = {
    "ksp/ksp/tutorials/ex1.c": (1, "-n 200"),
    "ksp/ksp/tutorials/ex2.c": (2, "-m 60 -n 60"),
    "ksp/ksp/tutorials/ex2f.F90": (2, "-m 40 -n 40 -pc_type jacobi"),
    "ksp/ksp/tutorials/ex3.c": (2, "-m 30"),
    "ksp/ksp/tutorials/ex12.c": (2, "-m 40 -n 40"),
    "ksp/ksp/tutorials/ex16.c": (2, "-m 40 -n 40 -ntimes 4"),
    "ksp/ksp/tutorials/ex23.c": (3, "-n 200"),
    "ksp/ksp/tutorials/ex29.c": (2, "-da_refine 5 -pc_type hypre" if petsc_has("HAVE_HYPRE") else "-da_refine 5 -pc_type mg"),
    "ksp/ksp/tutorials/ex34.c": (2, "-da_refine 1 -pc_type jacobi"),
    "ksp/ksp/tutorials/ex45.c": (2, "-da_refine 2 -pc_type jacobi"),
    "ksp/ksp/tutorials/ex46.c": (2, "-da_refine 3"),
    "ksp/ksp/tutorials/ex56.c": (1, "-ne 9 -pc_type gamg -use_mat_nearnullspace -two_solves"),
    "ksp/ksp/tutorials/ex71.c": (4, "-pde_type Poisson -dim 2 -cells 16,16 -pc_bddc_coarse_redundant_pc_type svd"),
    "snes/tutorials/ex5.c": (2, "-da_refine 3 -pc_type jacobi"),
    "ts/tutorials/ex13.c": (2, "-da_refine 2 -ts_max_steps 5 -pc_type jacobi"),
    "tao/bound/tutorials/jbearing2.c": (2, "-mx 30 -my 30 -tao_type gpcg -tao_gatol 1e-5 -tao_view"),
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_petsc_example_takes_cgs_steps(example, name, tmp_path):
    if name.startswith("tao") and petsc_has("USE_COMPLEX"):
        pytest.skip("TAO needs real scalars")
    ranks, options = EXAMPLES[name]
    prefixes = ["", "tao_gpcg_"] if name.startswith("tao") else [""]  # it has a prefix in newer releases

    def output(solver):
        keys = "".join(f" -{prefix}ksp_type {solver} -{prefix}ksp_converged_reason -{prefix}ksp_view" for prefix in prefixes)
        text = run(example(name), options=f"{PLUGIN} {options}{keys}", ranks=ranks, cwd=tmp_path).stdout
        assert f"type: {solver}" in text
        return text

    cg, ours = solves(output("cg")), solves(output("sstepcg"))
    print(f"{name}: {len(cg)} solves, {sum(cg)} steps with cg, {sum(ours)} with sstepcg")
    assert sum(ours) <= 1.1 * sum(cg) + 3 * len(cg)


@pytest.mark.parametrize(
    ("ranks", "options"), [(1, ""), (2, "-m 30 -n 30"), (2, "-m 20 -n 20 -pc_type jacobi"), (1, "-m 30 -n 30 -pc_type gamg")]
)
def test_ex2_prints_cgs_very_lines(example, ranks, options):
    monitors = f"{PLUGIN} {options} -ksp_monitor_short -ksp_converged_rate -ksp_type"
    cg, ours = (run(example("ksp/ksp/tutorials/ex2.c"), options=f"{monitors} {solver}", ranks=ranks).stdout for solver in ("cg", "sstepcg"))
    assert cg.count("Residual norm") > 3
    if "DEPRECATION" in cg:  # the option then prints every digit
        cg, ours = (re.sub(r"(?<=Residual norm )\S+", lambda norm: f"{float(norm[0]):g}", text) for text in (cg, ours))
    assert ours == cg


@pytest.mark.parametrize(
    ("name", "ranks", "options"),
    [
        ("ex54", 2, "-ne 49 -alpha 1e-3"),
        ("ex55", 2, "-ne 29 -alpha 1e-3 -use_coordinates"),
        ("ex56", 1, "-ne 9 -use_mat_nearnullspace -two_solves"),
    ],
)
def test_gamg_examples_take_cgs_steps_with_the_form(example, name, ranks, options):
    keys = f"{PLUGIN} {options} -pc_type gamg -ksp_converged_reason -ksp_view -ksp_sstepcg_fused on -ksp_type"
    cg, ours = (run(example(f"ksp/ksp/tutorials/{name}.c"), options=f"{keys} {solver}", ranks=ranks).stdout for solver in ("cg", "sstepcg"))
    print(f"{name}: {solves(cg)} steps with cg, {solves(ours)} with sstepcg")
    assert solves(ours) == solves(cg)
    assert re.search(r"native smoothers on (\d+) of \1 smoothed", ours)


@pytest.mark.parametrize(
    ("option", "expected"),
    [
        ("-help", [r"-ksp_sstepcg_s:? <.*4.*>: Steps in a block", "-ksp_sstepcg_gram_solver", "-ksp_sstepcg_fused"]),
        ("-ksp_view", ["s = 4", "back end: host", r"Chebyshev interval: \[", r"\d+ blocks .* \d+ reductions"]),
        ("-log_view", [rf"SStepCG{phase} +\d+ 1.0 \S+ \S+ [1-9]" for phase in ("Basis", "Products", "Gram", "Update")]),
        ("-log_view -ksp_sstepcg_fused on", [r"SStepCGFused +\d+ 1.0 \S+ \S+ [1-9]", "SStepCGReduce"]),
        ("-log_view -ksp_sstepcg_fused on -pc_type gamg", [r"SStepCGCycle +\d+ 1.0 \S+ \S+ [1-9]", "SStepCGFormSetUp"]),
        ("-citations", ["Gauss-Seidel"]),
        ("-info :ksp -ksp_sstepcg_eigenvalues 0,0.5", ["Ritz values refute"]),
    ],
)
def test_petscs_reports(option, expected):
    output = run(BUILD / "bin/poisson", options=f"-pc_type jacobi {option}").stdout
    for pattern in expected:
        assert re.search(pattern, output), pattern


def test_plugin_loads_from_the_environment(example):
    output = run(example("ksp/ksp/tutorials/ex2.c"), options="-ksp_view", PETSC_OPTIONS=f"{PLUGIN} -ksp_type sstepcg").stdout
    assert "type: sstepcg" in output


def check_tutorial(result):
    assert number(r"(\d+) steps", result.stdout) > 0
    assert number(r"residual +(\S+)", result.stdout) < 1e-6


@pytest.mark.parametrize("command", ["minimal", "minimal_fortran", "poisson -da_refine 1 -pc_type gamg", "poisson -pc_type hypre"])
def test_compiled_tutorial(command):
    name, _, options = command.partition(" ")
    if ("hypre" in options and not petsc_has("HAVE_HYPRE")) or ("fortran" in name and not (BUILD / "libsstepcg_fortran.so").exists()):
        pytest.skip("this PETSc lacks hypre or Fortran")
    check_tutorial(run(BUILD / "bin" / name, options=options, ranks=2))


@pytest.mark.parametrize("ranks", [1, 2])
def test_load_cases_tutorial(ranks: int) -> None:
    """The block moves nearly as a beam does, whose length is 4 and whose section is a unit square."""
    output = run(BUILD / "bin/load_cases", ranks=ranks).stdout
    cases = [[float(word) for word in line] for line in re.findall(r"displacements (\S+) (\S+) (\S+), relative residual (\S+)", output)]
    assert len(cases) == 6
    assert all(case[3] < 2e-8 for case in cases)
    young, shear, inertia, torsion = 1040, 400, 1 / 12, 0.1406
    deflection, bending = 4**3 / (3 * young * inertia) + 1.2 * 4 / shear, 4**2 / (2 * young)
    beam = [(0, 4 / young), (1, deflection), (2, deflection), (1, 0.5 * 4 / (6 * shear * torsion)), (2, bending), (1, bending)]
    for case, (axis, expected) in zip(cases, beam, strict=True):
        assert case[axis] == pytest.approx(expected, rel=0.1)
    assert 4 * number(r"(\d+) reductions", output) < number(r"(\d+) steps", output)


def test_several_columns_from_fortran(tmp_path: Path) -> None:
    """The program itself compares each column's b - Ax with cg's."""
    modules = list(BUILD.glob("**/sstepcg.mod"))
    if not modules:
        pytest.skip("this build has no Fortran")
    flags = [f"-I{modules[0].parent}", "-ffree-line-length-none", f"-L{BUILD}", "-lsstepcg_fortran", "-lsstepcg"]
    flags += [*ask("--cflags", "--libs"), f"-Wl,-rpath,{BUILD}:{PETSC_DIR}/lib", "-Wl,--allow-shlib-undefined"]
    run(*ask("--variable=fcompiler"), SOURCE / "tests/interface/columns.F90", "-o", "columns", *flags, cwd=tmp_path)
    for ranks in (1, 2):
        output = run(tmp_path / "columns", options="-pc_type jacobi -ksp_rtol 1e-8", ranks=ranks).stdout
        assert 0 < number(r"(\d+) reductions together", output) <= 1.5 * number(r"(\d+) alone", output)


@pytest.mark.parametrize(("name", "module"), [("with_petsc4py.py", "petsc4py"), ("with_fenicsx.py", "dolfinx")])
def test_python_tutorial(petsc4py, name, module):
    if python("-c", f"import {module}", check=False).returncode:
        pytest.skip(f"this Python has no {module} for this PETSc")
    check_tutorial(python(SOURCE / "tutorials" / name, ranks=2))


def test_benchmark_puts_icc_on_the_blocks():
    output = run(BUILD / "bin/sstepcg-bench", options="-size 6 -solvers cg -pcs icc -log_view", ranks=2).stdout
    assert re.findall(r"^Mat\w+Num\b", output, re.MULTILINE) == ["MatCholFctrNum"]


@pytest.mark.parametrize("problem", ["poisson", "elasticity"])
def test_benchmark_solves_one_system_on_any_ranks_and_in_any_format(problem):
    steps = []
    for ranks in (1, 2):
        for form in ("aij", "baij", "sbaij"):
            options = f"-problem {problem} -size 5 -varying -format {form} -solvers cg"
            header, line = map(str.split, run(BUILD / "bin/sstepcg-bench", options=options, ranks=ranks).stdout.splitlines())
            row = dict(zip(header, line, strict=True))
            assert float(row["residual"]) < 1e-6, (ranks, form)
            steps.append(int(row["steps"]))
    assert max(steps) - min(steps) <= 2


def test_benchmark_counts_and_delays_reductions():
    output = run(BUILD / "bin/sstepcg-bench", options="-points 7 -size 10 -solvers cg,pipecg,sstepcg:4 -latency 2000", ranks=2).stdout
    header, *lines = map(str.split, output.splitlines())
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    assert [row["solver"] for row in rows] == ["cg", "pipecg", "sstepcg:4"]
    for row in rows:
        assert float(row["residual"]) < 1e-7
        assert int(row["reductions"]) >= int(row["steps"]) / (4 if row["solver"] == "sstepcg:4" else 1) > 0
        assert float(row["solve"]) >= 2e-3 * int(row["steps"]) / 4
