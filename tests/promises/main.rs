//! A Rust program written against a release keeps working. The files in `examples/` are those of 0.1.0, byte for
//! byte, and must not be edited.

#[macro_use]
mod surface;
mod surface_0_2;
mod surface_0_3;

/// Compiles an example as a module and runs it as a test.
///
/// Its `main` is private, and `include!` refuses a file that starts with `//!`. So the one `println!` in each
/// `main` also declares, from inside the module, the function through which the test calls it.
macro_rules! example {
    ($name:ident, $path:literal, $entry:ident) => {
        struct $entry;

        macro_rules! println {
            ($format:literal) => {{
                #[allow(non_local_definitions)]
                impl crate::$entry {
                    pub fn run() -> dynagp::Result<()> {
                        self::main()
                    }
                }
                std::println!($format)
            }};
        }

        #[path = $path]
        mod $name;

        #[test]
        fn $name() -> dynagp::Result<()> {
            $entry::run()
        }
    };
}

example!(curves, "examples/curves.rs", Curves);
example!(fields, "examples/fields.rs", Fields);
