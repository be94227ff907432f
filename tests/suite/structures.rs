//! Attached structures run for real: `to_byte` encodes a guest's writes, and `from_byte` decides its reads.

use crate::support::{Build, Guest, Outcome, assert_contains};

const TYPES: &str = "
    enum state { IDLE = 1, BUSY = 4 };
    typedef unsigned word;
    struct device { _Bool on; short level; short other; enum state state; struct device *next; word bits[2];
                    unsigned flag : 1; long long total; };
    #define READS(name, condition) KEEP void name(struct device *it) { if (condition) note(); }
    #define WRITES(name, statement) KEEP void name(struct device *it) { statement; }
    KEEP struct device *make(void) { return fresh(64); }
";

/// Builds the source at both levels and checks that exactly these functions have findings.
#[track_caller]
fn assert_stuck_in(source: &str, config: &str, expected: &[&str]) {
    for level in ["-O0", "-O2"] {
        let guest = Build { flags: &[level, "-g"], ..Build::default() }.guest("guest.c", &format!("{TYPES}{source}"));
        let outcome = run_with(&guest, config);
        let readers: Vec<_> = outcome.findings().iter().map(|finding| &finding["read"]["function"]).collect();
        assert_eq!(readers, expected, "{level}: {}", outcome.stderr);
        assert!(outcome.findings().iter().all(|finding| finding["kind"] == "structure"), "{}", outcome.stderr);
    }
}

fn run_with(guest: &Guest, structure: &str) -> Outcome {
    guest.write("tysem.toml", format!("[[structure]]\n{}", structure.replace("; ", "\n"))).run(&[])
}

#[test]
fn untyped_writes_overwrite_the_encoding_and_copies_move_it() {
    let source = "
        WRITES(turn_on, it->on = 1) READS(typed, it->on) READS(copied, it->on) READS(moved, it->on)
        READS(initial, it->on) READS(filled, it->on) READS(filled_right, it->on)
        struct device global = {1};
        void case_main(void) {
            struct device *a = make(), *b = make(), *c = make();
            turn_on(a); typed(a); initial(&global);
            memcpy(b, a, sizeof *a); copied(b);
            void *to = c, *from = b; size_t size = sizeof *a;
            asm volatile(\"rep movsb\" : \"+D\"(to), \"+S\"(from), \"+c\"(size) : : \"memory\"); moved(c);
            memset(a, 1, 1); filled(a);
            memset(a, 2, 1); filled_right(a);
        }";
    assert_stuck_in(source, "type = '_Bool'; builtin = 'bool-2-3'", &["filled"]);
    assert_stuck_in(source, "field = 'device.on'; builtin = 'bool-0-1'", &["filled_right"]);
    assert_stuck_in(source, "type = '_Bool'; builtin = 'bool-gcc'", &[]);
}

#[test]
fn only_a_partial_structure_detects_unspecified_memory() {
    let source = "READS(unset, it->level) void case_main(void) { unset(make()); }";
    assert_stuck_in(source, "type = 'short'; builtin = 'parity'", &["unset"]);
    assert_stuck_in(source, "type = 'short'; range = [0, 100]", &["unset"]);
    assert_stuck_in(source, "type = 'short'; builtin = 'little-endian'", &[]);
}

#[test]
fn an_address_keyed_structure_detects_a_copy_but_no_restore() {
    let source = "
        KEEP void set(struct device *it, short level) { it->level = level; }
        READS(original, it->level) READS(copied, it->level) READS(restored, it->level)
        void case_main(void) {
            struct device *a = make(), *b = make();
            set(a, 5); original(a);
            memcpy(b, a, sizeof *a); copied(b);
            set(a, 6); memcpy(a, b, sizeof *a); restored(a);
        }";
    assert_stuck_in(source, "field = 'device.level'; builtin = 'address-keyed'", &["copied"]);
    assert_stuck_in(source, "field = 'device.level'; builtin = 'protect:5@0x800002'", &["restored"]);
}

#[test]
fn a_value_that_the_structure_lacks_is_never_read_back() {
    for value in ["-1", "-2"] {
        let source = "WRITES(set, it->level = VALUE) READS(get, it->level)
            void case_main(void) { struct device *a = make(); set(a); get(a); }";
        assert_stuck_in(&source.replace("VALUE", value), "field = 'device.level'; builtin = 'parity'", &["get"]);
    }
}

#[test]
fn no_untyped_write_sets_the_protected_bit() {
    let source = "
        WRITES(set, it->level = 6) READS(forged, it->level)
        void case_main(void) { struct device *a = make(); set(a); memset(a, 0xff, 4096); forged(a); }";
    assert_stuck_in(source, "field = 'device.level'; builtin = 'protect:0xffff@0x800002'", &["forged"]);
}

#[test]
fn a_long_long_is_encoded_as_a_whole() {
    let source = "
        KEEP void set(struct device *it, long long total) { it->total = total; }
        READS(whole, it->total == 7) READS(spoiled, it->total == 7)
        void case_main(void) {
            struct device *a = make();
            set(a, 0x100000001); whole(a); memset(&a->total, 3, 1); spoiled(a);
        }";
    let guest = Guest::c(&format!("{TYPES}{source}"));
    let outcome = run_with(&guest, "field = 'device.total'; builtin = 'parity'").with_status(1);
    assert!(outcome.findings().iter().all(|finding| finding["read"]["function"] == "spoiled"), "{}", outcome.stderr);
}

#[test]
fn constraints_decide_the_reads_of_their_target_only() {
    let source = "
        WRITES(good, it->level = it->other = -2; it->state = BUSY; it->next = it; it->bits[1] = 3)
        WRITES(bad, it->level = it->other = 9; it->state = 2; it->next = (void *)((char *)it + 2); it->bits[1] = 0x13)
        READS(level, it->level)
        READS(other, it->other) READS(state, it->state) READS(next, it->next)
        READS(bits, it->bits[1])
        KEEP void all(struct device *it) { level(it); other(it); state(it); next(it); bits(it); }
        void case_main(void) { struct device *a = make(); good(a); all(a); SECOND(a); all(a); }";
    for (config, expected) in [
        ("field = 'device.level'; range = [-2, 8]", &["level"][..]),
        ("type = 'short'; values = [-2]", &["level", "other"]),
        ("type = 'enum state'; enumerators = true", &["state"]),
        ("field = 'device.next'; alignment = 4", &["next"]),
        ("field = 'device.bits'; reserved-bits = 0xf0", &["bits"]),
    ] {
        assert_stuck_in(&source.replace("SECOND", "bad"), config, expected);
        assert_stuck_in(&source.replace("SECOND", "good"), config, &[]);
    }
}

#[test]
fn an_object_must_lie_at_an_address_of_its_structure() {
    let source = "
        WRITES(set, it->next = 0) READS(aligned, it->next) READS(shifted, it->next)
        void case_main(void) { char *a = fresh(64); set(a); aligned(a); set(a + 1); shifted(a + 1); }";
    assert_stuck_in(source, "field = 'device.next'; address-alignment = 4", &["shifted"]);
}

#[test]
fn a_target_that_cannot_be_used_is_refused() {
    let guest = Guest::c(&format!("{TYPES} void case_main(void) {{ make()->on = 1; }}"));
    for (config, cause) in [
        ("type = 'devise'; range = [0, 1]", "did you mean `device`?"),
        ("type = 'device'; range = [0, 1]", "`device` is no scalar type"),
        ("type = 'word'; range = [0, 1]", "`word` is a typedef"),
        ("field = 'device.levle'; range = [0, 1]", "did you mean `level`?"),
        ("field = 'device.flag'; range = [0, 1]", "is a bit-field"),
        ("field = 'device.bits[1]'; range = [0, 1]", "has an index"),
        ("field = 'device.level'; builtin = 'bool-0-1'", "has size 1, but its target has 2"),
        ("field = 'device.level'; enumerators = true", "needs a target whose type is an enumeration"),
        ("field = 'device.level'; values = [1]; alignment = 2", "it has no values"),
    ] {
        let outcome = run_with(&guest, config).with_status(2);
        assert_contains(&outcome.stderr, cause);
        assert_contains(&outcome.stderr, "tysem.toml:2");
    }
}
