// Synchronous messages: whoever comes first waits for the other, and the kernel buffers nothing.
#pragma once

#include "tcb.h"

extern unsigned messages;

// Delivers the first `size` bytes of the current thread's message buffer.
void send(TCB *dest, size_t size);

// Fills the current thread's message buffer, from `source` or, if that is null, from anyone. Returns the sender.
TCB *receive(TCB *source);
