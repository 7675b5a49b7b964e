// Runs GoogleTest on every rank. Ranks other than the first print their failures only.
#include <sstepcg.h>

#include <gtest/gtest.h>

#include <thread>

namespace {

class FailurePrinter : public testing::EmptyTestEventListener {
  void OnTestPartResult(const testing::TestPartResult &result) override
  {
    if (result.failed()) std::cerr << result.file_name() << ':' << result.line_number() << " on a later rank: " << result.summary() << '\n';
  }
};

[[maybe_unused]] bool running = true;

// MPICH spins while it waits, which starves the others where ranks outnumber cores.
void yieldWhileWaiting()
{
#if defined(MPICH_NUMVERSION) && MPICH_NUMVERSION >= 40300000
  MPIX_Async_start(
      [](MPIX_Async_thing) -> int {
        std::this_thread::yield();
        return running ? MPIX_ASYNC_NOPROGRESS : MPIX_ASYNC_DONE;
      },
      nullptr, MPIX_STREAM_NULL);
#endif
}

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
  yieldWhileWaiting();
  const int status = RUN_ALL_TESTS();
  running          = false;
  PetscCall(PetscFinalize());
  return status;
}
