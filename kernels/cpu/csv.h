// Writes shots as rows of CSV text. In Python, printing a small shot takes ten times as long as
// drawing it.
#pragma once

#include <charconv>
#include <cstdint>
#include <cstdio>
#include <string>

namespace gpuboson {

// Returns a line for each row of `values` (rows, width). Unless `probabilities` (rows,) is null,
// each line ends with its probability, formatted as by "%.16e".
inline std::string csv_rows(const int32_t* values, size_t rows, size_t width,
                            const double* probabilities) {
  constexpr size_t kIntegerChars = 12, kRealChars = 32;
  std::string text, line(width * kIntegerChars + kRealChars, ' ');
  for (size_t row = 0; row < rows; ++row) {
    char* end = line.data();
    for (size_t i = 0; i < width; ++i) {
      end = std::to_chars(end, end + kIntegerChars, values[row * width + i]).ptr;
      *end++ = ',';
    }
    if (probabilities) {
#ifdef __cpp_lib_to_chars
      end = std::to_chars(end, end + kRealChars, probabilities[row], std::chars_format::scientific,
                          16)
                .ptr;
#else
      char* const start = end;
      end += std::snprintf(end, kRealChars, "%.16e", probabilities[row]);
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
