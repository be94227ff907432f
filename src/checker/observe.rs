//! Where an engine's calls enter the checker.

use iced_x86::Instruction;

use super::Checker;
use super::bits::condition;
use super::finding::Use;
use super::flow::{Flow, Operand};
use super::lookahead::instruction_at;
use super::origin::Origin;
use super::quick_site::QuickSite;
use super::registers::{Lane, alert};
use super::shadow::Cell;
use super::site::{EspChange, SiteId};
use super::step::Step;
use super::tag::Tag;
use crate::address::Phys;
use crate::machine::cpu::ESP;
use crate::machine::observer::{Access, Code, Direction, Effort, Event, Observer, Repeat, View};

/// What is left to do for an instruction once it has run.
#[derive(Clone, Copy)]
pub struct Unfinished {
    site: SiteId,
    esp: u32,
}

impl Checker {
    /// Whether an instruction without accesses does nothing to plain registers.
    fn is_inert(&self, site: SiteId) -> bool {
        self.sites.get(site).is_none_or(|site| site.esp == EspChange::None)
    }

    fn step_unchecked(&mut self, accesses: &[Access], view: &View) {
        self.registers.clear();
        self.stacks.limit = 0;
        for access in accesses.iter().filter(|access| access.direction != Direction::Read) {
            let first = access.size.min(access.virt.left_in_page());
            for (at, len) in [(access.phys, first), (access.next_page, access.size - first)] {
                if len > 0 {
                    self.write_unchecked(at, len);
                    self.tracer.foreign_write(view, at, len);
                }
            }
        }
    }
}

impl Observer for Checker {
    type Site = QuickSite;

    fn bind(&mut self, code: &Code, view: &View) -> QuickSite {
        self.place_globals();
        self.bind_site(code, view)
    }

    fn settle(&mut self, site: &mut QuickSite) {
        self.sites.count(site.id, std::mem::take(&mut site.runs));
    }

    fn step(&mut self, quick: &mut QuickSite, instruction: &Instruction, view: &View, accesses: &[Access]) {
        self.unfinished = None;
        if accesses.is_empty() && self.registers.alert & quick.interest == 0 && self.is_inert(quick.id) {
            return;
        }
        let Some(site) = self.sites.get(quick.id).cloned() else { return self.step_unchecked(accesses, view) };
        quick.runs += u64::from(!accesses.is_empty());
        if site.is_watched_entry {
            self.enter_watched(&site, view);
        }
        self.receive_copies(&site, view);
        if self.registers.alert & alert::WATCHING != 0 {
            self.watch_unfounded(&site, accesses);
        }
        if site.is_traced {
            self.tracer.begin(accesses, view);
        }
        self.follow(Step { site: &site, instruction, view, accesses });
        let pushes = site.uses.written() & 1 << ESP != 0 && site.writes_memory;
        if site.always || site.esp != EspChange::None || pushes {
            self.unfinished = Some(Unfinished { site: site.id, esp: view.cpu.regs[ESP] });
        }
    }

    fn repeat(&mut self, quick: &mut QuickSite, view: &View, repeat: &Repeat) {
        self.unfinished = None;
        let size = repeat.unit * repeat.count;
        let access = |direction, (virt, phys)| Access { direction, virt, phys, next_page: phys, size };
        let both = [access(Direction::Read, repeat.from.unwrap_or(repeat.to)), access(Direction::Write, repeat.to)];
        let accesses = &both[usize::from(repeat.from.is_none())..];
        let Some(site) = self.sites.get(quick.id).cloned() else { return self.step_unchecked(accesses, view) };
        quick.runs += u64::from(repeat.count);
        if self.registers.alert & alert::WATCHING != 0 {
            self.watch_unfounded(&site, accesses);
        }
        if site.is_traced {
            self.tracer.begin(accesses, view);
            self.unfinished = Some(Unfinished { site: site.id, esp: view.cpu.regs[ESP] });
        }
        match site.is_concrete {
            true => self.repeat_concrete(&site, repeat, view),
            false => self.repeat_string(&site, repeat, view),
        }
    }

    /// A bad pointer often faults, and has then been used though its access never happens.
    fn faulting(&mut self, view: &View) {
        if self.registers.alert & u32::from(u8::MAX) != 0
            && let Some(instruction) = instruction_at(view.cpu.eip, view)
            && let Some(site) = self.sites.find(self.pc_at(view, view.cpu.pc()), instruction).cloned()
        {
            self.use_registers(&site, site.uses.addresses, Use::Address, view);
        }
    }

    fn event(&mut self, view: &View, event: Event) {
        let (phys, len, cell) = match event {
            Event::ProcessorWrite { phys, len } => (phys, len, Cell { tag: Tag::ANY, origin: Origin::PROCESSOR }),
            Event::ExternalWrite { phys, len } => {
                (phys, len, Cell { tag: self.foreign_tag(), origin: Origin::EXTERNAL })
            }
            _ => {
                if event == Event::TaskSwitched {
                    self.registers.clear();
                }
                self.registers.set_conditions(condition::ALL, 0, Lane::PLAIN);
                self.follow_transfer(event, view);
                return self.tracer.transfer(event, view);
            }
        };
        self.shadow.fill(phys, len, cell);
        self.tracer.foreign_write(view, phys, len);
    }

    fn finish(&mut self, view: &View) -> bool {
        let mut pause = false;
        if let Some(Unfinished { site, esp }) = self.unfinished.take()
            && let Some(site) = self.sites.get(site).cloned()
        {
            self.finish_concrete(view);
            self.follow_esp(&site, esp, view);
            if let (Some(ty), Flow::Compute { to: Some(Operand::Gpr(to)), b: Operand::Constant(mask), .. }) =
                (site.typing.masks_esp, site.flow)
            {
                // An `and` of a byte or a half leaves the other bits alone.
                let mask = !((!mask & u32::MAX >> (32 - 8 * to.size)) << (8 * to.offset));
                self.check_mask(&site, ty, mask, view.cpu.regs[usize::from(to.index)], view);
            }
            pause = site.is_traced && self.tracer.finish(&site, self.stacks.thread(), view);
        }
        std::mem::take(&mut self.findings.fresh) | pause
    }

    #[inline(always)]
    fn alert(&self) -> u32 {
        self.registers.alert
    }

    #[inline(always)]
    fn interest(site: &QuickSite) -> u32 {
        site.interest
    }

    #[inline(always)]
    fn compute(&mut self, site: &mut QuickSite) -> bool {
        self.quick_compute(site)
    }

    #[inline(always)]
    fn load(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u32, effort: Effort) -> bool {
        self.quick_load(site, at, size, value, effort)
    }

    #[inline(always)]
    fn store(&mut self, site: &mut QuickSite, at: Phys, size: u32, effort: Effort) -> bool {
        self.quick_store(site, at, size, effort)
    }

    #[inline(always)]
    fn modify(&mut self, site: &mut QuickSite, at: Phys, size: u32, value: u32, effort: Effort) -> bool {
        self.quick_modify(site, at, size, value, effort)
    }

    #[inline(always)]
    fn push(&mut self, site: &mut QuickSite, esp: u32, at: Phys, effort: Effort) -> bool {
        self.quick_push(site, esp, at, effort)
    }

    #[inline(always)]
    fn push_memory(
        &mut self,
        site: &mut QuickSite,
        from: Phys,
        value: u32,
        esp: u32,
        at: Phys,
        effort: Effort,
    ) -> bool {
        self.quick_push_memory(site, from, value, esp, at, effort)
    }

    #[inline(always)]
    fn call(&mut self, site: &mut QuickSite, esp: u32, at: Phys, effort: Effort) -> bool {
        self.quick_call(site, esp, at, effort)
    }

    #[inline(always)]
    fn ret(&mut self, site: &mut QuickSite, at: Phys, effort: Effort) -> bool {
        self.quick_return(site, at, effort)
    }

    #[inline(always)]
    fn grow(&mut self, site: &mut QuickSite, esp: u32, at: Phys, len: u32, effort: Effort) -> bool {
        self.quick_grow(site, esp, at, len, effort)
    }

    #[inline(always)]
    fn copy(&mut self, site: &mut QuickSite, from: Phys, to: Phys, size: u32, effort: Effort) -> bool {
        self.quick_copy(site, from, to, size, effort)
    }
}
