//! Fits an access of some size and kind to the scalars at an offset in a type.

use iced_x86::{Instruction, MemorySize, Mnemonic};
use smallvec::SmallVec;

use super::offset::Offset;
use super::{Function, Part, Role};
use crate::debuginfo::{Kind, Leaf, Member, Program, ScalarKind, TypeId};

/// A longer array of `char` in a union is storage for other types, and no view of a word's bytes.
const LARGEST_BYTE_VIEW: u32 = 8;
/// No instruction moves more of a program's own data. `fxsave` and its like do not.
const LARGEST_ACCESS: u32 = 32;
const LARGEST_SMALL_HEADER: u32 = 8;
/// How many elements away from its pointer an unrolled loop may reach.
const UNROLLED_ELEMENTS: i64 = 8;
/// Nested unions have many members at one offset. This many are tried for an array.
const MAX_MEMBERS_TRIED: u32 = 256;

/// What an instruction reveals of the type of its operand.
#[derive(Clone, Copy)]
pub struct Probe {
    pub size: u32,
    /// The size of a pointer.
    pub word: u32,
    /// It computes with the operand as a floating-point number.
    pub is_float: bool,
    pub writes: bool,
    /// A compiler may access a part of an integer, which it does only when it optimises.
    pub may_narrow: bool,
    /// It asks only whether there is a scalar.
    pub suits_all: bool,
}

impl Probe {
    /// The load of a pointer.
    pub fn word(function: &Function) -> Self {
        let word = function.word() as u32;
        Self { size: word, word, is_float: false, writes: false, may_narrow: false, suits_all: false }
    }

    fn any(self) -> Self {
        Self { size: 1, suits_all: true, is_float: false, writes: false, may_narrow: false, ..self }
    }

    pub fn of(instruction: &Instruction, writes: bool, function: &Function) -> Option<Self> {
        use Mnemonic::{Movlpd, Movlps, Movsd};
        let memory = instruction.memory_size();
        // These also copy any eight bytes.
        let is_float = matches!(memory, MemorySize::Float32 | MemorySize::Float64 | MemorySize::Float80)
            && !matches!(instruction.mnemonic(), Movsd | Movlps | Movlpd);
        let size = memory.size() as u32;
        (1..=LARGEST_ACCESS).contains(&size).then_some(Self {
            size,
            is_float,
            writes,
            may_narrow: function.is_optimised(),
            ..Self::word(function)
        })
    }
}

/// The scalars that an access covers in one object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fit {
    pub parts: SmallVec<[Part; 1]>,
    pub role: Role,
    pub object: (TypeId, u32),
    /// The access is indexed, and its constant lies in the first element of the array.
    pub starts_array: bool,
    pub is_indexed: bool,
}

impl Fit {
    /// Whether the two see the same scalars. One member of a union agrees with the whole.
    pub fn agrees_with(&self, other: &Self) -> bool {
        let within = |some: &Self, all: &Self| {
            let same = |a: &Part, b: &Part| (a.offset, a.size, a.ty) == (b.offset, b.size, b.ty);
            some.parts.iter().all(|part| all.parts.iter().any(|it| same(part, it)))
        };
        within(self, other) || within(other, self)
    }
}

/// Whether arrays of this type are often no more than aligned room for other objects.
pub fn may_be_storage(program: &Program, element: TypeId) -> bool {
    let element = program.get(element);
    element.scalar_kind() == Some(ScalarKind::Integer) || element.kind == Kind::Pointer(TypeId::VOID)
}

pub struct Fitter<'a> {
    pub program: &'a Program,
    pub probe: Probe,
}

impl Fitter<'_> {
    /// The access at `offset` in one object of `ty`, where arrays within it must account for all `strides`.
    pub fn in_object(&self, ty: TypeId, offset: u32, strides: &[u32]) -> Option<Fit> {
        let program = self.program;
        let starts_array = self.indexes(ty, offset, strides, &mut { MAX_MEMBERS_TRIED })?;
        let (holder, inner) = self.flexible_element(ty, offset).unwrap_or((ty, offset));
        let end = inner.checked_add(self.probe.size)?;
        let mut leaves = program.leaves(holder, inner..end);
        let in_flexible_array = holder != ty && program.scalar_kind(holder).is_some();
        leaves.iter_mut().for_each(|leaf| leaf.in_array |= in_flexible_array);
        // `unsigned long private_data[]` is aligned storage, unless it is indexed like the array that it claims to be.
        if in_flexible_array && may_be_storage(program, holder) && strides != [program.size_of(holder)] {
            return None;
        }

        // A load may be widened past the end of a small object.
        let overruns = end > program.size_of(holder);
        if overruns && (self.probe.writes || !self.probe.may_narrow || leaves.first()?.offset != inner) {
            return None;
        }
        if self.probe.size > 1 {
            let is_byte = |leaf: &Leaf| leaf.in_array && leaf.size == 1;
            if leaves.iter().any(|it| is_byte(it) && it.in_union) && self.is_storage(holder, inner) {
                return None;
            }
            leaves.retain(|leaf| !is_byte(leaf));
        }
        let suits = |leaf: &Leaf| self.suits(leaf, inner) || self.overruns_text(holder, inner);
        if !leaves.iter().any(suits) || !leaves.iter().all(|leaf| leaf.in_union || suits(leaf)) {
            return None;
        }
        let is_element = leaves[0].in_array;
        let part = |leaf: Leaf| Part {
            offset: leaf.offset.wrapping_sub(inner) as i32,
            size: leaf.size,
            ty: leaf.ty,
            bound: leaf.bound,
            bit_field: leaf.bit_field,
            in_union: leaf.in_union,
        };
        Some(Fit {
            parts: leaves.into_iter().map(part).collect(),
            role: if is_element { Role::Element } else { Role::Field },
            object: (ty, offset),
            starts_array,
            is_indexed: !strides.is_empty(),
        })
    }

    /// Whether a compiler would access this scalar so, without a cast.
    fn suits(&self, leaf: &Leaf, start: u32) -> bool {
        let (kind, size) = (self.program.scalar_kind(leaf.ty), self.probe.size);
        if self.probe.is_float {
            return kind == Some(ScalarKind::Float) && (leaf.offset, leaf.size) == (start, size);
        }
        let covers = start <= leaf.offset && leaf.offset + leaf.size <= start + size;
        let is_inside = leaf.offset <= start && start + size <= leaf.offset + leaf.size;
        // Long scalars move in words, and so does a packed structure.
        let moves_words = size >= self.probe.word || leaf.size > self.probe.word && !is_inside;
        // A part of an element is more often a cast of the array.
        let narrows =
            self.probe.may_narrow && !leaf.in_array && matches!(kind, Some(ScalarKind::Integer | ScalarKind::Enum));
        let ends_extended_float = kind == Some(ScalarKind::Float) && leaf.size > 8 && start == leaf.offset + 8;
        self.probe.suits_all || covers || leaf.bit_field || moves_words || narrows || ends_extended_float
    }

    /// Whether a byte is stored right next to an array of `char`, which is an index off by one and no cast.
    fn overruns_text(&self, ty: TypeId, offset: u32) -> bool {
        let around = || self.program.leaves(ty, offset.saturating_sub(1)..offset.saturating_add(2));
        self.probe.size == 1 && self.probe.writes && around().iter().any(|leaf| leaf.in_array && leaf.size == 1)
    }

    /// Whether a union there is a buffer of bytes, whose other members only align it.
    fn is_storage(&self, ty: TypeId, offset: u32) -> bool {
        let around = offset.saturating_sub(LARGEST_BYTE_VIEW)..offset.saturating_add(LARGEST_BYTE_VIEW + 1);
        let members = self.program.leaves(ty, around).into_iter().filter(|leaf| leaf.in_union);
        let (mut bytes, mut others): (Vec<_>, Vec<_>) = members.partition(|leaf| leaf.in_array && leaf.size == 1);
        bytes.dedup_by_key(|leaf| leaf.offset);
        others.dedup_by_key(|leaf| leaf.offset);
        bytes.len() as u32 > LARGEST_BYTE_VIEW && others.len() <= 1
    }

    /// The element of a trailing array without a count that holds `offset`, and the offset in it.
    fn flexible_element(&self, ty: TypeId, offset: u32) -> Option<(TypeId, u32)> {
        let (array, start) = match &self.program.get(ty).kind {
            Kind::Record(record) => self.program.flexible_member(record).map(|it| (it.ty, it.offset))?,
            _ => (ty, 0),
        };
        let Kind::Array { element, count: 0 } = self.program.get(array).kind else { return None };
        Some((element, offset.checked_sub(start)?.checked_rem(self.program.size_of(element))?))
    }

    /// None unless each stride steps through an array around `offset`. Else whether it lies in their first elements.
    fn indexes(&self, ty: TypeId, offset: u32, strides: &[u32], tries: &mut u32) -> Option<bool> {
        *tries = tries.checked_sub(1)?;
        if strides.is_empty() {
            return Some(true);
        }
        match &self.program.get(ty).kind {
            Kind::Array { element, count } => {
                let size = self.program.size_of(*element);
                let index = offset.checked_div(size).filter(|index| index < count || *count == 0)?;
                let left: SmallVec<[u32; 3]> = strides.iter().copied().filter(|it| !it.is_multiple_of(size)).collect();
                Some(
                    self.indexes(*element, offset % size, &left, tries)? && (index == 0 || left.len() == strides.len()),
                )
            }
            Kind::Record(record) => {
                let flexible = self.program.flexible_member(record);
                let holds = |it: &&Member| {
                    it.bits.is_none() && it.offset <= offset && (offset - it.offset < it.size || Some(*it) == flexible)
                };
                record
                    .members
                    .iter()
                    .filter(holds)
                    .find_map(|it| self.indexes(it.ty, offset - it.offset, strides, tries))
            }
            _ => None,
        }
    }

    /// The access through a pointer to `target`, which may be one of an array of them.
    pub fn through_pointer(&self, target: TypeId, offset: &Offset, may_roam: bool) -> Option<Fit> {
        let size = self.program.size_of(target);
        let is_own = |stride: &u32| size > 0 && stride.is_multiple_of(size);
        let inner_strides = offset.strides.only(|it| !is_own(&it));
        if self.program.scalar_kind(target).is_some() {
            return self.through_scalar_pointer(target, offset, may_roam).filter(|_| inner_strides.is_empty());
        }
        let is_extensible =
            matches!(&self.program.get(target).kind, Kind::Record(it) if self.program.flexible_member(it).is_some());
        let walks = inner_strides.len() < offset.strides.len() && !is_extensible;
        let inner_strides = if walks { inner_strides } else { offset.strides };
        let inner = Offset { strides: inner_strides, ..*offset };
        // Past a small header, an array of something else may follow with the header's stride.
        let reach = if size > LARGEST_SMALL_HEADER { UNROLLED_ELEMENTS } else { 1 };
        let (constant, size) = (i64::from(offset.constant), i64::from(size));
        if walks && (-reach * size..reach * size).contains(&constant) && !(0..size).contains(&constant) {
            return self.in_object(target, constant.rem_euclid(size) as u32, &inner.strides);
        }
        let fit_at = |fitter: &Fitter, at: i32| fitter.in_object(target, u32::try_from(at).ok()?, &inner.strides);
        self.search(&inner, fit_at).or_else(|| self.along_members(target, &inner))
    }

    fn through_scalar_pointer(&self, target: TypeId, offset: &Offset, may_roam: bool) -> Option<Fit> {
        /// A larger constant is more likely the address of another object.
        const FARTHEST_ELEMENT: u32 = 0x4000;
        let size = self.program.size_of(target);
        // A fixed step back is `container_of`, or the header of a block.
        let steps_back = offset.constant < 0 && offset.is_fixed();
        let is_near = may_roam && (size == 1 || offset.constant.unsigned_abs() < FARTHEST_ELEMENT && !steps_back);
        if !is_near && offset.constant as u32 >= size {
            return None;
        }
        let inner = offset.constant.rem_euclid(size as i32) as u32;
        // Only vector instructions take several elements at once. Anything else that is wider is a cast.
        let fit = if self.probe.size > self.probe.word && size > 1 && self.probe.size > size {
            self.in_object(self.program.array_of(target, LARGEST_ACCESS), inner, &[])
        } else {
            self.in_object(target, inner, &[]).filter(|_| inner + self.probe.size <= size)
        };
        fit.map(|fit| Fit { role: Role::Element, object: (target, inner), is_indexed: !offset.is_fixed(), ..fit })
    }

    /// `(&p->first)[i]`, which walks over members of one type as if they were an array.
    fn along_members(&self, target: TypeId, offset: &Offset) -> Option<Fit> {
        let (&[stride], Ok(start)) = (&offset.strides[..], u32::try_from(offset.constant)) else { return None };
        let [first, second] =
            self.program.leaves(target, start..start.checked_add(stride.checked_mul(2)?.min(LARGEST_ACCESS))?)[..]
        else {
            return None;
        };
        let is_run =
            first.ty == second.ty && first.offset == start && first.size == stride && stride == self.probe.size;
        let fit = self.in_object(target, start, &[]).filter(|_| is_run && !first.bit_field && !offset.descends)?;
        Some(Fit { role: Role::Element, is_indexed: true, ..fit })
    }

    /// Finds the array that an indexed access means, given the fit at each constant.
    ///
    /// Compilers fold `a[i - 1]` into the constant, which then lies in whatever comes before `a`. So the
    /// arrays that begin a little further on are rivals, and any that disagrees leaves the access unknown.
    pub fn search(&self, offset: &Offset, fit_at: impl Fn(&Fitter, i32) -> Option<Fit>) -> Option<Fit> {
        /// How many elements a constant may lie before its array, if it lies in no other.
        const BIAS_OUTSIDE: i32 = 2;
        /// The same, if it lies in the middle of another array, where few constants of its own do.
        const BIAS_INSIDE: i32 = 128;
        let direct = fit_at(self, offset.constant);
        let Some(&stride) = offset.strides.first() else { return direct };
        let reach = match &direct {
            // The array there may well be meant, by a cast or a narrowed access.
            None if fit_at(&Fitter { probe: self.probe.any(), ..*self }, offset.constant).is_some() => return None,
            None => BIAS_OUTSIDE,
            Some(fit) if fit.starts_array => 1,
            Some(_) => BIAS_INSIDE,
        };
        let shifted =
            |elements: i32| fit_at(self, offset.constant.wrapping_add((stride as i32).wrapping_mul(elements)));
        let later = (1..=reach).filter_map(shifted).filter(|fit| fit.starts_array);
        let mut fits = direct.into_iter().chain(later).chain(offset.descends.then(|| shifted(-1)).flatten());
        let first = fits.next()?;
        fits.all(|rival| rival.agrees_with(&first)).then_some(first)
    }
}
