//! Declared allocators, copy routines and bound C types.

use serde_json::{Value, json};

use crate::support::{Build, Outcome};

const HEAP: &str = r#"
struct block { struct block *next; } *free_list;
KEEP void *get(size_t size) { struct block *b = free_list; if (!b) return fresh(64); free_list = b->next; return b; }
KEEP void *get_zeroed(size_t size) { int *p = get(size); for (size_t i = 0; i < size / 4; i++) p[i] = 0; return p; }
KEEP int get_pages(unsigned order, void **out) { *out = get(16 << order); return 0; }
KEEP void put(void *p) { struct block *b = p; memset(p, 1, 16); b->next = free_list; free_list = b; }
KEEP int count_free(void) { int n = 0; for (struct block *b = free_list; b; b = b->next) n++; return n; }
struct task { struct task *next; int state, spare[6]; };
KEEP void start(struct task *t) { t->next = t; t->state = 1; t->spare[5] = 1; }
KEEP void check(struct task *t) { if (t->state) note(); }
KEEP int state_of(struct task *t) { return t->state; }
"#;

const CONFIG: &str = r#"
[[allocator]]
allocate = [
    { function = "get", size = { argument = 0 } },
    { function = "get_zeroed", size = { argument = 0 } },
    { function = "get_pages", size = { argument = 0, order = true, unit = 16 }, out = 1 },
]
free = [{ function = "put" }]
internal = ["count_free"]
"#;

/// The findings of `main`, which must be the same at -O0 and -O2.
fn findings(declarations: &str, main: &str, config: &str) -> Vec<Value> {
    let run = |level| -> Outcome {
        let source = format!("{declarations}\nvoid case_main(void) {{ {main} }}");
        let guest = Build { flags: &[level, "-g", "-fno-optimize-sibling-calls"], ..Build::default() }
            .guest("guest.c", &source);
        guest.write("tysem.toml", config).run(&[])
    };
    let digest = |outcome: Outcome| -> Vec<Value> {
        assert_eq!(outcome.reason(), "exit", "{}", outcome.stderr);
        let digest = |f: &Value| json!([f["class"], f["kind"], f["read"]["function"], f["write"]["function"]]);
        outcome.findings().iter().map(digest).collect()
    };
    let plain = digest(run("-O0"));
    assert_eq!(plain, digest(run("-O2")));
    plain
}

#[test]
fn a_reused_block_is_unspecified_again() {
    let main = "struct task *t = get(32); start(t); put(t); check(get(32));";
    assert_eq!(findings(HEAP, main, CONFIG), [json!([1, "read", "check", "case_main"])]);
    assert_eq!(findings(HEAP, main, ""), [] as [Value; 0], "undeclared, the junk passes as an integer");
}

#[test]
fn what_the_allocator_filled_stays() {
    let main = "struct task *t = get(32); start(t); put(t); check(get_zeroed(32)); if (count_free()) note();";
    assert_eq!(findings(HEAP, main, CONFIG), [] as [Value; 0]);
}

#[test]
fn a_block_may_come_by_order_and_through_a_pointer() {
    let main = "struct task *t = get(32); start(t); put(t); get_pages(1, (void **)&t); if (t->spare[5]) note();";
    assert_eq!(findings(HEAP, main, CONFIG), [json!([1, "read", "case_main", "case_main"])]);
}

#[test]
fn freed_memory_may_be_read_by_the_allocator_alone() {
    let main = "struct task *t = get(32); start(t); put(t); if (count_free()) state_of(t);";
    assert_eq!(findings(HEAP, main, CONFIG), [json!([1, "freed", "state_of", "case_main"])]);
}

#[test]
fn a_read_of_freed_memory_shows_the_allocation_and_the_free() {
    let source = format!("{HEAP}void case_main(void) {{\nvoid *t = get(32);\nstart(t);\nput(t);\ncheck(t);\n}}");
    let outcome = Build::default().guest("guest.c", &source).write("tysem.toml", CONFIG).run(&[]).with_status(1);
    let line_of = |text| source.lines().position(|line| line == text).unwrap() + 1;
    let finding = &outcome.findings()[0];
    assert_eq!(finding["write"]["line"], line_of("put(t);"));
    assert_eq!(finding["allocation"]["line"], line_of("void *t = get(32);"));
}

#[test]
fn an_allocator_that_follows_its_own_junk_is_caught() {
    let fills_late = HEAP.replace("memset(p, 1, 16); b->next = free_list;", "b->next = free_list; memset(p, 1, 16);");
    let main = "put(get(32)); get(32); if (free_list) note();";
    assert_eq!(findings(&fills_late, main, CONFIG), [json!([2, "read", "case_main", "put"])]);
}

const PAGES: &str = r#"
static char pool[3][4096] __attribute__((aligned(4096))), *spare;
KEEP char *take_page(void) { static int next; char *page = spare; spare = 0; return page ? page : pool[next++]; }
KEEP void *get(size_t size) { return take_page(); }
KEEP void put(void *block) { spare = block; }
struct frame { unsigned mapped : 1, dirty : 1; };
KEEP void map(struct frame *f) { f->mapped = 1; }
KEEP void is_dirty(struct frame *f) { if (f->dirty) note(); }
KEEP void by_string(void *to, void *from, int words) { __asm__ volatile("rep movsl" : "+D"(to), "+S"(from), "+c"(words) :: "memory"); }
"#;
const HEAP_OF_PAGES: &str =
    "allocator = [{ allocate = [{ function = 'get', size = { argument = 0 } }], free = [{ function = 'put' }] }]";

#[test]
fn a_freed_page_may_come_back_from_an_allocator_that_is_not_declared() {
    let reuse = "put(get(4096)); char *page = take_page(), *copy = take_page();";
    let found = |then: &str| findings(PAGES, &format!("{reuse} {then}"), HEAP_OF_PAGES);
    assert_eq!(found("map((void *)page); memcpy(copy, page, 4096); by_string(copy, page, 1024);"), [] as [Value; 0]);
    let used = [json!([1, "freed", "is_dirty", "case_main"])];
    assert_eq!(found("memcpy(copy, page, 4096); is_dirty((void *)copy);"), used);
    assert_eq!(found("is_dirty((void *)page);"), used);
    assert_eq!(found("by_string(copy, page, 8);"), [json!([1, "freed", "by_string", "case_main"])]);
}

#[test]
fn a_stack_in_such_a_page_is_a_stack_once_it_has_frames() {
    let threads = r#"
struct context { uintptr_t esp, spare; } boot, thread;
void switch_to(struct context *from, struct context *to);
__asm__(".text; .globl switch_to; switch_to: mov 4(%esp), %eax; mov 8(%esp), %edx; pusha;"
        "mov %esp, (%eax); mov (%edx), %esp; popa; ret");
KEEP void body(void) { for (;;) switch_to(&thread, &boot); }
KEEP void start_on(char *page) {
    uintptr_t *top = memset(page + 4000, 0, 36);
    top[8] = (uintptr_t)body;
    thread.esp = (uintptr_t)top;
    switch_to(&boot, &thread);
}"#;
    let found = |then| {
        findings(
            &format!("{PAGES}{threads}"),
            &format!("void *p = get(4096); start_on(p); put(p); {then}"),
            HEAP_OF_PAGES,
        )
    };
    assert_eq!(found("put(get(4096)); start_on(take_page());"), [] as [Value; 0]);
    assert_eq!(found("switch_to(&boot, &thread);")[0], json!([3, "esp-in-no-stack", "switch_to", "case_main"]));
}

const LIST: &str = r#"
struct node { struct node *next; };
struct task { struct node node; int id; };
KEEP void start(struct task *t) { t->node.next = &t->node; t->id = 1; }
KEEP void linked(struct node *n) { if (n->next != n) note(); }
KEEP void move_links(struct node **to, struct node **from, int n) { while (n--) to[n] = from[n]; }
"#;

#[test]
fn a_declared_c_type_is_bound() {
    let main = "struct task a, b; start(&a); memcpy(&b, &a, sizeof a); if (b.id) linked(&b.node);";
    let config = "checker.bound-types = ['struct node']";
    assert_eq!(findings(LIST, main, config), [json!([5, "read", "linked", "case_main"])]);
    assert_eq!(findings(LIST, main, ""), [] as [Value; 0]);
}

#[test]
fn a_declared_node_in_no_list_may_be_copied() {
    let main = "struct task a, b; a.node.next = 0; memcpy(&b, &a, sizeof a); linked(&b.node);";
    let config = "checker.bound-types = ['struct node']";
    assert_eq!(findings(LIST, main, config), [] as [Value; 0]);
    assert_eq!(findings(LIST, main, &format!("{config}\nchecker.no-assume = ['zero']")).len(), 1);
}

#[test]
fn a_declared_copy_routine_moves_bytes_whatever_its_types() {
    let main = "struct task a, b; start(&a); move_links(&b.node.next, &a.node.next, 1); linked(&b.node);";
    let config = "checker.bound-types = ['struct node']\nchecker.copy-routines = ['move_links']";
    assert_eq!(findings(LIST, main, config), [json!([5, "read", "linked", "case_main"])]);
    assert_eq!(findings(LIST, main, "checker.bound-types = ['struct node']"), [] as [Value; 0]);
}

#[test]
fn an_assignment_of_a_declared_structure_is_a_bitwise_copy() {
    let declarations = r#"
struct node { struct node *next, *prev; };
KEEP void start(struct node *n) { n->next = n->prev = n; }
KEEP void assign(struct node *to, struct node *from) {
    *to = *from;
}
KEEP void replace(struct node *to, struct node *from) {
    to->next = from->next;
    to->prev = from->prev;
}
KEEP void linked(struct node *n) { if (n->next != n) note(); }
"#;
    let config = "checker.bound-types = ['struct node']";
    let main = |copy| format!("struct node a, b; start(&a); {copy}(&b, &a); linked(&b);");
    assert_eq!(findings(declarations, &main("assign"), config), [json!([5, "read", "linked", "assign"])]);
    assert_eq!(findings(declarations, &main("replace"), config), [] as [Value; 0]);
}

#[test]
fn a_declared_structure_that_is_passed_by_value_is_a_bitwise_copy() {
    let declarations = r#"
struct node { struct node *next, *prev; };
KEEP void start(struct node *n) { n->next = n->prev = n; }
KEEP void linked(struct node *n) { if (n->next != n) note(); }
KEEP void by_value(int before, struct node n) { linked(&n); }
KEEP void by_members(struct node *next, struct node *prev) { if (next != prev) note(); }
"#;
    let found =
        |call| findings(declarations, &format!("struct node a; start(&a); {call}"), "checker.bound-types = ['node']");
    assert_eq!(found("by_value(1, a);"), [json!([5, "read", "linked", "case_main"])]);
    assert_eq!(found("by_members(a.next, a.prev); by_value(1, (struct node){0});"), [] as [Value; 0]);
}

#[test]
fn a_declared_structure_that_is_returned_is_a_bitwise_copy() {
    let declarations = r#"
struct node { struct node *next, *prev, *up; } head;
KEEP void start(struct node *n) { n->next = n->prev = n->up = n; }
KEEP struct node empty(void) {
    struct node made;
    start(&made);
    return made;
}
KEEP void reset(void) {
    head = empty();
}
KEEP void linked(struct node *n) { if (n->next != n) note(); }
"#;
    let source = format!("{declarations} void case_main(void) {{ reset(); linked(&head); }}");
    let outcome =
        Build::default().guest("guest.c", &source).write("tysem.toml", "checker.bound-types = ['node']").run(&[]);
    assert_eq!(outcome.with_status(1).findings()[0]["class"], 5);
}

#[test]
fn a_tail_call_of_a_copy_routine_gets_the_blame() {
    let source = format!(
        "{LIST} KEEP void clone(void *to, void *from, int n) {{ memcpy(to, from, n); }}
        void case_main(void) {{ struct task a, b; start(&a); clone(&b, &a, 8); linked(&b.node); }}"
    );
    let guest = Build { flags: &["-O2", "-g"], ..Build::default() };
    let outcome = guest.guest("guest.c", &source).write("tysem.toml", "checker.bound-types = ['node']").run(&[]);
    assert_eq!(outcome.with_status(1).findings()[0]["write"]["function"], "clone");
}

#[test]
fn an_assignment_is_recognised_in_sources_that_have_moved() {
    let source = "struct node { struct node *next, *prev; } nodes[2]; int count;
void case_main(void) {
    struct node first;
    first.next = first.prev = &first;
    nodes[count++] = first;
    if (nodes[0].next) note();
}";
    let guest =
        Build { flags: &["-O0", "-g", "-fdebug-compilation-dir=/gone"], compiler: "clang" }.guest("guest.c", source);
    let by_gcc =
        Build { flags: &["-O0", "-g", "-fdebug-prefix-map=/=/gone/"], compiler: "gcc" }.guest("guest.c", source);
    for (guest, map) in [(guest, "/gone=."), (by_gcc, "/gone=/")] {
        guest.write("tysem.toml", "checker.bound-types = ['node']");
        assert_eq!(guest.run(&["--source-map", map]).with_status(1).findings()[0]["write"]["line"], 5);
    }
}
