//! What a whole function or statement says about one of its moves.

use std::cell::RefCell;

use iced_x86::{Decoder, DecoderOptions, Instruction, OpKind};
use rustc_hash::FxHashMap;

use crate::address::Virt;
use crate::debuginfo::{Kind, Pc, Program, TypeId, UnitId};
use crate::source::Span;
use crate::typing::Typing;

/// A longer function is not searched.
const LONGEST_FUNCTION: u32 = 16 << 10;

#[derive(Default)]
pub struct Statements {
    assignments: RefCell<FxHashMap<(UnitId, Span), bool>>,
}

pub fn instructions_around(pc: Pc, program: &Program) -> Option<Vec<Instruction>> {
    let function = program.symbol_at(pc.address).filter(|symbol| symbol.size <= LONGEST_FUNCTION)?;
    let code = program.bytes_at(pc.file?, function.address.0).get(..function.size as usize)?;
    Some(
        Decoder::with_ip(8 * program.pointer_size(), code, function.address.0, DecoderOptions::NONE)
            .into_iter()
            .collect(),
    )
}

/// Whether the function around `pc` is known to have no loop, so that it copies nothing of any length.
pub fn is_straight(pc: Pc, program: &Program) -> bool {
    let leads_back = |it: &Instruction| {
        (it.is_jcc_short_or_near() || it.is_jmp_short_or_near())
            && it.ip() >= pc.address.0
            && it.near_branch_target() <= pc.address.0
    };
    instructions_around(pc, program).is_some_and(|instructions| !instructions.iter().any(leads_back))
}

/// A structure that the configuration binds. C lets `=` copy it, which C++ would refuse for a class.
pub fn is_declared_bound(class: TypeId, program: &Program) -> bool {
    matches!(&program.get(class).kind, Kind::Record(record) if record.is_trivially_copyable)
}

impl Statements {
    /// Whether `pc` is part of `a = b` on whole structures, or of passing or returning one, which compilers expand into
    /// moves of the members. If a statement that stores one thing stores two bound scalars, that thing is a structure.
    pub fn assigns_structure(&self, pc: Pc, program: &Program, typing: &Typing) -> bool {
        let Some(span) = program.span_at(pc) else { return false };
        *self.assignments.borrow_mut().entry(span.clone()).or_insert_with(|| {
            let is_function = |name: &str| {
                let body = || program.body(pc.file?, program.link_address(pc));
                !program.symbols_named(name).is_empty()
                    || body().is_some_and(|it| it.calls.iter().any(|call| call.name == name))
            };
            // What is called and is no function is a macro, which may store anything.
            if !program.statement_at(pc).is_some_and(|it| it.stores_one_thing() && it.callees().all(is_function)) {
                return false;
            }
            let instructions = instructions_around(pc, program).unwrap_or_default();
            let stores = instructions.iter().filter(|it| it.op_count() == 2 && it.op0_kind() == OpKind::Memory);
            let own = stores
                .map(|it| Pc { address: Virt(it.ip()), ..pc })
                .filter(|&pc| program.span_at(pc).as_ref() == Some(&span));
            let mut scalars = Vec::new();
            for site in own.map(|pc| typing.site(pc)) {
                let access = &site.access;
                let offset = access.object.map_or(0, |(_, offset)| offset);
                let bound = access.parts.iter().filter(|part| part.bound.is_some());
                scalars.extend(bound.map(|part| offset.wrapping_add_signed(part.offset)));
            }
            scalars.iter().any(|&offset| offset != scalars[0])
        })
    }
}
