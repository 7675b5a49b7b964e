// Whether fast forms suit a matrix, and whether they pay. Each rank's facts are summed in one of the solver's own
// reductions, so that all ranks answer alike.
#pragma once

#include "audit.hpp"
#include "control/outlook.hpp"

#include <array>

namespace sstepcg {

// Local facts that a back end wants summed over the ranks
constexpr int kBallotSize = Findings::kSize;
using Ballot              = std::array<Real, kBallotSize>;

class Policy {
public:
  static constexpr const char *kNoMemory = "there was no memory for it";

  void begin(bool forced);

  // Fills in the ballot. `form` may be null, and `room` says that this rank has the memory to start.
  static PetscErrorCode survey(const System &system, const Form *form, bool room, Ballot &ballot);

  // Takes the summed ballot, and returns why no form will do, or null
  const char *tally(const Ballot &ballot, Rows::Format format, const Form *form);

  bool formKnown() const { return formKnown_; }
  bool forced() const { return forced_; }

  // Whether the rest of the solve repays: a look at the matrix; a check of what is built; new values in the
  // preconditioner's form; a whole set-up. The last two count the earlier steps that went without.
  bool worthSurvey(const Outlook &outlook, const Form *form) const;
  bool worthCheck(const Outlook &outlook, const Form *form) const;
  bool worthLoad(const Outlook &outlook, const Form &form) const;
  bool worthBuild(const Outlook &outlook) const;

  // Whether forms may be used before the ranks have agreed on their check; and, if they are new, on their having the memory
  bool allowsTrial() const { return steady_ && !burnt_; }
  bool allowsFirstTrial() const { return !burnt_ && formKnown_ && !reorders_; }

  // Notes steps that went without a form that might have served them
  void forgo(const Outlook &outlook, const Form *form);

  // Notes what a check found, and how a set-up ended
  void checked(bool changed);
  void attempted(bool succeeded);
  void trialFailed() { burnt_ = true; }

private:
  enum Question {
    kUnfit,        // this rank's matrix cannot be copied
    kUnknownForm,  // nor its preconditioner
    kNoRoom,       // it lacks the memory
    kShare,        // its entries, over the number of ranks
    kReorders,     // it would need a new order of its rows
    kPadding,      // beyond the limit, in that order
    kPlainPadding, // and in the matrix's own
    kHalo          // entries in other ranks' columns, beyond the limit
  };

  bool  forced_ = false, formKnown_ = false;
  bool  steady_   = true;  // the latest check found nothing changed
  bool  burnt_    = false; // a trial has cost a block
  bool  reorders_ = false;
  Costs costs_{}; // as the survey found them
  Real  forgone_  = 0;
  Real  distrust_ = 1; // multiplies the cost of a set-up, after one that was in vain
};

} // namespace sstepcg
