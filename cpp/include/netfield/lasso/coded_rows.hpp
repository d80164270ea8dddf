// A matrix whose rows are put together from a few distinct pieces, as rows of indicators are.
//
// A product with a vector is bound by reading the matrix. Here each piece is multiplied once, and a
// row costs a look-up for every eight columns.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "netfield/core/padded.hpp"
#include "netfield/core/random.hpp"
#include "netfield/core/row_products.hpp"

namespace netfield {

class CodedRows {
 public:
  // Returns nothing if the pieces are too many for this form to pay.
  static std::optional<CodedRows> of(RowMajor matrix) {
    CodedRows result(matrix);
    const Index most = std::min<Index>(matrix.rows / 3 * std::ssize(result.codes_), 1 << 14);
    std::vector<int> known(std::bit_ceil<std::size_t>(2 * most + 2), -1);  // a hash table of codes
    for (Index i = 0; i < matrix.rows; ++i) {
      for (Index first = 0; first < matrix.stride; first += length) {
        Piece piece{first, {}};
        std::uint64_t hash = first;
        for (Index k = 0; k < std::min(length, matrix.stride - first); ++k) {
          piece.values[k] = matrix.values[i * matrix.stride + first + k];
          hash = std::rotl(hash, 7) + std::bit_cast<std::uint64_t>(piece.values[k]);
        }
        std::size_t slot = RandomStream(hash).bits(0) & (known.size() - 1);
        while (known[slot] >= 0 && result.pieces_[known[slot]] != piece) {
          slot = (slot + 1) & (known.size() - 1);
        }
        if (known[slot] < 0) {
          if (std::ssize(result.pieces_) == most) return std::nullopt;
          known[slot] = static_cast<int>(result.pieces_.size());
          result.pieces_.push_back(piece);
        }
        result.codes_[first / length][i] = static_cast<std::uint16_t>(known[slot]);
      }
    }
    return result;
  }

  // Begins a pass, in which `multiply` uses this x. It is padded to whole pieces, as is `out`
  // below.
  void begin(const double* x) {
    products_.resize(pieces_.size());
    sums_.assign(pieces_.size(), 0.0);
    vectorized_lanes([x, pieces = std::span(pieces_), out = products_.data()]<class Lanes> {
      for (std::size_t p = 0; p < pieces.size(); ++p) {
        Lanes sum = 0.0;
        for (Index k = 0; k < length; k += Lanes::size) {
          sum += Lanes::load(&pieces[p].values[k]) * Lanes::load(x + pieces[p].first + k);
        }
        out[p] = sum.sum();
      }
    });
  }

  // out = (`count` rows from `first` on) * x.
  void multiply(Index first, Index count, double* out) const {
    std::fill_n(out, count, 0.0);
    each_band(first, [out, count, products = products_.data()](auto... codes) {
      for (Index i = 0; i < count; ++i) out[i] += (products[codes[i]] + ...);
    });
  }

  // Adds (those rows)' * y to a total, which `finish` adds to `out`.
  void add_transposed_product(Index first, Index count, const double* y) {
    each_band(first, [y, count, sums = sums_.data()](auto... codes) {
      for (Index i = 0; i < count; ++i) {
        const double own = y[i];
        ((sums[codes[i]] += own), ...);
      }
    });
  }

  void finish(double* out) const {
    vectorized_lanes([out, pieces = std::span(pieces_), sums = sums_.data()]<class Lanes> {
      for (std::size_t p = 0; p < pieces.size(); ++p) {
        for (Index k = 0; k < length; k += Lanes::size) {
          double* own = out + pieces[p].first + k;
          (Lanes::load(own) + sums[p] * Lanes::load(&pieces[p].values[k])).store(own);
        }
      }
    });
  }

 private:
  static constexpr Index length = row_padding;

  struct Piece {
    Index first;  // column
    std::array<double, length> values;

    bool operator==(const Piece&) const = default;
  };

  using Codes = std::vector<std::uint16_t>;  // each row's piece, for one group of columns

  explicit CodedRows(RowMajor matrix)
      : codes_(padded(matrix.stride) / length, Codes(matrix.rows)) {}

  // Calls use(the codes of several groups, from that row on). Successive rows often share a piece,
  // so the sums of one group alone would wait for each other.
  template <class Use>
  void each_band(Index first, Use use) const {
    const auto of = [&](Index group) { return codes_[group].data() + first; };
    Index g = 0;
    for (; g + 4 <= std::ssize(codes_); g += 4) use(of(g), of(g + 1), of(g + 2), of(g + 3));
    for (; g < std::ssize(codes_); ++g) use(of(g));
  }

  std::vector<Piece> pieces_;
  std::vector<Codes> codes_;
  std::vector<double> products_, sums_;  // by piece
};

}  // namespace netfield
