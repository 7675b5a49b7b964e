// The entries of a matrix. They are written as scalars, and may then be narrowed to floats.
#pragma once

#include "core/memory.hpp"
#include "kernels.hpp"

#include <cstring>

namespace sstepcg {

class Values {
public:
  // Each makes room for scalars: for that many, or for as many as there were.
  void allocate(std::size_t count)
  {
    scalars_.allocate(count);
    widen();
  }
  void widen() { narrow_ = false; }

  // The floats take the place of the first scalars, and the system gets the rest back. An entry beyond their range becomes zero or
  // infinite. The comparison with PETSc's operator shows whether that matters.
  void narrow()
  {
    char *const memory = reinterpret_cast<char *>(scalars_.data());
    if (!memory || std::exchange(narrow_, true)) return;
    for (std::size_t k = 0; k < size(); ++k) {
      const float value = narrowed(scalars_[static_cast<Index>(k)]);
      std::memcpy(memory + k * sizeof value, &value, sizeof value);
    }
    releasePages(memory + bytes(), scalars_.bytes() - bytes());
  }
  static float narrowed(Scalar value) { return static_cast<float>(PetscRealPart(value)); }

  Scalar *data() const { return narrow_ ? nullptr : scalars_.data(); }
  Scalar &operator[](Index i) const { return scalars_[i]; }

  ValuesView  view() const { return {data(), narrow_ ? reinterpret_cast<const float *>(scalars_.data()) : nullptr}; }
  std::size_t size() const { return scalars_.bytes() / sizeof(Scalar); }
  std::size_t bytes() const { return size() * (narrow_ ? sizeof(float) : sizeof(Scalar)); }

private:
  AlignedArray<Scalar> scalars_;
  bool                 narrow_ = false;
};

} // namespace sstepcg
