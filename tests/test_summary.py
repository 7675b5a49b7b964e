"""What -ksp_sstepcg_summary says is true. The times are those of the false clock in interface/timed.c."""

import re

import pytest
from conftest import BUILD, PLUGIN, SOURCE, compile_program, number, petsc_has, run

SUMMARY = "-sstepcg_replace_cg -ksp_sstepcg_summary"
NATIVE = f"{SUMMARY} -ksp_sstepcg_fused on"
ASM = "-pc_type asm -pc_asm_type basic -sub_pc_type jacobi"
SPLIT = "-fields -pc_type fieldsplit -pc_fieldsplit_block_size 2 -pc_fieldsplit_type additive"
SOLVER, SET_UP, OURS = "in the solver", "in PCSetUp", "of that in sstepcg's own set-up"
PRODUCTS, APPLICATIONS = "of that in PETSc's matrix products", "of that in PETSc's preconditioner"

pytestmark = pytest.mark.skipif(not petsc_has("USE_LOG") or petsc_has("HAVE_THREADSAFETY"), reason="the times need PETSc's log")


@pytest.fixture(scope="module")
def say(tmp_path_factory):
    flags = [f"-L{BUILD}", f"-Wl,-rpath,{BUILD}", "-lsstepcg_pmpi"]
    program = compile_program(SOURCE / "tests/interface/timed.c", tmp_path_factory.mktemp("summary") / "timed", *flags)
    return lambda options, ranks=1: run(program, options=f"{PLUGIN} {options}", ranks=ranks, timeout=60).stdout


def seconds(text, what):
    """As far as the summary's three digits and the clock's own ticks allow."""
    return pytest.approx(number(rf"(\S+) s {what}", text), rel=5e-3, abs=0.05)


def counted(text, what):
    return int(number(rf"program: .*\b{what} (\d+)", text))


@pytest.mark.parametrize("log", ["", "-log_view", "-log_late"])
def test_set_ups_for_new_values_are_petscs_and_not_ours(say, log):
    text = say(f"{NATIVE} {ASM} -solves 5 -scale {log}")
    assert seconds(text, SET_UP) == 500
    assert "for 5 set-ups" in text
    assert seconds(text, SOLVER) == 0
    assert seconds(text, OURS) == 0
    assert "the matrix was native\n  the preconditioner was native\n" in text
    assert "advice" not in text
    if log == "-log_view":
        assert number(r"\nKSPSolve +(\d+)", text) == 5


def test_the_set_ups_of_fields_are_petscs_and_not_ours(say):
    text = say(f"{NATIVE} {SPLIT} -fieldsplit_0_pc_type jacobi -fieldsplit_1_pc_type slow")
    assert seconds(text, SET_UP) == 100
    assert seconds(text, SOLVER) == counted(text, "applications")
    own, petscs = (number(rf"(\S+) s {what}", text) for what in (OURS, APPLICATIONS))
    assert 1 <= own < petscs  # the comparison with PETSc's operator applies the slow field too
    assert seconds(text, SOLVER) == own + petscs


def test_a_shell_is_not_native_and_its_products_are_petscs(say):
    text = say(f"{NATIVE} {ASM} -shell -solves 2")
    assert "the matrix was PETSc's, as its type, shell, has no native operator\n  the preconditioner was native\n" in text
    assert seconds(text, PRODUCTS) == 10 * counted(text, "products")
    assert seconds(text, SOLVER) == 10 * counted(text, "products")


def test_the_type_is_the_reason_however_short_the_solve(say):
    text = say(f"{SUMMARY} -pc_type slow -ksp_rtol 0.3")
    assert "the preconditioner was PETSc's, as its type, slow, has no native operator" in text
    assert "the matrix was PETSc's, as " in text
    assert "insists" not in text
    assert seconds(text, APPLICATIONS) == counted(text, "applications")


@pytest.mark.parametrize("limit", ["3", "3 -ksp_norm_type none", "35 -ksp_rtol 0"])
def test_a_fixed_count_of_steps_is_no_failure(say, limit):
    text = say(f"{SUMMARY} -pc_type none -solves 5 -ksp_max_it {limit}")
    assert "5 solves (0 failed)" in text
    assert f"5 solves ran a fixed count of steps, -ksp_max_it {limit.split()[0]}\n" in text


@pytest.mark.parametrize(("how", "reason"), [("-ksp_max_it 35 -ksp_rtol 1e-15", "ITS"), ("-ksp_max_it 20 -indefinite", "INDEFINITE_MAT")])
def test_a_failure_has_its_reason(say, how, reason):
    text = say(f"{SUMMARY} -pc_type none -solves 2 {how}")
    assert "2 solves (2 failed)" in text
    assert f"2 solves failed with DIVERGED_{reason}\n" in text
    assert "fixed count" not in text


@pytest.mark.parametrize(("how", "cause"), [("-sstepcg_replace_cg -ksp_type gmres", "of type cg"), ("", "Add -sstepcg_replace_cg")])
def test_it_says_once_that_nothing_was_replaced(say, how, cause):
    text = say(f"-ksp_sstepcg_summary -options_left {how}", ranks=2)
    assert text.count("nothing was replaced") == 1
    assert cause in text
    assert "no unused options" in text


def test_it_is_silent_unless_asked(say):
    assert "sstepcg" not in say("-ksp_type gmres") + say("-sstepcg_replace_cg")


def test_the_ksps_of_a_prefix_add_up(say):
    text = say(f"{SUMMARY} -pc_type slow -solves 4 -renew -scale")
    assert text.count("sstepcg summary") == 1
    assert re.search(rf"4 solves \(0 failed\), {counted(text, 'steps')} steps, \d+ reductions, by 4 KSPs", text)
    assert seconds(text, SET_UP) == 400
    assert "advice" not in text


@pytest.mark.parametrize(("how", "advice"), [("-assemble", "KSPSetReusePreconditioner"), ("-renew", "Keep one KSP")])
def test_advice_on_an_unchanged_matrix_saves_what_it_says(say, how, advice):
    wasteful, thrifty = (say(f"{SUMMARY} -pc_type slow -solves 4 {options}") for options in (how, ""))
    assert seconds(wasteful, "went to 3 set-ups") == 300
    assert advice in wasteful
    assert (seconds(wasteful, SET_UP), seconds(thrifty, SET_UP)) == (400, 100)
    assert "advice" not in thrifty


def test_no_advice_where_the_set_ups_cost_little(say):
    text = say(f"{SUMMARY} -pc_type jacobi -shell -solves 4 -assemble")
    assert "for 4 set-ups" in text
    assert "advice" not in text


@pytest.mark.parametrize(("given", "advised"), [(1, 4), (4, 8), (8, None)])
def test_it_advises_a_larger_s_where_reductions_take_the_time(say, given, advised):
    options = "-ksp_sstepcg_summary -ksp_type sstepcg -pc_type none -ksp_rtol 1e-12 -solves 2 -latency -ksp_sstepcg_s"
    text = say(f"{options} {given}", ranks=2)
    assert seconds(text, "of that in its reductions") == number(r"(\d+) reductions", text)
    assert re.findall(r"advice: .*-ksp_sstepcg_s (\d+)", text) == ([str(advised)] if advised else [])
    assert not advised or number(rf"(\S+) s {SOLVER}", say(f"{options} {advised}", ranks=2)) < 0.8 * number(rf"(\S+) s {SOLVER}", text)


@pytest.mark.parametrize(
    ("how", "advised"), [("-ksp_type sstepcg", True), ("-ksp_type sstepcg -shell", False), ("-sstepcg_replace_cg", False)]
)
def test_it_advises_lean_steps_for_a_native_matrix_on_one_node(say, how, advised):
    text = say(f"-ksp_sstepcg_summary {how} -ksp_sstepcg_fused on -pc_type slow -ksp_rtol 1e-12")
    assert ("-ksp_sstepcg_s 1, with less vector work" in text) == advised


def test_an_inner_solver_alone_may_have_one(say):
    """Its KSP is made in the middle of PETSc's events."""
    text = say("-sstepcg_replace_cg -ksp_type fgmres -pc_type bjacobi -sub_ksp_type cg -sub_pc_type slow -sub_ksp_sstepcg_summary")
    assert re.findall(r"sstepcg summary.*", text) == ["sstepcg summary of KSP sub_ with slow"]
    assert seconds(text, SET_UP) == 100


def test_it_counts_as_pmpi_does(say):
    text = say(f"{NATIVE} -pc_type none -solves 3", ranks=2)
    assert text.count("sstepcg summary") == 1
    assert f"3 solves (0 failed), {counted(text, 'steps')} steps" in text
    if not petsc_has("USE_DEBUG"):  # where PETSc adds reductions
        assert f" steps, {counted(text, 'reductions')} reductions\n" in text


@pytest.mark.parametrize("sync", ["", "-log_sync"])
def test_it_changes_no_bit_and_no_reduction_on_whichever_ranks(say, sync):
    common = f"-sstepcg_replace_cg -ksp_sstepcg_fused on {ASM} -solves 3 -assemble {sync}"
    without, first, second = (say(f"{common} {how}", ranks=2) for how in ("", "-only_rank 0", "-only_rank 1"))
    assert second == without
    assert first.startswith(f"{without}sstepcg summary of KSP with asm\n  3 solves")
