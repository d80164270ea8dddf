// A symmetric graph stored as runs of consecutive neighbors.
//
// With sites sorted by their coordinates, a neighborhood meets each line of a lattice in one run.
// A neighbor sum then costs two prefix sums a run, however long the run is.
#pragma once

#include <algorithm>
#include <cstdint>
#include <span>
#include <stdexcept>
#include <vector>

#include "netfield/core/math.hpp"

namespace netfield {

// A view of a graph in compressed sparse rows.
class SparseRows {
 public:
  // Throws unless the rows are sorted, symmetric and free of loops.
  SparseRows(std::span<const std::int32_t> indptr, std::span<const std::int32_t> indices)
      : indptr_(indptr), indices_(indices) {
    if (!is_valid()) throw std::invalid_argument("the graph is not sorted, symmetric and simple");
  }

  Index size() const { return std::ssize(indptr_) - 1; }

  template <class Visit>
  void for_each(Index site, Visit visit) const {
    const std::int32_t *j = indices_.data() + indptr_[site],
                       *end = indices_.data() + indptr_[site + 1];
    for (; j != end; ++j) visit(*j);
  }

 private:
  bool is_valid() const {
    if (indptr_.empty() || indptr_.front() != 0 || indptr_.back() != std::ssize(indices_) ||
        !std::is_sorted(indptr_.begin(), indptr_.end())) {
      return false;
    }
    // Rows are read in order. The mirror of an entry right of the diagonal is then the first
    // unmatched entry of its row, and by a row's turn all left of the diagonal are matched.
    std::vector<std::int32_t> unmatched(indptr_.begin(), indptr_.end());
    for (Index i = 0; i < size(); ++i) {
      Index previous = i;
      for (Index k = unmatched[i]; k < indptr_[i + 1]; ++k) {
        const Index j = indices_[k];
        if (j <= previous || j >= size() || unmatched[j] == indptr_[j + 1]) return false;
        if (indices_[unmatched[j]++] != i) return false;
        previous = j;
      }
    }
    return true;
  }

  std::span<const std::int32_t> indptr_, indices_;
};

class Neighbors {
 public:
  struct Run {
    std::int32_t begin, end;
  };

  Neighbors() = default;

  explicit Neighbors(const SparseRows& rows) {
    for (Index i = 0; i < rows.size(); ++i) {
      rows.for_each(i, [&](std::int32_t j) { add(j); });
      end_site();
    }
  }

  // To build a graph site by site: add the site's neighbors in rising order, then end it.
  void add(std::int32_t neighbor) {
    if (std::ssize(runs_) > first_.back() && runs_.back().end == neighbor) {
      ++runs_.back().end;
    } else {
      runs_.push_back({neighbor, neighbor + 1});
    }
  }
  void end_site() {
    if (std::ssize(runs_) > first_.back()) {
      bandwidth_ = std::max(bandwidth_, size() - runs_[first_.back()].begin);
    }
    first_.push_back(std::ssize(runs_));
  }

  Index size() const { return std::ssize(first_) - 1; }

  std::span<const Run> runs(Index site) const {
    return {runs_.data() + first_[site], runs_.data() + first_[site + 1]};
  }

  template <class Visit>
  void for_each(Index site, Visit visit) const {
    for (const Run run : runs(site)) {
      std::int32_t j = run.begin;
      do visit(j);
      while (++j < run.end);
    }
  }

  Index degree(Index site) const {
    Index total = 0;
    for (const Run run : runs(site)) total += run.end - run.begin;
    return total;
  }

  // The largest difference between the numbers of two neighbors.
  Index bandwidth() const { return bandwidth_; }

  // The graph among the sites [begin, end), numbered from zero.
  Neighbors window(std::int32_t begin, std::int32_t end) const {
    Neighbors part;
    part.runs_.reserve(first_[end] - first_[begin]);
    for (Index i = begin; i < end; ++i) {
      for (const Run run : runs(i)) {
        const Run kept{std::max(run.begin, begin) - begin, std::min(run.end, end) - begin};
        if (kept.begin < kept.end) part.runs_.push_back(kept);
      }
      part.end_site();
    }
    return part;
  }

 private:
  std::vector<Index> first_{0};
  std::vector<Run> runs_;
  Index bandwidth_ = 0;
};

}  // namespace netfield
