//! The integration tests. They are one binary, so that the emulator is linked once.

mod support;

mod run;
