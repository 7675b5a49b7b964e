// The solver's one call of MPI_Allreduce(), and the type that tells what all ranks know from what one does.
#pragma once

#include "scalar.hpp"
#include "support.hpp"

#include <array>
#include <type_traits>
#include <vector>

namespace sstepcg {

// Indexed by KSPSStepCGCount
using Counts = std::array<PetscInt, KSP_SSTEPCG_COUNT_FINAL_S + 1>;

// A value that is the same on every rank, and so may decide a branch that communicates. Only a Reducer can set one.
template <class T>
class Agreed {
public:
  const T &operator*() const { return value_; }
  const T *operator->() const { return &value_; }

private:
  friend class Reducer;
  T value_{};
};

// A yes or no of one rank's, in a sum over all
constexpr Real vote(bool yes)
{
  return yes ? 1 : 0;
}

// Each reduction also carries the flags, and a hash of the decisions since the last: ranks that differ stop with an error.
class Reducer {
public:
  // What one rank may know, and the next reduction tells all
  enum Flag {
    kSetUpFailed,
    kOperatorsChanged,
    kSolutionWatched, // by a callback
    kShortOfMemory,   // for the work vectors
    kHasLoad,         // b is not known to be zero
    kFlags
  };

  // With `padded`, all reductions have one length, so that ranks in different ones still get as far as the hash.
  Reducer(KSP ksp, MPI_Comm comm, Counts &counts, bool padded) : ksp_(ksp), comm_(comm), counts_(counts), padded_(padded) {}

  void raise(Flag flag, bool up = true) { local_[flag] = up; }
  bool raised(Flag flag) const { return global_[flag]; }
  bool raisedHere(Flag flag) const { return local_[flag]; }
  void lower(Flag flag) { local_[flag] = global_[flag] = false; }

  // Whether the flag is known to be down on every rank, with no further reduction. A rank may lower it late, but not raise it.
  bool knownDown(Flag flag) const;

  void note(std::uint64_t decision) { hash_ = mix(hash_, decision); }

  // For a value that follows from reduced ones alone. The next reduction checks that it does, by its digest().
  template <class T>
  Agreed<T> derive(const T &value)
  {
    Agreed<T> agreed;
    agreed.value_ = value;
    note(value.digest());
    return agreed;
  }

  // What a reducer has to sum in place: values; and beside them, or alone, a structure of Reals
  struct Terms {
    Reducer *reducer;
    Scalar  *values;
    int      count;
    void    *votes     = nullptr;
    int      voteCount = 0;
  };

  Terms terms(Scalar *values, int count) { return {this, values, count}; }
  template <class T>
  Terms terms(Scalar *values, int count, const T &local, Agreed<T> &total)
  {
    static_assert(std::is_trivially_copyable_v<T> && sizeof(T) % sizeof(Real) == 0);
    total.value_ = local;
    return {this, values, count, &total.value_, sizeof(T) / sizeof(Real)}; // NOLINT(bugprone-sizeof-expression): T may be Real
  }

  // One reduction for the terms of several reducers, which the first counts
  static PetscErrorCode reduce(const Terms *all, int count);

  template <class... Arguments>
  PetscErrorCode sum(Scalar *values, int count, Arguments &&...votes)
  {
    const Terms own = terms(values, count, votes...);
    return reduce(&own, 1);
  }
  template <class T>
  PetscErrorCode agree(const T &local, Agreed<T> &total)
  {
    return sum(nullptr, 0, local, total);
  }

private:
  PetscErrorCode allreduce();

  KSP                      ksp_;
  MPI_Comm                 comm_;
  Counts                  &counts_;
  bool                     padded_;
  std::array<bool, kFlags> local_{}, global_{};
  std::uint64_t            hash_    = 0;
  bool                     reduced_ = false; // ever
  std::vector<Real>        buffer_;
};

} // namespace sstepcg
