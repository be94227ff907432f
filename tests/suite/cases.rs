//! The small guests of `tests/cases`, each of which states its verdict in its first line.

use std::process::Command;

use crate::support::Guest;

#[test]
fn every_case_gets_its_verdict_from_every_compiler() {
    let check = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases/check");
    let output = Command::new("python3").args([check, env!("CARGO_BIN_EXE_tysem")]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{text}");
}

#[test]
fn a_bad_pointer_is_reported_though_its_access_faults() {
    let source = r#"
struct proc { struct proc *parent; int pid; };
static uint32_t directory[1024] __attribute__((aligned(4096))) = {0x83};
KEEP int parent_pid(struct proc *p) { return p->parent->pid; }
void case_main(void) {
    struct proc p;
    __asm__ volatile("mov %0, %%cr3; mov %1, %%cr4; mov %2, %%cr0" : : "r"(directory), "r"(0x10), "r"(0x80000011));
    memset(&p, 1, sizeof p);
    parent_pid(&p);
}"#;
    for engine in ["fast", "unicorn"] {
        let outcome = Guest::c(source).run(&["--engine", engine]).with_status(1);
        assert_eq!(outcome.reason(), "triple-fault");
        assert_eq!(outcome.findings()[0]["class"], 2);
        assert_eq!(outcome.findings()[0]["read"]["function"], "parent_pid");
    }
}
