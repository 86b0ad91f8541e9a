//! The crate as its users call it. These tests run unoptimised, so their data is tiny.

mod arrays;
mod common;
mod files;
mod methods;
mod serialised;
