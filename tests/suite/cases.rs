//! The small guests of `tests/cases`, each of which states its verdict in its first line.

use std::process::Command;

#[test]
fn every_case_gets_its_verdict_from_every_compiler() {
    let check = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cases/check");
    let output = Command::new("python3").args([check, env!("CARGO_BIN_EXE_tysem")]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{text}");
}
