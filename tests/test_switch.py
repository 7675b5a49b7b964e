"""Switching a program that is not edited, and seeing what that brought."""

import re
import sys

import pytest
from conftest import PLUGIN, SMALL_SYSTEM, SOURCE, ask, number, petsc_has, python, run, solves

from sstepcg._run import petsc_options

SWITCH = [sys.executable, "-m", "sstepcg", "run", "--"]
SUMMARY = r"sstepcg summary of KSP ?(\w*) with \w+\n  (\d+) solves? \(0 failed\), (\d+) steps, (\d+) reductions"


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    path = tmp_path_factory.mktemp("switch") / "sets_cg"
    link = ["-lm", f"-Wl,-rpath,{ask('--variable=libdir')[0]}", "-Wl,--allow-shlib-undefined"]
    run(*ask("--variable=ccompiler"), SOURCE / "tests/interface/sets_cg.c", "-o", path, *ask("--cflags", "--libs"), *link)
    return path


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.parametrize("pc", ["jacobi", "gamg"])
def test_a_program_that_sets_cg(program, ranks, pc):
    options = f"-app_pc_type {pc} -app_ksp_converged_reason -app_ksp_cg_single_reduction -ksp_sstepcg_summary"
    cg = run(program, options=f"{PLUGIN} {options}", ranks=ranks).stdout
    ours = run(*SWITCH, program, options=options, ranks=ranks).stdout
    assert "sstepcg summary of" not in cg
    assert "the type is cg" in ours
    assert solves(ours) == solves(cg)
    ((prefix, count, steps, _),) = re.findall(SUMMARY, ours)  # and none of GAMG's estimates
    assert (prefix, int(count), int(steps)) == ("app_", 2, sum(solves(cg)))


def test_options_need_no_prefix_but_it_prevails(program):
    for options, s in [("", 6), ("-app_ksp_sstepcg_s 3", 3)]:
        output = run(*SWITCH, program, options=f"-app_ksp_view {options}", PETSC_OPTIONS="-ksp_sstepcg_s 6").stdout
        assert f"run by sstepcg, through -sstepcg_replace_cg\n    s = {s}," in output


@pytest.mark.parametrize("ranks", [1, 2])
def test_one_node_takes_lean_steps_unless_s_is_given(program, ranks):
    for options, lean in [("", True), ("-ksp_sstepcg_s 4", False)]:
        output = run(*SWITCH, program, options=f"-app_ksp_view {options}", ranks=ranks).stdout
        assert ("lean steps of plain CG, as all ranks share a node" in output) == lean
        assert ("latest solve: 0 blocks" in output) == lean


def test_cg_inside_a_field_split(program):
    options = "-app_pc_type fieldsplit -app_pc_fieldsplit_block_size 2 -app_ksp_type fgmres -ksp_sstepcg_summary"
    options += "".join(f" -app_fieldsplit_{k}_ksp_type cg -app_fieldsplit_{k}_pc_type none" for k in (0, 1))
    options += " -app_fieldsplit_0_ksp_converged_reason"
    cg, ours = (run(*start, program, options=options, ranks=2).stdout for start in ([], SWITCH))
    assert solves(ours) == solves(cg)
    assert sorted(found[0] for found in re.findall(SUMMARY, ours)) == ["app_fieldsplit_0_", "app_fieldsplit_1_"]


def test_a_ksp_that_is_never_destroyed_has_a_summary(program):
    assert len(re.findall(SUMMARY, run(*SWITCH, program, options="-leak -ksp_sstepcg_summary", ranks=2).stdout)) == 1


def test_a_complex_symmetric_system_stays_with_cg(program):
    if not petsc_has("USE_COMPLEX"):
        pytest.skip("this PETSc is real")
    options = "-app_ksp_cg_type symmetric -app_ksp_monitor -ksp_sstepcg_summary -options_left 0"
    solved, summary = run(*SWITCH, program, options=options).stdout.split("sstepcg summary: ")
    assert solved == run(program, options=options).stdout
    assert summary.startswith("nothing was replaced")


def test_a_python_program_that_imports_nothing_of_ours(petsc4py):
    code = f"""from petsc4py import PETSc{SMALL_SYSTEM}
ksp.setType("cg")
ksp.solve(b, x)
print(ksp.its, "in Python")
"""
    output = run(*SWITCH, sys.executable, "-c", code, PETSC_OPTIONS="-ksp_sstepcg_summary").stdout
    assert int(re.search(SUMMARY, output)[3]) == number(r"(\d+) in Python", python("-c", code).stdout)


def test_run_passes_arguments_and_status_on():
    words = ["a b", "$HOME", "--", "-h", "", "*"]
    result = run(*SWITCH, "sh", "-c", 'printf "[%s]" "$@"; exit 7', "sh", *words, check=False)
    assert (result.returncode, result.stdout) == (7, "".join(f"[{word}]" for word in words))
    assert run(*SWITCH, "no-such-program", check=False).returncode == 127
    assert "usage" in run(*SWITCH, check=False).stderr


def test_run_imports_nothing_that_is_slow():
    imported = re.findall(r"\| +(\w+)", run(sys.executable, "-X", "importtime", *SWITCH[1:], "true").stderr)
    assert "sstepcg" in imported
    assert not {"numpy", "scipy", "argparse"} & set(imported)


def test_run_leaves_the_users_libraries_their_key():
    assert petsc_options("-dll_prepend a.so", ["app"], "/x y/l.so") == '-dll_append "/x y/l.so" -sstepcg_replace_cg 1 -dll_prepend a.so'
    with pytest.raises(ValueError, match="both"):
        petsc_options("-dll_prepend a.so", ["app", "-dll_append", "b.so"], "/l.so")
