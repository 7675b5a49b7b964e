// The order in which the fused kernel visits the rows, so that it finds them in cache.
//
// Stage 0 on a row applies the last block's update and makes z(0). Stage j makes A z(j-1) and z(j),
// and needs stage j - 1 on every row that the row reads. The schedule runs stage 0 over the rows in
// batches, and after each batch whatever has become possible: a wavefront for any pattern.
#pragma once

#include "sliced.hpp"

namespace sstepcg {

struct Task {
  enum Kind : std::uint8_t {
    kRows,    // run the stage on rows that read no ghost
    kRimRows, // run the stage on rows that may
    kSend,    // start the exchange that the stage needs
    kReceive  // finish it
  };

  Kind         kind;
  int          stage;
  std::int32_t begin, end;
  std::int32_t upcoming = -1; // the row from which to bring the matrix into cache meanwhile, if any
};

// The schedule of a block of `depth` steps. That of a shorter block is the same without the later stages.
// `halo` has no slices for a sequential matrix, and `sent` lists the rows that other ranks read.
std::vector<Task> makeSchedule(const SlicedMatrix &local, const SlicedMatrix &halo, const std::vector<std::int32_t> &sent, int depth);

} // namespace sstepcg
