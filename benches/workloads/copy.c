// Speed workload: messages pass through a ring of buffers, copied in each of the ways that kernels copy.
#include "case.h"

#ifndef ROUNDS
#define ROUNDS 200000
#endif

struct message { unsigned sender, length; struct message *reply; unsigned short words[58]; };
static struct message ring[256];
static unsigned char pages[64][4096];

KEEP void copy_words(void *to, const void *from, size_t count) {
    __asm__ volatile("rep movsl" : "+D"(to), "+S"(from), "+c"(count) : : "memory");
}

KEEP void assign(struct message *to, const struct message *from) { *to = *from; }

void case_main(void) {
    unsigned sum = 0;
    for (int round = 0; round < ROUNDS; round++) {
        struct message draft;
        unsigned char *page = pages[round % 64], *other = pages[(round + 7) % 64];
        struct message *slot = &ring[round % 256], *next = &ring[(round + 1) % 256];
        memset(&draft, 0, sizeof draft);
        draft.sender = round;
        draft.length = round % 58;
        draft.words[draft.length] = sum;
        assign(slot, &draft);
        memset(page, 0, 4096);
        memcpy(page + 128 * (round % 32), slot, sizeof *slot);
        copy_words(other, page, 1024);
        memcpy(next, other + 128 * (round % 32), sizeof *next);
        sum += next->sender + next->words[next->length];
    }
    if (sum == 7)
        note();
}
