// Floating-point traps, which -fp_trap switches on, are for the program's own arithmetic. The solver meets overflow and
// underflow where CG does not, in a basis or a forecast, and looks at the results itself.
#pragma once

#include "compat.hpp"

#include <cfenv>

namespace sstepcg {

// While it lives, nothing traps and no exception is noted, except within lend(). One that has an outer one leaves all to that.
class HeldTraps {
public:
  explicit HeldTraps(const HeldTraps *outer = nullptr) : users_(outer ? outer->users_ : &own_)
  {
    if (!outer) std::feholdexcept(users_);
  }
  HeldTraps(const HeldTraps &)            = delete;
  HeldTraps &operator=(const HeldTraps &) = delete;
  ~HeldTraps()
  {
    if (users_ == &own_) std::fesetenv(users_);
  }

  // Runs an operator or a callback in the program's own environment
  template <class Body>
  PetscErrorCode lend(const Body &body) const
  {
    std::fesetenv(users_);
    const PetscErrorCode code = body();
    std::feholdexcept(users_);
    return code;
  }

private:
  std::fenv_t  own_{};
  std::fenv_t *users_;
};

} // namespace sstepcg
