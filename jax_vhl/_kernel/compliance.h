// K = J·H⁻¹·Jᵀ: how X gives way to a force on it. `_solvers/implicit.py` is the reference.
#pragma once

#include "descent.h"
#include "start.h"

namespace vhl {

// Conjugate gradients on the true Hessian of f, where the lift was last evaluated.
template <class T>
class Compliance {
  using V = Vector<T>;

 public:
  Compliance(Lift<T>& lift, const Factors<T>& M)
      : lift_(lift),
        shape_(M.shape),
        M_(M),
        grams_(grams_of(M, lift.tiles)),
        inverse_L_(inverse(grams_.L, 4 * kEpsilon<T>)),
        left_(shape_),
        direction_(shape_),
        image_(shape_),
        moving_(shape_.rows(), lift.transform->size),
        X1_(shape_.s, lift.length),
        W1_(shape_.s, lift.transform->size),
        preconditioner_(shape_.r),
        of_direction_(shape_.r),
        of_M_(shape_.r) {
    lift.unlift(M), lift.compare(), lift.transform_W();
    const Matrix inverse_R = inverse(grams_.R, 4 * kEpsilon<T>);
    preconditioner_.fill([&](Index a, Index b) { return inverse_R(a, b); },
                         [&](Index a, Index b) { return inverse_L_(a, b); });
    set_own_part(of_direction_, grams_, 0);
  }

  // Replaces a force of size near 1 by the move of X. The move of M is never needed.
  void apply(Rows<T>& force, double tolerance, Index most_steps) {
    spread(force);
    double squared = precondition(0), beta = 0;
    const double goal = tolerance * tolerance * squared;
    for (Index step = 0; step < most_steps && squared > goal; step++) {
      const double length = squared / curve(beta);
      lift_.tiles.team.run(shape_.s, [&](Index l, int) {
        add_scaled(force[l], force[l], T(length), X1_[l], lift_.length);
      });
      const double before = std::exchange(squared, precondition(length));
      beta = squared / before;
    }
  }

 private:
  // Sets the residual to Jᵀ·force, and the force to zero.
  void spread(Rows<T>& force) {
    const T share = T(1 / lift_.transform->gain());
    lift_.tiles.team.run(shape_.s, [&](Index l, int) {
      for (Index j = 0; j < lift_.length; j++) {
        W1_[l][j] = force[l][j] * (share * lift_.inverse_counts(j));
        force[l][j] = V{};
      }
      lift_.transform->forward(W1_[l], lift_.length, W1_[l]);
    });
    lift_.each_row([&](Index k, Index l, int worker) {
      lift_.to_factor(lift_.correlation(W1_, lift_.spectra, k, l), l, left_.row(k, l), worker);
    });
  }

  // Moves the residual against the image, which its preconditioned form then replaces.
  double precondition(double length) {
    return *lift_.tiles.sum(M_.length(), 2, [&](Tile tile, double* out) {
      if (length != 0) left_.set(tile, left_, -length, image_);
      image_.template mix<false>(tile, left_, preconditioner_);
      image_.add_inners(tile, left_, left_, out);
    });
  }

  // Takes the next direction, and finds its images under J and H. Returns its curvature.
  double curve(double beta) {
    const auto turn = [&](Tile tile, double* out) {
      direction_.set(tile, image_, beta, beta > 0 ? direction_ : image_);
      M_.add_grams(tile, direction_, out);
    };
    Pair overlaps(shape_.r);
    overlaps.read(lift_.tiles.sum(M_.length(), 4 * shape_.r * shape_.r, turn), false);
    // H is singular along the gauge (L·P, R·P⁻ᴴ). This makes it definite, and leaves K alone.
    const Matrix gauge = inverse_L_ * overlaps.L * grams_.R;
    of_M_.fill([&](Index a, Index b) { return both_ways(overlaps.R, a, b) + gauge(a, b); },
               [&](Index a, Index b) { return both_ways(overlaps.L, a, b); });

    lift_.transform_rows(direction_, moving_);
    lift_.tiles.team.run(shape_.s,
                         [&](Index l, int worker) { lift_.vary(moving_, l, X1_[l], worker); });
    const T share = T(1 / lift_.transform->gain());
    lift_.tiles.each(lift_.length, [&](Tile tile) {
      for (Index j = tile.first; j < tile.last; j++) {
        const Real<T> ratio = lift_.weights(lift_.counts(j)) * lift_.inverse_counts(j);
        const V weighted = lift_.measure(X1_, j) * (ratio * share);
        for (Index l = 0; l < shape_.s; l++) {
          W1_[l][j] = (X1_[l][j] * -share).plus_product(weighted, lift_.basis[l][j].conj());
        }
      }
    });
    lift_.tiles.team.run(
        shape_.s, [&](Index l, int) { lift_.transform->forward(W1_[l], lift_.length, W1_[l]); });
    lift_.each_row([&](Index k, Index l, int worker) {
      const Products<T> of_misfit = lift_.correlation(lift_.W, moving_, k, l);
      Products<T> spectrum = lift_.correlation(W1_, lift_.spectra, k, l);
      spectrum.plus = &of_misfit;
      lift_.to_factor(spectrum, l, image_.row(k, l), worker);
    });
    return *lift_.tiles.sum(M_.length(), 2, [&](Tile tile, double* out) {
      image_.template mix<true>(tile, direction_, of_direction_);
      image_.template mix<true>(tile, M_, of_M_);
      image_.add_inners(tile, direction_, direction_, out);
    });
  }

  Lift<T>& lift_;
  const Shape shape_;
  const Factors<T>& M_;
  const Pair grams_;
  const Matrix inverse_L_;
  Factors<T> left_, direction_, image_;
  Rows<T> moving_;   // the direction's spectra
  Rows<T> X1_, W1_;  // the changes of X and W along it
  Mixers<T> preconditioner_, of_direction_, of_M_;
};

// A problem in working units, and its solution. `change` takes M's blocks into those units.
template <class T>
struct Rest {
  const std::complex<T>*y, *B, *change, *M;
};

template <class T>
void apply_compliance(Shape shape, const Options& options, const Rest<T>& rest,
                      const std::complex<T>* force, double tolerance, std::complex<T>* move,
                      Team& team) {
  Tiles tiles(team);
  const Index length = vectors<T>(shape.n);
  Rows<T> rows(shape.s, length);
  read_rows(shape, force, rows, tiles);
  double size = 0;
  for (Index l = 0; l < shape.s; l++) size += peak(rows[l], length);
  // A failed trial feels no force, and may hold anything.
  if (!(size > std::numeric_limits<T>::min())) {
    std::fill_n(move, shape.s * shape.n, T(0 * size));
    return;
  }
  for (Index l = 0; l < shape.s; l++) scale(rows[l], T(1 / size), length);

  Units units{Matrix(shape.s), Matrix(shape.s), 1};
  units.from_user.fill([&](Index l, Index m) { return Complex(rest.change[l * shape.s + m]); });
  Factors<T> M(shape);
  const double unit = warm_start(rest.M, units, M, tiles).unit;
  Lift<T> lift(shape, read_samples(shape, rest.y, rest.B, nullptr, tiles),
               {options.hankel, options.data_weight}, tiles);
  scale(lift.y, T(1 / unit), length);
  Compliance<T>(lift, M).apply(rows, tolerance, options.max_steps);
  tiles.each(length, [&](Tile tile) {
    for (Index l = 0; l < shape.s; l++) scale(rows[l] + tile.first, T(size), tile.count());
    write_rows(shape, rows, tile, move);
  });
}

}  // namespace vhl
