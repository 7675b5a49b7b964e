#include "log.hpp"

#include <petsc/private/kspimpl.h>
#include <petsc/private/matimpl.h>
#include <petsc/private/pcimpl.h>

#include <algorithm>
#include <optional>

namespace sstepcg {

#if defined(PETSC_USE_LOG) && !defined(PETSC_HAVE_THREADSAFETY)
namespace {

using Handler = PetscErrorCode (*)(PetscLogEvent, int, PetscObject, PetscObject, PetscObject, PetscObject);

LogListener listener    = nullptr;
Handler     programs[2] = {}; // the handlers of ends and of beginnings that ours stand in front of

std::optional<LogEntry::Kind> kindOf(PetscLogEvent event)
{
  if (event == PC_SetUp) return LogEntry::kPCSetUp;
  if (event == PC_SetUpOnBlocks || event == KSP_SetUp) return LogEntry::kFurtherPCSetUp;
  if (event == events.fusedSetUp || event == events.preconditionerSetUp) return LogEntry::kNativeSetUp;
  if (event == events.reduce) return LogEntry::kReduction;
  if (event == PC_Apply || event == KSP_Solve || event == KSP_SolveTranspose) return LogEntry::kApplication;
  if (event == MAT_Mult || event == MAT_MultAdd || event == MAT_MultTranspose) return LogEntry::kProduct;
  return std::nullopt;
}

template <bool begins>
PetscErrorCode handle(PetscLogEvent event, int thread, PetscObject first, PetscObject second, PetscObject third, PetscObject fourth)
{
  if (const auto kind = kindOf(event); kind && listener) listener({*kind, begins, first});
  return programs[begins] ? programs[begins](event, thread, first, second, third, fourth) : PETSC_SUCCESS;
}

PetscErrorCode stopListening()
{
  listener = nullptr;
  return PETSC_SUCCESS;
}

  #if PETSC_VERSION_GE(3, 20, 0)
PetscErrorCode addHandlers(bool *added)
{
  Owned<PetscLogHandler, PetscLogHandlerDestroy> handler;

  PetscFunctionBegin;
  *added =
      listener || std::any_of(PetscLogHandlers, PetscLogHandlers + PETSC_LOG_HANDLER_MAX, [](const auto &slot) { return !slot.handler; });
  if (listener || !*added) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscLogHandlerCreateLegacy(PETSC_COMM_SELF, handle<true>, handle<false>, nullptr, nullptr, handler.put()));
  PetscCall(PetscLogHandlerStart(handler));
  PetscFunctionReturn(PETSC_SUCCESS);
}
  #else
// While it has handlers, PETSc keeps a stack of the events that have begun, and an end that finds it empty is an error. We may begin inside
// some events, so we put more than any program nests on that stack.
constexpr int kOpenEvents = 100;

PetscErrorCode addHandlers(bool *added)
{
  PetscFunctionBegin;
  *added = PetscLogPLB || !PetscLogSyncOn; // or our handlers would switch on the barriers of -log_sync
  if (!*added || PetscLogPLB == handle<true>) PetscFunctionReturn(PETSC_SUCCESS);
  programs[true]  = PetscLogPLB;
  programs[false] = PetscLogPLE;
  PetscCall(PetscLogSet(handle<true>, handle<false>));
  for (int k = 0; k < kOpenEvents && !programs[true]; ++k) PetscCall(PetscLogEventBegin(events.basis, 0, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}
  #endif

} // namespace

PetscErrorCode listenToLog(LogListener given, bool *hears)
{
  PetscFunctionBegin;
  PetscCall(addHandlers(hears));
  if (*hears && !std::exchange(listener, given)) PetscCall(PetscRegisterFinalize(stopListening));
  PetscFunctionReturn(PETSC_SUCCESS);
}
#else
// This PETSc has no log, or one that several threads may write at once.
PetscErrorCode listenToLog(LogListener, bool *hears)
{
  *hears = false;
  return PETSC_SUCCESS;
}
#endif

} // namespace sstepcg
