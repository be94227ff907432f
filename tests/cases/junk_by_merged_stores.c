// expect: class 2 in has_next
// A byte loop of fixed length, which may become two stores of a word, poisons a node.
#include "case.h"

struct node { int id; struct node *next; };
KEEP void poison(unsigned char *p) {
    for (int i = 0; i < 8; i++)
        p[i] = 0x6b;
}
KEEP void has_next(struct node *n) { if (n->next) note(); }
void case_main(void) {
    void *p = fresh(16);
    poison(p);
    has_next(p);
}
