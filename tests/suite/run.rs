//! `tysem run`: how a run ends, what it is fed, and its exit status.

use std::io::Write;
use std::process::Stdio;
use std::thread;
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::sources::{COPIED_NODE, SCREEN_ONLY, SHOUTER};
use crate::support::{Build, Guest, assert_contains};

#[test]
fn a_clean_guest_succeeds_and_its_console_is_standard_output() {
    let outcome = Guest::c(r#"void case_main(void) { print("hello\n"); }"#).run(&[]).with_status(0);
    assert_eq!((outcome.stdout.as_str(), outcome.reason()), ("hello\n", "exit"));
    assert!(outcome.findings().is_empty());
    assert_contains(&outcome.stderr, "tysem: no findings");
}

#[test]
fn each_end_has_its_reason_and_status() {
    for (code, status, reason, message) in [
        ("mov $7, %al; out %al, $0xf4", 3, "exit", "exited with code 7"),
        ("cli; hlt", 0, "halt", "the guest halted, in case_main"),
        ("1: inc %eax; jmp 1b", 3, "limit", "limit of 100,000 instructions"),
        ("1: mov $0x3f4, %dx; in %dx, %al; test $1, %al; jnz 1b", 3, "limit", "port 0x3f4"),
        ("mov $0xff, %al; out %al, $0x21; out %al, $0xa1; sti; hlt", 3, "halt", "no timer and no input to come"),
    ] {
        let outcome = Guest::asm(code).run(&["--max-instructions", "100K"]).with_status(status);
        assert_eq!(outcome.reason(), reason, "{code}");
        assert_contains(&outcome.stderr, message);
    }
}

/// Starts the timer with the keyboard's interrupt unmasked too, and runs `each_tick` for ever.
fn ticking(each_tick: &str) -> Guest {
    Guest::asm(&format!(
        "lidt idtr; mov $tick, %eax; mov %ax, gate; shr $16, %eax; mov %ax, gate + 6
         mov $0x34, %al; out %al, $0x43; xor %al, %al; out %al, $0x40; out %al, $0x40
         mov $0x3f8, %dx; mov $'>', %al; out %al, %dx
         mov $0xfc, %al; out %al, $0x21; sti
         1: hlt; {each_tick}; jmp 1b
         tick: mov $0x20, %al; out %al, $0x20; iret
         .data; idt: .skip 64; gate: .word 0, 8, 0x8e00, 0; idtr: .word 71; .long idt"
    ))
}

#[test]
fn a_guest_that_only_ticks_is_not_waited_for() {
    assert_contains(&ticking("nop").run(&[]).with_status(3).stderr, "idle for 10 minutes");
}

#[test]
fn a_guest_that_polls_at_each_tick_gets_its_input_on_the_serial_port() {
    let guest =
        ticking("mov $0x3fd, %dx; in %dx, %al; test $1, %al; jz 1b; mov $0x3f8, %dx; in %dx, %al; out %al, %dx");
    assert_eq!(guest.command(&["--until", "b"]).stdin("a\nb").run().with_status(0).stdout, ">a\nb");
}

#[test]
fn a_triple_fault_shows_its_chain_and_where_it_began() {
    let guest =
        Guest::c("void case_main(void) {\n  static char none[6];\n  __asm__(\"lidt %0; ud2\" : : \"m\"(none));\n}");
    let outcome = guest.run(&[]).with_status(3);
    let faults = outcome.report["end"]["faults"].as_array().unwrap();
    assert_eq!(outcome.reason(), "triple-fault");
    assert_eq!((&faults[0]["vector"], &faults[0]["at"]["line"]), (&6.into(), &3.into()));
    for text in ["guest.c:3", "1. invalid opcode (#UD)", "double fault (#DF)"] {
        assert_contains(&outcome.stderr, text);
    }
}

#[test]
fn a_run_goes_on_after_a_finding_unless_told_to_stop() {
    let guest = Guest::cpp(COPIED_NODE);
    let whole = guest.run(&[]).with_status(1);
    assert_eq!((whole.findings().len(), whole.reason()), (2, "exit"));
    let stopped = guest.run(&["--stop-on-finding"]).with_status(1);
    assert_eq!((stopped.findings().len(), stopped.reason()), (1, "finding"));
    let limited = guest.run(&["--max-findings", "1"]).with_status(1);
    assert_eq!(limited.findings().len(), 1);
    assert_contains(&limited.stderr, "past the limit");
}

#[test]
fn prompts_are_answered_in_order_until_the_text_appears() {
    let guest = Guest::c(SHOUTER);
    let outcome = guest.run(&["--on", "> ", "one", "--on", "> ", "-two", "--until", "TWO"]).with_status(0);
    assert_eq!((outcome.stdout.as_str(), outcome.reason()), ("> ONE\n> -TWO", "until"));

    let in_vain = guest.run(&["--on", "$ ", "one", "--until", "ONE", "--max-instructions", "50K"]).with_status(3);
    assert_contains(&in_vain.stderr, r#"the prompt "$ " never appeared"#);
}

#[test]
fn piped_input_arrives_at_the_same_instructions_however_slowly_it_comes() {
    let guest = Guest::c(SHOUTER);
    let at_once = guest.command(&[]).stdin("ab\ncd\n.").run().with_status(0);
    assert_eq!(at_once.stdout, "> AB\n> CD\n> ");

    let mut slow = guest.command(&[]);
    slow.command.stdin(Stdio::piped());
    let mut slow = slow.start();
    let mut pipe = slow.child.stdin.take().unwrap();
    for piece in ["a", "b\nc", "d\n."] {
        thread::sleep(Duration::from_millis(20));
        pipe.write_all(piece.as_bytes()).unwrap();
    }
    drop(pipe);
    assert_eq!(slow.finish().report, at_once.report);
}

#[test]
fn a_kernel_that_has_only_a_screen_and_a_keyboard_is_driven_through_them() {
    let outcome = Guest::c(SCREEN_ONLY).run(&["--on", "key:", "a", "--until", "was A"]).with_status(0);
    assert_eq!(outcome.stdout, "press a key: that was A\n");
}

#[test]
fn a_signal_ends_the_run_with_its_report() {
    let guest = Guest::c(r#"void case_main(void) { print("up"); for (;;) note(); }"#);
    for signal in [Signal::INT, Signal::TERM] {
        let mut running = guest.command(&[]).start();
        running.wait_for_text("up");
        kill_process(Pid::from_child(&running.child), signal).unwrap();
        assert_eq!(running.finish().with_status(3).reason(), "interrupted");
    }
}

#[test]
fn an_image_without_dwarf_gets_class_1_and_advice() {
    let source = "void case_main(void) { if (*(int *)fresh(4)) note(); }";
    let guest = Build { flags: &["-O0"], ..Build::default() }.guest("guest.c", source);
    let outcome = guest.run(&[]).with_status(1);
    let read = &outcome.findings()[0]["read"];
    assert!(read["function"] == "case_main" && read["file"].is_null() && read["type"].is_null(), "{read}");
    assert_contains(&outcome.stderr, "build with `-g`");
}

#[test]
fn separate_symbols_give_a_stripped_image_its_types() {
    let guest = Guest::cpp(COPIED_NODE);
    guest.tool(std::process::Command::new("strip").args([Guest::IMAGE, "-o", "stripped"]));
    guest.tysem(&["run", "stripped"]).run().with_status(0);
    guest.tysem(&["run", "stripped", "--symbols", Guest::IMAGE]).run().with_status(1);
}

#[test]
fn the_globals_of_a_kernel_that_a_loader_brought_have_their_types() {
    let guest = Guest::c(
        "int count = 70000; KEEP void look(char **p) { if (*p) note(); } void case_main(void) { look((char **)&count); }",
    );
    guest.tool(std::process::Command::new("strip").args([Guest::IMAGE, "-o", "stripped"]));
    let outcome = guest.tysem(&["run", "stripped", "--symbols", Guest::IMAGE]).with_report().run().with_status(1);
    assert_eq!(outcome.findings()[0]["class"], 3);
}

#[test]
fn a_global_is_read_as_its_unit_declares_it() {
    let classes = |declaration: &str, test: &str| {
        let guest = Guest::without_image();
        guest.write("owner.c", "int next_id = 70000; char name[8] = \"kernel\";");
        let other = guest.path("owner.o");
        guest.tool(std::process::Command::new("gcc").args(["-m32", "-g", "-c", "owner.c"]));
        let source = format!("extern {declaration};\nvoid case_main(void) {{ if ({test}) note(); }}");
        let outcome = Build::default().guest_with("guest.c", &source, &[&other]).run(&[]);
        outcome.findings().iter().map(|finding| finding["class"].as_u64().unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(classes("short next_id", "next_id"), [4]);
    assert_eq!(classes("char *name", "name"), [4]);
    assert_eq!(classes("unsigned next_id", "next_id"), [0; 0]);
    assert_eq!(classes("char name[]", "name[0]"), [0; 0]);
}

#[test]
fn bad_usage_is_refused_before_the_run_and_loses_nothing() {
    let guest = Guest::c(r#"void case_main(void) { print("ran"); }"#);
    let image = std::fs::read(guest.path(Guest::IMAGE)).unwrap();
    for (args, cause) in [
        (&["--html", Guest::IMAGE][..], "will not write over it"),
        (&["--html", "a", "--sarif", "./a"], "will not write over it"),
        (&["--html", "nowhere/report.html"], "cannot write nowhere/report.html"),
        (&["--memory", "8G"], "past the limit"),
        (&["--memory", "1M"], "must be between"),
        (&["--symbols", "absent"], "absent"),
        (&["--module", "absent -v"], "absent"),
        (&["--baseline", "guest.c"], "not a report"),
        (&["--assume", "zeros"], "zero"),
    ] {
        let outcome = guest.run(args).with_status(2);
        assert_contains(&outcome.stderr, cause);
        assert_eq!(outcome.stdout, "");
    }
    assert_eq!(std::fs::read(guest.path(Guest::IMAGE)).unwrap(), image);
    assert_contains(&guest.tysem(&["run"]).run().with_status(2).stderr, "nothing to boot");
}

#[test]
fn the_log_follows_its_flag_and_the_environment() {
    let guest = Guest::asm("ret");
    assert!(!guest.run(&[]).stderr.contains("powering on"));
    assert_contains(&guest.run(&["-v"]).stderr, "powering on");
    let mut chosen = guest.command(&[]);
    chosen.command.env("RUST_LOG", "tysem::session=info");
    assert_contains(&chosen.run().stderr, "powering on");
}

#[test]
fn help_has_examples_and_shells_have_completions() {
    let folder = Guest::without_image();
    for command in ["run", "replay", "trace", "init", "qemu"] {
        assert_contains(&folder.tysem(&["help", command]).run().with_status(0).stdout, "Examples:\n  ");
    }
    assert_contains(&folder.tysem(&["completions", "bash"]).run().with_status(0).stdout, "--stop-on-finding");
}
