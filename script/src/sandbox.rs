//! Confines scripts: nothing outside the interpreter, and nothing that one script can leave for the next.
//!
//! Scripts never hold the table of globals or a library, only a *view* of it: an empty table whose metatable
//! reads from the real one and refuses writes. The functions that bypass metatables are guarded to match.

use super::vm::{self, Failure, Guard, Kind, Native, Returns, Stack, upvalue};

/// The key under which a view's metatable holds the real table.
const REAL_TABLE: usize = 1;
const READ_ONLY: &str = "Attempt to modify a readonly table";
/// The longest text that `load` and `loadstring` compile. The lexer counts in 32 bits.
const MAX_SOURCE_BYTES: usize = 512 << 20;
/// The matcher recurses, unchecked, for each quantifier and capture in a pattern.
const MAX_PATTERN_BRANCHES: usize = 5000;

/// They reach files, the terminal, other functions' globals, or finalizers, which would run in other scripts.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

/// Removes, replaces and guards Lua's own functions in the table of globals.
pub(crate) fn restrict(stack: Stack) {
    for name in REMOVED {
        stack.push_nil();
        stack.set_field(Stack::GLOBALS, name);
    }
    let globals = Stack::GLOBALS;
    stack.push_field(globals, "next");
    guard(stack, globals, &["rawset", "setmetatable"], refuse_view);
    guard(stack, globals, &["rawget", "next"], see_through_view);
    guard(stack, globals, &["xpcall"], wrap_handler);
    stack.push_field(globals, "next");
    stack.push_closure(pairs, 2);
    stack.set_field(globals, "pairs");
    define(
        stack,
        globals,
        &[("pcall", pcall), ("unpack", unpack), ("load", load), ("loadstring", loadstring)],
    );
    stack.push_field(globals, "table");
    guard(stack, stack.top(), &["insert"], refuse_view);
    stack.push_field(globals, "string");
    guard(stack, stack.top(), &["match", "gmatch", "gfind", "gsub"], check_pattern);
    guard(
        stack,
        stack.top(),
        &["find"],
        |stack| if stack.is_true(4) { Ok(()) } else { check_pattern(stack) },
    );
    stack.pop(2);
}

/// Adds `functions` to `table`, whose index does not count from the top.
pub(crate) fn define(stack: Stack, table: i32, functions: &[(&str, Native)]) {
    for &(name, function) in functions {
        stack.push_native(function);
        stack.set_field(table, name);
    }
}

fn guard(stack: Stack, table: i32, names: &[&str], guard: Guard) {
    for name in names {
        stack.push_field(table, name);
        stack.guard(guard);
        stack.set_field(table, name);
    }
}

/// Puts the globals and every library behind views. Pushes the real table of globals.
pub(crate) fn seal(stack: Stack) {
    stack.push_copy(Stack::GLOBALS);
    let globals = stack.top();
    stack.push_nil();
    while stack.next(globals) {
        if stack.kind(-1) == Kind::Table {
            stack.push_copy(-2);
            stack.insert(-2);
            make_view(stack);
            stack.set(globals);
        } else {
            stack.pop(1);
        }
    }
    refuse_unknown_names(stack);
    stack.push_field(globals, "_G");
    stack.replace(Stack::GLOBALS);

    // Methods of strings keep using the real library, so its holder is hidden.
    stack.push_bytes("");
    stack.push_metatable(-1);
    stack.push_table(0, 1);
    stack.push_field(globals, "string");
    stack.set_field(-2, "__index");
    make_view(stack);
    stack.set_field(-2, "__metatable");
    stack.pop(2);
}

/// Replaces the table on top with a view of it.
pub(crate) fn make_view(stack: Stack) {
    stack.push_table(0, 0);
    stack.push_table(0, 4);
    stack.push_native(|_| Err(Failure::new(READ_ONLY)));
    stack.set_field(-2, "__newindex");
    // `getmetatable` gives this in place of the metatable.
    stack.push_copy(-2);
    stack.set_field(-2, "__metatable");
    stack.set_metatable(-2);
    stack.insert(-2);
    point_view(stack, stack.top() - 1);
}

/// Pops a table, and makes it the one that `view` shows.
pub(crate) fn point_view(stack: Stack, view: i32) {
    stack.push_metatable(view);
    stack.push_marker(REAL_TABLE);
    stack.push_copy(-3);
    stack.set(-3);
    stack.insert(-2);
    stack.set_field(-2, "__index");
    stack.pop(1);
}

/// Makes it an error to read what the table on top does not have.
pub(crate) fn refuse_unknown_names(stack: Stack) {
    stack.push_table(0, 1);
    stack.push_native(|stack| {
        Err(Failure::new(match stack.as_bytes(2) {
            Some(name) => [b"Script attempted to access nonexistent global variable '", name, b"'"].concat(),
            None => b"Second argument to luaProtectedTableError must be a string or number".to_vec(),
        }))
    });
    stack.set_field(-2, "__index");
    stack.set_metatable(-2);
}

/// Pushes the table behind the first argument, if that is a view.
fn push_real_table(stack: Stack) -> bool {
    if !stack.push_metatable(1) {
        return false;
    }
    stack.push_marker(REAL_TABLE);
    stack.look_up(-2);
    stack.replace(-2);
    let is_view = stack.kind(-1) == Kind::Table;
    if !is_view {
        stack.pop(1);
    }
    is_view
}

fn refuse_view(stack: Stack) -> Result<(), Failure> {
    if !push_real_table(stack) {
        return Ok(());
    }
    stack.push_bytes(READ_ONLY);
    Err(Failure::Thrown)
}

fn see_through_view(stack: Stack) -> Result<(), Failure> {
    if push_real_table(stack) {
        stack.replace(1);
    }
    Ok(())
}

/// Its values are Lua's own `next`, and the guarded one that only views need.
fn pairs(stack: Stack) -> Returns {
    stack.expect(1, Kind::Table)?;
    stack.push_copy(upvalue(if push_real_table(stack) { 2 } else { 1 }));
    stack.push_copy(1);
    stack.push_nil();
    Ok(3)
}

/// Gives the text of an error table, since scripts older than those tables expect a string.
fn pcall(stack: Stack) -> Returns {
    Failure::unless(stack.top() > 0, 1, "value expected")?;
    stack.push_boolean(true);
    stack.insert(1);
    if stack.call(stack.top() - 2, None, None) {
        return Ok(stack.top());
    }
    stack.push_boolean(false);
    stack.replace(1);
    if stack.kind(2) == Kind::Table && matches!(stack.push_field(2, "err"), Kind::String | Kind::Number) {
        stack.replace(2);
    }
    stack.set_top(2);
    Ok(2)
}

/// Lua runs the handler for a kill with the instruction hook off, where it could loop for ever.
fn wrap_handler(stack: Stack) -> Result<(), Failure> {
    fn handle_unless_stopped(stack: Stack) -> Returns {
        if vm::with_session(|session| session.stop_reason(stack).is_some()) {
            return Ok(1);
        }
        stack.push_copy(upvalue(1));
        stack.insert(1);
        if stack.call(1, Some(1), None) { Ok(1) } else { Err(Failure::Thrown) }
    }
    if stack.kind(2) == Kind::Function {
        stack.set_top(2);
        stack.push_closure(handle_unless_stopped, 1);
    }
    Ok(())
}

/// Lua's own overflows when it counts a range of over 2^31 elements.
fn unpack(stack: Stack) -> Returns {
    stack.expect(1, Kind::Table)?;
    let first = stack.integer_argument_or(2, 1)?;
    let last = stack.integer_argument_or(3, stack.length(1) as i32)?;
    let count = i32::try_from((i64::from(last) - i64::from(first) + 1).max(0)).ok();
    let count = count.filter(|&count| stack.reserve(count));
    let count = count.ok_or_else(|| Failure::new("too many results to unpack"))?;
    (first..=last).for_each(|position| stack.push_element(1, position as usize));
    Ok(count)
}

fn loadstring(stack: Stack) -> Returns {
    let source = stack.bytes_argument(1)?;
    compile(stack, source, source)
}

fn load(stack: Stack) -> Returns {
    stack.expect(1, Kind::Function)?;
    stack.set_top(2);
    let mut source = Vec::new();
    while source.len() <= MAX_SOURCE_BYTES {
        stack.push_copy(1);
        if !stack.call(0, Some(1), None) {
            return nil_and_error(stack);
        }
        match stack.as_bytes(3) {
            Some([]) => break,
            Some(piece) => source.extend_from_slice(piece),
            None if stack.kind(3) == Kind::Nil => break,
            None => {
                stack.push_bytes("reader function must return a string");
                return nil_and_error(stack);
            }
        }
        Failure::unless_room_for(&source, stack)?;
        stack.pop(1);
    }
    compile(stack, &source, b"=(load)")
}

fn compile(stack: Stack, source: &[u8], default_name: &[u8]) -> Returns {
    let name = if stack.is_omitted(2) { default_name } else { stack.bytes_argument(2)? };
    Failure::unless(source.len() <= MAX_SOURCE_BYTES, 1, "source is longer than 512 MiB")?;
    if stack.compile(source, name) { Ok(1) } else { nil_and_error(stack) }
}

fn nil_and_error(stack: Stack) -> Returns {
    stack.push_nil();
    stack.insert(-2);
    Ok(2)
}

fn check_pattern(stack: Stack) -> Result<(), Failure> {
    let pattern = stack.string(2).filter(|pattern| pattern.len() > MAX_PATTERN_BRANCHES).unwrap_or_default();
    let branches = pattern.iter().filter(|byte| b"?*+-()".contains(byte)).count();
    if branches > MAX_PATTERN_BRANCHES { Err(Failure::new("pattern too complex")) } else { Ok(()) }
}
