//! The example of section 5 that type sensitivity is not monotone in the family.

use super::modification::T;
use super::{Counterexample, Model, Modification};
use crate::semantics::structures::LittleEndian;
use crate::semantics::{Address, Family, Set, Step};

/// Where the memory-mapped device writes.
const DEVICE: Address = 1;

/// Three growing families, each described, with a program in which it misses a device's write to address 1.
///
/// The first keeps objects at even addresses, so none is hit. The second also has a member without that alignment,
/// which lets a read meet the write and cannot tell. The third adds a member that can.
pub fn larger_family_detects_less() -> [(&'static str, Option<Counterexample>); 3] {
    let partial = LittleEndian::new(1).with_values(Set::range(0..=1));
    let aligned = Family::new().with(partial.clone().with_addresses(Set::fitting(1).multiples_of(2)));
    let relaxed = aligned.clone().with(LittleEndian::new(1));
    let repaired = relaxed.clone().with(partial);
    [
        ("one partial member, at even addresses only", device_miss(aligned)),
        ("and a total member, at any address", device_miss(relaxed)),
        ("and a partial member, at any address", device_miss(repaired)),
    ]
}

fn device_miss(family: Family) -> Option<Counterexample> {
    let model = Model::with_values(family, 1, vec![0]);
    model.objects().iter().filter(|object| object.contains(&DEVICE)).find_map(|object| {
        let (at, device) = (object.start, Step::Fill { at: DEVICE, len: 1, byte: 0xff });
        let program = vec![Step::Write { ty: T, at, value: 0 }, device, Step::Read { ty: T, at }];
        (!model.detects(object, &program, Modification::Constant)).then_some(Counterexample { program })
    })
}
