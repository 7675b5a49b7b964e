// Comparisons of the fast forms with PETSc's own operators.
#pragma once

#include "form.hpp"

namespace sstepcg {

// What one rank has found, and then all
struct Findings {
  Real stale        = 0; // the copy of the matrix has another pattern
  Real newValues    = 0; // it had other values
  Real incomplete   = 0; // there was no memory for it
  Real wrongProduct = 0;
  Real excessBytes  = 0;    // of the slices, over what they may take
  Real unloaded     = 0;    // the preconditioner's form cannot be run
  Real error = 0, size = 0; // squared norms: of its difference from PETSc's, and of PETSc's

  Real skew = 0, scale = 0; // the two sides of auditSymmetry(), less each other; and a bound on either

  static constexpr int kSize = 10;

  Real          *data() { return &stale; }
  PetscErrorCode reduce(const System &system) { return system.reduce(data(), kSize); }
  bool           formAgrees() const;
};
static_assert(sizeof(Findings) == Findings::kSize * sizeof(Real));

// A checksum of PETSc's product with noise, which stays in site.out
PetscErrorCode printProduct(Site &site, std::uint64_t *print);

// Collective. Follows printProduct().
PetscErrorCode auditProduct(Site &site, Findings &findings);

// Collective. Compares a form with z = PCApply(r), apart from a null space. A form that is not `loaded` is not run.
PetscErrorCode auditForm(Site &site, Form &form, bool loaded, Vec r, Vec z, Findings &findings);

// A comparison that costs no application. With z = PCApply(r) in the site's probe and response, and out = the form's inv(M) in,
// z'in equals r'out if the two are one symmetric operator, and otherwise hardly ever.
void auditSymmetry(const Site &site, const Scalar *in, const Scalar *out, Findings &findings);

} // namespace sstepcg
