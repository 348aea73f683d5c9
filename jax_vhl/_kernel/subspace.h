// The signal subspace of a given X, and its first derivatives. `_lifted/subspace.py` is the
// reference, and has the formulas.
//
// H is the lift of X, and G = conj(HᴴH). The subspace is spanned by G's r leading eigenvectors v_k,
// which are held as V in `Factors`: the conjugates of H's right singular vectors.
#pragma once

#include "start.h"

namespace vhl {

template <class T>
class Subspace {
  using Z = std::complex<T>;

 public:
  Subspace(Shape shape, const Z* X, Team& team)
      : shape_(shape),
        tiles_(team),
        lift_(shape, Rows<T>(shape.s + 1, vectors<T>(shape.n)), {true, 1}, tiles_),
        X_(shape.s, lift_.length) {
    read_rows(shape, X, X_, tiles_);
    for (Index l = 0; l < shape.s; l++) size_ += peak(X_[l], lift_.length);
    if (!is_usable()) return;
    for (Index l = 0; l < shape.s; l++) scale(X_[l], T(1 / size_), lift_.length);
  }

  // Whether X is finite and not zero. Nothing else may be called if it is not.
  bool is_usable() const { return std::isnormal(T(size_)); }

  // Writes the v_k, of shape (r, n2).
  void find(Index most_steps, Z* out) {
    // The spectral start takes the lift of conj(basis)·y.
    for (Index j = 0; j < lift_.length; j++) {
      for (Index l = 0; l < shape_.s; l++) lift_.basis[l][j] = X_[l][j].conj();
      lift_.y[j] = Vector<T>::of(1);
    }
    Factors<T> M(shape_);
    const Start start = SpectralStart(lift_, M, most_steps, std::pow(kEpsilon<T>, 0.75)).run();
    for (Index k = 0; k < shape_.r; k++) scale(v(M, k), T(1 / std::sqrt(start.sigma[k])), length());
    write(M, 1, out);
  }

  // The tangent of the subspace `found`, for a tangent of X.
  void push_forward(const Z* found, const Z* dX, Z* out) {
    const Factors<T> point = linearise(found);
    Rows<T> rows(shape_.s, lift_.length);
    read_rows(shape_, dX, rows, tiles_);
    // dG·v has a term through each factor of HᴴH.
    Factors<T> by_tangent(shape_), change(shape_);
    multiply(rows, point, by_tangent);
    multiply(X_, by_tangent, change);
    for (Index k = 0; k < shape_.r; k++) {
      add_scaled(v(change, k), v(change, k), T(1), v(by_tangent, k), length());
    }
    write(solve(point, change), 1 / size_, out);
  }

  // The transpose of `push_forward`, in JAX's convention of conjugate cotangents.
  void pull_back(const Z* found, const Z* cotangent, Z* out) {
    const Factors<T> point = linearise(found);
    Factors<T> gradient = read(cotangent, true);
    const Factors<T> moved = with_left_vectors(solve(point, gradient));
    // The gradient is H* of the sum of the two cross products of these factors.
    Rows<T> spectra(shape_.rows(), lift_.transform->size);
    lift_.transform_rows(point, lift_.spectra);
    lift_.transform_rows(moved, spectra);
    tiles_.team.run(shape_.s, [&](Index l, int worker) {
      Vector<T>* row = lift_.X[l];
      lift_.vary(spectra, l, row, worker);
      for (Index j = 0; j < lift_.length; j++) {
        row[j] = row[j].conj() * lift_.counts(j) * T(1 / size_);
      }
    });
    write_rows(shape_, lift_.X, {0, lift_.length}, out);
  }

 private:
  static constexpr Index kMostSteps = 300;  // of conjugate gradients

  Vector<T>* v(const Factors<T>& M, Index k) const { return M.row(k, shape_.s); }
  Index length() const { return vectors<T>(shape_.samples(shape_.s)); }

  Complex overlap(const Vector<T>* a, const Vector<T>* b) const {
    double sums[2] = {};
    add_overlaps<1>(sums, a, b, 0, length());
    return {sums[0], sums[1]};
  }

  // Factors whose L is zero.
  Factors<T> read(const Z* rows, bool conjugates) const {
    Factors<T> M(shape_);
    for (Index k = 0; k < shape_.r; k++) {
      for (Index l = 0; l <= shape_.s; l++) std::fill_n(M.row(k, l), M.length(l), Vector<T>{});
      shape_.each_entry(shape_.s, 0, shape_.n, [&](Index j, Index entry) {
        const Z value = rows ? rows[k * shape_.entries(shape_.s) + entry] : Z(0);
        set_sample(v(M, k), j, conjugates ? std::conj(value) : value);
      });
    }
    return M;
  }

  void write(const Factors<T>& M, double factor, Z* rows) const {
    for (Index k = 0; k < shape_.r; k++) {
      shape_.each_entry(shape_.s, 0, shape_.n, [&](Index j, Index entry) {
        rows[k * shape_.entries(shape_.s) + entry] = sample(v(M, k), j) * T(factor);
      });
    }
  }

  // With H the lift of these rows, out's L becomes H·R and its R becomes Hᴴ·L.
  void multiply(const Rows<T>& rows, const Factors<T>& M, Factors<T>& out) {
    for (Index l = 0; l < shape_.s; l++) {
      std::copy_n(rows[l], lift_.length, lift_.W[l]);
      scale(lift_.W[l], T(1 / lift_.transform->gain()), lift_.length);
    }
    lift_.transform_rows(M, lift_.spectra);
    lift_.pull(out);
  }

  // The same V, with L = H·R.
  Factors<T> with_left_vectors(const Factors<T>& M) {
    Factors<T> out(shape_);
    multiply(X_, M, out);
    for (Index k = 0; k < shape_.r; k++) std::copy_n(v(M, k), length(), v(out, k));
    return out;
  }

  Factors<T> linearise(const Z* found) {
    Factors<T> point = with_left_vectors(read(found, false));
    const Matrix gram = grams_of(point, tiles_).L;
    for (Index k = 0; k < shape_.r; k++) eigenvalues_.push_back(gram(k, k).real());
    return point;
  }

  // Takes from each v of M its part within the subspace.
  void project_out(const Factors<T>& point, Factors<T>& M) const {
    for (Index k = 0; k < shape_.r; k++) {
      Mixer<T> mixer(shape_.r, 1);
      mixer.fill([&](Index m, Index) { return -overlap(v(point, m), v(M, k)); });
      mixer.template apply<true>(v(point, 0), point.column_step(), v(M, k), 0, length());
    }
  }

  // Solves (λ_k − G)·x_k = b_k outside the subspace, by conjugate gradients for all k at once. If X
  // has rank r, then G is zero there, and one step does. `left` holds the b_k, and is used up.
  Factors<T> solve(const Factors<T>& point, Factors<T>& left) {
    const Index r = shape_.r;
    Factors<T> solution = read(nullptr, false), direction = read(nullptr, false), image(shape_);
    std::vector<double> sizes(r), squares(r), goals(r);
    project_out(point, left);
    for (Index k = 0; k < r; k++) {
      // Cotangents come in the user's units, and their squares may leave the float range.
      sizes[k] = peak(v(left, k), length());
      if (std::isnormal(T(sizes[k]))) scale(v(left, k), T(1 / sizes[k]), length());
      std::copy_n(v(left, k), length(), v(direction, k));
      squares[k] = overlap(v(left, k), v(left, k)).real();
      goals[k] = squares[k] * std::pow(kEpsilon<T>, 1.4);
    }
    bool is_done = false;
    for (Index step = 0; step < kMostSteps && !std::exchange(is_done, true); step++) {
      multiply(X_, with_left_vectors(direction), image);
      project_out(point, image);
      for (Index k = 0; k < r; k++) {
        if (!(squares[k] > goals[k])) continue;
        Vector<T>*pushed = v(image, k), *along = v(direction, k), *residual = v(left, k);
        scale(pushed, T(-1), length());
        add_scaled(pushed, pushed, T(eigenvalues_[k]), along, length());
        const double curvature = overlap(along, pushed).real();
        // With no gap below λ_k the subspace is not determined, and the solve stops where it is.
        if (!(curvature > kEpsilon<T> * eigenvalues_[0] * overlap(along, along).real())) {
          squares[k] = 0;
          continue;
        }
        const T distance = T(squares[k] / curvature);
        add_scaled(v(solution, k), v(solution, k), distance, along, length());
        add_scaled(residual, residual, -distance, pushed, length());
        const double before = std::exchange(squares[k], overlap(residual, residual).real());
        add_scaled(along, residual, T(squares[k] / before), along, length());
        is_done &= !(squares[k] > goals[k]);
      }
    }
    for (Index k = 0; k < r; k++) scale(v(solution, k), T(sizes[k]), length());
    return solution;
  }

  const Shape shape_;
  Tiles tiles_;
  Lift<T> lift_;
  Rows<T> X_;  // over `size_`
  double size_ = 0;
  std::vector<double> eigenvalues_;
};

}  // namespace vhl
