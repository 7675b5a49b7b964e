#include "reducer.hpp"

#include <algorithm>
#include <iterator>

namespace sstepcg {
namespace {

// More than the widest block's sums, of complex scalars
constexpr int kPaddedLength = 2048;
// The squares of hashes of this many bits sum exactly on up to 2^25 ranks.
constexpr int kHashBits = 14;

} // namespace

bool Reducer::knownDown(Flag flag) const
{
  PetscMPIInt ranks = 0;

  (void)MPI_Comm_size(comm_, &ranks);
  return ranks == 1 ? !local_[flag] : reduced_ && !global_[flag];
}

PetscErrorCode Reducer::reduce(const Terms *all, int count)
{
  constexpr Index    kParts = PetscDefined(USE_COMPLEX) ? 2 : 1;
  Reducer           &first  = *all->reducer;
  std::vector<Real> &buffer = first.buffer_;

  PetscFunctionBegin;
  buffer.assign(2, 0);
  for (const Terms *terms = all; terms != all + count; ++terms) {
    const auto *const votes = static_cast<const Real *>(terms->votes), *const reals = reinterpret_cast<const Real *>(terms->values);
    std::transform(terms->reducer->local_.begin(), terms->reducer->local_.end(), std::back_inserter(buffer), vote);
    buffer.insert(buffer.end(), votes, votes + terms->voteCount);
    buffer.insert(buffer.end(), reals, reals + kParts * terms->count);
    if (terms != all) first.note(std::exchange(terms->reducer->hash_, 0));
  }
  PetscCall(first.allreduce());
  const Real *sums = buffer.data() + 2;
  for (const Terms *terms = all; terms != all + count; ++terms) {
    terms->reducer->reduced_ = true;
    std::transform(sums, sums + kFlags, terms->reducer->global_.begin(), [](Real sum) { return sum > 0; });
    std::copy_n(sums + kFlags, terms->voteCount, static_cast<Real *>(terms->votes));
    std::copy_n(sums + kFlags + terms->voteCount, kParts * terms->count, reinterpret_cast<Real *>(terms->values));
    sums += kFlags + terms->voteCount + kParts * terms->count;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}

// The hashes are all equal if, and only if, their mean and their mean square are this rank's own: so every rank judges alike.
PetscErrorCode Reducer::allreduce()
{
  const auto  hash = static_cast<Real>(mix(mix(std::exchange(hash_, 0), buffer_.size()), 0) >> (64 - kHashBits));
  PetscMPIInt ranks;
  PetscInt    steps;

  PetscFunctionBegin;
  if (padded_) buffer_.resize((buffer_.size() / kPaddedLength + 1) * kPaddedLength);
  buffer_[0] = hash;
  buffer_[1] = hash * hash;

  PetscCall(PetscLogEventBegin(events.reduce, ksp_, 0, 0, 0));
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, buffer_.data(), static_cast<int>(buffer_.size()), MPIU_REAL, MPIU_SUM, comm_));
  PetscCall(PetscLogEventEnd(events.reduce, ksp_, 0, 0, 0));
  ++counts_[KSP_SSTEPCG_COUNT_REDUCTIONS];

  PetscCallMPI(MPI_Comm_size(comm_, &ranks));
  PetscCall(KSPGetIterationNumber(ksp_, &steps));
  PetscCheck(buffer_[0] == ranks * hash && buffer_[1] == ranks * hash * hash, comm_, PETSC_ERR_ARG_INCOMP,
             "The ranks of KSPSSTEPCG took different decisions after step %" PetscInt_FMT
             ". Its options, tolerances and convergence test must be the same on all ranks",
             steps);
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
