#include "host.hpp"

#include <petsc/private/matimpl.h>

namespace sstepcg {
namespace {

// The share of a rank's cache that a wavefront plans to fill. The rest goes to what passes through, and to conflicts.
constexpr Real kCacheUse = 0.32;
// The product alone saves about a third of a MatMult() a step, and its set-up costs 12. The other formats than AIJ take this many times as
// long to repay: they are copied through MatGetRow(), and their own kernels are faster.
constexpr Costs kProductCosts{16, 16, 48};
constexpr Real  kOtherFormats = 3;
// Beyond these shares of the entries, the slices are larger than the matrix, or the exchanges take the time. Slices that take more
// bytes an entry than this are no gain over CSR's 12.
constexpr Real kMaxPadding = 0.2, kMaxHaloShare = 0.6, kMostBytes = 14;
// The vectors that a set-up cannot do without: two of PETSc's, and those of a comparison
constexpr Index kNeededVectors = 6;

// A bound on the zeros that even out the slices, once each window of rows is sorted by length
Real padding(const Csr &matrix, Index window)
{
  Index zeros = 0;
  for (Index first = 0; first < matrix.rows; first += window) {
    const Index end   = std::min<Index>(matrix.rows, first + window);
    PetscInt    least = matrix.length(first), most = least;
    for (Index row = first; row < end; ++row) {
      least = std::min(least, matrix.length(row));
      most  = std::max(most, matrix.length(row));
    }
    zeros += window == kSliceRows ? window * most - (matrix.end[end - 1] - matrix.start[first]) : Index{kSliceRows - 1} * (most - least);
  }
  return static_cast<Real>(zeros);
}

} // namespace

int petscKernelThreads()
{
#if defined(PETSC_USE_OPENMP_KERNELS)
  return std::max(1, static_cast<int>(PetscNumOMPThreads));
#else
  return 0;
#endif
}

// The forms run on one thread, and would lose to kernels that have several. PETSc fixes their number at its start, so the ranks agree once.
PetscErrorCode HostForms::findThreads(const System &system)
{
  Agreed<Real> ranks;

  PetscFunctionBegin;
  if (threaded_ || !petscThreads_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(system.reducer.agree(vote(petscThreads_ > 1), ranks));
  threaded_ = *ranks > 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostForms::begin(const System &system, const Settings &settings, const char **obstacle)
{
  PetscMPIInt sameRanks;

  PetscFunctionBegin;
  work_.system = &system;
  work_.cacheBytes =
      static_cast<Index>(kCacheUse * (settings.cacheSize > 0 ? settings.cacheSize * (1 << 20) : static_cast<Real>(cacheShare())));
  capacity_  = settings.capacity();
  maxMemory_ = settings.maxMemory;
  forced_    = settings.fused == KSP_SSTEPCG_FUSED_ON;
  found_.reset();

  PetscCall(Rows::formatOf(system.A, &format_));
  PetscCallMPI(MPI_Comm_compare(system.comm(), PetscObjectComm(object(system.A)), &sameRanks));
  *obstacle = nullptr;
  if (format_ == Rows::Format::kUnknown) *obstacle = "the matrix is not of the type aij, baij, sbaij or sell";
  else if (sameRanks != MPI_IDENT && sameRanks != MPI_CONGRUENT) *obstacle = "the matrix and the vectors have different communicators";
  else if (PetscDefined(USE_COMPLEX) && !forced_) *obstacle = "it has no SIMD form for complex scalars; -ksp_sstepcg_fused on insists";
  else if (format_ != Rows::Format::kAij && !costsOf(system.ksp->pc) && !forced_)
    *obstacle = "the preconditioner has no fast form, and this type's own product is as fast";
  if (*obstacle || settings.fused != KSP_SSTEPCG_FUSED_AUTO) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(findThreads(system));
  if (threaded_.value_or(false)) *obstacle = "PETSc's own kernels run on several threads; -ksp_sstepcg_fused on insists";
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs HostForms::costs(bool preconditioner) const
{
  const Costs *known = preconditioner ? costsOf(work_.system->ksp->pc) : nullptr;
  Costs        costs = known ? *known : kProductCosts;
  if (format_ != Rows::Format::kAij) costs.build *= kOtherFormats;
  return costs;
}

// A new copy is due for another kind of preconditioner, and for other settings.
std::uint64_t HostForms::purpose() const
{
  const SeriesPlan  plan = found_->plan(capacity_);
  const char *const type = object(work_.system->ksp->pc)->type_name;
  return checksum(mix(plan.depth, plan.blockSize), type, std::strlen(type));
}

// Only AIJ can be read for nothing. Any other format shows its changes in its state, or else in its product with noise.
PetscErrorCode HostForms::signMatrix(Inspection &inspection, Signature *signature) const
{
  const Scalar *values;

  PetscFunctionBegin;
  PetscCall(inspection.signatureOf(work_.system->A, signature));
  signature->structure = mix(mix(signature->structure, work_.cacheBytes), work_.system->nullVectors.size());
  signature->structure = checksum(signature->structure, &maxMemory_, sizeof maxMemory_);
  if (format_ == Rows::Format::kAij || !held_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(fillWithNoise(held_->in, 1));
  PetscCall(MatMult(work_.system->A, held_->in, held_->out));
  PetscCall(VecGetArrayRead(held_->out, &values));
  signature->structure = checksum(signature->structure, values, held_->space.rows * sizeof(Scalar));
  PetscCall(VecRestoreArrayRead(held_->out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostForms::inspect(Votes &votes)
{
  const Signature matrixBefore = matrixSignature_, before = preconditionerSignature_;
  Inspection      inspection;
  PetscMPIInt     ranks;
  bool            type, product;

  PetscFunctionBegin;
  PetscCall(work_.system->traps.lend([&] { return PCSetUp(work_.system->ksp->pc); }));
  PetscCall(PetscLogEventBegin(events.fusedSetUp, work_.system->ksp, 0, 0, 0));
  PetscCall(MatrixOperator::serves(work_.system->A, &type, &product));
  PetscCall(createOperator(work_.system->ksp->pc, inspection, found_));
  // A smoother of the solver's own matrix shares its copy, which follows the solver to another matrix.
  if (inspection.hasRead(work_.system->A)) inspection.addStructure(object(work_.system->A)->id);
  PetscCall(signMatrix(inspection, &matrixSignature_));
  preconditionerSignature_ = inspection.signature;
  unknownBecause_          = inspection.veto ? inspection.veto : found_->obstacle();

  votes.ownProduct            = vote(!product);
  votes.unknownPreconditioner = vote(unknownBecause_);
  votes.communicates          = vote(found_->communicates());
  votes.presumes              = vote(found_->presumes());
  votes.changed               = vote(matrixSignature_ != matrixBefore || preconditionerSignature_ != before);
  votes.newPattern            = vote(matrixBefore.structure && matrixSignature_.structure != matrixBefore.structure);
  PetscCall(survey(votes));
  PetscCallMPI(MPI_Comm_size(work_.system->comm(), &ranks));
  votes.effort = found_->effort(std::max<Real>(1, votes.entries / std::max<Real>(1, work_.system->A->rmap->n))) / ranks;
  votes.entries /= ranks;
  if (held_) {
    votes.newPattern           = vote(matrixSignature_.structure != held_->matrixSignature.structure);
    votes.newPurpose           = vote(purpose() != held_->purpose);
    votes.newValues            = vote(matrixSignature_.values != held_->matrixSignature.values);
    votes.newPreconditioner    = vote(preconditionerSignature_.structure != held_->preconditionerSignature.structure);
    votes.preconditionerValues = vote(preconditionerSignature_.values != held_->preconditionerSignature.values);
    held_->matrix->setSource(work_.system->A);
  }
  PetscCall(PetscLogEventEnd(events.fusedSetUp, work_.system->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The other formats than AIJ are judged once they are copied.
PetscErrorCode HostForms::survey(Votes &votes) const
{
  const Mat    A = work_.system->A;
  MemoryBudget budget;
  Rows         rows;

  PetscFunctionBegin;

  votes.noRoom   = vote(!held_ && !fitsInMemory([&] { AlignedArray<Scalar>().reserve(kNeededVectors * A->rmap->n); }));
  votes.misfit   = vote(A->rmap->n != A->cmap->n);
  votes.entries  = kSliceRows * static_cast<Real>(A->rmap->n);
  votes.reorders = 1;
  if (format_ != Rows::Format::kAij) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(rows.open(A));
  const Real outside = static_cast<Real>(rows.halo.entries()), entries = static_cast<Real>(rows.local.entries()) + outside;

  votes.entries = entries;
  if (held_ && purpose() == held_->purpose) PetscFunctionReturn(PETSC_SUCCESS);
  const bool diagonal = SlicedMatrix::mostlyDiagonal(rows.local), blocks = BlockMatrix::blockSizeOf(rows.local) > 1;
  votes.reorders = vote(!diagonal && !(blocks && isBanded(rows.local)));
  if (held_) PetscFunctionReturn(PETSC_SUCCESS);
  votes.misfit += vote(!SlicedMatrix::canHold(rows.local) || !SlicedMatrix::canHold(rows.halo));
  votes.padding = (blocks ? 0 : padding(rows.local, unknownBecause_ && !diagonal ? kSliceRows : kSortWindow)) - kMaxPadding * entries;
  votes.outside = outside - kMaxHaloShare * entries;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With PETSc's own preconditioner the rows keep their order, so that it can act on the work vectors as they are.
PetscErrorCode HostForms::buildMatrix(bool preconditioner, bool *complete)
{
  const System &system = *work_.system;
  Inspection    inspection;
  Rows          rows;

  PetscFunctionBegin;
  held_ = std::make_unique<Held>();
  for (OwnedVec *vector : {&held_->in, &held_->out}) PetscCall(VecDuplicate(system.model, vector->put()));
  held_->matrix  = std::make_unique<MatrixOperator>(system.A, preconditioner ? found_->plan(capacity_) : SeriesPlan{});
  held_->space   = {&work_, &held_->ordering, system.A->rmap->n, held_->in, held_->out, held_->matrix.get()};
  held_->purpose = preconditioner ? purpose() : 0;
  if (format_ != Rows::Format::kAij) PetscCall(signMatrix(inspection, &matrixSignature_));

  PetscCall(rows.open(system.A));
  *complete = rows.complete;
  if (preconditioner) PetscCall(whileFitting(complete, [&] { return found_->reorder(rows, held_->ordering); }));
  *complete = *complete && fitsInMemory([&] {
    held_->spares.resize(held_->ordering.natural() ? 0 : 1 + system.nullVectors.size());
    for (auto &vector : held_->spares) vector.allocate(held_->space.rows);
  });

  PetscCall(held_->matrix->load(held_->space, rows, complete));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostForms::load(const Agreed<Votes> &found, bool preconditioner, Votes &votes)
{
  const Real   allowed  = maxMemory_ < 0 ? 0x1p60 : std::min<Real>(0x1p60, maxMemory_ * (1 << 20));
  bool         complete = true, loaded = true;
  const auto   rows = static_cast<Real>(work_.system->A->rmap->n);
  MemoryBudget budget(static_cast<Index>(2 * allowed + kNeededVectors * sizeof(Scalar) * rows) -
                      static_cast<Index>(bytes())); // with what passes

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, work_.system->ksp, 0, 0, 0));
  if (preconditioner && found->newPurpose > 0) held_.reset();
  rebuilt_ = !held_;
  if (rebuilt_) PetscCall(buildMatrix(preconditioner, &complete));
  else if (found->newValues > 0) PetscCall(held_->matrix->load(held_->space, &complete));
  held_->matrixSignature = matrixSignature_;
  reloaded_              = preconditioner && (!held_->preconditioner || found->preconditionerValues > 0);
  if ((rebuilt_ && format_ != Rows::Format::kAij) || (reloaded_ && found->presumes > 0))
    complete = complete && fitsInMemory([&] { arrays_.allocate(held_->space.rows); });
  const auto matrixBytes = static_cast<Real>(held_->matrix->bytes());
  votes.analysed         = vote((rebuilt_ || found->newValues > 0) && held_->matrix->analysed());
  votes.incomplete       = vote(!complete || matrixBytes > allowed);
  if (format_ != Rows::Format::kAij) votes.bulk = matrixBytes - kMostBytes * static_cast<Real>(held_->matrix->entries());
  PetscCall(PetscLogEventEnd(events.fusedSetUp, work_.system->ksp, 0, 0, 0));
  if (!reloaded_) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscLogEventBegin(events.formSetUp, work_.system->ksp, 0, 0, 0));
  if (held_->preconditioner) held_->preconditioner->follow(*found_);
  else held_->preconditioner = std::move(found_);
  held_->preconditionerSignature = preconditionerSignature_;
  loaded                         = complete;
  PetscCall(held_->preconditioner->load(held_->space, &loaded));
  votes.unloaded = vote(!loaded || static_cast<Real>(bytes()) > allowed);
  PetscCall(PetscLogEventEnd(events.formSetUp, work_.system->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool HostForms::verifiesAlone(const Agreed<Votes> &found, bool preconditioner) const
{
  return format_ == Rows::Format::kAij && !(preconditioner && found->communicates > 0);
}

// The copy of an AIJ matrix presumes only what the inspection has checked: that its product is PETSc's usual one.
PetscErrorCode HostForms::verify(const Agreed<Votes> &found, bool preconditioner, Votes &votes)
{
  const bool runs = votes.incomplete == 0 && votes.unloaded == 0;
  bool       agrees;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.formSetUp, work_.system->ksp, 0, 0, 0));
  if (rebuilt_ && format_ != Rows::Format::kAij) {
    PetscCall(sstepcg::verify(Compared::kProduct, held_->matrix.get(), held_->space, arrays_, &agrees));
    votes.wrongProduct = vote(!agrees);
  }
  if (preconditioner && reloaded_ && found->presumes > 0) {
    PetscCall(sstepcg::verify(Compared::kPreconditioner, runs ? held_->preconditioner.get() : nullptr, held_->space, arrays_, &agrees));
    votes.wrongPreconditioner = vote(!agrees);
  }
  arrays_ = {};
  PetscCall(PetscLogEventEnd(events.formSetUp, work_.system->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

void HostForms::drop(bool matrix)
{
  if (held_) held_->preconditioner.reset();
  if (matrix) held_.reset();
  arrays_ = {};
}

PetscErrorCode HostForms::applyPetsc(const Scalar *in, Scalar *out) const
{
  PetscFunctionBegin;
  PetscCall(ordering().write(in, held_->in));
  PetscCall(work_.system->precondition(held_->in, held_->out));
  PetscCall(ordering().read(held_->out, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t HostForms::bytes() const
{
  return held_ ? held_->matrix->bytes() + (held_->preconditioner ? held_->preconditioner->bytes() : 0) : 0;
}

PetscErrorCode HostForms::view(PetscViewer viewer, bool preconditioner) const
{
  const auto perEntry = [&](std::size_t size) {
    return static_cast<double>(size) / static_cast<double>(std::max<Index>(matrix().entries(), 1));
  };

  PetscFunctionBegin;
  PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: on the first rank %s; in %s order, at %.1f bytes a nonzero\n",
                                   matrix().describe().c_str(), ordering().natural() ? "its own" : "a banded", perEntry(matrix().bytes())));
  PetscCall(PetscViewerASCIIPrintf(viewer, "    cache: %.3g MB a rank\n", static_cast<double>(work_.cacheBytes) / kCacheUse / (1 << 20)));
  if (preconditioner)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: %s; on the first rank %.1f bytes a nonzero of the matrix\n",
                                     held_->preconditioner->describe().c_str(), perEntry(held_->preconditioner->bytes())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
