//! Writes the TypeScript bindings to the file named by its argument.

use deno_bindgen::codegen::{generate, Options, Target};
use deno_bindgen::{Inventory, Symbol, INVENTORY};
use mysched_ffi as _;

fn main() -> std::io::Result<()> {
    let mut symbols: Vec<Symbol> = INVENTORY
        .iter()
        .filter_map(|entry| match entry {
            Inventory::Symbol(symbol) => Some(Symbol { ..*symbol }),
            Inventory::Struct(_) => None,
        })
        .collect();
    // The linker's order differs between machines, and the output must not.
    symbols.sort_by_key(|symbol| symbol.name);
    let sorted: Vec<Inventory> = symbols.into_iter().map(Inventory::Symbol).collect();
    let options = Options {
        target: Target::Deno,
        out: std::env::args().nth(1).map(Into::into),
        local_dylib_path: "target/release/libmysched_ffi.so".into(),
        lazy_init: true,
    };
    generate(sorted.leak(), options)
}
