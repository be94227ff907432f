// expect: class 1 in work
// Code that shares only a lock with the free follows the links of freed blocks.
#include "case.h"

struct link { struct link *next; };
struct area { void *start; int is_used; };
static char arena[8][64] __attribute__((aligned(64)));
static struct area areas[8];
static volatile int in_interrupt, locks;

KEEP void lock(void) { locks++; }
KEEP void queue(struct link **list, struct link *link) { link->next = *list; *list = link; }
KEEP void give_up(void *start) {
    for (int i = 0; i < 8; i++)
        if (areas[i].start == start) areas[i].is_used = 0;
}
KEEP void *kmalloc(size_t size) {
    lock();
    for (int i = 0; i < 8; i++)
        if (!areas[i].is_used) return areas[i].is_used = 1, areas[i].start = arena[i];
    return 0;
}
static struct link *later;
KEEP void kfree(void *start) {
    lock();
    if (in_interrupt) queue(&later, start); else give_up(start);
}
KEEP void work(struct link **list) {
    for (struct link *link = *list, *next; link; link = next) {
        next = link->next;
        lock();
    }
    *list = 0;
}
void case_main(void) {
    void *first = kmalloc(32), *second = kmalloc(32);
    kfree(kmalloc(32));
    in_interrupt = 1;
    kfree(first);
    kfree(second);
    in_interrupt = 0;
    work(&later);
}
