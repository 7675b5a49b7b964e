// Floating-point traps, which -fp_trap switches on, are for the program's own arithmetic. The solver meets overflow and
// underflow where CG does not, in a basis or a forecast, and looks at the results itself.
#pragma once

#include "compat.hpp"

#include <cfenv>

namespace sstepcg {

// While it lives, nothing traps and no exception is noted, except within lend().
class HeldTraps {
public:
  HeldTraps() { std::feholdexcept(&users_); }
  HeldTraps(const HeldTraps &)            = delete;
  HeldTraps &operator=(const HeldTraps &) = delete;
  ~HeldTraps() { std::fesetenv(&users_); }

  // Runs an operator or a callback in the program's own environment
  template <class Body>
  PetscErrorCode lend(const Body &body) const
  {
    std::fesetenv(&users_);
    const PetscErrorCode code = body();
    std::feholdexcept(&users_);
    return code;
  }

private:
  mutable std::fenv_t users_{};
};

} // namespace sstepcg
