// What the user chooses.
#pragma once

#include "dense/gram.hpp"

#include <sstepcg.h>

namespace sstepcg {

struct Settings {
  static constexpr int kDefaultS = 4;

  int                 s             = kDefaultS;
  bool                sGiven        = false;
  bool                standsInForCG = false; // by -sstepcg_replace_cg
  bool                autoS         = false;
  bool                adaptive      = true;
  bool                replace       = true;
  GramSettings        gram;
  KSPSStepCGEstimator estimator = KSP_SSTEPCG_ESTIMATOR_RITZ;
  Real                emin = 0, emax = 0; // both 0 unless the user gave bounds
  KSPSStepCGBackend   backend   = KSP_SSTEPCG_BACKEND_AUTO;
  KSPSStepCGSIMD      simd      = KSP_SSTEPCG_SIMD_AUTO;
  KSPSStepCGFused     fused     = KSP_SSTEPCG_FUSED_AUTO;
  KSPSStepCGPCStorage storage   = KSP_SSTEPCG_PC_STORAGE_DOUBLE;
  Real                cacheSize = 0; // megabytes a rank, or 0 to ask the machine

  Real maxMemory    = -1; // megabytes a rank for the native operators, or negative for what the machine has free
  bool checkRanks   = PetscDefined(USE_DEBUG);
  bool reproducible = false; // a solve depends on no earlier one, and on no clock

  // What the functions of KSPCG set
  bool complexSymmetric = false; // a solve refuses it
  Real radius = 0, objectiveTarget = 0;

  bool lean = false; // a solve sets this in its own copy, if every step is to be a plain one

  bool hasRegion() const { return radius != 0 || objectiveTarget < 0; }

  void limitS(int most)
  {
    if (capacity() <= most) return;
    s      = most;
    sGiven = true;
  }

  bool timesS() const { return autoS && !reproducible; }

  // The widest block that a solve may build
  int  capacity() const { return timesS() && !sGiven ? kMaxS : s; }
  bool boundsGiven() const { return emin != emax; }
};

} // namespace sstepcg
