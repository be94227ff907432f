//! The answers of `cpuid`. They are those of QEMU's default model, `qemu32`, and never the host's.

const HIGHEST_BASIC_LEAF: u32 = 4;
const FIRST_EXTENDED_LEAF: u32 = 0x8000_0000;
const FIRST_BRAND_LEAF: u32 = 0x8000_0002;
const LAST_BRAND_LEAF: u32 = 0x8000_0004;
const HYPERVISOR_LEAF: u32 = 0x4000_0000;
const LAST_HYPERVISOR_LEAF: u32 = 0x4000_0001;

/// Family 6, model 6, stepping 3.
const SIGNATURE: u32 = 0x663;
/// A `clflush` line of 64 bytes, and APIC id 0.
const LINE_SIZE: u32 = 8 << 8;
/// SSE3, and running under a hypervisor.
const FEATURES_ECX: u32 = 0x8000_0001;
/// FPU, DE, PSE, TSC, MSR, PAE, MCE, CX8, APIC, SEP, PGE, CMOV, PAT, MMX, FXSR, SSE and SSE2.
const FEATURES_EDX: u32 = 0x0781_abfd;
const CACHE_DESCRIPTORS: [u32; 4] = [1, 0, 0x4d, 0x2c_307d];
/// The level-1 data and instruction caches, level 2 and level 3.
const CACHE_PARAMETERS: [[u32; 4]; 4] = [
    [0x121, 0x1c0_003f, 0x3f, 1],
    [0x122, 0x1c0_003f, 0x3f, 1],
    [0x143, 0x3c0_003f, 0xfff, 1],
    [0x163, 0x3c0_003f, 0x3fff, 6],
];

const VENDOR: &str = "GenuineIntel";
const BRAND: &str = "QEMU Virtual CPU version 2.5+";
const HYPERVISOR: &str = "tysem";

/// `eax`, `ebx`, `ecx` and `edx`.
pub fn answer(leaf: u32, subleaf: u32) -> [u32; 4] {
    let with_vendor = |highest| [highest, word(VENDOR, 0), word(VENDOR, 2), word(VENDOR, 1)];
    match leaf {
        0 => with_vendor(HIGHEST_BASIC_LEAF),
        1 => [SIGNATURE, LINE_SIZE, FEATURES_ECX, FEATURES_EDX],
        2 => CACHE_DESCRIPTORS,
        3 | LAST_HYPERVISOR_LEAF => [0; 4],
        HYPERVISOR_LEAF => [LAST_HYPERVISOR_LEAF, word(HYPERVISOR, 0), word(HYPERVISOR, 1), word(HYPERVISOR, 2)],
        FIRST_EXTENDED_LEAF => with_vendor(LAST_BRAND_LEAF),
        0x8000_0001 => [SIGNATURE, 0, 0, 0],
        FIRST_BRAND_LEAF..=LAST_BRAND_LEAF => [0, 1, 2, 3].map(|at| word(BRAND, (leaf - FIRST_BRAND_LEAF) * 4 + at)),
        // A leaf that does not exist repeats the highest basic one.
        _ => CACHE_PARAMETERS.get(subleaf as usize).copied().unwrap_or_default(),
    }
}

/// Four bytes of a text that is padded with zeros.
fn word(text: &str, index: u32) -> u32 {
    u32::from_le_bytes([0, 1, 2, 3].map(|at| text.as_bytes().get(index as usize * 4 + at).copied().unwrap_or(0)))
}
