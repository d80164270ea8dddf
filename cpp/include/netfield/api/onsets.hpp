// The kernels of sites that turn to 1 for good. Part of netfield/api.hpp.
#pragma once

#include <algorithm>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "netfield/onsets/enumerate.hpp"
#include "netfield/onsets/stack_design.hpp"
#include "netfield/onsets/viterbi.hpp"

namespace netfield::api {

// Writes the 2^n probabilities proportional to exp(field.z + z' coupling z / 2), for n <= 25.
// `coupling` is symmetric with a zero diagonal. Bit j of an index is z[j].
inline void enumerate_states(int n, const double* field, const double* coupling, double* out,
                             const Poll& poll = never_stop) {
  if (n < 0 || n > max_enumerated_sites) throw std::length_error("n must lie between 0 and 25");
  EnumeratedLaw law;
  law.reset(n, field, coupling, poll);
  law.probabilities(out, poll);
}

// {chains, length, observed, hazard, false_positive, false_negative}. `observed`, with NaN where it
// is missing, and `hazard` are chains x length. The error rates have a value for each chain.
using netfield::NoisyChains;

// Writes the most probable paths, chains x length, and returns -1; or a chain that no path fits.
inline Index decode(const NoisyChains& data, std::uint8_t* states, const Poll& poll = never_stop) {
  return netfield::viterbi(data, states, poll);
}

// The same with error rates that all chains share. It throws if no path fits a chain.
inline void viterbi(Index chains, Index length, const double* observed, const double* hazard,
                    double false_positive, double false_negative, std::uint8_t* states) {
  const std::vector<double> positive(chains, false_positive), negative(chains, false_negative);
  const NoisyChains data{chains, length, observed, hazard, positive.data(), negative.data()};
  if (decode(data, states) >= 0) throw std::domain_error("no path fits a chain");
}

struct Transitions {
  Index count = 0, sites = 0;
  const std::uint8_t* previous = nullptr;  // count x sites, of zeros and ones
  const std::uint8_t* current = nullptr;   // the same; no site goes from 1 to 0
  const double* centering = nullptr;       // of each transition
  bool directed = false;
};

struct DesignSize {
  Index rows, columns, entries;
};

// The size of what `stack_design` writes.
inline DesignSize design_size(const Transitions& data) {
  const Index rows = vectorized([states = data.previous, n = data.count * data.sites] {
    return std::count(states, states + n, 0);
  });
  const DesignSize size{rows, 2 * pair_count(data.sites, data.directed), rows * (data.sites - 1)};
  if (data.sites < 1 || std::max(size.columns, size.entries) > INT32_MAX) {
    throw std::length_error("the design has no sites, or is too large for 32-bit indices");
  }
  return size;
}

// Writes a regression with a row for each site at risk, as compressed sparse rows, and its
// outcomes. `indptr` takes rows + 1 numbers. Python's `kernels.stack_design` describes the columns.
inline void stack_design(const Transitions& data, std::int32_t* indptr, std::int32_t* indices,
                         double* values, double* y, const Poll& poll = never_stop) {
  const Index rows = design_size(data).rows;
  for (Index i = 0; i <= rows; ++i) indptr[i] = static_cast<std::int32_t>(i * (data.sites - 1));
  netfield::stack_design(data.count, data.sites, data.previous, data.current, data.centering,
                         data.directed, indices, values, y, poll);
}

}  // namespace netfield::api
