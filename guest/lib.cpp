// Memory routines, the serial console and the ways to stop.
#include "lib.h"

#include "x86.h"

void *memcpy(void *to, const void *from, size_t size) {
    void *next = to;
    asm volatile("rep movsb" : "+D"(next), "+S"(from), "+c"(size) : : "memory");
    return to;
}

void *memset(void *to, int byte, size_t size) {
    void *next = to;
    asm volatile("rep stosb" : "+D"(next), "+c"(size) : "a"(byte) : "memory");
    return to;
}

static void put(char c) {
    constexpr uint8_t Transmitter_Empty = 0x20;
    while (!(inb(Port::Serial_Status) & Transmitter_Empty)) {
    }
    outb(Port::Serial_Data, c);
}

void print(const char *text) {
    while (*text)
        put(*text++);
}

void print(unsigned number) {
    if (number >= 10)
        print(number / 10);
    put('0' + number % 10);
}

void power_off(uint8_t status) {
    outb(Port::Exit, status);
    for (;;)
        asm volatile("cli; hlt");
}

void panic(const char *why) {
    print("panic: ");
    print(why);
    print("\n");
    power_off(1);
}
