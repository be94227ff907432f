//! Code that changes, moves, or crosses pages.

use super::rig::{BOUND, ENGINES, Recorder, assemble, boot, emitted, results, run, run_to};
use crate::address::Virt;

#[test]
fn a_store_to_the_next_instruction_takes_effect_at_once() {
    let words = emitted(
        "mov ecx, 100; xor ebx, ebx
      1: mov [2f + 1], ecx
      2: mov eax, 0
         add ebx, eax; loop 1b
         emit ebx",
    );
    assert_eq!(words, [5050]);
}

#[test]
fn code_is_outdated_by_every_kind_of_write() {
    let writes = [
        "mov dword ptr [0x30000 - 1], 0x0002b000",
        "mov edi, 0x30001; mov al, 2; mov ecx, 1; rep stosb",
        "fld1; fadd st, st; fistp word ptr [0x30001]",
        "mov byte ptr [0x40001], 2",
        "mov esp, 0x30003; pushw 2; mov esp, STACK",
    ];
    for write in writes {
        // The routine is `mov al, 1; add bl, al; ret`, and each write makes that 1 a 2.
        let words = emitted(&format!(
            "paging_on; mov dword ptr [TABLE + 4 * 0x40], 0x30007
             mov dword ptr [0x30000], 0xc30001b0; mov byte ptr [0x30004], 0xc3
             xor ebx, ebx; mov esi, 0x30000
             call esi; call esi; {write}; call esi
             emit ebx"
        ));
        assert_eq!(words, [4], "{write}");
    }
}

#[test]
fn data_beside_code_outdates_nothing() {
    let (machine, _) = run("mov ecx, 1000; 1: inc dword ptr [2f]; loop 1b; end_run; 2: .long 0");
    assert!(machine.observer.binds < 200, "{}", machine.observer.binds);
}

#[test]
fn a_remapped_page_runs_its_new_code() {
    let words = emitted(
        "paging_on
         mov dword ptr [0x31000], 0xc343; mov dword ptr [0x32000], 0xc34343
         xor ebx, ebx; mov ecx, 100; mov edx, 0x31007
      1: mov [TABLE + 4 * 0x30], edx; invlpg [0x30000]
         call 0x30000; call 0x30000
         xor edx, 0x3000; loop 1b
         emit ebx",
    );
    assert_eq!(words, [300]);
}

#[test]
fn an_instruction_across_two_pages_follows_both() {
    let words = emitted(
        "paging_on
         mov word ptr [0x2fffe], 0x01b8
         mov dword ptr [0x30000], 0xc3000002; mov dword ptr [0x31000], 0xc3000003
         call 0x2fffe; emit eax
         mov byte ptr [0x30000], 4; call 0x2fffe; emit eax
         mov dword ptr [TABLE + 4 * 0x30], 0x31007; invlpg [0x30000]; call 0x2fffe; emit eax
         mov dword ptr [TABLE + 4 * 0x30], 0; invlpg [0x30000]; try call 0x2fffe
         emit [FAULT_EIP]; mov eax, cr2; emit eax",
    );
    assert_eq!(words, [0x201, 0x401, 0x301, 14, 0, 0x2fffe, 0x30000]);
}

#[test]
fn a_write_by_the_host_outdates_code() {
    let image = assemble("jmp 1f; .org 0x800; 1: jmp 2f; 2: jmp 1b; emit 1");
    for engine in ENGINES {
        let mut machine = boot(&image, Recorder::default(), engine);
        run_to(&mut machine, 5000);
        assert!(machine.poke(Virt(0x8802), &[0x90, 0x90]) && !machine.poke(Virt(0xf_ffff), &[1, 1]));
        run_to(&mut machine, BOUND);
        assert_eq!(results(&mut machine), [1]);
    }
}

#[test]
fn unicorn_runs_more_distinct_instructions_than_it_has_slots() {
    // Each round gives `lea bx, [ebx + N]`, which the fast path lacks, another displacement.
    let words =
        emitted("xor ebx, ebx; mov ecx, 17000; 1: mov [2f + 3], ecx; 2: lea bx, [ebx + 0x1000]; loop 1b; emit ebx");
    assert_eq!(words, [17000 * 17001 / 2 % 0x1_0000]);
}
