// The n-by-s side of the method: the work vectors and the kernels on them. The calls are valid in any order that makes
// sense for CG: a back end that holds work back, or keeps its rows in an order of its own, catches up by itself.
//
// In a batch, these may leave work on the system's agenda: applyPreconditioner(), buildBlock(), measure(), refreshImage(),
// updateDirection() and measureGap().
#pragma once

#include "cache/selector.hpp"
#include "dense/small.hpp"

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
  Scalar *products;     // as Shape lists them, or a query's answers
  Scalar *intermediate; // the squares of the latest update's intermediate norms
  Scalar *nullSpace;    // for each of Layout's null columns, those with each vector of N
};

// The squared 2-norms of the solver's residual r, and of the gap b - Ax - r
struct GapSquares {
  static constexpr int kCount = 2;

  Scalar residual, gap;
};

// A column of Algorithm 2, by the work vectors that it uses: z = inv(M) source, unless that is -1; image = A z; and unless `next` is -1,
//   next = scale * image - shift * current - back * previous,   where `previous` may be `next`.
// Where inv(M) joins the recurrence, it multiplies the image there, and the recurrence runs on z itself.
struct BasisStep {
  int        source, z, image, next = -1, current = -1, previous = -1;
  Recurrence recurrence{};
};

class Backend {
public:
  // Chooses the back end for vectors like `model`, and keeps the given one if it is that. The selector must be a new one, unless it has
  // served such vectors.
  static PetscErrorCode select(const Settings &settings, Layout layout, Vec model, Selector &selector, std::unique_ptr<Backend> &backend);

  // The bytes that this rank has free for such vectors
  static PetscErrorCode freeMemory(Vec model, Index *bytes);

  explicit Backend(Selector &selector) : selector_(selector) {}
  virtual ~Backend() = default;

  // The widest block that this rank had the memory for. It takes part in a wider one, whose sums then mean nothing.
  int capacity() const { return layout_.s; }

  bool holds(Vec model) const { return sameKind(column(0), model); } // such vectors
  bool isNew() const { return starts_ <= 1; }                        // this is its first solve

  virtual PetscErrorCode view(PetscViewer viewer) const = 0;

  // Starts from the program's x, and with r = b - Ax. The system must live until the solve ends.
  PetscErrorCode begin(const System &system, const Settings &settings, bool zeroSolution);

  // Starts the selector, which begin() does unless the solve shares that with a batch
  PetscErrorCode beginSelection(const Settings &settings) { return selector_.begin(*system_, settings, usesNativeOperators()); }

  // Before the system begins to defer the removal of its null space; and after it has stopped, which removes that from z(0)
  PetscErrorCode startDeferringNullSpace() { return release(); }
  PetscErrorCode stopDeferringNullSpace();

  // Collective. Lets the selector choose the operators for what comes next.
  PetscErrorCode chooseOperators(const Agreed<RemainingWork> &work);
  bool           hasLookedAtOperators() const { return selector_.hasLooked(); }
  bool           mayCallPartsOfPreconditioner() const { return selector_.compoundInUse() || selector_.mayLoadTogether(); }

  // Whether others may apply the native operator of inv(M), to vectors like x, while no work is held back; and that
  virtual bool           lendsPreconditioner() const { return false; }
  virtual PetscErrorCode applyPreconditioner(Vec, Vec) { return PETSC_ERR_SUP; }

  // The matrix powers kernel, and the block's products
  PetscErrorCode         buildBlock(Shape shape, const Polynomials &basis, const Sums &sums);
  virtual PetscErrorCode measure(const Query &query, const Sums &sums);

  // Subtracts from Z, or from z(0) alone if `width` is 0, its components along N, as the sums list them from z(0) on
  virtual PetscErrorCode removeNullSpace(int width, const Scalar *components);

  // Forgets the columns of a basis from that one on, which are not finite
  virtual PetscErrorCode clearBasis(int first);

  PetscErrorCode update(const Update &update);

  // Multiplies the latest direction by A, which ends the errors that its image has inherited
  virtual PetscErrorCode refreshImage();

  // A step of plain CG. First p = z(0) + beta q, where q is that column of Q or none, with this rank's share of p'Ap.
  // Then r -= alpha Ap, and alpha p is pending for x. Now p is all of Q.
  PetscErrorCode updateDirection(int from, Scalar beta, Scalar *curvature);
  PetscErrorCode step(Real alpha);

  // This rank's shares of the squares that tell how far the residual of the program's x, as it stands, is from b - Ax. It costs one product.
  virtual PetscErrorCode measureGap(GapSquares *squares);

  // This rank's share of the squared norm of A times x with random signs, which each `probe` draws anew. Epsilon times that norm is about
  // what rounding x alone leaves in b - Ax. Where a few entries of A outweigh the rest, it can be far less by chance.
  PetscErrorCode measureRounding(unsigned probe, Scalar *square);

  // r = b - Ax, for x with all its pending steps
  PetscErrorCode replaceResidual();

  // After a step or a new residual: this rank's shares of the components along the null vectors N, of r or of the `actual` b - Ax, which
  // costs a product
  PetscErrorCode measureNullPart(bool actual, Scalar *components);

  // After that: finds a diagonal D of about the sizes of A's rows, by one product, and this rank's shares of N'DN. Then r -= DN factors.
  PetscErrorCode weighNullVectors(Scalar *products);
  PetscErrorCode removeNullPart(const Scalar *factors);

  // Copies the program's x before the first step, and gives it back
  PetscErrorCode keepGuess();
  PetscErrorCode restoreGuess() { return VecCopy(guess_, system_->x()); }

  // Takes the program's x through that many of its pending steps. Taking them one by one gives the same x.
  PetscErrorCode showSolution(int steps);

  // If a device holds x, waits until the work that is queued there has written it
  PetscErrorCode awaitSolution() const;

  // The residual of that x
  virtual PetscErrorCode copyResidual(Vec r);

  // Lets `use` read p between updateDirection() and step(), when the program's x is current
  PetscErrorCode withDirection(const std::function<PetscErrorCode(Vec p)> &use);

  int intermediateCount() const { return intermediate_.kind == IntermediateNorms::kNone ? 0 : pendingX_.steps - 1; }

protected:
  virtual PetscErrorCode allocate(Vec model);
  virtual PetscErrorCode start(const Settings &) { return PETSC_SUCCESS; }
  virtual bool           usesNativeOperators() const { return false; }

  virtual PetscErrorCode showSample(Sample *) { return PETSC_SUCCESS; } // as a Sampler

  // After this, no work is held back, and x and the columns are in the matrix's own order.
  virtual PetscErrorCode release() { return PETSC_SUCCESS; }

  // PETSc's operators on two columns
  virtual PetscErrorCode multiply(int in, int out) { return system_->multiply(column(in), column(out)); }
  virtual PetscErrorCode precondition(int in, int out) { return system_->precondition(column(in), column(out)); }
  virtual PetscErrorCode computeResidual(Vec solution) { return system_->residual(solution, column(layout_.residual())); }

  // The same in a way that may wait for the rest of a batch, and what comes after such a wait
  virtual PetscErrorCode askProduct(int in, int out) { return multiply(in, out); }
  virtual PetscErrorCode askApplication(int in, int out) { return precondition(in, out); }
  template <class Work>
  PetscErrorCode then(const Work &work) const
  {
    return system_->agenda.then(work);
  }
  bool shared() const { return system_->agenda.shared; }

  virtual PetscErrorCode makeNoise(int out, unsigned seed) { return fillWithNoise(column(out), seed); }

  // These two first take x along `behind`, before they overwrite its directions.
  virtual PetscErrorCode applyUpdate(const Update &update, const PendingUpdate &behind) = 0;
  virtual PetscErrorCode applyDirection(int from, Scalar beta, const PendingUpdate &behind, Scalar *curvature);
  virtual PetscErrorCode applyStep(Real alpha);
  virtual PetscErrorCode moveSolution(const PendingUpdate &pendingX);

  // Adds the rest of the pending steps to a vector, along Q or AQ, whose first column is given
  PetscErrorCode addSteps(const PendingUpdate &pendingX, int first, Vec sum) const;
  virtual Real   scaleOf(int /* direction */) const { return 1; } // over its column

  PetscErrorCode preconditionResidual();
  PetscErrorCode nullProducts(int width, Scalar *products) const;
  PetscErrorCode dot(int left, int right, Scalar *product) const;
  Vec            column(int index) const { return columns_[index]; }

  PetscErrorCode viewOperators(PetscViewer viewer) const;

  // A block's parts. buildBasis() runs the steps one by one, through the operators above and chebyshevStep(); a back end may join them as it likes.
  virtual bool           joinsPreconditioner() const { return false; }
  virtual bool           updatePreconditions() const { return false; } // and the block waits for that
  virtual PetscErrorCode prepareBlock(Shape) { return PETSC_SUCCESS; }
  virtual PetscErrorCode buildBasis(Shape shape, const Small<BasisStep> &steps);
  virtual PetscErrorCode chebyshevStep(const Recurrence &step, int image, int current, int previous, int next);
  virtual PetscErrorCode formProducts(Shape shape, const Sums &sums) = 0;

  // For an update that left the new directions and their images in Z and AZ: gives the columns their new names
  void renameColumns(const Update &update);

  // The operation counts of the three kernels
  PetscLogDouble recurFlops(const Recurrence &step) const;
  PetscLogDouble productFlops(Shape shape) const;
  PetscLogDouble updateFlops(Shape shape) const;

  Selector             &selector_;
  Layout                layout_;
  PetscInt              rows_   = 0;
  const System         *system_ = nullptr;
  std::vector<OwnedVec> columns_;
  int                   history_        = 0;     // columns of Q
  bool                  preconditioned_ = false; // z(0) belongs to the current r
  PendingUpdate         pendingX_;
  IntermediateNorms     intermediate_;
  Small<Scalar>         intermediateSums_{}; // if the back end forms them on the host

private:
  PetscErrorCode exchangeOnly(int width);

  OwnedVec          guess_, rowSizes_;
  KSPSStepCGBackend kind_   = KSP_SSTEPCG_BACKEND_AUTO;
  bool              plain_  = false;
  Index             starts_ = 0;
};

} // namespace sstepcg
