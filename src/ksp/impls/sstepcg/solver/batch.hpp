// A *batch* is a few solves with the same operators, which advance together. Each has a Solver of its own, and goes on until it must wait
// for an operator or a reduction. The batch then does that work once, for all that wait for it.
#pragma once

#include "petsc/fields.hpp"
#include "petsc/together.hpp"
#include "solver.hpp"

#include <deque>

namespace sstepcg {

class Batch {
public:
  // `later` counts the solves of the batches after this one, which native operators would serve too. Each solve takes about that many bytes.
  Batch(KSP ksp, PetscTogether &petsc, Index later, Real bytes)
      : ksp_(ksp), context_(context(ksp)), petsc_(petsc), later_(later), bytes_(bytes)
  {
  }
  Batch(const Batch &)            = delete;
  Batch &operator=(const Batch &) = delete;
  ~Batch();

  // Collective. Each solve starts from its fields, and leaves its outcome there. The first is the one that the KSP remembers.
  PetscErrorCode solve(const std::vector<SolveFields *> &solves);

  const SolveRecord &record(std::size_t index) const { return members_[index].memory.record; }

private:
  struct Member {
    Member(Batch &batch, SolveFields &itsFields, SolveMemory &itsMemory, const HeldTraps *traps);

    SolveFields &fields;
    SolveMemory &memory;
    Settings     settings;
    Reducer      reducer;
    System       system;
    Solver       solver;
  };

  using Members = std::vector<Member *>;

  template <class Work>
  PetscErrorCode as(Member &member, const Work &work);
  template <class Work>
  PetscErrorCode forAll(Member &member, const Work &work);
  template <class Item>
  Members waitingFor(std::vector<Item> *items = nullptr);

  PetscErrorCode start(const std::vector<SolveFields *> &solves);
  PetscErrorCode serve(Members &served);
  PetscErrorCode serveNatively(Members &served);
  PetscErrorCode chooseOperators(const Members &members);

  const KSP          ksp_;
  Context           &context_;
  PetscTogether     &petsc_;
  const Index        later_;
  const Real         bytes_;
  std::deque<Member> members_;
};

} // namespace sstepcg
