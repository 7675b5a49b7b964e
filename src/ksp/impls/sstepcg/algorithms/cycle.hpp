// A multigrid cycle over any smoothers and transfers. It knows no library: pc/ has those that describe a hierarchy.
#pragma once

#include "exec/operator.hpp"
#include "exec/host/tall.hpp"

#include <deque>

namespace sstepcg {

// As an operator, it smooths from zero. A null guess is zero, and visitors see every row once.
class Smoother : public Operator {
public:
  // Collective, before the first load. The order that it wants for a level that is free to choose.
  virtual PetscErrorCode chooseOrder(Ordering &, bool * /* loaded */) { return PETSC_SUCCESS; }

  // Smooths into x. Unless r is null, r = b - Ax, which `after` then visits; and if it is, the guess may be x.
  virtual PetscErrorCode descend(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) = 0;

  // These two are not for the coarsest level. For the same b, the first smooths into x once `before` has completed the guess, which it may overwrite
  virtual PetscErrorCode ascend(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then);
  virtual PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after);

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) final;
  bool           communicates() const final { return true; }
};

// Between a level and the next coarser one. A visitor, if one is given back, does the work on the finer level's rows.
class Transfer {
public:
  Transfer()                            = default;
  Transfer(const Transfer &)            = delete;
  Transfer &operator=(const Transfer &) = delete;
  virtual ~Transfer()                   = default;

  // As Operator::load()
  virtual PetscErrorCode load(const Space &fine, const Space &coarse, bool *loaded) = 0;
  virtual std::size_t    bytes() const { return 0; }

  // coarse = R fine, and fine += P coarse
  virtual RowVisitor     beginRestriction(const Scalar *fine, Scalar *coarse)               = 0;
  virtual PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse)                 = 0;
  virtual PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) = 0;
};

// A transfer by copies of P, and of the transpose of R if that is another matrix
class TallTransfer : public Transfer {
public:
  std::size_t    bytes() const override { return interpolation_.bytes() + other_.bytes(); }
  RowVisitor     beginRestriction(const Scalar *fine, Scalar *coarse) override;
  PetscErrorCode endRestriction(const Scalar *, Scalar *coarse) override { return restriction_->endTransposed(coarse); }
  PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) override;

protected:
  const Workspace *work_ = nullptr;
  TallMatrix       interpolation_, other_, *restriction_ = &interpolation_;
};

struct Level {
  std::unique_ptr<Smoother> smoother; // on the coarsest level, its solver
  std::unique_ptr<Transfer> transfer;
  Space                     space;           // of which the describer gives the rows, and PETSc's vectors if any part needs them
  int                       visits      = 1; // to the coarser level, for one correction
  int                       corrections = 1; // each followed by the way up's smoothing

  Ordering             ordering;
  AlignedArray<Scalar> b, x, smoothed, r;
};

class Cycle final : public Operator {
public:
  // The levels ascend from the coarsest. An application is that many cycles; an additive one sums the levels' own smoothing.
  Cycle(std::string name, std::deque<Level> levels, int repeats, bool additive)
      : name_(std::move(name)), levels_(std::move(levels)), repeats_(repeats), additive_(additive)
  {
  }

  std::string    describe() const override;
  std::size_t    bytes() const override;
  bool           communicates() const override { return true; }
  Real           effort(Real rowLength) const override { return levels_.back().smoother->effort(rowLength); }
  SeriesPlan     plan(int s) const override { return levels_.back().smoother->plan(s); }
  PetscErrorCode reorder(const Rows &A, Ordering &ordering) override { return levels_.back().smoother->reorder(A, ordering); }
  void           follow(const Operator &fresh) override;
  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) override;

private:
  PetscErrorCode load(bool *loaded) override;
  PetscErrorCode multiply(std::size_t l, const Scalar *b, bool again, Scalar *x, const Continuation &then);
  PetscErrorCode add(std::size_t l, const Scalar *b, Scalar *x);

  std::string       name_;
  std::deque<Level> levels_;
  int               repeats_;
  bool              additive_, ordered_ = false;
};

} // namespace sstepcg
