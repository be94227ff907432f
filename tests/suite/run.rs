//! `tysem run`: how a run ends, what it is fed, and its exit status.

use crate::support::Guest;

#[test]
fn a_clean_guest_succeeds_and_its_console_is_standard_output() {
    let outcome = Guest::c(r#"void case_main(void) { print("hello\n"); }"#).run(&[]).with_status(0);
    assert_eq!((outcome.stdout.as_str(), outcome.reason()), ("hello\n", "exit"));
    assert!(outcome.findings().is_empty());
}
