// The entry points that XLA calls. Each library holds them for one instruction set.
#pragma once

#include "compliance.h"
#include "solve.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    vhl::Options, ffi::StructMember<std::int64_t>("axes"), ffi::StructMember<std::int64_t>("rank"),
    ffi::StructMember<std::int64_t>("max_steps"), ffi::StructMember<double>("data_weight"),
    ffi::StructMember<double>("balance"), ffi::StructMember<bool>("is_scaled_cg"),
    ffi::StructMember<bool>("conjugate"), ffi::StructMember<bool>("project"),
    ffi::StructMember<bool>("hankel"), ffi::StructMember<bool>("whiten"),
    ffi::StructMember<bool>("has_step"), ffi::StructMember<bool>("has_mu"),
    ffi::StructMember<bool>("has_sigma"));

namespace vhl {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

// The part of a batched array that belongs to one trial; null if the array is empty.
template <class Entry>
Entry* part(const ffi::AnyBuffer& array, Index trial, Index trials) {
  const Index size = Index(array.element_count()) / trials;
  return size ? static_cast<Entry*>(array.untyped_data()) + trial * size : nullptr;
}

// Checks buffers against the shapes that B and the options imply. B is (batch..., grid..., s).
class Buffers {
 public:
  using Sizes = std::vector<std::int64_t>;

  Buffers(const Options& options, In B) : complex(B.element_type()) {
    const Sizes all(B.dimensions().begin(), B.dimensions().end());
    const Index axes = options.axes;
    if (axes < 1 || axes > 2 || Index(all.size()) <= axes) {
      refuse("B");
      return;
    }
    batch_.assign(all.begin(), all.end() - axes - 1);
    grid.assign(all.end() - axes - 1, all.end() - 1);
    for (const Index size : batch_) trials *= size;
    shape = Shape(axes == 2 ? grid.front() : 1, grid.back(), all.back(), options.rank);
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
  Sizes of_X() const {
    Sizes sizes = grid;
    sizes.insert(sizes.begin(), shape.s);
    return sizes;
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

inline ffi::Error solve(ffi::ThreadPool pool, Options options, In y, In B, In mask, In init,
                        In numbers, Out X, Out M, Out steps, Out residual, Out result) {
  Buffers given(options, B);
  given.expect("y", y, given.complex, given.grid);
  given.allow("mask", mask, ffi::PRED, given.grid);
  given.allow("init", init, given.complex, given.of_M());
  given.expect("numbers", numbers, given.real(), {6});
  given.expect("X", *X, given.complex, given.of_X());
  given.expect("M", *M, given.complex, given.of_M());
  given.expect("steps", *steps, ffi::S32, {});
  given.expect("residual", *residual, given.real(), {});
  given.expect("result", *result, ffi::S32, {});
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    const T* v = part<T>(numbers, k, trials);
    const Trial<T> trial{part<Z>(y, k, trials),
                         part<Z>(B, k, trials),
                         part<bool>(mask, k, trials),
                         part<Z>(init, k, trials),
                         {v[0], v[1], v[2], v[3], v[4], v[5]},
                         part<Z>(*X, k, trials),
                         part<Z>(*M, k, trials)};
    const Outcome outcome = Solver<T>(given.shape, options, trial, team).run();
    *part<std::int32_t>(*steps, k, trials) = std::int32_t(outcome.steps);
    *part<T>(*residual, k, trials) = T(outcome.residual);
    *part<std::int32_t>(*result, k, trials) = std::int32_t(outcome.result);
  });
}

inline ffi::Error comply(ffi::ThreadPool pool, Options options, In force, In y, In B, In change,
                         In M, In tolerance, Out move) {
  Buffers given(options, B);
  given.expect("force", force, given.complex, given.of_X());
  given.expect("y", y, given.complex, given.grid);
  given.expect("change", change, given.complex, {given.shape.s, given.shape.s});
  given.expect("M", M, given.complex, given.of_M());
  given.expect("tolerance", tolerance, given.real(), {});
  given.expect("move", *move, given.complex, given.of_X());
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    const Rest<T> rest{part<Z>(y, k, trials), part<Z>(B, k, trials), part<Z>(change, k, trials),
                       part<Z>(M, k, trials)};
    apply_compliance(given.shape, options, rest, part<Z>(force, k, trials),
                     *part<T>(tolerance, k, trials), part<Z>(*move, k, trials), team);
  });
}

// f(M) and its gradient, in the user's units, by the code that a solve runs. For timing, the
// gradient and then its transforms alone may each be run so many more times.
inline ffi::Error differentiate(ffi::ThreadPool pool, Options options, In M, In y, In B, In repeats,
                                Out value, Out gradient) {
  Buffers given(options, B);
  given.expect("M", M, given.complex, given.of_M());
  given.expect("y", y, given.complex, given.grid);
  given.expect("repeats", repeats, ffi::S32, {2});
  given.expect("value", *value, given.real(), {});
  given.expect("gradient", *gradient, given.complex, given.of_M());
  const Index trials = given.trials;
  const Shape shape = given.shape;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    Tiles tiles(team);
    Lift<T> lift(shape,
                 read_samples(shape, part<Z>(y, k, trials), part<Z>(B, k, trials), nullptr, tiles),
                 {options.hankel, options.data_weight}, tiles);
    Factors<T> factors(shape);
    read_factors(part<Z>(M, k, trials), factors, tiles);
    Progress at;
    Pgd<T> method(lift, factors, options, 0, at);
    const std::int32_t* times = part<std::int32_t>(repeats, k, trials);
    for (Index i = 0; i <= times[0]; i++) method.evaluate(), method.begin();
    *part<T>(*value, k, trials) = T(method.value());
    write_factors(method.gradient(), {0, factors.length()}, part<Z>(*gradient, k, trials));
    Factors<T> spare(shape);
    for (Index i = 0; i < times[1]; i++) lift.unlift(factors), lift.pull(spare);
  });
}

}  // namespace vhl

#pragma GCC visibility push(default)
// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_solve, vhl::solve,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_comply, vhl::comply,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_differentiate, vhl::differentiate,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>());
// clang-format on
#pragma GCC visibility pop
