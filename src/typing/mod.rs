//! From an instruction to the type of its access. The type never comes from what lies in memory.

use std::rc::Rc;

use smallvec::SmallVec;

use crate::debuginfo::{Pc, Program, TypeId};

/// What kind of place an access names, which decides whether a move through it can be a bytewise copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// A named scalar member, or a scalar with static storage.
    Field,
    /// An array element, or the target of a pointer to a scalar.
    #[default]
    Element,
    /// A scalar local, a spill, a saved register or an outgoing argument in the function's own frame.
    Local,
    /// A scalar argument that the caller left on the stack.
    Parameter,
}

/// One scalar that an access covers, wholly or in part.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Part {
    /// The scalar's first byte, relative to the access. Negative for the upper half of a `long long`.
    pub offset: i32,
    pub size: u32,
    pub ty: TypeId,
    /// The class that holds it directly, if that class must not be copied bitwise.
    pub bound: Option<TypeId>,
    pub bit_field: bool,
    /// It lies within a declared union, so parts of other members may cover the same bytes.
    pub in_union: bool,
}

/// The type of one memory operand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AccessType {
    /// Empty if the type is unknown. Bytes that no part covers are padding, or unknown.
    pub parts: SmallVec<[Part; 1]>,
    pub role: Role,
    /// The operand is known to lie in the function's own frame or arguments.
    pub on_stack: bool,
    /// The outermost type known to hold the operand, and the operand's offset in it, with any index taken as 0.
    pub object: Option<(TypeId, u32)>,
    /// The name of the local variable or parameter that holds the operand.
    pub variable: Option<Rc<str>>,
}

/// What the analysis knows of one instruction.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Site {
    /// The memory operand. For `movs` it is the source, and for `push reg`, `pop reg` and `stos` the implicit one.
    pub access: AccessType,
    /// The instruction belongs to a function that a compiler made, not to assembly.
    pub compiled: bool,
    /// It makes room for locals in a way other than `sub esp`: a `push` of a dead register, or the `mov esp` of `alloca`.
    pub allocates: bool,
    /// It sets `esp` to another place in the same frame, as `mov esp, ebp` does.
    pub stays_in_frame: bool,
    /// It lies in a constructor or an assignment operator, inlined or not, which may copy its members in bulk.
    pub in_copy_operation: bool,
    /// It is an `and` that masks a copy of `esp`, and the result is used as a pointer to this type.
    pub masks_esp: Option<TypeId>,
}

/// Analyses each function once, when its first instruction is asked for.
pub struct Typing {
    program: Rc<Program>,
}

impl Typing {
    pub fn new(program: Rc<Program>) -> Self {
        Self { program }
    }

    pub fn site(&mut self, pc: Pc) -> Site {
        todo!()
    }
}
