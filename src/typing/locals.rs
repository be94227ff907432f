//! Accesses to the variables in a function's own frame.

use std::rc::Rc;

use super::Role;
use super::fit::{Fit, Fitter, Probe, search};
use super::frame::{Home, Origins};
use super::meaning::Meanings;
use super::offset::Offset;
use super::value::{Cell, Definition, Symbol, Value, is_argument};

impl Meanings<'_> {
    /// Whether the address is a fixed place in the frame.
    pub fn is_slot(&self, address: Value) -> bool {
        self.flow.symbols.is_on_stack(self.flow.symbols.resolve(address))
    }

    /// The access at an offset from a stack base, with the name of its variable.
    pub fn in_frame(
        &self,
        index: usize,
        base: Symbol,
        offset: &Offset,
        fitter: &Fitter,
    ) -> Option<(Fit, Option<Rc<str>>)> {
        let origins = self.flow.points[index].origins;
        let pc = self.function.graph.instructions[index].ip32();
        let home_at = |at: i32| self.home_at(origins, pc, Value::of(base).plus(at), &offset.strides, fitter);
        let mut fit = search(offset, |at| Some(home_at(at)?.1))?;
        let variable = home_at(offset.constant).map(|(home, _)| home.variable.name.clone());
        let address = Value::of(base).plus(offset.constant);
        if is_argument(address) && self.function.is_optimised() && !self.reads_argument(index, fitter.probe) {
            return None;
        }
        if self.function.program.scalar_kind(fit.object.0).is_some() {
            fit.role = if is_argument(address) { Role::Parameter } else { Role::Local };
        }
        Some((fit, variable))
    }

    /// Optimised code reuses the slots of its arguments, for spills and for the arguments of a tail call.
    fn reads_argument(&self, index: usize, probe: Probe) -> bool {
        let is_entry = |value: Value| {
            let value = self.flow.symbols.resolve(value);
            matches!(self.flow.symbols.definition(value.symbol), Definition::Entry(Cell::Slot(_)))
        };
        !probe.writes && self.flow.points[index].operands.loaded.is_none_or(is_entry)
    }

    /// The variables that live at a stack address, in scope or not, and are not merely spilled there.
    pub fn variables_at(&self, origins: Origins, address: Value) -> impl Iterator<Item = (&Home<'_>, u32)> {
        let is_taken = move |offset: u32| self.flow.escaped.contains(&address.plus((offset as i32).wrapping_neg()));
        self.function.frame.homes_at(origins, address).filter(move |(home, offset)| home.is_fixed || is_taken(*offset))
    }

    /// The variable in scope at a stack address, unless another that shares the slot has other types.
    fn home_at(
        &self,
        origins: Origins,
        pc: u32,
        address: Value,
        strides: &[u32],
        fitter: &Fitter,
    ) -> Option<(&Home<'_>, Fit)> {
        let is_optimised = self.function.is_optimised();
        // Optimised code moves instructions out of their scopes, so there all variables count.
        let mut homes = self.variables_at(origins, address).filter(|it| is_optimised || it.0.in_scope(pc));
        let fit_of = |(home, offset)| Some((home, fitter.in_object(Home::ty(home), offset, strides)?));
        let mut chosen = fit_of(homes.next()?)?;
        for other in homes.map(fit_of) {
            let other = other.filter(|other| other.1.agrees_with(&chosen.1))?;
            if !chosen.0.in_scope(pc) {
                chosen = other;
            }
        }
        Some(chosen).filter(|(home, _)| home.in_scope(pc))
    }
}
