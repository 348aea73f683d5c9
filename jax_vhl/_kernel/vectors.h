// Complex vectors whose lanes are consecutive samples, with real and imaginary parts apart.
#pragma once

#include <algorithm>
#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#define VHL_INLINE __attribute__((always_inline)) inline

namespace vhl {

#if defined(VHL_VECTOR_BYTES)  // Tests run every width on any CPU.
constexpr int kVectorBytes = VHL_VECTOR_BYTES;
#elif defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

using Index = std::ptrdiff_t;
using Complex = std::complex<double>;
constexpr double kPi = 3.14159265358979323846;

template <class T, int Bytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};
template <class T, int Bytes = kVectorBytes>
using Real = typename VectorOf<T, Bytes>::type;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T>
constexpr double kEpsilon = std::numeric_limits<T>::epsilon();

// The vectors that hold so many samples.
template <class T>
Index vectors(Index samples) {
  return (samples + kLanes<T> - 1) / kLanes<T>;
}

template <class T>
VHL_INLINE Real<T> splat(T value) {
  return value - Real<T>{};
}

template <class V>
VHL_INLINE V larger(V a, V b) {
  return a > b ? a : b;
}
template <class V>
VHL_INLINE V smaller(V a, V b) {
  return a < b ? a : b;
}

// Lane i is taken from lane From(i) of a and b laid end to end.
template <class T, int (*From)(int), int... I>
VHL_INLINE Real<T> shuffle(Real<T> a, Real<T> b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, From(I)...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){From(I)...});
#endif
}
template <class T, int (*From)(int)>
VHL_INLINE Real<T> shuffle(Real<T> a, Real<T> b) {
  return shuffle<T, From>(a, b, std::make_integer_sequence<int, kLanes<T>>{});
}

template <int Bit>
constexpr int flipped(int lane) {
  return lane ^ Bit;
}

template <class T, int Half = kLanes<T> / 2>
VHL_INLINE double total(Real<T> v) {
  v += shuffle<T, flipped<Half>>(v, v);
  if constexpr (Half > 1) return total<T, Half / 2>(v);
  return v[0];
}

template <class T>
double largest(Real<T> v) {
  T most = v[0];
  for (int i = 1; i < kLanes<T>; i++) most = std::max<T>(most, v[i]);
  return most;
}

// 0, 1, 2, ...
template <class T>
VHL_INLINE Real<T> lane_numbers() {
  static constexpr T kNumbers[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  Real<T> numbers;
  __builtin_memcpy(&numbers, kNumbers, sizeof numbers);
  return numbers;
}

template <class T>
struct Vector {
  Real<T> re, im;

  Vector() = default;
  VHL_INLINE Vector(Real<T> real, Real<T> imag) : re(real), im(imag) {}
  // Part by part, since GCC would copy the whole through the stack, in pieces of 16 bytes.
  VHL_INLINE Vector(const Vector& other) : re(other.re), im(other.im) {}
  VHL_INLINE void operator=(const Vector& other) { re = other.re, im = other.im; }

  VHL_INLINE static Vector of(std::complex<T> z) { return {splat(z.real()), splat(z.imag())}; }
  VHL_INLINE Vector operator+(Vector b) const { return {re + b.re, im + b.im}; }
  VHL_INLINE Vector operator-(Vector b) const { return {re - b.re, im - b.im}; }
  VHL_INLINE Vector operator*(Vector b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  VHL_INLINE Vector operator*(Real<T> b) const { return {re * b, im * b}; }
  VHL_INLINE Vector operator*(T b) const { return {re * b, im * b}; }
  VHL_INLINE Vector conj() const { return {re, -im}; }
  VHL_INLINE Vector times_i() const { return {-im, re}; }
  // Written as one chain, so that it takes four fused multiply-adds.
  VHL_INLINE Vector plus_product(Vector a, Vector b) const {
    return {re + a.re * b.re - a.im * b.im, im + a.re * b.im + a.im * b.re};
  }
  VHL_INLINE Real<T> dot(Vector b) const { return re * b.re + im * b.im; }
  VHL_INLINE Real<T> abs2() const { return dot(*this); }
  VHL_INLINE Real<T> peak() const { return larger(larger(re, -re), larger(im, -im)); }
  VHL_INLINE Complex sum() const { return {total<T>(re), total<T>(im)}; }
};

template <class T>
VHL_INLINE std::complex<T> sample(const Vector<T>* row, std::size_t j) {
  return {row[j / kLanes<T>].re[j % kLanes<T>], row[j / kLanes<T>].im[j % kLanes<T>]};
}

template <class T>
VHL_INLINE void set_sample(Vector<T>* row, std::size_t j, std::complex<T> z) {
  row[j / kLanes<T>].re[j % kLanes<T>] = z.real();
  row[j / kLanes<T>].im[j % kLanes<T>] = z.imag();
}

// Zeroes what follows the last sample in its vector. Every row keeps those lanes zero.
template <class T>
VHL_INLINE void trim(Vector<T>* row, Index samples) {
  if (samples % kLanes<T> == 0) return;
  Vector<T>& last = row[samples / kLanes<T>];
  const auto is_kept = lane_numbers<T>() < T(samples % kLanes<T>);
  last = {is_kept ? last.re : Real<T>{}, is_kept ? last.im : Real<T>{}};
}

// Between the two precisions. A vector of floats holds two of doubles.
template <class From, class To>
void convert(const Vector<From>* from, Vector<To>* to, Index samples) {
  using Half = Real<float, kVectorBytes / 2>;
  if constexpr (std::is_same_v<To, float>) to[vectors<To>(samples) - 1] = Vector<To>{};
  for (Index j = 0; j < vectors<double>(samples); j++) {
    for (int part = 0; part < 2; part++) {
      const Index offset = (j / 2 * 4 + part * 2 + j % 2) * Index(sizeof(Half));
      Half half;
      if constexpr (std::is_same_v<To, float>) {
        half = __builtin_convertvector(part ? from[j].im : from[j].re, Half);
        __builtin_memcpy(reinterpret_cast<char*>(to) + offset, &half, sizeof half);
      } else {
        __builtin_memcpy(&half, reinterpret_cast<const char*>(from) + offset, sizeof half);
        (part ? to[j].im : to[j].re) = __builtin_convertvector(half, Real<double>);
      }
    }
  }
}

}  // namespace vhl
