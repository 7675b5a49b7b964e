#include "clock.hpp"

static test::GivenTimes *given = nullptr;

double MPI_Wtime()
{
  return given ? given->read() : PMPI_Wtime();
}

namespace test {

GivenTimes::GivenTimes(const Solver &solver, double ours, double theirs) : solver_(solver), ours_(ours), theirs_(theirs)
{
  given = this;
}

GivenTimes::~GivenTimes()
{
  given = nullptr;
}

// A block is counted just before the reading that begins it.
double GivenTimes::read()
{
  const PetscInt blocks = solver_.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS);
  now_ += fused_ ? ours_ : theirs_;
  fused_ = blocks > std::exchange(fusedBlocks_, blocks);
  return now_;
}

void expectTheFasterPath(Mat A, Vec b, const std::string &options, int lead)
{
  const Result cg = solve(KSPCG, A, b, options);
  for (const bool faster : {true, false}) {
    const Solver     solver(KSPSSTEPCG, A, "-ksp_sstepcg_check_ranks " + options);
    const double     weight = rank() ? 1 : 100 * ranks();
    const bool       here   = faster == !rank();
    const GivenTimes times(solver, weight * (here ? 1 : 3), weight * (here ? 3 : 1));
    int              served = 0, dropped = 0;
    for (int k = 0; k < lead + 4; ++k) {
      expectLike(solver.solve(b), cg);
      served += solver.count(KSP_SSTEPCG_COUNT_FUSED_BLOCKS) > 0;
      dropped += solver.view().find("timed slower") != std::string::npos;
    }
    EXPECT_EQ(served, faster ? 4 : 1);
    EXPECT_EQ(dropped > 0, !faster);
  }
}

} // namespace test
