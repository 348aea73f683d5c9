// PGD-VHL. `_solvers/pgd.py` and `_solvers/line_search.py` are the reference.
#pragma once

#include "descent.h"

namespace vhl {

template <class T>
class Pgd {
 public:
  Pgd(Lift<T>& lift, Factors<T>& M, const Options& options, double step_size, Progress& at)
      : lift_(lift),
        options_(options),
        step_size_(step_size),
        at_(at),
        M_(M),
        gradient_(M.shape),
        old_M_(M.shape),
        old_gradient_(M.shape),
        grams_(M.shape.r),
        mixers_(M.shape.r) {}

  // Projects M, and finds X and f there.
  void evaluate() {
    visit([](Tile) {});
  }

  // Finds the gradient where `evaluate` was.
  void begin() {
    differentiate(gradient_);
    at_.slope = std::sqrt(squared_);
  }

  // The step shrinks until f falls enough. The next search starts from Barzilai and Borwein's
  // short step, which mostly passes at once.
  template <class IsLast>
  void advance(const IsLast& is_last) {
    std::swap(M_, old_M_), std::swap(gradient_, old_gradient_);
    const double old_value = value_, old_squared = squared_;
    const double noise = 1e3 * kEpsilon<T> * double(M_.shape.r);
    for (int tries = 0; tries < kMostBacktracks; tries++) {
      const double step = options_.has_step ? step_size_ : at_.next_step;
      visit([&](Tile tile) { M_.set(tile, old_M_, -step, old_gradient_); });
      if (is_last()) return;
      const double overlap = differentiate(old_gradient_);
      // Unless it was clipped, the move is −step·∇f, and its products are known already.
      const Move move =
          at_.is_clipped ? measured_move() : Move{-step * old_squared, -step * overlap, 0};
      // On the edge of the set the gradient stays large, but the projected step vanishes.
      at_.slope = std::sqrt(at_.is_clipped ? move.squared / (step * step) : squared_);
      if (options_.has_step) return;

      const double curvature = move.along_new - move.along_old;
      const double turn = squared_ - 2 * overlap + old_squared;
      // Once a difference of two values of f is rounding, integrate the gradient instead.
      double change = value_ - old_value;
      if (std::abs(change) <= noise) change = move.along_old + curvature / 2;
      if (change <= kSufficientDecrease * move.along_old) {
        const double next = curvature > 0 && turn > 0 ? curvature / turn : 2 * step;
        at_.next_step = std::min(next, 1 / kEpsilon<T>);
        return;
      }
      const double share = move.along_old / (2 * (move.along_old - change));
      at_.next_step = step * (share > 0.1 ? std::min(share, 0.5) : 0.1);
    }
  }

  double value() const { return value_; }
  const Factors<T>& gradient() const { return gradient_; }

 private:
  static constexpr int kMostBacktracks = 40;
  static constexpr double kSufficientDecrease = 1e-4;

  // Inner products of the move with the two gradients, and with itself.
  struct Move {
    double along_old, along_new, squared;
  };

  // One pass moves M, projects it, and takes its Gram matrices.
  template <class Place>
  void visit(const Place& place) {
    const Index r = M_.shape.r;
    const double* sums = lift_.tiles.sum(M_.length(), 1 + 4 * r * r, [&](Tile tile, double* out) {
      place(tile);
      out[0] = options_.project && M_.clip(tile, at_.bound);
      M_.add_grams(tile, M_, out + 1);
    });
    at_.is_clipped = sums[0] > 0;
    grams_.read(sums + 1, true);
    lift_.unlift(M_);
    at_.fit = lift_.compare();
    value_ = objective(at_.fit, grams_, options_.balance);
  }

  // Returns the new gradient's inner product with another.
  double differentiate(const Factors<T>& other) {
    lift_.pull(gradient_);
    set_own_part(mixers_, grams_, options_.balance);
    const double* sums = lift_.tiles.sum(M_.length(), 2, [&](Tile tile, double* out) {
      gradient_.template mix<true>(tile, M_, mixers_);
      gradient_.add_inners(tile, gradient_, other, out);
    });
    squared_ = sums[0];
    return sums[1];
  }

  Move measured_move() {
    if (!move_) move_ = std::make_unique<Factors<T>>(M_.shape);
    const double* sums = lift_.tiles.sum(M_.length(), 4, [&](Tile tile, double* out) {
      move_->set(tile, M_, -1, old_M_);
      move_->add_inners(tile, old_gradient_, gradient_, out);
      move_->add_inners(tile, *move_, *move_, out + 2);
    });
    return {sums[0], sums[1], sums[2]};
  }

  Lift<T>& lift_;
  const Options& options_;
  const double step_size_;
  Progress& at_;
  Factors<T>& M_;
  Factors<T> gradient_, old_M_, old_gradient_;
  std::unique_ptr<Factors<T>> move_;
  Pair grams_;
  Mixers<T> mixers_;
  double value_ = 0, squared_ = 0;  // f, and ‖∇f‖²
};

}  // namespace vhl
