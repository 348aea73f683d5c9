// Passes along the samples, in tiles that stay in cache, and the loops that run inside a tile.
#pragma once

#include <vector>

#include "dense.h"
#include "team.h"
#include "vectors.h"

namespace vhl {

// In vectors. Long rows take longer tiles, which the memory streams better.
constexpr Index kTile = 32, kLongestTile = 128;

// A range of vectors.
struct Tile {
  Index first, last;
  Index count() const { return last - first; }
};

// Sums are taken within each tile, and then over the tiles in order and in double precision. So
// they do not depend on the threads, and single precision loses nothing to the length.
class Tiles {
 public:
  explicit Tiles(Team& workers) : team(workers) {}

  template <class Task>
  void each(Index length, const Task& task) {
    const Index count = tiles(length), batch = std::max<Index>(count / 16, 1);
    const Index size = tile_size(length);
    team.run((count + batch - 1) / batch, [&](Index k, int) {
      for (Index i = k * batch; i < std::min((k + 1) * batch, count); i++) {
        task(Tile{i * size, i + 1 < count ? (i + 1) * size : length});
      }
    });
  }

  // task(tile, sums) adds to so many sums. What is returned lasts until the next call.
  template <class Task>
  const double* sum(Index length, Index sums, const Task& task) {
    const Index stride = (sums + 7) / 8 * 8, count = tiles(length);
    if (Index(partial_.size()) < stride * count) partial_.resize(stride * count);
    each(length, [&](Tile tile) {
      double* own = partial_.data() + tile.first / tile_size(length) * stride;
      std::fill(own, own + sums, 0.0);
      task(tile, own);
    });
    for (Index i = 1; i < count; i++) {
      for (Index k = 0; k < sums; k++) partial_[k] += partial_[i * stride + k];
    }
    return partial_.data();
  }

  Team& team;

 private:
  // The last takes the remainder too.
  static Index tiles(Index length) { return std::max<Index>(length / tile_size(length), 1); }
  static Index tile_size(Index length) {
    return std::clamp<Index>(length / 16, kTile, kLongestTile);
  }

  std::vector<double> partial_;
};

// out = a + t·b
template <class T>
VHL_INLINE void add_scaled(Vector<T>* out, const Vector<T>* a, T t, const Vector<T>* b,
                           Index count) {
  for (Index j = 0; j < count; j++) out[j] = a[j] + b[j] * t;
}

template <class T>
VHL_INLINE void scale(Vector<T>* row, T factor, Index count) {
  for (Index j = 0; j < count; j++) row[j] = row[j] * factor;
}

template <class T>
double peak(const Vector<T>* row, Index count) {
  Real<T> most{}, zero{};
  for (Index j = 0; j < count; j++) {
    most = larger(most, row[j].peak());
    zero += row[j].re * T(0) + row[j].im * T(0);  // NaN unless the row is finite
  }
  return largest<T>(most) + total<T>(zero);
}

// Adds Σ conj(a)·b, for K rows of b, to as many pairs of sums.
template <int K, class T>
VHL_INLINE void add_overlaps(double* sums, const Vector<T>* a, const Vector<T>* b, Index b_step,
                             Index count) {
  Vector<T> of_re[K] = {}, of_im[K] = {};  // Apart, so that no sum waits for another.
  for (Index j = 0; j < count; j++) {
#pragma GCC unroll 4
    for (int k = 0; k < K; k++) {
      of_re[k] = of_re[k] + b[k * b_step + j] * a[j].re;
      of_im[k] = of_im[k] + b[k * b_step + j] * a[j].im;
    }
  }
#pragma GCC unroll 4
  for (int k = 0; k < K; k++) {
    const Complex sum = (of_re[k] - of_im[k].times_i()).sum();
    sums[2 * k] += sum.real(), sums[2 * k + 1] += sum.imag();
  }
}

template <class T>
VHL_INLINE void add_overlaps(double* sums, const Vector<T>* a, const Vector<T>* b, Index b_step,
                             Index rows, Index count) {
  Index k = 0;
  for (; k + 2 <= rows; k += 2) add_overlaps<2>(sums + 2 * k, a, b + k * b_step, b_step, count);
  if (k < rows) add_overlaps<1>(sums + 2 * k, a, b + k * b_step, b_step, count);
}

// A matrix that combines rows: out[m] = Σ in[k]·G(k, m).
template <class T>
class Mixer {
 public:
  Mixer(Index inputs, Index outputs) : inputs_(inputs), outputs_(outputs), G_(inputs * outputs) {}

  template <class Entry>
  Mixer& fill(const Entry& entry) {
    for (Index k = 0; k < inputs_; k++) {
      for (Index m = 0; m < outputs_; m++) G_[k * outputs_ + m] = std::complex<T>(entry(k, m));
    }
    return *this;
  }

  template <bool Adds>
  __attribute__((noinline)) void apply(const Vector<T>* in, Index in_step, Vector<T>* out,
                                       Index out_step, Index count) const {
    Index m = 0;
    for (; m + 4 <= outputs_; m += 4) block<4, Adds>(m, in, in_step, out, out_step, count);
    for (; m < outputs_; m++) block<1, Adds>(m, in, in_step, out, out_step, count);
  }

 private:
  template <int K, bool Adds>
  VHL_INLINE void block(Index first, const Vector<T>* in, Index in_step, Vector<T>* out,
                        Index out_step, Index count) const {
    const Index inputs = inputs_, outputs = outputs_;
    const std::complex<T>* G = G_.data() + first;
    out += first * out_step;
    for (Index j = 0; j < count; j++) {
      Vector<T> sums[K];
#pragma GCC unroll 4
      for (int m = 0; m < K; m++) sums[m] = Adds ? out[m * out_step + j] : Vector<T>{};
      for (Index k = 0; k < inputs; k++) {
        const Vector<T> x = in[k * in_step + j];
#pragma GCC unroll 4
        for (int m = 0; m < K; m++) {
          sums[m] = sums[m].plus_product(x, Vector<T>::of(G[k * outputs + m]));
        }
      }
#pragma GCC unroll 4
      for (int m = 0; m < K; m++) out[m * out_step + j] = sums[m];
    }
  }

  Index inputs_, outputs_;
  std::vector<std::complex<T>> G_;
};

}  // namespace vhl
