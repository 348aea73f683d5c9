// Whether a fit is plain enough to vouch for. `_sources/direct/checks.py` is the reference, and
// explains each test and its constants. Comparisons are written so that NaN fails them.
#pragma once

#include "errors.h"
#include "search.h"

namespace vhl {

constexpr double kColourDeviations = 2.58, kLoudDeviations = 3.09;
constexpr double kMostInflation = 1e6, kLeastAmplitudeErrors = 3, kLeastGapErrors = 4;
constexpr double kLeastGap = 0.05, kLargestTauError = 0.125, kRoundingLimit = 1e-3;

// The variance inflation factors: each unknown's variance, over what it would have alone.
struct Inflation {
  Inflation(const Sources& sources, const RealMatrix& normal, const RealMatrix& Z) {
    const Index linear = sources.first_tau();
    for (Index j = 0; j < linear; j += 2) {
      for (Index i = j; i < linear; i++) of_atoms += Z(i, j) * Z(i, j);
    }
    for (Index j = linear; j < Z.size; j++) of_tau += normal(j, j) * inverse_form(Z, {{j, 1}});
  }

  bool is_below(double limit) const { return of_atoms < limit && of_tau < limit; }

  double of_atoms = 0;  // summed over the atoms, with each τ held
  double of_tau = 0;    // summed over the sources and the axes
};

// Whether each τ is pinned down, each amplitude is far from zero, and all pairs are told apart.
inline bool are_resolved(const Grid& grid, const std::vector<SourceEstimate>& sources,
                         Location widths) {
  for (const SourceEstimate& source : sources) {
    if (!(std::abs(source.d) > kLeastAmplitudeErrors * source.d_std)) return false;
    for (Index axis = 0; axis < grid.axes; axis++) {
      if (!(source.tau_std[axis] < kLargestTauError * widths[axis])) return false;
    }
    for (const SourceEstimate& other : sources) {
      bool is_apart = &other == &source;
      for (Index axis = 0; axis < grid.axes; axis++) {
        const double turns = std::abs(source.tau[axis] - other.tau[axis]);
        const double gap = std::min(turns, 1 - turns) * double(grid.size(axis));
        const double error = source.tau_std[axis] + other.tau_std[axis];
        is_apart |= gap > kLeastGapErrors * error && gap > kLeastGap * widths[axis];
      }
      if (!is_apart) return false;
    }
  }
  return true;
}

// Whether the rounding of τ, in single precision, spoils X more than the noise does.
inline bool is_precise(const Grid& grid, const NoiseModel& noise, double cost, double inflation) {
  const double atoms = double(grid.shape.r * grid.shape.s);
  const double of_rounding = noise.rounding / 2 * std::sqrt(inflation / atoms);
  const double of_noise = std::sqrt(inflation * noise.estimated_variance(cost));
  return of_rounding <= std::max(kRoundingLimit, of_noise);
}

// The share of the residual's energy that lies above a flat spectrum. It is 0 unless Bartlett's
// test rejects that boxes of about eight bins have equal power.
template <class T>
double coloured_share(LeastSquares<T>& problem, const NoiseModel& noise,
                      const Vector<T>* residual) {
  const auto conjugate = [&](Index, Index j) { return residual[j].conj(); };
  const Periodogram spectrum = Periodogram::of<T>(problem.grid, problem.tiles, 1, conjugate);
  const bool is_planar = problem.grid.axes == 2;
  const auto [means, share] = spectrum.box_means(is_planar ? 3 : 8);
  // A mean over the whole of b bins has 1 − (ln(2πb) + 1 + γ)/(π²b) of the variance of a mean over
  // their centres, along each axis.
  const double smoothing = is_planar ? 0.85 * 0.85 : 0.93;
  const double boxes = double(means.size()),
               each = std::max(share * noise.freedom / smoothing, 0.5);
  if (boxes < 2) return 0;
  double mean = 0, spread = 0;  // the logarithm of the arithmetic over the geometric mean
  for (const double value : means) mean += value / boxes;
  for (const double value : means) spread -= std::log(value / mean + 1e-12) / boxes;
  const double scale = (1 + 1 / (6 * each)) / (boxes * each), shape = (boxes - 1) / 2;
  if (spread <= scale * gamma_quantile(shape, kColourDeviations)) return 0;
  return -std::expm1(scale * shape - spread);
}

// Whether the matched filter's output, under a triangular window around a source, is clearly
// louder than the variance on which its error bars rest. The radius is in peak widths.
inline bool is_loud_near(const Grid& grid, const NoiseModel& noise, const Periodogram& energy,
                         const std::vector<Location>& tau, Index k, Location widths, double radius,
                         double variance) {
  const bool is_planar = grid.axes == 2;
  const double s = double(grid.shape.s), spacing = is_planar ? 1 : 0.5;
  const Index reach = Index(std::ceil(radius / spacing)) - 1, second_reach = is_planar ? reach : 0;
  const auto triangle = [&](double distance) {
    return std::max(1 - std::abs(distance) / radius, 0.0);
  };
  const auto in_turns = [&](Index axis) { return widths[axis] / double(grid.size(axis)); };

  double weights = 0, squares = 0, sum = 0;
  for (Index a = -reach; a <= reach; a++) {
    for (Index b = -second_reach; b <= second_reach; b++) {
      const Location offset{double(a) * spacing * in_turns(0), double(b) * spacing * in_turns(1)};
      if (std::abs(offset[0]) > 0.5 || std::abs(offset[1]) > 0.5) continue;
      const double weight = triangle(double(a) * spacing) * triangle(double(b) * spacing);
      weights += weight;
      squares += weight * weight;
      sum += weight * energy.at(Location{tau[k][0] + offset[0], tau[k][1] + offset[1]}) / s;
    }
  }

  // The fit has taken noise out of the window. With one basis function each source takes it from
  // its own neighbourhood, and with a random basis from everywhere.
  const double cell = std::pow(spacing, double(grid.axes));
  double lost = 1 - noise.freedom / noise.observed + std::pow(radius, -double(grid.axes));
  if (grid.shape.s == 1) {
    lost = 0;
    for (const Location& other : tau) {
      double weight = 1 + 0.5 * double(grid.axes);
      for (Index axis = 0; axis < grid.axes; axis++) {
        weight *= triangle(std::remainder(other[axis] - tau[k][axis], 1.0) / in_turns(axis));
      }
      lost += weight / (weights * cell);
    }
  }
  const double kept = std::clamp(1 - lost, 0.3, 1.0);
  const double independent = weights * weights / squares * cell * kept * s;
  const double freedom = std::clamp(independent, 0.5, std::max(noise.freedom, 0.5));
  return sum / weights / kept * freedom > variance * gamma_quantile(freedom, kLoudDeviations);
}

inline bool is_loud_near_any(const Grid& grid, const NoiseModel& noise, const Periodogram& energy,
                             const std::vector<Location>& tau, Location widths, double variance) {
  const double wide = grid.axes == 2 ? 7 : 16;
  for (Index k = 0; k < Index(tau.size()); k++) {
    for (const double radius : {wide, wide / 2}) {
      if (is_loud_near(grid, noise, energy, tau, k, widths, radius, variance)) return true;
    }
  }
  return false;
}

}  // namespace vhl
