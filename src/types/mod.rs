//! What each operation does to a value. Nothing here does I/O or knows of a command's syntax.

pub mod hash;
