/* Tells the host where things are in the image. `firmware/rom.rs` reads these words in this order. */

        .section .directory, "a"
        .word   start_protected_mode
        .word   start_real_mode
        .word   parameters
        .word   bios32_entry
        .word   reset
        .word   interrupt_vectors
