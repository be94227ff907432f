//! A site's outcomes in the form in which translated code replays them. Each is the first case of a quick method.

use super::coprocessor::lanes_of;
use super::memo::NO_TAGS;
use super::site::Carry;
use super::{Memo, Quick, QuickSite};
use crate::checker::objects::Objects;
use crate::checker::sites::Site;
use crate::machine::replay::{self, Consumes, Learnt, Ledger, Read, Recipe, Storage, Write};
use crate::shadow::context::{CONTEXT_DEPTH, Context};
use crate::shadow::origin::Origin;
use crate::shadow::registers::{Lane, WORD, alert};
use crate::shadow::tag::{Packed, Tag};
use crate::typing::instruction::{EspChange, Flow};

const _: () = assert!(Tag::unset(0).0 == replay::MARKED && Tag(replay::MARKED | replay::MARKED >> 1).is_guarded());
const _: () = assert!(Tag(replay::KEPT).is_bound());
const _: () = assert!(replay::CONTEXT_SHIFT as usize == 64 / CONTEXT_DEPTH);

/// The same tags in both halves, as a new frame needs them.
#[inline(always)]
fn widened(tags: Packed) -> replay::Tags {
    // SAFETY: both are 32 plain bytes. Only little-endian hosts translate, and shifts would cost each helper a sixth.
    unsafe { std::mem::transmute::<[Packed; 2], replay::Tags>([tags; 2]) }
}

impl QuickSite {
    /// `site` is none for code that is not checked.
    pub fn recipe(&self, site: Option<&Site>, is_growth: bool, objects: &Objects, memo: &Memo) -> Recipe {
        let Some(site) = site else {
            return Recipe {
                read: Read::Unmarked,
                write: if is_growth { Write::Free } else { Write::Foreign },
                ..Recipe::default()
            };
        };
        let read = match site.flow {
            Flow::Return if self.writes == 0 => Read::Return,
            Flow::Return | Flow::CopyString => Read::Ask,
            Flow::Fence => Read::Any,
            _ => Read::Tags,
        };
        let by_context = self.by_context;
        let write = match site.flow {
            Flow::Call(_) => Write::Call { tag: Tag::RETURN.0, mark: self.writes as u64 },
            _ if matches!(self.carry, Carry::Redirect | Carry::Fence) => Write::Keep,
            _ if self.bulk => Write::Ask,
            _ if is_growth && site.esp != (EspChange::Adjust { fresh: true }) => Write::Free,
            _ if site.write.size as usize > WORD => {
                Write::Tags { tags: site.write.written.map(|tag| tag.0), by_context }
            }
            _ => Write::Tags { tags: widened(self.writes), by_context },
        };
        let consumes = match self.carry {
            Carry::Consume => Some(Consumes { clears: self.transit, unless: self.interest & !alert::TRANSIT }),
            Carry::Move { to, from } if to.is_whole() && to.index != from.index => {
                let clears = 1 << to.index << alert::TRANSIT_SHIFT;
                Some(Consumes { clears, unless: self.interest & !clears })
            }
            Carry::Coprocessor if self.transit != 0 => {
                Some(Consumes { clears: self.transit, unless: self.interest & !self.transit })
            }
            _ => None,
        };
        let never = self.interest & alert::ALWAYS != 0;
        let window =
            (!objects.windows.is_retired(self.window)).then(|| objects.windows.entry(self.window).as_ptr() as usize);
        let heeds_guards = self.heeds_guards && !is_growth;
        let notes = self.column.map(|column| objects.dangling.column(column));
        Recipe {
            never,
            also_clear: self.transit,
            clears: match self.carry {
                Carry::Load(to) => to.is_whole(),
                carry => carry == Carry::Consume,
            },
            carry: self.carry_for_replay(site),
            on_stack: site.typing.compiled.then_some(site.typing.access.on_stack || site.flow == Flow::Leave),
            consumes,
            window,
            heeds_guards,
            heeds_ends: self.bulk,
            notes,
            recent: (by_context && !is_growth).then(|| memo.origins.of_stores(self.id)),
            read,
            write,
            lanes: lanes_of(site),
        }
    }

    fn carry_for_replay(&self, site: &Site) -> Option<replay::Carry> {
        let bit = |register: u8| 1 << register << alert::TRANSIT_SHIFT;
        Some(match self.carry {
            Carry::Load(to) if to.is_whole() && self.takes_lanes => {
                replay::Carry::Take { register: to.index, tag: Tag::IN_TRANSIT.0, empty: Lane::PLAIN.packed().0 }
            }
            Carry::Load(to) if to.is_whole() && site.read.may_move => replay::Carry::Load(to.index),
            Carry::Hold(register) => replay::Carry::Store { register, by_context: self.by_context },
            Carry::Copy(register) | Carry::Blur(register) => replay::Carry::Store { register, by_context: true },
            Carry::Move { to, from } if to.is_whole() && to.size == from.size => {
                replay::Carry::Move { to: to.index, from: from.index, to_bit: bit(to.index), from_bit: bit(from.index) }
            }
            _ if site.flow == Flow::CopyString => replay::Carry::Copy,
            _ => return None,
        })
    }

    #[inline(always)]
    pub fn learnt(&self, wide_pass: &super::memo::WidePass) -> Learnt {
        let passes = match self.carry {
            Carry::Coprocessor if wide_pass.0 == self.id => wide_pass.1.map(|tag| tag.0),
            Carry::Coprocessor => widened(NO_TAGS),
            _ => widened(self.passes),
        };
        Learnt {
            passes,
            context: self.context.0,
            origin: if self.is_call() { Origin::PROCESSOR } else { self.origin }.0,
        }
    }

    #[inline(always)]
    fn is_call(&self) -> bool {
        self.carry == Carry::Call
    }
}

impl Quick<'_> {
    pub fn storage(&mut self) -> Storage {
        let ([table, tags, origins], registers) = (self.shadow.memory.addresses(), &mut self.shadow.registers);
        let (lanes, cargo) = (registers.untyped.as_mut_ptr() as usize, registers.light.as_mut_ptr() as usize);
        Storage { table, tags, origins, lanes, cargo }
    }

    #[inline(always)]
    pub fn lend(&mut self) -> Ledger {
        let (shadow, (known_tag, entry)) = (&mut *self.shadow, self.memo.foreign_entry);
        Ledger {
            alert: shadow.registers.alert,
            context: shadow.context.0,
            stack_limit: self.stack_limit.0,
            moves: shadow.memory.moves(),
            foreign_tags: shadow.foreign_tag().splat() as u64,
            foreign_entry: if known_tag == shadow.foreign_tag() { entry } else { u32::MAX },
        }
    }

    #[inline(always)]
    pub fn take_back(&mut self, ledger: &Ledger) {
        (self.shadow.registers.alert, self.shadow.context) = (ledger.alert, Context(ledger.context));
        // A handler may have left the outcome of another site.
        self.memo.has_carried = false;
    }
}
