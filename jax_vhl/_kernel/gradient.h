// The paper's f(M) and its gradient, in closed form. `_lifted/objective.py` is the reference.
#pragma once

#include "factors.h"
#include "transform.h"

namespace vhl {

// Sample j weighs factor·counts[j] in the data term, or just the factor.
struct Weighting {
  bool is_hankel;
  double factor;
};

// Sums over the samples, with e = A(X) − y, w the weights and c the diagonal of D².
struct Fit {
  double misfit;  // |e|²
  double inner;   // c·|e|², which gives the ends of X little weight
  double data;    // w·|e|²
  double pull;    // w²/c·|e|²
  double lifted;  // c·|X|²
};

template <class T>
class Lift {
  using V = Vector<T>;

 public:
  // `samples` has the s rows of the basis, and then y.
  Lift(Shape of, Rows<T> samples, Weighting weights, Tiles& passes)
      : shape(of),
        length(vectors<T>(of.n)),
        tiles(passes),
        transform(Transform<T>::covering(of.n)),
        basis(std::move(samples)),
        y(basis[of.s]),
        spectra(of.rows(), transform->size),
        X(of.s, length),
        W(of.s, transform->size),
        work(passes.team.size(), transform->size),
        weighting_(weights),
        counts_(1, length),
        support_(of.has_gaps() ? 2 : 0, vectors<T>(of.samples(of.s))) {
    fill_counts();
    if (shape.has_gaps()) fill_support();
  }

  // How often each sample of vector j appears in the lift. Past the end it is 1.
  VHL_INLINE Real<T> counts(Index j) const { return counts_[0][j].re; }
  VHL_INLINE Real<T> inverse_counts(Index j) const { return counts_[0][j].im; }

  VHL_INLINE Real<T> weights(Real<T> counts) const {
    return (weighting_.is_hankel ? counts : splat(T(1))) * T(weighting_.factor);
  }

  // A(Z) at vector j.
  VHL_INLINE V measure(const Rows<T>& Z, Index j) const {
    V sum = Z[0][j] * basis[0][j];
    for (Index l = 1; l < shape.s; l++) sum = sum.plus_product(Z[l][j], basis[l][j]);
    return sum;
  }

  Index row(Index k, Index l) const { return l * shape.r + k; }

  // Calls task(column, row, worker) for each row of the factors.
  template <class Task>
  void each_row(const Task& task) {
    tiles.team.run(shape.rows(), [&](Index i, int worker) {
      const Index l = int(i) / int(shape.r);
      task(i - l * shape.r, l, worker);
    });
  }

  void transform_rows(const Factors<T>& M, Rows<T>& out) {
    each_row([&](Index k, Index l, int) {
      transform->forward(M.row(k, l), M.length(l), out[row(k, l)]);
    });
  }

  // The spectrum of row l of H*(L·Rᴴ), with L and R from two sets of spectra.
  Products<T> convolution(const Rows<T>& of_L, const Rows<T>& of_V, Index l) const {
    return {of_L[row(0, l)], of_L.stride, of_V[row(0, shape.s)], of_V.stride, shape.r, false};
  }

  // H†, from the spectrum of H*.
  void average(const Products<T>& spectrum, V* out, int worker) const {
    transform->inverse(spectrum, work[worker], out, shape.n);
    const T share = T(1 / transform->gain());
    for (Index j = 0; j < length; j++) out[j] = out[j] * (share * inverse_counts(j));
  }

  // The change of row l of X along a direction with these spectra.
  void vary(const Rows<T>& moving, Index l, V* out, int worker) const {
    const Products<T> other_half = convolution(spectra, moving, l);
    Products<T> linear = convolution(moving, spectra, l);
    linear.plus = &other_half;
    average(linear, out, worker);
  }

  // X = H†(L·Rᴴ).
  void unlift(const Factors<T>& M) {
    transform_rows(M, spectra);
    tiles.team.run(shape.s, [&](Index l, int worker) {
      average(convolution(spectra, spectra, l), X[l], worker);
    });
  }

  // Also leaves W = D⁻²·A*(w·e) − X, scaled for its transforms. `prepare(tile)` may first move X.
  template <class Prepare>
  Fit compare(const Prepare& prepare) {
    const T share = T(1 / transform->gain());
    const double* sums = tiles.sum(length, 5, [&](Tile tile, double* out) {
      prepare(tile);
      Real<T> misfit{}, inner{}, data{}, pull{}, lifted{};
      for (Index j = tile.first; j < tile.last; j++) {
        const Real<T> c = counts(j), w = weights(c), ratio = w * inverse_counts(j);
        const V e = measure(X, j) - y[j], weighted = e * (ratio * share);
        Real<T> size{};
        for (Index l = 0; l < shape.s; l++) {
          size += X[l][j].abs2();
          W[l][j] = (X[l][j] * -share).plus_product(weighted, basis[l][j].conj());
        }
        misfit += e.abs2(), inner += c * e.abs2(), data += w * e.abs2();
        pull += w * ratio * e.abs2(), lifted += c * size;
      }
      for (const Real<T>& sum : {misfit, inner, data, pull, lifted}) *out++ = total<T>(sum);
    });
    return {sums[0], sums[1], sums[2], sums[3], sums[4]};
  }
  Fit compare() {
    return compare([](Tile) {});
  }

  void transform_W() {
    tiles.team.run(shape.s, [&](Index l, int) { transform->forward(W[l], length, W[l]); });
  }

  // The spectra of a row of H(W)·R, and of conj(H(W)ᴴ·L), for column k.
  Products<T> correlation(const Rows<T>& of_W, const Rows<T>& of_M, Index k, Index l) const {
    if (l < shape.s) return {of_W[l], 0, of_M[row(k, shape.s)], 0, 1, true};
    return {of_W[0], of_W.stride, of_M[row(k, 0)], shape.r * of_M.stride, shape.s, true};
  }
  Products<T> correlation(Index k, Index l) const { return correlation(W, spectra, k, l); }

  // The part of the gradient that passes through the lift. The rest mixes M's own columns.
  void pull(Factors<T>& gradient) {
    transform_W();
    each_row([&](Index k, Index l, int worker) {
      to_factor(correlation(k, l), l, gradient.row(k, l), worker);
    });
  }

  // Row l of a factor, from its spectrum.
  void to_factor(const Products<T>& spectrum, Index l, V* out, int worker) const {
    transform->inverse(spectrum, work[worker], out, shape.samples(l));
    if (!shape.has_gaps()) return;
    const V* is_entry = support_[l == shape.s];
    for (Index j = 0; j < vectors<T>(shape.samples(l)); j++) out[j] = out[j] * is_entry[j].re;
  }

  const Shape shape;
  const Index length;  // of y, in vectors
  Tiles& tiles;
  const std::shared_ptr<const Transform<T>> transform;
  Rows<T> basis;
  V* const y;
  Rows<T> spectra, X, W, work;

 private:
  void fill_counts() {
    const auto along = [&](Index i, Index size) {
      return std::min({i + 1, size - i, shape.block(0, size)});
    };
    tiles.each(length, [&](Tile tile) {
      Index a = tile.first * kLanes<T> / shape.width, b = tile.first * kLanes<T> % shape.width;
      for (Index j = tile.first; j < tile.last; j++) {
        Real<T> c;
        if (b + kLanes<T> < shape.width) {
          const Real<T> rising = T(b + 1) + lane_numbers<T>();
          const Real<T> falling = T(shape.width - b) - lane_numbers<T>();
          c = smaller(smaller(rising, falling), splat(T(shape.block(0, shape.width))));
          c *= T(along(a, shape.height)), b += kLanes<T>;
        } else {
          for (int i = 0; i < kLanes<T>; i++) {
            c[i] = a < shape.height ? T(along(a, shape.height) * along(b, shape.width)) : 1;
            if (++b == shape.width) a++, b = 0;
          }
        }
        counts_[0][j] = {c, 1 / c};
      }
    });
  }

  void fill_support() {
    for (const Index l : {Index(0), shape.s}) {
      V* is_entry = support_[l == shape.s];
      std::fill_n(is_entry, vectors<T>(shape.samples(l)), V{});
      shape.each_entry(l, 0, shape.n, [&](Index j, Index) { set_sample<T>(is_entry, j, 1); });
    }
  }

  const Weighting weighting_;
  Rows<T> counts_;   // with their inverses as imaginary parts
  Rows<T> support_;  // of L and of V, if there are zeros between their rows
};

// f, using ‖(I − HH†)(LRᴴ)‖² = tr(LᴴL·RᴴR) − ‖D·X‖².
inline double objective(const Fit& fit, const Pair& grams, double balance) {
  double imbalance = 0;
  for (std::size_t i = 0; i < grams.L.values.size(); i++) {
    imbalance += abs2(grams.L.values[i] - grams.R.values[i]);
  }
  return (fit.data + inner(grams.L, grams.R) - fit.lifted) / 2 + balance * imbalance;
}

// What takes M to the rest of the gradient: L·RᴴR, R·LᴴL, and the balance term.
template <class T>
void set_own_part(Mixers<T>& mixers, const Pair& grams, double balance) {
  const auto imbalance = [&](Index a, Index b) {
    return 4 * balance * (grams.L(a, b) - grams.R(a, b));
  };
  mixers.fill([&](Index a, Index b) { return grams.R(a, b) + imbalance(a, b); },
              [&](Index a, Index b) { return grams.L(a, b) - imbalance(a, b); });
}

}  // namespace vhl
