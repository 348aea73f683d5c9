// Matrices of the size of the rank or the basis, in double precision. NaN ends every loop.
#pragma once

#include <vector>

#include "vectors.h"

namespace vhl {

struct Matrix {
  explicit Matrix(Index size, double diagonal = 0) : n(size), values(size * size) {
    for (Index i = 0; i < n; i++) (*this)(i, i) = diagonal;
  }
  Complex& operator()(Index i, Index j) { return values[i * n + j]; }
  Complex operator()(Index i, Index j) const { return values[i * n + j]; }

  // Sets each entry to entry(i, j).
  template <class Entry>
  Matrix& fill(const Entry& entry) {
    for (Index i = 0; i < n; i++) {
      for (Index j = 0; j < n; j++) (*this)(i, j) = entry(i, j);
    }
    return *this;
  }

  Matrix operator*(const Matrix& other) const {
    return Matrix(n).fill([&](Index i, Index j) {
      Complex sum = 0;
      for (Index k = 0; k < n; k++) sum += (*this)(i, k) * other(k, j);
      return sum;
    });
  }

  Matrix adjoint() const {
    return Matrix(n).fill([&](Index i, Index j) { return std::conj((*this)(j, i)); });
  }

  double peak() const {
    double most = 0;
    for (Complex z : values) most = std::max({most, std::abs(z.real()), std::abs(z.imag())});
    return most;
  }

  Index n;
  std::vector<Complex> values;
};

inline double abs2(Complex z) { return z.real() * z.real() + z.imag() * z.imag(); }

// An entry of G + Gᴴ.
inline Complex both_ways(const Matrix& G, Index a, Index b) { return G(a, b) + std::conj(G(b, a)); }

// Re tr(AᴴB).
inline double inner(const Matrix& A, const Matrix& B) {
  double sum = 0;
  for (Index i = 0; i < A.n * A.n; i++) {
    sum += A.values[i].real() * B.values[i].real() + A.values[i].imag() * B.values[i].imag();
  }
  return sum;
}

// The lower root of G plus a share of its trace, so that a singular G has one.
inline Matrix cholesky(const Matrix& G, double jitter) {
  double trace = 0;
  for (Index i = 0; i < G.n; i++) trace += G(i, i).real();
  Matrix root(G.n);
  for (Index j = 0; j < G.n; j++) {
    for (Index i = j; i < G.n; i++) {
      Complex left = G(i, j);
      for (Index k = 0; k < j; k++) left -= root(i, k) * std::conj(root(j, k));
      root(i, j) = i == j ? std::sqrt(left.real() + jitter * trace + 1e-150)
                          : left * (1 / root(j, j).real());
    }
  }
  return root;
}

// For a real diagonal.
inline Matrix upper_inverse(const Matrix& R) {
  Matrix inverse(R.n);
  for (Index j = 0; j < R.n; j++) {
    for (Index i = j; i >= 0; i--) {
      Complex left = i == j;
      for (Index k = i + 1; k <= j; k++) left -= R(i, k) * inverse(k, j);
      inverse(i, j) = left * (1 / R(i, i).real());
    }
  }
  return inverse;
}

inline Matrix inverse(const Matrix& G, double jitter) {
  const Matrix half = upper_inverse(cholesky(G, jitter).adjoint());
  return half * half.adjoint();
}

// The indices of the values, from the largest down. Unlike std::sort, it is safe with NaN.
inline std::vector<Index> descending(const std::vector<double>& values) {
  std::vector<Index> order(values.size());
  for (Index i = 0; i < Index(order.size()); i++) {
    Index place = i;
    for (; place > 0 && values[order[place - 1]] < values[i]; place--) {
      order[place] = order[place - 1];
    }
    order[place] = i;
  }
  return order;
}

struct Svd {
  Matrix U, V;
  std::vector<double> sigma;
};

// By one-sided Jacobi: pairs of columns are turned until all are orthogonal.
inline Svd svd(Matrix A) {
  const Index n = A.n;
  Matrix V(n, 1);
  const auto overlap = [&](Index p, Index q) {
    Complex sum = 0;
    for (Index i = 0; i < n; i++) sum += std::conj(A(i, p)) * A(i, q);
    return sum;
  };
  bool has_turned = true;
  for (int sweep = 0; sweep < 40 && std::exchange(has_turned, false); sweep++) {
    for (Index p = 0; p < n; p++) {
      for (Index q = p + 1; q < n; q++) {
        const Complex cross = overlap(p, q);
        const double first = overlap(p, p).real(), second = overlap(q, q).real();
        if (!(abs2(cross) > 1e-30 * first * second)) continue;
        const double size = std::sqrt(abs2(cross)), cotangent = (second - first) / (2 * size);
        const double tangent =
            1 / (cotangent + std::copysign(std::sqrt(1 + cotangent * cotangent), cotangent));
        const double cosine = 1 / std::sqrt(1 + tangent * tangent);
        const Complex sine = cross * (tangent * cosine / size);
        for (Matrix* each : {&A, &V}) {
          for (Index i = 0; i < n; i++) {
            const Complex u = (*each)(i, p), v = (*each)(i, q);
            (*each)(i, p) = cosine * u - std::conj(sine) * v;
            (*each)(i, q) = cosine * v + sine * u;
          }
        }
        has_turned = true;
      }
    }
  }
  std::vector<double> lengths(n);
  for (Index k = 0; k < n; k++) lengths[k] = std::sqrt(overlap(k, k).real());
  const std::vector<Index> order = descending(lengths);
  Svd found{Matrix(n), Matrix(n), {}};
  found.U.fill([&](Index i, Index k) { return A(i, order[k]) / lengths[order[k]]; });
  found.V.fill([&](Index i, Index k) { return V(i, order[k]); });
  for (Index k : order) found.sigma.push_back(lengths[k]);
  return found;
}

// Diagonalises a symmetric tridiagonal matrix by QR steps with Wilkinson's shift. The eigenvalues
// replace the diagonal, and the eigenvectors are returned, a row each.
inline std::vector<double> diagonalise(std::vector<double>& diagonal, std::vector<double> beside) {
  const Index n = Index(diagonal.size());
  std::vector<double> rows(n * n);
  for (Index i = 0; i < n; i++) rows[i * n + i] = 1;
  const auto is_coupled = [&](Index i) {
    return std::abs(beside[i]) > 1e-16 * (std::abs(diagonal[i]) + std::abs(diagonal[i + 1]));
  };
  for (Index last = n - 1, steps = 0; last > 0 && steps < 40 * n; steps++) {
    Index first = last;
    while (first > 0 && is_coupled(first - 1)) first--;
    if (first == last) {
      last--;
      continue;
    }
    const double gap = (diagonal[last - 1] - diagonal[last]) / 2;
    const double square = beside[last - 1] * beside[last - 1];
    const double root = std::copysign(std::sqrt(gap * gap + square), gap);
    double top = diagonal[first] - diagonal[last] + square / (gap + root), bulge = beside[first];
    for (Index i = first; i < last; i++) {
      const double length = std::sqrt(top * top + bulge * bulge);
      const double c = length > 0 ? top / length : 1, s = length > 0 ? bulge / length : 0;
      const double a = diagonal[i], b = beside[i], d = diagonal[i + 1];
      if (i > first) beside[i - 1] = length;
      diagonal[i] = c * c * a + 2 * c * s * b + s * s * d;
      diagonal[i + 1] = s * s * a - 2 * c * s * b + c * c * d;
      top = beside[i] = c * s * (d - a) + (c * c - s * s) * b;
      if (i + 1 < last) bulge = s * beside[i + 1], beside[i + 1] *= c;
      for (Index k = i * n; k < (i + 1) * n; k++) {
        const double u = rows[k], v = rows[k + n];
        rows[k] = c * u + s * v, rows[k + n] = c * v - s * u;
      }
    }
  }
  return rows;
}

}  // namespace vhl
