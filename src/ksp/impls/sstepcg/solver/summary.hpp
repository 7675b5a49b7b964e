// -ksp_sstepcg_summary: what all the solves of a KSP came to.
#pragma once

#include "core/support.hpp"

#include <cstdint>
#include <string>

namespace sstepcg {

// The KSP's first rank keeps it, and prints it alone: when the KSP goes, or at PetscFinalize() if it never does.
class Summary {
public:
  Summary()                           = default;
  Summary(const Summary &)            = delete;
  Summary &operator=(const Summary &) = delete;
  ~Summary();

  PetscErrorCode add(KSP ksp, PetscLogDouble seconds);
  PetscErrorCode print();

  bool wanted = false;

private:
  static PetscErrorCode printAll();

  std::int64_t   solves_ = 0, failures_ = 0, steps_ = 0, reductions_ = 0;
  PetscLogDouble seconds_ = 0;
  std::string    title_, operators_; // as of the latest solve
};

} // namespace sstepcg
