//! Compiles Lua 5.1 with the adjustment in `src/vm/hash_every_byte.h`.

use std::env;

const HEADER: &str = "src/vm/hash_every_byte.h";

fn main() {
    println!("cargo:rerun-if-changed={HEADER}");
    // `lua_src` takes no compiler flags, but the compiler gets those of this variable. The path is relative to
    // the package, where the compiler runs, since a space in it would split the flag.
    let flags = format!("{} -I. -DLUA_USER_H=<{HEADER}>", env::var("CFLAGS").unwrap_or_default());
    #[allow(unsafe_code)]
    // SAFETY: no other thread has been started.
    unsafe {
        env::set_var("CFLAGS", flags);
    }
    lua_src::Build::new().build(lua_src::Lua51).print_cargo_metadata();
}
