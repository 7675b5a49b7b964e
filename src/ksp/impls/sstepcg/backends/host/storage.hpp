// The host's work vectors: duplicates of the program's, so they have its ghosts and its DM, that view one aligned array.
#pragma once

#include "core/memory.hpp"
#include "core/support.hpp"
#include "exec/host/kernels.hpp"

#include <vector>

namespace sstepcg {

class Storage {
public:
  // Makes room for that many columns, ghosts included, or throws std::bad_alloc; and then the columns
  void           reserve(Index length, int count);
  PetscErrorCode createColumns(Vec model, std::vector<OwnedVec> &columns) const;

  // Destroys the columns. One that a shell still holds gets an array of its own.
  void abandon(std::vector<OwnedVec> &columns) const;

  // A column that is never used is never touched, and takes no memory. One that is starts at zero, as a
  // new Vec does, for a shell that writes only part of its output.
  void use(int index);
  void clear(int index) const;

  // Takes back a column to which a shell has given another array, with that array's values
  PetscErrorCode reclaim(int index, Vec column) const;

  Scalar *array(int index) const { return entries_.data() + index * stride_; }
  Scalar *spare() const { return array(static_cast<int>(used_.size())); } // one more array, which has no column
  Index   stride() const { return stride_; }

private:
  AlignedArray<Scalar> entries_;
  std::vector<bool>    used_;
  Index                stride_ = 0, length_ = 0; // the latter with ghosts
};

} // namespace sstepcg
