// Random graphs. Part of netfield/api.hpp.
#pragma once

#include <cstdint>
#include <stdexcept>
#include <vector>

#include "netfield/api/draws.hpp"
#include "netfield/latent/block_model.hpp"

namespace netfield::api {

// A symmetric graph in compressed sparse rows: the vectors `starts` (indptr) and `neighbors`.
using netfield::BlockGraph;

// Draws a stochastic block model, whose nodes are numbered block by block. `probability` is
// symmetric, blocks x blocks.
inline BlockGraph block_model(Index blocks, const std::int32_t* sizes, const double* probability,
                              const DrawOptions& options = {}) {
  std::vector<std::int32_t> bounds{0};
  for (Index b = 0; b < blocks; ++b) {
    if (sizes[b] < 0 || sizes[b] >= INT32_MAX - bounds[b]) throw std::length_error("bad sizes");
    bounds.push_back(bounds[b] + sizes[b]);
  }
  return netfield::block_model(bounds, probability, RandomStream(options.key), options.poll);
}

}  // namespace netfield::api
