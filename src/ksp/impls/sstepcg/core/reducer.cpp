#include "reducer.hpp"

#include <algorithm>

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
  return ranks == 1 ? !local_[flag] : !buffer_.empty() && !global_[flag];
}

// The hashes are all equal if, and only if, their mean and their mean square are this rank's own: so every rank judges alike.
PetscErrorCode Reducer::reduce(Scalar *values, int count, void *votes, int voteCount)
{
  const int   reals = count * (PetscDefined(USE_COMPLEX) ? 2 : 1), length = 2 + kFlags + voteCount + reals;
  const auto  hash = static_cast<Real>(mix(mix(std::exchange(hash_, 0), length), 0) >> (64 - kHashBits));
  PetscMPIInt ranks;
  PetscInt    steps;

  PetscFunctionBegin;
  buffer_.assign(padded_ ? (length / kPaddedLength + 1) * kPaddedLength : length, 0);
  Real *const flags = buffer_.data() + 2, *const riders = flags + kFlags, *const sums = riders + voteCount;
  buffer_[0] = hash;
  buffer_[1] = hash * hash;
  std::transform(local_.begin(), local_.end(), flags, vote);
  std::copy_n(static_cast<const Real *>(votes), voteCount, riders);
  std::copy_n(reinterpret_cast<const Real *>(values), reals, sums);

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
  std::transform(flags, riders, global_.begin(), [](Real sum) { return sum > 0; });
  std::copy_n(riders, voteCount, static_cast<Real *>(votes));
  std::copy_n(sums, reals, reinterpret_cast<Real *>(values));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
