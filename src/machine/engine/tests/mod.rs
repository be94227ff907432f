//! Tests of the processor and the run loop. Every guest runs on handlers, as translated code and on Unicorn, which must agree.

mod checked;
mod code;
#[cfg(all(target_arch = "x86_64", unix))]
mod coprocessor;
mod debugging;
mod differential;
mod faults;
mod generate;
mod long_mode;
mod modes;
mod paging;
mod random_guests;
mod rig;
mod strings;
mod system;
mod time;
