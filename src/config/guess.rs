//! Guesses a first configuration from the names and signatures that kernels tend to use.
//!
//! A wrong declaration makes false alarms, so what is in doubt is written as a comment.

use std::collections::BTreeMap;
use std::path::Path;

use super::VERSION;
use super::allocator::MAX_REGPARM;
use crate::address::PAGE_SIZE;
use crate::debuginfo::{Kind, Location, Origin, Program, ScalarKind, Signature, TypeId, Variable};
use crate::lookup;
use crate::report::names::untagged;
use crate::report::style::printable;

/// The verbs of allocators. Of two that overlap, the longer comes first.
const FREE_VERBS: [&str; 2] = ["dealloc", "free"];
const ALLOCATE_VERBS: [&str; 8] =
    ["alloc_get", "realloc", "calloc", "malloc", "zalloc", "allocate", "alloc", "memalign"];
const SIZE_NAMES: [&str; 7] = ["sz", "n", "len", "length", "bytes", "nbytes", "nb"];
const CACHE_SIZE_MEMBERS: [&str; 5] = ["obj_size", "object_size", "objsize", "elem_size", "size"];
const CONTROL_BLOCK_NAMES: [&str; 5] = ["thread", "tcb", "tcb_t", "thread_info", "task"];
const LOCK_WORDS: [&str; 6] = ["lock", "spinlock", "sleeplock", "rwlock", "mutex", "semaphore"];
const EXAMPLE_ALLOCATOR: &str = r#"# [[allocator]]
# allocate = [{ function = "NAME", size = { argument = 0 } }]
# free = [{ function = "NAME", pointer = 0 }]
"#;

/// The text of a commented `tysem.toml` for a kernel, which lies at `image` as seen from the file.
pub fn first_configuration(program: &Program, image: &Path) -> String {
    let functions = functions(program);
    let records = records(program);
    let copy_routines =
        functions.iter().filter(|function| function.copies(program)).map(|function| optional(&function.name));
    let nodes = records.iter().filter(|&&(_, ty)| is_list_node(program, ty)).map(|(name, _)| quoted(name));
    let is_lock = |name: &str| {
        let name = name.to_lowercase();
        LOCK_WORDS.contains(&name.trim_end_matches("_t").rsplit('_').next().unwrap_or_default())
    };
    let locks = records.iter().filter(|(name, _)| is_lock(name)).map(|(name, _)| quoted(name));
    let is_control_block = |name: &str| CONTROL_BLOCK_NAMES.contains(&untagged(name).to_lowercase().as_str());
    let control_block =
        records.iter().find(|(name, _)| is_control_block(name)).map_or("struct thread", |(name, _)| name);
    format!(
        r#"# What tysem is told about this kernel. `tysem init` guessed it from names and signatures: check it against the source.
# A name that ends in ? may be absent from a build.
version = {VERSION}

# The symbols for a run that boots from a disk, as `tysem qemu` often does.
symbols = [{image}]

[checker]
# semantics = "protected"   # or "plain", "address"
# no-assume = ["zero"]      # `tysem help run` lists the assumptions

# Functions that copy or fill bytes for their callers, besides those of the C library. Findings blame the caller.
copy-routines = [{copy_routines}]

# C types that must not be copied bitwise. Those here look like list nodes.
bound-types = [{nodes}]
# Locks usually belong there too: [{locks}]

# A block from an allocator is unspecified again, and a read of a freed one is a finding. Arguments count from 0.
{allocators}
# Stacks are learned from the run. Declare those that share an aligned block with their control block.
# [[stack]]
# block-size = {PAGE_SIZE}
# base = {control_block}

# Say which values a type or a field may hold.
# [[structure]]
# field = "TYPE.member"
# range = [0, 63]

# Accept a finding by function, file, type or class.
# [[suppress]]
# function = "NAME"
# reason = "why it is harmless"
"#,
        image = optional(&image.to_string_lossy()),
        copy_routines = list(copy_routines),
        nodes = list(nodes),
        locks = list(locks),
        allocators = allocators(program, &functions),
        control_block = quoted(control_block),
    )
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", printable(name).replace('\\', "\\\\").replace('"', "\\\""))
}

/// Another build may inline a function away, or have no such file.
fn optional(name: &str) -> String {
    quoted(&format!("{name}?"))
}

fn list(items: impl Iterator<Item = String>) -> String {
    items.collect::<Vec<_>>().join(", ")
}

struct Function {
    name: String,
    signature: Signature,
}

/// The functions whose names hint at allocating or copying, each name once.
fn functions(program: &Program) -> Vec<Function> {
    let hints = |name: &str| {
        ["alloc", "memalign", "free", "copy", "cpy", "move"].iter().any(|hint| name.to_lowercase().contains(hint))
    };
    let symbols = program.symbols().into_iter().filter(|symbol| symbol.is_function && hints(&symbol.name));
    let signatures =
        symbols.filter_map(|symbol| Some((program.signature(symbol.file, symbol.address.0)?, symbol.name)));
    let by_name: BTreeMap<_, _> = signatures.map(|(signature, name)| (name, signature)).collect();
    // A clone such as `f.part.0` has not the arguments that its DWARF says.
    let whole = by_name.into_iter().filter(|(name, _)| !program.symbols_named(name).is_empty() && !name.contains('.'));
    whole.map(|(name, signature)| Function { name, signature }).collect()
}

fn records(program: &Program) -> Vec<(String, TypeId)> {
    let types = program.type_names().into_iter().filter_map(|name| program.type_named(&name));
    let by_name: BTreeMap<_, _> = types.map(|ty| (program.type_name(ty), ty)).collect();
    let is_record = |ty| matches!(&program.get(ty).kind, Kind::Record(record) if record.is_trivially_copyable);
    by_name.into_iter().filter(|(name, ty)| is_record(*ty) && program.type_named(name).is_some()).collect()
}

/// Nothing but two links to its own kind.
fn is_list_node(program: &Program, ty: TypeId) -> bool {
    let links_back = |member| pointee(program, member).is_some_and(|to| program.type_name(to) == program.type_name(ty));
    matches!(&program.get(ty).kind, Kind::Record(record)
        if record.members.len() == 2 && record.members.iter().all(|member| links_back(member.ty)))
}

fn pointee(program: &Program, ty: TypeId) -> Option<TypeId> {
    match program.get(ty).kind {
        Kind::Pointer(target) => Some(target),
        _ => None,
    }
}

/// `void *` or `char *`.
fn is_raw_pointer(program: &Program, ty: TypeId) -> bool {
    pointee(program, ty)
        .is_some_and(|to| program.get(to).kind == Kind::Void || program.scalar_kind(to) == Some(ScalarKind::Char))
}

fn is_integer(program: &Program, ty: TypeId) -> bool {
    program.scalar_kind(ty) == Some(ScalarKind::Integer)
}

fn is_option(program: &Program, parameter: &Variable) -> bool {
    ["flag", "zero"].iter().any(|word| parameter.name.contains(word))
        || program.scalar_kind(parameter.ty) == Some(ScalarKind::Bool)
}

fn is_size(name: &str) -> bool {
    name.ends_with("size") || SIZE_NAMES.contains(&name)
}

impl Function {
    fn parameters(&self) -> impl Iterator<Item = (usize, &Variable)> {
        self.signature.parameters.iter().enumerate()
    }

    /// Two raw pointers and a length, under a name that says so and is not the C library's.
    fn copies(&self, program: &Program) -> bool {
        let count =
            |test: fn(&Program, TypeId) -> bool| self.parameters().filter(|(_, each)| test(program, each.ty)).count();
        let named = ["copy", "cpy", "move"].iter().any(|verb| self.name.contains(verb));
        let standard = self.name.contains("str") || ["memcpy", "memmove", "bcopy"].contains(&self.name.as_str());
        named && !standard && (count(is_raw_pointer), count(is_integer), self.parameters().count()) == (2, 1, 3)
    }

    /// The name before and after an allocator's verb. One allocator has one stem, as the `k` of `kalloc` and `kfree`.
    fn around(&self, verbs: &[&str]) -> Option<(String, String)> {
        let name = self.name.to_lowercase();
        let start = name.rfind("::").map_or(0, |at| at + 2);
        let (at, verb) = verbs.iter().find_map(|verb| Some((start + name[start..].find(verb)?, *verb)))?;
        let stem = if verb == "alloc_get" { &name[..at + "alloc_".len()] } else { &name[..at] };
        Some((stem.to_owned(), name[at + verb.len()..].to_owned()))
    }

    /// The size of the block that it returns, if it looks like an allocator, and any doubt about that.
    fn allocation(&self, program: &Program) -> Option<(String, &'static str)> {
        let returns = self.signature.returns;
        let integers: Vec<_> = self.parameters().filter(|(_, each)| is_integer(program, each.ty)).collect();
        let named =
            |fits: &dyn Fn(&str) -> bool| integers.iter().find(|(_, each)| fits(&each.name)).map(|&(index, _)| index);
        let cache = self.parameters().find_map(|(index, each)| Some((index, cache_size_field(program, each.ty)?)));
        let in_pages = self.name.contains("page") || self.name.contains("frame");
        let is_signed = matches!(program.get(returns).kind, Kind::Base { is_signed: true, .. });

        // An integer result is a status or a handle if it is signed, or if the block can come back through an argument.
        let points_to_word = |ty| pointee(program, ty).is_some_and(|to| program.scalar_kind(to).is_some());
        let is_address = is_integer(program, returns)
            && !is_signed
            && (cache.is_some() || self.name.ends_with("alloc") && !self.name.contains("vma"))
            && !self.parameters().any(|(_, each)| points_to_word(each.ty));
        if !is_raw_pointer(program, returns) && !is_address {
            return None;
        }
        let pages = named(&|name| name.contains("page"));
        let bytes = named(&is_size).filter(|_| !in_pages);
        let size = match (&integers[..], pages, bytes, cache) {
            ([(count, _), (unit, _)], ..) if self.name.contains("calloc") => {
                format!("{{ argument = {count}, times = {unit} }}")
            }
            (_, Some(index), ..) => format!("{{ argument = {index}, unit = {PAGE_SIZE} }}"),
            (_, _, Some(index), _) => format!("{{ argument = {index} }}"),
            (.., Some((index, field))) => format!("{{ argument = {index}, field = {} }}", quoted(&field)),
            _ if self.parameters().all(|(_, each)| is_option(program, each)) && is_raw_pointer(program, returns) => {
                return Some((PAGE_SIZE.to_string(), "  # it takes no size, so a page is assumed"));
            }
            _ => return None,
        };
        Some((size, ""))
    }

    /// The position of the block that it takes back.
    fn freed_argument(&self, program: &Program) -> Option<usize> {
        // A `char *` beside a `void *` is the caller's file or name.
        let pointers = self.parameters().filter(|(_, each)| is_raw_pointer(program, each.ty));
        let raw = pointers.min_by_key(|(_, each)| pointee(program, each.ty) != Some(TypeId::VOID));
        let address = || self.parameters().find(|(_, each)| is_integer(program, each.ty) && !is_size(&each.name));
        raw.or_else(|| address().filter(|_| self.name.ends_with("free"))).map(|(index, _)| index)
    }

    /// How many of its arguments arrive in registers.
    fn regparm(&self) -> usize {
        let in_register = |parameter: &Variable| {
            parameter.placements.iter().any(|placement| {
                let Location::Value(value) = placement.location else { return false };
                placement.holds_at(self.signature.entry) && matches!(value.origin, Origin::Register(_))
            })
        };
        self.parameters().take_while(|(_, parameter)| in_register(parameter)).count()
    }
}

/// `kmem_cache.obj_size`, if the type points to something like a slab cache.
fn cache_size_field(program: &Program, ty: TypeId) -> Option<String> {
    let name = program.type_name(pointee(program, ty)?);
    let is_cache = ["cache", "pool", "slab", "zone"].iter().any(|word| name.to_lowercase().contains(word));
    let mut fields = CACHE_SIZE_MEMBERS.iter().filter(|_| is_cache).map(|member| format!("{name}.{member}"));
    fields.find(|field| lookup::field(program, field).is_ok())
}

/// A function of an allocator, with its entry in the table and the end of its name.
struct Member<'a> {
    function: &'a Function,
    entry: String,
    suffix: String,
}

#[derive(Default)]
struct Family<'a> {
    allocate: Vec<Member<'a>>,
    free: Vec<Member<'a>>,
    internal: Vec<String>,
}

fn allocators(program: &Program, functions: &[Function]) -> String {
    let mut families = BTreeMap::<String, Family>::new();
    for function in functions {
        let name = optional(&function.name);
        if let Some(((stem, suffix), pointer)) = function.around(&FREE_VERBS).zip(function.freed_argument(program)) {
            let entry = format!("    {{ function = {name}, pointer = {pointer} }},\n");
            families.entry(stem).or_default().free.push(Member { function, entry, suffix });
        } else if let Some(((stem, suffix), (size, doubt))) =
            function.around(&ALLOCATE_VERBS).zip(function.allocation(program))
        {
            let entry = format!("    {{ function = {name}, size = {size} }},{doubt}\n");
            let family = families.entry(stem).or_default();
            if function.name.contains("realloc") {
                family.internal.push(name);
            } else {
                family.allocate.push(Member { function, entry, suffix });
            }
        }
    }
    let tables: Vec<_> = families.values().filter_map(Family::table).collect();
    if tables.is_empty() { EXAMPLE_ALLOCATOR.into() } else { tables.join("\n") }
}

impl Family<'_> {
    /// Commented out unless both halves were found.
    fn table(&self) -> Option<String> {
        // A compiler gives static helpers a convention of their own, so the plainest name speaks for the family.
        let plainest = self.allocate.iter().map(|each| each.function).min_by_key(|function| function.name.len())?;
        let frees = self
            .free
            .iter()
            .filter(|free| free.suffix.is_empty() || self.allocate.iter().any(|each| each.suffix == free.suffix));
        let agrees = |each: &&Member| {
            plainest.parameters().count() == 0 || (each.function.regparm() > 0) == (plainest.regparm() > 0)
        };
        let (allocate, free): (Vec<_>, Vec<_>) =
            (self.allocate.iter().filter(agrees).collect(), frees.filter(agrees).collect());

        let entries = |members: &[&Member]| members.iter().map(|each| each.entry.as_str()).collect::<String>();
        let mut table =
            format!("[[allocator]]\nallocate = [\n{}]\nfree = [\n{}]\n", entries(&allocate), entries(&free));
        if !self.internal.is_empty() {
            table += &format!("internal = [{}]\n", self.internal.join(", "));
        }
        if let Some(regparm @ 1..) = allocate.iter().chain(&free).map(|each| each.function.regparm()).max() {
            table += &format!("regparm = {}\n", regparm.min(MAX_REGPARM as usize));
        }
        Some(if free.is_empty() { table.lines().map(|line| format!("# {line}\n")).collect() } else { table })
    }
}
