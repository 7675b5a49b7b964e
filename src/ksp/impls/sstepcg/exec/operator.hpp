// A linear operator on this rank's rows: A, inv(M), a smoother, or the preconditioner inside one. It is a fast form, the same as
// PETSc's to rounding but on our kernels; or it is PETSc's own. Either kind may hold the other.
#pragma once

#include "control/policy.hpp"
#include "exec/host/distributed.hpp"
#include "petsc/system.hpp"

#include <map>
#include <memory>
#include <string>

namespace sstepcg {

class MatrixOperator;

// What all operators of a KSP share. It outlives them.
struct Workspace {
  const System        *system     = nullptr; // of the present solve
  const SparseKernels *kernels    = nullptr;
  Index                cacheBytes = 0; // that a wavefront may fill
};

// The vectors that an operator acts on, which are padded to whole slices. All that it points to outlives the operator.
struct Space {
  const Workspace *work     = nullptr;
  const Ordering  *ordering = nullptr;
  Index            rows     = 0;
  Vec              in = nullptr, out = nullptr; // of that layout, for anybody's use within one call
  MatrixOperator  *matrix   = nullptr;          // the copy of a matrix on them, if there is one
  MatrixOperator  *smoothed = nullptr;          // the A of smooth(), if that is to be called
  bool             inPlace  = false;            // and whether that may be with a polynomial that is in place
};

// A product with the result of an operator, which that may join to its own last pass
struct Continuation {
  DistributedMatrix *matrix = nullptr; // null for none
  Product            product{};
  RowVisitor         after{};

  PetscErrorCode run(const SparseKernels &kernels) const { return matrix ? matrix->multiply(kernels, product, after) : PETSC_SUCCESS; }
};

// From x, a smoother goes to x + sum of c(k) (inv(M) A - centre)^k w, where w = inv(M) (b - Ax).
//
// Undamped steps, each of which adds w to x, leave nothing of the old x in a Dirichlet row. CG can depend on those exact zeros, which the
// rounding of a sum of powers would spoil. So such steps are taken one by one, as PETSc takes them.
struct Polynomial {
  Real        centre = 1;
  Small<Real> c{};
  int         terms    = 0;
  bool        undamped = false; // it stands for as many such steps as it has terms
  bool        inPlace  = false; // and each is a sweep of the preconditioner's own, which replaces x
};

// The vectors of one such pass. A null guess is zero, and any other may be x. Unless r is null it becomes b - Ax, which `after` visits.
struct SmoothingPass {
  const Scalar *b, *guess;
  Scalar       *x, *r, *work[3];
  RowVisitor    after;
};

// Hashes of all that an operator depends on, on this rank. A fast form is out of date when they change, whatever a comparison would say.
struct Signature {
  std::uint64_t structure = 0; // PETSc's objects, and the patterns of their matrices
  std::uint64_t values    = 0; // all that loading again would follow

  bool operator!=(const Signature &other) const { return structure != other.structure || values != other.values; }
};

// Takes the signature of an operator while that is made
class Inspection {
public:
  template <class... T>
  void addStructure(const T &...items)
  {
    ((signature.structure = checksum(signature.structure, &items, sizeof items)), ...); // NOLINT(bugprone-sizeof-expression)
  }
  template <class... T>
  void addValues(const T &...items)
  {
    ((signature.values = checksum(signature.values, &items, sizeof items)), ...);
  }

  // AIJ is read, since a program can change it through arrays that it kept. Any other matrix goes by its state.
  PetscErrorCode addMatrix(Mat A);
  PetscErrorCode signatureOf(Mat A, Signature *result);
  bool           hasRead(Mat A) const { return matrices_.count(A); }

  Signature   signature;
  const char *veto = nullptr; // why no form around this one may be used: what one rank alone knows against a form that communicates

private:
  std::map<Mat, Signature> matrices_;
};

class Operator {
public:
  Operator()                            = default;
  Operator(const Operator &)            = delete;
  Operator &operator=(const Operator &) = delete;
  virtual ~Operator()                   = default;

  // These two touch none of PETSc's objects, which may be gone.
  virtual std::string describe() const = 0;
  virtual std::size_t bytes() const { return 0; }

  // Why it is PETSc's own on this rank; null for a fast form
  virtual const char *obstacle() const { return nullptr; }

  // Whether apply() needs the other ranks; and whether it presumes anything that only a comparison with PETSc's can show
  virtual bool communicates() const { return false; }
  virtual bool presumes() const { return true; }

  // Whether it, or an operator inside it, may use the two vectors of its space
  virtual bool borrows() const { return true; }

  // The cost of its set-up, over that of its type's usual one in the rows' own order, if they have that mean length
  virtual Real effort(Real /* rowLength */) const { return 1; }

  // What it wants of the copy of A beside it: the series of products, in blocks of s steps; and the order of the rows. This may
  // throw std::bad_alloc.
  virtual SeriesPlan     plan(int /* s */) const { return {}; }
  virtual PetscErrorCode reorder(const Rows &A, Ordering &ordering);

  // Collective. The first call builds it, and a later one follows new values. A rank that cannot clears `loaded`, and still takes part.
  PetscErrorCode load(const Space &space, bool *loaded)
  {
    space_ = space;
    return load(loaded);
  }

  // Before a later load: takes over the numbers of a new description, whose structure is the same
  virtual void follow(const Operator & /* fresh */) {}

  // out = the operator times `in`, and then the continuation
  virtual PetscErrorCode apply(const Scalar *in, Scalar *out, const Continuation &then) = 0;

  // Collective. Smooths, with this operator as inv(M).
  virtual PetscErrorCode smooth(const Polynomial &polynomial, const SmoothingPass &pass);

  // Not null if it can act on a few rows at a time inside a wavefront
  virtual const BlockDiagonal *pointwise() const { return nullptr; }

protected:
  virtual PetscErrorCode load(bool *loaded) = 0;

  const SparseKernels &kernels() const { return *space_.work->kernels; }
  const Ordering      &ordering() const { return *space_.ordering; }
  Index                padded() const { return roundUpToSlices(space_.rows); }

  // Runs call(space_.in, space_.out), one of PETSc's operations, from our `in` to our `out`
  template <class Call>
  PetscErrorCode throughPetsc(const Scalar *in, Scalar *out, const Call &call) const
  {
    PetscFunctionBegin;
    PetscCall(ordering().write(in, space_.in));
    PetscCall(space_.work->system->traps.lend([&] { return call(space_.in, space_.out); }));
    PetscCall(ordering().read(space_.out, out));
    PetscFunctionReturn(PETSC_SUCCESS);
  }

  Space space_;
};

// Collective. Finishes PETSc's set-up of a preconditioner, and describes it as an operator that holds no data yet.
PetscErrorCode createOperator(PC pc, Inspection &inspection, std::unique_ptr<Operator> &result);

// The steps that repay the fast form of a preconditioner's type, with the copy of A; null if the type has none
const Costs *costsOf(PC pc);

// Whether a program would notice that an inner solver of PETSc's no longer runs. It may watch on one rank only.
inline bool isWatched(KSP solver)
{
  return solver->numbermonitors || solver->numberreasonviews || solver->view || solver->res_hist || solver->presolve || solver->postsolve;
}

// The null spaces of an inner solver's matrix and of its transpose, which that solver removes
struct NullSpaces {
  MatNullSpace right = nullptr, left = nullptr;

  PetscErrorCode read(KSP solver);
  bool           any() const { return right || left; }
};

// A constant of this type, in the file of a fast form, is all that makes it known. Its function gives either the form or, for options
// that the form does not know, an obstacle; it is collective, but may answer differently on each rank if the form does not communicate.
struct Registration {
  using Create = PetscErrorCode (*)(PC pc, Inspection &inspection, std::unique_ptr<Operator> &form, const char **obstacle);

  Registration(std::array<PCType, 3> itsTypes, Costs itsCosts, Create itsCreate) noexcept;

  std::array<PCType, 3> types;
  Costs                 costs;
  Create                create;
  const Registration   *next;
};

} // namespace sstepcg
