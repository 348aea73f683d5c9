// Inner products between the rows of two small matrices, where a direct fit spends most of its
// time.
#pragma once

#include "../vectors.h"

namespace vhl {

// Lane i of the lower or the upper halves, when two vectors are cut into runs of 2·Half lanes.
template <int Lanes, int Half, int Upper>
constexpr int half_of_pair(int i) {
  return (i & Half ? Lanes + i - Half : i) + Upper * Half;
}

// Adds the sum of each vector's lanes to as many numbers. Two vectors share each addition, which
// takes a third of the instructions that summing them one by one does.
template <class T, int Count, int Half = 1>
VHL_INLINE void add_totals(const Real<T> (&vectors)[Count], double* totals) {
  constexpr int W = kLanes<T>;
  if constexpr (Half == W) {
#pragma GCC unroll 8
    for (int i = 0; i < Count * W; i++) totals[i] += vectors[i / W][i % W];
  } else if constexpr (Count == 1) {
    Real<T> folded = vectors[0];
    static_assert(W == 2 * Half, "It takes at least half as many vectors as one has lanes.");
    folded += shuffle<T, flipped<Half>>(folded, folded);
    for (int i = 0; i < Half; i++) totals[i] += folded[i];
  } else {
    Real<T> merged[Count / 2];
#pragma GCC unroll 4
    for (int i = 0; i < Count / 2; i++) {
      const Real<T> a = vectors[2 * i], b = vectors[2 * i + 1];
      merged[i] =
          shuffle<T, half_of_pair<W, Half, 0>>(a, b) + shuffle<T, half_of_pair<W, Half, 1>>(a, b);
    }
    add_totals<T, Count / 2, 2 * Half>(merged, totals);
  }
}

// Rows of vectors that lie a fixed number of vectors apart.
template <class T>
struct RowRange {
  const Vector<T>* first;
  Index stride, count;

  // A row past the end is the last one again, so that loops can take rows two at a time.
  const Vector<T>* operator[](Index row) const { return first + std::min(row, count - 1) * stride; }
};

// Adds Σ conj(b[m])·a[k], for each row k of a and m of b, to the pair of sums at
// 2·(k·sums_stride + m). Two rows of each are taken at once, so that each load serves twice.
template <class T>
__attribute__((noinline)) void add_products(RowRange<T> a, RowRange<T> b, Index length,
                                            double* sums, Index sums_stride) {
  for (Index k = 0; k < a.count; k += 2) {
    for (Index m = 0; m < b.count; m += 2) {
      const Vector<T>*a0 = a[k], *a1 = a[k + 1], *b0 = b[m], *b1 = b[m + 1];
      Vector<T> p00{Real<T>{}, Real<T>{}}, p01 = p00, p10 = p00, p11 = p00;
      for (Index j = 0; j < length; j++) {
        const Vector<T> x0 = a0[j], x1 = a1[j], y0 = b0[j].conj(), y1 = b1[j].conj();
        p00 = p00.plus_product(x0, y0), p01 = p01.plus_product(x0, y1);
        p10 = p10.plus_product(x1, y0), p11 = p11.plus_product(x1, y1);
      }
      double* upper = sums + 2 * (k * sums_stride + m);
      double* lower = upper + 2 * sums_stride;
      const Real<T> parts[8] = {p00.re, p00.im, p01.re, p01.im, p10.re, p10.im, p11.re, p11.im};
      double totals[8] = {};
      add_totals<T, 8>(parts, totals);
      const bool has_lower = k + 1 < a.count;
      if (has_lower && m + 1 < b.count) {
        for (int i = 0; i < 4; i++) upper[i] += totals[i];
        for (int i = 0; i < 4; i++) lower[i] += totals[4 + i];
        continue;
      }
      for (Index i = 0; i < 2 * std::min<Index>(2, b.count - m); i++) {
        upper[i] += totals[i];
        if (has_lower) lower[i] += totals[4 + i];
      }
    }
  }
}

}  // namespace vhl
