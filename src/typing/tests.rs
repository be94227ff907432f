//! Types the sources in `tests/typing` as many compilers and options build them.

use std::rc::Rc;

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic};

use super::listing::{describe, describe_part, listing};
use super::{Site, Typing};
use crate::debuginfo::Program;
use crate::debuginfo::sample::{build, build_in_folder, instructions, load};

const KEEP: (&str, &str) = ("keep.h", include_str!("../../tests/typing/keep.h"));
const ACCESSES: (&str, &str) = ("accesses.c", include_str!("../../tests/typing/accesses.c"));
const CLASSES: (&str, &str) = ("classes.cpp", include_str!("../../tests/typing/classes.cpp"));
const WIDE: (&str, &str) = ("wide.c", include_str!("../../tests/typing/wide.c"));

const BUILDS: [&str; 13] = [
    "gcc -O0",
    "gcc -O0 -gdwarf-2 -mregparm=3",
    "gcc -Og -gdwarf-4",
    "gcc -O1 -gdwarf-3 -fpie",
    "gcc -O2",
    "gcc -O2 -gdwarf-2 -fno-omit-frame-pointer -fno-asynchronous-unwind-tables",
    "gcc -Os -mregparm=3 -mpreferred-stack-boundary=2",
    "gcc -O2 -gdwarf-4 -fdebug-types-section -gz -maccumulate-outgoing-args",
    "clang -O0",
    "clang -O1 -gdwarf-4 -fno-omit-frame-pointer",
    "clang -O2 -fomit-frame-pointer",
    "clang -O2 -fomit-frame-pointer -march=pentium4 -gdwarf-3",
    "clang -Os -fomit-frame-pointer -mregparm=3",
];

const WIDE_BUILDS: [&str; 6] = [
    "gcc -m64 -O0",
    "gcc -m64 -O0 -mcmodel=large -mno-red-zone",
    "gcc -m64 -O2 -mcmodel=kernel -mno-red-zone",
    "gcc -m64 -O2 -fpie",
    "clang -m64 -O0 -fpie",
    "clang -m64 -O2 -mcmodel=kernel -fomit-frame-pointer",
];

struct Sample {
    program: Rc<Program>,
    typing: Typing,
}

impl Sample {
    fn new(image: &[u8]) -> Self {
        let program = Rc::new(load(image).0);
        Self { typing: Typing::new(program.clone(), Vec::new()), program }
    }

    fn with_sources(image: &[u8]) -> Self {
        let mut program = load(image).0;
        program.read_sources_from(Rc::default());
        let program = Rc::new(program);
        Self { typing: Typing::new(program.clone(), Vec::new()), program }
    }

    fn sites(&mut self, function: &str) -> (Vec<Instruction>, Vec<Site>) {
        let symbol = self.program.symbols_named(function).pop().unwrap_or_else(|| panic!("no function {function}"));
        instructions(&self.program, &symbol)
            .into_iter()
            .map(|(pc, it)| (it, Site::clone(&self.typing.site(pc))))
            .unzip()
    }

    /// Whether the function is as one comment says.
    fn meets(&mut self, function: &str, rule: &str, text: &str) -> bool {
        let (instructions, sites) = self.sites(function);
        if rule == "has" {
            return sites.iter().any(|site| describe(&self.program, site).contains(text));
        }
        let allowed: Vec<_> = text.split(", ").collect();
        let feeds_jump =
            |it: &Instruction| instructions.iter().any(|next| next.ip() == it.next_ip() && next.is_jmp_near_indirect());
        let mut data = instructions.iter().zip(&sites).filter(|(it, site)| accesses_data(it) && !site.access.on_stack);
        data.all(|(instruction, site)| {
            let is_allowed = |part| allowed.contains(&describe_part(&self.program, part).as_str());
            let may_be_unknown = rule == "only" || self.reads_compiler_table(instruction) || feeds_jump(instruction);
            site.access.parts.iter().all(is_allowed) && (may_be_unknown || !site.access.parts.is_empty())
        })
    }

    /// Jump tables and floating-point constants have no types. Their operands lie in no symbol.
    fn reads_compiler_table(&self, instruction: &Instruction) -> bool {
        let displacement = instruction.memory_displacement64();
        let is_relative_entry = instruction.mnemonic() == Mnemonic::Movsxd && instruction.memory_index_scale() == 4;
        is_relative_entry
            || displacement > 0x1000 && self.program.symbol_at(crate::address::Virt(displacement)).is_none()
    }
}

fn accesses_data(instruction: &Instruction) -> bool {
    !InstructionInfoFactory::new().info(instruction).used_memory().is_empty()
}

/// Each comment with the name of the function below it.
fn expectations(source: &str) -> Vec<(&str, &str, &str)> {
    let lines: Vec<_> = source.lines().collect();
    let expectation = |(number, line): (usize, &&str)| {
        let (rule, _) = line.strip_prefix("// ")?.split_once(':')?;
        let rule = ["has", "only", "all", "source", "use"].into_iter().find(|known| *known == rule)?;
        let header = lines[number..].iter().find(|line| line.starts_with("KEEP"))?;
        let name = header.split('(').next()?.rsplit([' ', '*']).next()?;
        Some((name, rule, lines[number].split_once(':')?.1.trim()))
    };
    lines.iter().enumerate().filter_map(expectation).collect()
}

fn check(source: (&str, &str), builds: &[&str]) {
    let expectations = expectations(source.1);
    assert!(expectations.len() > 5);
    let mut failures = String::new();
    for compiler in builds {
        let folder = build_in_folder(compiler, "", &[KEEP, source]);
        let image = std::fs::read(folder.path().join("image")).unwrap();
        let (mut without, mut with) = (Sample::new(&image), Sample::with_sources(&image));
        // Unoptimised code does not say which registers a function that is only declared takes its arguments in.
        let hides_uses = compiler.contains("-O0") && compiler.contains("-mregparm");
        for &(function, rule, text) in expectations.iter().filter(|it| it.1 != "use" || !hides_uses) {
            let sample = if rule == "source" { &mut with } else { &mut without };
            if !sample.meets(function, rule, text) {
                let (instructions, sites) = sample.sites(function);
                let listing = listing(&sample.program, &instructions, &sites);
                failures += &format!("{compiler}: {function} fails `{rule}: {text}`\n{listing}\n");
            }
        }
    }
    assert!(failures.is_empty(), "\n{failures}");
}

#[test]
fn c_accesses_have_their_types_and_casts_have_theirs_from_the_source() {
    check(ACCESSES, &BUILDS);
}

#[test]
fn members_of_classes_that_are_not_trivially_copyable_are_bound() {
    check(CLASSES, &BUILDS);
}

#[test]
fn code_for_x86_64_is_typed_in_each_code_model() {
    check(WIDE, &WIDE_BUILDS);
}

#[test]
fn a_push_that_makes_room_for_a_local_allocates() {
    let source = "void escape(int *); int f(void) { int local; escape(&local); return local; }";
    let mut sample = Sample::new(&build("clang -O2 -fomit-frame-pointer -mstack-alignment=4", &[("f.c", source)]));
    let (instructions, sites) = sample.sites("f");
    let pushes = instructions.iter().zip(&sites).filter(|(it, _)| it.mnemonic() == Mnemonic::Push);
    assert_eq!(pushes.map(|(_, site)| site.allocates).collect::<Vec<_>>(), [true, false]);
}

#[test]
fn alloca_allocates_and_the_epilogue_stays_in_the_frame() {
    let mut sample = Sample::new(&build("clang -O2", &[KEEP, ACCESSES]));
    let (instructions, sites) = sample.sites("variable_frame");
    let sets_esp = |it: &Instruction| it.op0_register() == iced_x86::Register::ESP;
    let moves = instructions
        .iter()
        .zip(&sites)
        .filter(|(it, _)| sets_esp(it) && matches!(it.mnemonic(), Mnemonic::Mov | Mnemonic::Lea));
    assert_eq!(
        moves.map(|(_, it)| (it.allocates, it.stays_in_frame)).collect::<Vec<_>>(),
        [(true, true), (false, true)]
    );
}

#[test]
fn without_dwarf_compiled_code_is_told_from_assembly() {
    let c = "int f(int *p) { volatile int local = *p; return local; }";
    let assembly = ".globl g\n.type g, @function\ng: pushal\n popal\n iret\n.size g, . - g\n.globl h\nh: ret\n";
    let mut sample = Sample::new(&build("gcc -O2 -g0", &[("f.c", c), ("g.s", assembly)]));
    let (_, sites) = sample.sites("f");
    assert!(sites.iter().all(|site| site.compiled && site.access.parts.is_empty()));
    assert_eq!(sites.iter().filter(|site| site.access.on_stack).count(), 4, "argument, store, load and return");
    assert!(["g", "h"].iter().all(|name| !sample.sites(name).1[0].compiled));
}

#[test]
fn code_that_two_functions_share_has_no_types() {
    let source = "struct a { int x; }; struct b { unsigned y; };
        int get_a(struct a *p) { return p->x; }
        unsigned get_b(struct b *p) __attribute__((alias(\"get_a\")));";
    let mut sample = Sample::new(&build("gcc -O2", &[("f.c", source)]));
    assert!(sample.sites("get_b").1.iter().all(|site| site.compiled && site.access.parts.is_empty()));
}

#[test]
fn data_of_one_processor_is_typed_through_its_segment() {
    let source = r#"struct cpu { int id; short load; };
        extern struct cpu *cpu __asm__("%gs:4");
        __thread char other; __thread struct cpu *mine; __thread long long last;
        int by_label(void) { return cpu->load; }
        int by_thread_local(void) { return mine->load; }"#;
    let mut sample = Sample::new(&build("gcc -O2", &[("f.c", source)]));
    for function in ["by_label", "by_thread_local"] {
        assert!(sample.meets(function, "all", "cpu *, short"), "{function}");
    }
}

#[test]
fn one_access_that_does_not_fit_an_array_makes_it_storage() {
    let source = "struct message { int words[4]; }; struct request { void *reply; float weight; };
        void fill(struct message *m) { ((struct request *)m)->reply = m; ((struct request *)m)->weight = 1; }";
    assert!(Sample::new(&build("gcc -O2", &[("f.c", source)])).meets("fill", "only", ""));
}

#[test]
fn a_constructor_is_a_copy_operation_also_when_inlined() {
    let source = "struct A { int x; A(const A &a) : x(a.x) {} };
        inline void *operator new(unsigned, void *place) { return place; }
        void clone(void *to, A &from, volatile short *after) { new (to) A(from); *after = 1; }";
    let mut sample = Sample::new(&build("gcc -O2", &[("a.cpp", source)]));
    let (_, sites) = sample.sites("clone");
    let fields = sites.iter().filter(|site| !site.access.on_stack && !site.access.parts.is_empty());
    assert_eq!(fields.map(|site| site.in_copy_operation.is_some()).collect::<Vec<_>>(), [true, true, false]);
}

/// Asks all that a run asks, of an image that may be damaged in any way.
fn exercise(image: &[u8]) {
    let mut program = Program::default();
    let Ok(file) = program.add("image", image.into()) else { return };
    let program = Rc::new(program);
    let typing = Typing::new(program.clone(), Vec::new());
    let types: Vec<_> = program.type_names().iter().filter_map(|name| program.type_named(name)).collect();
    for ty in types.iter().copied().chain(program.initialised_globals(file).iter().filter_map(|it| it.0.ty)) {
        for leaf in program.leaves(ty, 0..64) {
            program.path_in(ty, leaf.offset);
            program.type_name(leaf.ty);
            program.targets_related(leaf.ty, types.first().copied().unwrap_or(ty));
        }
    }
    for function in program.symbols().iter().filter(|symbol| symbol.is_function) {
        for (index, (pc, _)) in instructions(&program, function).into_iter().take(200).enumerate() {
            typing.site(pc);
            if index % 16 == 0 {
                program.pc(pc.address, &|_, _| true);
                program.frames(pc);
                program.unwind(pc, &[Some(0); 16], &|_, _| true);
            }
        }
    }
}

#[test]
fn damaged_images_cause_no_panic() {
    let rounds = std::env::var("TYSEM_FUZZ_ROUNDS").map_or(100, |rounds| rounds.parse().unwrap());
    for (compiler, source) in [("gcc -O2", ACCESSES), ("clang -O2", CLASSES), ("gcc -O0 -gdwarf-2", CLASSES)] {
        let intact = build(compiler, &[KEEP, source]);
        // The linker pads the first pages with zeros, which nothing reads.
        let places: Vec<_> = (0..intact.len()).filter(|at| intact[*at..].iter().take(32).any(|it| *it != 0)).collect();
        for seed in 0..rounds {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut image = intact.clone();
            for _ in 0..1 << random.u32(0..7) {
                let at = places[random.usize(..places.len())];
                let byte = [random.u8(..), image[at] ^ 1 << random.u8(..8), 0, 0x7f, 0x80, 0xff][random.usize(..6)];
                let length = [1, 1, 1, 4][random.usize(..4)];
                image.iter_mut().skip(at).take(length).for_each(|it| *it = byte);
            }
            assert!(std::panic::catch_unwind(|| exercise(&image)).is_ok(), "{compiler}, seed {seed}");
        }
    }
}

#[test]
fn the_constant_that_initialises_a_local_has_its_types() {
    let source = format!("int pick(int i) {{ int table[40] = {{{}}}; return table[i]; }}", "1, 2, 3, 4, ".repeat(10));
    let mut sample = Sample::new(&build("gcc -O0 -march=i686", &[("table.c", &source)]));
    let (instructions, sites) = sample.sites("pick");
    let loads: Vec<_> = instructions.iter().zip(&sites).filter(|(it, _)| sample.reads_compiler_table(it)).collect();
    let loads = loads.iter().filter(|(it, site)| accesses_data(it) && !site.access.on_stack);
    let types: Vec<_> =
        loads.flat_map(|(_, it)| &it.access.parts).map(|it| describe_part(&sample.program, it)).collect();
    assert_eq!(types, ["int", "int"]);
}
