//! Boots an unmodified i386 kernel under emulation and checks every memory access for type errors.
#![allow(dead_code, unused_variables, unused_imports)]

mod address;
mod checker;
mod debuginfo;
mod guest;
mod image;
mod machine;
pub mod semantics;
mod typing;
