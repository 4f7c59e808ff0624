// Divides a thread's scratch memory among the arrays that a kernel needs.
#pragma once

// Hands out consecutive arrays from a 64-byte aligned scratch area, each aligned in the same way.
struct Arena {
  char* next;

  template <class T>
  T* take(size_t count) {
    T* piece = reinterpret_cast<T*>(next);
    next += (count * sizeof(T) + 63) / 64 * 64;
    return piece;
  }
};
