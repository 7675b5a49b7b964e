// The entries of a matrix. They are written as scalars, and may then be narrowed to floats.
#pragma once

#include "core/memory.hpp"
#include "kernels.hpp"

namespace sstepcg {

class Values {
public:
  // Makes room for that many scalars; or, after narrow(), for as many as there were
  void allocate(std::size_t count)
  {
    floats_ = {};
    scalars_.allocate(size_ = count);
  }
  void widen()
  {
    if (floats_.data()) allocate(size_);
  }

  // An entry beyond the range of a float becomes zero or infinite. The comparison with PETSc's operator shows whether that matters.
  void narrow()
  {
    if (!scalars_.data()) return;
    floats_.allocate(size_);
    std::transform(scalars_.data(), scalars_.data() + size_, floats_.data(), narrowed);
    scalars_ = {};
  }
  static float narrowed(Scalar value) { return static_cast<float>(PetscRealPart(value)); }

  Scalar *data() const { return scalars_.data(); }
  Scalar &operator[](std::ptrdiff_t i) const { return scalars_[i]; }

  ValuesView  view() const { return {scalars_.data(), floats_.data()}; }
  std::size_t size() const { return size_; }
  std::size_t bytes() const { return scalars_.bytes() + floats_.bytes(); }

private:
  AlignedArray<Scalar> scalars_;
  AlignedArray<float>  floats_;
  std::size_t          size_ = 0;
};

} // namespace sstepcg
