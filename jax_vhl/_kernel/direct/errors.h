// A finished fit in the user's units, with the standard errors that white noise gives it.
// `_sources/verdict/summary.py` is the reference.
#pragma once

#include "least_squares.h"

namespace vhl {

struct SourceEstimate {
  Location tau;                       // in [0, 1), and exact in the user's precision
  Location tau_std;                   // in bins
  std::vector<Complex> coefficients;  // d·h
  std::vector<Complex> h;             // of norm 1, with its largest entry real and positive
  Complex d;
  double d_std;  // the root mean square of d's complex error
};

// gᵀ·N⁻¹·g for the normal matrix N, whose `inverse_factor` is Z. The gradient g is given by its
// entries that are not zero, with their places.
inline double inverse_form(const RealMatrix& Z, const std::vector<std::pair<Index, double>>& g) {
  double sum = 0;
  for (Index i = 0; i < Z.size; i++) {
    double entry = 0;
    for (const auto& [place, value] : g) entry += Z(i, place) * value;
    sum += entry * entry;
  }
  return sum;
}

template <class T>
double wrapped(double tau) {
  const T rounded = T(tau - std::floor(tau));
  return rounded < 1 ? rounded : 0;
}

// The real unknowns have the covariance variance/2·N⁻¹, since the noise is complex.
template <class T>
SourceEstimate estimate_source(const LeastSquares<T>& problem, const Sources& sources, Index k,
                               const RealMatrix& Z, double variance) {
  const Index s = problem.grid.shape.s, axes = problem.grid.axes;
  const Index first_tau = sources.first_tau() + k * axes;
  SourceEstimate source{{0, 0}, {0, 0}, std::vector<Complex>(s), std::vector<Complex>(s), 0, 0};
  for (Index axis = 0; axis < axes; axis++) {
    source.tau[axis] = wrapped<T>(sources.tau[k][axis]);
    source.tau_std[axis] = std::sqrt(variance / 2 * inverse_form(Z, {{first_tau + axis, 1}}));
  }

  const Matrix to_user = problem.to_user(source.tau);
  Index pivot = 0;
  for (Index l = 0; l < s; l++) {
    for (Index m = 0; m < s; m++) {
      source.coefficients[l] += times(to_user(l, m), sources.coefficients[k * s + m]);
    }
    if (std::abs(source.coefficients[l]) > std::abs(source.coefficients[pivot])) pivot = l;
  }
  // Dividing by the largest coefficient first keeps the squares in range.
  const Complex largest = source.coefficients[pivot];
  double squares = 0;
  for (Index l = 0; l < s; l++) {
    source.h[l] = l == pivot ? 1 : largest == 0.0 ? 0 : source.coefficients[l] / largest;
    squares += abs2(source.h[l]);
  }
  for (Complex& entry : source.h) entry /= std::sqrt(squares);
  source.d = largest * std::sqrt(squares);

  // A change δ of the user's coefficients changes d by Re⟨v, δ⟩ along itself, with v = h·d/|d|, and
  // across itself with v = i·(d/|d|)/h[pivot] at the pivot. Both are taken in units of `size`.
  const double size = to_user.peak();
  const Complex direction = largest == 0.0 ? 1 : largest / std::abs(largest);
  std::vector<Complex> along(s), across(s);
  for (Index l = 0; l < s; l++) along[l] = source.h[l] * direction;
  across[pivot] = Complex(0, 1) * direction / source.h[pivot].real();
  double d_variance = 0;
  for (const std::vector<Complex>& v : {along, across}) {
    std::vector<std::pair<Index, double>> gradient;
    Complex with_coefficients = 0;
    for (Index m = 0; m < s; m++) {
      Complex entry = 0;
      for (Index l = 0; l < s; l++) entry += times(std::conj(to_user(l, m)) / size, v[l]);
      gradient.emplace_back(2 * (k * s + m), entry.real());
      gradient.emplace_back(2 * (k * s + m) + 1, entry.imag());
      with_coefficients += times(std::conj(entry), sources.coefficients[k * s + m]);
    }
    for (Index axis = 0; axis < axes; axis++) {
      gradient.emplace_back(first_tau + axis,
                            (with_coefficients * problem.phase_rate(axis)).real());
    }
    d_variance += variance / 2 * inverse_form(Z, gradient);
  }
  source.d_std = size * std::sqrt(d_variance);
  return source;
}

}  // namespace vhl
