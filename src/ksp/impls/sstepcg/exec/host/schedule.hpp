// The order in which a series of products with one matrix visits the rows, so that it finds them in cache.
//
// Stage 0 on a row needs no other row. Stage j multiplies by the matrix, and needs stage j - 1 on every row
// that the row reads. The schedule runs stage 0 over the rows in batches, and after each batch whatever
// has become possible: a wavefront for any pattern.
#pragma once

#include "local.hpp"

namespace sstepcg {

struct Task {
  int          stage;
  std::int32_t begin, end;
};

struct Wavefront {
  int   depth      = 0;          // the last stage. A schedule without its later stages is that of a shorter series.
  Index granule    = kSliceRows; // tasks start at multiples of this
  Index rowBytes   = 0;          // of the matrix and the vectors that the stages touch
  Index cacheBytes = 0;          // for the rows between the first stage and the last
};

// `lag` is the mean number of rows by which a stage runs behind the one before it.
std::vector<Task> makeSchedule(const LocalMatrix &matrix, const Wavefront &wavefront, Index *lag);

} // namespace sstepcg
