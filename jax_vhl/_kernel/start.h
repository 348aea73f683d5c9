// The first iterate: balanced factors with σ₁ = 1. `_solvers/setup.py` is the reference.
#pragma once

#include "gradient.h"
#include "units.h"

namespace vhl {

struct Start {
  std::vector<double> sigma;  // over σ₁
  double unit;                // σ₁
};

// A chirp has a flat spectrum, so it overlaps with every source.
inline std::vector<Complex> chirp(Index n) {
  std::vector<Complex> values(n);
  const Complex growth = std::polar(1.0, 2 * kPi / double(n));
  Complex value, turn;
  for (Index j = 0; j < n; j++, value *= turn, turn *= growth) {
    if (j % 64 == 0) {  // The recurrence would drift.
      value = std::polar(1 / std::sqrt(double(n)), kPi * double(j * j % (2 * n)) / double(n));
      turn = std::polar(1.0, kPi * double(2 * j + 1) / double(n));
    }
    values[j] = value;
  }
  return values;
}

// As `lanczos_steps` in `_solvers/setup.py`.
inline Index lanczos_steps(Shape shape) {
  const Index samples_per_unknown = shape.n / (shape.r * shape.s);
  if (samples_per_unknown >= 200) return shape.r + 2;
  return samples_per_unknown >= 100 ? shape.r + 4 : 2 * shape.r + 4;
}

// The leading singular triplets of H(A*(y)), by a short run of Lanczos's method.
template <class T>
class SpectralStart {
 public:
  SpectralStart(Lift<T>& lift, Factors<T>& M)
      : SpectralStart(lift, M, lanczos_steps(lift.shape), 0) {}

  // A positive tolerance ends the run once each Ritz pair's relative residual is below it.
  SpectralStart(Lift<T>& lift, Factors<T>& M, Index most_steps, double tolerance)
      : lift_(lift),
        M_(M),
        shape_(lift.shape),
        steps_(std::min(shape_.entries(shape_.s), most_steps)),
        tolerance_(tolerance),
        Q_(steps_ + 1, M.length()),
        chirp_(chirp(shape_.entries(shape_.s))) {}

  Start run() {
    const double size = back_project();
    std::vector<double> diagonal, beside;
    std::fill(Q_[0], Q_[0] + M_.length(), Vector<T>{});
    add_chirp(Q_[0], 0, 1);
    for (Index k = 0; k < steps_; k++) {
      apply(Q_[k], Q_[k + 1]);
      diagonal.push_back(project_out(k + 1));
      if (k + 1 == steps_ || has_converged(diagonal, beside, Q_[k + 1])) break;
      // At a breakdown, as on exact data of low rank, a nudge supplies a new direction.
      const double nudge = kEpsilon<T> * std::abs(diagonal[0]);
      if (!(norm(Q_[k + 1]) > 1e3 * nudge)) add_chirp(Q_[k + 1], k + 1, nudge);
      project_out(k + 1);
      beside.push_back(norm(Q_[k + 1]));
      scale(Q_[k + 1], T(1 / (beside[k] + std::numeric_limits<T>::min())), M_.length());
    }
    const Index steps = Index(diagonal.size());
    const std::vector<double> ritz = diagonalise(diagonal, beside);
    const std::vector<Index> order = descending(diagonal);
    const double first = std::sqrt(diagonal[order[0]]);
    Start start{{}, first * size};
    for (Index k = 0; k < shape_.r; k++) {
      const double square = diagonal[order[k]] / diagonal[order[0]];
      start.sigma.push_back(std::sqrt(std::max(square, kEpsilon<T>)));
    }
    Mixer<T> mixer(steps, shape_.r);
    mixer.fill([&](Index i, Index k) {
      return Complex(ritz[order[k] * steps + i] * std::sqrt(start.sigma[k]));
    });
    lift_.tiles.each(M_.length(), [&](Tile tile) {
      mixer.template apply<false>(Q_[0] + tile.first, Q_.stride, M_.row(0, shape_.s) + tile.first,
                                  M_.column_step(), tile.count());
    });
    lift_.tiles.team.run(shape_.r, [&](Index k, int worker) {
      transform_V(M_.row(k, shape_.s), k);
      for (Index l = 0; l < shape_.s; l++) {
        times_R(k, l, worker);
        scale(M_.row(k, l), T(1 / (first * start.sigma[k])), M_.length(l));
      }
    });
    return start;
  }

 private:
  // `next` is the next Lanczos vector before it is normalised. The test runs at every other step.
  bool has_converged(std::vector<double> diagonal, const std::vector<double>& beside,
                     const Vector<T>* next) {
    const Index steps = Index(diagonal.size());
    if (!(tolerance_ > 0) || steps <= shape_.r || (steps - shape_.r) % 2) return false;
    const std::vector<double> ritz = diagonalise(diagonal, beside);
    const std::vector<Index> order = descending(diagonal);
    const double coupling = norm(next);
    return std::all_of(order.begin(), order.begin() + shape_.r, [&](Index k) {
      return coupling * std::abs(ritz[k * steps + steps - 1]) < tolerance_ * diagonal[k];
    });
  }

  // Leaves the spectrum of A*(y) in W, over a size that keeps the lift's square in range.
  double back_project() {
    double size = std::numeric_limits<T>::min();
    for (Index l = 0; l < shape_.s; l++) {
      Vector<T>* out = lift_.W[l];
      for (Index j = 0; j < lift_.length; j++) out[j] = lift_.y[j] * lift_.basis[l][j].conj();
      size = std::max(size, peak(out, lift_.length));
    }
    for (Index l = 0; l < shape_.s; l++) {
      scale(lift_.W[l], T(1 / (size * lift_.transform->gain())), lift_.length);
    }
    lift_.transform_W();
    return size;
  }

  void transform_V(const Vector<T>* v, Index k) {
    lift_.transform->forward(v, M_.length(), lift_.spectra[lift_.row(k, shape_.s)]);
  }

  void times_R(Index k, Index l, int worker) {
    lift_.to_factor(lift_.correlation(k, l), l, M_.row(k, l), worker);
  }

  // out = conj(HᴴH)·v. Column 0 of M holds what lies between.
  void apply(const Vector<T>* v, Vector<T>* out) {
    transform_V(v, 0);
    lift_.tiles.team.run(shape_.s, [&](Index l, int worker) {
      times_R(0, l, worker);
      lift_.transform->forward(M_.row(0, l), M_.length(l), lift_.spectra[lift_.row(0, l)]);
    });
    lift_.to_factor(lift_.correlation(0, shape_.s), shape_.s, out, 0);
  }

  // Takes from row k its parts along the earlier rows, and returns that along the last of them.
  double project_out(Index k) {
    const double* sums = lift_.tiles.sum(M_.length(), 2 * k, [&](Tile tile, double* out) {
      add_overlaps(out, Q_[k] + tile.first, Q_[0] + tile.first, Q_.stride, k, tile.count());
    });
    Mixer<T> mixer(k, 1);
    mixer.fill([&](Index i, Index) { return Complex(-sums[2 * i], sums[2 * i + 1]); });
    lift_.tiles.each(M_.length(), [&](Tile tile) {
      mixer.template apply<true>(Q_[0] + tile.first, Q_.stride, Q_[k] + tile.first, 0,
                                 tile.count());
    });
    return sums[2 * (k - 1)];
  }

  double norm(const Vector<T>* v) {
    return std::sqrt(*lift_.tiles.sum(M_.length(), 2, [&](Tile tile, double* out) {
      add_overlaps<1>(out, v + tile.first, v + tile.first, 0, tile.count());
    }));
  }

  void add_chirp(Vector<T>* v, Index shift, double size) const {
    const Index n = shape_.entries(shape_.s);
    shape_.each_entry(shape_.s, 0, shape_.n, [&](Index j, Index entry) {
      const Complex value = size * chirp_[entry < shift ? entry - shift + n : entry - shift];
      set_sample(v, j, sample(v, j) + std::complex<T>(value));
    });
  }

  Lift<T>& lift_;
  Factors<T>& M_;
  const Shape shape_;
  const Index steps_;
  const double tolerance_;
  Rows<T> Q_;  // Lanczos's vectors
  const std::vector<Complex> chirp_;
};

// From an M in the user's units.
template <class T>
Start warm_start(const std::complex<T>* given, const Units& units, Factors<T>& M, Tiles& tiles) {
  const Shape shape = M.shape;
  read_factors(given, M, tiles);
  // L and R are brought to one size, so that neither Gram matrix overflows.
  double sizes[2] = {0, 0};
  for (Index k = 0; k < shape.r; k++) {
    for (Index l = 0; l <= shape.s; l++) sizes[l == shape.s] += peak(M.row(k, l), M.length(l));
  }
  for (Index k = 0; k < shape.r; k++) {
    for (Index l = 0; l <= shape.s; l++) {
      scale(M.row(k, l), T(1 / sizes[l == shape.s]), M.length(l));
    }
  }
  const double size = units.from_user.peak();
  Factors<T> changed(shape);
  change_basis(M, units.from_user, size, changed, tiles);
  const Balancing gauge = balancing(grams_of(changed, tiles), 4 * kEpsilon<T>);
  const double first = gauge.sigma[0];
  Mixers<T> mixers(shape.r);
  mixers.fill([&](Index a, Index b) { return gauge.P(a, b) / std::sqrt(first); },
              [&](Index a, Index b) { return gauge.Q(a, b) / std::sqrt(first); });
  tiles.each(M.length(), [&](Tile tile) { M.template mix<false>(tile, changed, mixers); });
  Start start{gauge.sigma, first * size * (sizes[0] * sizes[1] / units.y_norm)};
  for (double& sigma : start.sigma) sigma /= first;
  return start;
}

// The largest squared norm of a block of U or a row of V, the start's singular vectors.
template <class T>
double largest_energy(const Factors<T>& M, const Start& start) {
  std::vector<T> weights;
  for (double sigma : start.sigma) weights.push_back(T(1 / sigma));
  Real<T> most{};
  for (const bool of_V : {false, true}) {
    for (Index j = 0; j < M.length(of_V ? M.shape.s : 0); j++) {
      most = larger(most, M.energy(of_V, j, [&](Index k) { return weights[k]; }));
    }
  }
  return largest<T>(most);
}

}  // namespace vhl
