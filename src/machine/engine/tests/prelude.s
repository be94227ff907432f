# Takes a test guest from real mode to ring 0 of flat protected mode. The test's own code follows this file.
#
# Every vector has a handler that emits the vector and its error code, if any. It then goes on in ring 0
# after the last `try`, or ends the run if there was none.

        .intel_syntax noprefix
        .set EMITTED, 0x1000            # a count, then the words
        .set GDT, 0x2000
        .set IDT, 0x3000
        .set TSS, 0x4000
        .set RESUME, 0x5000
        .set FAULT_EIP, 0x5004
        .set SCRATCH, 0x6000            # a page for the test
        .set STACK, 0x8000
        .set USER_STACK, 0x7800
        .set DIRECTORY, 0x20000
        .set TABLE, 0x21000

# Appends a register, an immediate or a word of memory to the test's result. It keeps the flags.
.macro emit value:vararg
        push \value
        xchg eax, [esp]
        push ebx
        mov ebx, ss:[EMITTED]
        mov ss:[EMITTED + 4 + 4 * ebx], eax
        lea ebx, [ebx + 1]
        mov ss:[EMITTED], ebx
        pop ebx
        pop eax
.endm

.macro try instruction:vararg
        mov dword ptr ss:[RESUME], offset .Lresume\@
        \instruction
.Lresume\@:
.endm

.macro segment selector, base, limit, access, flags=0xc
        mov word ptr [GDT + \selector], (\limit) & 0xffff
        mov dword ptr [GDT + \selector + 2], ((\base) & 0xffffff) | (\access << 24)
        mov word ptr [GDT + \selector + 6], (((\base) >> 24) << 8) | (\flags << 4) | ((\limit) >> 16)
.endm

# The target must lie below 64 KiB, as all test code does.
.macro gate at, selector, target, access, parameters=0
        mov dword ptr [\at], offset \target + ((\selector) << 16)
        mov dword ptr [\at + 4], (\access) << 8 | \parameters
.endm

.macro to_ring3 eflags=2
        push 0x23
        push USER_STACK
        push \eflags
        push 0x1b
        push offset .Luser\@
        iretd
.Luser\@:
.endm

.macro set_bits register, bits
        mov eax, \register
        or eax, \bits
        mov \register, eax
.endm

# Maps the first 4 MiB to themselves, for both rings.
.macro paging_on
        xor ecx, ecx
.Lmap\@:
        imul eax, ecx, 4096
        or eax, 7
        mov [TABLE + 4 * ecx], eax
        inc ecx
        cmp ecx, 1024
        jb .Lmap\@
        mov dword ptr [DIRECTORY], TABLE + 7
        mov eax, DIRECTORY
        mov cr3, eax
        set_bits cr0, 0x80000000
.endm

.macro end_run
        xor eax, eax
        out 0xf4, al
.endm

        .code16
        .globl _start
_start: segment 0x08, 0, 0xfffff, 0x9a
        segment 0x10, 0, 0xfffff, 0x92
        segment 0x18, 0, 0xfffff, 0xfa
        segment 0x20, 0, 0xfffff, 0xf2
        segment 0x28, TSS, 0x87, 0x89, 0
        lgdt [gdt_register]
        lidt [idt_register]
        set_bits cr0, 1
        jmp 0x08:protected

gdt_register:
        .word 0xff
        .long GDT
idt_register:
        .word 0x7ff
        .long IDT

        .code32
        .balign 8
stubs:  .set vector, 0
        .rept 64
        .balign 8
        push vector
        jmp handler
        .set vector, vector + 1
        .endr

handler:
        mov ax, 0x23
        mov ds, ax
        mov es, ax
        pop eax
        emit eax
        cmp eax, 8
        je 1f
        sub eax, 10
        cmp eax, 4
        ja 2f
1:      pop eax
        emit eax
2:      pop dword ptr [FAULT_EIP]
        mov esp, STACK
        xor eax, eax
        xchg eax, [RESUME]
        test eax, eax
        jz 3f
        jmp eax
3:      end_run

protected:
        mov ax, 0x10
        mov ss, ax
        mov esp, STACK
        mov ax, 0x23
        mov ds, ax
        mov es, ax
        xor ecx, ecx
1:      lea eax, [stubs + 8 * ecx + (0x08 << 16)]
        mov [IDT + 8 * ecx], eax
        mov dword ptr [IDT + 8 * ecx + 4], 0x8e00
        inc ecx
        cmp ecx, 64
        jb 1b
        mov dword ptr [TSS + 4], STACK
        mov dword ptr [TSS + 8], 0x10
        mov word ptr [TSS + 0x66], 0x88
        mov ax, 0x28
        ltr ax
