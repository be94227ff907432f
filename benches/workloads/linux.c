/* Runs a workload as a Linux program, for Memcheck. The copy and the fill are those of the guests' runtime. */
#include "case.h"

static volatile unsigned notes;

void note(void) { notes++; }

void *memcpy(void *to, const void *from, size_t size) {
    unsigned char *t = to;
    for (const unsigned char *f = from; size--;)
        *t++ = *f++;
    return to;
}

void *memset(void *to, int byte, size_t size) {
    void *t = to;
    __asm__ volatile("rep stosb" : "+D"(t), "+c"(size) : "a"(byte) : "memory");
    return to;
}

/* There is no C library, so that Memcheck replaces nothing and both tools check the same instructions. */
void _start(void) {
    case_main();
    __asm__ volatile("int $0x80" : : "a"(1), "b"(0));
}
