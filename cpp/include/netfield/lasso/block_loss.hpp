// The logistic loss of a sparse matrix that falls apart into nearly dense blocks.
//
// Columns that never share a row, such as those of different targets in a directed network, form
// separate blocks. Stored densely, with equal rows merged, they run several times faster than CSR.
#pragma once

#include <numeric>
#include <optional>
#include <vector>

#include "netfield/core/random.hpp"
#include "netfield/lasso/sparse_loss.hpp"
#include "netfield/lasso/target_loss.hpp"

namespace netfield {

class BlockLoss {
 public:
  // Returns nothing if the blocks would be mostly zeros, or too small to pay.
  static std::optional<BlockLoss> of(const SparseData& data, const Blas& blas,
                                     const Poll& poll = never_stop) {
    const std::vector<int> root = linked_columns(data, poll);
    std::vector<int> block_of(data.columns, -1), place(data.columns);
    std::vector<Block> blocks(1);  // the first takes the empty rows
    for (Index j = 0; j < data.columns; ++j) {
      if (block_of[root[j]] < 0) {
        if (std::ssize(blocks) > data.rows / 64) return std::nullopt;
        block_of[root[j]] = static_cast<int>(blocks.size());
        blocks.emplace_back();
      }
      std::vector<std::int32_t>& index = blocks[block_of[j] = block_of[root[j]]].index;
      place[j] = static_cast<int>(index.size());
      index.push_back(static_cast<std::int32_t>(j + 1));
    }
    Index cells = 0;
    for (Index i = 0; i < data.rows; ++i) {
      const bool empty = data.row_start[i] == data.row_start[i + 1];
      Block& block = blocks[empty ? 0 : block_of[data.column[data.row_start[i]]]];
      block.rows.push_back(i);
      cells += std::ssize(block.index);
    }
    if (cells > 4 * (data.row_start[data.rows] + data.rows)) return std::nullopt;
    for (Block& block : blocks) block.fill(data, place, poll);
    return BlockLoss(std::move(blocks), data.columns + 1, blas);
  }

  BlockLoss(BlockLoss&&) = default;  // a copy would view the original's blocks

  Index size() const { return size_; }

  double evaluate(const double* coef, double* gradient) {
    std::fill_n(gradient, size_, 0.0);
    double loss = 0.0;
    for (TargetLoss& part : parts_) loss += part.accumulate(coef, gradient);
    return loss;
  }

  double total_curvature() const {
    double total = 0.0;
    for (const TargetLoss& part : parts_) total += part.total_curvature();
    return total;
  }

  template <class Use>
  void hessian_blocks(const int* position, Use use, const Poll& poll) {
    for (TargetLoss& part : parts_) part.hessian_blocks(position, use, poll);
  }

 private:
  struct Block {
    std::vector<std::int32_t> index{0};  // its parameters, the intercept first
    std::vector<Index> rows;
    LineVector<double> features, successes, trials;

    // Keeps one of each set of equal rows, with the counts of them all.
    void merge_rows(const SparseData& data, const Poll& poll) {
      const auto part = [&](const auto* entries, Index i) {
        return std::span(entries + data.row_start[i], entries + data.row_start[i + 1]);
      };
      std::vector<std::int32_t> slots(std::bit_ceil(2 * rows.size()), -1);  // a row for each hash
      std::int32_t kept = 0;
      for (const Index i : rows) {
        if (i % 256 == 0) poll();
        std::uint64_t hash = 0;
        for (Index k = data.row_start[i]; k < data.row_start[i + 1]; ++k) {
          hash =
              std::rotl(hash, 7) + (std::bit_cast<std::uint64_t>(data.value[k]) + data.column[k]);
        }
        std::int32_t& twin = slots[RandomStream(hash).bits(0) & (slots.size() - 1)];
        if (twin < 0 || !std::ranges::equal(part(data.column, i), part(data.column, rows[twin])) ||
            !std::ranges::equal(part(data.value, i), part(data.value, rows[twin]))) {
          rows[twin = kept++] = i;
          successes.push_back(0.0);
          trials.push_back(0.0);
        }
        successes[twin] += data.successes[i];
        trials[twin] += data.trials[i];
      }
      rows.resize(kept);
    }

    void fill(const SparseData& data, const std::vector<int>& place, const Poll& poll) {
      merge_rows(data, poll);
      index.resize(padded(std::ssize(index)), -1);
      features.resize(rows.size() * index.size());
      double* row = features.data();
      for (const Index i : rows) {
        if (i % 256 == 0) poll();
        row[0] = 1.0;
        for (Index k = data.row_start[i]; k < data.row_start[i + 1]; ++k) {
          row[place[data.column[k]]] = data.value[k];
        }
        row += index.size();
      }
    }
  };

  BlockLoss(std::vector<Block> blocks, Index size, const Blas& blas)
      : blocks_(std::move(blocks)), size_(size) {
    for (const Block& b : blocks_) {
      const int width = static_cast<int>(b.index.size());
      parts_.emplace_back(TargetData{std::ssize(b.trials), width, 1, size, b.features.data(),
                                     b.index.data(), b.successes.data(), b.trials.data()},
                          blas);
    }
  }

  // Union-find: returns one representative for all the columns that rows link together.
  static std::vector<int> linked_columns(const SparseData& data, const Poll& poll) {
    std::vector<int> parent(data.columns);
    std::iota(parent.begin(), parent.end(), 0);
    const auto find = [&](int j) {
      while (parent[j] != parent[parent[j]]) j = parent[j] = parent[parent[j]];
      return parent[j];
    };
    for (Index i = 0; i < data.rows; ++i) {
      if (i % 256 == 0) poll();
      for (Index k = data.row_start[i] + 1; k < data.row_start[i + 1]; ++k) {
        const int a = data.column[k - 1], b = data.column[k];
        if (parent[a] != parent[b]) parent[find(b)] = find(a);
      }
    }
    for (int j = 0; j < data.columns; ++j) parent[j] = find(j);
    return parent;
  }

  std::vector<Block> blocks_;
  std::vector<TargetLoss> parts_;  // views of the blocks
  Index size_;
};

}  // namespace netfield
