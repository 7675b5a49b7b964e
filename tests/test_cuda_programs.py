"""Whole programs on CUDA vectors, and what a block asks of the device."""

import re

import pytest
from conftest import BUILD, PLUGIN, number, run, solves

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


def cost_of_steps(program, options, steps):
    """What that many more steps add to the emulator's counters, on average over five times as many."""
    totals = []
    for max_it in (2 * steps + 4, 7 * steps + 4):
        words = f"{PLUGIN} {CUDA} {options} -pc_type jacobi -ksp_rtol 1e-30 -ksp_max_it {max_it} -ksp_sstepcg_residual_replacement 0"
        report = run(program, options=words, HOSTCUDA_STATS="1").stderr
        if "d2h_calls=" not in report:
            pytest.skip("only the emulator counts launches and synchronisations")
        totals.append({name: int(value) for name, value in re.findall(r"(\w+)=(\d+)", report)})
    return {name: (totals[1][name] - totals[0][name]) / 5 for name in totals[0]}


@pytest.mark.parametrize("s", [4, 8])
def test_cost_of_a_block(example, s):
    small, large = (cost_of_steps(example(EX2), f"-m {side} -n {side} -ksp_type sstepcg -ksp_sstepcg_s {s}", s) for side in (40, 50))
    cg = cost_of_steps(example(EX2), "-m 40 -n 40 -ksp_type cg", s)
    for name, cost in (("sstepcg", small), ("cg", cg)):
        print(f"{s} steps of {name}:", *(f"{key}={value:g}" for key, value in cost.items()))
    assert small == large
    assert (small["d2h_calls"], small["h2d_calls"], small["d2d_calls"], small["mallocs"]) == (1, 0, 0, 0)
    assert small["syncs"] + small["implicit_syncs"] == 1
    assert small["cusparse"] == cg["cusparse"]
    assert small["kernels"] + small["cublas"] - s <= s + 3  # Jacobi launches one kernel a step
