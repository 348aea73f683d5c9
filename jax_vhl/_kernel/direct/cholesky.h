// Real symmetric systems with one unknown for each parameter of a direct fit.
#pragma once

#include <vector>

#include "../vectors.h"

namespace vhl {

using RealVector = std::vector<double>;

// A square matrix of zeros, whose rows are padded so that loops can take whole vectors.
class RealMatrix {
 public:
  static constexpr Index kStrip = 2 * kLanes<double>;  // the columns that one loop step takes

  explicit RealMatrix(Index rows)
      : size(rows), stride_((rows + kStrip - 1) / kStrip * kStrip), values_(rows * stride_) {}

  double& operator()(Index i, Index j) { return values_[i * stride_ + j]; }
  double operator()(Index i, Index j) const { return values_[i * stride_ + j]; }
  const double* row(Index i) const { return &values_[i * stride_]; }

  // Subtracts weights(k, i) times row k from row i, for each k < i, in the columns [first, last).
  // The range is widened to whole strips.
  void eliminate(Index i, const RealMatrix& weights, Index first, Index last) {
    for (Index column = first / kStrip * kStrip; column < last; column += kStrip) {
      const Index beside = column + kLanes<double>;
      // Even and odd rows have sums of their own, so that no sum waits for the last.
      Real<double> left = load(i, column), right = load(i, beside), odd_left{}, odd_right{};
      Index k = 0;
      for (; k + 1 < i; k += 2) {
        left -= weights(k, i) * load(k, column);
        right -= weights(k, i) * load(k, beside);
        odd_left -= weights(k + 1, i) * load(k + 1, column);
        odd_right -= weights(k + 1, i) * load(k + 1, beside);
      }
      if (k < i) {
        left -= weights(k, i) * load(k, column);
        right -= weights(k, i) * load(k, beside);
      }
      store(i, column, left + odd_left);
      store(i, beside, right + odd_right);
    }
  }

  // Multiplies row i by a factor, and zeroes it outside the columns [first, last).
  void scale(Index i, double factor, Index first, Index last) {
    for (Index column = 0; column < stride_; column += kLanes<double>) {
      const Real<double> numbers = lane_numbers<double>() + double(column);
      const auto is_kept = (numbers >= double(first)) & (numbers < double(last));
      store(i, column, is_kept ? load(i, column) * factor : Real<double>{});
    }
  }

  Index size;

 private:
  VHL_INLINE Real<double> load(Index i, Index j) const {
    Real<double> vector;
    __builtin_memcpy(&vector, &values_[i * stride_ + j], sizeof vector);
    return vector;
  }
  VHL_INLINE void store(Index i, Index j, Real<double> vector) {
    __builtin_memcpy(&values_[i * stride_ + j], &vector, sizeof vector);
  }

  Index stride_;
  std::vector<double> values_;
};

// A = UᵀU, from the upper triangle of A.
class Cholesky {
 public:
  // Each diagonal entry of A is first multiplied by 1 + damping, as Marquardt proposed. A pivot
  // that is not positive is replaced by that entry, so that the factor is always finite.
  Cholesky(const RealMatrix& A, double damping) : U_(A), reciprocals_(A.size) {
    for (Index i = 0; i < A.size; i++) {
      const double diagonal = std::abs(A(i, i)) * (1 + damping) + kSmallestPivot;
      U_(i, i) += diagonal - std::abs(A(i, i));
      U_.eliminate(i, U_, i, A.size);
      smallest_pivot = std::min(smallest_pivot, U_(i, i) / diagonal);
      if (!(U_(i, i) > 0)) {
        is_definite = false;
        U_(i, i) = diagonal;
      }
      reciprocals_[i] = 1 / std::sqrt(U_(i, i));
      U_.scale(i, reciprocals_[i], i, A.size);
    }
  }

  // U⁻ᵀb, whose squared norm is bᵀA⁻¹b. A shorter b refers to the leading block of A.
  RealVector forward(RealVector b) const {
    const Index size = Index(b.size());
    for (Index i = 0; i < size; i++) {
      const double solved = b[i] *= reciprocals_[i];
      const double* row = U_.row(i);
      for (Index j = i + 1; j < size; j++) b[j] -= solved * row[j];
    }
    return b;
  }

  // U⁻¹z. The unknowns from `first_limited` on are kept within ±limit, and the earlier ones are
  // the best for those values.
  RealVector backward(RealVector z, Index first_limited, double limit) const {
    const Index size = Index(z.size());
    for (Index i = size - 1; i >= 0; i--) {
      double solved = z[i] * reciprocals_[i];
      if (i >= first_limited) solved = std::clamp(solved, -limit, limit);
      z[i] = solved;
      for (Index k = 0; k < i; k++) z[k] -= solved * U_(k, i);
    }
    return z;
  }

  RealVector solve(const RealVector& b) const { return backward(forward(b), Index(b.size()), 0); }

  // Z = U⁻ᵀ, which is lower triangular. A⁻¹ = ZᵀZ, and the same holds for their leading blocks.
  RealMatrix inverse_factor() const {
    RealMatrix Z(U_.size);
    for (Index i = 0; i < Z.size; i++) {
      Z(i, i) = 1;
      Z.eliminate(i, U_, 0, i);
      Z.scale(i, reciprocals_[i], 0, i + 1);
    }
    return Z;
  }

  bool is_definite = true;
  double smallest_pivot = 1;  // as a share of its diagonal entry

 private:
  // Keeps the pivot of an unknown that has no effect, such as the τ of a zero amplitude, positive.
  static constexpr double kSmallestPivot = 1e-100;

  RealMatrix U_;
  RealVector reciprocals_;  // of U's diagonal
};

inline double squared_norm(const RealVector& values) {
  double sum = 0;
  for (const double value : values) sum += value * value;
  return sum;
}

}  // namespace vhl
