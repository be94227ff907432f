//! The routines by which translated code is entered and left, and through which it calls its helpers.

use std::mem::offset_of;

use super::find;
use super::frame::{ADDRESS, Cell, ENTRY, FRAME, HOMES, MXCSR, SSE, TEMP, X87, field, slot};
use crate::machine::cpu::coprocessor::Coprocessor;
use crate::machine::engine::host::asm::{
    Alu, Asm, If, Label, Place, RAX, RBP, RBX, RCX, RDI, RDX, RSI, RSP, Reg, Shift,
};
use crate::machine::replay::{Recent, Remembered};

const CALLEE_SAVED: [Reg; 6] = [RBX, RBP, Reg(12), Reg(13), Reg(14), Reg(15)];
const GUEST_MXCSR: Place = Place::at(TEMP, offset_of!(Coprocessor, mxcsr) as i32);

/// Their addresses, or their labels.
#[derive(Clone, Copy)]
pub struct Gates<T> {
    /// A System V function of the frame and the code to run.
    pub enter: T,
    /// Leaves for the instruction at the address in `ADDRESS`.
    pub leave: T,
    /// Leaves the op in `ENTRY` to the general path.
    pub stop: T,
    /// Calls the helper of the cell in `ENTRY` with `ADDRESS` and `TEMP`. It returns the host's address of the operand
    /// in `ADDRESS`, unless the helper refuses, and it then leaves.
    pub ask: T,
    /// The same for the op in `ENTRY`, which only computes.
    pub compute: T,
    /// These give the host's coprocessor what that part needs of the guest's state.
    pub wake_x87: T,
    pub wake_sse: T,
    /// Gives the cell in `ENTRY` the present context and its origin, if that is at hand. Equality says so.
    pub recall: T,
    /// Makes the page of the address in `TEMP` the frame's stack page, if it can be and is not yet. Equality says so.
    pub restack: T,
}

impl<T: Copy> Gates<T> {
    pub fn map<U>(self, mut change: impl FnMut(T) -> U) -> Gates<U> {
        let Self { enter, leave, stop, ask, compute, wake_x87, wake_sse, recall, restack } = self;
        let [enter, leave, stop, ask, compute, wake_x87, wake_sse, recall, restack] =
            [enter, leave, stop, ask, compute, wake_x87, wake_sse, recall, restack].map(&mut change);
        Gates { enter, leave, stop, ask, compute, wake_x87, wake_sse, recall, restack }
    }
}

pub fn emit(asm: &mut Asm) -> Gates<usize> {
    let enter = asm.here();
    CALLEE_SAVED.into_iter().for_each(|register| asm.push(register));
    asm.load(8, FRAME, RDI);
    asm.store(8, field!(bottom), RSP);
    load_registers(asm, |_| true);
    asm.jump_through(RSI);

    let (leave, refused, only_sse, done) = (asm.here(), asm.label(), asm.label(), asm.label());
    asm.store(8, field!(ip), ADDRESS);
    asm.constant(ENTRY, 0);
    let stop = asm.here();
    asm.store(8, field!(exit), ENTRY);
    asm.bind(refused);
    store_registers(asm, |_| true);
    asm.test_constant(1, field!(ready), 0xff);
    asm.jump_if(If::EQUAL, done);
    asm.load(8, TEMP, field!(coprocessor));
    asm.save_mxcsr(GUEST_MXCSR);
    asm.test_constant(1, field!(ready), X87.into());
    asm.jump_if(If::EQUAL, only_sse);
    asm.give_back_x87(field!(saved));
    asm.bind(only_sse);
    asm.load_mxcsr(field!(host_mxcsr));
    asm.bind(done);
    asm.load(8, RSP, field!(bottom));
    CALLEE_SAVED.into_iter().rev().for_each(|register| asm.pop(register));
    asm.ret();

    let ask = peek_again(asm);
    call_helper(asm, Place::at(ENTRY, offset_of!(Cell, helper) as i32), refused);
    let compute = call_helper(asm, field!(compute), refused);

    let [wake_x87, wake_sse] = [X87, SSE].map(|part| wake(asm, part));
    Gates { enter, leave, stop, ask, compute, wake_x87, wake_sse, recall: recall(asm), restack: find::restack(asm) }
}

/// The vectors stay in memory, so SSE needs only its MXCSR. That is many times cheaper than the x87's state.
fn wake(asm: &mut Asm, part: u8) -> usize {
    let (start, has_mxcsr) = (asm.here(), asm.label());
    asm.load(8, TEMP, field!(coprocessor));
    asm.test_constant(1, field!(ready), MXCSR.into());
    asm.jump_if(If::UNEQUAL, has_mxcsr);
    asm.save_mxcsr(field!(host_mxcsr));
    asm.load_mxcsr(GUEST_MXCSR);
    asm.bind(has_mxcsr);
    if part == X87 {
        asm.save_mxcsr(GUEST_MXCSR);
        asm.load_coprocessor(Place::at(TEMP, 0));
    }
    asm.alu_constant(Alu::Or, 1, field!(ready), (part | MXCSR).into());
    asm.ret();
    start
}

fn recall(asm: &mut Asm) -> usize {
    let in_cell = |offset: usize| Place::at(ENTRY, offset as i32);
    let in_table = |offset: usize| Place::at(TEMP, offset as i32);
    let (start, found) = (asm.here(), asm.label());
    let (key, table) = (in_cell(offset_of!(Cell, recent.key)), in_cell(offset_of!(Cell, recent.table)));
    asm.load(4, TEMP, key);
    asm.shift(Shift::Shl, 8, TEMP, Some(Recent::SALT_SHIFT));
    asm.alu(Alu::Xor, 8, TEMP, field!(ledger.context));
    asm.constant(ADDRESS, Recent::FACTOR);
    asm.multiply(TEMP, ADDRESS);
    asm.shift(Shift::Shr, 8, TEMP, Some((u64::BITS - Recent::SLOTS.ilog2()) as u8));
    asm.shift(Shift::Shl, 8, TEMP, Some(size_of::<Remembered>().ilog2() as u8));
    for is_next_door in [false, true] {
        let other = asm.label();
        if is_next_door {
            asm.alu(Alu::Sub, 8, TEMP, table);
            asm.alu_constant(Alu::Xor, 8, TEMP, size_of::<Remembered>() as i32);
        }
        asm.alu(Alu::Add, 8, TEMP, table);
        asm.load(4, ADDRESS, key);
        asm.alu(Alu::Cmp, 4, ADDRESS, in_table(offset_of!(Remembered, key)));
        asm.jump_if(If::UNEQUAL, other);
        asm.load(8, ADDRESS, field!(ledger.context));
        asm.alu(Alu::Cmp, 8, ADDRESS, in_table(offset_of!(Remembered, context)));
        asm.jump_if(If::EQUAL, found);
        asm.bind(other);
    }
    asm.ret();
    asm.bind(found);
    asm.store(8, in_cell(offset_of!(Cell, context)), ADDRESS);
    asm.splat_vector(0, in_table(offset_of!(Remembered, origin)));
    asm.store_vector(16, in_cell(offset_of!(Cell, origins)), 0);
    asm.ret();
    start
}

/// Returns at once from a load that repeats `Frame::peek`, and else goes on.
fn peek_again(asm: &mut Asm) -> usize {
    let (start, other) = (asm.here(), asm.label());
    for (register, known) in [(ENTRY, field!(peek.cell)), (ADDRESS, field!(peek.offset))] {
        asm.alu(Alu::Cmp, 8, register, known);
        asm.jump_if(If::UNEQUAL, other);
    }
    asm.load(8, TEMP, field!(peek.alert));
    asm.alu(Alu::Cmp, 8, TEMP, field!(ledger.alert));
    asm.jump_if(If::UNEQUAL, other);
    asm.alu_constant(Alu::Add, 8, Place::at(ENTRY, offset_of!(Cell, runs) as i32), 1);
    asm.lea(8, ADDRESS, field!(peek.value));
    asm.ret();
    asm.bind(other);
    start
}

fn call_helper(asm: &mut Asm, helper: Place, refused: Label) -> usize {
    let start = asm.here();
    let volatile = |register| !CALLEE_SAVED.contains(&register);
    store_registers(asm, volatile);
    asm.load(8, RDX, TEMP);
    asm.load(8, RCX, FRAME);
    asm.load(8, TEMP, RSP);
    asm.alu_constant(Alu::And, 8, RSP, -16);
    asm.call_through(helper);
    asm.load(8, RSP, TEMP);
    asm.load(8, ADDRESS, RAX);
    load_registers(asm, volatile);
    asm.test(8, ADDRESS, ADDRESS);
    asm.jump_if(If::EQUAL, refused);
    asm.ret();
    start
}

/// The flags and the guest's registers, each with the host's register and its place in the frame.
fn registers(wanted: impl Fn(Reg) -> bool) -> impl Iterator<Item = (Reg, Place)> {
    let general = HOMES.into_iter().enumerate().filter_map(|(number, home)| Some((home?, slot(number))));
    general.chain([(RAX, field!(status))]).filter(move |&(register, _)| wanted(register))
}

fn load_registers(asm: &mut Asm, wanted: impl Fn(Reg) -> bool) {
    registers(wanted).for_each(|(register, place)| asm.load(8, register, place));
}

fn store_registers(asm: &mut Asm, wanted: impl Fn(Reg) -> bool) {
    registers(wanted).for_each(|(register, place)| asm.store(8, place, register));
}
