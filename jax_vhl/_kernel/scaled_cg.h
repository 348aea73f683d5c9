// Preconditioned conjugate gradients. `_solvers/scaled_cg.py` is the reference.
#pragma once

#include <array>

#include "descent.h"

namespace vhl {

// The t that minimises a·t + b·t² + c·t³ + d·t⁴, on the downhill side of zero.
inline double minimise_quartic(double a, double b, double c, double d) {
  static const std::array<double, 128> grid = [] {
    std::array<double, 128> steps{};
    for (int i = 0; i < 128; i++) steps[i] = std::pow(10.0, -6 + 10 * i / 127.0);
    return steps;
  }();
  const double sign = (a < 0) - (a > 0);
  double t = sign * grid[0], least = INFINITY;
  for (const double size : grid) {
    const double u = sign * size, value = u * (a + u * (b + u * (c + u * d)));
    if (value < least) least = value, t = u;
  }
  for (int i = 0; i < 4; i++) {
    const double curvature = 2 * b + t * (6 * c + 12 * d * t);
    const double step = (a + t * (2 * b + t * (3 * c + 4 * d * t))) / curvature;
    if (curvature > 0 && std::abs(step) < std::abs(t) / 2) t -= step;
  }
  return t;
}

template <class T>
class ScaledCg {
  using V = Vector<T>;

 public:
  ScaledCg(Lift<T>& lift, Factors<T>& M, const Options& options, double step_size, Progress& at)
      : lift_(lift),
        options_(options),
        step_size_(step_size),
        at_(at),
        shape_(M.shape),
        M_(M),
        gradient_(shape_),
        old_gradient_(shape_),
        direction_(shape_),
        scaled_(shape_),
        moving_(shape_.rows(), lift.transform->size),
        X1_(shape_.s, lift.length),
        X2_(shape_.s, lift.length),
        grams_{Pair(shape_.r), Pair(shape_.r), Pair(shape_.r)},
        own_part_(shape_.r),
        preconditioner_(shape_.r),
        shared_part_(shape_.r) {}

  void evaluate() {
    grams_[0] = grams_of(M_, lift_.tiles);
    lift_.unlift(M_);
    at_.fit = lift_.compare();
  }

  void begin() { arrive(true, 0); }

  // Along the direction, X is a quadratic in the step t, and f is a quartic.
  template <class IsLast>
  void advance(const IsLast& is_last) {
    const Index r = shape_.r, block = 4 * r * r;
    const double* sums = lift_.tiles.sum(M_.length(), 2 + 2 * block, [&](Tile tile, double* out) {
      direction_.set(tile, scaled_, beta_, beta_ > 0 ? direction_ : scaled_);
      direction_.add_inners(tile, gradient_, gradient_, out);
      M_.add_grams(tile, direction_, out + 2);
      direction_.add_grams(tile, direction_, out + 2 + block);
    });
    const double slope = sums[0];
    grams_[2].read(sums + 2, false);
    grams_[1].L.fill([&](Index a, Index b) { return both_ways(grams_[2].L, a, b); });
    grams_[1].R.fill([&](Index a, Index b) { return both_ways(grams_[2].R, a, b); });
    grams_[2].read(sums + 2 + block, true);

    lift_.transform_rows(direction_, moving_);
    lift_.tiles.team.run(shape_.s, [&](Index l, int worker) {
      lift_.vary(moving_, l, X1_[l], worker);
      lift_.average(lift_.convolution(moving_, moving_, l), X2_[l], worker);
    });
    const double t = options_.has_step ? step_size_ : best_step(slope);

    // The spectra move along with the factors, which saves a third of the transforms.
    lift_.tiles.team.run(shape_.rows(), [&](Index i, int) {
      add_scaled(lift_.spectra[i], lift_.spectra[i], T(t), moving_[i], lift_.transform->size);
    });
    at_.fit = lift_.compare([&](Tile tile) {
      for (Index l = 0; l < shape_.s; l++) {
        V *X = lift_.X[l], *linear = X1_[l], *square = X2_[l];
        for (Index j = tile.first; j < tile.last; j++) {
          X[j] = X[j] + (linear[j] + square[j] * T(t)) * T(t);
        }
      }
    });
    if (is_last()) {
      return lift_.tiles.each(M_.length(), [&](Tile tile) { M_.set(tile, M_, t, direction_); });
    }
    for (Matrix Pair::* factor : {&Pair::L, &Pair::R}) {
      const Matrix &G = grams_[0].*factor, &G1 = grams_[1].*factor, &G2 = grams_[2].*factor;
      (grams_[0].*factor).fill([&](Index a, Index b) {
        return G(a, b) + t * (G1(a, b) + t * G2(a, b));
      });
    }
    arrive(false, t);
  }

 private:
  // Moves M by t, and finds the gradient, its preconditioned form, and Polak and Ribière's β.
  void arrive(bool is_first, double t) {
    std::swap(gradient_, old_gradient_);
    lift_.pull(gradient_);
    set_own_part(own_part_, grams_[0], 0);
    const Matrix inverse_L = inverse(grams_[0].L, 16 * kEpsilon<T>);
    const Matrix inverse_R = inverse(grams_[0].R, 16 * kEpsilon<T>);
    preconditioner_.fill([&](Index a, Index b) { return -inverse_R(a, b); },
                         [&](Index a, Index b) { return -inverse_L(a, b); });
    const Index r = shape_.r, of_V = shape_.s;
    const double* overlaps = lift_.tiles.sum(M_.length(), 2 * r * r, [&](Tile tile, double* out) {
      if (!is_first) M_.set(tile, M_, t, direction_);
      gradient_.template mix<true>(tile, M_, own_part_);
      for (Index a = 0; a < r; a++) {
        add_overlaps(out + 2 * r * a, M_.row(a, of_V) + tile.first,
                     gradient_.row(0, of_V) + tile.first, M_.column_step(), r, tile.count());
      }
    });
    // Rᴴ·∇_R f, which is also the adjoint of Lᴴ·∇_L f: the gradient of the r × r core.
    const Matrix core = Matrix(r).fill([&](Index a, Index b) {
      return Complex(overlaps[2 * (a * r + b)], -overlaps[2 * (a * r + b) + 1]);
    });
    const Matrix twice = inverse_R * core * inverse_L;
    shared_part_.fill([&](Index a, Index b) { return std::conj(twice(b, a)) / 2.0; },
                      [&](Index a, Index b) { return twice(a, b) / 2.0; });
    const double* sums = lift_.tiles.sum(M_.length(), 2, [&](Tile tile, double* out) {
      scaled_.template mix<false>(tile, gradient_, preconditioner_);
      if (!options_.has_step) scaled_.template mix<true>(tile, M_, shared_part_);
      scaled_.add_inners(tile, gradient_, is_first ? gradient_ : old_gradient_, out);
    });
    beta_ = options_.conjugate && !is_first ? std::max((sums[1] - sums[0]) / scaled_norm_, 0.0) : 0;
    scaled_norm_ = -sums[0];
    at_.slope = std::sqrt(std::abs(scaled_norm_));
  }

  // Each coefficient is as small as the direction is, so none suffers f's cancellation.
  double best_step(double slope) {
    const double* sums = lift_.tiles.sum(lift_.length, 3, [&](Tile tile, double* out) {
      Real<T> second{}, third{}, fourth{};
      for (Index j = tile.first; j < tile.last; j++) {
        const Real<T> c = lift_.counts(j), w = lift_.weights(c);
        const V e = lift_.measure(lift_.X, j) - lift_.y[j];
        const V e1 = lift_.measure(X1_, j), e2 = lift_.measure(X2_, j);
        Real<T> own_second{}, own_third{}, own_fourth{};
        for (Index l = 0; l < shape_.s; l++) {
          const V x1 = X1_[l][j], x2 = X2_[l][j];
          own_second += lift_.X[l][j].dot(x2) + x1.abs2() * T(0.5);
          own_third += x1.dot(x2), own_fourth += x2.abs2();
        }
        second += w * (e.dot(e2) + e1.abs2() * T(0.5)) - c * own_second;
        third += w * e1.dot(e2) - c * own_third;
        fourth += w * e2.abs2() - c * own_fourth;
      }
      out[0] = total<T>(second), out[1] = total<T>(third), out[2] = total<T>(fourth);
    });
    const auto trace = [&](int i, int j) { return inner(grams_[i].L, grams_[j].R); };
    return minimise_quartic(slope, sums[0] + (trace(0, 2) + trace(1, 1) + trace(2, 0)) / 2,
                            sums[1] + (trace(1, 2) + trace(2, 1)) / 2, (sums[2] + trace(2, 2)) / 2);
  }

  Lift<T>& lift_;
  const Options& options_;
  const double step_size_;
  Progress& at_;
  const Shape shape_;
  Factors<T>& M_;
  Factors<T> gradient_, old_gradient_, direction_, scaled_;
  Rows<T> moving_;   // the direction's spectra
  Rows<T> X1_, X2_;  // X's terms in t and t²
  Pair grams_[3];    // the Gram matrices' terms in 1, t and t²
  Mixers<T> own_part_, preconditioner_;
  Mixers<T> shared_part_;  // takes back half of the core's move from each factor
  double beta_ = 0, scaled_norm_ = 0;
};

}  // namespace vhl
