//! Finds the block at the program counter, and decodes it if it is new.

use std::ptr::NonNull;

use iced_x86::{FlowControl, Instruction, Mnemonic};
use smallvec::SmallVec;

use super::blocks::{BLOCK_LENGTH, Block, Context, Detail, Key, Op};
use super::fast;
use crate::address::{PAGE_SIZE, Phys, Virt};
use crate::machine::cpu::decode::{Decoded, LONGEST, Undecodable, decode};
use crate::machine::cpu::fault::Fault;
use crate::machine::cpu::paging::Intent;
use crate::machine::observer::{Code, Observer};
use crate::machine::ram::Ram;
use crate::machine::{Engine, Machine, Stop};

/// Past this many ops the cache starts afresh. That is some 400 MiB, and more code than a kernel has.
const MOST_OPS: usize = 1 << 20;

type Listing = SmallVec<[Decoded; 16]>;

/// Why there is no instruction to run.
enum Miss {
    Fault(Box<Fault>),
    NoMemory(Phys),
}

impl From<Box<Fault>> for Miss {
    fn from(fault: Box<Fault>) -> Self {
        Self::Fault(fault)
    }
}

impl<O: Observer> Machine<O> {
    /// The instruction at `ip`. If there is none, its fault has been delivered or a stop is waiting.
    #[inline]
    pub(super) fn fetch(&mut self, context: Context) -> Option<NonNull<Op<O>>> {
        self.drop_outdated();
        self.runner.blocks.enter(context, self.internals.tlb.epoch());
        self.runner.blocks.jump(self.cpu.ip).or_else(|| self.fetch_through_paging(context))
    }

    #[inline]
    pub(super) fn drop_outdated(&mut self) {
        while let Some(page) = self.internals.code.take_outdated() {
            self.runner.blocks.drop_page(page, &mut self.observer);
            self.runner.translator.drop_page(page);
        }
    }

    fn fetch_through_paging(&mut self, context: Context) -> Option<NonNull<Op<O>>> {
        match self.find_block(context) {
            Ok(op) => return Some(op),
            Err(Miss::Fault(fault)) => self.fail(*fault),
            Err(Miss::NoMemory(at)) => {
                let problem =
                    format!("the guest jumped to {} (physical {at}), where there is no memory", self.cpu.pc());
                self.runner.stops.push_back(Stop::Unsupported(problem));
            }
        }
        None
    }

    fn find_block(&mut self, context: Context) -> Result<NonNull<Op<O>>, Miss> {
        let pc = self.cpu.pc();
        let key = Key { ip: self.cpu.ip, phys: self.code_at(pc)?, context };
        loop {
            // A walk sets accessed bits, which may lie in code.
            self.drop_outdated();
            self.runner.blocks.enter(context, self.internals.tlb.epoch());
            match self.runner.blocks.find(key) {
                Some((op, None)) => return Ok(op),
                Some((op, Some(second))) if self.code_at(self.cpu.after(pc, pc.left_in_page()))? == second => {
                    return Ok(op);
                }
                Some(_) => self.internals.code.outdate(key.phys.low() / PAGE_SIZE),
                None if self.runner.blocks.size() > MOST_OPS => self.internals.code.outdate_all(),
                None if self.runner.blocks.is_due_for_sweep() => self.runner.blocks.sweep(&mut self.observer),
                None => self.add_block(key)?,
            }
        }
    }

    #[inline]
    fn code_at(&mut self, at: Virt) -> Result<Phys, Miss> {
        let user = self.cpu.in_user_ring();
        let phys = self.processor().translate(at, Intent::Fetch, user)?;
        self.ram.get(phys, phys.left_in_page()).map(|_| phys).ok_or(Miss::NoMemory(phys))
    }

    fn add_block(&mut self, key: Key) -> Result<(), Miss> {
        tracing::trace!(pc = %self.cpu.pc(), "new block");
        let (mut ip, mut used) = (key.ip, 0);
        let mut code = Listing::new();
        while code.len() < BLOCK_LENGTH && used < key.phys.left_in_page() {
            let bytes = code_bytes(&self.ram, key.phys.plus(used));
            let decoded = match decode(bytes, ip, &self.cpu, &mut self.runner.factory) {
                Ok(decoded) => decoded,
                Err(_) if used > 0 => break,
                Err(Undecodable::Truncated) => return self.add_crossing_block(key),
                Err(Undecodable::Invalid) => return Err(Fault::invalid_opcode().into()),
            };
            let goes_on = is_followed_by_code(&decoded.instruction);
            (ip, used) = (decoded.next_ip(), used + decoded.instruction.len() as u32);
            code.push(decoded);
            if !goes_on {
                break;
            }
        }
        self.internals.code.mark(key.phys, used);
        let ops = self.bind(key, code, ip);
        self.runner.blocks.insert(key, Block::new(ops, None));
        Ok(())
    }

    fn add_crossing_block(&mut self, key: Key) -> Result<(), Miss> {
        let in_first = key.phys.left_in_page();
        let second = self.code_at(self.cpu.after(key.context.linear(key.ip), in_first))?;
        let bytes = [code_bytes(&self.ram, key.phys), code_bytes(&self.ram, second)].concat();
        let decoded =
            decode(&bytes, key.ip, &self.cpu, &mut self.runner.factory).map_err(|_| Fault::invalid_opcode())?;
        self.drop_outdated();
        self.internals.code.mark(key.phys, in_first);
        self.internals.code.mark(second, decoded.instruction.len() as u32 - in_first);
        let end = decoded.next_ip();
        let ops = self.bind(key, Listing::from_iter([decoded]), end);
        self.runner.blocks.insert(key, Block::new(ops, Some(second)));
        Ok(())
    }

    fn choose(&self, decoded: &Decoded, context: Context) -> fast::Choice<O> {
        let breakpoint = self.runner.debugger.breaks_at(context, decoded.instruction.ip());
        match self.runner.engine {
            Engine::Fast if breakpoint => fast::choose(decoded, context.mode).on_general_path(),
            Engine::Fast => fast::choose(decoded, context.mode),
            Engine::Unicorn => fast::Choice::unknown(),
        }
    }

    /// Gives each instruction its site and its handler, and adds the mark that goes on at `end`.
    fn bind(&mut self, key: Key, code: Listing, end: u64) -> Vec<Op<O>> {
        let Key { context, .. } = key;
        let in_page = |ip| context.linear(ip).0 ^ context.linear(key.ip).0 < PAGE_SIZE.into();
        let (mut ops, length) = (Vec::with_capacity(code.len() + 1), code.len());
        for (index, decoded) in code.into_iter().enumerate() {
            let (instruction, choice) = (&decoded.instruction, self.choose(&decoded, context));
            let (pc, phys) =
                (context.linear(instruction.ip()), key.phys.plus(instruction.ip().wrapping_sub(key.ip) as u32));
            let breakpoint = self.runner.debugger.breaks_at(context, instruction.ip());
            let (observer, view) = self.inspect();
            let site = observer.bind(&Code { instruction, pc, phys, kernel: context.mode.kernel() }, &view);
            ops.push(Op {
                handler: choice.handler,
                interest: O::interest(&site),
                args: choice.args,
                through: index as u8 + 1,
                remaining: (length - index) as u8,
                may_link: in_page(choice.args.immediate),
                computes: choice.staged.is_some() && fast::only_computes(&decoded),
                patience: self.runner.translator.patience(),
                link: None,
                ip: instruction.ip(),
                translated: None,
                detours: [0; 2],
                site: Some(site),
                detail: Some(Detail { decoded, phys, staged: choice.staged, breakpoint }),
            });
        }
        let fast::Choice { handler, args, .. } = fast::Choice::end_mark(end);
        let (through, may_link) = (ops.len() as u8, in_page(end));
        ops.push(Op {
            handler,
            interest: 0,
            args,
            through,
            remaining: 0,
            may_link,
            computes: false,
            patience: self.runner.translator.patience(),
            link: None,
            ip: end,
            translated: None,
            detours: [0; 2],
            site: None,
            detail: None,
        });
        ops
    }
}

/// The bytes that an instruction at `at` can have in its page.
fn code_bytes(ram: &Ram, at: Phys) -> &[u8] {
    ram.get(at, at.left_in_page().min(LONGEST as u32)).unwrap_or_default()
}

/// Much that follows a jump never runs. Data may follow what never returns, and if that were decoded, each store to it
/// would outdate the page.
fn is_followed_by_code(instruction: &Instruction) -> bool {
    instruction.flow_control() == FlowControl::Next && !matches!(instruction.mnemonic(), Mnemonic::Hlt | Mnemonic::Out)
}
