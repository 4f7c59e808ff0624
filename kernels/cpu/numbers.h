// Complex numbers from text. With all 17 digits, Python takes five times as long over each.
#pragma once

#include <charconv>
#include <complex>
#include <optional>
#include <string_view>
#include <vector>

namespace gpuboson {

// Reads cells such as "0.5", "-2j" or " (1e-3+2j)", which zero bytes separate. Anything else gives
// nothing, and is left to Python.
inline std::optional<std::vector<std::complex<double>>> read_numbers(std::string_view text) {
#ifdef __cpp_lib_to_chars
  const char *at = text.data(), *const end = at + text.size();
  auto take = [&](char wanted) { return at < end && *at == wanted && ++at; };
  auto number = [&](double& value) {
    if (take('+') && take('-')) return false;
    const std::from_chars_result found = std::from_chars(at, end, value);
    at = found.ptr;
    return found.ec == std::errc{} && at[-1] != ')';  // it would take "nan(...)"
  };
  std::vector<std::complex<double>> values;
  do {
    while (take(' ')) continue;
    const bool bracketed = take('(');
    double real = 0, imaginary = 0;
    if (!number(real)) return {};
    if (take('j')) {
      std::swap(real, imaginary);
    } else if (at < end && (*at == '+' || *at == '-') && !(number(imaginary) && take('j'))) {
      return {};
    }
    if (bracketed && !take(')')) return {};
    values.emplace_back(real, imaginary);
  } while (take('\0'));
  if (at == end) return values;
#endif
  return {};
}

}  // namespace gpuboson
