//! Integer arithmetic on lanes. Unspecified bits spread through it; any other fault is raised.

use iced_x86::Mnemonic;

use super::bits::{self, Partial};
use super::{Follower, Step};
use crate::checker::finding::Use;
use crate::shadow::registers::{Fault, Lane, Lanes, PLAIN, WORD, unset_mask};
use crate::shadow::tag::each;
use crate::typing::instruction::{Flow, Gpr, Operand, Operation, condition, mask_of};

/// An operand of up to eight bytes.
#[derive(Clone, Copy)]
struct Value {
    lanes: [Lane; WORD],
    bits: u64,
}

impl Value {
    fn partial(&self) -> Partial {
        Partial { value: self.bits, unset: unset_mask(&self.lanes) }
    }

    /// The same with the bits of ill-typed lanes as the unknown ones, to see whether they matter.
    fn ill_typed(&self) -> Partial {
        let unset = self.lanes.iter().rev().fold(0, |mask, lane| mask << 8 | (0xff * u64::from(lane.is_ill_typed())));
        Partial { value: self.bits, unset }
    }
}

fn is_unset(lane: &&Lane) -> bool {
    lane.fault == Some(Fault::Unset)
}

/// The lanes of a stale pointer, if there is no other fault. It stays stale when an offset is added.
fn stale_among(a: &Value, b: &Value) -> Option<Lanes> {
    let is_only_stale = a.lanes.iter().chain(&b.lanes).all(|lane| matches!(lane.fault, None | Some(Fault::Stale)));
    let stale = [a, b].into_iter().find(|value| is_only_stale && value.lanes[0].fault.is_some())?;
    Some(std::array::from_fn(|byte| stale.lanes.get(byte).copied().unwrap_or(Lane::PLAIN)))
}

/// The lanes of a result with these unspecified bits. Each byte blames its own operand bytes if it can.
fn spread(unset: u64, operands: &[&Value]) -> Lanes {
    let mut lanes = PLAIN;
    for (byte, lane) in lanes[..WORD].iter_mut().enumerate() {
        let own = operands.iter().map(|operand| &operand.lanes[byte]);
        let any = operands.iter().flat_map(|operand| &operand.lanes);
        if let Some(blame) = own.chain(any).find(is_unset) {
            *lane = blame.spread((unset >> (8 * byte)) as u8);
        }
    }
    lanes
}

impl Follower<'_> {
    pub(super) fn follow_arithmetic(&mut self, step: Step) {
        match self.site.flow {
            Flow::Compute { operation, to, a, b, size, with_carry } => {
                let first = self.value(step, a, size);
                let second = if a == b { first } else { self.value(step, b, size) };
                let lanes = self.compute(operation, (first, second), size, with_carry, to.is_none());
                if let Some(to) = to {
                    self.set(step, to, &lanes);
                }
            }
            Flow::Address(to) => self.follow_address(step, to),
            Flow::BitTest { base, bit, size, then } => self.follow_bit_test(step, base, bit, size, then),
            _ => self.follow_mix(step),
        }
    }

    fn value(&mut self, step: Step, operand: Operand, size: u8) -> Value {
        let bits = match (operand, step.reads().next()) {
            (Operand::Gpr(gpr), _) => gpr.part_of(self.scene.view.cpu.regs[usize::from(gpr.index)]),
            (Operand::Constant(value), _) => value,
            (Operand::Memory, Some(access)) => (0..access.size.min(8)).rev().fold(0, |bits, byte| {
                bits << 8 | self.scene.view.ram.get(access.byte(byte), 1).map_or(0xff, |value| u64::from(value[0]))
            }),
            _ => 0,
        };
        let (lanes, size) = (self.get(step, operand), size.clamp(1, 8));
        let lanes = each(|byte| if byte < size.into() { lanes[byte] } else { Lane::PLAIN });
        Value { lanes, bits: bits & mask_of(size) }
    }

    fn compute(
        &mut self,
        operation: Operation,
        (a, b): (Value, Value),
        size: u8,
        with_carry: bool,
        compares: bool,
    ) -> Lanes {
        let changed = self.site.uses.conditions_changed;
        let carry = self.registers().undecided(condition::BELOW).filter(|_| with_carry);
        if a.lanes.iter().chain(&b.lanes).all(|lane| lane.fault.is_none()) && carry.is_none() {
            self.registers().set_conditions(changed, 0, Lane::PLAIN);
            return PLAIN;
        }
        if let Some(moved) = stale_among(&a, &b).filter(|_| carry.is_none()) {
            if compares && operation == Operation::Subtract && a.bits == b.bits {
                self.scene.objects.dangling.forgive(moved[0].origin);
            }
            self.registers().set_conditions(changed, 0, Lane::PLAIN);
            let stays = operation == Operation::Add
                || operation == Operation::Subtract && b.lanes[0].fault.is_none() && b.bits < 1 << 16;
            return if stays { moved } else { PLAIN };
        }
        self.raise_ill_typed(operation, (&a, &b), size, if compares { Use::Branch } else { Use::Arithmetic });
        let [first, second] = self.without_opposites(operation, &a, &b);
        let (mut result, mut undecided) = bits::apply(operation, first, second, size);
        if operation == Operation::Xor {
            result.unset &= !self.same_unset_bits(&a, &b);
        }
        let mut lanes = spread(result.unset, &[&a, &b]);
        if let Some(blame) = carry {
            lanes[..size.into()].fill(blame.spread(0xff));
            undecided = condition::ALL;
        }
        let blame = lanes.iter().chain(&a.lanes).chain(&b.lanes).find(is_unset);
        self.registers().set_conditions(changed, blame.map_or(0, |_| undecided), *blame.unwrap_or(&Lane::PLAIN));
        lanes
    }

    /// A mask or a shift may discard the extra bytes of a widened load.
    fn raise_ill_typed(&mut self, operation: Operation, (a, b): (&Value, &Value), size: u8, used: Use) {
        let may_discard = matches!(operation, Operation::And | Operation::Or) || operation.is_shift();
        if may_discard && bits::apply(operation, a.ill_typed(), b.ill_typed(), size).0.unset == 0 {
            return;
        }
        if let Some(&lane) = a.lanes.iter().chain(&b.lanes).find(|lane| lane.is_ill_typed()) {
            self.raise(lane, used);
        }
    }

    /// The bits that cancel in `x ^ (x ^ y) & mask`, which is how compilers may merge a bit-field.
    fn same_unset_bits(&self, a: &Value, b: &Value) -> u64 {
        let source = |lane: &Lane| Some(self.scene.shadow.loads.get(lane.load?)?.access.byte(lane.index.into()));
        let same =
            (0..WORD).filter(|&byte| source(&a.lanes[byte]).is_some_and(|at| Some(at) == source(&b.lanes[byte])));
        same.fold(0, |mask, byte| mask | 0xff << (8 * byte)) & a.partial().unset & b.partial().unset
    }

    /// Unset bits that meet their own complement decide nothing. `(x - 1) & ~x` makes a mask of the bits below the lowest
    /// set one in that way, with which a scan of a string by words drops what lies behind the terminator.
    fn without_opposites(&self, operation: Operation, a: &Value, b: &Value) -> [Partial; 2] {
        let shared = if matches!(operation, Operation::And | Operation::Or) { self.same_unset_bits(a, b) } else { 0 };
        let opposite = if (a.bits ^ b.bits) & shared == shared { shared } else { 0 };
        [a, b].map(|it| Partial { unset: it.partial().unset & !opposite, ..it.partial() })
    }

    fn follow_address(&mut self, step: Step, to: Gpr) {
        // The bytes of the registers that lie beyond the result do not reach it.
        let (instruction, size) = (step.instruction, to.size);
        let base = self.value(step, Operand::of_register(instruction.memory_base()), size);
        let index = self.value(step, Operand::of_register(instruction.memory_index()), size);
        if let Some(moved) = stale_among(&base, &index) {
            return self.set(step, Operand::Gpr(to), &moved);
        }
        self.raise_ill_typed(Operation::Add, (&base, &index), size, Use::Arithmetic);
        let scale = instruction.memory_index_scale().trailing_zeros();
        let scaled = Partial { value: index.bits << scale, unset: index.partial().unset << scale };
        let displacement = Partial { value: instruction.memory_displacement64(), unset: 0 };
        let (sum, _) = bits::apply(Operation::Add, base.partial(), scaled, size);
        let (sum, _) = bits::apply(Operation::Add, sum, displacement, size);
        self.set(step, Operand::Gpr(to), &spread(sum.unset, &[&base, &index]));
    }

    fn follow_bit_test(&mut self, step: Step, base: Operand, bit: Operand, size: u8, then: Option<Operation>) {
        let (word, number) = (self.value(step, base, size), self.value(step, bit, size));
        if base == Operand::Memory {
            self.use_lanes(&number.lanes, Use::Address);
        }
        self.raise_ill_typed(Operation::Add, (&word, &number), size, Use::Arithmetic);
        let last = 8 * u64::from(size) - 1;
        let (mask, unknown) = (1 << (number.bits & last), number.partial().unset & last != 0);
        let blame = spread(if unknown { u64::MAX } else { word.partial().unset & mask }, &[&word, &number]);
        let blame = blame.iter().find(is_unset);
        let undecided = blame.map_or(0, |_| condition::BELOW | condition::BELOW_OR_EQUAL);
        self.scene.shadow.registers.set_conditions(
            self.site.uses.conditions_changed,
            undecided,
            *blame.unwrap_or(&Lane::PLAIN),
        );
        if let Some(operation) = then {
            let decided = if operation == Operation::Xor { 0 } else { mask };
            self.set(step, base, &spread(word.partial().unset & !decided, &[&word]));
        }
    }

    /// An unset lane among the instruction's inputs, after raising any ill-typed one.
    pub(super) fn mixed_inputs(&mut self, step: Step, size: usize) -> Option<Lane> {
        let mut unset = self.scene.shadow.registers.undecided(self.site.uses.conditions_read);
        let mut take = |flow: &mut Self, lanes: &[Lane]| {
            if let Some(&lane) = lanes.iter().find(|lane| lane.is_ill_typed()) {
                flow.raise(lane, Use::Arithmetic);
            }
            unset = unset.or(lanes.iter().find(is_unset).copied());
        };
        for &input in &self.site.uses.inputs {
            let lanes = self.get(step, input);
            take(self, &lanes[..size]);
        }
        for access in step.reads() {
            let lanes = self.read(access);
            take(self, &lanes);
        }
        unset
    }

    fn follow_mix(&mut self, step: Step) {
        let source = self.site.uses.inputs.first().copied().unwrap_or(Operand::Memory);
        let size = if step.instruction.op0_register().is_gpr64() || step.instruction.op1_register().is_gpr64() {
            8
        } else {
            4
        };
        let lanes = match step.instruction.mnemonic() {
            Mnemonic::Bswap => {
                let value = self.value(step, source, size);
                self.raise_ill_typed(Operation::Add, (&value, &value), size, Use::Arithmetic);
                spread(value.partial().unset.swap_bytes() >> (64 - 8 * size), &[&value])
            }
            Mnemonic::Shld | Mnemonic::Shrd => self.double_shift(step, size),
            _ => self.mixed_inputs(step, WORD).map_or(PLAIN, |blame| [blame.spread(0xff); _]),
        };
        let repeats = step.instruction.has_repe_prefix() || step.instruction.has_repne_prefix();
        if repeats && step.instruction.is_string_instruction() {
            self.use_lanes(&lanes, Use::Branch);
            self.set_outputs(step, &PLAIN);
        } else {
            self.set_outputs(step, &lanes);
        }
    }

    /// Compilers shift a 64-bit bit-field with these.
    fn double_shift(&mut self, step: Step, size: u8) -> Lanes {
        let [target, other, count] =
            [0, 1, 2].map(|index| self.value(step, Operand::of(step.instruction, index), size));
        self.raise_ill_typed(Operation::Add, (&target, &other), size, Use::Arithmetic);
        let (own, incoming) = (u128::from(target.partial().unset), u128::from(other.partial().unset));
        let (width, steps) = (8 * size, count.bits & bits::count_mask(size));
        let unset = match step.instruction.mnemonic() {
            _ if count.partial().unset & bits::count_mask(size) != 0 => u128::MAX,
            Mnemonic::Shld => (own << width | incoming) << steps >> width,
            _ => (incoming << width | own) >> steps,
        };
        spread(unset as u64 & mask_of(size), &[&target, &other, &count])
    }
}
