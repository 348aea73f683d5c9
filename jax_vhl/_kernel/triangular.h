// Cholesky factors and triangular solves on one thread. `_core/lapack.py` calls them for the sizes
// at which OpenBLAS would wake its other threads, and then wait for them if their cores are busy.
#pragma once

#include "buffers.h"

namespace vhl {

// Sets row[j] −= Σ_k weights[k]·rows[k][j] over `count` rows, for the vectors j from first to last.
template <class T>
void subtract_rows(Vector<T>* row, const std::complex<T>* weights, const Rows<T>& rows, Index count,
                   Index first, Index last) {
  constexpr Index kAtOnce = 4;  // vectors whose sums stay in registers
  Index j = first;
  for (; j + kAtOnce <= last; j += kAtOnce) {
    Vector<T> a = row[j], b = row[j + 1], c = row[j + 2], d = row[j + 3];
    for (Index k = 0; k < count; k++) {
      const Vector<T> weight = Vector<T>::of(-weights[k]), *other = rows[k] + j;
      a = a.plus_product(weight, other[0]), b = b.plus_product(weight, other[1]);
      c = c.plus_product(weight, other[2]), d = d.plus_product(weight, other[3]);
    }
    row[j] = a, row[j + 1] = b, row[j + 2] = c, row[j + 3] = d;
  }
  for (; j < last; j++) {
    // Two sums, so that neither waits for the other's last addition.
    Vector<T> even = row[j], odd{Real<T>{}, Real<T>{}};
    Index k = 0;
    for (; k + 1 < count; k += 2) {
      even = even.plus_product(Vector<T>::of(-weights[k]), rows[k][j]);
      odd = odd.plus_product(Vector<T>::of(-weights[k + 1]), rows[k + 1][j]);
    }
    if (k < count) even = even.plus_product(Vector<T>::of(-weights[k]), rows[k][j]);
    row[j] = even + odd;
  }
}

// L with G = L·Lᴴ, from G's lower triangle. It is NaN if G is not positive definite. Column k of L
// is held as row k of the scratch space.
template <class T>
void cholesky_factor(const std::complex<T>* G, Index n, std::complex<T>* L) {
  const Index length = vectors<T>(n);
  const Rows<T> columns(n, length);
  std::vector<std::complex<T>> weights(n);
  bool is_definite = true;
  for (Index i = 0; i < n && is_definite; i++) {
    const Index first = i / kLanes<T>;
    Vector<T>* column = columns[i];
    std::fill(column + first, column + length, Vector<T>{Real<T>{}, Real<T>{}});
    for (Index j = i; j < n; j++) set_sample(column, j, G[j * n + i]);
    for (Index k = 0; k < i; k++) weights[k] = std::conj(sample(columns[k], i));
    subtract_rows(column, weights.data(), columns, i, first, length);
    const T pivot = sample(column, i).real();
    is_definite = pivot > 0;
    const T root = std::sqrt(pivot);
    for (Index j = first; j < length; j++) column[j] = column[j] * (1 / root);
    set_sample<T>(column, i, root);
  }
  for (Index j = 0; j < n; j++) {
    for (Index k = 0; k < n; k++) {
      const std::complex<T> not_a_number(NAN, NAN);
      L[j * n + k] = k > j ? T(0) : is_definite ? sample(columns[k], j) : not_a_number;
    }
  }
}

// Solves L·X = B by forward substitution, for a lower triangular L and `width` right-hand sides.
template <class T>
void substitute_forward(const std::complex<T>* L, const std::complex<T>* B, Index n, Index width,
                        std::complex<T>* X) {
  const Index length = vectors<T>(width);
  const Rows<T> rows(n, length);
  Index used = 0;  // The columns from here on are zero so far, as half of an inverse's are.
  for (Index i = 0; i < n; i++) {
    Vector<T>* row = rows[i];
    row[length - 1] = {Real<T>{}, Real<T>{}};
    for (Index j = 0; j < width; j++) {
      set_sample(row, j, B[i * width + j]);
      if (j >= used && B[i * width + j] != T(0)) used = j + 1;
    }
    subtract_rows(row, L + i * n, rows, i, 0, vectors<T>(used));
    const Vector<T> inverse = Vector<T>::of(T(1) / L[i * n + i]);
    for (Index j = 0; j < length; j++) row[j] = row[j] * inverse;
    for (Index j = 0; j < width; j++) X[i * width + j] = sample(row, j);
  }
}

// Calls task(a real number of the matrices' precision), if they are a square one and two that are
// alike and as tall as it.
template <class Task>
ffi::Error with_matrices(In square, In right, In out, const Task& task) {
  const ffi::DataType type = square.element_type();
  bool is_valid = type == ffi::C64 || type == ffi::C128;
  for (const In& each : {square, right, out}) {
    is_valid = is_valid && each.element_type() == type && each.dimensions().size() == 2 &&
               each.element_count() > 0 && each.dimensions()[0] == square.dimensions()[1];
  }
  if (!is_valid || out.element_count() != right.element_count()) {
    return ffi::Error::InvalidArgument(
        "In the fused kernel, a matrix has the wrong shape or type.");
  }
  try {
    type == ffi::C128 ? task(double{}) : task(float{});
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "Out of memory in the fused kernel."};
  }
  return ffi::Error::Success();
}

inline ffi::Error cholesky_entry(In G, Out L) {
  return with_matrices(G, G, *L, [&](auto real) {
    using Z = std::complex<decltype(real)>;
    cholesky_factor(part<Z>(G, 0, 1), G.dimensions()[0], part<Z>(*L, 0, 1));
  });
}

inline ffi::Error substitution_entry(In L, In B, Out X) {
  return with_matrices(L, B, *X, [&](auto real) {
    using Z = std::complex<decltype(real)>;
    substitute_forward(part<Z>(L, 0, 1), part<Z>(B, 0, 1), B.dimensions()[0], B.dimensions()[1],
                       part<Z>(*X, 0, 1));
  });
}

}  // namespace vhl

#pragma GCC visibility push(default)
// clang-format off
XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_cholesky, vhl::cholesky_entry,
    ffi::Ffi::Bind().Arg<vhl::In>().Ret<vhl::In>());

XLA_FFI_DEFINE_HANDLER_SYMBOL(vhl_substitute, vhl::substitution_entry,
    ffi::Ffi::Bind().Arg<vhl::In>().Arg<vhl::In>().Ret<vhl::In>());
// clang-format on
#pragma GCC visibility pop
