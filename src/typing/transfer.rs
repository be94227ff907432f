//! What one instruction does to the symbolic state.

use iced_x86::{Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};
use rustc_hash::FxHashSet;

use super::Function;
use super::frame::Origins;
use super::graph::direct_target;
use super::routine::Routines;
use super::value::{Birth, Cell, Definition, EAX, EBP, ECX, EDI, EDX, ESI, ESP, REGISTERS};
use super::value::{State, Symbol, Symbols, Value, is_argument};

/// The strictest alignment that a compiler gives to something on the stack. A wider mask finds a stack's base.
pub const MAX_STACK_ALIGNMENT: i32 = 128;
/// `alloca` rounds and subtracts in at most this many steps.
const MAX_ALLOCA_STEPS: u32 = 4;

/// How an instruction sets `esp`, other than by pushing and popping.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StackMove {
    #[default]
    None,
    WithinFrame,
    Allocates,
    Elsewhere,
}

/// The values that one instruction works with.
#[derive(Clone, Copy, Default)]
pub struct Operands {
    /// The linear address of its memory operand.
    pub address: Option<Value>,
    pub loaded: Option<Value>,
    /// The word that it stores or pushes.
    pub stored: Option<Value>,
    /// Where an indirect call goes.
    pub target: Option<Value>,
    pub stack_move: StackMove,
}

pub struct Interpreter<'a> {
    function: &'a Function<'a>,
    pub routines: &'a mut Routines,
    pub symbols: Symbols,
    /// `esp` after the prologue.
    pub steady_esp: Value,
    /// The stack addresses that the function has put in a register or in memory, so that a callee may write there.
    pub escaped: FxHashSet<Value>,
    /// Some call may have popped arguments without the analysis knowing.
    pub guessed_pops: bool,
    info: InstructionInfoFactory,
}

impl<'a> Interpreter<'a> {
    pub fn new(function: &'a Function<'a>, routines: &'a mut Routines) -> Self {
        Self {
            function,
            routines,
            symbols: Symbols::with_capacity(function.graph.instructions.len() + 2 * REGISTERS),
            steady_esp: Value::of(Symbol::ARGUMENTS).plus(-function.word()),
            escaped: FxHashSet::default(),
            guessed_pops: false,
            info: InstructionInfoFactory::new(),
        }
    }

    pub fn origins(&self, state: &State, index: usize) -> Origins {
        let pc = self.function.graph.instructions[index].ip();
        Origins::new(self.function.signature(), state.registers, self.steady_esp, pc)
    }

    pub fn run(&mut self, index: usize, state: &mut State) -> Operands {
        let function = self.function;
        let instruction = &function.graph.instructions[index];
        let mut step = Step { machine: self, state, index, instruction, operands: Operands::default() };
        step.operands.address = step.address();
        if step.compute().is_none() {
            step.clobber();
        }
        let operands = step.operands;
        if function.routine.prologue.last == Some(instruction.ip()) {
            self.steady_esp = state.registers[ESP].plus(function.routine.prologue.excess);
        }
        operands
    }
}

struct Step<'s, 'a> {
    machine: &'s mut Interpreter<'a>,
    state: &'s mut State,
    index: usize,
    instruction: &'s Instruction,
    operands: Operands,
}

impl Step<'_, '_> {
    fn word(&self) -> i32 {
        self.machine.function.word()
    }

    /// Whether the memory operand is a word, or an `int` that may serve as an index.
    fn has_whole_operand(&self) -> bool {
        [4, self.word()].contains(&(self.instruction.memory_size().size() as i32))
    }

    fn define(&mut self, birth: Birth, definition: Definition) -> Value {
        self.machine.symbols.define(birth, definition)
    }

    fn unknown_result(&mut self) -> Value {
        self.define(Birth::Result(self.index), Definition::Unknown)
    }

    fn register(&self, register: Register) -> Option<Value> {
        is_whole(register).then(|| self.state.registers[register.number()])
    }

    fn address(&mut self) -> Option<Value> {
        let instruction = self.instruction;
        let has = |kind: OpKind| instruction.op_kinds().any(|it| it == kind);
        if has(OpKind::MemorySegESI) || has(OpKind::MemorySegRSI) {
            return self.register(Register::ESI);
        }
        if has(OpKind::MemoryESEDI) || has(OpKind::MemoryESRDI) {
            return self.register(Register::EDI);
        }
        if !has(OpKind::Memory) {
            return None;
        }
        let term = |register: Register| {
            if register == Register::None || register.is_ip() {
                Some(Value::constant(0))
            } else {
                self.register(register)
            }
        };
        let base = term(instruction.memory_base())?.plus(instruction.memory_displacement32() as i32);
        let index = term(instruction.memory_index())?.times(instruction.memory_index_scale() as i32);
        Some(self.machine.symbols.sum(Birth::Address(self.index), self.index, base, index))
    }

    /// The value of an operand of 32 or 64 bits.
    fn read(&mut self, operand: u32) -> Option<Value> {
        match self.instruction.op_kind(operand) {
            OpKind::Register => self.register(self.instruction.op_register(operand)),
            OpKind::Immediate32
            | OpKind::Immediate8to32
            | OpKind::Immediate64
            | OpKind::Immediate8to64
            | OpKind::Immediate32to64 => Some(Value::constant(self.instruction.immediate(operand) as i32)),
            OpKind::Memory if self.has_whole_operand() => {
                self.operands.loaded = Some(self.load(self.operands.address?));
                self.operands.loaded
            }
            _ => None,
        }
    }

    fn load(&mut self, address: Value) -> Value {
        let is_tracked = self.machine.symbols.is_on_stack(address);
        let held = is_tracked.then(|| self.state.get(Cell::Slot(address), &mut self.machine.symbols)).flatten();
        // A load from a variable has the declared type, whatever was assigned, so `store` does not track those.
        let held = held.filter(|_| self.state.slot(address).is_some() || !self.is_home(address));
        held.unwrap_or_else(|| self.define(Birth::Load(self.index), Definition::Load(self.index)))
    }

    /// Whether the slot belongs to a variable. Optimised code treats its arguments like any other value.
    fn is_home(&self, address: Value) -> bool {
        let function = self.machine.function;
        !(function.is_optimised() && is_argument(address))
            && function
                .frame
                .homes_at(&self.machine.origins(self.state, self.index), address)
                .any(|(home, _)| home.is_fixed)
    }

    fn write(&mut self, operand: u32, value: Value) -> Option<()> {
        match self.instruction.op_kind(operand) {
            OpKind::Register if is_whole(self.instruction.op_register(operand)) => {
                self.set(self.instruction.op_register(operand).number(), value);
            }
            OpKind::Memory if self.instruction.memory_size().size() as i32 == self.word() => {
                self.store(self.operands.address?, value);
            }
            OpKind::Memory if self.has_whole_operand() => {
                self.overwrite(self.operands.address?, 4);
                self.operands.stored = Some(value);
            }
            _ => return None,
        }
        Some(())
    }

    fn store(&mut self, address: Value, value: Value) {
        self.operands.stored = Some(value);
        self.escape(value);
        if !self.machine.symbols.is_on_stack(address) {
            return;
        }
        // Unoptimised code passes `esp` through a variable before it masks it.
        let copies_esp = value == self.state.registers[ESP] && !self.machine.function.is_optimised();
        if copies_esp || !self.is_home(address) {
            self.state.set_slot(address, value, self.word());
        } else {
            self.state.forget(address, self.word(), self.word());
        }
    }

    fn escape(&mut self, value: Value) {
        if self.machine.symbols.is_on_stack(value) {
            self.machine.escaped.insert(value);
        }
    }

    fn set(&mut self, number: usize, value: Value) {
        match number {
            ESP => return self.set_esp(value),
            EBP if self.machine.function.routine.prologue.sets_frame_pointer => {}
            _ => self.escape(value),
        }
        self.state.registers[number] = value;
    }

    fn set_esp(&mut self, value: Value) {
        let old = self.state.registers[ESP];
        if self.machine.symbols.is_on_stack(value) {
            let lowers = value.above(old).is_some_and(|distance| distance < 0);
            self.operands.stack_move = if lowers { StackMove::Allocates } else { StackMove::WithinFrame };
            return self.move_esp(value);
        }
        self.operands.stack_move = match self.instruction.mnemonic() {
            _ if !self.derives_from_stack(value, MAX_ALLOCA_STEPS) => StackMove::Elsewhere,
            Mnemonic::And => StackMove::WithinFrame,
            _ => StackMove::Allocates,
        };
        let base = self.define(Birth::Register(self.index, ESP), Definition::StackBase);
        if self.operands.stack_move == StackMove::Allocates {
            // `alloca` returns the register that `esp` was set from.
            self.state.registers.iter_mut().filter(|it| **it == value).for_each(|it| *it = base);
        }
        self.state.registers[ESP] = base;
    }

    fn derives_from_stack(&self, value: Value, steps: u32) -> bool {
        let symbols = &self.machine.symbols;
        symbols.is_on_stack(value)
            || steps > 0
                && value.scale == 1
                && match symbols.definition(value.symbol) {
                    Definition::Sum(_, a, b) => [a, b].iter().any(|it| self.derives_from_stack(*it, steps - 1)),
                    Definition::Masked(inner, mask) => {
                        (-MAX_STACK_ALIGNMENT..0).contains(&mask) && self.derives_from_stack(inner, steps - 1)
                    }
                    _ => false,
                }
    }

    fn move_esp(&mut self, esp: Value) {
        self.state.registers[ESP] = esp;
        self.state.slots.retain(|(address, _)| address.above(esp).is_none_or(|distance| distance >= 0));
    }

    fn push(&mut self, value: Value) {
        let esp = self.state.registers[ESP].plus(-self.word());
        self.state.registers[ESP] = esp;
        self.store(esp, value);
    }

    fn pop(&mut self) -> Value {
        let esp = self.state.registers[ESP];
        let value = self.state.slot(esp).unwrap_or_else(|| self.unknown_result());
        self.move_esp(esp.plus(self.word()));
        value
    }

    fn sum(&mut self, a: Value, b: Value) -> Value {
        self.machine.symbols.sum(Birth::Result(self.index), self.index, a, b)
    }

    /// Runs an instruction that moves or computes addresses. None, with nothing changed, for any other.
    fn compute(&mut self) -> Option<()> {
        use Mnemonic as M;
        let instruction = self.instruction;
        let result = match instruction.mnemonic() {
            M::Mov | M::Movsxd => self.read(1)?,
            M::Cdqe => return Some(()),
            M::Lea => self.operands.address?,
            M::Add | M::Sub => {
                let (a, b) = (self.read(0)?, self.read(1)?);
                self.sum(a, if instruction.mnemonic() == M::Sub { b.times(-1) } else { b })
            }
            M::Inc => self.read(0)?.plus(1),
            M::Dec => self.read(0)?.plus(-1),
            M::Neg => self.read(0)?.times(-1),
            M::Not => self.read(0)?.times(-1).plus(-1),
            M::Shl | M::Sal if instruction.op1_kind() == OpKind::Immediate8 => {
                self.read(0)?.times(1i32.wrapping_shl(instruction.immediate8().into()))
            }
            M::Imul if instruction.op_count() > 1 => {
                let last = instruction.op_count() - 1;
                let (value, factor) = self.value_and_constant(last - 1, last)?;
                value.times(factor)
            }
            // gcc clears bits of the second byte of a pointer in that byte's own register.
            M::And if (Register::AH..=Register::BH).contains(&instruction.op0_register()) => {
                let mask = !(i32::from(!(instruction.try_immediate(1).ok()? as u8)) << 8);
                let number = instruction.op0_register().full_register().number();
                let masked = Definition::Masked(self.state.registers[number], mask);
                self.state.registers[number] = self.define(Birth::Result(self.index), masked);
                return Some(());
            }
            M::And => {
                let (value, mask) = self.value_and_constant(0, 1)?;
                match value.as_constant() {
                    Some(constant) => Value::constant(constant & mask),
                    None => self.define(Birth::Result(self.index), Definition::Masked(value, mask)),
                }
            }
            M::Xor if instruction.op1_kind() == OpKind::Register && self.read(0)? == self.read(1)? => {
                Value::constant(0)
            }
            M::Xchg => {
                let (a, b) = (self.read(0)?, self.read(1)?);
                self.write(1, a)?;
                b
            }
            _ if is_conditional_move(instruction) => {
                let choice = Definition::Choice(self.index, self.read(0)?, self.read(1)?);
                self.define(Birth::Result(self.index), choice)
            }
            _ => return self.compute_stack(),
        };
        self.write(0, result)
    }

    fn value_and_constant(&mut self, first: u32, second: u32) -> Option<(Value, i32)> {
        let (a, b) = (self.read(first)?, self.read(second)?);
        b.as_constant().map(|constant| (a, constant)).or_else(|| Some((b, a.as_constant()?)))
    }

    fn compute_stack(&mut self) -> Option<()> {
        let instruction = self.instruction;
        match instruction.mnemonic() {
            Mnemonic::Push if instruction.stack_pointer_increment() == -self.word() => {
                let value = self.read(0)?;
                self.push(value);
            }
            Mnemonic::Pop if is_whole(instruction.op0_register()) => {
                let value = self.pop();
                self.write(0, value)?;
            }
            Mnemonic::Leave => {
                self.set_esp(self.state.registers[EBP]);
                self.state.registers[EBP] = self.pop();
            }
            Mnemonic::Call if direct_target(instruction) == Some(instruction.next_ip()) => {
                self.push(Value::constant(instruction.next_ip() as i32));
            }
            Mnemonic::Call => self.call(),
            _ => return None,
        }
        Some(())
    }

    fn call(&mut self) {
        self.operands.target = self.read(0);
        let callee = self.machine.routines.reached_by(self.instruction, self.operands.target);
        if let Some(register) = callee.as_ref().and_then(|it| it.thunk_for) {
            return self.set(register.number(), Value::constant(self.instruction.next_ip() as i32));
        }
        let is_wide = self.word() == 8;
        let pops =
            callee.as_ref().and_then(|it| it.pops).or(is_wide.then_some(0)).or_else(|| self.pops_by_call_frames());
        self.machine.guessed_pops |= pops.is_none();
        self.move_esp(self.state.registers[ESP].plus(pops.unwrap_or(0)));
        self.state.slots.retain(|(address, _)| !self.machine.escaped.contains(address));

        // gcc keeps values in scratch registers across a call that it knows to spare them. Where it
        // does not, it never reads them, so only the result needs to be forgotten.
        let function = self.machine.function;
        let signature = callee.as_ref().and_then(|it| it.signature.as_ref());
        let returns = signature.filter(|_| function.is_optimised()).map(|it| function.program.size_of(it.returns));
        if returns != Some(0) {
            self.state.registers[EAX] = self.define(Birth::Result(self.index), Definition::Call(self.index));
        }
        if returns.is_none_or(|size| size > self.word() as u32) {
            self.clobber_register(EDX);
        }
        if returns.is_none() {
            let wide_scratch = [ESI, EDI, 8, 9, 10, 11].into_iter().filter(|_| is_wide);
            wide_scratch.chain([ECX]).for_each(|number| self.clobber_register(number));
        }
    }

    fn pops_by_call_frames(&self) -> Option<i32> {
        const HIDDEN_RESULT_POINTER: i32 = 4;
        let depth = |address| self.machine.function.program.stack_depth(self.machine.routines.file, address);
        let popped = depth(self.instruction.ip())?.wrapping_sub(depth(self.instruction.next_ip())?);
        // After a call that does not return, the next row belongs to another path.
        Some(if popped == HIDDEN_RESULT_POINTER { popped } else { 0 })
    }

    fn clobber_register(&mut self, number: usize) {
        let value = self.define(Birth::Register(self.index, number), Definition::Unknown);
        if number == ESP { self.set_esp(value) } else { self.state.registers[number] = value }
    }

    /// Forgets all that the instruction writes.
    fn clobber(&mut self) {
        let instruction = self.instruction;
        let info = self.machine.info.info(instruction);
        let writes_memory = info.used_memory().iter().any(|it| is_write(it.access()));
        let written = info.used_registers().iter().filter(|it| is_write(it.access()) && it.register().is_gpr());
        let written = written.fold(0u16, |set, it| set | 1 << it.register().full_register32().number());

        let pushed = instruction.stack_pointer_increment();
        if let Some(address) = self.operands.address.filter(|_| writes_memory && pushed == 0) {
            self.overwrite(address, instruction.memory_size().size() as i32);
        }
        let steps_once =
            instruction.is_string_instruction() && !instruction.has_rep_prefix() && !instruction.has_repne_prefix();
        for number in (0..REGISTERS).filter(|number| written & 1 << number != 0) {
            match number {
                ESP if pushed != 0 || instruction.flow_control() != FlowControl::Next => {
                    self.move_esp(self.state.registers[ESP].plus(pushed));
                }
                // Compilers keep the direction flag clear.
                _ if steps_once && number != EAX => {
                    let size = instruction.memory_size().size() as i32;
                    self.state.registers[number] = self.state.registers[number].plus(size);
                }
                _ => self.clobber_register(number),
            }
        }
        if instruction.mnemonic() == Mnemonic::Enter {
            self.operands.stack_move = StackMove::Allocates;
        }
    }

    fn overwrite(&mut self, address: Value, size: i32) {
        self.state.forget(address, size, self.word());
        if is_argument(address) {
            // Without an entry of its own, the slot would stand for the argument.
            let unknown = self.unknown_result();
            self.state.set_slot(address, unknown, self.word());
        }
    }
}

fn is_whole(register: Register) -> bool {
    register.is_gpr32() || register.is_gpr64()
}

pub fn is_write(access: OpAccess) -> bool {
    matches!(access, OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite)
}

fn is_conditional_move(instruction: &Instruction) -> bool {
    (Code::Cmovo_r16_rm16..=Code::Cmovg_r64_rm64).contains(&instruction.code())
}
