// The sizes of the blocks that lead up to the end of a solve.
#pragma once

#include "control/forecast.hpp"
#include "reporter.hpp"

namespace sstepcg {

class Planner : Part {
public:
  Planner(const Part &part, const Reporter &reporter) : Part(part), reporter_(reporter) {}

  bool    expectConvergence(const Step &last) const;
  bool    closing() const;
  int     nextWidth(int widest, bool wary) const;
  int     stopInside(const Block &block, int width);
  Outlook outlook(int width, int widest) const;

  void      missed() { ++misses_; }
  bool      ending() const { return ending_; }
  Forecast &forecast() { return forecast_; }

private:
  Real remaining() const;
  bool mayRiskMiss() const;
  int  stepsToTake(const Block &block, int width) const;

  const Reporter &reporter_;
  Forecast        forecast_;
  int             misses_ = 0;     // times that convergence was expected in vain
  bool            ending_ = false; // the last block was cut short for convergence
};

} // namespace sstepcg
