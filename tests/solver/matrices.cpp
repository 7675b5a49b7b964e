// Real matrices, from the folder that SSTEPCG_MATRICES names.
#include "fixture.hpp"

#include <algorithm>
#include <filesystem>
#include <fstream>

namespace {

using namespace test;

class RealMatrices : public testing::TestWithParam<std::string> {
protected:
  void SetUp() override
  {
    const char     *folder = std::getenv("SSTEPCG_MATRICES");
    std::error_code missing;
    for (const auto &file : std::filesystem::directory_iterator(folder ? folder : "", missing))
      if (file.path().string().find(".mtx") != std::string::npos) paths.push_back(file.path());
    std::sort(paths.begin(), paths.end());
    if (paths.empty()) GTEST_SKIP() << "SSTEPCG_MATRICES names no folder of Matrix Market files";
  }

  void forEach(const std::function<void(const std::string &name, Mat A, Vec b)> &check) const
  {
    for (const std::filesystem::path &path : paths) {
      const std::string file = path.filename();
      OwnedMat          A;
      SCOPED_TRACE(file);
      OK(harness::loadMatrix(PETSC_COMM_WORLD, path.c_str(), A.put()));
      if (A) check(file.substr(0, file.find('.')), A, constant(A, 1));
    }
  }

  std::vector<std::filesystem::path> paths;
};

TEST_P(RealMatrices, ConvergeWhereverCGDoes)
{
  int                 cases = 0, close = 0, far = 0;
  std::vector<double> reductionsAStep;
  forEach([&](const std::string &name, Mat A, Vec b) {
    for (const std::string pc : {"none", "jacobi", "bjacobi -sub_pc_type icc", "gamg"}) {
      SCOPED_TRACE(pc);
      const Result cg = solve(KSPCG, A, b, "-pc_type " + pc);
      if (cg.reason < 0) continue;
      const Solver solver(KSPSSTEPCG, A, GetParam() + " -pc_type " + pc);
      if (pc == "jacobi") OK(PCApply(solver.pc(), b, constant(A, 0))); // PETSc ends its set-up here, with a reduction
      const Result result = solver.solve(b);
      const bool   near   = result.steps <= 1.1 * cg.steps + 3;
      const bool   named  = name == "1138_bus" || name == "bcsstk14" || name == "nos3" || name == "pyamg_bar";
      EXPECT_GT(result.reason, 0);
      EXPECT_LE(result.residual, 100 * std::max(cg.residual, 1e-7)); // cg's last step may overshoot the tolerance
      EXPECT_TRUE(near || !named || (pc != "jacobi" && pc != "gamg")) << result.steps << " steps against " << cg.steps;
      ++cases;
      close += near;
      far += result.steps > 2 * cg.steps;
      const PetscInt atSetUp = solver.count(KSP_SSTEPCG_COUNT_ANALYSES); // makes one reduction, as does the last measurement
      if (pc == "jacobi")
        reductionsAStep.push_back(static_cast<double>(result.reductions - atSetUp - 1) / static_cast<double>(result.steps));
    }
  });
  std::sort(reductionsAStep.begin(), reductionsAStep.end());
  const double median = (reductionsAStep.at(reductionsAStep.size() / 2) + reductionsAStep.at((reductionsAStep.size() - 1) / 2)) / 2;
  EXPECT_GE(close, 0.92 * cases); // rounding moves a few of them in or out
  EXPECT_LE(far, 0.02 * cases);
  EXPECT_LE(median, 0.3);
  if (!rank())
    std::cout << close << " of " << cases << " close to cg, " << far << " far; with Jacobi a median of " << median
              << " reductions a step\n";
}

TEST_P(RealMatrices, ReachCGsAccuracy)
{
  forEach([&](const std::string &, Mat A, Vec b) {
    const std::string options = GetParam() + " -ksp_rtol 1e-16 -ksp_sstepcg_s ";
    const PetscReal   cg      = solve(KSPCG, A, b, options + "1").residual;
    if (cg > 1) return; // cg has gained no digit at all, and rounding sets the residual at which either stops
    for (const std::string s : {"4", "8", "16"})
      EXPECT_LE(solve(KSPSSTEPCG, A, b, options + s).residual, 10 * std::max(cg, 1e-15)) << "s = " << s;
  });
}

TEST_P(RealMatrices, WideBlocksCostNoMoreReductions)
{
  int cases = 0, dearer = 0;
  forEach([&](const std::string &, Mat A, Vec b) {
    const Result usual = solve(KSPSSTEPCG, A, b, GetParam());
    if (usual.reason < 0 || usual.steps < 60) return;
    ++cases;
    const auto reductions = [&](const char *s) {
      return static_cast<double>(solve(KSPSSTEPCG, A, b, GetParam() + " -ksp_sstepcg_s " + s).reductions);
    };
    dearer += std::max(reductions("8"), reductions("16")) > 1.25 * static_cast<double>(usual.reductions);
  });
  EXPECT_LE(dearer, 1 + cases / 10); // rounding decides on one or two
}

// They have isolated eigenvalues. Plain CG would take 2 reductions a step.
TEST_P(RealMatrices, HardSpectraKeepTheirBlocks)
{
  for (const char *name : {"tucker21935", "bcsstk17"}) {
    const std::filesystem::path path = paths[0].parent_path() / "../hard" / (std::string(name) + ".mtx.gz");
    OwnedMat                    A;
    if (!std::filesystem::exists(path)) GTEST_SKIP() << "there is no hard/ beside the matrices";
    OK(harness::loadMatrix(PETSC_COMM_WORLD, path.c_str(), A.put()));
    const OwnedVec b  = constant(A, 1);
    const Result   cg = solve(KSPCG, A, b);
    for (const char *s : {" -ksp_sstepcg_s 4", " -ksp_sstepcg_s 8"}) {
      const Result result = solve(KSPSSTEPCG, A, b, GetParam() + s);
      expectLike(result, cg);
      EXPECT_LE(result.reductions, 0.4 * result.steps) << name << s;
    }
  }
}

// Nearly incompressible elasticity, where errors a little larger than cg's put a floor under the residual
TEST_P(RealMatrices, DriftCostsNoConvergence)
{
  const std::filesystem::path folder = paths[0].parent_path() / "../cases/files";
  std::ifstream               file(folder / "incompressible_b.mtx");
  std::string                 line;
  OwnedMat                    A;
  if (!file) GTEST_SKIP() << "there is no cases/files beside the matrices";
  OK(harness::loadMatrix(PETSC_COMM_WORLD, (folder / "incompressible.mtx.gz").c_str(), A.put()));
  const OwnedVec b = constant(A, 0);
  while (std::getline(file, line) && line[0] == '%') {
  }
  PetscReal value;
  for (PetscInt row = 0; file >> value; ++row) OK(VecSetValue(b, row, value, INSERT_VALUES));
  OK(VecAssemblyBegin(b));
  OK(VecAssemblyEnd(b));
  const Result cg = solve(KSPCG, A, b);
  EXPECT_GT(cg.steps, 1000);
  // A few roundings in a hundred still meet that floor, and take up to half as many steps again. So the steps are the median of three.
  std::vector<PetscInt> steps;
  for (int rounding = 0; rounding < 3; ++rounding) {
    const Result result = solve(KSPSSTEPCG, A, b, GetParam());
    EXPECT_GT(result.reason, 0);
    EXPECT_LE(result.residual, 10 * cg.residual);
    steps.push_back(result.steps);
    OK(VecScale(b, 1.1));
  }
  std::sort(steps.begin(), steps.end());
  EXPECT_LE(steps[1], 1.1 * cg.steps + 3);
  EXPECT_LE(steps[2], 2 * cg.steps);
}

INSTANTIATE_TEST_SUITE_P(, RealMatrices, testing::Values("", "-ksp_sstepcg_fused on"),
                         [](const auto &param) { return param.index ? "fused" : "default"; });

} // namespace
