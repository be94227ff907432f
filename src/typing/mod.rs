//! From an instruction to the type of its access. The type never comes from what lies in memory.
//!
//! A function is analysed in three steps. `flow` gives each address a symbolic value and collects
//! `hints` on what the symbols point to. `meaning` carries those through sums, loads and merges.
//! `access` fits each operand to the types that its address may have, and keeps what they agree on.
//! `written` asks the source, which shows the casts. Where that says nothing, `casts` and `reuse` take the type from
//! an access that may hide one, and `uses` gives a coarse type to one that has none.
//!
//! [`instruction`] and [`idioms`] have the rest of what can be known of an instruction without running it.

mod access;
mod casts;
mod dominators;
mod fit;
mod flow;
mod frame;
mod function;
mod graph;
mod hints;
pub mod idioms;
pub mod instruction;
mod listing;
mod locals;
mod meaning;
mod merge;
mod offset;
mod outline;
mod pointer;
pub mod reach;
mod reuse;
mod routine;
mod sites;
#[cfg(test)]
mod tests;
mod transfer;
mod uses;
mod value;
mod words;
mod written;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use iced_x86::Instruction;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::debuginfo::{FileId, Pc, Program, TypeId};
use flow::Flow;
use function::Function;
use graph::Graph;
use meaning::Meanings;
use outline::Outline;
pub use outline::{Local, Passed, survives_calls};
use routine::{Routine, Routines, looks_like_assembly};

/// A function is not analysed if its instructions times its variables exceed this.
const MAX_WORK: usize = 1 << 28;

/// What kind of place an access names, which decides whether a move through it can be a bytewise copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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

impl Part {
    /// A scalar by itself, which the access covers exactly.
    fn whole(ty: TypeId, size: u32) -> Self {
        Self { offset: 0, size, ty, bound: None, bit_field: false, in_union: false }
    }
}

/// The type of one memory operand.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct AccessType {
    /// Empty if the type is unknown. Bytes that no part covers are padding, or unknown.
    pub parts: SmallVec<[Part; 1]>,
    pub role: Role,
    /// The operand is known to lie in the function's own frame or arguments.
    pub on_stack: bool,
    /// The outermost type known to hold the operand, and the operand's offset in it, with any index taken as 0.
    pub object: Option<(TypeId, u32)>,
    /// An index or a loop moves it within that type, or to its neighbours.
    pub is_indexed: bool,
    /// The source has been read for it, so no sign of a cast counts.
    pub is_confirmed: bool,
    /// The name of the local variable or parameter that holds the operand.
    pub variable: Option<Rc<str>>,
    /// It belongs to an inlined `memcpy` or the like, so it moves bytes however wide it is.
    pub bytewise: bool,
    pub words: Option<Words>,
}

/// What an untyped move of more than a byte does, through a `void *` or a `char *`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Words {
    /// It copies if it lies in a loop, and else is a cast.
    MayBeCopied,
    /// Its function takes two such pointers.
    Copied,
    /// It is one of several stores of one repeated byte.
    Filled,
}

/// What the analysis knows of one instruction. Most are like many others, with which they share it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Site {
    /// The memory operand. For `movs` it is the source, and for `push reg`, `pop reg` and `stos` the implicit one.
    pub access: AccessType,
    /// The instruction belongs to a function that a compiler made, not to assembly.
    pub compiled: bool,
    /// It makes room for locals in a way other than `sub esp`: a `push` of a dead register, or the `mov esp` of `alloca`.
    pub allocates: bool,
    /// It sets `esp` to another place in the same frame, as `mov esp, ebp` does.
    pub stays_in_frame: bool,
    /// It lies in a constructor or an assignment operator of this class, inlined or not, which may copy in bulk.
    pub in_copy_operation: Option<TypeId>,
    /// It stores a byte of unknown type, in no loop, as the end of a compiler's own copy does.
    pub stores_last_byte: bool,
    /// It returns, and other code may still point at variables within this many bytes below the return address.
    pub ends_variables: u32,
    /// It is an `and` that masks a copy of `esp`, and the result is used as a pointer to this type.
    pub masks_esp: Option<TypeId>,
    /// The object that its access is meant for.
    pub reach: Option<Rc<reach::Reach>>,
    /// It is a call, whose result is taken to point to this many bytes.
    pub result_size: u32,
    /// It is a call, and its result is thrown away.
    pub drops_result: bool,
    /// It moves something to the global at this link address.
    pub stores_to: Option<u64>,
}

struct Analysed {
    /// The lower halves of the link addresses whose sites say more than `plain` does, ascending, and those sites.
    addresses: Box<[u32]>,
    sites: Box<[Rc<Site>]>,
    plain: Rc<Site>,
    outline: Rc<Outline>,
    entry: u64,
    record_arguments: Vec<(u32, TypeId)>,
}

/// The end of a range of code, and its function.
type Covered = (u64, Rc<Analysed>);
/// Code that belongs to one function alone.
type Stretch = (FileId, Range<u64>, Rc<Analysed>);

/// Analyses each function once, when its first instruction is asked for.
pub struct Typing {
    program: Rc<Program>,
    pub copy_routines: idioms::routines::Routines,
    statements: idioms::Statements,
    routines: RefCell<FxHashMap<FileId, Routines>>,
    /// Each range of code by its start.
    analysed: RefCell<BTreeMap<(FileId, u64), Covered>>,
    /// The code around the address that was asked for last.
    latest: RefCell<Option<Stretch>>,
    distinct: RefCell<FxHashSet<Rc<Site>>>,
    /// The site of an instruction in no function.
    unknown: Rc<Site>,
}

impl Typing {
    /// `copy_routines` names the functions that copy or fill for their callers, besides those of the C library.
    pub fn new(program: Rc<Program>, copy_routines: Vec<String>) -> Self {
        let copy_routines = idioms::routines::Routines::new(program.clone(), copy_routines);
        let (statements, routines, analysed, latest, distinct, unknown) = Default::default();
        Self { program, copy_routines, statements, routines, analysed, latest, distinct, unknown }
    }

    pub fn site(&self, pc: Pc) -> Rc<Site> {
        let address = self.program.link_address(pc);
        let Some(function) = pc.file.and_then(|file| self.function_at(file, address)) else {
            return self.unknown.clone();
        };
        function
            .addresses
            .binary_search(&(address as u32))
            .map_or(&function.plain, |index| &function.sites[index])
            .clone()
    }

    fn shared(&self, site: Site) -> Rc<Site> {
        let mut distinct = self.distinct.borrow_mut();
        distinct.get(&site).cloned().unwrap_or_else(|| {
            let site = Rc::new(site);
            distinct.insert(site.clone());
            site
        })
    }

    /// If a function starts at `pc`, the structures that it takes by value, with their offsets among its arguments.
    fn record_arguments(&self, pc: Pc) -> Vec<(u32, TypeId)> {
        let address = self.program.link_address(pc);
        let function = pc.file.and_then(|file| self.function_at(file, address));
        function.filter(|it| it.entry == address).map_or(Vec::new(), |it| it.record_arguments.clone())
    }

    fn function_at(&self, file: FileId, address: u64) -> Option<Rc<Analysed>> {
        if let Some((_, _, function)) =
            self.latest.borrow().as_ref().filter(|it| it.0 == file && it.1.contains(&address))
        {
            return Some(function.clone());
        }
        let analysed = self.analysed.borrow();
        let before = analysed.range((file, 0)..=(file, address)).next_back();
        let Some((&(_, start), (end, function))) = before.filter(|(_, (end, _))| address < *end) else {
            drop(analysed);
            self.latest.take();
            return self.add_function(file, address);
        };
        let inner = analysed.range((file, address + 1)..(file, *end)).next();
        self.latest.replace(Some((file, start..inner.map_or(*end, |(&(_, next), _)| next), function.clone())));
        Some(function.clone())
    }

    fn add_function(&self, file: FileId, address: u64) -> Option<Rc<Analysed>> {
        let (mut analysed, mut routines) = (self.analysed.borrow_mut(), self.routines.borrow_mut());
        let program = &self.program;
        let routines = routines.entry(file).or_insert_with(|| Routines::new(program.clone(), file));
        let routine = routines.around(address)?;
        let instructions = routines.decode(&routine.code, routine.word);
        // Where compiled code has DWARF, the rest is assembly or as good as that.
        let compiled =
            routine.signature.is_some() || !program.describes_functions(file) && !looks_like_assembly(&instructions);
        let (mut sites, outline) =
            compiled.then(|| analyse(self, routines, &routine, instructions)).flatten().unwrap_or_default();
        let record_arguments = frame::record_arguments(program, &routine);
        sites.sort_by_key(|(address, _)| *address as u32);
        let function = Rc::new(Analysed {
            addresses: sites.iter().map(|(address, _)| *address as u32).collect(),
            sites: sites.into_iter().map(|(_, site)| site).collect(),
            plain: self.shared(Site { compiled, ..Site::default() }),
            outline: Rc::new(outline),
            entry: routine.entry,
            record_arguments,
        });
        analysed.extend(routine.code.iter().map(|code| ((file, code.start), (code.end, function.clone()))));
        Some(function)
    }
}

/// The sites that say more than that they are compiled, with their link addresses.
type Sites = Vec<(u64, Rc<Site>)>;

fn analyse(
    typing: &Typing,
    routines: &mut Routines,
    routine: &Routine,
    instructions: Vec<Instruction>,
) -> Option<(Sites, Outline)> {
    let (program, file) = (&*typing.program, routines.file);
    let body = program.body(file, routine.entry).unwrap_or_default();
    if body.variables.len().saturating_mul(instructions.len()) > MAX_WORK {
        return None;
    }
    let function = Function::new(program, file, routine, &body, Graph::new(instructions, routine.entry, routines)?);
    let flow = Flow::of(&function, routines)?;
    let meanings = Meanings::solve(&function, &flow, routines);
    let sites = meanings.sites();
    let instructions = &function.graph.instructions;
    if tracing::enabled!(tracing::Level::TRACE) {
        tracing::trace!("{}:", body.calls.first().map_or("a function without DWARF", |call| &call.name));
        listing::listing(program, instructions, &sites).lines().for_each(|line| tracing::trace!("{line}"));
    }
    let plain = Site { compiled: true, ..Site::default() };
    let sites = instructions.iter().map(Instruction::ip).zip(sites).filter(|(_, site)| *site != plain);
    Some((sites.map(|(address, site)| (address, typing.shared(site))).collect(), meanings.outline()))
}
