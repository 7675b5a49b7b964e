// Takes the vectors of several solves through the host's operators together.
#pragma once

#include "executor.hpp"

namespace sstepcg {

class Interleaver {
public:
  // For vectors of that many rows. It may throw std::bad_alloc.
  Interleaver(HostExecutor &executor, Index rows);

  // As NativeOperators::serve() does. M is null if no request needs it.
  PetscErrorCode serve(Operator *M, ParallelMatrix &A, const std::vector<Request> &requests);

private:
  void handOut(const std::vector<Request> &requests, Index begin, Index end) const;

  HostExecutor &executor_;
  const Index   length_;
  WorkVector    in_, z_, image_;
};

} // namespace sstepcg
