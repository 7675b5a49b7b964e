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
    trace.expectResiduals(solver, b);
    EXPECT_EQ(result.steps, trace.seen.back().step);
    EXPECT_FALSE(distance(result.x, trace.seen.back().x) > 0);
    return trace;
  }

  // Rounding turns a residual away from cg's long before its norm or x shows it. So each is held to its own step's x.
  void expectResiduals(const Solver &solver, Vec b) const
  {
    Mat       A;
    PetscReal first, gap;
    OK(KSPGetOperators(solver, &A, nullptr));
    OK(VecNorm(seen[0].r, NORM_2, &first));
    for (const Seen &now : seen) {
      const OwnedVec sum = image(A, now.x);
      OK(VecAXPBYPCZ(sum, 1, -1, 1, now.r, b));
      OK(VecNorm(sum, NORM_2, &gap));
      EXPECT_LE(gap, 1e-10 * first) << "step " << now.step;
    }
  }

  void expectLike(const Trace &expected, PetscReal tolerance = 1e-4) const
  {
    ASSERT_EQ(seen.size(), expected.seen.size());
    for (std::size_t k = 0; k < seen.size(); ++k) {
      EXPECT_EQ(seen[k].step, static_cast<PetscInt>(k));
      EXPECT_NEAR(seen[k].norm, expected.seen[k].norm, tolerance * expected.seen[k].norm) << "step " << k;
      EXPECT_LT(k ? distance(seen[k].x, expected.seen[k].x) : 0, tolerance) << "step " << k;
    }
  }
};

} // namespace test
