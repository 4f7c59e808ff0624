"""The NVTX ranges, as a profiler receives them."""

from ..processes import python
from .native import build

# A minimal profiler. NVTX loads it and calls its functions, which print the ranges.
RECORDER = r"""
#include <cstdio>
#include <cstring>
struct Event { short version, size; int category, colour_type, colour, payload_type, spare;
               long long payload; int message_type; const char* message; };
static int push(void*, Event* e) { return std::printf("push %lld %s\n", e->payload, e->message); }
static int pop(void*) { return std::printf("pop\n"); }
static void* keep_text(void*, const char* text) { return strdup(text); }
static void* new_domain(const char* name) { return strdup(name); }
extern "C" int InitializeInjectionNvtx2(const void* (*exported)(unsigned)) {
  struct Callbacks { size_t size; int (*table_of)(int module, void**** table, unsigned* size); };
  void*** table;
  unsigned size;
  static_cast<const Callbacks*>(exported(1))->table_of(5, &table, &size);
  *table[4] = (void*)push, *table[5] = (void*)pop;
  *table[10] = (void*)keep_text, *table[12] = (void*)new_domain;
  return 1;
}
"""


def test_ranges_nest_and_carry_their_numbers():
    done = python(
        """if True:
        import numpy as np, gpuboson as gb
        from tests.cuda.virtual_gpu import Gpu, plug
        plug(Gpu(kilohertz=10**6))
        gb.sample(np.eye(14), shots=7, backend="cuda")
        """,
        NVTX_INJECTION64_PATH=build(RECORDER),
    )
    open_ranges, seen = [], []
    for line in done.stdout.splitlines():
        if line == "pop":
            open_ranges.pop()
        else:
            open_ranges.append(line.removeprefix("push "))
            seen.append(" / ".join(open_ranges))
    assert not open_ranges
    assert "7 batch / 12 first stages" in seen
    for k in 13, 14:
        assert f"7 batch / {k} stage / {k} minors" in seen
        assert f"7 batch / {k} stage / {k} draw" in seen
    assert {f"7 batch / {14 * 4} to device", f"7 batch / {7 * 64 + 4} to host"} <= set(seen)
