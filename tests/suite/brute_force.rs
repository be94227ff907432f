//! One run of the shadow checker gives the verdict of the whole explicit family, on random programs.
//!
//! Each program is run once as a guest, under `--strict`, and once for every member on the paper's memory model.
//! The two differ by design in two cases, [`is_reassembled`] and [`is_revived`].

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use fastrand::Rng;
use tysem::semantics::structures::{LittleEndian, Marked, Permuted};
use tysem::semantics::{Address, BitAddress, Family, Memory, Representation, Set, Step, Structure, Value, Variant};

use crate::support::Guest;

const PROGRAMS: usize = 300;
const STEPS: usize = 12;
const USED: u32 = 6;
/// Where the memory of the first program lies in the guest, and how far apart those of the others are.
const BASE: u32 = 0x80_0000;
const STRIDE: u32 = 16;
/// No value has this byte, so it does for unspecified memory.
const JUNK: u8 = 0xee;

struct Type {
    scalar: &'static str,
    size: u32,
    /// It is not trivially copyable, so its family has address-dependent and protected members too.
    bound: bool,
}

const TYPES: [Type; 4] = [
    Type { scalar: "short", size: 2, bound: true },
    Type { scalar: "unsigned short", size: 2, bound: false },
    Type { scalar: "unsigned char", size: 1, bound: true },
    Type { scalar: "signed char", size: 1, bound: false },
];

impl Type {
    /// Fills and other types often spell these too, which is the hard case.
    fn values(&self) -> &'static [Value] {
        if self.size == 1 { &[1, 2] } else { &[0x0101, 0x0201, 0x0202] }
    }

    fn compilers(&self) -> Structure {
        Arc::new(LittleEndian::new(self.size as usize).with_values(Set::of(self.values().iter().copied())))
    }

    /// The permutations that move the representation of each value, everywhere or at one address, and the sᵃᵥ.
    fn family(&self, variant: Variant) -> Family {
        let (base, size) = (self.compilers(), self.size as usize);
        let mut family: Family = [Arc::clone(&base)].into_iter().collect();
        for &value in self.values() {
            let moved =
                Permuted::new(base.clone(), &[0xe0, 0xe1][..size], &Representation::little_endian(value, size).bytes);
            if self.bound && variant >= Variant::Address {
                family = (0..USED).fold(family, |family, address| family.with(moved.clone().only_at(address)));
            }
            family = family.with(moved);
        }
        if self.bound && variant == Variant::Protected {
            family = family.union(Marked::family(&base, 0..USED, BitAddress(0)));
        }
        family
    }
}

fn random_program(random: &mut Rng) -> Vec<Step> {
    // Steps favour one type and even addresses, or hardly any read would be correct.
    let favourite = random.usize(..TYPES.len());
    let mut program = Vec::new();
    while program.len() < STEPS {
        let ty = if random.u8(..5) == 0 { random.usize(..TYPES.len()) } else { favourite };
        let len = if random.u8(..4) == 0 { random.u32(1..=3) } else { TYPES[ty].size };
        let mut place = |len: u32| random.u32(..=USED - len) & if random.u8(..8) == 0 { !0 } else { !1 };
        let (at, from, to) = (place(TYPES[ty].size), place(len), place(len));
        match random.u8(..12) {
            0..4 => program.push(Step::Write { ty, at, value: *random.choice(TYPES[ty].values()).unwrap() }),
            4 => program.push(Step::Fill { at: to, len, byte: random.u8(..3) }),
            5..8 if from.abs_diff(to) >= len => {
                program.push(Step::Copy { from, to, len });
                // Chance alone would hardly ever restore an object.
                if random.bool() {
                    let value = *random.choice(TYPES[ty].values()).unwrap();
                    let at = from.min(USED - TYPES[ty].size);
                    let rewrite = Step::Write { ty, at, value };
                    program.extend([rewrite, Step::Copy { from: to, to: from, len }, Step::Read { ty, at }]);
                }
            }
            5..8 => {}
            _ => program.push(Step::Read { ty, at }),
        }
    }
    program
}

/// A guest that runs all programs, each on memory of its own, with a function `read_PROGRAM_STEP` for each read.
/// The value is used as an index, to which every bit of it matters.
fn guest(programs: &[Vec<Step>]) -> Guest {
    let mut source = String::from(
        r#"char *const touched = (char *)0x900000;
        KEEP void copy(uintptr_t to, uintptr_t from, size_t len) {
            asm volatile("rep movsb" : "+D"(to), "+S"(from), "+c"(len) : : "memory");
        }"#,
    );
    for (ty, Type { scalar, bound, .. }) in TYPES.iter().enumerate() {
        let destructor = if *bound { format!("~T{ty}();") } else { String::new() };
        writeln!(source, "struct T{ty} {{ {scalar} v; {destructor} }};").unwrap();
        writeln!(source, "KEEP void write_{ty}(T{ty} *it, int v) {{ it->v = v + 0x10000; }}").unwrap();
    }
    let mut main = String::new();
    for (number, program) in programs.iter().enumerate() {
        let place = |at: Address| BASE + STRIDE * number as u32 + at;
        for (index, step) in program.iter().enumerate() {
            main += &match *step {
                Step::Write { ty, at, value } => format!("write_{ty}((T{ty} *){}, {value});\n", place(at)),
                Step::Fill { at, len, byte } => format!("memset((void *){}, {byte}, {len});\n", place(at)),
                Step::Copy { from, to, len } => format!("copy({}, {}, {len});\n", place(to), place(from)),
                Step::Read { ty, at } => {
                    writeln!(source, "KEEP void read_{number}_{index}(T{ty} *it) {{ touched[it->v] = 1; }}").unwrap();
                    format!("read_{number}_{index}((T{ty} *){});\n", place(at))
                }
                _ => unreachable!(),
            };
        }
    }
    Guest::cpp(&format!("{source}void case_main() {{\n{main}}}"))
}

/// Whether some member of the read type's family is stuck on the last step. The other types keep one structure.
fn some_member_is_stuck(program: &[Step], ty: usize, family: &Family) -> bool {
    family.members().iter().any(|member| {
        let mut choice: Vec<_> = TYPES.iter().map(Type::compilers).collect();
        choice[ty] = Arc::clone(member);
        let mut memory = Memory::new(vec![JUNK; USED as usize + 1], USED, &choice);
        program.iter().map(|&step| memory.run(step)).last().unwrap().is_err()
    })
}

/// Whether each byte of the object that the last step reads is the right byte of its type, but they came in separate
/// steps. The family then decides by their values. The shadow holds no values, and decides by how they came.
fn is_reassembled(program: &[Step], ty: usize, at: Address) -> bool {
    // For each byte: the type and the index that its typed write gave it, and the step that brought it here.
    let mut bytes = vec![None; USED as usize];
    for (number, step) in program.iter().enumerate() {
        match *step {
            Step::Write { ty, at, .. } => {
                (0..TYPES[ty].size).for_each(|i| bytes[(at + i) as usize] = Some((ty, i, vec![number])))
            }
            Step::Fill { at, len, .. } => bytes[at as usize..][..len as usize].fill(None),
            Step::Copy { from, to, len } => (0..len).for_each(|i| {
                let moved = bytes[(from + i) as usize].clone();
                bytes[(to + i) as usize] = moved.map(|(ty, index, way)| (ty, index, [way, vec![number]].concat()));
            }),
            _ => {}
        }
    }
    match &bytes[at as usize..][..TYPES[ty].size as usize] {
        [Some((first, 0, way)), Some((second, 1, other_way))] => *first == ty && *second == ty && way != other_way,
        _ => false,
    }
}

/// Whether a typed write of something else has hit the object since its own last write. That ends its life for the
/// shadow, while a protected bit still matches its last value, should a copy bring that back.
fn is_revived(program: &[Step], ty: usize, at: Address) -> bool {
    let mut writes = program.iter().filter_map(|step| match *step {
        Step::Write { ty, at, .. } => Some((ty, at)),
        _ => None,
    });
    let overlaps = |&(other, start): &(usize, Address)| start < at + TYPES[ty].size && at < start + TYPES[other].size;
    writes.rfind(overlaps) != Some((ty, at))
}

#[test]
fn one_run_gives_the_verdict_of_every_member() {
    let mut random = Rng::with_seed(2012);
    let programs: Vec<_> = (0..PROGRAMS).map(|_| random_program(&mut random)).collect();
    let guest = guest(&programs);
    let mut stuck_reads = Vec::new();
    for &variant in Variant::ALL {
        let outcome = guest.run(&["--strict", "--semantics", variant.name(), "--max-findings", "100000"]);
        let flagged: BTreeSet<_> =
            outcome.findings().iter().filter_map(|each| each["read"]["function"].as_str()).collect();
        let families = TYPES.each_ref().map(|ty| ty.family(variant));
        let (mut verdicts, mut skipped, mut wrong) = ([0; 2], 0, Vec::new());
        for (number, program) in programs.iter().enumerate() {
            for (index, step) in program.iter().enumerate() {
                let (&Step::Read { ty, at }, so_far) = (step, &program[..=index]) else { continue };
                let stuck = some_member_is_stuck(so_far, ty, &families[ty]);
                let needs_bit = variant == Variant::Protected && TYPES[ty].bound && !stuck;
                if is_reassembled(so_far, ty, at) || needs_bit && is_revived(so_far, ty, at) {
                    skipped += 1;
                    continue;
                }
                verdicts[usize::from(stuck)] += 1;
                if stuck != flagged.contains(format!("read_{number}_{index}").as_str()) {
                    let steps: Vec<_> = so_far.iter().map(Step::to_string).collect();
                    wrong.push(format!("stuck: {stuck}, in {}", steps.join("; ")));
                }
            }
        }
        assert!(wrong.is_empty(), "under {variant}, the checker differs on {}:\n{}", wrong.len(), wrong.join("\n"));
        assert!(verdicts.iter().all(|&count| count > 20 * skipped), "{variant}: {verdicts:?}, {skipped} skipped");
        stuck_reads.push(verdicts[1]);
    }
    assert!(stuck_reads.is_sorted_by(|weaker, stronger| weaker < stronger), "{stuck_reads:?}");
}
