//! Where an engine's calls enter the checker.

use iced_x86::Instruction;

use super::Checker;
use super::finding::Use;
use super::flow::{self, Step};
use super::guest::{esp, instruction_at, pc_at};
use super::quick::QuickSite;
use super::rules::{Rule, Taker};
use super::sites::{Place, Site};
use crate::address::{Phys, Virt};
use crate::machine::observer::{Access, Code, Direction, Event, Observer, Repeat, View};
use crate::machine::replay::{Carried, Learnt, Ledger, Recipe, Storage};
use crate::shadow::memory::Cell;
use crate::shadow::origin::Origin;
use crate::shadow::registers::alert;
use crate::shadow::tag::Tag;
use crate::typing::instruction::EspChange;

impl Checker {
    /// Whether an instruction without accesses does nothing to plain registers.
    fn is_inert(&self, quick: &QuickSite) -> bool {
        !quick.is_for_coprocessor() && self.sites.get(quick.id).is_none_or(|site| site.esp == EspChange::None)
    }

    /// Whether it does nothing to the registers as they are, though a rule may want to see it.
    fn is_plain(&self, quick: &QuickSite) -> bool {
        self.alert() & quick.interest & !alert::ALWAYS == 0 && quick.only_computes()
    }

    fn show_taken(&mut self, at: Phys, len: u32, taker: Taker, view: &View) {
        let (mut scene, _, wiring) = self.parts(view);
        wiring.rules.taken(at, len, taker, &mut scene, wiring.findings);
    }

    fn step_unchecked(&mut self, accesses: &[Access], view: &View) {
        self.shadow.registers.clear();
        self.stacks.forget_limit();
        for read in accesses.iter().filter(|access| access.direction != Direction::Write && view.cpu.cpl() == 3) {
            self.show_taken(read.phys, read.size.min(read.virt.left_in_page()), Taker::User(read.virt), view);
        }
        for access in accesses.iter().filter(|access| access.direction != Direction::Read) {
            let first = access.size.min(access.virt.left_in_page());
            for (at, len) in [(access.phys, first), (access.next_page, access.size - first)] {
                if len > 0 {
                    self.quick().write_unchecked(at, len);
                    self.tracer.foreign_write(view, at, len);
                }
            }
        }
    }

    /// Shows the rules and the trace an instruction that is about to run.
    fn begin(&mut self, site: &Site, accesses: &[Access], repeat: Option<&Repeat>, view: &View) {
        let is_watching = self.shadow.registers.alert & alert::WATCHING != 0;
        let (mut scene, _, wiring) = self.parts(view);
        match repeat {
            _ if !site.is_wanted => {}
            Some(repeat) => wiring.rules.repeating(site, repeat, &mut scene, wiring.findings),
            None => wiring.rules.called(site, &mut scene, wiring.findings),
        }
        if is_watching && !wiring.rules.watch(site, accesses, &mut scene, wiring.findings) {
            scene.shadow.registers.alert &= !alert::WATCHING;
        }
        if !accesses.is_empty() {
            wiring.rules.accessing(site, accesses, &mut scene, wiring.findings);
        }
        if site.is_traced {
            self.tracer.begin(accesses, view);
        }
        if let Some(pushed) = accesses.last().filter(|_| site.pushes()) {
            self.shadow.memory.pin(pushed.phys);
        }
        self.flow.begin(site, esp(view));
    }
}

impl Observer for Checker {
    type Site = QuickSite;
    const PASSING: u64 = alert::PASSING;
    const GRAVE: u64 = alert::HEAVY | alert::ALWAYS;

    fn bind(&mut self, code: &Code, view: &View) -> QuickSite {
        self.globals.place(&self.sites.program, &mut self.shadow);
        if !code.kernel {
            return QuickSite::unchecked();
        }
        let pc = pc_at(&self.sites.program, view, code.pc);
        self.findings.loader.sees(pc);
        if let Some(file) = pc.file {
            self.globals.start(file, &self.sites.program, &mut self.shadow, view);
        }
        let site = self.sites.find(pc, *code.instruction).cloned().unwrap_or_else(|| {
            let mut site = self.sites.analyse(pc, code, view, &mut self.shadow);
            site.is_traced = site.accesses > 0 && self.tracer.wants(pc, &site.typing.access);
            site.is_wanted = self.rules.bind(&site, &self.sites);
            if self.checks_bounds
                && site.typing.reach.is_some()
                && !(site.is_in_routine && site.read.place == Place::Bulk)
            {
                site.window = self.objects.windows.add();
            }
            self.sites.add(site)
        });
        QuickSite::new(&site, code.instruction.next_ip())
    }

    fn settle(&mut self, site: &mut QuickSite, replayed: u64) {
        self.sites.count(site.id, std::mem::take(&mut site.runs) + replayed);
    }

    fn step(&mut self, quick: &mut QuickSite, instruction: &Instruction, view: &View, accesses: &[Access]) {
        self.flow.unfinished = None;
        if accesses.is_empty() && self.alert() & quick.interest == 0 && self.is_inert(quick) {
            return;
        }
        let Some(site) = self.sites.get(quick.id).cloned() else { return self.step_unchecked(accesses, view) };
        quick.runs += u64::from(!accesses.is_empty() || site.accesses == 0);
        self.begin(&site, accesses, None, view);
        if !accesses.is_empty() || site.enters_copy || !self.is_plain(quick) {
            self.follow(&site, view, |flow| flow.step(Step { instruction, accesses }));
        }
    }

    fn repeat(&mut self, quick: &mut QuickSite, view: &View, repeat: &Repeat) {
        self.flow.unfinished = None;
        let size = repeat.unit * repeat.count;
        let access = |direction, (virt, phys)| Access { direction, virt, phys, next_page: phys, size };
        let both = [access(Direction::Read, repeat.from.unwrap_or(repeat.to)), access(Direction::Write, repeat.to)];
        let accesses = &both[usize::from(repeat.from.is_none())..];
        let Some(site) = self.sites.get(quick.id).cloned() else { return self.step_unchecked(accesses, view) };
        quick.runs += u64::from(repeat.count);
        self.begin(&site, accesses, Some(repeat), view);
        self.follow(&site, view, |flow| flow.repeat(repeat));
    }

    /// A bad pointer often faults, and has then been used though its access never happens.
    fn faulting(&mut self, view: &View, address: Option<Virt>) {
        for (address, (entry, size)) in
            address.into_iter().flat_map(|at| view.entries(at).into_iter().map(move |entry| (at, entry)))
        {
            self.show_taken(entry, size, Taker::PageWalk(address), view);
        }
        if self.alert() & alert::HEAVY != 0
            && let Some(instruction) = instruction_at(view.cpu.ip, view)
            && let Some(site) = self.sites.find(pc_at(&self.sites.program, view, view.cpu.pc()), instruction).cloned()
        {
            self.follow(&site, view, |flow| flow.use_registers(site.uses.addresses, Use::Address));
        }
    }

    fn event(&mut self, view: &View, event: Event) {
        let (phys, len, cell) = match event {
            Event::ProcessorWrite { phys, len } => (phys, len, Cell { tag: Tag::ANY, origin: Origin::PROCESSOR }),
            Event::ExternalWrite { phys, len } => {
                (phys, len, Cell { tag: self.shadow.foreign_tag(), origin: Origin::EXTERNAL })
            }
            Event::ExternalRead { phys, len } => return self.show_taken(phys, len, Taker::Device, view),
            _ => {
                let (mut scene, _, mut wiring) = self.parts(view);
                flow::follow_transfer(event, &mut scene, &mut wiring);
                wiring.rules.interrupted(&mut scene);
                return self.tracer.transfer(event, view);
            }
        };
        self.shadow.memory.fill(phys, len, cell);
        self.tracer.foreign_write(view, phys, len);
    }

    fn finish(&mut self, view: &View) -> bool {
        let mut pause = false;
        if let Some((site, old_esp)) = self.flow.unfinished.take()
            && let Some(site) = self.sites.get(site).cloned()
        {
            self.follow(&site, view, |flow| flow.follow_esp(old_esp));
            if site.is_wanted {
                let (mut scene, _, wiring) = self.parts(view);
                wiring.rules.finished(&site, &mut scene);
            }
            pause = site.is_traced && self.tracer.finish(&site, self.stacks.thread(), view);
        }
        std::mem::take(&mut self.findings.fresh) | pause
    }

    #[inline(always)]
    fn alert(&self) -> u64 {
        self.shadow.registers.alert
    }

    #[inline(always)]
    fn interest(site: &QuickSite) -> u64 {
        site.interest
    }

    #[inline(always)]
    fn compute(&mut self, site: &mut QuickSite) -> bool {
        self.quick().compute(site)
    }

    #[inline(always)]
    fn load(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        self.quick().load(site, at, size, value)
    }

    #[inline(always)]
    fn store(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        self.quick().store(site, at, size, value)
    }

    #[inline(always)]
    fn modify(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u64) -> bool {
        self.quick().modify(site, at, size, value)
    }

    #[inline(always)]
    fn push(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32, _value: u64) -> bool {
        self.quick().push(site, sp, at, size)
    }

    #[inline(always)]
    fn push_memory(&mut self, site: &mut QuickSite, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool {
        self.quick().push_memory(site, from, value, sp, at, size)
    }

    #[inline(always)]
    fn call(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32) -> bool {
        self.quick().call(site, sp, at, size)
    }

    #[inline(always)]
    fn ret(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, size: u32) -> bool {
        self.quick().ret(site, sp, at, size)
    }

    #[inline(always)]
    fn grow(&mut self, site: &mut QuickSite, sp: Virt, at: Phys, len: u32) -> bool {
        self.quick().grow(site, sp, at, len)
    }

    #[inline(always)]
    fn copy(&mut self, site: &mut QuickSite, from: Phys, to: Phys, size: u32) -> bool {
        self.quick().copy(site, from, to, size)
    }

    #[inline(always)]
    fn call_memory(&mut self, site: &mut QuickSite, from: Phys, value: u64, sp: Virt, at: Phys, size: u32) -> bool {
        self.quick().call_memory(site, from, value, sp, at, size)
    }

    fn load_coprocessor(&mut self, quick: &mut QuickSite, at: Phys, value: &[u8]) -> bool {
        match self.sites.get(quick.id).cloned() {
            Some(site) => self.quick().load_coprocessor(quick, &site, at, value),
            None => !self.quick().has_tag(at, value.len(), Tag::is_special),
        }
    }

    fn store_coprocessor(&mut self, quick: &mut QuickSite, at: Phys, size: u32) -> bool {
        let Some(site) = self.sites.get(quick.id).cloned() else {
            self.quick().write_unchecked(at, size);
            return true;
        };
        self.quick().store_coprocessor(quick, &site, at, size)
    }

    fn recipe(&self, quick: &QuickSite, is_growth: bool) -> Recipe {
        quick.recipe(self.sites.get(quick.id).map(|site| &**site), is_growth, &self.objects, &self.memo)
    }

    #[inline(always)]
    fn learnt(&self, quick: &QuickSite) -> Learnt {
        quick.learnt(&self.memo.wide_pass)
    }

    #[inline(always)]
    fn take_carried(&mut self) -> Option<&Carried> {
        std::mem::take(&mut self.memo.has_carried).then_some(&self.memo.carried)
    }

    fn storage(&mut self) -> Storage {
        self.quick().storage()
    }

    #[inline(always)]
    fn lend(&mut self) -> Ledger {
        self.quick().lend()
    }

    #[inline(always)]
    fn take_back(&mut self, ledger: &Ledger) {
        self.quick().take_back(ledger);
    }
}
