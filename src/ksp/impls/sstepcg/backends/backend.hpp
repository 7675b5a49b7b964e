// The n-by-s side of the method: the work vectors and the kernels on them. The calls are valid in any order that makes
// sense for CG: a back end that holds work back, or keeps its rows in an order of its own, catches up by itself.
#pragma once

#include "operators/policy.hpp"
#include "system.hpp"

#include <functional>
#include <memory>
#include <vector>

namespace sstepcg {

// Where each group of work vectors starts among a back end's columns
struct Layout {
  int  s          = 0;
  bool identityPC = false;

  int basis(int j = 0) const { return j; }                  // Z
  int image(int j = 0) const { return s + j; }              // AZ
  int direction(int j = 0) const { return 2 * s + j; }      // Q
  int directionImage(int j = 0) const { return 3 * s + j; } // AQ
  int residual() const { return 4 * s; }                    // r
  int scratch(int j = 0) const { return 4 * s + 1 + j; }
  int size() const { return scratch(identityPC ? 1 : 2); }

  // zp(j), of which the recurrence needs only the latest two
  int unpreconditioned(int j) const
  {
    if (identityPC) return basis(j);
    return j == 0 ? residual() : scratch(j % 2);
  }

  // The squared norm of a type is the product of these two columns.
  int normLeft(KSPNormType type) const { return type == KSP_NORM_UNPRECONDITIONED ? residual() : basis(); }
  int normRight(KSPNormType type) const { return type == KSP_NORM_PRECONDITIONED ? basis() : residual(); }

  // The columns whose products with a null space N a block of that width needs: r, z(0), ..., A z(0). Width 0 stands for z(0) alone.
  static int nullColumns(int width) { return width ? width + 2 : 2; }
  int        nullColumn(int width, int j) const { return j == 0 ? residual() : width && j > width ? image() : basis(j - 1); }
};

// What is wanted of a residual on which no block is built
struct Query {
  enum Answer {
    kNorm,     // squared, of the tested type
    kRho,      // r'z
    kCoupling, // (Aq)'z
    kOverlap,  // q'r
    kSize,     // r'r
    kAnswers
  };

  bool precondition = true; // or the norm alone, which must be the unpreconditioned one
  int  direction    = -1;   // the column of Q that is q, if any
  bool size         = false;

  // The two columns of an answer; -1 if it is not wanted
  std::pair<int, int> columns(Answer answer, const Layout &layout, KSPNormType norm) const;
};

// Where this rank's shares of the inner products go
struct Sums {
  Scalar *products;  // as Shape lists them, or a query's answers
  Scalar *trail;     // the squared norms of the latest update's trail
  Scalar *nullSpace; // for each of Layout's null columns, those with each vector of N
};

class Backend {
public:
  // Chooses the back end for vectors like `model`, and keeps the given one if it is that
  static PetscErrorCode select(const Settings &settings, Layout layout, Vec model, std::unique_ptr<Backend> &backend);

  virtual ~Backend() = default;

  virtual PetscErrorCode view(PetscViewer viewer) const = 0;

  // Starts from the program's x, and with r = b - Ax. The system must live until the solve ends.
  PetscErrorCode begin(const System &system, const Settings &settings, bool zeroSolution);

  // Takes note of a change in how the system treats its null space, and removes that from z(0)
  PetscErrorCode stopDeferringNullSpace(const Settings &settings);

  // Chooses the fast forms for what comes next. Collective.
  virtual PetscErrorCode prepare(const Outlook &) { return PETSC_SUCCESS; }

  // The reduction after buildBlock() or measure() sums the ballot. If that shows their sums not to be `valid`, they are to be made again.
  virtual Ballot         ballot() { return {}; }
  virtual PetscErrorCode tally(const Ballot &, bool * /* valid */) { return PETSC_SUCCESS; }

  // The matrix powers kernel (Algorithm 2), and the block's products
  virtual PetscErrorCode buildBlock(Shape shape, const Chebyshev &basis, const Sums &sums) = 0;
  virtual PetscErrorCode measure(const Query &query, const Sums &sums);

  // Subtracts from Z, or from z(0) alone if `width` is 0, its components along N, as the sums list them from z(0) on
  virtual PetscErrorCode removeNullSpace(int width, const Scalar *components);

  // Forgets the columns of a basis from that one on, which are not finite
  virtual PetscErrorCode clearBasis(int first);

  PetscErrorCode update(const Update &update);

  // A step of plain CG. First p = z(0) + beta q, where q is that column of Q or none, with this rank's share of p'Ap.
  // Then r -= alpha Ap, and x's path is alpha p. Now p is all of Q.
  PetscErrorCode turn(int from, Scalar beta, Scalar *curvature);
  PetscErrorCode step(Real alpha);

  // r = b - Ax, for the x at the end of its path
  PetscErrorCode replaceResidual();

  // Takes the program's x that many steps along its path. Taking them one by one gives the same x.
  PetscErrorCode showSolution(int steps);

  // The residual of that x
  virtual PetscErrorCode copyResidual(Vec r);

  // Lets `use` read p between turn() and step(), when the program's x is current
  PetscErrorCode withDirection(const std::function<PetscErrorCode(Vec p)> &use);

  int trailSize() const { return trail_.kind == Trail::kNone ? 0 : path_.steps - 1; }

protected:
  virtual PetscErrorCode allocate(Vec model);
  virtual PetscErrorCode start(const Settings &) { return PETSC_SUCCESS; }

  // After this, no work is held back, and x and the columns are in the matrix's own order.
  virtual PetscErrorCode release() { return PETSC_SUCCESS; }

  // PETSc's operators on two columns
  virtual PetscErrorCode multiply(int in, int out) { return system_->multiply(column(in), column(out)); }
  virtual PetscErrorCode precondition(int in, int out) { return system_->precondition(column(in), column(out)); }
  virtual PetscErrorCode computeResidual(Vec solution) { return system_->residual(solution, column(layout_.residual())); }

  // These two first take x along `behind`, before they overwrite its directions.
  virtual PetscErrorCode applyUpdate(const Update &update, const Path &behind) = 0;
  virtual PetscErrorCode applyTurn(int from, Scalar beta, const Path &behind, Scalar *curvature);
  virtual PetscErrorCode applyStep(Real alpha);
  virtual PetscErrorCode moveSolution(const Path &path);

  // A direction and its image are their columns times this.
  virtual Real scaleOf(int) const { return 1; }

  // Adds the rest of a path to a vector, along Q or AQ, whose first column is given
  PetscErrorCode addPath(const Path &path, int first, Vec sum) const;

  PetscErrorCode preconditionResidual();
  PetscErrorCode nullProducts(int width, Scalar *products) const;
  PetscErrorCode dot(int left, int right, Scalar *product) const;
  Vec            column(int index) const { return columns_[index]; }

  // The basis from PETSc's operators. Each recur(step, image, current, previous, next) makes the column
  // next = step.scale * image - step.shift * current - step.back * previous, where `previous` may be `next`.
  template <class Recur>
  PetscErrorCode buildBasis(int width, const Chebyshev &basis, const Recur &recur);

  // For an update that left the new directions and their images in Z and AZ: gives the columns their new names
  void renameColumns(const Update &update);

  // The operation counts of the three kernels
  PetscLogDouble recurFlops(const Recurrence &step) const;
  PetscLogDouble productFlops(Shape shape) const;
  PetscLogDouble updateFlops(Shape shape) const;

  Layout                layout_;
  PetscInt              rows_   = 0;
  const System         *system_ = nullptr;
  std::vector<OwnedVec> columns_;
  int                   history_        = 0;     // columns of Q
  bool                  preconditioned_ = false; // z(0) belongs to the current r
  Path                  path_;
  Trail                 trail_;
  Small<Scalar>         trailSums_{}; // if the back end forms them on the host

private:
  PetscErrorCode fits(Layout layout, Vec model, bool *answer) const;

  KSPSStepCGBackend kind_ = KSP_SSTEPCG_BACKEND_AUTO;
};

template <class Recur>
PetscErrorCode Backend::buildBasis(int width, const Chebyshev &basis, const Recur &recur)
{
  const auto zp = [&](int j) { return layout_.unpreconditioned(std::max(j, 0)); };

  PetscFunctionBegin;
  PetscCall(PetscLogEventBegin(events.basis, system_->ksp, 0, 0, 0));
  PetscCall(preconditionResidual());
  for (int j = 0; j < width; ++j) {
    PetscCall(multiply(layout_.basis(j), layout_.image(j)));
    if (j + 1 == width) break;
    PetscCall(recur(basis.step(j), layout_.image(j), zp(j), zp(j - 1), zp(j + 1)));
    if (!layout_.identityPC) PetscCall(precondition(zp(j + 1), layout_.basis(j + 1)));
  }
  PetscCall(PetscLogEventEnd(events.basis, system_->ksp, 0, 0, 0));
  PetscFunctionReturn(PETSC_SUCCESS);
}

} // namespace sstepcg
