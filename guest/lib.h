// The little of a run-time library that the kernel needs.
#pragma once

#include <stddef.h>
#include <stdint.h>

extern "C" {
#if __has_attribute(nomerge)
__attribute__((nomerge)) // or clang makes one call of several, and a backtrace names the wrong line
#endif
void *memcpy(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);
}

inline void *operator new(size_t, void *place) noexcept { return place; }

void print(const char *text);
void print(unsigned number);

// Ends the run. QEMU needs `-device isa-debug-exit,iobase=0xf4` to notice.
[[noreturn]] void power_off(uint8_t status);
[[noreturn]] void panic(const char *why);
