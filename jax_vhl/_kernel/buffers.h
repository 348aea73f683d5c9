// XLA's buffers: their shapes, each trial's part of them, and the threads that share the trials.
#pragma once

#include "factors.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

namespace vhl {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

// The part of a batched array that belongs to one trial; null if the array is empty.
template <class Entry>
Entry* part(const ffi::AnyBuffer& array, Index trial, Index trials) {
  const Index size = Index(array.element_count()) / trials;
  return size ? static_cast<Entry*>(array.untyped_data()) + trial * size : nullptr;
}

// Checks buffers against the shapes that B, the number of axes and the rank imply. B is (batch...,
// grid..., s).
class Buffers {
 public:
  using Sizes = std::vector<std::int64_t>;

  // With `is_X`, the array is an X in place of B, whose shape is (batch..., s, grid...).
  Buffers(Index axes, Index rank, In B, bool is_X = false) : complex(B.element_type()) {
    Sizes all(B.dimensions().begin(), B.dimensions().end());
    if (axes < 1 || axes > 2 || Index(all.size()) <= axes) {
      refuse("B");
      return;
    }
    if (is_X) std::rotate(all.end() - axes - 1, all.end() - axes, all.end());
    batch_.assign(all.begin(), all.end() - axes - 1);
    grid.assign(all.end() - axes - 1, all.end() - 1);
    for (const Index size : batch_) trials *= size;
    shape = Shape(axes == 2 ? grid.front() : 1, grid.back(), all.back(), rank);
    const bool is_complex = complex == ffi::C64 || complex == ffi::C128;
    if (!is_complex || shape.n < 2 || shape.s < 1 || trials >= Index(1) << 31) refuse("B");
    if (shape.r < 1 || shape.r > shape.entries(shape.s)) refuse("the rank");
  }

  void expect(const char* name, In array, ffi::DataType type, const Sizes& of_trial) {
    Sizes sizes = batch_;
    sizes.insert(sizes.end(), of_trial.begin(), of_trial.end());
    const auto given = array.dimensions();
    const bool is_same = std::equal(sizes.begin(), sizes.end(), given.begin(), given.end());
    if (!is_same || array.element_type() != type) refuse(name);
  }

  // An empty array stands for one that was not given.
  void allow(const char* name, In array, ffi::DataType type, const Sizes& of_trial) {
    if (array.element_count()) expect(name, array, type, of_trial);
  }

  ffi::DataType real() const { return complex == ffi::C128 ? ffi::F64 : ffi::F32; }
  Sizes of_M() const { return {shape.s * shape.entries(0) + shape.entries(shape.s), shape.r}; }
  Sizes of_V() const {
    Sizes sizes{shape.r};
    for (const Index size : grid) sizes.push_back(shape.block(shape.s, size));
    return sizes;
  }
  Sizes of_X() const {
    Sizes sizes = grid;
    sizes.insert(sizes.begin(), shape.s);
    return sizes;
  }

  // Zeroes one trial's part of an output.
  template <class Entry>
  void clear(Out& array, Index k) const {
    std::fill_n(part<Entry>(*array, k, trials), Index(array->element_count()) / trials, Entry(0));
  }

  // Calls task(a real number of B's precision, trial, team) for each trial.
  template <class Task>
  ffi::Error for_trials(ffi::ThreadPool& pool, const Task& task) const {
    if (wrong_) {
      return ffi::Error::InvalidArgument(std::string("In the fused kernel, ") + wrong_ +
                                         " has the wrong shape or type.");
    }
    const Schedule schedule = [&](std::function<void()> help) { pool.Schedule(std::move(help)); };
    const auto one = [&](Index trial, Team& team) {
      complex == ffi::C128 ? task(double{}, trial, team) : task(float{}, trial, team);
    };
    if (share_trials(trials, shape.n * shape.rows(), pool.num_threads(), schedule, one)) {
      return ffi::Error::Success();
    }
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory in the fused kernel."};
  }

  const ffi::DataType complex;
  Shape shape{1, 1, 1, 1};
  Sizes grid;
  Index trials = 1;

 private:
  void refuse(const char* name) { wrong_ = wrong_ ? wrong_ : name; }

  Sizes batch_;
  const char* wrong_ = nullptr;
};

}  // namespace vhl
