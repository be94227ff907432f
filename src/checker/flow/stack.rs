//! Follows `esp` through frames, switches of stacks and interrupts.

use iced_x86::{FlowControl, Instruction, Mnemonic};

use super::{Follower, Hooks};
use crate::address::Virt;
use crate::checker::guest::{esp, instruction_at, linear, physical_ranges, pointer_at, stack_pointer};
use crate::checker::scene::Scene;
use crate::checker::sites::Site;
use crate::checker::stacks::{LARGEST_STACK, SMALLEST_STACK};
use crate::machine::cpu::SS;
use crate::machine::observer::{Event, View};
use crate::shadow::context::Context;
use crate::shadow::memory::Cell;
use crate::shadow::origin::Origin;
use crate::shadow::registers::Lane;
use crate::shadow::tag::Tag;
use crate::typing::instruction::{EspChange, condition};

/// What an interrupt pushes within one ring, without an error code: before long mode, and in it.
const FRAME: u32 = 3 * 4;
const LONG_FRAME: u32 = 5 * 8;

/// Where an interrupt within one ring puts its return address, if it stays on the stack.
fn frame_below(old: Virt, view: &View) -> Virt {
    if view.cpu.in_long_mode() { Virt(old.0 & !0xf).minus(LONG_FRAME) } else { old.minus(FRAME) }
}

/// An instruction that has loaded `esp`.
pub struct Switch<'a> {
    pub site: &'a Site,
    pub old: Virt,
    /// The first lane of the new value.
    pub source: Option<Lane>,
}

impl Follower<'_> {
    /// After an instruction that began with `old` in `esp`.
    pub fn follow_esp(&mut self, old: Virt) {
        let (site, scene, hooks) = (self.site, &mut self.scene, &mut *self.hooks);
        let (new, source) = (esp(scene.view), self.state.esp_source.take());
        let gained = old.above(new);
        match (site.esp, site.frame_origin) {
            (EspChange::Load, _) => {
                scene.stacks.reached(old);
                if is_before_sysret(scene.view) {
                    return scene.stacks.take_users_esp();
                }
                hooks.switching(&Switch { site, old, source }, scene);
                return enter_stack(scene, hooks);
            }
            (EspChange::Adjust { fresh: true }, Some(origin)) if gained < LARGEST_STACK => {
                // `enter` has pushed the frame pointer into the space.
                let len = if site.writes_memory { gained.saturating_sub(scene.view.cpu.word().into()) } else { gained };
                for (index, (at, len)) in physical_ranges(stack_pointer(scene.view), len as u32, scene.view).enumerate()
                {
                    if index == 0 {
                        scene.shadow.memory.pin(at);
                    }
                    scene.shadow.memory.fill(at, len, Cell { tag: Tag::UNSET, origin });
                }
            }
            _ => {}
        }
        let is_adjusted = site.is_always_followed() && site.esp != EspChange::None;
        if is_adjusted && (scene.stacks.current.is_none() || old.0.abs_diff(new.0) >= LARGEST_STACK) {
            // The first stack may date from real mode, and then move with the kernel to its virtual address.
            enter_stack(scene, hooks);
        } else if site.esp == (EspChange::Adjust { fresh: false })
            && gained < LARGEST_STACK
            && gained > SMALLEST_STACK.into()
            && scene.stacks.control_block().is_none()
        {
            // What looks like an epilogue has left for a stack further down.
            enter_stack(scene, hooks);
        } else if gained < LARGEST_STACK {
            check_limit(site.pc.address, old, scene, hooks);
        }
    }
}

/// Whether `sysret` comes in a few instructions, with no more use of the stack.
fn is_before_sysret(view: &View) -> bool {
    const REACH: usize = 12;
    let next = |it: &Instruction| match it.flow_control() {
        _ if it.is_stack_instruction() => None,
        FlowControl::Next | FlowControl::ConditionalBranch => instruction_at(it.next_ip(), view),
        FlowControl::UnconditionalBranch => instruction_at(it.near_branch_target(), view),
        _ => None,
    };
    let first = view.cpu.runs_64_bits().then(|| instruction_at(view.cpu.ip, view)).flatten();
    std::iter::successors(first, next)
        .take(REACH)
        .any(|it| matches!(it.mnemonic(), Mnemonic::Sysret | Mnemonic::Sysretq))
}

fn enter_stack(scene: &mut Scene, hooks: &mut dyn Hooks) {
    if scene.stacks.enter(esp(scene.view), scene.program, scene.shadow, scene.view) {
        hooks.switched(scene);
    }
    hooks.entered_stack(scene);
}

fn check_limit(pc: Virt, old: Virt, scene: &mut Scene, hooks: &mut dyn Hooks) {
    if esp(scene.view) >= scene.stacks.limit {
        return;
    }
    // It has not crossed the limit now, so it left this stack by a way that looked like an epilogue.
    if old < scene.stacks.limit {
        return enter_stack(scene, hooks);
    }
    scene.stacks.forget_limit();
    hooks.overflowed(pc, scene);
}

/// Follows the processor into a handler and out of it, or to another task.
pub fn follow_transfer(event: Event, scene: &mut Scene, hooks: &mut dyn Hooks) {
    let (view, word) = (scene.view, scene.view.cpu.word());
    if event == Event::TaskSwitched {
        scene.shadow.registers.clear();
    }
    scene.shadow.registers.set_conditions(condition::ALL, 0, Lane::PLAIN);
    match event {
        // The frame lies right below the old `esp`, with or without an error code.
        Event::Entered { from_pc, from_sp: old, from_kernel: true, .. }
            if frame_below(old, view).above(esp(view)) <= word.into() =>
        {
            let slot = linear(SS, frame_below(old, view), view);
            if let (Some(phys), Some(ip)) = (view.translate(slot), pointer_at(slot, view))
                && slot.left_in_page() >= word
            {
                scene.shadow.enter_call(phys, word, Tag::INTERRUPTED, ip.0);
            }
            check_limit(from_pc, old, scene, hooks);
            // The first thread builds its control block beneath the stack that it already runs on.
            if !scene.stacks.has_limit() {
                scene.stacks.find_control_block(esp(view), scene.program, scene.shadow, view);
            }
        }
        // `syscall` leaves the stack pointer of the user program, which is in no stack of the kernel.
        Event::Entered { vector: None, from_sp, from_kernel: false, .. } if from_sp == esp(view) => {
            scene.stacks.take_users_esp();
            scene.shadow.context = Context::default();
        }
        Event::Returned { from_sp: old, .. } => {
            scene.stacks.reached(old);
            let saved = view.translate(linear(SS, old, view)).and_then(|slot| scene.shadow.saved_context(slot));
            if !view.cpu.in_kernel() {
                scene.stacks.forget_limit();
            } else if esp(view).above(old) > SMALLEST_STACK.into() {
                enter_stack(scene, hooks);
            }
            scene.shadow.context = saved.unwrap_or_default();
            if saved.is_none() && view.cpu.in_kernel() {
                scene.shadow.context = scene.context_above(stack_pointer(view));
                hooks.resumed(scene);
            }
            // What the interrupted code kept in its red zone is lost.
            if view.cpu.runs_64_bits() && view.cpu.in_kernel() && saved.is_some() && frame_below(esp(view), view) == old
            {
                for (at, len) in physical_ranges(old, LONG_FRAME, view) {
                    scene.shadow.memory.fill(at, len, Cell { tag: Tag::UNSET, origin: Origin::PROCESSOR });
                }
            }
        }
        _ if view.cpu.in_kernel() => {
            enter_stack(scene, hooks);
            scene.shadow.context = Context::default();
        }
        _ => scene.stacks.forget_limit(),
    }
}
