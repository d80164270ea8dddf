// The most probable path of a hidden chain that can only go from 0 to 1, seen with errors.
#pragma once

#include <algorithm>
#include <cstdint>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

// Arrays of chains x length. `observed` is 0, 1 or NaN for missing; hazard[t] is the chance of an
// onset at t, and hazard[0] that of starting at 1. The error rates have one value a chain.
struct NoisyChains {
  Index chains, length;
  const double *observed, *hazard, *false_positive, *false_negative;
};

// Writes the states. Returns a chain whose observations have probability zero, or -1.
//
// A path is one onset time, so each chain carries two numbers: the weight of staying at 0, and that
// of the best onset so far. Ties go to the later onset. A group of chains advances side by side.
inline Index viterbi(const NoisyChains& data, std::uint8_t* states, const Poll& poll = never_stop) {
  static constexpr Index lanes = 32;
  return vectorized([data, states, &poll] {
    const Index length = data.length;
    for (Index first = 0; first < data.chains; first += lanes) {
      if (first % 1024 == 0 || length > 1024) poll();
      const Index count = std::min(lanes, data.chains - first);
      const double *observed = data.observed + first * length,
                   *hazard = data.hazard + first * length;
      const double *false_positive = data.false_positive + first,
                   *false_negative = data.false_negative + first;
      double healthy[lanes], diseased[lanes], onset[lanes];
      for (Index c = 0; c < lanes; ++c) healthy[c] = 1.0, diseased[c] = 0.0, onset[c] = 0.0;
      for (Index t = 0; t < length; ++t) {
        const double now = static_cast<double>(t);
#pragma omp simd
        for (Index c = 0; c < count; ++c) {
          const double y = observed[c * length + t], h = hazard[c * length + t];
          const double fp = false_positive[c], fn = false_negative[c];
          const double fresh = healthy[c] * h, old = diseased[c], since = onset[c];
          const double given_0 = y == 1.0 ? fp : 1.0 - fp, given_1 = y == 1.0 ? 1.0 - fn : fn;
          const double stay = healthy[c] * (1.0 - h) * (y == y ? given_0 : 1.0);
          const double best = (fresh >= old ? fresh : old) * (y == y ? given_1 : 1.0);
          const double rescale = stay + best < 0x1p-100 ? 0x1p100 : 1.0;
          onset[c] = fresh >= old ? now : since;
          healthy[c] = stay * rescale;
          diseased[c] = best * rescale;
        }
      }
      for (Index c = 0; c < count; ++c) {
        if (!(healthy[c] + diseased[c] > 0.0)) return first + c;
        const Index from = diseased[c] > healthy[c] ? static_cast<Index>(onset[c]) : length;
        std::uint8_t* path = states + (first + c) * length;
        for (Index t = 0; t < length; ++t) path[t] = t >= from;
      }
    }
    return Index{-1};
  });
}

}  // namespace netfield
