static const char help[] = "Times whole solves, set-up included, with several solvers in alternation, and prints their medians.\n"
                           "  -points 7|27 -size N [-varying]  Poisson's equation on a cube (the default: 27 points, 48^3)\n"
                           "  -files a.mtx.gz,b.petsc          matrices from files instead\n"
                           "  -shuffle                         renumber the unknowns at random\n"
                           "  -rhs ones|noise|image            b is ones, noise, or A times noise\n"
                           "  -solvers cg,sstepcg:4            KSP types, and cg_single, cg_sell, pipelcg:DEPTH, sstepcg:S, sstepcg:auto\n"
                           "  -pcs jacobi,gamg                 PC types\n"
                           "  -rounds N                        timed runs of each solver; one only of a peer that is far behind\n"
                           "  -solves N                        solves in a run, all with one set-up\n"
                           "  -latency MICROSECONDS            emulated extra time of each reduction\n"
                           "  -bandwidth                       measure memory bandwidth instead\n"
                           "Options of KSP and PC apply to every solver. MB is what its first run adds to the resident set.\n\n";

#include "problems.hpp"
#include "reductions.hpp"
#include "support.hpp"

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
using Names = std::vector<std::string>;

struct Plan {
  Names     files, solvers{"cg", "sstepcg"}, pcs{PCJACOBI}, rhs{"ones"};
  PetscInt  points = 27, size = 48, rounds = 1, solves = 1;
  PetscReal latency = 0;
  PetscBool varying = PETSC_FALSE, shuffle = PETSC_FALSE, bandwidth = PETSC_FALSE;
};

struct Run {
  double             seconds = 0, megabytes = 0;
  PetscInt           steps = 0, products = 0;
  long               reductions = 0;
  PetscReal          residual   = 0;
  KSPConvergedReason reason     = KSP_CONVERGED_ITERATING;
};

PetscErrorCode readNames(const char *key, Names &names)
{
  char     *values[256];
  PetscInt  count = 256;
  PetscBool given;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsGetStringArray(nullptr, nullptr, key, values, &count, &given));
  if (given && count) names.assign(values, values + count);
  for (PetscInt i = 0; given && i < count; ++i) PetscCall(PetscFree(values[i]));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode readPlan(Plan &plan)
{
  PetscFunctionBeginUser;
  PetscCall(readNames("-files", plan.files));
  PetscCall(readNames("-solvers", plan.solvers));
  PetscCall(readNames("-pcs", plan.pcs));
  PetscCall(readNames("-rhs", plan.rhs));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-points", &plan.points, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-size", &plan.size, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-rounds", &plan.rounds, nullptr));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-solves", &plan.solves, nullptr));
  PetscCall(PetscOptionsGetReal(nullptr, nullptr, "-latency", &plan.latency, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-varying", &plan.varying, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-shuffle", &plan.shuffle, nullptr));
  PetscCall(PetscOptionsGetBool(nullptr, nullptr, "-bandwidth", &plan.bandwidth, nullptr));
  PetscCheck((plan.points == 7 || plan.points == 27) && plan.rounds > 0 && plan.solves > 0, PETSC_COMM_WORLD, PETSC_ERR_USER_INPUT,
             "-points must be 7 or 27, and -rounds and -solves positive");
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The options that a solver's name stands for
std::string optionsOf(const std::string &solver, const std::string &pc)
{
  const std::string type = solver.substr(0, solver.find_first_of(":_")), variant = solver.substr(std::min(type.size() + 1, solver.size()));
  std::string       options = "-pc_type " + pc + " -ksp_type " + type;
  if (variant == "single") options += " -ksp_cg_single_reduction";
  else if (variant == "auto") options += " -ksp_sstepcg_auto_s";
  else if (type == KSPSSTEPCG && !variant.empty()) options += " -ksp_sstepcg_s " + variant;
  else if (type == KSPPIPELCG && !variant.empty())
    options += " -ksp_pipelcg_lmax 2 -ksp_pipelcg_pipel " + variant; // Jacobi's bound for Poisson
  return options;
}

// Sets the solver's own options, then the command line's, then its own again: pipelcg forgets what it is not told
PetscErrorCode configure(KSP ksp, const std::string &text, Owned<PetscOptions, PetscOptionsDestroy> &own)
{
  PC pc;

  PetscFunctionBeginUser;
  PetscCall(PetscOptionsCreate(own.put()));
  PetscCall(PetscOptionsInsertString(own, text.c_str()));
  PetscCall(KSPGetPC(ksp, &pc));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  for (PetscOptions options : {static_cast<PetscOptions>(own), static_cast<PetscOptions>(nullptr), static_cast<PetscOptions>(own)}) {
    PetscCall(PetscObjectSetOptions(object(ksp), options));
    PetscCall(PetscObjectSetOptions(object(pc), options));
    PetscCall(KSPSetFromOptions(ksp));
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode timeRun(const Plan &plan, const std::string &solver, const std::string &pc, Mat A, Vec b, Run &run)
{
  Owned<PetscOptions, PetscOptionsDestroy> options;
  Owned<KSP, KSPDestroy>                   ksp;
  OwnedVec                                 x;
  OwnedMat                                 sell;
  PetscLogDouble                           before, after;
  PetscBool                                ours;

  PetscFunctionBeginUser;
  PetscCall(VecDuplicate(b, x.put()));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, ksp.put()));
  PetscCall(configure(ksp, optionsOf(solver, pc), options));
  PetscCall(PetscMemoryGetCurrentUsage(&before));
  PetscCallMPI(MPI_Barrier(PETSC_COMM_WORLD));

  emulateLatency(1e-6 * plan.latency);
  run.seconds = -MPI_Wtime();
  if (solver == "cg_sell") PetscCall(MatConvert(A, MATSELL, MAT_INITIAL_MATRIX, sell.put()));
  PetscCall(KSPSetOperators(ksp, sell ? sell : A, A));
  PetscCall(KSPSetUp(ksp));
  PetscCall(KSPSetUpOnBlocks(ksp));
  run.reductions = -reductionCount();
  for (PetscInt solve = 0; solve < plan.solves; ++solve) PetscCall(KSPSolve(ksp, b, x));
  run.reductions += reductionCount();
  run.seconds += MPI_Wtime();
  emulateLatency(0);

  PetscCall(PetscMemoryGetCurrentUsage(&after));
  run.megabytes = (after - before) / 1e6;
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &run.seconds, 1, MPI_DOUBLE, MPI_MAX, PETSC_COMM_WORLD));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &run.megabytes, 1, MPI_DOUBLE, MPI_SUM, PETSC_COMM_WORLD));
  PetscCall(KSPGetIterationNumber(ksp, &run.steps));
  PetscCall(KSPGetConvergedReason(ksp, &run.reason));
  PetscCall(relativeResidual(A, b, x, &run.residual));
  PetscCall(PetscObjectTypeCompare(object(static_cast<KSP>(ksp)), KSPSSTEPCG, &ours));
  run.products = run.steps;
  if (ours) PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_MATMULTS, &run.products));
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
  return plan.solvers[i].find(KSPSSTEPCG) != 0 && runs[i].front().seconds > std::max(kLongRun, kFarSlower * runs[0].front().seconds);
}

PetscErrorCode compare(const Plan &plan, const std::string &name, OwnedMat &A)
{
  OwnedVec b, image;

  PetscFunctionBeginUser;
  if (plan.shuffle) PetscCall(shuffle(A.address()));
  PetscCall(MatCreateVecs(A, b.put(), image.put()));
  PetscCall(plan.rhs[0] == "ones" ? VecSet(b, 1.0) : fillWithNoise(b, 1));
  if (plan.rhs[0] == "image") {
    PetscCall(MatMult(A, b, image));
    std::swap(b, image);
  }
  for (const std::string &pc : plan.pcs) {
    if (pc == PCHYPRE && !PetscDefined(HAVE_HYPRE)) {
      PetscCall(PetscFPrintf(PETSC_COMM_WORLD, stderr, "skipped: this PETSc has no hypre\n"));
      continue;
    }
    std::vector<std::vector<Run>> runs(plan.solvers.size());
    for (PetscInt round = 0; round < plan.rounds; ++round) {
      for (std::size_t i = 0; i < runs.size(); ++i) {
        if (!round) returnFreedMemory();
        else if (outclassed(plan, runs, i)) continue;
        PetscCall(timeRun(plan, plan.solvers[i], pc, A, b, runs[i].emplace_back()));
      }
    }
    for (std::size_t i = 0; i < runs.size(); ++i) {
      const double megabytes = runs[i].front().megabytes; // later runs reuse freed memory
      std::sort(runs[i].begin(), runs[i].end(), [](const Run &a, const Run &b) { return a.seconds < b.seconds; });
      const Run &run = runs[i][runs[i].size() / 2];
      PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%-15s %-7s %-12s %6" PetscInt_FMT " %8" PetscInt_FMT " %10ld %10.6f %9.2e %7.1f  %s\n",
                            name.c_str(), pc.c_str(), plan.solvers[i].c_str(), run.steps, run.products, run.reductions, run.seconds,
                            static_cast<double>(run.residual), megabytes, KSPConvergedReasons[run.reason]));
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
  PetscCall(readPlan(plan));
  if (plan.bandwidth) PetscFunctionReturn(measureBandwidth());
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%-15s %-7s %-12s %6s %8s %10s %10s %9s %7s  %s\n", "matrix", "pc", "solver", "steps", "products",
                        "reductions", "seconds", "residual", "MB", "reason"));
  for (const std::string &path : plan.files) {
    const std::string name = path.substr(path.rfind('/') + 1);
    PetscCall(loadMatrix(PETSC_COMM_WORLD, path.c_str(), A.put()));
    if (A) PetscCall(compare(plan, name.substr(0, name.find('.')), A));
  }
  if (plan.files.empty()) {
    PetscCall(createPoisson(PETSC_COMM_WORLD, static_cast<int>(plan.points), plan.size, plan.varying, A.put()));
    PetscCall(compare(plan, std::to_string(plan.points) + "-point-" + std::to_string(plan.size) + "^3", A));
  }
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
