// Where the time of one KSP goes on this rank. It is for the summary alone, and decides nothing.
#pragma once

#include "petsc/log.hpp"

#include <array>
#include <cstdint>

namespace sstepcg {

// Each moment belongs to one account. So a PCSetUp() that PETSc leaves to an application, or that we bring forward, is in none of the others.
struct Times {
  enum Account {
    kMethod, // all of a solve that is in no other account
    kReductions,
    kProducts,
    kApplications,
    kNativeSetUp,
    kPCSetUp,
    kAccounts
  };

  std::array<PetscLogDouble, kAccounts> seconds{};
  std::int64_t                          setUps = 0; // of the KSP's own preconditioner

  PetscLogDouble inSolver() const
  {
    return seconds[kMethod] + seconds[kReductions] + seconds[kProducts] + seconds[kApplications] + seconds[kNativeSetUp];
  }
};

class Timesheet {
public:
  Timesheet()                             = default;
  Timesheet(const Timesheet &)            = delete;
  Timesheet &operator=(const Timesheet &) = delete;
  ~Timesheet();

  // From now on the set-ups of this KSP's preconditioner count, also between solves.
  PetscErrorCode watch(KSP ksp);

  // False if PETSc's log cannot be heard. The whole of each solve is then in the first account.
  bool itemised() const { return itemised_; }

  // The times since the last call
  Times take() { return std::exchange(times_, {}); }

  // It lives as long as a solve.
  class Solve {
  public:
    explicit Solve(Timesheet &sheet);
    Solve(const Solve &)            = delete;
    Solve &operator=(const Solve &) = delete;
    ~Solve();

  private:
    Timesheet &sheet_;
  };

private:
  static void hear(const LogEntry &entry);

  void           noteInSolve(const LogEntry &entry);
  PetscLogDouble lap();
  Times::Account account() const;

  KSP            ksp_      = nullptr;
  bool           itemised_ = false;
  Times          times_;
  PetscLogDouble lastLap_ = 0;

  // The calls that have begun in this solve and not ended. A product inside an application belongs to the application, and the reverse.
  int            openPCSetUps_ = 0, openNativeSetUps_ = 0, openOperators_ = 0, openReductions_ = 0;
  Times::Account outermostOperator_ = Times::kProducts;
};

} // namespace sstepcg
