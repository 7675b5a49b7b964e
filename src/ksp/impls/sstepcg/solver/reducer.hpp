// The solver's one reduction.
#pragma once

#include "part.hpp"

namespace sstepcg {

class Reducer : Part {
public:
  explicit Reducer(const Part &part) : Part(part) {}

  PetscErrorCode reduce(int count);
  PetscErrorCode reduceWithNullSpace(Shape shape, int count, bool *valid);

  void noteFailure(bool failed) { setUpFailed_ = failed; }
  bool failed() const { return setUpFailed_; }

private:
  bool setUpFailed_ = false;
};

} // namespace sstepcg
