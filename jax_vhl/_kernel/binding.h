// The entry points that XLA calls. Each library holds them for one instruction set.
#pragma once

#include "solve.h"
#include "xla/ffi/api/ffi.h"

namespace ffi = xla::ffi;

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    vhl::Options, ffi::StructMember<std::int64_t>("rank"),
    ffi::StructMember<std::int64_t>("max_steps"), ffi::StructMember<double>("data_weight"),
    ffi::StructMember<double>("balance"), ffi::StructMember<bool>("is_scaled_cg"),
    ffi::StructMember<bool>("conjugate"), ffi::StructMember<bool>("project"),
    ffi::StructMember<bool>("hankel"), ffi::StructMember<bool>("whiten"),
    ffi::StructMember<bool>("has_step"), ffi::StructMember<bool>("has_mu"),
    ffi::StructMember<bool>("has_sigma"));

namespace vhl {

using In = ffi::AnyBuffer;
using Out = ffi::Result<ffi::AnyBuffer>;

// From this many entries in a solve's spectra, it pays to share the solve between threads.
constexpr Index kSharedFrom = 1 << 14;
constexpr Index kMostHelpers = 3;

// The part of a batched array that belongs to one trial; null if the array is empty.
template <class Entry>
Entry* part(const ffi::AnyBuffer& array, Index trial, Index trials) {
  const Index size = Index(array.element_count()) / trials;
  return size ? static_cast<Entry*>(array.untyped_data()) + trial * size : nullptr;
}

// Calls task(trial, team) for each trial. Threads share the trials; those left over share a solve.
template <class Task>
ffi::Error for_trials(ffi::ThreadPool& pool, Shape shape, Index trials, const Task& task) {
  std::atomic<bool> is_out_of_memory{false};
  const auto guarded = [&](const auto& work) {
    try {
      if (!is_out_of_memory) work();
    } catch (const std::exception&) {  // Only allocations throw.
      is_out_of_memory = true;
    }
  };
  guarded([&] {
    const Index threads = std::max<Index>(pool.num_threads(), 1);
    const Schedule schedule = [&](std::function<void()> help) { pool.Schedule(std::move(help)); };
    const bool is_long = shape.n * shape.rows() >= kSharedFrom;
    const int helpers = is_long && trials == 1 ? int(std::min(threads - 1, kMostHelpers)) : 0;
    const auto one = [&](Index trial, int) {
      guarded([&] {
        Team team(helpers, schedule);
        task(trial, team);
      });
    };
    Team(int(std::min(trials, threads) - 1), schedule).run(trials, one, true);
  });
  if (!is_out_of_memory) return ffi::Error::Success();
  return {ffi::ErrorCode::kResourceExhausted, "Out of memory in the fused kernel."};
}

// The shape of a trial, if the arrays have the sizes that it implies. `M` is an input or an output.
inline std::optional<Shape> checked_shape(const Options& options, In y, In B, In M, Index trials) {
  if (B.dimensions().size() < 2 || trials >= Index(1) << 31) return std::nullopt;
  const auto sizes = B.dimensions().last(2);
  const Shape shape{Index(sizes[0]), Index(sizes[1]), Index(options.rank)};
  const auto holds = [&](In array, Index size) {
    return array.element_type() == y.element_type() &&
           Index(array.element_count()) == trials * size;
  };
  const bool fits = shape.n >= 2 && shape.s >= 1 && shape.r >= 1 && shape.r <= shape.n2() &&
                    holds(y, shape.n) && holds(B, shape.n * shape.s) &&
                    holds(M, (shape.s * shape.n1() + shape.n2()) * shape.r);
  return fits ? std::optional(shape) : std::nullopt;
}

template <class Run>
ffi::Error in_precision_of(In y, const std::optional<Shape>& shape, const Run& run) {
  if (shape && y.element_type() == ffi::C128) return run(double{});
  if (shape && y.element_type() == ffi::C64) return run(float{});
  return ffi::Error::InvalidArgument("The fused kernel was given arrays that do not fit together.");
}

inline ffi::Error solve(ffi::ThreadPool pool, Options options, In y, In B, In mask, In init,
                        In numbers, Out X, Out M, Out steps, Out residual, Out result) {
  const Index trials = Index(steps->element_count());
  if (trials == 0) return ffi::Error::Success();
  const auto shape = checked_shape(options, y, B, *M, trials);
  return in_precision_of(y, shape, [&](auto real) {
    using T = decltype(real);
    using Z = std::complex<T>;
    return for_trials(pool, *shape, trials, [&](Index k, Team& team) {
      const T* v = part<T>(numbers, k, trials);
      const Trial<T> trial{part<Z>(y, k, trials),
                           part<Z>(B, k, trials),
                           part<bool>(mask, k, trials),
                           part<Z>(init, k, trials),
                           {v[0], v[1], v[2], v[3], v[4], v[5]},
                           part<Z>(*X, k, trials),
                           part<Z>(*M, k, trials)};
      const Outcome outcome = Solver<T>(*shape, options, trial, team).run();
      *part<std::int32_t>(*steps, k, trials) = std::int32_t(outcome.steps);
      *part<T>(*residual, k, trials) = T(outcome.residual);
      *part<std::int32_t>(*result, k, trials) = std::int32_t(outcome.result);
    });
  });
}

// f(M) and its gradient, in the user's units, by the code that a solve runs. For timing, the
// gradient and then its transforms alone may each be run so many more times.
inline ffi::Error differentiate(ffi::ThreadPool pool, Options options, In M, In y, In B,
                                ffi::BufferR1<ffi::S32> repeats, Out value, Out gradient) {
  const auto shape = checked_shape(options, y, B, M, 1);
  return in_precision_of(y, shape, [&](auto real) {
    using T = decltype(real);
    using Z = std::complex<T>;
    return for_trials(pool, *shape, 1, [&](Index, Team& team) {
      Tiles tiles(team);
      Lift<T> lift(*shape, read_samples(*shape, part<Z>(y, 0, 1), part<Z>(B, 0, 1), nullptr, tiles),
                   {options.hankel, options.data_weight}, tiles);
      Factors<T> factors(*shape);
      read_factors(part<Z>(M, 0, 1), factors);
      Progress at;
      Pgd<T> method(lift, factors, options, 0, at);
      for (Index k = 0; k <= repeats.typed_data()[0]; k++) {
        method.evaluate(), method.begin();
      }
      *part<T>(*value, 0, 1) = T(method.value());
      write_factors(method.gradient(), {0, factors.length()}, part<Z>(*gradient, 0, 1));
      Factors<T> spare(*shape);
      for (Index k = 0; k < repeats.typed_data()[1]; k++) {
        lift.unlift(factors), lift.pull(spare);
      }
    });
  });
}

}  // namespace vhl

#pragma GCC visibility push(default)
// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_solve, vhl::solve,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_differentiate, vhl::differentiate,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<ffi::BufferR1<ffi::S32>>()
        .Ret<vhl::In>().Ret<vhl::In>());
// clang-format on
#pragma GCC visibility pop
