// The lifted solvers' entry points for XLA. Each library holds them for one instruction set.
#pragma once

#include "buffers.h"
#include "compliance.h"
#include "solve.h"
#include "subspace.h"

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(
    vhl::Options, ffi::StructMember<std::int64_t>("axes"), ffi::StructMember<std::int64_t>("rank"),
    ffi::StructMember<std::int64_t>("max_steps"), ffi::StructMember<double>("data_weight"),
    ffi::StructMember<double>("balance"), ffi::StructMember<bool>("is_scaled_cg"),
    ffi::StructMember<bool>("conjugate"), ffi::StructMember<bool>("project"),
    ffi::StructMember<bool>("hankel"), ffi::StructMember<bool>("whiten"),
    ffi::StructMember<bool>("has_step"), ffi::StructMember<bool>("has_mu"),
    ffi::StructMember<bool>("has_sigma"));

namespace vhl {

inline ffi::Error solve(ffi::ThreadPool pool, Options options, In y, In B, In mask, In init,
                        In numbers, Out X, Out M, Out steps, Out residual, Out result) {
  Buffers given(options.axes, options.rank, B);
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
  Buffers given(options.axes, options.rank, B);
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
  Buffers given(options.axes, options.rank, B);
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

// Calls task(subspace, a complex number of X's precision, trial) for each trial whose X is usable,
// and zeroes the output of the others.
template <class Task>
ffi::Error for_subspaces(ffi::ThreadPool& pool, const Buffers& given, In X, Out& output,
                         const Task& task) {
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using Z = std::complex<decltype(real)>;
    Subspace<decltype(real)> subspace(given.shape, part<Z>(X, k, given.trials), team);
    subspace.is_usable() ? task(subspace, Z{}, k) : given.clear<Z>(output, k);
  });
}

inline ffi::Error subspace(ffi::ThreadPool pool, Options options, In X, Out V) {
  Buffers given(options.axes, options.rank, X, true);
  given.expect("V", *V, given.complex, given.of_V());
  const Index steps = std::max(options.max_steps, options.rank);
  return for_subspaces(pool, given, X, V, [&](auto& subspace, auto number, Index k) {
    subspace.find(steps, part<decltype(number)>(*V, k, given.trials));
  });
}

inline ffi::Error subspace_tangent(ffi::ThreadPool pool, Options options, In X, In V, In dX,
                                   Out dV) {
  Buffers given(options.axes, options.rank, X, true);
  given.expect("V", V, given.complex, given.of_V());
  given.expect("dX", dX, given.complex, given.of_X());
  given.expect("dV", *dV, given.complex, given.of_V());
  const Index trials = given.trials;
  return for_subspaces(pool, given, X, dV, [&](auto& subspace, auto number, Index k) {
    using Z = decltype(number);
    subspace.push_forward(part<Z>(V, k, trials), part<Z>(dX, k, trials), part<Z>(*dV, k, trials));
  });
}

inline ffi::Error subspace_cotangent(ffi::ThreadPool pool, Options options, In X, In V, In of_V,
                                     Out of_X) {
  Buffers given(options.axes, options.rank, X, true);
  given.expect("V", V, given.complex, given.of_V());
  given.expect("V's cotangent", of_V, given.complex, given.of_V());
  given.expect("X's cotangent", *of_X, given.complex, given.of_X());
  const Index trials = given.trials;
  return for_subspaces(pool, given, X, of_X, [&](auto& subspace, auto number, Index k) {
    using Z = decltype(number);
    subspace.pull_back(part<Z>(V, k, trials), part<Z>(of_V, k, trials), part<Z>(*of_X, k, trials));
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

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_subspace, vhl::subspace,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>().Arg<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_subspace_tangent, vhl::subspace_tangent,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_subspace_cotangent, vhl::subspace_cotangent,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::Options>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Ret<vhl::In>());
// clang-format on
#pragma GCC visibility pop
