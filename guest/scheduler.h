// Fixed priorities, and round robin within one. The kernel itself runs with interrupts off.
#pragma once

#include "tcb.h"

constexpr unsigned Max_Prio = 4;

extern unsigned preemptions;

// Leaves the boot stack for good.
[[noreturn]] void run_first_thread();

// Lets a thread run again.
void wake(TCB *thread);

// Runs other threads until the current one is woken.
void block(TCB::State reason);

void timer_tick();
