//! The operations on Lua's stack that cannot raise an error.

use std::ffi::{CStr, CString, c_char, c_void};
use std::marker::PhantomData;

use mlua_sys as ffi;

/// The type of a Lua value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// An argument that was not passed.
    Absent,
    Nil,
    Boolean,
    /// A bare pointer. The only one that scripts see is `cjson.null`.
    Marker,
    Number,
    String,
    Table,
    Function,
    Userdata,
    Thread,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Absent => "no value",
            Self::Nil => "nil",
            Self::Boolean => "boolean",
            Self::Marker | Self::Userdata => "userdata",
            Self::Number => "number",
            Self::String => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Thread => "thread",
        }
    }
}

/// A function on the call stack.
pub(crate) struct Frame {
    pub is_native: bool,
    pub source: Vec<u8>,
    pub line: i32,
    /// What its caller called it.
    pub name: Option<String>,
    pub is_method: bool,
}

/// The stack of the running function. Indexes count from 1 at the bottom or from -1 at the top.
///
/// Its users keep to the C interface's rules, which a debug build of Lua asserts: an index names a value of
/// the type that the method needs, more than 20 pushes are preceded by [`Self::reserve`], and a string stays
/// on the stack while its bytes are in use.
#[derive(Clone, Copy)]
pub(crate) struct Stack<'a>(*mut ffi::lua_State, PhantomData<&'a ()>);

/// Calls a function of the C interface that does not raise.
macro_rules! lua {
    ($stack:expr, $function:ident $(, $argument:expr)*) => {{
        // SAFETY: the state is alive, and the caller keeps to the rules stated on `Stack`.
        unsafe { ffi::$function($stack.0 $(, $argument)*) }
    }};
}

impl<'a> Stack<'a> {
    /// The index of the table of globals.
    pub const GLOBALS: i32 = ffi::LUA_GLOBALSINDEX;

    /// # Safety
    /// `state` must stay alive for `'a`.
    pub(super) unsafe fn new(state: *mut ffi::lua_State) -> Self {
        Self(state, PhantomData)
    }

    pub(super) fn state(self) -> *mut ffi::lua_State {
        self.0
    }

    /// The number of values, which is also the index of the top one.
    pub fn top(self) -> i32 {
        lua!(self, lua_gettop)
    }

    pub fn set_top(self, top: i32) {
        lua!(self, lua_settop, top);
    }

    pub fn pop(self, count: i32) {
        self.set_top(-count - 1);
    }

    /// Makes room for more values, unless the function would then hold over 8,000.
    #[must_use]
    pub fn reserve(self, count: i32) -> bool {
        lua!(self, lua_checkstack, count) != 0
    }

    /// Moves the top value to `index`, shifting up what is there.
    pub fn insert(self, index: i32) {
        lua!(self, lua_insert, index);
    }

    /// Pops a value into `index`.
    pub fn replace(self, index: i32) {
        lua!(self, lua_replace, index);
    }

    pub fn kind(self, index: i32) -> Kind {
        match lua!(self, lua_type, index) {
            ffi::LUA_TNONE => Kind::Absent,
            ffi::LUA_TNIL => Kind::Nil,
            ffi::LUA_TBOOLEAN => Kind::Boolean,
            ffi::LUA_TLIGHTUSERDATA => Kind::Marker,
            ffi::LUA_TNUMBER => Kind::Number,
            ffi::LUA_TSTRING => Kind::String,
            ffi::LUA_TTABLE => Kind::Table,
            ffi::LUA_TFUNCTION => Kind::Function,
            ffi::LUA_TTHREAD => Kind::Thread,
            _ => Kind::Userdata,
        }
    }

    pub fn is_true(self, index: i32) -> bool {
        lua!(self, lua_toboolean, index) != 0
    }

    /// The value as a number, and 0 if it is neither one nor a string that reads as one.
    pub fn number(self, index: i32) -> f64 {
        lua!(self, lua_tonumber, index)
    }

    pub fn as_number(self, index: i32) -> Option<f64> {
        let number = self.number(index);
        (number != 0.0 || lua!(self, lua_isnumber, index) != 0).then_some(number)
    }

    /// The bytes of a string. A number is turned into one in place, so this is not for keys in a traversal.
    pub fn as_bytes(self, index: i32) -> Option<&'a [u8]> {
        let mut length = 0;
        let start = lua!(self, lua_tolstring, index, &mut length);
        // SAFETY: Lua's strings neither change nor move, and this one is not collected while on the stack.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), length) })
    }

    /// The bytes of a string, and nothing for any other value.
    pub fn string(self, index: i32) -> Option<&'a [u8]> {
        if self.kind(index) == Kind::String { self.as_bytes(index) } else { None }
    }

    pub fn address(self, index: i32) -> *const c_void {
        lua!(self, lua_topointer, index)
    }

    /// What the `#` operator gives.
    pub fn length(self, index: i32) -> usize {
        lua!(self, lua_objlen, index)
    }

    pub fn push_copy(self, index: i32) {
        lua!(self, lua_pushvalue, index);
    }

    pub fn push_nil(self) {
        lua!(self, lua_pushnil);
    }

    pub fn push_boolean(self, value: bool) {
        lua!(self, lua_pushboolean, value.into());
    }

    pub fn push_number(self, number: impl Into<f64>) {
        let number = number.into();
        lua!(self, lua_pushnumber, number);
    }

    pub fn push_bytes(self, bytes: impl AsRef<[u8]>) {
        let bytes = bytes.as_ref();
        lua!(self, lua_pushlstring_, bytes.as_ptr().cast(), bytes.len());
    }

    /// Pushes a value that equals only other markers with this `number`, and that scripts cannot make.
    pub fn push_marker(self, number: usize) {
        lua!(self, lua_pushlightuserdata, std::ptr::without_provenance_mut(number));
    }

    /// Pushes an empty table with room for so many `elements` and other `fields`.
    pub fn push_table(self, elements: usize, fields: usize) {
        // Lua raises an error for a table above its greatest size.
        let [elements, fields] = [elements, fields].map(|count| count.min(1 << 26) as i32);
        lua!(self, lua_createtable, elements, fields);
    }

    /// Replaces the key on top with its value in `table`.
    pub fn look_up(self, table: i32) {
        lua!(self, lua_rawget_, table);
    }

    pub fn push_field(self, table: i32, name: &str) -> Kind {
        self.push_bytes(name);
        self.look_up(below_one_more(table));
        self.kind(-1)
    }

    pub fn push_element(self, table: i32, position: usize) {
        lua!(self, lua_rawgeti_, table, position as i32);
    }

    /// Pops a value and the key below it into `table`. Returns false if the key was nil or NaN.
    pub fn set(self, table: i32) -> bool {
        let is_valid = match self.kind(-2) {
            Kind::Nil => false,
            Kind::Number => !self.number(-2).is_nan(),
            _ => true,
        };
        if is_valid {
            lua!(self, lua_rawset, table);
        } else {
            self.pop(2);
        }
        is_valid
    }

    /// Pops a value into a field of `table`.
    pub fn set_field(self, table: i32, name: &str) {
        self.push_bytes(name);
        self.insert(-2);
        lua!(self, lua_rawset, below_one_more(table));
    }

    /// Pops a value into an element of `table`.
    pub fn set_element(self, table: i32, position: usize) {
        lua!(self, lua_rawseti_, table, position as i32);
    }

    /// Replaces the key on top, nil at first, with the next key and its value. At the end it only pops.
    pub fn next(self, table: i32) -> bool {
        lua!(self, lua_next, table) != 0
    }

    /// Pushes the value's metatable, if it has one.
    pub fn push_metatable(self, index: i32) -> bool {
        lua!(self, lua_getmetatable, index) != 0
    }

    /// Pops a table and makes it the metatable of the value at `index`.
    pub fn set_metatable(self, index: i32) {
        lua!(self, lua_setmetatable, index);
    }

    /// Calls the function below the `arguments`. It and they are replaced with its results, cut or padded to
    /// `results` if given, or else with its error, after the function at `handler` has seen that.
    #[must_use]
    pub fn call(self, arguments: i32, results: Option<i32>, handler: Option<i32>) -> bool {
        let (results, handler) = (results.unwrap_or(ffi::LUA_MULTRET), handler.unwrap_or(0));
        let heap = self.heap();
        heap.is_in_lua.set(true);
        let status = lua!(self, lua_pcall, arguments, results, handler);
        heap.is_in_lua.set(false);
        status == 0
    }

    /// Compiles source text and pushes the function, or else the error. Bytecode is a syntax error.
    #[must_use]
    pub fn compile(self, source: &[u8], name: &[u8]) -> bool {
        // Lua takes a chunk for bytecode by its first byte, and runs bytecode without checking it.
        let spaced = source.starts_with(b"\x1b").then(|| [b" ", source].concat());
        let source = spaced.as_deref().unwrap_or(source);
        let name = name.split(|&byte| byte == 0).next().unwrap_or_default();
        // The parser does not protect the chunk's name from the collector, so it is held here.
        self.push_bytes(name);
        let name = CString::new(name).expect("it was cut at its first zero");
        let status = lua!(self, luaL_loadbuffer, source.as_ptr().cast(), source.len(), name.as_ptr());
        self.replace(-2);
        status == 0
    }

    /// Pushes the `file:line: ` of the running function's caller.
    pub(super) fn push_position(self) {
        lua!(self, luaL_where, 1);
    }

    /// The function `level` calls above the running one.
    pub fn frame(self, level: i32) -> Option<Frame> {
        // SAFETY: the record is integers and pointers, for which zero is valid. `lua_getinfo` fills in those
        // read here with null or with strings that live as long as the function does.
        unsafe {
            let mut record: ffi::lua_Debug = std::mem::zeroed();
            if ffi::lua_getstack(self.0, level, &mut record) == 0 {
                return None;
            }
            ffi::lua_getinfo(self.0, c"nSl".as_ptr(), &mut record);
            let text = |start: *const c_char| (!start.is_null()).then(|| CStr::from_ptr(start));
            Some(Frame {
                is_native: text(record.what) == Some(c"C"),
                source: text(record.source).unwrap_or_default().to_bytes().to_vec(),
                line: record.currentline,
                name: text(record.name).map(|name| name.to_string_lossy().into_owned()),
                is_method: text(record.namewhat) == Some(c"method"),
            })
        }
    }
}

/// What `index` becomes once another value is pushed.
fn below_one_more(index: i32) -> i32 {
    if index < 0 && index > ffi::LUA_REGISTRYINDEX { index - 1 } else { index }
}
