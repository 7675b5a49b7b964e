static const char help[] =
    "Times whole solves with several solvers in alternation, and prints their medians.\n"
    "  -points 7|27 -size N [-varying]  Poisson's equation on a cube (the default: 27 points, 48^3)\n"
    "  -problem neumann|rows|elasticity the same with a null space, or with Dirichlet rows; or hexahedra\n"
    "  -problem boxes                   a cube for each rank, with other ranks on all its faces\n"
    "  -problem scattered [-unordered]  an unstructured graph of N^3 points, cut by slanted planes; -unknowns a point\n"
    "  -files a.mtx.gz,b.petsc          matrices from files instead; with -problem elasticity, followed by coordinates\n"
    "                                   or with -problem quadratic, by the interpolation that -pcs mg then takes\n"
    "  -shuffle                         renumber the unknowns at random\n"
    "  -format baij|sbaij|sell|shell    convert the matrix; shell hides it, and Jacobi\n"
    "  -matrix_free                     the solver has a shell, and the preconditioner the matrix\n"
    "  -rhs ones|noise|image            b is ones, noise, or A times noise\n"
    "  -solvers cg,sstepcg:4            KSP types, and cg_single, cg_sell, cg_replaced, hyprepcg, pipelcg:DEPTH,\n"
    "                                   sstepcg:S|auto|fused|cublas|single_storage\n"
    "  -pcs default,jacobi,gamg         PC types; icc is block Jacobi with it, and mg is geometric\n"
    "  -rounds N                        timed runs of each solver; one only of a peer that is far behind\n"
    "  -warm_up                         an untimed run of each first\n"
    "  -solves N[,M]                    solves in a run, all with one set-up; with several counts, a table for each\n"
    "  -columns N                       each solve is a KSPMatSolve() of N columns: b, and then noise\n"
    "  -same_pc                         the first run sets up the preconditioner, and each later one gives it to its new KSP\n"
    "  -new_values                      the diagonal grows before each later solve, and the set-up is done again\n"
    "  -series DIGITS                   each starts from the last x, and has up to that many digits to gain\n"
    "  -own_test                        the convergence test builds the residual, and takes its norm\n"
    "  -latency MICROSECONDS            emulated extra time of each reduction\n"
    "  -message_latency MICROSECONDS    the same for each message between neighbours\n"
    "  -view                            view each solver after its run\n"
    "  -explain                         say what the columns are\n"
    "  -bandwidth                       measure memory bandwidth instead\n"
    "Options of KSP and PC apply to every solver.\n\n";

static const char legend[] = "\n"
                             "steps       iterations, in the last solve or in a whole series\n"
                             "products    with the matrix\n"
                             "reductions  calls of MPI_Allreduce() in the solves, each of which makes all ranks wait\n"
                             "setup       seconds in KSPSetUp(), where PETSc builds the preconditioner\n"
                             "solve       seconds in KSPSolve(), with all of sstepcg's own set-up\n"
                             "speed       the first solver's seconds in KSPSolve() over this one's: above 1 is faster\n"
                             "overall     the same for set-up and solve together\n"
                             "residual    |b - Ax| / |b|, formed afterwards\n"
                             "MB          what the first run adds to the resident set\n";

#include "hypre_pcg.hpp"
#include "problems.hpp"
#include "run.hpp"

#include <sstepcg.h>

#include <algorithm>
#include <string>
#include <vector>

#if defined(__GLIBC__)
  #include <malloc.h>
#endif

namespace {

using namespace harness;
using namespace sstepcg;

struct Plan : Series {
  std::vector<PetscInt> solveCounts{1};

  Names     files, solvers{"cg", "sstepcg"}, pcs{PCJACOBI}, rhs{"ones"}, problem{"poisson"}, format{MATAIJ};
  PetscInt  points = 27, size = 48, rounds = 1, unknowns = 1;
  PetscBool unordered = PETSC_FALSE, samePC = PETSC_FALSE;
  PetscBool varying = PETSC_FALSE, shuffle = PETSC_FALSE, bandwidth = PETSC_FALSE, warmUp = PETSC_FALSE, explain = PETSC_FALSE;
};

PetscErrorCode readPlan(Plan &plan)
{
  PetscInt solves[16], count = 16;

  PetscFunctionBeginUser;
  PetscCall(readNames("-files", plan.files));
  PetscCall(readNames("-solvers", plan.solvers));
  PetscCall(readNames("-pcs", plan.pcs));
  PetscCall(readNames("-rhs", plan.rhs));
  PetscCall(readNames("-problem", plan.problem));
  PetscCall(readNames("-format", plan.format));
  PetscCall(PetscOptionsGetReal(nullptr, nullptr, "-series", &plan.digits, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-own_test", &plan.ownTest, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-warm_up", &plan.warmUp, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-explain", &plan.explain, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-new_values", &plan.newValues, nullptr));
  PetscCall(PetscOptionsGetReal(nullptr, nullptr, "-message_latency", &plan.messageLatency, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-unordered", &plan.unordered, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-unknowns", &plan.unknowns, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-view", &plan.view, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-matrix_free", &plan.matrixFree, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-columns", &plan.columns, nullptr));
  plan.hidden = plan.format[0] == MATSHELL;
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-points", &plan.points, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-size", &plan.size, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-rounds", &plan.rounds, nullptr));
  PetscCall(PetscOptionsGetIntArray(nullptr, nullptr, "-solves", solves, &count, nullptr));
  if (count) plan.solveCounts.assign(solves, solves + count);
  plan.solves = *std::min_element(plan.solveCounts.begin(), plan.solveCounts.end());
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-same_pc", &plan.samePC, nullptr));
  PetscCall(PetscOptionsGetReal(nullptr, nullptr, "-latency", &plan.latency, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-varying", &plan.varying, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-shuffle", &plan.shuffle, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-bandwidth", &plan.bandwidth, nullptr));
  PetscCheck((plan.points == 7 || plan.points == 27) && plan.rounds > 0 && plan.solves > 0, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT,
             "-points must be 7 or 27, and -rounds and -solves positive");
  PetscCheck(!plan.columns || (plan.columns > 0 && plan.digits == 0 && !plan.ownTest && !plan.newValues), PETSC_COMM_WORLD,
             PETSC_ERR_USER_INPUT, "-columns must be positive, and goes with none of -series, -own_test and -new_values");
  PetscCheck(!plan.samePC || !(plan.newValues || plan.hidden || plan.matrixFree), PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT,
             "-same_pc needs the same matrix in every run, and so goes with neither -new_values nor a shell");
  PetscFunctionReturn(PETSC_SUCCESS);
}

// So that no solver's first run finds the pages that an earlier one has paid for
void returnFreedMemory()
{
#if defined(__GLIBC__)
  malloc_trim(0);
#endif
}

// Whether to spare a solver its later rounds: it takes seconds, and far longer than the first solver did
bool outclassed(const Plan &plan, const std::vector<std::vector<Run>> &runs, std::size_t i)
{
  constexpr double kLongRun = 1, kFarSlower = 1.15;
  return plan.solvers[i].find(KSPSSTEPCG) != 0 && runs[i].front().seconds() > std::max(kLongRun, kFarSlower * runs[0].front().seconds());
}

Run median(std::vector<Run> runs)
{
  const auto middle = runs.begin() + static_cast<std::ptrdiff_t>(runs.size() / 2);
  std::nth_element(runs.begin(), middle, runs.end(), [](const Run &a, const Run &b) { return a.setUp < b.setUp; });
  const double setUp = middle->setUp;
  std::nth_element(runs.begin(), middle, runs.end(), [](const Run &a, const Run &b) { return a.solve < b.solve; });
  middle->setUp = setUp;
  return *middle;
}

PetscErrorCode compareSolvers(const Plan &plan, const std::string &name, const std::string &pc, Mat A, Vec b, OwnedPC *kept)
{
  std::vector<std::vector<Run>> runs(plan.solvers.size());
  std::vector<double>           megabytes(runs.size()); // later runs reuse freed memory

  PetscFunctionBeginUser;
  for (PetscInt round = plan.warmUp ? -1 : 0, first = round; round < plan.rounds; ++round) {
    for (std::size_t i = 0; i < runs.size(); ++i) {
      Run run;
      if (round == first) returnFreedMemory();
      else if (round > 0 && outclassed(plan, runs, i)) continue;
      PetscCall(timeRun(plan, plan.solvers[i], pc, A, b, kept, run));
      if (round == first) megabytes[i] = run.megabytes;
      if (round >= 0) runs[i].push_back(run);
    }
  }
  for (std::size_t i = 0; i < runs.size(); ++i) {
    const Run run = median(runs[i]), first = median(runs[0]);
    PetscCall(PetscPrintf(PETSC_COMM_WORLD,
                          "%-15s %-8s %-12s %6" PetscInt_FMT " %8" PetscInt_FMT " %10ld %9.6f %9.6f %5.2f %7.2f %9.2e %7.1f  %s\n",
                          name.c_str(), pc.c_str(), plan.solvers[i].c_str(), run.steps, run.products, run.reductions, run.setUp, run.solve,
                          first.solve / run.solve, first.seconds() / run.seconds(), static_cast<double>(run.residual), megabytes[i],
                          KSPConvergedReasons[run.reason]));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode compare(const Plan &plan, const std::string &name, OwnedMat &A)
{
  OwnedVec     b, image;
  MatNullSpace nullSpace;

  PetscFunctionBeginUser;
  if (plan.shuffle) PetscCall(shuffle(A.address()));
  if (plan.format[0] != MATAIJ && !plan.hidden) PetscCall(convert(plan.format[0].c_str(), A.address()));
  PetscCall(MatCreateVecs(A, b.put(), image.put()));
  PetscCall(plan.rhs[0] == "ones" && plan.problem[0] != "neumann" ? VecSet(b, 1.0) : fillWithNoise(b, 1));
  if (plan.rhs[0] == "image") {
    PetscCall(MatMult(A, b, image));
    std::swap(b, image);
  }
  PetscCall(MatGetNullSpace(A, &nullSpace));
  if (nullSpace) PetscCall(MatNullSpaceRemove(nullSpace, b));
  for (const std::string &pc : plan.pcs) {
    if (pc == PCHYPRE && !PetscDefined(HAVE_HYPRE)) {
      PetscCall(PetscFPrintf(PETSC_COMM_WORLD, stderr, "skipped: this PETSc has no hypre\n"));
      continue;
    }
    OwnedPC kept;
    Plan    part = plan;
    for (const PetscInt solves : plan.solveCounts) {
      if (plan.solveCounts.size() > 1) PetscCall(PetscPrintf(PETSC_COMM_WORLD, "with -solves %" PetscInt_FMT ":\n", solves));
      part.solves = solves;
      PetscCall(compareSolvers(part, name, pc, A, b, plan.samePC ? &kept : nullptr));
      part.warmUp = PETSC_FALSE;
    }
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// All ranks at once run VecAXPY() on vectors far larger than any cache
PetscErrorCode measureBandwidth()
{
  constexpr PetscInt kLength = 1 << 24;
  OwnedVec           x, y;
  double             best = PETSC_MAX_REAL;
  PetscMPIInt        ranks;

  PetscFunctionBeginUser;
  PetscCallMPI(MPI_Comm_size(PETSC_COMM_WORLD, &ranks));
  PetscCall(VecCreateSeq(PETSC_COMM_SELF, kLength, x.put()));
  PetscCall(VecDuplicate(x, y.put()));
  PetscCall(VecSet(x, 1.0));
  for (int round = 0; round < 15; ++round) {
    PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
    const double start = MPI_Wtime();
    PetscCall(VecAXPY(y, 0.5, x));
    PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));
    best = std::min(best, MPI_Wtime() - start);
  }
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%.2f GB/s\n", 3.0 * sizeof(PetscScalar) * kLength * ranks / best / 1e9));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode run()
{
  Plan     plan;
  OwnedMat A;

  PetscFunctionBeginUser;
  PetscCall(KSPSStepCGRegister());
  PetscCall(harness::registerHyprePCG());
  PetscCall(readPlan(plan));
  if (plan.bandwidth) PetscFunctionReturn(measureBandwidth());
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%-15s %-8s %-12s %6s %8s %10s %9s %9s %5s %7s %9s %7s  %s\n", "matrix", "pc", "solver", "steps",
                        "products", "reductions", "setup", "solve", "speed", "overall", "residual", "MB", "reason"));
  for (const std::string &path : plan.files) {
    const std::string name = path.substr(path.rfind('/') + 1);
    const auto        load = plan.problem[0] == "elasticity" ? loadElasticity : plan.problem[0] == "quadratic" ? loadQuadratic : loadMatrix;
    PetscCall(load(PETSC_COMM_WORLD, path.c_str(), A.put()));
    if (A) PetscCall(compare(plan, name.substr(0, name.find('.')), A));
  }
  if (plan.files.empty()) {
    const std::string &problem  = plan.problem[0];
    const Boundary     boundary = problem == "neumann" ? Boundary::kNeumann : problem == "rows" ? Boundary::kRows : Boundary::kEliminated;
    const bool         elastic  = problem == "elasticity";
    PetscCheck(elastic || boundary != Boundary::kEliminated || problem == "poisson" || problem == "boxes" || problem == "scattered",
               PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT, "No problem is called %s", problem.c_str());
    if (elastic) PetscCall(createElasticity(PETSC_COMM_WORLD, plan.size, plan.varying, A.put()));
    else if (problem == "scattered") PetscCall(createMesh(PETSC_COMM_WORLD, plan.size, plan.unknowns, !plan.unordered, A.put()));
    else if (problem == "boxes") PetscCall(createBoxes(PETSC_COMM_WORLD, static_cast<int>(plan.points), plan.size, A.put()));
    else PetscCall(createPoisson(PETSC_COMM_WORLD, static_cast<int>(plan.points), plan.size, plan.varying, A.put(), boundary));
    const std::string kind = elastic || problem == "scattered" ? problem : std::to_string(plan.points) + "-point";
    PetscCall(compare(plan, kind + "-" + std::to_string(plan.size) + "^3", A));
  }
  if (plan.explain) PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%s", legend));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace

int main(int argc, char **argv)
{
  PetscCall(PetscInitialize(&argc, &argv, nullptr, help));
  PetscCall(guarded(run));
  PetscCall(PetscFinalize());
  return 0;
}
