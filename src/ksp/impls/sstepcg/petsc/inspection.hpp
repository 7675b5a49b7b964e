// An inspection reads the present operators. It takes their signature, by which the cache knows whether what it holds is still current.
#pragma once

#include "describe/preconditioner.hpp"
#include "matrix.hpp"

#include <map>
#include <set>

namespace sstepcg {

std::uint64_t checksum(std::uint64_t seed, const void *data, std::size_t bytes);

// Hashes of all that an operator depends on, on this rank. A native one is out of date when they change, whatever a comparison would say.
struct Signature {
  std::uint64_t structure = 0; // PETSc's objects, and the patterns of their matrices
  std::uint64_t values    = 0; // all that loading again would copy

  bool operator!=(const Signature &other) const { return structure != other.structure || values != other.values; }
};

class Inspection {
public:
  // For the solver's preconditioner. One who copies the values in every solve anyway need not read them here.
  explicit Inspection(PC solvers, bool readsValues = true) : top(solvers), outer(solvers), readsValues_(readsValues) {}

  // Collective. Finishes PETSc's set-up of a preconditioner, and describes it.
  PetscErrorCode read(PC pc, describe::Preconditioner &result);

  template <class... T>
  void addStructure(const T &...items)
  {
    ((signature.structure = checksum(signature.structure, &items, sizeof items)), ...); // NOLINT(bugprone-sizeof-expression)
  }
  template <class... T>
  void addValues(const T &...items)
  {
    ((signature.values = checksum(signature.values, &items, sizeof items)), ...);
  }

  // AIJ on the host is read, since a program can change it through arrays that it kept. Any other matrix goes by its state.
  PetscErrorCode addMatrix(Mat A);
  PetscErrorCode signatureOf(Mat A, Signature *result);
  bool           hasRead(Mat A) const { return matrices_.count(A) || opaque_.count(A); }

  // Describes a matrix that an executor may copy in order to multiply by it, and signs it
  PetscErrorCode readMultiplied(Mat A, describe::Matrix &result);

  const PC    top;
  PC          outer; // the outermost one that learns of a failure in what is being read
  Signature   signature;
  const char *veto = nullptr; // what this rank alone knows against a native operator that communicates, and so against the whole tree

private:
  std::map<Mat, Signature> matrices_;
  std::set<Mat>            opaque_; // those that only PETSc can multiply by, which need no signature
  bool                     readsValues_;
};

// The steps that repay the native operator of a preconditioner's type, with the copy of A; null if the type has none
const Costs *costsOf(PC pc);

// The size of a pointwise preconditioner's blocks; 0 if it is not pointwise, or if they are better left to PETSc
PetscErrorCode pointwiseBlockSize(PC pc, int *size);

// Collective. Whether an application of a preconditioner runs a whole multigrid cycle. A composition has its parts only once it is set up,
// which PETSc may leave to its first application; so this sets it up.
PetscErrorCode isMultilevel(PC pc, bool *answer);

} // namespace sstepcg
