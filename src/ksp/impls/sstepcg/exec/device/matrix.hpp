// A parallel matrix on a device, for products and for transfers. It reads the arrays of a library that keeps them there, and uploads those
// of a hierarchy that hypre keeps on the host. A rank's own block takes the first of these layouts that applies, saves traffic and has room:
// a copy of its upper diagonals, a copy of all its diagonals, the values as they are with 16-bit columns, and the arrays as they are.
#pragma once

#include "halo.hpp"

namespace sstepcg {

class DeviceMatrix final : public ParallelMatrix {
public:
  DeviceMatrix(DeviceExecutor &executor, const describe::Matrix &source) : ParallelMatrix(executor, source), device_(executor) {}

  static bool serves(const describe::Matrix &A) { return A.onDevice() || A.format == Format::kHypre; }

  // After each load: copies the values. The first call settles the layout, and a later one moves on to the next if the matrix is no longer
  // Hermitian.
  PetscErrorCode fill();

  PetscErrorCode multiply(const FusedSpmv &operation, const RowVisitor &after) override;

  // The products of several requests, which the executor has seated, on their own vectors. The space has room for interleaved ones.
  PetscErrorCode multiplyEach(const std::vector<Request> &requests, Scalar *space);

  // Once it is loaded: makes the transpose, of values that do not change. And collectively, out = the transpose times `in`.
  PetscErrorCode transpose(bool *loaded);
  PetscErrorCode multiplyTransposed(const Scalar *in, Scalar *out);

  // This rank's own block. The arrays are valid until the library next changes the matrix.
  PetscErrorCode ownBlock(device::Matrix<Native> *block) const;

  // Whether the lanes of its longest row would keep the rest of the device waiting
  bool uneven() const;

  std::string describe() const override;
  std::size_t bytes() const override;
  Index       entries() const { return own_.entries + outside_.entries; }

private:
  // A block in CSR, with those of its arrays that the library does not have on the device
  struct Block {
    Index               rows = 0, columns = 0, entries = 0, longest = 0;
    bool                wide = false;
    DeviceArray<char>   start, column;
    DeviceArray<Native> values;

    device::Matrix<Native> view(const DeviceBlock &library = {}) const;
    Index                  turns() const;
    std::size_t            bytes() const { return start.bytes() + column.bytes() + values.bytes(); }
  };

  // Where kernels leave their findings
  struct Notes {
    device::Survey survey; // whose offsets are then sorted
    std::int32_t   answer;
  };

  PetscErrorCode load(bool *loaded) override;
  PetscErrorCode storeIndices(const PetscInt *indices, Index count, bool wide, DeviceArray<char> &array, bool *fits);
  PetscErrorCode takeBlock(const Csr &host, bool halo, bool *fits);
  PetscErrorCode openBlock(bool halo, device::Matrix<Native> *block) const;
  PetscErrorCode findDiagonals();
  PetscErrorCode fillDiagonals(bool *done);
  PetscErrorCode shortenColumns();
  PetscErrorCode narrow();
  PetscErrorCode recognise(const Native *inverse);
  PetscErrorCode ownPass(const FusedSpmv &operation, device::Pass<Native> *pass);
  PetscErrorCode ghostPass(const FusedSpmv &operation, device::Pass<Native> *pass) const;
  PetscErrorCode fetchAnswer(std::int32_t *answer) { return device_.download(&notes_.data()->answer, answer, sizeof *answer); }
  int            storedDiagonals() const { return layout_ == device::Layout::kUpperDiagonals ? diagonals_ / 2 + 1 : diagonals_; }

  DeviceExecutor &device_;
  Block           own_, outside_; // the second has only the rows that read ghosts, which boundary_ lists
  device::Layout  layout_    = device::Layout::kRows;
  int             diagonals_ = 0;
  bool            built_ = false, shortened_ = false;

  // The first scaling since the latest fill(), and whether it is the inverse of the main diagonal
  const Native *scaling_ = nullptr;
  bool          divides_ = false;

  DeviceArray<Notes>         notes_;
  DeviceArray<Native>        values_;
  DeviceArray<float>         floats_; // of the own block, in any layout
  DeviceArray<std::int32_t>  bases_;
  DeviceArray<std::uint16_t> near_;

  std::unique_ptr<DeviceHalo> halo_; // null on one rank
  DeviceArray<char>           boundary_;

  Block      transposed_[2]; // of own_ and of outside_
  WorkVector boundaryInput_;
};

} // namespace sstepcg
