//! The shadow by itself, with no machine and no rules.

use super::loads::Load;
use super::registers::{Fault, alert};
use super::*;
use crate::address::Virt;
use crate::machine::observer::{Access, Direction};
use crate::typing::instruction::Gpr;

const SLOT: Phys = Phys(0x1100);

fn shadow() -> Shadow {
    Shadow::new(1 << 16)
}

fn load(instruction: u64) -> Load {
    let access = Access { direction: Direction::Read, virt: Virt(0), phys: SLOT, next_page: SLOT, size: 4 };
    Load::without_bytes(SiteId(0), access, instruction)
}

fn unset_lane(shadow: &mut Shadow) -> Lane {
    let load = Some(shadow.loads.add(load(0)));
    Lane { fault: Some(Fault::Unset), origin: Origin(9), load, ..Lane::in_transit(Tag::UNSET, 4) }
}

#[test]
fn a_return_address_leads_back_to_its_callers_until_it_is_overwritten() {
    let mut shadow = shadow();
    shadow.enter_call(SLOT, 4, Tag::RETURN, 0x1234);
    let outer = shadow.context;
    shadow.enter_call(SLOT.minus(16), 4, Tag::RETURN, 0x5678);
    assert_ne!(shadow.context, outer);
    assert_eq!(shadow.saved_context(SLOT.minus(16)), Some(outer));
    assert_eq!(shadow.resolved(SLOT), Cell::UNKNOWN);
    shadow.memory.set(SLOT.plus(3), Cell::DEVICE);
    assert_eq!(shadow.saved_context(SLOT), None);
}

#[test]
fn a_context_tells_only_its_nearest_callers_apart() {
    let after = |calls: &[u64]| calls.iter().fold(Context::default(), |it, &call| it.after_call(Context::mark(call)));
    assert_eq!(after(&[1, 3, 4, 5, 6]), after(&[2, 3, 4, 5, 6]));
    assert_ne!(after(&[1, 4, 5, 6]), after(&[2, 4, 5, 6]));
    assert!((0..9).fold(after(&[1]).in_allocator(), Context::after_call).is_in_allocator());
}

#[test]
fn a_local_gives_back_the_lane_that_it_holds() {
    let mut shadow = shadow();
    let (heavy, light) = (unset_lane(&mut shadow), Lane::in_transit(Tag::FILL, 2));
    for (lane, seen) in [(heavy, Cell { tag: Tag::UNSET, origin: Origin(9) }), (light, Cell::UNKNOWN)] {
        let cell = shadow.hold(SLOT, &lane);
        shadow.memory.set(SLOT, cell);
        assert_eq!(shadow.held_lane(SLOT, cell), Some(lane));
        assert_eq!(shadow.resolved(SLOT), seen);
    }
}

#[test]
fn the_alert_names_the_registers_that_are_not_plain() {
    let mut shadow = shadow();
    let lane = unset_lane(&mut shadow);
    let registers = &mut shadow.registers;
    registers.set_general(Gpr { index: 1, offset: 1, size: 1 }, &[lane]);
    registers.set_general(Gpr { size: 4, ..Gpr::whole(2) }, &[Lane::in_transit(Tag::FILL, 4); 4]);
    registers.move_general(Gpr::whole(3), Gpr::whole(1));
    assert_eq!(registers.alert, alert::ALWAYS | 0b1010 | 0b100 << alert::TRANSIT_SHIFT);
    assert_eq!(registers.general(Gpr::whole(3))[..2], [Lane::PLAIN, lane]);
    registers.clear();
    assert!(registers.general(Gpr::whole(3)).iter().all(Lane::is_plain));
}

#[test]
fn an_old_load_is_forgotten_rather_than_mistaken() {
    let mut loads = loads::Loads::default();
    let ids: Vec<_> = (0..20_000).map(|instruction| loads.add(load(instruction))).collect();
    assert!(loads.get(ids[0]).is_none());
    assert_eq!(loads.get(ids[19_999]).map(|load| load.instruction), Some(19_999));
}

#[test]
fn variables_end_no_further_down_than_their_page() {
    let mut shadow = shadow();
    shadow.memory.fill(Phys(0), 0x2000, Cell::DEVICE);
    shadow.end_variables(SLOT, 0x200, Origin(9));
    let tags = [0xfff, 0x1000, 0x10ff, 0x1100].map(|at| shadow.memory.get(Phys(at)).tag);
    assert_eq!(tags, [Tag::FOREIGN, Tag::UNSET, Tag::UNSET, Tag::FOREIGN]);
}

#[test]
fn only_a_write_of_four_bytes_clears_the_upper_half() {
    let mut shadow = shadow();
    let lane = unset_lane(&mut shadow);
    let registers = &mut shadow.registers;
    registers.set_general(Gpr::whole(12), &[lane; 8]);
    registers.set_general(Gpr { size: 2, ..Gpr::whole(12) }, &[Lane::PLAIN; 2]);
    assert_eq!(registers.general(Gpr::whole(12))[7], lane);
    registers.set_general(Gpr { size: 4, ..Gpr::whole(12) }, &[Lane::PLAIN; 4]);
    assert_eq!(registers.alert, alert::ALWAYS);
}

#[test]
fn a_copy_takes_apart_just_the_scalars_that_reach_past_its_ends() {
    use crate::debuginfo::{ScalarKind, TypeId};
    let (mut random, mut all) = (fastrand::Rng::with_seed(1), tag::Tags::new());
    let mut scalar = |size| all.of(tag::Scalar { ty: TypeId::CHAR, kind: ScalarKind::Integer, size, bound: None });
    let firsts = [1, 2, 4, 8, 12, 16].map(|size| (scalar(size).unwrap(), size));
    for _ in 0..300 {
        let scalars: Vec<_> = (0..40).map(|_| firsts[random.usize(..6)]).collect();
        let bytes = scalars.iter().flat_map(|&(first, size)| (0..size).map(move |byte| (first.plus(byte), byte, size)));
        let bytes: Vec<_> = bytes.skip(random.usize(..20)).take(random.usize(2..64)).collect();
        let (mut tags, len): (Vec<_>, _) = (bytes.iter().map(|byte| byte.0).collect(), bytes.len() as u32);
        all.copy(&mut tags, 0, len);
        for (offset, (tag, (own, byte, size))) in (0..).zip(tags.into_iter().zip(bytes)) {
            assert_eq!(tag, if byte <= offset && offset - byte + size <= len { own } else { own.copied() });
        }
    }
}
