// A fixture for tests that run on cg too, which proves the tests.
#pragma once

#include "fixture.hpp"

namespace test {

struct Variant {
  std::string type, options;
};

inline void PrintTo(const Variant &variant, std::ostream *out)
{
  *out << variant.type << ' ' << variant.options;
}

class Contract : public testing::TestWithParam<Variant> {
protected:
  static Solver solver(Mat matrix, const std::string &options = "", Mat P = nullptr)
  {
    return {GetParam().type, matrix, GetParam().options + " " + options, P};
  }
  static bool isCG() { return GetParam().type == KSPCG; }

  // The options that select the type under a prefix
  static std::string under(const std::string &prefix) { return " -" + prefix + "ksp_type " + GetParam().type + " "; }

  static void expectSolves(Mat matrix, Vec rhs, const std::string &options = "")
  {
    SCOPED_TRACE(options);
    expectLike(solver(matrix, options).solve(rhs), solve(KSPCG, matrix, rhs, options));
  }

  const OwnedMat A = laplace(18);
  const OwnedVec b = noise(A);
};

inline const Variant kVariants[] = {
    {KSPCG, ""}, {KSPSSTEPCG, ""}, {KSPSSTEPCG, "-ksp_sstepcg_fused on -ksp_sstepcg_s 8"}, {KSPSSTEPCG, "-ksp_sstepcg_backend vec"}};

inline std::string nameOf(const testing::TestParamInfo<Variant> &info)
{
  return std::array{"cg", "sstepcg", "fused", "vec"}[info.index];
}

} // namespace test
