// The sample grid, cut into blocks that stay in cache, and the exponentials exp(−2πi·τ·j) on them.
#pragma once

#include <array>
#include <vector>

#include "../factors.h"

namespace vhl {

constexpr Index kBlockSamples = 128;
template <class T>
constexpr Index kBlockVectors = kBlockSamples / kLanes<T>;

// A location along each axis of the grid. 1-D data use only the first.
using Location = std::array<double, 2>;

// A run of consecutive samples, in the row-major order of the grid.
struct Block {
  Index first, samples;

  template <class T>
  Index offset() const {
    return first / kLanes<T>;
  }
  template <class T>
  Index length() const {
    return vectors<T>(samples);
  }
};

// Unlike std::complex's product, this one makes no call to check for NaN.
VHL_INLINE Complex times(Complex a, Complex b) {
  return {a.real() * b.real() - a.imag() * b.imag(), a.real() * b.imag() + a.imag() * b.real()};
}

// exp(−2πi·τ·j). Whole turns are removed before the product is rounded.
inline Complex phasor(double tau, double j) {
  return std::polar(1.0, -2 * kPi * std::fma(tau, j, -std::round(tau * j)));
}

struct Grid {
  Grid(Shape of, Index dimensions) : shape(of), axes(dimensions) {}

  // The number of samples along an axis, which is also the number of Fourier bins.
  Index size(Index axis) const { return axes == 2 && axis == 0 ? shape.height : shape.width; }
  // A fit counts samples from here, so that a source's phase hardly depends on its τ.
  Index centre(Index axis) const { return size(axis) / 2; }
  Index index(Index sample, Index axis) const {
    return axes == 2 && axis == 0 ? sample / shape.width : sample % shape.width;
  }

  // exp(+2πi·τ·centre): takes a coefficient at the centre to that at sample 0.
  Complex centre_phase(Location tau) const {
    Complex phase = phasor(-tau[0], double(centre(0)));
    if (axes == 2) phase = times(phase, phasor(-tau[1], double(centre(1))));
    return phase;
  }

  Index blocks() const { return (shape.n + kBlockSamples - 1) / kBlockSamples; }
  Block block(Index i) const {
    return {i * kBlockSamples, std::min(kBlockSamples, shape.n - i * kBlockSamples)};
  }

  // Blocks are grouped into tasks, each with sums of its own. The number of tasks depends on the
  // grid alone, so the bits of a sum do not depend on the threads.
  Index tasks() const { return std::clamp<Index>(blocks() / 4, 1, 8); }

  // Calls visit(block, task, worker) for each block.
  template <class Visit>
  void each_block(Team& team, const Visit& visit) const {
    const Index count = tasks(), all = blocks();
    team.run(count, [&](Index task, int worker) {
      for (Index i = task * all / count; i < (task + 1) * all / count; i++) {
        visit(block(i), task, worker);
      }
    });
  }

  // A function that is a product or a sum over the axes needs only two short tables: its value at
  // the start of each row, and its change over the samples that follow. A block may run on into
  // later rows, so the second table does too. 1-D data are folded into rows of one block.
  Index row_length() const { return axes == 2 ? shape.width : kBlockSamples; }
  Index row_count() const { return axes == 2 ? shape.height : blocks(); }
  Index table_length() const {
    if (axes == 2) return shape.width + kBlockSamples;
    return std::min(kBlockSamples, vectors<float>(shape.n) * kLanes<float>);
  }

  Shape shape;
  Index axes;
};

template <class T>
VHL_INLINE Real<T> load_unaligned(const T* values) {
  Real<T> vector;
  __builtin_memcpy(&vector, values, sizeof vector);
  return vector;
}

// u = 2π·(j − centre)/size along each axis. Moving a source by one bin multiplies it by exp(−i·u).
template <class T>
class Coordinates {
 public:
  explicit Coordinates(const Grid& grid) : grid_(grid), table_(grid.axes * grid.table_length()) {
    for (Index axis = 0; axis < grid.axes; axis++) {
      for (Index i = 0; i < grid.table_length(); i++) {
        const Index steps = grid.axes == 1 ? i : grid.index(i, axis);
        table_[axis * grid.table_length() + i] = T(radians(steps, axis));
      }
    }
  }

  void fill(Block block, Index axis, Real<T>* out) const {
    const Index column = block.first % grid_.row_length();
    const T start = T(radians(grid_.index(block.first - column, axis) - grid_.centre(axis), axis));
    const T* table = &table_[axis * grid_.table_length() + column];
    for (Index j = 0; j < block.length<T>(); j++) {
      out[j] = start + load_unaligned(table + j * kLanes<T>);
    }
  }

 private:
  double radians(Index steps, Index axis) const {
    return 2 * kPi * double(steps) / double(grid_.size(axis));
  }

  Grid grid_;
  std::vector<T> table_;
};

// Each source's exp(−2πi·τ·(j − centre)), for one product a sample.
template <class T>
class Steering {
 public:
  Steering(const Grid& grid, const std::vector<Location>& tau)
      : grid_(grid),
        length_(grid.table_length()),
        row_starts_(tau.size() * grid.row_count()),
        tables_(tau.size() * 2 * length_) {
    std::vector<Complex> table(length_);
    for (Index k = 0; k < Index(tau.size()); k++) {
      const Complex next_column = phasor(tau[k][grid.axes - 1], 1);
      const Complex next_row = phasor(tau[k][0], grid.axes == 2 ? 1 : kBlockSamples);
      const Index columns = std::min(grid.row_length(), length_);
      fill_powers(1, next_column, table.data(), columns);
      for (Index i = columns; i < length_; i++) table[i] = times(table[i - columns], next_row);
      for (Index i = 0; i < length_; i++) {
        tables_[2 * k * length_ + i] = T(table[i].real());
        tables_[(2 * k + 1) * length_ + i] = T(table[i].imag());
      }
      fill_powers(grid.centre_phase(tau[k]), next_row, &row_starts_[k * grid.row_count()],
                  grid.row_count());
    }
  }

  void fill(Block block, Index k, Vector<T>* out) const {
    const Index row = block.first / grid_.row_length(), column = block.first % grid_.row_length();
    const auto start = Vector<T>::of(std::complex<T>(row_starts_[k * grid_.row_count() + row]));
    const T* real = &tables_[2 * k * length_ + column];
    const T* imag = real + length_;
    for (Index j = 0; j < block.length<T>(); j++) {
      const Index i = j * kLanes<T>;
      out[j] = start * Vector<T>(load_unaligned(real + i), load_unaligned(imag + i));
    }
  }

 private:
  // out[i] = first·ratio^i. The filled part doubles each time, so no product waits for the last.
  static void fill_powers(Complex first, Complex ratio, Complex* out, Index count) {
    out[0] = first;
    for (Index filled = 1; filled < count; filled *= 2) {
      const Index more = std::min(filled, count - filled);
      for (Index i = 0; i < more; i++) out[filled + i] = times(out[i], ratio);
      ratio = times(ratio, ratio);
    }
  }

  Grid grid_;
  Index length_;
  std::vector<Complex> row_starts_;
  std::vector<T> tables_;  // for each source the real parts, and then the imaginary parts
};

// From the user's array of shape (n, columns) into a row for each column. Missing samples, and the
// lanes past the end, become zero. `mask` may be null.
template <class T>
void read_block(Block block, const std::complex<T>* from, Index columns, const bool* mask,
                Vector<T>* rows, Index stride) {
  for (Index l = 0; l < columns; l++) {
    Vector<T>* row = rows + l * stride;
    const std::complex<T>* entries = from + block.first * columns + l;
    row[block.length<T>() - 1] = Vector<T>{};
    for (Index j = 0; j < block.samples; j++) {
      set_sample(row, j, !mask || mask[block.first + j] ? entries[j * columns] : T(0));
    }
  }
}

// The reverse of `read_block`.
template <class T>
void write_block(Block block, const Vector<T>* rows, Index stride, Index columns,
                 std::complex<T>* to) {
  for (Index l = 0; l < columns; l++) {
    std::complex<T>* entries = to + block.first * columns + l;
    for (Index j = 0; j < block.samples; j++) entries[j * columns] = sample(rows + l * stride, j);
  }
}

}  // namespace vhl
