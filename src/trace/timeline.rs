//! A timeline in the Trace Event format that Perfetto reads. A microsecond in it is one instruction.
//!
//! The first track shows which thread runs. Each thread has a track with its interrupts, findings and accesses.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::io::{self, Write};
use std::ops::Range;

use serde_json::{Value, json};

use super::event::{Event, What};
use crate::checker::finding::Thread;
use crate::report::wording;

const PROCESSOR_TRACK: u64 = 1;
/// For what happens before any thread is known. The threads' tracks follow it.
const BOOT_TRACK: u64 = 2;
/// A kernel need not return from its handlers, so only this many are kept open on a track.
const MAX_OPEN: usize = 16;

/// A slice that has begun.
struct Open {
    name: String,
    since: u64,
}

pub struct Timeline {
    window: Range<u64>,
    started: bool,
    track: u64,
    running: Open,
    /// The handlers that each track is in, outermost first.
    handlers: BTreeMap<u64, Vec<Open>>,
}

impl Timeline {
    pub fn new(window: Range<u64>) -> Self {
        let running = Open { name: "boot".into(), since: 0 };
        Self { window, started: false, track: BOOT_TRACK, running, handlers: BTreeMap::new() }
    }

    fn put(&mut self, out: &mut dyn Write, event: &Value) -> io::Result<()> {
        if !std::mem::replace(&mut self.started, true) {
            let process = json!({"ph": "M", "pid": 1, "name": "process_name", "args": {"name": "guest"}});
            let tracks = [track_name(PROCESSOR_TRACK, "processor"), track_name(BOOT_TRACK, "boot")];
            write!(out, "{{\"traceEvents\": [\n{process},\n{},\n{}", tracks[0], tracks[1])?;
        }
        write!(out, ",\n{event}")
    }

    fn slice(&mut self, out: &mut dyn Write, track: u64, open: &Open, end: u64) -> io::Result<()> {
        let (start, end) = (open.since.max(self.window.start), end.min(self.window.end));
        if start > end {
            return Ok(());
        }
        let category = if track == PROCESSOR_TRACK { "thread" } else { "interrupt" };
        let slice = json!({
            "ph": "X", "pid": 1, "tid": track, "cat": category, "name": open.name, "ts": start, "dur": end - start,
        });
        self.put(out, &slice)
    }

    pub fn switch(&mut self, out: &mut dyn Write, now: u64, to: &Thread) -> io::Result<()> {
        self.track = BOOT_TRACK + 1 + u64::from(to.id);
        if let Entry::Vacant(unnamed) = self.handlers.entry(self.track) {
            unnamed.insert(Vec::new());
            self.put(out, &track_name(self.track, &to.name))?;
        }
        let previous = std::mem::replace(&mut self.running, Open { name: to.name.clone(), since: now });
        self.slice(out, PROCESSOR_TRACK, &previous, now)
    }

    pub fn enter(&mut self, out: &mut dyn Write, now: u64, vector: Option<u8>) -> io::Result<()> {
        if self.handlers.entry(self.track).or_default().len() == MAX_OPEN {
            self.leave(out, now)?;
        }
        let name = vector.map_or("call into the kernel".into(), wording::exception);
        self.handlers.entry(self.track).or_default().push(Open { name, since: now });
        Ok(())
    }

    pub fn leave(&mut self, out: &mut dyn Write, now: u64) -> io::Result<()> {
        let innermost = self.handlers.get_mut(&self.track).and_then(Vec::pop);
        innermost.map_or(Ok(()), |handler| self.slice(out, self.track, &handler, now))
    }

    pub fn mark(&mut self, out: &mut dyn Write, event: &Event) -> io::Result<()> {
        let category = if event.event == What::Finding { "finding" } else { "access" };
        let (name, at) = (event.title(), event.instruction);
        let mark = json!({
            "ph": "i", "s": "t", "pid": 1, "tid": self.track, "cat": category, "name": name, "ts": at, "args": event,
        });
        self.put(out, &mark)
    }

    pub fn close(&mut self, out: &mut dyn Write, now: u64) -> io::Result<()> {
        let running = std::mem::replace(&mut self.running, Open { name: String::new(), since: now });
        self.slice(out, PROCESSOR_TRACK, &running, now)?;
        for (track, handlers) in std::mem::take(&mut self.handlers) {
            handlers.iter().try_for_each(|handler| self.slice(out, track, handler, now))?;
        }
        let end = now.min(self.window.end);
        self.put(out, &json!({"ph": "i", "s": "t", "pid": 1, "tid": PROCESSOR_TRACK, "name": "end", "ts": end}))?;
        writeln!(out, "\n]}}")
    }
}

fn track_name(track: u64, name: &str) -> Value {
    json!({"ph": "M", "pid": 1, "tid": track, "name": "thread_name", "args": {"name": name}})
}
