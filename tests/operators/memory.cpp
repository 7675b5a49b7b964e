// A lack of memory, on one rank, costs the native operators or the width of the blocks, and never the answer.
#include "allocations.hpp"
#include "fixture.hpp"

#include <sys/resource.h>
#include <unistd.h>

#include <fstream>

namespace {

using namespace test;

bool isLastRank()
{
  return rank() + 1 == ranks();
}

long fromLastRank(long value)
{
  MPI_Bcast(&value, 1, MPI_LONG, ranks() - 1, PETSC_COMM_WORLD);
  return value;
}

// Each large allocation fails in turn: alone, and then with all that follow it. They are counted in a second trial, as a process makes some
// only once. The first few, which a solve that builds nothing makes too, are the description's: a kilobyte a level, which no solve can spare.
TEST(Memory, EachAllocationOfEachFormMayFail)
{
  if (ranks() != 2) GTEST_SKIP() << "it is for one rank of two";
  constexpr std::size_t kLarge   = 2048;
  OwnedMat              shuffled = poisson(7, 11);
  OK(harness::shuffle(shuffled.address()));
  const OwnedMat sbaij = converted(shuffled, MATSBAIJ), grid = poisson(7, 11), blocks = withBlocks(484, laplaceEntries(22), 3);
  const std::pair<Mat, std::string> cases[] = {{grid, "jacobi"},
                                               {sbaij, "jacobi"},
                                               {blocks, "pbjacobi"},
                                               {shuffled, "bjacobi"},
                                               {shuffled, "bjacobi -sub_pc_type icc -sub_pc_factor_levels 1 -pc_bjacobi_local_blocks 2"},
                                               {blocks, "sor"},
                                               {grid, "asm -pc_asm_type basic"},
                                               {shuffled, "gamg"},
                                               {grid, "gamg -mg_levels_pc_type sor"},
                                               {shuffled, PetscDefined(HAVE_HYPRE) && !PetscDefined(USE_COMPLEX) ? "hypre" : "sor"}};
  for (const auto &[matrix, pc] : cases) {
    if (PetscDefined(USE_COMPLEX) && matrix == blocks) continue;
    const Solver   cg(KSPCG, matrix, "-pc_type " + pc);
    const OwnedVec b        = noise(matrix);
    const Result   expected = cg.solve(b);
    long           count = 1, first = 0, refusals = 0;
    for (long n = -2; n < 2 * count; n += PetscDefined(USE_DEBUG) && n > 5 ? 13 : 1) {
      SCOPED_TRACE(pc + ", allocation " + std::to_string(n));
      const Solver ours(KSPSSTEPCG, matrix, "-ksp_sstepcg_fused off -ksp_sstepcg_cache_size 0.05 -ksp_sstepcg_check_ranks 0");
      OK(KSPSetPC(ours, cg.pc()));
      ours.solve(constant(matrix, 0)); // which makes the work vectors
      OK(KSPSStepCGSetFused(ours, KSP_SSTEPCG_FUSED_ON));
      const Result result = [&] {
        const Allocations allocations(kLarge, isLastRank() && n >= 0 ? first + n % count : -1, n >= count);
        return ours.solve(b);
      }();
      if (n == -1) {
        count = fromLastRank(Allocations::count);
        const Allocations allocations(kLarge);
        ours.solve(b);
        first = fromLastRank(Allocations::count);
        count -= first;
      }
      expectLike(result, expected);
      EXPECT_NEAR(result.steps, expected.steps, 1);
      refusals += ours.view().find("no memory") != std::string::npos;
    }
    EXPECT_GT(refusals, PetscDefined(USE_DEBUG) ? 1 : count) << pc;
  }
}

TEST(Memory, ACapLeavesOutWhatDoesNotFit)
{
  const OwnedMat A      = poisson(27, 12);
  const OwnedVec b      = noise(A);
  const Result   cg     = solve(KSPCG, A, b, "-pc_type bjacobi");
  const double   matrix = 14.0 * 27 * 12 * 12 * 12 / ranks() / (1 << 20) * (PetscDefined(USE_COMPLEX) ? 2 : 1);
  for (const auto &[megabytes, text] : {std::pair(0.001, "not used, as there was no memory"),
                                        {matrix, "PETSc's own, as there was no memory"},
                                        {100, "incomplete factors"}}) {
    const Solver solver(KSPSSTEPCG, A, "-pc_type bjacobi -ksp_sstepcg_fused on -ksp_sstepcg_max_memory " + std::to_string(megabytes));
    expectLike(solver.solve(b), cg);
    EXPECT_THAT(solver.view(), HasSubstr(text));
  }
}

// A program may hold thousands of small KSPs. The work vectors are the one allocation of their size.
TEST(Memory, ShortColumnsHaveLittlePadding)
{
  constexpr std::size_t kColumns = 4 * 4 + 3 + 1;    // with the spare
  constexpr std::size_t kPadding = 40, kPage = 4096; // an array starts anywhere within a page
  for (const PetscInt rows : {100, 600}) {
    const OwnedMat    A = diagonal(std::vector<PetscReal>(static_cast<std::size_t>(rows) * ranks(), 2));
    const OwnedVec    b = noise(A);
    const Solver      solver(KSPSSTEPCG, A, "-ksp_sstepcg_s 4 -ksp_sstepcg_fused off -ksp_sstepcg_check_ranks 0");
    const Allocations allocations(kColumns * rows * sizeof(PetscScalar));
    EXPECT_LT(solver.solve(b).residual, 1e-8);
    EXPECT_GT(Allocations::count, 0);
    EXPECT_LT(Allocations::bytes, kColumns * (rows + kPadding) * sizeof(PetscScalar) + kPage) << rows;
  }
}

// The last rank's address space has room for 22 vectors more, and s = 8 needs 35.
TEST(Memory, LittleFreeMakesSSmaller)
{
#if defined(__SANITIZE_ADDRESS__)
  GTEST_SKIP() << "the sanitizer needs the address space";
#endif
  constexpr PetscInt kRows = 300000;
  long               pages = 0;
  if (ranks() > 2 || PetscDefined(USE_DEBUG) || !(std::ifstream("/proc/self/statm") >> pages))
    GTEST_SKIP() << "it needs Linux, and is large";
  std::vector<PetscReal> values(static_cast<std::size_t>(kRows) * ranks());
  for (std::size_t i = 0; i < values.size(); ++i) values[i] = 1 + 9 * harness::noise(i);
  const OwnedMat A  = diagonal(values);
  const OwnedVec b  = noise(A);
  const Result   cg = solve(KSPCG, A, b, "-pc_type none");
  const Solver   solver(KSPSSTEPCG, A, "-pc_type none -ksp_sstepcg_s 8");
  rlimit         usual{}, low{};

  std::ifstream("/proc/self/statm") >> pages;
  getrlimit(RLIMIT_AS, &usual);
  low = {static_cast<rlim_t>(pages * sysconf(_SC_PAGESIZE)) + sizeof(PetscScalar) * 22 * kRows, usual.rlim_max};
  if (isLastRank()) setrlimit(RLIMIT_AS, &low);
  const Result result = solver.solve(b);
  setrlimit(RLIMIT_AS, &usual);
  expectLike(result, cg);
  EXPECT_LT(solver.count(KSP_SSTEPCG_COUNT_FINAL_S), 8);
  EXPECT_THAT(solver.view(), HasSubstr("no memory for more work vectors"));
}

} // namespace
