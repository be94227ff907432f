//! Moves, branches, calls and ports, and the choice of how to follow any other instruction.

use iced_x86::{Instruction, Register};

use super::Follower;
use super::write::CopyCall;
use crate::address::Virt;
use crate::checker::finding::Use;
use crate::checker::guest::instruction_at;
use crate::checker::scene::Scene;
use crate::checker::sites::Place;
use crate::machine::cpu::{EBP, ECX, EDX, ESP};
use crate::machine::observer::{Access, Direction};
use crate::shadow::loads::Load;
use crate::shadow::memory::Cell;
use crate::shadow::origin::Origin;
use crate::shadow::registers::{Lane, Lanes, PLAIN, WORD, alert};
use crate::shadow::tag::Tag;
use crate::typing::idioms::reordered::{self, is_outcome_unused};
use crate::typing::instruction::condition::{self, holds};
use crate::typing::instruction::{Flow, Gpr, GprSet, Operand};

/// An instruction that is about to run.
#[derive(Clone, Copy)]
pub struct Step<'a> {
    pub instruction: &'a Instruction,
    pub accesses: &'a [Access],
}

impl Step<'_> {
    pub fn reads(&self) -> impl Iterator<Item = &Access> {
        self.accesses.iter().filter(|access| access.direction != Direction::Write)
    }

    pub fn written(&self) -> Option<&Access> {
        self.accesses.last().filter(|access| access.direction != Direction::Read)
    }
}

/// One word of a larger access.
fn word_of(access: &Access, index: u32) -> Access {
    let (virt, phys) = (access.virt.plus(4 * index), access.byte(4 * index));
    Access { virt, phys, size: 4, ..*access }
}

impl Follower<'_> {
    pub fn step(&mut self, step: Step) {
        let site = self.site;
        if site.enters_copy {
            self.state.copy_call = CopyCall::at_entry(self.scene.view);
            self.state.copy_call.excuse_patch(&mut self.scene);
        }
        if step.instruction.is_string_instruction() && step.instruction.has_rep_prefix() {
            self.use_registers(1 << ECX, Use::Branch);
        }
        if site.flow == Flow::Nothing || step.instruction.is_string_instruction() && step.accesses.is_empty() {
            return;
        }
        self.use_registers(site.uses.addresses, Use::Address);
        match site.flow {
            Flow::Nothing => {}
            // The slot stays a return address, so that the `ret` leads back to the right context.
            Flow::Move { .. } if site.redirects_return && self.is_return_address(&step.accesses[0]) => {
                self.use_registers(site.uses.read(), Use::Address)
            }
            Flow::Move { to, from, size, signed } => self.follow_move(step, to, from, size.into(), signed),
            Flow::CopyString => self.follow_move(step, Operand::Memory, Operand::Memory, site.read.size.into(), false),
            Flow::FillString(_) => self.set(step, Operand::Memory, &PLAIN),
            Flow::Exchange(a, b) => {
                let (first, second) = (self.get(step, a), self.get(step, b));
                self.set(step, a, &second);
                self.set(step, b, &first);
            }
            Flow::ConditionalMove { to, from } => self.follow_conditional_move(step, to, from),
            Flow::SetCondition(to) => {
                let mut lanes = PLAIN;
                lanes[0] = self.registers().undecided(site.uses.conditions_read).map_or(Lane::PLAIN, |l| l.spread(1));
                self.set(step, to, &lanes);
            }
            Flow::Branch => {
                self.use_conditions(step, site.uses.conditions_read);
                self.use_registers(site.uses.read(), Use::Branch);
                self.set_outputs(step, &PLAIN);
            }
            Flow::Jump(target) | Flow::Call(target) => self.follow_jump(step, target),
            Flow::Return => self.follow_return(step),
            Flow::Leave => {
                self.follow_move(step, Operand::Gpr(Gpr::whole(EBP)), Operand::Memory, site.read.size.into(), false)
            }
            Flow::PushAll | Flow::PopAll => self.follow_all_registers(step),
            Flow::Input(to) => {
                let mut lanes = PLAIN;
                if let Operand::Gpr(gpr) = to {
                    lanes.fill(Lane::in_transit(self.scene.shadow.foreign_tag(), gpr.size));
                }
                self.set(step, to, &lanes);
            }
            Flow::Output(from) => {
                let lanes = self.get(step, from);
                if !self.is_delay(step, lanes[0]) {
                    self.use_lanes(&lanes, Use::Device);
                }
            }
            Flow::Fence => self.registers().set_conditions(site.uses.conditions_changed, 0, Lane::PLAIN),
            Flow::Constant | Flow::System => self.set_outputs(step, &PLAIN),
            Flow::Compute { .. } | Flow::Address(_) | Flow::BitTest { .. } | Flow::Mix => self.follow_arithmetic(step),
            Flow::Insert { .. }
            | Flow::X87Push { .. }
            | Flow::X87Store { .. }
            | Flow::X87Compute
            | Flow::CoprocessorState
            | Flow::VectorScalar { .. }
            | Flow::VectorPacked => self.follow_coprocessor(step),
        }
        if step.instruction.is_string_instruction() {
            let advanced = (0..GprSet::BITS as usize).filter(|index| site.uses.addresses >> index & 1 != 0);
            advanced.for_each(|index| self.registers().set_general(Gpr::whole(index), &PLAIN));
        }
    }

    pub(super) fn get(&mut self, step: Step, operand: Operand) -> Lanes {
        match operand {
            Operand::Gpr(gpr) => {
                let mut lanes = PLAIN;
                lanes[..gpr.size.into()].copy_from_slice(&self.registers().general(gpr));
                lanes
            }
            Operand::Vector(index) => self.registers().vector(index),
            Operand::X87(depth) => *self.registers().x87(depth),
            Operand::Memory => step.reads().next().map_or(PLAIN, |access| self.read(access)),
            Operand::Constant(_) | Operand::System => PLAIN,
        }
    }

    pub(super) fn set(&mut self, step: Step, operand: Operand, lanes: &Lanes) {
        match operand {
            Operand::Gpr(gpr) if usize::from(gpr.index) == ESP => {
                self.state.esp_source = Some(lanes[0]);
                self.use_lanes(&lanes[..gpr.size.into()], Use::Address);
            }
            Operand::Gpr(gpr) => self.registers().set_general(gpr, lanes),
            Operand::Vector(index) => self.registers().set_vector(index, lanes),
            Operand::X87(depth) => self.registers().change_x87(|stack, _| stack[usize::from(depth)] = *lanes),
            Operand::Memory => {
                if let Some(access) = step.written() {
                    self.write(access, lanes);
                }
            }
            Operand::Constant(_) | Operand::System => {}
        }
    }

    /// Gives every register, condition and byte that the instruction writes the same lanes.
    pub(super) fn set_outputs(&mut self, step: Step, lanes: &Lanes) {
        let uses = &self.site.uses;
        for &output in uses.outputs.iter().filter(|output| output.registers() & uses.addresses & 1 << ESP == 0) {
            self.set(step, output, lanes);
        }
        self.set(step, Operand::Memory, lanes);
        let undecided = if lanes[0].is_plain() { 0 } else { condition::ALL };
        self.registers().set_conditions(uses.conditions_changed, undecided, lanes[0]);
    }

    fn follow_move(&mut self, step: Step, to: Operand, from: Operand, size: usize, signed: bool) {
        let site = self.site;
        if site.typing.allocates && to == Operand::Memory {
            if let (Some(access), Some(origin)) = (step.written(), site.frame_origin) {
                (0..access.size)
                    .for_each(|byte| self.scene.shadow.memory.set(access.byte(byte), Cell { tag: Tag::UNSET, origin }));
            }
            return;
        }
        let mut lanes = self.get(step, from);
        let top = lanes[size.saturating_sub(1)];
        lanes[size..].fill(Lane::PLAIN);
        if signed && top.tag.unset_bits() & 0x80 != 0 {
            lanes[size..WORD].fill(top.spread(0xff));
        }
        // `popf` restores flags that were pushed whatever their state.
        if to == Operand::System && site.uses.conditions_changed == 0 {
            let register = step.instruction.op0_register();
            self.use_lanes(&lanes[..size.min(register.size())], Use::Address);
        }
        self.registers().set_conditions(site.uses.conditions_changed, 0, Lane::PLAIN);
        self.set(step, to, &lanes);
    }

    /// Kernels wait a moment by writing whatever `al` holds to the diagnostic port. A value that was meant to go
    /// there has just been loaded, with its type.
    fn is_delay(&self, step: Step, lane: Lane) -> bool {
        const DELAY_PORT: u16 = 0x80;
        const RECENT: u64 = 8;
        let port = match Operand::of(step.instruction, 0) {
            Operand::Constant(port) => port,
            _ => self.scene.view.cpu.regs[EDX],
        };
        let is_meant = |load: &Load| {
            self.scene.view.instructions - load.instruction <= RECENT
                && self.scene.sites.get(load.site).is_some_and(|site| !site.read.parts.is_empty())
        };
        port as u16 == DELAY_PORT && !lane.load.and_then(|id| self.scene.shadow.loads.get(id)).is_some_and(is_meant)
    }

    /// Compilers select between values on conditions that turn out not to matter, so this is no use yet.
    fn follow_conditional_move(&mut self, step: Step, to: Gpr, from: Operand) {
        let source = self.get(step, from);
        match self.scene.shadow.registers.undecided(self.site.uses.conditions_read) {
            Some(blame) => self.set(step, Operand::Gpr(to), &[blame.spread(0xff); _]),
            None if holds(step.instruction, self.scene.view.cpu.eflags()) => self.set(step, Operand::Gpr(to), &source),
            // Even then a write of four bytes clears the upper half.
            None => self.registers().move_general(to, to),
        }
    }

    fn follow_jump(&mut self, step: Step, target: Operand) {
        let lanes = self.get(step, target);
        self.use_lanes(&lanes, Use::Address);
        match step.written() {
            Some(slot) if slot.virt.left_in_page() >= slot.size => {
                self.scene.shadow.enter_call(slot.phys, slot.size, Tag::RETURN, step.instruction.next_ip());
            }
            _ => self.set(step, Operand::Memory, &PLAIN),
        }
    }

    fn is_return_address(&self, slot: &Access) -> bool {
        (0..slot.size).all(|byte| self.scene.shadow.memory.get(slot.byte(byte)).tag == Tag::RETURN)
    }

    fn follow_return(&mut self, step: Step) {
        let Some(slot) = step.reads().next() else { return };
        self.hooks.returning(self.site, slot.phys, &mut self.scene);
        let saved = self.scene.shadow.saved_context(slot.phys);
        if saved.is_none() {
            let lanes = self.get(step, Operand::Memory);
            self.use_lanes(&lanes, Use::Address);
        }
        self.scene.shadow.context = saved.unwrap_or_else(|| self.scene.context_above(slot.virt.plus(slot.size)));
        if saved.is_none() {
            self.hooks.resumed(&mut self.scene);
        }
        if let (Some(origin), Some(_)) = (self.site.frame_origin, saved) {
            let depth = self.site.typing.ends_variables;
            self.scene.shadow.end_variables(slot.phys, depth, origin);
            self.scene.objects.windows.end_frame(slot.phys.minus(depth), depth);
        }
    }

    /// `pusha` and `popa`, whose block holds the registers from the last to the first.
    fn follow_all_registers(&mut self, step: Step) {
        let Some(block) = step.accesses.first() else { return };
        if self.site.flow == Flow::PopAll && self.are_plain_words::<32>(block) {
            self.registers().alert &= !alert::either(0xff & !(1 << ESP));
            return;
        }
        if let Some(origin) = self.plain_push_origin(block) {
            return self.scene.shadow.memory.fill(block.phys, block.size, Cell { tag: Tag::ANY, origin });
        }
        for index in 0..8 {
            let accesses = &[word_of(block, 7 - index as u32)];
            let (register, step) = (Operand::Gpr(Gpr::whole(index)), Step { accesses, ..step });
            match self.site.flow {
                Flow::PushAll if self.scene.shadow.registers.alert & alert::either(1 << index) == 0 => {
                    self.write(&accesses[0], &PLAIN)
                }
                Flow::PushAll => self.follow_move(step, Operand::Memory, register, 4, false),
                _ if index == ESP => {}
                _ if self.are_plain_words::<4>(&accesses[0]) => self.registers().alert &= !alert::either(1 << index),
                _ => self.follow_move(step, register, Operand::Memory, 4, false),
            }
        }
    }

    /// The origin of a `pusha` of plain registers to one page of memory, if nothing asks to see it.
    fn plain_push_origin(&self, block: &Access) -> Option<Origin> {
        let (site, shadow) = (self.site, &*self.scene.shadow);
        site.frame_origin.filter(|_| {
            site.flow == Flow::PushAll
                && shadow.registers.alert & alert::either(0xff) == 0
                && site.write.written[..4] == [Tag::ANY; 4]
                && block.size == 32
                && block.virt.left_in_page() >= block.size
                && !site.is_always_followed()
        })
    }

    /// Whether saved registers are as pushes of computed values leave them, and nothing asks to see their load.
    fn are_plain_words<const SIZE: usize>(&self, slot: &Access) -> bool {
        let mut tags = [Tag::PLAIN; SIZE];
        self.scene.shadow.memory.read_tags(slot.phys, &mut tags);
        tags == [Tag::ANY; SIZE]
            && slot.virt.left_in_page() >= slot.size
            && self.site.read.place == Place::Local
            && !self.site.is_always_followed()
    }

    fn use_conditions(&mut self, step: Step, conditions: u8) {
        let blame = self.registers().undecided(conditions);
        if let Some(blame) = blame.filter(|_| !is_outcome_unused(step.instruction, &self.scene)) {
            self.raise(blame, Use::Branch);
            self.registers().set_conditions(condition::ALL, 0, blame);
        }
    }

    /// Raises the faults in a set of general registers, and forgets them so that one slip gives one finding.
    pub fn use_registers(&mut self, registers: GprSet, used: Use) {
        let mut heavy = self.registers().alert & u64::from(registers);
        while heavy != 0 {
            let gpr = Gpr::whole(heavy.trailing_zeros() as usize);
            heavy &= heavy - 1;
            if let Some(&lane) = self.registers().general(gpr).iter().find(|lane| lane.fault.is_some()) {
                self.raise(lane, used);
                self.registers().set_general(gpr, &PLAIN);
            }
        }
    }

    pub(super) fn use_lanes(&mut self, lanes: &[Lane], used: Use) {
        if let Some(&lane) = lanes.iter().find(|lane| lane.fault.is_some()) {
            self.raise(lane, used);
        }
    }
}

impl reordered::Known for Scene<'_> {
    fn instruction(&self, ip: u64) -> Option<Instruction> {
        instruction_at(ip, self.view)
    }

    fn register(&self, index: usize) -> Option<u64> {
        let is_specified = self.shadow.registers.general(Gpr::whole(index)).iter().all(|lane| lane.fault.is_none());
        is_specified.then_some(self.view.cpu.regs[index])
    }

    fn segment_base(&self, segment: Register) -> Option<u64> {
        segment.is_segment_register().then(|| self.view.cpu.address_in(segment.number(), 0).0)
    }

    fn byte(&self, address: u64) -> Option<u8> {
        let phys = self.view.translate(Virt(address)).filter(|&at| !self.shadow.resolved(at).tag.is_special())?;
        Some(self.view.ram.get(phys, 1)?[0])
    }
}
