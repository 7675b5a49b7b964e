// The exchange of the vector entries that other ranks' rows need.
//
// PetscSFBcastEnd() waits for the sends too, so that neighbours move in lockstep. Here a rank waits only
// for what it reads, and may run a whole stage ahead.
#pragma once

#include "ordering.hpp"

#include <array>

namespace sstepcg {

class Halo {
public:
  // Collective on `comm`, which must outlive this. Numbers the ghosts by owner, then as the rows in that order first read them.
  PetscErrorCode setUp(MPI_Comm comm, Mat A, const AijRows &rows, const Ordering &ordering, Ordering &ghostOrdering);

  // The rows that other ranks read, in the kernel's order
  const std::vector<std::int32_t> &sentRows() const { return sentRows_; }

  // After the last exchange of a block, flush() completes the sends.
  PetscErrorCode begin(const Scalar *vector);
  PetscErrorCode end();
  PetscErrorCode flush();

  const Scalar *ghosts() const { return ghosts_.values.data(); }

private:
  // Another rank, and its part of the ghosts or of the sent rows
  struct Neighbour {
    PetscMPIInt rank, first, count;
  };

  struct Buffer {
    std::vector<Scalar>      values;
    std::vector<MPI_Request> requests;

    PetscErrorCode wait();
  };

  MPI_Comm                  comm_ = MPI_COMM_NULL;
  PetscMPIInt               tag_  = 0;
  std::vector<Neighbour>    owners_, readers_;
  std::vector<std::int32_t> sentRows_;
  Buffer                    ghosts_;
  std::array<Buffer, 2>     outgoing_; // used in turn
};

} // namespace sstepcg
