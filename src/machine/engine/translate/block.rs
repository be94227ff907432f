//! Translates blocks, twice over.
//!
//! The *swift* code of a stretch makes the tests that its instructions share once, and expects plain registers. If a test
//! fails it goes to the *careful* code, which lies apart. That looks at each instruction by itself, follows what is in
//! transit, asks the observer through a helper, and joins the swift code again at the next stretch.

use std::ops::Range;

use iced_x86::InstructionInfoFactory;

use super::access::Replay;
use super::effect::needs_flags;
use super::emitter::{Emitter, Flags, Piece};
use super::find::Spot;
use super::frame::{ADDRESS, ENTRY, TEMP, cell, field};
use super::sort::{Action, Sorted, Touch, operand_size};
use super::stretch::{Route, routes, stretches};
use crate::machine::engine::host::asm::{Alu, If, Label, Place, Reg};
use crate::machine::replay::Carry;

pub struct Source<'a> {
    pub pieces: Vec<Piece<'a>>,
    /// The address after the last.
    pub end: u64,
}

impl Source<'_> {
    pub fn start(&self) -> u64 {
        self.pieces[0].instruction().ip()
    }
}

/// The ways into a translated block.
pub struct Labels {
    /// For a jump through the table, which must be checked.
    pub outer: Label,
    /// For each instruction, and for the end.
    swift: Vec<Label>,
    pub careful: Vec<Label>,
    /// Where each conditional jump has been taken.
    taken: Vec<Label>,
    stretches: Vec<Range<usize>>,
}

impl Labels {
    pub fn starts_stretch(&self, index: usize) -> bool {
        self.stretches.iter().any(|stretch| stretch.start == index)
    }

    /// Where to start with the instruction at `index`.
    pub fn entry(&self, index: usize) -> Label {
        if self.starts_stretch(index) { self.swift[index] } else { self.careful[index] }
    }
}

/// A few instructions apart from the swift code, mostly for a test that has failed there.
pub enum Stub {
    /// The outer entry of a block.
    Enter { at: Label, ip: u64, guard: usize, inner: Label },
    /// Leaves for `ip`, as the budget is spent.
    Pause { at: Label, ip: u64 },
    /// Takes back the count for the rest of the stretch.
    Leave { at: Label, cell: usize, careful: Label },
    /// Calls a gate with an address in a register, and tries again if that has helped.
    Retry { at: Label, gate: Label, argument: (Reg, Place), again: Label, otherwise: Label },
}

fn goes_on(piece: &Piece) -> bool {
    use Action::*;
    !matches!(piece.action(), None | Some(Jump | JumpTo | Call | CallTo | Return))
}

impl Emitter {
    pub fn plan(&mut self, source: &Source) -> Labels {
        let [swift, careful, taken] =
            [(); 3].map(|()| (0..=source.pieces.len()).map(|_| self.asm.label()).collect::<Vec<_>>());
        self.targets.insert(source.start(), swift[0]);
        Labels { outer: self.asm.label(), swift, careful, taken, stretches: stretches(&source.pieces) }
    }

    /// `guard` is the address of the TLB's epoch in which the page was last found where it is assumed. If the block before
    /// `falls_in`, the entry lies apart.
    pub fn outer_entry(&mut self, source: &Source, labels: &Labels, guard: usize, falls_in: bool) {
        match falls_in {
            true => {
                self.stubs.push(Stub::Enter { at: labels.outer, ip: source.start(), guard, inner: labels.swift[0] })
            }
            false => self.check_entry(labels.outer, source.start(), guard),
        }
    }

    fn check_entry(&mut self, at: Label, ip: u64, guard: usize) {
        self.asm.bind(at);
        self.compare_address(ADDRESS, ip);
        self.asm.jump_if(If::UNEQUAL, self.gates.leave);
        self.asm.load(8, TEMP, field!(epoch));
        self.asm.alu(Alu::Cmp, 8, TEMP, Place::Near(guard));
        self.asm.jump_if(If::UNEQUAL, self.gates.leave);
    }

    /// `next` is the address of the block that will follow in the host's code. It says whether it falls into that.
    pub fn swift_block(
        &mut self,
        source: &Source,
        labels: &Labels,
        next: Option<u64>,
        factory: &mut InstructionInfoFactory,
    ) -> bool {
        for stretch in &labels.stretches {
            let pieces = &source.pieces[stretch.clone()];
            self.asm.bind(labels.swift[stretch.start]);
            match pieces[0].is_swift() {
                true => self.swift_stretch(pieces, &routes(pieces, self.mode, factory), labels, stretch.start),
                false => self.asm.jump(labels.careful[stretch.start]),
            }
        }
        self.asm.bind(labels.swift[source.pieces.len()]);
        let Some(last) = source.pieces.last().filter(|last| goes_on(last)) else { return false };
        if next != Some(source.end) {
            self.go(source.end, last.through);
            return false;
        }
        let at = self.asm.label();
        self.stubs.push(Stub::Pause { at, ip: source.end });
        self.asm.alu_constant(Alu::Sub, 8, field!(budget), last.through.into());
        self.asm.jump_if(If::NEGATIVE, at);
        true
    }

    /// `first` is the index of its first piece in the block.
    fn swift_stretch(&mut self, pieces: &[Piece], routes: &[Route], labels: &Labels, first: usize) {
        self.flags = Flags::SAVED;
        let alert = pieces.iter().fold(0, |bits, piece| bits | piece.interest | piece.recipe.also_clear);
        self.jump_on_alert(alert, If::UNEQUAL, labels.careful[first]);
        self.check_ready(pieces.iter().fold(0, |parts, piece| parts | piece.coprocessor()), labels.careful[first]);
        let counts = pieces.iter().any(|piece| piece.sorted.as_ref().is_some_and(|sorted| piece.counts(sorted)));
        if let Some(leader) = pieces.iter().find(|piece| counts && piece.cell != 0) {
            self.asm.alu_constant(Alu::Add, 8, cell!(leader.cell, gained), 1);
        }
        let mut live = vec![true; pieces.len() + 1];
        for (index, piece) in pieces.iter().enumerate().rev() {
            live[index] = piece.is_tested(&routes[index]) || needs_flags(piece, live[index + 1]);
        }
        for (index, (piece, route)) in pieces.iter().zip(routes).enumerate() {
            let Some(sorted) = &piece.sorted else { continue };
            let mut refused = labels.careful[first + index];
            if piece.is_tested(route) {
                self.free_flags(true);
                if counts {
                    let careful = std::mem::replace(&mut refused, self.asm.label());
                    self.stubs.push(Stub::Leave { at: refused, cell: piece.cell, careful });
                }
                self.check_state(piece, sorted, refused);
                self.check_lanes(piece, refused);
            }
            if sorted.touch != Touch::None {
                self.swift_access(piece, sorted, route, refused);
            }
            self.change_lanes(piece, live[index + 1]);
            self.run(piece, sorted, live[index + 1], labels.taken[first + index], true);
        }
        self.save_flags();
    }

    fn swift_access(&mut self, piece: &Piece, sorted: &Sorted, route: &Route, refused: Label) {
        let again = self.asm.label();
        self.asm.bind(again);
        for (index, &bounds) in route.opens.iter().flatten().enumerate() {
            let mut at = refused;
            if route.may_restack && index == 0 {
                let (gate, argument) = (self.gates.restack, (TEMP, Place::at(bounds.base, bounds.start)));
                at = self.asm.label();
                self.stubs.push(Stub::Retry { at, gate, argument, again, otherwise: refused });
            }
            self.check_bounds(bounds, at, refused);
        }
        let (other_context, carries) = (self.recalling(piece, again, refused), piece.recipe.carry == Some(Carry::Copy));
        self.replay(piece, sorted, Replay { spots: route.spots, refused, other_context, is_careful: false, carries });
    }

    /// Where to go when the context is not that of the piece's cell.
    fn recalling(&mut self, piece: &Piece, again: Label, otherwise: Label) -> Label {
        if piece.recipe.recent.is_none() {
            return otherwise;
        }
        let (at, argument) = (self.asm.label(), (ENTRY, Place::Near(piece.cell)));
        self.stubs.push(Stub::Retry { at, gate: self.gates.recall, argument, again, otherwise });
        at
    }

    pub fn emit_stubs(&mut self) {
        for stub in std::mem::take(&mut self.stubs) {
            match stub {
                Stub::Enter { at, ip, guard, inner } => {
                    self.check_entry(at, ip, guard);
                    self.asm.jump(inner);
                }
                Stub::Pause { at, ip } => {
                    self.asm.bind(at);
                    self.asm.constant(ADDRESS, ip);
                    self.asm.jump(self.gates.leave);
                }
                Stub::Leave { at, cell, careful } => {
                    self.asm.bind(at);
                    self.asm.alu_constant(Alu::Sub, 8, cell!(cell, gained), 1);
                    self.asm.jump(careful);
                }
                Stub::Retry { at, gate, argument: (register, place), again, otherwise } => {
                    self.asm.bind(at);
                    self.asm.lea(8, register, place);
                    self.asm.call(gate);
                    self.asm.jump_if(If::EQUAL, again);
                    self.asm.jump(otherwise);
                }
            }
        }
    }

    pub fn careful_block(&mut self, source: &Source, labels: &Labels) {
        for stretch in &labels.stretches {
            for index in stretch.clone() {
                self.asm.bind(labels.careful[index]);
                self.flags = Flags::SAVED;
                self.careful(&source.pieces[index], labels.taken[index]);
                self.save_flags();
            }
            if goes_on(&source.pieces[stretch.end - 1]) {
                self.asm.jump(labels.swift[stretch.end]);
            }
        }
    }

    fn careful(&mut self, piece: &Piece, taken: Label) {
        let Some(sorted) = &piece.sorted else { return self.stop(piece) };
        let (start, refused, checked) = (self.asm.here(), self.asm.label(), self.asm.label());
        self.make_ready(piece.coprocessor(), refused);
        self.check_state(piece, sorted, refused);
        if sorted.touch != Touch::StoreCoprocessor {
            self.check_lanes(piece, refused);
        }
        if self.asm.here() != start {
            let allowed = self.asm.label();
            self.asm.jump(allowed);
            self.asm.bind(refused);
            self.stop(piece);
            self.asm.bind(allowed);
        }
        if sorted.touch != Touch::None {
            self.careful_access(piece, sorted, checked);
        } else if piece.interest & !self.passing != 0 {
            self.jump_on_alert(piece.interest, If::EQUAL, checked);
            self.under_alert(piece, checked);
        }
        self.asm.bind(checked);
        if sorted.touch == Touch::None {
            self.change_lanes(piece, true);
        }
        self.run(piece, sorted, true, taken, false);
    }

    /// Replays what it can, and asks for the rest.
    fn careful_access(&mut self, piece: &Piece, sorted: &Sorted, done: Label) {
        let (recipe, [again, ask]) = (&piece.recipe, [self.asm.label(), self.asm.label()]);
        let how =
            Replay { spots: [Spot::Anywhere; 2], refused: ask, other_context: ask, is_careful: true, carries: false };
        let replay = |this: &mut Self, how: Replay| {
            this.replay(piece, sorted, how);
            if piece.counts(sorted) {
                this.asm.alu_constant(Alu::Add, 8, cell!(piece.cell, runs), 1);
            }
            this.change_lanes(piece, true);
            this.asm.jump(done);
        };
        let stores = matches!(sorted.touch, Touch::Store | Touch::Push) && piece.is_within_reach();
        let cleared = if recipe.clears && sorted.touch == Touch::Load { 0 } else { recipe.also_clear };
        if let Some(Carry::Store { register, .. }) = recipe.carry.filter(|_| stores) {
            self.jump_on_alert(piece.interest, If::UNEQUAL, ask);
            self.jump_on_alert(cleared, If::EQUAL, again);
            self.check_cargo(piece, register, sorted.size, ask);
            replay(self, Replay { carries: true, ..how });
        } else if piece.is_swift() {
            self.jump_on_alert(piece.interest | cleared, If::UNEQUAL, ask);
        }
        self.asm.bind(again);
        if piece.is_swift() {
            self.check_lanes(piece, ask);
            let other_context = self.recalling(piece, again, ask);
            replay(self, Replay { other_context, carries: recipe.carry == Some(Carry::Copy), ..how });
        }
        self.asm.bind(ask);
        self.ask(piece, sorted);
    }

    /// An instruction without accesses, for which the observer is on alert.
    fn under_alert(&mut self, piece: &Piece, done: Label) {
        if !piece.computes && piece.coprocessor() == 0 {
            return self.stop(piece);
        }
        self.move_cargo(piece, operand_size(piece.instruction(), 0), done);
        if let Some(consumes) = piece.recipe.consumes {
            let ask = self.asm.label();
            self.jump_on_alert(consumes.unless, If::UNEQUAL, ask);
            self.change_alert(Alu::And, !consumes.clears);
            self.asm.jump(done);
            self.asm.bind(ask);
        }
        self.asm.constant(ENTRY, piece.op as u64);
        self.asm.call(self.gates.compute);
    }

    fn stop(&mut self, piece: &Piece) {
        self.asm.constant(ENTRY, piece.op as u64);
        self.asm.jump(self.gates.stop);
    }
}
