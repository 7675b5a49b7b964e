// The linear operators that an executor runs on this rank's rows. An operator is native if it computes what PETSc's would, to rounding,
// with our own kernels; the others call PETSc. Either kind may hold the other.
#pragma once

#include "executor.hpp"

#include <string>

namespace sstepcg {

// The vectors that an operator acts on. All that this points to outlives the operator.
struct Space {
  const Ordering *ordering = nullptr;
  Index           rows     = 0;
  Vec             in = nullptr, out = nullptr; // PETSc's, of that layout, for anybody's use within one call
  ParallelMatrix *matrix   = nullptr;          // the solver's own, if it acts on these vectors
  ParallelMatrix *smoothed = nullptr;          // the A of Operator::smooth(), if that is to be called
  bool            inPlace  = false;            // and whether that may be with a polynomial that is in place
  bool            single   = false;            // matrices may keep their entries as floats, if that leaves the operator symmetric
};

// Called on ranges of rows that a product has just finished, while they are in cache
using RowVisitor = std::function<void(Index begin, Index end)>;

// Products of which each may read what the earlier ones wrote. Only the last may overwrite what it reads.
struct Series {
  FusedSpmv       stages[kMaxS + 2];
  int             count   = 0;
  const Diagonal *scaling = nullptr; // of `next`, in the first `scaled` stages
  int             scaled  = 0;
  RowVisitor      first, last; // before the first stage, and after the last
};

// What operators, matrices and transfers share: they are made empty, and then loaded.
class Loadable {
public:
  explicit Loadable(Executor &executor) : executor_(executor) {}
  Loadable(const Loadable &)            = delete;
  Loadable &operator=(const Loadable &) = delete;
  virtual ~Loadable()                   = default;

  // Collective. The first call builds it, and a later one copies new values. A rank that cannot clears `loaded`, and still takes part.
  PetscErrorCode load(const Space &space, bool *loaded)
  {
    space_ = space;
    return load(loaded);
  }

  // These two touch none of PETSc's objects, which may be gone.
  virtual std::string describe() const { return {}; }
  virtual std::size_t bytes() const { return 0; }

protected:
  virtual PetscErrorCode load(bool * /* loaded */) { return PETSC_SUCCESS; }

  const Ordering &ordering() const { return *space_.ordering; }
  Index           length() const { return executor_.lengthOf(space_.rows); }
  void            combine(const FusedSpmv &operation) const { executor_.combine(0, length(), operation); }

  // Runs call(space_.in, space_.out), one of PETSc's operations, from our `in` to our `out`. Its result starts as the guess, if there is one.
  template <class Call>
  PetscErrorCode throughPetsc(const Scalar *in, Scalar *out, const Call &call, const Scalar *guess = nullptr) const
  {
    return executor_.forEachVector([&]() -> PetscErrorCode {
      PetscFunctionBegin;
      if (guess) PetscCall(executor_.write(ordering(), guess, space_.out));
      PetscCall(executor_.write(ordering(), in, space_.in));
      PetscCall(executor_.traps->lend([&] { return call(space_.in, space_.out); }));
      PetscCall(executor_.read(ordering(), space_.out, out));
      PetscFunctionReturn(PETSC_SUCCESS);
    });
  }

  Executor &executor_;
  Space     space_;
};

// A square matrix. Its products are collective.
class ParallelMatrix : public Loadable {
public:
  ParallelMatrix(Executor &executor, const describe::Matrix &source) : Loadable(executor), source_(source) {}

  virtual PetscErrorCode multiply(const FusedSpmv &operation, const RowVisitor &after) = 0;
  virtual PetscErrorCode run(const Series &series);

  // r = b - Ax
  PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after = {})
  {
    return multiply({x, nullptr, r, -1, {{1, b}}}, after);
  }

  // If not null, each product exchanges its input through this, and leaves those ghosts there.
  virtual Halo *halo() { return nullptr; }

  Mat source() const { return source_.handle; }

  // The solver's matrix if that is the same, so that one copy serves both; or else this one, loaded
  PetscErrorCode shareOrLoad(const Space &space, ParallelMatrix **result, bool *loaded);

protected:
  const describe::Matrix &source_;
};

// A product with the result of an operator, which that may join to its own last pass
struct Continuation {
  ParallelMatrix *matrix = nullptr; // null for none
  FusedSpmv       product{};
  RowVisitor      after{};

  PetscErrorCode run() const { return matrix ? matrix->multiply(product, after) : PETSC_SUCCESS; }
};

// What a solve wants of the operators: out = inv(M) in, unless `in` is null; then the product, unless its input is null, which `after` visits.
// The product must have an image, and after an application its input is `out`. Without one, its scaling may be a pointwise inv(M).
struct Request {
  const void   *owner = nullptr;
  const Scalar *in    = nullptr;
  Scalar       *out   = nullptr;
  FusedSpmv     product{};
  RowVisitor    after{};

  // Leaves the product
  Request takeApplication() { return {owner, std::exchange(in, nullptr), out}; }
};

// The vectors of one smoothing. A null guess is zero, and any other may be x. Unless r is null it becomes b - Ax, which `after` visits.
struct SmoothingPass {
  const Scalar *b, *guess;
  Scalar       *x, *r, *work[3];
  RowVisitor    after;
};

// A preconditioner, or a part of one
class Operator : public Loadable {
public:
  using Loadable::Loadable;

  // Why it is PETSc's own on this rank; null if it is native
  virtual const char *obstacle() const { return nullptr; }

  // Whether apply() needs the other ranks; and whether it presumes anything that only a comparison with PETSc's can show
  virtual bool communicates() const { return false; }
  virtual bool needsVerification() const { return true; }

  // Whether it, or an operator inside it, may use the two PETSc vectors of its space
  virtual bool usesWorkVecs() const { return true; }

  // The cost of its set-up, over that of its type's usual one in the rows' own order, if they have that mean length
  virtual Real effort(Real /* rowLength */) const { return 1; }

  // What it wants of the solver's matrix, for blocks of s steps: the series of products, and the order of the rows. The second may
  // throw std::bad_alloc.
  virtual SeriesPlan     plan(int /* s */) const { return {}; }
  virtual PetscErrorCode reorder(const Rows &A, Ordering &ordering);

  // out = the operator times `in`, and then the continuation
  virtual PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) = 0;

  // Collective. An operator that has a shorter way to smooth with itself as inv(M) than by applications and products takes it, and says so.
  virtual PetscErrorCode smooth(const describe::Polynomial &, const SmoothingPass &, bool * /* done */) { return PETSC_SUCCESS; }

  // Collective. Tells it how many applications it has had since its load, and is likely to have, so that it may prepare what only that
  // many repay. It stays the same operator, to rounding. With none, it goes back to how it was loaded, and needs no other rank.
  virtual PetscErrorCode expect(Real /* applications */) { return PETSC_SUCCESS; }

  // Not null if a series of products can take it as its scaling
  virtual const Diagonal *pointwise() const { return nullptr; }
};

// Jacobi, point-block Jacobi or the identity
class Diagonal : public Operator {
public:
  Diagonal(Executor &executor, const describe::Diagonal &source) : Operator(executor), size(source.blockSize), source_(source) {}

  // On a range of whole blocks and slices. With blocks, `out` is not `in`.
  virtual void multiply(Index begin, Index end, const Scalar *in, Scalar *out) const = 0;

  std::string describe() const final { return size > 1 ? "point-block Jacobi inside the products" : "its diagonal inside the products"; }
  std::size_t bytes() const final { return values_.size; }
  bool        needsVerification() const final { return false; }
  SeriesPlan  plan(int s) const final { return {s, 4 * s + 3, size}; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) final
  {
    multiply(0, length(), in, out);
    return then.run();
  }

  Scalar *values() const { return values_.data(); } // `size` for each row, in the executor's layout; null for the identity

  const int size; // of the blocks

protected:
  const describe::Diagonal &source_;
  Buffer                    values_;
};

// A smoothing as plain algebra: so many times, a polynomial that is not undamped over each inverse in turn
struct LinearSmoothing {
  struct Entry {
    Index  row, column; // among this rank's own, in their own order
    Scalar value;
  };

  std::vector<std::vector<Entry>> inverses; // one or two
  describe::Polynomial            polynomial{1, {{1}}, 1};
  int                             repeats = 1;
};

// What a multigrid cycle does on one level. As an operator, it smooths from zero. A null guess is zero, and visitors see every row once.
class Smoother : public Operator {
public:
  using Operator::Operator;

  // Collective, before the first load. The order that it wants for a level that is free to choose.
  virtual PetscErrorCode chooseOrder(Ordering &, bool * /* loaded */) { return PETSC_SUCCESS; }

  // Smooths into x. Unless r is null, r = b - Ax, which `after` then visits; and if it is, the guess may be x.
  virtual PetscErrorCode preSmooth(const Scalar *b, const Scalar *guess, Scalar *x, Scalar *r, const RowVisitor &after) = 0;

  // These two are not for the coarsest level. The first has the b of preSmooth(), and smooths into x once `before` has completed the guess,
  // which it may overwrite.
  virtual PetscErrorCode postSmooth(const Scalar *b, Scalar *guess, const RowVisitor &before, Scalar *x, const Continuation &then);
  virtual PetscErrorCode residual(const Scalar *b, const Scalar *x, Scalar *r, const RowVisitor &after);

  // If not null, a residual leaves the ghosts of its x in this, and postSmooth() begins with an exchange of its guess through it.
  virtual Halo *residualHalo() const { return nullptr; }

  // Whether this rank can write it as a LinearSmoothing; and that, for a small level on the host. The second may throw std::bad_alloc.
  virtual bool           isLinear() const { return false; }
  virtual PetscErrorCode linearise(bool /* up */, LinearSmoothing &) { return PETSC_ERR_SUP; }

  PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) final;
  bool           communicates() const final { return true; }
};

// Between a level, whose space it has, and the next coarser one. A visitor, if one is given back, does the work on the finer level's rows.
class Transfer : public Loadable {
public:
  Transfer(Executor &executor, const describe::Level &level) : Loadable(executor), level_(level) {}

  // coarse = R fine, and fine += P coarse
  virtual RowVisitor     beginRestriction(const Scalar     */* fine */, Scalar     */* coarse */) { return {}; }
  virtual PetscErrorCode endRestriction(const Scalar *fine, Scalar *coarse)                 = 0;
  virtual PetscErrorCode interpolate(const Scalar *coarse, Scalar *fine, RowVisitor *visit) = 0;

  Space coarser; // which is set before a load

protected:
  const describe::Level &level_;
};

} // namespace sstepcg
