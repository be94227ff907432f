// Faults that the command line can switch on, one at a time. Without `fault=` the kernel is correct.
#pragma once

#include "tcb.h"

enum class Fault {
    None,
    Memcpy,
    Memcpy_As_Printed,
    Printed_Mask,
    Early_Current,
    Esp_In_No_Stack,
    Esp_Replaced,
    Stack_Overflow,
    Unset_Quantum,
    Poison_Overrun,
    Id_As_Pointer,
    Half_A_Pointer,
    Rollback,
    Alias,
    Device_Overrun,
    Bool_Byte,
    Bad_Priority,
    Unaligned_Frame,
};

extern Fault chosen_fault;

inline bool injected(Fault fault) { return chosen_fault == fault; }

void choose_fault(const char *command_line);

// The places at which most faults strike.
void inject_at_boot();
void inject_at_tick(TCB *current);
TCB *inject_at_send(TCB *dest);

// TCB::current() with the mask that the paper prints.
TCB *current_as_printed();
