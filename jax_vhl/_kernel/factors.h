// M = [L; R], held as L and V = conj(R), so that L·Rᴴ lifts a plain convolution.
#pragma once

#include "dense.h"
#include "memory.h"
#include "tiles.h"

namespace vhl {

// Samples lie row after row, and 1-D data are one row. A factor is laid out with the same stride,
// and zeros between its rows. No sum of two column indices then reaches the stride, so the 1-D
// convolution is the 2-D one.
struct Shape {
  Shape(Index grid_height, Index grid_width, Index basis_size, Index rank)
      : height(grid_height), width(grid_width), n(height * width), s(basis_size), r(rank) {}

  // Each column has s rows of L, and then one of V.
  Index rows() const { return r * (s + 1); }
  // The paper's n1 or n2, along an axis of that size.
  Index block(Index l, Index size) const {
    const Index half = std::max<Index>(size / 2, 1);
    return l < s ? half : size + 1 - half;
  }
  Index entries(Index l) const { return block(l, height) * block(l, width); }
  // From the first entry to the last, with the zeros between.
  Index samples(Index l) const { return (block(l, height) - 1) * width + block(l, width); }
  Index M_size() const { return (s * entries(0) + entries(s)) * r; }
  bool has_gaps() const { return samples(s) > entries(s); }

  // Calls visit(sample, entry) for the entries of a row among the samples from first to last.
  template <class Visit>
  VHL_INLINE void each_entry(Index l, Index first, Index last, const Visit& visit) const {
    const Index run = block(l, width);
    last = std::min(last, samples(l));
    for (Index a = first / width; a * width < last; a++) {
      const Index end = std::min(a * width + run, last), gaps = a * (width - run);
      for (Index j = std::max(a * width, first); j < end; j++) visit(j, j - gaps);
    }
  }

  Index height, width, n, s, r;
};

// A matrix for each factor, such as LᴴL and RᴴR.
struct Pair {
  explicit Pair(Index r) : L(r), R(r) {}

  // From the 4·r² sums of `Factors::add_grams`.
  void read(const double* sums, bool is_hermitian) {
    const Index r = L.n;
    const auto entry = [=](const double* of, Index a, Index b) {
      const bool mirrors = is_hermitian && a > b;
      const double* parts = of + 2 * (mirrors ? b * r + a : a * r + b);
      return Complex(parts[0], is_hermitian && a == b ? 0 : mirrors ? -parts[1] : parts[1]);
    };
    L.fill([&](Index a, Index b) { return entry(sums, a, b); });
    R.fill([&](Index a, Index b) { return std::conj(entry(sums + 2 * r * r, a, b)); });
  }

  Matrix L, R;
};

// Takes (L, R) to (L·P, R·Q).
template <class T>
struct Mixers {
  explicit Mixers(Index r) : L(r, r), V(r, r) {}

  template <class EntryP, class EntryQ>
  Mixers& fill(const EntryP& P, const EntryQ& Q) {
    L.fill(P);
    V.fill([&](Index k, Index m) { return std::conj(Q(k, m)); });
    return *this;
  }

  Mixer<T> L, V;
};

template <class T>
class Factors {
  using V = Vector<T>;

 public:
  explicit Factors(Shape of)
      : shape(of),
        L_length_(vectors<T>(of.samples(0))),
        V_length_(vectors<T>(of.samples(of.s))),
        L_stride_(L_length_ + (is_tiled() ? 3 : 0)),
        columns_(of.r, of.s * L_stride_ + V_length_) {}

  // Row l of column k. Row s is that of V.
  V* row(Index k, Index l) const { return columns_[k] + l * L_stride_; }
  Index length(Index l) const { return l < shape.s ? L_length_ : V_length_; }
  Index length() const { return V_length_; }
  Index row_step() const { return L_stride_; }
  Index column_step() const { return columns_.stride; }
  Tile within(Index l, Tile tile) const { return {tile.first, std::min(tile.last, length(l))}; }

  void clear(Tile tile) {
    each_run(tile, [&](Index at, Index count) { std::fill_n(columns_[0] + at, count, V{}); });
  }

  // This becomes a + t·b, within the tile.
  void set(Tile tile, const Factors& a, double t, const Factors& b) {
    each_run(tile, [&](Index at, Index count) {
      add_scaled(columns_[0] + at, a.columns_[0] + at, T(t), b.columns_[0] + at, count);
    });
  }

  // Adds the real inner products of this with a, and with b, to two sums.
  void add_inners(Tile tile, const Factors& a, const Factors& b, double* sums) const {
    V with_a{}, with_b{};
    each_run(tile, [&](Index at, Index count) {
      const V *x = columns_[0] + at, *u = a.columns_[0] + at, *v = b.columns_[0] + at;
      for (Index j = 0; j < count; j++) {
        with_a.re += x[j].re * u[j].re, with_a.im += x[j].im * u[j].im;
        with_b.re += x[j].re * v[j].re, with_b.im += x[j].im * v[j].im;
      }
    });
    sums[0] += total<T>(with_a.re + with_a.im), sums[1] += total<T>(with_b.re + with_b.im);
  }

  // Adds to the 4·r² sums of LᴴL′ and VᴴV′. With itself, only to their upper triangles.
  __attribute__((noinline)) void add_grams(Tile tile, const Factors& other, double* sums) const {
    const Index r = shape.r;
    each_piece(tile, [&](Index at, Index count, bool is_V) {
      for (Index a = 0; a < r; a++) {
        const Index b = &other == this ? a : 0;
        add_overlaps(sums + 2 * ((is_V * r + a) * r + b), columns_[a] + at, other.columns_[b] + at,
                     column_step(), r - b, count);
      }
    });
  }

  // This becomes, or gains, the mix of another's columns.
  template <bool Adds>
  void mix(Tile tile, const Factors& other, const Mixers<T>& by) {
    each_piece(tile, [&](Index at, Index count, bool is_V) {
      (is_V ? by.V : by.L)
          .template apply<Adds>(other.columns_[0] + at, column_step(), columns_[0] + at,
                                column_step(), count);
    });
  }

  // The squared norms of the blocks of L, or of the rows of R, at vector j.
  template <class Weight>
  VHL_INLINE Real<T> energy(bool of_V, Index j, const Weight& of_column) const {
    const Index rows = of_V ? 1 : shape.s;
    Real<T> sum{};
    for (Index k = 0; k < shape.r; k++) {
      const V* x = row(k, of_V ? shape.s : 0) + j;
      Real<T> own = x->abs2();
      for (Index l = 1; l < rows; l++) own += x[l * L_stride_].abs2();
      sum += own * of_column(k);
    }
    return sum;
  }

  // Projects onto the incoherence set, and says whether that moved anything.
  bool clip(Tile tile, double bound) {
    const auto one = [](Index) { return T(1); };
    bool is_clipped = false;
    for (const bool of_V : {false, true}) {
      const Index first = of_V ? shape.s : 0, last = within(first, tile).last;
      Real<T> most{};
      for (Index j = tile.first; j < last; j++) most = larger(most, energy(of_V, j, one));
      if (!(largest<T>(most) > T(bound))) continue;
      is_clipped = true;
      for (Index j = tile.first; j < last; j++) {
        Real<T> shrink = smaller(T(bound) / energy(of_V, j, one), splat(T(1)));
        for (int i = 0; i < kLanes<T>; i++) shrink[i] = std::sqrt(shrink[i]);
        for (Index k = 0; k < shape.r; k++) {
          for (Index l = first; l < shape.s + of_V; l++) scale_lanes(row(k, l)[j], shrink);
        }
      }
    }
    return is_clipped;
  }

  Shape shape;

 private:
  VHL_INLINE static void scale_lanes(V& x, Real<T> by) { x = x * by; }
  bool is_tiled() const { return V_length_ >= 2 * kTile; }

  // The stretches of one column that lie in a tile. Short factors have their rows end to end.
  template <class Visit>
  VHL_INLINE void each_piece(Tile tile, const Visit& visit) const {
    const bool is_whole = !is_tiled();
    for (Index l = 0; l <= shape.s; l = is_whole && l == 0 ? shape.s : l + 1) {
      const Index count = is_whole && l == 0 ? shape.s * L_length_ : within(l, tile).count();
      visit(l * L_stride_ + tile.first, count, l == shape.s);
    }
  }

  template <class Visit>
  VHL_INLINE void each_run(Tile tile, const Visit& visit) const {
    for (Index at = 0; at < shape.r * column_step(); at += column_step()) {
      if (!is_tiled()) {
        visit(at, shape.s * L_length_ + V_length_);
        continue;
      }
      each_piece(tile, [&](Index offset, Index count, bool) { visit(at + offset, count); });
    }
  }

  Index L_length_, V_length_, L_stride_;
  Rows<T> columns_;
};

template <class T>
Pair grams_of(const Factors<T>& M, Tiles& tiles) {
  const auto add = [&](Tile tile, double* sums) { M.add_grams(tile, M, sums); };
  Pair grams(M.shape.r);
  grams.read(tiles.sum(M.length(), 4 * M.shape.r * M.shape.r, add), true);
  return grams;
}

// L·P and R·Q have the product that L and R have, and each has the Gram matrix Σ.
struct Balancing {
  Matrix P, Q;
  std::vector<double> sigma;
};

inline Balancing balancing(const Pair& grams, double jitter) {
  const Matrix root_L = cholesky(grams.L, jitter), root_R = cholesky(grams.R, jitter);
  const Svd parts = svd(root_L.adjoint() * root_R);
  Balancing found{root_R * parts.V, root_L * parts.U, parts.sigma};
  for (Matrix* each : {&found.P, &found.Q}) {
    each->fill([&](Index i, Index k) { return (*each)(i, k) / std::sqrt(parts.sigma[k]); });
  }
  return found;
}

}  // namespace vhl
