//! Generated programs are correct, so they must run without a finding.

use std::process::Command;

#[test]
fn generated_programs_give_no_finding_and_their_native_checksums() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/csmith/check");
    let output = Command::new(script).args([env!("CARGO_BIN_EXE_tysem"), "--programs", "4"]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && text.contains("4 programs passed"), "{text}");
}
