#include "executor.hpp"

#include <algorithm>

namespace sstepcg {

void Executor::allocate(WorkVector &vector, Index rows, Scalar *borrowed)
{
  if (!vector.store_) {
    const auto gone = [](const std::weak_ptr<WorkVector::Store> &store) { return store.expired(); };
    stores_.erase(std::remove_if(stores_.begin(), stores_.end(), gone), stores_.end());
    vector.store_ = std::make_shared<WorkVector::Store>(WorkVector::Store{*this});
    stores_.push_back(vector.store_);
  }
  WorkVector::Store &store = *vector.store_;
  if (borrowed) store.alone = {{std::shared_ptr<void>(), borrowed}, 0};
  else allocate(store.alone, rows);
  if (room_ > 1) allocate(store.together, rows * room_);
  store.rows = rows;
}

void Executor::makeRoom(int breadth)
{
  room_ = 1;
  seated_[1].clear();
  forEachStore([](WorkVector::Store &store) { store.together = {}; });
  if (breadth > 1) forEachStore([&](WorkVector::Store &store) { allocate(store.together, store.rows * breadth); });
  room_ = breadth;
}

Executor::Seating::Seating(Executor &executor, const std::vector<const void *> &owners) : executor_(executor)
{
  const int count = static_cast<int>(owners.size()), breadth = 1 << bitsOf(count);

  const auto before = std::exchange(executor.seated_[count > 1], owners);
  if (!before.empty() && before != owners && !executor.onDevice())
    executor.forEachStore(
        [&](WorkVector::Store &store) { executor.clear(store.rows * breadth, (count > 1 ? store.together : store.alone).data()); });
  executor.vectors_ = count;
  executor.breadth_ = breadth;
}

void Executor::clearWork()
{
  seated_[0].clear();
  seated_[1] = {nullptr};
  if (!onDevice()) forEachStore([&](WorkVector::Store &store) { clear(store.rows, store.alone.data()); });
}

} // namespace sstepcg
