// Levenberg–Marquardt on the sources' locations and coefficients together.
#pragma once

#include <optional>

#include "least_squares.h"

namespace vhl {

struct StoppingRule {
  double tolerance;  // stop when a step promises less than this share of the cost
  Index most_steps;
};

template <class T>
struct Fitted : Evaluation<T> {
  bool has_converged = false;
};

template <class T>
class Refiner {
 public:
  Refiner(LeastSquares<T>& problem, Location widths)
      : problem_(problem),
        longest_move_(kLongestMove * std::min(widths[0], widths[problem.grid.axes - 1])),
        steering_precision_(problem.grid.shape.n > kMostInFullPrecision ? Precision::kSingle
                                                                        : Precision::kFull) {
    const Shape shape = problem.grid.shape;
    // τ is held in double precision, whatever that of the samples.
    const double extent = double(std::max(shape.height, shape.width));
    least_gain_ = std::pow(kEpsilon<double> * extent + 16 * kEpsilon<T>, 2);
  }

  Fitted<T> refine(Sources start, StoppingRule rule) {
    return descend(problem_.evaluate(std::move(start), steering_precision_), rule);
  }

  // The best coefficients for given locations.
  Sources with_best_coefficients(const std::vector<Location>& tau) {
    Evaluation<T> at =
        problem_.evaluate(problem_.matched_filter(tau, problem_.y()), Precision::kFull);
    at.gradient.resize(at.sources.first_tau());
    RealVector step = Cholesky(at.curvature->normal, at.curvature->jitter()).solve(at.gradient);
    step.resize(problem_.unknowns(at.sources.count()));
    return moved(at.sources, step);
  }

  // Takes the step that a converged fit has left, and sums the curvature there in full precision.
  // Then the sources and their error bars are smooth functions of the data, to rounding.
  void polish(Fitted<T>& fit) {
    const bool takes_steps = fit.has_converged;
    for (int pass = 0; pass < kMostPolishingPasses; pass++) {
      const Sources next = takes_steps ? moved(fit.sources, propose(fit, 0).change) : fit.sources;
      Evaluation<T> trial = problem_.evaluate(next, Precision::kFull);
      if (!is_no_worse(trial, fit)) trial = problem_.evaluate(fit.sources, Precision::kFull);
      static_cast<Evaluation<T>&>(fit) = std::move(trial);
      if (!takes_steps) return;
      const Step last = propose(fit, 0);
      if (last.gain > kPolishedGain * fit.cost + least_gain_) continue;
      fit.sources = moved(fit.sources, last.change);  // too short to change anything else
      return;
    }
  }

 private:
  // A step moves no source by more than this share of a peak's width, within which it is linear.
  static constexpr double kLongestMove = 0.3;
  // Up to this many samples, the factorisation costs more than the curvature's sums.
  static constexpr Index kMostInFullPrecision = 32;
  // Below this relative pivot, sums in single precision would have under three digits to steer by.
  static constexpr double kLeastPivotInSingle = 1e-3;
  // The curvature is kept until the sources have changed by this much: in bins, or relatively.
  // Each step then still gains three digits.
  static constexpr double kStaleChange = 1e-3;
  // The damping, relative to the diagonal, after a first rejected step; and at most this times the
  // cost after an accepted one. A damping that follows the cost keeps the convergence quadratic.
  static constexpr double kDamping = 1e-3;
  // Once Gauss–Newton promises under this share of the cost, the residual will stay large, and it
  // would converge only linearly. Newton's method takes over.
  static constexpr double kNewtonGain = 0.05;
  // A Newton step that promises this share of the cost leaves an error near rounding.
  static constexpr double kPolishedGain = 1e-16;
  static constexpr int kMostPolishingPasses = 3;

  struct Step {
    RealVector change;
    double gain;  // the decrease of the cost that it promises
  };

  Fitted<T> descend(Evaluation<T> at, StoppingRule rule) {
    double damping = kDamping * at.cost, staleness = 0;
    for (Index steps = 0; std::isfinite(at.cost); steps++) {
      const Step step = propose(at, damping);
      // A damped step promises less than there is to gain.
      if (step.gain * (1 + 10 * damping) <= rule.tolerance * at.cost + least_gain_) {
        return {std::move(at), true};
      }
      if (steps == rule.most_steps) break;

      const double change = staleness + relative_size(at.sources, step.change);
      const bool renews = change > kStaleChange || at.curvature->epsilon > steering_epsilon();
      Evaluation<T> trial = problem_.evaluate(moved(at.sources, step.change),
                                              renews ? steering_precision_ : Precision::kSkip);
      if (is_no_worse(trial, at)) {
        if (!renews) trial.curvature = at.curvature;
        staleness = renews ? 0 : change;
        at = std::move(trial);
        damping = std::min(damping / 10, kDamping * at.cost);
      } else {
        damping = std::max(30 * damping, kDamping);
      }
    }
    return {std::move(at), false};
  }

  Step propose(const Evaluation<T>& at, double damping) {
    const Curvature& curvature = *at.curvature;
    const auto step_by = [&](const Cholesky& factor) {
      RealVector whitened = factor.forward(at.gradient);
      const double gain = squared_norm(whitened);
      return Step{factor.backward(std::move(whitened), at.sources.first_tau(), longest_move_),
                  gain};
    };
    const Cholesky normal(curvature.normal, damping + curvature.jitter());
    if (normal.smallest_pivot < kLeastPivotInSingle) steering_precision_ = Precision::kFull;
    Step step = step_by(normal);
    if (!(step.gain < kNewtonGain * at.cost)) return step;

    const Cholesky hessian(curvature.hessian, damping + curvature.jitter());
    Step newton = step_by(hessian);
    // A nearly singular Hessian promises far more than it can keep.
    return hessian.is_definite && newton.gain < 4 * step.gain ? newton : step;
  }

  // Near a minimum the cost is flat to rounding, while the gradient still shows the way.
  bool is_no_worse(const Evaluation<T>& trial, const Evaluation<T>& at) const {
    const double rounding = std::sqrt(least_gain_ * at.cost) + 64 * kEpsilon<T> * at.cost;
    return trial.cost <= at.cost + std::min(rounding, 1e-4 * at.cost);
  }

  double steering_epsilon() const {
    return steering_precision_ == Precision::kSingle ? kEpsilon<float> : kEpsilon<T>;
  }

  Sources moved(Sources sources, const RealVector& change) const {
    const Grid& grid = problem_.grid;
    for (Index i = 0; i < Index(sources.coefficients.size()); i++) {
      sources.coefficients[i] += Complex(change[2 * i], change[2 * i + 1]);
    }
    for (Index k = 0; k < sources.count(); k++) {
      for (Index axis = 0; axis < grid.axes; axis++) {
        const double bins = change[sources.first_tau() + k * grid.axes + axis];
        sources.tau[k][axis] += bins / double(grid.size(axis));
      }
    }
    return sources;
  }

  // The largest move of a source in bins, or relative change of its coefficients.
  double relative_size(const Sources& sources, const RealVector& change) const {
    const Index s = problem_.grid.shape.s;
    double size = 0;
    for (Index i = sources.first_tau(); i < Index(change.size()); i++) {
      size = std::max(size, std::abs(change[i]));
    }
    for (Index k = 0; k < sources.count(); k++) {
      double energy = 0, of_change = 0;
      for (Index i = k * s; i < (k + 1) * s; i++) {
        energy += abs2(sources.coefficients[i]);
        of_change += abs2({change[2 * i], change[2 * i + 1]});
      }
      size = std::max(size, std::sqrt(of_change / energy));
    }
    return size;
  }

  LeastSquares<T>& problem_;
  const double longest_move_;  // in bins
  Precision steering_precision_;
  double least_gain_;  // that rounding lets a step show
};

}  // namespace vhl
