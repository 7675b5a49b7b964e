// Block Jacobi and additive Schwarz. Each subdomain has an operator of its own, which is PETSc's solver where no fast form fits.
#include "exec/host/sweeps.hpp"

#include <petsc/private/matimpl.h>
#include <petsc/private/pcasmimpl.h>

#include <deque>
#include <numeric>

namespace sstepcg {
namespace {

class PetscSolver final : public Operator {
public:
  PetscSolver(KSP solver, PC outer, const char *obstacle) : solver_(solver), outer_(outer), obstacle_(obstacle) {}

  std::string describe() const override { return std::string("PETSc's own, as ") + obstacle_; }
  const char *obstacle() const override { return obstacle_; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    PetscCall(throughPetsc(in, out, [this](Vec b, Vec x) { return KSPSolve(solver_, b, x); }));
    PetscCall(KSPCheckSolve(solver_, outer_, space_.out));
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  PetscErrorCode load(bool *) override { return PETSC_SUCCESS; }

  KSP         solver_;
  PC          outer_;
  const char *obstacle_;
};

struct Subdomain {
  Mat                       matrix = nullptr;
  std::unique_ptr<Operator> solver;
  IS                        rows = nullptr, kept = nullptr; // of Schwarz: all of them, and those whose results count unless that is null
  PetscInt                  first = 0;                      // of block Jacobi, among the local rows
  OwnedVec                  in, out;
  KSP                       projecting = nullptr; // PETSc's solver, if it removes a null space and has a fast form

  Ordering                  ordering;
  std::vector<std::int32_t> places;    // of its rows: in the space, or beyond that among the ghosts
  std::vector<std::uint8_t> discarded; // empty if none is
};

class Subdomains final : public Operator {
public:
  Subdomains(PC pc, std::deque<Subdomain> parts, bool schwarz, PCASMType type)
      : pc_(pc), parts_(std::move(parts)), schwarz_(schwarz), type_(type)
  {
  }

  std::string describe() const override
  {
    if (parts_.empty()) return "no subdomain";
    return parts_[0].solver->describe() +
           (direct() ? "" : ", on " + std::to_string(parts_.size()) + (schwarz_ ? " overlapping subdomains" : " blocks"));
  }

  std::size_t bytes() const override
  {
    std::size_t sum = in_.bytes() + out_.bytes() + wide_.bytes() + sums_.bytes() + halo_.bytes();
    for (const Subdomain &part : parts_) sum += part.solver->bytes() + part.places.size() * sizeof(std::int32_t);
    return sum;
  }

  const char *obstacle() const override
  {
    for (const Subdomain &part : parts_)
      if (part.solver->obstacle()) return part.solver->obstacle();
    return nullptr;
  }

  bool communicates() const override { return schwarz_; }

  Real effort(Real rowLength) const override
  {
    constexpr Real kDetour = 1; // the matrix has an order of its own, and each application gathers and scatters
    return (parts_.empty() ? 1 : parts_[0].solver->effort(rowLength)) + (direct() ? 0 : kDetour);
  }

  void follow(const Operator &fresh) override
  {
    for (std::size_t k = 0; k < parts_.size(); ++k) parts_[k].solver->follow(*static_cast<const Subdomains &>(fresh).parts_[k].solver);
  }

  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override
  {
    return direct() ? parts_[0].solver->reorder(A, ordering) : Operator::reorder(A, ordering);
  }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override
  {
    PetscFunctionBegin;
    if (direct() && !parts_[0].projecting) PetscFunctionReturn(parts_[0].solver->apply(in, out, then));
    PetscCall(direct() ? solve(parts_[0], in, out) : schwarz_ ? applySchwarz(in, out) : solveEach(in, out));
    PetscCall(then.run(kernels()));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  // A rank's one block acts on the space itself, unless it needs its rows in whole blocks.
  bool direct() const { return !schwarz_ && parts_.size() == 1 && parts_[0].solver->plan(1).blockSize == 1; }

  PetscErrorCode project(const Subdomain &part, MatNullSpace nullSpace, const Scalar *in, Scalar *out) const
  {
    const Ordering &order = direct() ? ordering() : part.ordering;

    PetscFunctionBegin;
    PetscCall(order.write(in, part.in));
    PetscCall(space_.work->system->traps.lend([&] { return MatNullSpaceRemove(nullSpace, part.in); }));
    PetscCall(order.read(part.in, out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // KSPSolve() removes the null space of the transpose from its right-hand side, and that of the matrix from its result. A block has them
  // if it is the whole matrix, as on one rank, or if the program gives it some.
  PetscErrorCode solve(const Subdomain &part, const Scalar *in, Scalar *out)
  {
    NullSpaces spaces;

    PetscFunctionBegin;
    if (part.projecting) PetscCall(spaces.read(part.projecting));
    if (spaces.left) PetscCall(project(part, spaces.left, in, in_.data()));
    PetscCall(part.solver->apply(spaces.left ? in_.data() : in, out, {}));
    if (spaces.right) PetscCall(project(part, spaces.right, out, out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode solveEach(const Scalar *in, Scalar *out)
  {
    PetscFunctionBegin;
    for (Subdomain &part : parts_) {
      const auto count = static_cast<Index>(part.places.size());
      gatherEntries(part.places, in, in_.data());
      std::fill(in_.data() + count, in_.data() + roundUpToSlices(count), Scalar(0));
      PetscCall(solve(part, in_.data(), out_.data()));
      for (Index k = 0; k < count && !schwarz_; ++k) out[part.places[k]] = out_[k];
      for (Index k = 0; k < count && schwarz_; ++k)
        out[part.places[k]] += !part.discarded.empty() && part.discarded[k] ? Scalar(0) : out_[k];
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode applySchwarz(const Scalar *in, Scalar *out)
  {
    PetscFunctionBegin;
    if (type_ & PC_ASM_RESTRICT) PetscCall(halo_.begin(in));
    std::copy_n(in, padded(), wide_.data());
    std::fill_n(sums_.data(), padded() + ghosts_, Scalar(0));
    PetscCall(halo_.end());
    PetscCall(halo_.flush());
    if (type_ & PC_ASM_RESTRICT) std::copy_n(halo_.ghosts(), ghosts_, wide_.data() + padded());
    PetscCall(solveEach(wide_.data(), sums_.data()));
    std::copy_n(sums_.data() + padded(), ghosts_, halo_.ghosts());
    if (type_ & PC_ASM_INTERPOLATE) PetscCall(halo_.beginAdding());
    std::copy_n(sums_.data(), padded(), out);
    if (type_ & PC_ASM_INTERPOLATE) PetscCall(halo_.endAdding(out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // The global numbers of a subdomain's rows; this may throw std::bad_alloc
  PetscErrorCode numbersOf(const Subdomain &part, IS set, std::vector<PetscInt> &numbers) const
  {
    const PetscInt *indices;
    PetscInt        count = part.matrix->rmap->n;

    PetscFunctionBegin;
    if (set) PetscCall(ISGetLocalSize(set, &count));
    numbers.resize(count);
    std::iota(numbers.begin(), numbers.end(), pc_->pmat->rmap->rstart + part.first);
    if (!set) PetscFunctionReturn(PETSC_SUCCESS);
    PetscCall(ISGetIndices(set, &indices));
    std::copy_n(indices, count, numbers.begin());
    PetscCall(ISRestoreIndices(set, &indices));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  bool isOwn(PetscInt number) const { return pc_->pmat->rmap->rstart <= number && number < pc_->pmat->rmap->rend; }

  PetscErrorCode findGhosts(std::vector<PetscInt> &ghosts) const
  {
    std::vector<PetscInt> numbers;

    PetscFunctionBegin;
    for (const Subdomain &part : parts_) {
      PetscCall(numbersOf(part, part.rows, numbers));
      std::copy_if(numbers.begin(), numbers.end(), std::back_inserter(ghosts), [this](PetscInt number) { return !isOwn(number); });
    }
    std::sort(ghosts.begin(), ghosts.end());
    ghosts.erase(std::unique(ghosts.begin(), ghosts.end()), ghosts.end());
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode place(Subdomain &part, const std::vector<PetscInt> &ghosts) const
  {
    std::vector<PetscInt> numbers, kept;
    Rows                  rows;

    PetscFunctionBegin;
    if (hasType(part.matrix, MATSEQAIJ) && !part.solver->obstacle()) {
      PetscCall(rows.open(part.matrix));
      rows.multiplied = false;
      PetscCall(part.solver->reorder(rows, part.ordering));
    }
    PetscCall(numbersOf(part, part.rows, numbers));
    if (part.kept) PetscCall(numbersOf(part, part.kept, kept));
    std::sort(kept.begin(), kept.end());
    for (Index k = 0; k < static_cast<Index>(numbers.size()); ++k) {
      const PetscInt number = numbers[part.ordering.originalOf(k)];
      const Index    ghost  = isOwn(number) ? 0 : std::lower_bound(ghosts.begin(), ghosts.end(), number) - ghosts.begin();
      part.places.push_back(static_cast<std::int32_t>(isOwn(number) ? ordering().positionOf(number - pc_->pmat->rmap->rstart)
                                                                    : padded() + halo_.ghostOrder().positionOf(ghost)));
      if (part.kept) part.discarded.push_back(!std::binary_search(kept.begin(), kept.end(), number));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode layOut(bool *loaded)
  {
    std::vector<PetscInt> ghosts;
    Rows                  wanted;
    Index                 longest = 0;
    const Ordering        natural;

    PetscFunctionBegin;
    if (schwarz_) PetscCall(whileFitting(loaded, [&] { return findGhosts(ghosts); }));
    wanted.matrix      = pc_->pmat;
    wanted.haloColumns = ghosts.data();
    ghosts_ = wanted.halo.columns = static_cast<PetscInt>(ghosts.size());
    if (schwarz_) PetscCall(halo_.setUp(wanted, natural, ordering(), loaded));
    for (Subdomain &part : parts_) {
      PetscCall(whileFitting(loaded, [&] { return place(part, ghosts); }));
      longest = std::max<Index>(longest, part.matrix->rmap->n);
    }
    *loaded = *loaded && fitsInMemory([&] {
      for (auto *vector : {&in_, &out_}) vector->allocateZeros(roundUpToSlices(longest));
      for (auto *vector : {&wide_, &sums_}) vector->allocateZeros(schwarz_ ? padded() + ghosts_ : 0);
    });
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PetscErrorCode load(bool *loaded) override
  {
    PetscFunctionBegin;
    if (!direct() && !std::exchange(laidOut_, true)) PetscCall(layOut(loaded));
    if (direct() && parts_[0].projecting) *loaded = *loaded && fitsInMemory([this] { in_.allocateZeros(padded()); });
    for (Subdomain &part : parts_) {
      if (!*loaded) break;
      if (!part.in && (part.projecting || part.solver->borrows())) PetscCall(MatCreateVecs(part.matrix, part.out.put(), part.in.put()));
      PetscCall(part.solver->load({space_.work, direct() ? &ordering() : &part.ordering, part.matrix->rmap->n, part.in, part.out}, loaded));
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  PC                    pc_;
  std::deque<Subdomain> parts_;
  bool                  schwarz_, laidOut_ = false;
  PCASMType             type_;
  Halo                  halo_;
  Index                 ghosts_ = 0;
  AlignedArray<Scalar>  in_, out_;    // of one subdomain
  AlignedArray<Scalar>  wide_, sums_; // of the space and the ghosts
};

PetscErrorCode createPart(PC outer, KSP solver, Inspection &inspection, Subdomain &part)
{
  const char *obstacle = hasType(solver, KSPPREONLY) ? "the program watches a block's solver, by a monitor, a viewer or a history"
                                                     : "a block's solver is more than one application of its preconditioner";
  NullSpaces  spaces;

  PetscFunctionBegin;
  PetscCall(KSPSetUp(solver));
  PetscCall(KSPGetOperators(solver, nullptr, &part.matrix));
  PetscCall(spaces.read(solver));
  if (hasType(solver, KSPPREONLY) && !isWatched(solver)) {
    PetscCall(createOperator(solver->pc, inspection, part.solver));
    obstacle = part.solver->obstacle();
  }
  if (!obstacle && spaces.any()) part.projecting = solver;
  inspection.addStructure(object(solver)->id, object(part.matrix)->id, obstacle, part.projecting);
  if (obstacle) part.solver = std::make_unique<PetscSolver>(solver, outer, obstacle);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createBlockJacobi(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  std::deque<Subdomain> parts;
  PetscInt              count, total, first = 0;
  PetscMPIInt           ranks;
  KSP                  *solvers;

  PetscFunctionBegin;
  PetscCall(PCBJacobiGetTotalBlocks(pc, &total, nullptr));
  PetscCallMPI(MPI_Comm_size(PetscObjectComm(object(pc)), &ranks));
  *obstacle = "its blocks span several ranks";
  if (total < ranks) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PCBJacobiGetSubKSP(pc, &count, nullptr, &solvers));
  if (count == 1) PetscCall(KSPSetReusePreconditioner(solvers[0], pc->reusepreconditioner)); // as its application would
  for (PetscInt k = 0; k < count; ++k) {
    Subdomain &part = parts.emplace_back();
    PetscCall(createPart(pc, solvers[k], inspection, part));
    part.first = std::exchange(first, first + part.matrix->rmap->n);
  }
  inspection.addStructure(object(pc->pmat)->id);
  form = std::make_unique<Subdomains>(pc, std::move(parts), false, PC_ASM_BASIC);
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode createSchwarz(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle)
{
  const PC_ASM         &data = *static_cast<const PC_ASM *>(pc->data);
  std::deque<Subdomain> parts;

  PetscFunctionBegin;
  *obstacle = "its fast form does not know its options: it adds the subdomains up, with no weights";
  if (data.loctype != PC_COMPOSITE_ADDITIVE || data.type > PC_ASM_BASIC) PetscFunctionReturn(PETSC_SUCCESS);
  for (PetscInt k = 0; k < data.n_local_true; ++k) {
    Subdomain &part = parts.emplace_back();
    PetscCall(createPart(pc, data.ksp[k], inspection, part));
    part.rows = data.is[k];
    part.kept = data.lprolongation && !(data.type & PC_ASM_INTERPOLATE) ? data.is_local[k] : nullptr;
    inspection.addStructure(object(part.rows)->id);
  }
  inspection.addStructure(object(pc->pmat)->id, data.type);
  form = std::make_unique<Subdomains>(pc, std::move(parts), true, data.type);
  PetscFunctionReturn(PETSC_SUCCESS);
}

const Registration kBlockJacobi({PCBJACOBI}, kSweepCosts, createBlockJacobi), kSchwarz({PCASM}, kSweepCosts, createSchwarz);

} // namespace
} // namespace sstepcg
