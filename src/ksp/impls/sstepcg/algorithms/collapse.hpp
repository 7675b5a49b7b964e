// The small levels of a multigrid cycle take six rounds of messages each, and hardly any arithmetic. Together they are a linear
// operator, whose dense rows a rank can keep. To *collapse* them is to apply those rows, after one MPI_Allgatherv(), in their place.
//
// A rank's *slots* are the entries of the largest collapsed level that its transfers touch: its own rows, and then the ghosts. It restricts
// to them with no exchange. All ranks' slots are gathered and added up. The dense rows then give the correction at the same slots, so
// the interpolation needs no exchange either.
#pragma once

#include "exec/operator.hpp"

namespace sstepcg {

// What a collapse needs of a cycle on the host. Levels are counted from the coarsest, and vectors are in the matrices' own order.
class Hierarchy {
public:
  virtual const describe::Multigrid &description() const           = 0;
  virtual Smoother                  &smoother(std::size_t l) const = 0;
  virtual Space                      spaceOf(std::size_t l) const  = 0;

  // Collective. All the visits to a level for one correction of the next larger one; b may be x.
  virtual PetscErrorCode solve(std::size_t l, const Scalar *b, Scalar *x) = 0;

  // Collective. Whether a vector of the coarsest level stands for one that the solver removes from every result, as part of a null space
  virtual PetscErrorCode isRemoved(const Scalar *x, bool *answer) = 0;

protected:
  ~Hierarchy() = default;
};

// How the entries of a vector are shared among the ranks
struct Shares {
  std::vector<PetscMPIInt> counts, firsts;
  Index                    total = 0, most = 0, first = 0, own = 0; // the last two are this rank's

  void append(Index count, bool isOwn);

  // Collective. Fills in the other ranks' parts of a whole vector, each entry of which is of that type.
  PetscErrorCode gather(MPI_Comm comm, void *whole, MPI_Datatype type = MPIU_SCALAR) const;
};

// A level that is small enough to collapse, as are all below it
struct SmallLevel {
  Shares rows, slots;
};

// collapsed.cpp. Collective. Gives a transfer from the level above those, whose restriction also does all their work, and which ignores
// its coarse vectors. It is null if some rank lacks the memory, or if the dense rows would round worse than the levels do.
PetscErrorCode collapseLevels(Executor &executor, Hierarchy &hierarchy, MPI_Comm comm, const std::vector<SmallLevel> &levels,
                              std::unique_ptr<Transfer> &result);

// Decides from counts how many levels to collapse, and when
class Collapse {
public:
  // Collective. As Operator::expect() is.
  PetscErrorCode expect(Executor &executor, Hierarchy &hierarchy, Real applications);

  std::size_t levels() const { return count_; } // that are collapsed at present
  Transfer   *transfer() const { return transfer_.get(); }

private:
  // Of collapsing a number of levels, in microseconds
  struct Offer {
    Real saving, setUp;
  };

  PetscErrorCode survey(const Hierarchy &hierarchy);

  MPI_Comm                  comm_ = MPI_COMM_NULL;
  std::vector<SmallLevel>   small_;
  std::vector<Offer>        offers_; // for none, for one, and so on; empty before the survey
  std::size_t               count_ = 0;
  std::unique_ptr<Transfer> transfer_;
};

} // namespace sstepcg
