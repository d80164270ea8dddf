// Counter-based random numbers: draw i of a stream is a pure function of the stream's key and i,
// so results do not depend on the order of work, and any draw can be made again.
#pragma once

#include <bit>
#include <cstdint>

namespace netfield {

// SplitMix64 (Steele, Lea and Flood 2014), read at a position.
class RandomStream {
 public:
  explicit RandomStream(std::uint64_t key) : key_(key) {}

  std::uint64_t bits(std::uint64_t counter) const { return mix(key_ + (counter + 1) * stride); }

  // Writes the bits at consecutive counters, with one multiplication fewer for each.
  void fill(std::uint64_t counter, std::uint64_t count, std::uint64_t* out) const {
    std::uint64_t z = key_ + counter * stride;
    for (std::uint64_t k = 0; k < count; ++k) out[k] = mix(z += stride);
  }

  // Uniform on [0, 1).
  double uniform(std::uint64_t counter) const {
    return std::bit_cast<double>((bits(counter) >> 12) | 0x3ff0000000000000) - 1.0;
  }

  // A stream of its own for one subject, sweep or chain.
  RandomStream substream(std::uint64_t index) const { return RandomStream(bits(index)); }

 private:
  static constexpr std::uint64_t stride = 0x9e3779b97f4a7c15;

  static std::uint64_t mix(std::uint64_t z) {
    z = (z ^ (z >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }

  std::uint64_t key_;
};

}  // namespace netfield
