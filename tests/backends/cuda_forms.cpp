// The device's native operators against PETSc's operators, on seeded random matrices. They are loaded without the selector, and so without the
// comparison that a solve would make, which has tests of its own here.
#include "cache/device.hpp"
#include "loaded.hpp"

#include <random>

namespace {

using namespace sstepcg;
using namespace test;

// This rank's share of the rows. On 3 ranks the middle one has none, and on 2 the first has few.
PetscInt shareOf(PetscInt size)
{
  if (ranks() == 2) return rank() ? size - size / 5 : size / 5;
  return ranks() != 3 ? PETSC_DECIDE : rank() == 1 ? 0 : rank() ? size - size / 2 : size / 2;
}

enum class Kind {
  kBanded,
  kScattered,
  kLongRows,
  kFewRows // have entries, so that PETSc compresses them
};

// The units of the unknowns span sixty orders of magnitude.
OwnedMat drawn(Kind kind, bool hermitian, unsigned seed)
{
  std::mt19937                           random(seed);
  std::uniform_real_distribution<double> uniform(-1, 1);
  const auto     number = [&] { return uniform(random) + uniform(random) * PetscSqrtScalar(Scalar(PetscDefined(USE_COMPLEX) ? -1 : 0)); };
  const PetscInt size = 400 + static_cast<PetscInt>(random() % 100), far = 3 + static_cast<PetscInt>(random() % 9);
  std::vector<Real>  units(size);
  std::vector<Entry> entries;

  for (Real &unit : units) unit = std::pow(10, 30 * uniform(random));
  const auto add = [&](PetscInt row, PetscInt column) {
    if (row < 0 || row == column) return;
    const Real   unit  = units[row] * units[column];
    const Scalar value = number();
    entries.push_back({row, column, unit * value});
    entries.push_back({column, row, unit * (hermitian ? PetscConj(value) : number())});
  };
  for (PetscInt row = 0; row < size; row += kind == Kind::kFewRows ? 29 : 1) {
    entries.push_back({row, row, 9 * units[row] * units[row]});
    if (kind == Kind::kBanded)
      for (const PetscInt offset : {PetscInt{1}, PetscInt{2}, far}) add(random() % 30 ? row - offset : -1, row);
    else
      for (auto k = random() % (kind == Kind::kLongRows ? 50 : 6); k; --k) add(static_cast<PetscInt>(random() % size), row);
  }
  return converted(matrix(size, entries, shareOf(size)), MATAIJCUSPARSE);
}

// Each row must be right to the rounding of its own terms.
void expectProduct(DeviceOperators &natives, Mat A)
{
  const OwnedMat host = converted(A, MATAIJ);
  const OwnedVec x = noise(A, 3), ours = constant(A, NAN);
  OwnedVec       diagonal = constant(A, 0);
  PetscInt       begin, end;

  OK(MatGetDiagonal(host, diagonal));
  OK(VecSqrtAbs(diagonal));
  OK(VecReciprocal(diagonal));
  OK(VecShift(diagonal, 1e-40));
  OK(VecPointwiseMult(x, x, diagonal));
  OK(natives.multiply(x, ours));
  OK(VecAXPY(ours, -1, image(A, x)));

  Owned<VecScatter, VecScatterDestroy> gather;
  OwnedVec                             onHost = constant(host, 0), whole;
  const Scalar                        *input, *error;
  int                                  wrong = 0;
  OK(VecCopy(x, onHost));
  OK(VecScatterCreateToAll(onHost, gather.put(), whole.put()));
  OK(VecScatterBegin(gather, onHost, whole, INSERT_VALUES, SCATTER_FORWARD));
  OK(VecScatterEnd(gather, onHost, whole, INSERT_VALUES, SCATTER_FORWARD));
  OK(VecGetArrayRead(whole, &input));
  OK(VecGetArrayRead(ours, &error));
  OK(MatGetOwnershipRange(host, &begin, &end));
  for (PetscInt row = begin; row < end; ++row) {
    PetscInt        length;
    const PetscInt *columns;
    const Scalar   *values;
    Real            size = 0;
    OK(MatGetRow(host, row, &length, &columns, &values));
    for (PetscInt k = 0; k < length; ++k) size += PetscAbsScalar(values[k] * input[columns[k]]);
    OK(MatRestoreRow(host, row, &length, &columns, &values));
    wrong += !(PetscAbsScalar(error[row - begin]) <= 1e-14 * size);
  }
  OK(VecRestoreArrayRead(ours, &error));
  OK(VecRestoreArrayRead(whole, &input));
  EXPECT_EQ(wrong, 0);
}

class Loaded : public Surroundings {
public:
  explicit Loaded(KSP ksp, Real megabytes = -1) : Surroundings(ksp), in(constant(system.A, 0)), out(constant(system.A, 0))
  {
    settings.maxMemory = megabytes;
    forms.useVectors(in, out);
  }

  // Follows the operators as they are now, as a solve would
  void follow()
  {
    const char   *obstacle;
    Votes         seen, loaded;
    Agreed<Votes> found;

    OK(forms.begin(system, settings, &obstacle));
    OK(forms.inspect(seen));
    OK(reducer.agree(seen, found));
    if (found->newPattern > 0 || found->newPreconditioner > 0) forms.drop(found->newPattern > 0);
    else if (forms.matrix()) return;
    OK(forms.load(found, found->unknownPreconditioner == 0, loaded));
    OK(reducer.agree(loaded, found));
    EXPECT_EQ(found->incomplete + found->unloaded, 0);
  }

  // Checks the product; and the layout on the last rank, whose block is always large
  void expect(const std::string &layout)
  {
    follow();
    expectProduct(forms, system.A);
    if (rank() + 1 == ranks()) {
      EXPECT_THAT(forms.matrix()->describe(), HasSubstr(layout));
    }
  }

  const OwnedVec  in, out;
  DeviceOperators forms;
};

const std::string kOneStep = "-ksp_max_it 1 -ksp_converged_maxits -pc_type none";

TEST(DeviceProduct, IsPetscsInEachLayout)
{
  unsigned seed = 0;
  for (const Kind kind : {Kind::kBanded, Kind::kBanded, Kind::kScattered, Kind::kLongRows, Kind::kFewRows})
    for (const bool hermitian : {true, false}) {
      SCOPED_TRACE(++seed);
      const OwnedMat A = drawn(kind, hermitian, seed);
      const Solver   solver(KSPRICHARDSON, A, kOneStep);
      Loaded(solver).expect(kind != Kind::kBanded ? "16-bit" : hermitian ? "upper" : "all its");
    }
}

// The values change on the device, then on the host, and then the pattern does.
TEST(DeviceProduct, FollowsNewValuesAndANewPattern)
{
  for (const Kind kind : {Kind::kBanded, Kind::kScattered}) {
    const bool     banded = kind == Kind::kBanded;
    const OwnedMat A      = drawn(kind, true, 20);
    const Solver   solver(KSPRICHARDSON, A, kOneStep);
    Loaded         loaded(solver);
    PetscInt       size;
    const auto     set = [&](PetscInt row, PetscInt column) {
      if (!rank()) OK(MatSetValue(A, row, column, 0.5, INSERT_VALUES));
      OK(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
      OK(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
    };

    OK(MatGetSize(A, &size, nullptr));
    loaded.expect(banded ? "upper" : "16-bit");
    OK(MatScale(A, -3));
    loaded.expect(banded ? "upper" : "16-bit");
    set(size - 1, size - 1);
    loaded.expect(banded ? "upper" : "16-bit");
    OK(MatDiagonalScale(A, noise(A), nullptr));
    loaded.expect(banded ? "all its" : "16-bit");
    OK(MatSetOption(A, MAT_NEW_NONZERO_ALLOCATION_ERR, PETSC_FALSE));
    OK(MatSetOption(A, MAT_NEW_NONZERO_LOCATION_ERR, PETSC_FALSE));
    set(size - 1, 0);
    set(size - 1, size - 150);
    loaded.expect("");
  }
}

TEST(DeviceProduct, TakesASmallerLayoutWithinALimit)
{
  const OwnedMat A = drawn(Kind::kBanded, true, 30);
  const Solver   solver(KSPRICHARDSON, A, kOneStep);
  Real           megabytes = 1;
  for (const char *layout : {"upper", "16-bit", "PETSc's arrays"}) {
    Loaded loaded(solver, rank() + 1 == ranks() ? megabytes : 1);
    loaded.expect(layout);
    EXPECT_LE(loaded.forms.bytes(), loaded.settings.maxMemory * (1 << 20));
    megabytes = static_cast<Real>(loaded.forms.bytes() - 1) / (1 << 20);
  }
}

// Pmat begins as A, whose diagonal then stands in for inv(M), and then differs from it.
TEST(DeviceProduct, JoinsTheJacobiOfAnyPmat)
{
  const OwnedMat A = drawn(Kind::kBanded, true, 35), P = converted(A, MATAIJCUSPARSE);
  const Solver   solver(KSPRICHARDSON, A, kOneStep + " -pc_type jacobi", P);
  Loaded         loaded(solver);
  const OwnedVec root = constant(A, 0), x = noise(A), next = constant(A, NAN), expected = constant(A, 0);

  OK(MatGetDiagonal(A, root));
  OK(VecSqrtAbs(root));
  OK(VecPointwiseDivide(x, x, root));
  for (const Real factor : {1.0, 3.0}) {
    device::Recurrence<Native> step;
    OK(MatScale(P, factor));
    solver.solve(x);
    loaded.follow();
    step.inverse = loaded.forms.inverse();
    OK(willWrite(next, false, &step.next));
    Request request;
    OK(DeviceOperators::describeProduct(x, loaded.out, step, &request));
    OK(loaded.forms.serve({request}));
    OK(PCApply(solver.pc(), image(A, x), expected));
    for (Vec vector : {static_cast<Vec>(next), static_cast<Vec>(expected)}) OK(VecPointwiseMult(vector, vector, root));
    EXPECT_LT(distance(next, expected), 1e-14);
  }
}

TEST(DeviceNoise, IsTheHosts)
{
  const OwnedMat A    = drawn(Kind::kFewRows, true, 36);
  const OwnedVec ours = constant(A, NAN), expected = constant(A, 0);
  OK(fillWithNoiseOnDevice(ours, 6));
  OK(sstepcg::fillWithNoise(expected, 6));
  EXPECT_EQ(distance(ours, expected), 0);
}

// Three applications in a row, in the diagonal's scaling
void expectCycle(Loaded &loaded, PC pc)
{
  const Mat      A    = loaded.system.A;
  const OwnedVec root = constant(A, 0), ours = constant(A, NAN), theirs = constant(A, 0);
  Real           error, size;

  loaded.follow();
  ASSERT_TRUE(loaded.forms.cycleIsCurrent());
  OK(MatGetDiagonal(A, root));
  OK(VecSqrtAbs(root));
  for (const unsigned seed : {1, 2, 3}) {
    const OwnedVec b = noise(A, seed);
    OK(VecPointwiseMult(b, b, root));
    OK(loaded.forms.precondition(b, ours));
    OK(PCApply(pc, b, theirs));
    OK(VecAXPY(ours, -1, theirs));
    for (Vec vector : {static_cast<Vec>(ours), static_cast<Vec>(theirs)}) OK(VecPointwiseMult(vector, vector, root));
    OK(VecNorm(ours, NORM_2, &error));
    OK(VecNorm(theirs, NORM_2, &size));
    EXPECT_LT(error, 1e-12 * size);
  }
}

TEST(DeviceCycle, IsPetscsOnAGridAndAMeshInAnyUnitsAndWithoutSymmetry)
{
  OwnedMat mesh;
  OK(harness::createMesh(PETSC_COMM_WORLD, 6, 1, true, mesh.put()));
  const OwnedMat grid = matrix(196, laplaceEntries(14), shareOf(196));
  for (const Mat host : {static_cast<Mat>(grid), static_cast<Mat>(mesh)}) {
    const OwnedMat A = converted(host, MATAIJCUSPARSE);
    const Solver   solver(KSPRICHARDSON, A, kOneStep + " -pc_type gamg -pc_gamg_coarse_eq_limit 6 -pc_gamg_process_eq_limit 4");
    Loaded         loaded(solver);
    const OwnedVec units = noise(A, 5);

    expectCycle(loaded, solver.pc());
    OK(MatScale(A, 1e40));
    OK(VecExp(units));
    for (Vec right : {static_cast<Vec>(units), static_cast<Vec>(nullptr)}) {
      OK(MatDiagonalScale(A, units, right));
      solver.solve(loaded.in);
      expectCycle(loaded, solver.pc());
    }
  }
}

// The form is PETSc's operator, with a small error in one row from some application on.
TEST(DeviceComparison, SeesAWrongFormInAnyUnitsAndFromItsSecondApplicationOn)
{
  constexpr int kNever = 3;
  for (const Kind kind : {Kind::kBanded, Kind::kScattered}) {
    const OwnedMat A = drawn(kind, true, 40);
    const Solver   solver(KSPRICHARDSON, A, kOneStep + " -pc_type jacobi");
    Loaded         loaded(solver);
    PetscInt       rows;

    loaded.follow();
    OK(MatGetLocalSize(A, &rows, nullptr));
    for (const Compared what : {Compared::kProduct, Compared::kPreconditioner})
      for (const int firstWrong : {1, 2, kNever}) {
        DeviceComparison comparison;
        int              applications = 0;
        bool             agrees;
        const auto       form = [&](Vec in, Vec out) {
          Scalar *values;
          OK(what == Compared::kProduct ? MatMult(A, in, out) : PCApply(solver.pc(), in, out));
          OK(VecGetArray(out, &values));
          if (++applications >= firstWrong && rows) values[rows - 1] *= 1 + 1e-6;
          return VecRestoreArray(out, &values);
        };
        ASSERT_TRUE(comparison.reserve(rows));
        OK(comparison.run(what, loaded.system, what == Compared::kProduct ? loaded.forms.matrix() : nullptr, form, loaded.in, loaded.out,
                          &agrees));
        EXPECT_EQ(agrees, firstWrong == kNever || !rows);
      }
  }
}

} // namespace
