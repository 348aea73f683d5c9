// The two outputs of a direct fit that have a value for each sample. Each is a call of its own, so
// that a program which does not use it does not pay for it.
#pragma once

#include "least_squares.h"

namespace vhl {

// From an array of shape (r, axes).
template <class T>
std::vector<Location> read_locations(const Grid& grid, const T* tau) {
  std::vector<Location> locations(grid.shape.r);
  for (Index i = 0; i < grid.shape.r * grid.axes; i++) {
    locations[i / grid.axes][i % grid.axes] = tau[i];
  }
  return locations;
}

// X = Σ_k c_k·a_kᵀ, of shape (s, n), from coefficients of shape (s, r).
template <class T>
void write_data_matrix(const Grid& grid, const T* tau, const std::complex<T>* coefficients,
                       std::complex<T>* X, Team& team) {
  const Index r = grid.shape.r, s = grid.shape.s;
  const std::vector<Location> locations = read_locations(grid, tau);
  const Steering<T> steering(grid, locations);
  std::vector<Complex> to_centre;
  for (const Location& each : locations) to_centre.push_back(std::conj(grid.centre_phase(each)));
  Mixer<T> mixer(r, s);
  mixer.fill([&](Index k, Index l) { return times(coefficients[l * r + k], to_centre[k]); });

  const auto scratch = for_each_worker<Rows<T>>(team, r + s, kBlockVectors<T>);
  grid.each_block(team, [&](Block block, Index, int worker) {
    const Rows<T>& rows = scratch[worker];
    for (Index k = 0; k < r; k++) steering.fill(block, k, rows[k]);
    mixer.template apply<false>(rows[0], rows.stride, rows[r], rows.stride, block.length<T>());
    for (Index l = 0; l < s; l++) write_block(block, rows[r + l], 0, 1, X + l * grid.shape.n);
  });
}

// B·h, of shape (n, r). An entry of B that is not finite, as at a missing sample, counts as zero.
template <class T>
void write_psfs(const Grid& grid, const std::complex<T>* B, const std::complex<T>* h,
                std::complex<T>* psfs, Team& team) {
  const Index r = grid.shape.r, s = grid.shape.s;
  Mixer<T> mixer(s, r);
  mixer.fill([&](Index l, Index k) { return h[l * r + k]; });

  const auto scratch = for_each_worker<Rows<T>>(team, s + r, kBlockVectors<T>);
  grid.each_block(team, [&](Block block, Index, int worker) {
    const Rows<T>& rows = scratch[worker];
    read_block(block, B, s, nullptr, rows[0], rows.stride);
    for (Index l = 0; l < s; l++) {
      for (Index j = 0; j < block.length<T>(); j++) {
        Vector<T>& entry = rows[l][j];
        const auto is_finite = entry.re * T(0) + entry.im * T(0) == T(0);
        entry = {is_finite ? entry.re : Real<T>{}, is_finite ? entry.im : Real<T>{}};
      }
    }
    mixer.template apply<false>(rows[0], rows.stride, rows[s], rows.stride, block.length<T>());
    write_block(block, rows[s], rows.stride, r, psfs);
  });
}

}  // namespace vhl
