//! Accesses to the variables in a function's own frame.

use std::rc::Rc;

use super::Role;
use super::fit::{Fit, Fitter, Probe};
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
        let home_at = |fitter: &Fitter, at: i32| self.home_at(index, Value::of(base).plus(at), &offset.strides, fitter);
        let mut fit = fitter.search(offset, |fitter, at| Some(home_at(fitter, at)?.1))?;
        let home = home_at(fitter, offset.constant).map(|(home, _)| home.variable);
        let address = Value::of(base).plus(offset.constant);
        if is_argument(address) && self.function.is_optimised() && !self.reads_argument(index, fitter.probe) {
            return None;
        }
        if self.function.program.scalar_kind(fit.object.0).is_some() {
            // Unoptimised 64-bit code puts its arguments in its own frame.
            let is_moved = self.function.word() == 8 && home.is_some_and(|it| it.is_parameter && it.call == 0);
            fit.role = if is_argument(address) || is_moved { Role::Parameter } else { Role::Local };
        }
        Some((fit, home.map(|it| it.name.clone())))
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
    pub fn variables_at(&self, origins: &Origins, address: Value) -> impl Iterator<Item = (&Home<'_>, u32)> {
        let is_taken = move |offset: u32| self.flow.escaped.contains(&address.plus((offset as i32).wrapping_neg()));
        self.function.frame.homes_at(origins, address).filter(move |(home, offset)| home.is_fixed || is_taken(*offset))
    }

    /// The variable in scope at a stack address, unless another that shares the slot may be meant and has other types.
    fn home_at(&self, index: usize, address: Value, strides: &[u32], fitter: &Fitter) -> Option<(&Home<'_>, Fit)> {
        let graph = &self.function.graph;
        let pc = graph.instructions[index].ip();
        // An optimiser merges an access into an instruction nearby, which may belong to another scope.
        let nearby = if self.function.is_optimised() { graph.stretch_around(index) } else { pc..pc };
        let is_near = |home: &Home| {
            home.in_scope(pc)
                || home.variable.scope.iter().any(|code| code.start < nearby.end && nearby.start < code.end)
        };
        let homes = self.variables_at(&self.flow.points[index].origins, address).filter(|(home, _)| is_near(home));
        let fits = homes.map(|(home, offset)| Some((home, fitter.in_object(home.variable.ty, offset, strides)?)));
        let fits: Vec<_> = fits.collect::<Option<_>>()?;
        let chosen = fits.iter().find(|(home, _)| home.in_scope(pc))?;
        fits.iter().all(|(_, fit)| fit.agrees_with(&chosen.1)).then(|| chosen.clone())
    }
}
