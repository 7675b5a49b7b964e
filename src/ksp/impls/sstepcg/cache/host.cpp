#include "host.hpp"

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

// The native operators run on one thread, and would lose to kernels that have several. PETSc fixes their number at its start, so the ranks agree once.
PetscErrorCode HostOperators::findThreads(const System &system)
{
  Agreed<Real> ranks;

  PetscFunctionBegin;
  if (threaded_ || !petscThreads_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(system.reducer.agree(vote(petscThreads_ > 1), ranks));
  threaded_ = *ranks > 0;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostOperators::begin(const System &system, const Settings &settings, const char **obstacle)
{
  const PC    pc = system.ksp->pc;
  PetscMPIInt sameRanks;
  Mat         P;
  int         blockSize;

  PetscFunctionBegin;
  system_         = &system;
  executor_.traps = &system.traps;
  executor_.ksp   = system.ksp;
  executor_.cacheBytes =
      static_cast<Index>(kCacheUse * (settings.cacheSize > 0 ? settings.cacheSize * (1 << 20) : static_cast<Real>(cacheShare())));
  capacity_  = settings.capacity();
  maxMemory_ = settings.maxMemory;
  forced_    = settings.fused == KSP_SSTEPCG_FUSED_ON;
  found_.reset();

  A_ = describeMatrix(system.A);
  PetscCall(PCGetOperators(pc, nullptr, &P));
  PetscCall(pointwiseBlockSize(pc, &blockSize));
  PetscCallMPI(MPI_Comm_compare(system.comm(), PetscObjectComm(object(system.A)), &sameRanks));
  *obstacle = nullptr;
  if (opaque() && (blockSize || !costsOf(pc) || !describeMatrix(P).isPetscOnHost()))
    *obstacle = "the matrix is not of the type aij, baij, sbaij or sell";
  else if (sameRanks != MPI_IDENT && sameRanks != MPI_CONGRUENT) *obstacle = "the matrix and the vectors have different communicators";
  else if (PetscDefined(USE_COMPLEX) && !forced_) *obstacle = "it has no SIMD kernels for complex scalars; -ksp_sstepcg_fused on insists";
  else if (converted() && !costsOf(pc) && !forced_)
    *obstacle = "the preconditioner has no native operator, and this type's own product is as fast";
  if (*obstacle || settings.fused != KSP_SSTEPCG_FUSED_AUTO) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(findThreads(system));
  if (threaded_.value_or(false)) *obstacle = "PETSc's own kernels run on several threads; -ksp_sstepcg_fused on insists";
  PetscFunctionReturn(PETSC_SUCCESS);
}

Costs HostOperators::costs(bool preconditioner) const
{
  const Costs *known = preconditioner ? costsOf(system_->ksp->pc) : nullptr;
  Costs        costs = known ? *known : kProductCosts;
  if (converted()) costs.build *= kOtherFormats;
  return costs;
}

// A new copy is due for another kind of preconditioner, and for other settings.
std::uint64_t HostOperators::purpose() const
{
  const SeriesPlan  plan = found_->root->plan(capacity_);
  const char *const type = object(system_->ksp->pc)->type_name;
  return checksum(mix(plan.depth, plan.blockSize), type, std::strlen(type));
}

// Only AIJ can be read for nothing. Any other format shows its changes in its state, or else in its product with noise. Nothing is
// kept of an opaque matrix.
PetscErrorCode HostOperators::signMatrix(Inspection &inspection, Signature *signature) const
{
  const Scalar *values;

  PetscFunctionBegin;
  *signature = {static_cast<std::uint64_t>(A_.rows)};
  if (!opaque()) PetscCall(inspection.signatureOf(system_->A, signature));
  signature->structure = mix(mix(signature->structure, executor_.cacheBytes), system_->nullVectors.size());
  signature->structure = checksum(signature->structure, &maxMemory_, sizeof maxMemory_);
  if (!converted() || !held_) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(fillWithNoise(held_->in, 1));
  PetscCall(MatMult(system_->A, held_->in, held_->out));
  PetscCall(VecGetArrayRead(held_->out, &values));
  signature->structure = checksum(signature->structure, values, held_->space.rows * sizeof(Scalar));
  PetscCall(VecRestoreArrayRead(held_->out, &values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostOperators::inspect(Votes &votes)
{
  const Signature matrixBefore = matrixSignature_, before = preconditionerSignature_;
  Inspection      inspection(system_->ksp->pc);
  PetscMPIInt     ranks;
  bool            product;

  PetscFunctionBegin;
  PetscCall(system_->traps.lend([&] { return PCSetUp(system_->ksp->pc); }));
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscCall(hasUsualProduct(A_, &product));
  PetscCall(DescribedOperator::read(executor_, inspection, found_));
  // A smoother of the solver's own matrix shares its copy, which follows the solver to another matrix.
  if (inspection.hasRead(system_->A)) inspection.addStructure(object(system_->A)->id);
  inspection.addStructure(single);
  PetscCall(signMatrix(inspection, &matrixSignature_));
  preconditionerSignature_ = inspection.signature;
  unknownBecause_          = inspection.veto ? inspection.veto : found_->root->obstacle();

  votes.ownProduct            = vote(!product);
  votes.opaqueMatrix          = vote(opaque());
  votes.unknownPreconditioner = vote(unknownBecause_);
  votes.communicates          = vote(found_->root->communicates());
  votes.needsVerification     = vote(found_->root->needsVerification());
  votes.changed               = vote(matrixSignature_ != matrixBefore || preconditionerSignature_ != before);
  votes.newPattern            = vote(matrixBefore.structure && matrixSignature_.structure != matrixBefore.structure);
  PetscCall(survey(votes));
  PetscCallMPI(MPI_Comm_size(system_->comm(), &ranks));
  votes.effort = found_->root->effort(std::max<Real>(1, votes.entries / std::max<Real>(1, static_cast<Real>(A_.rows)))) / ranks;
  votes.entries /= ranks;
  if (held_) {
    votes.newPattern           = vote(matrixSignature_.structure != held_->matrixSignature.structure);
    votes.newPurpose           = vote(purpose() != held_->purpose);
    votes.newValues            = vote(matrixSignature_.values != held_->matrixSignature.values);
    votes.newPreconditioner    = vote(preconditionerSignature_.structure != held_->preconditionerSignature.structure);
    votes.preconditionerValues = vote(preconditionerSignature_.values != held_->preconditionerSignature.values);
  }
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The other formats than AIJ are judged once they are copied.
PetscErrorCode HostOperators::survey(Votes &votes) const
{
  MemoryBudget budget;
  Rows         rows;
  PetscInt     columns;

  PetscFunctionBegin;
  PetscCall(MatGetLocalSize(A_.handle, nullptr, &columns));
  votes.noRoom   = vote(!held_ && !fitsInMemory([&] { AlignedArray<Scalar>().reserve(kNeededVectors * A_.rows); }));
  votes.misfit   = vote(A_.rows != columns);
  votes.entries  = kSliceRows * static_cast<Real>(A_.rows);
  votes.reorders = vote(!opaque());
  if (A_.format != Format::kAij) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(A_.open(Access::kWhole, rows));
  const Real outside = static_cast<Real>(rows.halo.entries()), entries = static_cast<Real>(rows.local.entries()) + outside;

  votes.entries = entries;
  if (held_ && purpose() == held_->purpose) PetscFunctionReturn(PETSC_SUCCESS);
  const bool diagonal = SlicedMatrix::mostlyDiagonal(rows.local), blocks = BlockMatrix::blockSizeOf(rows.local) > 1;
  const bool byRows = found_->root->plan(1).swept && rows.local.entries() > (2 * UpperRows::kLongRow + 1) * A_.rows;
  votes.reorders    = vote(!diagonal && !((blocks || byRows) && isBanded(rows.local)));
  if (held_) PetscFunctionReturn(PETSC_SUCCESS);
  votes.misfit += vote(!SlicedMatrix::canHold(rows.local) || !SlicedMatrix::canHold(rows.halo));
  votes.padding = (blocks ? 0 : padding(rows.local, unknownBecause_ && !diagonal ? kSliceRows : kSortWindow)) - kMaxPadding * entries;
  votes.excessGhostEntries = outside - kMaxHaloShare * entries;
  PetscFunctionReturn(PETSC_SUCCESS);
}

// With PETSc's own preconditioner the rows keep their order, so that it can act on the work vectors as they are. Beside an opaque matrix
// they take the order that suits Pmat.
PetscErrorCode HostOperators::buildMatrix(bool preconditioner, bool *complete)
{
  Inspection inspection(system_->ksp->pc);
  Rows       rows;
  Mat        P;

  PetscFunctionBegin;
  held_ = std::make_unique<Held>();
  for (OwnedVec *vector : {&held_->in, &held_->out}) PetscCall(VecDuplicate(system_->model, vector->put()));
  held_->matrix  = createMatrix(executor_, A_, preconditioner ? found_->root->plan(capacity_) : SeriesPlan{});
  held_->space   = {&held_->ordering, A_.rows, held_->in, held_->out, held_->matrix.get()};
  held_->purpose = preconditioner ? purpose() : 0;
  if (converted()) PetscCall(signMatrix(inspection, &matrixSignature_));

  PetscCall(PCGetOperators(system_->ksp->pc, nullptr, &P));
  if (!opaque()) PetscCall(A_.open(Access::kWhole, rows));
  *complete = *complete && rows.complete;
  if (preconditioner)
    PetscCall(whileFitting(complete, [&] {
      return opaque() ? chooseOrder(executor_, *found_->root, describeMatrix(P), held_->ordering)
                      : found_->root->reorder(rows, held_->ordering);
    }));
  *complete = *complete && fitsInMemory([&] {
    held_->spares.resize(held_->ordering.natural() ? 0 : system_->nullVectors.size());
    for (auto &vector : held_->spares) vector.allocate(A_.rows);
  });
  PetscCall(opaque() ? held_->matrix->load(held_->space, complete) : copy().load(held_->space, rows, complete));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostOperators::load(const Agreed<Votes> &found, bool preconditioner, Votes &votes)
{
  const Real   allowed  = allowedBytes();
  const bool   current  = !system_->reducer.raisedHere(Reducer::kOperatorsChanged); // or a callback may have destroyed what was inspected
  bool         complete = current, loaded = true;
  const auto   rows = static_cast<Real>(A_.rows);
  MemoryBudget budget(static_cast<Index>(2 * allowed + kNeededVectors * sizeof(Scalar) * rows) -
                      static_cast<Index>(bytes())); // with what passes

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (preconditioner && found->newPurpose > 0) held_.reset();
  rebuilt_ = !held_;
  if (rebuilt_) PetscCall(buildMatrix(preconditioner, &complete));
  else if (found->newValues > 0) PetscCall(held_->matrix->load(held_->space, &complete));
  held_->matrixSignature = matrixSignature_;
  reloaded_              = preconditioner && (!held_->preconditioner || found->preconditionerValues > 0);
  if ((rebuilt_ && converted()) || (reloaded_ && found->needsVerification > 0))
    complete = complete && fitsInMemory([&] { arrays_.allocate(held_->space.rows); });
  const auto matrixBytes = static_cast<Real>(held_->matrix->bytes());
  votes.analysed         = vote((rebuilt_ || found->newValues > 0) && !opaque() && copy().analysed());
  votes.incomplete       = vote(!complete || matrixBytes > allowed);
  if (converted()) votes.excessBytes = matrixBytes - kMostBytes * static_cast<Real>(copy().entries());
  PetscCall(PetscLogEventEnd(events.fusedSetUp, system_->ksp, 0, 0, 0));
  if (!reloaded_) PetscFunctionReturn(PETSC_SUCCESS);

  PetscCall(PetscLogEventBegin(events.preconditionerSetUp, system_->ksp, 0, 0, 0));
  if (held_->preconditioner) held_->preconditioner->description = found_->description;
  else held_->preconditioner = std::move(found_);
  held_->preconditionerSignature = preconditionerSignature_;
  loaded                         = complete;
  Space space                    = held_->space;
  space.single                   = single;
  if (current) PetscCall(held_->preconditioner->root->load(space, &loaded));
  votes.unloaded = vote(!loaded || static_cast<Real>(bytes()) > allowed);
  PetscCall(PetscLogEventEnd(events.preconditionerSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

bool HostOperators::verifiesAlone(const Agreed<Votes> &found, bool preconditioner) const
{
  return !converted() && !(preconditioner && found->communicates > 0);
}

// The copy of an AIJ matrix presumes only what the inspection has checked: that its product is PETSc's usual one.
PetscErrorCode HostOperators::verify(const Agreed<Votes> &found, bool preconditioner, const Sample &sample, Votes &votes)
{
  const bool        runs     = votes.incomplete == 0 && votes.unloaded == 0;
  const Application multiply = [this](const Scalar *in, Scalar *out) { return matrix().multiply({in, out}, {}); };
  const Application apply    = [this](const Scalar *in, Scalar *out) { return HostOperators::preconditioner().apply(in, out, {}); };
  bool              agrees;

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.preconditionerSetUp, system_->ksp, 0, 0, 0));
  if (rebuilt_ && converted()) {
    PetscCall(sstepcg::verify(Compared::kProduct, *system_, multiply, held_->space, arrays_, {}, &agrees));
    votes.wrongProduct = vote(!agrees);
  }
  if (preconditioner && reloaded_ && found->needsVerification > 0) {
    PetscCall(sstepcg::verify(single ? Compared::kRounded : Compared::kPreconditioner, *system_, runs ? apply : nullptr, held_->space,
                              arrays_, sample, &agrees));
    votes.wrongPreconditioner = vote(!agrees);
  }
  PetscCall(PetscLogEventEnd(events.preconditionerSetUp, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode HostOperators::expect(Real applications)
{
  MemoryBudget budget(static_cast<Index>(allowedBytes()) - (maxMemory_ < 0 ? 0 : static_cast<Index>(bytes())));
  return preconditioner().expect(applications);
}

void HostOperators::drop(bool matrix)
{
  if (held_) held_->preconditioner.reset();
  if (matrix) held_.reset();
  arrays_ = {};
}

bool HostOperators::makeRoom(int breadth)
{
  MemoryBudget budget;

  interleaver_.reset();
  return fitsInMemory([&] {
    executor_.makeRoom(breadth);
    if (breadth > 1) interleaver_ = std::make_unique<Interleaver>(executor_, held_->space.rows);
  });
}

// A product that takes the pointwise preconditioner with it is a series of one.
PetscErrorCode HostOperators::serve(const Request &request) const
{
  if (request.product.scaling) return matrix().run({{request.product}, 1, preconditioner().pointwise(), 1, {}, request.after});
  const Continuation product{request.product.input ? &matrix() : nullptr, request.product, request.after};
  return request.in ? preconditioner().apply(request.in, request.out, product) : product.run();
}

PetscErrorCode HostOperators::serve(const std::vector<Request> &requests)
{
  if (requests.size() == 1) return serve(requests[0]);
  return interleaver_->serve(requests[0].in ? &preconditioner() : nullptr, matrix(), requests);
}

PetscErrorCode HostOperators::applyPetsc(const System &system, const Scalar *in, Scalar *out) const
{
  PetscFunctionBegin;
  PetscCall(ordering().write(in, held_->in));
  PetscCall(system.precondition(held_->in, held_->out));
  PetscCall(ordering().read(held_->out, out));
  PetscFunctionReturn(PETSC_SUCCESS);
}

std::size_t HostOperators::bytes() const
{
  return held_ ? held_->matrix->bytes() + (held_->preconditioner ? held_->preconditioner->root->bytes() : 0) : 0;
}

PetscErrorCode HostOperators::view(PetscViewer viewer, bool preconditioner) const
{
  const auto perEntry = [&](std::size_t size) {
    return static_cast<double>(size) / static_cast<double>(std::max<Index>(copy().entries(), 1));
  };

  PetscFunctionBegin;
  if (opaque() && !preconditioner) PetscFunctionReturn(PetscViewerASCIIPrintf(viewer, "    matrix: PETSc's own\n"));
  if (opaque())
    PetscFunctionReturn(PetscViewerASCIIPrintf(viewer, "    matrix: PETSc's own\n    preconditioner: %s\n",
                                               held_->preconditioner->root->describe().c_str()));
  PetscCall(PetscViewerASCIIPrintf(viewer, "    matrix: on the first rank %s; in %s order, at %.1f bytes a nonzero\n",
                                   matrix().describe().c_str(), ordering().natural() ? "its own" : "a banded", perEntry(matrix().bytes())));
  PetscCall(
      PetscViewerASCIIPrintf(viewer, "    cache: %.3g MB a rank\n", static_cast<double>(executor_.cacheBytes) / kCacheUse / (1 << 20)));
  if (preconditioner)
    PetscCall(PetscViewerASCIIPrintf(viewer, "    preconditioner: %s; on the first rank %.1f bytes a nonzero of the matrix\n",
                                     held_->preconditioner->root->describe().c_str(), perEntry(held_->preconditioner->root->bytes())));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
