//! A function's instructions, cut into blocks and joined by control flow.

use std::ops::Range;

use iced_x86::{CodeSize, FlowControl, Instruction, Mnemonic, OpKind, Register};
use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::dominators::{Dominators, Subtree, reverse_postorder};
use super::routine::{Routines, is_esp};

/// How far before an indirect jump its table's address is looked for. Unoptimised code needs five.
const TABLE_LOOK_BACK: usize = 6;
const MAX_TABLE_ENTRIES: usize = 4096;
/// No instruction is taken to move further than this.
const MAX_STRETCH: usize = 64;

pub type Edges = SmallVec<[usize; 2]>;

pub struct Block {
    pub instructions: Range<usize>,
    pub predecessors: Edges,
}

/// Where a block stands among the dominators and the post-dominators.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    before: Subtree,
    after: Subtree,
}

impl Standing {
    /// Whether every run through this block also passes the other, before or after.
    pub fn always_passes(self, other: Self) -> bool {
        // Each block has a root that reaches it, so it dominates itself.
        other.before.dominates(self.before) | other.after.dominates(self.after)
    }
}

pub struct Graph {
    /// By address.
    pub instructions: Vec<Instruction>,
    pub blocks: Vec<Block>,
    block_of: Vec<usize>,
    pub entry: usize,
    /// All blocks; apart from loops, each comes after its predecessors.
    pub order: Vec<usize>,
    position: Vec<usize>,
    in_loop: Vec<bool>,
    dominators: Dominators,
    post_dominators: Dominators,
}

impl Graph {
    pub fn new(instructions: Vec<Instruction>, entry: u64, routines: &mut Routines) -> Option<Self> {
        let entry = index_of(&instructions, entry)?;
        let targets = targets(&instructions, routines);
        let mut leads = vec![false; instructions.len()];
        (leads[0], leads[entry]) = (true, true);
        for (index, targets) in
            targets.iter().enumerate().filter(|(index, targets)| !matches!(targets[..], [next] if next == index + 1))
        {
            for leader in targets.iter().copied().chain([index + 1]).filter(|it| *it < instructions.len()) {
                leads[leader] = true;
            }
        }
        let (mut blocks, mut block_of) = (Vec::<Block>::new(), Vec::with_capacity(leads.len()));
        for (index, leads) in leads.into_iter().enumerate() {
            if leads {
                blocks.push(Block { instructions: index..index, predecessors: Edges::new() });
            }
            blocks.last_mut()?.instructions.end += 1;
            block_of.push(blocks.len() - 1);
        }
        let entry = block_of[entry];
        let last = |block: &Block| block.instructions.end - 1;
        let mut successors: Vec<Edges> =
            blocks.iter().map(|block| targets[last(block)].iter().map(|it| block_of[*it]).collect()).collect();

        // Code that no known edge reaches is padding, a landing pad, or a label in inline assembly.
        // It is analysed from scratch, and must not spoil what is known of the code that it runs into.
        let (order, roots) = reverse_postorder(&successors, [entry].into_iter().chain(0..blocks.len()));
        let mut position = vec![0; blocks.len()];
        for (place, &block) in order.iter().enumerate() {
            position[block] = place;
            successors[block].retain(|next| roots[*next] == roots[block]);
        }
        let mut predecessors = vec![Edges::new(); blocks.len()];
        for &block in &order {
            successors[block].iter().for_each(|next| predecessors[*next].push(block));
        }
        let returns = |block: &usize| {
            let flow = instructions[last(&blocks[*block])].flow_control();
            successors[*block].is_empty() && !matches!(flow, FlowControl::Call | FlowControl::Exception)
        };
        let in_loop = blocks_in_loops(&order, &predecessors);
        let dominators = Dominators::new(&successors, &predecessors, roots);
        let post_dominators = Dominators::new(&predecessors, &successors, (0..blocks.len()).filter(returns).collect());
        for (block, predecessors) in blocks.iter_mut().zip(predecessors) {
            block.predecessors = predecessors;
        }
        Some(Self { instructions, blocks, block_of, entry, order, position, in_loop, dominators, post_dominators })
    }

    pub fn last_of(&self, block: usize) -> usize {
        self.blocks[block].instructions.end - 1
    }

    /// Sorts instructions as `order` does blocks.
    pub fn place_of(&self, instruction: usize) -> (usize, usize) {
        (self.position[self.block_of[instruction]], instruction)
    }

    pub fn is_back_edge(&self, from: usize, to: usize) -> bool {
        self.position[from] >= self.position[to]
    }

    pub fn is_in_loop(&self, instruction: usize) -> bool {
        self.in_loop[self.block_of[instruction]]
    }

    /// Whether every run through the instruction `site` also passes `other`, before or after.
    pub fn always_passes(&self, site: usize, other: usize) -> bool {
        self.standing(site).always_passes(self.standing(other))
    }

    pub fn standing(&self, instruction: usize) -> Standing {
        let block = self.block_of[instruction];
        Standing { before: self.dominators.subtree(block), after: self.post_dominators.subtree(block) }
    }

    /// The code around an instruction up to the nearest calls and branches, within which compilers reorder freely.
    pub fn stretch_around(&self, index: usize) -> Range<u64> {
        let block = &self.blocks[self.block_of[index]].instructions;
        let is_no_call = |it: &&Instruction| it.mnemonic() != Mnemonic::Call;
        let before = self.instructions[block.start..index].iter().rev().take(MAX_STRETCH).take_while(is_no_call);
        let after = self.instructions[index + 1..block.end].iter().take(MAX_STRETCH).take_while(is_no_call);
        let own = &self.instructions[index];
        before.last().unwrap_or(own).ip()..after.last().unwrap_or(own).next_ip()
    }

    /// The instructions within a range of addresses.
    pub fn indices_in(&self, code: &Range<u64>) -> Range<usize> {
        let first_from = |address| self.instructions.partition_point(|it| it.ip() < address);
        first_from(code.start)..first_from(code.end)
    }
}

/// By Kosaraju's method: in reverse postorder, what leads to a block and is not yet taken lies on a cycle with it.
fn blocks_in_loops(order: &[usize], predecessors: &[Edges]) -> Vec<bool> {
    let (mut in_loop, mut is_taken) = (vec![false; order.len()], vec![false; order.len()]);
    for &head in order {
        let mut pending = if is_taken[head] { Vec::new() } else { predecessors[head].to_vec() };
        while let Some(block) = pending.pop() {
            if !std::mem::replace(&mut is_taken[block], true) {
                in_loop[block] = true;
                pending.extend(&predecessors[block]);
            }
        }
        is_taken[head] = true;
    }
    in_loop
}

fn index_of(instructions: &[Instruction], address: u64) -> Option<usize> {
    instructions.binary_search_by_key(&address, Instruction::ip).ok()
}

/// Where control can go from each instruction.
fn targets(instructions: &[Instruction], routines: &mut Routines) -> Vec<Edges> {
    let tables = JumpTables::find(instructions, routines);
    let targets_of = |(index, instruction): (usize, &Instruction)| {
        let follows = instructions.get(index + 1).is_some_and(|next| next.ip() == instruction.next_ip());
        let next = follows.then_some(index + 1);
        let taken = || direct_target(instruction).and_then(|target| index_of(instructions, target));
        match instruction.flow_control() {
            FlowControl::Return | FlowControl::Exception => Edges::new(),
            FlowControl::UnconditionalBranch => taken().into_iter().collect(),
            FlowControl::ConditionalBranch => next.into_iter().chain(taken()).collect(),
            FlowControl::IndirectBranch => tables.targets(index, routines),
            FlowControl::Call if routines.called_by(instruction).is_some_and(|callee| !callee.returns) => Edges::new(),
            _ => next.into_iter().collect(),
        }
    };
    instructions.iter().enumerate().map(targets_of).collect()
}

pub fn direct_target(instruction: &Instruction) -> Option<u64> {
    matches!(instruction.op0_kind(), OpKind::NearBranch32 | OpKind::NearBranch64)
        .then(|| instruction.near_branch_target())
}

#[derive(Clone, Copy)]
struct Table {
    /// The lower half of its address, and of what its entries are relative to.
    start: u32,
    base: u32,
    entry_size: usize,
}

struct JumpTables<'a> {
    instructions: &'a [Instruction],
    /// Each indirect jump with its table.
    tables: Vec<(usize, Table)>,
}

impl<'a> JumpTables<'a> {
    fn find(instructions: &'a [Instruction], routines: &Routines) -> Self {
        let mut found = Self { instructions, tables: Vec::new() };
        let bases = [Some(0), global_offset_table(instructions)];
        for (jump, instruction) in instructions.iter().enumerate().filter(|(_, it)| it.is_jmp_near_indirect()) {
            let entry_size = if instruction.code_size() == CodeSize::Code64 { 8 } else { 4 };
            let before = instructions[..=jump].iter().rev();
            let constants = before.clone().take(TABLE_LOOK_BACK).filter_map(address_constant);
            let from = |it: u32| {
                bases.into_iter().flatten().map(move |base| Table { start: it.wrapping_add(base), base, entry_size })
            };
            // In position-independent 64-bit code the entries count from their table, whose address may be taken early.
            let taken =
                before.take(MAX_STRETCH).filter(|it| it.mnemonic() == Mnemonic::Lea && it.is_ip_rel_memory_operand());
            let relative = taken.filter_map(address_constant).map(|start| Table { start, base: start, entry_size: 4 });
            let table =
                constants.flat_map(from).chain(relative).find(|it| found.entries(*it, routines).next().is_some());
            found.tables.extend(table.map(|table| (jump, table)));
        }
        found
    }

    fn entries(&self, table: Table, routines: &Routines) -> impl Iterator<Item = usize> {
        let entries = routines.bytes_at(routines.widened(table.start)).chunks_exact(table.entry_size);
        let upper = self.instructions[0].ip() & !u64::from(u32::MAX);
        let target = move |entry: &[u8]| {
            index_of(
                self.instructions,
                upper | u64::from(u32::from_le_bytes(*entry.first_chunk()?).wrapping_add(table.base)),
            )
        };
        entries.take(MAX_TABLE_ENTRIES).map_while(target)
    }

    fn targets(&self, jump: usize, routines: &Routines) -> Edges {
        let Some(&(_, table)) = self.tables.iter().find(|it| it.0 == jump) else { return Edges::new() };
        let next =
            self.tables.iter().map(|it| it.1.start).filter(|other| *other > table.start).min().unwrap_or(u32::MAX);
        let mut seen = FxHashSet::default();
        self.entries(table, routines)
            .take((next - table.start) as usize / table.entry_size)
            .filter(|it| seen.insert(*it))
            .collect()
    }
}

/// The lower half of a displacement or an addend that might be an address.
fn address_constant(instruction: &Instruction) -> Option<u32> {
    if instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
        return (!is_esp(instruction.memory_base())).then(|| instruction.memory_displacement32());
    }
    let is_long = matches!(instruction.op1_kind(), OpKind::Immediate32 | OpKind::Immediate32to64 | OpKind::Immediate64);
    is_long.then(|| instruction.immediate(1) as u32)
}

/// Position-independent code adds a constant to the return address of a call to find its data.
fn global_offset_table(instructions: &[Instruction]) -> Option<u32> {
    instructions.iter().enumerate().filter(|(_, it)| it.is_call_near()).find_map(|(index, call)| {
        let add = instructions[index + 1..].iter().find(|it| it.mnemonic() != Mnemonic::Pop)?;
        let adds = add.mnemonic() == Mnemonic::Add && add.op1_kind() == OpKind::Immediate32;
        (adds && add.op0_register() != Register::ESP).then(|| call.next_ip32().wrapping_add(add.immediate32()))
    })
}
