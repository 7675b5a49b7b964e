// Runs GoogleTest on every rank. Ranks other than the first print their failures only.
#include <sstepcg.h>

#include <gtest/gtest.h>

namespace {

class FailurePrinter : public testing::EmptyTestEventListener {
  void OnTestPartResult(const testing::TestPartResult &result) override
  {
    if (result.failed()) std::cerr << result.file_name() << ':' << result.line_number() << " on a later rank: " << result.summary() << '\n';
  }
};

} // namespace

int main(int argc, char **argv)
{
  PetscMPIInt rank;

  testing::InitGoogleTest(&argc, argv);
  PetscCall(PetscInitialize(&argc, &argv, nullptr, nullptr));
  PetscCall(KSPSStepCGRegister());
  PetscCallMPI(MPI_Comm_rank(PETSC_COMM_WORLD, &rank));
  if (rank) {
    testing::TestEventListeners &listeners = testing::UnitTest::GetInstance()->listeners();
    delete listeners.Release(listeners.default_result_printer());
    listeners.Append(new FailurePrinter);
  }
  const int status = RUN_ALL_TESTS();
  PetscCall(PetscFinalize());
  return status;
}
