// One trial, from the user's arrays to the user's answer.
#pragma once

#include "pgd.h"
#include "scaled_cg.h"
#include "start.h"
#include "units.h"

namespace vhl {

template <class T>
struct Trial {
  const std::complex<T>*y, *B;
  const bool* mask;             // or null
  const std::complex<T>* init;  // or null
  Numbers numbers;
  std::complex<T>*X, *M;
};

struct Outcome {
  std::int64_t steps;
  double residual;
  Result result;
};

// The theorem takes σ = σ₁/(1 − ε) with ε ≤ 1/3, and any μ above the truth's, which we don't know.
constexpr double kSigmaMargin = 1.5, kMuMargin = 2;

template <class T>
class Solver {
 public:
  Solver(Shape shape, const Options& options, const Trial<T>& trial, Team& team)
      : shape_(shape), options_(options), trial_(trial), tiles_(team) {}

  Outcome run() {
    Rows<T> samples = read_samples(shape_, trial_.y, trial_.B, trial_.mask, tiles_);
    const Units units = to_working_units(shape_, samples, options_.whiten, tiles_);
    if (trial_.init && !std::all_of(trial_.init, trial_.init + shape_.M_size(), is_finite)) {
      return failure(Result::kNonfiniteInput);
    }
    if (units.result != Result::kConverged) return failure(units.result);
    rules_ = {shape_, trial_.numbers, 1, units.y_norm};

    Factors<T> M(shape_);
    bool has_begun = false;
    if constexpr (std::is_same_v<T, double>) {
      // Nobody counts on the exact path of steps that the solver picks itself.
      has_begun = !options_.has_step && !trial_.init && std::abs(std::log10(units.basis_peak)) < 3;
      if (has_begun) descend_roughly(samples, M);
    }
    Lift<T> lift(shape_, std::move(samples), weighting(), tiles_);
    if (!has_begun) {
      adopt(trial_.init ? warm_start(trial_.init, units, M, tiles_) : SpectralStart(lift, M).run(),
            M);
    }
    scale(lift.y, T(1 / rules_.unit), lift.length);
    const auto is_over = [&] { return rules_.of(at_, kEpsilon<T>) != Result::kMaxSteps; };
    descend(lift, M, is_over, [&] { return is_ok(rules_.of_fit(at_.fit)); });
    if (!std::isfinite(at_.slope + at_.fit.misfit)) return failure(Result::kDiverged);

    write_X(shape_, lift.X, units, rules_.unit, lift.W, trial_.X, tiles_);
    write_M(M, units, rules_.unit, trial_.M, tiles_);
    const Index observed =
        trial_.mask ? std::count(trial_.mask, trial_.mask + shape_.n, true) : shape_.n;
    const Result result = rules_.of(at_, kEpsilon<T>);
    const bool is_underdetermined = 2 * observed <= shape_.r * (2 * shape_.s + options_.axes);
    return {at_.steps, rules_.residual(at_.fit),
            is_ok(result) && is_underdetermined ? Result::kTooFewSamples : result};
  }

 private:
  static bool is_finite(std::complex<T> z) {
    return std::isfinite(z.real()) && std::isfinite(z.imag());
  }
  Weighting weighting() const { return {options_.hankel, options_.data_weight}; }

  Outcome failure(Result why) const {
    std::fill_n(trial_.X, shape_.s * shape_.n, T(0));
    std::fill_n(trial_.M, shape_.M_size(), T(0));
    return {at_.steps, 1, why};
  }

  // Takes the unit, the incoherence set's μ·r·σ/n, and the first step from a start.
  template <class U>
  void adopt(const Start& start, const Factors<U>& M) {
    const double n = double(shape_.n), user_sigma = start.unit * rules_.y_norm / std::sqrt(n);
    rules_.unit = start.unit;
    at_.next_step = 0.5 / double(shape_.s);
    if (!options_.project) return;
    at_.bound = options_.has_mu ? trial_.numbers.mu * double(shape_.r) / n
                                : kMuMargin * largest_energy(M, start);
    at_.bound *= options_.has_sigma ? trial_.numbers.sigma / user_sigma : kSigmaMargin;
  }

  // `is_last` says that the residual alone ends the descent, which saves the last gradient.
  template <class U, class IsOver, class IsLast>
  void descend(Lift<U>& lift, Factors<U>& M, const IsOver& is_over, const IsLast& is_last) {
    const auto loop = [&](auto&& method) {
      method.evaluate();
      at_.slope = 0;
      // If the residual already says to stop, the gradient is not needed.
      if (rules_.of_fit(at_.fit) != Result::kMaxSteps) return;
      for (method.begin(); at_.steps < options_.max_steps && !is_over(); at_.steps++) {
        method.advance(is_last);
      }
    };
    if (options_.is_scaled_cg) {
      loop(ScaledCg<U>(lift, M, options_, trial_.numbers.step_size, at_));
    } else {
      loop(Pgd<U>(lift, M, options_, trial_.numbers.step_size, at_));
    }
  }

  // The start and the early steps, in single precision.
  void descend_roughly(const Rows<double>& samples, Factors<double>& M) {
    Rows<float> rough_samples(shape_.s + 1, vectors<float>(shape_.n));
    tiles_.team.run(shape_.s + 1,
                    [&](Index l, int) { convert(samples[l], rough_samples[l], shape_.n); });
    Lift<float> lift(shape_, std::move(rough_samples), weighting(), tiles_);
    Factors<float> rough(shape_);
    adopt(SpectralStart(lift, rough).run(), rough);
    scale(lift.y, float(1 / rules_.unit), lift.length);
    Real<float> signal{};
    for (Index j = 0; j < lift.length; j++) signal += lift.counts(j) * lift.y[j].abs2();
    Handover handover(rules_, total<float>(signal));
    descend(
        lift, rough, [&] { return handover.is_due(at_); },
        [&] { return handover.is_reached(at_.fit); });
    tiles_.team.run(shape_.rows(), [&](Index i, int) {
      const Index k = i % shape_.r, l = i / shape_.r;
      convert(rough.row(k, l), M.row(k, l), shape_.samples(l));
    });
  }

  const Shape shape_;
  const Options& options_;
  const Trial<T>& trial_;
  Tiles tiles_;
  Rules rules_{shape_, {}, 1, 1};
  Progress at_;
};

}  // namespace vhl
