//! What the checker knows of each instruction, and how often it ran.

mod bind;
mod shape;

use std::hash::BuildHasher;
use std::rc::Rc;

use hashbrown::HashTable;
use iced_x86::{Instruction, InstructionInfoFactory};
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

pub use shape::{Expected, Place, Shape};

use super::objects::windows::WindowId;
use super::settings::{Check, Settings};
use crate::debuginfo::{Pc, Program};
use crate::machine::cpu::ESP;
use crate::semantics::Assumptions;
use crate::shadow::SiteId;
use crate::shadow::origin::Origin;
use crate::shadow::registers::alert;
use crate::typing::idioms::transfers::Transfer;
use crate::typing::instruction::{EspChange, Flow, Operand, Uses};
use crate::typing::{self, Typing};

/// Sites with equal shapes get equal verdicts on equal tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShapeId(pub u32);

/// A big kernel has hundreds of thousands, so they share their larger parts.
pub struct Site {
    pub id: SiteId,
    pub pc: Pc,
    instruction: Instruction,
    pub flow: Flow,
    pub uses: Rc<Uses>,
    pub typing: Rc<typing::Site>,
    /// The shapes of the memory that it reads and writes. One that it does not have is empty.
    pub read: Rc<Shape>,
    pub write: Rc<Shape>,
    pub read_id: ShapeId,
    pub reads_memory: bool,
    pub writes_memory: bool,
    pub esp: EspChange,
    /// The origin of what it does to its own stack frame, which needs no callers.
    pub frame_origin: Option<Origin>,
    /// The value that it loads becomes `esp`.
    pub feeds_esp: bool,
    /// It stores a byte of unknown type, in no loop, as the end of a compiler's own copy does.
    pub is_tail_of_copy: bool,
    /// It stores a register to the top of the stack, and a `ret` follows, as in a retpoline.
    pub redirects_return: bool,
    /// It is the entry of a copy routine.
    pub enters_copy: bool,
    /// It lies in a routine that copies or fills for its caller, or is the entry of one that copies for a user.
    pub is_in_routine: bool,
    /// It is the entry of a routine whose arguments say which bytes it will touch.
    pub transfer: Option<Box<Transfer>>,
    /// It is a string instruction with a `rep` prefix.
    pub repeats: bool,
    /// Its accesses pass on the quick path only within this window.
    pub window: WindowId,
    /// It stores a pointer to an object, which is noted in this column.
    pub column: Option<u8>,
    /// Zeros decode as what it reads, under any regular tags.
    pub zero_passes: bool,
    pub is_traced: bool,
    /// A rule has asked to see each run of it.
    pub is_wanted: bool,
    /// The quick path has no outcome for what it does.
    pub is_irregular: bool,
    pub accesses: u8,
    pub typed_accesses: u8,
    /// Its operand counts for the share of typed accesses outside the stack.
    pub is_data: bool,
}

pub struct Sites {
    pub program: Rc<Program>,
    pub typing: Typing,
    has_types: bool,
    assumptions: Assumptions,
    checks_aliases: bool,
    finds_stale: bool,
    /// Runs are counted for instructions that touch no memory, too.
    pub counts_all: bool,
    all: Vec<Rc<Site>>,
    runs: Vec<u64>,
    /// By address and instruction.
    known: HashTable<SiteId>,
    shapes: FxHashMap<Rc<Shape>, ShapeId>,
    no_shape: Rc<Shape>,
    uses: FxHashSet<Rc<Uses>>,
    info: InstructionInfoFactory,
}

impl Sites {
    pub fn new(program: Rc<Program>, settings: &Settings) -> Self {
        let no_shape = Rc::<Shape>::default();
        Self {
            typing: Typing::new(program.clone(), settings.copy_routines.clone()),
            has_types: program.has_types(),
            assumptions: settings.assumptions,
            checks_aliases: settings.checks_aliases(),
            finds_stale: settings.checks(Check::StalePointer),
            counts_all: false,
            all: Vec::new(),
            runs: Vec::new(),
            known: HashTable::new(),
            shapes: FxHashMap::from_iter([(no_shape.clone(), ShapeId::default())]),
            no_shape,
            uses: FxHashSet::default(),
            info: InstructionInfoFactory::new(),
            program,
        }
    }

    #[inline]
    pub fn get(&self, id: SiteId) -> Option<&Rc<Site>> {
        self.all.get(id.0 as usize)
    }

    pub fn find(&self, pc: Pc, instruction: Instruction) -> Option<&Rc<Site>> {
        let mut sites = self.known.iter_hash(hash(pc, &instruction)).map(|id| &self.all[id.0 as usize]);
        sites.find(|site| site.pc == pc && site.instruction == instruction)
    }

    fn next_id(&self) -> SiteId {
        SiteId(self.all.len() as u32)
    }

    pub fn add(&mut self, site: Site) -> Rc<Site> {
        let (site, hash) = (Rc::new(site), |site: &Site| hash(site.pc, &site.instruction));
        self.known.insert_unique(hash(&site), site.id, |id| hash(&self.all[id.0 as usize]));
        self.all.push(site.clone());
        self.runs.push(0);
        site
    }

    /// Replaces a shape by the first that was equal to it.
    fn share_shape(&mut self, shape: &mut Rc<Shape>) -> ShapeId {
        if let Some((known, &id)) = self.shapes.get_key_value(shape) {
            *shape = known.clone();
            return id;
        }
        let id = ShapeId(self.shapes.len() as u32);
        self.shapes.insert(shape.clone(), id);
        id
    }

    fn share_uses(&mut self, uses: Uses) -> Rc<Uses> {
        self.uses.get(&uses).cloned().unwrap_or_else(|| {
            let uses = Rc::new(uses);
            self.uses.insert(uses.clone());
            uses
        })
    }

    pub fn count(&mut self, id: SiteId, runs: u64) {
        if let Some(total) = self.runs.get_mut(id.0 as usize) {
            *total += runs;
        }
    }

    pub fn counted(&self) -> impl Iterator<Item = (&Rc<Site>, u64)> {
        self.all.iter().zip(self.runs.iter().copied())
    }
}

fn hash(pc: Pc, instruction: &Instruction) -> u64 {
    FxBuildHasher.hash_one((pc, instruction))
}

impl Site {
    /// Whether it never takes the quick path.
    pub fn is_always_followed(&self) -> bool {
        self.is_irregular || self.is_wanted || self.is_traced
    }

    pub fn pushes(&self) -> bool {
        self.writes_memory && self.uses.written() & 1 << ESP != 0
    }

    /// Whether what it writes lies in its own frame.
    pub fn is_on_stack(&self) -> bool {
        matches!(self.write.place, Place::Local | Place::Parameter)
            || self.typing.access.on_stack
            || self.uses.addresses & 1 << ESP != 0
    }

    pub fn interest(&self) -> u64 {
        let (read, written) = (self.uses.read(), self.uses.written());
        // The quick methods see to bytes in transit in the register that they load or store.
        let in_transit = match self.flow {
            Flow::Nothing => 0,
            Flow::Move { to: Operand::Gpr(to), from: Operand::Memory, .. } if to.offset == 0 => {
                written & !(1 << to.index)
            }
            Flow::Move { to: Operand::Memory, .. } => written,
            Flow::Move { .. } | Flow::Exchange(..) | Flow::ConditionalMove { .. } | Flow::PushAll => read | written,
            _ => written,
        };
        let when = |condition: bool, bits: u64| if condition { bits } else { 0 };
        u64::from(read | written)
            | u64::from(in_transit) << alert::TRANSIT_SHIFT
            | when(self.uses.conditions_read | self.uses.conditions_changed != 0, alert::FLAGS)
            | when(self.reads_memory || self.writes_memory, alert::WATCHING)
            | when(self.is_always_followed() || self.flow == Flow::CoprocessorState, alert::ALWAYS)
            | self.coprocessor_interest()
    }

    /// The alert bits of the x87 and of the vector registers that it uses.
    pub fn coprocessor_interest(&self) -> u64 {
        let is_x87 = matches!(self.flow, Flow::X87Push { .. } | Flow::X87Store { .. } | Flow::X87Compute);
        self.uses.inputs.iter().chain(&self.uses.outputs).fold(if is_x87 { alert::X87 } else { 0 }, |bits, operand| {
            match *operand {
                Operand::Vector(index) => bits | alert::vector(index),
                Operand::X87(_) => bits | alert::X87,
                _ => bits,
            }
        })
    }
}
