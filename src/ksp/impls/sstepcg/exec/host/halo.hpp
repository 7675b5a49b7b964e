// The exchange of the vector entries that other ranks' rows need.
//
// PetscSFBcastEnd() waits for the sends too, so that neighbours move in lockstep. Here a rank waits only
// for what it reads, and may run a whole stage ahead.
#pragma once

#include "exec/executor.hpp"
#include "orderings.hpp"

#include <array>

namespace sstepcg {

class HostHalo final : public Halo {
public:
  explicit HostHalo(Executor &executor) : executor_(executor) {}
  HostHalo(const HostHalo &)            = delete;
  HostHalo &operator=(const HostHalo &) = delete;
  ~HostHalo() override
  {
    if (comm_ != MPI_COMM_NULL) (void)PetscCommDestroy(&comm_);
  }

  // Unless the rows have a plan, this numbers the ghosts by owner, and then as the rows in their order first read them.
  PetscErrorCode setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, bool *complete) override;

  Scalar       *ghosts() override { return ghosts_.values.data(); }
  const Scalar *ghosts() const { return ghosts_.values.data(); }
  std::size_t   bytes() const override
  {
    return ghosts_.values.bytes() + 2 * outgoing_[0].values.bytes() + sent().size() * sizeof(std::int32_t);
  }

  // The entries that other ranks read, in the kernel's order
  const std::vector<std::int32_t> &sent() const { return plan_.sent; }

  PetscErrorCode begin(const Scalar *vector) override;
  PetscErrorCode end() override { return ghosts_.wait(); }
  PetscErrorCode test(bool *ended);
  PetscErrorCode flush() override;
  PetscErrorCode addToOwners(Scalar *vector, const std::function<void()> &meanwhile) override;

private:
  using Neighbour = HaloPlan::Neighbour;

  struct Messages {
    WorkVector               values;
    std::vector<MPI_Request> requests;

    PetscErrorCode wait();
  };

  PetscErrorCode makePlan(const Rows &rows, const Ordering &rowOrder, bool *complete);
  PetscErrorCode post(Messages &from, const std::vector<Neighbour> &targets, Messages &to, const std::vector<Neighbour> &sources) const;

  Executor               &executor_;
  MPI_Comm                comm_ = MPI_COMM_NULL;
  PetscMPIInt             tag_  = 0;
  HaloPlan                plan_;
  Messages                ghosts_;
  std::array<Messages, 2> outgoing_; // used in turn
};

} // namespace sstepcg
