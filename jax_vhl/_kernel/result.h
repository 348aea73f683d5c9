// Why a solve ended. `_solvers/fused.py` lists the names of `Result` in the same order.
#pragma once

namespace vhl {

enum class Result {
  kConverged,
  kConvergedAbsolute,
  kStationary,
  kMaxSteps,
  kDiverged,
  kProjectionActive,
  kNonfiniteInput,
  kZeroData,
  kRankDeficientBasis,
  kTooFewSamples,
  kInvalidNoise,
  kUnverified,
};

inline bool is_ok(Result result) { return result <= Result::kStationary; }

}  // namespace vhl
