// From the user's arrays into working units, where ‖y‖² = n and BᴴB = n·I, and back.
#pragma once

#include "factors.h"
#include "result.h"

namespace vhl {

// The s columns of B as rows, and then y. Missing samples are zero. `mask` may be null.
template <class T>
Rows<T> read_samples(Shape shape, const std::complex<T>* y, const std::complex<T>* B,
                     const bool* mask, Tiles& tiles) {
  Rows<T> rows(shape.s + 1, vectors<T>(shape.n));
  tiles.each(vectors<T>(shape.n), [&](Tile tile) {
    for (Index j = tile.first * kLanes<T>; j < tile.last * kLanes<T>; j++) {
      const bool is_seen = j < shape.n && (!mask || mask[j]);
      for (Index l = 0; l < shape.s; l++) {
        set_sample(rows[l], j, is_seen ? B[j * shape.s + l] : T(0));
      }
      set_sample(rows[shape.s], j, is_seen ? y[j] : T(0));
    }
  });
  return rows;
}

// Calls visit(row of M, i, index in the user's M) for each entry in a tile, and whether it is R's.
template <class T, class Visit>
VHL_INLINE void each_entry(const Factors<T>& M, Tile tile, const Visit& visit) {
  const Shape shape = M.shape;
  for (Index l = 0; l <= shape.s; l++) {
    const Index first = l < shape.s ? l : shape.s * shape.entries(0);
    const Index step = l < shape.s ? shape.s : 1;
    for (Index k = 0; k < shape.r; k++) {
      Vector<T>* row = M.row(k, l);
      shape.each_entry(l, tile.first * kLanes<T>, tile.last * kLanes<T>, [&](Index i, Index entry) {
        visit(row, i, (first + entry * step) * shape.r + k, l == shape.s);
      });
    }
  }
}

template <class T>
void read_factors(const std::complex<T>* from, Factors<T>& M, Tiles& tiles) {
  tiles.each(M.length(), [&](Tile tile) {
    M.clear(tile);
    each_entry(M, tile, [&](Vector<T>* row, Index i, Index at, bool is_R) {
      set_sample(row, i, is_R ? std::conj(from[at]) : from[at]);
    });
  });
}

template <class T>
void write_factors(const Factors<T>& M, Tile tile, std::complex<T>* to) {
  each_entry(M, tile, [&](const Vector<T>* row, Index i, Index at, bool is_R) {
    to[at] = is_R ? std::conj(sample(row, i)) : sample(row, i);
  });
}

// `out` gets each block of L multiplied by change/size, and V as it is.
template <class T>
void change_basis(const Factors<T>& M, const Matrix& change, double size, Factors<T>& out,
                  Tiles& tiles) {
  const Index s = M.shape.s;
  Mixer<T> mixer(s, s);
  mixer.fill([&](Index l, Index m) { return change(m, l) / size; });
  tiles.each(M.length(), [&](Tile tile) {
    for (Index k = 0; k < M.shape.r; k++) {
      mixer.template apply<false>(M.row(k, 0) + tile.first, M.row_step(),
                                  out.row(k, 0) + tile.first, M.row_step(),
                                  M.within(0, tile).count());
      std::copy(M.row(k, s) + tile.first, M.row(k, s) + tile.last, out.row(k, s) + tile.first);
    }
  });
}

struct Units {
  Matrix to_user, from_user;  // B·to_user is the working basis over √n
  double y_norm = 0;
  double basis_peak = 1;  // of the working basis, if it was not made orthogonal
  Result result = Result::kConverged;
};

// Makes the first s rows orthogonal, each of squared norm n, by Gram and Schmidt. Returns R.
template <class T>
Matrix orthogonalise(Shape shape, Rows<T>& rows, Tiles& tiles) {
  const Index length = vectors<T>(shape.n);
  const double n = double(shape.n);
  Matrix R(shape.s);
  for (Index l = 0; l < shape.s; l++) {
    const auto overlaps = [&] {
      return tiles.sum(length, 2 * (l + 1), [&](Tile tile, double* sums) {
        add_overlaps(sums, rows[l] + tile.first, rows[0] + tile.first, rows.stride, l + 1,
                     tile.count());
      });
    };
    // A second pass mends what cancellation left of the first.
    for (int pass = 0; pass < 3; pass++) {
      const double* sums = overlaps();
      double left = sums[2 * l];
      Mixer<T> mixer(l, 1);
      mixer.fill([&](Index k, Index) {
        const Complex overlap = Complex(sums[2 * k], -sums[2 * k + 1]) / n;
        R(k, l) += overlap, left -= n * abs2(overlap);
        return -overlap;
      });
      const bool is_last = left > sums[2 * l] / 2 || pass == 2;
      R(l, l) = std::sqrt(left / n);
      tiles.each(length, [&](Tile tile) {
        mixer.template apply<true>(rows[0] + tile.first, rows.stride, rows[l] + tile.first, 0,
                                   tile.count());
        if (is_last) scale(rows[l] + tile.first, T(1 / R(l, l).real()), tile.count());
      });
      if (is_last) break;
    }
  }
  return R;
}

// As `whiten` in `_operators/measurement.py`. Without `whitens` the basis is only checked.
template <class T>
Units to_working_units(Shape shape, Rows<T>& rows, bool whitens, Tiles& tiles) {
  const Index s = shape.s, length = vectors<T>(shape.n);
  const double root = std::sqrt(double(shape.n));
  Units units{Matrix(s, 1 / root), Matrix(s, root)};
  const auto failed = [&](Result why) { return units.result = why, units; };

  // Dividing by each row's peak first keeps squares from overflowing.
  std::vector<double> peaks(s + 1);
  Rows<T> copy(whitens ? 0 : s, length);
  Rows<T>& basis = whitens ? rows : copy;
  tiles.team.run(s + 1, [&](Index l, int) {
    peaks[l] = peak(rows[l], length);
    Vector<T>* out = l < s ? basis[l] : rows[l];
    const T factor = T(peaks[l] > 0 ? 1 / peaks[l] : 1);
    for (Index j = 0; j < length; j++) out[j] = rows[l][j] * factor;
  });
  const double y_length = std::sqrt(*tiles.sum(length, 2, [&](Tile tile, double* sums) {
    add_overlaps<1>(sums, rows[s] + tile.first, rows[s] + tile.first, 0, tile.count());
  }));
  units.y_norm = y_length * peaks[s];
  for (double size : peaks) {
    if (!std::isfinite(size) || !std::isfinite(T(units.y_norm))) {
      return failed(Result::kNonfiniteInput);
    }
  }
  if (peaks[s] == 0) return failed(Result::kZeroData);
  scale(rows[s], T(root / y_length), length);

  const Matrix R = orthogonalise(shape, basis, tiles), inverse = upper_inverse(R);
  double condition = 0;  // with each column of R scaled to a peak of 1
  for (Index l = 0; l < s; l++) {
    double size = 0;
    for (Index k = 0; k <= l; k++) size = std::max(size, abs2(R(k, l)));
    for (Index m = l; m < s; m++) condition += size * abs2(inverse(l, m));
  }
  if (!(condition < 1 / std::pow(100 * kEpsilon<T>, 2))) return failed(Result::kRankDeficientBasis);
  if (whitens) {
    units.to_user.fill([&](Index l, Index m) { return inverse(l, m) / (root * peaks[l]); });
    units.from_user.fill([&](Index l, Index m) { return R(l, m) * (root * peaks[m]); });
  } else {
    units.basis_peak = *std::max_element(peaks.begin(), peaks.end() - 1);
  }
  return units;
}

// An (s, n) array into s rows.
template <class T>
void read_rows(Shape shape, const std::complex<T>* from, Rows<T>& to, Tiles& tiles) {
  tiles.each(vectors<T>(shape.n), [&](Tile tile) {
    for (Index l = 0; l < shape.s; l++) {
      for (Index j = tile.first * kLanes<T>; j < tile.last * kLanes<T>; j++) {
        set_sample(to[l], j, j < shape.n ? from[l * shape.n + j] : T(0));
      }
    }
  });
}

template <class T>
void write_rows(Shape shape, const Rows<T>& from, Tile tile, std::complex<T>* to) {
  for (Index l = 0; l < shape.s; l++) {
    for (Index j = tile.first * kLanes<T>; j < std::min(tile.last * kLanes<T>, shape.n); j++) {
      to[l * shape.n + j] = sample(from[l], j);
    }
  }
}

// X in the user's units. `unit` is the working size that counts as 1.
template <class T>
void write_X(Shape shape, const Rows<T>& X, const Units& units, double unit, Rows<T>& spare,
             std::complex<T>* to, Tiles& tiles) {
  Mixer<T> mixer(shape.s, shape.s);
  mixer.fill([&](Index l, Index m) { return units.to_user(m, l) * units.y_norm * unit; });
  tiles.each(vectors<T>(shape.n), [&](Tile tile) {
    mixer.template apply<false>(X[0] + tile.first, X.stride, spare[0] + tile.first, spare.stride,
                                tile.count());
    write_rows(shape, spare, tile, to);
  });
}

// M in the user's units, and balanced there. It is used up.
template <class T>
void write_M(Factors<T>& M, const Units& units, double unit, std::complex<T>* to, Tiles& tiles) {
  const double size = units.to_user.peak();
  Factors<T> changed(M.shape);
  change_basis(M, units.to_user, size, changed, tiles);
  const Balancing gauge = balancing(grams_of(changed, tiles), 4 * kEpsilon<T>);
  const double root = std::sqrt(size * units.y_norm) * std::sqrt(unit);
  Mixers<T> mixers(M.shape.r);
  mixers.fill([&](Index a, Index b) { return gauge.P(a, b) * root; },
              [&](Index a, Index b) { return gauge.Q(a, b) * root; });
  tiles.each(M.length(), [&](Tile tile) {
    M.template mix<false>(tile, changed, mixers);
    write_factors(M, tile, to);
  });
}

}  // namespace vhl
