//! The GDB server, with a real `gdb` in batch mode.

use std::process::Command;

use crate::support::sources::COPIED_NODE;
use crate::support::{Guest, Outcome, Tysem, assert_contains};

/// Runs the commands, and returns all that GDB printed and how tysem ended.
fn debug(guest: &Guest, tysem: Tysem, commands: &[&str]) -> (String, Outcome) {
    let mut running = tysem.start();
    running.wait_for_text("`\n");
    let address = running.wait_for_text("target remote ").split('`').next().unwrap().to_owned();
    assert!(address.starts_with("127.0.0.1:"));
    let mut gdb = Command::new("sh");
    gdb.args([
        "-c",
        "exec gdb \"$@\" 2>&1",
        "-",
        "-batch",
        "-nx",
        Guest::IMAGE,
        "-ex",
        &format!("target remote {address}"),
    ]);
    gdb.args(commands.iter().flat_map(|command| ["-ex", command]));
    (guest.tool(&mut gdb), running.finish())
}

#[test]
fn breakpoints_watchpoints_steps_and_writes_work() {
    let guest = Guest::c(
        "int total;\nvoid add(int amount) {\n  total += amount;\n}\n\
         void case_main(void) {\n  add(2);\n  add(3);\n  outb(0xf4, total);\n}",
    );
    let commands = ["break add", "continue", "backtrace", "next", "print total", "delete", "watch total", "continue"];
    let commands = [&commands[..], &["set var total = 7", "monitor goto 5", "delete", "continue"]].concat();
    let (gdb, outcome) = debug(&guest, guest.command(&["--gdb", "0"]), &commands);
    for text in [
        "add (amount=2) at guest.c:3",
        "case_main () at guest.c:6",
        "$1 = 2",
        "New value = 5",
        "cannot be repeated",
        "code 07",
    ] {
        assert_contains(&gdb, text);
    }
    assert_eq!(outcome.with_status(3).report["end"]["code"], 7);
}

#[test]
fn a_finding_stops_the_guest_and_leads_back_to_its_write() {
    let guest = Guest::cpp(COPIED_NODE);
    let at_finding = ["continue", "backtrace", "eval \"monitor shadow %u\", &node->next"];
    let at_write = ["monitor back", "maintenance flush register-cache", "maintenance flush dcache", "backtrace"];
    let onwards = ["print/x t - (unsigned char *)to", "stepi", "print size", "continue", "continue", "continue"];
    let (gdb, outcome) =
        debug(&guest, guest.command(&["--gdb", "0"]), &[&at_finding[..], &at_write, &onwards].concat());
    for text in [
        "error[class 5]",
        "forward (node=0x800010) at guest.cpp:10",
        "0x00800014: a copy of byte 0 of a bound `Node *`",
        "last write: clone (guest.cpp:20)",
        "in clone (to=0x800010, from=0x800000) at guest.cpp:20",
        "$1 = 0x5",
        "$2 = 7",
        "exited normally",
    ] {
        assert_contains(&gdb, text);
    }
    assert_eq!(outcome.with_status(1).report, guest.run(&[]).report, "going back changes nothing of the run");
}

#[test]
fn the_guest_runs_backwards_and_goes_on_after_a_detach() {
    let guest =
        Guest::c("int step;\nvoid case_main(void) {\n  step = 1;\n  step = 2;\n  step = 3;\n  print(\"done\");\n}");
    let commands = [
        "break 6",
        "continue",
        "watch step",
        "reverse-continue",
        "print step",
        "delete",
        "reverse-stepi",
        "print step",
        "detach",
    ];
    let (gdb, outcome) = debug(&guest, guest.command(&["--gdb", "0"]), &commands);
    assert_contains(&gdb, "$1 = 2");
    assert_contains(&gdb, "$2 = 1");
    assert_eq!(outcome.with_status(0).stdout, "done");
}

#[test]
fn memory_is_read_through_paging_and_qemus_flags_wait_for_gdb() {
    let guest = Guest::c(
        "int answer = 42;\nunsigned directory[1024] __attribute__((aligned(4096))) = {0x83, 0x83};\nvoid paged(void) {}
         void case_main(void) {
             __asm__ volatile(\"mov %0, %%cr4; mov %1, %%cr3; mov %2, %%cr0\"
                              : : \"r\"(0x10), \"r\"(directory), \"r\"(0x80000011));
             paged();
         }",
    );
    let tysem = guest.tysem(&["qemu", "-kernel", Guest::IMAGE, "-S", "-gdb", "tcp::0"]).with_report();
    let commands = ["break paged", "continue", "print *(&answer + 0x100000)", "print *(int *)0x800000", "kill"];
    let (gdb, outcome) = debug(&guest, tysem, &commands);
    assert_contains(&gdb, "$1 = 42");
    assert_contains(&gdb, "Cannot access memory at address 0x800000");
    assert_eq!(outcome.reason(), "interrupted");
}
