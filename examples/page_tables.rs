//! A semantic structure of one's own, for the page-table entries of the bundled microkernel.
//!
//! With `fault=unaligned-frame` the kernel maps a stack by an address inside its page, so the address's low bits land
//! among the entry's flags. That is a well-typed store of an `unsigned int`, which the built-in families accept.
//!
//! ```sh
//! cargo run --example page_tables
//! ```

use tysem::Run;
use tysem::semantics::{Address, Attachment, Representation, SemanticStructure, Set, Undefined, Value, check_laws};

const PRESENT: Value = 1;
/// Present, writable and user, which the kernel sets, then accessed and dirty, which the processor sets.
const KNOWN_FLAGS: Value = 0b110_0111;
const FLAGS: Value = 0xfff;
const MEMORY: Value = 16 << 20;

/// The hardware's encoding, for just those entries that this kernel means to make.
struct PageTableEntry;

impl PageTableEntry {
    fn flaw(entry: Value) -> Option<String> {
        let (frame, stray) = (entry & !FLAGS, entry & FLAGS & !KNOWN_FLAGS);
        if entry & PRESENT == 0 {
            None
        } else if stray != 0 {
            Some(format!("the entry {entry:#x} has the stray flags {stray:#x}"))
        } else {
            (frame >= MEMORY).then(|| format!("the frame {frame:#x} lies beyond memory"))
        }
    }
}

impl SemanticStructure for PageTableEntry {
    fn name(&self) -> String {
        "page-table-entry".into()
    }

    fn values(&self) -> Set {
        Set::fitting(self.size()).such_that(|entry| Self::flaw(entry).is_none())
    }

    fn addresses(&self) -> Set {
        Set::fitting(size_of::<Address>()).multiples_of(4)
    }

    fn size(&self) -> usize {
        4
    }

    fn to_byte(&self, entry: Value, _: Address) -> Representation {
        Representation::little_endian(entry, self.size())
    }

    fn from_byte(&self, bytes: &[u8], _: Address, _: bool) -> Result<Value, Undefined> {
        let entry = Representation::value_of(bytes);
        Self::flaw(entry).map_or(Ok(entry), |flaw| Err(Undefined::because(flaw)))
    }
}

fn kernel(options: &str) -> Run {
    Run::bundled_guest().append(format!("messages=2 preemptions=0 {options}"))
}

fn checked(run: Run) -> Run {
    run.attach(Attachment::new("Page_Table_Entry.bits", PageTableEntry))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("The laws hold for {} sampled entries.", check_laws(&PageTableEntry)?.values);
    for (title, run) in [
        ("The correct kernel, with the structure", checked(kernel(""))),
        ("The faulty kernel, with the defaults", kernel("fault=unaligned-frame")),
        ("The faulty kernel, with the structure", checked(kernel("fault=unaligned-frame"))),
    ] {
        let report = run.execute()?;
        println!("{title}: {} finding(s)", report.findings.len());
        report.findings.iter().for_each(|finding| println!("\n{finding}"));
    }
    Ok(())
}

#[test]
fn the_structure_catches_a_fault_that_the_defaults_miss() {
    let findings = |run: Run| run.execute().unwrap().findings;
    assert!(findings(checked(kernel(""))).is_empty());
    assert!(findings(kernel("fault=unaligned-frame")).is_empty());

    let caught = findings(checked(kernel("fault=unaligned-frame")));
    assert_eq!(caught[0].read.at.function.as_deref(), Some("user_owns"));
    assert_eq!(caught[0].write.at.function.as_deref(), Some("map_page"));
    assert!(caught[0].to_string().contains("stray flags 0xf98"), "{}", caught[0]);
}
