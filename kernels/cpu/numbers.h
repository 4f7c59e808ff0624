// Parses rows of complex numbers. With all 17 digits, Python takes five times as long for each.
#pragma once

#include <charconv>
#include <complex>
#include <cstddef>
#include <optional>
#include <string_view>
#include <vector>

namespace gpuboson {

struct Rows {
  std::vector<std::complex<double>> entries;
  size_t width = 0;
};

// Reads lines of equally many cells, each a plain number such as 0.5, -2j, "(1e-3+2i)" or 1 - 2*I.
// For any other text, or text that could be read in two ways, it returns nothing, and Python reads
// the text instead.
class RowReader {
 public:
  // A `separator` that is a space stands for any number of spaces and tabs.
  RowReader(std::string_view text, char separator)
      : at_(text.data()), end_(at_ + text.size()), separator_(separator) {}

  // If `labelled`, the first cell of each line is skipped, and its entry is 0.
  std::optional<Rows> read(bool labelled) {
    Rows rows;
    do {
      const size_t before = rows.entries.size();
      if (labelled) {
        while (at_ < end_ && *at_ != separator_ && *at_ != '\n') ++at_;
        if (!take(separator_)) return {};
        rows.entries.emplace_back();
      }
      if (!read_line(rows.entries)) return {};
      if (before == 0) rows.width = rows.entries.size();
      if (rows.entries.size() - before != rows.width) return {};
    } while (take('\n'));
    return rows;
  }

 private:
  bool read_line(std::vector<std::complex<double>>& entries) {
    bool after_real = false;
    do {
      double real = 0, imaginary = 0;
      bool has_real = false, has_imaginary = false;
      skip_spaces();
      const bool quoted = take('"'), bracketed = take('(');
      if (!read_entry(real, imaginary, has_real, has_imaginary)) return false;
      // Both are ambiguous: a spreadsheet writes -0.5 as (0.5), and NumPy prints a single entry as
      // 0.5 -0.1j.
      if (bracketed && !(has_imaginary && take(')'))) return false;
      if (separator_ == ' ' && after_real && !has_real) return false;
      if (quoted && !take('"')) return false;
      after_real = !has_imaginary;
      entries.emplace_back(real, imaginary);
      const bool spaced = skip_spaces();
      if (at_end_of_line()) return true;
      if (!(separator_ == ' ' ? spaced : take(separator_))) return false;
      skip_spaces();
    } while (!at_end_of_line());
    return true;
  }

  bool read_entry(double& real, double& imaginary, bool& has_real, bool& has_imaginary) {
    const bool negative = !take('+') && take('-');
    if (!read_magnitude(real, negative)) return false;
    has_imaginary = read_imaginary_unit();
    has_real = !has_imaginary;
    if (has_imaginary) {
      std::swap(real, imaginary);
      return true;
    }
    const bool spaced = end_ - at_ > 2 && at_[0] == ' ' && at_[2] == ' ';
    if (at_ == end_ || (at_[spaced] != '+' && at_[spaced] != '-')) return true;
    const bool subtracts = at_[spaced] == '-';
    at_ += spaced ? 3 : 1;
    has_imaginary = true;
    return read_magnitude(imaginary, subtracts) && read_imaginary_unit();
  }

  bool read_magnitude([[maybe_unused]] double& value, [[maybe_unused]] bool negative) {
#ifdef __cpp_lib_to_chars
    if (at_ == end_ || !(*at_ == '.' || (*at_ >= '0' && *at_ <= '9'))) return false;
    const std::from_chars_result parsed = std::from_chars(at_, end_, value);
    at_ = parsed.ptr;
    if (negative) value = -value;
    return parsed.ec == std::errc{};
#else
    return false;
#endif
  }

  bool read_imaginary_unit() {
    const char* const start = at_;
    take('*');
    if (take('i')) {
      take('m');
      return true;
    }
    if (take('j') || take('I') || take('J')) return true;
    at_ = start;
    return false;
  }

  bool take(char expected) { return at_ < end_ && *at_ == expected && ++at_; }
  bool at_end_of_line() const { return at_ == end_ || *at_ == '\n'; }

  bool skip_spaces() {
    const char* const start = at_;
    while (take(' ') || (separator_ != '\t' && take('\t'))) continue;
    return at_ != start;
  }

  const char* at_;
  const char* const end_;
  const char separator_;
};

}  // namespace gpuboson
