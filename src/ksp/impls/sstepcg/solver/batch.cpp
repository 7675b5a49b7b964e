#include "batch.hpp"

#include <algorithm>

namespace sstepcg {
namespace {

// In a batch, native operators save about this many times as much of each step as they do in a solve that is alone.
constexpr Real kSharedGain = 2;

} // namespace

// All count their reductions in the record that the KSP keeps, so that a shared one counts once.
Batch::Member::Member(Batch &batch, SolveFields &itsFields, SolveMemory &itsMemory, const HeldTraps *traps)
    : fields(itsFields), memory(itsMemory), settings(batch.context_.settings),
      reducer(batch.ksp_, PetscObjectComm(object(fields.x)), batch.context_.record.counts, settings.checkRanks),
      system(batch.ksp_, reducer, memory.record.counts, traps), solver(system, settings, batch.context_, memory)
{
}

Batch::~Batch()
{
  while (!members_.empty()) members_.pop_back(); // the first holds the traps for all
}

// PETSc's test and its operators find the member's solve in the KSP.
template <class Work>
PetscErrorCode Batch::as(Member &member, const Work &work)
{
  const SolveFields::Lent lent(member.fields, ksp_);
  return work();
}

// What a member does for all comes before its own work.
template <class Work>
PetscErrorCode Batch::forAll(Member &member, const Work &work)
{
  return as(member, [&] { return member.system.agenda.ahead(work); });
}

template <class Item>
Batch::Members Batch::waitingFor(std::vector<Item> *items)
{
  Members found;
  for (Member &member : members_)
    if (const Item *item = member.system.agenda.awaits<Item>()) {
      found.push_back(&member);
      if (items) items->push_back(*item);
    }
  return found;
}

// The others begin with what the first knows, and so plan alike.
PetscErrorCode Batch::start(const std::vector<SolveFields *> &solves)
{
  PetscFunctionBegin;
  for (SolveFields *fields : solves) {
    const std::size_t index = members_.size();
    if (index > context_.others.size()) context_.others.emplace_back();
    SolveMemory &memory = index ? context_.others[index - 1] : context_;
    Member      &member = members_.emplace_back(*this, *fields, memory, index ? &members_[0].system.traps : nullptr);
    if (index) memory.learnFrom(context_);
    member.system.agenda.shared = solves.size() > 1;
    PetscCall(as(member, [&] { return member.solver.start(); }));
  }
  context_.selector.expectBatch(static_cast<int>(solves.size()), bytes_ * static_cast<Real>(solves.size() - 1));
  if (solves.size() > 1) PetscCall(forAll(members_[0], [&] { return members_[0].solver.beginSelection(); }));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode Batch::solve(const std::vector<SolveFields *> &solves)
{
  Members served;

  PetscFunctionBegin;
  PetscCall(start(solves));
  for (Member &member : members_) PetscCall(as(member, [&] { return member.solver.proceed(); }));
  do {
    PetscCall(serve(served));
    for (Member *member : served) {
      PetscCall(as(*member, [&] { return member->system.agenda.resume(); }));
      PetscCall(as(*member, [&] { return member->solver.proceed(); }));
    }
  } while (!served.empty());
  for (Member &member : members_) PetscCall(as(member, [&] { return member.solver.finish(); }));
  if (members_.size() > 1) context_.selector.clearWork();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// Ends one kind of wait. A step has the kinds in this order, so those that are behind go first, and catch up with the rest.
PetscErrorCode Batch::serve(Members &served)
{
  std::vector<Agenda::Application> applications;
  std::vector<Agenda::Product>     products;
  std::vector<Reducer::Terms>      sums;

  PetscFunctionBegin;
  if (served = waitingFor(&applications); !served.empty()) PetscCall(as(*served[0], [&] { return petsc_.precondition(applications); }));
  else if (served = waitingFor<Request>(); !served.empty()) PetscCall(serveNatively(served));
  else if (served = waitingFor(&products); !served.empty()) PetscCall(petsc_.multiply(products));
  else if (served = waitingFor(&sums); !served.empty()) PetscCall(Reducer::reduce(sums.data(), static_cast<int>(sums.size())));
  else if (served = waitingFor<Agenda::Turn>(); !served.empty()) PetscCall(chooseOperators(served));
  else served = waitingFor<Agenda::Finale>();
  PetscFunctionReturn(PETSC_SUCCESS);
}

// If some need a product alone, the others first get their application of inv(M) alone. Their products then join the rest.
PetscErrorCode Batch::serveNatively(Members &served)
{
  const auto           requestOf = [](Member *member) { return member->system.agenda.awaits<Request>(); };
  const auto           applies   = [&](Member *member) { return requestOf(member)->in != nullptr; };
  const auto           rest      = std::stable_partition(served.begin(), served.end(), applies);
  const bool           mixed     = rest != served.begin() && rest != served.end();
  std::vector<Request> requests;

  PetscFunctionBegin;
  if (mixed) served.erase(rest, served.end());
  for (Member *member : served) requests.push_back(mixed ? requestOf(member)->takeApplication() : *requestOf(member));
  PetscCall(context_.selector.serve(requests));
  if (!mixed) PetscFunctionReturn(PETSC_SUCCESS);
  served.erase(std::remove_if(served.begin(), served.end(), [&](Member *member) { return requestOf(member)->product.input; }),
               served.end());
  if (served.empty()) PetscCall(serve(served));
  PetscFunctionReturn(PETSC_SUCCESS);
}

// No member is inside a block now. The first of them chooses for the work of all, as far as that is known.
PetscErrorCode Batch::chooseOperators(const Members &members)
{
  const bool trusted = std::any_of(members.begin(), members.end(), [](Member *member) { return member->solver.next().work.trusted; });
  NextAction all{NextAction::kBlock, {0, trusted, 0, 0}, false};

  for (const Member *member : members) {
    const NextAction &next = member->solver.next();
    all.precondition       = all.precondition || next.precondition;
    all.work.width         = std::max(all.work.width, next.work.width);
    all.work.widest        = std::max(all.work.widest, next.work.widest);
    if (next.work.trusted == trusted) all.work.steps += std::max<Real>(0, next.work.steps);
  }
  // Guesses that are still to be tested may need no step, but each test applies inv(M) to r and to b.
  if (!trusted && !all.work.width) all.work = {2 * static_cast<Real>(members.size()), true, 0, all.work.widest};
  all.work.steps *= kSharedGain * (1 + static_cast<Real>(later_) / static_cast<Real>(members_.size()));
  return forAll(*members[0], [&] { return members[0]->solver.chooseForAll(all); });
}

} // namespace sstepcg
