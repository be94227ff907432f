//! Functions and objects with static storage, by name and by address.

use std::hash::BuildHasher;
use std::ops::Range;

use gimli::{DW_AT_external, DW_TAG_namespace};
use rustc_hash::FxBuildHasher;

use super::elf::ElfSymbol;
use super::tree::{Entry, is_record};
use super::type_reader::{Reach, TypeReader};
use super::types::Kind;
use super::{File, FileId, Program, Symbol, TypeId, UnitId, names};
use crate::address::{Phys, Virt};

/// The identifier in a plain or a qualified name.
fn stem(name: &str) -> &str {
    names::without_template_arguments(names::unqualified(name))
}

/// gcc numbers the static variables of functions, as in `count.0`.
fn full_name(symbol: &ElfSymbol) -> String {
    let plain = || names::demangle(symbol.name.split('.').next().unwrap_or_default());
    super::rust::demangle(&symbol.name).unwrap_or_else(plain)
}

impl File {
    pub(super) fn elf_symbols_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a ElfSymbol> {
        let hash = |name: &str| FxBuildHasher.hash_one(name);
        let by_name = self.by_name.get_or_init(|| {
            let keys = |(symbol, index): (&ElfSymbol, u32)| {
                [&symbol.name, &full_name(symbol)].map(|it| (hash(stem(it)), index))
            };
            let mut all: Vec<_> = self.elf.symbols.iter().zip(0..).flat_map(keys).collect();
            all.sort_unstable();
            all.dedup();
            all
        });
        let key = hash(stem(name));
        let alike = by_name[by_name.partition_point(|it| it.0 < key)..].iter().take_while(move |it| it.0 == key);
        alike.map(|it| &self.elf.symbols[it.1 as usize]).filter(move |symbol| {
            let is_clone = symbol.is_function && symbol.name.contains('.') && !symbol.name.contains("..");
            let ends_so = || full_name(symbol).strip_suffix(name).is_some_and(|it| it.is_empty() || it.ends_with("::"));
            symbol.name == name || !is_clone && ends_so()
        })
    }
}

impl Program {
    /// All functions and objects of this name, plain, qualified or mangled; clones such as `f.part.0` aside.
    pub fn symbols_named(&self, name: &str) -> Vec<Symbol> {
        let in_file = |id| self.file(id).elf_symbols_named(name).map(move |it| self.describe(id, it));
        let mut found: Vec<_> = self.file_ids().flat_map(in_file).collect();
        // `free` means the function of that name before it means `Pool::free`.
        if found.iter().any(|symbol| symbol.name == name) {
            found.retain(|symbol| symbol.name == name);
        }
        found.dedup_by_key(|symbol| (symbol.file, symbol.address));
        found
    }

    pub fn symbols(&self) -> Vec<Symbol> {
        self.elf_symbols().map(|(file, symbol)| self.describe(file, symbol)).collect()
    }

    /// The function or static object that covers an address of the guest. Its own address is the guest's, too.
    pub fn symbol_at(&self, address: Virt) -> Option<Symbol> {
        let (file, linked, symbol) = self.file_ids().find_map(|id| {
            let linked = self.file(id).linked(address)?;
            Some((id, linked, self.file(id).elf.symbol_at(linked)?))
        })?;
        let mut known = self.file(file).described.borrow_mut();
        let described = known.entry(symbol.range.clone()).or_insert_with(|| self.describe(file, symbol));
        Some(Symbol { address: Virt(address.0.wrapping_sub(linked - symbol.range.start)), ..described.clone() })
    }

    /// The initialised objects of a file, with the physical address that its program headers give them.
    pub fn initialised_globals(&self, file: FileId) -> Vec<(Symbol, Phys)> {
        let source = self.file(file);
        let mut addresses: Vec<_> = source.index().statics.iter().map(|(address, _)| *address).collect();
        addresses.dedup();
        let describe = |address: u64| {
            let section = source.elf.section_at(address).filter(|section| section.data.is_some())?;
            let entry = source.index().static_at(address)?;
            let ty = self.global_type(file, address)?;
            let symbol = Symbol {
                name: names::qualified(&entry)?,
                file,
                address: Virt(address),
                size: self.size_of(ty).min((section.range.end - address).try_into().unwrap_or(u32::MAX)),
                ty: Some(ty),
                is_function: false,
            };
            Some((symbol, Phys(section.physical.wrapping_add(address - section.range.start))))
        };
        addresses.into_iter().filter_map(describe).collect()
    }

    /// The link address in a file that has these lower bits.
    pub fn widened(&self, file: FileId, low: u32) -> u64 {
        self.file(file).elf.widened(low)
    }

    /// The start and the type of the object that covers a link address.
    pub fn global_at(&self, file: FileId, address: u64) -> Option<(u64, TypeId)> {
        let source = self.file(file);
        let defined = source.index().static_starts.nearest(address);
        let declared = || source.elf.symbol_at(address).filter(|it| !it.is_function).map(|it| it.range.start);
        let covering = |start: u64| {
            let ty = self.global_type(file, start)?;
            (address - start < self.size_of(ty).into()).then_some((start, ty))
        };
        defined.and_then(covering).or_else(|| covering(declared()?))
    }

    /// The scalar type with which a unit declares a global of another unit. It may differ from the definition's.
    pub fn scalar_declared_in(&self, unit: UnitId, start: u64) -> Option<TypeId> {
        let mut known = self.file(unit.file).declared_scalars.borrow_mut();
        *known.entry((unit.index, start)).or_insert_with(|| self.read_declared_scalar(unit, start))
    }

    fn read_declared_scalar(&self, unit: UnitId, start: u64) -> Option<TypeId> {
        let index = self.file(unit.file).index();
        // A member's name is not that of its symbol.
        let is_plain =
            |entry: &Entry| entry.parent().is_none_or(|it| !is_record(it.tag()) && it.tag() != DW_TAG_namespace);
        let definition = index.static_die_at(start).filter(|die| die.unit != unit.index)?;
        let definition = index.tree.entry(definition).filter(|it| it.origins().all(|it| is_plain(&it)))?;
        let is_external = definition.origins().any(|it| it.flag(DW_AT_external));
        let declaration =
            index.extern_in_unit(&definition.name()?, unit.index).filter(|it| is_external && is_plain(it))?;
        Some(TypeReader::new(self, unit.file).type_of(&declaration)).filter(|ty| self.scalar_kind(*ty).is_some())
    }

    /// The type from the object's definition or, for one that assembly defines, from a declaration.
    fn global_type(&self, file: FileId, start: u64) -> Option<TypeId> {
        *self.file(file).global_types.borrow_mut().entry(start).or_insert_with(|| self.read_global_type(file, start))
    }

    fn read_global_type(&self, file: FileId, start: u64) -> Option<TypeId> {
        let (source, reader) = (self.file(file), TypeReader::new(self, file));
        if let Some(definition) = source.index().static_at(start) {
            return Some(reader.type_of(&definition));
        }
        let symbol = source.elf.symbols_starting_at(start).filter(|it| !it.range.is_empty()).last()?;
        let (ty, size) = (self.declared_type(file, &symbol.name)?, symbol.size());
        match self.get(ty).kind {
            Kind::Array { element, count: 0 } => {
                let count = size.checked_div(self.size_of(element))?;
                Some(self.types.borrow_mut().array_of(element, count))
            }
            _ => (self.size_of(ty) == size).then_some(ty),
        }
    }

    /// The type that an `extern` declaration gives to a symbol.
    pub fn declared_type(&self, file: FileId, symbol: &str) -> Option<TypeId> {
        Some(TypeReader::new(self, file).type_of(&self.file(file).index().extern_named(symbol)?))
    }

    /// The thread-local variable at an offset from the thread pointer, and the offset in it.
    pub fn thread_local_at(&self, file: FileId, offset: i32) -> Option<(TypeId, u32)> {
        let source = self.file(file);
        // The block of variables ends at the thread pointer.
        let offset = source.elf.thread_local_size.checked_add_signed(offset)?;
        let (start, die) = source.index().thread_locals.iter().filter(|(start, _)| *start <= offset).max()?;
        let ty = TypeReader::new(self, file).type_of(&source.index().tree.entry(*die)?);
        (offset - start < self.size_of(ty)).then_some((ty, offset - start))
    }

    /// The code of the function at a link address, if the symbol table gives it a type and a size.
    pub fn sized_function_at(&self, file: FileId, address: u64) -> Option<Range<u64>> {
        self.file(file).elf.symbol_at(address).filter(|it| it.is_function && it.is_sized).map(|it| it.range.clone())
    }

    fn elf_symbols(&self) -> impl Iterator<Item = (FileId, &ElfSymbol)> {
        self.file_ids().flat_map(|id| self.file(id).elf.symbols.iter().map(move |symbol| (id, symbol)))
    }

    fn describe(&self, file: FileId, symbol: &ElfSymbol) -> Symbol {
        let (index, start) = (self.file(file).index(), symbol.range.start);
        let mut name = names::demangle(&symbol.name);
        let ty = if symbol.is_function {
            index.functions_at(start).next().map(|it| TypeReader::new(self, file).read(&it, Reach::ByValue))
        } else if symbol.range.is_empty() {
            None
        } else {
            if name.contains('.') {
                name = index.static_at(start).and_then(|entry| entry.name()).unwrap_or(name);
            }
            self.global_type(file, start)
        };
        Symbol { name, file, address: Virt(start), size: symbol.size(), ty, is_function: symbol.is_function }
    }
}
