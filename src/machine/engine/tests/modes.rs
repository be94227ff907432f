//! Segments, and the modes other than flat 32-bit protected mode.

use super::rig::emitted;

#[test]
fn a_segment_has_a_base_and_a_limit() {
    let words = emitted(
        "segment 0x30, SCRATCH, 0xf, 0x92, 4
         mov ax, 0x30; mov gs, ax
         mov dword ptr gs:[12], 7; emit [SCRATCH + 12]
         try mov eax, gs:[13]
         movzx eax, byte ptr [GDT + 0x35]; emit eax",
    );
    assert_eq!(words, [7, 13, 0, 0x93]);
}

#[test]
fn an_expand_down_segment_lies_above_its_limit() {
    let words = emitted(
        "segment 0x30, 0, SCRATCH-1, 0x96, 4
         mov ax, 0x30; mov fs, ax
         emit fs:[SCRATCH]; mov eax, fs:[SCRATCH - 1]",
    );
    assert_eq!(words, [0, 13, 0]);
}

#[test]
fn bad_selectors_name_themselves_in_the_error_code() {
    let words = emitted(
        "segment 0x30, 0, 0xfffff, 0x12
         mov ax, 0x30; try mov fs, ax
         mov ax, 0x30; try mov ss, ax
         mov ax, 0x28; try mov fs, ax
         mov ax, 0x23; try mov ss, ax
         xor eax, eax; try mov ss, ax
         try jmp 0x10:0",
    );
    assert_eq!(words, [11, 0x30, 12, 0x30, 13, 0x28, 13, 0x20, 13, 0, 13, 0x10]);
}

#[test]
fn a_return_to_ring_3_nulls_inner_segments_which_stay_usable_as_under_qemu() {
    let words =
        emitted("mov ax, 0x10; mov ds, ax; to_ring3; mov eax, ds; mov [SCRATCH], esp; emit eax; emit [SCRATCH]; ud2");
    assert_eq!(words, [0, 0x7800, 6]);
}

#[test]
fn selectors_can_come_from_an_ldt_and_be_probed() {
    let words = emitted(
        "segment 0x30, GDT+0x80, 0xf, 0x82, 0
         segment 0x88, SCRATCH, 0x123, 0x90, 4
         mov ax, 0x30; lldt ax
         mov dword ptr [SCRATCH], 4; mov word ptr [SCRATCH + 4], 0x0c
         lfs ebx, [SCRATCH]; emit fs:[ebx]
         mov ecx, 0x0c; lsl eax, ecx; emit eax; lar eax, ecx; emit eax
         xor eax, eax; verr cx; setz al; verw cx; setz ah; emit eax
         mov ecx, 0x14; lsl eax, ecx; setz al; emit eax
         sldt eax; emit eax; str eax; emit eax",
    );
    assert_eq!(words, [0x0c, 0x123, 0x40_9100, 1, 0, 0x30, 0x28]);
}

#[test]
fn code_runs_in_a_segment_with_a_base() {
    let words = emitted(
        "segment 0x30, 0x1000, 0xfffff, 0x9a
         call 0x30:1f - 0x1000
         end_run
      1: call 2f
      2: pop eax; sub eax, offset 2b; emit eax
         retf",
    );
    assert_eq!(words, [0x1000u32.wrapping_neg()]);
}

#[test]
fn real_mode_can_be_entered_again_and_takes_interrupts_through_the_ivt() {
    let words = emitted(
        "segment 0x30, 0, 0xffff, 0x9a, 0
         segment 0x38, 0, 0xffff, 0x92, 0
         mov dword ptr [4 * 0x21], offset service
         mov word ptr [SCRATCH], 0x3ff; lidt [SCRATCH]
         jmp 0x30:1f
         .code16
      1: mov ax, 0x38; mov ss, ax
         mov eax, cr0; dec eax; mov cr0, eax
         jmp 0:2f
      2: mov ax, 0x100; mov ds, ax; xor ax, ax; mov ss, ax
         mov cx, 3; xor dx, dx
      3: int 0x21; loop 3b
         mov bx, 0x5000; mov si, 0x10; mov [bx + si], dx
         movzx eax, word ptr ss:[SCRATCH + 0x10]; emit eax
         end_run
service: call 4f; iret
      4: add dx, cx; ret",
    );
    assert_eq!(words, [6]);
}

#[test]
fn virtual_8086_mode_traps_to_a_monitor_with_its_segments_on_the_stack() {
    let words = emitted(
        "gate IDT+8*13, 0x08, monitor, 0x8e
         push 4; push 3; push 0x600; push 1; push 0x700; push 0x100; push 0x20002; push 0x800; push offset task - 0x8000
         iretd
         .code16
   task: mov word ptr [2], 0x55; push ax
         cli
         .code32
monitor: mov eax, ds; emit eax
         .irp offset, 8, 12, 16, 20, 24, 28, 32, 36; emit [esp + \\offset]; .endr
         emit ss:[SCRATCH]",
    );
    assert_eq!(words, [0, 0x800, 0x20002, 0xfe, 0x700, 1, 0x600, 3, 4, 0x55_0000]);
}
