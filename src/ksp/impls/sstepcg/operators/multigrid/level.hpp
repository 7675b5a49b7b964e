// One level of a multigrid cycle. With B = inv(M) A, a smoother of two terms makes these two wavefronts:
//   down:  w = inv(M) b;   x = c0 w + c1 (B - 1) w;   r = b - Ax;   the restriction

//   up:    x += P e;       u = w - B x;               x += c0 u + c1 (B - 1) u;   the caller's product
#pragma once

#include "fit.hpp"
#include "operators/form.hpp"
#include "operators/pointwise.hpp"
#include "transfer.hpp"

namespace sstepcg {

// PETSc's part of a level is passed to each call, since PETSc may make it anew. All calls are collective.
class Level {
public:
  using Source = PC_MG_Levels;

  // The set-up: copy the matrices; if every rank is complete(), start the fits; when they are settled, finish with them.
  PetscErrorCode setUp(Site &site, const Source &source, const Level *coarser, bool finest);
  bool           complete() const { return complete_; }
  PetscErrorCode startFits(const Source &source, std::vector<Fit> &fits);
  void           finishFits(const Fit *&next);

  // The coarsest level's solve. Here and below, a null guess is zero, and the guess may be the result.
  PetscErrorCode solve(const Source &source, const Scalar *b, const Scalar *guess, Scalar *x);

  // Smooths, and restricts the residual to the coarser level's b
  PetscErrorCode descend(const Source &source, const Scalar *b, const Scalar *guess, Level &coarser);

  // Adds the coarser level's x, smooths into `x`, and makes the product if there is one
  PetscErrorCode ascend(const Source &source, const Scalar *b, Level &coarser, Scalar *x, const Product *then, const RowVisitor &after);

  Scalar     *b() const { return b_.data(); }
  Scalar     *x() const { return x_.data(); }
  bool        served() const { return served_; }
  std::size_t bytes() const;

private:
  // The work vectors
  enum {
    kScaled,   // w
    kSmoothed, // x, between the two wavefronts
    kResidual, // r
    kChange,   // u
    kHorner    // and those after it: partial sums
  };

  // The products of one wavefront
  struct Program {
    Product stages[kMaxS + 2];
    int     scaled = 0, count = 0; // the first so many of them are followed by inv(M)
  };

  PetscErrorCode copyMatrix(const Source &source, bool finest);
  Program        smoothing(const Polynomial &polynomial, const Scalar *guess, Scalar *x) const;
  PetscErrorCode run(const Program &program, const RowVisitor &first, const RowVisitor &last);
  PetscErrorCode smoothWithPetsc(KSP smoother, const Scalar *b, const Scalar *guess, Scalar *x);
  Scalar        *work(int index) const { return work_[index].data(); }

  Site              *site_     = nullptr;
  const Ordering    *ordering_ = &ownOrdering_;
  Ordering           ownOrdering_;
  DistributedMatrix *matrix_ = &own_, own_;
  Pointwise          pointwise_;
  Transfer           transfer_;
  Polynomial         down_, up_;
  LevelVectors       vectors_;
  Index              rows_   = 0;
  bool               served_ = false, complete_ = false, twoSmoothers_ = false;

  AlignedArray<Scalar>              b_, x_;
  std::vector<AlignedArray<Scalar>> work_;
};

} // namespace sstepcg
