// What white noise and rounding can do to a fit. `_sources/detector/thresholds.py` is the
// reference.
#pragma once

#include "steering.h"

namespace vhl {

// White noise gives a source in this share of records. As `FALSE_ALARM` in `_core/chance.py`.
constexpr double kFalseAlarm = 1e-3;

// Wilson and Hilferty's quantile, at z standard deviations, of a sum of `shape` unit exponentials.
inline double gamma_quantile(double shape, double z) {
  const double root = std::max(1 - 1 / (9 * shape) + z / (3 * std::sqrt(shape)), 0.0);
  return root * root * root * shape;
}

// The height, in noise variances, that the highest peak of the matched filter passes by chance.
// Each point is a sum of s unit exponentials, and each bin holds about four independent points
// along each axis. Newton's method inverts the logarithm of that sum's tail probability.
inline double peak_level(const Grid& grid, double false_alarm) {
  const Index s = grid.shape.s;
  const double log_rate = std::log(false_alarm / (grid.axes == 2 ? 16 : 4) / double(grid.shape.n));
  double log_factorial = 0, level = double(s) - log_rate;
  for (Index k = 2; k < s; k++) log_factorial += std::log(double(k));
  for (int step = 0; step < 8; step++) {
    double series = 1, term = 1;
    for (Index k = s - 1; k > 0; k--) series += term *= double(k) / level;
    const double log_tail = double(s - 1) * std::log(level) - level - log_factorial;
    level += (log_tail + std::log(series) - log_rate) * series;
  }
  return level;
}

// Variances and costs are relative to ‖y‖².
struct NoiseModel {
  // `epsilon` is that of the user's precision. `given` is the noise variance, or negative if none.
  NoiseModel(const Grid& grid, Index seen, double epsilon, double given)
      : observed(double(seen)),
        freedom(observed - double(grid.shape.r) * (double(grid.shape.s) + 0.5 * double(grid.axes))),
        rounding(epsilon * double(std::max(grid.shape.height, grid.shape.width) + 16)),
        exact(std::pow(std::max(4 * rounding, std::min(std::sqrt(epsilon), 1e-4)), 2)),
        given_(given),
        s_(double(grid.shape.s)),
        level_(peak_level(grid, kFalseAlarm)) {}

  bool is_known() const { return given_ >= 0; }
  double estimated_variance(double cost) const { return cost / std::max(freedom, 0.5); }
  double variance(double cost) const { return is_known() ? given_ : estimated_variance(cost); }

  // The energy that noise could give a source. Rounding may all lie in one direction.
  double source_threshold(double cost) const {
    if (cost <= exact) return level_ * std::max(variance(cost), exact);
    if (is_known()) return level_ * std::max(given_, rounding * rounding);
    return detection_level() * std::max(estimated_variance(cost), rounding * rounding);
  }

  // The height that the highest peak of a white residual passes by chance. A peak is part of the
  // cost, so its share follows a beta law. With one basis function, the fit leaves notches in the
  // spectrum, and the cost lies in the other bins.
  double residual_threshold(double cost) const {
    const double count = (s_ == 1 ? freedom : observed) - (s_ + 1) / 2;
    return -cost * std::expm1(-level_ / std::max(count, 0.5));
  }

  // Whether a given noise level can leave this cost, bar a chance of 3e-5.
  bool allows(double cost) const {
    return !is_known() || cost <= given_ * gamma_quantile(std::max(freedom, 1.0), 4) + exact;
  }

  const double observed;
  const double freedom;   // the observed samples less the unknowns, in complex numbers
  const double rounding;  // the relative residual that the rounding of τ leaves
  const double exact;     // the cost up to which a fit counts as exact

 private:
  // `peak_level` for a variance that is estimated, whose tail is an F law's.
  double detection_level() const {
    const double count = std::max(freedom, 0.5);
    if (s_ > level_ / 4) {  // With a large basis the two spreads add, as those of normal laws do.
      const double excess = std::log(level_ / s_) * std::sqrt(1 + s_ / count) + 4 / count;
      return s_ * std::exp(std::min(excess, 40.0));
    }
    return count * std::expm1(std::min(level_ / std::max(count + s_ - 1, 0.5), 40.0));
  }

  const double given_, s_, level_;
};

}  // namespace vhl
