//! Decodes an instruction and sorts it: who executes it, and what must hold before it may run.

use iced_x86::{
    Code, CpuidFeature, Decoder, DecoderError, DecoderOptions, Instruction, InstructionInfoFactory,
    InstructionInfoOptions, Mnemonic, OpKind,
};

use super::fault::{Fault, GENERAL_PROTECTION, INVALID_OPCODE, NO_COPROCESSOR, Outcome};
use super::flags::VM;
use super::operands::{self, Operands};
use super::processor::Processor;
use super::{CR0_EM, CR0_MP, CR0_TS, CR4_OSFXSR, CR4_TSD, CS, Cpu, DS, ES, SS, USER_RING};

/// The most bytes that an instruction can have.
pub const LONGEST: usize = 15;

/// What the meaning of decoded code depends on, besides its bytes and its address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Mode(u8);

impl Mode {
    const BIG_CODE: u8 = 1 << 0;
    const BIG_STACK: u8 = 1 << 1;
    const FLAT_DATA: u8 = 1 << 2;
    const USER: u8 = 1 << 3;
    const KERNEL: u8 = 1 << 4;

    #[inline]
    pub fn of(cpu: &Cpu) -> Self {
        let bit = |bit: u8, set: bool| if set { bit } else { 0 };
        let segments = &cpu.segments;
        Self(
            bit(Self::BIG_CODE, segments[CS].is_big())
                | bit(Self::BIG_STACK, segments[SS].is_big())
                | bit(Self::FLAT_DATA, segments[DS].is_flat() && segments[ES].is_flat() && segments[SS].is_flat())
                | bit(Self::USER, cpu.in_user_ring())
                | bit(Self::KERNEL, cpu.in_kernel()),
        )
    }

    pub fn bits(self) -> u8 {
        self.0
    }

    pub fn big_code(self) -> bool {
        self.0 & Self::BIG_CODE != 0
    }

    pub fn big_stack(self) -> bool {
        self.0 & Self::BIG_STACK != 0
    }

    /// DS, ES and SS are flat.
    pub fn flat_data(self) -> bool {
        self.0 & Self::FLAT_DATA != 0
    }

    pub fn user(self) -> bool {
        self.0 & Self::USER != 0
    }

    pub fn kernel(self) -> bool {
        self.0 & Self::KERNEL != 0
    }
}

/// Who executes an instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// An engine. It touches only general, x87 and SSE registers, status flags, DF and its operands.
    Ordinary,
    /// `Processor::string_iteration`, or `Processor::repeat_in_bulk`.
    String,
    /// `Processor::execute_system`.
    System,
    /// Nobody, as it does nothing: `nop`, `pause`, prefetches and the like.
    Hint,
}

/// What must hold for an instruction to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Guard {
    None,
    Ring0,
    /// Protected mode proper.
    Descriptors,
    DescriptorsAndRing0,
    Iopl,
    IoplIn8086Mode,
    Port,
    TimeStamp,
    X87,
    Wait,
    Mmx,
    Sse,
}

pub struct Decoded {
    pub instruction: Instruction,
    pub bytes: [u8; LONGEST],
    pub operands: Operands,
    pub class: Class,
    pub guard: Guard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Undecodable {
    /// The instruction goes on after the bytes given.
    Truncated,
    Invalid,
}

/// Decodes the instruction at the start of `bytes`.
pub fn decode(
    bytes: &[u8],
    eip: u32,
    mode: Mode,
    factory: &mut InstructionInfoFactory,
) -> Result<Decoded, Undecodable> {
    // This processor is older than `tzcnt`, `lzcnt` and `wbnoinvd`, and ignores their prefixes.
    const OPTIONS: u32 = DecoderOptions::NO_MPFX_0FBC | DecoderOptions::NO_MPFX_0FBD | DecoderOptions::NO_WBNOINVD;
    let mut decoder = Decoder::with_ip(if mode.big_code() { 32 } else { 16 }, bytes, eip.into(), OPTIONS);
    let instruction = decoder.decode();
    if decoder.last_error() == DecoderError::NoMoreBytes {
        return Err(Undecodable::Truncated);
    }
    if instruction.is_invalid() || !exists(&instruction) {
        return Err(Undecodable::Invalid);
    }
    let only_operands = InstructionInfoOptions::NO_MEMORY_USAGE | InstructionInfoOptions::NO_REGISTER_USAGE;
    let (class, guard) = sort(&instruction);
    let operands = match class {
        Class::Hint => Operands::new(),
        _ => operands::list(&instruction, factory.info_options(&instruction, only_operands), !mode.big_stack()),
    };
    let mut own = [0; LONGEST];
    own[..instruction.len()].copy_from_slice(&bytes[..instruction.len()]);
    Ok(Decoded { instruction, bytes: own, operands, class, guard })
}

/// Whether the processor that `cpuid` describes has the instruction. Unicorn never sees another.
fn exists(instruction: &Instruction) -> bool {
    use CpuidFeature::*;
    let known = |feature: &CpuidFeature| {
        matches!(feature, INTEL8086 | INTEL186 | INTEL286 | INTEL386 | INTEL486 | CPUID | TSC | MSR | CX8 | SEP | CMOV)
            || matches!(feature, FPU | FPU287 | FPU387 | MMX | FXSR | SSE | SSE2 | SSE3 | MULTIBYTENOP | PAUSE)
    };
    let undefined = matches!(instruction.mnemonic(), Mnemonic::Ud0 | Mnemonic::Ud1 | Mnemonic::Ud2);
    is_hint(instruction) || !undefined && instruction.cpuid_features().iter().all(known)
}

/// This includes the newer instructions that were carved out of the reserved `nop`s.
fn is_hint(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    matches!(instruction.mnemonic(), Nop | Reservednop | Pause | Endbr32 | Endbr64 | Rdsspd | Cldemote)
        || matches!(instruction.mnemonic(), Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 | Clflush)
}

fn sort(instruction: &Instruction) -> (Class, Guard) {
    use Mnemonic::*;
    let names = |test: fn(iced_x86::Register) -> bool| {
        let mut numbers = 0..instruction.op_count();
        numbers.any(|number| instruction.op_kind(number) == OpKind::Register && test(instruction.op_register(number)))
    };
    let is_far = instruction.is_jmp_far()
        || instruction.is_jmp_far_indirect()
        || instruction.is_call_far()
        || instruction.is_call_far_indirect();
    let guard = match instruction.mnemonic() {
        Insb | Insw | Insd | Outsb | Outsw | Outsd => return (Class::String, Guard::Port),
        _ if instruction.is_string_instruction() => return (Class::String, Guard::None),
        _ if is_hint(instruction) => return (Class::Hint, Guard::None),
        In | Out => Guard::Port,
        Cli | Sti => Guard::Iopl,
        Pushf | Pushfd | Popf | Popfd | Int | Iret | Iretd => Guard::IoplIn8086Mode,
        Hlt | Lgdt | Lidt | Lmsw | Clts | Invd | Wbinvd | Invlpg | Rdmsr | Wrmsr | Sysexit => Guard::Ring0,
        Mov if names(|register| register.is_cr() || register.is_dr()) => Guard::Ring0,
        Lldt | Ltr => Guard::DescriptorsAndRing0,
        Sldt | Str | Lar | Lsl | Verr | Verw | Arpl => Guard::Descriptors,
        Rdtsc => Guard::TimeStamp,
        Sgdt | Sidt | Smsw | Cpuid | Sysenter | Int1 | Int3 | Into | Retf | Lds | Les | Lfs | Lgs | Lss => Guard::None,
        Pusha | Pushad | Popa | Popad | Enter => Guard::None,
        _ if is_far || names(|register| register.is_segment_register()) => Guard::None,
        _ => return (Class::Ordinary, coprocessor_guard(instruction, names(|register| register.is_xmm()))),
    };
    (Class::System, guard)
}

fn coprocessor_guard(instruction: &Instruction, names_xmm: bool) -> Guard {
    use CpuidFeature::{FPU, FPU287, FPU387, FXSR, MMX};
    let features = instruction.cpuid_features();
    let names_mm = || instruction.op0_register().is_mm() || instruction.op1_register().is_mm();
    match instruction.code() {
        Code::Wait => Guard::Wait,
        Code::Ldmxcsr_m32 | Code::Stmxcsr_m32 => Guard::Sse,
        _ if features.iter().any(|feature| matches!(feature, FPU | FPU287 | FPU387 | FXSR)) => Guard::X87,
        _ if names_xmm => Guard::Sse,
        _ if features.contains(&MMX) || names_mm() => Guard::Mmx,
        _ => Guard::None,
    }
}

impl Processor<'_> {
    /// Raises what comes before any fault of the instruction's operands.
    pub fn check_guard(&mut self, decoded: &Decoded) -> Outcome {
        let cpu = &*self.cpu;
        let cr0 = |bits: u32| cpu.cr0 & bits != 0;
        let (vector, cause) = match decoded.guard {
            Guard::Port => {
                let (port, size) = self.port_of(&decoded.instruction);
                return self.check_port(port, size);
            }
            Guard::Descriptors | Guard::DescriptorsAndRing0 if !cpu.uses_descriptors() => {
                (INVALID_OPCODE, "the instruction exists only in protected mode")
            }
            Guard::Ring0 | Guard::DescriptorsAndRing0 if cpu.cpl != 0 => return Err(privileged(cpu)),
            Guard::TimeStamp if cpu.cpl != 0 && cpu.cr4 & CR4_TSD != 0 => return Err(privileged(cpu)),
            Guard::Iopl if cpu.cpl > cpu.iopl() => return Err(privileged(cpu)),
            Guard::IoplIn8086Mode if cpu.flag(VM) && cpu.iopl() != USER_RING => return Err(privileged(cpu)),
            Guard::Mmx | Guard::Sse if cr0(CR0_EM) => (INVALID_OPCODE, "CR0.EM forbids MMX and SSE instructions"),
            Guard::Sse if cpu.cr4 & CR4_OSFXSR == 0 => (INVALID_OPCODE, "SSE instructions need CR4.OSFXSR"),
            Guard::X87 if cr0(CR0_EM) => (NO_COPROCESSOR, "CR0.EM forbids x87 instructions"),
            Guard::X87 | Guard::Mmx | Guard::Sse if cr0(CR0_TS) => (NO_COPROCESSOR, "CR0.TS is set"),
            Guard::Wait if cr0(CR0_TS) && cr0(CR0_MP) => (NO_COPROCESSOR, "CR0.TS and CR0.MP are set"),
            Guard::Sse | Guard::X87 if is_misaligned(decoded, cpu) => {
                (GENERAL_PROTECTION, "the operand is not aligned to 16 bytes")
            }
            _ => return Ok(()),
        };
        Err(Fault::new(vector, cause))
    }
}

fn is_misaligned(decoded: &Decoded, cpu: &Cpu) -> bool {
    use Mnemonic::*;
    let exempt = matches!(decoded.instruction.mnemonic(), Movups | Movupd | Movdqu | Lddqu | Maskmovdqu);
    !exempt
        && decoded.operands.iter().any(|operand| {
            let at = cpu.segments[usize::from(operand.segment)].base.wrapping_add(operand.offset(cpu));
            operand.size.is_multiple_of(16) && !at.is_multiple_of(16)
        })
}

fn privileged(cpu: &Cpu) -> Box<Fault> {
    Fault::protection(format!("the instruction is not allowed in ring {}", cpu.cpl))
}
