/* Keeps functions, their signatures and their accesses when the compiler optimises. */
#ifdef __clang__
#define KEEP __attribute__((noinline, weak))
#else
#define KEEP __attribute__((noipa))
#endif

KEEP int opaque(int value) { return value; }
KEEP void escape(void *object) {}
