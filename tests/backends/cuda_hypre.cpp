// BoomerAMG's cycle on the device against hypre's own, with the options that PETSc chooses there. hypre builds the hierarchy on the host.
// This PETSc has no hypre, so a small PC type stands in for PCHYPRE.
#include "cache/device.hpp"
#include "loaded.hpp"

#include <HYPRE.h>
#include <HYPRE_parcsr_ls.h>
#include <petsc/private/pcimpl.h>

#include <deque>
#include <numeric>

PetscErrorCode PCHYPREGetType(PC, const char *name[])
{
  *name = "boomeramg";
  return PETSC_SUCCESS;
}

namespace {

using namespace sstepcg;
using namespace test;

struct Choices {
  HYPRE_Int relaxation = 18, sweeps = 1, cycle = 1, cycles = 1, levels = 25, coarseRelaxation = 9, order = 0;
  Real      weight = 1;
};

// As in PCHYPRE, the solver is the first member.
struct Boomer {
  HYPRE_Solver           solver = nullptr;
  HYPRE_IJMatrix         A      = nullptr;
  HYPRE_IJVector         vectors[2]{};
  HYPRE_ParCSRMatrix     matrix = nullptr;
  HYPRE_ParVector        b = nullptr, x = nullptr;
  std::vector<HYPRE_Int> rows;

  Boomer(Mat P, const Choices &choices)
  {
    const OwnedMat host = converted(P, MATAIJ);
    PetscInt       begin, end, length;

    OK(MatGetOwnershipRange(host, &begin, &end));
    rows.resize(end - begin);
    std::iota(rows.begin(), rows.end(), begin);
    HYPRE_IJMatrixCreate(PETSC_COMM_WORLD, begin, end - 1, begin, end - 1, &A);
    HYPRE_IJMatrixSetObjectType(A, HYPRE_PARCSR);
    HYPRE_IJMatrixInitialize(A);
    for (const PetscInt row : rows) {
      const PetscInt *columns;
      const Scalar   *values;
      OK(MatGetRow(host, row, &length, &columns, &values));
      HYPRE_IJMatrixSetValues(A, 1, &length, &row, columns, values);
      OK(MatRestoreRow(host, row, &length, &columns, &values));
    }
    HYPRE_IJMatrixAssemble(A);
    HYPRE_IJMatrixGetObject(A, reinterpret_cast<void **>(&matrix));
    for (const int k : {0, 1}) {
      HYPRE_IJVectorCreate(PETSC_COMM_WORLD, begin, end - 1, &vectors[k]);
      HYPRE_IJVectorSetObjectType(vectors[k], HYPRE_PARCSR);
      HYPRE_IJVectorInitialize(vectors[k]);
      HYPRE_IJVectorGetObject(vectors[k], reinterpret_cast<void **>(k ? &x : &b));
    }
    HYPRE_BoomerAMGCreate(&solver);
    HYPRE_BoomerAMGSetCoarsenType(solver, 8); // PMIS
    HYPRE_BoomerAMGSetInterpType(solver, 6);  // ext+i
    HYPRE_BoomerAMGSetPMaxElmts(solver, 0);
    HYPRE_BoomerAMGSetKeepTranspose(solver, 1);
    HYPRE_BoomerAMGSetTol(solver, 0);
    HYPRE_BoomerAMGSetRelaxType(solver, choices.relaxation);
    HYPRE_BoomerAMGSetCycleRelaxType(solver, choices.coarseRelaxation, 3);
    HYPRE_BoomerAMGSetRelaxOrder(solver, choices.order);
    HYPRE_BoomerAMGSetRelaxWt(solver, choices.weight);
    HYPRE_BoomerAMGSetNumSweeps(solver, choices.sweeps);
    HYPRE_BoomerAMGSetCycleType(solver, choices.cycle);
    HYPRE_BoomerAMGSetMaxIter(solver, choices.cycles);
    HYPRE_BoomerAMGSetMaxLevels(solver, choices.levels);
    HYPRE_BoomerAMGSetup(solver, matrix, b, x);
  }
  Boomer(const Boomer &)            = delete;
  Boomer &operator=(const Boomer &) = delete;
  ~Boomer()
  {
    HYPRE_BoomerAMGDestroy(solver);
    HYPRE_IJMatrixDestroy(A);
    for (HYPRE_IJVector vector : vectors) HYPRE_IJVectorDestroy(vector);
  }

  void attach(PC pc)
  {
    OK(PCSetType(pc, PCNONE));
    OK(PetscObjectChangeTypeName(object(pc), PCHYPRE));
    pc->data       = this;
    pc->ops->apply = [](PC self, Vec in, Vec out) {
      Boomer       &boomer = *static_cast<Boomer *>(self->data);
      const auto    count  = static_cast<HYPRE_Int>(boomer.rows.size());
      const Scalar *input;
      Scalar       *result;
      OK(VecGetArrayRead(in, &input));
      OK(VecGetArrayWrite(out, &result));
      HYPRE_IJVectorSetValues(boomer.vectors[0], count, boomer.rows.data(), input);
      HYPRE_ParVectorSetConstantValues(boomer.x, 0);
      HYPRE_BoomerAMGSolve(boomer.solver, boomer.matrix, boomer.b, boomer.x);
      HYPRE_IJVectorGetValues(boomer.vectors[1], count, boomer.rows.data(), result);
      OK(VecRestoreArrayWrite(out, &result));
      return VecRestoreArrayRead(in, &input);
    };
  }
};

class DeviceBoomerAMG : public testing::Test {
protected:
  static void SetUpTestSuite() { HYPRE_Init(); }

  // Three applications in a row
  static void expectHypres(PC pc, Mat A, const std::function<PetscErrorCode(Vec, Vec)> &ours)
  {
    const OwnedVec result = constant(A, NAN), expected = constant(A, 0);
    for (const unsigned seed : {1, 2, 3}) {
      const OwnedVec b = noise(A, seed);
      OK(ours(b, result));
      OK(PCApply(pc, b, expected));
      EXPECT_LT(distance(result, expected), 1e-12);
    }
  }

  // Loads the operators as a solve would, and says whether the preconditioner is native. If so, it must equal hypre's.
  static bool runsNatively(Mat host, const Choices &choices, MatType pmatType = MATAIJCUSPARSE)
  {
    const OwnedMat A = converted(host, MATAIJCUSPARSE), other = converted(host, pmatType);
    const Solver   solver(KSPRICHARDSON, A, "-ksp_max_it 1", hasType<Mat>(A, object<Mat>(other)->type_name) ? A : other);
    Boomer         boomer(A, choices);
    boomer.attach(solver.pc());

    Surroundings    around(solver);
    const OwnedVec  in = constant(A, 0), out = constant(A, 0);
    DeviceOperators natives;
    const char     *obstacle;
    Votes           seen, loaded;
    Agreed<Votes>   found;

    natives.useVectors(in, out);
    OK(natives.begin(around.system, around.settings, &obstacle));
    OK(natives.inspect(seen));
    OK(around.reducer.agree(seen, found));
    if (found->unknownPreconditioner > 0) return false;
    OK(natives.load(found, true, loaded));
    expectHypres(solver.pc(), A, [&](Vec b, Vec x) { return natives.precondition(b, x); });
    OK(natives.verify(found, true, {}, loaded));
    OK(around.reducer.agree(loaded, found));
    EXPECT_EQ(found->incomplete + found->unloaded + found->wrongProduct + found->wrongPreconditioner, 0);
    OK(natives.inspect(seen)); // as the next solve would
    expectHypres(solver.pc(), A, [&](Vec b, Vec x) { return natives.precondition(b, x); });
    EXPECT_TRUE(natives.makeRoom(4));
    expectHypres(solver.pc(), A, [&](Vec b, Vec x) { // as the last of three at once
      const OwnedVec       other = noise(A, 9), results[] = {constant(A, 0), constant(A, 0)};
      std::vector<Request> requests(3);
      for (int k = 0; k < 3; ++k) OK(DeviceOperators::describeApplication(k < 2 ? other : b, k < 2 ? results[k] : x, &requests[k]));
      const Executor::Seating seating(natives.executor(), {&requests[0], &requests[1], &requests[2]});
      return natives.serve(requests);
    });
    return true;
  }
};

TEST_F(DeviceBoomerAMG, IsHypresOnAGridAndAMesh)
{
  OwnedMat mesh;
  OK(harness::createMesh(PETSC_COMM_WORLD, 7, 1, true, mesh.put()));
  const OwnedMat grid = matrix(400, laplaceEntries(20), ranks() < 3 ? PETSC_DECIDE : rank() == 1 ? 0 : 200);
  for (const Mat A : {static_cast<Mat>(grid), static_cast<Mat>(mesh)})
    for (const MatType type : {MATAIJCUSPARSE, MATAIJ}) EXPECT_TRUE(runsNatively(A, {}, type));
}

TEST_F(DeviceBoomerAMG, FollowsItsOptionsOrGivesWay)
{
  const OwnedMat A = laplace(14);
  EXPECT_TRUE(runsNatively(A, {18, 2, 2, 1}));                // two sweeps in a W-cycle
  EXPECT_TRUE(runsNatively(A, {18, 3, 1, 2, 25, 9, 0, 0.8})); // three weighted sweeps in two cycles
  EXPECT_TRUE(runsNatively(A, {18, 1, 1, 1, 2, 18}));         // a sweep on a large coarsest level
  EXPECT_FALSE(runsNatively(A, {6}));                         // Gauss-Seidel
  EXPECT_FALSE(runsNatively(A, {18, 1, 1, 1, 25, 9, 1}));     // two colours
}

// The description is changed to what the reader gives for a hypre that keeps its hierarchy on the device. A product asks for its arrays once.
TEST_F(DeviceBoomerAMG, ReadsAHierarchyOnTheDeviceAndMakesTwoProductsOnTheFinestLevel)
{
  const OwnedMat A = converted(laplace(16), MATAIJCUSPARSE), P = laplace(16);
  const Solver   solver(KSPRICHARDSON, A, "-ksp_max_it 1", P);
  Boomer         boomer(P, {});
  boomer.attach(solver.pc());

  const Surroundings            around(solver);
  const Ordering                natural;
  Inspection                    inspection(solver.pc());
  describe::Preconditioner      description;
  DeviceExecutor                executor;
  std::deque<DeviceArray<char>> arrays;
  int                           products = 0, others = 0;
  bool                          loaded = true;

  const auto send = [&](const auto *host, Index count) {
    EXPECT_TRUE(arrays.emplace_back().allocate(count * sizeof *host));
    OK(executor.upload(host, arrays.back().data(), arrays.back().bytes()));
    return reinterpret_cast<decltype(host)>(arrays.back().data());
  };
  const auto moveToDevice = [&](describe::Matrix &matrix, int &uses) {
    Rows                       rows;
    std::array<DeviceBlock, 2> blocks;
    OK(matrix.open(Access::kWhole, rows));
    for (const bool halo : {false, true})
      if (const Csr &csr = halo ? rows.halo : rows.local; csr.rows)
        blocks[halo] = {send(csr.start, csr.rows + 1), send(csr.column, csr.entries()), send(csr.value, csr.entries()), csr.entries()};
    matrix.format       = Format::kDeviceHypre;
    matrix.openOnDevice = [blocks, &uses](bool halo, DeviceBlock *block) {
      uses += !halo;
      *block = blocks[halo];
      return PETSC_SUCCESS;
    };
  };

  OK(inspection.read(solver.pc(), description));
  auto &levels = std::get<describe::Multigrid>(description.kind).levels;
  for (describe::Level &level : levels) {
    moveToDevice(level.A, &level == &levels.back() ? products : others);
    if (level.inverses.empty()) continue;
    moveToDevice(level.interpolation, others);
    auto &diagonal            = std::get<describe::Diagonal>(level.inverses[0].kind);
    diagonal.divisors         = send(diagonal.divisors, level.A.rows);
    diagonal.divisorsOnDevice = true;
  }
  const std::unique_ptr<Operator> cycle = createOperator(executor, description);
  executor.traps                        = &around.system.traps;
  executor.beginLoading(PETSC_MAX_REAL);
  OK(cycle->load({&natural, levels.back().A.rows}, &loaded));
  OK(executor.endLoading());
  ASSERT_TRUE(loaded && !cycle->obstacle());
  products = 0;
  expectHypres(solver.pc(), A, [&](Vec b, Vec x) {
    const Scalar *in  = nullptr;
    Scalar       *out = nullptr;
    OK(willRead(b, &in));
    OK(willWrite(x, false, &out));
    OK(cycle->apply(in, out, {}));
    return executor.flush();
  });
  EXPECT_EQ(products, 3 * 2);
}

} // namespace
