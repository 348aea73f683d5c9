// First derivatives of a direct fit's τ and coefficients with respect to y and B.
// `_sources/direct/derivatives.py` is the reference.
//
// At a minimum the gradient g = Re Jᴴr/n vanishes. By the implicit function theorem the unknowns
// then change by H⁻¹·dg, where H is half the Hessian, and dg is what the data's change does to g:
//
//   dg = Re[Jᴴ·(dy − the model with dQ for its basis) + (J with dQ for its basis)ᴴ·r]/n.
#pragma once

#include "render.h"

namespace vhl {

// The data, and the sources that minimise their cost, in the user's units.
template <class T>
struct Minimum {
  const std::complex<T>*y, *B;
  const bool* mask;                     // or null
  const T* tau;                         // (r, axes)
  const std::complex<T>* coefficients;  // (s, r)
};

template <class T>
class Linearisation {
  using V = Vector<T>;
  using Z = std::complex<T>;

 public:
  Linearisation(const Grid& grid, const Minimum<T>& minimum, Team& team)
      : grid_(grid),
        r_(grid.shape.r),
        s_(grid.shape.s),
        minimum_(minimum),
        problem_(grid, minimum.y, minimum.B, minimum.mask, team),
        fit_(problem_.evaluate(working_sources(), Precision::kFull)),
        hessian_(fit_.curvature->hessian, 0),
        steering_(grid, fit_.sources.tau),
        root_n_(std::sqrt(double(grid.shape.n))) {}

  // The tangents of τ and of the coefficients. `dy` and `dB` may be null, which means zero.
  void push_forward(const Z* dy, const Z* dB, T* dtau, Z* dcoefficients) {
    const RealVector change = hessian_.solve(gradient_change(dy, dB));
    for (Index k = 0; k < r_; k++) {
      Complex phase_change = 0;
      for (Index axis = 0; axis < grid_.axes; axis++) {
        const double bins = change[tau_place(k, axis)];
        dtau[k * grid_.axes + axis] = T(bins / double(grid_.size(axis)));
        phase_change += problem_.phase_rate(axis) * bins;
      }
      const Matrix to_user = problem_.to_user(fit_.sources.tau[k]);
      for (Index l = 0; l < s_; l++) {
        Complex sum = times(phase_change, minimum_.coefficients[l * r_ + k]);
        for (Index m = 0; m < s_; m++) sum += times(to_user(l, m), coefficient(change, k, m));
        dcoefficients[l * r_ + k] = Z(sum);
      }
    }
  }

  // The transpose of `push_forward`, in JAX's convention: a complex cotangent is the conjugate of
  // the gradient. `of_y` and `of_B` may be null, if they are not wanted.
  void pull_back(const T* of_tau, const Z* of_coefficients, Z* of_y, Z* of_B) {
    RealVector gradient(problem_.unknowns(r_));
    for (Index k = 0; k < r_; k++) {
      const Matrix to_user = problem_.to_user(fit_.sources.tau[k]);
      Complex of_phase = 0;
      for (Index l = 0; l < s_; l++) {
        const Complex cotangent = of_coefficients[l * r_ + k];
        of_phase += times(cotangent, minimum_.coefficients[l * r_ + k]);
        for (Index m = 0; m < s_; m++) {
          const Complex entry = times(cotangent, to_user(l, m));
          gradient[2 * (k * s_ + m)] += entry.real();
          gradient[2 * (k * s_ + m) + 1] -= entry.imag();
        }
      }
      for (Index axis = 0; axis < grid_.axes; axis++) {
        gradient[tau_place(k, axis)] = of_tau[k * grid_.axes + axis] / double(grid_.size(axis)) +
                                       (of_phase * problem_.phase_rate(axis)).real();
      }
    }
    write_data_cotangents(hessian_.solve(gradient), of_y, of_B);
  }

 private:
  Index tau_place(Index k, Index axis) const { return 2 * r_ * s_ + k * grid_.axes + axis; }
  Complex coefficient(const RealVector& unknowns, Index k, Index l) const {
    return {unknowns[2 * (k * s_ + l)], unknowns[2 * (k * s_ + l) + 1]};
  }

  Sources working_sources() const {
    Sources sources{read_locations(grid_, minimum_.tau), std::vector<Complex>(r_ * s_)};
    for (Index k = 0; k < r_; k++) {
      const Complex factor = std::conj(grid_.centre_phase(sources.tau[k])) / problem_.units.y_norm;
      for (Index l = 0; l < s_; l++) {
        Complex sum = 0;
        for (Index m = 0; m < s_; m++) {
          sum += times(problem_.units.from_user(l, m), minimum_.coefficients[m * r_ + k]);
        }
        sources.coefficients[k * s_ + l] = times(sum, factor);
      }
    }
    return sources;
  }

  RealVector gradient_change(const Z* dy, const Z* dB) {
    const Mixer<T> psfs = psf_mixer<T>(fit_.sources, s_);
    Mixer<T> to_working(s_, s_);
    to_working.fill([&](Index l, Index m) { return problem_.units.to_user(l, m) * root_n_; });
    auto models = for_each_worker<BlockModel<T>>(problem_.team, grid_, r_);
    const auto scratch = for_each_worker<Rows<T>>(problem_.team, 2 * s_, kBlockVectors<T>);
    TaskSums sums(grid_, problem_.unknowns(r_));

    grid_.each_block(problem_.team, [&](Block block, Index task, int worker) {
      BlockModel<T>& model = models[worker];
      model.move_to(block, steering_, problem_.coordinates);
      V residual_change[kBlockVectors<T>] = {}, unused[kBlockVectors<T>];
      if (dy) {
        read_block(block, dy, 1, minimum_.mask, residual_change, 0);
        scale(residual_change, T(root_n_ / problem_.units.y_norm), model.length);
      }
      if (dB) {
        const Rows<T>& rows = scratch[worker];
        const V* dQ = rows[s_];
        read_block(block, dB, s_, minimum_.mask, rows[0], rows.stride);
        to_working.template apply<false>(rows[0], rows.stride, rows[s_], rows.stride, model.length);
        model.subtract(psfs, dQ, rows.stride, residual_change, residual_change);
        model.add_gradient(dQ, rows.stride, fit_.residual[0] + block.offset<T>(), sums.of(task));
      }
      const V* Q = problem_.basis(block);
      model.subtract(psfs, Q, problem_.samples.stride, residual_change, unused);
      model.add_gradient(Q, problem_.samples.stride, residual_change, sums.of(task));
    });
    return sums.means();
  }

  // With δX the change of X along the direction v, and so Jv = Σ_l Q_l·δX_l, the gradient of vᵀ·g
  // is Jv/n with respect to y, and (r·conj(δX_l) − Jv·conj(X_l))/n with respect to Q_l.
  void write_data_cotangents(const RealVector& v, Z* of_y, Z* of_B) {
    const auto at_minimum = [&](Index k, Index l) { return fit_.sources.coefficients[k * s_ + l]; };
    Mixer<T> by_sources(r_, s_), by_direction(r_, s_), to_user(s_, s_);
    by_sources.fill(at_minimum);
    by_direction.fill([&](Index k, Index l) { return coefficient(v, k, l); });
    to_user.fill([&](Index m, Index l) { return problem_.units.to_user(l, m) / root_n_; });
    auto models = for_each_worker<BlockModel<T>>(problem_.team, grid_, r_);
    const auto scratch = for_each_worker<Rows<T>>(problem_.team, 2 * s_, kBlockVectors<T>);

    grid_.each_block(problem_.team, [&](Block block, Index, int worker) {
      BlockModel<T>& model = models[worker];
      model.move_to(block, steering_, problem_.coordinates);
      const Rows<T>&rows = scratch[worker], &phases = model.phases, &shifted = model.signals;
      const Index length = model.length, stride = rows.stride;
      V *X = rows[0], *dX = rows[s_];

      for (Index k = 0; k < r_; k++) {
        for (Index j = 0; j < length; j++) {
          Real<T> angle = model.u[0][j] * T(v[tau_place(k, 0)]);
          if (grid_.axes == 2) angle += model.u[1][j] * T(v[tau_place(k, 1)]);
          shifted[k][j] = phases[k][j].times_i() * -angle;
        }
      }
      by_direction.template apply<false>(phases[0], phases.stride, dX, stride, length);
      by_sources.template apply<true>(shifted[0], shifted.stride, dX, stride, length);
      V Jv[kBlockVectors<T>] = {};
      for (Index l = 0; l < s_; l++) {
        const V* Q = problem_.basis(block) + l * problem_.samples.stride;
        for (Index j = 0; j < length; j++) Jv[j] = Jv[j].plus_product(Q[j], dX[l * stride + j]);
      }

      // Both cotangents are the conjugates of those gradients, in the user's units.
      if (of_B) {
        const V* residual = fit_.residual[0] + block.offset<T>();
        by_sources.template apply<false>(phases[0], phases.stride, X, stride, length);
        for (Index l = 0; l < s_; l++) {
          for (Index j = 0; j < length; j++) {
            const Index i = l * stride + j;
            X[i] = residual[j].conj() * dX[i] - Jv[j].conj() * X[i];
          }
        }
        to_user.template apply<false>(X, stride, dX, stride, length);
        write_block(block, dX, stride, s_, of_B);
      }
      if (of_y) {
        const T factor = T(1 / (root_n_ * problem_.units.y_norm));
        for (Index j = 0; j < length; j++) Jv[j] = Jv[j].conj() * factor;
        write_block(block, Jv, 0, 1, of_y);
      }
    });
  }

  const Grid grid_;
  const Index r_, s_;
  const Minimum<T> minimum_;
  LeastSquares<T> problem_;
  const Evaluation<T> fit_;
  const Cholesky hessian_;
  const Steering<T> steering_;
  const double root_n_;
};

}  // namespace vhl
