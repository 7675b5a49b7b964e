// The order in which a series of products with one matrix visits the rows, so that it finds them in cache.
//
// Stage 0 on a row needs no other row. Stage j multiplies by the matrix, and needs stage j - 1 on every row
// that the row reads. The schedule runs stage 0 over the rows in batches, and after each batch whatever
// has become possible: a wavefront for any pattern.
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
};

struct Wavefront {
  int   depth      = 0;          // the last stage. A schedule without its later stages is that of a shorter series.
  int   vectors    = 0;          // that the stages touch
  Index granule    = kSliceRows; // tasks start at multiples of this
  Index cacheBytes = 0;          // for the rows between the first stage and the last

  bool operator==(const Wavefront &other) const
  {
    return depth == other.depth && vectors == other.vectors && granule == other.granule && cacheBytes == other.cacheBytes;
  }
};

// `halo` has no slices for a sequential matrix, and `sent` lists the rows that other ranks read.
std::vector<Task> makeSchedule(const SlicedMatrix &local, const SlicedMatrix &halo, const std::vector<std::int32_t> &sent,
                               const Wavefront &wavefront);

} // namespace sstepcg
