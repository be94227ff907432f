//! Each assumption has a switch, lets a habit of correct code through, and has a blind spot.

use std::collections::BTreeSet;
use std::fs;

use tysem::semantics::Assumption;

use crate::support::{Guest, fixture};

fn guest() -> Guest {
    Guest::cpp(&fs::read_to_string(fixture("assumptions.cpp")).unwrap())
}

/// The functions of the fixture in which a read is reported.
fn reported(guest: &Guest, args: &[&str]) -> BTreeSet<String> {
    let outcome = guest.run(args);
    let readers = outcome.findings().iter().map(|finding| finding["read"]["function"].as_str().unwrap().to_owned());
    readers.filter(|name| name.ends_with("_habit") || name.ends_with("_blind")).collect()
}

fn readers_of(assumption: Assumption) -> BTreeSet<String> {
    ["habit", "blind"].map(|role| format!("{}_{role}", assumption.name().replace('-', "_"))).into()
}

#[test]
fn the_defaults_let_every_habit_and_every_blind_spot_through() {
    guest().run(&[]).with_status(0);
}

#[test]
fn each_switch_reveals_just_its_own_reads() {
    let guest = guest();
    for &assumption in Assumption::ALL {
        assert_eq!(reported(&guest, &["--no-assume", assumption.name()]), readers_of(assumption), "{assumption}");
    }
}

#[test]
fn strict_drops_them_all_and_each_can_be_made_again() {
    let guest = guest();
    let all: BTreeSet<_> = Assumption::ALL.iter().copied().flat_map(readers_of).collect();
    assert_eq!(reported(&guest, &["--strict"]), all);
    for &assumption in Assumption::ALL {
        let others = &all - &readers_of(assumption);
        assert_eq!(reported(&guest, &["--strict", "--assume", assumption.name()]), others, "{assumption}");
    }
}

#[test]
fn the_manual_has_each_blind_spot() {
    let manual = include_str!("../../docs/structures.md").replace('`', "");
    for assumption in Assumption::ALL {
        let row = format!("| {assumption} | {} | {} |", assumption.lets_through(), assumption.blind_spot());
        assert!(manual.contains(&row), "{row}");
    }
}
