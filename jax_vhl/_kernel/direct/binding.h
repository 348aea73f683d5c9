// The direct fit's entry points for XLA. `_sources/direct/fused.py` calls them.
#pragma once

#include "../buffers.h"
#include "derivative.h"
#include "fit.h"

namespace vhl {

struct DirectOptions {
  std::int64_t axes, rank, max_swaps;
};

}  // namespace vhl

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(vhl::DirectOptions, ffi::StructMember<std::int64_t>("axes"),
                                      ffi::StructMember<std::int64_t>("rank"),
                                      ffi::StructMember<std::int64_t>("max_swaps"));

namespace vhl {

struct DirectBuffers : Buffers {
  // `like_B` has the shape (batch..., grid..., s).
  DirectBuffers(const DirectOptions& options, In like_B)
      : Buffers(options.axes, options.rank, like_B),
        of_tau{options.rank, options.axes},
        of_coefficients{shape.s, options.rank},
        samples(shape, options.axes) {}

  // The grid's shape, and then one more axis.
  Sizes of_columns(Index columns) const {
    Sizes sizes = grid;
    sizes.push_back(columns);
    return sizes;
  }

  void expect_minimum(In y, In mask, In tau, In coefficients, In is_differentiable) {
    expect("y", y, complex, grid);
    allow("mask", mask, ffi::PRED, grid);
    expect("tau", tau, real(), of_tau);
    expect("coefficients", coefficients, complex, of_coefficients);
    expect("is_differentiable", is_differentiable, ffi::PRED, {});
  }

  template <class T>
  Minimum<T> minimum(Index k, In y, In B, In mask, In tau, In coefficients) const {
    using Z = std::complex<T>;
    return {part<Z>(y, k, trials), part<Z>(B, k, trials), part<bool>(mask, k, trials),
            part<T>(tau, k, trials), part<Z>(coefficients, k, trials)};
  }

  const Sizes of_tau, of_coefficients;
  const Grid samples;
};

inline ffi::Error direct_fit(ffi::ThreadPool pool, DirectOptions options, In y, In B, In mask,
                             In given_noise, In init, Out tau, Out coefficients, Out d, Out h,
                             Out tau_std, Out d_std, Out noise_std, Out residual, Out unexplained,
                             Out missed, Out missed_tau, Out is_minimum, Out result) {
  DirectBuffers given(options, B);
  const Index trials = given.trials, r = options.rank, s = given.shape.s, axes = options.axes;
  given.expect("y", y, given.complex, given.grid);
  given.allow("mask", mask, ffi::PRED, given.grid);
  given.allow("noise_std", given_noise, given.real(), {});
  given.allow("init", init, given.real(), given.of_tau);
  given.expect("tau", *tau, given.real(), given.of_tau);
  given.expect("coefficients", *coefficients, given.complex, given.of_coefficients);
  given.expect("d", *d, given.complex, {r});
  given.expect("h", *h, given.complex, given.of_coefficients);
  given.expect("tau_std", *tau_std, given.real(), given.of_tau);
  given.expect("d_std", *d_std, given.real(), {r});
  given.expect("noise_std", *noise_std, given.real(), {});
  given.expect("residual", *residual, given.real(), {});
  given.expect("unexplained", *unexplained, given.real(), {});
  given.expect("missed", *missed, ffi::PRED, {});
  given.expect("missed_tau", *missed_tau, given.real(), {axes});
  given.expect("is_minimum", *is_minimum, ffi::PRED, {});
  given.expect("result", *result, ffi::S32, {});

  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    const DirectTrial<T> trial{part<Z>(y, k, trials), part<Z>(B, k, trials),
                               part<bool>(mask, k, trials), part<T>(given_noise, k, trials),
                               part<T>(init, k, trials)};
    DirectAnswer answer = fit_directly(given.samples, trial, options.max_swaps, team);
    if (answer.sources.empty()) {  // Unusable input gives zeros, with infinite error bars.
      SourceEstimate none{{0, 0}, {INFINITY, INFINITY}, std::vector<Complex>(s), {}, 0, INFINITY};
      none.h = none.coefficients;
      none.h[0] = 1;
      answer.sources.assign(r, none);
    }

    const auto error_bar = [](double value) { return T(std::isnan(value) ? INFINITY : value); };
    for (Index i = 0; i < r; i++) {
      const SourceEstimate& source = answer.sources[i];
      for (Index axis = 0; axis < axes; axis++) {
        const double bins = double(given.samples.size(axis));
        part<T>(*tau, k, trials)[i * axes + axis] = T(source.tau[axis]);
        part<T>(*tau_std, k, trials)[i * axes + axis] = error_bar(source.tau_std[axis] / bins);
      }
      for (Index l = 0; l < s; l++) {
        part<Z>(*coefficients, k, trials)[l * r + i] = Z(source.coefficients[l]);
        part<Z>(*h, k, trials)[l * r + i] = Z(source.h[l]);
      }
      part<Z>(*d, k, trials)[i] = Z(source.d);
      part<T>(*d_std, k, trials)[i] = error_bar(source.d_std);
    }
    for (Index axis = 0; axis < axes; axis++) {
      part<T>(*missed_tau, k, trials)[axis] = T(answer.missed ? (*answer.missed)[axis] : 0);
    }
    *part<T>(*noise_std, k, trials) = T(answer.noise_std);
    *part<T>(*residual, k, trials) = T(answer.residual);
    *part<T>(*unexplained, k, trials) = T(answer.unexplained);
    *part<bool>(*missed, k, trials) = answer.missed.has_value();
    *part<bool>(*is_minimum, k, trials) = answer.is_minimum;
    *part<std::int32_t>(*result, k, trials) = std::int32_t(answer.result);
  });
}

// B gives only the shapes.
inline ffi::Error data_matrix(ffi::ThreadPool pool, DirectOptions options, In B, In tau,
                              In coefficients, Out X) {
  DirectBuffers given(options, B);
  given.expect("tau", tau, given.real(), given.of_tau);
  given.expect("coefficients", coefficients, given.complex, given.of_coefficients);
  given.expect("X", *X, given.complex, given.of_X());
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    write_data_matrix(given.samples, part<T>(tau, k, trials), part<Z>(coefficients, k, trials),
                      part<Z>(*X, k, trials), team);
  });
}

inline ffi::Error psfs(ffi::ThreadPool pool, DirectOptions options, In B, In h, Out psf) {
  DirectBuffers given(options, B);
  given.expect("h", h, given.complex, given.of_coefficients);
  given.expect("psf", *psf, given.complex, given.of_columns(options.rank));
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using Z = std::complex<decltype(real)>;
    write_psfs(given.samples, part<Z>(B, k, trials), part<Z>(h, k, trials),
               part<Z>(*psf, k, trials), team);
  });
}

// An empty tangent is zero. A trial that is not differentiable gets zeros.
inline ffi::Error push_forward(ffi::ThreadPool pool, DirectOptions options, In y, In B, In mask,
                               In tau, In coefficients, In is_differentiable, In dy, In dB,
                               Out dtau, Out dcoefficients) {
  DirectBuffers given(options, B);
  given.expect_minimum(y, mask, tau, coefficients, is_differentiable);
  given.allow("dy", dy, given.complex, given.grid);
  given.allow("dB", dB, given.complex, given.of_columns(given.shape.s));
  given.expect("dtau", *dtau, given.real(), given.of_tau);
  given.expect("dcoefficients", *dcoefficients, given.complex, given.of_coefficients);
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    if (!*part<bool>(is_differentiable, k, trials)) {
      given.clear<T>(dtau, k);
      return given.clear<Z>(dcoefficients, k);
    }
    Linearisation<T>(given.samples, given.minimum<T>(k, y, B, mask, tau, coefficients), team)
        .push_forward(part<Z>(dy, k, trials), part<Z>(dB, k, trials), part<T>(*dtau, k, trials),
                      part<Z>(*dcoefficients, k, trials));
  });
}

// An empty output is not computed. A trial that is not differentiable gets zeros.
inline ffi::Error pull_back(ffi::ThreadPool pool, DirectOptions options, In y, In B, In mask,
                            In tau, In coefficients, In is_differentiable, In of_tau,
                            In of_coefficients, Out of_y, Out of_B) {
  DirectBuffers given(options, B);
  given.expect_minimum(y, mask, tau, coefficients, is_differentiable);
  given.expect("tau's cotangent", of_tau, given.real(), given.of_tau);
  given.expect("the coefficients' cotangent", of_coefficients, given.complex,
               given.of_coefficients);
  given.allow("y's cotangent", *of_y, given.complex, given.grid);
  given.allow("B's cotangent", *of_B, given.complex, given.of_columns(given.shape.s));
  const Index trials = given.trials;
  return given.for_trials(pool, [&](auto real, Index k, Team& team) {
    using T = decltype(real);
    using Z = std::complex<T>;
    if (!*part<bool>(is_differentiable, k, trials)) {
      given.clear<Z>(of_y, k);
      return given.clear<Z>(of_B, k);
    }
    Linearisation<T>(given.samples, given.minimum<T>(k, y, B, mask, tau, coefficients), team)
        .pull_back(part<T>(of_tau, k, trials), part<Z>(of_coefficients, k, trials),
                   part<Z>(*of_y, k, trials), part<Z>(*of_B, k, trials));
  });
}

}  // namespace vhl

#pragma GCC visibility push(default)
// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_direct_fit, vhl::direct_fit,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::DirectOptions>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_data_matrix, vhl::data_matrix,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::DirectOptions>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_psfs, vhl::psfs,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::DirectOptions>()
        .Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_push_forward, vhl::push_forward,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::DirectOptions>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_pull_back, vhl::pull_back,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Attrs<vhl::DirectOptions>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Arg<vhl::In>().Arg<vhl::In>().Arg<vhl::In>()
        .Ret<vhl::In>().Ret<vhl::In>());
// clang-format on
#pragma GCC visibility pop
