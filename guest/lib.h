// The little of a run-time library that the kernel needs.
#pragma once

#include <stddef.h>
#include <stdint.h>

extern "C" {
void *memcpy(void *to, const void *from, size_t size);
void *memset(void *to, int byte, size_t size);
}

inline void *operator new(size_t, void *place) noexcept { return place; }

void print(const char *text);
void print(unsigned number);

// Ends the run. QEMU needs `-device isa-debug-exit,iobase=0xf4` to notice.
[[noreturn]] void power_off(uint8_t status);
[[noreturn]] void panic(const char *why);
