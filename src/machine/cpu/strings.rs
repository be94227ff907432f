//! String instructions: one iteration at a time, or a page of `rep movs` and `rep stos` at once.

use iced_x86::Mnemonic;

use super::decode::Decoded;
use super::flags::{DF, Status};
use super::operands::Operand;
use super::processor::Processor;
use super::{Cpu, EAX, ECX, mask_of};
use crate::address::{PAGE_SIZE, Phys};
use crate::machine::observer::{Access, Repeat};

impl Decoded {
    /// Whether this string instruction has a `rep`, `repe` or `repne` prefix.
    #[inline]
    fn repeats(&self) -> bool {
        self.instruction.has_rep_prefix() || self.instruction.has_repne_prefix()
    }

    /// How many iterations of this string instruction are left.
    #[inline]
    pub fn iterations(&self, cpu: &Cpu) -> u64 {
        if self.repeats() { cpu.regs[ECX] & self.operands[0].mask() } else { 1 }
    }
}

impl Processor<'_> {
    /// Runs one iteration, whose operands have been located.
    pub fn string_iteration(&mut self, decoded: &Decoded, accesses: &[Access]) {
        use Mnemonic::*;
        let (first, last) = (&accesses[0], &accesses[accesses.len() - 1]);
        let (size, eax) = (first.size, self.cpu.regs[EAX]);
        let mut goes_on = true;
        match decoded.instruction.mnemonic() {
            Stosb | Stosw | Stosd | Stosq => self.write(first, eax),
            Insb | Insw | Insd => {
                let value = self.read_port(self.port_of(&decoded.instruction).0, size);
                self.write(first, value);
            }
            mnemonic => {
                let value = self.read(first);
                match mnemonic {
                    Movsb | Movsw | Movsd | Movsq => self.write(last, value),
                    Lodsb | Lodsw | Lodsd | Lodsq => self.cpu.merge(EAX, mask_of(size), value),
                    Outsb | Outsw | Outsd => self.write_port(self.port_of(&decoded.instruction).0, size, value),
                    _ => {
                        let (left, right) = if accesses.len() == 2 { (value, self.read(last)) } else { (eax, value) };
                        self.cpu.status = Status::of_difference(left, right, left.wrapping_sub(right), size);
                        goes_on = self.cpu.status.zero() == decoded.instruction.has_repe_prefix();
                    }
                }
            }
        }
        self.advance_string(decoded, 1, goes_on);
    }

    fn advance_string(&mut self, decoded: &Decoded, count: u32, goes_on: bool) {
        let cpu = &mut *self.cpu;
        for operand in &decoded.operands {
            let bytes = u64::from(count) * u64::from(operand.size);
            let step = if cpu.flag(DF) { bytes.wrapping_neg() } else { bytes };
            if let Some(pointer) = operand.base.map(usize::from) {
                cpu.merge(pointer, operand.mask(), cpu.regs[pointer].wrapping_add(step));
            }
        }
        let left = decoded.iterations(cpu) - u64::from(count);
        if decoded.repeats() {
            cpu.merge(ECX, decoded.operands[0].mask(), left);
        }
        if left == 0 || !goes_on {
            cpu.ip = decoded.next_ip();
        }
    }

    /// The iterations, at most `most`, that can be done at once. `accesses` are those of the first, and
    /// `code` is where the instruction lies. No iteration reads what an earlier one of the piece wrote.
    pub fn plan_bulk(&self, decoded: &Decoded, accesses: &[Access], code: Phys, most: u64) -> Option<Repeat> {
        use Mnemonic::*;
        if !decoded.repeats()
            || !matches!(decoded.instruction.mnemonic(), Movsb | Movsw | Movsd | Movsq | Stosb | Stosw | Stosd | Stosq)
        {
            return None;
        }
        let (to, sources) = accesses.split_last()?;
        let (unit, downward) = (to.size, self.cpu.flag(DF));
        let mut count = decoded.iterations(self.cpu).min(most).min(PAGE_SIZE.into()) as u32;
        for (operand, access) in decoded.operands.iter().zip(accesses) {
            count = self.elements_in_reach(operand, access, count)?;
        }
        if let Some(from) = sources.first() {
            let lead = if downward {
                from.phys.low().wrapping_sub(to.phys.low())
            } else {
                to.phys.low().wrapping_sub(from.phys.low())
            };
            if lead != 0 {
                count = count.min(lead >> unit.ilog2());
            }
        }
        let back = if downward { count.checked_sub(1)? * unit } else { 0 };
        let lowest = |access: &Access| (access.virt.minus(back), access.phys.minus(back));
        let to = lowest(to);
        // An instruction that overwrites itself must be decoded again after the very iteration that does it.
        let overwrites_itself =
            to.1.low() < code.low() + decoded.instruction.len() as u32 && code.low() < to.1.low() + count * unit;
        (count > 0 && !overwrites_itself).then(|| Repeat {
            from: sources.first().map(lowest),
            to,
            unit,
            count,
            downward,
        })
    }

    /// How many of `count` elements stay in the first one's page of memory, in its segment, and short of
    /// the point where the offset wraps.
    fn elements_in_reach(&self, operand: &Operand, first: &Access, count: u32) -> Option<u32> {
        let (unit, offset, downward) = (first.size, operand.offset(self.cpu), self.cpu.flag(DF));
        let to_page_end = first.virt.left_in_page().checked_sub(unit)?;
        self.ram.get(Phys::from32(first.phys.low() & !(PAGE_SIZE - 1)), PAGE_SIZE)?;
        let (in_page, before_wrap) =
            if downward { (first.virt.offset_in_page(), offset) } else { (to_page_end, operand.mask() - offset) };
        let count = count.min((before_wrap.min(in_page.into()) as u32 >> unit.ilog2()) + 1);
        let span = u64::from((count - 1) * unit);
        let last = if downward { offset - span } else { offset + span };
        self.cpu.linear_in(operand.segment.into(), last, unit).is_ok().then_some(count)
    }

    /// Runs what `plan_bulk` gave.
    pub fn repeat_in_bulk(&mut self, decoded: &Decoded, repeat: &Repeat) {
        let (to, len) = (repeat.to.1, repeat.count * repeat.unit);
        let pattern = self.cpu.regs[EAX].to_le_bytes();
        if let Some((_, from)) = repeat.from {
            self.ram.copy_within(from, to, len);
        } else if let Some(place) = self.ram.get_mut(to, len) {
            match repeat.unit {
                1 => place.fill(pattern[0]),
                2 => place.as_chunks_mut().0.fill([pattern[0], pattern[1]]),
                4 => place.as_chunks_mut().0.fill([pattern[0], pattern[1], pattern[2], pattern[3]]),
                _ => place.as_chunks_mut().0.fill(pattern),
            }
        }
        self.internals.code.note_write(to, len);
        self.advance_string(decoded, repeat.count, true);
    }
}
