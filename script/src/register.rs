//! `redis.register_function`, and the few globals that a library has while it loads.

use std::rc::Rc;

use super::convert::throw;
use super::flags::Flags;
use super::libraries::{Function, INVALID_NAME, is_valid_name};
use super::session::{Load, Task};
use super::vm::{self, Kept, Kind, Returns, Stack, Vm};
use super::{api, sandbox};

pub(crate) fn push_loading_globals(stack: Stack) {
    stack.push_table(0, 1);
    api::push_basics(stack);
    sandbox::define(stack, stack.top(), &[("register_function", register_function)]);
    sandbox::refuse_unknown_names(stack);
    sandbox::make_view(stack);
    stack.set_field(-2, "redis");
    sandbox::refuse_unknown_names(stack);
}

fn register_function(stack: Stack) -> Returns {
    let registered = vm::with_session(|session| match &mut session.task {
        Task::Load(load) => register(stack, load),
        Task::Run(_) => Err("redis.register_function can only be called on FUNCTION LOAD command"),
    });
    registered.map(|()| 0).map_err(|problem| throw(stack, problem))
}

fn register(stack: Stack, load: &mut Load) -> Result<(), &'static str> {
    let function = match stack.top() {
        1 => read_named(stack, load.vm)?,
        2 => read_positional(stack, load.vm)?,
        _ => return Err("wrong number of arguments to redis.register_function"),
    };
    if !is_valid_name(&function.name) {
        return Err(INVALID_NAME);
    }
    if load.functions.iter().any(|other| other.name == function.name) {
        return Err("Function already exists in the library");
    }
    load.functions.push(function);
    Ok(())
}

fn text(stack: Stack, index: i32) -> Option<Vec<u8>> {
    stack.as_bytes(index).map(<[u8]>::to_vec)
}

/// Keeps the function at the top of the stack.
fn callback(stack: Stack, vm: &Rc<Vm>) -> Option<Kept> {
    (stack.kind(-1) == Kind::Function).then(|| {
        stack.push_copy(-1);
        vm.keep(stack)
    })
}

fn read_positional(stack: Stack, vm: &Rc<Vm>) -> Result<Function, &'static str> {
    Ok(Function {
        name: text(stack, 1).ok_or("first argument to redis.register_function must be a string")?,
        code: callback(stack, vm).ok_or("second argument to redis.register_function must be a function")?,
        description: None,
        flags: Flags::default(),
    })
}

fn read_named(stack: Stack, vm: &Rc<Vm>) -> Result<Function, &'static str> {
    if stack.kind(1) != Kind::Table {
        return Err(
            "calling redis.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).",
        );
    }
    let (mut name, mut code, mut description, mut flags) = (None, None, None, Flags::default());
    stack.push_nil();
    while stack.next(1) {
        // A number is an unknown name, which ends the traversal, so turning it into a string does no harm.
        let key =
            text(stack, -2).ok_or("named argument key given to redis.register_function is not a string")?;
        match &key.to_ascii_lowercase()[..] {
            b"function_name" => {
                let problem = "function_name argument given to redis.register_function must be a string";
                name = Some(text(stack, -1).ok_or(problem)?);
            }
            b"description" => {
                let problem = "description argument given to redis.register_function must be a string";
                description = Some(text(stack, -1).ok_or(problem)?);
            }
            b"callback" => {
                let problem = "callback argument given to redis.register_function must be a function";
                code = Some(callback(stack, vm).ok_or(problem)?);
            }
            b"flags" => flags = read_flags(stack)?,
            _ => return Err("unknown argument given to redis.register_function"),
        }
        stack.set_top(2);
    }
    Ok(Function {
        name: name.ok_or("redis.register_function must get a function name argument")?,
        code: code.ok_or("redis.register_function must get a callback argument")?,
        description,
        flags,
    })
}

fn read_flags(stack: Stack) -> Result<Flags, &'static str> {
    if stack.kind(-1) != Kind::Table {
        return Err("flags argument to redis.register_function must be a table representing function flags");
    }
    let mut flags = Flags::default();
    for position in 1.. {
        stack.push_element(-1, position);
        if stack.kind(-1) == Kind::Nil {
            break;
        }
        if !stack.as_bytes(-1).is_some_and(|name| flags.add(&name.to_ascii_lowercase())) {
            return Err("unknown flag given");
        }
        stack.pop(1);
    }
    Ok(flags)
}
