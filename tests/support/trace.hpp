// What a monitor sees of a solve.
#pragma once

#include "fixture.hpp"

namespace test {

struct Trace {
  struct Seen {
    PetscInt  step;
    PetscReal norm;
    OwnedVec  x, r;
  };

  std::vector<Seen> seen;

  static Trace of(const Solver &solver, Vec b, Vec guess = nullptr)
  {
    Trace trace;
    OK(KSPMonitorSet(
        solver,
        [](KSP ksp, PetscInt step, PetscReal norm, void *context) -> PetscErrorCode {
          Seen &now = static_cast<Trace *>(context)->seen.emplace_back(Seen{step, norm, {}, {}});
          OK(VecDuplicate(ksp->vec_sol, now.x.put()));
          OK(KSPBuildSolution(ksp, now.x, nullptr));
          OK(KSPBuildResidual(ksp, nullptr, nullptr, now.r.put()));
          return PETSC_SUCCESS;
        },
        &trace, nullptr));
    const Result result = solver.solve(b, guess);
    OK(KSPMonitorCancel(solver));
    EXPECT_EQ(result.steps, trace.seen.back().step);
    EXPECT_FALSE(distance(result.x, trace.seen.back().x) > 0);
    return trace;
  }

  void expectLike(const Trace &expected, PetscReal tolerance = 1e-4) const
  {
    ASSERT_EQ(seen.size(), expected.seen.size());
    for (std::size_t k = 0; k < seen.size(); ++k) {
      EXPECT_EQ(seen[k].step, static_cast<PetscInt>(k));
      EXPECT_NEAR(seen[k].norm, expected.seen[k].norm, tolerance * expected.seen[k].norm) << "step " << k;
      EXPECT_LT(k ? distance(seen[k].x, expected.seen[k].x) : 0, tolerance) << "step " << k;
      EXPECT_LT(distance(seen[k].r, expected.seen[k].r), 100 * tolerance) << "step " << k; // rounding turns it, in cg too
    }
  }
};

} // namespace test
