//! Where the scalars of a type lie, and what they are called.

use std::ops::Range;

use super::types::{Kind, Member, Record};
use super::{Leaf, Program, ScalarKind, TypeId};

/// An x87 `long double` holds this many bytes. The rest of its size is padding.
const EXTENDED_FLOAT_BYTES: u32 = 10;
/// Bit-fields that share bytes make one leaf, up to this size.
const LARGEST_BIT_FIELD_LEAF: u32 = 8;
/// Nested unions can have far more members than bytes. A walk visits at most this many for each byte asked for.
const STEPS_PER_BYTE: u64 = 64;
const BASE_STEPS: u64 = 4096;

/// The way down to a part of an object.
#[derive(Clone, Copy)]
struct Descent {
    offset: u32,
    bound: Option<TypeId>,
    in_union: bool,
    in_array: bool,
}

struct Walk<'a> {
    program: &'a Program,
    range: Range<u32>,
    steps_left: u64,
    leaves: Vec<Leaf>,
}

impl Walk<'_> {
    fn visit(&mut self, id: TypeId, at: Descent) {
        let Some(steps_left) = self.steps_left.checked_sub(1) else { return };
        self.steps_left = steps_left;
        let ty = self.program.get(id);
        match &ty.kind {
            Kind::Record(record) => self.visit_record(id, record, at),
            Kind::Array { element, count } => {
                let stride = self.program.size_of(*element);
                let Some(first) = self.range.start.saturating_sub(at.offset).checked_div(stride) else { return };
                let end = self.range.end.saturating_sub(at.offset).div_ceil(stride).min(*count);
                for index in first..end {
                    let offset = at.offset + index * stride;
                    self.visit(*element, Descent { offset, bound: None, in_array: true, ..at });
                }
            }
            _ => match ty.scalar_kind() {
                Some(ScalarKind::Float) if ty.size > EXTENDED_FLOAT_BYTES && ty.name == "long double" => {
                    self.add(id, EXTENDED_FLOAT_BYTES, false, at)
                }
                Some(_) => self.add(id, ty.size, false, at),
                None => {}
            },
        }
    }

    fn visit_record(&mut self, id: TypeId, record: &Record, at: Descent) {
        let bound = self.program.types.borrow().binds(id).then_some(id);
        let inside = |offset: u32| Descent {
            offset: at.offset.saturating_add(offset),
            bound,
            in_union: at.in_union || record.is_union,
            in_array: false,
        };
        let mut members = record.members.iter().peekable();
        while let Some(member) = members.next() {
            if !record.is_union && at.offset.saturating_add(member.offset) >= self.range.end {
                break;
            }
            let mut end = member.offset + member.size;
            if member.bits.is_none() {
                if self.overlaps(inside(member.offset).offset, member.size) {
                    self.visit(member.ty, inside(member.offset));
                }
                continue;
            }
            while let Some(next) = members.next_if(|next| next.bits.is_some() && next.offset < end) {
                end = end.max(next.offset + next.size);
            }
            for start in (member.offset..end).step_by(LARGEST_BIT_FIELD_LEAF as usize) {
                self.add(TypeId::UNSIGNED, (end - start).min(LARGEST_BIT_FIELD_LEAF), true, inside(start));
            }
        }
    }

    fn overlaps(&self, offset: u32, size: u32) -> bool {
        offset < self.range.end && offset.checked_add(size).is_some_and(|end| end > self.range.start)
    }

    fn add(&mut self, ty: TypeId, size: u32, bit_field: bool, at: Descent) {
        if self.overlaps(at.offset, size) {
            let Descent { offset, bound, in_union, in_array } = at;
            self.leaves.push(Leaf { offset, size, ty, bound, bit_field, in_union, in_array });
        }
    }
}

impl Program {
    /// The scalars of `ty` that overlap `range`, by offset. Members of a union overlap each other.
    /// Bit-fields that share bytes make one leaf of type `unsigned int`, as long as the bytes that they touch.
    pub fn leaves(&self, ty: TypeId, range: Range<u32>) -> Vec<Leaf> {
        let steps_left = BASE_STEPS + STEPS_PER_BYTE * range.len().min(self.size_of(ty) as usize) as u64;
        let mut walk = Walk { program: self, range, steps_left, leaves: Vec::new() };
        walk.visit(ty, Descent { offset: 0, bound: None, in_union: false, in_array: false });
        walk.leaves.sort_by_key(|leaf| leaf.offset);
        walk.leaves
    }

    /// The way from an object of `ty` to the scalar at `offset`: `[2].next`, or empty for a scalar.
    pub fn path_in(&self, mut ty: TypeId, mut offset: u32) -> String {
        let mut path = String::new();
        loop {
            match &self.get(ty).kind {
                Kind::Array { element, .. } if self.size_of(*element) > 0 => {
                    let stride = self.size_of(*element);
                    path += &format!("[{}]", offset / stride);
                    (ty, offset) = (*element, offset % stride);
                }
                Kind::Record(record) => {
                    let Some(member) = self.member_at(record, offset) else { return path };
                    if !member.name.is_empty() {
                        path += &format!(".{}", member.name);
                    }
                    (ty, offset) = (member.ty, offset - member.offset);
                }
                _ => return path,
            }
        }
    }

    /// The first member with a scalar at `offset`, or else one whose padding or flexible end lies there.
    pub fn member_at<'r>(&self, record: &'r Record, offset: u32) -> Option<&'r Member> {
        let mut covering = record.members.iter().filter(|it| offset.wrapping_sub(it.offset) < it.size).peekable();
        let first = covering.peek().copied();
        let holds_scalar = |it: &&Member| {
            let inner = offset - it.offset;
            it.bits.is_some() || !self.leaves(it.ty, inner..inner + 1).is_empty()
        };
        covering.find(holds_scalar).or(first).or(self.flexible_member(record).filter(|it| it.offset <= offset))
    }

    /// The last member, if it is an array without a count.
    pub fn flexible_member<'r>(&self, record: &'r Record) -> Option<&'r Member> {
        record.members.last().filter(|last| matches!(self.get(last.ty).kind, Kind::Array { count: 0, .. }))
    }
}
