//! `tysem trace`: its lines, its filters and its forms.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::support::sources::COPIED_NODE;
use crate::support::{Guest, assert_contains, fixture};

const TASKS: &str = "enum state { IDLE, READY };
struct task { struct task *next; unsigned char priority; enum state state; int credit; } tasks[2];
void wake(struct task *task) { task->state = READY; task->credit = -2; }
void wipe(void) { memset(&tasks[1], 0, sizeof tasks[1]); }
void case_main(void) {
    tasks[1].priority = 3;
    tasks[0].next = &tasks[1];
    wake(tasks[0].next);
    wipe();
}";

fn lines(guest: &Guest, args: &[&str]) -> Vec<Value> {
    let outcome = guest.tysem(&["trace", Guest::IMAGE, "--format", "jsonl"]).args(args).run();
    assert!(outcome.status < 2, "{}", outcome.stderr);
    outcome.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn a_line_has_the_path_the_type_and_the_value() {
    let trace = Guest::c(TASKS).tysem(&["trace", Guest::IMAGE, "--symbol", "tasks"]).run().with_status(0).stdout;
    for access in ["tasks[1].priority: unsigned char = 3", "tasks[1].state: state = READY", "tasks[1].credit: int = -2"]
    {
        assert_contains(&trace, &format!(" write {access}\n"));
    }
    assert_contains(trace.lines().next().unwrap(), " guest.c:6 ");
}

#[test]
fn each_filter_picks_its_accesses() {
    let guest = Guest::c(TASKS);
    let first = &lines(&guest, &["--field", "priority"])[0];
    let (address, start) = (first["address"].to_string(), first["instruction"].as_u64().unwrap());
    let (from, to) = (start.to_string(), (start + 1).to_string());
    for (filter, objects) in [
        (&["--field", "task.next"][..], &["tasks[0].next", "tasks[0].next"][..]),
        (&["--field", "next", "--reads"], &["tasks[0].next"]),
        (&["--type", "enum state"], &["tasks[1].state"]),
        (&["--type", "struct task", "--function", "wa*"], &["tasks[1].state", "tasks[1].credit"]),
        (&["--symbol", "tasks[0]", "--writes"], &["tasks[0].next"]),
        (&["--address", &address], &["tasks[1].priority", "tasks[1].next"]),
        (&["--from", &from, "--to", &to], &["tasks[1].priority"]),
        (&["--thread", "nobody"], &[]),
    ] {
        assert_eq!(lines(&guest, filter).iter().map(|line| &line["object"]).collect::<Vec<_>>(), objects, "{filter:?}");
    }
    let misspelt = guest.tysem(&["trace", Guest::IMAGE, "--field", "task.nxt"]).run().with_status(2);
    assert_contains(&misspelt.stderr, "did you mean `next`?");
}

#[test]
fn lines_keep_every_field_of_version_1() {
    let stored: Value =
        serde_json::from_str(&std::fs::read_to_string(fixture("formats/trace-1.jsonl")).unwrap()).unwrap();
    let line = &lines(&Guest::c(TASKS), &["--field", "priority"])[0];
    for (key, value) in stored.as_object().unwrap() {
        let varies = ["instruction", "thread", "file", "column", "pc", "address", "physical"].contains(&key.as_str());
        assert!(line.get(key).is_some_and(|found| varies || found == value), "{key} in {line}");
    }
}

#[test]
fn a_read_that_does_not_decode_has_its_verdict_and_then_its_finding() {
    let all = lines(&Guest::cpp(COPIED_NODE), &["--function", "backward", "--field", "prev"]);
    assert_eq!(json!([all[0]["event"], all[0]["verdict"]]), json!(["read", "class 5"]));
    assert_eq!(lines(&Guest::cpp(COPIED_NODE), &[]).iter().filter(|line| line["event"] == "finding").count(), 2);
}

#[test]
fn a_history_names_every_writer_with_its_callers() {
    let history = Guest::c(TASKS).tysem(&["trace", Guest::IMAGE, "--history", "tasks[1].credit"]).run().stdout;
    let writes: Vec<_> = history.lines().filter(|line| !line.contains("the loader")).collect();
    assert_eq!(writes.len(), 2, "{history}");
    assert_contains(writes[0], "= -2, in wake ← case_main (guest.c:8)");
    assert_contains(writes[1], "in memset ← wipe (guest.c:4) ← case_main (guest.c:9)");
}

#[test]
fn a_reader_that_leaves_ends_the_run_quietly() {
    let guest = Guest::c("void case_main(void) { for (;;) note(); }");
    let mut tysem = guest.tysem(&["trace", Guest::IMAGE]);
    tysem.command.stdout(Stdio::piped());
    let mut running = tysem.start();
    assert!(BufReader::new(running.child.stdout.take().unwrap()).lines().next().is_some());
    assert_eq!(running.finish().with_status(0).stderr, "");
}

#[test]
fn the_timeline_has_threads_interrupts_and_findings() {
    let folder = Guest::without_image();
    folder.tysem(&["trace", "--scenario", "ipc-memcpy", "--format", "perfetto", "-o", "t.json"]).run().with_status(1);
    let timeline: Value = serde_json::from_str(&folder.read("t.json")).unwrap();
    let events = timeline["traceEvents"].as_array().unwrap();
    let count = |category: &str| events.iter().filter(|event| event["cat"] == category).count();
    assert!(count("thread") > 2 && count("interrupt") > 2, "{timeline}");
    assert_eq!((count("finding"), count("access")), (1, 0));
}
