// expect: class 1 in expired
// Only the lower half of a 64-bit deadline is set.
#include "case.h"

struct timer { uint64_t deadline; };
KEEP void start(uint32_t *low) { *low = 5; }
KEEP void expired(struct timer *t) { if (t->deadline < 100) note(); }
void case_main(void) { void *t = fresh(8); start(t); expired(t); }
