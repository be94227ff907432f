//! Finds the calls that led to the current instruction, for backtraces and for origins.

use std::hash::BuildHasher;

use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::guest::{linear, pointer_at, stack_pointer};
use super::scene::Scene;
use super::sites::Site;
use crate::address::Virt;
use crate::debuginfo::Pc;
use crate::machine::cpu::CS;
use crate::machine::observer::View;
use crate::shadow::context::{CONTEXT_DEPTH, Context};
use crate::shadow::origin::{Deed, Origin, Record};
use crate::shadow::tag::Tag;
use crate::typing::idioms::tail_calls::{start_of_call, tail_call};
use crate::typing::instruction::Flow;

const DEEPEST_BACKTRACE: usize = 32;
/// The search for the next return address gives up after a frame of this size.
const LARGEST_FRAME: u32 = 64 << 10;

impl Scene<'_> {
    /// The instruction at `pc`, then the calls that led to it.
    pub fn backtrace(&self, pc: Pc) -> Vec<Pc> {
        self.backtrace_in(self.view, pc)
    }

    /// The same with other registers.
    pub fn backtrace_in(&self, view: &View, pc: Pc) -> Vec<Pc> {
        // Frame information ends at assembly, and the contexts end at a frame that was copied or made up.
        let (unwound, followed) = (self.unwound_callers(view, pc), self.followed_callers(view, DEEPEST_BACKTRACE));
        std::iter::once(pc).chain(if unwound.len() > followed.len() { unwound } else { followed }).collect()
    }

    fn unwound_callers(&self, view: &View, mut pc: Pc) -> SmallVec<[Pc; 8]> {
        let mut regs = view.cpu.regs.map(Some);
        let mut callers = SmallVec::new();
        while callers.len() < DEEPEST_BACKTRACE
            && let Some((return_address, outer)) = self.program.unwind(pc, &regs, &|at, into| view.read(at, into))
        {
            pc = self.pc_at(return_address.minus(1));
            if pc.file.is_none() {
                break;
            }
            callers.push(pc);
            regs = outer;
        }
        callers
    }

    fn followed_callers(&self, view: &View, most: usize) -> SmallVec<[Pc; 8]> {
        self.frames(view).take(most).map(|(_, caller)| self.pc_at(caller)).collect()
    }

    /// The slots of the live return addresses, innermost first, each with an address within its call.
    pub fn frames<'s>(&'s self, view: &'s View) -> impl Iterator<Item = (Virt, Virt)> + 's {
        let (mut context, mut next) = (self.shadow.context, stack_pointer(view));
        std::iter::from_fn(move || {
            let mut found = self.return_slots(next, if context.callers() == 0 { 0 } else { LARGEST_FRAME }, view);
            let (slot, tag, outer, address) = found.find(|&(_, _, outer, address)| {
                outer.after_call(Context::mark(address.0)).callers() == context.callers()
            })?;
            (context, next) = (outer, slot.plus(view.cpu.word()));
            Some((slot, linear(CS, address.minus(u32::from(tag != Tag::INTERRUPTED)), view)))
        })
        .fuse()
    }

    /// The words from `start` on that calls have pushed: each with its tag, the context before it, and its value.
    fn return_slots<'s>(
        &'s self,
        start: Virt,
        len: u32,
        view: &'s View,
    ) -> impl Iterator<Item = (Virt, Tag, Context, Virt)> + 's {
        let (word, mut page) = (view.cpu.word(), None);
        let slots = (0..len / word).map(move |index| start.plus(index * word)).map_while(move |slot| {
            if page.is_none() || slot.offset_in_page() < word {
                page = view.translate(slot.minus(slot.offset_in_page()));
            }
            Some((slot, page?.plus(slot.offset_in_page())))
        });
        slots.filter_map(move |(slot, at)| {
            let tag = Some(self.shadow.memory.get(at).tag).filter(|tag| tag.is_return())?;
            Some((slot, tag, self.shadow.saved_context(at)?, pointer_at(slot, view)?))
        })
    }

    /// The context of the function that runs on the stack from `top` on. It serves after a return through a word that
    /// no call pushed, as in a rebuilt interrupt frame.
    pub fn context_above(&self, top: Virt) -> Context {
        const SEARCHED: u32 = 512;
        let nearest = self.return_slots(top, SEARCHED.min(self.stacks.height_above(top)), self.view).next();
        nearest.map_or(Context::default(), |(_, _, outer, address)| outer.after_call(Context::mark(address.0)))
    }

    /// The instruction to blame for what the current one does: itself, or the call of the routine that it is part of.
    pub fn blamed_for(&mut self, site: &Site) -> Pc {
        let origin = site.is_in_routine.then(|| self.routine_origin(site));
        origin.and_then(|origin| self.shadow.origins.get(origin).blamed()).unwrap_or(site.pc)
    }

    /// The same with the calls that led to it.
    pub fn backtrace_for(&mut self, site: &Site) -> Vec<Pc> {
        if !site.is_in_routine {
            return self.backtrace(site.pc);
        }
        let origin = self.routine_origin(site);
        self.blamed_backtrace(origin)
    }

    fn routine_origin(&mut self, site: &Site) -> Origin {
        self.find_origin(site, Deed::COPY, site.transfer.as_ref().is_some_and(|transfer| transfer.is_for_user))
    }

    /// The line that an origin of the current instruction blames, then all the calls that led there.
    pub fn blamed_backtrace(&self, origin: Origin) -> Vec<Pc> {
        let record = self.shadow.origins.get(origin);
        let (known, all) = (&record.backtrace[record.helpers..], self.backtrace(self.pc_at(self.view.cpu.pc())));
        let shared = all.iter().position(|pc| known.iter().take(2).any(|own| own == pc));
        match shared {
            Some(index) => known.iter().take_while(|&pc| *pc != all[index]).chain(&all[index..]).copied().collect(),
            None => known.to_vec(),
        }
    }

    /// The origin of unspecified bytes once the current instruction has moved them.
    pub fn carried(&mut self, site: &Site, origin: Origin) -> Origin {
        let source = self.shadow.origins.source(origin);
        if self.shadow.origins.may_carry() { self.origin(site, Deed::Carried(source)) } else { source }
    }

    /// The origin of what the current instruction is about to do.
    pub fn origin(&mut self, site: &Site, deed: Deed) -> Origin {
        self.find_origin(site, deed, false)
    }

    /// The same at the first instruction of a function, for what its caller is to be blamed for.
    pub fn origin_in_caller(&mut self, site: &Site, deed: Deed) -> Origin {
        let origin = self.find_origin(site, deed, true);
        if !self.shadow.origins.get(origin).is_all_library {
            return origin;
        }
        // Rust allocates and frees many calls deep in its library, so all the callers must tell these origins apart.
        let callers = self.followed_callers(self.view, DEEPEST_BACKTRACE);
        let context = Context(FxBuildHasher.hash_one(&callers));
        self.shadow.origins.find(site.id, context, deed).unwrap_or_else(|| {
            let record = Record {
                backtrace: [site.pc].into_iter().chain(callers).collect(),
                ..*self.shadow.origins.get(origin)
            };
            self.shadow.origins.add_keyed(site.id, context, record)
        })
    }

    #[inline]
    fn find_origin(&mut self, site: &Site, deed: Deed, for_caller: bool) -> Origin {
        let context = self.shadow.context;
        if let Some(origin) = self.shadow.origins.find(site.id, context, deed) {
            return origin;
        }
        let affordable = self.shadow.origins.affordable(deed);
        if affordable != deed {
            return self.find_origin(site, affordable, for_caller);
        }
        let record = self.record(site, deed, for_caller);
        self.shadow.origins.add_keyed(site.id, context, record)
    }

    fn record(&self, site: &Site, deed: Deed, for_caller: bool) -> Record {
        let (typing, view) = (&self.sites.typing, self.view);
        let is_routine = |pc: &Pc| typing.copy_routines.at(*pc).is_some();
        let mut record = Record::new(deed, &[site.pc]);
        record.backtrace.extend(self.followed_callers(view, CONTEXT_DEPTH));
        let callers = record.backtrace.len() - 1;
        // A routine may leave its string instruction to a function of its own.
        let is_string = matches!(site.flow, Flow::CopyString | Flow::FillString(_));
        let delegated = usize::from(is_string && callers > 1 && is_routine(&record.backtrace[1]));
        let routines = record.backtrace[delegated..callers].iter().take_while(|pc| is_routine(pc));
        record.helpers = if for_caller { callers.min(1) } else { delegated + routines.count() };
        record.in_copy_operation = match record.helpers {
            0 => site.typing.in_copy_operation,
            outside => {
                let (inner, call) = (record.backtrace[outside - 1], record.backtrace[outside]);
                let jump = tail_call(inner, call, self.program, &|at, into| view.read(at, into));
                record.backtrace.insert_many(outside, jump);
                typing.site(jump.unwrap_or(start_of_call(call))).in_copy_operation
            }
        };
        let is_library = |pc: &Pc| self.program.is_in_rust_library(*pc);
        record.is_all_library =
            for_caller && callers == CONTEXT_DEPTH && record.backtrace[1..].iter().rev().all(is_library);
        record.in_allocator = self.shadow.context.is_in_allocator();
        record
    }
}
