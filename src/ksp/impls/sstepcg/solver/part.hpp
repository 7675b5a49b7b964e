// What every part of a solve can see.
#pragma once

#include "context.hpp"

namespace sstepcg {

class Part {
public:
  Part(KSP ksp, const Settings &settings, System &system)
      : ksp_(ksp), context_(context(ksp)), settings_(settings), counts_(context_.counts), system_(system)
  {
  }

protected:
  Backend &backend() const { return *context_.backend; }

  KSP             ksp_;
  Context        &context_;
  const Settings &settings_;
  Counts         &counts_;
  System         &system_;
};

} // namespace sstepcg
