// A symmetric matrix kept as a sum of overlapping blocks, as a network's Hessian is: one a target.
//
// Each row of each block is a slot, and a parameter has a slot in every block that it enters. The
// product with a vector stays by slot, so that adding a column touches whole cache lines only.
// Lines of zeros are not stored.
#pragma once

#include <algorithm>
#include <numeric>
#include <span>
#include <vector>

#include "netfield/core/lanes.hpp"
#include "netfield/core/padded.hpp"
#include "netfield/core/poll.hpp"

namespace netfield {

class BlockGram {
 public:
  void reset(Index parameters) {
    diagonal_.assign(parameters, least_diagonal);
    owner_.clear();
    values_.clear();
    runs_.clear();
    first_run_.assign(1, 0);
  }

  // Adds entry(a, b) to the cell (places[a], places[b]).
  template <class Entry>
  void add_block(std::span<const int> places, const Entry& entry, const Poll& poll) {
    const Index first = slots(), size = std::ssize(places);
    std::vector<double> column(padded(size));
    for (Index a = 0; a < size; ++a) {
      if (a % 256 == 255) poll();
      for (Index b = 0; b < size; ++b) {
        column[b] = entry(a, b);
        if (places[b] == places[a]) diagonal_[places[a]] += column[b];
      }
      add_slot(places[a], first, column);
    }
    while (slots() % row_padding != 0) add_slot(-1, first, {});
  }

  // Call after the last block.
  void finish() {
    first_slot_.assign(diagonal_.size() + 1, 0);
    for (const int j : owner_) first_slot_[j + 1] += j >= 0;
    std::partial_sum(first_slot_.begin(), first_slot_.end(), first_slot_.begin());
    slot_.resize(first_slot_.back());
    std::vector<int> next = first_slot_;
    for (int s = 0; s < slots(); ++s) {
      if (owner_[s] >= 0) slot_[next[owner_[s]]++] = s;
    }
  }

  Index slots() const { return std::ssize(owner_); }
  double diagonal(Index j) const { return diagonal_[j]; }
  bool is_empty(Index j) const { return diagonal_[j] == least_diagonal; }
  double mean_column_length() const { return 1.0 * values_.size() / (slot_.size() + 1); }

  std::span<const int> slots_of(Index j) const {
    return {slot_.data() + first_slot_[j], slot_.data() + first_slot_[j + 1]};
  }

  // Parameter j's entry of a vector that is kept by slot.
  double total(Index j, const double* by_slot) const {
    double sum = 0.0;
    for (const int s : slots_of(j)) sum += by_slot[s];
    return sum;
  }

  template <class Lanes>
  void add_column(Index j, double factor, double* by_slot) const {
    for (const int s : slots_of(j)) {
      for (const Run run : runs_of(s)) {
        const double* value = values_.data() + run.start;
        double* out = by_slot + run.slot;
        for (Index line = 0; line < run.length; line += row_padding) {
          for (Index i = line; i < line + row_padding; i += Lanes::size) {
            (Lanes::load(out + i) + factor * Lanes::load(value + i)).store(out + i);
          }
        }
      }
    }
  }

  // Row j times a vector that holds each parameter's value in all its slots.
  template <class Lanes>
  double row_times(Index j, const double* in_slots) const {
    constexpr Index parts = row_padding / Lanes::size;
    Lanes sums[parts] = {};
    for (const int s : slots_of(j)) {
      for (const Run run : runs_of(s)) {
        const double *value = values_.data() + run.start, *in = in_slots + run.slot;
        for (Index line = 0; line < run.length; line += row_padding) {
          for (Index k = 0; k < parts; ++k) {
            const Index i = line + k * Lanes::size;
            sums[k] += Lanes::load(value + i) * Lanes::load(in + i);
          }
        }
      }
    }
    for (Index k = 1; k < parts; ++k) sums[0] += sums[k];
    return sums[0].sum();
  }

 private:
  static constexpr double least_diagonal = 1e-200;

  // Successive lines of one column.
  struct Run {
    Index start;  // in values_
    int slot, length;
  };

  std::span<const Run> runs_of(int slot) const {
    return {runs_.data() + first_run_[slot], runs_.data() + first_run_[slot + 1]};
  }

  void add_slot(int owner, Index first, std::span<const double> column) {
    bool open = false;
    for (Index i = 0; i < std::ssize(column); i += row_padding) {
      const auto line = column.subspan(i, row_padding);
      const bool filled = std::ranges::any_of(line, [](double value) { return value != 0.0; });
      if (filled && !open) runs_.push_back({std::ssize(values_), static_cast<int>(first + i), 0});
      if (filled) {
        values_.insert(values_.end(), line.begin(), line.end());
        runs_.back().length += row_padding;
      }
      open = filled;
    }
    owner_.push_back(owner);
    first_run_.push_back(std::ssize(runs_));
  }

  std::vector<double> diagonal_;
  std::vector<int> owner_;              // each slot's parameter, or -1 for padding
  std::vector<int> slot_, first_slot_;  // the slots, listed by parameter
  std::vector<Index> first_run_;        // of each slot
  std::vector<Run> runs_;
  LineVector<double> values_;
};

}  // namespace netfield
