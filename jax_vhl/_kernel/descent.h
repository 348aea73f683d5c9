// What the two methods share: their settings, and when to stop. `_solvers/driver.py` is the
// reference.
#pragma once

#include "gradient.h"
#include "result.h"

namespace vhl {

// What is fixed when a program is compiled.
struct Options {
  std::int64_t axes, rank, max_steps;
  double data_weight;
  double balance;  // the weight of ‖LᴴL − RᴴR‖² in f
  bool is_scaled_cg, conjugate, project, hankel, whiten, has_step, has_mu, has_sigma;
};

// What may differ between trials. A negative atol is never met.
struct Numbers {
  double rtol, atol, gtol, step_size, mu, sigma;
};

// What is known at an iterate, and what a change of precision carries over.
struct Progress {
  Fit fit{};
  double slope = 0;  // a norm of the gradient that is zero at a stationary point
  bool is_clipped = false;
  double bound = 0;  // of the incoherence set
  double next_step = 0;
  std::int64_t steps = 0;
};

struct Rules {
  Shape shape;
  Numbers numbers;
  double unit, y_norm;

  double residual(const Fit& fit) const { return std::sqrt(fit.misfit / double(shape.n)) * unit; }

  // The slope that rounding leaves.
  double rounding(double epsilon) const {
    return 4 * epsilon * std::sqrt(double(shape.r * shape.s));
  }

  // Why the residual alone says to stop; kMaxSteps if it does not.
  Result of_fit(const Fit& fit) const {
    if (!std::isfinite(fit.misfit)) return Result::kDiverged;
    if (residual(fit) * y_norm <= numbers.atol) return Result::kConvergedAbsolute;
    return residual(fit) <= numbers.rtol ? Result::kConverged : Result::kMaxSteps;
  }

  Result of(const Progress& at, double epsilon) const {
    if (!std::isfinite(at.slope)) return Result::kDiverged;
    if (const Result result = of_fit(at.fit); result != Result::kMaxSteps) return result;
    const bool is_flat = at.slope <= numbers.gtol * std::sqrt(at.fit.pull) + rounding(epsilon);
    if (!is_flat || !(numbers.gtol > 0)) return Result::kMaxSteps;
    return at.is_clipped ? Result::kProjectionActive : Result::kStationary;
  }
};

// Says when the early steps, taken in single precision, have done what they can.
//
// There the ends of X are too inexact to judge the plain residual by, since each is the mean of
// few entries of the lift but bears the rounding of all. The residual under D does not suffer that.
class Handover {
 public:
  // `signal` is ‖D·y‖².
  Handover(const Rules& rules, double signal)
      : gtol_(std::max(rules.numbers.gtol, 1e-4)), floor_(rules.rounding(kEpsilon<float>)) {
    const double goal = std::max(rules.numbers.rtol, rules.numbers.atol / rules.y_norm);
    goal_ = signal * std::pow(std::max(kMargin * goal, 4 * kEpsilon<float>), 2);
  }

  bool is_reached(const Fit& fit) const { return fit.inner <= goal_; }

  // Near the floor, rounding shrinks the steps. So progress is a halving of the slope.
  bool is_due(const Progress& at) {
    idle_ = at.slope < best_ / 2 ? 0 : idle_ + 1;
    if (idle_ == 0) best_ = at.slope;
    const bool has_stalled = idle_ >= (best_ < 10 * floor_ ? kPatience : 20 * kPatience);
    return has_stalled || !(at.fit.inner > goal_ && at.slope > gtol_ * std::sqrt(at.fit.pull));
  }

 private:
  // The goal is undercut, so that double precision mostly just confirms it.
  static constexpr double kMargin = 0.8;
  static constexpr int kPatience = 4;
  double gtol_, floor_, goal_, best_ = INFINITY;
  int idle_ = 0;
};

}  // namespace vhl
