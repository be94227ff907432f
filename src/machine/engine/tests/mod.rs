//! Tests of the processor and the run loop. Every guest runs on both engines, which must agree.

mod faults;
mod rig;
