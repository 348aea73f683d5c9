// One trial of the direct fit, from the user's arrays to the user's answer.
#pragma once

#include "checks.h"

namespace vhl {

template <class T>
struct DirectTrial {
  const std::complex<T>*y, *B;
  const bool* mask;    // or null
  const T* noise_std;  // one number, or null
  const T* init;       // (r, axes), or null
};

struct DirectAnswer {
  std::vector<SourceEstimate> sources;  // in ascending τ; none if the input cannot be fitted
  Result result;
  bool is_minimum = false;  // whether the fit reached a strict minimum, which has derivatives
  double noise_std = 0, residual = 1, unexplained = 0;
  std::optional<Location> missed = std::nullopt;  // the highest peak that noise does not explain
};

template <class T>
DirectAnswer fit_directly(const Grid& grid, const DirectTrial<T>& trial, Index most_swaps,
                          Team& team) {
  const Index rank = grid.shape.r;
  if (trial.noise_std && !(*trial.noise_std >= 0 && std::isfinite(*trial.noise_std))) {
    return {{}, Result::kInvalidNoise};
  }
  std::vector<Location> start(trial.init ? rank : 0);
  for (Index i = 0; i < Index(start.size()) * grid.axes; i++) {
    if (!std::isfinite(trial.init[i])) return {{}, Result::kNonfiniteInput};
    start[i / grid.axes][i % grid.axes] = wrapped<double>(trial.init[i]);
  }
  LeastSquares<T> problem(grid, trial.y, trial.B, trial.mask, team);
  if (problem.units.result != Result::kConverged) return {{}, problem.units.result};

  const double y_norm = problem.units.y_norm;
  const Index n = grid.shape.n;
  const NoiseModel noise(grid, trial.mask ? std::count(trial.mask, trial.mask + n, true) : n,
                         kEpsilon<T>,
                         trial.noise_std ? std::pow(*trial.noise_std / y_norm, 2) : -1);
  const Location widths = resolution(grid, trial.mask);
  const bool is_smooth = mimics_shift(problem);
  Search<T> search(problem, noise, widths, is_smooth);
  const Fitted<T> fit = search.run(start, most_swaps);
  if (!std::isfinite(fit.cost)) return {{}, Result::kDiverged};

  DirectAnswer answer{{}, Result::kUnverified};
  const double variance = noise.variance(fit.cost);
  const RealMatrix Z = inverse_factor(fit);
  for (Index k = 0; k < rank; k++) {
    answer.sources.push_back(estimate_source(problem, fit.sources, k, Z, variance));
  }
  std::stable_sort(answer.sources.begin(), answer.sources.end(),
                   [](const auto& a, const auto& b) { return a.tau[0] < b.tau[0]; });
  answer.noise_std = std::sqrt(variance) * y_norm;
  answer.residual = std::sqrt(fit.cost);

  const RealVector costs = removal_costs(fit.sources, Z);
  const Inflation inflation(fit.sources, fit.curvature->normal, Z);
  const double singular_limit = std::min(1e-3 / kEpsilon<T>, 1e12);
  answer.is_minimum = fit.has_converged && noise.freedom > 0 &&
                      inflation.of_atoms < singular_limit &&
                      inflation.of_tau * fit.curvature->jitter() < 0.03 &&
                      *std::min_element(costs.begin(), costs.end()) > std::min(noise.exact, 1e-8) &&
                      Cholesky(fit.curvature->hessian, fit.curvature->jitter()).is_definite;

  bool is_residual_plain = are_clear(costs, noise.source_threshold(fit.cost));
  if (fit.cost > noise.exact) {
    if (!search.spectrum) search.spectrum = scan(problem, fit.residual[0]);
    const Periodogram& energy = *search.spectrum;
    double structure = coloured_share(problem, noise, fit.residual[0]) * fit.cost;
    for (const Peak& peak : energy.peaks(noise.residual_threshold(fit.cost), 1)) {
      answer.missed = Location{wrapped<T>(peak.tau[0]), wrapped<T>(peak.tau[1])};
      structure = std::max(structure, peak.height);
    }
    answer.unexplained = std::sqrt(std::min(structure, fit.cost));
    is_residual_plain = structure == 0 && leaves_only_noise(noise, fit.cost, costs, energy) &&
                        !is_loud_near_any(grid, noise, energy, fit.sources.tau, widths, variance);
  }

  const bool is_plain = answer.is_minimum && is_residual_plain &&
                        inflation.is_below(std::min(kMostInflation, singular_limit / 2)) &&
                        are_resolved(grid, answer.sources, widths) &&
                        is_precise(grid, noise, fit.cost, inflation.of_atoms) && !is_smooth &&
                        !has_aliases(problem, fit.sources, widths);
  if (is_plain) answer.result = Result::kConverged;
  return answer;
}

}  // namespace vhl
