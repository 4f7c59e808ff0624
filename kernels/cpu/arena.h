#pragma once

// Hands out pieces of a 64-byte aligned scratch area.
struct Arena {
  char* next;

  template <class T>
  T* take(size_t count) {
    T* piece = reinterpret_cast<T*>(next);
    next += (count * sizeof(T) + 63) / 64 * 64;
    return piece;
  }
};
