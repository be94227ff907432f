//! Going back in time. A run repeats exactly, so the way back is to run again from power-on and stop sooner.

use gdbstub::target::ext::base::reverse_exec::ReplayLogPosition;

use super::target::{Debugger, StopReason};
use crate::address::Phys;
use crate::checker::finding::{Content, Finding, Write};
use crate::error::{Error, Result};
use crate::session::host::Silence;
use crate::session::{Pause, Session};

/// A byte of memory with its shadow.
type ByteState = (Option<u8>, Option<(Content, Write)>);

impl Debugger<'_> {
    fn power_on_again(&mut self) -> Result<Session> {
        if self.tampered {
            return Err(Error::new("GDB has changed registers or memory, so the run cannot be repeated"));
        }
        self.present.session().again()
    }

    /// Runs a repetition up to an instruction count, and shows it to `on_pause` at each pause on the way.
    fn repeat(&mut self, past: &mut Session, bound: u64, mut on_pause: impl FnMut(&mut Session, Pause)) -> Result<()> {
        loop {
            match past.step(bound, &mut Silence) {
                Some(Pause::Bound | Pause::End(_)) => return Ok(()),
                Some(pause) => on_pause(past, pause),
                None => self.interruption().map_or(Ok(()), |end| Err(Error::new(end.message)))?,
            }
        }
    }

    /// Shows GDB the machine as it was when `instruction` instructions had run.
    pub(super) fn go_to(&mut self, instruction: u64) -> Result<()> {
        let present = self.present.session().machine.instructions();
        if instruction > present {
            return Err(Error::new(format!("the run has only come to instruction {present}")));
        }
        if instruction == present {
            self.past = None;
            return Ok(());
        }
        let mut past = self.power_on_again()?;
        self.repeat(&mut past, instruction, |_, _| ())?;
        self.traps.iter().for_each(|trap| trap.set(&mut past, true));
        self.past = Some(past);
        Ok(())
    }

    /// GDB's `reverse-stepi`, or with `far` its `reverse-continue`.
    pub(super) fn run_back(&mut self, far: bool) -> (StopReason, String) {
        let beginning = StopReason::ReplayLog { tid: None, pos: ReplayLogPosition::Begin };
        let now = self.session().machine.instructions();
        let stop =
            if far { self.last_trap_before(now) } else { Ok(now.checked_sub(1).map(|at| (at, StopReason::DoneStep))) };
        let arrived =
            stop.map(|stop| stop.unwrap_or((0, beginning))).and_then(|(at, reason)| self.go_to(at).map(|()| reason));
        arrived.map_or_else(|cause| (beginning, format!("tysem: {cause}\n")), |reason| (reason, String::new()))
    }

    fn last_trap_before(&mut self, now: u64) -> Result<Option<(u64, StopReason)>> {
        let mut past = self.power_on_again()?;
        self.traps.iter().for_each(|trap| trap.set(&mut past, true));
        let mut last = None;
        self.repeat(&mut past, now, |past, pause| match (past.machine.instructions(), pause) {
            (at, Pause::Breakpoint) if at < now => last = Some((at, None)),
            // Seen backwards, a watchpoint fires before its instruction.
            (at, Pause::Watchpoint { address, write }) => last = Some((at.saturating_sub(1), Some((address, write)))),
            _ => {}
        })?;
        let reason =
            |watch: Option<_>| watch.map_or(StopReason::SwBreak(()), |(at, write)| self.watch_reason(at, write));
        Ok(last.map(|(at, watch)| (at, reason(watch))))
    }

    /// The instruction count just before the change that spoiled a finding's read.
    ///
    /// The shadow knows which instruction made the change, but not when. It is the last of that instruction's
    /// executions after which the bytes differ from what they were before.
    pub(super) fn moment_of_write(&mut self, finding: &Finding) -> Result<u64> {
        let no_instruction = || Error::new("no instruction of the kernel made these bytes what they are");
        let read = finding.earlier.as_ref().unwrap_or(&finding.read);
        let pc = *finding.write.as_ref().and_then(|write| write.backtrace.first()).ok_or_else(no_instruction)?;
        let phys = read.phys.ok_or_else(no_instruction)?;
        let bytes: Vec<_> = (0..read.size.clamp(1, phys.left_in_page())).map(|index| phys.plus(index)).collect();

        let mut past = self.power_on_again()?;
        past.machine.set_breakpoint(pc.address, true);
        let mut changed_by = vec![None; bytes.len()];
        let mut previous: Option<(u64, Vec<ByteState>)> = None;
        let mut compare = |past: &Session| {
            let states: Vec<_> = bytes.iter().map(|&at| byte_state(past, at)).collect();
            if let Some((then, before)) = &previous {
                let changed =
                    before.iter().zip(&states).zip(&mut changed_by).filter(|((before, now), _)| before != now);
                changed.for_each(|(_, changed_by)| *changed_by = Some(*then));
            }
            previous = Some((past.machine.instructions(), states));
        };
        self.repeat(&mut past, read.instruction, |past, pause| {
            if matches!(pause, Pause::Breakpoint) {
                compare(past);
            }
        })?;
        compare(&past);

        let by_that_write =
            |at| past.machine.observer.shadow(at).is_some_and(|(_, write)| write.backtrace.first() == Some(&pc));
        let spoiled =
            bytes.iter().zip(&changed_by).filter(|&(&at, _)| by_that_write(at)).filter_map(|(_, &moment)| moment);
        // The bytes that were read may be a copy of the spoiled ones, and then the last execution is the best guess.
        spoiled.min().or(previous.map(|(moment, _)| moment)).ok_or_else(no_instruction)
    }
}

fn byte_state(session: &Session, at: Phys) -> ByteState {
    (session.machine.ram.get(at, 1).map(|byte| byte[0]), session.machine.observer.shadow(at))
}
