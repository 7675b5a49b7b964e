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
  Halo()                        = default;
  Halo(const Halo &)            = delete;
  Halo &operator=(const Halo &) = delete;
  ~Halo()
  {
    if (comm_ != MPI_COMM_NULL) (void)PetscCommDestroy(&comm_);
  }

  // Another rank, and its part of the ghosts or of the sent entries
  struct Neighbour {
    PetscMPIInt rank, first, count;
  };

  // Collective, once. Numbers the ghosts by owner, then as the rows in their order first read them. A rank that lacks the memory
  // clears `complete`.
  PetscErrorCode setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, bool *complete);

  // The same for a pattern that another library has found: the first is collective, and the second may throw std::bad_alloc.
  PetscErrorCode open(MPI_Comm comm);
  void           connect(std::vector<Neighbour> owners, std::vector<Neighbour> readers, std::vector<std::int32_t> sent);

  const Ordering &ghostOrder() const { return ghostOrder_; }
  Scalar         *ghosts() { return ghosts_.values.data(); }
  const Scalar   *ghosts() const { return ghosts_.values.data(); }

  std::size_t bytes() const { return (ghosts_.values.size() + 2 * sent_.size()) * sizeof(Scalar) + sent_.size() * sizeof(std::int32_t); }

  // The entries that other ranks read, in the kernel's order
  const std::vector<std::int32_t> &sent() const { return sent_; }

  // After the last exchange of a series, flush() completes the sends.
  PetscErrorCode begin(const Scalar *vector);
  PetscErrorCode end() { return ghosts_.wait(); }
  PetscErrorCode test(bool *ended);
  PetscErrorCode flush();

  // The other way: adds the ghosts to their owners' entries
  PetscErrorCode beginAdding();
  PetscErrorCode endAdding(Scalar *vector);

private:
  struct Buffer {
    std::vector<Scalar>      values;
    std::vector<MPI_Request> requests;

    PetscErrorCode wait();
  };

  PetscErrorCode post(Buffer &from, const std::vector<Neighbour> &targets, Buffer &to, const std::vector<Neighbour> &sources) const;

  MPI_Comm                  comm_ = MPI_COMM_NULL;
  PetscMPIInt               tag_  = 0;
  Ordering                  ghostOrder_;
  std::vector<Neighbour>    owners_, readers_;
  std::vector<std::int32_t> sent_;
  Buffer                    ghosts_;
  std::array<Buffer, 2>     outgoing_; // used in turn
};

} // namespace sstepcg
