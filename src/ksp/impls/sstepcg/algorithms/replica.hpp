// A copy of the small levels of a cycle on one rank, which gives any rows of the linear operator that they make. Row i of an operator is
// its transpose applied to the unit vector i. So the copy runs the transposed cycle: with every matrix transposed, and its steps in reverse.
#pragma once

#include "exec/operator.hpp"

#include <array>

namespace sstepcg {

// One entry of each of several vectors, which go through a cycle together
constexpr int kBundled = 8;
using Bundle           = std::array<Scalar, kBundled>;

inline void addMultiple(Scalar factor, const Bundle &term, Bundle &sum)
{
  for (int k = 0; k < kBundled; ++k) sum[k] += factor * term[k];
}

class Replica {
public:
  // The matrices of a level. A smoothing has up to two inverses, which follow each other.
  enum Part {
    kMatrix,
    kInterpolation,
    kRestriction,
    kDown,
    kUp    = kDown + 2,
    kParts = kUp + 2
  };

  // An entry of one of them, in global numbers, as it travels between the ranks
  struct Entry {
    std::uint16_t level, part, row, column;
    Scalar        value;
  };

  // For levels with those numbers of rows. The smoothings come in pairs, down and up, and their inverses only count. This may throw
  // std::bad_alloc.
  Replica(const describe::Multigrid &multigrid, const std::vector<Index> &sizes, std::vector<LinearSmoothing> smoothings,
          const Entry *entries, Index count);

  // The transpose of the largest level's matrix
  Csr transposedMatrix() const { return levels_.back().matrices[kMatrix].view(); }

  // Up to kBundled rows of the operator that the next larger level's visits apply, side by side. The coarsest solve is given by its rows.
  void formRows(const Scalar *coarsest, const std::int32_t *rows, Index count, Bundle *result);

private:
  struct Level {
    Index                rows = 0;
    OwnedCsr             matrices[kParts];
    AlignedArray<Bundle> b, x, r, w, sum;
  };

  void visit(std::size_t l);
  void correct(std::size_t l, const Bundle *residual);
  void smooth(std::size_t l, bool up, bool *zero);

  const describe::Multigrid   &multigrid_;
  std::vector<LinearSmoothing> smoothings_;
  std::vector<Level>           levels_;
  const Scalar                *coarsest_ = nullptr;
};

} // namespace sstepcg
