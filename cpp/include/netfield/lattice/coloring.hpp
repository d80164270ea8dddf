// Arranges the sites of a graph in blocks that a Gibbs sampler can update at once.
//
// Sites are colored so that no two neighbors match, and each color fills whole blocks. On a
// lattice, the neighbors of a block then lie along a few diagonals: stretches of the state that
// one vector instruction reads. Neighbors that fit no diagonal are listed one by one.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <stdexcept>
#include <utility>
#include <vector>

#include "netfield/core/poll.hpp"
#include "netfield/lattice/neighbors.hpp"

namespace netfield {

class ColoredBlocks {
 public:
  static constexpr int width = 64;
  static constexpr Index largest_batch = 16;

  // `classes` are one or more Neighbors or SparseRows on the same sites, which are counted apart.
  template <class Graph>
  explicit ColoredBlocks(const std::vector<const Graph*>& classes, const Poll& poll = never_stop)
      : largest_degree_(classes.size()) {
    place_sites(classes, poll);
    std::vector<std::int32_t> diagonal_at(slots(), -1);
    masks_.reserve(8 * blocks());
    for (Index block = 1; block <= blocks(); ++block) {
      if (block % 64 == 0) poll();
      for (std::size_t c = 0; c < classes.size(); ++c)
        add_groups(block, c, *classes[c], diagonal_at);
      first_group_.push_back(std::ssize(groups_));
    }
    for (Index i = 0; classes.size() == 1 && sites() <= width && i < sites(); ++i) {
      std::uint64_t& bits = neighbor_bits_.emplace_back();
      classes[0]->for_each(i, [&](std::int32_t j) { bits |= std::uint64_t{1} << j; });
    }
  }

  // Consecutive blocks of one color.
  struct Batch {
    Index first, blocks;
  };
  const std::vector<Batch>& batches() const { return batches_; }

  // A state has a byte per slot. Blocks count from 1: an empty one pads each end.
  Index slots() const { return std::ssize(site_in_); }
  Index blocks() const { return slots() / width - 2; }
  Index sites() const { return std::ssize(slot_of_); }
  Index slot_of(Index site) const { return slot_of_[site]; }
  Index site_in(Index slot) const { return site_in_[slot]; }  // -1 if it is empty
  Index classes() const { return std::ssize(largest_degree_); }
  Index largest_degree(Index c) const { return largest_degree_[c]; }

  // With one class and so few sites that a word holds them, each site's neighbors; else empty.
  const std::vector<std::uint64_t>& neighbor_bits() const { return neighbor_bits_; }

  // Calls use(class, counts) with the ones among each lane's neighbors in state_for(class).
  // A class comes in several calls where a byte could not hold its counts.
  template <class StateFor, class Use>
  void count_neighbors(Index block, StateFor state_for, Use use) const {
    for (Index g = first_group_[block - 1]; g < first_group_[block]; ++g) {
      const Group& group = groups_[g];
      const std::uint8_t* state = state_for(group.graph);
      alignas(width) std::uint8_t singly[width];
      if (group.scattered >= 0) count_scattered(scattered_[group.scattered], state, singly);
      alignas(width) std::uint8_t counts[width] = {};
      // The list ends at a zero slot. GCC would interleave and unvectorize a counted loop here.
      const Mask* mask = masks_.data() + group.masks;
      for (const auto* start = starts_.data() + group.starts; *start; ++start, ++mask) {
        const std::uint8_t* stretch = state + *start;
#pragma omp simd
        for (int l = 0; l < width; ++l) counts[l] += stretch[l] & mask->lanes[l];
      }
      if (group.scattered >= 0) {
#pragma omp simd
        for (int l = 0; l < width; ++l) counts[l] += singly[l];
      }
      use(group.graph, counts);
    }
  }

 private:
  struct alignas(width) Mask {
    std::uint8_t lanes[width];
  };
  static constexpr Index most = 255;  // neighbors of a site in one group

  // Lanes are listed in packs of like degree, so that little is padding. Links hold a neighbor of
  // each lane in a pack; spare ones are slot 0, whose state is always 0.
  static constexpr int pack = 8;
  using Links = std::array<std::uint64_t, pack / 2>;  // two slots a word, as loads are scarce
  struct Scattered {
    Index first;                        // in links_, which holds one pack's after another's
    std::uint8_t lanes[width];          // by pack
    std::uint8_t depths[width / pack];  // the number of each pack's links
  };
  struct Group {
    Index graph, starts, masks, scattered;  // where its part of each list begins
  };

  [[gnu::noinline]] void count_scattered(const Scattered& listed, const std::uint8_t* state,
                                         std::uint8_t* counts) const {
    const Links* links = links_.data() + listed.first;
    for (int p = 0; p < width / pack; ++p) {
      std::uint8_t ones[pack] = {};
      for (const Links* end = links + listed.depths[p]; links != end; ++links) {
#pragma GCC unroll 4
        for (int l = 0; l < pack; l += 2) {
          const std::uint64_t two = (*links)[l / 2];
          ones[l] += state[two & 0xffffffff], ones[l + 1] += state[two >> 32];
        }
      }
#pragma GCC unroll 8
      for (int l = 0; l < pack; ++l) counts[listed.lanes[p * pack + l]] = ones[l];
    }
  }

  template <class Graph>
  void place_sites(const std::vector<const Graph*>& classes, const Poll& poll) {
    const Index n = classes[0]->size();
    std::vector<std::int32_t> color(n), taken_for{-1, -1};  // color 0 is none yet
    std::vector<Index> next{0};  // by color: its size, then its next free slot
    for (std::int32_t i = 0; i < n; ++i) {
      if (i % 4096 == 0) poll();
      for (const Graph* graph : classes) {
        graph->for_each(i, [&](std::int32_t j) { taken_for[color[j]] = i; });
      }
      std::size_t free = 1;
      while (taken_for[free] == i) ++free;
      if (free == next.size()) next.push_back(0), taken_for.push_back(-1);
      ++next[color[i] = static_cast<std::int32_t>(free)];
    }
    Index end = width;
    for (Index& entry : next) {
      Index blocks = (entry + width - 1) / width;
      entry = end;
      while (blocks > 0) {
        batches_.push_back({end / width, std::min(blocks, largest_batch)});
        end += batches_.back().blocks * width;
        blocks -= batches_.back().blocks;
      }
    }
    if (end + width > INT32_MAX) throw std::length_error("the graph has too many sites");
    site_in_.assign(end + width, -1);
    slot_of_ = std::move(color);
    for (std::int32_t i = 0; i < n; ++i) {
      site_in_[slot_of_[i] = static_cast<std::int32_t>(next[slot_of_[i]]++)] = i;
    }
  }

  // `diagonal_at` is scratch: by starting slot, the group's diagonal that begins there, or -1.
  template <class Graph>
  void add_groups(Index block, Index c, const Graph& graph,
                  std::vector<std::int32_t>& diagonal_at) {
    const std::int32_t *site = site_in_.data() + block * width, *slot_of = slot_of_.data();
    std::int32_t* diagonal = diagonal_at.data();
    Index degree = 1;
    for (Index skipped = 0; skipped < degree; skipped += most) {
      Group group{c, std::ssize(starts_), std::ssize(masks_), -1};
      Mask* masks = nullptr;
      for (std::int32_t lane = 0; lane < width && site[lane] >= 0; ++lane) {
        Index rank = -skipped;
        graph.for_each(site[lane], [&](std::int32_t j) {
          if (static_cast<std::size_t>(rank++) >= most) return;
          const std::int32_t start = slot_of[j] - lane;
          if (diagonal[start] < 0) [[unlikely]] {
            diagonal[start] = static_cast<std::int32_t>(std::ssize(starts_) - group.starts);
            starts_.push_back(start);
            masks_.emplace_back();
            masks = masks_.data() + group.masks;
          }
          masks[diagonal[start]].lanes[lane] = 1;
        });
        degree = std::max(degree, rank + skipped);
      }
      for (Index d = group.starts; d < std::ssize(starts_); ++d) diagonal[starts_[d]] = -1;
      // A few thin diagonals cost less than moving the counts out of registers.
      if (std::ssize(starts_) - group.starts > 64) list_thin_diagonals_singly(group);
      starts_.push_back(0);
      groups_.push_back(group);
    }
    largest_degree_[c] = std::max(largest_degree_[c], degree);
  }

  void list_thin_diagonals_singly(Group& group) {
    std::vector<std::pair<std::int32_t, std::int32_t>> singles;  // lane and slot
    Index kept = 0, listed[width] = {};
    for (Index d = 0; d < std::ssize(starts_) - group.starts; ++d) {
      const Mask mask = masks_[group.masks + d];
      const std::int32_t start = starts_[group.starts + d];
      std::uint8_t links = 0;
      for (const std::uint8_t lane : mask.lanes) links += lane;
      if (links > 3) {
        masks_[group.masks + kept] = mask;
        starts_[group.starts + kept++] = start;
        continue;
      }
      for (std::int32_t lane = 0; links-- > 0; ++lane) {
        const void* next = std::memchr(mask.lanes + lane, 1, width - lane);
        lane = static_cast<std::int32_t>(static_cast<const std::uint8_t*>(next) - mask.lanes);
        singles.emplace_back(lane, start + lane);
        ++listed[lane];
      }
    }
    masks_.resize(group.masks + kept);
    starts_.resize(group.starts + kept);

    group.scattered = std::ssize(scattered_);
    Scattered& packs = scattered_.emplace_back(Scattered{std::ssize(links_), {}, {}});
    std::iota(packs.lanes, packs.lanes + width, 0);
    std::sort(packs.lanes, packs.lanes + width,
              [&](int a, int b) { return listed[a] > listed[b]; });
    Index next[width];
    for (int p = 0; p < width / pack; ++p) {
      const std::uint8_t* lanes = packs.lanes + p * pack;
      for (int l = 0; l < pack; ++l) next[lanes[l]] = std::ssize(links_) * pack + l;
      packs.depths[p] = static_cast<std::uint8_t>(listed[lanes[0]]);
      links_.resize(links_.size() + packs.depths[p]);
    }
    for (const auto& [lane, slot] : singles) {
      links_[next[lane] / pack][next[lane] % pack / 2] |= static_cast<std::uint64_t>(slot)
                                                          << next[lane] % 2 * 32;
      next[lane] += pack;
    }
  }

  std::vector<Batch> batches_;
  std::vector<Index> largest_degree_;
  std::vector<std::int32_t> slot_of_, site_in_;
  std::vector<std::int32_t> starts_;  // of diagonals
  std::vector<Mask> masks_;
  std::vector<Scattered> scattered_;
  std::vector<Links> links_;
  std::vector<std::uint64_t> neighbor_bits_;
  std::vector<Group> groups_;
  std::vector<Index> first_group_{0};
};

}  // namespace netfield
