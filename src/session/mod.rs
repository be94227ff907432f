//! One run of a guest: drives the machine, types its input, and gathers what the checker finds.

mod collect;
mod ending;
pub mod host;
pub mod load;
mod locks;
mod machine;
mod matching;
pub mod record;
mod run;
mod script;
mod typist;

use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use crate::address::Virt;
use crate::checker::Checker;
use crate::checker::concrete::Witness;
use crate::error::{Error, Result};
use crate::machine::board::{Picture, Screen};
use crate::machine::{Machine, Stop, firmware};
use crate::report::{End, Finding, Memory, Reason, Report, Stats, objects};
use crate::scenario::Input;
use collect::Collector;
use ending::Vigil;
use host::{Capture, Host, Pulse};
use load::Loaded;
use matching::Matching;
pub use run::Run;
use script::Script;
use typist::Typist;

/// The host gets a turn at every multiple of this many instructions, and so at the same points of every run.
const SLICE: u64 = 1 << 18;
/// How often the screen of a guest with serial output is searched.
const GLANCE: u64 = 16 * SLICE;

/// What a caller of [`Session::step`] may want to react to.
pub enum Pause {
    /// There are new findings. The run can go on.
    Findings,
    /// The checker's listener asked for it, or a finding came that the user need not hear of.
    Observer,
    Breakpoint,
    Watchpoint {
        address: Virt,
        write: bool,
    },
    /// The instruction count has reached the caller's bound.
    Bound,
    End(End),
}

pub struct Session {
    pub machine: Machine<Checker>,
    pub loaded: Loaded,
    pub collector: Collector,
    run: Run,
    script: Script,
    typist: Typist,
    /// The instruction count of the host's next turn.
    next_turn: u64,
    /// All input so far, in a form that repeats it.
    typed: Vec<Input>,
    /// The last of the checker's findings that the user heard of.
    latest_finding: Option<usize>,
    /// An end that came together with findings, which are reported first.
    ended: Option<End>,
    vigil: Vigil,
}

impl Session {
    pub fn start(run: &Run) -> Result<Self> {
        let loaded = Loaded::new(run)?;
        let inputs = run.scenario.input.iter().map(|input| input.get_ref().clone());
        let script = Script::new(inputs, run.scenario.until.clone()).failing_on(&run.scenario.fail_on);
        let (cpu, ram, board) = firmware::power_on(&loaded.spec).map_err(Error::new)?;
        let mut checker = Checker::new(Rc::clone(&loaded.names.program), loaded.settings.clone(), ram.size());
        if let Some(file) = loaded.kernel_file {
            checker.loaded(file);
        }
        tracing::info!("powering on with {} MiB and the {:?} engine", ram.size() >> 20, run.engine);
        Ok(Self {
            machine: Machine::new(cpu, ram, board, checker, run.engine).map_err(Error::new)?,
            collector: Collector::new(&loaded.suppressions, run.baseline.clone()),
            run: run.clone(),
            typist: Typist::default(),
            next_turn: SLICE,
            typed: Vec::new(),
            latest_finding: None,
            ended: None,
            vigil: Vigil::default(),
            loaded,
            script,
        })
    }

    /// Makes a copy of a session do what the original has done since, given all that was typed there.
    pub fn repeat(&mut self, typed: Vec<Input>) {
        self.script.repeat(typed.into_iter().skip(self.typed.len()));
        self.run.scenario.stop_on_finding = false;
        self.machine.keep_deliveries(false);
    }

    /// Runs to the end with no input but the prepared one, and shows nothing.
    pub fn run_quietly(&mut self) -> Report {
        let mut serial = Capture::default();
        loop {
            if let Some(Pause::End(end)) = self.step(u64::MAX, &mut serial) {
                return self.report(end, &serial);
            }
        }
    }

    /// Runs for a short while, and not past `bound` instructions since power-on.
    pub fn step(&mut self, bound: u64, host: &mut dyn Host) -> Option<Pause> {
        if let Some(end) = &self.ended {
            return Some(Pause::End(end.clone()));
        }
        let now = self.machine.instructions();
        if now >= bound {
            return Some(Pause::Bound);
        }
        while let Some(input) = self.script.due(now) {
            self.deliver(input);
        }
        let bounds = [self.script.next_moment(), self.run.scenario.max_instructions, Some(self.next_turn)];
        let stop = self.run_machine(bounds.into_iter().flatten().fold(bound, u64::min));
        // What was found with some of the types missing cannot be trusted.
        if let Some(name) = self.loaded.names.program.lost_file() {
            let message = format!("the types in {name} are lost; run again, and leave that file as it is meanwhile");
            self.ended = Some(End::failure(Reason::Limit, message));
            return None;
        }

        self.typist.fresh = false;
        let has_news = self.collect(host);
        let end = self.attend(&stop, host);
        self.ended = self.heed_failure(end);
        if has_news && self.run.scenario.stop_on_finding {
            self.ended = Some(End::success(Reason::Finding, "the run stopped at its first finding"));
        }
        match stop {
            _ if has_news => Some(Pause::Findings),
            Stop::Observer => Some(Pause::Observer),
            Stop::Breakpoint => Some(Pause::Breakpoint),
            Stop::Watchpoint { address, write } => Some(Pause::Watchpoint { address, write }),
            _ => None,
        }
    }

    /// A fault of tysem's own must not cost the findings so far. In the tests' profile it stays a crash, to be seen.
    fn run_machine(&mut self, bound: u64) -> Stop {
        match panic::catch_unwind(AssertUnwindSafe(|| self.machine.run(bound))) {
            Ok(stop) => stop,
            Err(cause) if cfg!(debug_assertions) => panic::resume_unwind(cause),
            Err(_) => {
                Stop::Unsupported("tysem has met an error of its own, which is shown above; please report it".into())
            }
        }
    }

    /// Passes the checker's latest findings on, and says whether the user heard of any.
    fn collect(&mut self, host: &mut dyn Host) -> bool {
        let (names, before, mut unheard) = (&self.loaded.names, self.latest_finding, 0);
        for (index, found) in self.machine.observer.findings().iter().enumerate().skip(self.collector.seen()) {
            if let Some(finding) = self.collector.add(names.finding(found)) {
                let witness = self.run.explain.then(|| Witness::of(found, &names.program)).flatten();
                finding.explanation = witness.map(|witness| witness.to_string());
                host.finding(finding, &names.sources);
                self.latest_finding = Some(index);
            } else {
                unheard += 1;
            }
        }
        self.machine.observer.allow_findings(unheard);
        self.latest_finding != before
    }

    /// Serves the console after a stop, and says if the run is over.
    fn attend(&mut self, stop: &Stop, host: &mut dyn Host) -> Option<End> {
        let (output, debug_output) = (self.machine.board.take_output(), self.machine.board.take_debug_output());
        if !output.is_empty() || !debug_output.is_empty() {
            host.output(&output);
            host.debug_output(&debug_output);
            self.typist.note_activity(&self.machine);
        }
        let on_screen = self.prompts_are_on_screen();
        for byte in output.into_iter().chain(debug_output) {
            if let Some(input) = self.script.hear(byte, !on_screen) {
                self.deliver(Input { keyboard: input.keyboard || self.loaded.keyboard, ..input });
            }
        }

        let end = self.final_stop(stop).or_else(|| self.limit());
        let asleep = matches!(stop, Stop::Idle { .. });
        let is_turn = asleep || self.machine.instructions() >= self.next_turn;
        self.next_turn = (self.machine.instructions() + 1).next_multiple_of(SLICE);
        // Reading the screen at every turn would slow down a busy guest that has little use for it.
        let is_glance = on_screen || self.next_turn.is_multiple_of(GLANCE);
        if end.is_some() || asleep || (is_turn && is_glance) {
            self.watch_screen();
        }
        if let Some(text) = self.script.until().filter(|_| self.script.until_seen()) {
            return Some(End::success(Reason::Until, format!("the guest showed {text:?}")));
        }
        if end.is_some() || !is_turn {
            return end.map(|end| self.circumstances(end));
        }

        self.note_vain_wait(host);
        self.pass_boot_menu(host);
        let pulse = Pulse {
            instructions: self.machine.instructions(),
            ticks: self.machine.now(),
            findings: self.findings().count(),
            asleep,
            board: &self.machine.board,
            screen: &|| self.screen(),
        };
        let end = host.pulse(&pulse).or_else(|| self.take_live_input(stop, host));
        end.map(|end| self.circumstances(end))
    }

    fn prompts_are_on_screen(&self) -> bool {
        let board = &self.machine.board;
        !board.has_written_output() || self.loaded.keyboard && !board.shows_graphics()
    }

    fn watch_screen(&mut self) {
        let on_screen = self.prompts_are_on_screen();
        if (self.script.awaits_end() || (self.script.prompt().is_some() && on_screen))
            && let Some(input) = self.script.see(self.screen().text(), on_screen)
        {
            self.deliver(input);
        }
    }

    fn deliver(&mut self, input: Input) {
        let bytes = input.typed();
        tracing::debug!("typing \"{}\" at instruction {}", bytes.escape_ascii(), self.machine.instructions());
        if input.keyboard {
            self.machine.board.type_keys(&bytes);
        } else {
            self.machine.board.queue_serial_input(&bytes);
        }
        self.typist.note_input(&self.machine);
        self.typed.push(input);
    }

    pub fn screen(&self) -> Screen {
        self.machine.board.screen(&self.machine.ram)
    }

    pub fn picture(&self) -> std::result::Result<Picture, &'static str> {
        self.machine.board.picture(&self.machine.ram)
    }

    pub fn typed(&self) -> &[Input] {
        &self.typed
    }

    /// The findings that the user has heard of.
    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.collector.new_findings()
    }

    /// The index among the checker's findings of the last that the user heard of.
    pub fn latest_finding(&self) -> Option<usize> {
        self.latest_finding
    }

    /// The bytes around a finding's read, field by field.
    pub fn memory_at(&self, finding: &Finding) -> Option<Memory> {
        self.loaded.names.memory(self.machine.observer.findings().get(finding.index)?)
    }

    pub fn report(&mut self, mut end: End, serial: &Capture) -> Report {
        self.machine.settle();
        let counts = self.machine.observer.stats();
        let matching = Matching::of(&self.loaded, self.machine.observer.accessing());
        let stats = Stats {
            code: matching.code,
            matched_code: matching.matched,
            instructions: self.machine.instructions(),
            accesses: counts.accesses,
            typed_accesses: counts.typed_accesses,
            data_accesses: counts.data_accesses,
            typed_data_accesses: counts.typed_data_accesses,
            dropped_findings: counts.dropped_findings,
        };
        if let Some(shortfall) = self.run.scenario.require_typed.and_then(|least| matching.shortfall(least, &stats)) {
            (end.failed, end.checked_too_little) = (true, true);
            end.notes.push(format!("the run fails by --require-typed: {shortfall}"));
        }
        let mut report = Report::new(self.loaded.subject.clone(), end, stats);
        report.warnings = matching.warnings;
        self.collector.fill(&mut report, self.machine.observer.findings());
        report.allocators = objects::allocators(self.machine.observer.heaps());
        report.console = match &serial.bytes[..] {
            [] => self.screen().text(),
            bytes => String::from_utf8_lossy(bytes).into_owned(),
        };
        report
    }

    /// The live blocks that nothing points to.
    pub fn leaks(&mut self) -> Vec<objects::Leak> {
        let (checker, view) = self.machine.inspect();
        checker.leaks(&view).iter().map(|leak| self.loaded.names.leak(leak)).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;
    use crate::debuginfo::sample;
    use crate::guest::Level;
    use crate::image::sparse::LARGE_SECTION;

    #[test]
    fn a_run_ends_once_its_large_symbol_file_has_been_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let [kernel, symbols, lines] = ["kernel", "symbols", "lines"].map(|name| folder.path().join(name));
        fs::write(&kernel, Level::O0.image()).unwrap();
        sample::run(folder.path(), "objcopy --dump-section .debug_line=lines kernel");
        fs::File::options().write(true).open(lines).unwrap().set_len(LARGE_SECTION as u64).unwrap();
        sample::run(folder.path(), "objcopy --update-section .debug_line=lines kernel symbols");
        sample::run(folder.path(), "strip kernel");
        let run = Run::image(kernel).symbols(&symbols).append("fault=memcpy messages=2 preemptions=0");
        assert_eq!(run.execute().unwrap().findings[0].write.at.file.as_deref(), Some("guest/ipc.cpp"));

        let mut session = Session::start(&run).unwrap();
        fs::write(symbols, b"").unwrap();
        let report = session.run_quietly();
        assert!(report.end.failed && report.end.message.contains("are lost"), "{}", report.end.message);
        assert!(report.findings.is_empty());
    }
}
