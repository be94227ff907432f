//! What is known of a function without analysing it: its code, its signature, and how it returns.

use std::ops::Range;
use std::rc::Rc;

use iced_x86::{Code, Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};
use rustc_hash::FxHashMap;

use super::frame::argument_registers;
use super::graph::direct_target;
use super::value::{ESP, Value};
use crate::debuginfo::{Expression, FileId, Location, Origin, Program, Signature};

/// The size of a push in the code that has clang's own prologues.
const WORD: i32 = 4;
/// A longer function is not analysed.
const MAX_INSTRUCTIONS: usize = 100_000;

pub struct Routine {
    pub entry: u64,
    pub code: Vec<Range<u64>>,
    pub signature: Option<Signature>,
    /// The size of a pointer.
    pub word: i32,
    /// By parameter, where DWARF does not tell.
    pub argument_registers: Vec<Option<usize>>,
    pub returns: bool,
    /// The bytes of arguments that it pops; none if it only ever jumps on to another function.
    pub pops: Option<i32>,
    /// All that it does is put its return address in this register.
    pub thunk_for: Option<Register>,
    pub prologue: Prologue,
}

/// How a function sets up its frame.
#[derive(Clone, Copy, Default)]
pub struct Prologue {
    pub sets_frame_pointer: bool,
    /// The address of its last instruction.
    pub last: Option<u64>,
    /// The bytes by which it lowers `esp`, apart from any realignment.
    pub size: i32,
    /// The part of its last `sub` that aligns the arguments of the first call, and is no part of the frame.
    pub excess: i32,
}

/// The functions of one file that were looked at so far.
pub struct Routines {
    program: Rc<Program>,
    pub file: FileId,
    known: FxHashMap<u64, Option<Rc<Routine>>>,
}

impl Routines {
    pub fn new(program: Rc<Program>, file: FileId) -> Self {
        Self { program, file, known: FxHashMap::default() }
    }

    /// The function that a direct call or jump enters.
    pub fn called_by(&mut self, instruction: &Instruction) -> Option<Rc<Routine>> {
        self.entered_at(direct_target(instruction)?)
    }

    /// The same, or the one at a constant `target`, which is how the large code model calls.
    pub fn reached_by(&mut self, instruction: &Instruction, target: Option<Value>) -> Option<Rc<Routine>> {
        let constant = || Some(self.widened(target?.as_constant()? as u32));
        let target = direct_target(instruction).or_else(constant)?;
        self.entered_at(target)
    }

    pub fn widened(&self, low: u32) -> u64 {
        self.program.widened(self.file, low)
    }

    fn entered_at(&mut self, target: u64) -> Option<Rc<Routine>> {
        if !self.known.contains_key(&target) {
            let routine = self.covering(target).filter(|it| it.entry == target).or_else(|| self.thunk_at(target));
            self.known.insert(target, routine.map(Rc::new));
        }
        self.known[&target].clone()
    }

    /// The same as `covering`, but read only once if the address is its entry, as the first to run mostly is.
    pub fn around(&mut self, address: u64) -> Option<Rc<Routine>> {
        let entered = self.entered_at(address).filter(|it| it.thunk_for.is_none());
        entered.or_else(|| self.covering(address).map(Rc::new))
    }

    pub fn covering(&self, address: u64) -> Option<Routine> {
        let signature = self.program.signature(self.file, address);
        let code = match &signature {
            Some(signature) => signature.code.clone(),
            None => vec![self.program.sized_function_at(self.file, address)?],
        };
        Some(self.summarise(code, signature))
    }

    /// The symbols of gcc's thunks have no size.
    fn thunk_at(&self, entry: u64) -> Option<Routine> {
        const THUNK_SIZE: u64 = 4;
        let code = entry..entry.checked_add(THUNK_SIZE)?;
        Some(self.summarise(vec![code], None)).filter(|it| it.thunk_for.is_some())
    }

    fn summarise(&self, code: Vec<Range<u64>>, signature: Option<Signature>) -> Routine {
        let entry = code[0].start;
        let word = signature.as_ref().map_or_else(|| self.program.word_in(self.file), |it| it.word) as i32;
        let instructions = self.decode(&code, word);
        let near_return = instructions.iter().find(|it| it.mnemonic() == Mnemonic::Ret);
        let leaves = |instruction: &Instruction| match instruction.flow_control() {
            FlowControl::Return | FlowControl::IndirectBranch => true,
            FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
                direct_target(instruction).is_none_or(|target| !code.iter().any(|range| range.contains(&target)))
            }
            _ => false,
        };
        // Assembly may run on into the next function.
        let returns = signature.as_ref().is_none_or(|it| !it.never_returns && instructions.iter().any(leaves));
        let thunk_for = match &instructions[..] {
            [load, last] if last.code() == Code::Retnd && loads_top_of_stack(load) => Some(load.op0_register()),
            _ => None,
        };
        let pops = near_return.map(|it| if it.op_count() > 0 { it.immediate16().into() } else { 0 });
        let mut prologue = Prologue::of(&instructions[instructions.partition_point(|it| it.ip() < entry)..], word);
        if let Some(signature) =
            signature.as_ref().filter(|it| it.by_clang && word == WORD && !prologue.sets_frame_pointer)
        {
            prologue.measure_excess(signature, pops.unwrap_or(0), &instructions);
        }
        let argument_registers = signature.as_ref().map_or(Vec::new(), |it| argument_registers(&self.program, it));
        Routine { entry, code, signature, word, argument_registers, returns, pops, thunk_for, prologue }
    }

    /// The instructions by address; none if they are too many.
    pub fn decode(&self, code: &[Range<u64>], word: i32) -> Vec<Instruction> {
        const USUAL_LEN: usize = 3;
        let mut instructions = Vec::new();
        for range in code {
            let bytes = self.bytes_at(range.start);
            let bytes = &bytes[..bytes.len().min((range.end - range.start) as usize)];
            let mut decoder = Decoder::with_ip(8 * word as u32, bytes, range.start, DecoderOptions::NONE);
            instructions.reserve((bytes.len() / USUAL_LEN + 1).min(MAX_INSTRUCTIONS));
            while decoder.can_decode() {
                if instructions.len() + 1 == MAX_INSTRUCTIONS {
                    return Vec::new();
                }
                // Decoding in place saves a copy that stalls on the decoder's narrow stores.
                let index = instructions.len();
                instructions.push(Instruction::new());
                decoder.decode_out(&mut instructions[index]);
            }
        }
        if code.len() > 1 {
            instructions.sort_by_key(Instruction::ip);
            instructions.dedup_by_key(|it| it.ip());
        }
        instructions
    }

    pub fn bytes_at(&self, address: u64) -> &[u8] {
        self.program.bytes_at(self.file, address)
    }
}

fn loads_top_of_stack(instruction: &Instruction) -> bool {
    instruction.code() == Code::Mov_r32_rm32
        && instruction.memory_base() == Register::ESP
        && instruction.memory_index() == Register::None
        && instruction.memory_displacement32() == 0
}

impl Prologue {
    /// It saves registers and then makes room, and need not come first.
    fn of(instructions: &[Instruction], word: i32) -> Self {
        use Register::{R12, R13, R14, R15, RAX, RBP, RBX, RDI, RSI, RSP};
        let mut prologue = Self::default();
        for instruction in instructions {
            let immediate = instruction.try_immediate(1).ok().filter(|_| instruction.op0_kind() == OpKind::Register);
            match (instruction.mnemonic(), instruction.op0_register().full_register(), immediate) {
                (Mnemonic::Push, RBX | RBP | RSI | RDI | R12 | R13 | R14 | R15, _) => prologue.size += word,
                (Mnemonic::Mov, RBP, _) if is_esp(instruction.op1_register()) => prologue.sets_frame_pointer = true,
                (Mnemonic::And, RSP, _) => {}
                (Mnemonic::Push, RAX, _) => return prologue.ending_with(instruction, word),
                (Mnemonic::Sub, RSP, Some(size)) => return prologue.ending_with(instruction, size as i32),
                // Linux calls its tracer before all else.
                (Mnemonic::Call, ..) if instruction.ip() == instructions[0].ip() => continue,
                _ if prologue.last.is_some() || instruction.is_stack_instruction() && !is_return(instruction) => break,
                _ => continue,
            }
            prologue.last = Some(instruction.ip());
        }
        prologue
    }

    /// clang ends a prologue with `esp` aligned. If it seems not to, the first parameter or an epilogue shows its end.
    fn measure_excess(&mut self, signature: &Signature, hidden_arguments: i32, instructions: &[Instruction]) {
        const CALL_ALIGNMENT: i32 = 16;
        let depth = self.size.wrapping_add(WORD);
        let excess = depth.rem_euclid(CALL_ALIGNMENT);
        let first = signature.parameters.first().and_then(|it| it.placements.first()).map(|it| it.location);
        let offset = depth.wrapping_sub(excess).wrapping_add(hidden_arguments);
        let lies_at = |origin| first == Some(Location::Memory(Expression { origin, offset, after_load: None }));
        let mut epilogues = instructions.split_inclusive(is_return).filter_map(released_by_epilogue);
        if lies_at(Origin::FrameBase)
            || lies_at(Origin::Register(ESP as u8))
            || epilogues.any(|it| it == self.size.wrapping_sub(excess))
        {
            self.excess = excess;
        }
    }

    fn ending_with(self, instruction: &Instruction, size: i32) -> Self {
        Self { last: Some(instruction.ip()), size: self.size.wrapping_add(size), ..self }
    }
}

/// The bytes that the `add` and the `pop`s before a final `ret` release.
fn released_by_epilogue(code: &[Instruction]) -> Option<i32> {
    let (_, before) = code.split_last().filter(|(last, _)| is_return(last))?;
    let pops = before.iter().rev().take_while(|it| it.mnemonic() == Mnemonic::Pop).count();
    let add = before[..before.len() - pops]
        .last()
        .filter(|it| it.mnemonic() == Mnemonic::Add && it.op0_register() == Register::ESP)?;
    Some((add.try_immediate(1).ok()? as i32).wrapping_add(pops as i32 * WORD))
}

pub fn is_esp(register: Register) -> bool {
    register.full_register() == Register::RSP
}

fn is_return(instruction: &Instruction) -> bool {
    instruction.flow_control() == FlowControl::Return
}

/// Whether code without DWARF does something that no compiler does.
pub fn looks_like_assembly(instructions: &[Instruction]) -> bool {
    use Mnemonic::{Iretd, Iretq, Mov, Pop, Popad, Push, Pushad, Retf, Swapgs, Sysexit, Sysretq, Xchg};
    instructions.iter().any(|it| match it.mnemonic() {
        Iretd | Iretq | Pushad | Popad | Retf | Swapgs | Sysexit | Sysretq => true,
        Push => it.op0_register().is_segment_register(),
        Pop => it.op0_register().is_segment_register() || is_esp(it.op0_register()),
        Mov => is_esp(it.op0_register()) && it.op1_kind() != OpKind::Register,
        Xchg => is_esp(it.op0_register()) || is_esp(it.op1_register()),
        _ => it.is_invalid(),
    })
}
