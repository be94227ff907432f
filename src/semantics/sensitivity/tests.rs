//! The paper's claims about sensitivity. Each expected value is taken from its text.

use super::*;
use crate::semantics::structures::Parity;
use crate::semantics::{Assumption, Class, Step};

fn missed(model: &Model) -> Vec<Modification> {
    Modification::ALL.iter().copied().filter(|&modification| model.miss(modification).is_some()).collect()
}

fn unmet(model: &Model) -> Vec<Lemma> {
    Lemma::ALL.iter().copied().filter(|&lemma| model.unmet(lemma).is_some()).collect()
}

fn model(family: Family) -> Model {
    Model::new(family).unwrap()
}

#[test]
fn the_variants_miss_what_section_4_says() {
    use Modification::{Alias, Copy, Restore};
    assert_eq!(missed(&Model::of_variant(Variant::Plain)), [Copy, Alias, Restore]);
    assert_eq!(missed(&Model::of_variant(Variant::Address)), [Restore]);
    assert_eq!(missed(&Model::of_variant(Variant::Protected)), []);
}

#[test]
fn only_the_protected_variant_meets_lemma_6() {
    let copies = [Lemma::BitwiseCopy, Lemma::EachBitwiseCopy];
    assert_eq!(unmet(&Model::of_variant(Variant::Plain)), copies);
    assert_eq!(unmet(&Model::of_variant(Variant::Address)), copies);
    assert_eq!(unmet(&Model::of_variant(Variant::Protected)), [Lemma::BitwiseCopy]);
}

#[test]
fn one_bit_meets_lemma_6_as_printed_for_two_values_but_not_for_three() {
    let protected = |values: &[Value]| {
        let base = Arc::new(LittleEndian::new(1).with_values(Set::of(values.iter().copied())));
        let keyed: Structure = Arc::new(AddressKeyed::new(base, Address::MAX));
        model(Marked::family(&keyed, 0..USED, BitAddress(0)))
    };
    assert_eq!(protected(&[0, 0x10]).unmet(Lemma::BitwiseCopy), None);
    let three = protected(&[0, 0x10, 0x20]);
    assert!(three.unmet(Lemma::BitwiseCopy).is_some());
    assert_eq!(three.unmet(Lemma::EachBitwiseCopy), None);
}

#[test]
fn the_bool_families_of_section_2() {
    let gcc = Family::new().with(Bool::GCC);
    assert_eq!(missed(&model(gcc.clone())), Modification::ALL);

    let zero_one = model(gcc.clone().with(Bool::ZERO_ONE));
    assert_eq!(zero_one.unmet(Lemma::UnspecifiedMemory), None);
    assert_eq!(zero_one.unmet(Lemma::ConstantBytes).unwrap(), "no member is always undefined for 0x00 at 0");
    let miss = zero_one.miss(Modification::Constant).unwrap();
    assert_eq!(miss.to_string(), "write T 0 at 0; fill 0..1 with 0x00; read T at 0");

    let all = model(gcc.with(Bool::ZERO_ONE).with(Bool::TWO_THREE));
    assert_eq!(all.unmet(Lemma::ConstantBytes), None);
    assert_eq!(all.miss(Modification::Constant), None);
}

#[test]
fn parity_is_sensitive_to_unspecified_memory_only() {
    let parity = model(Family::new().with(Parity::new(2)));
    assert_eq!(unmet(&parity), Lemma::ALL[1..]);
    assert_eq!(missed(&parity), Modification::ALL[1..]);
}

#[test]
fn each_condition_is_sufficient_on_random_families() {
    let pool = Model::of_variant(Variant::Protected);
    let mut random = fastrand::Rng::with_seed(2012);
    let mut met = Vec::new();
    for _ in 0..40 {
        let size = 1 << random.usize(..9);
        let family = random.choose_multiple(pool.family().members().iter().cloned(), size).into_iter().collect();
        let model = Model::with_values(family, 1, vec![0, 1]);
        for &lemma in Lemma::ALL.iter().filter(|&&lemma| model.unmet(lemma).is_none()) {
            // The lemmas speak of one address space.
            for &each in Modification::ALL.iter().filter(|m| m.class() == lemma.class() && **m != Modification::Alias) {
                assert_eq!(model.miss(each), None, "{lemma} holds for {:?}", model.family());
            }
            met.push(lemma.class());
        }
    }
    assert!(Class::ALL.iter().all(|class| met.contains(class)), "{met:?}");
}

#[test]
fn a_total_unsigned_costs_all_that_needs_no_protected_bit() {
    for variant in [Variant::Plain, Variant::Address] {
        assert_eq!(missed(&Model::of_variant(variant).assuming(Restriction::Total)), Modification::ALL);
    }
    let protected = Model::of_variant(Variant::Protected).assuming(Restriction::Total);
    assert_eq!(protected.miss(Modification::Restore), None);
}

#[test]
fn the_assumptions_of_a_run_cost_their_blind_spots() {
    let under = |assumption| Model::of_variant(Variant::Address).assuming(Restriction::Assumed(assumption));
    let zero = under(Assumption::Zero).miss(Modification::Constant).unwrap();
    assert_eq!(zero.program[1], Step::Fill { at: 0, len: 1, byte: 0 });
    assert_eq!(under(Assumption::Zero).miss(Modification::Unspecified), None);
    assert!(under(Assumption::Sign).miss(Modification::OtherType).is_some());
    assert_eq!(missed(&under(Assumption::Alias)), [Modification::Alias, Modification::Restore]);
}

#[test]
fn a_larger_family_can_detect_less() {
    let misses = larger_family_detects_less().map(|(_, miss)| miss.map(|miss| miss.to_string()));
    assert_eq!(misses, [None, Some("write T 0 at 1; fill 1..2 with 0xff; read T at 1".into()), None]);
}

#[test]
fn visibility_and_equivalence() {
    let at = |address| LittleEndian::new(2).with_addresses(Set::of([address]));
    assert_eq!((0..USED).map(|address| visible_to(&at(1), address)).collect::<Vec<_>>(), [false, true, true, false]);
    assert!(equivalent(&Bool::GCC, &Bool::TWO_THREE));
    assert!(!equivalent(&at(0), &at(1)));
    assert!(!equivalent(&Parity::new(1), &LittleEndian::new(1)));
}

#[test]
fn a_family_that_cannot_be_enumerated_is_refused() {
    let error = |family| Model::new(family).unwrap_err().to_string();
    assert_eq!(error(Family::new()), "the family has no member");
    assert_eq!(error(Family::new().with(Parity::new(4))), "`parity` has size 4; enumeration takes sizes 1 and 2");
}
