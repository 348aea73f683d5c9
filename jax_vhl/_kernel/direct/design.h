// Whether the basis and the mask let other sources fit as well as the true ones. No residual can
// show that. `basis_traits` in `_sources/models/spectra.py` is the reference.
#pragma once

#include "least_squares.h"
#include "periodogram.h"

namespace vhl {

// The matched filter: the energy of a vector that one source would explain, at each τ.
template <class T>
Periodogram scan(LeastSquares<T>& problem, const Vector<T>* vector) {
  const auto product = [&](Index l, Index j) { return problem.samples[l][j] * vector[j].conj(); };
  return Periodogram::of<T>(problem.grid, problem.tiles, problem.grid.shape.s, product);
}

// The width of a peak in bins along each axis. It is 1 unless a mask shortens the aperture.
inline Location resolution(const Grid& grid, const bool* mask) {
  Location widths{1, 1};
  if (!mask) return widths;
  double count = 0, sums[2] = {}, squares[2] = {};
  for (Index a = 0; a < grid.shape.height; a++) {
    for (Index b = 0; b < grid.shape.width; b++) {
      if (!mask[a * grid.shape.width + b]) continue;
      const double index[2] = {double(grid.axes == 2 ? a : b), double(b)};
      count++;
      for (Index axis = 0; axis < 2; axis++) {
        sums[axis] += index[axis];
        squares[axis] += index[axis] * index[axis];
      }
    }
  }
  for (Index axis = 0; axis < grid.axes; axis++) {
    const double variance = squares[axis] / count - std::pow(sums[axis] / count, 2);
    widths[axis] = std::max(double(grid.size(axis)) / std::sqrt(12 * variance + 1), 1.0);
  }
  return widths;
}

// Whether the basis is so smooth that a change of h can pass for a shift of τ.
//
// The statistic estimates the squared Frobenius norm of Qᴴ·(Q moved by one sample)/n, from about
// 256 pairs of neighbours. It is s for a smooth basis, and near 0 for a random one. One smooth
// column alone, such as a constant, gives 1 and mimics no shift.
template <class T>
bool mimics_shift(const LeastSquares<T>& problem) {
  const Index n = problem.grid.shape.n, s = problem.grid.shape.s;
  if (s == 1) return false;
  Matrix overlap(s);
  std::vector<Complex> here(s), next(s);
  double weight = 0;
  for (Index j = 0; j + 1 < n; j += std::max<Index>(n / 256, 1)) {
    double energy_here = 0, energy_next = 0;
    for (Index l = 0; l < s; l++) {
      here[l] = std::conj(sample(problem.samples[l], j));
      next[l] = sample(problem.samples[l], j + 1);
      energy_here += abs2(here[l]);
      energy_next += abs2(next[l]);
    }
    weight += std::sqrt(energy_here * energy_next) / double(s);
    for (Index l = 0; l < s; l++) {
      for (Index m = 0; m < s; m++) overlap(l, m) += times(here[l], next[m]);
    }
  }
  // If no two neighbours are observed this is NaN, which counts as smooth.
  return !(inner(overlap, overlap) / (weight * weight) < std::max(1.3, 0.4 * double(s)));
}

// Whether a spectrum that peaks at zero has a second peak nearly as high, outside the main lobe.
inline bool has_second_peak(const Grid& grid, const Periodogram& spectrum, Location widths) {
  const double high = std::pow(0.6, double(grid.axes)) * spectrum.at(Location{0, 0});
  bool has_one = false;
  spectrum.each_point_above(high, [&](Index point) {
    const Location tau = spectrum.location(point);
    for (Index axis = 0; axis < grid.axes; axis++) {
      const double bins = std::min(tau[axis], 1 - tau[axis]) * double(grid.size(axis));
      has_one |= bins >= 0.99 * widths[axis];
    }
  });
  return has_one;
}

// Whether the rows of the basis fall into orthogonal classes on periodic sets of samples, as an
// alias needs. The class of the largest row is |⟨that row, each row⟩|², and its spectrum shows
// that.
template <class T>
bool is_periodic(LeastSquares<T>& problem, Location widths) {
  const Grid& grid = problem.grid;
  const Rows<T>& basis = problem.samples;
  const Index s = grid.shape.s;

  Index anchor = 0;
  T largest_energy = 0;
  for (Index j = 0; j < vectors<T>(grid.shape.n); j++) {
    Real<T> energy{};
    for (Index l = 0; l < s; l++) energy += basis[l][j].abs2();
    for (int lane = 0; lane < kLanes<T>; lane++) {
      if (!(energy[lane] > largest_energy)) continue;
      largest_energy = energy[lane];
      anchor = j * kLanes<T> + lane;
    }
  }
  std::vector<std::complex<T>> row;
  for (Index l = 0; l < s; l++) row.push_back(std::conj(sample(basis[l], anchor)) / largest_energy);

  const auto window = Periodogram::of<T>(grid, problem.tiles, 1, [&](Index, Index j) {
    Vector<T> overlap{};
    for (Index l = 0; l < s; l++)
      overlap = overlap.plus_product(basis[l][j], Vector<T>::of(row[l]));
    return Vector<T>(overlap.abs2(), Real<T>{});
  });
  return has_second_peak(grid, window, widths);
}

// Whether a source elsewhere can give nearly the samples that one of these gives: whether the
// matched filter of that source's own signal has a second peak. This takes s transforms a source,
// so it is tried only if the design is periodic, as a short random one may also be by chance.
template <class T>
bool has_aliases(LeastSquares<T>& problem, const Sources& sources, Location widths) {
  if (!is_periodic(problem, widths)) return false;
  const Grid& grid = problem.grid;
  const Rows<T> psf(1, vectors<T>(grid.shape.n));
  for (Index k = 0; k < sources.count(); k++) {
    Mixer<T> mixer(grid.shape.s, 1);
    mixer.fill([&](Index l, Index) { return sources.coefficients[k * grid.shape.s + l]; });
    mixer.template apply<false>(problem.samples[0], problem.samples.stride, psf[0], 0,
                                vectors<T>(grid.shape.n));
    if (has_second_peak(grid, scan(problem, psf[0]), widths)) return true;
  }
  return false;
}

}  // namespace vhl
