// Neighbor sums of values that arrive tile by tile, from a ring of their latest running totals.
//
// A tile holds consecutive sites, each with up to 16 lanes of values side by side. Only the totals
// within a graph's bandwidth are kept, so they stay in the cache however many sites there are.
#pragma once

#include <algorithm>
#include <bit>
#include <cstddef>
#include <cstdint>
#include <memory>

#include "netfield/core/column_products.hpp"
#include "netfield/core/lanes.hpp"
#include "netfield/core/poll.hpp"
#include "netfield/lattice/neighbors.hpp"

namespace netfield {

inline constexpr Index most_lanes = 16, tile_room = 512;

template <class Real>
struct alignas(64) TileOf {
  Real at[tile_room];
};

// How an array of (sites, lanes) is cut into tiles. The last tile is partial, or empty.
struct Tiling {
  Tiling(Index sites, Index site_lanes, Index bandwidth)
      : lanes(site_lanes),
        padded_lanes(lanes == 1 ? 1 : std::max<Index>(4, std::bit_ceil<std::size_t>(lanes))),
        tile_sites(tile_room / padded_lanes),
        size(sites * lanes),
        tiles(sites / tile_sites + 1),
        lag(bandwidth / tile_sites + 1) {}

  Index cells() const { return tile_sites * lanes; }  // of a tile; a multiple of 16
  Index cells_in(Index t) const { return std::min(cells(), size - t * cells()); }
  Index window() const { return 2 * lag + 1; }  // the tiles that hold one tile's neighbors

  Index lanes, padded_lanes, tile_sites, size, tiles, lag;
};

// Follows up to four arrays, interleaved so that one walk over a site's runs sums them all.
//
// Sites are read and written in whole vectors. The spare lanes overlap the next site: what is read
// there is never used, and what is written is replaced.
template <class Real>
class RunningTotals {
 public:
  using Tile = TileOf<Real>;
  static constexpr Index most_arrays = 4;

  RunningTotals(const Tiling& tiling, Index arrays)
      : tiling_(tiling),
        arrays_(arrays),
        ring_tiles_(static_cast<Index>(std::bit_ceil<std::size_t>(tiling.window()))),
        ring_(new Tile[arrays * std::min(ring_tiles_, tiling.tiles)]) {}

  // Takes in tile t of each array. Tiles must come in order.
  void extend(Index t, const Tile* values) {
    dispatch([&]<class Pack, int Lanes> {
      const Index width = arrays_ * Lanes, lanes = tiling_.lanes;
      Real* totals = ring() + (t & (ring_tiles_ - 1)) * tile_room * arrays_;
      for (Index l = 0; l < width; l += Pack::size) {
        typename Pack::Vector sum = Pack::at(carry_ + l).value;
        const Real* value = values[l / Lanes].at + l % Lanes;
#pragma GCC unroll 4
        for (Index i = 0; i < tile_room / Lanes; ++i) {
          Pack::at(totals + i * width + l).value = sum;
          sum += Pack::at(value + i * lanes).value;
        }
        Pack::at(carry_ + l).value = sum;
      }
    });
  }

  // Gives tile t of each array's neighbor sums. The site after each neighbor must be in the ring.
  void sum(const Neighbors& graph, Index t, Tile* sums) const {
    dispatch([&]<class Pack, int Lanes> {
      if (arrays_ == 1) return sum_of<Pack, Lanes, 1>(graph, t, sums);
      if (arrays_ == 2) return sum_of<Pack, Lanes, 2>(graph, t, sums);
      if (arrays_ == 3) return sum_of<Pack, Lanes, 3>(graph, t, sums);
      sum_of<Pack, Lanes, 4>(graph, t, sums);
    });
    for (Index a = 0; t == tiling_.tiles - 1 && a < arrays_; ++a) {
      std::fill(sums[a].at + tiling_.cells_in(t), sums[a].at + tile_room, Real{0});
    }
  }

 private:
  // Compiles the body for each width of a register and each padded number of lanes.
  template <class Body>
  void dispatch(Body body) const {
    vectorized_lanes([&]<class Register> {
      const auto with = [&]<int Lanes> {
        using Pack = Packed<Real, std::min(sizeof(Register), Lanes * sizeof(Real))>;
        body.template operator()<Pack, Lanes>();
      };
      if (tiling_.padded_lanes == 1) return with.template operator()<1>();
      if (tiling_.padded_lanes == 4) return with.template operator()<4>();
      if (tiling_.padded_lanes == 8) return with.template operator()<8>();
      with.template operator()<most_lanes>();
    });
  }

  Real* ring() const { return reinterpret_cast<Real*>(ring_.get()); }

  template <class Pack, int Lanes, int Arrays>
  void sum_of(const Neighbors& graph, Index t, Tile* sums) const {
    constexpr Index tile_sites = tile_room / Lanes, width = Arrays * Lanes;
    constexpr Index packs = width / Pack::size;
    const Index first = t * tile_sites, sites = std::min(tile_sites, graph.size() - first);
    const Index lanes = tiling_.lanes;
    const auto wrap = static_cast<std::uint32_t>(ring_tiles_ * tile_sites - 1);
    const Real* totals = ring();
    for (Index i = 0; i < sites; ++i) {
      typename Pack::Vector sum[packs];
#pragma GCC unroll 32
      for (Index k = 0; k < packs; ++k) sum[k] = typename Pack::Vector{};
      for (const Neighbors::Run& run : graph.runs(first + i)) {
        const Real *high = totals + (run.end & wrap) * width,
                   *low = totals + (run.begin & wrap) * width;
#pragma GCC unroll 32
        for (Index k = 0; k < packs; ++k) {
          sum[k] =
              sum[k] - Pack::at(low + k * Pack::size).value + Pack::at(high + k * Pack::size).value;
        }
      }
#pragma GCC unroll 32
      for (Index k = 0; k < packs; ++k) {
        Pack::at(sums[k * Pack::size / Lanes].at + i * lanes + k * Pack::size % Lanes).value =
            sum[k];
      }
    }
  }

  Tiling tiling_;
  Index arrays_, ring_tiles_;
  std::unique_ptr<Tile[]> ring_;
  Real carry_[most_arrays * most_lanes] = {};
};

// Sums the (sites, lanes) values over each site's neighbors.
inline void neighbor_sums(const Neighbors& graph, Index lanes, const double* values, double* sums,
                          const Poll& poll = never_stop) {
  const Tiling tiling(graph.size(), lanes, graph.bandwidth());
  RunningTotals<double> totals(tiling, 1);
  TileOf<double> tile{};
  for (Index t = 0, behind = -tiling.lag; behind < tiling.tiles; ++t, ++behind) {
    if (t % 256 == 0) poll();
    if (t < tiling.tiles) {
      std::copy_n(values + t * tiling.cells(), tiling.cells_in(t), tile.at);
      totals.extend(t, &tile);
    }
    if (behind < 0) continue;
    totals.sum(graph, behind, &tile);
    std::copy_n(tile.at, tiling.cells_in(behind), sums + behind * tiling.cells());
  }
}

}  // namespace netfield
