// The best fit of a given rank: peaks of the residual's spectrum, refinement, and then swaps.
// `_sources/direct/search.py` is the reference. The two take different paths to the same minimum.
#pragma once

#include "design.h"
#include "noise.h"
#include "refine.h"

namespace vhl {

// With this share of the samples to spare, a source that is left out shows as a peak.
constexpr double kLeastSpareShare = 0.7;
// A clear source has this multiple of the energy that noise could give it.
constexpr double kClearMargin = 2;

template <class T>
RealMatrix inverse_factor(const Evaluation<T>& fit) {
  return Cholesky(fit.curvature->normal, fit.curvature->jitter()).inverse_factor();
}

inline bool are_clear(const RealVector& removal_costs, double threshold) {
  return std::all_of(removal_costs.begin(), removal_costs.end(),
                     [&](double cost) { return cost > kClearMargin * threshold; });
}

// Whether an inexact fit has clear sources, samples to spare, and no peak in its residual.
inline bool leaves_only_noise(const NoiseModel& noise, double cost, const RealVector& removal_costs,
                              const Periodogram& spectrum) {
  return noise.freedom >= kLeastSpareShare * noise.observed && noise.allows(cost) &&
         are_clear(removal_costs, noise.source_threshold(cost)) &&
         spectrum.highest() < noise.residual_threshold(cost);
}

template <class T>
class Search {
 public:
  Search(LeastSquares<T>& problem, const NoiseModel& noise, Location widths, bool is_smooth)
      : problem_(problem),
        noise_(noise),
        refiner_(problem, widths),
        rank_(problem.grid.shape.r),
        widths_(widths),
        is_smooth_(is_smooth) {}

  // `start` may be empty. `spectrum` is then the scan of the residual, unless the fit is exact.
  Fitted<T> run(const std::vector<Location>& start, Index most_swaps) {
    Sources first = start.empty() ? pursue() : refiner_.with_best_coefficients(start);
    Fitted<T> best = refiner_.refine(std::move(first), kFinal);

    // Local minima multiply as the unknowns use up the samples, and so more failures are allowed.
    const double load = 1 - noise_.freedom / noise_.observed;
    const double patience = load < 1 ? 2 + kPatienceAtFullLoad * std::pow(load, 4) : 0;
    Index failures = 0;
    for (Index swaps = 0; best.cost > noise_.exact; swaps++) {
      if (!spectrum) spectrum = scan(problem_, best.residual[0]);
      if (swaps >= most_swaps || double(failures) >= patience) break;
      const RealVector costs = removal_costs(best.sources, inverse_factor(best));
      if (failures == 0 && leaves_only_noise(noise_, best.cost, costs, *spectrum)) break;

      const Fitted<T> other = swap(best, failures);
      if (other.cost < (1 - kLeastImprovement) * best.cost) {
        best = refiner_.refine(other.sources, kFinal);
        spectrum.reset();
        failures = 0;
      } else {
        failures++;
      }
    }
    // An exact fit's error bars are rounding alone, so they need no polish. But single precision
    // cannot tell a poorly conditioned normal matrix from a singular one.
    if (best.cost > noise_.exact || is_poorly_conditioned(best)) refiner_.polish(best);
    return best;
  }

  std::optional<Periodogram> spectrum;

 private:
  // These four rules, and the patience, are tuned by the section `reach` of benchmarks/direct.py.
  static constexpr StoppingRule kWhileAdding{2e-2, 6}, kWhileSwapping{1e-2, 10};
  static constexpr StoppingRule kToCompare{1e-4, 20}, kFinal{1e-8, 60};
  static constexpr double kPatienceAtFullLoad = 300;  // failed swaps in a row
  // A swap that lowers the cost by a smaller share has only found the same minimum again.
  static constexpr double kLeastImprovement = 1e-3;
  // A sinc's side lobes are under 1/(π·distance) of its peak. A mask or a basis can raise them, so
  // a further peak must clear them by this factor.
  static constexpr double kSideLobeMargin = 1.25;
  // Under a random basis each source leaks into every bin, as noise does. A further peak must be
  // higher than leakage gets in this share of records. A swap mends the occasional mistake.
  static constexpr double kLeakageRate = 0.1;

  // Adds sources until there are enough, all clear peaks of a scan at once.
  Sources pursue() {
    const double leakage_level = peak_level(problem_.grid, kLeakageRate) / noise_.observed;
    std::optional<Fitted<T>> fit;
    while (true) {
      const Vector<T>* residual = fit ? fit->residual[0] : problem_.y();
      const Periodogram energy = scan(problem_, residual);
      const double leakage = leakage_level * (fit ? fit->cost : 1);
      Sources sources = fit ? fit->sources : Sources{};
      // Under a smooth basis a peak is s bins wide, and has several tops.
      const Index most = is_smooth_ ? 1 : rank_ - sources.count();
      add(sources, clear_peaks(energy, leakage, most), residual);
      if (sources.count() == rank_) return sources;
      StoppingRule rule = kWhileAdding;
      // In a long record, one step already takes the leakage far below the noise of the next scan.
      if (noise_.freedom > 0.95 * noise_.observed && !is_smooth_) rule.most_steps = 1;
      fit = refiner_.refine(std::move(sources), rule);
    }
  }

  // The highest peak, and then those that neither leakage nor side lobes explain: `most` in all.
  std::vector<Peak> clear_peaks(const Periodogram& energy, double leakage, Index most) const {
    const Grid& grid = problem_.grid;
    std::vector<Peak> clear;
    // Side lobes are peaks too, so more are looked at than are wanted.
    for (const Peak& peak : energy.peaks(std::min(energy.highest(), leakage), 16 * most)) {
      double side_lobes = 0;
      for (const Peak& higher : clear) {
        double lobe = std::sqrt(higher.height);
        for (Index axis = 0; axis < grid.axes; axis++) {
          const double turns = std::abs(std::remainder(peak.tau[axis] - higher.tau[axis], 1.0));
          lobe /= std::max(kPi * turns * double(grid.size(axis)) / widths_[axis], 1.0);
        }
        side_lobes += lobe;
      }
      const double explained = kSideLobeMargin * side_lobes + std::sqrt(leakage);
      if (clear.empty() || std::sqrt(peak.height) > explained) clear.push_back(peak);
      if (Index(clear.size()) == most) break;
    }
    return clear;
  }

  // Adds one or two sources and removes as many, the weakest first. After every second failure it
  // begins from the next lower peak.
  Fitted<T> swap(const Fitted<T>& best, Index failures) {
    std::vector<Peak> peaks = spectrum->peaks(0, failures / 2 + 1);
    if (!peaks.empty()) peaks.erase(peaks.begin(), peaks.end() - 1);
    Sources sources = best.sources;
    add(sources, peaks, best.residual[0]);
    Fitted<T> fit = refiner_.refine(sources, kWhileSwapping);
    if (failures % 2 == 1) {
      const Periodogram energy = scan(problem_, fit.residual[0]);
      sources = fit.sources;
      add(sources, energy.peaks(energy.highest(), 1), fit.residual[0]);
      fit = refiner_.refine(sources, kWhileSwapping);
    }
    while (fit.sources.count() > rank_) {
      sources = without_weakest(fit);
      fit = refiner_.refine(sources, sources.count() > rank_ ? kWhileSwapping : kToCompare);
    }
    return fit;
  }

  // A flat spectrum has no peak. Then one source is added anyway, away from the others.
  void add(Sources& sources, const std::vector<Peak>& peaks, const Vector<T>* residual) {
    std::vector<Location> tau;
    for (const Peak& peak : peaks) tau.push_back(peak.tau);
    const double anywhere = double(sources.count()) * (std::sqrt(5.0) - 1) / 2;
    if (tau.empty()) tau.push_back({anywhere, anywhere});
    const Sources added = problem_.matched_filter(tau, residual);
    sources.tau.insert(sources.tau.end(), tau.begin(), tau.end());
    sources.coefficients.insert(sources.coefficients.end(), added.coefficients.begin(),
                                added.coefficients.end());
  }

  Sources without_weakest(const Fitted<T>& fit) const {
    const RealVector costs = removal_costs(fit.sources, inverse_factor(fit));
    const Index k = std::min_element(costs.begin(), costs.end()) - costs.begin();
    const Index s = problem_.grid.shape.s;
    Sources sources = fit.sources;
    sources.tau.erase(sources.tau.begin() + k);
    sources.coefficients.erase(sources.coefficients.begin() + k * s,
                               sources.coefficients.begin() + (k + 1) * s);
    return sources;
  }

  // Whether the normal matrix, scaled to a unit diagonal, has an inverse too large for its sums.
  bool is_poorly_conditioned(const Fitted<T>& fit) const {
    if (fit.curvature->epsilon == kEpsilon<T>) return false;
    const RealMatrix Z = inverse_factor(fit);
    for (Index j = 0; j < Z.size; j++) {
      double variance = 0;
      for (Index i = j; i < Z.size; i++) variance += Z(i, j) * Z(i, j);
      if (!(variance * fit.curvature->normal(j, j) * fit.curvature->jitter() < 1e-3)) return true;
    }
    return false;
  }

  LeastSquares<T>& problem_;
  const NoiseModel& noise_;
  Refiner<T> refiner_;
  const Index rank_;
  const Location widths_;
  const bool is_smooth_;
};

}  // namespace vhl
