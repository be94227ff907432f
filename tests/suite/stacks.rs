//! The structure of `esp`, on stacks that are learned and not declared. The scenarios cover declared ones.

use crate::support::{Build, Outcome};

/// Threads that yield in a ring. `APART` keeps their stacks away from their control blocks.
const THREADS: &str = r#"
struct thread { uint32_t *esp; struct thread *next; int id; };
static struct block { struct thread thread; uint32_t stack[1021]; } __attribute__((aligned(4096))) blocks[3];
static uint32_t stacks[3][512];
static struct thread boot, *running = &boot;
void switch_to(uint32_t **save, uint32_t *resume);
__asm__(".text\n.type switch_to, @function\nswitch_to: mov 4(%esp), %eax\n mov 8(%esp), %edx\n pusha\n"
        " mov %esp, (%eax)\n mov %edx, %esp\n popa\n ret\n.size switch_to, . - switch_to\n");
KEEP void yield(void) { struct thread *from = running; running = from->next; switch_to(&from->esp, running->esp); }
static inline struct thread *current(void) {
    uintptr_t esp;
    __asm__("mov %%esp, %0" : "=r"(esp));
    return (struct thread *)(esp & ~4095u);
}
KEEP void recurse(int depth) { volatile char frame[100]; frame[0] = 0; if (depth) recurse(depth - 1); note(); }
KEEP void spoil(struct thread *t, uint32_t *esp) { t->esp = esp; }
KEEP void steal(struct thread *t, struct thread *from) { t->esp = from->esp; }
static uint32_t not_a_stack[12];
KEEP int is_chosen(struct thread *t) { return t->id == 1; }
KEEP void body(void) { for (;;) { if (!APART && is_chosen(current())) { WORK; } yield(); } }
void case_main(void) {
    boot.next = &blocks[0].thread;
    for (int i = 0; i < 3; i++) {
        struct thread *t = &blocks[i].thread;
        uint32_t *top = APART ? &stacks[i][510] : &blocks[i].stack[1019];
        *top = (uint32_t)body;
        t->esp = top - 8; t->id = i; t->next = i < 2 ? &blocks[i + 1].thread : &boot;
    }
    for (int round = 0; round < 3; round++) yield();
    FAULT;
    yield();
}
"#;

fn run(apart: bool, work: &str, fault: &str, args: &[&str]) -> Outcome {
    let source = THREADS.replace("APART", if apart { "1" } else { "0" }).replace("WORK", work).replace("FAULT", fault);
    let guest = Build { flags: &["-O1", "-g"], ..Build::default() }.guest("guest.c", &source);
    guest.run(&[&["--stop-on-finding", "--max-instructions", "1000000"], args].concat())
}

#[test]
fn correct_switches_are_silent() {
    for apart in [false, true] {
        run(apart, "recurse(20)", "", &[]).with_status(0);
    }
}

#[test]
fn a_saved_esp_of_another_thread_is_found() {
    for apart in [false, true] {
        let outcome = run(apart, "", "steal(&blocks[0].thread, &blocks[2].thread)", &[]).with_status(1);
        let finding = &outcome.findings()[0];
        assert_eq!([&finding["kind"], &finding["write"]["function"]], ["esp-replaced", "steal"]);
    }
}

#[test]
fn a_computed_pointer_into_another_stack_is_found_in_a_control_block() {
    let outcome = run(false, "", "spoil(&blocks[0].thread, &blocks[2].stack[900])", &[]).with_status(1);
    let finding = &outcome.findings()[0];
    assert_eq!([&finding["kind"], &finding["write"]["function"]], ["esp-replaced", "spoil"]);
}

#[test]
fn an_esp_in_no_stack_is_found() {
    for esp in ["not_a_stack + 1", "(uint32_t *)0x70000000"] {
        let outcome = run(true, "", &format!("spoil(&blocks[1].thread, {esp})"), &[]).with_status(1);
        let finding = &outcome.findings()[0];
        assert_eq!([&finding["kind"], &finding["write"]["function"]], ["esp-in-no-stack", "spoil"]);
    }
}

#[test]
fn a_mask_of_esp_teaches_where_the_control_block_is() {
    let outcome = run(false, "recurse(40)", "", &[]).with_status(1);
    let finding = &outcome.findings()[0];
    assert_eq!([&finding["kind"], &finding["read"]["function"]], ["stack-overflow", "recurse"]);
    assert!(outcome.stderr.contains("`blocks[1]`"), "{}", outcome.stderr);
}
