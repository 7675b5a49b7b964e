// A parallel matrix as the library that holds it shows it: a few facts, and views of this rank's rows.
#pragma once

#include "core/support.hpp"
#include "csr.hpp"

#include <functional>
#include <memory>
#include <optional>
#include <vector>

namespace sstepcg {

// A ghost is an entry of a vector that another rank owns and this rank reads. These lists say how ghosts travel.
struct HaloPlan {
  // Another rank, and its part of the ghosts or of the sent entries
  struct Neighbour {
    PetscMPIInt rank, first, count;
  };

  std::vector<Neighbour>    owners, readers;
  std::vector<std::int32_t> sent; // the local entries that the readers want
};

// A view of this rank's rows, which is valid while this object lives
struct Rows {
  MPI_Comm                comm = MPI_COMM_NULL;
  Csr                     local;                  // the entries in this rank's own columns
  Csr                     halo;                   // those in the ghosts' columns; no rows for a sequential matrix
  const PetscInt         *haloColumns  = nullptr; // the ghosts' global numbers, in any order
  const PetscInt         *columnRanges = nullptr; // each rank's first column; or null, if there is a plan
  std::optional<HaloPlan> plan;
  bool                    complete   = true; // or there was no memory for a copy, and both blocks are empty
  bool                    multiplied = true; // they are for a product, and not only for a preconditioner

  std::shared_ptr<void> keeper; // of the arrays
};

// The arrays of one block of those rows on a device, which are valid until the library next changes the matrix
struct DeviceBlock {
  const void   *start   = nullptr; // null if the device may lack some rows' starts
  const void   *columns = nullptr;
  const Scalar *values  = nullptr;
  Index         entries = 0;
  bool          wide    = false; // the integers have 64 bits, and not 32
};

namespace describe {

struct Matrix {
  enum class Format {
    kUnknown, // only PETSc can multiply by it
    kAij,     // read in place
    kBaij,
    kSbaij,
    kSell,
    kDeviceAij,
    kHypre, // each row has its diagonal entry first, and the others in any order
    kDeviceHypre
  };

  enum class Access {
    kWhole,     // collective for SBAIJ, whose other triangle lies with other ranks
    kLocalOnly, // which may leave the halo empty
    kPattern    // for a matrix on a device: the ghosts' numbers, and the starts of rows that the device may lack
  };

  Mat    handle = nullptr; // null for one of hypre's
  Format format = Format::kUnknown;
  Index  rows   = 0; // on this rank

  // The second is for a matrix on a device.
  std::function<PetscErrorCode(Access access, Rows &rows)>     open;
  std::function<PetscErrorCode(bool halo, DeviceBlock *block)> openOnDevice;

  bool isPetscOnHost() const { return Format::kAij <= format && format <= Format::kSell; }
  bool onDevice() const { return format == Format::kDeviceAij || format == Format::kDeviceHypre; }
};

} // namespace describe

using Format = describe::Matrix::Format;
using Access = describe::Matrix::Access;

} // namespace sstepcg
