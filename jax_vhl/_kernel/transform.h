// Fourier transforms for convolutions, of a length that is 3, 4 or 5 times a power of two.
//
// Spectra are mostly just multiplied together, so their order is never restored; see `frequencies`.
// The forward transform decimates in frequency: by that factor, and then by fours. The inverse is
// its adjoint, unscaled.
#pragma once

#include <memory>
#include <vector>

#include "memory.h"
#include "vectors.h"

namespace vhl {

// The spectrum Σ a[k]·b[k] or Σ a[k]·conj(b[k]), over rows that lie so many vectors apart.
template <class T>
struct Products {
  const Vector<T>* a;
  Index a_step;
  const Vector<T>* b;
  Index b_step;
  Index terms;
  bool conjugate;
  const Products* plus = nullptr;  // a further sum to add

  void write(Vector<T>* out, Index first, Index count) const {
    apply<false>(out, first, count);
    if (plus) plus->template apply<true>(out, first, count);
  }

  template <bool Adds>
  void apply(Vector<T>* out, Index first, Index count) const {
    conjugate ? accumulate<true, Adds>(out, first, count)
              : accumulate<false, Adds>(out, first, count);
  }

  template <bool Conjugate, bool Adds>
  void accumulate(Vector<T>* out, Index first, Index count) const {
    const auto factor = [](Vector<T> z) { return Conjugate ? z.conj() : z; };
    const Products self = *this;
    if (!Adds && terms == 1) {
      for (Index j = first; j < first + count; j++) out[j] = self.a[j] * factor(self.b[j]);
      return;
    }
    for (Index j = first; j < first + count; j += 2) {
      const Vector<T>*u = self.a + j, *v = self.b + j;
      Vector<T> even = u[0] * factor(v[0]), odd = u[1] * factor(v[1]);
      for (Index k = 1; k < self.terms; k++) {
        u += self.a_step, v += self.b_step;
        even = even.plus_product(u[0], factor(v[0]));
        odd = odd.plus_product(u[1], factor(v[1]));
      }
      out[j] = Adds ? out[j] + even : even;
      out[j + 1] = Adds ? out[j + 1] + odd : odd;
    }
  }
};

template <class T>
class Transform {
  using V = Vector<T>;
  static constexpr int W = kLanes<T>;
  // So many vectors stay in the first level of cache.
  static constexpr Index kBlock = 16384 / sizeof(V);

 public:
  // The shortest length, in vectors, that holds a number of samples.
  static Index size_for(Index samples) {
    Index size = 4, shorter = std::numeric_limits<Index>::max();
    while (size * W < samples) size *= 2;
    // The stages within vectors take four at a time.
    for (const Index eighths : {6, 5}) {
      if (size >= 32 && size / 8 * eighths * W >= samples) shorter = size / 8 * eighths;
    }
    return std::min(size, shorter);
  }

  // Each thread keeps its last tables, unless they are huge.
  static std::shared_ptr<const Transform> covering(Index samples) {
    const Index size = size_for(samples);
    thread_local std::shared_ptr<const Transform> last;
    if (size * W > 1 << 18) return std::make_shared<Transform>(size);
    if (!last || last->size != size) last = std::make_shared<Transform>(size);
    return last;
  }

  explicit Transform(Index vectors)
      : size(vectors),
        radix_(size % 3 == 0   ? 3
               : size % 5 == 0 ? 5
                               : 4),
        twiddles_(1, 3 * vectors / 2),
        first_(1, radix_ == 4 ? 0 : vectors) {
    const auto root = [](Index j, Index n) {
      return std::complex<T>(std::polar(1.0, -2 * kPi * double(j) / double(n)));
    };
    for (Index j = 0; radix_ != 4 && j < size / radix_ * W; j++) {
      for (int power = 1; power < radix_; power++) {
        set_sample(first_[0] + radix_ * (j / W) + power, j % W, root(power * j, size * W));
      }
    }
    for (Index q = size / (radix_ == 4 ? 4 : 4 * radix_); q >= 1; q /= 4) {
      for (Index j = 0; j < q * W; j++) {
        for (int power = 1; power <= 3; power++) {
          set_sample(twiddles_[0] + 3 * (q + j / W) + power - 1, j % W, root(power * j, 4 * q * W));
        }
      }
    }
    for (int half = 1; half <= W; half *= 2) {
      for (int j = 0; j < W; j++) set_sample(&short_[level(half)], j, root(j % half, 2 * half));
    }
  }

  // The spectrum of `length` vectors followed by zeros. `in` may be `out`.
  __attribute__((noinline)) void forward(const V* in, Index length, V* out) const {
    if (radix_ != 4)
      return radix_ == 3 ? forward_by<3>(in, length, out) : forward_by<5>(in, length, out);
    const Index q = size / 4, whole = std::clamp<Index>(length - 2 * q, 0, q);
    const V* w = twiddles_[0] + 3 * q;
    const auto at = [=](Index j) { return j < length ? in[j] : V{}; };
    for (Index j = 0; j < whole; j++) {
      const V a = in[j], b = in[j + q], c = in[j + 2 * q], d = at(j + 3 * q);
      spread(a + c, a - c, b + d, b - d, w + 3 * j, out + j, q);
    }
    for (Index j = whole; j < q; j++) {  // A factor fills only half the length.
      const V a = at(j), b = at(j + q);
      spread(a, a, b, b, w + 3 * j, out + j, q);
    }
    forward_blocks(out, size, q);
  }

  // The first samples of the inverse of a spectrum, which is formed block by block in `work`.
  __attribute__((noinline)) void inverse(const Products<T>& spectrum, V* work, V* out,
                                         Index samples) const {
    if (radix_ == 3) return inverse_by<3>(spectrum, work, out, samples);
    if (radix_ == 5) return inverse_by<5>(spectrum, work, out, samples);
    const Index q = size / 4, length = vectors<T>(samples);
    const Index whole = std::clamp<Index>(length - 2 * q, 0, q);
    const V* w = twiddles_[0] + 3 * q;
    inverse_blocks(spectrum, work, 0, size, q);
    for (Index j = 0; j < whole; j++) {
      V x[4];
      gather(work + j, q, w + 3 * j, x, 1);
      out[j] = x[0], out[j + q] = x[1], out[j + 2 * q] = x[2];
      if (j + 3 * q < length) out[j + 3 * q] = x[3];
    }
    for (Index j = whole; j < std::min(q, length); j++) {
      V x[4];
      gather(work + j, q, w + 3 * j, x, 1);
      out[j] = x[0];
      if (j + q < length) out[j + q] = x[1];
    }
    trim(out, samples);
  }

  // The frequency, from 0 to size·W, at each place of a spectrum.
  std::vector<std::int32_t> frequencies() const {
    // The stages within vectors order each pair of vectors alike. The spectrum of an impulse at
    // sample 1 shows how, since its phase is the frequency. There that is a multiple of size/4.
    const Rows<T> probe(1, size);
    probe[0][0] = V{};
    set_sample<T>(probe[0], 1, 1);
    forward(probe[0], 1, probe[0]);
    Index within[2 * W];
    for (Index j = 0; j < 2 * W; j++) {
      const Index steps = std::llround(-std::arg(sample(probe[0], j)) / (2 * kPi) * (4 * W));
      within[j] = (steps + 4 * W) % (4 * W) * (size / 4);
    }
    // The stages between vectors reverse the digits of a pair's place.
    std::vector<std::int32_t> frequency(size * W);
    for (Index pair = 0; pair < size; pair += 2) {
      Index reversed = 0, weight = 1, rest = pair;
      for (Index length = size, radix = radix_; length >= 4; radix = 4) {
        length /= radix;
        reversed += rest / length * weight;
        rest %= length;
        weight *= radix;
      }
      for (Index j = 0; j < 2 * W; j++)
        frequency[pair * W + j] = std::int32_t(reversed + within[j]);
    }
    return frequency;
  }

  // What a forward and an inverse transform multiply by.
  double gain() const { return double(size) * W; }

  const Index size;  // in vectors

 private:
  static constexpr int level(int half) { return half > 1 ? 1 + level(half / 2) : 0; }

  // A transform of three or five, in place. `turn` is −1 forwards and 1 back.
  VHL_INLINE static void butterfly(V (&x)[3], T turn) {
    const V sum = x[1] + x[2], middle = x[0] - sum * T(0.5);
    const V side = (x[1] - x[2]).times_i() * (turn * T(std::sin(2 * kPi / 3)));
    x[0] = x[0] + sum, x[1] = middle + side, x[2] = middle - side;
  }

  VHL_INLINE static void butterfly(V (&x)[5], T turn) {
    const T c1 = T(std::cos(2 * kPi / 5)), s1 = turn * T(std::sin(2 * kPi / 5));
    const T c2 = T(std::cos(4 * kPi / 5)), s2 = turn * T(std::sin(4 * kPi / 5));
    const V a = x[1] + x[4], b = x[2] + x[3];
    const V u = (x[1] - x[4]).times_i(), v = (x[2] - x[3]).times_i();
    const V near = x[0] + a * c1 + b * c2, far = x[0] + a * c2 + b * c1;
    const V by_near = u * s1 + v * s2, by_far = u * s2 - v * s1;
    x[0] = x[0] + a + b, x[1] = near + by_near, x[4] = near - by_near;
    x[2] = far + by_far, x[3] = far - by_far;
  }

  template <int Radix>
  void forward_by(const V* in, Index length, V* out) const {
    const Index q = size / Radix;
    const V* w = first_[0];
    for (Index j = 0; j < q; j++) {
      V x[Radix];
#pragma GCC unroll 5
      for (int k = 0; k < Radix; k++) x[k] = j + k * q < length ? in[j + k * q] : V{};
      butterfly(x, -1);
#pragma GCC unroll 5
      for (int k = 0; k < Radix; k++) out[j + k * q] = k ? x[k] * w[Radix * j + k] : x[k];
    }
    forward_blocks(out, size, q);
  }

  template <int Radix>
  void inverse_by(const Products<T>& spectrum, V* work, V* out, Index samples) const {
    const Index q = size / Radix, length = vectors<T>(samples);
    const V* w = first_[0];
    inverse_blocks(spectrum, work, 0, size, q);
    for (Index j = 0; j < q; j++) {
      V x[Radix];
#pragma GCC unroll 5
      for (int k = 0; k < Radix; k++)
        x[k] = k ? work[j + k * q] * w[Radix * j + k].conj() : work[j];
      butterfly(x, 1);
#pragma GCC unroll 5
      for (int k = 0; k < Radix; k++) {
        if (j + k * q < length) out[j + k * q] = x[k];
      }
    }
    trim(out, samples);
  }

  // A butterfly of four, from the sums and differences of its inputs 0 and 2, and 1 and 3.
  VHL_INLINE static void spread(V even, V less, V odd, V cross, const V* w, V* out, Index q) {
    const V second = (less - cross.times_i()) * w[0], fourth = (less + cross.times_i()) * w[2];
    const V third = (even - odd) * w[1];
    out[0] = even + odd, out[q] = second, out[2 * q] = third, out[3 * q] = fourth;
  }

  VHL_INLINE static void spread(const V* in, Index q, const V* w, V* out, Index out_step) {
    const V a = in[0], b = in[q], c = in[2 * q], d = in[3 * q];
    spread(a + c, a - c, b + d, b - d, w, out, out_step);
  }

  VHL_INLINE static void gather(const V* in, Index q, const V* w, V* out, Index out_step) {
    const V a = in[0], b = in[q] * w[0].conj(), c = in[2 * q] * w[1].conj();
    const V d = in[3 * q] * w[2].conj();
    const V even = a + c, less = a - c, odd = b + d, cross = (b - d).times_i();
    out[0] = even + odd, out[out_step] = less + cross;
    out[2 * out_step] = even - odd, out[3 * out_step] = less - cross;
  }

  // The stages within a vector work on two vectors at once. Each first sorts their lanes into those
  // to be added and those to add them to, by a pattern that every instruction set has.
  static constexpr int kGroup = 16 / sizeof(T);
  template <int Half, int Side>
  static constexpr int exchanged(int i) {
    return (i & Half ? W + i - Half : i) + Side * Half;
  }
  template <int Side>
  static constexpr int unzipped(int i) {
    return i - i % kGroup + 2 * i % kGroup + Side + (i % kGroup >= kGroup / 2) * W;
  }
  template <int Side>
  static constexpr int zipped(int i) {
    return i - i % kGroup + i % kGroup / 2 + Side * kGroup / 2 + i % 2 * W;
  }
  template <int (*From)(int)>
  VHL_INLINE static V pick(V a, V b) {
    return {shuffle<T, From>(a.re, b.re), shuffle<T, From>(a.im, b.im)};
  }

  // Each stage is a long chain, so two pairs go through it side by side.
  template <class Step>
  VHL_INLINE static void both_pairs(V (&x)[4], const Step& step) {
    step(x[0], x[1]), step(x[2], x[3]);
  }

  template <int Half>
  VHL_INLINE static void exchange(V (&x)[4], bool is_inverse) {
    both_pairs(x, [=](V& a, V& b) {
      const V first = a;
      if constexpr (Half == 1) {
        a = is_inverse ? pick<zipped<0>>(first, b) : pick<unzipped<0>>(first, b);
        b = is_inverse ? pick<zipped<1>>(first, b) : pick<unzipped<1>>(first, b);
      } else if constexpr (Half < W) {
        a = pick<exchanged<Half, 0>>(first, b), b = pick<exchanged<Half, 1>>(first, b);
      }
    });
  }

  VHL_INLINE static void add_and_subtract(V& a, V& b) {
    const V sum = a + b;
    b = a - b, a = sum;
  }

  // The stages of two, from halves of `Half` samples down. Halves of W are whole vectors.
  template <int Half>
  VHL_INLINE void forward_lanes(V (&x)[4]) const {
    exchange<Half>(x, false);
    both_pairs(x, [](V& a, V& b) { add_and_subtract(a, b); });
    if constexpr (Half > 1) {
      x[1] = x[1] * short_[level(Half)], x[3] = x[3] * short_[level(Half)];
      forward_lanes<Half / 2>(x);
    }
  }

  template <int Half>
  VHL_INLINE void inverse_lanes(V (&x)[4]) const {
    if constexpr (Half > 1) {
      inverse_lanes<Half / 2>(x);
      x[1] = x[1] * short_[level(Half)].conj(), x[3] = x[3] * short_[level(Half)].conj();
    }
    both_pairs(x, [](V& a, V& b) { add_and_subtract(a, b); });
    exchange<Half>(x, true);
  }

  template <bool Forward, int Half>
  __attribute__((flatten)) void lanes(V* x, Index count) const {
    for (V* at = x; at < x + count; at += 4) {
      V four[4] = {at[0], at[1], at[2], at[3]};
      Forward ? forward_lanes<Half>(four) : inverse_lanes<Half>(four);
      at[0] = four[0], at[1] = four[1], at[2] = four[2], at[3] = four[3];
    }
  }

  // One stage on `count` vectors, in blocks of 4·q.
  template <bool Forward>
  VHL_INLINE void stage(V* x, Index count, Index q) const {
    const V* w = twiddles_[0] + 3 * q;
    for (V* block = x; block < x + count; block += 4 * q) {
      for (Index j = 0; j < q; j++) {
        if constexpr (Forward) spread(block + j, q, w + 3 * j, block + j, q);
        if constexpr (!Forward) gather(block + j, q, w + 3 * j, block + j, q);
      }
    }
  }

  // Transforms each block of `length` among `count` vectors: depth first, until they fit the cache.
  void forward_blocks(V* x, Index count, Index length) const {
    if (count > kBlock) {
      for (V* block = x; block < x + count; block += length) {
        stage<true>(block, length, length / 4);
        forward_blocks(block, length, length / 4);
      }
      return;
    }
    for (; length >= 4; length /= 4) stage<true>(x, count, length / 4);
    length == 1 ? lanes<true, W / 2>(x, count) : lanes<true, W>(x, count);
  }

  void inverse_blocks(const Products<T>& spectrum, V* work, Index first, Index count,
                      Index length) const {
    if (count > kBlock) {
      for (Index block = first; block < first + count; block += length) {
        inverse_blocks(spectrum, work, block, length, length / 4);
        stage<false>(work + block, length, length / 4);
      }
      return;
    }
    spectrum.write(work, first, count);
    V* x = work + first;
    const Index least = length & 0x55555555 ? 1 : 2;
    least == 1 ? lanes<false, W / 2>(x, count) : lanes<false, W>(x, count);
    for (Index q = least; 4 * q <= length; q *= 4) stage<false>(x, count, q);
  }

  const int radix_;        // of the first stage
  Rows<T> twiddles_;       // from 3·q on, w, w² and w³ for each butterfly of the stage of 4·q
  Rows<T> first_;          // the powers of w for a first stage of three or five
  V short_[level(W) + 1];  // for the stages of two, by the length of their halves
};

}  // namespace vhl
