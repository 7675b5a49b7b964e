"""The programs and the script that measure a GPU."""

import re
import tarfile
from pathlib import Path

import pytest
from conftest import BUILD, SOURCE, number, run

CUDA = "-dm_vec_type cuda -dm_mat_type aijcusparse -use_gpu_aware_mpi 0"
RUNNER = SOURCE / "scripts/run-gpu-bundle"


def test_the_bytes_of_the_kernels_are_those_that_the_emulator_meters() -> None:
    """A round launches each kernel once, and adds a block to the solve, with its own products and update."""
    fewer, more = (
        run(BUILD / "bin/sstepcg-kernels", options=f"{CUDA} -size 16 -rounds {rounds}", HOSTCUDA_TRAFFIC="1", HOSTCUDA_RACES=None)
        for rounds in (2, 3)
    )
    listed = {line.split()[0]: 1e6 * float(line.split()[1]) for line in more.stdout.splitlines()[1:]}
    assert len(listed) == 8
    if "traffic=" not in more.stderr:
        pytest.skip("only the emulator meters traffic")
    metered = number(r"traffic=(\d+)", more.stderr) - number(r"traffic=(\d+)", fewer.stderr)
    assert metered == pytest.approx(sum(listed.values()) + listed["update"] + listed["block-products"], rel=0.02)


def test_runs_that_share_a_preconditioner_take_the_same_steps() -> None:
    options = f"{CUDA} -size 5 -varying -pcs gamg -solvers cg,sstepcg -log_view"
    apart, shared = (run(BUILD / "bin/sstepcg-bench", options=f"{options} {more}").stdout for more in ("", "-same_pc -solves 1,2"))
    steps = [re.findall(r"gamg +\w+ +(\d+) .*CONVERGED", output) for output in (apart, shared)]
    assert len(steps[0]) == 2
    assert steps[1] == 2 * steps[0]
    assert [number(r"PCSetUp_GAMG\+? +(\d+)", output) for output in (apart, shared)] == [2, 1]


def test_a_bundle_that_cannot_be_used_fails_the_run_and_its_report(tmp_path: Path) -> None:
    archive, build = tmp_path / "bundle.tar.xz", tmp_path / "build"
    settings = {"BUNDLE": str(archive), "BUILD": str(build), "REPORT": None, "check": False}
    assert run(RUNNER, **settings).returncode == 1
    tarfile.open(archive, "w:xz").close()
    assert run(RUNNER, "no-such-part", **settings).returncode == 1
    assert not build.exists()

    assert run(RUNNER, "kernels", **settings).returncode == 1
    assert re.findall(r"^(\S+) +\d+ s  (\w+)", (build / "report.txt").read_text(), re.MULTILINE) == [("build", "FAILED")]
