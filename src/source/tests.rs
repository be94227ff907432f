//! Reads statements from small files.

use std::fs;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use super::*;

struct Sample {
    folder: tempfile::TempDir,
    files: Rc<Files>,
}

impl Sample {
    fn new(files: &[(&str, &str)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.path().join(name), text).unwrap());
        Self { folder, files: Rc::default() }
    }

    fn built(&self) -> Built {
        Built { path: self.folder.path().join("main").to_string_lossy().into(), ..Built::default() }
    }

    fn unit(&self, dialect: Dialect) -> Unit {
        Reader::new(self.files.clone()).unit(dialect, vec![Some(self.built())])
    }

    fn statement(&self, dialect: Dialect, line: u32, column: u32) -> Option<Rc<Statement>> {
        let unit = self.unit(dialect);
        unit.statement(&unit.span_at(0, Position { line, column })?, &|name| name.ends_with("_t"))
    }
}

/// The casts in the statement on the last line but one, as `T*`.
fn casts(dialect: Dialect, macros: &str, statement: &str) -> Vec<String> {
    let sample =
        Sample::new(&[("macros.h", macros), ("main", &format!("#include \"macros.h\"\nvoid f() {{\n{statement}\n}}"))]);
    let statement = sample.statement(dialect, 3, 1).unwrap_or_else(|| panic!("{statement} is not read"));
    let cast = |expr: &Expr| match expr {
        Expr::Cast(TypeName { base, pointers, is_reference }, _) => {
            let base = if let TypeBase::Named(name) = base { name } else { "?" };
            Some(format!("{base}{}{}", "*".repeat((*pointers).into()), if *is_reference { "&" } else { "" }))
        }
        _ => None,
    };
    let mut all: Vec<_> = statement.expressions().filter_map(cast).collect();
    all.sort();
    all
}

#[test]
fn casts_are_found_however_they_are_spelled() {
    for (statement, wanted) in [
        (
            "*(char **)&r->at = ((struct a*) p)->b + ( (const unsigned long * ) q )[1];",
            "char** struct a* unsigned long*",
        ),
        ("if (/* (int *) */ *(short\n*)p > f(\"(long *)\")) g(*(int *)p);", "short*"),
        ("x = (word_t)*p + (a)*b + (c)&d;", "word_t"),
        ("for (int *new = (int *)p; *(float *)private; ) {}", "float* int*"),
        ("return *(void (**)(int))p;", "?**"),
    ] {
        assert_eq!(casts(Dialect::C, "", statement).join(" "), wanted, "{statement}");
    }
    let statement = "*static_cast<int *>(p) = reinterpret_cast<list<A> &>(q).b + ((ns::B *)r)->c;";
    assert_eq!(casts(Dialect::Cpp, "", statement), ["int*", "list<A>&", "ns::B*"]);
}

#[test]
fn macros_are_expanded_unless_their_definitions_differ() {
    let macros =
        "#define container_of(p, type, member) ({ \\\n void *at = (p); (type *)(at - offsetof(type, member)); })
        #define entry container_of
        #define AS(name, ...) ((struct name##_data __user *)(__VA_ARGS__))
        #define self self
        #ifdef CHECKER
        #define __user __attribute__((noderef))
        #define WORD(p) *(long *)(p)
        #else
        #define __user
        #define WORD(p) *(int *)(p)
        #endif";
    assert_eq!(casts(Dialect::C, macros, "n = entry(self, struct task, link)->id;"), ["struct task*"]);
    assert_eq!(
        casts(Dialect::C, macros, "n = AS(disk, a, AS(bus, b))->id;"),
        ["struct bus_data*", "struct disk_data*"]
    );
    assert_eq!(casts(Dialect::C, macros, "n = WORD(p);"), [""; 0]);
}

#[test]
fn a_column_picks_one_of_the_statements_on_a_line() {
    let sample = Sample::new(&[("main", "void f() {\nif (a()) b(); else c();\nd();\n}")]);
    let callee = |line, column| Some(sample.statement(Dialect::C, line, column)?.callees().collect::<String>());
    let found = [(2, 1), (2, 10), (2, 20), (2, 0), (3, 0), (3, 9), (9, 1)].map(|(line, column)| callee(line, column));
    assert_eq!(found.map(|it| it.unwrap_or_default()), ["a", "b", "c", "", "d", "", ""]);
}

#[test]
fn a_macro_before_a_function_does_not_hide_its_statements() {
    let sample = Sample::new(&[(
        "main",
        "#define KEEP __attribute__((used))\nKEEP A::A(const A &o) : n((N *)f(4)) { g(n, o.n, sizeof(N)); }\nKEEP void h() {}",
    )]);
    assert_eq!(sample.statement(Dialect::Cpp, 2, 41).unwrap().callees().collect::<String>(), "g");
}

#[test]
fn a_file_that_has_changed_is_not_read() {
    let earlier = Some(SystemTime::now() - Duration::from_secs(60));
    let md5_of_a = 0x0cc1_75b9_c0f1_b6a8_31c3_99e2_6977_2661_u128.to_be_bytes();
    for (time, md5, is_read) in
        [(None, None, true), (earlier, None, false), (earlier, Some(md5_of_a), true), (None, Some([1; 16]), false)]
    {
        let sample = Sample::new(&[("main", "a")]);
        assert_eq!(Reader::new(sample.files.clone()).has(&Built { time, md5, ..sample.built() }), is_read);
        assert_eq!(sample.files.has_changed(&sample.built().path), !is_read);
    }
    let sample = Sample::new(&[("main", "void f() {\nint count;\ncount++;\n}")]);
    let unit = sample.unit(Dialect::C);
    assert!(
        unit.declares(0, 2, "count")
            && !unit.declares(0, 2, "gone")
            && unit.span_at(0, Position { line: 3, column: 1 }).is_none()
    );
}

#[test]
fn a_declaration_shows_whether_its_type_aliases() {
    let text = "#define LOOSE __attribute__((__may_alias__))\ntypedef int __attribute__((may_alias)) a;\ntypedef int b;
        typedef int LOOSE c;\nstruct d {\nshort x;\n} __packed;\nstruct e { short x; };";
    let sample = Sample::new(&[("main", text)]);
    let reader = Reader::new(sample.files.clone());
    let found = [(2, "a"), (3, "b"), (4, "c"), (5, "d"), (8, "e"), (8, "f")]
        .map(|(line, name)| reader.is_declared_to_alias(&sample.built(), line, Some(name)));
    assert_eq!(found, [Some(true), Some(false), Some(true), Some(true), Some(false), None]);
}

#[test]
fn text_without_bounds_is_given_up() {
    let doubling: String = (0..40).map(|n| format!("#define M{n} M{0} + M{0}\n", n + 1)).collect();
    let nested = format!("{}x{}", "*(".repeat(5000), ")".repeat(5000));
    for (macros, statement, line) in [(doubling.as_str(), "M0", 41), ("", &nested, 1)] {
        let sample = Sample::new(&[("main", &format!("{macros}void f() {{ x = {statement}; }}"))]);
        assert_eq!(sample.statement(Dialect::C, line, 12), None);
    }
}

#[test]
fn damaged_text_causes_no_panic() {
    let rounds = std::env::var("TYSEM_FUZZ_ROUNDS").map_or(30, |rounds| rounds.parse().unwrap());
    let intact = "#define AT(t, p...) (*(t##_t *)(p))\n#define N sizeof(typeof(*q))\nvoid f() {\n\
        if (AT(a, b, c)[N].x) g(offsetof(struct s, m), \"é\");\nasm volatile(\"\" : : \"m\"(*p)); int *r = ({ 1e+3; 'c'; });\n}";
    let pieces = ["(", ")", "#", "##", "\\", "\n", "\"", "/*", ",", "...", "é", "AT", "N", ";", "{", "}", ""];
    for seed in 0..rounds {
        let (mut random, mut text) =
            (fastrand::Rng::with_seed(seed), intact.chars().map(String::from).collect::<Vec<_>>());
        for _ in 0..random.u32(1..5) {
            text[random.usize(..intact.chars().count())] = pieces[random.usize(..pieces.len())].into();
        }
        let sample = Sample::new(&[("main", &text.concat())]);
        for (dialect, line) in [Dialect::C, Dialect::Cpp].into_iter().flat_map(|it| (3..7).map(move |line| (it, line)))
        {
            for column in [0, 1, 25, 35] {
                sample.statement(dialect, line, column);
            }
            sample.unit(dialect).declares(0, line, "r");
            Reader::new(sample.files.clone()).is_declared_to_alias(&sample.built(), line, None);
        }
    }
}

#[test]
fn a_statement_is_parsed_anew_where_a_name_means_something_else() {
    let sample = Sample::new(&[("main", "void f() {\n(a) * b;\n}")]);
    let unit = sample.unit(Dialect::C);
    let span = unit.span_at(0, Position { line: 2, column: 1 }).unwrap();
    for is_type in [true, true, true, false, false, true] {
        let statement = unit.statement(&span, &|_| is_type).unwrap();
        assert_eq!(matches!(statement.0, Expr::Cast(..)), is_type);
    }
}
