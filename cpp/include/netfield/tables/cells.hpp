// The fast path for CSV files whose rows all have one width: finds the cells, and reads a column
// without making a string for each. Any other file goes to the general reader in delimited.py.
#pragma once

#include <algorithm>
#include <cerrno>
#include <charconv>
#include <cmath>
#include <cstdint>
#include <cstdlib>
#include <locale>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "netfield/core/poll.hpp"

namespace netfield::tables {

inline constexpr std::size_t poll_every = 1 << 16;

inline std::string_view trim(std::string_view text) {
  while (text.starts_with(' ')) text.remove_prefix(1);
  while (text.ends_with(' ')) text.remove_suffix(1);
  return text;
}

// Only printable ASCII counts, since any other byte may be part of one of Unicode's spaces.
inline bool has_visible_text(std::string_view line, char delimiter) {
  return std::ranges::any_of(
      line, [=](char c) { return c > ' ' && c < '\x7f' && c != delimiter && c != '"'; });
}

// Moves past one cell, to what should be its delimiter. Returns its text, or nothing if a quotation
// mark is out of place.
inline std::optional<std::string_view> scan_cell(std::string_view text, std::size_t& at,
                                                 char delimiter) {
  const auto peek = [&](std::size_t i) { return i < text.size() ? text[i] : '\n'; };
  while (peek(at) == ' ') ++at;
  const std::size_t first = at;
  if (peek(at) != '"') {
    for (char c = peek(at); c != delimiter && c != '\n'; c = peek(++at)) {
      if (c == '"') return {};
    }
    return text.substr(first, at - first);
  }
  do {  // a doubled mark closes the cell and opens it again
    if ((at = text.find('"', at + 1)) == text.npos) return {};
  } while (peek(++at) == '"');
  const auto cell = text.substr(first + 1, at - first - 2);
  // The general reader trims spaces in these places, and the two must agree.
  if (cell.find("\" ") != cell.npos || cell.find(" \n") != cell.npos || cell.starts_with(' '))
    return {};
  return cell;
}

// Returns, for each row but blanks and comments, where its cells start and where the next line
// does. Returns nothing at a line of another width, a stray quotation mark, or a # before several
// cells.
inline std::optional<std::vector<std::int64_t>> find_cell_starts(std::string_view text,
                                                                 std::size_t at, char delimiter,
                                                                 std::size_t width,
                                                                 const Poll& poll) {
  std::vector<std::int64_t> starts;
  const std::size_t lines = std::count(text.begin() + at, text.end(), '\n') + 1;
  starts.reserve(std::min(lines, text.size() / width + 1) * (width + 1));
  for (std::size_t passed = 0; at < text.size();) {
    const std::size_t row = starts.size();
    bool blank = true;
    for (bool last = false; !last; ++at) {
      if (passed++ % poll_every == 0) poll();
      const bool first = starts.size() == row;
      starts.push_back(at);
      const auto cell = scan_cell(text, at, delimiter);
      if (!cell) return {};
      const bool comment = first && cell->starts_with('#');
      blank = blank && (comment || cell->find_first_not_of(' ') == cell->npos);
      const std::size_t next = std::min(text.find_first_not_of(' ', at), text.size());
      last = next == text.size() || text[next] == '\n';
      if (last || delimiter != ' ') at = next;
      if (!last && (comment || text[at] != delimiter)) return {};
    }
    starts.push_back(at);
    if (blank) {
      starts.resize(row);
    } else if (starts.size() - row != width + 1 ||
               !has_visible_text(text.substr(starts[row], at - starts[row]), delimiter)) {
      return {};
    }
  }
  return starts;
}

// One column of a table that find_cell_starts accepted.
struct ColumnView {
  std::string_view text;
  std::span<const std::int64_t> starts;
  std::size_t width, column;

  std::size_t size() const { return starts.size() / (width + 1); }

  // Without the spaces and quotation marks around it. Those inside stay doubled.
  std::string_view operator[](std::size_t row) const {
    const std::size_t cell = row * (width + 1) + column;
    // A column's cells lie a line apart, a stride that the CPU does not foresee. These hints save
    // an eighth of the time to read 2,000 x 300 numbers, and more in larger files.
    if (row + 16 < size()) {
      __builtin_prefetch(&starts[cell + 16 * (width + 1)]);
      __builtin_prefetch(text.data() + starts[cell + 8 * (width + 1)]);
    }
    const auto found = trim(text.substr(starts[cell], starts[cell + 1] - starts[cell] - 1));
    return found.starts_with('"') ? trim(found.substr(1, found.size() - 2)) : found;
  }
};

// Gives each distinct cell a code, in order of appearance, and returns those cells. The hash table
// uses linear probing.
inline std::vector<std::string_view> factorize(const ColumnView& cells, std::int32_t* codes,
                                               const Poll& poll) {
  struct Slot {
    std::uint32_t hash;
    std::int32_t code = -1;
  };
  std::vector<std::string_view> distinct;
  std::vector<Slot> slots(64);
  const auto find = [&slots](std::uint32_t hash, auto is_same) -> Slot& {
    for (std::size_t i = hash;; ++i) {
      Slot& slot = slots[i & (slots.size() - 1)];
      if (slot.code < 0 || (slot.hash == hash && is_same(slot.code))) return slot;
    }
  };
  for (std::size_t row = 0; row < cells.size(); ++row) {
    if (row % poll_every == 0) poll();
    const auto cell = cells[row];
    const auto hash = static_cast<std::uint32_t>(std::hash<std::string_view>{}(cell));
    Slot& slot = find(hash, [&](std::int32_t code) { return distinct[code] == cell; });
    if (slot.code < 0) {
      slot = {hash, static_cast<std::int32_t>(distinct.size())};
      distinct.push_back(cell);
    }
    codes[row] = slot.code;
    if (2 * distinct.size() > slots.size()) {
      for (const Slot& old : std::exchange(slots, std::vector<Slot>(4 * slots.size()))) {
        if (old.code >= 0) find(old.hash, [](std::int32_t) { return false; }) = old;
      }
    }
  }
  return distinct;
}

// A number with no plus sign, leading zero or thousands, such as -12, 0,50 or 1.5e-07.
struct Decimal {
  double value = 0;
  char mark = 0;  // '.' or ',', or 0 if it has neither
  int places = 0;
  bool padded = false;       // its decimals end in a zero, other than that of 1.0
  bool unambiguous = false;  // its mark cannot be a thousands separator
  bool whole = false;        // it is nothing but digits
};

// Reads a number with a point or an exponent, whatever the locale. Fails if it is out of range.
inline bool parse_double(const char* first, const char* end, double& value) {
#ifdef __cpp_lib_to_chars
  return std::from_chars(first, end, value).ec == std::errc{};
#else  // libc++ has no from_chars for doubles before version 20
  static const locale_t plain = newlocale(LC_ALL_MASK, "C", locale_t{});
  errno = 0;
  value = strtod_l(std::string(first, end).c_str(), nullptr, plain);
  return errno == 0;
#endif
}

// Rounds correctly. Returns nothing if the text is no Decimal, or a whole number too long to hold.
inline std::optional<Decimal> read_decimal(std::string_view text) {
  std::size_t at = 0;
  std::uint64_t digits = 0;
  const auto take = [&](char c) { return at < text.size() && text[at] == c && ++at; };
  const auto take_digits = [&](std::uint64_t& into) {
    const std::size_t first = at;
    for (; at < text.size() && text[at] >= '0' && text[at] <= '9'; ++at) {
      into = 10 * into + (text[at] - '0');
    }
    return static_cast<int>(at - first);
  };
  char copy[40];
  if (text.size() > sizeof copy) return {};
  Decimal number;
  const bool negative = take('-');
  const int whole = take_digits(digits);
  if (whole == 0 || (whole > 1 && text[negative] == '0')) return {};
  if (take('.') || take(',')) {
    number.mark = text[at - 1];
    if ((number.places = take_digits(digits)) == 0) return {};
    number.padded = number.places > 1 && text[at - 1] == '0';
    number.unambiguous = number.places != 3 || whole > 3 || text[negative] == '0';
  }
  const bool scaled = take('e') || take('E');
  std::uint64_t exponent = 0;
  if (scaled && !((take('-') || take('+')) && take_digits(exponent) > 0)) return {};
  if (at < text.size()) return {};
  number.whole = !(negative || number.mark || scaled);
  if (!scaled && whole + number.places <= 15) {  // both terms of the quotient are exact
    constexpr double tens[] = {1e0, 1e1, 1e2,  1e3,  1e4,  1e5,  1e6, 1e7,
                               1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14};
    const double size = static_cast<double>(digits) / tens[number.places];
    number.value = negative ? -size : size;
    return number;
  }
  if (!scaled && !number.mark) return {};
  const char* end = std::ranges::copy(text, copy).out;
  if (number.mark) copy[negative + whole] = '.';
  if (!parse_double(copy, end, number.value)) return {};
  return number;
}

// How a column of numbers was written.
struct Notation {
  char mark = 0;
  bool unambiguous = false;
  bool whole = true;  // integers, which spell exactly the text that they were read from
};

// Reads a column of numbers, with NaN at the markers of missing values. Returns nothing if a cell
// is neither, or if one number may be written in two ways: 1.1 and 1.10 could be two subjects.
inline std::optional<Notation> read_numbers(const ColumnView& cells,
                                            std::span<const std::string> markers, double* values,
                                            const Poll& poll) {
  Notation notation;
  bool padded = false, uneven = false;
  int places = -1;
  for (std::size_t row = 0; row < cells.size(); ++row) {
    if (row % poll_every == 0) poll();
    const auto cell = cells[row];
    const auto number = read_decimal(cell);
    if (!number) {
      if (!cell.empty() && std::ranges::find(markers, cell) == markers.end()) return {};
      values[row] = NAN;
      notation.whole = false;
      continue;
    }
    if (number->mark && notation.mark && number->mark != notation.mark) return {};
    if (number->mark) notation.mark = number->mark;
    notation.unambiguous |= number->unambiguous;
    notation.whole = notation.whole && number->whole;
    if ((values[row] = number->value) == 0) continue;
    padded |= number->padded;
    uneven |= places >= 0 && places != number->places;
    places = number->places;
    if (padded && uneven) return {};
  }
  return notation;
}

}  // namespace netfield::tables
