// The cost ‖y − Σ_k a_k ⊙ (Q·c_k)‖²/n of a set of sources, with its first and second derivatives.
//
// All is in the working units of `units.h`: ‖y‖² = n, and the basis Q has QᴴQ = n·I. So the cost is
// the squared relative residual. a_k is the steering vector of τ_k, counted from the grid's centre.
// A source's s atoms are the products of a_k with the columns of Q.
//
// The real unknowns are the real and imaginary part of each coefficient, source by source, and then
// each source's τ in bins. J is the Jacobian of the model with respect to them, and r the residual.
#pragma once

#include <memory>

#include "../units.h"
#include "cholesky.h"
#include "products.h"
#include "steering.h"

namespace vhl {

struct Sources {
  std::vector<Location> tau;
  std::vector<Complex> coefficients;  // s for each source

  Index count() const { return Index(tau.size()); }
  // The place of the first τ among the real unknowns.
  Index first_tau() const { return 2 * Index(coefficients.size()); }
};

struct Curvature {
  RealMatrix normal;   // Re JᴴJ/n, Gauss and Newton's approximation of half the Hessian
  RealMatrix hessian;  // half the true Hessian
  double epsilon;      // of the precision in which they were summed

  // The damping that hides their rounding, so that a singular matrix still has a factor.
  double jitter() const { return (8 + double(normal.size) / 4) * epsilon; }
};

template <class T>
struct Evaluation {
  Sources sources;
  Rows<T> residual;
  double cost;
  RealVector gradient;  // Re Jᴴr/n, which is minus half the gradient of the cost
  std::shared_ptr<const Curvature> curvature;
};

// The precision in which to sum the curvature. Single takes half the time, and can steer a step.
enum class Precision { kSkip, kSingle, kFull };

// The matrix that takes the rows of the basis to each source's point spread function.
template <class T>
Mixer<T> psf_mixer(const Sources& sources, Index s) {
  Mixer<T> mixer(s, sources.count());
  mixer.fill([&](Index l, Index k) { return sources.coefficients[k * s + l]; });
  return mixer;
}

// One thread's copy of the model on one block.
template <class T>
class BlockModel {
  using V = Vector<T>;

 public:
  BlockModel(const Grid& grid, Index sources)
      : phases(sources, kBlockVectors<T>),
        signals(sources, kBlockVectors<T>),
        grid_(grid),
        count_(sources),
        demodulated_(sources, kBlockVectors<T>) {}

  void move_to(Block block, const Steering<T>& steering, const Coordinates<T>& coordinates) {
    length = block.length<T>();
    for (Index k = 0; k < count_; k++) steering.fill(block, k, phases[k]);
    for (Index axis = 0; axis < grid_.axes; axis++) coordinates.fill(block, axis, u[axis]);
  }

  // Forms each source's signal from the rows of a basis, and sets residual = y − their sum.
  void subtract(const Mixer<T>& psfs, const V* basis, Index stride, const V* y, V* residual) {
    psfs.template apply<false>(basis, stride, signals[0], signals.stride, length);
    const Index count = length;
    for (Index k = 0; k < count_; k++) {
      V* signal = signals[k];
      const V *phase = phases[k], *left = k == 0 ? y : residual;
      for (Index j = 0; j < count; j++) {
        const V product = signal[j] * phase[j];
        signal[j] = product;
        residual[j] = left[j] - product;
      }
    }
  }

  // Adds the inner product of each atom with a vector to the sums for the coefficients.
  void add_atom_products(const V* basis, Index stride, const V* vector, double* sums) const {
    const Index s = grid_.shape.s;
    for (Index k = 0; k < count_; k++) {
      V* out = demodulated_[k];
      const V* phase = phases[k];
      for (Index j = 0; j < length; j++) out[j] = vector[j] * phase[j].conj();
    }
    add_products<T>({demodulated_[0], demodulated_.stride, count_}, {basis, stride, s}, length,
                    sums, s);
  }

  // Adds Re Jᴴ·vector to the sums, for the basis that `subtract` was last given.
  void add_gradient(const V* basis, Index stride, const V* vector, double* sums) const {
    add_atom_products(basis, stride, vector, sums);
    double* of_tau = sums + 2 * count_ * grid_.shape.s;
    for (Index k = 0; k < count_; k++) {
      for (Index axis = 0; axis < grid_.axes; axis++) {
        const V* signal = signals[k];
        Real<T> sum{};
        for (Index j = 0; j < length; j++) sum -= u[axis][j] * signal[j].times_i().dot(vector[j]);
        of_tau[k * grid_.axes + axis] += total<T>(sum);
      }
    }
  }

  Index length = 0;  // of the block, in vectors
  Rows<T> phases, signals;
  Real<T> u[2][kBlockVectors<T>];

 private:
  Grid grid_;
  Index count_;
  Rows<T> demodulated_;
};

// Sums the inner products between these complex columns, in precision U:
//   1. the atoms;
//   2. each signal's derivative with respect to its τ along each axis, −i·u·signal;
//   3. i·u·r along each axis. Its products with the others are the Hessian's terms in the residual.
template <class T, class U>
class ColumnProducts {
 public:
  ColumnProducts(const Grid& grid, Index sources)
      : s_(grid.shape.s),
        axes_(grid.axes),
        sources_(sources),
        columns_(count(grid, sources), kBlockVectors<U>),
        converted_(s_ + 1, kBlockVectors<U>) {}

  static Index count(const Grid& grid, Index sources) {
    return sources * (grid.shape.s + grid.axes) + grid.axes;
  }

  // Adds Σ column i·conj(column j) to the upper triangle of a matrix of pairs of sums.
  void add(Block block, const BlockModel<T>& model, const Vector<T>* basis, Index stride,
           const Vector<T>* residual, double* sums) {
    const Index length = block.length<U>(), atoms = sources_ * s_;
    for (Index l = 0; l < s_; l++) copy(block, basis + l * stride, converted_[l]);
    Vector<U>* phases = converted_[s_];
    for (Index k = 0; k < sources_; k++) {
      copy(block, model.phases[k], phases);
      for (Index l = 0; l < s_; l++) {
        Vector<U>* atom = columns_[k * s_ + l];
        const Vector<U>* function = converted_[l];
        for (Index j = 0; j < length; j++) atom[j] = phases[j] * function[j];
      }
    }
    Vector<T> column[kBlockVectors<T>];
    for (Index k = 0; k <= sources_; k++) {
      const Vector<T>* signal = k < sources_ ? model.signals[k] : residual;
      const T sign = k < sources_ ? -1 : 1;
      for (Index axis = 0; axis < axes_; axis++) {
        for (Index j = 0; j < model.length; j++) {
          column[j] = signal[j].times_i() * (sign * model.u[axis][j]);
        }
        copy(block, column, columns_[atoms + k * axes_ + axis]);
      }
    }
    const Index all = atoms + (sources_ + 1) * axes_;
    const auto add_rows = [&](Index first, Index count, Index first_other) {
      add_products<U>({columns_[first], columns_.stride, count},
                      {columns_[first_other], columns_.stride, all - first_other}, length,
                      sums + 2 * (first * all + first_other), all);
    };
    // One source's atoms are orthonormal, so their products with each other are known.
    for (Index k = 0; k < sources_; k++) add_rows(k * s_, s_, (k + 1) * s_);
    for (Index i = atoms; i < all - axes_; i += 2) add_rows(i, std::min<Index>(2, all - i), i);
  }

 private:
  static void copy(Block block, const Vector<T>* from, Vector<U>* to) {
    if constexpr (std::is_same_v<T, U>) {
      std::copy_n(from, block.length<T>(), to);
    } else {
      convert(from, to, block.samples);
    }
  }

  Index s_, axes_, sources_;
  Rows<U> columns_, converted_;
};

// Sums that each task takes on its own, and that are then added in a fixed order.
class TaskSums {
 public:
  TaskSums(const Grid& grid, Index count)
      : grid_(grid), count_(count), stride_(count + kCacheLine), values_(grid.tasks() * stride_) {}

  double* of(Index task) { return &values_[task * stride_]; }

  // Each sum over all samples, divided by n.
  RealVector means() const {
    RealVector means(count_);
    const double share = 1 / double(grid_.shape.n);
    for (Index task = 0; task < grid_.tasks(); task++) {
      const double* sums = &values_[task * stride_];
      for (Index i = 0; i < count_; i++) means[i] += share * sums[i];
    }
    return means;
  }

 private:
  static constexpr Index kCacheLine = 8;  // in doubles, between the sums of two tasks

  Grid grid_;
  Index count_, stride_;
  RealVector values_;
};

// One object for each thread of a team.
template <class Object, class... Arguments>
std::vector<Object> for_each_worker(const Team& team, const Arguments&... arguments) {
  std::vector<Object> objects;
  objects.reserve(team.size());
  for (int worker = 0; worker < team.size(); worker++) objects.emplace_back(arguments...);
  return objects;
}

template <class T>
class LeastSquares {
 public:
  // Takes the user's arrays into working units. `units.result` says whether they can be fitted.
  LeastSquares(const Grid& of, const std::complex<T>* y, const std::complex<T>* B, const bool* seen,
               Team& workers)
      : grid(of),
        team(workers),
        mask(seen),
        tiles(workers),
        samples(read_samples(of.shape, y, B, seen, tiles)),
        units(to_working_units(of.shape, samples, true, tiles)),
        coordinates(of) {}

  const Vector<T>* basis(Block block) const { return samples[0] + block.offset<T>(); }
  const Vector<T>* y() const { return samples[grid.shape.s]; }
  Index unknowns(Index sources) const { return sources * (2 * grid.shape.s + grid.axes); }

  Evaluation<T> evaluate(Sources sources, Precision curvature) {
    if (curvature == Precision::kSingle) return evaluate_in<float>(std::move(sources), true);
    return evaluate_in<T>(std::move(sources), curvature == Precision::kFull);
  }

  // Sources at these places, each with the coefficients that would fit the vector best alone.
  Sources matched_filter(const std::vector<Location>& tau, const Vector<T>* vector) {
    const Index count = Index(tau.size());
    const Steering<T> steering(grid, tau);
    auto models = for_each_worker<BlockModel<T>>(team, grid, count);
    TaskSums sums(grid, 2 * count * grid.shape.s);
    grid.each_block(team, [&](Block block, Index task, int worker) {
      models[worker].move_to(block, steering, coordinates);
      models[worker].add_atom_products(basis(block), samples.stride, vector + block.offset<T>(),
                                       sums.of(task));
    });
    const RealVector parts = sums.means();
    Sources sources{tau, {}};
    for (Index i = 0; i < count * grid.shape.s; i++) {
      sources.coefficients.emplace_back(parts[2 * i], parts[2 * i + 1]);
    }
    return sources;
  }

  // The matrix that takes a source's working coefficients to the user's, which refer to sample 0.
  Matrix to_user(Location tau) const {
    const Complex factor = units.y_norm * grid.centre_phase(tau);
    return Matrix(grid.shape.s).fill([&](Index l, Index m) {
      return times(factor, units.to_user(l, m));
    });
  }

  // The change of a user's coefficient, over that coefficient, as its source moves by one bin.
  Complex phase_rate(Index axis) const {
    return {0, 2 * kPi * double(grid.centre(axis)) / double(grid.size(axis))};
  }

  const Grid grid;
  Team& team;
  const bool* const mask;  // or null
  Tiles tiles;
  Rows<T> samples;  // the s columns of Q, and then y
  const Units units;
  const Coordinates<T> coordinates;

 private:
  template <class U>
  Evaluation<T> evaluate_in(Sources sources, bool with_curvature) {
    const Index count = sources.count(), size = unknowns(count);
    const Index columns = with_curvature ? ColumnProducts<T, U>::count(grid, count) : 0;
    const Steering<T> steering(grid, sources.tau);
    const Mixer<T> psfs = psf_mixer<T>(sources, grid.shape.s);
    auto models = for_each_worker<BlockModel<T>>(team, grid, count);
    std::vector<ColumnProducts<T, U>> products;
    if (with_curvature) products = for_each_worker<ColumnProducts<T, U>>(team, grid, count);
    Rows<T> residual(1, vectors<T>(grid.shape.n));
    TaskSums gradient(grid, size), cost(grid, 2), gram(grid, 2 * columns * columns);

    grid.each_block(team, [&](Block block, Index task, int worker) {
      BlockModel<T>& model = models[worker];
      Vector<T>* left = residual[0] + block.offset<T>();
      model.move_to(block, steering, coordinates);
      model.subtract(psfs, basis(block), samples.stride, y() + block.offset<T>(), left);
      model.add_gradient(basis(block), samples.stride, left, gradient.of(task));
      add_overlaps<1>(cost.of(task), left, left, 0, model.length);
      if (!with_curvature) return;
      products[worker].add(block, model, basis(block), samples.stride, left, gram.of(task));
    });

    std::shared_ptr<const Curvature> curvature;
    if (with_curvature) curvature = assemble(gram.means(), count, columns, kEpsilon<U>);
    return {std::move(sources), std::move(residual), cost.means()[0], gradient.means(), curvature};
  }

  // The upper triangles of the real matrices, from the sums of `ColumnProducts`.
  std::shared_ptr<const Curvature> assemble(const RealVector& sums, Index count, Index columns,
                                            double epsilon) const {
    const Index s = grid.shape.s, axes = grid.axes, atoms = count * s, places = count * axes;
    // Σ conj(column i)·column j
    const auto product = [&](Index i, Index j) {
      return Complex(sums[2 * (i * columns + j)], -sums[2 * (i * columns + j) + 1]);
    };
    RealMatrix normal(unknowns(count));
    for (Index i = 0; i < atoms; i++) {
      normal(2 * i, 2 * i) = normal(2 * i + 1, 2 * i + 1) = 1;
      for (Index j = i + 1; j < atoms; j++) {
        normal(2 * i, 2 * j) = normal(2 * i + 1, 2 * j + 1) = product(i, j).real();
        normal(2 * i + 1, 2 * j) = product(i, j).imag();
        normal(2 * i, 2 * j + 1) = -product(i, j).imag();
      }
      for (Index p = 0; p < places; p++) {
        normal(2 * i, 2 * atoms + p) = product(i, atoms + p).real();
        normal(2 * i + 1, 2 * atoms + p) = product(i, atoms + p).imag();
      }
    }
    for (Index p = 0; p < places; p++) {
      for (Index q = p; q < places; q++) {
        normal(2 * atoms + p, 2 * atoms + q) = product(atoms + p, atoms + q).real();
      }
    }

    // The model's second derivatives join a source's τ only to that source's own unknowns.
    RealMatrix hessian = normal;
    for (Index k = 0; k < count; k++) {
      for (Index axis = 0; axis < axes; axis++) {
        const Index place = 2 * atoms + k * axes + axis, of_residual = atoms + places + axis;
        for (Index i = k * s; i < (k + 1) * s; i++) {
          hessian(2 * i, place) -= product(i, of_residual).real();
          hessian(2 * i + 1, place) -= product(i, of_residual).imag();
        }
        for (Index p = k * axes; p <= k * axes + axis; p++) {
          hessian(2 * atoms + p, place) -= product(atoms + p, of_residual).real();
        }
      }
    }
    return std::make_shared<Curvature>(Curvature{std::move(normal), std::move(hessian), epsilon});
  }
};

// How much the cost would rise without each source, if the other coefficients were fitted again.
// That is cᵀ·V⁻¹·c, with V the source's block of the inverse of the atoms' Gram matrix. Over the
// noise variance it is the log-likelihood ratio for that source. Z is the normal matrix's
// `inverse_factor`.
inline RealVector removal_costs(const Sources& sources, const RealMatrix& Z) {
  const Index linear = sources.first_tau(), size = linear / sources.count();
  RealVector costs;
  for (Index first = 0; first < linear; first += size) {
    RealMatrix block(size);
    for (Index k = first; k < linear; k++) {
      for (Index i = 0; i < size; i++) {
        for (Index j = i; j < size; j++) block(i, j) += Z(k, first + i) * Z(k, first + j);
      }
    }
    RealVector parts;
    for (Index i = first / 2; i < (first + size) / 2; i++) {
      parts.push_back(sources.coefficients[i].real());
      parts.push_back(sources.coefficients[i].imag());
    }
    costs.push_back(squared_norm(Cholesky(block, 0).forward(parts)));
  }
  return costs;
}

}  // namespace vhl
