//! Signs that an access does not have the type that DWARF suggests, as DWARF shows no casts.
//!
//! They count where the source does not confirm the type: where it is missing, or hides the access in a macro.

use iced_x86::{Mnemonic, OpKind};
use rustc_hash::FxHashSet;

use super::fit::{Fit, Probe, may_be_storage};
use super::hints::Evidence;
use super::meaning::Meanings;
use super::pointer::{Base, Meaning, Pointer};
use super::value::{Definition, Value};
use super::{AccessType, Part, Role, Site};
use crate::debuginfo::{Kind, ScalarKind, TypeId, Variable};

/// Whatever these do when they are inlined, they do to bytes.
const BYTE_ROUTINES: [&str; 7] = ["memcpy", "memmove", "mempcpy", "memset", "bcopy", "bzero", "memcmp"];
/// These may read their bytes a word at a time, inlined or not.
const SCANNING_ROUTINES: [&str; 8] = ["memcmp", "bcmp", "memchr", "strcmp", "strncmp", "strlen", "strnlen", "strchr"];
/// So may a function that has one of these words in its name.
const CHECKSUMS: [&str; 5] = ["crc", "csum", "cksum", "checksum", "adler"];

impl Meanings<'_> {
    /// Whether the access belongs to a routine that sees its operand as bytes.
    pub fn is_bytewise(&self, index: usize, address: Value, size: u32) -> bool {
        let function = self.function;
        let call = function.innermost_call[index];
        let name = function.body.calls.get(call).map_or("", |call| call.name.trim_start_matches('_'));
        let sums = name.split('_').any(|word| CHECKSUMS.contains(&word.trim_end_matches(char::is_numeric)))
            && self
                .address_meaning(index)
                .is_some_and(|it| !it.pointers.is_empty() && it.pointers.iter().all(|it| self.is_plain(it)));
        if (sums || SCANNING_ROUTINES.contains(&name)) && size > 1 && !self.is_slot(address) {
            return self.address_meaning(index).is_some_and(|it| !it.is_on_stack() || call > 0);
        }
        if call == 0 {
            return false;
        }
        if BYTE_ROUTINES.contains(&name.strip_prefix("builtin_").unwrap_or(name)) {
            // The routine's own spills and counters are not what it copies.
            let mut variables = self.variables_at(&self.flow.points[index].origins, address);
            return !self.is_slot(address) || variables.any(|(home, _)| home.variable.call != call);
        }
        let own = self.hints(address, index).filter(|hint| hint.evidence == Evidence::Variable(call));
        let targets: Vec<_> = own.map(|hint| hint.target).collect();
        if targets.is_empty() || !targets.iter().all(|target| self.is_bytes(*target)) {
            return false;
        }
        if size == 1 && targets.iter().any(|target| *target != TypeId::VOID) {
            return true;
        }
        // An access through the only `void *` of a routine is a cast. With two of them it is a copy.
        let parameters = function.body.variables.iter().filter(|it| it.call == call && it.is_parameter);
        self.has_two_buffers(parameters) && self.copies(index)
    }

    pub fn has_two_buffers<'v>(&self, parameters: impl Iterator<Item = &'v Variable>) -> bool {
        parameters.filter(|it| self.function.pointee(it.ty).is_some_and(|target| self.is_bytes(target))).count() >= 2
    }

    /// Whether the instruction only loads, or stores something other than a constant.
    pub fn copies(&self, index: usize) -> bool {
        let instruction = &self.function.graph.instructions[index];
        let computes = instruction.rflags_modified() != 0 || instruction.mnemonic() == Mnemonic::Xchg;
        !computes && self.flow.points[index].operands.stored.is_none_or(|value| value.as_constant().is_none())
    }

    pub fn is_bytes(&self, ty: TypeId) -> bool {
        ty == TypeId::VOID || self.function.program.scalar_kind(ty) == Some(ScalarKind::Char)
    }

    /// Whether it points to a scalar or to `void`.
    fn is_plain(&self, pointer: &Pointer) -> bool {
        matches!(pointer.base, Base::Object(ty) if ty == TypeId::VOID || self.function.program.scalar_kind(ty).is_some())
    }

    /// An instruction that computes with a floating-point operand proves its type, whatever pointer is cast.
    /// A structure might hide a union there, so this goes for pointers to scalars and to `void` only.
    pub fn cast_to_float(&self, meaning: &Meaning, probe: Probe) -> Option<Part> {
        let program = self.function.program;
        let is_plain = |pointer: &Pointer| pointer.offset.constant == 0 && self.is_plain(pointer);
        let ty = [TypeId::FLOAT, TypeId::DOUBLE].into_iter().find(|ty| program.size_of(*ty) == probe.size)?;
        let is_cast = probe.is_float && !meaning.pointers.is_empty() && meaning.pointers.iter().all(is_plain);
        is_cast.then_some(Part::whole(ty, probe.size))
    }

    /// Whether the word that is moved contradicts the type of the place, in a place that is often cast.
    /// Nothing else betrays `*(void **)object = next`.
    pub fn suggests_cast(&self, index: usize, fit: &Fit, is_named: bool) -> bool {
        let program = self.function.program;
        let place = program.get(fit.parts[0].ty);
        let holds_addresses = place.size == self.function.word() as u32
            && matches!(place.kind, Kind::Base { kind: ScalarKind::Integer, .. } if place.name != "int");
        let is_first_member = fit.object.1 == 0 && !is_named;
        let is_often_cast = match fit.role {
            Role::Element => true,
            Role::Field => fit.parts.len() > 1 || is_first_member && !holds_addresses,
            Role::Local | Role::Parameter => false,
        };
        if !is_often_cast || fit.parts.iter().any(|part| part.in_union) {
            return false;
        }
        let operands = self.flow.points[index].operands;
        let targets = match (operands.stored, operands.loaded) {
            (Some(stored), None) => self.declared_targets(stored, index),
            // An integer that is loaded and then cast is common, and reading a pointer as one does no harm.
            (None, Some(loaded)) if place.scalar_kind() != Some(ScalarKind::Integer) => {
                self.hints(loaded, index).filter(|hint| hint.offset == 0).map(|hint| hint.target).collect()
            }
            _ => return false,
        };
        // `*word = (uintptr_t)p` means what it says, unless `p` points to such a word too and links a free list.
        if fit.object.0 == fit.parts[0].ty && holds_addresses {
            return targets.contains(&fit.object.0);
        }
        let suits = |target: &TypeId| matches!(place.kind, Kind::Pointer(own) if program.targets_related(own, *target));
        !targets.is_empty() && !targets.iter().any(suits)
    }

    /// Whether it is a fixed place in an array of words that a structure or a frame holds. Such arrays are often only
    /// room, as in `((struct window *)buffer)->rows`, and a real array is mostly indexed.
    pub fn may_lie_in_storage(&self, fit: &Fit, on_stack: bool) -> bool {
        let program = self.function.program;
        let is_held = match program.get(fit.object.0).kind {
            Kind::Record(_) => true,
            Kind::Array { .. } => on_stack,
            _ => false,
        };
        is_held
            && fit.role == Role::Element
            && !fit.is_indexed
            && may_be_storage(program, fit.parts[0].ty)
            && !program.is_vouched_for(fit.object.0)
    }

    /// Whether unoptimised code copies a number that is no address over a pointer, as it does from a compound literal.
    pub fn copies_number_over_pointer(&self, index: usize, fit: &Fit) -> bool {
        let (function, stored) = (self.function, self.flow.points[index].operands.stored);
        let number = stored.and_then(|value| self.flow.symbols.resolve(value).as_constant());
        let is_address = |number| function.global_at(number).is_some() || function.is_in_image(number);
        !function.is_optimised()
            && function.graph.instructions[index].op1_register().is_gpr()
            && function.program.scalar_kind(fit.parts[0].ty) == Some(ScalarKind::Pointer)
            && (number.is_some_and(|number| number != 0 && !is_address(number))
                || stored.is_some_and(|value| self.is_built_in_pieces(value)))
    }

    /// Whether a word was loaded from a place in the frame to which something narrower is stored, and which has no name.
    fn is_built_in_pieces(&self, value: Value) -> bool {
        let (symbols, points) = (&self.flow.symbols, &self.flow.points);
        let Definition::Load(load) = symbols.definition(symbols.resolve(value).symbol) else { return false };
        let is_nameless = |&slot: &Value| self.variables_at(&points[load].origins, slot).next().is_none();
        let slot = points[load].operands.address.filter(|&slot| symbols.is_on_stack(slot)).filter(is_nameless);
        slot.is_some()
            && points.iter().zip(&self.function.graph.instructions).take(load).any(|(point, instruction)| {
                point.operands.address == slot
                    && instruction.op0_kind() == OpKind::Memory
                    && instruction.memory_size().size() < self.function.word() as usize
            })
    }

    /// An array that one access does not fit is storage for something else. So its elements lose their
    /// types in all other accesses through the same pointer, too.
    pub fn distrust_storage(&self, sites: &mut [Site]) {
        let (symbols, points) = (&self.flow.symbols, &self.flow.points);
        // Unoptimised code loads a pointer from its variable anew for each access.
        let base = |index: usize| {
            let symbol = symbols.resolve(points[index].operands.address?).symbol;
            let Definition::Load(load) = symbols.definition(symbol) else { return Some(Value::of(symbol)) };
            let slot = points[load].operands.address.filter(|&slot| self.is_slot(slot));
            Some(slot.map_or(Value::of(symbol), |slot| symbols.resolve(slot)))
        };
        let mut storage = FxHashSet::default();
        for (index, site) in sites.iter().enumerate() {
            if site.access.parts.is_empty() && !site.access.bytewise && !site.access.on_stack {
                storage.extend(self.misfit_arrays(index).into_iter().map(|holder| (base(index), holder)));
            }
        }
        for (index, Site { access, .. }) in sites.iter_mut().enumerate() {
            let is_wide_element = access.role == Role::Element && access.parts.iter().any(|part| part.size > 1);
            if is_wide_element
                && !access.is_confirmed
                && access.object.is_some_and(|(holder, _)| storage.contains(&(base(index), holder)))
            {
                *access = AccessType { on_stack: access.on_stack, ..AccessType::default() };
            }
        }
    }

    /// The declared targets of an untyped access's pointer that have an array element where it lands.
    fn misfit_arrays(&self, index: usize) -> Vec<TypeId> {
        let (program, instruction) = (self.function.program, &self.function.graph.instructions[index]);
        let is_plain_access = instruction.memory_size().size() > 0 && !instruction.is_string_instruction();
        let Some(meaning) = self.address_meaning(index).filter(|_| is_plain_access) else { return Vec::new() };
        let holder = |pointer: &Pointer| {
            let (Base::Object(ty), at) = (pointer.base, pointer.offset.constant as u32) else { return None };
            let has_element =
                || program.leaves(ty, at..at.saturating_add(1)).iter().any(|it| it.in_array && it.size > 1);
            (program.scalar_kind(ty).is_some() || has_element()).then_some(ty)
        };
        meaning.pointers.iter().filter(|it| !it.is_weak && it.offset.is_fixed()).filter_map(holder).collect()
    }

    /// What a value is known to point to; `void` where it is only known to be a pointer.
    pub fn declared_targets(&self, value: Value, index: usize) -> Vec<TypeId> {
        let Some(meaning) = self.at(value, index) else { return Vec::new() };
        let target = |pointer: &Pointer| match pointer.base {
            Base::Object(ty) if pointer.offset.constant == 0 => ty,
            _ => TypeId::VOID,
        };
        let global = self.function.global_at(meaning.number.constant).map(|_| TypeId::VOID);
        meaning.pointers.iter().filter(|pointer| !pointer.is_weak).map(target).chain(global).collect()
    }
}
