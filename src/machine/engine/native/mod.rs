//! Runs one x87, MMX or SSE instruction on the host's own coprocessor, for every engine.
//!
//! The host runs it with all exceptions masked, so it cannot fault. As under QEMU, an x87 exception that the guest has
//! not masked is raised at the next `wait`, and one of SSE never. What differs between host processors is computed in
//! software: see `functions`.

mod functions;
mod real;

use std::io;
use std::mem::offset_of;

use iced_x86::{Code, CpuidFeature, Encoder, Instruction, Mnemonic, OpKind};
use rustc_hash::FxHashMap;

use super::host::asm::{Asm, Place, RAX, RCX, RDI, RDX, RSI, Reg};
use super::host::space::Space;
use super::host::{self, Bytes};
use crate::machine::Version;
use crate::machine::cpu::coprocessor::{Coprocessor, SSE_MASKS, X87_MASKS};
use crate::machine::cpu::decode::{Decoded, Guard};
use crate::machine::cpu::fault::{Fault, Outcome};
use crate::machine::cpu::processor::Processor;
use crate::machine::cpu::{CR4_OSFXSR, Cpu, EAX, ECX, EDX};
use crate::machine::observer::{Access, Direction};

const X87_ERROR: u8 = 16;
/// The room for all stubs, and the most that one takes.
const STUBS: usize = 1 << 20;
const STUB: usize = 160;
/// Where a stub has `Exchange::registers`.
const REGISTERS: [Reg; 4] = [RAX, RCX, RDX, Reg(8)];

/// Whether the host's coprocessor stands for the guest's. The first version of the machine keeps Unicorn's.
#[inline]
pub fn is_used(cpu: &Cpu) -> bool {
    cpu.version > Version::V1 && host::is_supported()
}

pub fn is_for_coprocessor(decoded: &Decoded) -> bool {
    matches!(decoded.guard, Guard::X87 | Guard::Wait | Guard::Mmx | Guard::Sse)
}

/// Whether translated code may run such an instruction as it is, while every exception is masked.
pub fn is_direct(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let mnemonic = instruction.mnemonic();
    is_known(instruction)
        && !functions::is_approximate(mnemonic)
        && !matches!(mnemonic, Fxsave | Fxsave64 | Fxrstor | Fxrstor64 | Fnsave | Frstor | Fnstenv | Fldenv)
        && !matches!(mnemonic, Fninit | Ldmxcsr | Maskmovq | Maskmovdqu)
        && !matches!(mnemonic, Blendvps | Blendvpd | Pblendvb | Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestrm)
        && !matches!(mnemonic, Pcmpestri64 | Pcmpestrm64)
}

/// Every host has these.
fn is_known(instruction: &Instruction) -> bool {
    use CpuidFeature::*;
    instruction.cpuid_features().iter().all(|feature| {
        matches!(feature, INTEL8086 | X64 | FPU | FPU287 | FPU387 | CMOV | MMX)
            || matches!(feature, SSE | SSE2 | SSE3 | SSSE3 | SSE4_1 | SSE4_2)
    })
}

/// Whether the x87 remembers the instruction's address.
pub fn sets_last_address(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    let is_x87 =
        |feature: &CpuidFeature| matches!(feature, CpuidFeature::FPU | CpuidFeature::FPU287 | CpuidFeature::FPU387);
    instruction.cpuid_features().iter().any(is_x87)
        && !matches!(instruction.mnemonic(), Fnclex | Fldcw | Fnstcw | Fnstsw)
}

/// What passes to a stub and back.
#[repr(C, align(16))]
struct Exchange {
    /// `maskmovq` too finds it at `rdi`.
    operand: [u8; 512],
    /// The three that some instructions imply, and then the one that it names.
    registers: [u64; 4],
    flags: u64,
    host_mxcsr: u32,
}

type Stub = unsafe extern "C" fn(*mut Exchange, *mut Coprocessor);

/// A routine for each distinct instruction.
#[derive(Default)]
pub struct Native {
    space: Option<Space>,
    stubs: FxHashMap<Instruction, Stub>,
}

impl Native {
    /// Runs an instruction whose guard has been checked and whose operand has been located.
    pub fn execute(
        &mut self,
        processor: &mut Processor,
        decoded: &Decoded,
        accesses: &[Access],
    ) -> io::Result<Outcome> {
        let instruction = &decoded.instruction;
        let mut exchange = Exchange { operand: [0; _], registers: [0; _], flags: 0, host_mxcsr: 0 };
        let mut len = accesses.first().map_or(0, |access| access.size as usize);
        if matches!(
            instruction.mnemonic(),
            Mnemonic::Fxsave | Mnemonic::Fxsave64 | Mnemonic::Fxrstor | Mnemonic::Fxrstor64
        ) {
            let vectors = if processor.cpu.runs_64_bits() { 16 } else { 8 };
            len = Coprocessor::image_size(if processor.cpu.cr4 & CR4_OSFXSR != 0 { vectors } else { 0 });
        }
        // A masked store leaves some bytes as they were. A device must see no read, though.
        let is_masked = matches!(instruction.mnemonic(), Mnemonic::Maskmovq | Mnemonic::Maskmovdqu);
        let is_read = |access: &&Access| {
            access.direction != Direction::Write || is_masked && processor.ram.get(access.phys, 1).is_some()
        };
        if let Some(access) = accesses.first().filter(is_read) {
            processor.read_bytes(access, &mut exchange.operand[..len]);
        }
        if instruction.code() == Code::Wait && processor.cpu.coprocessor.has_pending_error() {
            return Ok(Err(Fault::new(X87_ERROR, "an unmasked floating-point error")));
        }
        if !control(processor.cpu, instruction, &mut exchange.operand[..len]) {
            self.compute(processor.cpu, instruction, &mut exchange)?;
        }
        if let Some(access) = accesses.first().filter(|access| access.direction != Direction::Read) {
            processor.write_bytes(access, &exchange.operand[..len]);
        }
        processor.cpu.ip = decoded.next_ip();
        Ok(Ok(()))
    }

    fn compute(&mut self, cpu: &mut Cpu, instruction: &Instruction, exchange: &mut Exchange) -> io::Result<()> {
        if functions::reciprocal(instruction, &mut cpu.coprocessor, &exchange.operand) {
            return Ok(());
        }
        let general = (0..instruction.op_count()).find(|&index| instruction.op_register(index).is_gpr());
        let number = general.map(|index| instruction.op_register(index).full_register().number());
        let stub = self.stub(instruction, general)?;
        exchange.registers = [EAX, ECX, EDX, number.unwrap_or(EAX)].map(|number| cpu.regs[number]);
        exchange.flags = host::pack_flags(cpu.status);
        let state = &mut cpu.coprocessor;
        let (control, masks, ip) = (state.control.0, state.mxcsr.0 & SSE_MASKS, state.ip);
        let results = functions::results(instruction.mnemonic(), state);
        state.set_control(control | X87_MASKS);
        state.mxcsr.0 |= SSE_MASKS;
        // SAFETY: the stub touches only these two, and its instruction cannot fault. It leaves the host's state as it was.
        unsafe { stub(exchange, state) };
        state.set_control(control);
        state.mxcsr.0 &= masks | !SSE_MASKS;
        state.forget_host(if sets_last_address(instruction) { instruction.ip() } else { ip });
        functions::replace(state, results);
        cpu.status = host::unpack_flags(exchange.flags);
        cpu.regs[ECX] = exchange.registers[ECX];
        if let Some(number) = number {
            cpu.regs[number] = exchange.registers[3];
        }
        Ok(())
    }

    /// `general` is the index of the operand that is a general register.
    fn stub(&mut self, guest: &Instruction, general: Option<u32>) -> io::Result<Stub> {
        let mut instruction = host::bare(guest, RDI);
        if let Some(index) = general {
            instruction.set_op_register(index, host::sized(REGISTERS[3], guest.op_register(index).size()));
        }
        if matches!(instruction.op0_kind(), OpKind::MemorySegDI | OpKind::MemorySegEDI) {
            instruction.set_op0_kind(OpKind::MemorySegRDI);
        }
        if let Some(&stub) = self.stubs.get(&instruction) {
            return Ok(stub);
        }
        let bytes = host::encode(&instruction, &mut Encoder::new(64)).filter(|_| is_known(guest));
        let bytes = bytes.ok_or_else(|| io::Error::other(format!("the host cannot run {guest}")))?;
        let space = match &mut self.space {
            Some(space) if space.has_room(STUB, 0) => space,
            space => {
                self.stubs.clear();
                space.insert(Space::new(STUBS, 0)?)
            }
        };
        let start = space.next_code();
        space.add_code(&wrap(&bytes, start))?;
        // SAFETY: the code there is a function of this type, and stays until the map is cleared.
        let stub = unsafe { std::mem::transmute::<usize, Stub>(start) };
        self.stubs.insert(instruction, stub);
        Ok(stub)
    }
}

fn wrap(instruction: &Bytes, origin: usize) -> Vec<u8> {
    let [registers, flags, mxcsr] =
        [offset_of!(Exchange, registers), offset_of!(Exchange, flags), offset_of!(Exchange, host_mxcsr)]
            .map(|offset| Place::at(RDI, offset as i32));
    let mut asm = Asm::new(origin);
    asm.save_mxcsr(mxcsr);
    asm.load_coprocessor(Place::at(RSI, 0));
    asm.load(8, RAX, flags);
    asm.restore_flags();
    (0..).zip(REGISTERS).for_each(|(index, register)| asm.load(8, register, registers.plus(8 * index)));
    asm.raw(instruction);
    (0..).zip(REGISTERS).for_each(|(index, register)| asm.store(8, registers.plus(8 * index), register));
    asm.save_flags();
    asm.store(8, flags, RAX);
    asm.give_back_x87(Place::at(RSI, 0));
    asm.load_mxcsr(mxcsr);
    asm.ret();
    asm.finish()
}

/// Does an instruction that loads or stores the coprocessor's state, and says whether it was one.
fn control(cpu: &mut Cpu, instruction: &Instruction, operand: &mut [u8]) -> bool {
    use Mnemonic::*;
    let state = &mut cpu.coprocessor;
    let value = operand.iter().take(4).rev().fold(0, |value, &byte| value << 8 | u32::from(byte));
    match instruction.mnemonic() {
        Wait => {}
        Fninit => state.initialise(),
        Fldcw => state.set_control(value as u16),
        Fnstcw => operand.copy_from_slice(&state.control.0.to_le_bytes()),
        Fnstsw if operand.is_empty() => cpu.regs[EAX] = cpu.regs[EAX] & !0xffff | u64::from(state.status),
        Fnstsw => operand.copy_from_slice(&state.status.to_le_bytes()),
        Ldmxcsr => state.set_mxcsr(value),
        Stmxcsr => operand.copy_from_slice(&state.mxcsr.0.to_le_bytes()),
        Fldenv | Frstor => state.load_x87(operand),
        Fnstenv => {
            state.save_x87(operand);
            state.set_control(state.control.0 | X87_MASKS);
        }
        Fnsave => {
            state.save_x87(operand);
            state.initialise();
        }
        Fxsave => state.save(operand, 4),
        Fxsave64 => state.save(operand, 8),
        Fxrstor => state.load(operand, 4),
        Fxrstor64 => state.load(operand, 8),
        _ => return false,
    }
    true
}
