//! The terminator of a string that is one byte too long for its array.

use std::rc::Rc;

use crate::debuginfo::{Leaf, Program, ScalarKind};
use crate::typing::{Part, Site};

/// A one-byte store to the near end of a wider scalar beside an array of characters was meant for the array.
pub fn retype_off_by_one(site: &mut Rc<Site>, program: &Program) {
    let access = &site.access;
    let (Some((object, offset)), [part]) = (access.object, &access.parts[..]) else { return };
    let beside = match part.offset.unsigned_abs() {
        _ if part.size == 1 || part.bit_field || part.in_union => return,
        0 => offset.wrapping_sub(1),
        index if index + 1 == part.size => offset.wrapping_add(1),
        _ => return,
    };
    let leaves = program.leaves(object, beside..beside.saturating_add(1));
    if let [leaf @ Leaf { in_array: true, in_union: false, .. }] = leaves[..]
        && program.scalar_kind(leaf.ty) == Some(ScalarKind::Char)
    {
        Rc::make_mut(site).access.parts[0] = Part { offset: 0, size: 1, ty: leaf.ty, bound: None, ..*part };
    }
}
