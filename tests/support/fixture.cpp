#include "fixture.hpp"

#include <cstdio>

namespace test {

int rank()
{
  PetscMPIInt rank;
  MPI_Comm_rank(PETSC_COMM_WORLD, &rank);
  return rank;
}

int ranks()
{
  PetscMPIInt size;
  MPI_Comm_size(PETSC_COMM_WORLD, &size);
  return size;
}

Options::Options(const std::string &text)
{
  OK(PetscOptionsCreate(options_.put()));
  OK(PetscOptionsInsertString(options_, text.c_str()));
  OK(PetscOptionsPush(options_));
}

Options::~Options()
{
  OK(PetscOptionsPop());
}

OwnedMat matrix(PetscInt size, const std::vector<Entry> &entries, PetscInt rows, PetscInt blockSize)
{
  OwnedMat A;
  OK(harness::assemble(PETSC_COMM_WORLD, rows, size, entries, A.put(), blockSize));
  return A;
}

OwnedMat diagonal(const std::vector<PetscReal> &values, PetscInt rows)
{
  const auto         size = static_cast<PetscInt>(values.size());
  std::vector<Entry> entries(size);
  for (PetscInt i = 0; i < size; ++i) entries[i] = {i, i, values[i]};
  return matrix(size, entries, rows);
}

OwnedMat poisson(int points, PetscInt size, bool varying)
{
  OwnedMat A;
  OK(harness::createPoisson(PETSC_COMM_WORLD, points, size, varying, A.put()));
  return A;
}

// PETSc 3.18's own conversion gives a parallel matrix wrong sizes.
static OwnedMat asSell(Mat A)
{
  OwnedMat B;
  PetscInt begin, end;
  OK(MatGetOwnershipRange(A, &begin, &end));
  OK(MatCreateSELL(PETSC_COMM_WORLD, end - begin, end - begin, PETSC_DETERMINE, PETSC_DETERMINE, 80, nullptr, 80, nullptr, B.put()));
  for (PetscInt row = begin; row < end; ++row) {
    PetscInt           length;
    const PetscInt    *columns;
    const PetscScalar *values;
    OK(MatGetRow(A, row, &length, &columns, &values));
    OK(MatSetValues(B, 1, &row, length, columns, values, INSERT_VALUES));
    OK(MatRestoreRow(A, row, &length, &columns, &values));
  }
  OK(MatAssemblyBegin(B, MAT_FINAL_ASSEMBLY));
  OK(MatAssemblyEnd(B, MAT_FINAL_ASSEMBLY));
  return B;
}

OwnedMat converted(Mat A, MatType type)
{
  OwnedMat B;
  if (std::string(type) == MATSELL) return asSell(A);
  OK(MatDuplicate(A, MAT_COPY_VALUES, B.put()));
  if (std::string(type) == MATSBAIJ) OK(MatSetOption(B, MAT_SYMMETRIC, PETSC_TRUE));
  OK(MatConvert(B, type, MAT_INPLACE_MATRIX, B.address()));
  return B;
}

// Without the assembly, PETSc 3.18's SOR would keep the old diagonal.
void copyValues(Mat from, Mat to)
{
  OK(MatCopy(from, to, SAME_NONZERO_PATTERN));
  OK(MatAssemblyBegin(to, MAT_FINAL_ASSEMBLY));
  OK(MatAssemblyEnd(to, MAT_FINAL_ASSEMBLY));
}

std::vector<Entry> laplaceEntries(PetscInt side, bool neumann)
{
  const PetscScalar  turn = PetscDefined(USE_COMPLEX) && !neumann ? PetscExpScalar(0.2 * PetscSqrtScalar(PetscScalar(-1))) : PetscScalar(1);
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < side * side; ++i) {
    for (const PetscInt step : {PetscInt{1}, side}) {
      const PetscInt  along  = step == 1 ? i % side : i / side;
      const PetscReal weight = 1 + 3 * harness::noise(2 * i + (step == 1));
      if (along + 1 < side)
        entries.insert(
            entries.end(),
            {{i, i, weight}, {i + step, i + step, weight}, {i, i + step, -weight * turn}, {i + step, i, -weight * PetscConj(turn)}});
      if (!neumann && (along == 0 || along + 1 == side)) entries.push_back({i, i, 2});
    }
  }
  return entries;
}

OwnedMat laplace(PetscInt side, bool neumann)
{
  return matrix(side * side, laplaceEntries(side, neumann));
}

OwnedMat withTail(PetscInt size, PetscInt count, PetscReal top)
{
  std::vector<PetscReal> values(size);
  for (PetscInt i = 0; i < size; ++i) {
    const auto place = static_cast<PetscReal>(i + 1);
    values[i]        = i < count ? 1 + (top - 1) * PetscSqr(place / static_cast<PetscReal>(count))
                                 : 1e-5 + PetscSqr(std::sin(PETSC_PI / 2 * place / static_cast<PetscReal>(size)));
  }
  return diagonal(values);
}

OwnedMat beam(PetscInt size, PetscReal contrast, PetscReal foundation)
{
  std::vector<Entry> entries;
  for (PetscInt i = 0; i < size; ++i) {
    const PetscReal weight = std::pow(contrast, harness::noise(i)), stencil[] = {1, -2, 1};
    for (PetscInt k = 0; k < 9; ++k)
      if (std::max(k / 3, k % 3) + i < size) entries.push_back({i + k / 3, i + k % 3, weight * stencil[k / 3] * stencil[k % 3]});
    entries.push_back({i, i, foundation});
  }
  return matrix(size, entries);
}

OwnedMat withBlocks(PetscInt nodes, const std::vector<Entry> &entries, PetscInt size, PetscReal coupling)
{
  std::vector<Entry> all;
  PetscInt           rows = PETSC_DECIDE;
  for (const Entry &entry : entries)
    for (PetscInt k = 0; k < size * size; ++k)
      all.push_back({size * entry.row + k / size, size * entry.column + k % size,
                     entry.value * (k % (size + 1) ? coupling / static_cast<PetscReal>(size) : 1)});
  OK(PetscSplitOwnership(PETSC_COMM_WORLD, &rows, &nodes));
  return matrix(size * nodes, all, size * rows, size);
}

OwnedVec constant(Mat A, PetscScalar value)
{
  OwnedVec v;
  OK(MatCreateVecs(A, v.put(), nullptr));
  OK(VecSet(v, value));
  return v;
}

OwnedVec noise(Mat A, unsigned seed)
{
  OwnedVec v = constant(A, 0);
  OK(harness::fillWithNoise(v, seed));
  return v;
}

OwnedVec image(Mat A, Vec x)
{
  OwnedVec y;
  OK(VecDuplicate(x, y.put()));
  OK(MatMult(A, x, y));
  return y;
}

PetscReal residual(Mat A, Vec b, Vec x)
{
  PetscReal value;
  OK(harness::relativeResidual(A, b, x, &value));
  return value;
}

PetscReal distance(Vec x, Vec reference)
{
  OwnedVec  difference;
  PetscReal norm, scale;
  OK(VecDuplicate(x, difference.put()));
  OK(VecWAXPY(difference, -1.0, x, reference));
  OK(VecNorm(difference, NORM_2, &norm));
  OK(VecNorm(reference, NORM_2, &scale));
  return norm / scale;
}

Solver::Solver(const std::string &type, Mat A, const std::string &options, Mat P)
    : options_("-ksp_rtol 1e-8 -pc_type jacobi -ksp_sstepcg_check_ranks -ksp_type " + type + " " + options)
{
  const Options scope(options_);
  OK(KSPCreate(PETSC_COMM_WORLD, ksp_.put()));
  OK(KSPSetOperators(ksp_, A, P ? P : A));
  OK(KSPSetFromOptions(ksp_));
}

PC Solver::pc() const
{
  PC pc;
  OK(KSPGetPC(ksp_, &pc));
  return pc;
}

Result Solver::solve(Vec b, Vec guess) const
{
  const Options scope(options_);
  Result        result{};
  Mat           A;

  OK(VecDuplicate(b, result.x.put()));
  if (guess) OK(VecCopy(guess, result.x));
  OK(KSPSetInitialGuessNonzero(ksp_, guess ? PETSC_TRUE : PETSC_FALSE));
  OK(KSPSetUp(ksp_));
  OK(KSPSetUpOnBlocks(ksp_));
  result.reductions = -harness::reductionCount();
  OK(KSPSolve(ksp_, b, result.x));
  result.reductions += harness::reductionCount();
  KSPType type;
  OK(KSPGetType(ksp_, &type));
  if (PetscDefined(USE_DEBUG) && type == std::string(KSPSSTEPCG))
    result.reductions = count(KSP_SSTEPCG_COUNT_REDUCTIONS); // PETSc's checks add their own
  OK(KSPGetConvergedReason(ksp_, &result.reason));
  OK(KSPGetIterationNumber(ksp_, &result.steps));
  OK(KSPGetOperators(ksp_, &A, nullptr));
  result.residual = residual(A, b, result.x);
  return result;
}

PetscInt Solver::count(KSPSStepCGCount which) const
{
  PetscInt value;
  OK(KSPSStepCGGetCount(ksp_, which, &value));
  return value;
}

std::string Solver::view() const
{
  return captured([&](PetscViewer viewer) { OK(KSPView(ksp_, viewer)); });
}

void expectLike(const Result &result, const Result &cg)
{
  EXPECT_GT(cg.reason, 0);
  EXPECT_GT(result.reason, 0);
  EXPECT_LE(result.steps, 1.1 * cg.steps + 3);
  EXPECT_LE(result.residual, 10 * std::max<PetscReal>(cg.residual, 1e-11));
}

void expectLikeCG(Mat A, Vec b, const std::string &options)
{
  SCOPED_TRACE(options);
  expectLike(solve(KSPSSTEPCG, A, b, options), solve(KSPCG, A, b, options));
}

void useShellPC(const Solver &solver, Apply &apply)
{
  OK(PCSetType(solver.pc(), PCSHELL));
  OK(PCShellSetContext(solver.pc(), &apply));
  OK(PCShellSetApply(solver.pc(), [](PC pc, Vec in, Vec out) -> PetscErrorCode {
    Apply *function;
    OK(PCShellGetContext(pc, &function));
    (*function)(in, out);
    return PETSC_SUCCESS;
  }));
}

OwnedMat shellMatrix(Mat like, Apply &apply)
{
  OwnedMat shell;
  PetscInt rows;
  PetscErrorCode (*multiply)(Mat, Vec, Vec) = [](Mat A, Vec in, Vec out) -> PetscErrorCode {
    Apply *function;
    OK(MatShellGetContext(A, &function));
    (*function)(in, out);
    return PETSC_SUCCESS;
  };
  OK(MatGetLocalSize(like, &rows, nullptr));
  OK(MatCreateShell(PETSC_COMM_WORLD, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, &apply, shell.put()));
  OK(MatShellSetOperation(shell, MATOP_MULT, reinterpret_cast<sstepcg::Operation>(reinterpret_cast<void (*)()>(multiply))));
  return shell;
}

std::string errorOf(const std::function<PetscErrorCode()> &call)
{
  std::string message;
  const auto  record = [](MPI_Comm, int, const char *, const char *, PetscErrorCode code, PetscErrorType type, const char *text,
                          void *context) {
    if (type == PETSC_ERROR_INITIAL) *static_cast<std::string *>(context) = text && *text ? text : "error";
    return code;
  };
#if defined(PETSC_USE_DEBUG)
  const int depth = petscstack.currentsize;
#endif
  OK(PetscPushErrorHandler(record, &message));
  const bool failed = call() != PETSC_SUCCESS;
  OK(PetscPopErrorHandler());
#if defined(PETSC_USE_DEBUG)
  petscstack.currentsize = depth; // an error leaves the frames that it passed
#endif
  return failed ? message : "";
}

std::string captured(const std::function<void(PetscViewer)> &write, MPI_Comm comm)
{
  std::FILE           *file = std::tmpfile();
  sstepcg::OwnedViewer viewer;
  std::string          text(1 << 16, '\0');

  if (!file) return "there was no temporary file";
  OK(PetscViewerASCIIOpenWithFILE(comm, file, viewer.put()));
  write(viewer);
  viewer.reset();
  std::fseek(file, 0, SEEK_SET);
  text.at(std::fread(text.data(), 1, text.size() - 1, file)) = '\0';
  std::fclose(file);
  MPI_Bcast(text.data(), static_cast<int>(text.size()), MPI_CHAR, 0, comm);
  return text.substr(0, text.find('\0'));
}

long reductionsInPC(const Solver &solver, Vec b, PetscInt applications)
{
  OwnedVec z;
  OK(VecDuplicate(b, z.put()));
  const long before = harness::reductionCount();
  OK(PCApply(solver.pc(), b, z));
  return applications * (harness::reductionCount() - before);
}

} // namespace test
