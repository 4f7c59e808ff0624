// Rows of CSV text. In Python, printing a small shot costs ten times more than drawing it.
#pragma once

#include <charconv>
#include <cstdint>
#include <cstdio>
#include <string>

namespace gpuboson {

// Each row is `width` integers and, if given, a probability as "%.16e".
inline std::string csv_rows(const int32_t* values, size_t rows, size_t width,
                            const double* probabilities) {
  constexpr size_t kInteger = 12, kReal = 32;
  std::string text, line(width * kInteger + kReal, ' ');
  for (size_t row = 0; row < rows; ++row) {
    char* end = line.data();
    for (size_t i = 0; i < width; ++i) {
      end = std::to_chars(end, end + kInteger, values[row * width + i]).ptr;
      *end++ = ',';
    }
    if (probabilities) {
#ifdef __cpp_lib_to_chars
      end = std::to_chars(end, end + kReal, probabilities[row], std::chars_format::scientific, 16)
                .ptr;
#else
      char* const start = end;
      end += std::snprintf(end, kReal, "%.16e", probabilities[row]);
      if (start[1] == ',') start[1] = '.';  // snprintf follows the locale
#endif
    } else if (width > 0) {
      --end;
    }
    *end++ = '\n';
    text.append(line.data(), end);
  }
  return text;
}

}  // namespace gpuboson
