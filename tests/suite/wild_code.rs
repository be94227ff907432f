//! Random instructions, on memory with every kind of shadow, never crash the checker.

use crate::support::Guest;

/// Runs random bytes. Each exception starts again at another place in them, with registers that point at the objects.
const GUEST: &str = r#"
struct node { struct node *next; double weight; short id; _Bool used; };
static struct { uint16_t low, selector, type, high; } idt[256];
static uint32_t state;
static unsigned char code[4096];
static uint32_t draw(void) { return (state = state * 1664525 + 1013904223) >> 8; }
KEEP void *get(size_t size) { return fresh(size); }
KEEP void put(void *block) { note(); }
static struct node *nodes;
KEEP void again(void) {
    for (struct node *n = nodes; n < nodes + 8; n++) { n->next = n; n->weight = 1; n->used = 1; }
    memcpy(nodes + 8, nodes, 100);
    uint32_t frame[9];
    for (int i = 0; i < 8; i++) frame[i] = draw() % 4 ? (uint32_t)nodes + draw() % 512 : draw() % 64;
    frame[8] = (uint32_t)code + draw() % 4000;
    __asm__ volatile("mov %0, %%esp; popa; ret" : : "r"(frame) : "memory");
}
void handler(void);
__asm__(".text\nhandler: mov $0x10, %eax\n mov %eax, %ds\n mov %eax, %es\n mov %eax, %ss\n cld\n"
        " mov $0x300000, %esp\n call again\n");
void case_main(void) {
    state = read_char() * 256 + read_char();
    for (int i = 0; i < 256; i++) idt[i] = (typeof(idt[0])){(uint32_t)handler, 8, 0x8e00, (uint32_t)handler >> 16};
    struct __attribute__((packed)) { uint16_t limit; void *base; } table = {sizeof idt - 1, idt};
    __asm__ volatile("lidt %0" : : "m"(table));
    for (int i = 0; i < 4096; i++) {
        code[i] = draw() % 8 ? draw() : 0x0f;
        int is_jump = code[i] >> 4 == 7 || code[i] >> 4 == 0xe || code[i] == 0xc2 || code[i] == 0xc3;
        if (is_jump || code[i] == 0xf4 || i % 32 == 31) code[i] = i % 2 ? 0xcc : 0x8b;
    }
    nodes = get(384);
    put(get(128));
    handler();
}
"#;

const CONFIG: &str = r#"
checker.bound-types = ["struct node"]
stack = [{ block-size = 512, base = "struct node" }]
allocator = [{ allocate = [{ function = "get", size = { argument = 0 } }], free = [{ function = "put" }] }]
"#;

#[test]
fn wild_code_ends_in_a_report() {
    let guest = Guest::c(GUEST);
    guest.write("tysem.toml", CONFIG);
    let seeds = std::env::var("TYSEM_FUZZ_ROUNDS").map_or(10, |rounds| rounds.parse().unwrap());
    let mut findings = 0;
    for seed in 0..seeds as u16 {
        let strict: &[&str] = if seed % 2 == 0 { &["--strict"] } else { &[] };
        let outcome = guest.command(&["--max-instructions", "600000"]).args(strict).stdin(seed.to_be_bytes()).run();
        assert!([0, 1, 3].contains(&outcome.status), "seed {seed}: {}", outcome.stderr);
        findings += outcome.findings().len();
    }
    assert!(findings > seeds, "the code should meet bad shadow, but gave {findings} findings");
}
