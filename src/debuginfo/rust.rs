//! What is particular to Rust: its symbols, and enums with data.

use gimli::constants as dw;

use super::tree::Entry;

/// The older mangling is C++'s, but ends in `17h`, a hash and `E`.
const HASH_LEN: usize = "17h0123456789abcdefE".len();

/// The library is built under `/rustc/HASH`, or from the sources that `rustup` installs. The functions that
/// the compiler makes for a `#[global_allocator]` count as part of it.
pub fn is_in_rust_library(function: Option<&str>, file: Option<&str>) -> bool {
    let file = file.unwrap_or_default();
    function.is_some_and(|name| name.starts_with("__rustc::"))
        || file.starts_with("/rustc/")
        || file.starts_with("library/") && file.ends_with(".rs")
        || file.contains("/rustlib/src/rust/")
}

/// Without hashes: `<heap::Heap as core::alloc::global::GlobalAlloc>::alloc`. None for the symbols of other languages.
pub fn demangle(symbol: &str) -> Option<String> {
    // Both begin so, apart from the underscores that a platform adds or drops.
    symbol.trim_start_matches('_').starts_with(['Z', 'R']).then_some(())?;
    let stem = symbol.split(".llvm.").next()?;
    let has_hash =
        stem.len().checked_sub(HASH_LEN).and_then(|at| stem.get(at..)).is_some_and(|it| it.starts_with("17h"));
    (has_hash || stem.starts_with("_R")).then(|| Some(format!("{:#}", rustc_demangle::try_demangle(stem).ok()?)))?
}

/// A function's name as its symbol has it. The scopes in DWARF call each `impl` by a number.
pub fn function_name(function: &Entry) -> Option<String> {
    let of = |it: Entry| it.string(dw::DW_AT_linkage_name).map(|symbol| demangle(std::str::from_utf8(symbol).ok()?));
    function.origins().filter(|it| it.unit.producer.is_rust).find_map(of)?
}

/// The members of a tuple are `__0` and so on in DWARF.
pub fn member_name(member: &Entry) -> Option<String> {
    let name = member.name()?;
    let number = name.strip_prefix("__").filter(|it| member.unit.producer.is_rust && it.parse::<u32>().is_ok());
    number.map(str::to_owned).or(Some(name))
}

/// The discriminant of an enum with data, and a member for each variant, which spans the whole enum.
pub fn variants<'a>(enumeration: &Entry<'a>) -> Option<(Option<Entry<'a>>, Vec<Entry<'a>>)> {
    let part = enumeration.children().find(|it| it.tag() == dw::DW_TAG_variant_part)?;
    let member = |parent: &Entry<'a>| parent.children().find(|it| it.tag() == dw::DW_TAG_member);
    let variants = part.children().filter(|it| it.tag() == dw::DW_TAG_variant).filter_map(|it| member(&it));
    Some((member(&part), variants.collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_manglings_lose_their_hashes_and_cpp_is_left_alone() {
        let older = "_ZN48_$LT$$RF$A$u20$as$u20$core..alloc..Allocator$GT$10deallocate17h0938864fe7803d67E.llvm.12";
        assert_eq!(demangle(older).unwrap(), "<&A as core::alloc::Allocator>::deallocate");
        assert_eq!(demangle("_RNvCsfLfy6EI15iL_7___rustc12___rust_alloc").unwrap(), "__rustc::__rust_alloc");
        assert_eq!(demangle("_ZN4listI3TCBE4pushEv"), None);
    }
}
