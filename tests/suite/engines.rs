//! Both engines are the same machine: they give the same console, trace and report.

use std::fs;
use std::path::Path;

use sha2::{Digest, Sha256};

use crate::support::{Build, Guest, file_from};

/// Runs the command on both engines, with its trace in a file if it has one.
#[track_caller]
fn assert_engines_agree(guest: &Guest, args: &[&str]) {
    let trace: &[_] = if args[0] == "trace" { &["--output", "trace"] } else { &[] };
    let [(fast, fast_trace), (reference, reference_trace)] = ["fast", "unicorn"].map(|engine| {
        let outcome = guest.tysem(args).args(trace).args(&["--engine", engine]).with_report().run();
        (outcome, fs::read(guest.path("trace")).ok().map(Sha256::digest))
    });
    assert!(fast.report["stats"]["accesses"].as_u64() > Some(0), "{args:?}: {}", fast.stderr);
    assert_eq!((fast.status, fast.stdout), (reference.status, reference.stdout), "{args:?}");
    assert_eq!(fast.report, reference.report, "{args:?}");
    assert_eq!(fast_trace.is_some(), !trace.is_empty());
    assert_eq!(fast_trace, reference_trace, "{args:?}");
}

/// A trace keeps every access off the quick path, so each guest also runs without one.
#[track_caller]
fn assert_runs_and_traces_agree(guest: &Guest, args: &[&str], window: &[&str]) {
    assert_engines_agree(guest, &[&["run"], args].concat());
    assert_engines_agree(guest, &[&["trace"], args, window].concat());
}

#[test]
fn on_every_case() {
    let cases = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/cases")).unwrap();
    let mut cases: Vec<_> = cases.map(|entry| entry.unwrap().path()).collect();
    cases.retain(|path| path.extension().is_some_and(|extension| extension == "c" || extension == "cpp"));
    cases.sort();
    assert!(!cases.is_empty());
    for (case, level) in cases.iter().zip(["-O0", "-O2"].into_iter().cycle()) {
        let name = case.file_name().unwrap().to_str().unwrap();
        println!("{name} {level}");
        let guest = Build { flags: &[level, "-g"], ..Build::default() }.guest(name, &fs::read_to_string(case).unwrap());
        assert_runs_and_traces_agree(&guest, &[Guest::IMAGE], &[]);
    }
}

#[test]
fn on_every_scenario() {
    let list = Guest::without_image().tysem(&["replay", "--list"]).run().with_status(0).stdout;
    let names: Vec<_> = list.lines().filter_map(|line| line.split_whitespace().next()).collect();
    assert!(names.contains(&"ipc-memcpy"), "{list}");
    for (name, level) in names.into_iter().zip(["0", "2"].into_iter().cycle()) {
        let args = ["--scenario", name, "-O", level, "--max-instructions", "2000000"];
        assert_runs_and_traces_agree(&Guest::without_image(), &args, &["--to", "300000"]);
    }
}

#[test]
fn on_xv6() {
    let Some(build) = file_from("TYSEM_XV6") else { return };
    let image = std::path::absolute(build.join("kernelmemfs")).unwrap();
    let args = [image.to_str().unwrap(), "--on", "$ ", "usertests", "--until", "createdelete ok"];
    assert_runs_and_traces_agree(&Guest::without_image(), &args, &["--function", "*proc*", "--function", "sys_*"]);
}
