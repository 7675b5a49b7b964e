// What a solve has still to do, while it waits for work that it shares with the other solves of a batch. A solve that is alone waits for
// nothing: its agenda stays empty, and all is done at once.
#pragma once

#include "core/reducer.hpp"
#include "exec/operator.hpp"

#include <list>
#include <variant>

namespace sstepcg {

struct System;

class Agenda {
public:
  // What a solve can wait for, beside a Request to the native operators and a reduction. The first two are PETSc's operators.
  struct Operands {
    const System *system;
    Vec           in, out;
  };
  struct Application : Operands {};
  struct Product : Operands {};
  struct Turn {};   // all solves begin their next block or measure together
  struct Finale {}; // all have come to their end

  bool shared = false; // it belongs to a batch

  // Only then may it wait.
  template <class Item>
  PetscErrorCode await(Item item)
  {
    items_.emplace_back(std::move(item));
    return PETSC_SUCCESS;
  }

  // Does the work once all before it is done. A function that may wait must leave all that depends on the wait to this.
  template <class Work>
  PetscErrorCode then(const Work &work)
  {
    return items_.empty() ? work() : await(Deferred(work));
  }

  // Does work that needs no wait, ahead of all that is waiting
  template <class Work>
  PetscErrorCode ahead(const Work &work)
  {
    auto rest = std::exchange(items_, {});

    PetscFunctionBegin;
    PetscCall(work());
    PetscCheck(items_.empty(), PETSC_COMM_SELF, PETSC_ERR_PLIB, "Work that is done ahead must not wait");
    items_ = std::move(rest);
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  // For the batch: what the solve waits for, if it is of that type, or null
  template <class Item>
  Item *awaits()
  {
    return items_.empty() ? nullptr : std::get_if<Item>(&items_.front());
  }
  bool empty() const { return items_.empty(); }

  // Ends that wait, and does the work up to the next. What a piece of work adds comes before the rest.
  PetscErrorCode resume()
  {
    PetscFunctionBegin;
    items_.pop_front();
    while (const Deferred *work = awaits<Deferred>()) {
      auto rest = std::exchange(items_, {});
      PetscCall((*work)());
      rest.pop_front();
      items_.splice(items_.end(), rest);
    }
    PetscFunctionReturn(PETSC_SUCCESS);
  }

private:
  using Deferred = std::function<PetscErrorCode()>;

  std::list<std::variant<Deferred, Request, Application, Product, Reducer::Terms, Turn, Finale>> items_;
};

} // namespace sstepcg
