// Read access to this rank's rows of an AIJ, BAIJ, SBAIJ or SELL matrix.
#pragma once

#include "csr.hpp"
#include "core/support.hpp"

#include <vector>

namespace sstepcg {

std::uint64_t checksum(std::uint64_t seed, const void *data, std::size_t bytes);

class Rows {
public:
  enum class Format {
    kUnknown,
    kAij, // read in place
    kBaij,
    kSbaij,
    kSell
  };

  // By the type alone, so that all ranks answer alike
  static PetscErrorCode formatOf(Mat A, Format *format);

  // Whether an AIJ matrix still has PETSc's own product, on this rank
  static PetscErrorCode hasUsualProduct(Mat A, bool *answer);

  Rows()                        = default;
  Rows(const Rows &)            = delete;
  Rows &operator=(const Rows &) = delete;
  ~Rows();

  // Collective for SBAIJ, whose other triangle lies with other ranks; but not with `localOnly`, which may leave `halo` empty
  PetscErrorCode open(Mat A, bool localOnly = false);
  void           checksums(std::uint64_t *pattern, std::uint64_t *values) const;

  // For AIJ, without its values, which may lie on a device. Gives its two blocks; the second is null if it is sequential.
  PetscErrorCode openPattern(Mat A, Mat blocks[2]);

  Mat             matrix = nullptr;
  Csr             local;                 // the diagonal block
  Csr             halo;                  // the other columns; no rows for a sequential matrix
  const PetscInt *haloColumns = nullptr; // their global numbers, in any order
  bool            complete    = true;    // or there was no memory for a copy, and both blocks are empty
  bool            multiplied  = true;    // they are for a product, and not only for a preconditioner

private:
  PetscErrorCode openAij(bool values);
  PetscErrorCode copy(Format format, bool localOnly);
  PetscErrorCode mirror(bool localOnly);

  Mat                   localBlock_ = nullptr, haloBlock_ = nullptr;
  OwnedCsr              localCopy_, haloCopy_;
  std::vector<PetscInt> columnsCopy_;
};

} // namespace sstepcg
