// An executor is a place where operators run: the host, or a device. It gives the algorithms their memory, a few operations on vectors,
// and the operators that need kernels of their own. All arrays here are in its memory, unless a comment says otherwise.
#pragma once

#include "core/interleaved.hpp"
#include "core/traps.hpp"
#include "describe/preconditioner.hpp"
#include "spmv.hpp"

namespace sstepcg {

class Diagonal;
class Executor;
class Operator;
class ParallelMatrix;
class Smoother;
class Transfer;

struct Buffer {
  std::shared_ptr<void> memory;
  std::size_t           size = 0; // in bytes

  template <class T = Scalar>
  T *data() const
  {
    return static_cast<T *>(memory.get());
  }
};

// A vector that an operator works in. It always has the executor's present breadth.
class WorkVector {
public:
  Scalar     *data() const;
  std::size_t bytes() const { return store_ ? store_->alone.size : 0; } // for one vector

private:
  friend class Executor;

  struct Store {
    const Executor &executor;
    Index           rows = 0;
    Buffer          alone{}, together{};
  };

  std::shared_ptr<Store> store_;
};

// What a matrix is to be ready for
struct SeriesPlan {
  int  depth     = 1;          // products in a row
  int  vectors   = 0;          // that they touch
  int  blockSize = 1;          // of the scaling between them
  Real asymmetry = kAsymmetry; // that its upper half may leave out
  bool swept     = false;      // sweeps choose the order of its rows, and may join a product to their last
};

// The exchange of ghosts. All of it is collective.
class Halo {
public:
  Halo()                        = default;
  Halo(const Halo &)            = delete;
  Halo &operator=(const Halo &) = delete;
  virtual ~Halo()               = default;

  // Once, for rows and columns in those orders. A rank that lacks the memory clears `complete`.
  virtual PetscErrorCode setUp(const Rows &rows, const Ordering &rowOrder, const Ordering &columnOrder, bool *complete) = 0;

  virtual Scalar     *ghosts()      = 0;
  virtual std::size_t bytes() const = 0;
  const Ordering     &ghostOrder() const { return ghostOrder_; }

  // After the last exchange of a series, flush() completes the sends.
  virtual PetscErrorCode begin(const Scalar *vector) = 0;
  virtual PetscErrorCode end()                       = 0;
  virtual PetscErrorCode flush() { return PETSC_SUCCESS; }

  // The caller has brought the ghosts up to date by itself, so the next begin() sends nothing. It is for a smoother's residualHalo().
  void skipExchange() { skips_ = true; }

  // The other way: adds the ghosts to their owners' entries of a vector, once `meanwhile` has completed that
  virtual PetscErrorCode addToOwners(Scalar *vector, const std::function<void()> &meanwhile) = 0;

protected:
  Ordering ghostOrder_;
  bool     skips_ = false;
};

class Executor {
public:
  Executor()                            = default;
  Executor(const Executor &)            = delete;
  Executor &operator=(const Executor &) = delete;
  virtual ~Executor()                   = default;

  // A device keeps the rows in their own order, and pays a copy for each vector that it hands to PETSc.
  virtual bool onDevice() const = 0;

  // The length of a vector of that many rows. The host's kernels read its padding, which must therefore stay zero.
  Index lengthOf(Index rows) const { return onDevice() ? rows : roundUpToSlices(rows); }

  // These throw std::bad_alloc if there is no room. A buffer that has the size already stays where it is.
  virtual void allocateBytes(Buffer &buffer, std::size_t bytes) = 0;
  void         allocate(Buffer &buffer, Index scalars) { allocateBytes(buffer, scalars * sizeof(Scalar)); }
  void         allocate(WorkVector &vector, Index rows, Scalar *borrowed = nullptr);

  // Gives the array of one of PETSc's work vectors, if working in it spares copies
  virtual PetscErrorCode borrow(Vec, Scalar ** /* array */) { return PETSC_SUCCESS; }

  // Operators act on one vector, except while a Seating lives: then all their arguments are interleaved, with one vector for each of
  // the owners, and all counts here are of rows. There must be room for them, whose making may throw std::bad_alloc. The host reads what
  // an earlier application has left, and multiplies it by zeros. That may be a NaN of another owner's, so new owners find it cleared.
  void makeRoom(int breadth);

  int  breadth() const { return breadth_; }
  void clearWork();

  class Seating {
  public:
    Seating(Executor &executor, const std::vector<const void *> &owners);
    Seating(const Seating &)            = delete;
    Seating &operator=(const Seating &) = delete;
    ~Seating() { executor_.breadth_ = executor_.vectors_ = 1; }

  private:
    Executor &executor_;
  };

  template <class T>
  T *rowOf(T *vector, Index row) const
  {
    return vector + row * breadth_;
  }

  // Calls body() for each of the interleaved vectors, which is then the one that read() and write() take
  template <class Body>
  PetscErrorCode forEachVector(const Body &body)
  {
    PetscErrorCode code = PETSC_SUCCESS;
    for (; !code && chosen_ < vectors_; ++chosen_) code = body();
    chosen_ = 0;
    return code;
  }
  int chosen() const { return chosen_; }

  // Logs that many for each of the vectors
  PetscErrorCode logFlops(Index count) const { return PetscLogFlops(static_cast<PetscLogDouble>(count * vectors_)); }

  // Copies from the host's memory, and to it
  virtual PetscErrorCode upload(const void *from, void *to, std::size_t bytes)   = 0;
  virtual PetscErrorCode download(const void *from, void *to, std::size_t bytes) = 0;

  // Copies one of PETSc's vectors into an order, and out of it
  virtual PetscErrorCode read(const Ordering &order, Vec from, Scalar *to)        = 0;
  virtual PetscErrorCode write(const Ordering &order, const Scalar *from, Vec to) = 0;

  // The operation with the identity for A, on a range of rows. A device takes whole vectors only.
  virtual void combine(Index begin, Index end, const FusedSpmv &operation) = 0;
  void         copy(Index count, const Scalar *from, Scalar *to) { combine(0, count, {from, nullptr, to}); }
  virtual void clear(Index count, Scalar *vector) = 0;

  // to[i] = from[places[i]]; and to[places[i]] += from[i], for places that differ or are negative, which leaves them out
  virtual void gather(Index count, const std::int32_t *places, const Scalar *from, Scalar *to)     = 0;
  virtual void scatterAdd(Index count, const std::int32_t *places, const Scalar *from, Scalar *to) = 0;

  // The order of a matrix's rows that suits its products, with blocks of that many rows kept together
  virtual void reorder(const Rows &, int /* blockSize */, Ordering &) const {}

  // Each of these gives null for a description that it cannot run, and all ranks answer alike. What it gives holds no data until it is
  // loaded, and keeps a reference to the description.
  virtual std::unique_ptr<Halo>           createHalo()                                                    = 0;
  virtual std::unique_ptr<Diagonal>       createDiagonal(const describe::Diagonal &diagonal)              = 0;
  virtual std::unique_ptr<ParallelMatrix> createMatrix(const describe::Matrix &A, const SeriesPlan &plan) = 0;
  virtual std::unique_ptr<Transfer>       createTransfer(const describe::Level &level)                    = 0;
  virtual std::unique_ptr<Operator>       createSweeps(const describe::Sweeps &sweeps)                    = 0;
  virtual std::unique_ptr<Smoother>       createRelaxation(const describe::Level &level)                  = 0;

  // Of the present solve
  const HeldTraps *traps = nullptr;
  KSP              ksp   = nullptr;

private:
  template <class Visit>
  void forEachStore(const Visit &visit)
  {
    for (const auto &weak : stores_)
      if (const auto store = weak.lock()) visit(*store);
  }

  std::vector<std::weak_ptr<WorkVector::Store>> stores_;
  std::vector<const void *>                     seated_[2]; // who last used the stores alone, and together; none while they are clear
  int                                           room_ = 1, breadth_ = 1, vectors_ = 1, chosen_ = 0;
};

inline Scalar *WorkVector::data() const
{
  return !store_ ? nullptr : (store_->executor.breadth() > 1 ? store_->together : store_->alone).data();
}

} // namespace sstepcg
