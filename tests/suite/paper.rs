//! The claims of the paper and of its case study, through the commands that the manual gives for them.

use tysem::Run;

use crate::support::{Guest, Outcome, assert_contains, assert_snapshot};

fn tysem(args: &[&str]) -> Outcome {
    Guest::without_image().tysem(args).run()
}

#[test]
fn correct_ipc_runs_a_thousand_messages_and_preemptions() {
    for level in ["-O0", "-O2"] {
        let outcome = tysem(&["run", "--scenario", "ipc-correct", level]).with_status(0);
        let counts = outcome.stdout.split_once("done: ").unwrap().1.split_whitespace();
        let counts: Vec<u32> = counts.filter_map(|word| word.parse().ok()).collect();
        assert!(counts.len() == 2 && counts.iter().all(|&count| count >= 1000), "{}", outcome.stdout);
    }
}

#[test]
fn the_guest_needs_no_configuration() {
    let findings = |line| Run::bundled_guest().append(line).execute().unwrap().findings;
    assert!(findings("messages=20 preemptions=20").is_empty());
    assert_eq!(findings("fault=memcpy preemptions=0")[0].class, 5);
}

#[test]
fn sensitivity_prints_the_tables() {
    assert_snapshot("sensitivity.txt", &tysem(&["sensitivity"]).with_status(0).stdout);
}

#[test]
fn sensitivity_takes_a_family_and_an_assumption() {
    let family = "bool-gcc,bool-0-1,bool-2-3";
    let stdout = tysem(&["sensitivity", "--family", family, "--assume", "zero"]).with_status(0).stdout;
    let (before, after) = stdout.split_once("The cost of `zero`").unwrap();
    assert_contains(before, "class 2, constant bytes               detected");
    assert_contains(after, "class 2, constant bytes               MISSED");
    assert_contains(&tysem(&["sensitivity", "--family", "bool"]).with_status(2).stderr, "unknown structure `bool`");
}
