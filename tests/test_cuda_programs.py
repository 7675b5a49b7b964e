"""Whole programs on CUDA vectors, and what a block asks of the device."""

import json
import os
import re
import shutil
import sys

import pytest
from conftest import BUILD, PETSC_DIR, PLUGIN, SOURCE, number, run, solves

CUDA = "-vec_type cuda -mat_type aijcusparse -use_gpu_aware_mpi 0"
EX2 = "ksp/ksp/tutorials/ex2.c"


@pytest.mark.parametrize("ranks", [1, 2])
def test_petscs_ex2(example, ranks):
    options = f"{PLUGIN} -m 20 -n 20 -pc_type jacobi -ksp_type sstepcg -ksp_converged_reason -ksp_view"
    host, device = (run(example(EX2), options=f"{options} {more}", ranks=ranks).stdout for more in ("", CUDA))
    assert "back end: cuda" in device
    assert abs(solves(device)[0] - solves(host)[0]) <= 1
    assert number(r"Norm of error (\S+)", device) <= 2 * number(r"Norm of error (\S+)", host)


def test_poisson_tutorial():
    options = "-pc_type gamg -dm_vec_type cuda -dm_mat_type aijcusparse -use_gpu_aware_mpi 0 -ksp_view -log_view"
    output = run(BUILD / "bin/poisson", options=options).stdout
    assert "back end: cuda" in output
    assert number(r"steps, residual (\S+)", output) < 1e-6
    products = re.search(r"^SStepCGProducts .*", output, re.MULTILINE)[0].split()
    assert products[-3] == products[1], "one copy to the host for each block"
    assert products[-1] == "100", "all flops on the GPU"


def metered(program, options):
    """The emulator's counters after a run, and what the program printed."""
    result = run(program, options=f"{PLUGIN} {CUDA} {options}", HOSTCUDA_STATS="1", HOSTCUDA_TRAFFIC="1", HOSTCUDA_RACES=None, timeout=3600)
    if "d2h_calls=" not in result.stderr:
        pytest.skip("only the emulator counts launches and synchronisations")
    return {name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", result.stderr)}, result.stdout


def cost_of_steps(program, options, steps, pc="jacobi", lead=12):
    """What that many more steps add to the emulator's counters, on average over twice as many."""
    words = f"{options} -pc_type {pc} -ksp_rtol 1e-30 -ksp_sstepcg_residual_replacement 0 -ksp_max_it"
    totals = [metered(program, f"{words} {max_it}")[0] for max_it in (2 * steps + lead, 4 * steps + lead)]
    return {name: (totals[1][name] - totals[0][name]) / 2 for name in totals[0]}


@pytest.mark.parametrize("s", [4, 8])
def test_cost_of_a_block(example, s):
    solver = f"-ksp_type sstepcg -ksp_sstepcg_s {s} -ksp_sstepcg_fused on"
    small, large = (cost_of_steps(example(EX2), f"-m {side} -n {side} {solver}", s) for side in (40, 50))
    cg = cost_of_steps(example(EX2), "-m 40 -n 40 -ksp_type cg", s)
    for name, cost in (("sstepcg", small), ("cg", cg)):
        print(f"{s} steps of {name}:", *(f"{key}={value:g}" for key, value in cost.items()))
    assert {**small, "traffic": 0} == {**large, "traffic": 0}
    assert (small["d2h_calls"], small["h2d_calls"], small["d2d_calls"], small["mallocs"]) == (1, 0, 0, 0)
    assert small["syncs"] + small["implicit_syncs"] == 1
    assert small["cusparse"] == 0
    assert small["kernels"] + small["cublas"] <= s + 3


# cg's metered bytes over ours, at least: on 5 points and on 27
TRAFFIC = {
    "-ksp_sstepcg_fused on": (1.65, 2),
    "-ksp_sstepcg_fused on -ksp_sstepcg_s 12": (1.7, 2.05),
    "-ksp_sstepcg_backend cublas": (0.6, 0.7),
    "-ksp_sstepcg_backend vec": (0.6, 0.75),
}


@pytest.mark.parametrize("points", [5, 27])
def test_traffic(example, points):
    def cost(solver, options="", steps=4):
        if points == 5:
            return cost_of_steps(example(EX2), f"-m 96 -n 96 -ksp_type {solver} {options}", steps)
        grid = "-size 24 -varying -dm_vec_type cuda -dm_mat_type aijcusparse"
        return cost_of_steps(BUILD / "bin/sstepcg-bench", f"{grid} -solvers {solver} {options}", steps)

    cg = cost("cg")["traffic"] / 4
    for options, bounds in TRAFFIC.items():
        steps = 12 if "12" in options else 4
        block = cost("sstepcg", f"{options} -ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,2", steps)
        ratio, calls = cg * steps / block["traffic"], block["kernels"] + block["cublas"] + block["cusparse"]
        print(f"{points}-point, {options}: cg's traffic over ours {ratio:.3f}, {calls:g} calls")
        assert ratio >= bounds[points == 27]
        assert "fused" not in options or calls <= steps + 3


@pytest.mark.parametrize(("pc", "size", "bound"), [("jacobi", 16, 2.5), ("gamg", 10, 2)])
def test_traffic_of_eight_columns(pc, size, bound):
    """At the default options, with all that KSPMatSolve() does."""
    words = f"-pcs {pc} -size {size} -varying -dm_vec_type cuda -dm_mat_type aijcusparse -columns 8 -ksp_rtol 1e-8 -solvers"
    ended = "cg -ksp_norm_type unpreconditioned -ksp_atol 1e300"
    (rest, _), (cg, _), (ours, output) = (metered(BUILD / "bin/sstepcg-bench", f"{words} {solver}") for solver in (ended, "cg", "sstepcg"))
    ratio = (cg["traffic"] - rest["traffic"]) / (ours["traffic"] - rest["traffic"])
    print(f"27-point, {pc}, eight columns: cg's traffic over ours {ratio:.3f}")
    assert "CONVERGED_RTOL" in output
    assert ratio >= bound


@pytest.mark.parametrize("points", [5, 27])
def test_cost_of_the_cycle(example, points):
    def cost(solver, options=""):
        grid = "-size 16 -varying -dm_vec_type cuda -dm_mat_type aijcusparse -pcs gamg -solvers"
        program, words = (example(EX2), "-m 64 -n 64 -ksp_type") if points == 5 else (BUILD / "bin/sstepcg-bench", grid)
        block = cost_of_steps(program, f"{words} {solver} {options}", 4, "gamg", 0)
        return block["traffic"], block["kernels"] + block["cublas"] + block["cusparse"], block["syncs"] + block["implicit_syncs"]

    cg, ours = cost("cg"), cost("sstepcg", "-ksp_sstepcg_fused on -ksp_sstepcg_adaptive 0 -ksp_sstepcg_eigenvalues 0,1")
    print(f"{points}-point, GAMG: cg's traffic over ours {cg[0] / ours[0]:.3f}; calls and waits in 4 steps {cg[1:]} / {ours[1:]}")
    assert cg[0] >= 2 * ours[0]
    assert cg[1] >= 2.5 * ours[1]
    assert ours[2] <= cg[2] - 3 * 4 + 1, "beside the coarse solve's, cg waits three times a step, and a block once"


# A size for each case, with the least of cg's traffic over ours there: for CI, and for SSTEPCG_FULL_SIZE=1. Small solves are short, and so
# have a larger share of set-up.
ONLY_SOLVES = {
    ("jacobi", "5-point"): ((48, 1.45), (160, 1.6)),
    ("jacobi", "27-point"): ((12, 1.45), (32, 1.8)),
    ("jacobi", "mesh"): ((10, 1.05), (25, 1.15)),
    ("gamg", "5-point"): ((48, 1.7), (160, 1.6)),
    ("gamg", "27-point"): ((12, 1.3), (32, 1.3)),
}


@pytest.mark.parametrize(("pc", "problem"), ONLY_SOLVES)
def test_traffic_of_an_only_solve(example, tmp_path, pc, problem):
    """At the default options, with all that KSPSolve() does. A run whose solve ends at once shows what the rest of the program moves."""
    size, bound = ONLY_SOLVES[pc, problem][bool(os.environ.get("SSTEPCG_FULL_SIZE"))]
    program, words = BUILD / "bin/sstepcg-bench", f"-pcs {pc} -size {size} -varying -dm_vec_type cuda -dm_mat_type aijcusparse -solvers"
    if problem == "5-point":
        program, words = example(EX2), f"-pc_type {pc} -m {size} -n {size} -ksp_type"
    elif problem == "mesh":
        pytest.importorskip("gmsh")
        run(sys.executable, SOURCE / "src/benchmarks/mesh.py", tmp_path / "mesh.petsc", "--spacing", 1 / size, "--parts", 1)
        words = f"-pcs {pc} -files {tmp_path / 'mesh.petsc'} -solvers"
    tolerance = "-ksp_converged_reason" + (" -ksp_rtol 1e-10" if pc == "gamg" else "")
    rest = metered(program, f"{words} cg -ksp_norm_type unpreconditioned -ksp_atol 1e300")[0]["traffic"]
    (cg, cg_output), (ours, our_output) = (metered(program, f"{words} {solver} {tolerance}") for solver in ("cg", "sstepcg"))
    ratio = (cg["traffic"] - rest) / (ours["traffic"] - rest)
    steps = [int(number(r"(?:iterations| cg| sstepcg) +(\d+)", output)) for output in (cg_output, our_output)]
    print(f"{problem} of size {size}, {pc}, an only solve of {steps[0]} / {steps[1]} steps: cg's traffic over ours {ratio:.3f}")
    assert "CONVERGED_RTOL" in our_output
    assert abs(steps[0] - steps[1]) <= 1
    assert ratio >= bound


def test_the_comparison_of_forms_ends_in_advice():
    output = run(SOURCE / "scripts/compare-gpu", BUILD / "bin/sstepcg-bench", SIZE="4", SOLVES="1", PCS="jacobi").stdout
    assert output.count("CONVERGED") == 6
    assert re.fullmatch(r"With jacobi, (use -ksp_type sstepcg.*|stay with cg\.)", output.splitlines()[-1])


def test_petscs_architectures_reach_the_build(tmp_path):
    """Through a PETSc that claims another device; this toolkit may compile for none older than 7.5."""
    description = next(PETSC_DIR.glob("lib/pkgconfig/[Pp][Ee]*.pc"))
    folder = tmp_path / "petsc/lib/pkgconfig"
    folder.mkdir(parents=True)
    (folder / "PETSc.pc").write_text(re.sub(r"(compute|sm)_\d+", r"\1_75", description.read_text()))

    def compilations(name, *flags):
        run(
            shutil.which("cmake"),
            "-S",
            SOURCE,
            "-B",
            tmp_path / name,
            f"-DPETSC_DIR={tmp_path / 'petsc'}",
            "-DPETSC_ARCH=",
            *flags,
            CUDAARCHS=None,
        )
        return [
            entry["command"]
            for entry in json.loads((tmp_path / name / "compile_commands.json").read_text())
            if entry["file"].endswith(".cu")
        ]

    assert {tuple(sorted(set(re.findall(r"sm_\d+", command)))) for command in compilations("with")} == {("sm_75",)}
    assert compilations("without", "-DSSTEPCG_CUDA=OFF") == []
