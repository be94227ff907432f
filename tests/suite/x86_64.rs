//! 64-bit kernels: their cases, their code models, and their ways in and out of ring 3.

use std::process::Command;

use crate::support::engines::assert_runs_and_traces_agree;
use crate::support::{Build, Guest, assert_contains};

/// Leaves the runtime where it is loaded, and puts the rest in the top 2 GiB.
const HIGHER_HALF: &str = "
HIGH = 0xffffffff80000000;
SECTIONS {
    . = 1M;
    .low : { runtime.o(.multiboot) runtime.o(.text* .rodata* .data* .bss* COMMON) }
    . = ALIGN(4K) + HIGH;
    .text : AT(. - HIGH) { *(.text* .rodata*) }
    .data : { *(.data* .bss* COMMON) BYTE(0) }
    data_end = . - HIGH;
    bss_end = data_end;
    /DISCARD/ : { *(.eh_frame .note*) }
}";

const INTEGER_AS_POINTER: &str = "// bits: 64
struct task { long id; int *result; } tasks[2];
int answer;
KEEP void set_word(unsigned long *word, unsigned long value) { *word = value; }
KEEP void finish(int index) { if (*tasks[index].result) note(); }
void case_main(void) { set_word((unsigned long *)&tasks[1].result, (uintptr_t)&answer); finish(1); note(); }";

fn check(args: &[&str]) {
    let mut command = Command::new("python3");
    command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases"));
    let output =
        command.args(["check", env!("CARGO_BIN_EXE_tysem")]).args(args).args(["--bits", "64"]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{text}");
}

#[test]
fn every_case_that_is_not_tied_to_32_bits_gets_its_verdict() {
    check(&[]);
}

#[test]
fn the_cases_of_x86_64_get_theirs_in_further_builds() {
    check(&["x86_64", "--build=gcc -O0", "--build=gcc -O2 -fpie", "--build=clang -O2"]);
}

#[test]
fn a_kernel_in_the_higher_half_is_reported_with_wide_addresses() {
    for level in ["-O0", "-O2"] {
        let source = format!("// flags: -mcmodel=kernel\n{INTEGER_AS_POINTER}");
        let guest = Build { flags: &[level, "-g"], ..Build::default() }.guest("guest.c", &source);
        guest.write("high.ld", HIGHER_HALF);
        let link = ["-m", "elf_x86_64", "-z", "noexecstack", "-T", "high.ld", "runtime.o", "guest.o"];
        guest.tool(Command::new("ld").args(link).args(["-o", Guest::IMAGE]));
        // QEMU's users convert their kernels like this, which cuts the addresses of all but the DWARF.
        guest.tool(Command::new("objcopy").args(["-O", "elf32-i386", Guest::IMAGE, "narrow.elf"]));
        for image in [Guest::IMAGE, "narrow.elf"] {
            let outcome = guest.tysem(&["run", image]).with_report().run().with_status(1);
            let [finding] = outcome.findings() else { panic!("{}", outcome.stderr) };
            let read = &finding["read"];
            assert_eq!((&finding["class"], &read["function"]), (&3.into(), &"finish".into()), "{}", outcome.stderr);
            assert!(read["address"].is_null() && read["pc"].is_null());
            assert_contains(read["wide_address"].as_str().unwrap(), "0xffffffff801");
            assert_contains(&outcome.stderr, "finish ← case_main");
        }
        assert_runs_and_traces_agree(&guest, &[Guest::IMAGE], &[]);
    }
}

#[test]
fn a_system_call_is_checked_and_the_stack_of_its_caller_is_no_thread() {
    let guest = Guest::c(
        r#"// bits: 64
struct request { long number; int *result; };
uintptr_t kernel_rsp, user_rsp;
KEEP void serve(struct request *request) { if (request->result) note(); }
void entry(void), to_user(void *stack);
__asm__(".text\nentry: mov %rsp, user_rsp; mov kernel_rsp, %rsp; test %rdi, %rdi; jz 1f\n"
        " push %rcx; push %r11; call serve; pop %r11; pop %rcx; mov user_rsp, %rsp; sysretq\n"
        "1: ret\n"
        "to_user: mov %rsp, kernel_rsp; mov %rdi, %rsp; mov $user, %ecx; mov $2, %r11d; sysretq\n"
        "user: mov $0x900000, %edi; movq $0, 8(%rdi); syscall; mov $0x900100, %edi; syscall; xor %edi, %edi; syscall\n");
static void set(unsigned msr, uint64_t value) { __asm__ volatile("wrmsr" : : "c"(msr), "a"(value), "d"(value >> 32)); }
void case_main(void) {
    uint64_t *table;
    __asm__ volatile("mov %%cr3, %0" : "=r"(table));
    table[0] |= 4, table[512] |= 4;
    table[1024] |= 4, table[1028] |= 4;
    __asm__ volatile("mov %0, %%cr3" : : "r"(table) : "memory");
    set(0xc0000080, 0x501), set(0xc0000081, 0x100008ull << 32), set(0xc0000082, (uintptr_t)entry);
    to_user((void *)0x980000);
}"#,
    );
    let outcome = guest.run(&[]).with_status(1);
    let [finding] = outcome.findings() else { panic!("{}", outcome.stderr) };
    assert_eq!((&finding["class"], &finding["read"]["address"]), (&1.into(), &0x90_0108.into()));
    assert_eq!(outcome.reason(), "exit");
    let trace = guest.tysem(&["trace", Guest::IMAGE]).run();
    assert!(trace.stdout.contains("stack at 0x001") && !trace.stdout.contains("stack at 0x009"), "{}", trace.stdout);
    assert_runs_and_traces_agree(&guest, &[Guest::IMAGE], &[]);
}

#[test]
fn an_allocator_takes_its_arguments_in_registers() {
    let guest = Guest::c(
        "// bits: 64
        static long pool[8];
        KEEP long *take(int flags, size_t size) { return pool; }
        KEEP void give_back(int flags, long *block) {}
        void case_main(void) { long *it = take(0, 24); it[2] = 1; give_back(0, it); if (it[2]) note(); }",
    );
    let allocator =
        "allocate = [{ function = 'take', size = { argument = 1 } }]\nfree = [{ function = 'give_back', pointer = 1 }]";
    guest.write("tysem.toml", format!("[[allocator]]\n{allocator}"));
    let outcome = guest.run(&[]).with_status(1);
    assert_eq!(outcome.findings()[0]["kind"], "freed", "{}", outcome.stderr);
}
