// Draws a stochastic block model in time proportional to its edges, by jumping over the pairs
// that are not joined (Batagelj and Brandes 2005).
#pragma once

#include <cmath>
#include <cstdint>
#include <numeric>
#include <span>
#include <stdexcept>
#include <utility>
#include <vector>

#include "netfield/core/math.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/core/random.hpp"
#include "netfield/core/simd.hpp"

namespace netfield {

// A symmetric pattern in compressed rows, each sorted.
struct BlockGraph {
  std::vector<std::int32_t> starts, neighbors;
};

namespace detail {

// Standard exponential draws, made a batch at a time so that the logarithm vectorizes.
class ExponentialDraws {
 public:
  explicit ExponentialDraws(RandomStream stream) : stream_(stream) {}

  double next() {
    if (used_ % batch == 0) {
      vectorized([stream = stream_, first = used_, out = draws_] {
        for (std::uint64_t i = 0; i < batch; ++i) out[i] = -vlog(1.0 - stream.uniform(first + i));
      });
    }
    return draws_[used_++ % batch];
  }

 private:
  static constexpr std::uint64_t batch = 256;
  RandomStream stream_;
  std::uint64_t used_ = 0;
  double draws_[batch];
};

inline std::size_t likely_most_edges(std::span<const std::int32_t> bounds,
                                     const double* probability) {
  const Index blocks = std::ssize(bounds) - 1;
  double mean = 0.0;
  for (Index a = 0; a < blocks; ++a) {
    for (Index b = a; b < blocks; ++b) {
      const double pairs = 1.0 * (bounds[a + 1] - bounds[a]) * (bounds[b + 1] - bounds[b]);
      mean += probability[a * blocks + b] * (a == b ? pairs / 2 : pairs);
    }
  }
  if (!(mean < 1e9)) throw std::length_error("too many edges for 32-bit indices");
  return static_cast<std::size_t>(mean + 6 * std::sqrt(mean));
}

}  // namespace detail

// Block b holds the nodes from bounds[b] up to bounds[b + 1]. `probability` is square and
// row-major, and its upper triangle is read.
inline BlockGraph block_model(std::span<const std::int32_t> bounds, const double* probability,
                              RandomStream stream, const Poll& poll = never_stop) {
  const Index blocks = std::ssize(bounds) - 1;
  constexpr std::size_t between_polls = 1 << 18;
  detail::ExponentialDraws draws(stream);
  std::vector<std::pair<std::int32_t, std::int32_t>> edges;
  edges.reserve(detail::likely_most_edges(bounds, probability));
  BlockGraph graph{std::vector<std::int32_t>(std::size_t{1} + bounds.back()), {}};
  for (Index a = 0; a < blocks; ++a) {
    poll();
    for (Index b = a; b < blocks; ++b) {
      if (!(probability[a * blocks + b] > 0.0)) continue;
      const double mean_gap = -1.0 / std::log1p(-probability[a * blocks + b]);
      const Index height = bounds[a + 1] - bounds[a], width = bounds[b + 1] - bounds[b];
      // Within a block, row r holds the r pairs with earlier nodes.
      Index row = 0, column = -1;
      while (true) {
        const double gap = draws.next() * mean_gap;
        if (!(gap < static_cast<double>(height * width))) break;
        column += 1 + static_cast<Index>(gap);
        if (a == b) {
          while (column >= row && row < height) column -= row++;
        } else if (column >= width) {
          row += column / width;
          column %= width;
        }
        if (row >= height) break;
        const auto [i, j] = edges.emplace_back(bounds[a] + row, bounds[b] + column);
        ++graph.starts[i + 1];
        ++graph.starts[j + 1];
        if (edges.size() % between_polls == 0) poll();
      }
    }
  }
  // The edges came in an order that fills every row from left to right.
  std::partial_sum(graph.starts.begin(), graph.starts.end(), graph.starts.begin());
  std::vector<std::int32_t> filled = graph.starts;
  graph.neighbors.resize(2 * edges.size());
  for (std::size_t e = 0; e < edges.size(); ++e) {
    if (e % between_polls == 0) poll();
#ifdef __GNUC__
    // A large graph's far ends are scattered beyond the cache. At a million nodes this saves a
    // sixth.
    if (e + 32 < edges.size())
      __builtin_prefetch(&graph.neighbors[filled[edges[e + 32].second]], 1);
#endif
    const auto [i, j] = edges[e];
    graph.neighbors[filled[i]++] = j;
    graph.neighbors[filled[j]++] = i;
  }
  return graph;
}

}  // namespace netfield
