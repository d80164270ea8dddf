// Elementary functions without branches or library calls, so that loops over them vectorize.
// Unless it says otherwise, each is accurate to a few units in the last place.
#pragma once

#include <bit>
#include <cmath>
#include <cstddef>
#include <cstdint>

namespace netfield {

using Index = std::ptrdiff_t;

namespace detail {

// exp(x) if that is a normal number, and otherwise anything.
inline double exp_in_range(double x) {
  constexpr double round_shift = 0x1.8p52;  // adding it leaves the nearest integer in the low bits
  const double shifted = x * 1.4426950408889634 + round_shift;
  const double k = shifted - round_shift;
  const double r = (x - k * 0x1.62e42fee00000p-1) - k * 0x1.a39ef35793c76p-33;  // x - k log 2
  const double r2 = r * r, r4 = r2 * r2;
  const double low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
  const double middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
  const double high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600);
  const double series = 1.0 + (r + r2 * (low + r4 * (middle + r4 * high)));
  return series * std::bit_cast<double>((std::bit_cast<std::uint64_t>(shifted) + 1023) << 52);
}

inline float exp_in_range(float x) {
  constexpr float round_shift = 0x1.8p23f;
  const float shifted = x * 1.44269504f + round_shift, k = shifted - round_shift;
  const float r = (x - k * 0.693359375f) + k * 2.12194440e-4f, r2 = r * r;
  const float high = (0.041669537f + r * 0.0083689489f) + r2 * 0.0013751393f;
  const float series = (1.0f + r) + r2 * ((0.49999989f + r * 0.16666518f) + r2 * high);
  return series * std::bit_cast<float>((std::bit_cast<std::uint32_t>(shifted) + 127) << 23);
}

}  // namespace detail

// exp(x), with x clamped to [-708, 708] so that the result is a normal number. To clamp the result
// takes fewer instructions than to clamp x.
inline double vexp(double x) {
  const double power = detail::exp_in_range(x);
  const double floored = x < -708.0 ? 3.307553003638408e-308 : power;
  return x > 708.0 ? 3.023383144276055e307 : floored;
}

// exp(-|x|), with a floor that keeps products of two such tails normal numbers.
inline double exp_tail(double x) {
  const double power = detail::exp_in_range(-std::abs(x));
  return std::abs(x) > 300.0 ? 5.148200222412013e-131 : power;
}

inline float exp_tail(float x) {
  const float power = detail::exp_in_range(-std::abs(x));
  return std::abs(x) > 30.0f ? 9.357623e-14f : power;
}

// exp(-x) for x >= 0, to eight digits and in half the time: enough for the weights of a draw.
inline double rough_decay(double x) {
  constexpr double round_shift = 0x1.8p52 + 1023;
  x = x > 708.0 ? 708.0 : x;
  const double shifted = round_shift - x * 1.4426950408889634;
  const double r = (round_shift - shifted) * 0.6931471805599453 - x;
  const double high = 1.0 / 24 + r * (1.0 / 120 + r * (1.0 / 720 + r * (1.0 / 5040)));
  const double series = 1.0 + r * (1.0 + r * (1.0 / 2 + r * (1.0 / 6 + r * high)));
  return series * std::bit_cast<double>(std::bit_cast<std::uint64_t>(shifted) << 52);
}

namespace detail {

// log((1 + s) / (1 - s)) for |s| <= 3 - 2 sqrt(2).
inline double log_ratio(double s) {
  const double z = s * s, z2 = z * z, z4 = z2 * z2;
  const double low = (2.0 / 3 + z * (2.0 / 5)) + z2 * (2.0 / 7 + z * (2.0 / 9));
  const double high = (2.0 / 11 + z * (2.0 / 13)) + z2 * (2.0 / 15 + z * (2.0 / 17));
  return s * (2.0 + z * (low + z4 * (high + z4 * (2.0 / 19))));
}

inline constexpr double log_two = 0.6931471805599453;

}  // namespace detail

// log(x) for a positive normal x.
inline double vlog(double x) {
  // Split x into 2^k m with m in [sqrt(1/2), sqrt(2)).
  constexpr std::uint64_t root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
  const std::uint64_t bits = std::bit_cast<std::uint64_t>(x) + (one - root_half);
  const double k = std::bit_cast<double>((bits >> 52) | 0x4330000000000000) - (0x1p52 + 1023);
  const double m = std::bit_cast<double>((bits & 0x000fffffffffffff) + root_half);
  return k * detail::log_two + detail::log_ratio((m - 1.0) / (m + 1.0));
}

// 1 / (1 + exp(-x)).
inline double logistic(double x) {
  const double tail = vexp(-std::abs(x));
  return (x < 0.0 ? tail : 1.0) / (1.0 + tail);
}

}  // namespace netfield
