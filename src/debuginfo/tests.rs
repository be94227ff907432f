//! Reads small programs as gcc and clang describe them.

use super::sample::{build, build_in_folder, instructions, load, run};
use super::*;
use crate::address::Phys;
use crate::image::sparse;

const COMPILERS: [&str; 4] = ["gcc -gdwarf-2", "gcc -gdwarf-5", "clang -gdwarf-4", "clang -gdwarf-5"];

fn symbol(program: &Program, name: &str) -> Symbol {
    program.symbols_named(name).pop().unwrap_or_else(|| panic!("no symbol {name}"))
}

fn type_of(program: &Program, name: &str) -> TypeId {
    symbol(program, name).ty.unwrap()
}

/// Memory that holds `bytes` at `start`, and nothing else.
fn memory_with(start: u32, bytes: &[u8]) -> impl Fn(Virt, &mut [u8]) -> bool {
    move |at, into| {
        let found = bytes.get(at.low().wrapping_sub(start) as usize..).and_then(|rest| rest.get(..into.len()));
        found.map(|found| into.copy_from_slice(found)).is_some()
    }
}

#[test]
fn equal_types_merge_across_units_and_namesakes_stay_apart() {
    let first = "struct file; struct file *declared;
        typedef struct { const volatile long n; } count_t; count_t count_a;
        struct state { int x; } state_a, *state_pointer_a;";
    let second = "struct file { struct file *next; } *defined;
        typedef struct { long n; } count_t; count_t count_b;
        struct state { float y; } state_b, *state_pointer_b;";
    for compiler in COMPILERS {
        let (program, _) = load(&build(compiler, &[("a.c", first), ("b.cpp", second)]));
        let same = |a, b| type_of(&program, a) == type_of(&program, b);
        assert!(same("declared", "defined") && same("count_a", "count_b"), "{compiler}");
        assert!(!same("state_a", "state_b") && same("state_pointer_a", "state_pointer_b"), "{compiler}");
        assert_eq!(program.type_name(type_of(&program, "count_a")), "count_t");
    }
}

#[test]
fn types_are_named_as_in_source_and_found_by_name() {
    let source = "namespace kernel { template <class T> struct list { T *next; }; struct TCB { list<TCB> link; } tcb; }
        enum state { DEAD = -1, READY = 200 } now; unsigned long (*table[2])(char **, state); short (*row)[3];";
    for compiler in COMPILERS {
        let (program, _) = load(&build(compiler, &[("a.cpp", source)]));
        let name = |variable| program.type_name(type_of(&program, variable));
        assert_eq!([name("table"), name("row")], ["unsigned long (*[2])(char **, state)", "short (*)[3]"]);
        assert_eq!(program.type_named("struct TCB"), Some(type_of(&program, "kernel::tcb")));
        assert_eq!(program.enumerators(type_of(&program, "now")), [("DEAD".into(), -1), ("READY".into(), 200)]);
        let names = program.type_names();
        assert!(names.iter().any(|name| name == "kernel::list<kernel::TCB>"), "{names:?}");
        assert!(names.iter().all(|name| program.type_named(name).is_some()), "{names:?}");
    }
}

#[test]
fn leaves_cover_bit_fields_arrays_and_unions() {
    let source =
        "struct s { char c; unsigned a : 3, b : 9; short pair[2]; union { int i; float f; }; long double x; } v[2];";
    for compiler in COMPILERS {
        let (program, _) = load(&build(compiler, &[("a.c", source)]));
        let ty = type_of(&program, "v");
        let describe = |it: &Leaf| (it.offset, it.size, program.path_in(ty, it.offset), it.bit_field, it.in_union);
        let expected = [
            (24, 1, "[1].c", false, false),
            (25, 2, "[1].a", true, false),
            (28, 2, "[1].pair[0]", false, false),
            (30, 2, "[1].pair[1]", false, false),
            (32, 4, "[1].i", false, true),
            (32, 4, "[1].i", false, true),
            (36, 10, "[1].x", false, false),
        ];
        let expected = expected.map(|(offset, size, path, bits, union)| (offset, size, path.to_owned(), bits, union));
        assert_eq!(program.leaves(ty, 24..48).iter().map(describe).collect::<Vec<_>>(), expected, "{compiler}");
    }
}

#[test]
fn a_declared_structure_binds_the_scalars_that_it_holds_directly() {
    let source = "struct link { struct link *next; }; struct task { int id; struct link link; } task;";
    let (mut program, _) = load(&build("gcc", &[("a.c", source)]));
    let link = program.type_named("link").unwrap();
    program.declare_bound(link);
    let leaves = program.leaves(type_of(&program, "task"), 0..8);
    assert_eq!(leaves.iter().map(|leaf| leaf.bound).collect::<Vec<_>>(), [None, Some(link)]);
}

#[test]
fn pointers_are_related_as_programs_convert_them() {
    let source = "struct A { int n; }; struct B { float f; }; struct D : A, B {}; struct F { A first; B second; };
        union U { A a; B b; }; struct Hidden; struct Loop { Loop *next; };
        A *a, **aa, (*row)[2]; B *b, **bb; D *d; F *f; U *u; Hidden *hidden; Loop *loop, **loops;
        void *v, **vv; unsigned *word; short *half; void (*call)(); int (*other_call)(A *);
        D whole_d; F whole_f; U whole_u; Loop whole_loop;";
    let (program, _) = load(&build("gcc", &[("a.cpp", source)]));
    let related = |pair: &&str| {
        let (a, b) = pair.split_once(' ').unwrap();
        program.pointers_related(type_of(&program, a), type_of(&program, b))
    };
    let yes = ["v a", "d b", "a f", "u b", "aa vv", "row a", "word a", "call other_call", "hidden b", "loop loops"];
    let no = ["a b", "f b", "aa bb", "aa a", "word half", "call a", "vv a", "loop aa"];
    assert_eq!(yes.into_iter().chain(no).filter(related).collect::<Vec<_>>(), yes);
}

#[test]
fn frames_name_inlined_functions_and_their_lines() {
    let source = "volatile int sink;
        template <class T> struct box {
            static __attribute__((always_inline)) void put() { sink = 1; }
        };
        static __attribute__((used)) void outer() {
            box<int>::put();
        }";
    for compiler in COMPILERS {
        let (program, _) = load(&build(&format!("{compiler} -O2"), &[("a.cpp", source)]));
        let code = instructions(&program, &symbol(&program, "outer"));
        let (store, _) = code.iter().find(|(_, it)| it.op0_kind() == iced_x86::OpKind::Memory).unwrap();
        let frames = program.frames(*store);
        let places: Vec<_> = frames.iter().map(|it| (it.function.as_deref().unwrap(), it.line.unwrap())).collect();
        assert_eq!(places, [("box<int>::put", 3), ("outer", 6)], "{compiler}");
        assert!(
            frames.iter().all(|it| it.file.as_ref().is_some_and(|it| it.starts_with('/') && it.ends_with("/a.cpp")))
        );
    }
}

#[test]
fn call_frame_information_leads_to_the_caller() {
    for flags in ["", "-fno-asynchronous-unwind-tables"] {
        let source = "void g(void); int f(int x) { g(); return x; }";
        let (program, _) = load(&build(&format!("gcc -O0 {flags}"), &[("a.c", source)]));
        let (pc, _) = instructions(&program, &symbol(&program, "f"))[3];
        let stack: Vec<u8> = [0x5000u32, 0x1234].iter().flat_map(|word| word.to_le_bytes()).collect();
        let all = |first: [Option<u64>; 8]| std::array::from_fn(|index| *first.get(index)?);
        let registers = all([Some(1), None, None, Some(3), Some(0xff0), Some(0x1000), None, None]);
        let caller = all([None, None, None, Some(3), Some(0x1008), Some(0x5000), None, None]);
        assert_eq!(program.unwind(pc, &registers, &memory_with(0x1000, &stack)), Some((Virt(0x1234), caller)));
    }
}

#[test]
fn code_is_matched_by_its_bytes_at_its_link_or_load_address() {
    let script = "SECTIONS { . = 0xc0100000; .text : AT(0x100000) { *(.text) } .data : { *(.data) } }";
    let mut program = Program::default();
    let mut add = |fill: u8| {
        let source = format!("int datum = 1; __asm__(\".text; .globl entry; entry: .fill 64, 1, {fill}\");");
        let folder = build_in_folder("gcc", "-T script.h", &[("script.h", script), ("a.c", &source)]);
        program.add("image", std::fs::read(folder.path().join("image")).unwrap().into()).unwrap()
    };
    let (first, second) = (add(0x90), add(0x40));
    let mut patched = [0x40; 64];
    patched[8..13].fill(0xe9);
    let file_at = |address, bytes: &[u8]| program.pc(Virt::from32(address), &memory_with(address & !0xfff, bytes)).file;
    assert_eq!(file_at(0xc010_0004, &[0x90; 64]), Some(first));
    assert_eq!(file_at(0xc010_0004, &patched), Some(second));
    assert_eq!(file_at(0xc010_0004, &[0xcc; 64]), None);

    let early = program.pc(Virt(0x10_0004), &memory_with(0x10_0000, &[0x90; 64]));
    assert_eq!(program.frames(early)[0].function.as_deref(), Some("entry"));
    let [(datum, loaded_at)] = &program.initialised_globals(first)[..] else { panic!("one global is initialised") };
    assert_eq!((datum.name.as_str(), *loaded_at), ("datum", Phys::from32(datum.address.low() - 0xc000_0000)));
}

#[test]
fn a_separate_compressed_debug_file_joins_its_image() {
    let folder = build_in_folder("gcc", "", &[("a.c", "short datum = 1; int f(void) { return datum; }")]);
    run(folder.path(), "objcopy --only-keep-debug --compress-debug-sections=zlib-gnu image debug");
    run(folder.path(), "strip image");
    for names in [["image", "debug"], ["debug", "image"]] {
        let mut program = Program::default();
        let ids = names.map(|name| program.add(name, std::fs::read(folder.path().join(name)).unwrap().into()).unwrap());
        assert_eq!(ids[0], ids[1]);
        assert_eq!(program.type_name(program.initialised_globals(ids[0])[0].0.ty.unwrap()), "short");
        assert!(!instructions(&program, &symbol(&program, "f")).is_empty());
    }
}

#[test]
fn a_damaged_unit_costs_only_its_own_types() {
    const VERSION_FIELD: usize = 4;
    let mut image = build("gcc", &[("a.c", "struct lost { int x; } a;"), ("b.c", "struct kept { int y; } b;")]);
    let elf = goblin::elf::Elf::parse(&image).unwrap();
    let info = elf.section_headers.iter().find(|it| &elf.shdr_strtab[it.sh_name] == ".debug_info").unwrap();
    let version = info.sh_offset as usize + VERSION_FIELD;
    image[version] = 99;
    let (program, _) = load(&image);
    assert!(program.type_named("lost").is_none() && program.type_named("kept").is_some());
}

const LOOPS: [(&str, &str); 2] = [
    (
        "a.c",
        "struct a { int n; struct a *next; }; void g(int); void f(struct a *p) { for (; p; p = p->next) g(p->n); }",
    ),
    ("b.c", "struct b { short s[4]; }; void f(void *); void h(struct b *q, int n) { while (n--) f(q++); }"),
];

/// All sections that can stay on disk do.
fn load_from_disk(path: &Path) -> Program {
    let (mut program, file) = (Program::default(), sparse::read(path, 0).unwrap());
    assert!(file.unread.is_some());
    program.add("image", file.into()).unwrap();
    program
}

/// The variables of a function with their types and places, and the lines of its instructions.
fn description(program: &Program, function: &str) -> Option<String> {
    let function = symbol(program, function);
    let variables = program.body(function.file, function.address.0)?.variables;
    let variables: Vec<_> = variables.iter().map(|it| (&it.name, program.type_name(it.ty), &it.placements)).collect();
    let frames: Vec<_> = instructions(program, &function).into_iter().map(|(pc, _)| program.frames(pc)).collect();
    Some(format!("{variables:?} {frames:?}"))
}

#[test]
fn sections_that_stay_on_disk_say_the_same() {
    for compiler in COMPILERS.into_iter().chain(["gcc -m64 -gdwarf-5 -gdwarf64"]) {
        let folder = build_in_folder(&format!("{compiler} -O2"), "", &LOOPS);
        let path = folder.path().join("image");
        let ((whole, _), from_disk) = (load(&std::fs::read(&path).unwrap()), load_from_disk(&path));
        for function in ["h", "f", "h"] {
            let expected = description(&whole, function).filter(|it| it.contains("code: Some")).unwrap();
            assert_eq!(description(&from_disk, function), Some(expected), "{compiler}");
        }
        assert_eq!(from_disk.lost_file(), None);
    }
}

#[test]
fn a_file_on_disk_may_be_replaced_but_is_lost_if_it_is_overwritten() {
    let folder = build_in_folder("gcc -O2", "", &LOOPS);
    let path = folder.path().join("image");
    let image = std::fs::read(&path).unwrap();
    let expected = description(&load(&image).0, "f");

    let replaced = load_from_disk(&path);
    std::fs::remove_file(&path).unwrap();
    std::fs::write(&path, b"another file").unwrap();
    assert_eq!((description(&replaced, "f"), replaced.lost_file()), (expected, None));

    for len in [0, image.len()] {
        std::fs::write(&path, &image).unwrap();
        std::fs::File::open(&path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
        let overwritten = load_from_disk(&path);
        assert!(overwritten.has_types());
        std::fs::write(&path, &image[..len]).unwrap();
        assert_eq!((description(&overwritten, "f"), overwritten.lost_file()), (None, Some("image")));
    }
}

#[test]
fn damage_to_sections_on_disk_crashes_nothing() {
    let folder = build_in_folder("gcc -O2", "", &LOOPS);
    let (path, mut random) = (folder.path().join("image"), fastrand::Rng::with_seed(1));
    let image = std::fs::read(&path).unwrap();
    let elf = goblin::elf::Elf::parse(&image).unwrap();
    let dwarf = elf.section_headers.iter().filter(|it| elf.shdr_strtab[it.sh_name].starts_with(".debug_"));
    let places: Vec<_> = dwarf.filter_map(|it| it.file_range()).flatten().collect();
    for _ in 0..3000 {
        let mut damaged = image.clone();
        (0..3).for_each(|_| damaged[places[random.usize(..places.len())]] = random.u8(..));
        std::fs::write(&path, damaged).unwrap();
        let program = load_from_disk(&path);
        std::hint::black_box((description(&program, "f"), description(&program, "h"), program.type_names()));
    }
}

#[test]
fn an_entry_may_have_only_so_many_attributes() {
    for (count, is_read) in [(1024, true), (1025, false)] {
        // A unit with one base type, whose attributes are its name and flags that take no room.
        let source = format!(
            ".section .debug_abbrev; .byte 1, 0x11, 1, 0, 0, 2, 0x24, 0, 3, 8; .fill {}, 2, 0x1934; .byte 0, 0, 0
             .section .debug_info; .long 1f - . - 4; .short 4; .long 0; .byte 4, 1, 2; .asciz \"t\"; .byte 0; 1:\n",
            count - 1
        );
        assert_eq!(load(&build("gcc -g0", &[("a.s", &source)])).0.has_types(), is_read);
    }
}

#[test]
fn types_that_nest_or_branch_without_end_stay_cheap() {
    let mut source = String::from("union u0 { int x; };");
    for level in 1..200 {
        source += &format!("union u{level} {{ union u{0} a[1], b[1]; }};", level - 1);
    }
    source += "extern union u25 wide; extern union u199 deep; void *uses[] = {&wide, &deep};";
    let (program, _) = load(&build("gcc -fno-eliminate-unused-debug-types", &[("a.c", &source)]));
    for name in ["u25", "u199"] {
        let ty = program.type_named(name).unwrap();
        assert!(program.leaves(ty, 0..4).len() < 10_000 && program.path_in(ty, 0).len() < 1000);
    }
}

#[test]
fn a_file_that_is_no_i386_elf_is_refused() {
    let refusal = |bytes: &[u8]| Program::default().add("image", bytes.into()).unwrap_err();
    assert!(refusal(b"").starts_with("not a valid ELF file"));
    let mut image = build("gcc", &[("a.c", "int x;")]);
    const MACHINE_FIELD: usize = 18;
    image[MACHINE_FIELD] = goblin::elf::header::EM_ARM as u8;
    assert_eq!(refusal(&image), "not an x86 ELF file");
}
