static const char help[] =
    "Simulates the microseconds of a step on a cluster with as many ranks as this run has, on 27-point Poisson with\n"
    "coefficients from 1 to 100, in the natural norm. All ranks must be on one machine, which needs no more cores.\n"
    "  -size N                the points on an edge of the whole cube\n"
    "  -pcs, -solvers         as for sstepcg-bench. With multigrid, pipelcg is left out, as it needs bounds.\n"
    "Options of KSP and PC apply to every solver.\n\n";

#include "problems.hpp"
#include "recorder.hpp"
#include "solvers.hpp"

#include <sstepcg.h>

#include <algorithm>

namespace {

using namespace harness;
using namespace simulation;
using namespace sstepcg;

// The steady state: from the first sum after a fifth of the steps to the last before four fifths
struct Window {
  std::size_t first = 0, last = 0;
  int         steps = 0;

  Window(const Trace &trace, PetscInt all)
  {
    for (std::size_t k = 0; k < trace.size(); ++k) {
      if (trace[k].kind != Event::kBeginSum || 5 * trace[k].steps < all || 5 * trace[k].steps > 4 * all) continue;
      if (!first) first = last = k;
      if (trace[k].steps > trace[last].steps) last = k;
    }
    steps = first ? trace[last].steps - trace[first].steps : 0;
  }
};

PetscErrorCode report(const std::string &name, PetscInt steps, const std::vector<Trace> &traces)
{
  double work = 0, rounds = 0; // of the busiest rank

  PetscFunctionBeginUser;
  for (const Trace &trace : traces) {
    const Window window(trace, steps);
    double       own = 0, calls = 0;
    PetscCheck(window.steps, PETSC_COMM_SELF, PETSC_ERR_NOT_CONVERGED, "%s had no steady state", name.c_str());
    for (std::size_t k = window.first + 1; k <= window.last; ++k) {
      own += std::max(0.0F, trace[k].work);
      calls += trace[k].kind == Event::kBeginGather || (trace[k].kind == Event::kReceive && trace[k].work >= 0);
    }
    work   = std::max(work, own / window.steps);
    rounds = std::max(rounds, calls / window.steps);
  }
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "%s %7.1f %9.1f", name.c_str(), rounds, work));
  const Window window(traces[0], steps);
  for (const bool knowsNodes : {true, false})
    for (Network network : {kFast, kSlow}) {
      network.knowsNodes             = knowsNodes;
      const std::vector<double> ends = play(traces, network);
      PetscCall(PetscPrintf(PETSC_COMM_SELF, " %9.1f", (ends[window.last] - ends[window.first]) / window.steps));
    }
  PetscCall(PetscPrintf(PETSC_COMM_SELF, "\n"));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The native operators are switched on, as they would be in a long run. A first solve ends all set-ups. What sstepcg learns must not change
// the next, so it forgets that; or with a cycle, whose shortcuts it would forget too, a second solve settles it.
PetscErrorCode simulate(const std::string &solver, const std::string &pc, Mat A, OwnedPC &kept)
{
  const bool         cycles = pc == PCGAMG || pc == PCHYPRE;
  const bool         ours   = solver.find(KSPSSTEPCG) == 0 || solver == "cg_replaced";
  const PetscInt     steps  = cycles ? (ours ? 16 : 8) : ours ? 48 : 20; // enough for a steady state
  OwnedOptions       options;
  OwnedKSP           ksp;
  OwnedVec           x, b;
  std::vector<Trace> traces;
  PetscInt           s = 1;
  char               name[64];

  PetscFunctionBeginUser;
  if (cycles && solver.find(KSPPIPELCG) == 0) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(MatCreateVecs(A, x.put(), b.put()));
  PetscCall(VecSet(b, 1.0));
  PetscCall(createSolver(solver, pc, A, &kept, options, ksp));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_NATURAL));
  PetscCall(KSPSStepCGSetFused(ksp, KSP_SSTEPCG_FUSED_ON));
  PetscCall(KSPSStepCGSetReproducible(ksp, cycles ? PETSC_FALSE : PETSC_TRUE));
  const auto solve = [&] { return KSPSolve(ksp, b, x); };
  const auto taken = [&] { // sstepcg's iteration number lags behind its blocks
    PetscInt count = 0;
    (void)(ours ? KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_PCAPPLIES, &count) : KSPGetIterationNumber(ksp, &count));
    return static_cast<int>(count);
  };
  PetscCall(KSPSetTolerances(ksp, 1e-30, 0, PETSC_DEFAULT, ours && cycles ? steps : 6));
  for (int turn = 0; turn < (ours && cycles ? 2 : 1); ++turn) PetscCall(solve());
  PetscCall(KSPSetTolerances(ksp, 1e-30, 0, PETSC_DEFAULT, steps));
  PetscCall(record(solve, taken, traces));
  if (ours) PetscCall(KSPSStepCGGetCount(ksp, KSP_SSTEPCG_COUNT_FINAL_S, &s));
  PetscCall(PetscSNPrintf(name, sizeof name, "%-8s %-12s %2" PetscInt_FMT, pc.c_str(), solver.c_str(), s));
  if (!traces.empty()) PetscCall(report(name, steps, traces));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode run()
{
  Names    solvers{"cg", "sstepcg"}, pcs{PCJACOBI};
  PetscInt size = 24;
  OwnedMat A;

  PetscFunctionBeginUser;
  PetscCall(KSPSStepCGRegister());
  PetscCall(readNames("-solvers", solvers));
  PetscCall(readNames("-pcs", pcs));
  PetscCall(PetscOptionsGetInt(nullptr, nullptr, "-size", &size, nullptr));
  PetscCall(createPoisson(PETSC_COMM_WORLD, 27, size, true, A.put()));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%-8s %-12s %2s %7s %9s %9s %9s %9s %9s\n", "pc", "solver", "s", "rounds", "computing", "fast",
                        "slow", "fast-flat", "slow-flat"));
  for (const std::string &pc : pcs) {
    OwnedPC kept;
    for (const std::string &solver : solvers) PetscCall(simulate(solver, pc, A, kept));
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
