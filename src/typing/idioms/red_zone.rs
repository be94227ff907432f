//! The red zone: 64-bit code that calls nothing may keep its variables below `rsp`, without moving it.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::statements::instructions_around;
use crate::debuginfo::{Pc, Program};

const RED_ZONE: i64 = 128;

/// How far below its return address the variables of a function lie, if it starts at `pc` and has some in the red zone.
pub fn depth_with_red_zone(pc: Pc, program: &Program) -> Option<u32> {
    (program.pointer_size() == 8).then(|| program.symbol_at(pc.address))?.filter(|it| it.address == pc.address)?;
    let code = instructions_around(pc, program).filter(|code| code.iter().all(|it| it.mnemonic() != Mnemonic::Call))?;
    let frame: i64 = code.iter().map(growth).sum();
    let has_frame_pointer = code.iter().any(|it| {
        (it.mnemonic(), it.op0_register(), it.op1_register()) == (Mnemonic::Mov, Register::RBP, Register::RSP)
    });
    let depth = |it: &Instruction| match it.memory_base() {
        _ if it.op_kinds().all(|kind| kind != OpKind::Memory) => None,
        Register::RSP => Some(frame - it.memory_displacement64() as i64),
        Register::RBP if has_frame_pointer => Some(8 - it.memory_displacement64() as i64),
        _ => None,
    };
    let deepest = code.iter().filter_map(depth).max().filter(|&deepest| deepest > frame)?;
    deepest.min(frame + RED_ZONE).try_into().ok()
}

/// By how much the instruction lowers `rsp`.
fn growth(instruction: &Instruction) -> i64 {
    match (instruction.mnemonic(), instruction.op0_register()) {
        (Mnemonic::Push, _) => 8,
        (Mnemonic::Sub, Register::RSP) => instruction.try_immediate(1).map_or(0, |len| (len as i64).max(0)),
        _ => 0,
    }
}
