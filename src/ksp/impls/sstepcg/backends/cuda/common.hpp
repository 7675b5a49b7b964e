// What the two forms of the CUDA back end share: inner products that reach the host in one copy, and x's steps.
#pragma once

#include "backends/backend.hpp"
#include "exec/device/memory.hpp"

namespace sstepcg {

static_assert(device::kMaxWidth == kMaxS);

class CudaBackend : public Backend {
public:
  using Backend::Backend;
  CudaBackend(const CudaBackend &)            = delete;
  CudaBackend &operator=(const CudaBackend &) = delete;

  PetscErrorCode measure(const Query &query, const Sums &sums) override;

protected:
  using Coefficients = device::UpdateCoefficients<Native, kMaxS>;

  // A product, and where its value goes
  struct Dot {
    Vec     left, right;
    Scalar *value;
  };

  // What crosses between host and device. Neither part grows with the number of rows.
  struct alignas(256) Mailbox {
    Scalar sums[device::kMostUpdateSums + 2 * kMaxS * (2 * kMaxS + 2)];
    alignas(16) Coefficients coefficients;
  };

  // Makes the columns, and raises an error that names s if the device lacks room for them
  PetscErrorCode allocate(Vec model) override;
  PetscErrorCode start(const Settings &settings) override;
  PetscErrorCode moveSolution(const PendingUpdate &pendingX) override;
  PetscErrorCode lacksMemory(std::size_t bytes) const;

  PetscErrorCode multiply(int in, int out) override;
  PetscErrorCode chebyshevStep(const Recurrence &step, int image, int current, int previous, int next) override
  {
    return scaleAndRecur(step, image, current, previous, next, nullptr, 1);
  }
  PetscErrorCode scaleAndRecur(const Recurrence &step, int image, int current, int previous, int next, const Native *inverse,
                               int blockSize);
  PetscErrorCode prepareStep(const Recurrence &step, int current, int previous, int next, device::Recurrence<Native> *result);

  void request(Vec left, Vec right, Scalar *value) { requests_.push_back({left, right, value}); }
  void requestNullProducts(int width, Scalar *products);

  // Forms what has been requested, and fetches it with what the latest update has left, in one copy unless there are very many
  PetscErrorCode answer(const Sums &sums);
  PetscErrorCode launchProducts(std::size_t first, device::Parts<Native> &parts);

  static void    describe(const Update &update, Coefficients &coefficients);
  PetscErrorCode upload(const Coefficients &coefficients);

  Mailbox              letters_{}; // the host's side, which outlives the device's and so any copy
  DeviceArray<Mailbox> mailbox_;
  std::vector<Dot>     requests_;

  // The sums of the latest update, which end with its intermediate norms: first on the device, then on the host
  device::Parts<Native> updateParts_;
  Scalar                updateSums_[device::kMostUpdateSums]{};

private:
  DeviceArray<Native>   work_;
  device::Parts<Native> productParts_;
  int                   mostProducts_ = 0; // that the work space has room for
};

} // namespace sstepcg
