// Read access to this rank's rows of an AIJ matrix.
#pragma once

#include "backends/host/kernels.hpp"
#include "support.hpp"

namespace sstepcg {

struct Csr {
  PetscInt        rows = 0, columns = 0;
  const PetscInt *start = nullptr, *column = nullptr;
  const Scalar   *value = nullptr;

  PetscInt length(Index row) const { return start[row + 1] - start[row]; }
  PetscInt entries() const { return rows ? start[rows] : 0; }
};

// Checksums. A program can change a matrix through arrays that it kept, which no state counter sees.
struct Fingerprint {
  std::uint64_t pattern = 0, values = 0;
};

class AijRows {
public:
  // Whether A is a sequential or MPI AIJ matrix that still has PETSc's own product
  static PetscErrorCode isPlainAij(Mat A, bool *answer);

  AijRows()                           = default;
  AijRows(const AijRows &)            = delete;
  AijRows &operator=(const AijRows &) = delete;
  ~AijRows();

  PetscErrorCode open(Mat A);
  Fingerprint    fingerprint() const;

  Csr             local;                 // the diagonal block
  Csr             halo;                  // the other columns; no rows for a sequential matrix
  const PetscInt *haloColumns = nullptr; // their global numbers
  bool            parallel    = false;

private:
  Mat localBlock_ = nullptr, haloBlock_ = nullptr;
};

} // namespace sstepcg
