//! Builds small guests, runs the `tysem` command on them, and reads its report.

mod command;
mod guest;
pub mod sources;

use std::env;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

pub use command::{Outcome, Running, Tysem};
pub use guest::{Build, Guest};

/// The file that an environment variable names. Without one, says that the test is skipped.
pub fn file_from(variable: &str) -> Option<PathBuf> {
    let path = env::var_os(variable).map(PathBuf::from);
    if path.is_none() {
        say_skipped(&format!("{variable} is not set"));
    }
    path
}

/// Writes past the test harness, which hides what a passing test prints.
pub fn say_skipped(reason: &str) {
    let test = std::thread::current();
    let line = format!("skipped {}: {reason}\n", test.name().unwrap_or("a test"));
    io::stderr().write_all(line.as_bytes()).unwrap();
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

/// Compares text with `tests/fixtures/snapshots/NAME`. `UPDATE_SNAPSHOTS=1` writes it there instead.
#[track_caller]
pub fn assert_snapshot(name: &str, actual: &str) {
    let path = fixture("snapshots").join(name);
    if env::var_os("UPDATE_SNAPSHOTS").is_some() {
        fs::write(&path, actual).unwrap();
    }
    let expected = fs::read_to_string(&path).unwrap_or_default();
    assert!(expected == actual, "{name} should be\n{expected}\nbut is\n{actual}\nUPDATE_SNAPSHOTS=1 accepts that");
}

#[track_caller]
pub fn assert_contains(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "{wanted:?} is not in:\n{text}");
}
