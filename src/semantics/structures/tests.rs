//! The shipped structures obey Definition 1, and detect what the paper says.

use std::sync::Arc;

use super::*;
use crate::semantics::{Attachment, Scalar, SemanticStructure, Set, Structure, check_laws};

const NAMES: &[&str] = &[
    "bool-gcc",
    "bool-0-1",
    "bool-2-3",
    "little-endian",
    "parity",
    "address-keyed:0xffffffff",
    "reject:0x2",
    "reject:0x2@0x1",
    "protect:0x2@0x1",
];

fn named(name: &str, size: usize) -> Structure {
    name.parse::<BuiltIn>().unwrap().with_size(size).unwrap()
}

fn decodes(structure: &Structure, bytes: &[u8], address: u32) -> bool {
    structure.from_byte(bytes, address, false).is_ok()
}

#[test]
fn every_built_in_structure_obeys_the_laws_and_keeps_its_name() {
    for name in NAMES {
        for size in [1, 2, 4, 8] {
            let structure = named(name, size);
            assert_eq!(structure.name(), *name);
            assert_eq!(check_laws(structure.as_ref()).err(), None, "{name} with size {size}");
        }
    }
}

#[test]
fn the_bools_have_the_domains_of_section_2() {
    let domain = |name| (0..=255).filter(|&byte| decodes(&named(name, 1), &[byte], 0)).collect::<Vec<_>>();
    assert_eq!(domain("bool-gcc").len(), 256);
    assert_eq!(domain("bool-0-1"), [0, 1]);
    assert_eq!(domain("bool-2-3"), [2, 3]);
    assert_eq!(Bool::TWO_THREE.to_byte(1, 0).bytes, [2]);
}

#[test]
fn parity_detects_each_flipped_bit() {
    let parity = named("parity", 2);
    for bit in 0..16 {
        let mut bytes = parity.to_byte(1234, 0).bytes;
        bytes[bit / 8] ^= 1 << (bit % 8);
        assert!(!decodes(&parity, &bytes, 0));
    }
}

#[test]
fn the_closure_is_lawful_and_rejects_every_list() {
    let closure = Permuted::closure(&named("bool-0-1", 1), &[2]);
    assert!(closure.members().iter().all(|member| check_laws(member.as_ref()).is_ok()));
    assert!((0..=255).all(|byte| closure.undefined_for(&[byte], 0, false).is_some()));
}

#[test]
fn some_key_detects_a_copy_between_any_two_addresses() {
    for (from, to) in [(0x1000, 0x2000), (0x1000, 0x1004), (0x10_0000, 0xc010_0000)] {
        let keys = (0..32).map(|bit| named(&format!("address-keyed:{}", 1u32 << bit), 2));
        assert!(keys.into_iter().any(|keyed| !decodes(&keyed, &keyed.to_byte(5, from).bytes, to)));
    }
}

/// The argument of section 4.3.1, for a copy of the value 5 from address 0 to address 1.
#[test]
fn a_first_bit_that_stays_intact_betrays_a_copy() {
    let base: Structure = Arc::new(LittleEndian::new(1).with_values(Set::range(0..=127)));
    let marked = |address, value| Arc::new(Marked::in_first_bit(base.clone(), address, value)) as Structure;
    let survives =
        |structure: &Structure, first_bit| decodes(structure, &[structure.to_byte(5, 0).bytes[0] & !1 | first_bit], 1);
    assert!(check_laws(marked(1, 5).as_ref()).is_ok());
    assert!(!survives(&marked(1, 5), 0));
    assert!(survives(&marked(1, 5), 1));
    assert!(!survives(&marked(1, 6), 1) && !survives(&marked(0, 5), 1));
}

#[test]
fn constraints_reject_with_a_reason() {
    let reason = |constraints: &Constraints, value: i16| {
        let scalar = Scalar { size: 2, enumerators: vec![("Idle".into(), 40)] };
        let structure = constraints.for_scalar(&scalar).unwrap();
        assert!(check_laws(structure.as_ref()).is_ok());
        structure.from_byte(&value.to_le_bytes(), 0, false).err().map(|reason| reason.to_string())
    };
    let allowed = Constraints { ranges: vec![(-2, 5)], values: vec![9], enumerators: true, ..Constraints::default() };
    assert!([-2, -1, 0, 5, 9, 40].iter().all(|&value| reason(&allowed, value).is_none()));
    assert_eq!(reason(&allowed, 6).unwrap(), "6 (0x6) is not among -2 to 5, 9, Idle");
    assert!(reason(&allowed, -3).is_some());

    let bits = Constraints { alignment: Some(4), reserved_bits: 0x180, ..Constraints::default() };
    assert_eq!(reason(&bits, 0x204), None);
    assert_eq!(reason(&bits, 0x202).unwrap(), "0x202 is not a multiple of 4");
    assert_eq!(reason(&bits, 0x304).unwrap(), "0x304 has the reserved bits 0x100 set");
}

#[test]
fn constraints_that_make_no_sense_are_refused() {
    let error = |constraints: Constraints| constraints.with_size(1).unwrap_err().to_string();
    let base = Constraints::default;
    assert_eq!(error(Constraints { ranges: vec![(3, 1)], ..base() }), "the range from 3 to 1 is empty");
    assert_eq!(error(Constraints { values: vec![256], ..base() }), "256 does not fit a scalar of size 1");
    assert_eq!(error(Constraints { alignment: Some(0), ..base() }), "an alignment must be at least 1");
    assert!(error(Constraints { enumerators: true, ..base() }).contains("enumeration"));
}

#[test]
fn an_attachment_reads_back_as_it_is_shown() {
    let text = "list<TCB> *=reject:0x2a@0x1000";
    assert_eq!(text.parse::<Attachment>().unwrap().to_string(), text);
    assert!("bool".parse::<Attachment>().unwrap_err().to_string().contains("TARGET=STRUCTURE"));
    assert!("bool=reject:".parse::<Attachment>().unwrap_err().to_string().starts_with("unknown structure `reject:`"));
    assert!("reject:0x100".parse::<BuiltIn>().unwrap().with_size(1).is_err());
}
