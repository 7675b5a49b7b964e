// Hears the events of PETSc's log, whether or not the program logs them. Nothing here communicates.
#pragma once

#include "core/support.hpp"

namespace sstepcg {

// The beginning or the end of one of these calls. They nest.
struct LogEntry {
  enum Kind {
    kProduct,        // of any matrix
    kApplication,    // of any preconditioner or solver
    kNativeSetUp,    // of the native operators of a KSP
    kReduction,      // of a KSP of ours
    kPCSetUp,        // PCSetUp(), if it has work to do
    kFurtherPCSetUp, // of a preconditioner's blocks, or of a solver inside it
  };

  Kind        kind;
  bool        begins;
  PetscObject subject;
};

using LogListener = void (*)(const LogEntry &entry);

// Has the one listener called until PetscFinalize(), and says whether this PETSc allows that. Before PETSc 3.20 a program that begins to
// log displaces the listener, until the next call of this function.
PetscErrorCode listenToLog(LogListener listener, bool *hears);

} // namespace sstepcg
